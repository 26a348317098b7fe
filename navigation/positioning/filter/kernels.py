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
_ROWS_AT_ONCE = 32  # whose covariances are inverted together, in the processor's first cache


class Design(NamedTuple):
    """The observation equations of some epochs. Column -1 is no state."""

    first_row: Array  # (epochs + 1,)
    fraction: Array  # (epochs,): how far each lies between the two nodes of the Gauss-Markov states
    residual_m: Array  # (rows, sites × 4)
    variance_m2: Array  # (rows, sites × 4), of each observation alone
    shared_m2: Array  # (rows, sites + 1, 2): range and ionosphere, at each site and then at all sites at once
    bias_m2: Array  # (rows, 4): common to one slot at all sites
    dispersion: Array  # (rows, 4): each slot's share of the ionospheric delay on L1
    partial_ecef: Array  # (rows, 3)
    clock: Array  # (rows, sites × 4): index among the epoch's unknowns
    ambiguity: Array  # (rows, sites × 4)
    column: Array  # (rows, sites, n): states at the later node
    value: Array  # (rows, sites, n)
    earlier: Array  # (states,): the same state at the earlier node


def weights_of(design: Design) -> Array:
    """(rows, n, n): the inverse covariance of each row's observations, zero for those that are NaN."""
    count, size = design.residual_m.shape
    weights, work = np.empty((count, size, size)), np.empty((size + 1, size + 1, _ROWS_AT_ONCE))
    _weigh(design.residual_m, design.variance_m2, design.shared_m2, design.bias_m2, design.dispersion, weights, work)
    return weights


@kernel
def _weigh(
    residual: Array, variance: Array, shared: Array, bias: Array, dispersion: Array, weights: Array, work: Array
) -> None:
    """By the symmetric sweep operator. The innermost loops run over rows, since one matrix is too small for SIMD."""
    size, everywhere = residual.shape[1], shared.shape[1] - 1
    for first in range(0, len(residual), work.shape[2]):
        count = len(residual) - first if len(residual) - first < work.shape[2] else work.shape[2]
        for n in range(count):
            row = first + n
            for i in range(size):
                for j in range(i + 1):
                    both = dispersion[row, i & 3] * dispersion[row, j & 3]
                    total = shared[row, everywhere, 0] + both * shared[row, everywhere, 1]
                    total += shared[row, i >> 2, 0] + both * shared[row, i >> 2, 1] if i >> 2 == j >> 2 else 0.0
                    total += bias[row, i & 3] if i & 3 == j & 3 else 0.0
                    total += variance[row, i] if i == j else 0.0
                    work[i, j, n] = 0.0 if np.isnan(residual[row, i] + residual[row, j]) else total
        # The last row holds the pivot's column, and the last column the same over the pivot.
        for k in range(size):
            for n in range(count):
                work[size, size, n] = 1 / work[k, k, n] if work[k, k, n] > 0 else 0.0
            for i in range(size):
                low, high = (i, k) if i < k else (k, i)
                for n in range(count):
                    work[size, i, n] = work[high, low, n]
                    work[i, size, n] = work[high, low, n] = work[size, i, n] * work[size, size, n]
            for i in range(size):
                for j in range(i + 1):
                    if i != k and j != k:
                        for n in range(count):
                            work[i, j, n] -= work[i, size, n] * work[size, j, n]
            for n in range(count):
                work[k, k, n] = -work[size, size, n]
        for n in range(count):
            for i in range(size):
                for j in range(i + 1):
                    weights[first + n, i, j] = weights[first + n, j, i] = -work[i, j, n]


@subkernel
def _eliminate_clocks(half: Array, states: int, first: int, end: int, columns: Array, work: Array) -> None:
    """Eliminates one system's clocks, rows `first` to `end`. They involve only its own satellites' states."""
    width, clocks, total = len(half), end - first, work[-1]
    for j in range(width):
        total[j] = 1.0 if first <= j < end or j >= width - 3 else 0.0
    for k in range(first, end):
        for j in range(width):
            total[j] += abs(half[k, j])
    count = before = 0  # of the columns in use, and of those before the clocks' own
    for j in range(width):
        columns[count], before = j, count if j == first else before
        count += total[j] != 0
    for k in range(clocks):
        for j in range(count):
            work[k, j], half[first + k, columns[j]] = half[first + k, columns[j]], 0.0
        for earlier in range(k):
            factor = work[earlier, before + k]
            for j in range(count if factor != 0 else 0):
                work[k, j] -= factor * work[earlier, j]
        scale = 1 / np.sqrt(work[k, before + k] + FREE_WEIGHT_M2)
        for j in range(count):
            work[k, j] *= scale
    for i in range(count):  # A state's row needs one triangle, a position's row all columns, and a clock's none.
        into = columns[i]
        reach = i + 1 if into <= states else 0 if into < end else count
        for j in range(reach):
            total[j] = 0.0
        for k in range(clocks):
            factor = work[k, i]
            for j in range(reach if factor != 0 else 0):
                total[j] += factor * work[k, j]
        total[i] *= 0.5 if into <= states else 1.0
        for j in range(reach):
            half[into, columns[j]] -= total[j]


