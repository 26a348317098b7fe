"""What the data on both sides of a break says of each signal and satellite, and how well."""

from dataclasses import dataclass

import numpy as np

from slipmend.navigation.slips import noise
from slipmend.navigation.slips.bridging import bridge_multipath, bridge_trends
from slipmend.navigation.slips.grid import Grid, Span
from slipmend.navigation.slips.memory import run_starts
from slipmend.schemas.signals import SPEED_OF_LIGHT_M_S, system_of
from slipmend.schemas.table import Array
from slipmend.schemas.time import SECOND_NS

# The epochs used on either side, as shares of the side's length: close together near the break, sparse far from it.
BEFORE_SHARES, AFTER_SHARES = np.linspace(0, 1, 40) ** 1.7, np.linspace(0, 1, 22) ** 1.4
# A side's length in gaps, and its least length. Closer epochs than the last figure share their multipath.
SIDE_GAPS, MIN_SIDE_S, MIN_SPACING_S = 10.0, 20.0, 0.45
# Signals closer than this in their share of the ionosphere cannot measure it.
MIN_IONOSPHERE_SHARE = 0.15
# With one frequency: the rate of the ionosphere at the zenith.
BLIND_IONOSPHERE_RATE_M_S = 0.0012
# Multipath that is too slow to show as noise: its size in phase and the time that it takes to build up; in code.
SLOW_MULTIPATH_M, SLOW_MULTIPATH_S, SLOW_CODE_M = 0.002, 20.0, 0.08
# Errors that grow with the gap: of the orbit and the satellite clock's rate, and of the troposphere at the zenith.
ORBIT_RATE_M_S, ZENITH_DELAY_SIGMA_M, TURBULENCE_M_RTS = 0.0003, 0.08, 0.0003


@dataclass(frozen=True, eq=False)
class Changes:
    """Across one span, less the modelled change. The unknown move is counted from zero, not from the model's."""

    gap_s: float
    # A row a signal.
    owner: Array  # index into the satellites
    wavelength_m: Array
    ionosphere_share: Array
    phase_m: Array
    phase_variance_m2: Array
    code_m: Array  # smoothed by phase on both sides; NaN where there is none
    code_variance_m2: Array
    # A row a satellite.
    satellite: Array
    gradient_e: Array
    rate_m_s: Array
    ionosphere_m: Array
    ionosphere_variance_m2: Array
    range_variance_m2: Array
    clock_variance_m2: Array
    clocked: Array  # whether the model holds the satellite's clock


def modelled_change_m(grid: Grid, span: Span, tracks: Array) -> tuple[Array, Array]:
    """For an antenna that did not move; and whether the satellite's clock is in it."""
    ranges, stances = grid.screened.ranges, grid.screened.stances
    before, after = grid.range_rows(span.before, tracks), grid.range_rows(span.after, tracks)
    clock_m = ranges.clock_m[after] - ranges.clock_m[before]
    moved_m = ranges.gradient_e[after] @ (stances.position_e_m[span.after] - stances.position_e_m[span.before])
    clocked = np.isfinite(clock_m)
    return ranges.range_m[after] - ranges.range_m[before] - moved_m - np.where(clocked, clock_m, 0), clocked


def measure(grid: Grid, span: Span, windup_cycles: Array, reach_ns: tuple[int, int]) -> Changes:
    """`windup_cycles` is the running sum at each epoch. No data outside `reach_ns` is looked at."""
    tracks, ranges = span.tracks, grid.screened.ranges
    gap_s = (grid.time_ns[span.after] - grid.time_ns[span.before]) / SECOND_NS
    starts = run_starts(grid.slot[tracks])
    firsts, owner = starts[:-1], np.repeat(np.arange(len(starts) - 1), np.diff(starts))
    before, after = grid.range_rows(span.before, tracks[firsts]), grid.range_rows(span.after, tracks[firsts])
    frequency_hz = grid.frequency_hz(span.after, tracks)
    wavelength_m, share = SPEED_OF_LIGHT_M_S / frequency_hz, (noise.L1_HZ / frequency_hz) ** 2
    sine = np.sin(ranges.elevation_rad[after], dtype=np.float64)

    epochs, first_after, unbroken = _sides(grid, span, gap_s, reach_ns)
    edges, cells = [first_after - 1, first_after], np.ix_(epochs, tracks)
    time_s = (grid.time_ns[epochs] - grid.time_ns[span.before]) / SECOND_NS
    raw_m = np.where(unbroken, grid.phase_m[cells], np.nan)
    phase_m = raw_m - windup_cycles[epochs, None] * wavelength_m
    weakness = noise.weakness(grid.cn0_dbhz[cells], ranges.elevation_rad[after][owner]).astype(np.float64)
    expected_m2 = noise.phase_variance_m2(weakness)

    blind_m2 = (BLIND_IONOSPHERE_RATE_M_S * gap_s) ** 2 / (1 - 0.9 * (1 - sine**2))
    ionosphere_m, ionosphere_m2, phase_m2 = _ionosphere_and_phase_noise(
        time_s, first_after, phase_m, expected_m2, share, owner, firsts, blind_m2
    )
    phase_m2 += 2 * SLOW_MULTIPATH_M**2 * gap_s / (gap_s + SLOW_MULTIPATH_S) / sine[owner]

    from_edge_s = time_s - np.where(np.arange(len(epochs)) < first_after, 0, gap_s)
    divergence_m = from_edge_s[:, None] * (2 * share * ionosphere_m[owner] / gap_s)
    code_less_phase_m = grid.code_m[cells] - raw_m - divergence_m
    codes = bridge_multipath(time_s, first_after, code_less_phase_m, noise.code_variance_m2(weakness))

    model_m, clocked = modelled_change_m(grid, span, tracks[firsts])
    change_m = raw_m[edges[1]] - raw_m[edges[0]] - model_m[owner]
    range_m2, clock_m2 = _range_variances_m2(grid, span, before, after, gap_s)
    return Changes(
        gap_s,
        owner,
        wavelength_m,
        share,
        change_m,
        phase_m2,
        change_m + codes.step_m,
        codes.step_variance_m2 + SLOW_CODE_M**2,
        ranges.satellite[after],
        ranges.gradient_e[after].astype(np.float64),
        ranges.rate_m_s[after].astype(np.float64),
        ionosphere_m,
        ionosphere_m2,
        range_m2,
        np.where(clocked, clock_m2, clock_m2 + (noise.UNKNOWN_CLOCK_RATE_M_S * gap_s) ** 2),
        clocked,
    )


