"""Builds the INS's model for a recording, by iterating the loosely coupled smoother on the GNSS-only track.

It converges the nominal trajectory, learns the noise, and tests the motion constraints and the given lever arm.
"""

from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from slipmend.navigation.estimation.information import Estimate
from slipmend.navigation.inertial.checks.lever_arm import FREE_SIGMA_M, GIVEN_SIGMA_M, contradicts
from slipmend.navigation.inertial.grades import Noise
from slipmend.navigation.inertial.smoothing import constraints
from slipmend.navigation.inertial.smoothing import states as s
from slipmend.navigation.inertial.smoothing.error_model import InsModel
from slipmend.navigation.inertial.smoothing.loose_coupling import PositionUpdates, smooth_loosely, updates_of
from slipmend.navigation.inertial.smoothing.nominal import initial_nominal
from slipmend.navigation.inertial.smoothing.refinement import at_every_epoch
from slipmend.navigation.inertial.smoothing.solution import InsSolution, relinearised
from slipmend.navigation.inertial.smoothing.variance_components import adapted, learnt_factors
from slipmend.navigation.inertial.vehicle_axes import fit_vehicle_axes
from slipmend.schemas.errors import Warn
from slipmend.schemas.pipeline.job import Vehicle
from slipmend.schemas.pipeline.settings import Platform
from slipmend.schemas.records.imu import Imu
from slipmend.schemas.records.inertial import Inertial
from slipmend.schemas.records.positions import Trajectory
from slipmend.schemas.table import Array

LEARNING_NODES = 800  # the noise is learnt on the stretch of so many nodes that has the most manoeuvres
LEARNING_ITERATIONS = 5  # at most
LINEAR_RAD = np.radians(1)  # a smaller correction of the attitude needs no relinearisation
PRECISE_SPEED_M_S = 0.2  # the sigma of a velocity that can show a car's axes
REUSED_VARIANCE = 9.0  # inflates an estimate that is the prior for the same data again
CONVERGED_RATIO = 1.5  # of a variance factor to its last value


class CalibratedModel(NamedTuple):
    model: InsModel  # with a node at every epoch
    interval_ns: int  # between the IMU's samples


def calibrated_model(
    vehicle: Vehicle,
    noise: Noise,
    epochs_ns: Array,
    track: Trajectory,
    inertial: Iterable[Inertial],
    imu: Iterable[Imu],
    warn: Warn,
) -> CalibratedModel | None:
    """None if there is no INS solution anywhere."""
    assert vehicle.imu
    given_m, is_given = np.array(vehicle.imu.lever_arm_body_m, np.float64), not vehicle.imu.estimate_lever_arm
    nominal, increments, interval_ns = initial_nominal(epochs_ns, track, inertial, imu, noise)
    if not nominal.continues.any():
        return None
    model = InsModel(nominal, increments, noise, Estimate(given_m, FREE_SIGMA_M**2 * np.eye(3)), given_m)
    updates, rows = updates_of(model, track), _most_manoeuvres(model)
    model, updates, solution = _learnt(model, updates, rows)
    if len(solution) < len(nominal):
        model, updates, solution = _converged(model, updates, learn=False, iterations=3)
    covariance_m2 = solution.lever_arm_covariance_m2[-1].astype(np.float64)
    if is_given and not contradicts(model.lever_arm_m - given_m, covariance_m2):
        model = replace(model, lever_arm_prior=Estimate(given_m, GIVEN_SIGMA_M**2 * np.eye(3)))
    else:
        information = np.linalg.inv(covariance_m2) / REUSED_VARIANCE + (
            1 - 1 / REUSED_VARIANCE
        ) / FREE_SIGMA_M**2 * np.eye(3)
        model = replace(model, lever_arm_prior=Estimate(model.lever_arm_m, np.linalg.inv(information)))
    model = _constrained(model, solution, vehicle.platform, warn)
    if model.vehicle_axes is not None:
        model, updates, _ = _learnt(model, updates, rows)
    model, updates, _ = _converged(model, updates, learn=False, iterations=2)
    if not np.isin(epochs_ns, model.nominal.time_ns).all():
        model = at_every_epoch(model, smooth_loosely(model, updates)[0], epochs_ns, imu)
    return CalibratedModel(model, interval_ns)


def loose_solution(model: InsModel, track: Trajectory) -> tuple[InsModel, InsSolution]:
    """The final solution where there are only positions."""
    updates = updates_of(model, track)
    solution, residuals = smooth_loosely(model, updates)
    if (updates.is_trusted | (updates.kind < 0)).all():
        return model, solution
    model, updates, faults = adapted(model, updates, residuals)
    return model, smooth_loosely(model, updates)[0] if faults else solution


def _learnt(model: InsModel, updates: PositionUpdates, rows: slice) -> tuple[InsModel, PositionUpdates, InsSolution]:
    """The solution covers the `rows` alone."""
    part, part_updates, solution = _converged(
        model.part(rows), updates[rows], learn=True, iterations=LEARNING_ITERATIONS
    )
    if len(part.nominal) == len(model.nominal):
        return part, part_updates, solution
    return replace(model, variance_factors=part.variance_factors, lever_arm_m=part.lever_arm_m), updates, solution


def _most_manoeuvres(model: InsModel) -> slice:
    nominal = model.nominal
    count = min(LEARNING_NODES, len(nominal))
    change_m_s = np.linalg.norm(np.diff(nominal.velocity_ecef_m_s, axis=0, prepend=0.0), axis=1)
    total = np.append(0, np.cumsum(change_m_s * (nominal.continues & nominal.heading_known)))
    first = int((total[count:] - total[:-count]).argmax())
    return slice(first, first + count)


def _converged(
    model: InsModel, updates: PositionUpdates, learn: bool, iterations: int
) -> tuple[InsModel, PositionUpdates, InsSolution]:
    """The solution is that of the last iteration, before the model was relinearised about it."""
    for iteration in range(iterations):
        solution, residuals = smooth_loosely(model, updates)
        converged = solution.largest_rotation_rad(model) < LINEAR_RAD
        model = relinearised(model, solution)
        if iteration or converged:  # Before that, the residuals hold linearisation errors.
            if learn:
                factors, last = learnt_factors(model, updates, residuals), model.variance_factors
                converged &= all(
                    1 / CONVERGED_RATIO < factors[name] / last.get(name, 1.0) < CONVERGED_RATIO for name in factors
                )
                model = replace(model, variance_factors=factors)
            model, updates, faults = adapted(model, updates, residuals)
            if converged and not faults:
                break
    return model, updates, solution


def _constrained(model: InsModel, solution: InsSolution, platform: Platform | None, warn: Warn) -> InsModel:
    """With the constraints that the unconstrained `solution` bears out."""
    nominal, axes = model.nominal, None
    speed_sigma_m_s = np.sqrt(np.abs(np.einsum("ijj->i", solution.velocity_covariance_m2_s2)))
    if platform == "car":
        usable = nominal.continues & nominal.heading_known & (speed_sigma_m_s < PRECISE_SPEED_M_S)
        motion = nominal.position_ecef_m, nominal.velocity_ecef_m_s, nominal.mat_eb
        axes = fit_vehicle_axes(nominal.time_ns, *motion, usable, warn)[0]
    stationary = constraints.standstills(nominal, model.increments, solution.state[:, s.GYRO_BIAS], speed_sigma_m_s)
    nominal = replace(nominal, stationary=stationary, non_holonomic=nominal.continues & nominal.heading_known)
    return replace(model, nominal=nominal, vehicle_axes=axes)