@kernel
def accumulate(
    design: Design,
    weights: Array,
    system_clocks: Array,
    half: Array,
    positions: Array,
    weight: Array,
    where: Array,
    amount: Array,
    work: Array,
) -> None:
    """Adds up the normal equations. Their columns are the states, the right side, and one epoch's own unknowns.

    Those of the states are `half` plus its transpose, with the clocks eliminated. `positions[epoch]` gets the
    position's rows, whitened: subtracting their square eliminates it. The other arrays are work space. An unknown moves
    one observation, a site's range or a site's ionosphere, so `weight` has a row for each of these directions, and a
    last one for the residuals.
    """
    first_row, fraction, residual, _, _, _, dispersion, partial, clock, ambiguity, column, value, earlier = design
    width, size, terms = len(half), residual.shape[1], column.shape[2]
    states, sites, last = width - system_clocks[-1] - 4, size >> 2, len(weight) - 1
    for epoch in range(len(fraction)):
        for row in range(first_row[epoch], first_row[epoch + 1]):
            for i in range(last + 1):  # The first rows give the last columns, which by symmetry begin the last rows.
                weight[i, last] = 0.0
                for j in range(size):
                    each = weights[row, i, j] if i < size else weight[j, i]
                    weight[i, j], site = each, size + 2 * (j >> 2)
                    weight[i, site] = each + (weight[i, site] if j & 3 else 0.0)
                    weight[i, site + 1] = each * dispersion[row, j & 3] + (weight[i, site + 1] if j & 3 else 0.0)
                    weight[i, last] += each * residual[row, j] if each != 0 else 0.0

            count = 0
            for entry in range(4 + 2 * size + 2 * sites * terms):
                if entry < 3:
                    target, direction, factor = width - 3 + entry, size, partial[row, entry]
                elif entry < 3 + size:
                    target, direction, factor = states + 1 + clock[row, entry - 3], entry - 3, 1.0
                elif entry < 3 + 2 * size:
                    target, direction, factor = ambiguity[row, entry - 3 - size], entry - 3 - size, 1.0
                elif entry == 3 + 2 * size:
                    target, direction, factor = states, last, 1.0
                else:
                    term = (entry - 4 - 2 * size) >> 1
                    site = 0
                    while term >= terms:
                        site, term = site + 1, term - terms
                    target, direction = column[row, site, term], size + 2 * site + (term >= terms - DISPERSIVE_COLUMNS)
                    factor = value[row, site, term] * (1 - fraction[epoch] if entry & 1 else fraction[epoch])
                    target = earlier[target] if entry & 1 and target >= 0 else target
                if target >= 0 and factor != 0 and (weight[direction, direction] != 0 or direction == last):
                    where[0, count], where[1, count], amount[count] = target, direction, factor
                    count += 1
            for i in range(count):
                into, along, factor = where[0, i], where[1, i], amount[i]
                if into <= states:
                    half[into, into] -= 0.5 * factor * factor * weight[along, along]
                for j in range(i if into <= states else 0, count):
                    half[into, where[0, j]] += factor * amount[j] * weight[along, where[1, j]]

        for system in range(len(system_clocks) - 1):
            first, end = states + 1 + system_clocks[system], states + 1 + system_clocks[system + 1]
            _eliminate_clocks(half, states, first, end, where[0], work)
        for k in range(3):
            source = width - 3 + k
            scale = 1 / np.sqrt(half[source, source] + FREE_WEIGHT_M2)
            for j in range(width):
                positions[epoch, k, j] = half[source, j] * scale
                half[source, j] = 0.0
            positions[epoch, k, source] = 1 / scale
            for later in range(source + 1, width):
                factor = positions[epoch, k, later]
                for j in range(width):
                    half[later, j] -= factor * positions[epoch, k, j]


