"""The forward pass: strapdown navigation, and the Kalman filter that corrects it."""

import math
from collections.abc import Callable

import numpy as np

from slipmend.navigation.inertial.kernels import prediction, strapdown, updates
from slipmend.navigation.inertial.kernels import states as s
from slipmend.navigation.inertial.kernels.algebra import (
    Vector,
    plus,
    product,
    three,
)
from slipmend.navigation.inertial.kernels.cache_key import SOURCE_HASH
from slipmend.navigation.inertial.kernels.states import History, Limits, Measurements, Model, Samples, State
from slipmend.schemas.kernel import kernel, subkernel
from slipmend.schemas.table import Array

LONGEST_COAST_S = 600.0  # without GNSS for longer, the errors outgrow their linear model
MAX_GATE_FAILURES = 8  # so many failed updates in a row mean that the filter has diverged
SHORTEST_ZUPT_STEP_S = 0.05  # a shorter step's mean reading is too noisy to show a standstill
SCRATCH_SHAPE = (5, s.COUPLED, s.STATES)


@subkernel
def _must_stop(state: State, limits: Limits) -> bool:
    auxiliary, attitude_variance = state.auxiliary, 0.0
    for i in range(s.ATTITUDE, s.COUPLED):
        attitude_variance += state.covariance[i, i]
    diverged = auxiliary[s.GATE_FAILURES] >= MAX_GATE_FAILURES or auxiliary[s.UNAIDED_S] > LONGEST_COAST_S
    return bool(
        diverged or auxiliary[s.NOISE_SCALE] > limits.noise_scale or not attitude_variance < limits.attitude_rad2
    )


@subkernel
def _record(state: State, velocity: Vector, outputs: Array, is_output: bool, history: History, epoch: int) -> None:
    """Records the state. At an output epoch, clones the antenna's position and resets the sums since the last."""
    x, auxiliary = state.estimate, state.auxiliary
    for k in range(s.STATES):
        history.estimate[epoch, k] = x[k]
    for k in range(s.AUXILIARY):
        history.auxiliary[epoch, k] = auxiliary[k]
    for i in range(3):
        history.velocity_ecef_m_s[epoch, i] = velocity[i]
        for j in range(3):
            history.mat_eb[epoch, i, j] = state.mat_eb[i, j]
        for k in range(s.STATES):
            state.clone_rows[i, k] = outputs[i, k] if is_output else 0.0
        state.clone_rows[i, s.CLONE + i] = 0.0 if is_output else 1.0
        if is_output:
            x[s.CLONE + i] += history.delta[epoch, 1, i]
            auxiliary[s.EPOCH_VELOCITY + i] = velocity[i]
    if is_output:
        auxiliary[s.TURN_RAD] = auxiliary[s.TURN_VARIANCE_RAD2] = auxiliary[s.ELAPSED_S] = 0.0
        auxiliary[s.HAS_CLONE] = 1.0


