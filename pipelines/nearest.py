"""The choice of references."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from slipmend.schemas.table import Array


def nearest(place_e_m: Array | None, stations_e_m: Mapping[str, Any], most: int) -> tuple[str, ...]:
    """Nearest first. Where a place is not known, the job's order stands."""

    def distance_m(name: str) -> float:
        if place_e_m is None or stations_e_m[name] is None:
            return np.inf
        return float(np.linalg.norm(place_e_m - np.asarray(stations_e_m[name])))

    return tuple(sorted(stations_e_m, key=distance_m)[:most])
