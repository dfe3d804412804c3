"""Which variables of a file are the plumes, and which others describe them."""

import fnmatch
import math
import posixpath
import re
from collections import defaultdict
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from fastbilevel.errors import InputError, join_names
from fastbilevel.inputs.matching import PLUME_WORD, TRACER_WORD
from fastbilevel.io.arrays import conventions
from fastbilevel.io.arrays.plume_options import Names, PlumeOptions, several, spelled
from fastbilevel.io.arrays.variables import Variable

MOST_SENSORS = 100_000

# What flow solvers and their exporters write beside the plumes.
_FLOW_FIELD = re.compile(
    r"([uvw]|U[xyz]?|[VW]|p|P|p_rgh|ph_rgh|k|T|G|Q|Co|C[xyz]|nu|mu|nut|mut|nuTilda|alphat|rho|phi)"
    r"(Mean|Prime2Mean)?|alpha\..+|vtk\w+|"
    r"(?i:epsilon|omega|yPlus|wallDist(ance)?|tke|pressure|temperature|density|"
    r"((eddy|turbulent)[_ ]?)?(diffusivity|viscosity)|"
    r"turb(ulent)?_?(energy|kinetic|diss)\w*|specific_diss\w*|viscosity\w+|momentum[xyz]?|"
    r"velocity\w*|wind\w*|vorticity|(cell|patch|proc|point)_?(id|dist|level)|(cell_?)?(volume|area)s?|"
    r"mask|solid|buildings?|terrain|topography|oro|orography|ground)"
)
_VELOCITY = re.compile(r"U(Mean)?|u|(?i:velocity\w*)")


class OnlyFlowError(InputError):
    """A file holds a wind, and no plumes."""


def sounds_like_plume(name: str) -> bool:
    return any(
        re.fullmatch(PLUME_WORD, word.lower())
        for word in re.split(r"[\W_]|(?<=[a-z])(?=[A-Z])", name)
    )


def is_flow_field(name: str, among: Collection[str] = ()) -> bool:
    """Whether a solver writes a field of this name, also as U_0 for the step before."""
    return bool(_FLOW_FIELD.fullmatch((earlier_step_of(name, among) or name).rpartition("/")[2]))


def earlier_step_of(name: str, among: Collection[str]) -> str | None:
    """The field whose earlier step `name` may be: U for U_0 or U_0_0, unless there is a U_1."""
    stem = re.sub("(_0)+$", "", name)
    return stem if stem != name and f"{name[:-1]}1" not in among else None


def _holds_wind(names: Collection[str]) -> bool:
    return any(_VELOCITY.fullmatch(name.rpartition("/")[2]) for name in names)


def may_be_flow(chosen: Collection[str], names: Collection[str], variable: Names) -> bool:
    """Whether the `chosen` of a file's fields could be just more of a flow solver's output."""
    return variable is None and _holds_wind(names) and not any(map(sounds_like_plume, chosen))


def no_plumes(names: Collection[str], hint: str = "") -> InputError:
    """The error for a file whose fields `names` include no plume."""
    found = join_names(in_natural_order(names), 20) or "there are none"
    kind = OnlyFlowError if _holds_wind(names) else InputError
    return kind(
        f"found no plumes among the fields ({found}): if they are there, name them with "
        f"{spelled('variable', 'NAME')}{hint}"
    )


def matching_fields(available: Collection[str], variable: Names) -> list[str]:
    """The fields that the option `variable` names, outright or by patterns such as chi_*."""
    chosen: list[str] = []
    for pattern in (str(name).lstrip("/") for name in several(variable)):
        found = [pattern] if pattern in available else fnmatch.filter(available, pattern)
        chosen += in_natural_order(found or fnmatch.filter(available, f"*/{pattern}"))
    return list(dict.fromkeys(chosen))


def named_fields(available: Collection[str], variable: Names) -> list[str]:
    """`matching_fields`, where every name must match."""
    for pattern in several(variable) or [""]:
        if not matching_fields(available, pattern):
            raise InputError(
                f"no variable matches {pattern!r}; there are {join_names(available, 20)}"
            )
    return matching_fields(available, variable)


def plume_fields(candidates: Collection[str]) -> list[str]:
    """Of fields on the same cells, those that are plumes: one family such as chi_*, or all."""
    names = in_natural_order([name for name in candidates if not is_flow_field(name, candidates)])
    if not names:
        raise no_plumes(candidates)
    by_prefix = defaultdict(list)
    for name in names:
        if prefix := re.match(r"[^/]+?[_.:-](?=.)", name):
            by_prefix[prefix[0]].append(name)
    families = {
        prefix: members
        for prefix, members in by_prefix.items()
        if len(members) > 1 and re.fullmatch(TRACER_WORD, prefix[:-1])
    }
    families = {p: m for p, m in families.items() if sounds_like_plume(p)} or families
    if len(families) > 1:
        patterns = [f"{prefix}*" for prefix in families]
        raise InputError(
            f"several sets of fields could be the plumes ({join_names(patterns)}): "
            f"choose with, say, {spelled('variable', patterns[0])}"
        )
    # With no such family every field stays; matching the readings by name leaves out the rest.
    return next(iter(families.values()), names)