def _sides(grid: Grid, span: Span, gap_s: float, reach_ns: tuple[int, int]) -> tuple[Array, int, Array]:
    """The epochs to use, how many come before the break, and where each track runs unbroken to its edge."""
    time_ns, side_ns = grid.time_ns, max(SIDE_GAPS * gap_s, MIN_SIDE_S) * SECOND_NS
    before_ns, after_ns = time_ns[span.before], time_ns[span.after]
    back_ns = _offsets_ns(BEFORE_SHARES, min(side_ns, before_ns - reach_ns[0]))
    ahead_ns = _offsets_ns(AFTER_SHARES, min(side_ns, reach_ns[1] - 1 - after_ns))
    earlier = np.unique(np.searchsorted(time_ns, before_ns - back_ns))
    later = np.unique(np.searchsorted(time_ns, after_ns + ahead_ns, "right") - 1)
    breaks = grid.broken[earlier[0] : later[-1] + 1, span.tracks].cumsum(0, dtype=np.int32)
    left, right = breaks[earlier - earlier[0]], breaks[later - earlier[0]]
    return np.concatenate([earlier, later]), len(earlier), np.vstack([left == left[-1], right == right[0]])


def _offsets_ns(shares: Array, length_ns: float) -> Array:
    spaced_ns = np.maximum(shares * length_ns, np.arange(len(shares)) * (1.15 * MIN_SPACING_S * SECOND_NS))
    return np.minimum(spaced_ns, length_ns).astype(np.int64)


def _ionosphere_and_phase_noise(
    time_s: Array,
    first_after: int,
    phase_m: Array,
    expected_m2: Array,
    share: Array,
    owner: Array,
    firsts: Array,
    blind_m2: Array,
) -> tuple[Array, Array, Array]:
    """Each satellite's change of ionosphere with its variance, and the variance of each phase's change.

    Every signal is set against its satellite's first. The pair that tells the ionosphere best gives it; what the
    other pairs show beyond that is their own multipath.
    """
    base = firsts[owner]
    others = np.flatnonzero(base != np.arange(len(owner)))
    base, owners = base[others], owner[others]
    pairs = bridge_trends(
        time_s, first_after, phase_m[:, base] - phase_m[:, others], expected_m2[:, base] + expected_m2[:, others]
    )
    lever = share[others] - share[base]
    telling = np.flatnonzero(np.abs(lever) > MIN_IONOSPHERE_SHARE)
    variances_m2 = pairs.change_variance_m2[telling] / lever[telling] ** 2
    worst_first = np.argsort(-variances_m2, kind="stable")
    best = telling[worst_first]
    ionosphere_m, ionosphere_m2 = np.zeros(len(firsts)), blind_m2.copy()
    ionosphere_m[owners[best]] = pairs.change_m[best] / lever[best]
    ionosphere_m2[owners[best]] = variances_m2[worst_first]

    factor = np.full(len(owner), np.inf)
    np.minimum.at(factor, base, pairs.noise_factor)
    factor[np.isinf(factor)] = np.median(pairs.noise_factor) if len(others) else 2.5
    edges_m2 = expected_m2[first_after - 1] + expected_m2[first_after]
    phase_m2 = factor * edges_m2
    phase_m2[others] = pairs.noise_factor * (edges_m2[base] + edges_m2[others]) - phase_m2[base]
    phase_m2[others] += np.maximum(pairs.change_variance_m2 - lever**2 * ionosphere_m2[owners], 0)
    return ionosphere_m, ionosphere_m2, phase_m2


def _range_variances_m2(grid: Grid, span: Span, before: Array, after: Array, gap_s: float) -> tuple[Array, Array]:
    """The errors that all of a satellite's signals share: those of this receiver's own, and the satellite clock's."""
    ranges, stances = grid.screened.ranges, grid.screened.stances
    mapping_before, mapping = 1 / np.sin(ranges.elevation_rad[[before, after],].astype(np.float64))
    turned = ((ranges.gradient_e[after] - ranges.gradient_e[before]) ** 2).sum(1)
    range_m2 = (
        (ORBIT_RATE_M_S * gap_s) ** 2
        + (ZENITH_DELAY_SIGMA_M * (mapping - mapping_before)) ** 2
        + TURBULENCE_M_RTS**2 * gap_s * mapping**2
        + turned * stances.sigma_m[span.before] ** 2 / 3
    )
    steps = max(gap_s / stances.interval_s[span.after], 1)
    learnt_m2 = np.nan_to_num(np.fmax(ranges.noise_m[before], ranges.noise_m[after])) ** 2 * np.sqrt(steps)
    return range_m2, np.maximum(noise.CLOCK_WALK_M_RTS[system_of(ranges.satellite[after])] ** 2 * gap_s, learnt_m2)
