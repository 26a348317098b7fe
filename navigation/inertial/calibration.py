"""Checks what the job says of an IMU's units and time against gravity and the GNSS track."""

import math
from dataclasses import dataclass

import numpy as np

from slipmend.navigation.inertial.grades import STANDARD_GRAVITY_M_S2
from slipmend.navigation.inertial.matching import Manoeuvres, Motion
from slipmend.navigation.inertial.states import Samples
from slipmend.schemas.faults import InputError, Notice
from slipmend.schemas.imu import ImuSetup
from slipmend.schemas.table import Array
from slipmend.schemas.time import iso

NEAR_S = 1.0  # a logger's delay is less than this; more is another time scale
FAR_S = 40.0  # UTC, BeiDou time and TAI are all within this of GPS time
SEARCH_STEP_S = 0.1
GOOD_MISFIT, BAD_MISFIT = 0.25, 0.7  # shares of the track's acceleration that the IMU leaves unexplained
PLAUSIBLE_G = (0.6, 1.7)  # the median force over a minute, in any vehicle short of a fighter
_DEGREES = 180 / math.pi

MISMATCH = Notice(
    "imu_mismatch",
    f"For some or all of the drive, the IMU's samples match the GNSS track at no time offset within {FAR_S:.0f} s "
    "and in no usual unit. The IMU was not used there.",
    "Check that the files are from this drive, and the keys `columns`, `time`, `gyro_unit` and `time_offset_s`.",
)


@dataclass(frozen=True)
class Finding:
    offset_s: float | None = None  # where the IMU fits the track
    settled: bool = False  # it fits, and through a turn, so the gyros' unit is proved too
    mismatch: bool = False


def check_gravity(samples: Samples, interval_ns: int, setup: ImuSetup) -> None:
    force_g = float(np.median(np.linalg.norm(samples.reading[::7, :3], axis=1))) / STANDARD_GRAVITY_M_S2
    if PLAUSIBLE_G[0] < force_g < PLAUSIBLE_G[1]:
        return
    g, interval_s = STANDARD_GRAVITY_M_S2, interval_ns * 1e-9
    causes = {
        1 / g: 'The values seem to be in g: set accel_unit = "g".',
        g: 'The values seem to be in m/s2: set accel_unit = "m/s2".',
        interval_s: 'The values seem to be increments: set accel_unit = "m/s".',
        interval_s * g: 'The values seem to be increments: set accel_unit = "m/s".',
        1 / interval_s: 'The values seem to be rates, not increments: set accel_unit = "m/s2".',
        1 / interval_s / g: 'The values seem to be rates, not increments: set accel_unit = "g".',
    }
    likely = [cure for ratio, cure in causes.items() if abs(force_g / ratio - 1) < 0.2]
    cure = " Or: ".join(dict.fromkeys(likely)) or "Check `accel_unit` and `columns`, and that the log keeps gravity in."
    raise InputError(
        f"{_key('accel_unit', setup.layout.accel_unit)} makes the accelerometers read {force_g * g:.3g} m/s2, "
        f"where gravity is {g:.1f}. {cure}"
    )


def fit_near(
    motion: Motion, manoeuvres: Manoeuvres, offset_s: float, interval_ns: int, setup: ImuSetup
) -> Finding | None:
    """Judges the IMU within a logger's delay of `offset_s`. None if it does not fit there, as declared or otherwise."""
    offsets_s = offset_s + np.arange(-NEAR_S, NEAR_S + SEARCH_STEP_S / 2, SEARCH_STEP_S)
    misfit, best_s = _best(motion, manoeuvres, offsets_s)
    fits = misfit < GOOD_MISFIT and abs(best_s - offset_s) < NEAR_S - SEARCH_STEP_S / 2
    if fits and _clearly_better(misfit, motion.misfits(manoeuvres, np.array([best_s]), 0.0)[0]):
        return Finding(best_s, settled=True)
    rivals = [
        (_best(motion, manoeuvres, offsets_s, *factors)[0], fault)
        for factors, fault in _misreadings(interval_ns, setup)
    ]
    rival, fault = min(rivals)
    if rival < GOOD_MISFIT and _clearly_better(rival, misfit):
        # A gyro that reads far too much is beaten by any reading that silences it, so that needs no turn.
        raise InputError(fault)
    return Finding(best_s) if fits else None


def fit_far(motion: Motion, manoeuvres: Manoeuvres, offset_s: float) -> Finding:
    """Searches all the offsets that a mistaken time scale could give."""
    offsets_s = offset_s + np.arange(-FAR_S, FAR_S + SEARCH_STEP_S / 2, SEARCH_STEP_S)
    misfit, best_s = _best(motion, manoeuvres, offsets_s)
    declared = _best(motion, manoeuvres, offsets_s[np.abs(offsets_s - offset_s) < NEAR_S / 2])[0]
    if misfit < GOOD_MISFIT and _clearly_better(misfit, declared):
        return Finding(best_s)
    return Finding(mismatch=declared > BAD_MISFIT and motion.covers(manoeuvres, offset_s))


