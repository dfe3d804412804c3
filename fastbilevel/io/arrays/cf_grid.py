"""A `Grid` from the coordinates of a file, by the CF conventions."""

import re
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fastbilevel.errors import InputError, join_names, warn
from fastbilevel.inputs.grid import Coordinate, Grid, along
from fastbilevel.io.arrays import conventions
from fastbilevel.io.arrays.axis_labels import as_names
from fastbilevel.io.arrays.cf_times import counted_times
from fastbilevel.io.arrays.variables import DTYPE_KEY, ORDER_KEY, Variable
from fastbilevel.units import size_of

_DEGREES = {"x": "degrees_east", "y": "degrees_north"}
_VOLUME_NAMES = ("cell_volume", "cell_volumes", "volume", "volumes")


def coordinates_of(plume: Variable, variables: Mapping[str, Variable]) -> dict[str, Variable]:
    """The variables that say where the plume's cells are, or label its axes."""
    declared = plume.text("coordinates").split()

    def locates(name: str, v: Variable) -> bool:
        tied = v.dims == (name,) or name in declared or conventions.evident_role(name, v)
        return conventions.is_saved(v) or bool(tied and not conventions.sensor_place_role(name))

    within = {n: v for n, v in variables.items() if set(v.dims or ()) <= set(plume.dims or ())}
    in_order = sorted(within, key=lambda name: int(within[name].attrs.get(ORDER_KEY, len(within))))
    return {name: within[name] for name in in_order if locates(name, within[name])}


def with_listed_places(plume: Variable, variables: Mapping[str, Variable]) -> dict[str, Variable]:
    """Mark a pair such as index_lons and index_lats as the places of cells that have no others."""
    if {"x", "y"} & set(spatial_roles(coordinates_of(plume, variables)).values()):
        return dict(variables)
    longest = (plume.dims or ())[int(np.argmax(plume.shape))]
    by_stem: dict[str, dict[str, str]] = defaultdict(dict)
    for name, v in variables.items():
        listed = v.numeric and v.dims == (longest,) and not conventions.sensor_place_role(name)
        if listed and (found := conventions.role_within(name, longest)):
            stem, role = found
            by_stem[stem][role] = name
    sets = [names for names in by_stem.values() if {"x", "y"} <= names.keys()]
    if len(sets) != 1 or conventions.is_sensor_axis(longest) or conventions.is_time(longest, None):
        return dict(variables)
    marked = {}
    for role, name in sets[0].items():
        attrs = {**variables[name].attrs, "axis": role}
        if role != "z" and re.search("l(on|at)", name, re.I):
            attrs.setdefault("units", _DEGREES[role])
        marked[name] = replace(variables[name], attrs=attrs)
    return {**variables, **marked}


