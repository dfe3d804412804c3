"""Sensor names and positions, checked the same way for plumes and readings."""

from collections import Counter
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fastbilevel.errors import InputError, join_names


def checked_names(names: Iterable[object], count: int, what: str) -> tuple[str, ...]:
    """`count` distinct names as text."""
    texts = tuple(name.decode() if isinstance(name, bytes) else str(name) for name in names)
    if len(texts) != count:
        raise InputError(f"{len(texts)} names were given for {count} {what}")
    repeated = [name for name, times in Counter(texts).items() if times > 1]
    if repeated:
        raise InputError(f"the {what} repeat a name: {join_names(repeated)}")
    return texts


def checked_positions(positions: ArrayLike | None, count: int) -> NDArray[np.float64] | None:
    """One (x, y, z) a sensor; NaN where a coordinate is not known."""
    if positions is None:
        return None
    array = np.array(positions, dtype=np.float64)
    if array.shape != (count, 3):
        raise InputError(f"positions must have shape ({count}, 3), not {array.shape}")
    return array


def sensor_sites(sensors: Any) -> tuple[tuple[str, ...] | None, NDArray[np.float64]]:
    """The names, if any, and the finite positions of shape (sensor, 3).

    `sensors` is an array of (x, y, z) rows, one such row, a mapping from name to (x, y, z), or
    `Readings` or `Plumes` that have positions.
    """
    return _checked_sites(*_names_and_rows(sensors))


def _checked_sites(names: Any, rows: Any) -> tuple[tuple[str, ...] | None, NDArray[np.float64]]:
    try:
        positions = np.ma.array(rows, dtype=np.float64, ndmin=2, copy=True).filled(np.nan)
    except (TypeError, ValueError) as error:
        raise InputError(f"each sensor needs three numbers, x, y and z: {error}") from error
    if positions.ndim != 2 or positions.shape[1] != 3 or len(positions) == 0:
        raise InputError(
            f"sensors must be one (x, y, z) a sensor, of shape (m, 3), not {positions.shape}"
        )
    if names is not None:
        names = checked_names(names, len(positions), "sensors")
    unplaced = np.flatnonzero(~np.isfinite(positions).all(axis=1))
    if unplaced.size:
        which = join_names(names[k] if names else k for k in unplaced)
        raise InputError(f"each sensor needs a finite x, y and z; these lack one: {which}")
    return names, np.asarray(positions)


def sensor_paths(
    sensors: Any,
) -> tuple[tuple[str, ...] | None, NDArray[np.float64], NDArray[np.float64]]:
    """The names, if any, and both ends of each sensor: the same for a point sensor.

    Beyond what `sensor_sites` takes, a beam is a row of six numbers or of two (x, y, z), or a row
    of the attribute `ends`, where NaN marks a point sensor.
    """
    names, rows = _names_and_rows(sensors)
    far = getattr(sensors, "ends", None)
    if far is None and np.iterable(rows) and all(np.iterable(row) for row in rows):
        try:
            flat = [np.ravel(row) for row in rows]
        except ValueError as error:
            raise InputError(f"a beam needs two ends, each (x, y, z): {error}") from error
        if any(len(row) == 6 for row in flat):
            rows = [row[:3] if len(row) == 6 else row for row in flat]
            far = [row[3:] if len(row) == 6 else row for row in flat]
    names, starts = _checked_sites(names, rows)
    if far is None:
        return names, starts, starts
    far = np.array(far, dtype=object)
    is_point = (far != far).all(axis=1, keepdims=True)  # isnan takes no objects
    _, ends = _checked_sites(names, np.where(is_point, starts, far))
    return names, starts, ends


def _names_and_rows(sensors: Any) -> tuple[Any, Any]:
    if isinstance(sensors, str) or hasattr(sensors, "__fspath__"):
        raise InputError(f"sensors is a path: read it with read_readings({str(sensors)!r})")
    if hasattr(sensors, "positions"):
        if sensors.positions is None:
            raise InputError("the sensors have no positions: add the columns x, y and z")
        return sensors.sensors, sensors.positions
    if isinstance(sensors, Mapping):
        return list(sensors), list(sensors.values())
    return None, sensors
