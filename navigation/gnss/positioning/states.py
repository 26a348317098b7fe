"""The slow states: which there are in a batch of epochs, and what is known of them beforehand.

Drifting states are Gauss-Markov processes, taken as straight between a node at each end of the batch. Constant states
are the ambiguities, in metres, and in a survey the position.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from slipmend.navigation.gnss.positioning.tracks import ARC_MEMORY_NS, CHANNEL_BITS, NO_ARC, RELAXED, Tracks
from slipmend.schemas.table import Array
from slipmend.schemas.time import SECOND_NS

# A drifting state's number is drift_number(kind, site, satellite). The three of the troposphere sort first.
WET, NORTH_GRADIENT, EAST_GRADIENT, SATELLITE_RANGE, VERTICAL_IONOSPHERE, SLANT_IONOSPHERE, IONOSPHERE_SLOPE = range(7)
POSITION_STATES = np.array([-3, -2, -1])
ABSENT = -1

HOUR_S = 3600.0
# Wet zenith delay, north and east gradient: how far each is from the model, and how far it wanders in an hour.
TROPOSPHERE_SIGMA_M = np.array([0.12, 0.001, 0.001])
TROPOSPHERE_WALK_M = np.array([0.006, 0.0004, 0.0004])
# Sites share their weather as exp(-(distance / length) ** power); height counts as so much more distance.
WEATHER_LENGTH_M, WEATHER_POWER, HEIGHT_FACTOR = 400e3, 1.7, 100.0
TRAVEL_M2_PER_M = 1e-9  # A vehicle drives into other weather: 1 mm of wet delay in a kilometre.
LEAST_DRIFT = 1e-9  # of the state's variance. It keeps sites at one place, and nodes at one time, apart.

CONSTANT_SIGMA_M = 100.0  # loose enough to carry no weight, and tight enough for double precision
SLANT_IONOSPHERE_M, SLANT_IONOSPHERE_S = 1.5, 2 * HOUR_S  # at the zenith on L1, about the vertical state
VERTICAL_IONOSPHERE_M, VERTICAL_IONOSPHERE_S = 4.0, 10 * HOUR_S
IONOSPHERE_SLOPE_M_M, IONOSPHERE_SLOPE_S = 3e-6, HOUR_S / 2  # 3 mm a kilometre: an active day at middle latitudes
SATELLITE_RANGE_S = 6 * HOUR_S
# The paper relaxes the ionosphere-free bias, which takes this multiple of an error on both bands.
IONOSPHERE_FREE_GAIN = 3.0


def drift_number(kind: Any, site: Any = 0, satellite: Any = 0) -> Any:
    return np.asarray(kind, np.int64) << 20 | np.asarray(site, np.int64) << 10 | satellite


@dataclass(frozen=True)
class Drift:
    variance: float
    time_s: float
    seen_ns: int


@dataclass(frozen=True)
class Layout:
    """The state vector of one batch: drifting states at its start, the same at its end, then constants. Each sorted."""

    drifting: Array
    constant: Array
    start_ns: int
    end_ns: int

    def __len__(self) -> int:
        return 2 * len(self.drifting) + len(self.constant)

    def drift_columns(self, numbers: Array) -> Array:
        """At the batch's end."""
        return _columns(self.drifting, numbers, len(self.drifting))

    def constant_columns(self, numbers: Array) -> Array:
        return _columns(self.constant, numbers, 2 * len(self.drifting))

    def earlier_columns(self) -> Array:
        nodes = len(self.drifting)
        columns = np.arange(len(self))
        columns[nodes : 2 * nodes] -= nodes
        return columns

    def fractions(self, time_ns: Array) -> Array:
        return np.minimum((time_ns - self.start_ns) / max(self.end_ns - self.start_ns, 1), 1.0)


def _columns(known: Array, numbers: Array, first: int) -> Array:
    if not len(known):
        return np.full(np.shape(numbers), ABSENT)
    index = np.minimum(np.searchsorted(known, numbers), len(known) - 1)
    return np.where(known[index] == numbers, first + index, ABSENT)


def arcs_seen(tracks: Tracks) -> dict[int, int]:
    """Each arc's last time."""
    arc = tracks.rows.arc.reshape(len(tracks.rows), -1)
    by_satellite = np.argsort(tracks.rows.satellite, kind="stable")
    arc = arc[by_satellite]
    row, column = np.nonzero((arc != NO_ARC) & (np.diff(arc, axis=0, append=NO_ARC) != 0))
    return dict(zip(arc[row, column].tolist(), tracks.rows.time_ns[by_satellite[row]].tolist(), strict=True))


