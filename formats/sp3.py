"""SP3 precise orbits, versions a to d."""

from collections.abc import Iterator

import numpy as np

from slipmend.formats.rinex.fields import NO_SATELLITE, checked_time_system, dates_at, satellites_at, to_gps_time
from slipmend.formats.rinex.lines import LineReader
from slipmend.formats.rinex.orbit_content import OrbitContent
from slipmend.formats.rinex.printing import calendar
from slipmend.formats.source import Source
from slipmend.schemas.faults import Warn
from slipmend.schemas.orbits import PreciseOrbits
from slipmend.schemas.signals import SATELLITE_CODES, satellite_name
from slipmend.schemas.table import Array
from slipmend.schemas.time import DAY_NS, SECOND_NS, WEEK_NS

# Kilometres or microseconds from here on stand for no value.
ABSENT = 999_999.0

_DATE = np.array([1, 7, 10, 13, 16, 19, 31])
_VALUE_EDGES = np.array([4, 18, 32, 46, 60])
_CLOCK_EVENT_COLUMN, _MANOEUVRE_COLUMN, _PREDICTED_COLUMN = 74, 78, 79
_ABSENT_CLOCK_US = 999_999.999999
_SATELLITES_A_LINE, _SP3C_SATELLITE_LINES = 17, 5
_GPS_EPOCH_MJD = 44_244


def read_sp3(source: Source, warn: Warn) -> OrbitContent:
    reader = LineReader(source)
    content = OrbitContent(reader.lines.data.lstrip()[1:2].decode("latin-1").strip() or "a")
    time_system = _time_system(reader)
    parts, tags, closed = [], [], False
    while True:
        lines = reader.lines
        kinds = lines.characters(slice(None), 0)
        closed |= b"\nEOF" in lines.data
        epoch_lines, used = np.flatnonzero(kinds == ord("*")), len(lines)
        if not lines.final and len(epoch_lines):
            used, epoch_lines = int(epoch_lines[-1]), epoch_lines[:-1]
        rows = np.flatnonzero(kinds[:used] == ord("P"))
        if lines.open_ended and lines.ends[-1] - lines.starts[-2] < _VALUE_EDGES[-1]:
            rows, epoch_lines = rows[rows < used - 1], epoch_lines[epoch_lines < used - 1]
        tag_ns, dated = dates_at(lines, epoch_lines, _DATE)
        reader.damaged(epoch_lines[~dated], "the epoch's date is malformed")
        epoch = np.searchsorted(epoch_lines, rows) - 1
        placed = np.append(dated, False)[epoch]
        reader.damaged(rows[~placed], "the record belongs to no epoch")
        tags.append(tag_ns[dated])
        parts.append(_orbits(reader, rows[placed], to_gps_time(tag_ns, time_system)[epoch[placed]], content))
        if not reader.advance(used):
            break
    content.tag_ns = np.concatenate(tags)
    content.set_records("orbits", parts)
    reader.cut_off |= not closed
    reader.finish(bool(content.satellites), warn)
    return content


def _time_system(reader: LineReader) -> str:
    lines = reader.lines
    for row in np.flatnonzero(lines.characters(slice(None), 0) == ord("%"))[:1]:
        name = lines.strings(row, row + 1)[0][9:12].strip()
        if name not in ("", "ccc"):
            return checked_time_system(reader, row, name)
    return "GPS"


def _orbits(reader: LineReader, rows: Array, time_ns: Array, content: OrbitContent) -> PreciseOrbits:
    lines = reader.lines
    satellite = satellites_at(lines, rows, 1)
    values = lines.numbers(rows[:, None], _VALUE_EDGES[:-1], _VALUE_EDGES[1:])
    position_km, clock_us = values[:, :3], values[:, 3]
    width = (lines.ends - lines.starts[:-1])[rows]
    whole = (satellite != NO_SATELLITE) & np.isfinite(position_km).all(axis=1) & (width >= _VALUE_EDGES[3])
    reader.damaged(rows[~whole], "the record is incomplete or malformed")
    content.satellites.update(np.unique(satellite[whole]).tolist())
    # A manoeuvre or a clock jump since the last epoch: a hole keeps anyone from interpolating across it.
    no_position = (position_km == 0).all(axis=1) | (abs(position_km) >= ABSENT).any(axis=1)
    no_position |= lines.characters(rows, _MANOEUVRE_COLUMN) == ord("M")
    no_clock = (abs(clock_us) >= ABSENT) | (width < _VALUE_EDGES[4])
    no_clock |= lines.characters(rows, _CLOCK_EVENT_COLUMN) == ord("E")
    return PreciseOrbits.of(
        time_ns,
        satellite=satellite,
        position_e_m=np.where(no_position[:, None], np.nan, position_km * 1e3),
        clock_s=np.where(no_clock, np.nan, clock_us * 1e-6),
        predicted=lines.characters(rows, _PREDICTED_COLUMN) == ord("P"),
    )[whole & (satellite < SATELLITE_CODES)]


