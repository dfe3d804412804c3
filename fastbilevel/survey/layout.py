"""Where a survey's sensors stand or move, in metres, and where that is on the Earth."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fastbilevel.errors import InputError, join_names, warn
from fastbilevel.inputs.arrays import Floats
from fastbilevel.inputs.earth import Origin as Origin  # old pickles look for it here
from fastbilevel.inputs.sensors import sensor_paths
from fastbilevel.io.tables.places import NamedPlaces, read_places
from fastbilevel.io.tables.reading_files import Series
from fastbilevel.survey.periods import Clock, spoken_time

_USUAL_HEIGHT = 2.0  # m
_HIGHEST = 200.0  # m; the surface layer is no deeper
_WIDEST = 20e3  # m
_CELLS_A_SIDE = 200
_SOURCE_HEIGHT = 1.0  # m
_LEAST_MARGIN = 20.0  # m
_LONE_MARGIN = 100.0  # m, round sensors that all stand in one place

# Sensors that move, such as on a car or a drone.
_JITTER_ACROSS = 3.0  # m by which the GPS of a sensor at rest wanders
_JITTER_UP = 0.5  # m
_FASTEST = 100.0  # m/s
_LONGEST_BRIDGE = 10.0  # s between two positions, across which a track is taken as straight
_SPEED_TIME = 10.0  # s over which a speed is measured, so that jitter is not taken for motion
_UNDER_GROUND = 2.0  # m by which a drone's height may be off when it has landed
# A plume is about a third as wide as it has travelled, and a mean must not span it.
_PATHS_A_SPAN = 12
_PATH_RANGE = (3.0, 30.0)  # m


@dataclass(frozen=True, eq=False)
class Tracks:
    """Where the sensors that move took their samples.

    `positions` has a row for each sample of the series, in the coordinates of the places, with NaN
    where the sensor stands still or its position is not known. `rows` has each moving sensor's
    samples that have one, in order of time. `speed` is in m/s.
    """

    positions: Floats
    rows: dict[str, NDArray[np.intp]]
    speed: float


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
    def longest_path(self) -> float:
        """How far in m a sensor may move during one mean."""
        return float(np.clip(self.span / _PATHS_A_SPAN, *_PATH_RANGE))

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
        longer_side = max(high - low for low, high in extent.values())
        step = float(f"{longer_side / _CELLS_A_SIDE:.2g}")
        cells = {}
        for axis, (low, high) in extent.items():
            cells[axis] = step * np.arange(low // step, high // step + 2)
        return cells | {"z": np.array([_SOURCE_HEIGHT])}

    def sample_positions(self, series: Series, tracks: Tracks) -> Floats:
        """Of shape (sample, 3), in m; NaN where a sensor that moves has no position."""
        fixed = np.full((len(series.names), 3), np.nan)
        for name, start in zip(self.names, self.starts, strict=True):
            if name not in tracks.rows:
                fixed[series.names.index(name)] = start
        positions = fixed[series.sensor]
        for name, rows in tracks.rows.items():
            positions[rows] = self.tracks[name]
        return positions


def sensor_places(sensors: Any, options: Mapping[str, Any]) -> NamedPlaces:
    """The places in a table, or in a mapping from a name to a point or to a beam's two ends."""
    if not isinstance(sensors, Mapping):
        return read_places(sensors, **options)
    names, starts, ends = sensor_paths(sensors)
    return NamedPlaces(list(names or ()), starts, ends, geographic=False)


def read_tracks(series: Series, clock: Clock) -> Tracks | None:
    """The tracks in the series; None where no sensor moves by more than its GPS wanders."""
    if series.positions is None or series.moving is None or not series.moving.any():
        return None
    given = series.positions.copy()
    if series.geographic:
        given[(given[:, :2] == 0).all(axis=1)] = np.nan  # as a receiver writes before its first fix
    seconds = clock.seconds
    positions = np.full(given.shape, np.nan)
    moving: dict[str, NDArray[np.intp]] = {}
    speeds = []
    for k, rows in clock.rows_by_sensor(series.sensor).items():
        fixes = rows[np.isfinite(given[rows, :2]).all(axis=1)]
        if not (series.moving[k] and fixes.size):
            continue
        metres = _in_metres(given[fixes], series.geographic)
        if _is_at_rest(metres):
            continue
        name = series.names[k]
        _refuse_jumps(name, metres, fixes, clock)
        positions[rows] = _positions_between_fixes(
            given[fixes], metres, seconds[fixes], seconds[rows]
        )
        moving[name] = rows[~np.isnan(positions[rows, 0])]
        speeds.append(_usual_speed(metres, seconds[fixes]))
    heights = positions[:, 2]
    heights[(heights < 0) & (heights > -_UNDER_GROUND)] = 0.0
    return Tracks(positions, moving, max(speeds)) if moving else None


def _in_metres(positions: Floats, geographic: bool) -> Floats:
    """Of shape (sample, 3). An unknown height becomes the usual one, and so adds no distance."""
    x, y, z = positions.T
    if geographic:
        x, y = Origin(x[0], y[0]).to_metres(x, y)
    usual = np.nanmedian(z) if np.isfinite(z).any() else 0.0
    return np.column_stack([x, y, np.where(np.isnan(z), usual, z)])


