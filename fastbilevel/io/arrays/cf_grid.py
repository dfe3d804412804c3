"""A `Grid` from the coordinates of a file, and back, by the CF conventions."""

import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fastbilevel.errors import InputError, join_names
from fastbilevel.inputs.grid import Coordinate, Grid, along
from fastbilevel.io.arrays import conventions
from fastbilevel.io.arrays.axis_labels import as_names
from fastbilevel.io.arrays.variables import Variable

_MEASURES = {"volumes": "cell_volume", "plan_areas": "cell_area", "ground": "ground"}
_VOLUME_NAMES = ("cell_volume", "cell_volumes", "volume", "volumes")


def coordinates_of(plume: Variable, variables: Mapping[str, Variable]) -> dict[str, Variable]:
    """The variables that say where the plume's cells are, or label its axes."""
    declared = plume.text("coordinates").split()
    return {
        name: v
        for name, v in variables.items()
        if set(v.dims or ()) <= set(plume.dims or ()) and not conventions.sensor_place_role(name)
        if v.dims == (name,) or name in declared or conventions.evident_role(name, v)
    }


def spatial_roles(coordinates: Mapping[str, Variable]) -> dict[str, str]:
    """The role of each coordinate that serves as "x", "y" or "z"."""

    def merit(name: str) -> tuple[bool, bool, bool]:
        """An axis' own coordinate comes first, unless it merely counts the cells."""
        v = coordinates[name]
        counts = len(v.shape) == 1 and not v.text("units") and bool(np.all(np.diff(v.load()) == 1))
        return v.dims == (name,) and not counts, bool(v.text("axis")), bool(v.text("units"))

    roles = {name: conventions.role_of(name, v) for name, v in coordinates.items()}
    ranked = sorted(filter(roles.get, coordinates), key=merit, reverse=True)
    chosen: dict[str, str] = {}
    for role in "xyz":
        names = [name for name in ranked if roles[name] == role]
        if role == "z" and len(chosen) == 2:  # a height over a map is terrain, not an axis
            plan = {dim for name in chosen.values() for dim in coordinates[name].dims or ()}
            names = [n for n in names if len(plan) != 2 or set(coordinates[n].dims or ()) != plan]
        if names:
            chosen[role] = max(names, key=lambda name: bool(coordinates[name].dims))
    return {name: role for role, name in chosen.items()}


def without_repeats(v: Variable, summed: tuple[str, ...]) -> Variable:
    """A coordinate without the summed axes along which it only repeats, as WRF's do in time."""
    for dim in set(summed) & set(v.dims or ()):
        dims = v.dims or ()
        layers = np.moveaxis(v.load(), dims.index(dim), 0)
        if len(dims) > 1 and (layers == layers[0]).all():
            v = Variable(tuple(d for d in dims if d != dim), layers[0], v.attrs)
    return v


def grid_from_variables(
    dims: tuple[str, ...],
    picks: Mapping[str, list[int] | range],
    plume: Variable,
    variables: Mapping[str, Variable],
) -> Grid:
    """The grid with the axes `dims`. `picks` holds what is left of these and of dropped axes."""

    def on_grid(variable: Variable | None) -> NDArray[Any] | None:
        if variable is None or variable.dims is None or not set(variable.dims) <= set(picks):
            return None
        values = variable.load()
        for axis, dim in enumerate(variable.dims):
            if picks[dim] != range(values.shape[axis]):
                values = values.take(picks[dim], axis)
        order = sorted(variable.dims, key=lambda dim: dims.index(dim) if dim in dims else -1)
        values = values.transpose([variable.dims.index(dim) for dim in order])
        return values.reshape([len(picks[dim]) if dim in variable.dims else 1 for dim in dims])

    coordinates = coordinates_of(plume, variables)
    usable = {name: v for name, v in coordinates.items() if set(v.dims or ()) <= set(picks)}
    roles = spatial_roles(usable)
    found = {}
    for name, v in usable.items():
        role = roles.get(name)
        if not role and not set(v.dims or ()) & set(dims):
            continue
        values = on_grid(v)
        assert values is not None
        units = v.text("units") if values.dtype.kind in "fiu" else ""
        if values.dtype.kind == "M":
            values = np.array(as_names(values.ravel())).reshape(values.shape)
        down = role == "z" and conventions.points_down(name, v)
        found[name] = Coordinate(
            values, role, units or None, _bounds(name, v, variables, picks), down
        )
    located = {dim for name in found for dim in usable[name].dims or ()}
    vertical = any(
        conventions.role_of_name(dim) == "z" or conventions.is_level(dim) for dim in dims
    )
    for axis, dim in enumerate(dims):
        # An axis with no coordinate counts its cells, so that a location leaves none out and the
        # ground is not looked for along the wrong axis.
        if dim not in located and dim not in found and (located or (vertical and "z" not in dims)):
            role = conventions.role_of_name(dim) if "z" not in roles.values() else None
            indices = along(np.array(picks[dim]), axis, len(dims))
            found[dim] = Coordinate(indices, role if role == "z" else None, down=dim == "depth")
    measures = dict(re.findall(r"(\w+):\s*(\S+)", plume.text("cell_measures")))
    volume = measures.get("volume") or next((n for n in _VOLUME_NAMES if n in variables), "")
    ground = on_grid(variables.get(plume.text("ground_cells")))
    return Grid(
        tuple(len(picks[dim]) for dim in dims),
        dims,
        found,
        volumes=on_grid(variables.get(volume)),
        ground=None if ground is None else ground == 1,
        plan_areas=on_grid(variables.get(measures.get("area", ""))),
    )


