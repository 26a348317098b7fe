"""The modelled range of one receiver's sightings."""

from dataclasses import dataclass

import numpy as np

from slipmend.navigation.gnss import antennas, troposphere, windup
from slipmend.navigation.gnss.positioning.selection import true_times_ns
from slipmend.navigation.gnss.sight import Sight, sight
from slipmend.navigation.gnss.sky import Sky
from slipmend.navigation.gnss.tides import tide_e_m
from slipmend.schemas.faults import Warn
from slipmend.schemas.geodesy import enu_axes
from slipmend.schemas.phases import Fixes
from slipmend.schemas.products import OceanLoading
from slipmend.schemas.signals import SPEED_OF_LIGHT_M_S
from slipmend.schemas.table import Array

# One broadcast record serves for this long. A change of record is then spread over the same span.
RECORD_SPAN_NS = 600_000_000_000
PRESSURE_HEIGHT_M = 8000.0  # The zenith delay falls by 1/e in this height.


@dataclass(frozen=True)
class Ranges:
    """A row a sighting. Arrays of shape (rows, 2) have a value for each band."""

    sight: Sight
    range_m: Array  # (rows, 2), with both clocks and the troposphere; NaN with no orbit
    windup_cycles: Array
    yaw_uncertain: Array
    wet_mapping: Array
    partial_e: Array


def marker_e_m(fixes: Fixes) -> Array:
    """From the antenna's code position."""
    return fixes.position_e_m - _to_ecef(fixes.antenna_delta_enu_m, enu_axes(fixes.position_e_m))


def _to_ecef(vector_enu: Array, axes: Array) -> Array:
    return np.einsum("...i,...ij->...j", vector_enu, axes)


def model_ranges(
    sky: Sky,
    fixes: Fixes,
    markers_e_m: Array,
    loading: OceanLoading | None,
    epoch: Array,
    satellite: Array,
    signal: Array,
    warn: Warn,
) -> Ranges:
    """`markers_e_m` has a row for each of `fixes`, into which `epoch` points. `signal` is (rows, 2), 0 for none."""
    epoch_ns, axes = true_times_ns(fixes), enu_axes(markers_e_m)
    antenna_e_m = markers_e_m + _to_ecef(fixes.antenna_delta_enu_m, axes) + tide_e_m(epoch_ns, markers_e_m, loading)
    time_ns, receiver_e_m = epoch_ns[epoch], antenna_e_m.take(epoch, axis=0)
    seen = sight(sky, time_ns, satellite, receiver_e_m, _anchor_ns(time_ns))

    hydrostatic_m, wet_m = troposphere.zenith_delays_m(epoch_ns, antenna_e_m)
    hydrostatic, wet = troposphere.mapping(time_ns, receiver_e_m, seen.elevation_rad)
    delay_m = hydrostatic_m[epoch] * hydrostatic + wet_m[epoch] * wet
    clocks_m = SPEED_OF_LIGHT_M_S * (fixes.clock_s[epoch] - np.nan_to_num(seen.satellite_clock_s))
    common_m = seen.range_m + clocks_m + delay_m + _record_change_m(sky, time_ns, satellite, seen)

    range_m = np.column_stack([common_m, common_m])
    names = fixes.antenna
    for name in np.unique(names[np.append(True, names[1:] != names[:-1])]):
        antenna = antennas.receiver_antenna(sky, name, warn)
        rows = np.flatnonzero((names == name)[epoch] & np.isfinite(common_m))
        for band in range(2 * (antenna is not None)):
            angles_rad = seen.elevation_rad[rows], seen.azimuth_rad[rows]
            range_m[rows, band] += antennas.receiver_correction_m(
                antenna, satellite[rows], signal[rows, band], *angles_rad
            )
    for band in range(2 * bool(sky.products.antennas)):
        range_m[:, band] += antennas.satellite_correction_m(sky, time_ns, satellite, signal[:, band], seen)

    # The code position's height is metres off, and so is the height at which the troposphere was modelled.
    partial_e = -seen.unit_e - (delay_m / PRESSURE_HEIGHT_M)[:, None] * axes[:, 2].take(epoch, axis=0)
    turn_cycles = windup.windup_cycles(time_ns, seen.satellite_e_m, receiver_e_m)
    return Ranges(seen, range_m, turn_cycles, windup.yaw_is_uncertain(time_ns, seen), wet, partial_e)


def _anchor_ns(time_ns: Array) -> Array:
    return time_ns // RECORD_SPAN_NS * RECORD_SPAN_NS + RECORD_SPAN_NS // 2


def _record_change_m(sky: Sky, time_ns: Array, satellite: Array, seen: Sight) -> Array:
    """What makes the range continuous where the broadcast record changes: the step, fading to 0 over the span."""
    span, since_ns = np.divmod(time_ns, RECORD_SPAN_NS)
    if not len(span) or not any(len(file.kepler) or len(file.glonass) for file in sky.products.orbits):
        return np.zeros(len(span))
    pairs, pair = np.unique(span << 10 | satellite, return_inverse=True)
    start_ns, which = (pairs >> 10) * RECORD_SPAN_NS, pairs & 1023
    old, new = (sky.states(start_ns, which, _anchor_ns(start_ns - back_ns)) for back_ns in (1, 0))
    orbit_m = np.einsum("ij,ij->i", (old.position_e_m - new.position_e_m).take(pair, axis=0), seen.unit_e)
    clock_m = SPEED_OF_LIGHT_M_S * np.nan_to_num(old.clock_s - new.clock_s)[pair]
    return np.nan_to_num(orbit_m - clock_m) * (1 - since_ns / RECORD_SPAN_NS)
