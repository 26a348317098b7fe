"""How a smooth series changed across a break, told from its course on both sides.

Each series is a level with white noise on it, and steps by an unknown amount at the break. A small bank of Kalman
filters tries several kinds of roughness, and their answers are averaged by how well each explains the data.
"""

import itertools
from dataclasses import dataclass

import numpy as np

from slipmend.navigation.slips.sides import Sides
from slipmend.schemas.kernel import kernel
from slipmend.schemas.table import Array

# White noise, as multiples of the variance that C/N0 suggests.
PHASE_NOISE_FACTORS = (0.7, 2.5, 9.0, 30.0)
CODE_NOISE_FACTORS = (0.1, 0.5, 2.5, 12.0)
# The geometry-free phase: a random walk (scintillation, multipath) on a trend whose rate walks too (waves).
LEVEL_WALKS_M_RTS = (0.0003, 0.001, 0.003, 0.009)
RATE_WALKS_M_S_RTS = (1e-5, 6e-5, 4e-4)
RATE_SIGMA_M_S = 0.003
# Code less phase: multipath as a first-order Markov process about a constant.
MULTIPATH_SIGMAS_M = (0.12, 0.3, 0.75, 2.0)
MULTIPATH_TIMES_S = (8.0, 50.0)
UNKNOWN_LEVEL_M2 = 100.0
# No filter of the bank is quite right, so their likelihoods count only to this power.
TEMPER = 0.6

_TRENDS = np.array(list(itertools.product(PHASE_NOISE_FACTORS, LEVEL_WALKS_M_RTS, RATE_WALKS_M_S_RTS))).T.copy()
_MULTIPATHS = np.array(list(itertools.product(CODE_NOISE_FACTORS, MULTIPATH_SIGMAS_M, MULTIPATH_TIMES_S))).T.copy()
# Where the data is too short to tell, each step up in roughness is this much less likely than the one before.
_ROUGHER = 0.5
_TREND_PRIOR = _ROUGHER ** np.indices((4, 4, 3)).sum(0).ravel()
_MULTIPATH_PRIOR = _ROUGHER ** np.abs(np.indices((4, 4, 2))[:2] - 1).sum(0).ravel()


@dataclass(frozen=True, eq=False)
class Bridge:
    """A value for each series. NaN where a side has no data."""

    step_m: Array
    step_variance_m2: Array
    change_m: Array  # of the smooth level, from the last epoch before the break to the first after it
    change_variance_m2: Array
    noise_factor: Array


def bridge_trends(sides: Sides, series_m: Array, variances_m2: Array) -> Bridge:
    """For geometry-free phases. The series are columns; NaN is missing."""
    factor, level_walk, rate_walk = _TRENDS
    step_s, model = np.diff(sides.time_s)[:, None], np.zeros((len(sides.time_s), 5, len(factor)))
    model[0, 2], model[0, 4] = UNKNOWN_LEVEL_M2, RATE_SIGMA_M_S**2
    model[1:, 0], model[1:, 1], model[1:, 4] = 1.0, step_s, rate_walk**2 * step_s
    model[1:, 3] = model[1:, 4] * (step_s / 2)
    model[1:, 2] = level_walk**2 * step_s + model[1:, 4] * (step_s**2 / 3)
    return _bridge(model, factor, _TREND_PRIOR, sides.first_after, series_m, variances_m2)


def bridge_multipath(sides: Sides, series_m: Array, variances_m2: Array) -> Bridge:
    """For code less phase."""
    factor, sigma_m, correlation_s = _MULTIPATHS
    kept, model = np.exp(-np.diff(sides.time_s)[:, None] / correlation_s), np.zeros((len(sides.time_s), 5, len(factor)))
    model[0, 2], model[0, 3:] = UNKNOWN_LEVEL_M2 + sigma_m**2, UNKNOWN_LEVEL_M2
    model[1:, 0], model[1:, 1], model[1:, 2] = kept, 1 - kept, sigma_m**2 * (1 - kept**2)
    return _bridge(model, factor, _MULTIPATH_PRIOR, sides.first_after, series_m, variances_m2)


