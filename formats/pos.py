"""RTKLIB solution files (.pos)."""

import itertools
import re
from collections.abc import Sequence

import numpy as np

from slipmend.formats import source, text
from slipmend.formats.pos_header import HEADER, Form, date_cells, degrees, read_form
from slipmend.formats.text_damage import Damage
from slipmend.formats.text_dates import Moments, read_moments
from slipmend.formats.text_fields import Rows, split_rows
from slipmend.formats.text_writing import decimals_needed, fixed_text, iso_text, lines
from slipmend.schemas.faults import InputError, Notice, Warn, ignore
from slipmend.schemas.geodesy import SEMI_MAJOR_AXIS_M, enu_axes, from_geodetic, to_geodetic
from slipmend.schemas.positions import Positions
from slipmend.schemas.table import Array
from slipmend.schemas.time import SECOND_NS, WEEK_NS, iso

NO_SOLUTION, SINGLE, DEAD_RECKONING = 0, 5, 7

_JST_NS = 9 * 3600 * SECOND_NS
_LAST_WEEK = 6260  # in 2099
# From the deepest mine to a low orbit, as a share of the Earth's radius.
_RADIUS_RANGE = (0.98, 1.4)
# A file's sigmas and cross terms, as elements of the covariance.
_ROW, _COLUMN = [0, 1, 2, 0, 1, 2], [0, 1, 2, 1, 2, 0]
_NORTH_EAST_UP = [1, 0, 2]
_ROW_START = re.compile(
    rb"^(?:\d{4}/\d\d/\d\d.\d\d:\d\d:\d\d(?:\.\d+)?|\d{3,4}[ ,;\t]+\d{1,6}\.\d+)"
    rb"(?:[ ,;\t]+-?\d+(?:\.\d+)?){3,7}?[ ,;\t]+[0-7](?:\.0+)?[ ,;\t]+\d\d?(?:\.0+)?(?:[ ,;\t]|$)",
    re.MULTILINE,
)
_HEADER_LINE = re.compile(rb"\n%%.{0,60}?(?:%b).*" % HEADER.pattern, re.IGNORECASE)
_LEGEND = "(lat/lon/height=WGS84/ellipsoidal,Q=1:fix,2:float,3:sbas,4:dgps,5:single,6:ppp,7:dr,ns=# of satellites)"
_TITLES = (
    "%  GPST                   latitude(deg)  longitude(deg)   height(m)   Q  ns    sdn(m)    sde(m)    sdu(m)"
    "   sdne(m)   sdeu(m)   sdun(m) age(s)  ratio"
)
_VELOCITY_TITLES = "    vn(m/s)    ve(m/s)    vu(m/s)"


def looks_like(head: bytes) -> bool:
    head = text.narrow(head)
    return b"\0" not in head and bool(HEADER.search(head) or len(_ROW_START.findall(head)) > head.count(b"\n") / 2)


def read_positions(url: str, *, warn: Warn = ignore) -> Positions:
    """Sorted, each time once. Rows that say there is no solution (Q = 0) are left out."""
    damage = Damage(url, "positions_bad_rows", "Each row needs a time and a position, as in an RTKLIB .pos file.")
    with source.open_stream(url, warn=warn) as stream:
        blocks = text.blocks(stream, url)
        _, start = next(blocks, (1, b""))
        form = read_form(start, url, warn)
        parts = [_read_block(*block, form, damage) for block in itertools.chain([(1, start)], blocks)]
    damage.report(warn)
    positions = Positions.concat(parts)
    if not len(positions):
        raise InputError(f"{url}: no row has a solution: Q is 0 throughout. Check the run that wrote it.")
    # A backward solution is written last epoch first.
    _, firsts = np.unique(positions.time_ns, return_index=True)
    if len(firsts) < len(positions):
        first = iso(np.delete(positions.time_ns, firsts)[0], "ms")
        message = f"{url}: rows that repeat a time were left out: {len(positions) - len(firsts):,}, first at {first}."
        warn(Notice("positions_repeated", message, "If the times are rounded, write more decimals (out-timendec)."))
    return positions[firsts]


def positions_text(positions: Positions) -> bytes:
    return header_text() + rows_text(positions, np.zeros(len(positions)), decimals_needed(positions.time_ns))


def header_text(comments: Sequence[str] = (), has_velocity: bool = False) -> bytes:
    header = "".join(f"% {comment}\n" for comment in ("program   : slipmend", *comments, _LEGEND))
    return f"{header}{_TITLES}{_VELOCITY_TITLES if has_velocity else ''}\n".encode()


def rows_text(
    positions: Positions, satellites: Array, time_decimals: int, velocity_enu_m_s: Array | None = None
) -> bytes:
    """Latitude, longitude and height at GPS time. An unknown sigma is written as 0, as RTKLIB does."""
    latitude, longitude, height_m = to_geodetic(positions.position_e_m)
    axes = enu_axes(positions.position_e_m)[:, _NORTH_EAST_UP]
    terms = np.nan_to_num((axes @ positions.covariance_e_m2 @ axes.transpose(0, 2, 1))[:, _ROW, _COLUMN])
    time = iso_text(positions.time_ns, time_decimals)
    if len(time):
        time[:, [4, 7, 10]] = list(b"// ")
    columns: list[Array | str] = [
        time,
        fixed_text(np.degrees(latitude), 10, 15),
        fixed_text(np.degrees(longitude), 10, 15),
        fixed_text(height_m, 5, 11),
        fixed_text(positions.quality, 0, 3),
        fixed_text(satellites, 0, 3),
        *(fixed_text(np.sign(term) * np.sqrt(np.abs(term)), 5, 9) for term in terms.T),
        "  0.00    0.0",
    ]
    if velocity_enu_m_s is not None:
        columns += [fixed_text(np.nan_to_num(velocity_enu_m_s[:, axis]), 5, 10) for axis in _NORTH_EAST_UP]
    return lines(columns, " ")


