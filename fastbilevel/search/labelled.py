"""Arrays on a grid as an xarray Dataset."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from fastbilevel.errors import InputError, join_names
from fastbilevel.extras import require
from fastbilevel.inputs.grid import Grid
from fastbilevel.io.arrays.variables import stated_attrs

if TYPE_CHECKING:
    import xarray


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