def still_open(seen_ns: dict[int, int], now_ns: int, slack_ns: int) -> dict[int, int]:
    """The arcs that may yet go on: each channel's latest, if it is recent. Sightings may be `slack_ns` out of date."""
    latest = {arc & CHANNEL_BITS: arc for arc in sorted(seen_ns)}
    return {arc: seen_ns[arc] for arc in latest.values() if now_ns - seen_ns[arc] <= ARC_MEMORY_NS + slack_ns}


def weather_correlation(sites_e_m: Array) -> Array:
    radius_m = np.linalg.norm(sites_e_m, axis=1)
    height_m = radius_m - 6_378_137.0 * (1 - (sites_e_m[:, 2] / radius_m) ** 2 / 298.257)
    points_m = np.column_stack([sites_e_m, HEIGHT_FACTOR * height_m])
    distance_m = np.linalg.norm(points_m[:, None] - points_m, axis=2)
    return np.exp(-((distance_m / WEATHER_LENGTH_M) ** WEATHER_POWER))


def troposphere_drifts(sites: int, now_ns: int) -> dict[int, Drift]:
    times_s = 2 * HOUR_S * (TROPOSPHERE_SIGMA_M / TROPOSPHERE_WALK_M) ** 2
    return {
        int(drift_number(kind, site)): Drift(TROPOSPHERE_SIGMA_M[kind] ** 2, times_s[kind], now_ns)
        for kind in (WET, NORTH_GRADIENT, EAST_GRADIENT)
        for site in range(sites)
    }


def prior_normal(
    layout: Layout, drifts: dict[int, Drift], is_new: Array, sites_e_m: Array, travel_m: float, relax_m: float
) -> Array:
    """What a batch adds before any observation: priors of the states that `is_new` marks, and the process noise."""
    nodes, sites = len(layout.drifting), len(sites_e_m)
    variance, time_s = np.array([(drifts[n].variance, drifts[n].time_s) for n in layout.drifting.tolist()]).T
    decay = np.exp(-max((layout.end_ns - layout.start_ns) / SECOND_NS, 1.0) / time_s)
    correlation = np.eye(nodes)
    weather = weather_correlation(sites_e_m)
    for kind in WET, NORTH_GRADIENT, EAST_GRADIENT:
        correlation[kind * sites : (kind + 1) * sites, kind * sites : (kind + 1) * sites] = weather
    least = np.diag(LEAST_DRIFT * variance)
    noise = correlation * (variance * (1 - decay**2)) + least
    noise[0, 0] += TRAVEL_M2_PER_M * travel_m
    weight = _block_inverse(noise, 3 * sites)

    normal = np.zeros((len(layout), len(layout) + 1))
    start, end = slice(0, nodes), slice(nodes, 2 * nodes)
    normal[start, start] = decay[:, None] * weight * decay
    normal[start, start] += _block_inverse(correlation * variance + least, 3 * sites) * is_new[start]
    normal[end, start] = -weight * decay
    normal[start, end] = normal[end, start].T
    normal[end, end] = weight

    fresh = 2 * nodes + np.flatnonzero(is_new[2 * nodes :])
    normal[fresh, fresh] = CONSTANT_SIGMA_M**-2
    arcs = layout.constant
    for index in np.flatnonzero(is_new[2 * nodes :] & (arcs > 0) & (arcs & RELAXED != 0)):
        before = np.flatnonzero((arcs[:index] > 0) & (arcs[:index] & CHANNEL_BITS == arcs[index] & CHANNEL_BITS))
        if len(before):
            pair = 2 * nodes + np.array([before[-1], index])
            link_weight = 1 / ((relax_m / IONOSPHERE_FREE_GAIN) ** 2 + 1e-7)
            normal[np.ix_(pair, pair)] += link_weight * np.array([[1, -1], [-1, 1]])
    return normal


def _block_inverse(matrix: Array, size: int) -> Array:
    """For a matrix that is diagonal but for its first `size` rows and columns."""
    inverse = np.diag(1 / np.diag(matrix))
    block = np.linalg.inv(matrix[:size, :size])
    inverse[:size, :size] = (block + block.T) / 2
    return inverse
