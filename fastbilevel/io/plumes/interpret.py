"""From the variables of a file to `Plumes`, with the names and places of its sensors."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fastbilevel.errors import InputError, join_names
from fastbilevel.inputs.matching import sensor_names
from fastbilevel.inputs.plumes import TRAVEL_LEVELS, Plumes
from fastbilevel.io.arrays import cf_grid, conventions, lazy_ops
from fastbilevel.io.arrays.axis_labels import as_names, axis_labels
from fastbilevel.io.arrays.plume_options import PlumeOptions, several, spelled
from fastbilevel.io.arrays.side_variables import (
    LEVEL_AXIS,
    MESH_VARIABLE,
    TIMES_VARIABLE,
    mesh_from,
)
from fastbilevel.io.arrays.variables import (
    CONTENT_KEY,
    FORMAT_KEY,
    FORMAT_VERSION,
    MOLAR_MASS_KEY,
    Contents,
    Variable,
    as_number,
    as_text,
)
from fastbilevel.io.plumes import flexpart
from fastbilevel.io.plumes.axes import AxisUses, assign_axes, with_named_axes
from fastbilevel.io.plumes.fields import (
    check_sensor_count,
    choose_plume_variables,
    may_be_flow,
    names_in_attributes,
    variables_beside,
    with_points_as_columns,
)
from fastbilevel.units import same_units

Facts = dict[str, str]  # the choices made in reading a file, for `fastbilevel inspect`
_MOLAR_MASS_KEYS = (MOLAR_MASS_KEY, "weightmolar")
_SITE_KEYS = ("sensor", "sensor_name", "site", "station", "receptor")


@dataclass(frozen=True)
class Opened:
    """The plumes of one file. `field` and `site` can name them among those of other files.

    `doubtful` marks fields beside a wind that were taken for plumes only for want of others.
    """

    plumes: Plumes
    facts: Facts
    field: str = ""
    site: str = ""
    doubtful: bool = False

    def noting(self, **facts: str) -> "Opened":
        return replace(self, facts=facts | self.facts)


def interpret(
    contents: Contents, options: PlumeOptions, *, one_of_many: bool = False, shaped: bool = False
) -> Opened:
    """The plumes in `contents`, still unread.

    `one_of_many` marks a file of a list, which holds one sensor unless it says otherwise.
    `shaped` marks an array that the caller has arranged, so that all its axes are meant.
    """
    _check_format(contents.attrs)
    flexpart.refuse_forward_run(contents)
    if options.region is not None:
        raise InputError("region applies only to OpenFOAM cases and VTK files of several blocks")
    own = FORMAT_KEY in contents.attrs and "plumes" in contents.variables
    if own:
        shaped = True
        options = _options_for_own_file(options, contents.variables["plumes"])
    variables = contents.variables if own else with_points_as_columns(contents.variables)
    fields = choose_plume_variables(variables, options)
    stored = {name: variables[name] for name in fields}
    beside = names_in_attributes(stored[fields[0]].attrs, contents.attrs)
    beside |= variables_beside(variables, fields)
    name_lists = {n: v for n, v in beside.items() if _is_name_list(n, v) and not own}
    plume, beside = with_named_axes(fields, stored[fields[0]], beside, options)
    beside |= flexpart.descriptions(plume, beside)
    if not own:
        beside = cf_grid.with_listed_places(plume, beside)
    uses = assign_axes(fields, plume, beside, options, one_of_many, shaped)
    check_sensor_count(len(uses.picks[uses.sensor]) if uses.sensor else len(fields))

    gone = (uses.sensor, uses.component, *uses.summed)
    on_grid = {dim: indices for dim, indices in uses.picks.items() if dim not in gone}
    for name, coordinate in cf_grid.coordinates_of(plume, beside).items():
        beside[name] = cf_grid.without_repeats(coordinate, uses.summed)
    grid = cf_grid.grid_from_variables(uses.grid, on_grid, plume, beside)
    if MESH_VARIABLE in beside and grid.shape == plume.shape[-1:]:
        grid = replace(grid, mesh=mesh_from(beside[MESH_VARIABLE]))
    components = None
    if uses.component is not None:
        components = _names_along(uses.component, uses, beside) or uses.picks[uses.component]
    label = None if options.units else _shared_units(stored)
    units, why = flexpart.true_units(label or _units_beside(beside), contents.attrs)
    of_sensors = {n: v for n, v in beside.items() if not conventions.is_saved(v)}
    may_have_times = own and fields == ["plumes"]
    plumes = Plumes(
        lazy_ops.joined(
            [_in_plume_layout(v, stored[fields[0]], plume, uses) for v in stored.values()]
        ),
        sensors=_sensor_names(fields, plume, uses, beside, name_lists),
        grid=cf_grid.with_vertical(grid, options.up),
        units=options.units or units,
        positions=_sensor_positions(uses, of_sensors) if len(fields) == 1 else None,
        components=components,
        molar_mass=options.molar_mass or _molar_mass(plume.attrs, contents.attrs),
        travel_times=_travel_times(variables, plume, uses) if may_have_times else None,
    )
    site = next((as_text(contents.attrs[key]) for key in _SITE_KEYS if key in contents.attrs), "")
    field = fields[0] if len(fields) == 1 else ""
    facts = _facts(fields, plume, uses, beside)
    if why and not options.units:
        facts["FLEXPART"] = why
    return Opened(plumes, facts, field, site, may_be_flow(fields, variables, options.variable))


def _options_for_own_file(options: PlumeOptions, plume: Variable) -> PlumeOptions:
    """The layout of `save_plumes`, unless the options give its axes other uses."""
    given = [*several(options.sum), *several(options.keep), options.component_axis]
    sensors_first = (plume.dims or ())[:1] == ("sensor",)
    used_otherwise = "sensor" in given or 0 in given or options.axes
    if sensors_first and not used_otherwise and options.sensor_axis is None:
        options = replace(options, sensor_axis="sensor")
    return replace(options, variable=options.variable or "plumes")


def _molar_mass(*attributes: Mapping[str, Any]) -> float | None:
    """FLEXPART gives an aerosol a negative one, and its stand-in for any inert gas that of air."""
    if as_text(attributes[0].get("long_name", "")).upper().startswith("AIRTRACER"):
        return None
    stated = (as_number(attrs.get(key)) for attrs in attributes for key in _MOLAR_MASS_KEYS)
    return next((mass for mass in stated if mass is not None and mass > 0), None)


def _check_format(attrs: Mapping[str, Any]) -> None:
    if int(attrs.get(FORMAT_KEY, 0)) > FORMAT_VERSION:
        raise InputError(
            f"the file has format version {attrs[FORMAT_KEY]}, and this fastbilevel reads up to "
            f"{FORMAT_VERSION}: upgrade fastbilevel"
        )
    if attrs.get(CONTENT_KEY, "plumes") != "plumes":
        raise InputError(f"the file holds {attrs[CONTENT_KEY]} that fastbilevel wrote, not plumes")


def _in_plume_layout(field: Variable, first: Variable, plume: Variable, uses: AxisUses) -> Any:
    """One variable as (sensor, component, *grid). Its axes may be in another order than `first`."""
    dims = list(plume.dims or ())
    if field.dims != first.dims:
        dims = [dims[(first.dims or ()).index(dim)] for dim in field.dims or ()]
    values = field.data
    for axis, dim in enumerate(dims):
        if not isinstance(uses.picks[dim], range):
            values = lazy_ops.picked(values, axis, uses.picks[dim])
    for dim in uses.summed:
        values = lazy_ops.summed(values, dims.index(dim))
    order = [dims.index(dim) for dim in (uses.component, *uses.grid) if dim is not None]
    return lazy_ops.arranged(values, [dims.index(uses.sensor) if uses.sensor else None, *order])


def _travel_times(variables: Mapping[str, Variable], plume: Variable, uses: AxisUses) -> Any:
    """As (sensor, level, *grid). A sum of plumes, or a part of the levels, has none."""
    times = variables.get(TIMES_VARIABLE)
    if times is None or uses.summed or uses.component is not None:
        return None
    expected = dict(zip(plume.dims or (), plume.shape, strict=True)) | {LEVEL_AXIS: TRAVEL_LEVELS}
    if dict(zip(times.dims or (), times.shape, strict=True)) != expected:
        return None
    picks = uses.picks | {LEVEL_AXIS: range(TRAVEL_LEVELS)}
    return _in_plume_layout(times, times, times, replace(uses, component=LEVEL_AXIS, picks=picks))


def _shared_units(fields: Mapping[str, Variable]) -> str | None:
    first, *others = dict.fromkeys(v.text("units") for v in fields.values())
    if not all(same_units(first, other) for other in others):
        found = join_names(f"{name} in {v.text('units') or 'none'}" for name, v in fields.items())
        raise InputError(
            f"the variables differ in units ({found}): name the plumes with "
            f"{spelled('variable', 'NAME,NAME')}"
        )
    return first or None


def _units_beside(beside: Mapping[str, Variable]) -> str | None:
    """A .npz file has no attributes, so its units are an array of their own."""
    v = beside.get("units")
    return v.load().item() if v is not None and v.textual and not v.shape else None


def _facts(
    fields: list[str], plume: Variable, uses: AxisUses, beside: Mapping[str, Variable]
) -> Facts:
    stored = ", ".join(f"{dim}: {n}" for dim, n in zip(plume.dims or (), plume.shape, strict=True))
    selected = [
        f"{dim} = {join_names(_names_along(dim, uses, beside) or indices, 4)}"
        for dim, indices in uses.picks.items()
        if not isinstance(indices, range)
    ]
    alike = [n for n, v in beside.items() if v.numeric and v.shape == plume.shape]
    facts = {
        "variable": f"{join_names(fields)} ({stored})",
        "left out": join_names(sorted(set(alike) - set(cf_grid.coordinates_of(plume, beside)))),
        "sensor axis": uses.sensor or "none, so a variable is one sensor",
        "selected": "; ".join(selected),
        "component axis": uses.component or "",
        "summed": join_names(uses.summed),
    }
    return {key: text for key, text in facts.items() if text}


def _sensor_names(
    fields: list[str],
    plume: Variable,
    uses: AxisUses,
    beside: Mapping[str, Variable],
    name_lists: Mapping[str, Variable],
) -> list[str] | None:
    """The names of the sensors in use; None if the file gives none."""
    if uses.sensor is not None:
        count = plume.shape[(plume.dims or ()).index(uses.sensor)]
        along = _names_along(uses.sensor, uses, beside)
        return along or _listed_names(name_lists, count, uses.picks[uses.sensor])
    if len(fields) == 1:
        return _own_name(beside)
    if fields[0] == "arr_0":  # numpy.savez numbers the arrays that it is given no names for
        return _listed_names(name_lists, len(fields), slice(None))
    return sensor_names(fields)


def _names_along(dim: str, uses: AxisUses, beside: Mapping[str, Variable]) -> list[str] | None:
    labels = axis_labels(dim, beside)
    return None if labels is None else as_names(labels[uses.picks[dim]])


def _is_name_list(name: str, v: Variable) -> bool:
    vague = name.lower() in ("name", "names")
    return v.textual and len(v.shape) == 1 and conventions.names_sensors(name) and not vague


def _sensor_positions(uses: AxisUses, beside: Mapping[str, Variable]) -> NDArray[np.float64] | None:
    rows = uses.picks[uses.sensor] if uses.sensor else [0]
    places = np.full((len(rows), 3), np.nan)
    for name, v in beside.items():
        if not v.numeric:
            continue
        along = v.dims is not None and v.dims[:1] == (uses.sensor,)
        role = conventions.sensor_place_role(name)
        if along and v.shape[1:] == (3,) and conventions.holds_positions(name):
            return np.asarray(v.load()[rows], np.float64)
        if along and len(v.shape) == 1 and (role := role or conventions.evident_role(name, v)):
            places[:, "xyz".index(role)] = v.load()[rows]
        elif role and not v.shape:
            places[:, "xyz".index(role)] = v.load()
    return None if np.isnan(places).all() else places


def _listed_names(lists: Mapping[str, Variable], count: int, rows: Any) -> list[str] | None:
    """Sensor names that the file does not tie to the sensor axis."""
    for name, v in lists.items():
        if v.shape != (count,):
            raise InputError(
                f"{name} lists {v.shape[0]} sensors, but the sensor axis has {count}: "
                f"if that is the wrong axis, give {spelled('sensor_axis', 'AXIS')}"
            )
        return as_names(v.load()[rows])
    return None


def _own_name(beside: Mapping[str, Variable]) -> list[str] | None:
    """The name of a file's one sensor, where it gives one."""
    found = (v for name, v in beside.items() if conventions.names_sensors(name) and not v.shape)
    return next((as_names(v.load().ravel()) for v in found), None)
