"""Where sensors and sites are: points and beams, in metres or in latitude and longitude."""

import re
from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fastbilevel.errors import InputError, warn
from fastbilevel.io.tables.headings import label, words
from fastbilevel.io.tables.measures import si_scale
from fastbilevel.io.tables.numbers import MISSING_CODES, NumberReader
from fastbilevel.io.tables.opening import TableLike, naming_errors, open_table
from fastbilevel.io.tables.options import Options
from fastbilevel.io.tables.roles import name_column, sensor_of_each_row
from fastbilevel.io.tables.table import Table

Points = NDArray[np.float64]

_DEGREES = {"lon": "lon long lng longitude", "lat": "lat latitude"}
_FAR_END = {"end", "2", "reflector", "retro", "retroreflector", "mirror"}
_NEAR_END = {"start", "1", "laser"}
_BESIDE_THE_POINT = {"sensor", "gps", "wgs84", "utm", "dd", "deg", "degree", "degrees"}


@dataclass(frozen=True)
class Places:
    """(x, y, z) in metres, or if `geographic` (longitude, latitude, z); NaN where not given.

    `ends` are the far ends of beams: NaN for a point, and None where all are points.
    """

    names: list[str]
    starts: Points
    ends: Points | None
    geographic: bool


def read_places(source: TableLike, **options: Any) -> Places:
    """The names and places in a table of sensors or sites."""
    chosen = Options(**options)
    with naming_errors(source):
        table = open_table(source, chosen)
        column = name_column(table, chosen, [])
        names, sensor = sensor_of_each_row(table, column)
        if names is None:
            raise InputError(f"no column of names is found among {table.listing()}: call it 'name'")
        near, far = _axes(table, [column])
        geographic = not {"x", "y"} <= near.keys()
        axes = ("lon", "lat", "z") if geographic else ("x", "y", "z")
        if not set(axes[:2]) <= near.keys():
            raise InputError(
                f"it needs columns x and y, or latitude and longitude; there are {table.listing()}"
            )
        starts = _one_each(_points(table, chosen, [near.get(axis) for axis in axes]), sensor)
        ends = _far_ends(table, chosen, near, far, axes)
        ends = None if ends is None else _one_each(ends, sensor)
        if ends is not None:
            level = ~np.isnan(ends[:, 0]) & np.isnan(ends[:, 2])
            ends[level, 2] = starts[level, 2]
        if geographic and (np.abs(starts[:, :2]) > (360, 90)).any():
            raise InputError("its latitudes and longitudes are not in degrees, or are swapped")
    return Places(names, starts, ends, geographic)


def position_columns(table: Table, taken: Collection[int | None]) -> dict[int, str]:
    near, _ = _axes(table, taken)
    return {near[axis]: axis for axis in "xyz" if axis in near}


def read_positions(
    table: Table, options: Options, sensor: NDArray[np.intp], taken: Collection[int | None]
) -> Points | None:
    """One (x, y, z) per sensor, in metres where the headings state a unit of length."""
    columns = {axis: k for k, axis in position_columns(table, taken).items()}
    if not columns:
        return None
    return _one_each(_points(table, options, [columns.get(axis) for axis in "xyz"]), sensor)


def read_path_ends(table: Table, options: Options) -> Points | None:
    """For each row the far end of its beam in metres, if the table has such columns."""
    near, far = _axes(table, ())
    if 0 < len(far.keys() & set("xyz")) < 3:
        raise InputError("a beam needs all of the columns x_end, y_end and z_end")
    return _far_ends(table, options, near, far, ("x", "y", "z"))


def _far_ends(
    table: Table, options: Options, near: dict[str, int], far: dict[str, int], axes: tuple[str, ...]
) -> Points | None:
    if not far:
        return None
    if not set(axes[:2]) <= far.keys():
        raise InputError(f"a beam needs both of the columns {axes[0]}_end and {axes[1]}_end")
    for axis in near.keys() & far.keys() & set("xyz"):
        start, end = (_without_units(table.labels[ends[axis]])[1] for ends in (near, far))
        if not end and si_scale(start or "m", "length") != (1, 0):
            raise InputError(f"{axis}_end states no unit, so {axis} must be in metres, not {start}")
    return _points(table, options, [far.get(axis) for axis in axes])


def _axes(table: Table, taken: Collection[int | None]) -> tuple[dict[str, int], dict[str, int]]:
    """The column of each axis, for points and near ends, and for the far ends of beams."""
    found: dict[tuple[bool, str], dict[int, int]] = {}
    for k, item in enumerate(table.labels):
        if k in taken or item.role == "value":
            continue
        parts = words(
            re.sub(r"(?i)(?<=[a-z])([12]|(?<=^[xyz])end)$", r" \1", _without_units(item)[0])
        )
        core = "".join(w for w in parts if w not in _FAR_END | _NEAR_END | _BESIDE_THE_POINT)
        plain = item if item.role in ("x", "y", "z") else label(core)
        axis = next((a for a, names in _DEGREES.items() if core in names.split()), plain.role)
        if axis in ("x", "y", "z", "lon", "lat"):
            rank = plain.rank + 2 * (core != "".join(parts) and plain is not item)
            found.setdefault((bool(_FAR_END.intersection(parts)), axis), {})[k] = rank
    near: dict[str, int] = {}
    far: dict[str, int] = {}
    for (is_far, axis), ranks in found.items():
        best = [k for k, rank in ranks.items() if rank == min(ranks.values())]
        if len(best) > 1 and axis in "xyz":
            raise InputError(f"the columns {table.listing(best)} mean the same; rename all but one")
        (far if is_far else near)[axis] = best[0]
    return near, far


def _without_units(item: Any) -> tuple[str, str | None]:
    """The name and the units of a heading, also of one such as "x_end_km"."""
    match = re.fullmatch(r"(.+)[ _/]+([A-Za-z]+)", item.name)
    if not item.units and match and si_scale(match[2], "length"):
        return match[1], match[2]
    return item.name, item.units


def _points(table: Table, options: Options, columns: list[int | None]) -> Points:
    reader, rows = NumberReader(table, options.decimal), np.full((len(table.cells), 3), np.nan)
    factors, odd = np.ones(3), []
    for axis, column in enumerate(columns):
        if column is not None:
            table.require(column)
            numbers = reader.plain(column)
            rows[:, axis] = np.where(numbers.undetected, np.nan, numbers.values)
            name, units = _without_units(table.labels[column])
            if scale := si_scale(units or "m", "length"):
                factors[axis] = scale[0]
            elif not re.search("(?i)lat|lon|lng", name):
                odd.append(units)
    # -999 m is a fair x or y, but no height, and hardly both x and y.
    coded = np.isin(rows, MISSING_CODES)
    coded[:, :2] &= coded[:, :2].all(axis=1, keepdims=True)
    rows[coded] = np.nan
    if odd:
        warn(f"positions are taken as written: {odd[0]!r} is no known unit of length")
    return rows * factors


def _one_each(rows: Points, sensor: NDArray[np.intp]) -> Points:
    low, high = np.full((2, sensor.max() + 1, 3), np.nan)
    np.fmin.at(low, sensor, rows)
    np.fmax.at(high, sensor, rows)
    if (high > low).any():
        warn("some sensors move from row to row; each is put at the middle of its range")
    return np.asarray((low + high) / 2)