@kernel
def solve(
    design: Design,
    weights: Array,
    state: Array,
    prior: Array,
    limit: float,
    left: Array,
    tests: Array,
    spreads: Array,
    position: Array,
    cofactor: Array,
    gain: Array,
    inverse: Array,
    fitted: Array,
    work: Array,
) -> None:
    """Each epoch's position with the slow states taken as known, rejecting outliers one by one.

    `prior` holds normal equations for each position. Gives `left`, the observations less the slow states (NaN if
    rejected); `position`, its `cofactor`, and its `gain` by the states; and with a finite `limit`, `tests`, Baarda's
    statistics, and `spreads`, the inverse variances of the biases that these test. A bad phase takes all its
    satellite's phases with it, out of `weights` too. The last three arrays are work space.
    """
    first_row, fraction, residual, _, _, _, dispersion, partial, clock, ambiguity, column, value, earlier = design
    unknowns, size, terms = len(inverse), residual.shape[1], column.shape[2]
    right, solution, vector, cross, axis = work[0], work[1], work[2], work[3], unknowns - 3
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

        while True:
            for i in range(unknowns):
                right[i] = prior[epoch, i - axis, 3] if i >= axis else 0.0
                for j in range(unknowns):
                    inverse[i, j] = prior[epoch, i - axis, j - axis] if i >= axis and j >= axis else 0.0
                inverse[i, i] += FREE_WEIGHT_M2
            for row in range(first, end):
                range_score, range_weight = 0.0, 0.0
                for i in range(size):
                    if weights[row, i, i] != 0:
                        score, on_vehicle, own = 0.0, 0.0, clock[row, i]
                        for j in range(size):
                            weight = weights[row, i, j]
                            if weight != 0:
                                score += weight * left[row, j]
                                on_vehicle += weight if j < 4 else 0.0
                                inverse[own, clock[row, j]] += weight
                        right[own] += score
                        range_score += score if i < 4 else 0.0
                        range_weight += on_vehicle if i < 4 else 0.0
                        for c in range(3):
                            inverse[own, axis + c] += on_vehicle * partial[row, c]
                            inverse[axis + c, own] = inverse[own, axis + c]
                for c in range(3):
                    right[axis + c] += range_score * partial[row, c]
                    for d in range(3):
                        inverse[axis + c, axis + d] += range_weight * partial[row, c] * partial[row, d]
            for k in range(unknowns):  # Gauss-Jordan
                scale = 1 / inverse[k, k] if inverse[k, k] > 0 else 0.0
                inverse[k, k] = 1.0
                for j in range(unknowns):
                    inverse[k, j] *= scale
                for i in range(unknowns):
                    factor = inverse[i, k]
                    if i != k and factor != 0:
                        inverse[i, k] = 0.0
                        for j in range(unknowns):
                            inverse[i, j] -= factor * inverse[k, j]
            for i in range(unknowns):
                total = 0.0
                for j in range(unknowns):
                    total += inverse[i, j] * right[j]
                solution[i] = total

            worst, worst_row, worst_slot = limit, -1, 0
            for row in range(first, end if limit < np.inf else first):
                moved, moved_variance = 0.0, 0.0
                for c in range(3):
                    moved += partial[row, c] * solution[axis + c]
                    for d in range(3):
                        moved_variance += partial[row, c] * inverse[axis + c, axis + d] * partial[row, d]
                for i in range(size):  # The residuals, and the covariance of the fitted observations.
                    own, total = clock[row, i], 0.0
                    vector[i] = left[row, i] - solution[own] - moved * (i < 4) if weights[row, i, i] != 0 else 0.0
                    for c in range(3):
                        total += inverse[own, axis + c] * partial[row, c]
                    cross[i] = total
                    for j in range(i + 1):
                        shared = (total if j < 4 else 0.0) + (cross[j] + moved_variance if i < 4 else 0.0)
                        fitted[i, j] = (inverse[own, clock[row, j]] + shared) * (1.0 if i == j else 2.0)
                for i in range(size):
                    alone = weights[row, i, i]
                    score, spread = 0.0, alone
                    for j in range(size if alone != 0 else 0):
                        total = 0.0
                        for k in range(j + 1):
                            total += fitted[j, k] * weights[row, i, k]
                        score += weights[row, i, j] * vector[j]
                        spread -= weights[row, i, j] * total
                    if alone != 0:
                        tests[row, i] = score / np.sqrt(spread) if spread > MIN_REDUNDANCY * alone else 0.0
                        spreads[row, i] = spread
                        if abs(tests[row, i]) > worst:
                            worst, worst_row, worst_slot = abs(tests[row, i]), row, i
            if worst_row < 0:
                break
            for k in range(size):
                if (k == worst_slot or (k & 3 < 2 and worst_slot & 3 < 2)) and weights[worst_row, k, k] != 0:
                    left[worst_row, k] = np.nan
                    for i in range(size):
                        vector[i] = weights[worst_row, k, i]
                    for i in range(size):
                        for j in range(size):
                            kept = weights[worst_row, i, j] - vector[i] * vector[j] / vector[k]
                            weights[worst_row, i, j] = 0.0 if i == k or j == k else kept

        for c in range(3):
            position[epoch, c] = solution[axis + c]
            for d in range(3):
                cofactor[epoch, c, d] = inverse[axis + c, axis + d]
            for row in range(first, end if len(gain) else first):
                moved = 0.0
                for d in range(3):
                    moved += inverse[axis + c, axis + d] * partial[row, d]
                for j in range(size):
                    vector[j] = inverse[axis + c, clock[row, j]] + (moved if j < 4 else 0.0)
                for site in range(size >> 2):
                    delay, ionosphere = 0.0, 0.0
                    for i in range(4 * site, 4 * site + 4):
                        total = 0.0
                        for j in range(size):
                            total += weights[row, i, j] * vector[j]
                        delay += total
                        ionosphere += total * dispersion[row, i & 3]
                        if ambiguity[row, i] >= 0:
                            gain[epoch, c, ambiguity[row, i]] += total
                    for d in range(terms):
                        later = column[row, site, d]
                        if later >= 0:
                            term = value[row, site, d] * (delay if d < terms - DISPERSIVE_COLUMNS else ionosphere)
                            gain[epoch, c, later] += share * term
                            gain[epoch, c, earlier[later]] += (1 - share) * term
