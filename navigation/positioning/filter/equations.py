"""The observation equations, and the calls that solve them.

Nothing is differenced. Each epoch has a free clock for every site, system and signal, and a satellite's errors are
common to all sites. That equals double differences with all their correlations, and goes over smoothly into a
PPP solution for a satellite that no reference sees.
"""

from dataclasses import dataclass, replace

import numpy as np

from slipmend.navigation.estimation.information import Estimate
from slipmend.navigation.gnss import troposphere
from slipmend.navigation.positioning.filter import kernels, states
from slipmend.navigation.positioning.filter.kernels import Design
from slipmend.navigation.positioning.filter.noise import Geometry, Noise, StochasticModel
from slipmend.navigation.positioning.filter.states import ABSENT, Layout, process_number
from slipmend.navigation.positioning.prefit.residuals import PHASES, SLOTS, PrefitResiduals, PrefitRows
from slipmend.schemas.signals import SPEED_OF_LIGHT_M_S, system_of
from slipmend.schemas.table import Array

L1_WAVELENGTH_M = SPEED_OF_LIGHT_M_S / 1575.42e6
# With two or three satellites, round-off would corrupt an epoch's position information. So for a motion model it is
# solved with this weight on the point of linearisation, which is then taken out again.
REGULARISING_WEIGHT_M2 = 1e-3
SHELL_RATIO = 6371 / (6371 + 400)  # the Earth's radius over the ionosphere's
# The terms of `Design.column`. A held position's follow the satellite's; the ionosphere's are the last.
TROPOSPHERE, SATELLITE, ORBIT, POSITION, VERTICAL, SLANT, SLOPE = slice(0, 3), 3, 4, slice(5, 8), -3, -2, -1


@dataclass(frozen=True)
class EpochSolutions:
    """What `solve` gives."""

    corrected_m: Array  # (rows, sites, SLOTS): less the slow states; NaN where absent or rejected
    tests: Array
    spreads: Array  # the inverse variance of each observation less its prediction from all others
    shift_ecef_m: Array  # (epochs, 3), from the point of linearisation
    cofactor_m2: Array
    gain: Array


@dataclass(frozen=True)
class PositionEquations:
    """Each epoch's square-root position information: root @ shift = value @ [slow states, 1], to unit variance."""

    root: Array  # (epochs, 3, 3); as good as singular with fewer than four satellites
    value: Array  # (epochs, 3, states + 1)

    def given(self, state: Array) -> "PositionEquations":
        return PositionEquations(self.root, self.value @ np.append(state, 1.0)[:, None])


