"""Degrees and metres: all that the library knows of the Earth's shape.

A surveyed place lies on the WGS 84 ellipsoid, as GPS gives it. The cells of a grid in degrees lie
on that ellipsoid's mean sphere, because weather models define them there: a flux times such an
area is the release that the model had. Lengths on the two differ by up to 0.6%.
"""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fastbilevel.inputs.arrays import Floats
from fastbilevel.inputs.grid import Coordinate, Grid

_EQUATORIAL_RADIUS = 6_378_137.0  # m
_FLATTENING = 1 / 298.257223563
_MEAN_RADIUS = 6_371_000.0  # m
_LEAST_PARALLEL = 1e-9  # so that a cell at a pole keeps a size

METRES_A_DEGREE = _MEAN_RADIUS * math.pi / 180  # of latitude, on the sphere


def parallel_scale(latitude: ArrayLike) -> Floats:
    """A degree of longitude over one of latitude, on the sphere."""
    return np.maximum(np.cos(np.radians(latitude)), _LEAST_PARALLEL)


def wrapped(degrees: ArrayLike) -> Floats:
    """Angles from -180 up to 180."""
    return np.add(degrees, 180.0) % 360 - 180


def nearest_turn(angles: ArrayLike, to: float | NDArray[Any]) -> Floats:
    """`angles` plus the whole turns that bring them within 180 degrees of `to`."""
    values = np.asarray(angles, np.float64)
    return values - 360 * np.round((values - to) / 360)


def without_seam(angles: NDArray[Any]) -> NDArray[Any]:
    """Angles in any order and shape, on the shortest arc that holds them all.

    So 179 and -179 become 179 and 181. Angles that cross no seam are returned as they are.
    """
    span = float(np.nanmax(angles) - np.nanmin(angles))
    if not 180 < span <= 360:
        return angles
    least = float(np.nanmin(angles))
    degrees = np.flatnonzero(np.bincount((angles[~np.isnan(angles)] - least).astype(np.intp)))
    gaps = np.diff(degrees)
    if gaps.max() <= 360 - span + 1:  # the stored seam is the widest gap, within a degree
        return angles
    return np.where(angles < least + degrees[gaps.argmax()] + 1, angles + 360.0, angles)


def conformal_map(longitude: Floats, latitude: Floats) -> tuple[Floats, Floats, Floats]:
    """x and y in metres on a stereographic map about the middle of a grid, and the map's scale.

    It keeps small discs round over a whole hemisphere, poles included.
    """
    east = np.radians(longitude)
    east = east - np.angle(np.exp(1j * east).mean())
    north = np.radians(latitude)
    middle = north.mean()
    towards = np.cos(north) * np.cos(east)
    scale = 2 / (1 + np.sin(middle) * np.sin(north) + np.cos(middle) * towards).clip(1e-9)
    x = np.cos(north) * np.sin(east)
    y = np.cos(middle) * np.sin(north) - np.sin(middle) * towards
    return _MEAN_RADIUS * scale * x, _MEAN_RADIUS * scale * y, scale


@dataclass(frozen=True)
class Origin:
    """The place where x and y are 0. x points east and y north, to 0.2 m over a kilometre."""

    longitude: float
    latitude: float

    @classmethod
    def amid(cls, longitudes: Floats, latitudes: Floats) -> "Origin":
        """The mean of some places, which may lie on both sides of the date line."""
        longitude = longitudes[0] + wrapped(longitudes - longitudes[0]).mean()
        return cls(round(float(wrapped(longitude)), 6), round(float(latitudes.mean()), 6))

    def to_metres(self, longitude: ArrayLike, latitude: ArrayLike) -> tuple[Floats, Floats]:
        east, north = self._metres_a_degree()
        turned = wrapped(np.subtract(longitude, self.longitude))
        return turned * east, np.subtract(latitude, self.latitude) * north

    def to_degrees(self, x: ArrayLike, y: ArrayLike) -> tuple[Floats, Floats]:
        """Longitude and latitude."""
        east, north = self._metres_a_degree()
        return wrapped(self.longitude + np.divide(x, east)), self.latitude + np.divide(y, north)

    def with_degrees(self, grid: Grid) -> Grid:
        """A grid in metres, with each cell's longitude and latitude beside them."""
        east, north = self.to_degrees(*(grid.coordinates[axis].values for axis in "xy"))
        degrees = {
            "longitude": Coordinate(east, None, "degrees_east"),
            "latitude": Coordinate(north, None, "degrees_north"),
        }
        return replace(grid, coordinates={**grid.coordinates, **degrees})

    def _metres_a_degree(self) -> tuple[float, float]:
        """Of longitude and of latitude, from the ellipsoid's two radii of curvature."""
        eccentricity_squared = _FLATTENING * (2 - _FLATTENING)
        angle = math.radians(self.latitude)
        squeeze = 1 - eccentricity_squared * math.sin(angle) ** 2
        across = math.radians(_EQUATORIAL_RADIUS) / math.sqrt(squeeze)
        return across * math.cos(angle), across * (1 - eccentricity_squared) / squeeze
