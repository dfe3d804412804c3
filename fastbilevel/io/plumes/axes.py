"""The axes of a file's plumes: their names, where it gives none, and what each is for."""

import itertools
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fastbilevel.errors import InputError, join_names, warn
from fastbilevel.io.arrays import cf_grid, conventions
from fastbilevel.io.arrays.axis_labels import as_names, axis_labels, find_labels, label_variable
from fastbilevel.io.arrays.plume_options import PlumeOptions, several, spelled
from fastbilevel.io.arrays.variables import Variable

Shape = tuple[int, ...]
_ALWAYS_SEARCHED = ("wind_from",)
_COMPONENT_AXES = ("component", "components")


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


def _axes_of_lengths(part: Shape, whole: Shape) -> list[Shape]:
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
    between_faces = {name: length - 1 for name, length in spatial.items()}
    for lengths in (spatial | times, spatial, between_faces):
        if ways := _axis_assignments(lengths, shape, options):
            break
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
    long_axes = [axis for axis, length in enumerate(shape) if length > 1]
    if any(way.get(axis) != ways[-1].get(axis) for way in ways for axis in long_axes):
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


def _axis_assignments(
    vectors: Mapping[str, int], shape: Shape, options: PlumeOptions
) -> list[dict[int, str]]:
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
        if not best:
            return None
        return (best[0], "xyz") if rows else (best[0],)
    places = _axes_of_lengths(shape, tuple(lengths.values()))
    return tuple(dims[axis] for axis in places[-1]) if places else None


@dataclass(frozen=True)
class AxisUses:
    """`picks` holds, for every axis, the indices in use: a range for all, else a list."""

    sensor: str | None
    component: str | None
    grid: tuple[str, ...]
    summed: tuple[str, ...]
    picks: dict[str, Any]


def assign_axes(
    fields: list[str],
    plume: Variable,
    beside: Mapping[str, Variable],
    options: PlumeOptions,
    one_of_many: bool,
    shaped: bool,
) -> AxisUses:
    """Follow the options, settle the other axes where there is no doubt, and refuse otherwise."""
    dims = plume.dims or ()

    def named(axis: Any) -> str:
        if axis in dims:
            return str(axis)
        if str(axis).lstrip("-").isdigit() and -len(dims) <= int(axis) < len(dims):
            return dims[int(axis)]
        raise InputError(f"{fields[0]} has no axis {axis!r}: its axes are {join_names(dims)}")

    times = [dim for dim in dims if conventions.is_time(dim, beside.get(dim))]
    select = {named(axis): wanted for axis, wanted in (options.select or {}).items()}
    if options.time is not None:
        select[times[0] if times and "time" not in dims else named("time")] = options.time
    picks: dict[str, Any] = {dim: range(n) for dim, n in zip(dims, plume.shape, strict=True)}
    for dim, wanted in select.items():
        wraps = dim in beside and conventions.holds_longitudes(dim, beside[dim])
        picks[dim] = find_labels(dim, _labels_or_indices(dim, beside, picks), wanted, wraps)

    summed = tuple(map(named, several(options.sum)))
    kept = tuple(map(named, several(options.keep)))
    sensor = None if options.sensor_axis is None else named(options.sensor_axis)
    component = None if options.component_axis is None else named(options.component_axis)
    if component is None:
        in_use = (sensor, *summed, *kept, *(dim for dim in select if len(picks[dim]) == 1))
        component = next((d for d in dims if d in _COMPONENT_AXES and d not in in_use), None)
    claimed = [dim for dim in (sensor, component, *summed, *kept) if dim is not None]
    if twice := {dim for dim in claimed if claimed.count(dim) > 1}:
        raise InputError(f"the axis {join_names(twice)} is given two uses: choose one")
    spatial = _spatial_axes(plume, beside).difference(times)
    spatial.update({(options.up or "").lstrip("+-")} & set(dims))
    unsettled = [dim for dim in dims if dim not in (*claimed, *spatial, *_ALWAYS_SEARCHED)]
    lengths = {dim: len(picks[dim]) for dim in unsettled}
    if sensor is None:
        sensor = _declared_sensor_axis(lengths, beside)
    # An axis in metres is space, unless nothing else is left to count the sensors.
    in_metres = {d for d in unsettled if d in beside and conventions.is_length(beside[d])}
    others = [dim for dim in unsettled if dim not in (*in_metres, *times) and lengths[dim] > 1]
    if sensor or others or len(fields) > 1 or one_of_many:
        spatial |= in_metres
        unsettled = [dim for dim in unsettled if dim not in in_metres]
        lengths = {dim: lengths[dim] for dim in unsettled}
    if sensor is None and len(fields) == 1 and not one_of_many:
        timeless = {dim: n for dim, n in lengths.items() if dim not in times}
        sensor = _likely_sensor_axis(timeless, beside, bool(spatial), shaped)
        if shaped and sensor is None:
            sensor = next(iter(lengths), None)
    if sensor is not None and len(fields) > 1:
        if len(picks[sensor]) > 1 or (options.variable is None and sensor not in select):
            raise InputError(
                f"several variables have the sensor axis {sensor} ({join_names(fields)}): "
                f"choose with, say, {spelled('variable', fields[0])}"
            )
        sensor = None

    dropped = []
    for dim in (dim for dim in unsettled if dim != sensor):
        foreign = not shaped and (dim in times or bool(spatial))  # known not to count cells
        if foreign and lengths[dim] > 1:
            example = as_names(_labels_or_indices(dim, beside, picks)[picks[dim][-1:]])[0]
            raise _surplus_axis_error(
                fields[0], dim, lengths[dim], example, not sensor and len(fields) == 1
            )
        if lengths[dim] == 1 and (foreign or dim in select):
            dropped.append(dim)
    grid = tuple(dim for dim in dims if dim not in (sensor, component, *summed, *dropped))
    if not grid:
        raise InputError(
            f"{fields[0]} has no axis left for the cells: its axes are {join_names(dims)}"
        )
    return AxisUses(sensor, component, grid, summed, picks)