class Equations:
    """Some epochs' equations in the states of one layout."""

    def __init__(
        self, prefit: PrefitResiduals, layout: Layout, references_ecef_m: Array, model: StochasticModel
    ) -> None:
        rows, epoch = prefit.rows, prefit.epoch_of_rows()
        count, sites = rows.elevation_rad.shape
        held = bool(layout.constant_columns(states.POSITION_STATES)[0] != ABSENT)
        distance_m = prefit.distances_m(references_ecef_m).take(epoch, axis=0)
        obliquity = (1 - (SHELL_RATIO * np.cos(rows.elevation_rad)) ** 2) ** -0.5
        column, value = _slow_partials(rows, layout, obliquity, distance_m, held)
        has_states = (column[:, :, term] != ABSENT for term in (ORBIT, SLANT, SLOPE))
        self._has_motion = layout.motion_states > 0
        self._size, self.noise = len(layout), Noise(prefit, Geometry(distance_m, obliquity, *has_states), model)

        ambiguity = np.full((count, sites, SLOTS), ABSENT)
        ambiguity[:, :, PHASES] = layout.constant_columns(rows.arc)
        # An arc or a satellite not yet observed at a key epoch has no state, so is unused.
        residual_m = rows.residual_m.astype(float)
        residual_m[:, :, PHASES][ambiguity[:, :, PHASES] == ABSENT] = np.nan
        residual_m[column[:, 0, SATELLITE] == ABSENT] = np.nan
        squared = np.where(np.isnan(rows.wavelength_m), 0, rows.wavelength_m.astype(float) / L1_WAVELENGTH_M) ** 2
        clock, self._system_clocks = _clock_indices(rows.signal, system_of(rows.satellite), np.isfinite(residual_m))
        self._clocks = int(self._system_clocks[-1])
        self.design = Design(
            first_row=prefit.first_rows(),
            fraction=layout.fractions(prefit.epochs.time_ns),
            residual_m=residual_m.reshape(count, sites * SLOTS),
            dispersion=np.concatenate([-squared, squared], axis=1),
            partial_ecef=np.zeros((count, 3)) if held else rows.partial_ecef.astype(float),
            clock=clock.reshape(count, sites * SLOTS),
            ambiguity=ambiguity.reshape(count, sites * SLOTS),
            column=column,
            value=value,
            earlier=layout.earlier_columns(),
            **self.noise.alone(),
        )

    def drop_rejected(self, rows: PrefitRows) -> None:
        """Leaves out the observations that have since become NaN."""
        self.design.residual_m[np.isnan(rows.residual_m).reshape(self.design.residual_m.shape)] = np.nan

    def key_design(self, robust: Array | float = 1.0) -> Design:
        """Weighted for errors that are correlated from one key epoch to the next."""
        return self.design._replace(**self.noise.at_keys(robust, self.design.dispersion, in_chain=self._has_motion))

    def normal(self, robust: Array | float = 1.0) -> tuple[Array, PositionEquations]:
        """The normal equations of key epochs with the positions eliminated, and the position equations."""
        design = self.key_design(robust)
        size, (_, sites, terms) = self._size, design.column.shape
        width, directions = size + 1 + self._clocks + 3, (SLOTS + 2) * sites + 1
        half, position_rows = np.zeros((width, width)), np.empty((len(design.fraction), 3, width))
        entries = max(4 + 2 * sites * (SLOTS + terms), width)
        work = np.empty((directions, directions)), np.empty((2, entries), np.uint32), np.empty(entries)
        weights, clock_rows = kernels.weights_of(design), np.empty((self._clocks + 1, width))
        kernels.accumulate(design, weights, self._system_clocks, half, position_rows, *work, clock_rows)
        whitened = position_rows.reshape(-1, width)[:, : size + 1]
        values = position_rows[:, :, : size + 1] * np.append(-np.ones(size), 1)
        positions = PositionEquations(np.triu(position_rows[:, :, -3:]), values)
        return half[:size, : size + 1] + half[: size + 1, :size].T - (whitened.T @ whitened)[:-1], positions

    def tested(self, state: Array, limit: float, prior: Array | None, robust: Array) -> EpochSolutions:
        """Each observation is tested under its own variance, against codes that have their robust weights."""
        added_m2 = self.noise.receiver_m2 * (robust - 1)
        added_m2[:, :, PHASES] = 0.0
        design = self.design._replace(
            variance_m2=self.design.variance_m2 + added_m2.reshape(self.design.variance_m2.shape)
        )
        found = self.solve(state, limit, prior, design)
        # A code's bias is measured against the same code at the other sites, whose variance has grown too.
        added_m2 = (added_m2 * (found.tests != 0))[:, :2].sum(axis=1, keepdims=True)
        return replace(found, tests=found.tests / np.sqrt(np.maximum(1 - found.spreads * added_m2, 1 / robust)))

    def delays_m(self, state: Array) -> tuple[Array, Array]:
        """(rows, sites): what the slow states add to a range, and their ionospheric delay on L1."""
        design = self.design
        share = np.repeat(design.fraction, np.diff(design.first_row))[:, None, None]
        values = share * state[design.column] + (1 - share) * state[design.earlier[design.column]]
        terms_m = design.value * values * (design.column != ABSENT)
        return terms_m[:, :, :VERTICAL].sum(axis=2), terms_m[:, :, VERTICAL:].sum(axis=2)

    def solve(
        self,
        state: Array,
        limit: float,
        prior: Array | None = None,
        design: Design | None = None,
        with_gain: bool = False,
    ) -> EpochSolutions:
        """`prior` is (epochs, 3, 4): normal equations for each position. An infinite `limit` leaves out the tests."""
        design = design or self.design
        (count, slots), epochs, unknowns = design.residual_m.shape, len(design.fraction), self._clocks + 3
        corrected_m, tests, spreads = np.empty((count, slots)), np.zeros((count, slots)), np.zeros((count, slots))
        shift_m, cofactor_m2 = np.empty((epochs, 3)), np.empty((epochs, 3, 3))
        gain = np.zeros((epochs * with_gain, 3, self._size))
        work = np.empty((unknowns, unknowns)), np.empty((slots, slots)), np.empty((4, unknowns + slots))
        prior = np.zeros((epochs, 3, 4)) if prior is None else prior
        found = corrected_m, tests, spreads, shift_m, cofactor_m2, gain
        kernels.solve(design, kernels.weights_of(design), state, prior, limit, *found, *work)
        shape = count, slots // SLOTS, SLOTS
        return EpochSolutions(
            corrected_m.reshape(shape), tests.reshape(shape), spreads.reshape(shape), shift_m, cofactor_m2, gain
        )


