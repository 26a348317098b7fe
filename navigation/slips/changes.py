"""What the data on both sides of a break says of each signal and satellite, and how well."""

from dataclasses import dataclass

import numpy as np

from slipmend.navigation.slips import noise
from slipmend.navigation.slips.bridging import Bridge, bridge_multipath, bridge_trends
from slipmend.navigation.slips.grid import Grid, Span
from slipmend.navigation.slips.memory import run_starts
from slipmend.navigation.slips.motion import Steps
from slipmend.navigation.slips.sides import Sides, sides_of
from slipmend.schemas.signals import SPEED_OF_LIGHT_M_S, system_of
from slipmend.schemas.table import Array

# Signals closer than this in their share of the ionosphere cannot measure it.
MIN_IONOSPHERE_SHARE = 0.15
# With one frequency: the rate of the ionosphere at the zenith.
BLIND_IONOSPHERE_RATE_M_S = 0.0008
# One turn of the antenna moves a usual geometry-free phase by this much.
TURN_M = 0.054
# Multipath that is too slow to show as noise: its size in phase and the time that it takes to build up; in code.
SLOW_MULTIPATH_M, SLOW_MULTIPATH_S, SLOW_CODE_M = 0.002, 20.0, 0.08
MAX_MULTIPATH_M = 0.015
LONG_SHARE = 0.8
# Errors that grow with the gap, and that a trend foresees only in part: the zenith delay's, and its turbulence.
ZENITH_DELAY_SIGMA_M, TURBULENCE_M_RTS = 0.05, 0.0003
# How far the code position jumps from epoch to epoch, as a share of its whole error.
POSITION_NOISE_SHARE = 0.6
# Where satellites are too few to check each other, a range's trend is unknown. A rubidium clock's reaches this.
BLIND_RANGE_RATE_M_S = 0.0015


@dataclass(frozen=True, eq=False)
class Changes:
    """Across one span, less the modelled change. The unknown move is counted from zero, not from the model's."""

    gap_s: float
    # What all geometry-free phases share beyond the gyros' turn. Part is ionosphere, but it acts as wind-up does.
    windup_cycles: float
    windup_variance: float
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
    range_variance_m2: Array  # errors of this receiver's own
    clock_m: Array  # the trend of the rest, which is mostly the satellite's clock
    clock_variance_m2: Array
    clocked: Array  # whether the model holds that clock


@dataclass(frozen=True, eq=False)
class _Spreads:
    """What the geometry-free phases tell."""

    ionosphere_m: Array
    ionosphere_variance_m2: Array  # NaN with one frequency
    windups_cycles: Array  # at each epoch of the sides
    windup_cycles: float
    windup_variance: float


def modelled_change_m(grid: Grid, span: Span, tracks: Array) -> tuple[Array, Array]:
    """For an antenna that did not move, with the receiver's clock; and whether the satellite's clock is in it."""
    ranges, position_e_m = grid.screened.ranges, grid.screened.stances.position_e_m
    before, after = grid.range_rows(span.before, tracks), grid.range_rows(span.after, tracks)
    clock_m = ranges.clock_m[after] - ranges.clock_m[before]
    moved_m = ranges.gradient_e[after] @ (position_e_m[span.after] - position_e_m[span.before])
    clocked = np.isfinite(clock_m)
    clock_m[~clocked] = 0.0
    receiver_clock_m = grid.clock_m[span.after] - grid.clock_m[span.before]
    return ranges.range_m[after] - ranges.range_m[before] - moved_m - clock_m + receiver_clock_m, clocked


