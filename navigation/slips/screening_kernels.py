"""The screener's epoch-by-epoch loops: the code fix, and the search for jumps in time-differenced phase."""

import numpy as np

from slipmend.schemas.kernel import kernel, subkernel
from slipmend.schemas.table import Array

# A misfit counts at this many sigmas: about one false alarm in 10⁵ tests, were the noise Gaussian.
ALARM_SIGMAS = 4.5
# The test for one particular slip, with one sign, can be keener.
EQUAL_SLIP_SIGMAS = 3.7
# Smaller misfits never count. The subtlest slips move the geometry-free phase by 2.5 cm or the range by 10 cm.
MIN_SPREAD_JUMP_M, MIN_RANGE_JUMP_M, MIN_CODE_JUMP_M, MIN_CODE_OUTLIER_M = 0.018, 0.07, 1.0, 10.0
# Among this many satellites the range shows those slips, and the geometry-free phase is needed only for (1, 1).
MANY_SATELLITES, MIN_EQUAL_JUMP_M = 8, 0.032
# Larger ones always count, however noisy the signal, or a slip of one cycle would pass.
MAX_SPREAD_JUMP_M, MAX_SPREAD_RATE_M_S = 0.10, 0.002
MAX_RANGE_NOISE_M, MAX_RANGE_NOISE_M_S = 0.02, 0.0015
# A range that the other satellites check no better than this is checked against its code too.
WEAK_RANGE_TEST_M = 0.6
# A common change of the geometry-free phases beyond this is no turn of the antenna but a slip of all satellites.
MAX_WINDUP_CYCLES = 0.35
# Variances follow about the last 20 epochs. A misfit counts at most as 3 sigmas, so that one slip blinds no test.
VARIANCE_GAIN, VARIANCE_CLIP = 0.05, 9.0
# The ionosphere's rate is averaged over this time. Over steps longer than the second figure, most of a surprise is at
# first taken to be ionosphere. That share is then learnt with the gain.
IONOSPHERE_MEMORY_S, IONOSPHERE_STEP_S, SHARE_GAIN = 30.0, 15.0, 0.1
# A satellite untested for this long is learnt anew, from these first values.
FORGET_S = 600.0
FIRST_IONOSPHERE_RATE_M_S, FIRST_CODE_NOISE_M, FIRST_RANGE_NOISE_M = 0.0008, 0.7, 0.005
# The line of sight turns at most this fast, which changes an error of position into one of range rate.
SIGHT_TURN_RAD_S = 1.5e-4
CONVERGED_M, MAX_ITERATIONS = 50.0, 12

# Columns of a satellite's memory.
RATE, SURPRISE_SHARE, RANGE_VARIANCE, CODE_VARIANCE, TESTED_S, RISEN, SATELLITE_MEMORY = range(7)
# Columns of an epoch's working table, which has a row a satellite. The first three are the range's gradient.
VALUE, WEIGHT, GROUP, RESIDUAL, FREEDOM, CODE_STEP, SPREAD_SIGMAS, SURPRISE, JUMPED, WORK_COLUMNS = range(3, 13)
# Columns of a fit: a position or a move, its covariance, the clock, and how many rows were in excess of the unknowns.
COVARIANCE, CLOCK, REDUNDANCY, FIT_COLUMNS = 3, 12, 13, 14
GROUPS = 7


