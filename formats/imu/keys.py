"""The values that the job keys of an IMU table may take, and what each one means."""

from typing import Literal, NamedTuple


class TimeForm(NamedTuple):
    origin: Literal["week", "gps", "unix", "calendar"]
    is_utc: bool
    digits: int  # one unit is 10**digits ns


# In order of precedence: the first spelling of each form is the one that messages suggest.
_TIME_UNITS = {
    9: ("seconds", "s", "sec"),
    6: ("ms", "milliseconds", "millis", "msec"),
    3: ("us", "microseconds", "micros", "usec", "µs"),
    0: ("ns", "nanoseconds", "nanos", "nsec"),
}


def _time_forms() -> dict[str, TimeForm]:
    forms = {"iso_utc": TimeForm("calendar", True, 9), "iso_gps": TimeForm("calendar", False, 9)}
    for digits, spellings in _TIME_UNITS.items():
        for unit in spellings:
            suffix = "" if unit == "seconds" else f"_{unit}"
            for name in f"gps_week_{unit}", f"gps_week_seconds{suffix}":
                forms[name] = TimeForm("week", False, digits)
            for name in f"gps_{unit}", f"gps_seconds{suffix}":
                forms[name] = TimeForm("gps", False, digits)
            for scale in "utc", "gps":
                for name in f"unix_{scale}{suffix}", f"unix_{scale}_{unit}", f"unix_{unit}_{scale}":
                    forms[name] = TimeForm("unix", scale == "utc", digits)
                forms[f"iso_{scale}{suffix}"] = forms[f"iso_{scale}"]
    return forms


TIME_FORMS = _time_forms()
TIME_FORMS_IN_BRIEF = (
    "gps_week_seconds, gps_seconds, unix_utc, unix_gps, iso_utc or iso_gps; "
    "for smaller units, gps_week_ms, gps_us, unix_utc_ns and so on"
)

ACCEL_COLUMNS = ("ax", "ay", "az")
GYRO_COLUMNS = ("gx", "gy", "gz")
REQUIRED_COLUMNS = ("time", *ACCEL_COLUMNS, *GYRO_COLUMNS)
SKIP = "_"
# `week` goes with a time of week, `date` with a time of day, and `nanoseconds` with whole seconds.
COLUMN_NAMES = (*REQUIRED_COLUMNS, "week", "date", "nanoseconds", SKIP)
