"""Partial ambiguity resolution: the largest set of double differences that passes validation, grown step by step."""

from dataclasses import dataclass

import numpy as np

from slipmend.navigation.estimation.information import Constraints, Estimate
from slipmend.navigation.estimation.lambda_method import decorrelate
from slipmend.schemas.kernel import kernel
from slipmend.schemas.table import Array

# Tried in turn: the most ambiguities, and the least success rate of bootstrapping. Where a large set does not fit, its
# most precise part may. The success rate is a-priori (model-driven); the tests below make a wrong fix far rarer.
TIERS = (40, 0.99), (20, 0.8)
MIN_DIFFERENCE = 12.0  # the difference test, between the two best candidates' squared norms: odds of 400 to 1
NOMINAL_FITS = 8  # The variance factor is estimated as if so many more ambiguities had fitted as modelled.
MISFIT_SIGMAS = 3.3
MAX_MISFIT_CYCLES, PRECISE_CYCLES = 0.25, 0.13  # A precise float this far off is as near to a half as to a whole.
MISFIT_SHARE = 0.1  # prior probability that an ambiguity has a half-cycle or multipath bias
MAX_FIRST_MISFITS = 3  # More are no outliers: the variances are too small.
INFLATION_EVIDENCE = 4.0  # the log Bayes factor's penalty for inflating the variances a posteriori
MAX_STEPS, MAX_ATTEMPTS, MAX_ROUNDINGS = 5, 8, 3  # These bound the time.
CONSTRAINT_CYCLES2, KNOWN_CYCLES2 = 1e-7, 1e-5


@dataclass(frozen=True)
class FixedSet:
    """differences @ ambiguities = integers. Each row is one ambiguity less another."""

    differences: Array
    integers: Array
    evidence: float  # the log Bayes factor of integer against uniformly distributed ambiguities
    misfits: Array  # marks the ambiguities that are precise, yet lie between the integers
    added_variances: Array  # the variance inflation of each ambiguity


