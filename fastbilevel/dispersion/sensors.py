"""Where the sensors stand, from whatever a caller may pass."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fastbilevel.errors import InputError, listed
from fastbilevel.inputs.sensors import checked_names


def sensor_sites(sensors: Any) -> tuple[tuple[str, ...] | None, NDArray[np.float64]]:
    """The names, if any, and the finite positions of shape (sensor, 3).

    `sensors` is an array of (x, y, z) rows, one such row, a mapping from name to (x, y, z), or
    `Readings` or `Plumes` that have positions.
    """
    names, rows = _names_and_rows(sensors)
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
        which = listed(names[k] if names else k for k in unplaced)
        raise InputError(f"each sensor needs a finite x, y and z; these lack one: {which}")
    return names, np.asarray(positions)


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
