"""UBX and RTCM 3 messages, written with plain Python, and the comparison with a converter's RINEX."""

import struct

import numpy as np

from support.tables import OF_WEEK_MS, WEEK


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
