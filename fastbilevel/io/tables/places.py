"""Where sensors and sites are: points and beams, in metres or in latitude and longitude."""

import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fastbilevel.errors import InputError, warn
from fastbilevel.io.tables.cells import folded, is_reading, number
from fastbilevel.io.tables.headings.labels import Label, label, words
from fastbilevel.io.tables.headings.measures import si_scale
from fastbilevel.io.tables.layout.roles import name_column, sensor_of_each_row
from fastbilevel.io.tables.numbers import MISSING_CODES, NumberReader
from fastbilevel.io.tables.opening import (
    TableLike,
    naming_errors,
    open_table,
    source_name,
    warn_of_code_page,
)
from fastbilevel.io.tables.options import Options, option
from fastbilevel.io.tables.table import Table
from fastbilevel.io.tables.times.columns import time_columns

Points = NDArray[np.float64]

_DEGREES = {"lon": "lon long lng longitude", "lat": "lat latitude"}
_FAR_END = {"end", "stop", "to", "2", "reflector", "retro", "retroreflector", "mirror", "receiver"}
_NEAR_END = {"start", "from", "1", "laser", "transmitter"}
_BESIDE_THE_POINT = {"sensor", "inlet", "intake", "sampling", "agl", "local"}
_BESIDE_THE_POINT |= {"gps", "wgs84", "utm", "dd", "decimal", "deg", "degree", "degrees"}
_HEMISPHERE = re.compile(
    r"(?i)(?:[ _(\[]+|°)(?:°|deg(?:rees?)?)?[ _]?([nsew])(?:orth|outh|ast|est)?[)\]]?$"
)
_SEXAGESIMAL = re.compile(
    r"([nsew-]?) ?(\d+(?:\.\d+)?) ?[°o]? ?(?:([\d.]+) ?['\u2032\u2019] ?)?"
    r"(?:([\d.]+) ?(?:\"|''|\u2032\u2032|\u201d) ?)?([nsew]?)"
)


@dataclass(frozen=True)
class Places:
    """(x, y, z) in metres, or if `geographic` (longitude, latitude, z); NaN where not given.

    `ends` are the far ends of beams: NaN for a point, and None where all are points.
    """

    names: list[str]
    starts: Points
    ends: Points | None
    geographic: bool
    outlines: list[Points | None] | None = None


def read_places(source: TableLike, **options: Any) -> Places:
    """The names and places in a table of sensors or sites."""
    chosen = Options(**options)
    with naming_errors(source):
        table = open_table(source, chosen, "sensor|site|place|position")
        column = name_column(table, chosen, [])
        near, far = _axes(table, [column])
        if column is None and 0 not in (*near.values(), *far.values()):
            column = 0
        names, sensor = sensor_of_each_row(table, column)
        if names is None:
            raise InputError(f"no column of names is found among {table.listing()}: call it 'name'")
        warn_of_code_page(source, table, names)
        geographic = not {"x", "y"} <= near.keys()
        axes = ("lon", "lat", "z") if geographic else ("x", "y", "z")
        if not set(axes[:2]) <= near.keys():
            raise InputError(
                f"it needs columns x and y, or latitude and longitude; there are {table.listing()}"
            )
        rows = _points(table, chosen, near, axes)
        fixed = None if time_columns(table) else names
        starts = _one_each(rows, sensor, fixed)
        if geographic and (np.abs(starts[:, :2]) > (360, 90)).any():
            raise InputError("its latitudes and longitudes are not in degrees, or are swapped")
        ends = _far_ends(table, chosen, near, far, axes)
        ends = None if ends is None else _one_each(ends, sensor, fixed)
    known = starts[~np.isnan(starts[:, :2]).any(axis=1), :2]
    if (
        not geographic
        and len(known)
        and 0 < np.ptp(known, axis=0).max() < 0.1 < np.abs(known).min()
    ):
        warn(
            f"the places in {source_name(source)} lie within 0.1 m of each other; if x and y are "
            "degrees, call them longitude and latitude"
        )
    return Places(names, starts, ends, geographic)


