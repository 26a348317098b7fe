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
        self._gains, self._sigmas = np.zeros((len(used), size)), np.empty(len(used))
        self._states = np.zeros((nodes if keep and columns == 1 else min(nodes, 2), size, columns))
        self._covariances = np.zeros((nodes if keep else min(nodes, 2), size, size))
        self._transition = _floats(space.transition)
        self._entries = np.argwhere((self._transition != 0).any(axis=0) & ~np.eye(size, dtype=bool)).astype(
            np.uint32, "C"
        )
        self._start = np.zeros((size, columns)) if start is None else _floats(start)
        _filter(
            self._transition, self._entries, _floats(space.offset), _floats(space.process_noise), self._first,
            self._design, self._start, self.innovations, self._gains, self._sigmas, self._states, self._covariances,
            np.zeros((2, size, size)),
        )  # fmt: skip

    def normal(self) -> Array:
        """What the chain adds to the parameters' normal equations, whose right side is their last column."""
        normal = (self.innovations.T @ self.innovations)[:-1]
        normal[:, -1] *= -1
        return normal

    def filtered(self, node: int) -> Estimate:
        """A kept node's state given the data up to it, where there are no parameters. Call before `smoothed`."""
        return Estimate(self._states[node, :, -1].copy(), self._covariances[node].copy())

    def smoothed(self) -> tuple[SmoothedStates, list[Array]]:
        """The states given all the data, and Baarda's statistic for each row of each of the measurements. Call once.

        Any parameters are taken as independent errors of unit variance, and add to the covariances.
        """
        (nodes, size), parameters = self._space.offset.shape, self.innovations.shape[1] - 1
        state, adjoint, residuals = self._smoothed_columns(slice(parameters, None), _floats(self._space.offset))
        spread = self._spread(parameters) if parameters else 0.0
        adjoint_covariance, variances = np.empty((nodes, size, size)), np.empty(len(self._order))
        later, work = np.empty((_NODES_AT_ONCE, size, size)), np.zeros((3, size, size))
        for first in reversed(range(0, nodes, _NODES_AT_ONCE)):
            part = slice(first, first + _NODES_AT_ONCE)
            _smooth_information(
                self._transition[part], self._entries, self._first[first:], self._design, self._gains, self._sigmas,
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

    def _spread(self, parameters: int) -> Array:
        """What the parameters' errors add to each node's covariance."""
        spread, no_offset = np.zeros_like(self._covariances), np.zeros(self._space.offset.shape)
        for first in range(0, parameters, _COLUMNS_AT_ONCE):
            errors = self._smoothed_columns(slice(first, min(first + _COLUMNS_AT_ONCE, parameters)), no_offset)[0]
            for node in range(0, len(errors), _NODES_AT_ONCE):
                part = errors[node : node + _NODES_AT_ONCE]
                spread[node : node + _NODES_AT_ONCE] += part @ np.ascontiguousarray(part.transpose(0, 2, 1))
        return spread

    def _smoothed_columns(self, columns: slice, offset: Array) -> tuple[Array, Array, Array]:
        """Those columns of the states, the first's adjoints, and the residuals."""
        residuals, start = self.innovations[:, columns].copy(), self._start[:, columns].copy()
        (states, later), adjoints = np.empty((2, len(offset), *start.shape)), np.empty(offset.shape)
        _smooth_states(
            self._transition, self._entries, offset, self._first, self._design, self._gains, self._sigmas,
            start, residuals, states, later, adjoints, np.zeros((2, *start.shape)),
        )  # fmt: skip
        states += self._covariances @ later
        return states, adjoints, residuals


def _floats(values: Array) -> Array:
    """One array type, so that the kernels are compiled once."""
    return np.require(values, np.float64, ["C", "W"])


@subkernel
def _product(transition: Array, entries: Array, right: Array, out: Array, transposed: bool) -> None:
    """out = transition @ right, or with its transpose. `entries` lists where it has values beside the diagonal."""
    for i in range(len(out)):
        factor = transition[i, i]
        for j in range(out.shape[1]):
            out[i, j] = factor * right[i, j]
    for entry in range(len(entries)):
        row, column = entries[entry, 0], entries[entry, 1]
        factor, into, source = transition[row, column], column if transposed else row, row if transposed else column
        for j in range(out.shape[1]):
            out[into, j] += factor * right[source, j]


@subkernel
def _congruence(transition: Array, entries: Array, inner: Array, out: Array, work: Array, transposed: bool) -> None:
    """out = transition @ inner @ transition.T for a symmetric `inner`, made exactly symmetric."""
    _product(transition, entries, inner, out, transposed)
    for i in range(len(out)):
        for j in range(len(out)):
            work[i, j] = out[j, i]
    _product(transition, entries, work, out, transposed)
    for i in range(len(out)):
        for j in range(i):
            out[j, i] = out[i, j]


@kernel
def _filter(
    transition: Array,
    entries: Array,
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
    before, covariance_before = start, work[0]
    for node in range(len(offset)):
        state, covariance = states[node % len(states)], covariances[node % len(covariances)]
        _product(transition[node], entries, before, state, False)
        _congruence(transition[node], entries, covariance_before, covariance, work[1], False)
        for i in range(size):
            state[i, columns - 1] += offset[node, i]
            for j in range(size):
                covariance[i, j] += noise[node, i, j]
        for row in range(first[node], first[node + 1]):
            variance = 1.0
            for i in range(size):
                factor = design[row, i]
                if factor != 0:
                    for j in range(size):
                        gains[row, j] += factor * covariance[i, j]
                    for j in range(columns):
                        values[row, j] -= factor * state[i, j]
            for i in range(size):
                variance += design[row, i] * gains[row, i]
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
    entries: Array,
    offset: Array,
    first: Array,
    design: Array,
    gains: Array,
    sigmas: Array,
    start: Array,
    residuals: Array,
    states: Array,
    later: Array,
    adjoints: Array,
    work: Array,
) -> None:
    """The filtered states again, then the Bryson-Frazier recursion. `residuals` come in as whitened innovations.

    `later` is the adjoint of the data after each node.
    """
    nodes, size, columns = states.shape
    before, adjoint, other = start, work[0], work[1]
    for node in range(nodes):
        state = states[node]
        _product(transition[node], entries, before, state, False)
        for i in range(size):
            state[i, 0] += offset[node, i]
            for row in range(first[node], first[node + 1]):
                factor = gains[row, i]
                for j in range(columns):
                    state[i, j] += factor * residuals[row, j]
        before = state
    for node in range(nodes - 1, -1, -1):
        for i in range(size):
            for j in range(columns):
                later[node, i, j] = adjoint[i, j]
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
        _product(transition[node], entries, adjoint, other, True)
        adjoint, other = other, adjoint


@kernel
def _smooth_information(
    transition: Array,
    entries: Array,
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
        _congruence(transition[node], entries, adjoint_covariances[node], information, work[2], True)
