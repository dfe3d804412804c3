"""How results are written out: as text, as JSON, and as an xarray Dataset."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from fastbilevel.errors import InputError, join_names
from fastbilevel.extras import require
from fastbilevel.inputs.grid import Grid
from fastbilevel.io.arrays.variables import stated_attrs

if TYPE_CHECKING:
    import xarray

NO_RATE_UNITS = "(reading units / plume units)"


def number(value: Any, digits: int = 6) -> str:
    """A coordinate. Those of maps run to millions of metres and still need their decimals."""
    if not isinstance(value, float):
        return str(value)
    if abs(value) >= 10.0 ** (digits - 2):
        return f"{value:.2f}"
    return f"{round(value, 12) + 0.0:.{digits}g}"


def coordinate(name: str, value: Any, digits: int = 6) -> str:
    """Degrees of the Earth need more digits, unless they were stored in single precision."""
    in_degrees = name.lower().startswith(("lon", "lat")) and isinstance(value, float)
    if in_degrees and float(np.float32(value)) != value:
        digits = 9
    return number(value, digits)


def location_text(location: Mapping[str, Any], grid: Grid | None = None, digits: int = 6) -> str:
    """Coordinates as "x = 1.5, y = 2"; with the units that `grid` states."""
    units = {} if grid is None else {name: c.units for name, c in grid.coordinates.items()}
    return ", ".join(
        f"{name} = {coordinate(name, value, digits)} {units.get(name) or ''}".rstrip()
        for name, value in location.items()
    )


def place(grid: Grid, index: tuple[int, ...]) -> str:
    """A cell by its coordinates, or by its index where there are none."""
    return location_text(grid.location(index)) or f"cell {index}"


def with_notes(lines: list[str], notes: Sequence[str]) -> str:
    if not notes:
        return "\n".join(lines)
    return "\n".join([*lines, "", *(f"note: {note}" for note in notes)])


def jsonable(value: Any) -> Any:
    """`value` as lists, dicts, text and numbers; JSON has no infinity, so that becomes None.

    A dataclass becomes a dict of its public fields.
    """
    if isinstance(value, np.ndarray | np.generic):
        return jsonable(value.tolist())
    if dataclasses.is_dataclass(value):
        names = (field.name for field in dataclasses.fields(value))
        return {name: jsonable(getattr(value, name)) for name in names if name[0] != "_"}
    if isinstance(value, Mapping):
        return {key: jsonable(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [jsonable(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def labelled(
    grid: Grid, fields: Mapping[str, tuple[Any, Mapping[str, Any]]], attrs: Mapping[str, Any]
) -> "xarray.Dataset":
    """`fields` holds each array with its attributes. Attributes that are None are left out."""
    if taken := set(fields) & {*grid.coordinates, *grid.dims}:
        raise InputError(f"the grid has a coordinate named {join_names(taken)}: rename it")
    coords = {}
    for name, c in grid.coordinates.items():
        axes = [k for k, dim in enumerate(grid.dims) if k in c.axes or dim == name]
        values = c.values.reshape([c.values.shape[k] for k in axes])
        coords[name] = ([grid.dims[k] for k in axes], values, stated_attrs({"units": c.units}))
    variables = {name: (grid.dims, data, stated_attrs(own)) for name, (data, own) in fields.items()}
    dataset: xarray.Dataset = require("xarray", "io").Dataset(
        variables, coords, stated_attrs(attrs)
    )
    return dataset