def read_sites(source: TableLike, **options: Any) -> Places:
    """The points and areas where a source may be."""
    try:
        return read_places(source, **{"sensor_column": "site"} | options)
    except InputError:
        return read_places(source, **options)


def read_track(
    table: Table, options: Options, taken: Collection[int | None]
) -> tuple[Points, Points | None, bool] | None:
    """Each row's position and far end, and whether they are in degrees."""
    near, far = _axes(table, taken)
    geographic = not {"x", "y"} <= near.keys()
    axes = ("lon", "lat", "z") if geographic else ("x", "y", "z")
    if not set(axes[:2]) <= near.keys():
        return None
    ends = _far_ends(table, options, near, far, axes)
    return _points(table, options, near, axes), ends, geographic


def extent_of_each(rows: Points, sensor: NDArray[np.intp]) -> tuple[Points, Points]:
    low, high = np.full((2, sensor.max() + 1, 3), np.nan)
    np.fmin.at(low, sensor, rows)
    np.fmax.at(high, sensor, rows)
    return low, high


def position_columns(table: Table, taken: Collection[int | None]) -> dict[int, str]:
    near, _ = _axes(table, taken)
    if "x" not in near and "z" in near and table.labels[near["z"]].role == "inlet":
        del near["z"]  # alone, an inlet's height is its name
    return {near[axis]: axis for axis in "xyz" if axis in near}


def read_positions(
    table: Table, options: Options, sensor: NDArray[np.intp], taken: Collection[int | None]
) -> Points | None:
    """One (x, y, z) per sensor, in metres where the headings state a unit of length."""
    columns = {axis: k for k, axis in position_columns(table, taken).items()}
    return _one_each(_points(table, options, columns, "xyz"), sensor) if columns else None


def read_path_ends(table: Table, options: Options, sensor: NDArray[np.intp]) -> Points | None:
    """The far end of each sensor's beam in metres, if the table has such columns."""
    ends = _far_ends(table, options, *_axes(table, ()), "xyz")
    return None if ends is None else _one_each(ends, sensor)


def _far_ends(
    table: Table, options: Options, near: dict[str, int], far: dict[str, int], axes: Sequence[str]
) -> Points | None:
    """A beam with no height at its far end is level."""
    if not far:
        return None
    if not set(axes[:2]) <= far.keys():
        raise InputError(f"a beam needs both of the columns {axes[0]}_end and {axes[1]}_end")
    for axis in near.keys() & far.keys() & set("xyz"):
        start, end = (_without_units(table.labels[ends[axis]])[1] for ends in (near, far))
        if not end and si_scale(start or "m", "length") != (1, 0):
            raise InputError(f"{axis}_end states no unit, so {axis} must be in metres, not {start}")
    ends = _points(table, options, far, axes)
    level = ~np.isnan(ends[:, 0]) & np.isnan(ends[:, 2])
    if level.any():
        ends[level, 2] = _points(table, options, near, axes)[level, 2]
    return ends


def _axes(table: Table, taken: Collection[int | None]) -> tuple[dict[str, int], dict[str, int]]:
    """The column of each axis, for points and near ends, and for the far ends of beams."""
    free = (k for k, item in enumerate(table.labels) if k not in taken and item.role != "value")
    headings = {k: _words(table.labels[k]) for k in free}
    far_end, near_end = _FAR_END, _NEAR_END
    if ["x", "0"] in headings.values() or ["lat", "0"] in headings.values():
        far_end, near_end = {"1"}, {"0"}
    found: dict[tuple[bool, str], dict[int, int]] = {}
    for k, parts in headings.items():
        item = table.labels[k]
        core = "".join(w for w in parts if w not in far_end | near_end | _BESIDE_THE_POINT)
        plain = item if item.role in ("x", "y", "z") else label(core)
        axis = next((a for a, names in _DEGREES.items() if core in names.split()), plain.role)
        if axis in ("x", "y") and si_scale(item.units or "m", "angle"):
            axis = "lon" if axis == "x" else "lat"
        if axis in ("x", "y", "z", "lon", "lat"):
            rank = plain.rank + 2 * (core != "".join(parts) and plain is not item)
            found.setdefault((bool(far_end.intersection(parts)), axis), {})[k] = rank
    near: dict[str, int] = {}
    far: dict[str, int] = {}
    for (is_far, axis), ranks in found.items():
        best = [k for k, rank in ranks.items() if rank == min(ranks.values())]
        if len(best) > 1 and axis in "xyz":
            raise InputError(f"the columns {table.listing(best)} mean the same; rename all but one")
        (far if is_far else near)[axis] = best[0]
    return near, far


