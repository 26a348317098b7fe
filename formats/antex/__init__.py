"""ANTEX antenna calibrations."""
