"""Finds the attitude with no help: level from gravity, and heading from whichever guess best explains the motion."""

import numpy as np

from slipmend.navigation.inertial import states as s
from slipmend.navigation.inertial.filtering import Run
from slipmend.navigation.inertial.grades import Noise
from slipmend.navigation.inertial.nodes import Nodes
from slipmend.navigation.inertial.rotations import angle_about_rad, frame_along, rotation
from slipmend.navigation.inertial.states import Model, Samples, State
from slipmend.schemas.geodesy import EARTH_RATE_RAD_S, enu_axes
from slipmend.schemas.table import Array

LEVELLING_NS = 500_000_000  # long enough to average vibration and a walker's step, short against a turn
ROUGH_POSITION_M, ROUGH_VELOCITY_M_S = 100.0, 100.0  # the first updates settle both
ROUGH_TILT_RAD = np.radians(15)  # a vehicle that accelerates at a quarter of gravity
GUESSES = 6  # the filter draws in from half their spacing with ease
GUESS_SIGMA_RAD = np.pi / GUESSES
FOUND_SIGMA_RAD = np.radians(5)  # of an angle that later data has given; wide, since the filter meets that data again
AGREEMENT_RAD = np.radians(15)  # guesses that end this near to each other have found one heading
REFUTING_COST = 30.0  # a likelihood ratio of three million
MANOEUVRE_M_S = 0.3  # a smaller change of velocity says nothing of the heading
LOOSEST_RAD = np.radians(70)  # of a filter that is searching
REFINEMENTS = 2

_ATTITUDE, _VELOCITY = slice(s.ATTITUDE, s.ATTITUDE + 3), slice(s.VELOCITY, s.VELOCITY + 3)


def levelled(noise: Noise, samples: Samples, position_e_m: Array, true_ns: int, offset_s: float) -> State:
    """A new filter with any heading."""
    stamp_ns = true_ns - int(offset_s * 1e9)
    first, last = np.searchsorted(samples.stamp_ns, (stamp_ns, stamp_ns + LEVELLING_NS))
    force_b = samples.reading[first : last + 1, :3].mean(0, np.float64)
    up = enu_axes(position_e_m)[2]
    estimate, sigma, memory = np.zeros(s.STATES), np.zeros(s.STATES), np.zeros(s.MEMORY)
    estimate[s.POSITION : s.VELOCITY], estimate[s.TIME_OFFSET] = position_e_m, offset_s
    sigma[s.POSITION : s.VELOCITY], sigma[_VELOCITY] = ROUGH_POSITION_M, ROUGH_VELOCITY_M_S
    sigma[s.ACCEL_BIAS : s.GYRO_BIAS] = max(noise.accel_turn_on_m_s2, noise.accel_bias_m_s2)
    # Until the heading is known, the Earth's rate is as good as a bias.
    sigma[s.GYRO_BIAS : s.CHI] = max(noise.gyro_turn_on_rad_s, noise.gyro_bias_rad_s, EARTH_RATE_RAD_S)
    sigma[s.CHI : s.TIME_OFFSET], sigma[s.TIME_OFFSET] = 1.0, noise.time_sigma_s
    sigma[s.GYRO_SCALE : s.ACCEL_SCALE], sigma[s.ACCEL_SCALE :] = noise.gyro_scale, noise.accel_scale
    covariance = np.diag(sigma**2)
    covariance[_ATTITUDE, _ATTITUDE] = _attitude_covariance(up, ROUGH_TILT_RAD, GUESS_SIGMA_RAD)
    memory[s.NOISE_SCALE] = 1.0
    mat_eb = frame_along(up) @ frame_along(force_b + 1e-9).T
    return State(estimate, mat_eb, covariance, np.eye(3, s.STATES), memory, np.array([stamp_ns]))


