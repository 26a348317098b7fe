"""The ionosphere, the shared wind-up and each range's drift across a break, from their course on both sides."""

from dataclasses import dataclass, replace

import numpy as np

from slipmend.navigation.slips import noise
from slipmend.navigation.slips.bridging import bridge_trends
from slipmend.navigation.slips.sides import Sides
from slipmend.schemas.table import Array

# Signals closer than this in their share of the ionosphere cannot measure it.
MIN_IONOSPHERE_SHARE = 0.15
# One turn of the antenna moves a usual geometry-free phase by this much.
TURN_M = 0.054
# Where satellites are too few to check each other, a range's trend is unknown. A rubidium clock's reaches this.
BLIND_RANGE_RATE_M_S = 0.0015
# A signal with less than this share of its satellite's longest series cannot speak for the satellite.
LONG_SHARE = 0.8
# Two estimates of one variance differ by up to this ratio by chance. Multipath explains the rest, up to a limit.
CHANCE_RATIO, MAX_MULTIPATH_M = 1.5, 0.015


@dataclass(frozen=True, eq=False)
class Carriers:
    """A row for each signal of a span, sorted by satellite."""

    owner: Array  # index into the satellites
    firsts: Array  # each satellite's first row
    wavelength_m: Array
    ionosphere_share: Array


@dataclass(frozen=True, eq=False)
class IonosphereTrends:
    change_m: Array  # a row a satellite
    variance_m2: Array  # NaN with one frequency
    course_m: Array  # epoch × satellite, from the edges, with all its phases' noise; 0 with one frequency
    # What all geometry-free phases share beyond the gyros' turn. Part is ionosphere, but it acts as wind-up does.
    windups_cycles: Array  # at each epoch of the sides
    windup_cycles: float  # across the break
    windup_variance: float


@dataclass(frozen=True, eq=False)
class RangeTrends:
    change_m: Array  # a row a satellite
    variance_m2: Array
    multipath_m2: Array  # a row a signal
    noise_m: Array  # the part of its change that is noise at the two edges
    noise_variance_m2: Array


def ionosphere_trends(sides: Sides, carriers: Carriers, phase_m: Array, expected_m2: Array) -> IonosphereTrends:
    """From each satellite's first signal and the partner that tells the ionosphere best."""
    owner, firsts = carriers.owner, carriers.firsts
    lever = carriers.ionosphere_share - carriers.ionosphere_share[firsts][owner]
    edges_m2 = expected_m2[sides.first_after - 1] + expected_m2[sides.first_after]
    merit = lever**2 * np.sqrt(np.isfinite(phase_m).sum(0)) / (edges_m2 + edges_m2[firsts][owner])
    partner = np.lexsort((-merit, owner))[firsts]
    paired = np.abs(lever[partner]) > MIN_IONOSPHERE_SHARE
    base, partner = firsts[paired], partner[paired]
    spread_m, spread_m2 = phase_m[:, base] - phase_m[:, partner], expected_m2[:, base] + expected_m2[:, partner]
    per_turn_m = carriers.wavelength_m[base] - carriers.wavelength_m[partner]

    piece, windups_cycles = sides.piece[:, base] + sides.piece[:, partner], np.zeros(len(spread_m))
    if shared := len(base) > 2:
        steps_m = sides.steps(spread_m, piece)
        weights = np.isfinite(steps_m) * per_turn_m / (spread_m2[1:] + spread_m2[:-1])
        steps_m[np.isnan(steps_m)] = 0.0
        windups_cycles[1:] = ((weights * steps_m).sum(1) / (weights @ per_turn_m + 1)).cumsum()
        # A step that few pairs span has no shared part to take out, so all pairs start anew there.
        unshared = np.append(False, np.count_nonzero(weights, axis=1) <= 2).cumsum()[:, None]
        piece = np.column_stack([piece + unshared, unshared])
    else:
        piece = np.column_stack([piece, piece[:, :1].sum(1)])
    series_m = np.column_stack([spread_m - windups_cycles[:, None] * per_turn_m, TURN_M * windups_cycles])
    pairs = bridge_trends(
        sides, series_m, piece, np.column_stack([spread_m2, np.full(len(spread_m), noise.PHASE_FLOOR_M**2)])
    )

    change_m, variance_m2 = np.zeros(len(firsts)), np.full(len(firsts), np.nan)
    change_m[paired] = pairs.change_m[:-1] / lever[partner]
    variance_m2[paired] = pairs.change_variance_m2[:-1] / lever[partner] ** 2
    windup = (-pairs.step_m[-1] / TURN_M, pairs.step_variance_m2[-1] / TURN_M**2) if shared else (0.0, 0.0)
    course_m = np.zeros((len(series_m), len(firsts)))
    course_m[:, paired] = sides.from_edges(series_m[:, :-1]) / lever[partner]
    return IonosphereTrends(change_m, variance_m2, course_m, windups_cycles, *windup)


