"""A `Grid` as CF variables, from which `open_plumes` builds it again."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from fastbilevel.errors import InputError
from fastbilevel.inputs.grid import Coordinate, Grid
from fastbilevel.io.arrays.cf_times import counted_times
from fastbilevel.io.arrays.variables import DTYPE_KEY, ORDER_KEY, Variable, as_text

_MEASURES = {"volumes": "cell_volume", "plan_areas": "cell_area", "ground": "ground"}
_MEASURES |= {"surfaces": "surfaces"}
_ATTRS = {
    "cell_volume": {"units": "m3", "long_name": "cell volume"},
    "cell_area": {"units": "m2", "standard_name": "cell_area"},
}


def grid_variables(grid: Grid) -> tuple[dict[str, Variable], dict[str, Any]]:
    """The variables that describe `grid`, and the attributes that tie a field to them."""
    variables: dict[str, Variable] = {}

    def add(name: str, variable: Variable) -> None:
        if variables.setdefault(name, variable) is not variable:
            raise InputError(f"cannot write a grid with a coordinate named {name}: rename it")

    def on_own_axes(values: NDArray[Any], name: str, attrs: dict[str, Any]) -> Variable:
        lengths = (1,) * (len(grid.shape) - values.ndim) + values.shape
        kept = {dim: n for dim, n in zip(grid.dims, lengths, strict=True) if n > 1 or dim == name}
        return Variable(tuple(kept), values.reshape(list(kept.values())), attrs)

    for order, (name, c) in enumerate(grid.coordinates.items()):
        values, attrs = _stored_coordinate(name, c)
        add(name, on_own_axes(values, name, attrs | {ORDER_KEY: order}))
        if c.bounds is not None:
            dims = (*(variables[name].dims or ()), "nv")
            add(f"{name}_bnds", Variable(dims, np.reshape(c.bounds, (*variables[name].shape, 2))))
    given = {name: getattr(grid, key) for key, name in _MEASURES.items()}
    measures = {name: np.asarray(values) for name, values in given.items() if values is not None}
    for name, values in measures.items():
        if name in ("ground", "surfaces"):
            values = values.astype("i1")
        add(name, on_own_axes(values, "", dict(_ATTRS.get(name, {}))))
    sizes = [f"{m}: cell_{m}" for m in ("volume", "area") if f"cell_{m}" in measures]
    ties = {
        "coordinates": " ".join(n for n in grid.coordinates if variables[n].dims != (n,)),
        "cell_measures": " ".join(sizes),
        "ground_cells": "ground" if "ground" in measures else "",
        "surface_cells": "surfaces" if "surfaces" in measures else "",
    }
    return variables, {key: text for key, text in ties.items() if text}


def _stored_coordinate(name: str, c: Coordinate) -> tuple[NDArray[Any], dict[str, Any]]:
    """A coordinate as numbers or text, with its attributes."""
    values = np.asarray(c.values)
    attrs = {"units": c.units, "axis": c.role and c.role.upper()}
    if c.role == "z":
        attrs["positive"] = "down" if c.down else "up"
    if c.bounds is not None:
        attrs["bounds"] = f"{name}_bnds"
    if values.dtype.kind in "Mm":
        values, attrs["units"] = counted_times(values)
    if values.dtype.kind in "Mmiub":
        attrs[DTYPE_KEY] = values.dtype.name
        integer_type = {"M": "i8", "m": "i8", "b": "i1"}.get(values.dtype.kind, values.dtype)
        values = values.astype(integer_type)
    elif values.dtype.kind != "f":
        values = np.array([as_text(item) for item in values.flat]).reshape(values.shape)
    return values, {key: text for key, text in attrs.items() if text}
