"""Variance component estimation: the stochastic model from the recording's own residuals.

Variances come from a log-linear regression of the squared Baarda statistics, correlation spans from their power at the
lowest frequency that a batch holds, and the ionosphere's activity from its states.
"""

from dataclasses import dataclass, field

import numpy as np

from slipmend.navigation.positioning.filter import noise
from slipmend.navigation.positioning.filter.noise import COVARIATES, GROUPS, NOMINAL_SPANS_S, StochasticModel
from slipmend.navigation.positioning.filter.states import IONOSPHERE_SLOPE, IONOSPHERE_SLOPE_M_M, Layout, process_number
from slipmend.navigation.positioning.prefit.residuals import CODES, PHASES, PrefitResiduals
from slipmend.schemas.table import Array
from slipmend.schemas.time import SECOND_NS

MEMORY_S = 3600.0
# How far each coefficient is expected to lie from zero: the covariates', then each group's.
PRIOR_SIGMAS = np.array([2.0, 0.7, 0.4, 0.7, *[0.4] * GROUPS])
INDEPENDENT_S = 20.0  # Residuals this far apart count as independent, in the regression.
# Squared statistics are weighted as for a Student's t; the gain keeps the estimate unbiased for normal errors.
STUDENT_DEGREES, STUDENT_GAIN = 6.0, 1.205
SCORING_STEPS, MAX_STEP, CONVERGED_STEP = 6, 2.0, 0.003
MIN_ARC_KEYS = 4  # A shorter arc's ambiguity takes up most of its residuals.
SETTLED_S = 600.0  # Younger arcs' ambiguities take up much of the errors.

PRIOR_ARCS = 2.0  # The nominal spans count as so many arcs.
MIN_SPAN_KEYS, MIN_SPAN_ARC_S = 8, 20.0
SPAN_MARGIN = 2.0  # The position and the clocks absorb about half of the slowest errors.
MIN_SPAN_S, MAX_SPAN_S = 1.0, 600.0

SLOPE_MARGIN, MAX_SLOPE_M_M = 1.3, 5e-5  # The prior shrinks the slopes that it is then estimated from.
RESOLVE_RATIO = 1.5  # A batch is solved again if it changes a variance by more than this factor.


@dataclass(frozen=True)
class Calibration:
    """The model, and the weight of the data behind it."""

    model: StochasticModel = field(default_factory=StochasticModel)
    information: Array = field(default_factory=lambda: np.zeros((2, COVARIATES + GROUPS, COVARIATES + GROUPS)))
    span_sums: Array = field(default_factory=lambda: np.zeros((2, 2, 2)))  # of arcs, and of their spans
    change: float = 1.0  # the largest factor between this model and the one that its batch was solved under

    def after(
        self,
        keys: PrefitResiduals,
        layout: Layout,
        used: StochasticModel,
        variances: noise.Noise,
        state: Array,
        tests: Array,
    ) -> "Calibration":
        """With one more batch, which was solved under the model `used`, with those `variances`."""
        fading = np.exp(-(layout.end_ns - layout.start_ns) / SECOND_NS / MEMORY_S)
        epoch, (values, group), receiver_m2 = keys.epoch_of_rows(), variances.covariates, variances.receiver_m2
        interval_s = np.minimum(keys.epochs.key_interval_s[epoch], SETTLED_S)
        tests = tests * (tests[:, :1] != 0)
        tests[:, 0, PHASES] *= variances.arc_lengths_s >= MIN_ARC_KEYS * np.minimum(interval_s, 60)[:, None]

        coefficients, information, ratios, floor = [], [], [], np.log(noise.MIN_FACTOR)
        for kind, slots in enumerate((PHASES, CODES)):
            row, band = np.nonzero(tests[:, 0, slots])
            share = receiver_m2[:, :, slots][row, :, band] * (tests[:, :, slots][row, :, band] != 0)
            design = np.zeros((len(row), COVARIATES + GROUPS))
            design[:, :COVARIATES] = ((share / share.sum(axis=1)[:, None])[:, None] @ values[row, :, band])[:, 0]
            design[np.arange(len(row)), COVARIATES + group[row, band]] = 1.0
            squares, weight = tests[:, 0, slots][row, band] ** 2, np.minimum(interval_s[row] / INDEPENDENT_S, 1.0)
            remembered = fading * self.information[kind]
            found, own = _regression(
                design, squares, weight, used.coefficients[kind], self.model.coefficients[kind], remembered
            )
            # Residuals understate the noise of short arcs, and of codes whose correlation is yet unknown.
            if keys.epochs.arc_age_s[-1] < SETTLED_S and (kind == 0 or len(keys.epochs) < MIN_SPAN_KEYS) and len(row):
                least = min(np.mean(design @ self.model.coefficients[kind]), 0)
                found[noise.COMMON] += max(least - np.mean(design @ found), 0)
            coefficients.append(found)
            information.append(remembered + own)
            moved = np.maximum(design @ found, floor) - np.maximum(design @ used.coefficients[kind], floor)
            ratios.append(np.sqrt(moved @ moved / max(len(row), 1)))

        span_sums = fading * self.span_sums + _span_sums(keys, tests[:, 0])
        spans_s = (PRIOR_ARCS * NOMINAL_SPANS_S + span_sums[1]) / (PRIOR_ARCS + span_sums[0])
        spans_s = spans_s.clip(MIN_SPAN_S, MAX_SPAN_S)
        slopes = state[layout.process_columns(layout.process[layout.process >= process_number(IONOSPHERE_SLOPE)])]
        shown_m_m = SLOPE_MARGIN * np.sqrt(slopes @ slopes / max(len(slopes), 1))
        slope_m_m = min(max(IONOSPHERE_SLOPE_M_M, fading * self.model.slope_m_m, shown_m_m), MAX_SLOPE_M_M)
        change = max(
            np.exp(max(ratios)),
            (slope_m_m / used.slope_m_m) ** 2,
            *(spans_s / used.spans_s).ravel(),
            *(used.spans_s / spans_s).ravel(),
        )
        model = StochasticModel(np.array(coefficients), spans_s, float(slope_m_m))
        return Calibration(model, np.array(information), span_sums, float(change))


