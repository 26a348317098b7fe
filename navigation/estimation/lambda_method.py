"""Integer least squares by the LAMBDA method: decorrelation, search and success rate."""

import math
from dataclasses import dataclass

import numpy as np

from slipmend.schemas.kernel import kernel, subkernel
from slipmend.schemas.table import Array

# A search that needs more steps than this has floats that fit no integers; it would otherwise run for hours.
MAX_SEARCH_STEPS = 200_000
# Neighbours swap only for a real gain, so that rounding errors cannot make them swap for ever.
SWAP_GAIN = 0.999
# Keeps a covariance that rounding has left singular usable.
MIN_VARIANCE_CYCLES2 = 1e-12


@dataclass(frozen=True)
class Candidates:
    """Integer vectors, best first, with their squared distances from the floats in the covariance's metric."""

    integers: Array  # (candidates, size), whole numbers held as floats
    norms: Array
    complete: bool  # False where the search gave up, so that better candidates may exist


@dataclass(frozen=True)
class Decorrelated:
    """Integer combinations `transform @ ambiguities`, the most precise first, so a leading part can be fixed alone."""

    transform: Array
    inverse: Array
    floats: Array
    lower: Array  # the combinations' covariance is lower @ diag(variances) @ lower.T
    variances: Array  # of each combination, given those before it
    # Element k: the chance that bootstrapping gets the first k + 1 right. The search does at least as well.
    success_rates: Array

    def fixable(self, min_success_rate: float) -> int:
        """How many leading combinations reach this success rate together."""
        return int(np.count_nonzero(self.success_rates >= min_success_rate))

    def search(self, size: int | None = None, count: int = 2, margin: float = np.inf) -> Candidates:
        """The `count` best values of the first `size` combinations, less those more than `margin` behind the best."""
        size = len(self.floats) if size is None else size
        integers, norms = np.zeros((count, size)), np.full(count, np.inf)
        if size == 0:
            return Candidates(integers[:1], np.zeros(1), True)
        work = np.zeros((4, size + 1))
        complete = _search(self.floats, self.lower, self.variances, float(margin), integers, norms, work)
        order = np.argsort(norms, kind="stable")
        order = order[np.isfinite(norms[order]) & (norms[order] <= norms[order[0]] + margin)]
        return Candidates(integers[order], norms[order], complete)

    def ambiguities(self, integers: Array) -> Array:
        """The original ambiguities, from values of all the combinations."""
        return integers @ self.inverse.T


def decorrelate(floats: Array, covariance: Array) -> Decorrelated:
    """Floats in cycles and their covariance, which must be finite."""
    size = len(floats)
    lower, variances, success_rates = np.array(covariance, np.float64, order="C"), np.empty(size), np.empty(size)
    transform, inverse_t = np.eye(size), np.eye(size)
    _decorrelate(lower, variances, transform, inverse_t, success_rates)
    return Decorrelated(transform, inverse_t.T, transform @ floats, lower, variances, success_rates)


@subkernel
def _swap_rows(matrix: Array, first: int, second: int, columns: int) -> None:
    for j in range(columns):
        matrix[first, j], matrix[second, j] = matrix[second, j], matrix[first, j]


@kernel
def _decorrelate(lower: Array, variances: Array, transform: Array, inverse_t: Array, success_rates: Array) -> None:
    """`lower` comes in as the covariance."""
    size = len(variances)
    for k in range(size):  # L D Lᵀ, taking the smallest remaining variance first, which saves most swaps.
        pivot = k
        for i in range(k + 1, size):
            if lower[i, i] < lower[pivot, pivot]:
                pivot = i
        _swap_rows(lower, k, pivot, size)
        _swap_rows(transform, k, pivot, size)
        _swap_rows(inverse_t, k, pivot, size)
        for i in range(k, size):
            lower[i, k], lower[i, pivot] = lower[i, pivot], lower[i, k]
        variances[k] = lower[k, k] if lower[k, k] > MIN_VARIANCE_CYCLES2 else MIN_VARIANCE_CYCLES2
        for i in range(k + 1, size):
            lower[i, k] /= variances[k]
            for j in range(k + 1, size):
                lower[i, j] -= lower[i, k] * lower[k, j]
        for j in range(k, size):
            lower[k, j] = 1.0 if j == k else 0.0

    row = 1
    while row < size:
        above = row - 1
        link = lower[row, above] - np.rint(lower[row, above])
        swapped_variance = variances[row] + link * link * variances[above]
        swaps = swapped_variance < SWAP_GAIN * variances[above]
        for column in range(above, above - 1 if swaps else -1, -1):
            multiple = np.rint(lower[row, column])
            if multiple != 0:
                for j in range(column + 1):
                    lower[row, j] -= multiple * lower[column, j]
                for j in range(size):
                    transform[row, j] -= multiple * transform[column, j]
                    inverse_t[column, j] += multiple * inverse_t[row, j]
        if not swaps:
            row += 1
            continue
        share = variances[row] / swapped_variance
        lower[row, above] = link * variances[above] / swapped_variance
        variances[above], variances[row] = swapped_variance, share * variances[above]
        for i in range(row + 1, size):
            first, second = lower[i, above], lower[i, row]
            lower[i, above], lower[i, row] = first * lower[row, above] + second * share, first - link * second
        _swap_rows(lower, above, row, above)
        _swap_rows(transform, above, row, size)
        _swap_rows(inverse_t, above, row, size)
        if row > 1:
            row -= 1
    for k in range(size):
        success_rates[k] = math.erf(1 / math.sqrt(8 * variances[k])) * (success_rates[k - 1] if k else 1.0)


@kernel
def _search(
    floats: Array, lower: Array, variances: Array, margin: float, found: Array, norms: Array, work: Array
) -> bool:
    """Depth first, nearest integers first, in an ellipsoid that shrinks as `found` fills."""
    count, size = found.shape
    centre, value, stride, norm_above = work[0], work[1], work[2], work[3]
    level, descended, worst, best, bound = 0, True, 0, np.inf, np.inf
    for _ in range(MAX_SEARCH_STEPS):
        if descended:
            conditional = floats[level]
            for j in range(level):
                conditional -= lower[level, j] * (centre[j] - value[j])
            centre[level], value[level] = conditional, np.rint(conditional)
            stride[level] = 1.0 if conditional > value[level] else -1.0
        else:
            value[level] += stride[level]
            stride[level] = -stride[level] - (1.0 if stride[level] > 0 else -1.0)
        miss = centre[level] - value[level]
        norm = norm_above[level] + miss * miss / variances[level]
        descended = norm < bound and level < size - 1
        if descended:
            level += 1
            norm_above[level] = norm
        elif norm < bound:
            norms[worst] = norm
            for j in range(size):
                found[worst, j] = value[j]
            for i in range(count):
                if norms[i] > norms[worst]:
                    worst = i
            best = norm if norm < best else best
            bound = norms[worst] if norms[worst] < best + margin else best + margin
        elif level == 0:
            return True
        else:
            level -= 1
    return False
