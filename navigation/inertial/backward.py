"""The compiled backward pass: the modified Bryson-Frazier smoother, which inverts nothing and so bears a clone."""

from slipmend.navigation.inertial.states import Tape
from slipmend.schemas.kernel import kernel, subkernel
from slipmend.schemas.table import Array

# The adjoint holds the information matrix of later data, and in one more row its information vector.
# Sizes are taken from the arrays, since the compile cache would not see a constant change in another file.


@subkernel
def _project(rows: Array, adjoint: Array, out: Array) -> None:
    """The first three `rows` times the information matrix."""
    states = adjoint.shape[1]
    for i in range(3):
        for j in range(states):
            out[i, j] = 0.0
    for k in range(states):
        a, b, c = rows[0, k], rows[1, k], rows[2, k]
        for j in range(states):
            out[0, j] += a * adjoint[k, j]
            out[1, j] += b * adjoint[k, j]
            out[2, j] += c * adjoint[k, j]


@subkernel
def _inner(a: Array, row: int, b: Array, other: int) -> float:
    total = 0.0
    for k in range(a.shape[1]):
        total += a[row, k] * b[other, k]
    return total


@subkernel
def _undo_update(adjoint: Array, design: Array, gain: Array, innovation: Array, work: Array) -> None:
    """With W the design and B the gain: L becomes (I - W'B) L (I - B'W) + W'W, that is, L + W'U + U'W."""
    states = vector = adjoint.shape[1]
    _project(gain, adjoint, work)
    for i in range(3):
        for k in range(states):
            work[3 + i, k] = -work[i, k]
        for j in range(3):
            half = (_inner(work, i, gain, j) + (i == j)) / 2
            for k in range(states):
                work[3 + i, k] += half * design[j, k]
        work[6, i] = innovation[i] - _inner(gain, i, adjoint, vector)
    for i in range(3):
        for j in range(states):
            weight = design[i, j]
            if weight != 0.0:
                adjoint[vector, j] += weight * work[6, i]
                for k in range(states):
                    adjoint[j, k] += weight * work[3 + i, k]
                for k in range(states):
                    adjoint[k, j] += weight * work[3 + i, k]


@subkernel
def _undo_step(source: Array, phi: Array, decay: Array, out: Array) -> None:
    """Phi' times `source`. Most of Phi is zero."""
    coupled, states = phi.shape
    for i in range(states):
        for j in range(states):
            out[i, j] = source[i, j] * decay[i]
    for k in range(coupled):
        for i in range(states):
            factor = phi[k, i]
            if factor != 0.0:
                for j in range(states):
                    out[i, j] += factor * source[k, j]


@kernel
def run_backward(tape: Tape, first: int, last: int, end: int, correction: Array, dp: Array, scratch: Array) -> None:
    """Smooths the nodes from `first` up to `last` with the updates before node `end`.

    Fills in the `correction` of their nine outputs, and their `dp`. Leaves the adjoint in `scratch[0]`, zero on entry.
    """
    adjoint, work = scratch[0], scratch[1]
    states = vector = adjoint.shape[1]
    for node in range(end - 1, first - 1, -1):
        if node < last:
            cross = tape.cross[node]
            _project(cross, adjoint, work)
            for i in range(9):
                correction[node, i] = _inner(cross, i, adjoint, vector)
            for i in range(3):
                for j in range(i + 1):
                    dp[node, i, j] = dp[node, j, i] = tape.dp[node, 1, i, j] - _inner(work, i, cross, j)
        for kind in range(tape.updated.shape[1] - 1, -1, -1):
            if tape.updated[node, kind]:
                _undo_update(adjoint, tape.design[node, kind], tape.gain[node, kind], tape.innovation[node, kind], work)
        phi, decay = tape.transition[node], tape.decay[node]
        _undo_step(adjoint, phi, decay, work)
        for i in range(states):
            work[vector, i] = adjoint[vector, i] * decay[i]
            for j in range(i):
                work[i, j], work[j, i] = work[j, i], work[i, j]
        for k in range(len(phi)):
            for i in range(states):
                work[vector, i] += adjoint[vector, k] * phi[k, i]
        for i in range(states):
            adjoint[vector, i] = work[vector, i]
        _undo_step(work, phi, decay, adjoint)
