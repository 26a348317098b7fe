"""The compiled loops over epochs.

Each epoch has unknowns of its own: the receivers' clocks, then the position. One satellite's observations at all sites
are correlated with each other and with no others, so their covariance is inverted alone. Observation i of a row is
slot i % 4 at site i // 4.
"""

from typing import NamedTuple

import numpy as np

from slipmend.schemas.kernel import kernel, subkernel
from slipmend.schemas.table import Array

# The last columns of `Design.column` act through the ionosphere; the others delay all four slots alike.
DISPERSIVE_COLUMNS = 3
# Keeps an epoch's equations regular: a sigma of 10 km on each clock and coordinate.
FREE_WEIGHT_M2 = 1e-8
# An observation whose residual would show less than this share of an error cannot be tested.
MIN_REDUNDANCY = 1e-4


class Design(NamedTuple):
    """The observation equations of some epochs. Column -1 is no state."""

    first_row: Array  # (epochs + 1,)
    fraction: Array  # (epochs,): how far each lies between the two nodes of the drifting states
    residual_m: Array  # (rows, sites × 4)
    variance_m2: Array  # (rows, sites × 4), of each observation alone
    shared_m2: Array  # (rows, sites + 1, 2): range and ionosphere, at each site and then at all sites at once
    bias_m2: Array  # (rows, 4): common to one slot at all sites
    dispersion: Array  # (rows, 4): each slot's share of the ionospheric delay on L1
    partial_e: Array  # (rows, 3)
    clock: Array  # (rows, sites × 4): index among the epoch's unknowns
    ambiguity: Array  # (rows, sites × 4)
    column: Array  # (rows, sites, n): states at the later node
    value: Array  # (rows, sites, n)
    earlier: Array  # (states,): the same state at the earlier node


@subkernel
def _invert(matrix: Array, size: int) -> None:
    """Gauss-Jordan in place, for a positive definite block. Rows and columns of zeros stay zero."""
    for k in range(size):
        if matrix[k, k] <= 0:
            continue
        scale = 1 / matrix[k, k]
        matrix[k, k] = 1.0
        for j in range(size):
            matrix[k, j] *= scale
        for i in range(size):
            factor = matrix[i, k]
            if i != k and factor != 0:
                matrix[i, k] = 0.0
                for j in range(size):
                    matrix[i, j] -= factor * matrix[k, j]


@subkernel
def _weigh(
    residual: Array, variance: Array, shared: Array, bias: Array, dispersion: Array, row: int, weight: Array
) -> None:
    """The inverse covariance of one row's observations, zero for those that are NaN."""
    size, everywhere = len(weight), shared.shape[1] - 1
    for i in range(size):
        for j in range(i + 1):
            total = 0.0
            if residual[row, i] == residual[row, i] and residual[row, j] == residual[row, j]:
                both = dispersion[row, i & 3] * dispersion[row, j & 3]
                total = shared[row, everywhere, 0] + both * shared[row, everywhere, 1]
                if i >> 2 == j >> 2:
                    total += shared[row, i >> 2, 0] + both * shared[row, i >> 2, 1]
                if i & 3 == j & 3:
                    total += bias[row, i & 3]
                if i == j:
                    total += variance[row, i]
            weight[i, j] = weight[j, i] = total
    _invert(weight, size)


