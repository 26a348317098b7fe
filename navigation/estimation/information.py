"""An information filter over a chain of state vectors, and its backward smoothing step."""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from slipmend.schemas.table import Array

# Tried in turn on a unit diagonal, where rounding has left a nearly singular matrix indefinite.
DIAGONAL_LOADINGS = 0.0, 1e-13, 1e-11, 1e-9, 1e-6


@dataclass(frozen=True)
class Estimate:
    state: Array
    covariance: Array


@dataclass(frozen=True)
class Elimination:
    """Dropped states given the kept ones: `offset - gain @ kept`, with this covariance. All that smoothing needs."""

    kept: Array
    dropped: Array
    offset: Array
    gain: Array
    covariance: Array

    def restore(self, later: Estimate) -> Estimate:
        """The whole vector, from an estimate of the kept states."""
        cross = -self.gain @ later.covariance
        own = self.covariance - cross @ self.gain.T
        covariance = np.block([[later.covariance, cross.T], [cross, (own + own.T) / 2]])
        order = np.argsort(np.concatenate([self.kept, self.dropped]))
        state = np.concatenate([later.state, self.offset - self.gain @ later.state])
        return select(Estimate(state, covariance), order)


def select(estimate: Estimate, index: Array) -> Estimate:
    return Estimate(estimate.state[index], estimate.covariance.take(index, 0).take(index, 1))


def _inverse_root(matrix: Array) -> Array:
    """L⁻¹ of the Cholesky factor. Differences of ambiguities are known a million times better than the ambiguities,
    and only a symmetric factorisation keeps the rounding errors of the one out of the other."""
    scale = np.abs(np.diag(matrix)) ** -0.5
    scaled = scale[:, None] * matrix * scale
    for loading in DIAGONAL_LOADINGS:
        with suppress(np.linalg.LinAlgError):
            return (
                np.linalg.inv(np.linalg.cholesky(scaled + loading * np.eye(len(scaled)) if loading else scaled)) * scale
            )
    raise np.linalg.LinAlgError("the normal equations are not positive definite")


def eliminate(normal: Array, kept: Array) -> tuple[Array, Elimination]:
    """Normal equations have their right side as a last column. Gives those of the `kept` states alone."""
    is_dropped = np.ones(len(normal), bool)
    is_dropped[kept] = False
    dropped, columns = np.flatnonzero(is_dropped), np.append(kept, len(normal))
    rows = normal[dropped]
    root = _inverse_root(rows[:, dropped])
    whitened = root @ rows[:, columns]
    solved = root.T @ whitened
    reduced = normal.take(kept, 0).take(columns, 1) - (whitened.T @ whitened)[:-1]
    return reduced, Elimination(kept, dropped, solved[:, -1], solved[:, :-1], root.T @ root)


def state_of(normal: Array) -> Array:
    scale = np.diag(normal) ** -0.5
    return scale * np.linalg.solve(scale[:, None] * normal[:, :-1] * scale, scale * normal[:, -1])


def estimate_of(normal: Array) -> Estimate:
    root = _inverse_root(normal[:, :-1])
    return Estimate(root.T @ (root @ normal[:, -1]), root.T @ root)


def low_rank_root(design: Array, covariance: Array, tolerance: float) -> Array:
    """L with L Lᵀ ≈ design @ covariance @ designᵀ, by pivoted Cholesky factorisation.

    It leaves out `tolerance` times a row's variance at most, or `tolerance` where that variance is below 1.
    """
    cross = design @ covariance
    left = np.einsum("ij,ij->i", cross, design)
    limit, columns = tolerance * np.maximum(left, 1.0), np.empty((len(covariance), len(design)))
    for rank, column in enumerate(columns):
        pivot = (left * (left > limit)).argmax()
        if not left[pivot] > limit[pivot]:
            return columns[:rank].T
        column[:] = (cross @ design[pivot] - columns[:rank, pivot] @ columns[:rank]) / np.sqrt(left[pivot])
        left -= column**2
    return columns.T


@dataclass(frozen=True)
class Constraints:
    """`rows @ state = values`, each to the same variance."""

    rows: Array
    values: Array
    variance: float

    def condition(self, estimate: Estimate) -> Estimate:
        if not len(self.values):
            return estimate
        cross = self.rows @ estimate.covariance
        root = _inverse_root(cross @ self.rows.T + self.variance * np.eye(len(self.values)))
        whitened = root @ cross
        state = estimate.state + whitened.T @ (root @ (self.values - self.rows @ estimate.state))
        return Estimate(state, estimate.covariance - whitened.T @ whitened)

    def normal(self) -> Array:
        return self.rows.T @ np.column_stack([self.rows, self.values]) / self.variance
