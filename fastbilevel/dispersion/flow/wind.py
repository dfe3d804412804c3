"""A wind field from a Dataset or a file, checked and put in one standard layout."""

import math
import os
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fastbilevel.errors import InputError, join_names, warn
from fastbilevel.extras import require
from fastbilevel.inputs.grid import Coordinate, Grid, along, role_by_name

Field = NDArray[np.float64]

MOLECULAR_DIFFUSIVITY = 1.5e-5  # m2/s, typical of a gas in air

# Variable names and CF standard names, in lower case and in order of preference.
_NAMES = {
    "u": ("u", "x_wind", "eastward_wind"),
    "v": ("v", "y_wind", "northward_wind"),
    "w": ("w", "upward_air_velocity"),
    "diffusivity": ("diffusivity", "eddy_diffusivity", "atmosphere_heat_diffusivity"),
    "eddy_viscosity": ("eddy_viscosity", "nut", "atmosphere_momentum_diffusivity"),
}
_SPELLINGS = {"m": ("m",), "m/s": ("m/s", "ms-1"), "m2/s": ("m2/s", "m2s-1")}
_LARGEST_VALUE = 1e8  # no real wind or diffusivity comes near; undeclared fill values exceed it


@dataclass(frozen=True, eq=False)
class Wind:
    """Fields with the axes (x, y, z), each ascending, and zero in solid cells.

    `grid` keeps the caller's layout, and `flat_index` says where each cell lies in it.
    """

    centres: tuple[Field, ...]
    edges: tuple[Field, ...]
    velocity: tuple[Field, ...]
    diffusivity: Field
    fluid: NDArray[np.bool_]
    grid: Grid
    flat_index: NDArray[np.intp]


def read_wind(wind: Any, schmidt: float) -> Wind:
    """Read a Dataset or a file. `schmidt` turns an eddy viscosity into a diffusivity."""
    xarray = require("xarray", "io")
    if isinstance(wind, xarray.Dataset):
        return _from_dataset(wind, schmidt)
    if not isinstance(wind, str | os.PathLike):
        raise InputError(f"wind must be an xarray Dataset or a path, not {type(wind).__name__}")
    path = Path(wind).expanduser()
    if not path.exists():
        raise InputError(f"cannot read {path}: there is no such file")
    try:
        dataset = xarray.open_dataset(path, decode_times=False)
    except (OSError, ValueError) as error:
        raise InputError(f"cannot read {path}: it is not a whole NetCDF file") from error
    with dataset:
        return _from_dataset(dataset, schmidt)


def _from_dataset(dataset: Any, schmidt: float) -> Wind:
    *velocity, mixing = variables = _variables(dataset)
    dims = _spatial_dims(dataset, variables)
    coordinates = {dim: _coordinate(dataset, dim, role) for role, dim in dims.items()}
    fullest = max(variables, key=lambda variable: variable.ndim)
    grid = _grid(coordinates, [*fullest.dims, *reversed(coordinates)])
    senses = tuple(
        slice(None, None, -1 if c.values[0] > c.values[-1] else 1) for c in coordinates.values()
    )
    sizes = {dim: dataset.sizes[dim] for dim in coordinates}
    fields = [_field(variable, sizes)[senses].copy() for variable in variables]
    # Flow solvers mark a building with missing values, or with no wind and no turbulence.
    fluid = ~np.isnan(fields).any(axis=0) & np.any(fields, axis=0)
    for field in fields:
        field[~fluid] = 0.0
    *velocity, diffusivity = fields
    still = np.count_nonzero(fluid & ~np.any(velocity, axis=0))
    if 0 < still < np.count_nonzero(fluid):
        warn(
            f"{still} cells have no wind but some {mixing.name}, and count as air: "
            "if they are buildings, mark them with NaN"
        )
    if diffusivity.min() < 0:
        raise InputError(f"the wind's {mixing.name} is negative in places: clip it at 0")
    if _find(dataset, "diffusivity") is None:
        diffusivity = diffusivity / schmidt + MOLECULAR_DIFFUSIVITY
    flat_index = np.arange(grid.size).reshape(grid.shape)
    return Wind(
        centres=tuple(np.sort(c.values) for c in coordinates.values()),
        edges=tuple(_edges(c) for c in coordinates.values()),
        velocity=tuple(velocity),
        diffusivity=np.where(diffusivity > 0, diffusivity, MOLECULAR_DIFFUSIVITY),
        fluid=fluid,
        grid=grid,
        flat_index=flat_index.transpose([grid.dims.index(dim) for dim in coordinates])[senses],
    )


def _find(dataset: Any, quantity: str) -> Any:
    for wanted in _NAMES[quantity]:
        for name, variable in dataset.data_vars.items():
            if wanted in (str(name).lower(), variable.attrs.get("standard_name")):
                return variable
    return None


