"""The tracks of sensors that move, such as on a car or a drone."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from fastbilevel.errors import InputError, join_names
from fastbilevel.inputs.arrays import Floats
from fastbilevel.inputs.earth import Origin
from fastbilevel.io.tables.places import NamedPlaces
from fastbilevel.io.tables.series import Series
from fastbilevel.survey.periods import Clock, rows_by_sensor, spoken_time

_JITTER = (3.0, 0.5)  # m across and up, by which the GPS of a sensor at rest wanders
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


def read_tracks(series: Series, clock: Clock) -> Tracks | None:
    """None where no sensor moves by more than its GPS wanders."""
    if series.positions is None or series.moving is None or not series.moving.any():
        return None
    given = series.positions.copy()
    if series.geographic:
        given[(given[:, :2] == 0).all(axis=1)] = np.nan  # as a receiver writes before its first fix
    seconds = clock.seconds
    positions = np.full(given.shape, np.nan)
    moving: dict[str, NDArray[np.intp]] = {}
    speeds = []
    for k, rows in rows_by_sensor(series.sensor, seconds).items():
        fixes = rows[np.isfinite(given[rows, :2]).all(axis=1)]
        if not (series.moving[k] and fixes.size):
            continue
        metres = _in_metres(given[fixes], series.geographic)
        if _is_at_rest(metres):
            continue
        name = series.names[k]
        _refuse_jumps(name, metres, fixes, clock)
        positions[rows] = _bridged(given[fixes], metres, seconds[fixes], seconds[rows])
        moving[name] = rows[~np.isnan(positions[rows, 0])]
        speeds.append(_usual_speed(metres, seconds[fixes]))
    heights = positions[:, 2]
    heights[(heights < 0) & (heights > -_UNDER_GROUND)] = 0.0
    return Tracks(positions, moving, max(speeds)) if moving else None


def places_of(series: Series, listed: NamedPlaces | None, tracks: Tracks | None) -> NamedPlaces:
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
            starts[k] = _median(series.positions[series.sensor == k], own.geographic)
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


def longest_path(span: float) -> float:
    """How far in m a sensor may move during one mean, among sensors that `span` so many."""
    return float(np.clip(span / _PATHS_A_SPAN, *_PATH_RANGE))


def _median(positions: Floats, geographic: bool) -> Floats:
    known = positions[np.isfinite(positions[:, :2]).all(axis=1)]
    if geographic:
        known = known[known[:, :2].any(axis=1)]
    # Values that occur, since the mean of two longitudes may lie on the far side of the Earth.
    columns = (column[~np.isnan(column)] for column in known.T)
    return np.array([np.quantile(c, 0.5, method="lower") if c.size else np.nan for c in columns])


def _in_metres(positions: Floats, geographic: bool) -> Floats:
    """With an unknown height as the usual one, so that it adds no distance."""
    x, y, z = positions.T
    if geographic:
        x, y = Origin(x[0], y[0]).to_metres(x, y)
    usual = np.nanmedian(z) if np.isfinite(z).any() else 0.0
    return np.column_stack([x, y, np.where(np.isnan(z), usual, z)])


def _is_at_rest(metres: Floats) -> bool:
    offsets = metres - np.median(metres, axis=0)
    away = (np.hypot(offsets[:, 0], offsets[:, 1]) > _JITTER[0]) | (abs(offsets[:, 2]) > _JITTER[1])
    return bool(away.mean() < 0.02)


def _refuse_jumps(name: str, metres: Floats, rows: NDArray[np.intp], clock: Clock) -> None:
    distances = np.linalg.norm(np.diff(metres[:, :2], axis=0), axis=1)
    # A position may be renewed only once a second, and a time only once in several rows.
    times = np.maximum(np.diff(clock.seconds[rows]), max(clock.step.total_seconds(), 1.0))
    for k in np.flatnonzero(distances > _FASTEST * times)[:1]:
        raise InputError(
            f"the track of {name} jumps by {distances[k]:,.0f} m in {times[k]:g} s at "
            f"{spoken_time(clock.stamps[rows[k + 1]])}, faster than {_FASTEST:g} m/s: empty that "
            "position, or give each of several sensors its own name"
        )


def _bridged(fixes: Floats, metres: Floats, fixed_at: Floats, seconds: Floats) -> Floats:
    """The position at each of `seconds`, between `fixes` that are near in time or in space."""
    before = np.searchsorted(fixed_at, seconds, side="right") - 1
    after = np.searchsorted(fixed_at, seconds)
    inside = (before >= 0) & (after < len(fixed_at))
    before = before.clip(0)
    after = after.clip(max=len(fixed_at) - 1)
    soon = fixed_at[after] - fixed_at[before] <= _LONGEST_BRIDGE
    parked = np.linalg.norm(metres[after] - metres[before], axis=1) <= _JITTER[0]
    positions = np.full((len(seconds), 3), np.nan)
    for axis, values in enumerate(fixes.T):
        if (known := ~np.isnan(values)).any():
            positions[:, axis] = np.interp(seconds, fixed_at[known], values[known])
    positions[~(inside & (soon | parked))] = np.nan
    return positions


def _usual_speed(metres: Floats, seconds: Floats) -> float:
    """A high quantile, so that a car that is mostly parked still counts as driving."""
    later = np.searchsorted(seconds, seconds + _SPEED_TIME).clip(max=len(seconds) - 1)
    times = np.maximum(seconds[later] - seconds, _SPEED_TIME)
    return float(np.quantile(np.linalg.norm(metres[later] - metres, axis=1) / times, 0.95))