def _read_block(number: int, data: bytes, form: Form, damage: Damage) -> Positions:
    rows = split_rows(data.replace(form.own_separator, b";") if form.own_separator else data, form.separator, number)
    rows = rows[rows.line >= form.first_line]
    is_comment = rows.are_comments()
    if is_comment.any():
        _check_later_headers(number, data, form, damage.url)
        rows = rows[~is_comment]
    time_ns, good = _times_ns(rows, form, damage.url)
    position_e_m = _position_e_m(rows, form)
    quality = np.full(len(rows), SINGLE) if form.columns[3] is None else rows.numbers(form.columns[3]).floats()
    radius = np.linalg.norm(position_e_m, axis=1) / SEMI_MAJOR_AXIS_M
    good &= (radius > _RADIUS_RANGE[0]) & (radius < _RADIUS_RANGE[1]) & ~rows.are_ragged(form.width)
    good &= np.isin(quality, range(NO_SOLUTION + 1, DEAD_RECKONING + 1))
    if rows.last_is_cut(max(column for column in form.columns if column is not None)):
        good[-1] = False
    damage.count(good, ~good & (quality != NO_SOLUTION), rows.describe)
    return Positions.of(
        time_ns[good],
        position_e_m=position_e_m[good],
        covariance_e_m2=_covariance_e_m2(rows[good], form, position_e_m[good]),
        quality=quality[good],
    )


def _check_later_headers(first: int, data: bytes, form: Form, url: str) -> None:
    def words(line: bytes) -> list[bytes]:
        return re.findall(rb"[a-z]+", line.lower())

    for number, line in text.numbered(_HEADER_LINE, first, data):
        if number >= form.first_line and words(line) != words(form.header):
            raise InputError(
                f"{url}, line {number}: a header of another form starts here. "
                "Split the file at that line, and list both parts in `positions`."
            )


def _times_ns(rows: Rows, form: Form, url: str) -> tuple[Array, Array]:
    if form.time == "week":
        week, valid = rows.numbers(form.time_at).integers(0)
        of_week_ns, valid_too = rows.numbers(form.time_at + 1).integers(9)
        valid &= valid_too & (week > 0) & (week < _LAST_WEEK) & (of_week_ns >= 0) & (of_week_ns <= WEEK_NS)
        moments = Moments((week * WEEK_NS + of_week_ns) * valid, valid, np.zeros(len(rows), bool), False)
    else:
        moments = read_moments(date_cells(rows, form.time, form.time_at), url)
    if form.scale == "JST" and not moments.states_utc:
        moments = Moments(moments.label_ns - _JST_NS, moments.valid, moments.in_leap_second, True)
    return moments.gps_ns(form.scale != "GPST"), moments.valid


def _values(rows: Rows, columns: Sequence[int | None], shift: int = 0) -> Array:
    """Zero for a column that the file lacks, and NaN for a value too large to be a coordinate."""
    values = np.stack([np.zeros(len(rows)) if at is None else rows.numbers(at + shift).floats() for at in columns], 1)
    return np.where(np.abs(values) < 1e9, values, np.nan)


def _position_e_m(rows: Rows, form: Form) -> Array:
    values = _values(rows, form.columns[:3])
    if form.coordinates == "xyz":
        return values
    if form.origin_e_m is not None:
        return form.origin_e_m + values @ enu_axes(form.origin_e_m)
    if form.coordinates == "dms":
        values[:, :2] = degrees(*(_values(rows, form.columns[:2], shift) for shift in range(3)))
    values[(np.abs(values[:, 0]) > 90) | (np.abs(values[:, 1]) > 360)] = np.nan
    return from_geodetic(np.radians(values[:, 0]), np.radians(values[:, 1]), values[:, 2])


def _covariance_e_m2(rows: Rows, form: Form, position_e_m: Array) -> Array:
    roots = _values(rows, form.columns[5:])
    stated = (roots[:, :3] > 0).all(axis=1)
    covariance = np.zeros((len(rows), 3, 3))
    covariance[:, _ROW, _COLUMN] = covariance[:, _COLUMN, _ROW] = np.nan_to_num(roots * np.abs(roots))
    # Rounded cross terms can leave the matrix indefinite, which would upset a filter.
    indefinite = (np.linalg.det(covariance) <= 0) | (np.linalg.det(covariance[:, :2, :2]) <= 0)
    covariance[indefinite] *= np.eye(3)
    covariance[~stated] = np.nan
    if form.coordinates == "xyz":
        return covariance
    axes = enu_axes(position_e_m)[:, _NORTH_EAST_UP] if form.origin_e_m is None else enu_axes(form.origin_e_m)
    return np.swapaxes(axes, -1, -2) @ covariance @ axes