def _variables(dataset: Any) -> list[Any]:
    """u, v, w, and the diffusivity or else the eddy viscosity."""
    found = {quantity: _find(dataset, quantity) for quantity in _NAMES}
    viscosity, diffusivity = found.pop("eddy_viscosity"), found.pop("diffusivity")
    found["diffusivity or eddy_viscosity"] = viscosity if diffusivity is None else diffusivity
    missing = [quantity for quantity, variable in found.items() if variable is None]
    if missing:
        raise InputError(
            f"the wind lacks {join_names(missing)} "
            f"(it has {join_names(dataset.data_vars) or 'nothing'}): "
            "rename its variables, or assign a constant"
        )
    for variable, units in zip(found.values(), ("m/s", "m/s", "m/s", "m2/s"), strict=True):
        _require_units(variable, units)
    return list(found.values())


def _require_units(variable: Any, units: str) -> None:
    given = str(variable.attrs.get("units", ""))
    spelled = re.sub(r"[\s*^.]", "", given.lower().replace("²", "2"))
    spelled = re.sub("sec(ond)?", "s", re.sub("met(er|re)s?", "m", spelled)).replace("per", "/")
    if spelled and spelled not in _SPELLINGS[units]:
        raise InputError(f"the wind's {variable.name} is in {given}: convert it to {units}")


def _spatial_dims(dataset: Any, variables: list[Any]) -> dict[str, str]:
    """The dimensions that serve as x, y and z, in that order."""
    used = [dim for variable in variables for dim in variable.dims]
    dims: dict[str, str] = {}
    for dim in [*used, *dataset.dims]:
        if dim in dataset.coords:
            role = str(dataset[dim].attrs.get("axis", "")).lower() or role_by_name(str(dim))
            dims.setdefault(role or "", dim)
    missing = [role for role in "xyz" if role not in dims]
    if missing:
        raise InputError(
            f"the wind has no {join_names(missing)} axis "
            f"(its axes are {join_names(dataset.dims)}): it "
            "needs a rectilinear grid, with the cell centres as coordinates named x, y and z"
        )
    return {role: dims[role] for role in "xyz"}


def _coordinate(dataset: Any, dim: str, role: str) -> Coordinate:
    axis = dataset[dim]
    if dim.lower().startswith(("lon", "lat")):
        raise InputError(f"the wind's {dim} is an angle: project the grid to metres")
    if str(axis.attrs.get("positive")).lower() == "down":
        raise InputError(f"the wind's {dim} is positive downwards: convert it to height")
    _require_units(axis, "m")
    centres = _numbers(axis)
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
        half_steps = np.r_[steps[0], steps, steps[-1]] / 2
        bounds = np.column_stack([centres - half_steps[:-1], centres + half_steps[1:]])
    else:
        raise InputError(f"the wind has one cell along {dim}: give its two faces in {dim}_bnds")
    return Coordinate(centres, role, "m", bounds)


def _tile(bounds: Field, centres: Field) -> bool:
    """Whether the cells enclose their centres and meet one another."""
    if bounds.shape != (len(centres), 2) or not np.isfinite(bounds).all():
        return False
    order = np.argsort(centres)
    low, high = np.sort(bounds[order]).T
    meet = np.abs(low[1:] - high[:-1]) <= 1e-2 * (high - low)[1:]
    return bool(meet.all() and np.all((low < centres[order]) & (centres[order] < high)))


def _edges(coordinate: Coordinate) -> Field:
    assert coordinate.bounds is not None
    return np.append(np.sort(coordinate.bounds.min(axis=1)), coordinate.bounds.max())


def _grid(coordinates: dict[str, Coordinate], order: list[str]) -> Grid:
    dims = tuple(sorted(coordinates, key=order.index))
    placed = {
        dim: Coordinate(along(c.values, dims.index(dim), 3), c.role, c.units, c.bounds)
        for dim, c in sorted(coordinates.items(), key=lambda item: dims.index(item[0]))
    }
    return Grid(tuple(len(coordinates[dim].values) for dim in dims), dims, placed)


def _field(variable: Any, sizes: dict[str, int]) -> Field:
    """The values on the axes `sizes`. A constant or a profile is spread over the grid."""
    others = [dim for dim in variable.dims if dim not in sizes]
    if math.prod(variable.sizes[dim] for dim in others) != 1:
        raise InputError(
            f"the wind's {variable.name} also varies along {join_names(others)}: select or average "
            f"one steady field, and interpolate it to the cell centres {join_names(sizes)}"
        )
    values = _numbers(variable.squeeze(others).variable.set_dims(sizes), variable.name)
    for marker in ("_FillValue", "missing_value"):
        values[np.isin(values, variable.attrs.get(marker, []))] = np.nan
    if np.any(np.abs(values) > _LARGEST_VALUE):
        raise InputError(
            f"the wind's {variable.name} reaches {np.nanmax(np.abs(values)):.3g}: "
            "mark solid cells with NaN"
        )
    return values


def _numbers(variable: Any, name: str | None = None) -> Field:
    if variable.dtype.kind not in "fiu":
        raise InputError(f"the wind's {name or variable.name} must be real numbers")
    return np.array(variable.values, dtype=np.float64)
