"""The numbers by which a drive is judged, taken from all of its rows before any thinning."""

from dataclasses import dataclass

import numpy as np

from slipmend.schemas.inertial import Inertial
from slipmend.schemas.positions import CODE, INERTIAL, Trajectory
from slipmend.schemas.slips import GAP, POWER_FAILURE, REPAIRED, RESET, Slips
from slipmend.schemas.table import Array
from slipmend.schemas.time import SECOND_NS

GAP_INTERVALS = 1.5  # A step this much longer than the usual one has lost an epoch.
FEWEST_CARRIED = 4  # With fewer satellites whole across a break, phase alone cannot carry the position over it.
SURE_PROBABILITY = 0.99
# The trajectory can judge the INS across a gap only where it has a row at each end, and is itself the better known.
END_SLACK_NS = 50_000_000
JUDGE_SIGMA_M = 0.2
FEWEST_STEPS = 10  # Fewer say little about DP.


@dataclass(frozen=True)
class Figures:
    gaps: int
    longest_gap_s: float
    fresh_starts: int  # breaks of all signals that too few satellites got across
    unsure_repairs: int
    median_sigma_m: float | None  # 3-D, of the rows that GNSS gave
    high_sigma_m: float | None  # their 95th percentile
    error_over_dp: float | None  # RMS of the forward error over the root of DP's trace: about 1 if DP is honest


@dataclass(frozen=True, eq=False)
class Misses:
    """For each step that GNSS measured: how far the INS was out, and how far it expected to be."""

    error_m: Array
    sigma_m: Array
    is_gap: Array


def figures_of(epochs_ns: Array, slips: Slips, track: Trajectory, forward: Misses) -> Figures:
    gaps_s = np.diff(epochs_ns)[ends_gap(epochs_ns)[1:]] / SECOND_NS
    sigmas_m = root_trace(track.covariance_e_m2[track.solution != INERTIAL])
    sigmas_m = sigmas_m[np.isfinite(sigmas_m)]
    median_m, high_m = np.percentile(sigmas_m, (50, 95)).tolist() if len(sigmas_m) else (None, None)
    ratios = forward.error_m / forward.sigma_m
    return Figures(
        gaps=len(gaps_s),
        longest_gap_s=float(gaps_s.max(initial=0)),
        fresh_starts=len(fresh_starts_ns(slips)),
        unsure_repairs=int(((slips.status == REPAIRED) & (slips.probability < SURE_PROBABILITY)).sum()),
        median_sigma_m=median_m,
        high_sigma_m=high_m,
        error_over_dp=float(np.sqrt(np.mean(ratios**2))) if len(ratios) >= FEWEST_STEPS else None,
    )


def ends_gap(epochs_ns: Array) -> Array:
    """Whether each epoch is the first after a gap."""
    steps_ns = np.diff(epochs_ns, prepend=epochs_ns[:1])
    return steps_ns > GAP_INTERVALS * (np.median(steps_ns[1:]) if len(steps_ns) > 1 else 0)


def fresh_starts_ns(slips: Slips) -> Array:
    breaks_ns = np.unique(slips.time_ns[np.isin(slips.cause, (GAP, POWER_FAILURE))])
    whole = slips[slips.status != RESET]
    carried_ns = np.unique(np.stack([whole.time_ns, whole.satellite], 1), axis=0)[:, 0]
    carried = np.searchsorted(carried_ns, breaks_ns, "right") - np.searchsorted(carried_ns, breaks_ns, "left")
    return breaks_ns[carried < FEWEST_CARRIED]


def misses_of(inertial: Inertial, track: Trajectory) -> tuple[Misses, Misses]:
    """Forward and two-sided. The latter only across gaps: elsewhere it holds the very measurement that judges it."""
    is_gap, moved_e_m = ends_gap(inertial.time_ns), inertial.measured_delta_e_m.copy()
    gaps = inertial[is_gap]
    moved_e_m[is_gap] = _judged_at(track, gaps.time_ns) - _judged_at(track, gaps.previous_ns)

    def misses(delta_e_m: Array, dp_e_m2: Array, wanted: Array | bool) -> Misses:
        error_m, sigma_m = np.linalg.norm(delta_e_m - moved_e_m, axis=1), root_trace(dp_e_m2)
        kept = np.isfinite(error_m + sigma_m) & (sigma_m > 0) & wanted
        return Misses(error_m[kept], sigma_m[kept], is_gap[kept])

    return (
        misses(inertial.delta_e_m, inertial.dp_e_m2, True),
        misses(inertial.two_sided_delta_e_m, inertial.two_sided_dp_e_m2, is_gap),
    )


def root_trace(covariance_m2: Array) -> Array:
    return np.sqrt(np.maximum(np.trace(covariance_m2, axis1=1, axis2=2), 0))


def _judged_at(track: Trajectory, time_ns: Array) -> Array:
    """The position that GNSS gave at each time, or NaN."""
    good = track[~np.isin(track.solution, (CODE, INERTIAL)) & ~(root_trace(track.covariance_e_m2) > JUDGE_SIGMA_M)]
    if not len(good):
        return np.full((len(time_ns), 3), np.nan)
    near = good[np.minimum(np.searchsorted(good.time_ns, time_ns - END_SLACK_NS), len(good) - 1)]
    return np.where((np.abs(near.time_ns - time_ns) <= END_SLACK_NS)[:, None], near.position_e_m, np.nan)
