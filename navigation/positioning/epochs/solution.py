"""Each epoch's position and its quality, given the slow states."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from slipmend.navigation.estimation.kalman import SmoothedStates
from slipmend.navigation.positioning.ambiguities.resolution import Fixed
from slipmend.navigation.positioning.epochs.reliability import untested_m2
from slipmend.navigation.positioning.epochs.statistics import dop_matrices, residual_rms_m
from slipmend.navigation.positioning.filter.equations import (
    REGULARISING_WEIGHT_M2,
    EpochSolutions,
    Equations,
    covariance_m2,
    position_equations,
)
from slipmend.navigation.positioning.filter.gauss_markov import NEAR_M
from slipmend.navigation.positioning.filter.noise import StochasticModel
from slipmend.navigation.positioning.filter.outliers import OUTLIER_SIGMAS
from slipmend.navigation.positioning.filter.robust import variance_factors
from slipmend.navigation.positioning.filter.states import Layout
from slipmend.navigation.positioning.motion.chain import Chain
from slipmend.navigation.positioning.prefit.residuals import PHASES, PrefitResiduals
from slipmend.schemas.geodesy import enu_axes
from slipmend.schemas.records.positions import CODE, FIXED, FLOAT, Trajectory
from slipmend.schemas.signals import SYSTEMS, system_of
from slipmend.schemas.table import Array
from slipmend.schemas.time import SECOND_NS

MIN_SATELLITES = 4
MAX_REWEIGHTINGS, SETTLED_M = 4, 0.1
MAX_FIXED_SIGMA_M = 0.08  # Fixed integers in a weak solution do not make a fixed position: 0.3 m is nearly 4 sigmas.
# With a larger 3-D sigma, in metres or over the single-point position's, an epoch keeps that position.
UNSOLVED_M, UNSOLVED_RATIO = 1000.0, 10.0
BRIDGED_M = 50.0  # With no single-point position, the motion model's 3-D sigma must be below this.
# An uncalibrated antenna's error far from the references, where the troposphere's states magnify its pattern.
UNCALIBRATED_ENU_M = np.array([0.015, 0.015, 0.07])
NEAR_UNCALIBRATED_ENU_M = np.array([0.002, 0.002, 0.015])  # At any distance, two antennas' phase centres may differ.
FLOOR_ENU_M = np.array([0.003, 0.003, 0.008])  # the slow part of multipath, which no motion model averages out
USUAL_RESIDUAL_M = 0.006  # Larger phase residuals are multipath, whose slow part has also biased the atmosphere.
MAX_FIXED_RESIDUAL_M = 0.0275  # half of what wrong integers leave on L1, which is λ / √12
REJECTED_FACTOR = 25.0  # An observation whose variance has grown so much is left out of the residuals' RMS.


@dataclass(frozen=True)
class Solution:
    """A batch's rows."""

    trajectory: Trajectory  # a row an epoch; NaN where there is no position
    motion: SmoothedStates | None  # a row a node of the motion model
    equations: Equations
    shift_ecef_m: Array  # from the points of linearisation
    epochs: EpochSolutions  # each alone
    robust: Array


def locate(
    prefit: PrefitResiduals,
    layout: Layout,
    fixed: Fixed,
    references_ecef_m: Array,
    model: StochasticModel,
    chain: Chain | None = None,
    *,
    is_causal: bool = False,
) -> Solution:
    """With `is_causal`, no epoch depends on another."""
    epochs, estimate = prefit.epochs, fixed.estimate
    equations = Equations(prefit, layout, references_ecef_m, model)
    if is_causal:
        solutions, robust = equations.solve(estimate.state, OUTLIER_SIGMAS, with_gain=True), prefit.rows.robust
    else:
        solutions, robust = _reweighted(prefit, layout, estimate.state, equations, chain)
    motion, velocity_m_s = None, np.full((len(epochs), 3), np.nan)
    if chain is None:
        shift_m, covariance = solutions.shift_ecef_m, covariance_m2(solutions, estimate)
    else:
        motion = chain.smoothed(position_equations(solutions, estimate.state), layout, estimate)
        (shift_m, covariance), velocity_m_s = chain.shifts(motion), chain.velocities_ecef_m_s(motion)
    used = np.isfinite(solutions.corrected_m)
    trajectory = _rows(prefit, used, shift_m, covariance, velocity_m_s, fixed.arcs, references_ecef_m)
    kept_m = np.where(robust < REJECTED_FACTOR, solutions.corrected_m, np.nan)
    phase_m, code_m = residual_rms_m(prefit, equations.design, kept_m, shift_m)
    dop = dop_matrices(prefit, np.any(used[:, 0], axis=1))
    excess_m2 = np.nan_to_num(np.maximum(phase_m**2 - USUAL_RESIDUAL_M**2, 0)[:, None, None] * dop)
    is_fixed = trajectory.solution == FIXED
    covariance = trajectory.covariance_ecef_m2 + excess_m2 * is_fixed[:, None, None]
    is_weak = is_fixed & ((np.einsum("ijj->i", covariance) > MAX_FIXED_SIGMA_M**2) | (phase_m > MAX_FIXED_RESIDUAL_M))
    trajectory = replace(
        trajectory,
        covariance_ecef_m2=covariance,
        solution=np.where(is_weak, np.int8(FLOAT), trajectory.solution),
        pdop=np.sqrt(np.einsum("ijj->i", dop)).astype(np.float32),
        phase_rms_m=phase_m,
        code_rms_m=code_m,
    )
    return Solution(trajectory, motion, equations, shift_m, solutions, robust)


