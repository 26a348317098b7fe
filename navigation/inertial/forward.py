"""The compiled forward pass: strapdown navigation, and the Kalman filter that corrects it.

They share a file because the compile cache sees edits to one file only. Plain loops keep the compile short.
"""

import math

import numpy as np

from slipmend.navigation.inertial import states as s
from slipmend.navigation.inertial.states import Aids, Limits, Model, Samples, State, Tape, Trace
from slipmend.schemas.geodesy import EARTH_RATE_RAD_S, ECCENTRICITY_SQUARED, FLATTENING, SEMI_MAJOR_AXIS_M
from slipmend.schemas.kernel import kernel, subkernel
from slipmend.schemas.table import Array

Vector = tuple[float, float, float]

# WGS 84's normal gravity: at the equator, Somigliana's constant, and the ratio of centrifugal force to gravity.
EQUATOR_GRAVITY_M_S2, SOMIGLIANA, CENTRIFUGAL_RATIO = 9.7803253359, 0.00193185265241, 0.00344978650684

LONGEST_DROPOUT_NS = 2_100_000_000  # beyond it the attitude is anyone's guess, and the filter starts again
LONGEST_COAST_S = 600.0  # without GNSS for longer, the errors outgrow their linear model
GATE = 25.0  # chi-square with three degrees of freedom: honest data passes all but 2 in 100,000 times
LOST_TILT_RAD = 0.02  # added to the attitude's sigma while updates go on failing
MOST_MISFITS = 8  # so many failed updates in a row mean that the filter is lost
ADAPTATION = 0.03  # the noise scales follow the innovations of the last thirty updates or so
LARGEST_COUNTED = 12.0  # of one update's chi-square, so that a few outliers do not swell the noise
LARGEST_NOISE_SCALE = 1e4  # enough for a grade that is declared far too good; the scales never fall below 1
LEAST_SWAY_M_S2 = 0.1  # a smaller horizontal force is mostly error, and must not seem to reveal the heading
STILL_SPEED_M_S = 0.02  # GNSS shows a standstill below this, and it is the sigma of a zero-velocity update
STILL_FORCE_M_S2 = 0.005  # a change of force that, beyond the noise, ends a standstill
STILL_RATE_RAD_S = 3e-4  # likewise; a parked vehicle rocks by about this much
STILL_SIGMAS, CREEP_SIGMAS = 4.0, 2.5  # how far one step's reading may stray, and the mean of the last seconds
STILL_AVERAGING_S = 2.0
CREEP_M_S2 = 0.03  # an acceleration that may have gone unseen for that long
SECOND_ORDER_S = 2.0  # how long an attitude error keeps its size, for its square to count as noise

# Where a step's integrals lie in its array of sums: of the attitude matrix, the readings, their noise densities,
# and the force in e, once and twice.
_MAT, _READING, _DENSITY, _FORCE, _FORCE_TWICE, _SUMS = 0, 9, 15, 21, 24, 27


@subkernel
def _three(values: Array, first: int) -> Vector:
    return values[first], values[first + 1], values[first + 2]


@subkernel
def _dot(a: Vector, b: Vector) -> float:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@subkernel
def _cross(a: Vector, b: Vector) -> Vector:
    return a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]


@subkernel
def _plus(a: Vector, factor: float, b: Vector) -> Vector:
    return a[0] + factor * b[0], a[1] + factor * b[1], a[2] + factor * b[2]


@subkernel
def _times(mat: Array, a: Vector) -> Vector:
    return (
        mat[0, 0] * a[0] + mat[0, 1] * a[1] + mat[0, 2] * a[2],
        mat[1, 0] * a[0] + mat[1, 1] * a[1] + mat[1, 2] * a[2],
        mat[2, 0] * a[0] + mat[2, 1] * a[1] + mat[2, 2] * a[2],
    )


@subkernel
def _rotated(a: Vector, angle: Vector) -> Vector:
    """Rodrigues' formula, by a series that is exact for the turn of one sample."""
    square = _dot(angle, angle)
    once = _cross(angle, a)
    turned = _plus(a, 1 - square * (1 / 6 - square * (1 / 120 - square * (1 / 5040))), once)
    return _plus(turned, 0.5 - square * (1 / 24 - square * (1 / 720 - square * (1 / 40320))), _cross(angle, once))


@subkernel
def _product(a: Array, b: Array, out: Array) -> None:
    """a @ b into the first rows of `out`. Most of `a` is zero."""
    for i in range(a.shape[0]):
        for j in range(b.shape[1]):
            out[i, j] = 0.0
        for k in range(a.shape[1]):
            factor = a[i, k]
            if factor != 0.0:
                for j in range(b.shape[1]):
                    out[i, j] += factor * b[k, j]


