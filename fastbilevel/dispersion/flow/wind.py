"""A wind on a rectilinear grid, centred or staggered, from an xarray Dataset."""

import math
import re
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fastbilevel.dispersion.flow.cells import Flow
from fastbilevel.dispersion.flow.quantities import (
    FlowOptions,
    choose_fields,
    diffusivity_of,
    read_fields,
)
from fastbilevel.dispersion.flow.rectilinear import rectilinear_flow
from fastbilevel.errors import InputError, join_names, warn
from fastbilevel.inputs.arrays import Floats
from fastbilevel.inputs.cell_geometry import cell_bounds, cell_faces
from fastbilevel.inputs.grid import Coordinate, Grid, along, in_degrees
from fastbilevel.io.arrays.axis_labels import find_labels
from fastbilevel.io.arrays.conventions import is_time, points_down, role_of, role_of_name
from fastbilevel.io.arrays.plume_options import spelled
from fastbilevel.io.arrays.variables import Variable
from fastbilevel.units import size_of

_UNITS = dict.fromkeys("uvw", "m/s") | dict.fromkeys(("diffusivity", "eddy_viscosity"), "m2/s")
_UNITS |= {"k": "m2/s2", "epsilon": "m2/s3", "omega": "1/s"}
_COMPONENTS = {"z": "w", "y": "v", "x": "u"}
# Such as PALM's xu and MicroHH's xh.
_FACE_AXIS = re.compile(r"([xyz])_?([uvwhmf]|faces?|edges?|nodes?)(_3d)?")


def flow_from_dataset(dataset: Any, options: FlowOptions) -> Flow:
    if options.mesh.time is not None:
        dataset = _at_time(dataset, options.mesh.time)
    variables = {str(name): variable for name, variable in dataset.data_vars.items()}
    aliases = {v.attrs.get("standard_name"): name for name, v in reversed(variables.items())}
    chosen = choose_fields(variables, options.fields, vectors=False, aliases=aliases)
    stored = {quantity: name for quantity, name in chosen.items() if isinstance(name, str)}
    for quantity, name in stored.items():
        _require_units(dataset[name], _UNITS[quantity])
    axes = _centre_axes(dataset, stored)
    dataset = _above_the_ground(dataset, stored, axes)
    grid = _dataset_grid(dataset, stored, axes)
    blocked = np.zeros(grid.shape, bool)

    def read(name: str) -> Floats:
        field, has_no_face = _centred_field(dataset[name], grid)
        blocked[has_no_face] = True
        return field

    values = read_fields(chosen, read, grid.shape)
    # Flow solvers mark a building with missing values, or with no wind and no turbulence.
    fluid = ~np.any([np.isnan(field) for field in values.values()], axis=0)
    fluid &= ~blocked | np.any([values[name] != 0 for name in "uvw"], axis=0)
    fluid &= np.any([field != 0 for field in values.values()], axis=0)
    velocity = [np.where(fluid, values[name], 0.0) for name in "uvw"]
    still = np.count_nonzero(fluid & np.all([part == 0 for part in velocity], axis=0))
    if 0 < still < np.count_nonzero(fluid):
        warn(
            f"{still} cells have no wind but some {[*chosen][3]}, and count as air: "
            "if they are buildings, mark them with NaN"
        )
    return rectilinear_flow(grid, velocity, diffusivity_of(values, options.schmidt), fluid)


def _at_time(dataset: Any, time: Any) -> Any:
    dims = [dim for dim in dataset.dims if is_time(str(dim), _as_variable(dataset[dim]))]
    if not dims:
        raise InputError("time is given, but the wind has no axis of time")
    found = find_labels(dims[0], _as_variable(dataset[dims[0]]).load(), time)
    if len(found) > 1:
        raise InputError("time takes one value")
    return dataset.isel({dims[0]: found[0]})


def _require_units(variable: Any, units: str) -> None:
    given = str(variable.attrs.get("units", "")).strip()
    if given and 1 not in (size_of(given, units), size_of(given.lower(), units)):
        raise InputError(f"the wind's {variable.name} is in {given}: convert it to {units}")


def _as_variable(axis: Any) -> Variable:
    return Variable(axis.dims, axis.values, axis.attrs)