def position_equations(solutions: EpochSolutions, state: Array | None = None) -> PositionEquations:
    """From solutions with the regularising weight as their prior.

    With the `state` that they were found at, and their gains, the equations depend on the slow states.
    """
    variances, axes = np.linalg.eigh((solutions.cofactor_m2 + solutions.cofactor_m2.transpose(0, 2, 1)) / 2)
    kept = 1 - REGULARISING_WEIGHT_M2 * variances[:, :, None]  # the observations' share of each axis's weight
    is_observed, kept = kept > 1e-3, np.maximum(kept, 1e-3)
    root = axes.transpose(0, 2, 1) * np.sqrt(kept / variances[:, :, None]) * is_observed
    if state is None:
        return PositionEquations(root, (root / kept) @ solutions.shift_ecef_m[:, :, None])
    at_zero_m = solutions.shift_ecef_m + solutions.gain @ state
    return PositionEquations(root, (root / kept) @ np.concatenate([-solutions.gain, at_zero_m[:, :, None]], axis=2))


def covariance_m2(solutions: EpochSolutions, estimate: Estimate) -> Array:
    """Each position's covariance: measurement noise plus the propagated covariance of the slow states."""
    gain = solutions.gain
    spread = (gain.reshape(-1, gain.shape[2]) @ estimate.covariance).reshape(gain.shape)
    return solutions.cofactor_m2 + spread @ gain.transpose(0, 2, 1)


def _slow_partials(
    rows: PrefitRows, layout: Layout, obliquity: Array, distance_m: Array, held: bool
) -> tuple[Array, Array]:
    """`Design.column` and `.value`."""
    count, sites = obliquity.shape
    shape = count, sites, POSITION.start + 3 * held + kernels.DISPERSIVE_COLUMNS
    column, value = np.full(shape, ABSENT), np.zeros(shape)
    site, satellites = np.arange(sites), np.arange(rows.satellite.max(initial=0) + 1)

    def by_satellite(kind: int, site: Array | int = 0) -> Array:
        return layout.process_columns(process_number(kind, site, satellites[:, None])).take(rows.satellite, axis=0)

    column[:, :, TROPOSPHERE] = layout.process_columns(process_number(np.arange(3), site[:, None]))
    gradient = troposphere.gradient_mapping(rows.elevation_rad)
    value[:, :, 0] = rows.wet_mapping
    value[:, :, 1], value[:, :, 2] = gradient * np.cos(rows.azimuth_rad), gradient * np.sin(rows.azimuth_rad)
    column[:, :, SATELLITE], value[:, :, SATELLITE] = by_satellite(states.SATELLITE_RANGE), 1.0
    column[:, :, ORBIT], value[:, :, ORBIT] = by_satellite(states.ORBIT_SLOPE, site), distance_m
    if held:
        column[:, 0, POSITION], value[:, 0, POSITION] = (
            layout.constant_columns(states.POSITION_STATES),
            rows.partial_ecef,
        )
    if layout.process[-1] >= process_number(states.VERTICAL_IONOSPHERE):
        column[:, :, VERTICAL], value[:, :, VERTICAL] = (
            layout.process_columns(process_number(states.VERTICAL_IONOSPHERE)),
            obliquity,
        )
        column[:, :, SLANT], value[:, :, SLANT] = by_satellite(states.SLANT_IONOSPHERE), obliquity[:, :1]
        column[:, :, SLOPE], value[:, :, SLOPE] = by_satellite(states.IONOSPHERE_SLOPE, site), obliquity * distance_m
    return column, value


def _clock_indices(signal: Array, system: Array, present: Array) -> tuple[Array, Array]:
    """A clock for each system, site, kind of observation and signal; and the edges between the systems' clocks."""
    sites = signal.shape[1]
    known = np.zeros(signal.max(initial=0) + 1, bool)
    known[signal] = True
    owner = (system[:, None, None] * sites + np.arange(sites)[:, None]) * 2 + np.arange(SLOTS) // 2
    key = owner * np.count_nonzero(known) + (np.cumsum(known) - 1)[signal]
    used = np.zeros(key.max(initial=0) + 1, bool)
    used[key[present]] = True
    systems = np.flatnonzero(used) // (2 * sites * max(np.count_nonzero(known), 1))
    edges = np.array([0, *(np.flatnonzero(np.diff(systems)) + 1).tolist(), max(len(systems), 1)])
    return np.maximum(np.cumsum(used) - 1, 0)[key], edges