def time_scale_error(setup: ImuSetup, found_s: float) -> InputError:
    missing_s = found_s - (setup.time_offset_s or 0.0)
    scale = ""
    if 12.5 < abs(missing_s) < 19.5:
        stamps, declared = ("UTC", "GPS time") if missing_s > 0 else ("GPS time", "UTC")
        scale = f" The stamps seem to be {stamps}, but {_key('time', setup.layout.time)} declares {declared}."
    return InputError(
        f"The IMU's time stamps are {abs(missing_s):.1f} s {'behind' if missing_s > 0 else 'ahead of'} the GNSS track."
        f'{scale} Mend `time`, or set time_offset_s = {found_s:.2f} or "estimate".'
    )


def delay_notice(declared_s: float, found_s: float) -> Notice:
    return Notice(
        "imu_time_offset",
        f"The IMU fits the GNSS track with an offset of {found_s:.2f} s, not the job's {declared_s:g} s: its stamps "
        f"are {abs(found_s - declared_s):.2f} s {'late' if found_s < declared_s else 'early'}. This was allowed for.",
        f'Set time_offset_s = {found_s:.2f} or "estimate".',
    )


def no_overlap_error(imu_span_ns: tuple[int, int], gnss_span_ns: tuple[int, int]) -> InputError:
    return InputError(
        f"The IMU's samples ({' to '.join(map(iso, imu_span_ns))}) do not overlap the drive "
        f"({' to '.join(map(iso, gnss_span_ns))}, GPS time): their starts are "
        f"{abs(gnss_span_ns[0] - imu_span_ns[0]) * 1e-9:.0f} s apart. Check `files`, `time` and `time_offset_s`."
    )


def _misreadings(interval_ns: int, setup: ImuSetup) -> list[tuple[tuple[float, float], str]]:
    """Factors on the gyros and the accelerometers that would undo each usual mistake, with its message."""
    interval_s = interval_ns * 1e-9
    wrong = f"With {_key('gyro_unit', setup.layout.gyro_unit)}, the gyros do not match the turns of the GNSS track."
    units = {
        _DEGREES: 'radians: set gyro_unit = "rad/s" (or "rad" for increments)',
        1 / _DEGREES: 'degrees: set gyro_unit = "deg/s" (or "deg" for increments)',
        1 / interval_s: 'increments: set gyro_unit = "deg" or "rad"',
        _DEGREES / interval_s: 'increments in radians: set gyro_unit = "rad"',
        1 / _DEGREES / interval_s: 'increments in degrees: set gyro_unit = "deg"',
        interval_s: 'rates, not increments: set gyro_unit = "deg/s" or "rad/s"',
        interval_s / _DEGREES: 'rates in degrees, not increments: set gyro_unit = "deg/s"',
    }
    return [
        *(((factor, 1.0), f"{wrong} The values seem to be {cure}.") for factor, cure in units.items()),
        (
            (-1.0, -1.0),
            "The IMU matches the GNSS track only in a mirror: its axes are left-handed, or its accelerometers "
            "give gravity, not the force against it. Swap two axes in `columns`, or change the signs in the file.",
        ),
        ((-1.0, 1.0), "The gyros turn the other way from the GNSS track. Check their signs, and `columns`."),
    ]


def _best(
    motion: Motion, manoeuvres: Manoeuvres, offsets_s: Array, gyro_factor: float = 1.0, accel_factor: float = 1.0
) -> tuple[float, float]:
    """The least misfit and its offset, between the steps. For a large gyro bias, the median rate is taken off."""
    misfits = motion.misfits(manoeuvres, offsets_s, gyro_factor, accel_factor)
    if misfits.min() > GOOD_MISFIT / 3:
        misfits = min(
            misfits, motion.misfits(manoeuvres, offsets_s, gyro_factor, accel_factor, unbias=True), key=np.min
        )
    at = int(misfits.argmin())
    if not 0 < at < len(misfits) - 1:
        return misfits[at], offsets_s[at]
    before, least, after = misfits[at - 1 : at + 2]
    return least, offsets_s[at] + SEARCH_STEP_S * (before - after) / (2 * (before - 2 * least + after))


def _clearly_better(misfit: float, other: float) -> bool:
    return 3 * misfit + 0.05 < other


def _key(name: str, value: str | None) -> str:
    return f'{name} = "{value}"' if value else f"`{name}`, as the file's header gives it,"
