"""The usual mistakes in describing an IMU's log, and what to tell the user about each."""

import math
from typing import NamedTuple

from slipmend.schemas.faults import InputError, Notice
from slipmend.schemas.imu import STANDARD_GRAVITY_M_S2, ImuLayout, ImuSetup
from slipmend.schemas.time import iso

_DEGREES = 180 / math.pi
_LEAP_SECONDS = (12.5, 19.5)  # GPS time less UTC, since 1999

MISMATCH = Notice(
    "imu_mismatch",
    "For some or all of the drive, the IMU's samples match the GNSS track at no time offset nearby and in no usual "
    "unit. The IMU was not used there.",
    "Check that the files are from this drive, and the keys `columns`, `time`, `gyro_unit` and `time_offset_s`.",
)


class Misreading(NamedTuple):
    """The factors on the gyros and the accelerometers that would undo a mistake."""

    gyro_factor: float
    accel_factor: float
    message: str


def gyro_misreadings(layout: ImuLayout, interval_s: float) -> list[Misreading]:
    wrong = f"With {_key('gyro_unit', layout.gyro_unit)}, the gyros do not match the turns of the GNSS track."
    units = [
        (_DEGREES, 'radians: set gyro_unit = "rad/s" (or "rad" for increments)'),
        (1 / _DEGREES, 'degrees: set gyro_unit = "deg/s" (or "deg" for increments)'),
        (1 / interval_s, 'increments: set gyro_unit = "deg" or "rad"'),
        (_DEGREES / interval_s, 'increments in radians: set gyro_unit = "rad"'),
        (1 / _DEGREES / interval_s, 'increments in degrees: set gyro_unit = "deg"'),
        (interval_s, 'rates, not increments: set gyro_unit = "deg/s" or "rad/s"'),
        (interval_s / _DEGREES, 'rates in degrees, not increments: set gyro_unit = "deg/s"'),
        (interval_s * _DEGREES, 'rates in radians, not increments: set gyro_unit = "rad/s"'),
    ]
    mirrored = (
        "The IMU matches the GNSS track only in a mirror: its axes are left-handed, or its accelerometers give "
        "gravity, not the force against it. Swap two axes in `columns`, or change the signs in the file."
    )
    return [
        *(Misreading(factor, 1.0, f"{wrong} The values seem to be {cure}.") for factor, cure in units),
        Misreading(-1.0, -1.0, mirrored),
        Misreading(1.0, -1.0, mirrored),
        Misreading(-1.0, 1.0, "The gyros turn the other way from the GNSS track. Check their signs, and `columns`."),
    ]


def gravity_error(layout: ImuLayout, force_m_s2: float, interval_s: float) -> InputError:
    g = STANDARD_GRAVITY_M_S2
    causes = [
        (1.0, 'in g: set accel_unit = "g"'),
        (g * g, 'in m/s2: set accel_unit = "m/s2"'),
        (g * interval_s, 'increments: set accel_unit = "m/s"'),
        (g * g * interval_s, 'increments: set accel_unit = "m/s"'),
        (g / interval_s, 'rates, not increments: set accel_unit = "m/s2"'),
        (1 / interval_s, 'rates, not increments: set accel_unit = "g"'),
    ]
    likely = ", or ".join(cure for reading, cure in causes if abs(force_m_s2 / reading - 1) < 0.2)
    cure = (
        f"The values seem to be {likely}." if likely else "Check it and `columns`, and that the log keeps gravity in."
    )
    return InputError(
        f"With {_key('accel_unit', layout.accel_unit)}, the accelerometers read {force_m_s2:.3g} m/s2, "
        f"where gravity is {g:.1f}. {cure}"
    )


def time_scale_error(setup: ImuSetup, found_s: float) -> InputError:
    missing_s, scale = found_s - (setup.time_offset_s or 0.0), ""
    if _LEAP_SECONDS[0] < abs(missing_s) < _LEAP_SECONDS[1]:
        stamps, declared = ("UTC", "GPS time") if missing_s > 0 else ("GPS time", "UTC")
        scale = f" They seem to be {stamps}, but {_key('time', setup.layout.time)} declares {declared}."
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


def _key(name: str, value: str | None) -> str:
    return f'{name} = "{value}"' if value else f"the `{name}` that the file's header gives"