def _keyed_by(source_hash: int) -> Callable[..., int]:
    @kernel
    def run_forward(
        state: State,
        model: Model,
        samples: Samples,
        sample: int,
        measurements: Measurements,
        history: History,
        limits: Limits,
        scratch: Array,
    ) -> int:
        """Takes the filter through the epochs, filling the `history`, and says how many it passed.

        It stops early where the samples break off, or the filter diverges, coasts too long or exceeds its `limits`.
        `sample` is the first one after the state's stamp.
        """
        _ = source_hash
        x, covariance, auxiliary = state.estimate, state.covariance, state.auxiliary
        work, outputs, noise, lower = scratch[0], scratch[1, :9], scratch[2], scratch[3]
        sums, error, residual = scratch[4, 0], scratch[4, 1], scratch[4, 2]
        is_car = model.vehicle_axes[0, 0] != 0 or model.vehicle_axes[0, 1] != 0 or model.vehicle_axes[0, 2] != 0
        for epoch in range(len(measurements.true_ns)):
            if _must_stop(state, limits):
                return epoch
            for k in range(s.STATES):
                sums[k] = error[k] = 0.0

            # Navigate to the epoch.
            true_ns, start_ns, offset_ns = (
                measurements.true_ns[epoch],
                state.stamp_ns[0],
                np.int64(x[s.TIME_OFFSET] * 1e9),
            )
            midway = plus(three(x, s.POSITION), (true_ns - offset_ns - start_ns) * 0.5e-9, three(x, s.VELOCITY))
            up, gravity = strapdown.normal_gravity(midway)
            down = plus((0.0, 0.0, 0.0), -gravity, up)
            sample, rate = strapdown.integrate(state, samples, sample, true_ns - offset_ns, down, sums)
            if sample == 0:
                return epoch
            antenna, velocity = strapdown.antenna_at(state, rate, true_ns)

            # Predict the errors.
            dt = (state.stamp_ns[0] - start_ns) * 1e-9 + 1e-12  # Two epochs may share an instant.
            phi, decay, shared = history.transition[epoch], history.decay[epoch], history.cross[epoch]
            for k in range(s.COUPLED, s.STATES):
                decay[k] = math.exp(-model.decay_per_s[k] * dt) if model.decay_per_s[k] else 1.0
                x[k] *= decay[k]
            prediction.fill_transition(state, sums, dt, up, gravity, phi)
            prediction.propagate(covariance, phi, decay, work)
            prediction.add_process_noise(state, model, sums, dt, work)
            prediction.add_second_order(state, sums, dt, up)
            prediction.add_turn(state, sums, dt, up)
            auxiliary[s.UNAIDED_S] += dt
            prediction.fill_output_rows(state, velocity, sums, dt, down, outputs)
            prediction.delta_and_dp(
                state, antenna, outputs, error, shared, history.delta[epoch, 0], history.dp[epoch, 0]
            )

            # Update, by GNSS and then by the constraints.
            aided, still, span_s = False, False, auxiliary[s.UNAIDED_S]
            for kind in range(s.UPDATE_KINDS):
                if kind == s.BY_DISPLACEMENT:
                    due = auxiliary[s.HAS_CLONE] > 0 and not math.isnan(measurements.displacement_ecef_m[epoch, 0])
                elif kind == s.BY_POSITION:
                    due = not math.isnan(measurements.position_ecef_m[epoch, 0])
                elif kind == s.BY_ZERO_VELOCITY:
                    due = still = dt > SHORTEST_ZUPT_STEP_S and updates.is_stationary(state, sums, dt, error, aided)
                elif kind == s.BY_ZERO_RATE:
                    due = still
                else:
                    due = is_car and not still and dt > SHORTEST_ZUPT_STEP_S
                if not due:
                    continue
                design, gain, innovation = (
                    history.design[epoch, kind],
                    history.gain[epoch, kind],
                    history.innovation[epoch, kind],
                )
                updates.fill_measurement(
                    kind, state, measurements, epoch, antenna, outputs, sums, dt, design, residual, noise
                )
                if kind == s.BY_NON_HOLONOMIC:
                    updates.fill_non_holonomic(state, model.vehicle_axes, sums, dt, design, residual, noise)
                for i in range(3):
                    for k in range(s.STATES):
                        residual[i] -= design[i, k] * error[k]
                product(design, covariance, gain)
                chi_square = updates.whiten(design, gain, residual, noise, lower, innovation)
                if kind >= s.BY_ZERO_VELOCITY and chi_square > updates.GATE:
                    auxiliary[s.STATIONARY], still = 0.0, False
                    continue
                if kind < s.BY_ZERO_VELOCITY and not aided:
                    aided, auxiliary[s.UNAIDED_S] = True, 0.0
                    updates.adapt_noise(auxiliary, chi_square, innovation, lower)
                if chi_square > updates.GATE:
                    updates.inflate_covariance(state, kind, residual, noise, span_s)
                    product(design, covariance, gain)
                    updates.whiten(design, gain, residual, noise, lower, innovation)
                updates.correct(covariance, error, design, gain, lower, innovation)
                history.updated[epoch, kind] = True

            prediction.delta_and_dp(
                state, antenna, outputs, error, shared, history.delta[epoch, 1], history.dp[epoch, 1]
            )
            updates.feed_back(state, error)
            _record(
                state,
                strapdown.antenna_at(state, rate, true_ns)[1],
                outputs,
                measurements.is_output[epoch],
                history,
                epoch,
            )
        return len(measurements.true_ns)

    return run_forward


run_forward = _keyed_by(SOURCE_HASH)
