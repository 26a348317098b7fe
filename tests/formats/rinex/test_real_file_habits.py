"""A real file, changed as receivers and loggers change theirs, gives the same records, and so the same repairs."""

import gzip
import re

import pytest

from slipmend.formats.merge import merge_observations
from support.data import shared
from support.files import label, save
from support.records import assert_same
from support.rinex import event, read, types3

GPS_TYPES = ["C1C", "L1C", "S1C", "C1W", "S1W", "C2W", "L2W", "S2W", "C2L", "L2L", "S2L", "C5Q", "L5Q", "S5Q"]


@pytest.fixture(scope="module")
def car():
    """The header, the text of each epoch, and the records."""
    path = shared("car/rover.rnx.gz")
    opening, *epochs = re.split("(?m)^(?=>)", gzip.decompress(path.read_bytes()).decode())
    return opening, epochs, read(path)


def with_gps_fields(epochs, change):
    def record(match):
        line = match[0].ljust(3 + 16 * len(GPS_TYPES))
        return line[:3] + "".join(change([line[at : at + 16] for at in range(3, len(line), 16)]))

    return re.sub("(?m)^G.*", record, "".join(epochs))


def test_anti_spoofing_flags_on_every_second_band_phase(tmp_path, car):
    def flagged(fields):
        for i in GPS_TYPES.index("L2W"), GPS_TYPES.index("L2L"):
            fields[i] = f"{fields[i][:14]}{int(fields[i][14].strip() or 0) | 4}{fields[i][15]}"
        return fields

    opening, epochs, expected = car
    assert_same(read(save(tmp_path, opening + with_gps_fields(epochs, flagged))), expected)


def test_zero_for_a_missing_value(tmp_path, car):
    opening, epochs, expected = car
    body = with_gps_fields(epochs, lambda fields: [field if field.strip() else f"{0:14.3f}  " for field in fields])
    assert body.count(" 0.000") > 1000
    assert_same(read(save(tmp_path, opening + body)), expected)


def test_events_and_a_new_list_of_types_in_mid_file(tmp_path, car):
    opening, epochs, expected = car
    slip_records = epochs[99][:31] + "6" + epochs[99][32:]
    events = slip_records + event(3, 2) + event(3, 5) + event(3, 3, label("STOP 2", "MARKER NAME"))
    events += event(3, 4, types3("G", *GPS_TYPES[::-1]))
    text = opening + "".join(epochs[:100]) + events + with_gps_fields(epochs[100:], reversed)
    assert_same(read(save(tmp_path, text)), expected)


def test_files_that_overlap_repeat_an_epoch_and_come_out_of_order(tmp_path, car):
    opening, epochs, expected = car
    parts = [epochs[239:], epochs[:130], epochs[120:200] + epochs[199:240]]
    assert_same(merge_observations([read(save(tmp_path, opening + "".join(part))) for part in parts]), expected)