def _labels_or_indices(dim: str, beside: Mapping[str, Variable], picks: Mapping[str, Any]) -> Any:
    labels = axis_labels(dim, beside)
    return np.arange(max(picks[dim]) + 1) if labels is None else labels


def _spatial_axes(plume: Variable, beside: Mapping[str, Variable]) -> set[str]:
    coordinates = cf_grid.coordinates_of(plume, beside)
    spatial = set(filter(conventions.is_spatial_axis, plume.dims or ()))
    spatial |= {n for n, v in coordinates.items() if v.dims == (n,) and conventions.role_of(n, v)}
    for name in cf_grid.spatial_roles(coordinates):
        spatial.update(coordinates[name].dims or ())
    return {dim for dim in spatial if not conventions.is_sensor_axis(dim)}


def _declared_sensor_axis(lengths: Mapping[str, int], beside: Mapping[str, Variable]) -> str | None:
    """The axis that is named for sensors, or along which their names or places lie."""
    described = {
        v.dims
        for name, v in beside.items()
        if conventions.names_sensors(name) or name.startswith("sensor_")
    }
    by_name = [dim for dim in lengths if conventions.is_sensor_axis(dim)]
    found = by_name or [dim for dim in lengths if (dim,) in described]
    return _single_sensor_axis([dim for dim in found if lengths[dim] > 1] or found[:1])


def _likely_sensor_axis(
    lengths: Mapping[str, int], beside: Mapping[str, Variable], knows_space: bool, shaped: bool
) -> str | None:
    """The one axis labelled with text; else the one that is not space; else the first."""
    long = [dim for dim, length in lengths.items() if length > 1]
    textual = [d for d in lengths if (v := label_variable(d, beside)) and v.textual]
    if long_textual := [dim for dim in long if dim in textual]:
        return long_textual[0] if shaped else _single_sensor_axis(long_textual)
    if not knows_space or shaped:
        return long[0] if knows_space and long else next(iter(lengths), None)
    return _single_sensor_axis(long or textual[:1])


def _single_sensor_axis(dims: list[str]) -> str | None:
    if len(dims) > 1:
        raise InputError(
            f"the sensors could lie along {' or '.join(dims)}: "
            f"choose with, say, {spelled('sensor_axis', dims[0])}"
        )
    return dims[0] if dims else None


def _surplus_axis_error(
    field: str, dim: str, length: int, label: str, sensorless: bool
) -> InputError:
    as_sensors = f"{spelled('sensor_axis', dim)} if each is a reading, " if sensorless else ""
    return InputError(
        f"{field} has {length} entries along {dim}: give {as_sensors}{spelled('sum', dim)} to "
        f"add them up, {spelled('select', {dim: label})} to take one, or {spelled('keep', dim)} "
        "to search along it"
    )