def _words(item: Label) -> list[str]:
    """The words of a heading, with an end's name set apart: "xEnd" and "x2" have two."""
    name = _without_units(item)[0]
    if re.match("(?i)lat|lon|lng", name):
        name = _HEMISPHERE.sub("", name)
    return words(
        re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=[A-Za-z])(?=[012]$)|(?<=^[xyz])(?=end$)", " ", name)
    )


def _without_units(item: Label) -> tuple[str, str | None]:
    """The name and the units of a heading, also of one such as "x_end_km"."""
    match = re.fullmatch(r"(.+)[ _/]+([A-Za-z]+)", item.name)
    if not item.units and match and si_scale(match[2], "length"):
        return match[1], match[2]
    return item.name, item.units


def _points(table: Table, options: Options, columns: dict[str, int], axes: Sequence[str]) -> Points:
    rows, factors, odd = np.full((len(table.cells), 3), np.nan), np.ones(3), []
    for k, axis in enumerate(axes):
        if (column := columns.get(axis)) is None:
            continue
        table.require(column)
        item = table.labels[column]
        if axis in _DEGREES:
            side = _HEMISPHERE.search(
                f"{item.text} {item.units or ''}".strip()
            ) or _HEMISPHERE.search(item.text)
            factors[k] = -1 if side and side[1] in "swSW" else 1
            table = _in_decimal_degrees(table, column)
        elif scale := si_scale(_without_units(item)[1] or "m", "length"):
            factors[k] = scale[0]
        else:
            odd.append(item.units)
        numbers = NumberReader(table, options.decimal).plain(column)
        rows[:, k] = np.where(numbers.undetected, np.nan, numbers.values)
    # -999 m is a fair x or y, but no height, and hardly both x and y.
    coded = np.isin(rows, MISSING_CODES)
    coded[:, :2] &= coded[:, :2].all(axis=1, keepdims=True)
    rows[coded] = np.nan
    if odd:
        warn(f"positions are taken as written: {odd[0]!r} is no known unit of length")
    return rows * factors


def _in_decimal_degrees(table: Table, column: int) -> Table:
    """Rewrite cells such as 105.14 W or 40°35'45"N."""
    cells, which = table.distinct(column)
    for k, cell in enumerate(cells):
        match = _SEXAGESIMAL.fullmatch(folded(cell).replace(",", "."))
        if match and not is_reading(cell):
            parts = (number(part or "0", ".") for part in match.groups()[1:4])
            size = sum((np.nan if part is None else part) / 60**n for n, part in enumerate(parts))
            cells[k] = f"{-size if set(match[1] + match[5]) & set('sw-') else size:.10f}"
    plain = table.cells.copy()
    plain[:, column] = np.array(cells, dtype=plain.dtype)[which]
    return replace(table, cells=plain)


def _one_each(rows: Points, sensor: NDArray[np.intp], names: list[str] | None = None) -> Points:
    """Each sensor's place. With `names` the table is a list of places, where none may move."""
    low, high = np.full((2, sensor.max() + 1, 3), np.nan)
    np.fmin.at(low, sensor, rows)
    np.fmax.at(high, sensor, rows)
    if (moved := np.flatnonzero((high > low).any(axis=1))).size:
        if names:
            raise InputError(
                f"{names[moved[0]]} is listed at two places: give each its own name, or pick "
                f"rows with {option('where')}"
            )
        warn("some sensors move from row to row; each is put at the middle of its range")
    return np.asarray((low + high) / 2)
