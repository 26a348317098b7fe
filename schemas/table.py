"""The base of all records: numpy columns that share a first axis, in time order."""

from collections.abc import Sequence
from dataclasses import dataclass, field, fields
from functools import cache
from typing import Any, Self

import numpy as np
from numpy.typing import DTypeLike, NDArray

Array = NDArray[Any]


def column(dtype: DTypeLike, *shape: int, fill: object = None) -> Any:
    """Declares a column: its type, the shape of one row, and what stands for no value (NaN or zero if not given)."""
    kind = np.dtype(dtype)
    if fill is None:
        fill = np.nan if kind.kind == "f" else np.zeros((), kind)[()]
    return field(metadata={"dtype": kind, "shape": shape, "fill": fill})


@cache
def _columns(table: Any) -> list[tuple[Any, ...]]:
    return [(spec.name, *spec.metadata.values()) for spec in fields(table)]


@dataclass(frozen=True, eq=False)
class Table:
    """Rows sorted by `time_ns`: nanoseconds since 1980-01-06 on the GPS time scale."""

    time_ns: Array = column(np.int64)

    @classmethod
    def of(cls, time_ns: Any, **columns: Any) -> Self:
        """A table with each column cast to its type. Scalars are repeated; a column left out holds no values."""
        columns["time_ns"] = time_ns
        built = {}
        for name, dtype, row_shape, fill in _columns(cls):  # type: ignore[arg-type]
            values, shape = np.asarray(columns.pop(name, fill), dtype), (len(time_ns), *row_shape)
            built[name] = values if values.shape == shape else np.full(shape, values, values.dtype)
        if columns:
            raise TypeError(f"{cls.__name__} has no column {', '.join(columns)}")
        return cls(**built)

    @classmethod
    def empty(cls) -> Self:
        return cls.of(())

    @classmethod
    def concat(cls, tables: Sequence[Self]) -> Self:
        """The tables' rows one after another; the caller sees to their order."""
        filled = [table for table in tables if len(table)]
        if len(filled) <= 1:
            return filled[0] if filled else cls.empty()
        return cls(**{name: np.concatenate([getattr(table, name) for table in filled]) for name in vars(filled[0])})

    def __len__(self) -> int:
        return len(self.time_ns)

    def __getitem__(self, rows: slice | Array) -> Self:
        if isinstance(rows, slice):
            return type(self)(**{name: values[rows] for name, values in vars(self).items()})
        index = np.arange(len(self))[
            rows
        ]  # `take` copies whole rows several times faster than a mask or an index does.
        return type(self)(**{name: values.take(index, axis=0) for name, values in vars(self).items()})

    def where(self, wanted: Array) -> Self:
        """The rows that a mask marks, with no copy if it marks all."""
        return self if wanted.all() else self[wanted]

    def between(self, start_ns: int, end_ns: int) -> Self:
        """The rows from `start_ns` up to, but not including, `end_ns`."""
        first, last = self.time_ns.searchsorted((start_ns, end_ns)).tolist()
        return self[first:last]


@dataclass(frozen=True, eq=False)
class Tables:
    """Several tables that cover one span of time. Each field is a `Table`, or `Tables` again."""

    @classmethod
    def empty(cls) -> Self:
        return cls(**{name: kind.empty() for name, kind in cls._kinds().items()})

    @classmethod
    def concat(cls, parts: Sequence[Self]) -> Self:
        return cls(**{name: kind.concat([getattr(p, name) for p in parts]) for name, kind in cls._kinds().items()})

    def between(self, start_ns: int, end_ns: int) -> Self:
        return type(self)(**{name: table.between(start_ns, end_ns) for name, table in vars(self).items()})

    @classmethod
    def _kinds(cls) -> dict[str, Any]:
        return {spec.name: spec.type for spec in fields(cls)}
