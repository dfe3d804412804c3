"""Which columns of a table hold the names, the times and the readings."""

import re
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from fastbilevel.errors import InputError
from fastbilevel.io.tables import limits
from fastbilevel.io.tables.cells import folded, is_missing, is_reading, is_time
from fastbilevel.io.tables.headings import concentration_units, is_other_unit, label
from fastbilevel.io.tables.options import Options, option
from fastbilevel.io.tables.table import Table
from fastbilevel.io.tables.times.columns import time_columns

_SAMPLE_ROWS = 50


@dataclass(frozen=True)
class Layout:
    """Either each of `values` is a sensor (`wide`), or each row is one and `values` is a column."""

    wide: bool
    values: list[int]
    names: int | None
    times: list[int]


def find_layout(table: Table, options: Options) -> Layout:
    """Tell the layout from the options, then the headings, then what the columns hold."""
    times = time_columns(table)
    names = name_column(table, options, times)
    if options.column is not None:
        column = table.find(options.column)
        wide = bool(times) and names is None and not _has_places(table)
        return Layout(wide, [column], None if names == column else names, times)
    if options.sensor_names is not None and options.sensor_column is None and table.has_header:
        headings = {part for item in table.labels for part in (item.text, item.name)}
        if headings.issuperset(map(str, options.sensor_names)):
            return Layout(True, [table.find(name) for name in options.sensor_names], None, times)

    taken = {names, *times, *companions(table)}
    free = [k for k in range(len(table.labels)) if k not in taken]
    numeric = [k for k in free if _could_be_readings(table, k)]
    named = [k for k in table.with_role("value") if k not in taken]
    plainly = any(table.labels[k].rank == 0 for k in named)
    if times and not (_has_places(table) and named and table.labels[named[0]].rank < 2):
        station = names is not None and options.sensor_column is None and len(numeric) > 1
        if names is None or (station and not plainly and _is_constant(table, names)):
            return _wide(table, free, times)
    one_row = len(table.cells) == 1 and len(numeric) > 1 and table.has_header
    if one_row and names is None and not plainly and not _has_places(table):
        return _wide(table, free, times)

    if (
        named and table.labels[named[0]].rank >= 2
    ):  # "c" or "max conc" is too weak to beat another column
        named = sorted({*named, *numeric})
    candidates = named or [k for k in numeric if table.labels[k].text] or numeric
    if len(candidates) > 1:
        header = "" if table.has_header else "add a header, or "
        each = f", or if each is a sensor list them with {option('sensor_names')}"
        raise InputError(
            f"the readings may be in any of the columns {table.listing(candidates)}: "
            f"{header}pick one with {option('column')}{each * (table.has_header and names is None)}"
        )
    if not candidates:
        raise InputError(
            f"no column of readings is found among {table.listing()}: "
            f"call it 'concentration', or name it with {option('column')}"
        )
    return Layout(False, candidates, names, times)


def companions(table: Table) -> dict[int, tuple[int, str]]:
    """For each column such as "A1_flag" or "A1 LOD" beside "A1": that column, and its own role."""
    index = {item.name.casefold(): k for k, item in enumerate(table.labels)}
    found = {}
    for k, item in enumerate(table.labels):
        match = re.fullmatch(r"(.{1,100}?)[ _.-]+([^\W\d_]{2,20})", item.name.casefold())
        if match and match[1] in index and table.labels[index[match[1]]].role in (None, "value"):
            role = label(match[2]).role
            if role in ("limit", "background", "flag", "units"):
                found[k] = index[match[1]], role
    return found


def name_column(table: Table, options: Options, times: list[int]) -> int | None:
    """The column of sensor names: as asked, by its heading, or the first text that can be one."""
    if options.sensor_column is not None:
        return table.find(options.sensor_column)
    named = [k for k, item in enumerate(table.labels) if item.role == "sensor"]
    if named:
        # One site or instrument on every row names no sensor.
        return min(named, key=lambda k: (_is_constant(table, k), table.labels[k].rank))
    others = (k for k in range(len(table.labels)) if k not in times)
    if times and sum(_could_be_readings(table, k) for k in others) != 1:
        return None
    for k, item in enumerate(table.labels):
        if item.role is None and k not in times and len(table.labels) > 1:
            cells = table.cells[:_SAMPLE_ROWS, k].tolist()
            if _is_text(cells) and all(cells) and (not _is_constant(table, k) or len(cells) == 1):
                return k
    return None


def sensor_of_each_row(
    table: Table, column: int | None
) -> tuple[list[str] | None, NDArray[np.intp]]:
    """The names in order of appearance, and each row's index into them."""
    if column is None:
        limits.check_sensors(len(table.cells))
        return None, np.arange(len(table.cells))
    table.require(column)
    names, sensor = table.distinct(column)
    limits.check_sensors(len(names))
    if "" in names:
        raise InputError(
            f"{table.place(int(np.argmax(sensor == names.index(''))))} has no sensor name"
        )
    return names, sensor


def _wide(table: Table, free: list[int], times: list[int]) -> Layout:
    columns = [
        k
        for k in free
        if table.labels[k].text
        and (_could_be_readings(table, k) or _is_oddly_named_sensor(table, k))
    ]
    if not table.has_header and len(columns) != len(free):
        raise InputError("some columns after the time hold text: add a header")
    if any(concentration_units(table.labels[k].units or "") for k in columns):
        columns = [k for k in columns if not is_other_unit(table.labels[k].units or "")]
    if not columns:
        raise InputError(
            f"no column of readings is found among {table.listing()}: "
            f"name the sensors' columns with {option('sensor_names')}"
        )
    return Layout(True, columns, None, times)


def _is_oddly_named_sensor(table: Table, column: int) -> bool:
    """Whether a heading with another role is, in a logger's table, a sensor: N, X or East."""
    item, cells = table.labels[column], table.cells[:_SAMPLE_ROWS, column].tolist()
    if item.role == "case" or item.name.lower() in ("no", "dl"):  # counts and limits are steady
        measured = any(is_reading(cell) and not cell.isdigit() for cell in cells)
        return measured and not _is_text(cells) and len(set(cells)) > max(len(cells) / 2, 1)
    short = len(item.name) == 1 or item.name.lower() in ("east", "north")
    known = item.role in ("x", "y", "z", "other", "time") and not is_other_unit(item.units or "")
    return short and known and not _is_text(cells)


def _has_places(table: Table) -> bool:
    """Whether there are x and y columns; "East" and "North" beside "West" are sensors."""
    compass = any(item.name.lower() in ("west", "south") for item in table.labels)
    return bool(table.with_role("x") and table.with_role("y")) and not compass


def _could_be_readings(table: Table, column: int) -> bool:
    if table.labels[column].role not in (None, "value"):
        return False
    step = max(1, len(table.cells) // _SAMPLE_ROWS)
    cells = table.cells[::step, column].tolist()
    return any(map(is_reading, cells)) or all(is_missing(folded(cell)) for cell in cells)


def _is_text(cells: list[str]) -> bool:
    """Whether most cells are words, or numbers that only a name would be written as."""
    words = [
        (not is_reading(cell) and not is_time(cell) and not is_missing(folded(cell)))
        or (cell.isdigit() and len(cell) > 1 and cell[0] == "0")
        for cell in cells
    ]
    return 2 * sum(words) >= len(cells)


def _is_constant(table: Table, column: int) -> bool:
    cells = table.cells[:, column]
    return bool((cells == cells[0]).all())
