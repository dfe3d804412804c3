"""Where a survey's sensors stand, in metres, and where that is on the Earth."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fastbilevel.errors import InputError, join_names, warn
from fastbilevel.inputs.arrays import Floats
from fastbilevel.inputs.grid import Coordinate, Grid
from fastbilevel.inputs.sensors import sensor_paths
from fastbilevel.io.tables.places import Places, read_places

_EQUATOR, _FLATTENING = 6_378_137.0, 1 / 298.257223563  # WGS 84
_USUAL_HEIGHT = 2.0  # m
_HIGHEST = 200.0  # m; the surface layer is no deeper
_WIDEST = 20e3  # m
_CELLS_A_SIDE = 200
_SOURCE_HEIGHT = 1.0  # m
_LEAST_MARGIN = 20.0  # m
_LONE_MARGIN = 100.0  # m, round sensors that all stand in one place


@dataclass(frozen=True)
class Origin:
    """The place where x and y are 0. x points east and y north, to 0.2 m over a kilometre."""

    longitude: float
    latitude: float

    def to_metres(self, longitude: ArrayLike, latitude: ArrayLike) -> tuple[Floats, Floats]:
        east, north = self._metres_a_degree()
        turned = _wrapped(np.subtract(longitude, self.longitude))
        return turned * east, np.subtract(latitude, self.latitude) * north

    def to_degrees(self, x: ArrayLike, y: ArrayLike) -> tuple[Floats, Floats]:
        """Longitude and latitude."""
        east, north = self._metres_a_degree()
        return _wrapped(self.longitude + np.divide(x, east)), self.latitude + np.divide(y, north)

    def with_degrees(self, grid: Grid) -> Grid:
        """A grid in metres, with each cell's longitude and latitude beside them."""
        east, north = self.to_degrees(*(grid.coordinates[axis].values for axis in "xy"))
        degrees = {
            "longitude": Coordinate(east, None, "degrees_east"),
            "latitude": Coordinate(north, None, "degrees_north"),
        }
        return replace(grid, coordinates={**grid.coordinates, **degrees})

    def _metres_a_degree(self) -> tuple[float, float]:
        squared, angle = _FLATTENING * (2 - _FLATTENING), math.radians(self.latitude)
        squeeze = 1 - squared * math.sin(angle) ** 2
        across = math.radians(_EQUATOR) / math.sqrt(squeeze)
        return across * math.cos(angle), across * (1 - squared) / squeeze


@dataclass(frozen=True, eq=False)
class Layout:
    """Each sensor's name and its two ends as (x, y, z); a point sensor ends where it starts."""

    names: tuple[str, ...]
    starts: Floats
    ends: Floats
    origin: Origin | None

    @property
    def lengths(self) -> Floats:
        return np.asarray(np.linalg.norm(self.ends - self.starts, axis=1))

    @property
    def span(self) -> float:
        """The longer side of the box round the sensors."""
        return float(np.ptp(np.concatenate([self.starts, self.ends])[:, :2], axis=0).max())

    @property
    def extent(self) -> dict[str, tuple[float, float]]:
        """The ground worth searching: the sensors' box, and half its longer side all round."""
        places = np.concatenate([self.starts, self.ends])
        margin = max(self.span / 2, _LEAST_MARGIN) if self.span else _LONE_MARGIN
        low, high = places.min(axis=0) - margin, places.max(axis=0) + margin
        return {axis: (math.floor(low[k]), math.ceil(high[k])) for k, axis in enumerate("xy")}

    def only(self, names: Sequence[str]) -> "Layout":
        keep = np.isin(self.names, names)
        kept = tuple(name for name in self.names if name in names)
        return Layout(kept, self.starts[keep], self.ends[keep], self.origin)

    def usual_cells(self) -> dict[str, Floats]:
        """Cell centres on round numbers that fill the `extent`."""
        extent = self.extent
        step = float(f"{max(high - low for low, high in extent.values()) / _CELLS_A_SIDE:.2g}")
        plan = {k: step * np.arange(a // step, b // step + 2) for k, (a, b) in extent.items()}
        return plan | {"z": np.array([_SOURCE_HEIGHT])}


def sensor_places(sensors: Any, options: Mapping[str, Any]) -> Places:
    """The places in a table, or in a mapping from a name to a point or to a beam's two ends."""
    if not isinstance(sensors, Mapping):
        return read_places(sensors, **options)
    names, starts, ends = sensor_paths(sensors)
    return Places(list(names or ()), starts, ends, geographic=False)


def lay_out(places: Places, names: Sequence[str]) -> Layout:
    """The places of the sensors `names`, in the order of their table."""
    placed = np.isfinite(places.starts[:, :2]).all(axis=1)
    rows = np.flatnonzero(np.isin(places.names, names) & placed)
    listed, names = names, [places.names[k] for k in rows]
    if unplaced := [name for name in listed if name not in names]:
        others = " ".join(join_names(np.array(places.names)[placed]).split()) or "none"
        raise InputError(
            f"there are readings but no position for {join_names(unplaced)}: the table of sensors "
            f"gives both coordinates for {others}"
        )
    starts = places.starts[rows]
    ends = starts.copy() if places.ends is None else places.ends[rows]
    is_point = np.isnan(ends[:, :2]).all(axis=1)
    ends[is_point] = starts[is_point]
    if (broken := ~np.isfinite(ends[:, :2]).all(axis=1)).any():
        raise InputError(f"the far end of the beams {_those(names, broken)} lacks a coordinate")
    if (unknown := np.isnan(starts[:, 2])).any():
        warn(f"the sensors {_those(names, unknown)} have no height z: {_USUAL_HEIGHT:g} m is taken")
        starts[unknown, 2] = _USUAL_HEIGHT
    ends[:, 2] = np.where(np.isnan(ends[:, 2]), starts[:, 2], ends[:, 2])
    heights = np.array([starts[:, 2], ends[:, 2]])
    if (odd := ((heights < 0) | (heights > _HIGHEST)).any(axis=0)).any():
        raise InputError(
            f"z is the height above the ground, from 0 to {_HIGHEST:g} m, not above the sea: "
            f"correct it for the sensors {_those(names, odd)}"
        )
    origin = _centre(starts) if places.geographic else None
    if origin:
        for points in (starts, ends):
            points[:, 0], points[:, 1] = origin.to_metres(points[:, 0], points[:, 1])
    layout = Layout(tuple(names), starts, ends, origin)
    if layout.span > _WIDEST:
        raise InputError(
            f"the sensors are {layout.span / 1e3:,.0f} km apart, too far for one wind and a steady "
            "plume: check their positions"
        )
    return layout


def _centre(places: Floats) -> Origin:
    longitude = places[0, 0] + _wrapped(places[:, 0] - places[0, 0]).mean()
    return Origin(round(float(_wrapped(longitude)), 6), round(float(places[:, 1].mean()), 6))


def _wrapped(degrees: ArrayLike) -> Floats:
    return np.add(degrees, 180.0) % 360 - 180


def _those(names: Sequence[str], which: ArrayLike) -> str:
    return join_names(np.array(names)[np.flatnonzero(which)])
