"""Small IMU tables, position files and raw logs, written with plain Python, and readers that collect notices."""

import struct
from datetime import datetime

import numpy as np

from slipmend.formats.imu.read import read_imu
from slipmend.formats.merge import merge_observations
from slipmend.formats.read import read_observations
from slipmend.schemas.imu import Imu, ImuLayout

COLUMNS = ("time", "ax", "ay", "az", "gx", "gy", "gz")
# Tuesday 2025-07-08 19:34:21.854 GPS time.
WEEK, OF_WEEK_MS = 2374, 243_261_854
START_NS = (WEEK * 604_800_000 + OF_WEEK_MS) * 10**6
START = datetime(2025, 7, 8, 19, 34, 21, 854_000)


def save(folder, content, name="file"):
    path = folder / name
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return str(path)


def imu_values(count):
    return np.round(np.random.default_rng(1).normal([0, 0, 9.8, 0, 0, 0], 0.2, (count, 6)), 4)


def imu_lines(count=40):
    """A header, and rows at 100 Hz in SI units with times of week."""
    rows = [
        f"{(OF_WEEK_MS + 10 * row) / 1000:.3f}," + ",".join(f"{value:.4f}" for value in values)
        for row, values in enumerate(imu_values(count))
    ]
    return [",".join(COLUMNS), *rows]


def imu_from(url, near_ns=START_NS, **keys):
    layout = ImuLayout(**{"time": "gps_week_seconds", "accel_unit": "m/s2", "gyro_unit": "rad/s"} | keys)
    notices = []
    return Imu.concat(list(read_imu(url, layout, near_ns=near_ns, warn=notices.append))), notices


def assert_imu(imu, count=40, without=()):
    rows = np.delete(np.arange(count), list(without))
    np.testing.assert_array_equal(imu.time_ns, START_NS + 10**7 * rows)
    np.testing.assert_allclose(np.hstack([imu.force_b_m_s2, imu.rate_b_rad_s]), imu_values(count)[rows], rtol=2e-7)


def kinds(notices):
    return sorted({notice.kind for notice in notices})


def observations_from(url, **options):
    notices = []
    return merge_observations(list(read_observations(str(url), warn=notices.append, **options))), notices


def assert_same_observations(one, other):
    for table in "epochs", "signals":
        for name, values in vars(getattr(one, table)).items():
            np.testing.assert_array_equal(values, getattr(getattr(other, table), name), err_msg=name)


def matched(ours, theirs, whole_signal=True):
    """Our rows for each of a converter's, by time, satellite and signal (or band)."""

    def keys(rows):
        signal = rows.signal if whole_signal else rows.signal // 256
        return zip(rows.time_ns.tolist(), rows.satellite.tolist(), signal.tolist(), strict=True)

    row_of = {key: row for row, key in enumerate(keys(ours))}
    return ours[np.array([row_of[key] for key in keys(theirs)])]


def assert_same_values(ours, theirs):
    """To the three decimals of RINEX, wherever the converter gives a value."""
    for name in "code_m", "phase_cycles", "doppler_hz", "cn0_dbhz":
        given = np.isfinite(getattr(theirs, name))
        np.testing.assert_allclose(getattr(ours, name)[given], getattr(theirs, name)[given], rtol=0, atol=8e-4)


def ubx_frame(payload, kind=b"\x02\x15"):
    body = kind + struct.pack("<H", len(payload)) + payload
    first = second = 0
    for byte in body:
        first = (first + byte) % 256
        second = (second + first) % 256
    return b"\xb5\x62" + body + bytes([first, second])


def rawx_row(gnss=0, number=5, signal=0, slot=0, lock_ms=64_500, tracking=7, phase_sigma=1, phase=1.1e8):
    fields = 2.1e7, phase, -120.5, gnss, number, signal, slot, lock_ms, 45, 3, phase_sigma, 2, tracking, 0
    return struct.pack("<ddf4BH6B", *fields)


def rawx(tow_s, *rows, week=WEEK):
    return ubx_frame(struct.pack("<dHbBBBH", tow_s, week, 18, len(rows), 1, 1, 0) + b"".join(rows))


