"""IMU tables in text: finds the separator, the header and the rows that hold samples."""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from slipmend.formats import limits, text
from slipmend.formats.imu_columns import Columns, choose_columns, count_known
from slipmend.formats.imu_time import Stamps
from slipmend.formats.text_dates import characters, joined, read_moments
from slipmend.formats.text_fields import BLANKS, COMMENT_MARKS, SEPARATORS, Rows, find_separator, split_rows
from slipmend.schemas.faults import InputError, Warn
from slipmend.schemas.imu import ImuLayout
from slipmend.schemas.table import Array

_SENSOR_COUNT = 6
_SAMPLE_BYTES = 2**15
_HEADER_CANDIDATES = 50


@dataclass(frozen=True, eq=False)
class Block:
    """Rows of an IMU table, in the file's own units and order."""

    columns: Columns
    stamps: Stamps
    sensors: Array  # (rows, 6): NaN where a value is missing or the row is damaged
    describe: Callable[[int], str]


def read_blocks(
    blocks: Iterator[tuple[int, bytes]], layout: ImuLayout, near_ns: int | None, url: str, warn: Warn
) -> Iterator[Block]:
    """`blocks` comes from `text.blocks`."""
    _, start = next(blocks, (1, b""))
    separator, sample, is_data = _find_rows(start, url)
    first = int(is_data.argmax())
    width = int(np.bincount(sample.filled[is_data]).argmax())
    header, header_line = _find_header(sample[:first], separator, width)
    columns = choose_columns(header, int(sample.count[is_data].max()), layout, url, warn)
    preamble = {sample.whole_line(row) for row in range(max(first - _HEADER_CANDIDATES, 0), first)}
    is_calendar = _has_dates(sample[is_data], columns, url, near_ns)
    for number, data in itertools.chain([(1, start)], blocks):
        rows = split_rows(data, separator, number)
        rows = rows[(rows.line > header_line) & ~rows.start_with(COMMENT_MARKS)]
        if len(rows):
            yield _read_block(_without(rows, preamble, columns), columns, is_calendar, width, url, near_ns)


def _find_rows(start: bytes, url: str) -> tuple[str, Rows, Array]:
    """The separator, the first rows, and which of them hold samples."""
    for size in _SAMPLE_BYTES, limits.MAX_HEADER_BYTES:
        separator, rows, is_data = find_separator(start[: start.find(b"\n", size) + 1 or None], _SENSOR_COUNT)
        if 2 * is_data.sum() > len(rows):
            break
    if not is_data.any():
        found = f"It starts {text.quote(start.lstrip()[:200].splitlines()[0])}" if start.strip() else "It is empty"
        raise InputError(
            f"{url}: no row has a time and six numbers, so it is no IMU table. {found}. "
            "Check `files`; a table needs a row for each sample, with three accelerometers and three gyros."
        )
    return separator, rows, is_data


def _find_header(above: Rows, separator: str, width: int) -> tuple[list[str], int]:
    """The column names, with any units from the row below them, and the last line that is not data."""
    above = above[-_HEADER_CANDIDATES:]
    candidates = [_names(above.whole_line(row), separator, width) for row in range(len(above))]
    known = [count_known(names) for names in candidates]
    last_line = int(above.line[-1]) if len(above) else 0
    fitting = [row for row, names in enumerate(candidates) if len(names) >= width or known[row] >= _SENSOR_COUNT]
    if not fitting:
        return [], last_line
    best = max(fitting, key=lambda row: (known[row], row))
    names = candidates[best]
    if best + 1 < len(candidates) and len(candidates[best + 1]) == len(names):
        names = [f"{name} ({unit})" for name, unit in zip(names, candidates[best + 1], strict=True)]
    return names, last_line


def _names(line: bytes, separator: str, width: int) -> list[str]:
    """A header may be a comment, and may be separated in another way than the rows."""
    line = line.lstrip(COMMENT_MARKS + b" ")
    splits = [rows.words(0) for mark in (separator, *SEPARATORS) if len(rows := split_rows(line, mark))]
    names: list[str] = []
    for word in next((words for words in splits if len(words) >= min(width, _SENSOR_COUNT + 1)), []):
        if names and word.startswith(("(", "[")) and separator == BLANKS:
            names[-1] += word
        else:
            names.append(word)
    return names


def _has_dates(sample: Rows, columns: Columns, url: str, near_ns: int | None) -> bool:
    if 2 * np.count_nonzero(sample.numbers(columns.index["time"]).sign) > len(sample):
        return False
    if read_moments(_date_cells(sample, columns), url, near_ns).valid.any():
        return True
    stamp = text.quote(sample.text[slice(*sample.column(columns.index["time"])[0])])
    raise InputError(
        f"{url}, line {sample.line[0]}: the stamp {stamp} is neither a number nor a date with a time, such as "
        "2025-07-08T19:34:18.499. Check `columns` and `time`; a time of day needs a `date` column."
    )


def _date_cells(rows: Rows, columns: Columns) -> Array:
    cells = characters(rows.text, rows.column(columns.index["time"]))
    if "date" not in columns.index:
        return cells
    return joined(characters(rows.text, rows.column(columns.index["date"])), cells)


def _without(rows: Rows, preamble: set[bytes], columns: Columns) -> Rows:
    """Logs that were joined end to end repeat their title and header."""
    wordy = np.flatnonzero(rows.numbers(columns.sensors[0]).sign == 0)[: 10 * _HEADER_CANDIDATES]
    repeats = [row for row in wordy if rows.whole_line(row) in preamble]
    return rows[np.delete(np.arange(len(rows)), repeats)] if repeats else rows


def _read_block(rows: Rows, columns: Columns, is_calendar: bool, width: int, url: str, near_ns: int | None) -> Block:
    index = columns.index
    sensors = np.empty((len(rows), _SENSOR_COUNT))
    for axis, column in enumerate(columns.sensors):
        sensors[:, axis] = rows.numbers(column).floats()
    sensors[rows.are_ragged(width)] = np.nan
    if rows.last_is_cut(max(index.values())):
        sensors[-1] = np.nan
    time = read_moments(_date_cells(rows, columns), url, near_ns) if is_calendar else rows.numbers(index["time"])
    week, nanoseconds = (rows.numbers(index[key]).floats() if key in index else None for key in ("week", "nanoseconds"))
    return Block(columns, Stamps(time, week, nanoseconds), sensors, rows.describe)
