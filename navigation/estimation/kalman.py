"""The augmented Kalman filter and its smoother (de Jong 1991; Durbin and Koopman 2012, sections 5.7 and 6.4).

Observations may depend on parameters s outside the chain. Every state and innovation is then linear in them, and
has a column for each parameter and a last one for the constant: its value is `columns @ [s, 1]`.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from slipmend.navigation.estimation.information import Estimate
from slipmend.navigation.estimation.state_space import StateSpace
from slipmend.schemas.kernel import kernel, subkernel
from slipmend.schemas.table import Array, Table

# These bound the smoother's memory, which would otherwise be nodes × states × parameters.
_COLUMNS_AT_ONCE, _NODES_AT_ONCE = 48, 64


@dataclass(frozen=True)
class Measurements:
    """Independent scalar observations of unit variance: design @ x = value @ [s, 1]."""

    node: Array  # (rows,)
    design: Array  # (rows, states)
    value: Array  # (rows, parameters + 1), or (rows, 1) where the parameters play no part

    @classmethod
    def at(cls, node: Array, design: Array, value: Array) -> "Measurements":
        """From several rows at each node: `design` is (nodes, rows, states), `value` (nodes, rows[, columns])."""
        value = value if value.ndim == 3 else value[:, :, None]
        rows = design.shape[0] * design.shape[1]
        return cls(
            np.repeat(node, design.shape[1]), design.reshape(rows, design.shape[2]), value.reshape(rows, value.shape[2])
        )


@dataclass(frozen=True, eq=False, kw_only=True)
class SmoothedStates(Table):
    """A row a node. The smoothed process noise is process_noise @ adjoint, for estimating its variance."""

    state: Array
    covariance: Array
    adjoint: Array  # (nodes, states)
    adjoint_covariance: Array
    constraint_tests: Array  # (nodes, constraints): Baarda's statistic given all other data; 0 where there is none


def constraints_of(space: StateSpace) -> Measurements:
    return Measurements.at(np.arange(len(space)), space.constraint_design, space.constraint_value)


class ForwardPass:
    """The filter over a chain. `start` is the state before its first node, which is exact given the parameters."""

    def __init__(
        self, space: StateSpace, measurements: Sequence[Measurements], start: Array | None = None, *, keep: bool = False
    ) -> None:
        """The chain's own constraints are applied too. Only with `keep` can it be smoothed."""
        self._space, (nodes, size) = space, space.offset.shape
        parts = [constraints_of(space), *measurements]
        columns = max([1 if start is None else start.shape[1], *(part.value.shape[1] for part in parts)])
        node, design = np.concatenate([part.node for part in parts]), np.concatenate([part.design for part in parts])
        used = np.flatnonzero(design.any(axis=1))
        self._order = used[np.argsort(node[used], kind="stable")]
        self._ends = np.cumsum([len(part.node) for part in parts])
        place = np.full(len(node), -1)
        place[self._order] = np.arange(len(used))

        self.innovations = np.zeros((len(used), columns))  # whitened
        for part, rows in zip(parts, np.split(place, self._ends[:-1]), strict=True):
            self.innovations[rows[rows >= 0], columns - part.value.shape[1] :] = part.value[rows >= 0]
        self._first, self._design = (
            np.searchsorted(node[self._order], np.arange(nodes + 1)),
            _floats(design[self._order]),
        )
        self._gains, self._sigmas = np.empty((len(used), size)), np.empty(len(used))
        self._states = np.zeros((nodes if keep and columns == 1 else min(nodes, 2), size, columns))
        self._covariances = np.zeros((nodes if keep else min(nodes, 2), size, size))
        self._transition = _floats(space.transition)
        self._start = np.zeros((size, columns)) if start is None else _floats(start)
        _filter(
            self._transition, _floats(space.offset), _floats(space.process_noise), self._first, self._design,
            self._start, self.innovations, self._gains, self._sigmas, self._states, self._covariances,
            np.zeros((3, size, size)),
        )  # fmt: skip

    def normal(self) -> Array:
        """What the chain adds to the parameters' normal equations, whose right side is their last column."""
        normal = (self.innovations.T @ self.innovations)[:-1]
        normal[:, -1] *= -1
        return normal

    def log_likelihood(self) -> float:
        """Of whitened observations with no parameters, less a constant."""
        return float(-0.5 * np.sum(self.innovations[:, -1] ** 2) - np.log(self._sigmas).sum())

    def filtered(self, node: int) -> Estimate:
        """A kept node's state given the data up to it, where there are no parameters. Call before `smoothed`."""
        return Estimate(self._states[node, :, -1].copy(), self._covariances[node].copy())

    def smoothed(self, parameters: Estimate | None = None) -> tuple[SmoothedStates, list[Array]]:
        """The states given all the data, and Baarda's statistic for each row of each of the measurements. Call once."""
        nodes, size = self._space.offset.shape
        at = np.append(parameters.state, 1.0) if parameters else np.ones(1)
        state, adjoint, residuals = self._smoothed_columns(at[:, None], _floats(self._space.offset))
        spread = self._spread(parameters.covariance) if parameters else 0.0
        adjoint_covariance, variances = np.empty((nodes, size, size)), np.empty(len(self._order))
        later, work = np.empty((_NODES_AT_ONCE, size, size)), np.zeros((3, size, size))
        for first in reversed(range(0, nodes, _NODES_AT_ONCE)):
            part = slice(first, first + _NODES_AT_ONCE)
            _smooth_information(
                self._transition[part], self._first[first:], self._design, self._gains, self._sigmas,
                later, adjoint_covariance[part], variances, work,
            )  # fmt: skip
            filtered = self._covariances[part]
            gained = filtered @ later[: len(filtered)] @ filtered
            filtered -= (gained + gained.transpose(0, 2, 1)) / 2
        self._covariances += spread
        by_row = np.zeros(self._ends[-1])
        by_row[self._order] = residuals[:, 0] / np.sqrt(variances)
        own, *others = np.split(by_row, self._ends[:-1])
        smoothed = SmoothedStates(
            time_ns=self._space.time_ns,
            state=state[:, :, 0],
            covariance=self._covariances,
            adjoint=adjoint,
            adjoint_covariance=adjoint_covariance,
            constraint_tests=own.reshape(self._space.constraint_value.shape),
        )
        return smoothed, others

    def _spread(self, covariance: Array) -> Array:
        """Propagates the parameters' covariance to each node, a few columns of its square root at a time."""
        sigmas = np.sqrt(np.maximum(np.diag(covariance), 1e-30))
        variances, axes = np.linalg.eigh(covariance / np.outer(sigmas, sigmas))
        is_kept = variances > 1e-15
        root = np.vstack([sigmas[:, None] * axes[:, is_kept] * np.sqrt(variances[is_kept]), np.zeros(is_kept.sum())])
        spread, no_offset = np.zeros_like(self._covariances), np.zeros(self._space.offset.shape)
        for first in range(0, root.shape[1], _COLUMNS_AT_ONCE):
            errors = self._smoothed_columns(root[:, first : first + _COLUMNS_AT_ONCE], no_offset)[0]
            for node in range(0, len(errors), _NODES_AT_ONCE):
                part = errors[node : node + _NODES_AT_ONCE]
                spread[node : node + _NODES_AT_ONCE] += part @ np.ascontiguousarray(part.transpose(0, 2, 1))
        return spread

    def _smoothed_columns(self, combinations: Array, offset: Array) -> tuple[Array, Array, Array]:
        """For some linear combinations of the columns: the states, the first's adjoints, and the residuals."""
        (nodes, size), columns = offset.shape, combinations.shape[1]
        states, adjoints = np.zeros((nodes, size, columns)), np.empty((nodes, size))
        residuals, work = self.innovations @ combinations, np.zeros((2, size, columns))
        _smooth_states(
            self._transition, offset, self._first, self._design, self._gains, self._sigmas, self._covariances,
            self._start @ combinations[-self._start.shape[1] :], residuals, states, adjoints, work,
        )  # fmt: skip
        return states, adjoints, residuals