class PartialFixing:
    def __init__(self, floats: Estimate, datum: Array, tied: Array, usable: Array) -> None:
        """Ambiguities of one `datum` differ by whole cycles. Leaving out one leaves out those `tied` to it."""
        self._floats, self._same_datum, self._tied = floats, datum[:, None] == datum, tied
        self._usable, self._open, self._evidence, self._has_fixed = usable, usable.copy(), 0.0, False
        # Each ambiguity's conditional variance given all the others, which excludes the position error.
        self._own_variance = 1 / np.diag(np.linalg.inv(floats.covariance + KNOWN_CYCLES2 * np.eye(len(datum))))
        self._added = np.zeros(len(datum))

    def run(self) -> FixedSet:
        for _ in range(MAX_STEPS):
            if not any(self._search(*tier) for tier in TIERS):
                break
            for _ in range(MAX_ROUNDINGS):
                if not self._round():
                    break
        pivot, variance = self._pivots(self._open)
        apart = self._floats.state - self._floats.state[pivot]
        is_known = (variance < KNOWN_CYCLES2) & (pivot != np.arange(len(pivot)))
        is_off = (variance < PRECISE_CYCLES**2) & (np.abs(apart - np.rint(apart)) > MAX_MISFIT_CYCLES) & self._usable
        identity = np.eye(len(pivot))
        differences = identity[is_known] - identity[pivot[is_known]]
        return FixedSet(differences, np.rint(apart[is_known]), self._evidence, is_off, self._added)

    def _pivots(self, open_: Array) -> tuple[Array, Array]:
        """Each ambiguity's pivot, which is the best determined of its datum, and the variance of their difference."""
        pivot, variance = np.empty(len(open_), np.intp), np.empty(len(open_))
        _choose_pivots(np.ascontiguousarray(self._floats.covariance), self._same_datum, open_, pivot, variance)
        return pivot, variance

    def _search(self, limit: int, success_rate: float) -> bool:
        """Fixes integer combinations of up to `limit` more ambiguities, the most precise, if any validate."""
        open_, identity = self._open.copy(), np.eye(len(self._open))
        rejected, misfits = np.zeros(len(open_), bool), 0
        for _ in range(MAX_ATTEMPTS):
            floats, (pivot, variance) = self._floats, self._pivots(open_)
            wanted = np.flatnonzero(open_ & (variance >= KNOWN_CYCLES2))
            wanted = wanted[np.argsort(self._own_variance[wanted], kind="stable")][:limit]
            if not len(wanted):
                return False
            rows = identity[wanted] - identity[pivot[wanted]]
            covariance = (floats.covariance[wanted] - floats.covariance[pivot[wanted]]) @ rows.T
            covariance = (covariance + covariance.T) / 2 + CONSTRAINT_CYCLES2 * np.eye(len(rows))
            problem = decorrelate(rows @ floats.state, covariance)
            size = problem.fixable(success_rate)
            variances = problem.variances[:size][problem.variances[:size] > KNOWN_CYCLES2]
            if not (count := len(variances)):
                return False
            if not (candidates := problem.search(size)).complete:
                limit = len(wanted) // 2
                continue

            rows, (best, second) = problem.transform[:size] @ rows, candidates.norms
            root = problem.lower[:size, :size] * np.sqrt(problem.variances[:size])
            ends = problem.floats[:size] - candidates.integers[0], candidates.integers[1] - candidates.integers[0]
            whitened = np.linalg.solve(root, np.column_stack([rows, *ends]))
            design, (misses, to_second) = whitened[:, :-2], whitened[:, -2:].T
            is_known = np.bincount(pivot, (variance < KNOWN_CYCLES2) & open_, len(pivot)) > 1
            misfit = _misfits(design * ~is_known, misses)
            factor, fits = (
                (best + NOMINAL_FITS) / (count + NOMINAL_FITS),
                best < count + MISFIT_SIGMAS * np.sqrt(2 * count + 1),
            )
            if not fits and not self._has_fixed and misfits >= MAX_FIRST_MISFITS:
                self._inflate(factor)
                open_, rejected, misfits = self._open.copy(), np.zeros(len(open_), bool), 0
            elif not fits or misfit.max() > 1:
                rejected, misfits = rejected | self._tied[misfit.argmax()], misfits + 1
                open_ &= ~rejected
            elif second - best < MIN_DIFFERENCE * factor:
                change = floats.covariance @ (to_second @ design)
                open_ &= ~self._tied[self._differing(change, open_ & rows.any(axis=0) & ~is_known)].any(axis=0)
            else:
                cross = design @ floats.covariance
                self._floats = Estimate(floats.state - misses @ cross, floats.covariance - cross.T @ cross)
                self._evidence += misfits * np.log(MISFIT_SHARE) - 0.5 * (best + np.log(2 * np.pi * variances).sum())
                self._open, self._has_fixed = self._open & ~rejected, True
                return True
        return False

    def _inflate(self, factor: float) -> None:
        self._evidence -= INFLATION_EVIDENCE
        added = (factor - 1) * self._own_variance
        self._floats = Estimate(self._floats.state, self._floats.covariance + np.diag(added))
        self._own_variance, self._added = self._own_variance + added, self._added + added

    def _round(self) -> bool:
        """Once the position is fixed, each precise ambiguity is rounded alone. A misfit counts against the fix."""
        pivot, variance = self._pivots(self._open)
        is_known = np.bincount(pivot, (variance < KNOWN_CYCLES2) & self._open, len(pivot)) > 1
        own = np.flatnonzero(
            self._open & is_known[pivot] & (variance >= KNOWN_CYCLES2) & (variance < PRECISE_CYCLES**2)
        )
        apart, variance = self._floats.state[own] - self._floats.state[pivot[own]], variance[own]
        miss = np.abs(apart - np.rint(apart))
        density = np.exp(-0.5 * miss**2 / variance) / np.sqrt(2 * np.pi * variance)
        is_new = variance > 0.5 * self._own_variance[own]  # Less is what rounding left of one that is fixed already.
        self._evidence += np.log((1 - MISFIT_SHARE) * density + MISFIT_SHARE)[is_new].sum()
        is_off = miss > np.minimum(MISFIT_SIGMAS * np.sqrt(variance), MAX_MISFIT_CYCLES)
        self._open &= ~self._tied[own[is_off]].any(axis=0)
        fits, identity = self._open[own], np.eye(len(pivot))
        rows = identity[own[fits]] - identity[pivot[own[fits]]]
        self._floats = Constraints(rows, np.rint(apart[fits]), CONSTRAINT_CYCLES2).condition(self._floats)
        return bool(fits.any())

    def _differing(self, change: Array, involved: Array) -> Array:
        """The ambiguities on which the two best candidates disagree, from how each differs between them."""
        agrees = self._same_datum & (np.abs(change[:, None] - change) < 0.5)
        usual = np.where(self._same_datum, agrees.sum(axis=1), -1).argmax(axis=1)
        apart = np.abs(change - change[usual]) * involved
        return (apart >= min(0.5, apart.max())) & involved


def _misfits(design: Array, misses: Array) -> Array:
    """Each ambiguity's bias, given all the others fixed, over its threshold. Both arguments are whitened."""
    weight = np.sum(design**2, axis=0)
    bias = np.abs(misses @ design) / np.maximum(weight, 1e-9) * (weight > 1e-9)
    return np.maximum(bias * np.sqrt(weight) / MISFIT_SIGMAS, bias / MAX_MISFIT_CYCLES * (weight > PRECISE_CYCLES**-2))


@kernel
def _choose_pivots(covariance: Array, same_datum: Array, open_: Array, pivot: Array, variance: Array) -> None:
    """Scores are rounded, so that of several that are fixed to each other the first is the pivot."""
    size = len(pivot)
    for i in range(size):  # `variance` first holds the scores.
        score = 0.0
        for j in range(size if open_[i] else 0):
            if same_datum[i, j] and open_[j]:
                score += 1 / (abs(covariance[i, i] + covariance[j, j] - 2 * covariance[i, j]) + KNOWN_CYCLES2)
        variance[i] = np.rint(10 * score)
    for i in range(size):
        pivot[i], best = i, 0.0
        for j in range(size):
            if same_datum[i, j] and variance[j] > best:
                pivot[i], best = j, variance[j]
    for i in range(size):
        variance[i] = abs(covariance[i, i] + covariance[pivot[i], pivot[i]] - 2 * covariance[i, pivot[i]])
