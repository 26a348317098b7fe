"""What a method of repair is given, and what it answers."""

from dataclasses import dataclass

import numpy as np

from slipmend.navigation.gnss.sky import Sky
from slipmend.navigation.slips.grid import Grid, Span
from slipmend.navigation.slips.motion import Move, Steps
from slipmend.navigation.slips.references import StationChanges, station_changes
from slipmend.navigation.slips.validation import Verdict
from slipmend.schemas.phases import Repaired
from slipmend.schemas.table import Array


@dataclass(frozen=True, eq=False)
class Scene:
    grid: Grid
    steps: Steps  # a row for each of the grid's epochs
    references: list[Repaired]  # nearest first
    sky: Sky
    epoch: int  # the one being settled; rows before it may have been returned
    reach_ns: tuple[int, int]  # data outside it may or may not have come, so it must play no part

    def steps_across(self, span: Span) -> Steps:
        return self.steps[span.before + 1 : span.after + 1]

    def stations_across(self, span: Span) -> list[StationChanges]:
        before_ns, after_ns = self.grid.time_ns[[span.before, span.after]].tolist()
        found = (station_changes(station, before_ns, after_ns, self.sky) for station in self.references)
        return [station for station in found if station]


@dataclass(frozen=True, eq=False)
class Answer:
    """A row for each signal of a span."""

    verdict: Verdict
    range_sigma_m: Array
    used_ins: bool
    used_reference: Array


def equation_6(unit_e: Array, move: Move | None) -> Array:
    """The variance of a range's change, u DP uᵀ. For a pair of satellites, u is the difference of their two."""
    return (unit_e @ move.dp_e_m2 * unit_e).sum(-1) if move else np.full(len(unit_e), np.nan)