def _centre_axes(dataset: Any, stored: dict[str, str]) -> dict[str, str]:
    """The axis that holds the cell centres, for each of z, y and x.

    On a staggered grid each component lies on the faces across it, so the other two tell.
    """
    found: dict[str, str] = {}
    for role, across in _COMPONENTS.items():
        across_last = sorted(stored, key=across.__eq__)
        names = [stored[quantity] for quantity in across_last]
        dims = [*(dim for name in names for dim in dataset[name].dims), *dataset.dims]
        for dim in dims:
            if dim in dataset.coords and role_of(str(dim), _as_variable(dataset[dim])) == role:
                found.setdefault(role, dim)
    if missing := [role for role in "xyz" if role not in found]:
        raise InputError(
            f"the wind has no {join_names(missing)} axis "
            f"(its axes are {join_names(dataset.dims)}): it "
            "needs a rectilinear grid, with the cell centres as coordinates named x, y and z"
        )
    return found


def _face_axis(variable: Any, role: str, dim: str, count: int) -> str | None:
    """The axis that `variable` has in place of `dim`, if it lies on the `count` cells' faces."""
    if dim in variable.dims:
        return None
    for other in variable.dims:
        name = str(other)
        named_so = _FACE_AXIS.fullmatch(name.lower())
        roles = (
            role_of(name, _as_variable(variable[other])),
            role_of_name(name.removesuffix("_stag")),
            named_so and named_so[1],
        )
        if role in roles and (other in variable.coords or variable.sizes[other] == count + 1):
            return name
    return None


def _stated_faces(dataset: Any, stored: dict[str, str], role: str, dim: str) -> Floats | None:
    """Where the component along `role` lies, in ascending order, if that is on the faces."""
    if _COMPONENTS[role] not in stored:
        return None
    axis = _face_axis(dataset[stored[_COMPONENTS[role]]], role, dim, dataset.sizes[dim])
    return np.sort(_float_values(dataset[axis])) if axis in dataset.coords else None


def _above_the_ground(dataset: Any, stored: dict[str, str], axes: dict[str, str]) -> Any:
    """PALM's first level is no cell: it lies on the lowest face, or under a ground at 0."""
    faces = _stated_faces(dataset, stored, "z", axes["z"])
    heights = _float_values(dataset[axes["z"]])
    if faces is None or not (faces[0] == 0 or faces[0] == heights.min()):
        return dataset
    is_cell = heights > faces[0]
    return dataset.isel({axes["z"]: is_cell}) if np.sum(~is_cell) == 1 else dataset


def _dataset_grid(dataset: Any, stored: dict[str, str], axes: dict[str, str]) -> Grid:
    """The axes are in the order of the variable that has the most of them."""
    roles = {dim: role for role, dim in axes.items()}

    def centred(name: str) -> list[str]:
        """The axes of the centres that a variable lies on, or between."""
        variable = dataset[name]
        own = {_face_axis(variable, r, dim, dataset.sizes[dim]): dim for dim, r in roles.items()}
        return [own.get(dim, dim) for dim in variable.dims]

    fullest = max(map(centred, stored.values()), key=len, default=[])
    dims = tuple(sorted(roles, key=[*fullest, *roles].index))
    coordinates = {}
    for place, dim in enumerate(dims):
        faces = _stated_faces(dataset, stored, roles[dim], dim)
        coordinates[dim] = _coordinate(dataset, dim, roles[dim], place, faces)
    return Grid(tuple(dataset.sizes[dim] for dim in dims), dims, coordinates)


def _coordinate(dataset: Any, dim: str, role: str, place: int, faces: Floats | None) -> Coordinate:
    axis = dataset[dim]
    centres = _float_values(axis)
    if in_degrees(dim, Coordinate(centres, role, axis.attrs.get("units"))):
        raise InputError(f"the wind's {dim} is an angle: project the grid to metres")
    if role == "z" and points_down(dim, _as_variable(axis)):
        raise InputError(f"the wind's {dim} is positive downwards: convert it to height")
    _require_units(axis, "m")
    steps = np.diff(centres)
    if not (np.isfinite(centres).all() and (np.all(steps > 0) or np.all(steps < 0))):
        raise InputError(f"the wind's {dim} must rise or fall steadily: sort it and drop repeats")
    name = axis.attrs.get("bounds") or axis.encoding.get("bounds") or f"{dim}_bnds"
    between = None if faces is None else _bounds_from_faces(centres, faces)
    if name in dataset.variables and dim in dataset[name].dims:
        bounds = _float_values(dataset[name].transpose(dim, ...))
        if not _enclose_and_meet(bounds, centres):
            raise InputError(
                f"the wind's {name} must hold two faces around each {dim}, with no gaps between "
                "cells: correct or drop it"
            )
    elif between is not None and _enclose_and_meet(between, centres):
        bounds = between
    elif len(centres) > 1:
        bounds = cell_bounds(dim, Coordinate(centres, role, "m"))
    else:
        raise InputError(f"the wind has one cell along {dim}: give its two faces in {dim}_bnds")
    return Coordinate(along(centres, place, 3), role, "m", bounds)