@subkernel
def _fit(work: Array, count: int, prior_weight: float, sums: Array, fit: Array) -> None:
    """Least squares for a 3-vector with a prior of zero, and for a clock in each group."""
    for group in range(GROUPS):
        for k in range(5):
            sums[group, k] = 0.0
    fit[REDUNDANCY] = 0.0 if prior_weight > 1 else -3.0
    for i in range(count):
        if work[i, WEIGHT] > 0:
            group = int(work[i, GROUP])
            fit[REDUNDANCY] += 1.0 if sums[group, WEIGHT] > 0 else 0.0
            sums[group, WEIGHT] += work[i, WEIGHT]
            for k in range(4):
                sums[group, k] += (work[i, k] - sums[group, k]) * work[i, WEIGHT] / sums[group, WEIGHT]
    for group in range(GROUPS if fit[REDUNDANCY] < 0 else 0):  # Too few rows: keep the matrix invertible.
        prior_weight += 1e-4 * sums[group, WEIGHT]
    xx = yy = zz = prior_weight
    xy = xz = yz = xv = yv = zv = 0.0
    for i in range(count):
        weight, group = work[i, WEIGHT], int(work[i, GROUP])
        if weight > 0:
            x, y, z = work[i, 0] - sums[group, 0], work[i, 1] - sums[group, 1], work[i, 2] - sums[group, 2]
            value = weight * (work[i, VALUE] - sums[group, VALUE])
            xx, yy, zz = xx + weight * x * x, yy + weight * y * y, zz + weight * z * z
            xy, xz, yz = xy + weight * x * y, xz + weight * x * z, yz + weight * y * z
            xv, yv, zv = xv + x * value, yv + y * value, zv + z * value
    a, b, c = yy * zz - yz * yz, xz * yz - xy * zz, xy * yz - xz * yy
    scale = 1 / (xx * a + xy * b + xz * c)
    a, b, c = a * scale, b * scale, c * scale
    d, e, f = (xx * zz - xz * xz) * scale, (xy * xz - xx * yz) * scale, (xx * yy - xy * xy) * scale
    for k, value in enumerate((a, b, c, b, d, e, c, e, f)):
        fit[COVARIANCE + k] = value
    fit[0], fit[1], fit[2] = a * xv + b * yv + c * zv, b * xv + d * yv + e * zv, c * xv + e * yv + f * zv
    fit[CLOCK] = np.nan
    for i in range(count - 1, -1, -1):
        group = int(work[i, GROUP])
        x, y, z = work[i, 0] - sums[group, 0], work[i, 1] - sums[group, 1], work[i, 2] - sums[group, 2]
        work[i, RESIDUAL] = work[i, VALUE] - sums[group, VALUE] - x * fit[0] - y * fit[1] - z * fit[2]
        spread = a * x * x + d * y * y + f * z * z + 2 * (b * x * y + c * x * z + e * y * z)
        work[i, FREEDOM] = 1 - work[i, WEIGHT] * (spread + 1 / sums[group, WEIGHT])
        if work[i, WEIGHT] > 0:
            fit[CLOCK] = sums[group, VALUE] - sums[group, 0] * fit[0] - sums[group, 1] * fit[1]
            fit[CLOCK] -= sums[group, 2] * fit[2]


@subkernel
def _fit_robustly(work: Array, count: int, prior_weight: float, floor_m: float, sums: Array, fit: Array) -> int:
    """Takes the weight from the worst row until all fit. Returns how many lost it."""
    dropped = 0
    while True:
        _fit(work, count, prior_weight, sums, fit)
        worst, worst_score = -1, ALARM_SIGMAS**2
        for i in range(count):
            freedom, residual = work[i, FREEDOM], work[i, RESIDUAL]
            score = residual * residual * work[i, WEIGHT] / freedom
            if freedom > 1e-3 and score > worst_score and abs(residual) > floor_m * freedom:
                worst, worst_score = i, score
        if worst < 0 or fit[REDUNDANCY] <= 0:
            return dropped
        work[worst, WEIGHT], work[worst, JUMPED] = 0.0, 1.0
        dropped += 1