def spatial_roles(coordinates: Mapping[str, Variable]) -> dict[str, str]:
    """The role of each coordinate that serves as "x", "y" or "z"."""

    def merit(name: str) -> tuple[bool, bool, bool]:
        """An axis' own coordinate comes first, unless it merely counts the cells."""
        v = coordinates[name]
        counts = len(v.shape) == 1 and not v.text("units") and bool(np.all(np.diff(v.load()) == 1))
        return v.dims == (name,) and not counts, bool(v.text("axis")), bool(v.text("units"))

    roles = {name: conventions.role_of(name, v) for name, v in coordinates.items()}
    if saved := {n: r for n, r in roles.items() if r and conventions.is_saved(coordinates[n])}:
        return saved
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
        values = _as_saved(variable) if DTYPE_KEY in variable.attrs else variable.load()
        for axis, dim in enumerate(variable.dims):
            if picks[dim] != range(values.shape[axis]):
                values = values.take(picks[dim], axis)
        order = sorted(variable.dims, key=lambda dim: dims.index(dim) if dim in dims else -1)
        values = values.transpose([variable.dims.index(dim) for dim in order])
        return values.reshape([len(picks[dim]) if dim in variable.dims else 1 for dim in dims])

    def measure(name: str, target: str) -> NDArray[Any] | None:
        """The cells' sizes in the unit `target`, which is theirs if they state none."""
        sizes = on_grid(variables.get(name))
        if sizes is None:
            return None
        units = variables[name].text("units") or target
        factor = size_of(units, target)
        if factor is None:
            warn(f"{name} is in {units}, which is no multiple of {target}, so it is left out")
            return None
        return sizes if factor == 1 else sizes.astype(np.float64) * factor

    coordinates = coordinates_of(plume, variables)
    usable = {name: v for name, v in coordinates.items() if set(v.dims or ()) <= set(picks)}
    roles = spatial_roles(usable)
    found = {}
    for name, v in usable.items():
        role = roles.get(name)
        saved = conventions.is_saved(v)
        if not (role or set(v.dims or ()) & set(dims) or (saved and not v.dims)):
            continue
        values = on_grid(v)
        assert values is not None
        units = v.text("units") if values.dtype.kind in "fiu" else ""
        if values.dtype.kind == "M" and not saved:
            values = np.array(as_names(values.ravel())).reshape(values.shape)
        down = role == "z" and conventions.points_down(name, v)
        if down is None and values.size > 1:  # levels, of which either end may be the ground
            role = None
        faces = _bounds(name, v, variables, picks)
        found[name] = Coordinate(values, role, units or None, faces, bool(down))
    located = {dim for name in found for dim in usable[name].dims or ()}
    vertical = any(
        conventions.role_of_name(dim) == "z" or conventions.is_level(dim) for dim in dims
    )
    complete = any(map(conventions.is_saved, usable.values()))
    # An axis with no coordinate counts its cells, so that a location leaves none out and the
    # ground is not looked for along the wrong axis.
    needs_indices = not complete and (located or (vertical and "z" not in dims))
    for axis, dim in enumerate(dims):
        if needs_indices and dim not in located and dim not in found:
            role = conventions.role_of_name(dim) if "z" not in roles.values() else None
            indices = along(np.array(picks[dim]), axis, len(dims))
            found[dim] = Coordinate(indices, role if role == "z" else None, down=dim == "depth")
    measures = dict(re.findall(r"(\w+):\s*(\S+)", plume.text("cell_measures")))
    usual = [n for n in _VOLUME_NAMES if n in variables and not conventions.is_saved(variables[n])]
    volume = measures.get("volume") or next(iter(usual), "")
    ground = on_grid(variables.get(plume.text("ground_cells")))
    surfaces = on_grid(variables.get(plume.text("surface_cells")))
    return Grid(
        tuple(len(picks[dim]) for dim in dims),
        dims,
        found,
        volumes=measure(volume, "m3"),
        ground=None if ground is None else ground == 1,
        surfaces=None if surfaces is None else surfaces == 1,
        plan_areas=measure(measures.get("area", ""), "m2"),
    )


def _as_saved(v: Variable) -> NDArray[Any]:
    """A coordinate in the type that it was saved from: NetCDF has no dates and no booleans."""
    dtype = np.dtype(v.text(DTYPE_KEY))
    counted = dtype.kind not in "Mm" or v.text("units") == counted_times(np.empty(0, dtype))[1]
    stored = np.asarray(getattr(v.data, "raw", v.data)[...])
    if counted and stored.dtype.kind in "iu":
        return stored.astype(dtype)
    return v.load()  # xarray has decoded it, or written it anew


def _bounds(
    name: str,
    coordinate: Variable,
    variables: Mapping[str, Variable],
    picks: Mapping[str, list[int] | range],
) -> NDArray[np.float64] | None:
    names = (coordinate.text("bounds"), f"{name}_bnds", f"{name}_bounds")
    faces = next((variables[name] for name in names if name in variables), None)
    if faces is None or faces.shape != (*coordinate.shape, 2):
        return None
    if len(coordinate.shape) > 1 or not faces.numeric or conventions.is_time(name, coordinate):
        return None
    rows = np.asarray(faces.numbers(), np.float64).reshape(-1, 2)
    return rows[picks[coordinate.dims[0]]] if coordinate.dims else rows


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