def unmodelled_m2(prefit: PrefitResiduals, calibrated: Any, is_relative: Any, references_ecef_m: Array) -> Array:
    """Each epoch's covariance of the errors that no residual shows. The flags are for each epoch, or for all."""
    nearest_m = prefit.distances_m(references_ecef_m)[:, 1:].min(axis=1, initial=NEAR_M)
    share = np.where(is_relative, nearest_m / NEAR_M, 1.0)[:, None] ** 2
    antennas_m2 = np.reshape(~calibrated, (-1, 1)) * np.maximum(
        share * UNCALIBRATED_ENU_M**2, NEAR_UNCALIBRATED_ENU_M**2
    )
    axes = enu_axes(prefit.epochs.marker_ecef_m)
    return (axes.transpose(0, 2, 1) * (antennas_m2 + FLOOR_ENU_M**2)[:, None]) @ axes


def _reweighted(
    prefit: PrefitResiduals, layout: Layout, state: Array, equations: Equations, chain: Chain | None
) -> tuple[EpochSolutions, Array]:
    """With robust weights, from tests against the motion model's prediction where there is one. Gives them too."""
    every, step_s, design = np.arange(len(prefit.epochs)), np.inf, equations.design
    if chain is not None and len(every) > 1:
        step_s = float(np.median(np.diff(prefit.epochs.time_ns))) / SECOND_NS

    prior = np.tile(REGULARISING_WEIGHT_M2 * np.eye(3, 4), (len(every), 1, 1)) if chain else None

    def weighted(robust: Array, corrected_m: Array, with_gain: bool = True) -> EpochSolutions:
        residual_m = np.where(np.isfinite(corrected_m).reshape(design.residual_m.shape), design.residual_m, np.nan)
        variances = equations.noise.along_trajectory(robust, step_s)
        return equations.solve(
            state, np.inf, prior, design=design._replace(residual_m=residual_m, **variances), with_gain=with_gain
        )

    robust, corrected_m = prefit.rows.robust, design.residual_m
    if (robust == 1).all():
        alone = equations.solve(state, OUTLIER_SIGMAS)
        robust, corrected_m = variance_factors(prefit.rows, alone.tests), alone.corrected_m
    if chain is None:
        return weighted(robust, corrected_m), robust
    solutions = weighted(robust, corrected_m, with_gain=False)
    for _ in range(MAX_REWEIGHTINGS):
        predicted = chain.predictions(every, position_equations(solutions), layout, state)
        tested, before = equations.tested(state, OUTLIER_SIGMAS, predicted, robust), solutions
        robust = variance_factors(prefit.rows, tested.tests)
        solutions = weighted(robust, tested.corrected_m)
        if np.median(np.linalg.norm(solutions.shift_ecef_m - before.shift_ecef_m, axis=1)) < SETTLED_M:
            break
    return solutions, robust


def _rows(
    prefit: PrefitResiduals,
    used: Array,
    shift_m: Array,
    covariance: Array,
    velocity_m_s: Array,
    fixed_arcs: Array,
    references_ecef_m: Array,
) -> Trajectory:
    epochs, rows, epoch = prefit.epochs, prefit.rows, prefit.epoch_of_rows()
    variance_m2, has_spp = np.einsum("ijj->i", covariance), np.isfinite(epochs.code_covariance_ecef_m2[:, 0, 0])
    own_m2 = np.einsum("ijj->i", epochs.code_covariance_ecef_m2)
    solved = variance_m2 < np.where(has_spp, np.minimum(UNSOLVED_M**2, UNSOLVED_RATIO**2 * own_m2), BRIDGED_M**2)

    def count(which: Array) -> Array:
        return np.bincount(epoch[which], minlength=len(epochs))

    has_phase = used[:, :, 0] | used[:, :, 1]
    observed = has_phase | used[:, :, 2] | used[:, :, 3]
    common = observed[:, :1] & observed[:, 1:]
    is_fixed = (used[:, 0, PHASES] & used[:, 1:, PHASES].any(axis=1) & np.isin(rows.arc[:, 0], fixed_arcs)).any(axis=1)
    by_system = np.bincount(
        (epoch * len(SYSTEMS) + system_of(rows.satellite))[is_fixed], minlength=len(epochs) * len(SYSTEMS)
    )
    double_differences = np.maximum(by_system - 1, 0).reshape(len(epochs), len(SYSTEMS)).sum(axis=1)
    solution = np.where(solved & (count(has_phase[:, 0]) >= MIN_SATELLITES), FLOAT, CODE)
    solution[(double_differences >= MIN_SATELLITES - 1) & (variance_m2 < MAX_FIXED_SIGMA_M**2)] = FIXED

    if np.isnan(velocity_m_s).all():
        covariance = (
            covariance + untested_m2(prefit, observed[:, 0], has_phase[:, 0]) * (solution != FIXED)[:, None, None]
        )
    references = sum((count(site) >= MIN_SATELLITES for site in common.T), np.zeros(len(epochs), int))
    calibrated = count(np.nonzero(observed & ~rows.calibrated)[0]) == 0
    covariance = covariance + unmodelled_m2(prefit, calibrated, references > 0, references_ecef_m)
    return Trajectory.of(
        epochs.true_time_ns,
        position_ecef_m=epochs.marker_ecef_m
        + np.where(solved[:, None], shift_m, np.where(has_spp, 0.0, np.nan)[:, None]),
        covariance_ecef_m2=np.where(solved[:, None, None], covariance, epochs.code_covariance_ecef_m2),
        solution=solution,
        satellites=np.minimum(count(observed[:, 0]), np.iinfo(np.int8).max),
        references=references * solved,
        antenna_delta_enu_m=epochs.antenna_delta_enu_m,
        velocity_enu_m_s=np.einsum("nij,nj->ni", enu_axes(epochs.marker_ecef_m), velocity_m_s),
    )