@kernel
def accumulate(design: Design, normal: Array, own: Array, weight: Array, weighted: Array) -> None:
    """Adds the normal equations, with the right side as a last column, to `normal`.

    `own[epoch]` gets the rows of the epoch's own unknowns, whitened, with their columns last: subtracting ownᵀ own
    eliminates them. `weight` and `weighted` are work space.
    """
    first_row, fraction, residual, variance, shared, bias, dispersion, partial, clock, ambiguity = design[:10]
    column, value, earlier = design[10:]
    states, unknowns, width, size, terms = len(normal), own.shape[1], own.shape[2], len(weight), column.shape[2]
    where, amount = np.empty((size, 2 * terms + 5), np.int64), np.empty((size, 2 * terms + 5))
    for epoch in range(len(fraction)):
        for row in range(first_row[epoch], first_row[epoch + 1]):
            _weigh(residual, variance, shared, bias, dispersion, row, weight)
            for i in range(size):
                for c in range(terms):
                    later = column[row, i >> 2, c]
                    whole = value[row, i >> 2, c] if later >= 0 else 0.0
                    whole *= dispersion[row, i & 3] if c >= terms - DISPERSIVE_COLUMNS else 1.0
                    where[i, 5 + 2 * c], amount[i, 5 + 2 * c] = later, whole * fraction[epoch]
                    where[i, 6 + 2 * c], amount[i, 6 + 2 * c] = earlier[later], whole * (1 - fraction[epoch])
                for c in range(3):
                    where[i, c], amount[i, c] = width - 3 + c, partial[row, c] if i < 4 else 0.0
                where[i, 3], amount[i, 3] = states + 1 + clock[row, i], 1.0
                where[i, 4], amount[i, 4] = ambiguity[row, i], 1.0 if ambiguity[row, i] >= 0 else 0.0
            for i in range(size):
                if weight[i, i] == 0:
                    continue
                for j in range(width):
                    weighted[j] = 0.0
                for j in range(size):
                    if weight[i, j] != 0:
                        weighted[states] += weight[i, j] * residual[row, j]
                        for c in range(where.shape[1]):
                            weighted[where[j, c]] += weight[i, j] * amount[j, c]
                for c in range(where.shape[1]):
                    target, factor = where[i, c], amount[i, c]
                    if factor != 0 and target < states:
                        for j in range(states + 1):
                            normal[target, j] += factor * weighted[j]
                    elif factor != 0:
                        for j in range(width):
                            own[epoch, target - states - 1, j] += factor * weighted[j]
        for k in range(unknowns):
            scale = 1 / np.sqrt(own[epoch, k, states + 1 + k] + FREE_WEIGHT_M2)
            for j in range(width):
                weighted[j] = own[epoch, k, j] = own[epoch, k, j] * scale
            for i in range(k + 1, unknowns):
                factor = weighted[states + 1 + i]
                if factor != 0:
                    for j in range(width):
                        own[epoch, i, j] -= factor * weighted[j]