def _bridge(
    model: Array, factor: Array, prior: Array, first_after: int, series_m: Array, variances_m2: Array
) -> Bridge:
    """`model` holds, for each epoch and filter, the first row of the transition and the process noise."""
    # Taking each side from its edge keeps the numbers small, however large the slip.
    edges_m = series_m[first_after - 1 : first_after + 1]
    near_m = series_m - np.repeat(edges_m, (first_after, len(series_m) - first_after), axis=0)
    sums = np.zeros((series_m.shape[1], 7, len(factor)))
    variances_m2 = np.ascontiguousarray(variances_m2, np.float64)
    _filter(model, factor, first_after, np.ascontiguousarray(near_m), variances_m2, np.zeros((9, len(factor))), sums)
    yy, ys, ss, ye, se, ee, determinant = sums.transpose(1, 0, 2)

    known = np.isfinite(edges_m[0] + edges_m[1])
    ss = np.where(known[:, None], ss, np.nan)
    step_m = ys / ss
    misfit = yy - ys * step_m + np.log(determinant * ss) + np.isfinite(near_m).sum(0)[:, None] * np.log(factor)
    weight = prior * np.exp(-0.5 * TEMPER * (misfit - misfit.min(1, keepdims=True)))
    weight /= weight.sum(1, keepdims=True)
    change_m = -step_m - (ye - se * step_m)
    edge_variance_m2 = (variances_m2[first_after - 1] + variances_m2[first_after])[:, None] * factor
    step_m, step_variance_m2 = _average(weight, step_m, 1 / ss)
    change_m, change_variance_m2 = _average(weight, change_m, (1 - se) ** 2 / ss + edge_variance_m2 - ee)
    return Bridge(step_m + edges_m[1] - edges_m[0], step_variance_m2, change_m, change_variance_m2, weight @ factor)


def _average(weight: Array, values: Array, variances: Array) -> tuple[Array, Array]:
    mean = (weight * values).sum(1)
    return mean, (weight * (variances + (values - mean[:, None]) ** 2)).sum(1)


@kernel
def _filter(
    model: Array, factor: Array, first_after: int, series: Array, variances: Array, state: Array, sums: Array
) -> None:
    """Whitens three signals by each filter, and sums their products.

    They are the series (y), a unit step at the break (s), and the white noise's variance at the two edges (e).
    """
    for column in range(series.shape[1]):
        total = sums[column]
        for h in range(len(factor)):
            total[6, h] = 1.0
            for k in range(9):
                state[k, h] = 0.0
        for t in range(len(model)):
            value, variance, now = series[t, column], variances[t, column], model[t]
            seen = 1.0 if value == value else 0.0
            if not seen:
                value, variance = 0.0, 1.0
            step = 1.0 if t >= first_after else 0.0
            edge = 1.0 if t == first_after else -1.0 if t == first_after - 1 else 0.0
            for h in range(len(factor)):
                keep, gain, noise = now[0, h], now[1, h], variance * factor[h]
                cross = keep * state[7, h] + gain * state[8, h]
                level = keep * (keep * state[6, h] + gain * state[7, h]) + gain * cross + now[2, h]
                cross += now[3, h]
                weight = seen / (level + noise)
                y = value - (keep * state[0, h] + gain * state[1, h])
                s = step - (keep * state[2, h] + gain * state[3, h])
                e = edge * noise - (keep * state[4, h] + gain * state[5, h])
                left, pull = 1 - level * weight, cross * weight
                state[0, h], state[1, h] = value - left * y, state[1, h] + pull * y
                state[2, h], state[3, h] = step - left * s, state[3, h] + pull * s
                state[4, h], state[5, h] = edge * noise - left * e, state[5, h] + pull * e
                state[6, h], state[7, h] = level * left, cross * left
                state[8, h] += now[4, h] - cross * pull
                total[0, h] += y * y * weight
                total[1, h] += y * s * weight
                total[2, h] += s * s * weight
                total[3, h] += y * e * weight
                total[4, h] += s * e * weight
                total[5, h] += e * e * weight
                total[6, h] /= left
