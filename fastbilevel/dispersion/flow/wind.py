"""A wind on a rectilinear grid, from an xarray Dataset."""

import math
from typing import Any

import numpy as np

from fastbilevel.dispersion.flow.cells import Flow
from fastbilevel.dispersion.flow.quantities import (
    FlowOptions,
    choose_fields,
    diffusivity_of,
    read_fields,
)
from fastbilevel.dispersion.flow.rectilinear import rectilinear_flow
from fastbilevel.errors import InputError, join_names, warn
from fastbilevel.extras import MissingExtraError
from fastbilevel.inputs.arrays import Floats
from fastbilevel.inputs.geometry import cell_bounds, in_degrees
from fastbilevel.inputs.grid import Coordinate, Grid, along
from fastbilevel.io.arrays.conventions import points_down, role_of
from fastbilevel.io.arrays.variables import Variable
from fastbilevel.units import conversion, to_si

_UNITS = dict.fromkeys("uvw", "m/s") | dict.fromkeys(("diffusivity", "eddy_viscosity"), "m2/s")
_UNITS |= {"k": "m2/s2", "epsilon": "m2/s3", "omega": "1/s"}


def flow_from_dataset(dataset: Any, options: FlowOptions) -> Flow:
    variables = {str(name): variable for name, variable in dataset.data_vars.items()}
    aliases = {v.attrs.get("standard_name"): name for name, v in reversed(variables.items())}
    chosen = choose_fields(variables, options.fields, vectors=False, aliases=aliases)
    used = {quantity: variables[name] for quantity, name in chosen.items() if isinstance(name, str)}
    for quantity, variable in used.items():
        _require_units(variable, _UNITS[quantity])
    grid = _grid(dataset, list(used.values()))
    sizes = dict(zip(grid.dims, grid.shape, strict=True))
    values = read_fields(chosen, lambda name: _field(variables[name], sizes), grid.shape)
    # Flow solvers mark a building with missing values, or with no wind and no turbulence.
    fluid = ~np.any([np.isnan(field) for field in values.values()], axis=0)
    fluid &= np.any([field != 0 for field in values.values()], axis=0)
    velocity = [np.where(fluid, values[name], 0.0) for name in "uvw"]
    still = np.count_nonzero(fluid & np.all([part == 0 for part in velocity], axis=0))
    if 0 < still < np.count_nonzero(fluid):
        warn(
            f"{still} cells have no wind but some {[*chosen][3]}, and count as air: "
            "if they are buildings, mark them with NaN"
        )
    return rectilinear_flow(grid, velocity, diffusivity_of(values, options.schmidt), fluid)


def _require_units(variable: Any, units: str) -> None:
    given = str(variable.attrs.get("units", "")).strip()
    try:
        if units in ("m", "m/s"):
            fits = not given or to_si(given, "length" if units == "m" else "speed")[0] == 1
        else:
            fits = not given or conversion(given.lower(), units) == 1
    except (ValueError, MissingExtraError):
        fits = False
    if not fits:
        raise InputError(f"the wind's {variable.name} is in {given}: convert it to {units}")


def _described(axis: Any) -> Variable:
    return Variable(axis.dims, axis.values, axis.attrs)


def _grid(dataset: Any, variables: list[Any]) -> Grid:
    """The axes that serve as x, y and z, in the order of the variable that has the most."""
    found: dict[str | None, str] = {}
    for dim in [*(dim for variable in variables for dim in variable.dims), *dataset.dims]:
        if dim in dataset.coords:
            found.setdefault(role_of(str(dim), _described(dataset[dim])), dim)
    if missing := [role for role in "xyz" if role not in found]:
        raise InputError(
            f"the wind has no {join_names(missing)} axis "
            f"(its axes are {join_names(dataset.dims)}): it "
            "needs a rectilinear grid, with the cell centres as coordinates named x, y and z"
        )
    roles = {found[role]: role for role in "zyx"}
    fullest = max((variable.dims for variable in variables), key=len, default=())
    dims = tuple(sorted(roles, key=[*fullest, *roles].index))
    placed = {dim: _coordinate(dataset, dim, roles[dim], k) for k, dim in enumerate(dims)}
    return Grid(tuple(dataset.sizes[dim] for dim in dims), dims, placed)


def _coordinate(dataset: Any, dim: str, role: str, place: int) -> Coordinate:
    axis = dataset[dim]
    centres = _numbers(axis)
    if in_degrees(dim, Coordinate(centres, role, axis.attrs.get("units"))):
        raise InputError(f"the wind's {dim} is an angle: project the grid to metres")
    if role == "z" and points_down(dim, _described(axis)):
        raise InputError(f"the wind's {dim} is positive downwards: convert it to height")
    _require_units(axis, "m")
    steps = np.diff(centres)
    if not (np.isfinite(centres).all() and (np.all(steps > 0) or np.all(steps < 0))):
        raise InputError(f"the wind's {dim} must rise or fall steadily: sort it and drop repeats")
    name = axis.attrs.get("bounds") or axis.encoding.get("bounds") or f"{dim}_bnds"
    if name in dataset.variables and dim in dataset[name].dims:
        bounds = _numbers(dataset[name].transpose(dim, ...))
        if not _tile(bounds, centres):
            raise InputError(
                f"the wind's {name} must hold two faces around each {dim}, with no gaps between "
                "cells: correct or drop it"
            )
    elif len(centres) > 1:
        bounds = cell_bounds(dim, Coordinate(centres, role, "m"))
    else:
        raise InputError(f"the wind has one cell along {dim}: give its two faces in {dim}_bnds")
    return Coordinate(along(centres, place, 3), role, "m", bounds)


def _tile(bounds: Floats, centres: Floats) -> bool:
    """Whether the cells enclose their centres and meet one another."""
    if bounds.shape != (len(centres), 2) or not np.isfinite(bounds).all():
        return False
    order = np.argsort(centres)
    low, high = np.sort(bounds[order]).T
    meet = np.abs(low[1:] - high[:-1]) <= 1e-2 * (high - low)[1:]
    return bool(meet.all() and np.all((low < centres[order]) & (centres[order] < high)))


def _field(variable: Any, sizes: dict[str, int]) -> Floats:
    """The values on the axes `sizes`. A constant or a profile is spread over the grid."""
    others = [dim for dim in variable.dims if dim not in sizes]
    if math.prod(variable.sizes[dim] for dim in others) != 1:
        raise InputError(
            f"the wind's {variable.name} also varies along {join_names(others)}: select or average "
            f"one steady field, and interpolate it to the cell centres {join_names(sizes)}"
        )
    values = _numbers(variable.squeeze(others).variable.set_dims(sizes), variable.name)
    for marker in {"_FillValue", "missing_value"} & variable.attrs.keys():
        values[np.isin(values, variable.attrs[marker])] = np.nan
    return values


def _numbers(variable: Any, name: str | None = None) -> Floats:
    if variable.dtype.kind not in "fiu":
        raise InputError(f"the wind's {name or variable.name} must be real numbers")
    return np.array(variable.values, dtype=np.float64, order="C")
