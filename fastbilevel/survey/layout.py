"""Where a survey's sensors stand, in metres, and where that is on the Earth."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fastbilevel.errors import InputError, join_names, warn
from fastbilevel.inputs.arrays import Floats
from fastbilevel.inputs.earth import Origin as Origin  # old pickles look for it here
from fastbilevel.inputs.sensors import sensor_paths
from fastbilevel.io.tables.places import NamedPlaces, read_places
from fastbilevel.survey.tracks import Tracks

_USUAL_HEIGHT = 2.0  # m
_HIGHEST = 200.0  # m; the surface layer is no deeper
_WIDEST = 20e3  # m
_CELLS_A_SIDE = 200
_SOURCE_HEIGHT = 1.0  # m
_LEAST_MARGIN = 20.0  # m
_LONE_MARGIN = 100.0  # m, round sensors that all stand in one place


@dataclass(frozen=True, eq=False)
class Layout:
    """Each sensor's name and its two ends as (x, y, z); a point sensor ends where it starts.

    A sensor that moves stands here at the median of its track, and `tracks` holds the place of each
    of its samples, in order of time.
    """

    names: tuple[str, ...]
    starts: Floats
    ends: Floats
    origin: Origin | None
    tracks: Mapping[str, Floats] = field(default_factory=dict)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({"tracks": {}} | state)  # an earlier version's pickle has none

    @property
    def moving(self) -> NDArray[np.bool_]:
        return np.array([name in self.tracks for name in self.names])

    @property
    def points(self) -> Floats:
        """Every place where a sensor stands, ends or passes."""
        return np.concatenate([self.starts, self.ends, *self.tracks.values()])

    @property
    def lengths(self) -> Floats:
        return np.asarray(np.linalg.norm(self.ends - self.starts, axis=1))

    @property
    def span(self) -> float:
        """The longer side of the box round the sensors."""
        return float(np.ptp(self.points[:, :2], axis=0).max())

    @property
    def extent(self) -> dict[str, tuple[float, float]]:
        """The ground worth searching: the sensors' box, and half its longer side all round."""
        places = self.points
        margin = max(self.span / 2, _LEAST_MARGIN) if self.span else _LONE_MARGIN
        low = places.min(axis=0) - margin
        high = places.max(axis=0) + margin
        return {axis: (math.floor(low[k]), math.ceil(high[k])) for k, axis in enumerate("xy")}

    def only(self, names: Sequence[str]) -> "Layout":
        keep = np.isin(self.names, names)
        kept = tuple(name for name in self.names if name in names)
        tracks = {name: track for name, track in self.tracks.items() if name in kept}
        return Layout(kept, self.starts[keep], self.ends[keep], self.origin, tracks)

    def usual_cells(self) -> dict[str, Floats]:
        """Cell centres on round numbers that fill the `extent`."""
        extent = self.extent
        step = float(f"{max(high - low for low, high in extent.values()) / _CELLS_A_SIDE:.2g}")
        plan = {k: step * np.arange(a // step, b // step + 2) for k, (a, b) in extent.items()}
        return plan | {"z": np.array([_SOURCE_HEIGHT])}


def sensor_places(sensors: Any, options: Mapping[str, Any]) -> NamedPlaces:
    """The places in a table, or in a mapping from a name to a point or to a beam's two ends."""
    if not isinstance(sensors, Mapping):
        return read_places(sensors, **options)
    names, starts, ends = sensor_paths(sensors)
    return NamedPlaces(list(names or ()), starts, ends, geographic=False)


def lay_out(
    places: NamedPlaces,
    names: Sequence[str],
    tracks: Tracks | None = None,
    *,
    on_ground: bool = True,
    origin: Origin | None = None,
) -> Layout:
    """The places of the sensors `names`, in the order of their table.

    Unless `on_ground`, z is a mesh's coordinate, and may be anything. Degrees become metres from
    `origin`, which by default is the sensors' centre.
    """
    placed = np.isfinite(places.starts[:, :2]).all(axis=1)
    rows = np.flatnonzero(np.isin(places.names, names) & placed)
    kept = [places.names[k] for k in rows]
    if unplaced := [name for name in names if name not in kept]:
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
        raise InputError(
            f"the far end of the beams {_names_where(kept, broken)} lacks a coordinate"
        )
    if (unknown := np.isnan(starts[:, 2])).any():
        lacking = _names_where(kept, unknown)
        warn(f"the sensors {lacking} have no height z: {_USUAL_HEIGHT:g} m is taken")
        starts[unknown, 2] = _USUAL_HEIGHT
    ends[:, 2] = np.where(np.isnan(ends[:, 2]), starts[:, 2], ends[:, 2])
    routes = {name: tracks.positions[rows] for name, rows in tracks.rows.items()} if tracks else {}
    for route in routes.values():
        route[np.isnan(route[:, 2]), 2] = _USUAL_HEIGHT
    if on_ground:
        _check_heights(kept, starts, ends, routes)
    if places.geographic:
        origin = origin or Origin.amid(starts[:, 0], starts[:, 1])
        for points in (starts, ends, *routes.values()):
            points[:, 0], points[:, 1] = origin.to_metres(points[:, 0], points[:, 1])
    layout = Layout(tuple(kept), starts, ends, origin, routes)
    if layout.span > _WIDEST:
        advice = ", or give only the rows near the site" if routes else ""
        raise InputError(
            f"the sensors are {layout.span / 1e3:,.0f} km apart, too far for one wind and a steady "
            f"plume: check their positions{advice}"
        )
    return layout


def _check_heights(
    names: Sequence[str], starts: Floats, ends: Floats, routes: Mapping[str, Floats]
) -> None:
    heights = [
        routes[name][:, 2] if name in routes else np.array([start[2], end[2]])
        for name, start, end in zip(names, starts, ends, strict=True)
    ]
    if any(odd := [z.min() < 0 or z.max() > _HIGHEST for z in heights]):
        raise InputError(
            f"z is the height above the ground, from 0 to {_HIGHEST:g} m, not above the sea: "
            f"correct it for the sensors {_names_where(names, odd)}"
        )


def _names_where(names: Sequence[str], which: ArrayLike) -> str:
    return join_names(np.array(names)[np.flatnonzero(which)])