def measure(grid: Grid, span: Span, steps: Steps, stationary: bool, reach_ns: tuple[int, int]) -> Changes:
    """`steps` has a row for each epoch of the grid."""
    sides, tracks, ranges = sides_of(grid, span, reach_ns), span.tracks, grid.screened.ranges
    gap_s, slot = sides.gap_s, grid.slot[tracks]
    firsts = run_starts(slot)[:-1]
    owner = slot[firsts].searchsorted(slot)
    before, after = grid.range_rows(span.before, tracks[firsts]), grid.range_rows(span.after, tracks[firsts])
    frequency_hz = grid.frequency_hz(span.after, tracks)
    wavelength_m, share = SPEED_OF_LIGHT_M_S / frequency_hz, (noise.L1_HZ / frequency_hz) ** 2
    sine = np.sin(ranges.elevation_rad[after], dtype=np.float64)
    weakness = grid.weakness[sides.epochs][:, tracks]
    expected_m2 = noise.phase_variance_m2(weakness)

    rate_m_s = ranges.rate_m_s[after].astype(np.float64)
    shifted_m = sides.summed(steps.sampling_shift_s)[:, None] * rate_m_s[owner]
    phase_m = sides.phase_m - shifted_m - sides.summed(steps.windup_cycles)[:, None] * wavelength_m
    spreads = _spreads(sides, phase_m, expected_m2, wavelength_m, share, owner, firsts)
    blind_m2 = (BLIND_IONOSPHERE_RATE_M_S * gap_s) ** 2 / (0.1 + 0.9 * sine**2)  # The divisor is a thin shell's.
    slow_m2 = 2 * SLOW_MULTIPATH_M**2 * gap_s / (gap_s + SLOW_MULTIPATH_S) / sine

    advance_m = sides.from_edge_s[:, None] * (share * spreads.ionosphere_m[owner] / gap_s)
    code_less_phase_m = grid.code_m[sides.epochs][:, tracks] - sides.phase_m - 2 * advance_m
    codes = bridge_multipath(sides, code_less_phase_m, noise.code_variance_m2(weakness))

    range_m = phase_m + advance_m - spreads.windups_cycles[:, None] * wavelength_m
    trends, lengths, leverage = _range_trends(grid, sides, tracks, range_m, expected_m2, stationary)
    # What a satellite's best signal shows is the satellite's; what the others show beyond it is their multipath.
    weights = lengths / trends.change_variance_m2
    long = lengths >= LONG_SHARE * np.maximum.reduceat(lengths, firsts)[owner]
    trend_m2 = np.minimum.reduceat(np.where(long, trends.change_variance_m2, np.inf), firsts)
    clock_m = np.add.reduceat(weights * trends.change_m, firsts) / np.add.reduceat(weights, firsts)
    # The fit takes up a share of each range's own drift, and hides it.
    hidden = np.minimum(np.add.reduceat(leverage, firsts), 1)
    clock_m2 = np.where(hidden < 1, trend_m2, 0) + (hidden * BLIND_RANGE_RATE_M_S * gap_s) ** 2
    own_m2 = (trends.change_variance_m2 - 1.5 * trend_m2[owner]).clip(0, MAX_MULTIPATH_M**2)
    model_m, clocked = modelled_change_m(grid, span, tracks[firsts])
    clock_m2 = np.maximum(clock_m2, noise.CLOCK_WALK_M_RTS[system_of(ranges.satellite[after])] ** 2 * gap_s)
    clock_m2[~clocked] += (noise.UNKNOWN_CLOCK_RATE_M_S * gap_s) ** 2

    # Codes of one band share their multipath, so together they count as one.
    in_band = ((owner[:, None] == owner) & (frequency_hz[:, None] == frequency_hz)).sum(1)
    change_m = sides.across(sides.phase_m - shifted_m) - model_m[owner]
    return Changes(
        gap_s=gap_s,
        windup_cycles=spreads.windup_cycles,
        windup_variance=spreads.windup_variance,
        owner=owner,
        wavelength_m=wavelength_m,
        ionosphere_share=share,
        phase_m=change_m - trends.noise_m,
        phase_variance_m2=trends.noise_variance_m2 + own_m2 + slow_m2[owner],
        code_m=change_m + codes.step_m,
        code_variance_m2=(codes.step_variance_m2 + SLOW_CODE_M**2) * in_band,
        satellite=ranges.satellite[after],
        gradient_e=ranges.gradient_e[after].astype(np.float64),
        rate_m_s=rate_m_s,
        ionosphere_m=spreads.ionosphere_m,
        ionosphere_variance_m2=np.where(
            np.isnan(spreads.ionosphere_variance_m2), blind_m2, spreads.ionosphere_variance_m2
        ),
        range_variance_m2=_own_range_variance_m2(grid, span, before, after, sine, gap_s),
        clock_m=clock_m,
        clock_variance_m2=clock_m2,
        clocked=clocked,
    )


