"""The slow states: which there are in a batch of epochs, and what is known of them beforehand.

The atmosphere and the satellites' errors are Gauss-Markov processes, taken as linear between a node at each end of the
batch. Constant states are the ambiguities, in metres, and in a survey the position. The motion model's states are kept
at both ends too; those in between are eliminated.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from slipmend.navigation.positioning.prefit.residuals import (
    ARC_MEMORY_NS,
    CHANNEL_BITS,
    NO_ARC,
    RELAXED,
    PrefitResiduals,
)
from slipmend.schemas.table import Array
from slipmend.schemas.time import END_NS, SECOND_NS

# The kinds of process, in the order in which they sort. A slope is an error's gradient along the baseline.
WET, NORTH_GRADIENT, EAST_GRADIENT, SATELLITE_RANGE, ORBIT_SLOPE = range(5)
VERTICAL_IONOSPHERE, SLANT_IONOSPHERE, IONOSPHERE_SLOPE = range(5, 8)
POSITION_STATES = np.array([-3, -2, -1])
ABSENT = -1

HOUR_S = 3600.0
# Wet zenith delay, north and east gradient: how far each is from the model, and how far it wanders in an hour.
TROPOSPHERE_SIGMA_M = np.array([0.08, 0.0008, 0.0008])
TROPOSPHERE_WALK_M = np.array([0.005, 0.0003, 0.0003])
# Tropospheres are correlated as exp(-(distance / length) ** power); height counts as so much more distance.
WEATHER_LENGTH_M, WEATHER_POWER, HEIGHT_FACTOR = 400e3, 1.7, 100.0
TRAVEL_M2_PER_M = 1e-9  # Process noise per distance travelled: 1 mm of wet delay in a kilometre.
MIN_PROCESS_NOISE = 1e-9  # of the state's variance. It keeps sites at one place, and nodes at one time, apart.

CONSTANT_SIGMA_M = 100.0  # loose enough to carry no weight, and tight enough for double precision
# How large each process is, and its correlation time.
SLANT_IONOSPHERE_M, SLANT_IONOSPHERE_S = 1.5, 2 * HOUR_S  # at the zenith on L1, about the vertical state
VERTICAL_IONOSPHERE_M, VERTICAL_IONOSPHERE_S = 4.0, 10 * HOUR_S
IONOSPHERE_SLOPE_M_M, IONOSPHERE_SLOPE_S = 1e-6, HOUR_S / 2  # 1 mm a kilometre: a quiet day; the data may raise it
SATELLITE_RANGE_S, ORBIT_SLOPE_S = 6 * HOUR_S, 4 * HOUR_S
# The paper relaxes the ionosphere-free bias, which takes this multiple of an error on both bands.
IONOSPHERE_FREE_GAIN = 3.0
MIN_RELAX_M = 3e-4  # as good as none, and still finite


def process_number(kind: Any, site: Any = 0, satellite: Any = 0) -> Any:
    return kind * np.int64(1 << 20) + site * np.int64(1 << 10) + satellite


class GaussMarkov(NamedTuple):
    variance: float
    time_s: float
    seen_ns: int


@dataclass(frozen=True)
class Layout:
    """The state vector of one batch: processes at its start and at its end, constants, then motion states likewise."""

    process: Array  # the states' numbers, sorted
    constant: Array
    start_ns: int
    end_ns: int
    motion_states: int = 0

    def __len__(self) -> int:
        return 2 * len(self.process) + len(self.constant) + 2 * self.motion_states

    def motion_columns(self) -> Array:
        """(2, motion states): at the batch's start, and at its end."""
        return np.arange(len(self) - 2 * self.motion_states, len(self)).reshape(2, -1)

    def process_columns(self, numbers: Array) -> Array:
        """At the batch's end."""
        return _columns(self.process, numbers, len(self.process))

    def constant_columns(self, numbers: Array) -> Array:
        return _columns(self.constant, numbers, 2 * len(self.process))

    def earlier_columns(self) -> Array:
        nodes = len(self.process)
        columns = np.arange(len(self))
        columns[nodes : 2 * nodes] -= nodes
        return columns

    def fractions(self, time_ns: Array) -> Array:
        return np.minimum((time_ns - self.start_ns) / max(self.end_ns - self.start_ns, 1), 1.0)


def _columns(known: Array, numbers: Array, first: int) -> Array:
    if not len(known):
        return np.full(np.shape(numbers), ABSENT)
    index = known[:-1].searchsorted(numbers)
    return np.where(known[index] == numbers, first + index, ABSENT)


def arcs_seen(prefit: PrefitResiduals) -> dict[int, int]:
    """Each arc's last time."""
    rows = prefit.rows
    row, site, band = np.nonzero(rows.arc != NO_ARC)
    arcs, last = np.unique(rows.arc[row, site, band][::-1], return_index=True)
    return dict(zip(arcs.tolist(), rows.time_ns[row[::-1][last]].tolist(), strict=True))