@kernel
def solve(
    design: Design,
    state: Array,
    limit: float,
    left: Array,
    tests: Array,
    position: Array,
    cofactor: Array,
    gain: Array,
    weights: Array,
    gains: Array,
    inverse: Array,
    work: Array,
) -> None:
    """Each epoch's position with the slow states taken as known, rejecting outliers one by one.

    Gives `left`, the residuals (NaN if rejected); `tests`, Baarda's statistics; `position`, its `cofactor`, and its
    `gain` by the states. A bad phase takes all its satellite's phases with it. The last four arrays are work space.
    """
    first_row, fraction, residual, variance, shared, bias, dispersion, partial, clock, ambiguity = design[:10]
    column, value, earlier = design[10:]
    unknowns, size, terms = len(inverse), residual.shape[1], column.shape[2]
    right, solution, slope = work[0], work[1], work[2]
    place = np.empty(size + 3, np.int64)
    for epoch in range(len(fraction)):
        first, end, share = first_row[epoch], first_row[epoch + 1], fraction[epoch]
        for row in range(first, end):
            for site in range(size >> 2):
                delay, ionosphere = 0.0, 0.0
                for c in range(terms):
                    later = column[row, site, c]
                    if later >= 0:
                        term = value[row, site, c] * (share * state[later] + (1 - share) * state[earlier[later]])
                        delay += term if c < terms - DISPERSIVE_COLUMNS else 0.0
                        ionosphere += 0.0 if c < terms - DISPERSIVE_COLUMNS else term
                for i in range(4 * site, 4 * site + 4):
                    left[row, i] = residual[row, i] - delay - ionosphere * dispersion[row, i & 3]
                    left[row, i] -= state[ambiguity[row, i]] if ambiguity[row, i] >= 0 else 0.0
            _weigh(left, variance, shared, bias, dispersion, row, weights[row - first])

        while True:
            for i in range(unknowns):
                right[i] = 0.0
                for j in range(unknowns):
                    inverse[i, j] = FREE_WEIGHT_M2 if i == j else 0.0
            for row in range(first, end):
                for i in range(size):
                    if weights[row - first, i, i] == 0:
                        continue
                    pull, on_vehicle, own = 0.0, 0.0, clock[row, i]
                    for j in range(size):
                        weight = weights[row - first, i, j]
                        if weight != 0:
                            pull += weight * left[row, j]
                            on_vehicle += weight if j < 4 else 0.0
                            inverse[own, clock[row, j]] += weight
                    right[own] += pull
                    for c in range(3):
                        axis = unknowns - 3 + c
                        inverse[own, axis] += on_vehicle * partial[row, c]
                        inverse[axis, own] = inverse[own, axis]
                        if i < 4:
                            right[axis] += pull * partial[row, c]
                            for d in range(3):
                                inverse[axis, unknowns - 3 + d] += on_vehicle * partial[row, c] * partial[row, d]
            _invert(inverse, unknowns)
            for i in range(unknowns):
                solution[i] = 0.0
                for j in range(unknowns):
                    solution[i] += inverse[i, j] * right[j]

            worst, worst_row, worst_slot = limit, -1, 0
            for row in range(first, end):
                for j in range(size + 3):
                    place[j] = clock[row, j] if j < size else unknowns - 3 + j - size
                for i in range(size):
                    alone = weights[row - first, i, i]
                    if alone == 0:
                        continue
                    pull, on_vehicle, spread = 0.0, 0.0, alone
                    for j in range(size):
                        slope[j] = weights[row - first, i, j]
                        on_vehicle += slope[j] if j < 4 else 0.0
                        pull += slope[j] * left[row, j] if slope[j] != 0 else 0.0
                    for c in range(3):
                        slope[size + c] = on_vehicle * partial[row, c]
                    for j in range(size + 3):
                        effect = 0.0
                        for k in range(size + 3):
                            effect += inverse[place[j], place[k]] * slope[k]
                        pull -= slope[j] * solution[place[j]]
                        spread -= slope[j] * effect
                        if j >= size:
                            gains[row - first, i, j - size] = effect
                    tests[row, i] = pull / np.sqrt(spread) if spread > MIN_REDUNDANCY * alone else 0.0
                    if abs(tests[row, i]) > worst:
                        worst, worst_row, worst_slot = abs(tests[row, i]), row, i
            if worst_row < 0:
                break
            for i in range(size):
                if i == worst_slot or (i & 3 < 2 and worst_slot & 3 < 2):
                    left[worst_row, i] = np.nan
            _weigh(left, variance, shared, bias, dispersion, worst_row, weights[worst_row - first])

        for c in range(3):
            position[epoch, c] = solution[unknowns - 3 + c]
            for d in range(3):
                cofactor[epoch, c, d] = inverse[unknowns - 3 + c, unknowns - 3 + d]
            for row in range(first, end if len(gain) else first):
                for site in range(size >> 2):
                    delay, ionosphere = 0.0, 0.0
                    for i in range(4 * site, 4 * site + 4):
                        if weights[row - first, i, i] != 0:
                            delay += gains[row - first, i, c]
                            ionosphere += gains[row - first, i, c] * dispersion[row, i & 3]
                            if ambiguity[row, i] >= 0:
                                gain[epoch, c, ambiguity[row, i]] += gains[row - first, i, c]
                    for d in range(terms):
                        later = column[row, site, d]
                        if later >= 0:
                            term = value[row, site, d] * (delay if d < terms - DISPERSIVE_COLUMNS else ionosphere)
                            gain[epoch, c, later] += share * term
                            gain[epoch, c, earlier[later]] += (1 - share) * term
