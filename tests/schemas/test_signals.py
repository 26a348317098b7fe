import numpy as np
import pytest
from cssrlib.gnss import rSigRnx

from slipmend.schemas.signals import frequency_hz, satellite_code, satellite_name, signal_code, signal_name

SIGNALS = {"G": "1C 2W 5Q", "R": "1C 2P 3Q 4A", "E": "1C 5Q 6C 7Q 8Q", "C": "1P 2I 5P 6I 7I 8P", "J": "1C 2L 5Q 6L"}


@pytest.mark.parametrize("system", SIGNALS)
def test_frequencies_agree_with_cssrlib(system):
    for name in SIGNALS[system].split():
        for channel in (-7, 6):
            expected_hz = rSigRnx(f"{system}L{name}").frequency(channel)
            assert frequency_hz(satellite_code(f"{system}03"), signal_code(name), channel) == pytest.approx(
                expected_hz, abs=1
            )


def test_a_frequency_that_cannot_be_known_is_nan():
    satellites, signals = np.array(
        [[satellite_code(a), signal_code(b)] for a, b in (("R01", "1C"), ("G01", "7Q"), ("R01", "3Q"))]
    ).T
    assert np.isnan(frequency_hz(satellites, signals)).tolist() == [True, True, False]


def test_names_come_back():
    assert [satellite_name(satellite_code(name)) for name in ("G05", "C61", "I09")] == ["G05", "C61", "I09"]
    assert {signal_name(signal_code(name)) for name in ("L2W", "C2W", "2W")} == {"L2W"}
