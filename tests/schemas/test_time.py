from datetime import datetime, timedelta

import pytest
from hypothesis import given
from hypothesis import strategies as st

from slipmend.schemas.time import SECOND_NS, WEEK_NS, from_calendar, from_datetime, gps_to_utc, iso, utc_to_gps


@given(st.datetimes(datetime(1980, 1, 6), datetime(2100, 1, 1)))
def test_the_calendar_agrees_with_pythons(moment):
    expected_ns = (moment - datetime(1980, 1, 6)) // timedelta(microseconds=1) * 1000
    assert from_calendar(*moment.timetuple()[:5], moment.second + moment.microsecond / 1e6) == expected_ns
    assert from_datetime(moment) == expected_ns
    assert iso(expected_ns, "us") == moment.isoformat(timespec="microseconds")


def test_the_week_number_rolled_over_on_the_known_days():
    assert (from_datetime(["1999-08-22", "2019-04-07"]) / WEEK_NS).tolist() == [1024, 2048]


@pytest.mark.parametrize(
    ("utc", "leap_s"),
    [("1980-01-06", 0), ("1981-07-01", 1), ("1997-11-20", 12), ("2016-12-31T23:59:59", 17), ("2017-01-01", 18)],
)
def test_leap_seconds_are_the_published_ones(utc, leap_s):
    utc_ns = from_datetime(utc)
    assert utc_to_gps(utc_ns) == utc_ns + leap_s * SECOND_NS
    assert gps_to_utc(utc_ns + leap_s * SECOND_NS) == utc_ns