def aligned(state: State, is_new: bool, model: Model, samples: Samples, nodes: Nodes) -> tuple[State, bool]:
    """The filter as it should stand before `nodes`, given what they show, and whether its heading is now known."""
    up = enu_axes(state.estimate[s.POSITION : s.VELOCITY])[2]
    first = _Trial(_turned(state, up, 0.0, GUESS_SIGMA_RAD), model, samples, nodes)
    if not first.run.passed:
        return first.start, False
    first.run.smooth(0, first.run.passed, first.run.passed)
    if first.run.passed == len(nodes) and not _manoeuvres(first.run):
        return (_refined(first, up, True, GUESS_SIGMA_RAD) if is_new else first.start), False

    angles_rad = 2 * np.pi * np.arange(1, GUESSES) / GUESSES
    trials = [first, *(_Trial(_turned(state, up, a, GUESS_SIGMA_RAD), model, samples, nodes) for a in angles_rad)]
    best = min(trials, key=lambda trial: (-trial.run.passed, trial.cost))
    rivals = [t for t in trials if t.run.passed == best.run.passed and t.cost < best.cost + REFUTING_COST]
    apart_rad = angle_about_rad(np.array([t.end.mat_eb for t in rivals]) @ best.end.mat_eb.T, up)
    sigma_rad = np.sqrt(up @ best.end.covariance[_ATTITUDE, _ATTITUDE] @ up)
    known = bool(np.abs(apart_rad).max() < AGREEMENT_RAD and sigma_rad < AGREEMENT_RAD)
    for _ in range(REFINEMENTS - 1):
        best = _Trial(_refined(best, up, is_new, GUESS_SIGMA_RAD), model, samples, nodes)
    return _refined(best, up, is_new, FOUND_SIGMA_RAD if known else GUESS_SIGMA_RAD), known


def any_direction_m2(move_e_m: Array, position_e_m: Array) -> Array:
    """The covariance of moves whose horizontal direction is unknown, as it is until the heading is found."""
    level = enu_axes(position_e_m)[:, :2]
    return np.asarray(np.square(level @ move_e_m[..., None]).sum(1, keepdims=True) * (level.transpose(0, 2, 1) @ level))


class _Trial:
    def __init__(self, start: State, model: Model, samples: Samples, nodes: Nodes) -> None:
        self.start, self.end, self.run = start, start.copy(), Run(model, samples, nodes)
        self.run.forward(self.end, len(nodes), LOOSEST_RAD)
        self.cost = self.end.memory[s.COST]


def _manoeuvres(run: Run) -> bool:
    aided = np.flatnonzero(run.tape.updated[:, : s.BY_ZERO_VELOCITY].any(1))
    return len(aided) > 1 and np.ptp(run.smoothed_velocity_e_m_s(aided), axis=0).max() > MANOEUVRE_M_S


def _refined(trial: _Trial, up: Array, is_new: bool, sigma_rad: float) -> State:
    """The trial's start, with the heading that smoothing gives it; for a new filter, the tilt and velocity too."""
    if not trial.run.passed:
        return trial.start
    trial.run.smooth(0, 1, trial.run.passed)
    if not is_new:
        return _turned(trial.start, up, trial.run.correction[0, 6:] @ up, sigma_rad)
    state = trial.start.copy()
    state.mat_eb[:] = trial.run.smoothed_mat_eb(0)
    state.estimate[_VELOCITY] = trial.run.smoothed_velocity_e_m_s(0)
    state.covariance[_ATTITUDE, _ATTITUDE] = _attitude_covariance(up, min(sigma_rad, ROUGH_TILT_RAD), sigma_rad)
    return state


def _turned(state: State, up: Array, angle_rad: float, sigma_rad: float) -> State:
    """Another heading, with the tilt and the sensors' errors as well known as before."""
    turned, turn = state.copy(), rotation(angle_rad * up)
    turned.mat_eb[:] = turn @ state.mat_eb
    if state.memory[s.STILL]:  # The bias has been measured beside the Earth's rate as the old heading saw it.
        turned.estimate[s.GYRO_BIAS : s.CHI] += EARTH_RATE_RAD_S * (state.mat_eb[2] - turned.mat_eb[2])
    level = np.eye(3) - np.outer(up, up)
    change = np.eye(s.STATES)
    change[_ATTITUDE, _ATTITUDE] = turn @ level
    for first in (s.CLONE, s.POSITION, s.VELOCITY):  # These errors grew from the tilt's, so they turn with it.
        change[first : first + 3, first : first + 3] = turn
    change[s.CHI : s.TIME_OFFSET, s.CHI : s.TIME_OFFSET] = rotation(np.array([0.0, 0.0, angle_rad]))
    covariance = change @ state.covariance @ change.T
    turned.covariance[:] = (covariance + covariance.T) / 2
    turned.covariance[_ATTITUDE, _ATTITUDE] += _attitude_covariance(up, 0.0, sigma_rad)
    turned.clone_rows[:, _ATTITUDE] = turn @ state.clone_rows[:, _ATTITUDE] @ turn.T
    return turned


def _attitude_covariance(up: Array, tilt_rad: float, heading_rad: float) -> Array:
    return np.asarray(tilt_rad**2 * np.eye(3) + (heading_rad**2 - tilt_rad**2) * np.outer(up, up))
