"""What each axis of a file's plumes is for: sensors, components, cells, or to be reduced."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from fastbilevel.errors import InputError, join_names
from fastbilevel.io.arrays import cf_grid, conventions
from fastbilevel.io.arrays.axis_labels import as_names, axis_labels, find_labels, label_variable
from fastbilevel.io.arrays.plume_options import PlumeOptions, several, spelled
from fastbilevel.io.arrays.variables import Variable

_ALWAYS_SEARCHED = ("wind_from",)
_COMPONENT_AXES = ("component", "components")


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

    summed, kept = (tuple(map(named, several(axes))) for axes in (options.sum, options.keep))
    sensor = None if options.sensor_axis is None else named(options.sensor_axis)
    component = None if options.component_axis is None else named(options.component_axis)
    if component is None:
        spoken_for = (sensor, *summed, *kept, *(dim for dim in select if len(picks[dim]) == 1))
        component = next((d for d in dims if d in _COMPONENT_AXES and d not in spoken_for), None)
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
            raise _surplus(fields[0], dim, lengths[dim], example, not sensor and len(fields) == 1)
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
    return _only([dim for dim in found if lengths[dim] > 1] or found[:1])


def _likely_sensor_axis(
    lengths: Mapping[str, int], beside: Mapping[str, Variable], knows_space: bool, shaped: bool
) -> str | None:
    """The one axis labelled with text; else the one that is not space; else the first."""
    long = [dim for dim, length in lengths.items() if length > 1]
    worded = [d for d in lengths if (v := label_variable(d, beside)) and v.textual]
    if long_worded := [dim for dim in long if dim in worded]:
        return long_worded[0] if shaped else _only(long_worded)
    if not knows_space or shaped:
        return next(iter((long if knows_space else []) or lengths), None)
    return _only(long or worded[:1])


def _only(dims: list[str]) -> str | None:
    if len(dims) > 1:
        raise InputError(
            f"the sensors could lie along {' or '.join(dims)}: "
            f"choose with, say, {spelled('sensor_axis', dims[0])}"
        )
    return dims[0] if dims else None


def _surplus(field: str, dim: str, length: int, label: str, sensorless: bool) -> InputError:
    as_sensors = f"{spelled('sensor_axis', dim)} if each is a reading, " if sensorless else ""
    return InputError(
        f"{field} has {length} entries along {dim}: give {as_sensors}{spelled('sum', dim)} to "
        f"add them up, {spelled('select', {dim: label})} to take one, or {spelled('keep', dim)} "
        "to search along it"
    )
