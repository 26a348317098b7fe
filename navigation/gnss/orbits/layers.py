"""One kind of orbit data, laid out for look-up by satellite and time."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from slipmend.navigation.gnss.orbits.kernels import END, START
from slipmend.schemas.table import Array


@dataclass(frozen=True, eq=False)
class Layer:
    """Spans that do not overlap, sorted by satellite and time, and the table that they point into."""

    satellite: Array  # of each span
    spans: Array  # (spans, 4); `orbits.kernels` names the columns
    time_ns: Array  # of each row of the table
    table: Array


def spans_of(satellite: Array, start_ns: Array, end_ns: Array, row: Array, window: Any = -1) -> tuple[Array, Array]:
    """A layer's `satellite` and `spans`, without the spans that have no length."""
    spans = np.stack(np.broadcast_arrays(start_ns, end_ns, row, window), -1).astype(np.int64)
    kept = spans[:, END] > spans[:, START]
    return satellite[kept], spans[kept]


def satellite_time_key(satellite: Array, time_ns: Array) -> Array:
    """Sorts by satellite and then by time, to a tenth of a millisecond."""
    return satellite.astype(np.int64) * 2**48 + (time_ns >> 16)


def covered(key: Array, start_key: Array, end_key: Array) -> Array:
    """Whether each key lies in any of the closed intervals, which come in any order."""
    return np.searchsorted(np.sort(start_key), key, "right") > np.searchsorted(np.sort(end_key), key, "left")