def smooth(space: StateSpace, measurements: Sequence[Measurements]) -> tuple[SmoothedStates, list[Array]]:
    """A whole chain, with no parameters."""
    return ForwardPass(space, measurements, keep=True).smoothed()


def _floats(values: Array) -> Array:
    """One array type, so that the kernels are compiled once."""
    return np.require(values, np.float64, ["C", "W"])


@subkernel
def _product(left: Array, right: Array, out: Array, transposed: bool, kept: float) -> None:
    """out = kept × out + left @ right, or with the transpose of the square `left`, which is mostly zero."""
    for i in range(len(out)):
        for j in range(out.shape[1]):
            out[i, j] *= kept
        for k in range(len(right)):
            factor = left[k, i] if transposed else left[i, k]
            if factor != 0:
                for j in range(out.shape[1]):
                    out[i, j] += factor * right[k, j]


@subkernel
def _congruence(outer: Array, inner: Array, out: Array, work: Array, transposed: bool, kept: float) -> None:
    """out = outer @ inner @ outer.T for a symmetric `inner`, made exactly symmetric."""
    _product(outer, inner, work, transposed, kept)
    for i in range(len(out)):
        for j in range(i):
            work[i, j], work[j, i] = work[j, i], work[i, j]
    _product(outer, work, out, transposed, kept)
    for i in range(len(out)):
        for j in range(i):
            out[i, j] = out[j, i] = (out[i, j] + out[j, i]) / 2