def _bounds(
    name: str,
    coordinate: Variable,
    variables: Mapping[str, Variable],
    picks: Mapping[str, list[int] | range],
) -> NDArray[np.float64] | None:
    names = (coordinate.text("bounds"), f"{name}_bnds", f"{name}_bounds")
    faces = next((variables[name] for name in names if name in variables), None)
    if faces is None or not coordinate.dims or faces.shape != (*coordinate.shape, 2):
        return None
    if len(coordinate.dims) > 1 or not faces.numeric or conventions.is_time(name, coordinate):
        return None
    return np.asarray(faces.data[...], np.float64)[picks[coordinate.dims[0]]]


def with_vertical(grid: Grid, up: str | None) -> Grid:
    """`grid` with the coordinate `up` as its vertical; "-name" is one that grows downwards."""
    if up is None:
        return grid
    name = up.lstrip("+-")
    coordinates = dict(grid.coordinates)
    if name not in coordinates and name in grid.dims:
        axis = grid.dims.index(name)
        coordinates[name] = Coordinate(along(np.arange(grid.shape[axis]), axis, len(grid.shape)))
    if name not in coordinates:
        known = join_names(dict.fromkeys([*coordinates, *grid.dims]))
        raise InputError(f"up must name a coordinate or an axis ({known}), not {up!r}")
    if (former := grid.name_of("z")) is not None:
        coordinates[former] = replace(coordinates[former], role=coordinates[name].role, down=False)
    coordinates[name] = replace(coordinates[name], role="z", down=up.startswith("-"))
    return replace(grid, coordinates=coordinates)


def grid_variables(grid: Grid) -> tuple[dict[str, Variable], dict[str, str]]:
    """The variables that describe `grid`, and the attributes that tie a field to them."""

    def spread(values: NDArray[Any], name: str, attrs: dict[str, str]) -> Variable:
        values = np.asarray(values)
        lengths = (1,) * (len(grid.shape) - values.ndim) + values.shape
        kept = {dim: n for dim, n in zip(grid.dims, lengths, strict=True) if n > 1 or dim == name}
        if values.dtype.kind not in "fiu":
            values = np.array(as_names(values.ravel()))
        return Variable(tuple(kept), values.reshape(list(kept.values())), attrs)

    variables = {}
    for name, c in grid.coordinates.items():
        attrs = {"units": c.units, "axis": c.role and c.role.upper()}
        attrs["positive"] = ("down" if c.down else "up") if c.role == "z" else None
        attrs["bounds"] = None if c.bounds is None else f"{name}_bnds"
        variables[name] = spread(c.values, name, {key: a for key, a in attrs.items() if a})
        if c.bounds is not None:
            dims = (*(variables[name].dims or ()), "nv")
            faces = np.reshape(c.bounds, (*variables[name].shape, 2))
            variables[f"{name}_bnds"] = Variable(dims, faces)
    for attribute, name in _MEASURES.items():
        if (values := getattr(grid, attribute)) is not None:
            variables[name] = spread(values.astype("i1") if name == "ground" else values, "", {})
    measures = [f"{m}: cell_{m}" for m in ("volume", "area") if f"cell_{m}" in variables]
    ties = {
        "coordinates": " ".join(n for n in grid.coordinates if variables[n].dims != (n,)),
        "cell_measures": " ".join(measures),
        "ground_cells": "" if grid.ground is None else "ground",
    }
    return variables, {key: text for key, text in ties.items() if text}