@subkernel
def _inner(a: Array, row: int, b: Array, other: int) -> float:
    """Of two rows; most of the first is zero."""
    total = 0.0
    for k in range(s.STATES):
        if a[row, k] != 0.0:
            total += a[row, k] * b[other, k]
    return total


# ---- Strapdown


@subkernel
def _gravity(position: Vector) -> tuple[Vector, float]:
    """The ellipsoid's upward normal (Bowring), and the size of normal gravity."""
    x, y, z = position
    from_axis, focal = math.sqrt(x * x + y * y) + 1e-9, ECCENTRICITY_SQUARED * SEMI_MAJOR_AXIS_M
    reduced = math.sqrt(z * z + (from_axis * (1 - FLATTENING)) ** 2)
    sin, cos = z / reduced, from_axis * (1 - FLATTENING) / reduced
    sin, cos = z + focal / (1 - FLATTENING) * sin * sin * sin, from_axis - focal * cos * cos * cos
    norm = math.sqrt(sin * sin + cos * cos)
    sin, cos = sin / norm, cos / norm
    root = math.sqrt(1 - ECCENTRICITY_SQUARED * sin * sin)
    height = (from_axis * cos + z * sin) / SEMI_MAJOR_AXIS_M - root
    thinning = 1 - 2 * (1 + FLATTENING + CENTRIFUGAL_RATIO - 2 * FLATTENING * sin * sin) * height + 3 * height * height
    up = (cos * x / from_axis, cos * y / from_axis, sin)
    return up, EQUATOR_GRAVITY_M_S2 * (1 + SOMIGLIANA * sin * sin) / root * thinning


@subkernel
def _sensed(x: Array, reading: Array, sample: int, share: float) -> tuple[Vector, Vector]:
    """The force and the rate, `share` of the way from the sample before, less the sensors' errors."""
    rest, before, after, a, g = 1 - share, reading[sample - 1], reading[sample], s.ACCEL_SCALE, s.GYRO_SCALE
    f = rest * before[0] + share * after[0], rest * before[1] + share * after[1], rest * before[2] + share * after[2]
    w = rest * before[3] + share * after[3], rest * before[4] + share * after[4], rest * before[5] + share * after[5]
    f_error = x[a] * f[0], x[a + 1] * f[0] + x[a + 2] * f[1], _dot(_three(x, a + 3), f)
    w_error = _dot(_three(x, g + 0), w), _dot(_three(x, g + 3), w), _dot(_three(x, g + 6), w)
    return (
        _plus(_plus(f, -1.0, f_error), -1.0, _three(x, s.ACCEL_BIAS)),
        _plus(_plus(w, -1.0, w_error), -1.0, _three(x, s.GYRO_BIAS)),
    )


@subkernel
def _strapdown(
    state: State, samples: Samples, sample: int, end_ns: int, gravity: Vector, sums: Array
) -> tuple[int, Vector]:
    """Integrates up to the stamp `end_ns`. Gives the next sample (0 if the samples break off), and the last rate."""
    x, mat, stamps, now_ns = state.estimate, state.mat_eb, samples.stamp_ns, state.stamp_ns[0]
    reading, density = samples.reading, samples.density
    position, velocity = _three(x, s.POSITION), _three(x, s.VELOCITY)
    share = (now_ns - stamps[sample - 1]) / (stamps[sample] - stamps[sample - 1])
    force, rate = _sensed(x, reading, sample, share)
    force_e = _times(mat, force)
    while now_ns < end_ns:
        if now_ns == stamps[sample]:
            sample += 1
        if sample == len(stamps) or stamps[sample] - stamps[sample - 1] > LONGEST_DROPOUT_NS:
            return 0, rate
        next_ns = end_ns if end_ns < stamps[sample] else stamps[sample]
        dt, share = (next_ns - now_ns) * 1e-9, (next_ns - stamps[sample - 1]) / (stamps[sample] - stamps[sample - 1])
        force, next_rate = _sensed(x, reading, sample, share)
        mean_rate = _plus(rate, 0.5, _plus(next_rate, -1.0, rate))
        back = _plus(_plus((0.0, 0.0, 0.0), -dt, mean_rate), -dt * dt / 12, _cross(rate, next_rate))  # with coning
        for i in range(3):
            mat[i, 0], mat[i, 1], mat[i, 2] = _rotated((mat[i, 0], mat[i, 1], mat[i, 2]), back)
        spin = EARTH_RATE_RAD_S * dt
        for j in range(3):
            mat[0, j], mat[1, j] = mat[0, j] + spin * mat[1, j], mat[1, j] - spin * mat[0, j]
        next_force_e = _times(mat, force)
        mean_force = _plus(force_e, 0.5, _plus(next_force_e, -1.0, force_e))
        acceleration = _plus(_plus(gravity, 1.0, mean_force), 2 * EARTH_RATE_RAD_S, (velocity[1], -velocity[0], 0.0))
        position = _plus(position, dt, _plus(velocity, dt / 2, acceleration))
        velocity = _plus(velocity, dt, acceleration)
        for i in range(3):
            sums[_FORCE_TWICE + i] += (sums[_FORCE + i] + mean_force[i] * dt / 2) * dt
            sums[_FORCE + i] += mean_force[i] * dt
            sums[_READING + i] += force[i] * dt
            sums[_READING + 3 + i] += mean_rate[i] * dt
            for j in range(3):
                sums[_MAT + 3 * i + j] += mat[i, j] * dt
        for i in range(6):
            sums[_DENSITY + i] += density[sample, i] * dt
        now_ns, force_e, rate = next_ns, next_force_e, next_rate
    for i in range(3):
        x[s.POSITION + i], x[s.VELOCITY + i] = position[i], velocity[i]
    state.stamp_ns[0] = now_ns
    return sample, rate


