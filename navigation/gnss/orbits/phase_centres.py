"""Which calibration serves a signal, and where each satellite's antenna sits."""

from collections import defaultdict
from collections.abc import Sequence
from functools import cache

import numpy as np

from slipmend.navigation.gnss.orbits.layers import Layer, spans_of
from slipmend.schemas.records.products import Antenna, PhaseCentre
from slipmend.schemas.signals import SATELLITE_CODES, SYSTEMS, frequency_hz, system_of
from slipmend.schemas.table import Array
from slipmend.schemas.time import END_NS, START_NS

# The two bands to whose ionosphere-free combination the IGS refers each system's clocks.
CLOCK_BANDS = ((1, 2), (1, 2), (1, 5), (2, 6), (1, 2), (1, 5), (5, 9))

# For a satellite that the ANTEX file lacks: the middle of the offsets of its system's satellites, in x, y, z.
NOMINAL_OFFSET_M = np.array(
    [(0, 0, 1.2), (-0.545, 0, 2.4), (0, 0, 0.8), (0, 0, 1.3), (0, 0, 3.2), (0, 0, 0), (0, 0, 0)], np.float64
)
# What such a guess adds to the orbit's sigma. An error in z is nearly the same for all receivers, so it counts little.
NOMINAL_SIGMA_M = 0.1


@cache
def band_hz(system: int, band: int) -> float:
    return float(frequency_hz(100 * system, 256 * band, 0))


def ionosphere_free_share(system: int) -> float:
    """The first band's factor in the combination of `CLOCK_BANDS`; the second's is 1 less this."""
    first_hz, second_hz = (band_hz(system, band) for band in CLOCK_BANDS[system])
    return first_hz**2 / (first_hz**2 - second_hz**2)


def centre_for(antenna: Antenna, system: int, band: int) -> PhaseCentre | None:
    """The band's own calibration, or else the one nearest in frequency."""
    own = antenna.centres.get(f"{SYSTEMS[system]}{band:02d}")
    if own is not None:
        return own
    apart_hz = {
        name: abs(band_hz(SYSTEMS.index(name[0]), int(name[1:])) - band_hz(system, band))
        for name in antenna.centres
        if name[0] in SYSTEMS and name[1:].isdigit() and int(name[1:]) < 10
    }
    known = sorted((hz, SYSTEMS.index(name[0]), name) for name, hz in apart_hz.items() if np.isfinite(hz))
    return antenna.centres[known[0][2]] if known else None


def clock_offset_m(antenna: Antenna, system: int) -> Array | None:
    """From the centre of mass to the ionosphere-free phase centre, in the satellite's axes."""
    first, second = (centre_for(antenna, system, band) for band in CLOCK_BANDS[system])
    if first is None or second is None:
        return None
    return second.offset_m + ionosphere_free_share(system) * (first.offset_m - second.offset_m)


def antenna_layer(antennas: Sequence[Antenna]) -> tuple[Layer, tuple[Antenna, ...]]:
    """Covers all satellites at all times. The table holds x, y, z and a sigma: a row for each antenna returned,
    and then a nominal one for each system."""
    calibrated: list[Antenna] = []
    table = []
    rows_of = defaultdict(list)
    for antenna in antennas:
        if antenna.satellite is None:
            continue
        offset_m = clock_offset_m(antenna, system_of(antenna.satellite))
        if offset_m is not None:
            rows_of[antenna.satellite].append(len(calibrated))
            calibrated.append(antenna)
            table.append((*offset_m, 0.0))

    spans = []
    for satellite in range(SATELLITE_CODES):
        nominal, reached_ns = len(calibrated) + system_of(satellite), START_NS
        for row in sorted(rows_of[satellite], key=lambda row: calibrated[row].valid_from_ns):
            start_ns = max(calibrated[row].valid_from_ns, reached_ns)
            end_ns = max(calibrated[row].valid_until_ns, start_ns)
            spans += [(satellite, reached_ns, start_ns, nominal), (satellite, start_ns, end_ns, row)]
            reached_ns = end_ns
        spans.append((satellite, reached_ns, END_NS, nominal))
    table += [(*offset_m, NOMINAL_SIGMA_M) for offset_m in NOMINAL_OFFSET_M]
    return Layer(*spans_of(*np.array(spans, np.int64).T), np.zeros(0, np.int64), np.array(table)), tuple(calibrated)