@kernel
def _filter(
    transition: Array,
    offset: Array,
    noise: Array,
    first: Array,
    design: Array,
    start: Array,
    values: Array,
    gains: Array,
    sigmas: Array,
    states: Array,
    covariances: Array,
    work: Array,
) -> None:
    """`values` become the whitened innovations. Where an output has fewer rows than the chain, they are reused."""
    size, columns = start.shape
    before, covariance_before, plain, fresh = start, work[0], False, 0.0
    for node in range(len(offset)):
        state, covariance = states[node % len(states)], covariances[node % len(covariances)]
        _product(transition[node], before, state, plain, fresh)
        _congruence(transition[node], covariance_before, covariance, work[1], plain, fresh)
        for i in range(size):
            state[i, columns - 1] += offset[node, i]
            for j in range(size):
                covariance[i, j] += noise[node, i, j]
        for row in range(first[node], first[node + 1]):
            variance = 1.0
            for i in range(size):
                total, factor = 0.0, design[row, i]
                for j in range(size):
                    total += covariance[i, j] * design[row, j]
                gains[row, i] = total
                variance += factor * total
                if factor != 0:
                    for j in range(columns):
                        values[row, j] -= factor * state[i, j]
            sigmas[row] = np.sqrt(variance if variance > 1 else 1.0)
            scale = 1 / sigmas[row]
            for j in range(columns):
                values[row, j] *= scale
            for i in range(size):
                gains[row, i] *= scale
            for i in range(size):
                factor = gains[row, i]
                for j in range(columns):
                    state[i, j] += factor * values[row, j]
                for j in range(size):
                    covariance[i, j] -= factor * gains[row, j]
        before, covariance_before = state, covariance


@kernel
def _smooth_states(
    transition: Array,
    offset: Array,
    first: Array,
    design: Array,
    gains: Array,
    sigmas: Array,
    covariances: Array,
    start: Array,
    residuals: Array,
    states: Array,
    adjoints: Array,
    work: Array,
) -> None:
    """The filtered states again, then the Bryson-Frazier recursion. `residuals` come in as whitened innovations."""
    nodes, size, columns = states.shape
    plain, transposed, fresh, added = False, True, 0.0, 1.0
    before, adjoint, other = start, work[0], work[1]
    for node in range(nodes):
        state = states[node]
        _product(transition[node], before, state, plain, fresh)
        for i in range(size):
            state[i, 0] += offset[node, i]
            for row in range(first[node], first[node + 1]):
                factor = gains[row, i]
                for j in range(columns):
                    state[i, j] += factor * residuals[row, j]
        before = state
    for node in range(nodes - 1, -1, -1):
        _product(covariances[node], adjoint, states[node], plain, added)
        for row in range(first[node + 1] - 1, first[node] - 1, -1):
            for i in range(size):
                factor = gains[row, i]
                for j in range(columns):
                    residuals[row, j] -= factor * adjoint[i, j]
            for i in range(size):
                factor = design[row, i] / sigmas[row]
                if factor != 0:
                    for j in range(columns):
                        adjoint[i, j] += factor * residuals[row, j]
        for i in range(size):
            adjoints[node, i] = adjoint[i, 0]
        _product(transition[node], adjoint, other, transposed, fresh)
        adjoint, other = other, adjoint


@kernel
def _smooth_information(
    transition: Array,
    first: Array,
    design: Array,
    gains: Array,
    sigmas: Array,
    later: Array,
    adjoint_covariances: Array,
    variances: Array,
    work: Array,
) -> None:
    """The same recursion for the adjoint's covariance, from `work[0]` on. It inverts nothing.

    `later` is that of the data after each node; `variances` are the residuals'.
    """
    nodes, size, _ = transition.shape
    information, vector, own = work[0], work[1, 0], work[2, 0]
    transposed, fresh = True, 0.0
    for node in range(nodes - 1, -1, -1):
        for i in range(size):
            for j in range(size):
                later[node, i, j] = information[i, j]
        for row in range(first[node + 1] - 1, first[node] - 1, -1):
            variance = 1.0
            for j in range(size):
                vector[j], own[j] = 0.0, design[row, j] / sigmas[row]
            for i in range(size):
                factor = gains[row, i]
                for j in range(size):
                    vector[j] += factor * information[i, j]
            for i in range(size):
                variance += gains[row, i] * vector[i]
            variances[row] = variance
            for i in range(size):
                factor, other = own[i], vector[i]
                for j in range(size):
                    information[i, j] += factor * (variance * own[j] - vector[j]) - other * own[j]
        for i in range(size):
            for j in range(size):
                adjoint_covariances[node, i, j] = information[i, j]
        _congruence(transition[node], adjoint_covariances[node], information, work[2], transposed, fresh)