@subkernel
def _antenna(state: State, lever_arm: Vector, rate: Vector, true_ns: int) -> tuple[Vector, Vector]:
    """Its position and velocity at a GPS time that is within moments of the strapdown's."""
    x = state.estimate
    velocity = _plus(_three(x, s.VELOCITY), 1.0, _times(state.mat_eb, _cross(rate, lever_arm)))
    position = _plus(_three(x, s.POSITION), 1.0, _times(state.mat_eb, lever_arm))
    return _plus(position, (true_ns - state.stamp_ns[0]) * 1e-9 - x[s.TIME_OFFSET], velocity), velocity


# ---- Prediction


@subkernel
def _add_skew(rows: Array, row: int, column: int, factor: float, a: Vector) -> None:
    for i in range(3):
        j, k = (i + 1) % 3, (i + 2) % 3
        rows[row + j, column + k] -= factor * a[i]
        rows[row + k, column + j] += factor * a[i]


@subkernel
def _transition(state: State, sums: Array, dt: float, up: Vector, gravity: float, phi: Array) -> None:
    """The error dynamics of Eq. 1's states over one step, into the rows `phi`."""
    for i in range(s.COUPLED):
        for k in range(s.STATES):
            phi[i, k] = 0.0
    force, force_twice, earth = _three(sums, _FORCE), _three(sums, _FORCE_TWICE), (0.0, 0.0, EARTH_RATE_RAD_S)
    rise = _dot(force, up)
    if _dot(force, force) - rise * rise < (LEAST_SWAY_M_S2 * dt) ** 2:
        force, force_twice = _plus((0.0, 0.0, 0.0), rise, up), _plus((0.0, 0.0, 0.0), rise * dt / 2, up)
    for i in range(3):
        for j in range(3):
            effect = -sums[_MAT + 3 * i + j]
            phi[s.VELOCITY + i, s.ACCEL_BIAS + j] = phi[s.ATTITUDE + i, s.GYRO_BIAS + j] = effect
            for k in range(3):
                if k <= j:
                    phi[s.VELOCITY + i, s.ACCEL_SCALE + j * (j + 1) // 2 + k] = effect * sums[_READING + k] / dt
                phi[s.ATTITUDE + i, s.GYRO_SCALE + 3 * j + k] = effect * sums[_READING + 3 + k] / dt
            phi[s.VELOCITY + i, s.POSITION + j] = gravity / SEMI_MAJOR_AXIS_M * dt * (3 * up[i] * up[j] - (i == j))
    for k in range(s.STATES):
        tilt = phi[s.ATTITUDE, k], phi[s.ATTITUDE + 1, k], phi[s.ATTITUDE + 2, k]
        on_velocity, on_position = _cross(tilt, force), _cross(tilt, force_twice)
        for i in range(3):
            phi[s.CLONE + i, k] = state.clone_rows[i, k]
            phi[s.POSITION + i, k] = phi[s.VELOCITY + i, k] * dt / 2 + on_position[i] / 3
            phi[s.VELOCITY + i, k] += on_velocity[i] / 2
    for i in range(s.POSITION, s.COUPLED):
        phi[i, i] += 1.0
    for i in range(3):
        phi[s.POSITION + i, s.VELOCITY + i] += dt
    for row, column, factor, vector in (
        (s.POSITION, s.ATTITUDE, -1.0, force_twice),
        (s.VELOCITY, s.ATTITUDE, -1.0, force),
        (s.VELOCITY, s.VELOCITY, -2 * dt, earth),
        (s.ATTITUDE, s.ATTITUDE, -dt, earth),
    ):
        _add_skew(phi, row, column, factor, vector)


@subkernel
def _propagate(covariance: Array, phi: Array, decay: Array, work: Array) -> None:
    """P becomes Phi P Phi^T."""
    _product(phi, covariance, work)
    for i in range(s.COUPLED, s.STATES):
        for j in range(s.STATES):
            covariance[i, j] *= decay[i] * decay[j]
    for i in range(s.COUPLED):
        for j in range(i + 1):
            covariance[i, j] = covariance[j, i] = _inner(phi, i, work, j)
        for j in range(s.COUPLED, s.STATES):
            covariance[i, j] = covariance[j, i] = work[i, j] * decay[j]


@subkernel
def _add_process_noise(state: State, model: Model, sums: Array, dt: float, work: Array) -> None:
    """Each source of noise is a row of `work`: its effect, at one sigma, on the errors at the step's end."""
    x, covariance = state.estimate, state.covariance
    force = _three(sums, _FORCE)
    for sensor in range(6):
        axis, sigma = sensor % 3, math.sqrt(sums[_DENSITY + sensor] * state.memory[s.NOISE_SCALE])
        along = state.mat_eb[0, axis] * sigma, state.mat_eb[1, axis] * sigma, state.mat_eb[2, axis] * sigma
        leak = _cross(along, force)
        # White noise over a step is, to its integrals, a mean part and a ramp that is independent of it.
        for i in range(3):
            mean = (along[i] * dt / 2, along[i], 0.0) if sensor < 3 else (leak[i] * dt / 6, leak[i] / 2, along[i])
            ramp = (along[i] * dt, 0.0, 0.0) if sensor < 3 else (leak[i] * dt / 2, leak[i], 0.0)
            for j in range(3):
                work[sensor, s.POSITION + 3 * j + i] = mean[j]
                work[6 + sensor, s.POSITION + 3 * j + i] = ramp[j] / math.sqrt(12.0)
    for source in range(12):
        for i in range(s.POSITION, s.COUPLED):
            for j in range(s.POSITION, s.COUPLED):
                covariance[i, j] += work[source, i] * work[source, j]
    for i in range(s.COUPLED, s.STATES):
        decay = model.decay_per_s[i]
        drive = model.drive_per_s[i] * (state.memory[s.GNSS_NOISE_SCALE] if s.JITTER <= i < s.JITTER + 3 else 1.0)
        covariance[i, i] += drive * (-math.expm1(-2 * decay * dt) / (2 * decay) if decay else dt)
    # A wandering clock moves the instant that the strapdown stands for, not the antenna.
    wander = model.drive_per_s[s.TIME_OFFSET] * dt
    for i in range(3):
        covariance[s.POSITION + i, s.TIME_OFFSET] += wander * x[s.VELOCITY + i]
        covariance[s.TIME_OFFSET, s.POSITION + i] += wander * x[s.VELOCITY + i]
        for j in range(3):
            covariance[s.POSITION + i, s.POSITION + j] += wander * x[s.VELOCITY + i] * x[s.VELOCITY + j]


@subkernel
def _add_second_order(state: State, sums: Array, dt: float, up: Vector) -> None:
    """A large attitude error also shortens the force, by half its square. The linear model takes that as noise."""
    covariance, force, tilt, heading = state.covariance, _three(sums, _FORCE), 0.0, 0.0
    for i in range(3):
        tilt += covariance[s.ATTITUDE + i, s.ATTITUDE + i]
        heading += up[i] * _dot(_three(covariance[s.ATTITUDE + i], s.ATTITUDE), up)
    tilt -= heading
    sway = _plus(force, -_dot(force, up), up)
    lasting = (SECOND_ORDER_S + 2 * state.memory[s.UNAIDED_S]) / dt  # The error keeps its sign until an update.
    for i in range(3):
        covariance[s.VELOCITY + i, s.VELOCITY + i] += lasting * tilt * tilt / 4 * _dot(force, force)
        for j in range(3):
            covariance[s.VELOCITY + i, s.VELOCITY + j] += lasting * 0.75 * heading * heading * sway[i] * sway[j]


@subkernel
def _add_turn(state: State, sums: Array, dt: float, up: Vector) -> None:
    """The rotation about the vertical, for the phases' wind-up."""
    memory, drift, scale, noise = state.memory, 0.0, 0.0, 0.0
    turn, mat = -EARTH_RATE_RAD_S * up[2] * dt, state.mat_eb
    for j in range(3):
        turn += _dot(up, (sums[_MAT + j], sums[_MAT + 3 + j], sums[_MAT + 6 + j])) * sums[_READING + 3 + j] / dt
        share = _dot(up, (mat[0, j], mat[1, j], mat[2, j])) ** 2
        drift += share * state.covariance[s.GYRO_BIAS + j, s.GYRO_BIAS + j]
        scale += share * state.covariance[s.GYRO_SCALE + 4 * j, s.GYRO_SCALE + 4 * j]
        noise += share * sums[_DENSITY + 3 + j] * memory[s.NOISE_SCALE]
    noise += drift * dt * (dt + 2 * memory[s.ELAPSED_S]) + scale * turn * (turn + 2 * memory[s.TURN_RAD])
    memory[s.TURN_VARIANCE_RAD2] += noise
    memory[s.TURN_RAD] += turn
    memory[s.ELAPSED_S] += dt


# ---- Updates


@subkernel
def _output_rows(
    state: State, lever_arm: Vector, velocity: Vector, sums: Array, dt: float, down: Vector, rows: Array
) -> None:
    """How the errors of the tape's nine outputs follow from those of the states, into zeroed `rows`."""
    rate_e = _times(state.mat_eb, _three(sums, _READING + 3))
    for i in range(3):
        rows[i, s.CLONE + i], rows[i, s.JITTER + i] = -1.0, 1.0
        rows[i, s.POSITION + i] = rows[3 + i, s.VELOCITY + i] = rows[6 + i, s.ATTITUDE + i] = 1.0
        rows[i, s.TIME_OFFSET] = -velocity[i]
        rows[3 + i, s.TIME_OFFSET] = -sums[_FORCE + i] / dt - down[i]
        rows[6 + i, s.TIME_OFFSET] = -rate_e[i] / dt
    _add_skew(rows, np.int64(0), np.int64(s.ATTITUDE), -1.0, _times(state.mat_eb, lever_arm))


@subkernel
def _whiten(design: Array, gain: Array, residual: Array, noise: Array, lower: Array, innovation: Array) -> float:
    """Factors the innovation's covariance into `lower`, whitens the residual, and gives its chi-square."""
    misfit = 0.0
    for i in range(3):
        innovation[i] = residual[i]
        for j in range(i + 1):
            value = noise[i, j] + _inner(design, i, gain, j)
            for k in range(j):
                value -= lower[i, k] * lower[j, k]
            lower[i, j] = math.sqrt(value) if i == j else value / lower[j, j]
            innovation[i] = innovation[i] / lower[i, i] if i == j else innovation[i] - lower[i, j] * innovation[j]
        misfit += innovation[i] * innovation[i]
    return misfit


@subkernel
def _correct(covariance: Array, error: Array, design: Array, gain: Array, lower: Array, innovation: Array) -> None:
    """The Kalman update. Leaves `design` and `gain` whitened."""
    for i in range(3):
        for j in range(i):
            for k in range(s.STATES):
                design[i, k] -= lower[i, j] * design[j, k]
                gain[i, k] -= lower[i, j] * gain[j, k]
        for k in range(s.STATES):
            design[i, k] /= lower[i, i]
            gain[i, k] /= lower[i, i]
            error[k] += gain[i, k] * innovation[i]
    for j in range(s.STATES):
        a, b, c = gain[0, j], gain[1, j], gain[2, j]
        for k in range(s.STATES):
            covariance[j, k] -= a * gain[0, k] + b * gain[1, k] + c * gain[2, k]


@subkernel
def _stands(state: State, sums: Array, dt: float, error: Array, aided: bool) -> bool:
    """A standstill begins when GNSS shows one, and lasts while the IMU goes on reading what it read then."""
    memory, covariance, speed, doubt, steady = state.memory, state.covariance, 0.0, 0.0, True
    weight = dt / (dt + STILL_AVERAGING_S)
    for i in range(6):
        change, noise = sums[_READING + i] / dt - memory[s.REST_READING + i], math.sqrt(sums[_DENSITY + i]) / dt
        steady &= abs(change) < STILL_SIGMAS * noise + (STILL_FORCE_M_S2 if i < 3 else STILL_RATE_RAD_S)
        if aided:
            memory[s.REST_READING + i] += change * (weight if memory[s.STILL] else 1.0)
        if i < 3:  # A vehicle that creeps off shows only in a longer mean.
            recent = memory[s.RECENT_FORCE + i] = (
                0.0 if aided else (1 - weight) * memory[s.RECENT_FORCE + i] + weight * change
            )
            steady &= abs(recent) < CREEP_SIGMAS * noise * math.sqrt(weight) + STILL_FORCE_M_S2
            speed += (state.estimate[s.VELOCITY + i] + error[s.VELOCITY + i]) ** 2
            doubt += covariance[s.VELOCITY + i, s.VELOCITY + i]
    shown = speed < STILL_SPEED_M_S**2 and doubt < (STILL_SIGMAS * STILL_SPEED_M_S) ** 2
    if memory[s.STILL] and not steady and memory[s.UNAIDED_S] > STILL_AVERAGING_S:  # It may have begun earlier.
        for i in range(3):
            covariance[s.VELOCITY + i, s.VELOCITY + i] += (CREEP_M_S2 * STILL_AVERAGING_S) ** 2
            covariance[s.ACCEL_BIAS + i, s.ACCEL_BIAS + i] += CREEP_M_S2**2
    memory[s.STILL] = 1.0 if steady and (shown if aided else memory[s.STILL] > 0) else 0.0
    return memory[s.STILL] > 0


@subkernel
def _judge(memory: Array, misfit: float, innovation: Array, lower: Array) -> None:
    """Keeps count of how well GNSS and the IMU agree, and scales the noise of each to match.

    Large innovations call for more noise. If one follows another's sign it is the IMU's; if they alternate, GNSS's.
    """
    capped = misfit if misfit < GATE else GATE
    memory[s.COST] += capped + GATE * math.log(misfit / capped if misfit > GATE else 1.0)
    memory[s.COST] += 2 * math.log(lower[0, 0] * lower[1, 1] * lower[2, 2])
    memory[s.MISFITS] = memory[s.MISFITS] + 1 if misfit > GATE else 0.0
    counted = misfit if misfit < LARGEST_COUNTED else LARGEST_COUNTED
    shrink, persistence = math.sqrt(counted / (misfit + 1e-12)), 0.0
    for i in range(3):
        persistence += innovation[i] * shrink * memory[s.LAST_INNOVATION + i] / 3
        memory[s.LAST_INNOVATION + i] = innovation[i] * shrink
    for index, sign in ((s.NOISE_SCALE, 2.0), (s.GNSS_NOISE_SCALE, -2.0)):
        scale = memory[index] * math.exp(ADAPTATION * (counted / 3 - 1 + sign * persistence))
        memory[index] = 1.0 if scale < 1 else scale if scale < LARGEST_NOISE_SCALE else LARGEST_NOISE_SCALE


@subkernel
def _yield(state: State, kind: int, residual: Array, noise: Array, span_s: float) -> None:
    """Makes room for an update that fails the gate. One alone is an outlier; after that the filter doubts itself."""
    misfits, covariance = state.memory[s.MISFITS], state.covariance
    for i in range(3):
        for j in range(3):
            excess = residual[i] * residual[j]
            noise[i, j] += excess * (0.25 if misfits < 2 else 1 / GATE)
            if misfits >= 2 and kind == s.BY_POSITION:  # The positions have jumped, which is no move of the antenna.
                for row in range(s.CLONE if state.memory[s.HAS_CLONE] else s.POSITION, s.VELOCITY, 3):
                    for column in range(s.CLONE if state.memory[s.HAS_CLONE] else s.POSITION, s.VELOCITY, 3):
                        covariance[row + i, column + j] += excess
            if misfits >= (3 if kind == s.BY_POSITION else 2):  # The velocity has been wrong since the last update.
                covariance[s.POSITION + i, s.POSITION + j] += excess
                covariance[s.POSITION + i, s.VELOCITY + j] += excess / span_s
                covariance[s.VELOCITY + i, s.POSITION + j] += excess / span_s
                covariance[s.VELOCITY + i, s.VELOCITY + j] += excess / (span_s * span_s)
        if misfits >= 4:  # And still it goes wrong, so the tilt is.
            covariance[s.ATTITUDE + i, s.ATTITUDE + i] += LOST_TILT_RAD**2


@subkernel
def _measurement(
    kind: int,
    state: State,
    aids: Aids,
    node: int,
    antenna: Vector,
    outputs: Array,
    sums: Array,
    dt: float,
    design: Array,
    residual: Array,
    noise: Array,
) -> None:
    x = state.estimate
    for i in range(3):
        for j in range(3):
            noise[i, j] = 0.0
        for k in range(s.STATES):
            design[i, k] = outputs[i, k] if kind < s.BY_ZERO_VELOCITY else 0.0
        if kind == s.BY_ZERO_VELOCITY:
            design[i, s.VELOCITY + i], residual[i], noise[i, i] = 1.0, -x[s.VELOCITY + i], STILL_SPEED_M_S**2
        elif kind == s.BY_ZERO_RATE:
            design[i, s.GYRO_BIAS + i] = 1.0
            residual[i] = sums[_READING + 3 + i] / dt - EARTH_RATE_RAD_S * state.mat_eb[2, i]
            noise[i, i] = sums[_DENSITY + 3 + i] * state.memory[s.NOISE_SCALE] / (dt * dt) + STILL_RATE_RAD_S**2
        else:
            if kind == s.BY_DISPLACEMENT:
                residual[i] = aids.displacement_e_m[node, i] - (antenna[i] - x[s.CLONE + i])
                for j in range(3):
                    noise[i, j] = aids.displacement_covariance_e_m2[node, i, j]
            else:
                design[i, s.CLONE + i], residual[i] = 0.0, aids.position_e_m[node, i] - antenna[i]
                for j in range(3):
                    design[i, s.CHI + j], noise[i, j] = (
                        aids.chi_axes_e_m[node, i, j],
                        aids.white_covariance_e_m2[node, i, j],
                    )
                    residual[i] -= design[i, s.CHI + j] * x[s.CHI + j]


@subkernel
def _delta_and_dp(
    state: State, antenna: Vector, outputs: Array, error: Array, cross: Array, delta: Array, dp: Array
) -> None:
    """Eq. 2 and Eq. 3. The clone's covariance with the present is Eq. 3's Phi P(t)+, so the four terms are G P G^T."""
    _product(outputs, state.covariance, cross)
    for i in range(3):
        delta[i] = antenna[i] - state.estimate[s.CLONE + i]
        for k in range(s.STATES):
            delta[i] += outputs[i, k] * error[k]
        for j in range(i + 1):
            dp[i, j] = dp[j, i] = _inner(outputs, i, cross, j)


@subkernel
def _feed_back(state: State, error: Array) -> None:
    mat = state.mat_eb
    for j in range(3):
        mat[0, j], mat[1, j], mat[2, j] = _rotated((mat[0, j], mat[1, j], mat[2, j]), _three(error, s.ATTITUDE))
    for k in range(s.STATES):
        if not s.ATTITUDE <= k < s.COUPLED:
            state.estimate[k] += error[k]


@kernel
def run_forward(
    state: State,
    model: Model,
    samples: Samples,
    sample: int,
    aids: Aids,
    tape: Tape,
    trace: Trace,
    limits: Limits,
    scratch: Array,
) -> int:
    """Takes the filter through the nodes, filling the `tape` and the `trace`, and says how many it passed.

    It stops short where the samples break off, or the filter is lost, has coasted too long or passes its `limits`.
    `sample` is the first one after the state's stamp.
    """
    x, covariance, memory = state.estimate, state.covariance, state.memory
    work, outputs, sums, error, residual = scratch[0], scratch[1, :9], scratch[2, 0], scratch[2, 1], scratch[2, 2]
    noise, lower = scratch[3], scratch[4]
    lever_arm, traced = _three(model.lever_arm_b_m, np.int64(0)), 0
    for node in range(len(aids.true_ns)):
        looseness = 0.0
        for i in range(s.ATTITUDE, s.COUPLED):
            looseness += covariance[i, i]
        if (
            memory[s.MISFITS] >= MOST_MISFITS
            or memory[s.UNAIDED_S] > LONGEST_COAST_S
            or not looseness < limits.attitude_rad2
        ):
            return node
        if memory[s.NOISE_SCALE] > limits.noise_scale:
            return node
        true_ns, start_ns, offset_ns = aids.true_ns[node], state.stamp_ns[0], np.int64(x[s.TIME_OFFSET] * 1e9)
        half_s = (true_ns - offset_ns - start_ns) * 0.5e-9
        up, gravity = _gravity(_plus(_three(x, s.POSITION), half_s, _three(x, s.VELOCITY)))
        down = _plus((0.0, 0.0, 0.0), -gravity, up)
        for k in range(s.STATES):
            sums[k] = error[k] = 0.0
            for i in range(9):
                outputs[i, k] = 0.0
        while True:
            tracing = traced < len(trace.true_ns) and trace.true_ns[traced] <= true_ns
            stop_ns = trace.true_ns[traced] if tracing else true_ns
            sample, rate = _strapdown(state, samples, sample, stop_ns - offset_ns, down, sums)
            if sample == 0:
                return node
            antenna, velocity = _antenna(state, lever_arm, rate, stop_ns)
            if not tracing:
                break
            for i in range(3):
                trace.position_e_m[traced, i], trace.velocity_e_m_s[traced, i] = antenna[i], velocity[i]
                for j in range(3):
                    trace.mat_eb[traced, i, j] = state.mat_eb[i, j]
            traced += 1

        dt = (state.stamp_ns[0] - start_ns) * 1e-9 + 1e-12
        decay = tape.decay[node]
        for k in range(s.COUPLED, s.STATES):
            decay[k] = math.exp(-model.decay_per_s[k] * dt) if model.decay_per_s[k] else 1.0
            x[k] *= decay[k]
        _transition(state, sums, dt, up, gravity, tape.transition[node])
        _propagate(covariance, tape.transition[node], decay, work)
        _add_process_noise(state, model, sums, dt, work)
        _add_second_order(state, sums, dt, up)
        _add_turn(state, sums, dt, up)
        memory[s.UNAIDED_S] += dt
        _output_rows(state, lever_arm, velocity, sums, dt, down, outputs)
        _delta_and_dp(state, antenna, outputs, error, tape.cross[node], tape.delta[node, 0], tape.dp[node, 0])

        aided = still = False
        for kind in range(s.UPDATE_KINDS):
            if kind == s.BY_ZERO_VELOCITY:
                still = dt > 0.05 and _stands(state, sums, dt, error, aided)
            measured = aids.displacement_e_m if kind == s.BY_DISPLACEMENT else aids.position_e_m
            if not (still if kind >= s.BY_ZERO_VELOCITY else measured[node, 0] == measured[node, 0]):
                continue
            if kind == s.BY_DISPLACEMENT and not memory[s.HAS_CLONE]:
                continue
            design, gain, innovation = tape.design[node, kind], tape.gain[node, kind], tape.innovation[node, kind]
            _measurement(kind, state, aids, node, antenna, outputs, sums, dt, design, residual, noise)
            for i in range(3):
                for k in range(s.STATES):
                    residual[i] -= design[i, k] * error[k]
            _product(design, covariance, gain)
            misfit = _whiten(design, gain, residual, noise, lower, innovation)
            span_s = memory[s.UNAIDED_S] + 0.1
            if kind >= s.BY_ZERO_VELOCITY and misfit > GATE:
                memory[s.STILL], still = 0.0, False
                continue
            if kind < s.BY_ZERO_VELOCITY and not aided:
                aided, memory[s.UNAIDED_S] = True, 0.0
                _judge(memory, misfit, innovation, lower)
            if misfit > GATE:
                _yield(state, kind, residual, noise, span_s)
                _product(design, covariance, gain)
                _whiten(design, gain, residual, noise, lower, innovation)
            _correct(covariance, error, design, gain, lower, innovation)
            tape.updated[node, kind] = True

        _delta_and_dp(state, antenna, outputs, error, tape.cross[node], tape.delta[node, 1], tape.dp[node, 1])
        _feed_back(state, error)
        velocity = _antenna(state, lever_arm, rate, true_ns)[1]
        for k in range(s.STATES):
            tape.estimate[node, k] = x[k]
        for k in range(s.MEMORY):
            tape.memory[node, k] = memory[k]
        for i in range(3):
            tape.velocity_e_m_s[node, i] = velocity[i]
            for j in range(3):
                tape.mat_eb[node, i, j] = state.mat_eb[i, j]
            for k in range(s.STATES):
                state.clone_rows[i, k] = outputs[i, k] if aids.is_epoch[node] else 0.0
            state.clone_rows[i, s.CLONE + i] = 0.0 if aids.is_epoch[node] else 1.0
            if aids.is_epoch[node]:
                x[s.CLONE + i] += tape.delta[node, 1, i]
                memory[s.EPOCH_VELOCITY + i] = velocity[i]
        if aids.is_epoch[node]:
            memory[s.TURN_RAD] = memory[s.TURN_VARIANCE_RAD2] = memory[s.ELAPSED_S] = 0.0
            memory[s.HAS_CLONE] = 1.0
    return len(aids.true_ns)
