"""Which variables of a file are the plumes, and which others describe them."""

import math
import posixpath
from collections.abc import Mapping
from typing import Any

import numpy as np

from fastbilevel.errors import InputError
from fastbilevel.io.arrays import conventions
from fastbilevel.io.arrays.plume_options import PlumeOptions, spelled
from fastbilevel.io.arrays.variables import Variable
from fastbilevel.io.plumes.fields import (
    is_flow_field,
    named_fields,
    plume_fields,
    sounds_like_plume,
)


def with_points_as_columns(variables: Mapping[str, Variable]) -> dict[str, Variable]:
    """A table of cell centres, with a row a cell, becomes the variables x, y and z."""
    for name, v in variables.items():
        if not (v.numeric and v.shape[1:] in ((2,), (3,)) and conventions.holds_centres(name)):
            continue
        others = {other: w for other, w in variables.items() if other != name}
        if any(max(w.shape, default=0) == v.shape[0] for w in others.values()):
            columns = zip("xyz", v.load().T, strict=False)
            return {c: Variable(v.dims and v.dims[:1], a, v.attrs) for c, a in columns} | others
    return dict(variables)


def names_in_attributes(*attributes: Mapping[str, Any]) -> dict[str, Variable]:
    """Sensor names that an attribute lists, as is usual in plain HDF5 and Zarr."""
    for key, value in (item for attrs in attributes for item in attrs.items()):
        if conventions.names_sensors(str(key)) and np.ndim(value) == 1:
            return {"sensor_names": Variable(None, np.asarray(value))}
    return {}


def choose_fields(variables: Mapping[str, Variable], options: PlumeOptions) -> list[str]:
    """The one variable with a sensor axis, or the variables that hold a sensor each."""
    arrays = {name: v for name, v in variables.items() if v.numeric and v.shape}
    if options.variable is not None and arrays:
        fields = named_fields(arrays, options.variable)
    else:
        fields = list(arrays) if len(arrays) == 1 else _likely_fields(arrays, variables)
    first = variables[fields[0]]
    for name in fields:
        if _extent(variables[name]) != _extent(first):
            raise InputError(
                f"{fields[0]} {first.shape} and {name} {variables[name].shape} lie on different "
                f"axes: name the plumes with {spelled('variable', fields[0])}"
            )
    if 0 in first.shape:
        raise InputError(f"{fields[0]} is empty: its shape is {first.shape}")
    if first.dims is not None and len(set(first.dims)) < len(first.dims) and not options.axes:
        raise InputError(f"{fields[0]} repeats an axis: name them with {spelled('axes', 'A,B,C')}")
    return fields


def _extent(v: Variable) -> Any:
    return sorted(zip(v.dims, v.shape, strict=True)) if v.dims else v.shape


def _likely_fields(arrays: Mapping[str, Variable], variables: Mapping[str, Variable]) -> list[str]:
    ties = ("coordinates", "bounds")
    tied = {word for v in arrays.values() for key in ties for word in v.text(key).split()}
    horizontal: set[str] = set()
    data = {}
    for path, v in arrays.items():
        name = _local_name(path)
        role = conventions.evident_role(name, v)
        if v.dims == (name,):
            horizontal.update([name] * (role in ("x", "y")))
        elif not (role or name in tied or conventions.sensor_place_role(name)):
            data[path] = v
    if unreadable := [v for v in variables.values() if not data and v.data.dtype.kind == "O"]:
        unreadable[0].load()  # says why, if it is a pickle
    if len(data) == 1:  # even if it is called T, like a solver's temperature
        return list(data)
    data = {name: v for name, v in data.items() if not is_flow_field(name, data)} or data
    largest = max((math.prod(v.shape) for v in data.values()), default=0)

    def merit(name: str) -> tuple[bool, bool, bool, int]:
        dims, size = data[name].dims or (), math.prod(data[name].shape)
        named = sounds_like_plume(name) and size**2 > largest  # not a summary such as chi_max
        return horizontal <= set(dims), _by_sensor(data[name]), named, size

    best = max(map(merit, data), default=None)
    fields = plume_fields([name for name in data if merit(name) == best])
    # Beside fp, a larger fp_HiTRes resolves it along one more axis.
    for name in data if len(fields) == 1 else ():
        fewer = set(data[name].dims or ()) < set(data[fields[0]].dims or ())
        if fewer and fields[0].startswith(f"{name}_") and merit(name)[:3] == merit(fields[0])[:3]:
            return [name]
    return fields


def _by_sensor(v: Variable) -> bool:
    return len(v.shape) > 1 and any(map(conventions.is_sensor_axis, v.dims or ()))


def _local_name(path: str) -> str:
    """A variable's name without its groups; sensors/x is sensor_x."""
    group, name = posixpath.split(path)
    of_sensors = conventions.is_sensor_axis(posixpath.basename(group))
    describes = conventions.role_of_name(name) or name.lower() in ("id", "ids")
    return f"sensor_{name}" if of_sensors and describes else name


def variables_beside(variables: Mapping[str, Variable], fields: list[str]) -> dict[str, Variable]:
    """The other variables by their local names. Those in the plumes' own group come first."""
    home, chosen = posixpath.dirname(fields[0]), set(fields)
    groups = {posixpath.dirname(name) for name in fields}

    def nearness(path: str) -> int:
        group = posixpath.dirname(path)
        return len(group) if f"{home}/".startswith(f"{group}/") or not group else -1

    beside = {}
    for path in sorted(variables, key=nearness):
        name, v = _local_name(path), variables[path]
        if path in chosen or (len(groups) > 1 and not v.shape):
            continue
        own = variables.get(posixpath.join(home, name), v)
        sibling = own is not v and posixpath.dirname(path) in groups
        if (
            sibling
            and conventions.evident_role(name, v)
            and not np.array_equal(v.load(), own.load(), equal_nan=True)
        ):
            raise InputError(f"the plumes' grids differ: {path} is not {home}/{name}")
        beside[name] = v
    return beside