def sp3_text(orbits: PreciseOrbits) -> bytes:
    """SP3-c, or SP3-d for more than 85 satellites. The format lists every satellite at every epoch."""
    times_ns, epoch = np.unique(orbits.time_ns, return_inverse=True)
    satellites, slot = np.unique(orbits.satellite, return_inverse=True)
    names = [satellite_name(satellite) for satellite in satellites]
    values = np.tile([0.0, 0.0, 0.0, _ABSENT_CLOCK_US], (len(times_ns), len(names), 1))
    values[epoch, slot, :3] = np.nan_to_num(orbits.position_e_m / 1e3)
    values[epoch, slot, 3] = np.nan_to_num(orbits.clock_s * 1e6, nan=_ABSENT_CLOCK_US)
    predicted = np.zeros(values.shape[:2], bool)
    predicted[epoch, slot] = orbits.predicted
    lines = list(_header(times_ns, names))
    for time_ns, rows, flags in zip(times_ns, values.tolist(), predicted, strict=True):
        lines.append(f"*  {_date(time_ns)}")
        for name, (x, y, z, clock), flag in zip(names, rows, flags, strict=True):
            lines.append(f"P{name}{x:14.6f}{y:14.6f}{z:14.6f}{clock:14.6f}" + ("P   P".rjust(20) if flag else ""))
    return "\n".join([*lines, "EOF\n"]).encode()


def _date(time_ns: int) -> str:
    return "{:4d}{:3d}{:3d}{:3d}{:3d}{:12.8f}".format(*calendar(time_ns))


def _header(times_ns: Array, names: list[str]) -> Iterator[str]:
    line_count = max(_SP3C_SATELLITE_LINES, -(-len(names) // _SATELLITES_A_LINE))
    first_ns = int(times_ns[0]) if len(times_ns) else 0
    step_s = np.diff(times_ns).min() / SECOND_NS if len(times_ns) > 1 else 0.0
    (week, in_week_ns), (day, in_day_ns) = divmod(first_ns, WEEK_NS), divmod(first_ns, DAY_NS)
    version = "c" if line_count == _SP3C_SATELLITE_LINES else "d"
    yield f"#{version}P{_date(first_ns)} {len(times_ns):7d} ORBIT ITRF  FIT SLIP"
    start = f"{week:4d} {in_week_ns / SECOND_NS:15.8f}"
    yield f"## {start} {step_s:14.8f} {_GPS_EPOCH_MJD + day} {in_day_ns / DAY_NS:15.13f}"
    listed = names + ["  0"] * (line_count * _SATELLITES_A_LINE - len(names))
    for at in range(0, len(listed), _SATELLITES_A_LINE):
        yield f"+  {'' if at else len(names):>3}   " + "".join(listed[at : at + _SATELLITES_A_LINE])
    yield from ["++       " + "  0" * _SATELLITES_A_LINE] * line_count
    systems = {name[0] for name in names}
    yield f"%c {systems.pop() if len(systems) == 1 else 'M'}  cc GPS ccc cccc cccc cccc cccc ccccc ccccc ccccc ccccc"
    yield "%c cc cc ccc ccc cccc cccc cccc cccc ccccc ccccc ccccc ccccc"
    yield from ["%f  0.0000000  0.000000000  0.00000000000  0.000000000000000"] * 2
    yield from ["%i    0    0    0    0      0      0      0      0         0"] * 2
    yield from ["/* Written by slipmend", "/* ", "/* ", "/* "]