@subkernel
def _median(values: Array, count: int) -> float:
    for i in range(1, count):
        while i > 0 and values[i] < values[i - 1]:
            values[i], values[i - 1] = values[i - 1], values[i]
            i -= 1
    return (values[count // 2] + values[(count - 1) // 2]) / 2


@subkernel
def _learn(variance: float, square: float) -> float:
    return variance + VARIANCE_GAIN * (
        (square if square < VARIANCE_CLIP * variance else VARIANCE_CLIP * variance) - variance
    )


@kernel
def fix_by_code(
    starts: Array, rows: Array, prior_weight: float, spin_s_m: float, carry: bool, work: Array, sums: Array, fits: Array
) -> None:
    """Position and clock at each epoch. `rows` holds satellite x, y, z, range, weight and system.

    `fits` comes in with a first guess of position. With `carry`, a missing guess is the epoch before's result.
    """
    for epoch in range(len(starts) - 1):
        fit, count = fits[epoch], starts[epoch + 1] - starts[epoch]
        guess = fits[epoch - 1] if carry and epoch > 0 else fit
        x0, y0, z0 = guess[0], guess[1], guess[2]
        known = x0 == x0
        x, y, z = (x0, y0, z0) if known else (0.0, 0.0, 0.0)
        converged, by_system = False, count > 6
        for _ in range(MAX_ITERATIONS):
            for i in range(count):
                row = rows[starts[epoch] + i]
                distance = np.sqrt((x - row[0]) ** 2 + (y - row[1]) ** 2 + (z - row[2]) ** 2)
                work[i, 0], work[i, 1] = (x - row[0]) / distance, (y - row[1]) / distance
                work[i, 2] = (z - row[2]) / distance
                work[i, VALUE] = row[VALUE] - distance - spin_s_m * (row[0] * y - row[1] * x)
                work[i, WEIGHT], work[i, GROUP] = row[WEIGHT], row[GROUP] if by_system else 0.0
            floor_m = MIN_CODE_OUTLIER_M if x != 0 else np.inf
            dropped = _fit_robustly(work, count, prior_weight if known else 1e-18, floor_m, sums, fit)
            x, y, z = x + fit[0], y + fit[1], z + fit[2]
            if fit[0] ** 2 + fit[1] ** 2 + fit[2] ** 2 < CONVERGED_M**2:
                converged = (known or fit[REDUNDANCY] >= 0) and (dropped == 0 or fit[REDUNDANCY] > 0)
                break
        if not (converged and 6.3e6**2 < x * x + y * y + z * z < 6.5e6**2):
            x, y, z, fit[CLOCK], fit[COVARIANCE] = x0, y0, z0, np.nan, np.nan
        fit[0], fit[1], fit[2] = x, y, z


@kernel
def find_jumps(
    epochs: Array,
    epoch_starts: Array,
    ranges: Array,
    satellites: Array,
    range_starts: Array,
    steps: Array,
    tracks: Array,
    prior_weight: float,
    satellite_memory: Array,
    spread_variances: Array,
    common_code_variance: Array,
    work: Array,
    sums: Array,
    scratch: Array,
    fits: Array,
    jumped: Array,
) -> None:
    """Tests each epoch's unbroken phases against each other, and fits the antenna's move to those that pass.

    epochs: step in seconds, sigma of position, time. ranges: gradient, modelled change, the clock's variance.
    steps: changes of phase and of code in metres, wavelength, share of the ionosphere, variance of the phase's change.
    """
    for epoch in range(len(epochs)):
        step_s, fit, first = epochs[epoch, 0], fits[epoch], epoch_starts[epoch]
        count = epoch_starts[epoch + 1] - first

        turns = ranged = 0
        for i in range(count):
            ranged += ranges[first + i, 3] == ranges[first + i, 3]
            memory, base = satellite_memory[satellites[first + i]], range_starts[first + i]
            memory[RISEN], memory[TESTED_S] = epochs[epoch, 2] - memory[TESTED_S] > FORGET_S, epochs[epoch, 2]
            if memory[RISEN]:
                memory[RATE], memory[CODE_VARIANCE] = 0.0, FIRST_CODE_NOISE_M**2
                memory[SURPRISE_SHARE] = step_s**2 / (step_s**2 + IONOSPHERE_STEP_S**2)
                memory[RANGE_VARIANCE] = FIRST_RANGE_NOISE_M**2 + 2 * ranges[first + i, 4]
            for j in range(base + 1, range_starts[first + i + 1]):
                if steps[j, 2] - steps[base, 2] > 0.03:
                    spread = steps[base, 0] - steps[j, 0] - (steps[j, 3] - steps[base, 3]) * memory[RATE] * step_s
                    scratch[turns] = spread / (steps[base, 2] - steps[j, 2])
                    turns += 1
                    break
        windup = _median(scratch, turns) if turns > 2 and prior_weight < 1 else 0.0
        windup = windup if abs(windup) < MAX_WINDUP_CYCLES else 0.0

        coded = 0
        for i in range(count):
            memory, base, end = (
                satellite_memory[satellites[first + i]],
                range_starts[first + i],
                range_starts[first + i + 1],
            )
            ionosphere_m, evidence, strength = memory[RATE] * step_s, 0.0, 0.0
            work[i, JUMPED] = work[i, SPREAD_SIGMAS] = 0.0
            modelled = ranges[first + i, 3] == ranges[first + i, 3]
            floor_m = MIN_EQUAL_JUMP_M if modelled and ranged >= MANY_SATELLITES else MIN_SPREAD_JUMP_M
            for j in range(base + 1, end):
                share = steps[j, 3] - steps[base, 3]
                spread = steps[base, 0] - steps[j, 0] - share * ionosphere_m
                misfit = spread - (steps[base, 2] - steps[j, 2]) * windup
                least = steps[base, 4] + steps[j, 4]
                variance = spread_variances[tracks[j]]
                if variance == 0 or memory[RISEN]:
                    variance = 2 * least + (share * FIRST_IONOSPHERE_RATE_M_S * step_s) ** 2
                limit = ALARM_SIGMAS * np.sqrt(variance if variance > least / 2 else least / 2)
                most = MAX_SPREAD_JUMP_M + MAX_SPREAD_RATE_M_S * step_s
                if abs(misfit) > most or (abs(misfit) > limit and abs(misfit) > floor_m):
                    work[i, JUMPED], spread = 1.0, limit / 2 if misfit > 0 else -limit / 2
                if abs(misfit) > MIN_EQUAL_JUMP_M:
                    work[i, SPREAD_SIGMAS] = misfit * ALARM_SIGMAS / limit
                spread_variances[tracks[j]] = _learn(variance, misfit * misfit) + 1e-12
                evidence, strength = evidence + share * spread / variance, strength + share * share / variance
            surprise_m = evidence / (strength + 1 / (MIN_SPREAD_JUMP_M + MAX_SPREAD_RATE_M_S * step_s) ** 2)
            memory[RATE] += surprise_m / (step_s + IONOSPHERE_MEMORY_S)
            ionosphere_m += surprise_m * memory[SURPRISE_SHARE]
            work[i, SURPRISE] = surprise_m / (surprise_m**2 + 1 / strength)

            range_m = weight = code_m = codes = 0.0
            for j in range(base, end):
                phase_m = steps[j, 0] + steps[j, 3] * ionosphere_m - steps[j, 2] * windup
                range_m, weight = range_m + phase_m / steps[j, 4], weight + 1 / steps[j, 4]
                if steps[j, 1] == steps[j, 1]:
                    code_m, codes = code_m + phase_m - steps[j, 1] + steps[j, 3] * ionosphere_m, codes + 1
            for k in range(3):
                work[i, k] = ranges[first + i, k]
            work[i, VALUE], work[i, GROUP], work[i, CODE_STEP] = (
                range_m / weight - ranges[first + i, 3],
                0.0,
                code_m / codes,
            )
            variance = memory[RANGE_VARIANCE] + ranges[first + i, 4] + 1 / weight
            variance += (epochs[epoch, 1] * SIGHT_TURN_RAD_S * step_s) ** 2 / 3
            work[i, WEIGHT] = 1 / variance if work[i, JUMPED] == 0 and work[i, VALUE] == work[i, VALUE] else 0.0
            if codes > 0 and work[i, JUMPED] == 0:
                scratch[coded] = code_m / codes
                coded += 1

        dropped = _fit_robustly(work, count, prior_weight, MIN_RANGE_JUMP_M, sums, fit)
        common_m = _median(scratch, coded) if coded > 2 else 0.0
        variance = common_code_variance[0]
        if coded > 2:
            common_code_variance[0] = _learn(variance, common_m**2) + 1e-6
        # Too few are left to say which satellites jumped, or all jumped alike and the clock took it up.
        everything = dropped > 0 and (fit[REDUNDANCY] < 2 or fit[REDUNDANCY] < dropped)
        alarms = 0.0
        for i in range(count):
            alarms += work[i, JUMPED]
        everything |= alarms > 2 and 3 * alarms > 2 * count
        everything |= abs(common_m) > MIN_CODE_JUMP_M and common_m**2 > ALARM_SIGMAS**2 * variance

        spoilt = everything
        for i in range(count):
            memory, freedom = satellite_memory[satellites[first + i]], work[i, FREEDOM]
            square = (work[i, CODE_STEP] - common_m) ** 2
            checked = fit[REDUNDANCY] > 2 and WEAK_RANGE_TEST_M**2 * work[i, WEIGHT] * freedom > ALARM_SIGMAS**2
            by_code = not checked and square > MIN_CODE_JUMP_M**2 and square > ALARM_SIGMAS**2 * memory[CODE_VARIANCE]
            # An equal slip on all signals lengthens the range and shortens the spread, each too little for an alarm.
            sigmas = work[i, RESIDUAL] * np.sqrt(work[i, WEIGHT] / freedom) - work[i, SPREAD_SIGMAS]
            by_both = work[i, RESIDUAL] * work[i, SPREAD_SIGMAS] < 0 and sigmas**2 > 2 * EQUAL_SLIP_SIGMAS**2
            if by_code or by_both:
                spoilt |= work[i, WEIGHT] > 0
                work[i, JUMPED] = 1.0
            if square == square:
                memory[CODE_VARIANCE] = _learn(memory[CODE_VARIANCE], square) + 1e-6
            if freedom > 0.05 and work[i, RESIDUAL] == work[i, RESIDUAL] and fit[REDUNDANCY] > 0:
                variance = _learn(memory[RANGE_VARIANCE], work[i, RESIDUAL] ** 2 / freedom) + 1e-9
                # A surprise in the spread is ionosphere if the range shows it too, and otherwise multipath.
                share = memory[SURPRISE_SHARE] - SHARE_GAIN * work[i, RESIDUAL] * work[i, SURPRISE] * (
                    1 - work[i, JUMPED]
                )
                memory[SURPRISE_SHARE] = 0.0 if share < 0 else 1.0 if share > 1 else share
                most = (MAX_RANGE_NOISE_M + MAX_RANGE_NOISE_M_S * step_s) ** 2
                memory[RANGE_VARIANCE] = variance if variance < most else most
        for i in range(count):
            jumped[first + i] = everything or work[i, JUMPED] > 0
        if spoilt:
            fit[REDUNDANCY] = -1.0