def _regression(
    design: Array, squares: Array, weight: Array, used: Array, earlier: Array, remembered: Array
) -> tuple[Array, Array]:
    """The coefficients by Fisher scoring, and the information of these rows. `squares` were found under `used`."""
    own, prior = 0.5 * (design.T * weight) @ design, np.diag(PRIOR_SIGMAS**-2)
    found, covariance = used.copy(), np.linalg.inv(own + remembered + prior)
    unit_squares = squares * np.exp(design @ used).clip(noise.MIN_FACTOR, noise.MAX_FACTOR)
    for _ in range(SCORING_STEPS):
        now = unit_squares * np.exp(design @ -found)
        bounded = STUDENT_GAIN * (STUDENT_DEGREES + 1) * now / (STUDENT_DEGREES + STUDENT_GAIN * now)
        step = covariance @ ((weight * (bounded - 1)) @ design / 2 - remembered @ (found - earlier) - prior @ found)
        largest = np.abs(step).max()
        found += step / max(largest / MAX_STEP, 1.0)
        if largest < CONVERGED_STEP:
            break
    return found, own


def _span_sums(keys: PrefitResiduals, tests: Array) -> Array:
    """(2, kinds, at rest or moving): the number of series, and the sum of the spans that they show.

    A code's series gives the power of its mean. A phase's mean is in its ambiguity, so its slowest cosine serves.
    """
    epoch, sums = keys.epoch_of_rows(), np.zeros((2, 2, 2))
    moving = keys.epochs.is_moving[epoch]
    step_s = np.gradient(keys.epochs.time_ns / SECOND_NS)[epoch] if len(keys.epochs) > 1 else np.zeros(len(epoch))
    for kind, owner in enumerate((keys.rows.arc[:, 0], 2 * keys.rows.satellite[:, None] + np.arange(2))):
        row, band = np.nonzero(tests[:, 2 * kind : 2 * kind + 2])
        if not len(row):
            continue
        labels, series = np.unique(2 * owner[row, band].astype(np.int64) + moving[row], return_inverse=True)
        value, weight_s = tests[row, 2 * kind + band].clip(-3, 3), step_s[row]
        counts, length_s = np.bincount(series), np.bincount(series, weight_s)
        shape = np.ones(len(row))
        if kind == 0:
            order = np.argsort(series, kind="stable")
            elapsed_s = np.empty(len(row))
            elapsed_s[order] = np.cumsum(weight_s[order]) - weight_s[order] / 2
            elapsed_s -= (np.cumsum(length_s) - length_s)[series]
            shape = np.sqrt(2) * np.cos(np.pi * elapsed_s / np.maximum(length_s[series], 1e-3))
        power_s = np.bincount(series, value * shape * weight_s) ** 2 / np.maximum(length_s, 1e-3)
        # White noise alone shows the key epochs' spacing as its span, which is no inflation.
        variance = np.maximum(np.bincount(series, value**2) / counts, 1.0)
        long = (counts >= MIN_SPAN_KEYS) & (length_s >= MIN_SPAN_ARC_S)
        weight = long * length_s / max(length_s.max(), 1e-3)
        sums[0, kind] = np.bincount(labels & 1, weight, 2)
        sums[1, kind] = np.bincount(labels & 1, weight * np.minimum(SPAN_MARGIN * power_s / variance, 4 * length_s), 2)
    return sums
