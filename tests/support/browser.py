"""Headless Chromium, for the tests of the report's pages."""

import os
from contextlib import contextmanager

from selenium import webdriver
from selenium.webdriver.support.wait import WebDriverWait

from support.data import program

FLAGS = (
    "--headless",
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--hide-scrollbars",
    "--window-size=1200,1000",
)


@contextmanager
def chromium():
    """Both programs are named, so Selenium downloads neither."""
    options = webdriver.ChromeOptions()
    options.binary_location = program("chromium")
    is_root = hasattr(os, "geteuid") and os.geteuid() == 0
    for flag in (*FLAGS, *(["--no-sandbox"] if is_root else [])):
        options.add_argument(flag)
    options.set_capability("goog:loggingPrefs", {"browser": "ALL"})
    with webdriver.Chrome(options, webdriver.ChromeService(program("chromedriver"))) as driver:
        yield driver


def wait_for_vehicle(driver, vehicle):
    script = "return document.getElementById('charts').dataset.vehicle"
    WebDriverWait(driver, 60, 0.05).until(lambda _: driver.execute_script(script) == vehicle)


def texts(driver, selector):
    script = "return [...document.querySelectorAll(arguments[0])].map((node) => node.textContent.trim())"
    return driver.execute_script(script, selector)


def complaints(driver):
    """Script errors, and any request that the page's policy refused."""
    return [entry["message"] for entry in driver.get_log("browser")]
