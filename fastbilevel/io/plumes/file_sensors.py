"""What a file says about its sensors: their names and where they stand."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fastbilevel.errors import InputError
from fastbilevel.inputs.matching import sensor_names
from fastbilevel.io.arrays import conventions
from fastbilevel.io.arrays.axis_labels import as_names, axis_labels
from fastbilevel.io.arrays.plume_options import spelled
from fastbilevel.io.arrays.variables import Variable
from fastbilevel.io.plumes.axes import AxisUses


def names(
    fields: list[str],
    plume: Variable,
    uses: AxisUses,
    beside: Mapping[str, Variable],
    name_lists: Mapping[str, Variable],
) -> list[str] | None:
    """The names of the sensors in use; None if the file gives none."""
    if uses.sensor is not None:
        count = plume.shape[(plume.dims or ()).index(uses.sensor)]
        along = names_along(uses.sensor, uses, beside)
        return along or _listed_names(name_lists, count, uses.picks[uses.sensor])
    if len(fields) == 1:
        return _own_name(beside)
    if fields[0] == "arr_0":  # numpy.savez numbers the arrays that it is given no names for
        return _listed_names(name_lists, len(fields), slice(None))
    return sensor_names(fields)


def names_along(dim: str, uses: AxisUses, beside: Mapping[str, Variable]) -> list[str] | None:
    labels = axis_labels(dim, beside)
    return None if labels is None else as_names(labels[uses.picks[dim]])


def is_name_list(name: str, v: Variable) -> bool:
    vague = name.lower() in ("name", "names")
    return v.textual and len(v.shape) == 1 and conventions.names_sensors(name) and not vague


def positions(uses: AxisUses, beside: Mapping[str, Variable]) -> NDArray[np.float64] | None:
    rows = uses.picks[uses.sensor] if uses.sensor else [0]
    places = np.full((len(rows), 3), np.nan)
    for name, v in beside.items():
        if not v.numeric:
            continue
        along = v.dims is not None and v.dims[:1] == (uses.sensor,)
        role = conventions.sensor_place_role(name)
        if along and v.shape[1:] == (3,) and conventions.holds_positions(name):
            return np.asarray(v.load()[rows], np.float64)
        if along and len(v.shape) == 1 and (role := role or conventions.evident_role(name, v)):
            places[:, "xyz".index(role)] = v.load()[rows]
        elif role and not v.shape:
            places[:, "xyz".index(role)] = v.load()
    return None if np.isnan(places).all() else places


def _listed_names(lists: Mapping[str, Variable], count: int, rows: Any) -> list[str] | None:
    """Sensor names that the file does not tie to the sensor axis."""
    for name, v in lists.items():
        if v.shape != (count,):
            raise InputError(
                f"{name} lists {v.shape[0]} sensors, but the sensor axis has {count}: "
                f"if that is the wrong axis, give {spelled('sensor_axis', 'AXIS')}"
            )
        return as_names(v.load()[rows])
    return None


def _own_name(beside: Mapping[str, Variable]) -> list[str] | None:
    """The name of a file's one sensor, where it gives one."""
    found = (v for name, v in beside.items() if conventions.names_sensors(name) and not v.shape)
    return next((as_names(v.load().ravel()) for v in found), None)