def still_open(seen_ns: dict[int, int], now_ns: int) -> dict[int, int]:
    """The arcs that may yet go on: each channel's latest, if it is recent."""
    latest = {arc & CHANNEL_BITS: arc for arc in sorted(seen_ns)}
    return {arc: seen_ns[arc] for arc in latest.values() if now_ns - seen_ns[arc] <= ARC_MEMORY_NS}


def troposphere_correlation(sites_ecef_m: Array) -> Array:
    radius_m = np.linalg.norm(sites_ecef_m, axis=1)
    height_m = radius_m - 6_378_137.0 * (1 - (sites_ecef_m[:, 2] / radius_m) ** 2 / 298.257)
    points_m = np.column_stack([sites_ecef_m, HEIGHT_FACTOR * height_m])
    distance_m = np.linalg.norm(points_m[:, None] - points_m, axis=2)
    return np.exp(-((distance_m / WEATHER_LENGTH_M) ** WEATHER_POWER))


@cache
def troposphere_processes(sites: int) -> Mapping[int, GaussMarkov]:
    times_s = 2 * HOUR_S * (TROPOSPHERE_SIGMA_M / TROPOSPHERE_WALK_M) ** 2
    return {
        int(process_number(kind, site)): GaussMarkov(TROPOSPHERE_SIGMA_M[kind] ** 2, times_s[kind], END_NS)
        for kind in (WET, NORTH_GRADIENT, EAST_GRADIENT)
        for site in range(sites)
    }


@dataclass(frozen=True)
class Prior:
    """A batch's a-priori information."""

    layout: Layout
    processes: dict[int, GaussMarkov]
    places: Array  # the columns of the states that were kept from the batch before
    sites_ecef_m: Array
    travel_m: float
    relax_m: float

    def placed(self, carried: Array) -> Array:
        """The normal equations of the kept states, in this batch's columns."""
        size = len(self.layout)
        normal = np.zeros((size, size + 1))
        normal[np.ix_(self.places, np.append(self.places, size))] = carried
        return normal

    def normal(self) -> Array:
        """The new states' priors, and the process noise."""
        size, nodes = len(self.layout), 2 * len(self.layout.process)
        is_new = np.ones(size, bool)
        is_new[self.places] = False
        normal = np.zeros((size, size + 1))
        self._add_processes(normal[:nodes, :nodes], is_new[: nodes // 2])
        self._add_constants(normal[nodes:, nodes:], np.flatnonzero(is_new[nodes:][: len(self.layout.constant)]))
        before = self.layout.motion_columns()[0]
        normal[before, before] = is_new[before]  # Nothing depends on the states before a chain's first node.
        return normal

    def _add_processes(self, normal: Array, is_new: Array) -> None:
        nodes, sites = len(is_new), len(self.sites_ecef_m)
        variance, time_s = np.array([self.processes[number][:2] for number in self.layout.process.tolist()]).T
        decay = np.exp(-max((self.layout.end_ns - self.layout.start_ns) / SECOND_NS, 1.0) / time_s)
        correlation, weather = np.eye(nodes), troposphere_correlation(self.sites_ecef_m)
        for kind in WET, NORTH_GRADIENT, EAST_GRADIENT:
            correlation[kind * sites : (kind + 1) * sites, kind * sites : (kind + 1) * sites] = weather
        least = np.diag(MIN_PROCESS_NOISE * variance)
        noise = correlation * (variance * (1 - decay**2)) + least
        noise[0, 0] += TRAVEL_M2_PER_M * self.travel_m
        weight = _block_inverse(noise, 3 * sites)
        start, end = slice(0, nodes), slice(nodes, 2 * nodes)
        normal[start, start] += decay[:, None] * weight * decay
        normal[start, start] += _block_inverse(correlation * variance + least, 3 * sites) * is_new
        normal[end, start] -= weight * decay
        normal[start, end] -= (weight * decay).T
        normal[end, end] += weight

    def _add_constants(self, normal: Array, new: Array) -> None:
        normal[new, new] += CONSTANT_SIGMA_M**-2
        arcs = self.layout.constant
        link = np.array([[1, -1], [-1, 1]]) / max(self.relax_m / IONOSPHERE_FREE_GAIN, MIN_RELAX_M) ** 2
        for index in new[(arcs[new] > 0) & (arcs[new] & RELAXED != 0)]:
            before = np.flatnonzero((arcs[:index] > 0) & (arcs[:index] & CHANNEL_BITS == arcs[index] & CHANNEL_BITS))
            if len(before):
                normal[np.ix_([before[-1], index], [before[-1], index])] += link


def _block_inverse(matrix: Array, size: int) -> Array:
    """For a matrix that is diagonal but for its first `size` rows and columns."""
    inverse = np.diag(1 / np.diag(matrix))
    block = np.linalg.inv(matrix[:size, :size])
    inverse[:size, :size] = (block + block.T) / 2
    return inverse