def in_natural_order(names: Collection[str]) -> list[str]:
    """Sorted with numbers by value, so that chi_2 comes before chi_10."""
    return sorted(names, key=lambda name: re.sub(r"\d+", lambda n: n[0].zfill(20), name))


def check_sensor_count(count: int) -> None:
    if count > MOST_SENSORS:
        raise InputError(
            f"{count:,} sensors are more than the limit of {MOST_SENSORS:,}: if the sensors lie "
            f"along another axis, name it with {spelled('sensor_axis', 'AXIS')}"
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
    for attrs in attributes:
        for key, value in attrs.items():
            if conventions.names_sensors(str(key)) and np.ndim(value) == 1:
                return {"sensor_names": Variable(None, np.asarray(value))}
    return {}


def choose_plume_variables(variables: Mapping[str, Variable], options: PlumeOptions) -> list[str]:
    """The one variable with a sensor axis, or the variables that hold a sensor each."""
    arrays = {name: v for name, v in variables.items() if v.numeric and v.shape}
    if options.variable is not None and arrays:
        fields = named_fields(arrays, options.variable)
    else:
        fields = list(arrays) if len(arrays) == 1 else _likely_fields(arrays, variables)
    first = variables[fields[0]]
    for name in fields:
        if _axis_lengths(variables[name]) != _axis_lengths(first):
            raise InputError(
                f"{fields[0]} {first.shape} and {name} {variables[name].shape} lie on different "
                f"axes: name the plumes with {spelled('variable', fields[0])}"
            )
    if 0 in first.shape:
        raise InputError(f"{fields[0]} is empty: its shape is {first.shape}")
    if first.dims is not None and len(set(first.dims)) < len(first.dims) and not options.axes:
        raise InputError(f"{fields[0]} repeats an axis: name them with {spelled('axes', 'A,B,C')}")
    return fields


def _axis_lengths(v: Variable) -> Any:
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
            if role in ("x", "y"):
                horizontal.add(name)
        elif not (role or name in tied or conventions.sensor_place_role(name)):
            data[path] = v
    objects = [v for v in variables.values() if v.data.dtype.kind == "O"]
    if objects and not data:
        objects[0].load()  # says why, if it is a pickle
    if len(data) == 1:  # even if it is called T, like a solver's temperature
        return list(data)
    data = {name: v for name, v in data.items() if not is_flow_field(name, data)} or data
    largest = max((math.prod(v.shape) for v in data.values()), default=0)

    def merit(name: str) -> tuple[bool, bool, bool, int]:
        dims = data[name].dims or ()
        size = math.prod(data[name].shape)
        named = sounds_like_plume(name) and size**2 > largest  # not a summary such as chi_max
        return horizontal <= set(dims), _has_sensor_axis(data[name]), named, size

    best = max(map(merit, data), default=None)
    fields = plume_fields([name for name in data if merit(name) == best])
    if len(fields) != 1:
        return fields
    # Beside fp, a larger fp_HiTRes resolves it along one more axis.
    for name in data:
        fewer = set(data[name].dims or ()) < set(data[fields[0]].dims or ())
        if fewer and fields[0].startswith(f"{name}_") and merit(name)[:3] == merit(fields[0])[:3]:
            return [name]
    return fields


def _has_sensor_axis(v: Variable) -> bool:
    return len(v.shape) > 1 and any(map(conventions.is_sensor_axis, v.dims or ()))


def _local_name(path: str) -> str:
    """A variable's name without its groups; sensors/x is sensor_x."""
    group, name = posixpath.split(path)
    of_sensors = conventions.is_sensor_axis(posixpath.basename(group))
    describes = conventions.role_of_name(name) or name.lower() in ("id", "ids")
    return f"sensor_{name}" if of_sensors and describes else name


def variables_beside(variables: Mapping[str, Variable], fields: list[str]) -> dict[str, Variable]:
    """The other variables by their local names. Those in the plumes' own group come first."""
    home = posixpath.dirname(fields[0])
    chosen = set(fields)
    groups = {posixpath.dirname(name) for name in fields}

    def nearness(path: str) -> int:
        group = posixpath.dirname(path)
        return len(group) if f"{home}/".startswith(f"{group}/") or not group else -1

    beside = {}
    for path in sorted(variables, key=nearness):
        name = _local_name(path)
        v = variables[path]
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
