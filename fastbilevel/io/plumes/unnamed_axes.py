"""Names for the axes of files that give none, from the shapes of the coordinates beside them."""

import itertools
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from fastbilevel.errors import InputError, join_names, warn
from fastbilevel.io.arrays import conventions
from fastbilevel.io.arrays.plume_options import PlumeOptions, several, spelled
from fastbilevel.io.arrays.variables import Variable

Shape = tuple[int, ...]


def with_named_axes(
    fields: list[str], plume: Variable, beside: Mapping[str, Variable], options: PlumeOptions
) -> tuple[Variable, dict[str, Variable]]:
    """`plume`, the first of `fields`, and the variables that describe it, all with `dims`."""
    if all(dim.startswith("phony_dim_") for dim in plume.dims or ("",)):  # NetCDF's placeholders
        plume = replace(plume, dims=None)
        beside = {name: replace(v, dims=None) for name, v in beside.items()}
    beside = {name: _as_vector(name, v) if v.dims is None else v for name, v in beside.items()}
    if options.axes is None:
        dims = plume.dims or _inferred_dims(fields, plume.shape, beside, options)
    else:
        dims = tuple(map(str, several(options.axes)))
        if len(set(dims)) != len(dims) or len(dims) != len(plume.shape):
            raise InputError(
                f"axes must give {len(plume.shape)} different names, one for each axis of "
                f"{fields[0]} {plume.shape}, not {join_names(dims)}"
            )
    renamed = dict(zip(plume.dims or (), dims, strict=False))
    lengths = dict(zip(dims, plume.shape, strict=True))
    named = {}
    for name, v in beside.items():
        if name in dims and len(v.shape) == 1 and (v.dims is None or options.axes):
            if v.shape[0] == lengths[name] + 1 and v.numeric:  # the cells' faces
                faces = np.lib.stride_tricks.sliding_window_view(v.load(), 2)
                named[f"{name}_bnds"] = Variable((name, "face"), faces)
                v = replace(v, data=faces.mean(axis=1))
            elif v.shape[0] != lengths[name]:
                raise InputError(
                    f"{name} has {v.shape[0]} values, but its axis has {lengths[name]}"
                )
            named[name] = replace(v, dims=(name,))
        elif v.dims is not None:
            named[name] = replace(v, dims=tuple(renamed.get(dim, dim) for dim in v.dims))
        elif (found := _dims_beside(name, v.shape, lengths, options)) is not None:
            named[name] = replace(v, dims=found)
    return replace(plume, dims=dims), named


def _as_vector(name: str, v: Variable) -> Variable:
    """MATLAB writes a vector as a row or a column."""
    describes = conventions.role_of_name(name) or conventions.sensor_place_role(name)
    if describes and len(v.shape) == 2 and 1 in v.shape:
        return replace(v, data=v.load().ravel())
    return v


def _placements(part: Shape, whole: Shape) -> list[Shape]:
    choices = itertools.combinations(range(len(whole)), len(part))
    return [axes for axes in choices if tuple(whole[axis] for axis in axes) == part]


def _inferred_dims(
    fields: list[str], shape: Shape, beside: Mapping[str, Variable], options: PlumeOptions
) -> tuple[str, ...]:
    """Each coordinate vector names the axis of its length, if only one reading makes sense."""
    vectors = {n: v.shape[0] for n, v in beside.items() if len(v.shape) == 1 and v.numeric}
    spatial = {n: length for n, length in vectors.items() if conventions.role_of_name(n)}
    spatial = {n: length for n, length in spatial.items() if length > 1 or 1 in shape}
    times = {n: k for n, k in vectors.items() if conventions.is_time(n, beside[n]) and k in shape}
    ways = _ways(spatial | times, shape, options) or _ways(spatial, shape, options)
    ways = ways or _ways({name: length - 1 for name, length in spatial.items()}, shape, options)
    dims = [f"axis_{axis}" for axis in range(len(shape))]
    if not ways:
        places = [axis for axis, length in enumerate(shape) if {length} == set(spatial.values())]
        if not places:
            found = join_names(f"{name} ({length})" for name, length in spatial.items())
            raise InputError(
                f"the lengths of {found} do not fit {fields[0]} {shape}: "
                f"name its axes with {spelled('axes', 'A,B,C')}"
            )
        dims[places[-1]] = "cell"  # a list of points
        return tuple(dims)
    if len(fields) == 1:  # the sensors come first or last
        ways = [way for way in ways if not {0, len(shape) - 1} <= way.keys()] or ways
    dims = [ways[-1].get(axis, dim) for axis, dim in enumerate(dims)]
    if len({frozenset((a, n) for a, n in way.items() if shape[a] > 1) for way in ways}) > 1:
        example = ["sensor" if dim.startswith("axis_") else dim for dim in dims]
        doubt = (
            f"the shape {shape} of {fields[0]} does not tell which axis is which of "
            f"{join_names(ways[-1].values())}"
        )
        if not _is_usual_order(ways, dims):
            raise InputError(f"{doubt}: give their order with, say, {spelled('axes', example)}")
        warn(f"{doubt}: took the usual order; {spelled('axes', example)} confirms it")
    return tuple(dims)


def _is_usual_order(ways: list[dict[int, str]], dims: list[str]) -> bool:
    """Whether z comes before a square plan for certain: hardly anyone writes (z, x, y)."""
    roles = [conventions.role_of_name(dim) for dim in dims[-3:]]
    return roles == ["z", "y", "x"] and all(way.get(len(dims) - 3) == dims[-3] for way in ways)


def _ways(vectors: Mapping[str, int], shape: Shape, options: PlumeOptions) -> list[dict[int, str]]:
    """The ways to give each vector an axis of its own, z, y, x last."""
    given = (options.sensor_axis, options.component_axis)
    taken = [axis % len(shape) for axis in given if isinstance(axis, int)]
    names = sorted(vectors, key=lambda name: conventions.role_of_name(name) or "~")
    free = [axis for axis in range(len(shape)) if axis not in taken]
    return [
        dict(zip(axes, names, strict=True))
        for axes in itertools.permutations(free, len(names))
        if all(shape[axis] == vectors[name] for axis, name in zip(axes, names, strict=True))
    ]


def _dims_beside(
    name: str, shape: Shape, lengths: Mapping[str, int], options: PlumeOptions
) -> tuple[str, ...] | None:
    """The axes of a variable that stands beside plumes with the axes `lengths`, if it has them."""
    dims = list(lengths)
    stem = name.removesuffix("_bnds").removesuffix("_bounds")
    if stem != name and shape == (lengths.get(stem), 2):
        return (stem, "face")
    rows = conventions.holds_positions(name) and shape[1:] == (3,)
    listing = conventions.names_sensors(name) or conventions.sensor_place_role(name)
    if rows or (listing and len(shape) == 1):
        given = options.sensor_axis
        free = [d for d in dims if lengths[d] == shape[0] and not conventions.is_spatial_axis(d)]
        best = [d for d in free if given in (d, dims.index(d), dims.index(d) - len(dims))]
        best += [*filter(conventions.is_sensor_axis, free), *free]
        return (best[0], *["xyz"] * rows) if best else None
    places = _placements(shape, tuple(lengths.values()))
    return tuple(dims[axis] for axis in places[-1]) if places else None
