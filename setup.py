"""Installs the top-level folders under the one namespace `slipmend`."""

from setuptools import find_packages, setup

FOLDERS = ["pipelines", "transforms", "schemas", "navigation", "formats"]

setup(
    packages=[f"slipmend.{name}" for name in find_packages(include=[f"{folder}*" for folder in FOLDERS])],
    package_dir={f"slipmend.{folder}": folder for folder in FOLDERS},
    package_data={"": ["*.html", "*.css", "*.js"]},
)