def rtcm_frame(payload):
    """`payload` is bytes, or (value, width) pairs."""
    if not isinstance(payload, bytes):
        bits = "".join(format(value % 2**width, f"0{width}b") for value, width in payload)
        payload = int(bits + "0" * (-len(bits) % 8), 2).to_bytes((len(bits) + 7) // 8, "big")
    body = b"\xd3" + len(payload).to_bytes(2, "big") + payload
    crc = 0
    for byte in body:
        crc ^= byte << 16
        for _ in range(8):
            crc = crc << 1 ^ (0x1864CFB if crc & 0x800000 else 0)
    return body + crc.to_bytes(3, "big")


def rtcm_payloads(data):
    """Of a stream with no noise."""
    while len(data) >= (size := int.from_bytes(data[1:3], "big") + 6):
        yield data[3 : size - 3]
        data = data[size:]


def msm(number, stamp=OF_WEEK_MS, *, satellite=5, lock=9, half=0, more=0, station=7, channel=15):
    """One satellite and its signal 2, at a range of 70.5 ms: plus 2**-14 for the code, less 2**-13 for the phase."""
    finer, with_rate = number % 10 >= 6, number % 2
    head = [(number, 12), (station, 12), (stamp, 30), (more, 1), (0, 18), (2**64 >> satellite, 64), (2**30, 32), (1, 1)]
    rough = [(70, 8), (channel, 4), (512, 10), (-300, 14)] if with_rate else [(70, 8), (512, 10)]
    fine = [(2**10, 15), (-(2**16), 22), (lock, 4), (half, 1), (45, 6)]
    if finer:
        fine = [(2**15, 20), (-(2**18), 24), (lock, 10), (half, 1), (45 * 16, 10)]
    return rtcm_frame(head + rough + fine + [(2500, 15)] * with_rate)


def _labelled(*records):
    return "".join(f"{content:60}{label}\n" if label else f"{content}\n" for content, label in records)


def antex_entry(name="TEST1           NONE", serial="", up_mm=60.0, valid=()):
    return _labelled(
        ("", "START OF ANTENNA"),
        (name.ljust(20) + serial, "TYPE / SERIAL NO"),
        ("   180.0", "DAZI"),
        ("     0.0  90.0  45.0", "ZEN1 / ZEN2 / DZEN"),
        *zip(valid, ["VALID FROM", "VALID UNTIL"], strict=False),
        ("No NORTH / EAST / UP here, by Müller", "COMMENT"),
        ("   G01", "START OF FREQUENCY"),
        (f"      1.00     -2.00{up_mm:10.2f}", "NORTH / EAST / UP"),
        ("   NOAZI    0.00    1.50    3.00", ""),
        ("     0.0    0.00    1.00    2.00", ""),
        ("   180.0    0.00    2.00    4.00", ""),
        ("   360.0    0.00    1.00    2.00", ""),
        ("   G01", "END OF FREQUENCY"),
        ("   G01", "START OF FREQ RMS"),
        ("      9.00      9.00      9.00", "NORTH / EAST / UP"),
        ("   NOAZI    9.00    9.00    9.00", ""),
        ("   G01", "END OF FREQ RMS"),
        ("", "END OF ANTENNA"),
    )


ANTEX_HEADER = _labelled(
    ("     1.4            M", "ANTEX VERSION / SYST"), ("A", "PCV TYPE / REFANT"), ("", "END OF HEADER")
)
BLQ = "$$ Ocean loading\n  abcd 10004M004\n$$ lon/lat\n" + "".join(
    "".join(f" {scale * (row + tide / 100):.5f}" for tide in range(11)) + "\n"
    for row, scale in enumerate([0.01] * 3 + [-30] * 3)
)
SINEX = """%=SNX 2.02 IGN 16:020:53061 IGN 16:004:86383 16:006:43200 C     9 2 S
+SOLUTION/EPOCHS
 ABCD  A    1 P 99:001:00000 10:031:86370 05:001:00000
 ABCD  A    2 P 10:032:00000 00:000:00000 12:001:00000
-SOLUTION/EPOCHS
+SOLUTION/APRIORI
     1 STAX   ABCD  A    1 15:001:00000 m    2  9.00000000000000e+06 0.00000e+00
-SOLUTION/APRIORI
+SOLUTION/ESTIMATE
*INDEX _TYPE_ CODE PT SOLN _REF_EPOCH__ UNIT S ___ESTIMATED_VALUE___ __STD_DEV__
     1 STAX   ABCD  A    1 15:001:43200 m    2  4.00000010000000e+06 1.00000e-03
     2 STAY   ABCD  A    1 15:001:43200 m    2 -3.00000000000000e+05 1.00000e-03
     3 STAZ   ABCD  A    1 15:001:43200 m    2 0.490000000000000D+07 1.00000e-03
     4 VELY   ABCD  A    1 15:001:43200 m/y  2 -.150000000000000E-01 1.00000e-03
     5 STAX   ABCD  A    2 15:001:43200 m    2  4.00000020000000e+06 1.00000e-03
     6 STAY   ABCD  A    2 15:001:43200 m    2 -3.00000000000000e+05 1.00000e-03
     7 STAZ   ABCD  A    2 15:001:43200 m    2  4.90000000000000e+06 1.00000e-03
     8 LOD    ---- --    1 15:001:43200 ms   2 -.140120323604350E+01 .228184E-02
-SOLUTION/ESTIMATE
%ENDSNX
"""