def range_trends(sides: Sides, carriers: Carriers, misfit_m: Array, design: Array, expected_m2: Array) -> RangeTrends:
    """What a satellite's best signal shows is the satellite's; what the others show beyond it is their multipath.

    `design` has, for each epoch and signal, the misfit's derivatives by the clock and by the antenna's move.
    """
    owner, firsts = carriers.owner, carriers.firsts
    series_m, piece, leverage = _fitted_out(sides, misfit_m, design[1:], expected_m2)
    trends, lengths = bridge_trends(sides, series_m, piece, expected_m2), np.isfinite(series_m).sum(0)
    weights = lengths / trends.change_variance_m2
    long = lengths >= LONG_SHARE * np.maximum.reduceat(lengths, firsts)[owner]
    variance_m2 = np.minimum.reduceat(np.where(long, trends.change_variance_m2, np.inf), firsts)
    multipath_m2 = (trends.change_variance_m2 - CHANCE_RATIO * variance_m2[owner]).clip(0, MAX_MULTIPATH_M**2)
    hidden = np.minimum(np.add.reduceat(leverage, firsts), 1)  # The fit takes up this share of a range's own drift.
    return RangeTrends(
        np.add.reduceat(weights * trends.change_m, firsts) / np.add.reduceat(weights, firsts),
        np.where(hidden < 1, variance_m2, 0) + (hidden * BLIND_RANGE_RATE_M_S * sides.gap_s) ** 2,
        multipath_m2,
        trends.noise_m,
        trends.noise_variance_m2,
    )


def steadier(first: RangeTrends, second: RangeTrends, owner: Array) -> RangeTrends:
    """For each satellite, the trend that is the better known. The noise at the edges stays the first's."""
    better = second.variance_m2 < first.variance_m2
    return replace(
        first,
        change_m=np.where(better, second.change_m, first.change_m),
        variance_m2=np.minimum(first.variance_m2, second.variance_m2),
        multipath_m2=np.where(better[owner], second.multipath_m2, first.multipath_m2),
    )


def _fitted_out(sides: Sides, misfit_m: Array, design: Array, expected_m2: Array) -> tuple[Array, Array, Array]:
    """The series that a fit to each step leaves, their pieces, and each signal's mean share in those fits."""
    steps_m, unknowns = sides.steps(misfit_m, sides.piece), design.shape[2]
    known = np.isfinite(steps_m)
    weights = known / (expected_m2[1:] + expected_m2[:-1] + noise.RANGE_STEP_FLOOR_M**2)
    weighted = (design * weights[..., None]).transpose(0, 2, 1)
    solver = np.linalg.inv(weighted @ design + 1e-4 * np.eye(unknowns)) @ weighted
    steps_m -= (design @ (solver @ np.where(known, steps_m, 0)[..., None]))[..., 0]
    steps_m[known.sum(1) <= unknowns] = np.nan
    seen = np.isfinite(steps_m)
    shares = np.einsum("tsk,tks->ts", design, solver) * seen
    series_m, piece = np.zeros((2, *misfit_m.shape))
    series_m[1:], piece[1:] = np.where(seen, steps_m, 0).cumsum(0), (~seen).cumsum(0)
    alone = np.ones(misfit_m.shape, bool)
    alone[1:] &= ~seen
    alone[:-1] &= ~seen
    alone[sides.first_after - 1 : sides.first_after + 1] = False
    series_m[alone] = np.nan
    return series_m, piece, (shares.sum(0) + 1e-6) / (seen.sum(0) + 1e-6)