def _spreads(
    sides: Sides, phase_m: Array, expected_m2: Array, wavelength_m: Array, share: Array, owner: Array, firsts: Array
) -> _Spreads:
    """Each satellite's first signal against the partner that tells the ionosphere best. What all share is set apart."""
    lever = share - share[firsts][owner]
    edges_m2 = expected_m2[sides.first_after - 1] + expected_m2[sides.first_after]
    merit = lever**2 * np.sqrt(np.isfinite(phase_m).sum(0)) / (edges_m2 + edges_m2[firsts][owner])
    partner = np.lexsort((-merit, owner))[firsts]
    paired = np.abs(lever[partner]) > MIN_IONOSPHERE_SHARE
    base, partner = firsts[paired], partner[paired]
    spread_m, spread_m2 = phase_m[:, base] - phase_m[:, partner], expected_m2[:, base] + expected_m2[:, partner]
    per_turn_m = wavelength_m[base] - wavelength_m[partner]

    windups_cycles = np.zeros(len(spread_m))
    if shared := len(base) > 2:
        steps_m = spread_m[1:] - spread_m[:-1]
        weights = np.isfinite(steps_m) * per_turn_m / (spread_m2[1:] + spread_m2[:-1])
        steps_m[np.isnan(steps_m)] = 0.0
        windups_cycles = sides.summed_outwards((weights * steps_m).sum(1) / (weights @ per_turn_m + 1))
    series_m = np.column_stack([spread_m - windups_cycles[:, None] * per_turn_m, TURN_M * windups_cycles])
    pairs = bridge_trends(sides, series_m, np.column_stack([spread_m2, np.full(len(spread_m), noise.PHASE_FLOOR_M**2)]))

    ionosphere_m, ionosphere_m2 = np.zeros(len(firsts)), np.full(len(firsts), np.nan)
    ionosphere_m[paired] = pairs.change_m[:-1] / lever[partner]
    ionosphere_m2[paired] = pairs.change_variance_m2[:-1] / lever[partner] ** 2
    windup = (-pairs.step_m[-1] / TURN_M, pairs.step_variance_m2[-1] / TURN_M**2) if shared else (0.0, 0.0)
    return _Spreads(ionosphere_m, ionosphere_m2, windups_cycles, *windup)


def _range_trends(
    grid: Grid, sides: Sides, tracks: Array, range_m: Array, expected_m2: Array, stationary: bool
) -> tuple[Bridge, Array, Array]:
    """Each signal's course with the antenna's move and the clock fitted out; its length; its share in that fit."""
    misfit_m, gradient_e = grid.misfits_m(sides.epochs, tracks, range_m)
    steps_m = misfit_m[1:] - misfit_m[:-1]
    steps_m[sides.first_after - 1] = np.nan
    known = np.isfinite(steps_m)
    design = np.ones((*steps_m.shape, 1 if stationary else 4))
    design[..., 1:] = gradient_e[1:, :, : design.shape[2] - 1]
    weights = known / (expected_m2[1:] + expected_m2[:-1] + noise.RANGE_STEP_FLOOR_M**2)
    weighted = (design * weights[..., None]).transpose(0, 2, 1)
    solver = np.linalg.inv(weighted @ design + 1e-4 * np.eye(design.shape[2])) @ weighted
    steps_m -= (design @ (solver @ np.where(known, steps_m, 0)[..., None]))[..., 0]
    steps_m[known.sum(1) <= design.shape[2]] = np.nan
    seen, series_m = np.isfinite(steps_m), sides.summed_outwards(steps_m)
    leverage = (np.einsum("tsk,tks,ts->s", design, solver, seen) + 1e-6) / (seen.sum(0) + 1e-6)
    return bridge_trends(sides, series_m, expected_m2), np.isfinite(series_m).sum(0), leverage


def _own_range_variance_m2(grid: Grid, span: Span, before: Array, after: Array, sine: Array, gap_s: float) -> Array:
    ranges, position_sigma_m = grid.screened.ranges, float(grid.screened.stances.sigma_m[span.before])
    turned = ((ranges.gradient_e[after] - ranges.gradient_e[before]) ** 2).sum(1)
    return (
        (ZENITH_DELAY_SIGMA_M * (1 / sine - 1 / np.sin(ranges.elevation_rad[before]))) ** 2
        + TURBULENCE_M_RTS**2 * gap_s / sine**2
        + turned * (POSITION_NOISE_SHARE * position_sigma_m) ** 2 / 3
    )
