"""One batch's motion states, tied to its epochs' position equations and to the slow states."""

import numpy as np

from slipmend.navigation.estimation.information import Estimate, low_rank_root
from slipmend.navigation.estimation.kalman import ForwardPass, Measurements, SmoothedStates
from slipmend.navigation.estimation.state_space import StateSpace
from slipmend.navigation.positioning.filter.equations import PositionEquations
from slipmend.navigation.positioning.filter.states import Layout
from slipmend.navigation.positioning.prefit.residuals import PrefitEpochs
from slipmend.schemas.table import Array

# Between batches each state gains this share of its prior variance, which keeps a constant's normal equations regular.
BOUNDARY_NOISE = 1e-10
# Directions of the slow states that add less than this share to any epoch's variance are left out. Most are.
NEGLECTED_VARIANCE = 0.01


class Chain:
    def __init__(self, space: StateSpace, epochs: PrefitEpochs, prior_variances: Array) -> None:
        """`space` ends at the last of `epochs`."""
        self.space, self.states = space, len(prior_variances)
        self.node = np.searchsorted(space.time_ns, epochs.true_time_ns)
        self._boundary_root = np.diag((BOUNDARY_NOISE * prior_variances) ** -0.5)
        # An epoch's shift from its point of linearisation is _offset_m + _design @ (its node's states).
        self._offset_m = space.position_ecef_m[self.node] - epochs.marker_ecef_m - epochs.antenna_offset_ecef_m()
        self._design = space.position_design[self.node]

    def normal(self, epoch: Array, positions: PositionEquations, layout: Layout) -> Array:
        """What the motion adds to the slow states' normal equations. `epoch` says whose `positions` these are."""
        return self._forward(epoch, positions, _boundaries(layout)).normal()

    def predictions(self, epoch: Array, positions: PositionEquations, layout: Layout, state: Array) -> Array:
        """(epochs, 3, 4): each shift's normal equations from all the other epochs, for testing its own observations.

        `positions` are given the slow `state`.
        """
        boundaries = state[layout.motion_columns()][:, :, None]
        smoothed, _ = self._forward(epoch, positions, boundaries, keep=True).smoothed()
        shift_m, covariance_m2 = self.shifts(smoothed, epoch)
        variances, axes = np.linalg.eigh(covariance_m2)
        total = (axes / np.maximum(variances, 1e-9)[:, None]) @ axes.transpose(0, 2, 1)
        own = positions.root.transpose(0, 2, 1) @ np.concatenate([positions.root, positions.value], axis=2)
        others = np.concatenate([total, total @ shift_m[:, :, None]], axis=2) - own
        # Rounding may leave a negative weight where the epoch's own data outweighs all others.
        weights, axes = np.linalg.eigh(others[:, :, :3])
        kept = axes * (weights > 1e-4 * np.einsum("ijj->i", own[:, :, :3])[:, None] / 3)[:, None]
        return np.ascontiguousarray(kept @ kept.transpose(0, 2, 1) @ others)

    def smoothed(self, positions: PositionEquations, layout: Layout, estimate: Estimate) -> SmoothedStates:
        """From all epochs' `positions`, with the slow states' uncertainty in the covariances."""
        boundaries = self._boundary_root @ _boundaries(layout)
        boundaries[0] *= self.space.transition[0].any(axis=0)[:, None]
        rows = np.concatenate([*boundaries, positions.value.reshape(-1, len(layout) + 1)])
        root = low_rank_root(rows[:, :-1], estimate.covariance, NEGLECTED_VARIANCE)
        ends, values = np.split(np.column_stack([root, rows @ np.append(estimate.state, 1.0)]), [2 * self.states])
        ends = ends.reshape(2, self.states, -1) / self._boundary_root.diagonal()[:, None]
        positions = PositionEquations(positions.root, values.reshape(len(self.node), 3, -1))
        return self._forward(np.arange(len(self.node)), positions, ends, keep=True).smoothed()[0]

    def shifts(self, smoothed: SmoothedStates, epoch: Array | slice = slice(None)) -> tuple[Array, Array]:
        """From the epochs' points of linearisation, with their covariances."""
        design, node = self._design[epoch], self.node[epoch]
        shift_m = self._offset_m[epoch] + np.einsum("nij,nj->ni", design, smoothed.state[node])
        return shift_m, design @ smoothed.covariance[node] @ design.transpose(0, 2, 1)

    def velocities_ecef_m_s(self, smoothed: SmoothedStates) -> Array:
        velocity_m_s = self.space.velocity_ecef_m_s + np.einsum(
            "nij,nj->ni", self.space.velocity_design, smoothed.state
        )
        return velocity_m_s[self.node]

    def _forward(
        self, epoch: Array, positions: PositionEquations, boundaries: Array, keep: bool = False
    ) -> ForwardPass:
        value = positions.value.copy()
        value[:, :, -1] -= np.einsum("nij,nj->ni", positions.root, self._offset_m[epoch])
        observed = Measurements.at(self.node[epoch], positions.root @ self._design[epoch], value)
        end = Measurements(
            np.full(self.states, len(self.space) - 1), self._boundary_root, self._boundary_root @ boundaries[1]
        )
        return ForwardPass(self.space, [observed, end], boundaries[0], keep=keep)


def _boundaries(layout: Layout) -> Array:
    """The motion states at the batch's start and end, as columns over the slow states."""
    return np.eye(len(layout), len(layout) + 1)[layout.motion_columns()]