def _is_at_rest(metres: Floats) -> bool:
    offsets = metres - np.median(metres, axis=0)
    aside = np.hypot(offsets[:, 0], offsets[:, 1]) > _JITTER_ACROSS
    above_or_below = abs(offsets[:, 2]) > _JITTER_UP
    return bool(np.mean(aside | above_or_below) < 0.02)


def _refuse_jumps(name: str, metres: Floats, rows: NDArray[np.intp], clock: Clock) -> None:
    distances = np.linalg.norm(np.diff(metres[:, :2], axis=0), axis=1)
    # A position may be renewed only once a second, and a time only once in several rows.
    times = np.maximum(np.diff(clock.seconds[rows]), max(clock.step.total_seconds(), 1.0))
    jumps = np.flatnonzero(distances > _FASTEST * times)
    if jumps.size:
        k = jumps[0]
        raise InputError(
            f"the track of {name} jumps by {distances[k]:,.0f} m in {times[k]:g} s at "
            f"{spoken_time(clock.stamps[rows[k + 1]])}, faster than {_FASTEST:g} m/s: empty that "
            "position, or give each of several sensors its own name"
        )


def _positions_between_fixes(
    fixes: Floats, metres: Floats, fixed_at: Floats, seconds: Floats
) -> Floats:
    """The position at each of `seconds`, between `fixes` that are near in time or in space."""
    before = np.searchsorted(fixed_at, seconds, side="right") - 1
    after = np.searchsorted(fixed_at, seconds)
    inside = (before >= 0) & (after < len(fixed_at))
    before = before.clip(0)
    after = after.clip(max=len(fixed_at) - 1)
    soon = fixed_at[after] - fixed_at[before] <= _LONGEST_BRIDGE
    parked = np.linalg.norm(metres[after] - metres[before], axis=1) <= _JITTER_ACROSS
    positions = np.full((len(seconds), 3), np.nan)
    for axis, values in enumerate(fixes.T):
        if (known := ~np.isnan(values)).any():
            positions[:, axis] = np.interp(seconds, fixed_at[known], values[known])
    positions[~(inside & (soon | parked))] = np.nan
    return positions


def _usual_speed(metres: Floats, seconds: Floats) -> float:
    """In m/s: a high quantile, so that a car that is mostly parked still counts as driving."""
    later = np.searchsorted(seconds, seconds + _SPEED_TIME).clip(max=len(seconds) - 1)
    times = np.maximum(seconds[later] - seconds, _SPEED_TIME)
    return float(np.quantile(np.linalg.norm(metres[later] - metres, axis=1) / times, 0.95))


def series_places(series: Series, listed: NamedPlaces | None, tracks: Tracks | None) -> NamedPlaces:
    """Each sensor's place: as listed, or else the median of its rows. A track overrules a list."""
    own = series.places
    if own is None:
        if listed is None:
            raise InputError(
                "give the sensors' places, with sensors= (--sensors), or as columns of the "
                "readings: x, y and z, or latitude, longitude and z"
            )
        return listed
    if listed is not None and tracks is None:
        return listed
    starts = own.starts.copy()
    if series.positions is not None and series.moving is not None:
        for k in np.flatnonzero(series.moving):
            starts[k] = _median_position(series.positions[series.sensor == k], own.geographic)
    if tracks and own.ends is not None:
        beams = [name for name in tracks.rows if not np.isnan(own.ends[own.names.index(name), 0])]
        if beams:
            raise InputError(f"the beams {join_names(beams)} move: give each position its own name")
    if listed is None or tracks is None:
        return replace(own, starts=starts)
    if listed.geographic != own.geographic:
        raise InputError(
            "the readings and the table of sensors must both give places in metres, or both in "
            "latitude and longitude"
        )
    kept = [k for k, name in enumerate(listed.names) if name not in tracks.rows]
    moved = [own.names.index(name) for name in tracks.rows]
    ends = listed.ends
    return NamedPlaces(
        [*(listed.names[k] for k in kept), *tracks.rows],
        np.concatenate([listed.starts[kept], starts[moved]]),
        None if ends is None else np.concatenate([ends[kept], np.full((len(moved), 3), np.nan)]),
        own.geographic,
    )


def _median_position(positions: Floats, geographic: bool) -> Floats:
    """The (x, y, z) amid `positions`, of shape (sample, 3); NaN for an axis that is never known."""
    fixes = positions[np.isfinite(positions[:, :2]).all(axis=1)]
    if geographic:
        fixes = fixes[fixes[:, :2].any(axis=1)]
    median = np.full(3, np.nan)
    for axis, values in enumerate(fixes.T):
        known = values[~np.isnan(values)]
        if known.size:
            # A value that occurs: the mean of two longitudes may lie on the far side of the Earth.
            median[axis] = np.quantile(known, 0.5, method="lower")
    return median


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
    routes = {}
    if tracks:
        routes = {name: tracks.positions[samples] for name, samples in tracks.rows.items()}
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
    impossible = []
    for name, start, end in zip(names, starts, ends, strict=True):
        heights = routes[name][:, 2] if name in routes else np.array([start[2], end[2]])
        if heights.min() < 0 or heights.max() > _HIGHEST:
            impossible.append(name)
    if impossible:
        raise InputError(
            f"z is the height above the ground, from 0 to {_HIGHEST:g} m, not above the sea: "
            f"correct it for the sensors {join_names(impossible)}"
        )


def _names_where(names: Sequence[str], which: ArrayLike) -> str:
    return join_names(np.array(names)[np.flatnonzero(which)])
