"""Which Gauss-Markov states of the atmosphere, orbits and clocks a batch of epochs needs."""

import numpy as np

from slipmend.navigation.positioning.filter import states
from slipmend.navigation.positioning.filter.states import GaussMarkov, process_number
from slipmend.navigation.positioning.prefit.residuals import CODES, ORBIT_HEIGHT_M, PHASES, PrefitResiduals, PrefitRows
from slipmend.schemas.table import Array

PRECISE_RANGE_M = 0.03  # what a precise orbit and clock leave in a range, beside the orbit's own sigma
BROADCAST_CLOCK_M = 0.4  # A clock with a larger sigma is a broadcast prediction, whose error changes slowly.
ORBIT_STATE_M = 0.003  # An orbit's error between two sites gets a state from this size on.
ALONG_TRACK = 1.8  # A broadcast orbit is this much worse across the line of sight, which is what a baseline sees.
NEAR_M = 100e3  # Up to here the ionosphere's difference is small enough to be worth a state.
# Alone, a vehicle that loses one band more often has too few satellites with both to keep its ambiguities.
INTERMITTENT_SHARE = 0.1


def has_broadcast_clock(rows: PrefitRows) -> Array:
    return np.isfinite(rows.clock_sigma_m) & (rows.clock_sigma_m > BROADCAST_CLOCK_M)


def processes_needed(prefit: PrefitResiduals, references_ecef_m: Array, slope_m_m: float) -> dict[int, GaussMarkov]:
    """The ionosphere has states only where they add something to the ionosphere-free combination."""
    rows, now_ns = prefit.rows, int(prefit.epochs.time_ns[-1])
    processes = dict(states.troposphere_processes(1 + len(references_ecef_m)))

    def add(numbers: Array, sigma: Array | float, time_s: float) -> None:
        for number, each in np.broadcast(numbers, sigma):
            processes[int(number)] = GaussMarkov(float(each) ** 2, time_s, now_ns)

    satellites, first = np.unique(rows.satellite, return_index=True)
    broadcast, orbit_m = has_broadcast_clock(rows)[first], rows.orbit_sigma_m[first]
    range_m = np.maximum(np.where(broadcast, rows.clock_sigma_m[first], 0), np.hypot(PRECISE_RANGE_M, orbit_m))
    add(process_number(states.SATELLITE_RANGE, 0, satellites), range_m, states.SATELLITE_RANGE_S)

    phases = np.isfinite(rows.residual_m[:, :, PHASES])
    observed = phases | np.isfinite(rows.residual_m[:, :, CODES])
    one_band = 2 * np.count_nonzero(observed[:, :, 1], axis=0) < np.count_nonzero(observed[:, :, 0], axis=0)
    is_intermittent = np.count_nonzero(phases[:, 0, 0] != phases[:, 0, 1]) > INTERMITTENT_SHARE * len(rows)
    if one_band[0] or (is_intermittent and not observed[:, 1:].any()):
        add(process_number(states.VERTICAL_IONOSPHERE), states.VERTICAL_IONOSPHERE_M, states.VERTICAL_IONOSPHERE_S)
        add(
            process_number(states.SLANT_IONOSPHERE, 0, satellites), states.SLANT_IONOSPHERE_M, states.SLANT_IONOSPHERE_S
        )

    distance_m, slope = (
        prefit.distances_m(references_ecef_m),
        orbit_m * np.where(broadcast, ALONG_TRACK, 1) / ORBIT_HEIGHT_M,
    )
    for site in range(1, len(one_band)):
        seen = np.bincount(rows.satellite, observed[:, site, 0])[satellites] > 0
        if distance_m[:, site].min() < NEAR_M or one_band[site] or one_band[0]:
            add(process_number(states.IONOSPHERE_SLOPE, site, satellites[seen]), slope_m_m, states.IONOSPHERE_SLOPE_S)
        poor = seen & (slope * distance_m[:, site].max() > ORBIT_STATE_M)
        add(process_number(states.ORBIT_SLOPE, site, satellites[poor]), slope[poor], states.ORBIT_SLOPE_S)
    return processes


def changes_slowly(prefit: PrefitResiduals, references_ecef_m: Array) -> bool:
    """Whether the troposphere is all that changes much: the orbits are precise, and the ionosphere has no states."""
    last = max(processes_needed(prefit, references_ecef_m, states.IONOSPHERE_SLOPE_M_M))
    return bool(last < process_number(states.VERTICAL_IONOSPHERE) and not has_broadcast_clock(prefit.rows).any())
