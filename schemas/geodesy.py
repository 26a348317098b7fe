"""The WGS 84 ellipsoid and the local frame. Functions take one position or any array of them."""

from typing import Any

import numpy as np

from slipmend.schemas.table import Array

SEMI_MAJOR_AXIS_M = 6_378_137.0
FLATTENING = 1 / 298.257223563
ECCENTRICITY_SQUARED = FLATTENING * (2 - FLATTENING)
EARTH_RATE_RAD_S = 7.2921151467e-5


def to_geodetic(position_ecef_m: Any) -> tuple[Array, Array, Array]:
    """Latitude and longitude in radians, and height in metres. Bowring's formula: under 0.1 mm up to 50 km."""
    x, y, z = _coordinates(position_ecef_m)
    from_axis_m = np.sqrt(x * x + y * y)
    sin, cos = _latitude(from_axis_m, z)
    height = from_axis_m * cos + z * sin - SEMI_MAJOR_AXIS_M * np.sqrt(1 - ECCENTRICITY_SQUARED * sin * sin)
    return np.arctan2(sin, cos), np.arctan2(y, x), height


def from_geodetic(latitude_rad: Any, longitude_rad: Any, height_m: Any) -> Array:
    sin, cos = np.sin(latitude_rad), np.cos(latitude_rad)
    normal_m = SEMI_MAJOR_AXIS_M / np.sqrt(1 - ECCENTRICITY_SQUARED * sin * sin)
    from_axis_m = (normal_m + height_m) * cos
    z = (normal_m * (1 - ECCENTRICITY_SQUARED) + height_m) * sin
    x, y = from_axis_m * np.cos(longitude_rad), from_axis_m * np.sin(longitude_rad)
    return np.stack(np.broadcast_arrays(x, y, z), -1)


def enu_axes(position_ecef_m: Any) -> Array:
    """Shape (..., 3, 3), with east, north and up as rows: it turns an ECEF vector into a local one."""
    x, y, z = _coordinates(position_ecef_m)
    (sin_lat, cos_lat), (sin_lon, cos_lon) = _latitude(np.sqrt(x * x + y * y), z), _sine_and_cosine(y, x)
    east = -sin_lon, cos_lon, np.zeros(np.shape(x))
    north = -sin_lat * cos_lon, -sin_lat * sin_lon, cos_lat
    up = cos_lat * cos_lon, cos_lat * sin_lon, sin_lat
    return np.array([*east, *north, *up]).reshape(9, -1).T.copy().reshape(*np.shape(x), 3, 3)


def sigmas_enu_m(position_ecef_m: Array, covariance_ecef_m2: Array) -> Array:
    axes = enu_axes(position_ecef_m)
    return np.sqrt(np.maximum(((axes @ covariance_ecef_m2) * axes).sum(-1), 0))


def _coordinates(position_ecef_m: Any) -> tuple[Any, Any, Any]:
    position_ecef_m = np.asarray(position_ecef_m, np.float64)
    return position_ecef_m[..., 0], position_ecef_m[..., 1], position_ecef_m[..., 2]


def _latitude(from_axis_m: Array, z: Array) -> tuple[Array, Array]:
    """Its sine and cosine."""
    sin, cos = _sine_and_cosine(z, from_axis_m * (1 - FLATTENING))  # of the reduced latitude
    focal_m = ECCENTRICITY_SQUARED * SEMI_MAJOR_AXIS_M
    return _sine_and_cosine(z + focal_m / (1 - FLATTENING) * sin * sin * sin, from_axis_m - focal_m * cos * cos * cos)


def _sine_and_cosine(y: Array, x: Array) -> tuple[Array, Array]:
    """Of `arctan2(y, x)`, several times faster."""
    x = x + 1e-100  # The angle of the origin is zero.
    length = np.sqrt(x * x + y * y)
    return y / length, x / length