def _bounds_from_faces(centres: Floats, faces: Floats) -> Floats:
    """The bounds (n, 2) of the cells. Files list one face a cell, so the last may be mirrored."""
    if faces[0] > centres.min():
        faces = np.r_[2 * centres.min() - faces[0], faces]
    if faces[-1] < centres.max():
        faces = np.r_[faces, 2 * centres.max() - faces[-1]]
    above = np.searchsorted(faces, centres).clip(1, len(faces) - 1)
    return np.column_stack([faces[above - 1], faces[above]])


def _enclose_and_meet(bounds: Floats, centres: Floats) -> bool:
    """Whether the cells enclose their centres and meet one another."""
    if bounds.shape != (len(centres), 2) or not np.isfinite(bounds).all():
        return False
    order = np.argsort(centres)
    low, high = np.sort(bounds[order]).T
    meet = np.abs(low[1:] - high[:-1]) <= 1e-2 * (high - low)[1:]
    return bool(meet.all() and np.all((low < centres[order]) & (centres[order] < high)))


def _centred_field(variable: Any, grid: Grid) -> tuple[Floats, NDArray[np.bool_]]:
    """The values at the cell centres, and the cells whose faces all lack one.

    A constant or a profile is spread over the grid. A face with no value is a wall, so it has 0.
    """
    sizes = {}
    for dim, count in zip(grid.dims, grid.shape, strict=True):
        faces = _face_axis(variable, str(grid.coordinates[dim].role), dim, count)
        sizes[faces or dim] = variable.sizes.get(faces, count)
    others = [dim for dim in variable.dims if dim not in sizes]
    if math.prod(variable.sizes[dim] for dim in others) != 1:
        raise InputError(
            f"the wind's {variable.name} also varies along {join_names(others)}: average it to one "
            f"steady field on {join_names(grid.dims)}, or choose {spelled('time', 'last')}"
        )
    values = _float_values(variable.squeeze(others).variable.set_dims(sizes), variable.name)
    for marker in {"_FillValue", "missing_value"} & variable.attrs.keys():
        values[np.isin(values, variable.attrs[marker])] = np.nan
    if tuple(sizes) == grid.dims:
        return values, np.zeros(grid.shape, bool)
    stated = (~np.isnan(values)).astype(np.float64)
    values = np.where(stated, values, 0.0)
    for axis, (own, dim) in enumerate(zip(sizes, grid.dims, strict=True)):
        if own != dim:
            centres = grid.coordinates[dim]
            places = (
                _float_values(variable[own]) if own in variable.coords else cell_faces(dim, centres)
            )
            values = _interpolate_along(values, axis, places, centres.values.ravel())
            stated = _interpolate_along(stated, axis, places, centres.values.ravel())
    return values, stated == 0


def _interpolate_along(values: Floats, axis: int, places: Floats, centres: Floats) -> Floats:
    """Linear between `places` along `axis`, and constant beyond their ends."""
    order = np.argsort(places)
    ranks = np.interp(centres, places[order], np.arange(len(places)))
    lower = values.take(order[np.floor(ranks).astype(int)], axis)
    upper = values.take(order[np.ceil(ranks).astype(int)], axis)
    return lower + along(ranks % 1, axis, values.ndim) * (upper - lower)


def _float_values(variable: Any, name: str | None = None) -> Floats:
    if variable.dtype.kind not in "fiu":
        raise InputError(f"the wind's {name or variable.name} must be real numbers")
    return np.array(variable.values, dtype=np.float64, order="C")
