"""Whether the stated direction may be the one that the wind blows towards."""

import numpy as np
from numpy.typing import ArrayLike

from fastbilevel.inputs.arrays import Floats
from fastbilevel.survey.timed_readings import TimedReadings

_QUESTION = 'is the wind\'s direction "towards" rather than "from"? If so, head its column wind_to'
_STRONG = 3.0  # thresholds; a weaker reading may be drift
_ENOUGH = 5  # strong readings
_MOST_READINGS = 4000
_SIDE = 16  # trial places
_UPWIND = 60.0  # degrees either side of the wind
_PLUME = 15.0  # degrees: the usual half width of a plume, with a vane's error
# The reversed wind must explain so many times as much of the variance, and so much more.
_BETTER = 1.5
_EXPLAINED = 0.02
_BY_CHANCE = 20  # readings' worth of variance that the best of many places explains anyway


def nothing_upwind(readings: TimedReadings, places: Floats) -> str | None:
    """The question, if most detections come while all `places`, rows of (x, y), are downwind."""
    strong = _thinned(np.flatnonzero(readings.values > _STRONG * readings.thresholds), 200)
    if len(strong) < _ENOUGH:
        return None
    places = _thinned(places, _SIDE**2)
    stated, opposite = (
        np.mean(_off_axis(readings, strong, places, turn).min(axis=1) < _UPWIND)
        for turn in (0, 180)
    )
    if stated < 0.5 < opposite:
        return (
            f"{1 - stated:.0%} of the detections come while no searched cell is upwind: {_QUESTION}"
        )
    return None


def points_backwards(readings: TimedReadings, places: Floats) -> str | None:
    """The question, if detections point to one of the `places` only with the wind reversed."""
    rows = _thinned(np.arange(len(readings)), _MOST_READINGS)
    strong = (readings.values > _STRONG * readings.thresholds)[rows]
    if not _ENOUGH <= strong.sum() <= len(rows) - _ENOUGH:
        return None
    sensors = readings.stations[rows] == np.unique(readings.stations[rows])[:, None]

    def changes(values: np.ndarray) -> Floats:
        """Less each sensor's mean, so that one which always detects says nothing."""
        values = values - sensors.T @ (sensors @ values.astype(float) / sensors.sum(1)[:, None])
        return np.asarray(values / (np.linalg.norm(values, axis=0) + 1e-6))

    def explained(turn: float) -> float:
        seen = np.exp(-0.5 * (_off_axis(readings, rows, places, turn) / _PLUME) ** 2)
        return float(np.max(changes(strong[:, None]).T @ changes(seen)).clip(0) ** 2)

    stated = explained(0)
    opposite = explained(180)
    if opposite > _BETTER * stated + _EXPLAINED + _BY_CHANCE / len(rows):
        return f"the detections point to a source only if the wind is reversed: {_QUESTION}"
    return None


def trial_places(x: ArrayLike, y: ArrayLike) -> Floats:
    """A few rows of (x, y) that cover the box round these."""
    axes = (np.linspace(np.min(axis), np.max(axis), _SIDE) for axis in (x, y))
    return np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, 2)


def _thinned(rows: np.ndarray, most: int) -> np.ndarray:
    # At random, since a fixed stride could meet the same sensor in every period.
    return rows if len(rows) <= most else np.random.default_rng(0).choice(rows, most, replace=False)


def _off_axis(readings: TimedReadings, rows: np.ndarray, places: Floats, turn: float) -> Floats:
    """By reading and place, the degrees by which the wind from the place misses the sensor."""
    angles = []
    for ends in (readings.positions, readings.ends):
        points, sensor = np.unique(ends[rows, 0] + 1j * ends[rows, 1], return_inverse=True)
        east = places[:, 0] - points.real[:, None]
        north = places[:, 1] - points.imag[:, None]
        off = np.degrees(np.arctan2(east, north))[sensor] - readings.wind_from[rows, None] - turn
        angles.append(off - 360 * np.round(off / 360))
    near, far = angles
    crosses = (near * far < 0) & (np.abs(near - far) < 180)
    return np.where(crosses, 0.0, np.minimum(np.abs(near), np.abs(far)))
