"""Which columns of a table hold the names, the times and the readings."""

import itertools
import re
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from fastbilevel.errors import InputError
from fastbilevel.io.tables import limits
from fastbilevel.io.tables.cells import label_text
from fastbilevel.io.tables.headings.labels import label
from fastbilevel.io.tables.headings.weather import is_weather, weather_meaning
from fastbilevel.io.tables.layout.contents import (
    NoReadingsError,
    could_be_readings,
    is_inlet,
    is_text,
)
from fastbilevel.io.tables.layout.wide import sensor_columns
from fastbilevel.io.tables.options import Options, option
from fastbilevel.io.tables.table import Table
from fastbilevel.io.tables.times.columns import time_columns

_SAMPLE_ROWS = 50
_SUFFIXED = re.compile(r"(.{1,100}?)[ _.-]+([^\W\d_]{2,20})")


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
    numeric = [k for k in free if could_be_readings(table, k)]
    named = [k for k in table.with_role("value") if k not in taken]
    plainly = any(table.labels[k].rank == 0 for k in named)
    if times and not (_has_places(table) and named and table.labels[named[0]].rank < 2):
        station = names is not None and options.sensor_column is None and len(numeric) > 1
        if names is None or (station and not plainly and _is_constant(table, names)):
            return Layout(True, sensor_columns(table, free), None, times)
    one_row = len(table.cells) == 1 and len(numeric) > 1 and table.has_header
    if one_row and names is None and not plainly and not _has_places(table):
        return Layout(True, sensor_columns(table, free), None, times)

    if any(is_weather(item.name) for item in table.labels if item.role == "other"):
        numeric = [k for k in numeric if not weather_meaning(table.labels[k].text)]  # such as L
    # "c" or "max conc" is too weak to beat another column.
    if named and table.labels[named[0]].rank >= 2:
        named = sorted({*named, *numeric})
    candidates = named or [k for k in numeric if table.labels[k].text] or numeric
    if len(candidates) > 1:
        header = "" if table.has_header else "add a header, or "
        each = f", or if each is a sensor list them with {option('sensor_names')}"
        unnamed = names is None or table.labels[names].role == "inlet"
        raise InputError(
            f"the readings may be in any of the columns {table.listing(candidates)}: "
            f"{header}pick one with {option('column')}{each * (table.has_header and unnamed)}"
        )
    if not candidates:
        raise NoReadingsError(
            f"no column of readings is found among {table.listing()}: "
            f"call it 'concentration', or name it with {option('column')}"
        )
    return Layout(False, candidates, names, times)


def companions(table: Table) -> dict[int, tuple[int, str]]:
    """For each column such as "A1_flag" or "A1 LOD" beside "A1": that column, and its own role."""
    index = {item.name.casefold(): k for k, item in enumerate(table.labels)}
    found = {}
    for k, item in enumerate(table.labels):
        match = item.name[-1:].isalpha() and _SUFFIXED.fullmatch(item.name.casefold())
        if match and match[1] in index and table.labels[index[match[1]]].role in (None, "value"):
            role = label(match[2]).role
            if role in ("limit", "background", "flag", "units"):
                found[k] = index[match[1]], role
    return found


def name_column(table: Table, options: Options, times: list[int]) -> int | None:
    """The column of sensor names: as asked, by its heading, or the first text that can be one."""
    if options.sensor_column == "time" and times and not table.has("time"):
        return times[-1]
    if options.sensor_column is not None:
        return table.find(options.sensor_column)
    named = [k for k, item in enumerate(table.labels) if item.role == "sensor"]
    named.sort(key=lambda k: table.labels[k].rank)
    inlets = [k for k in range(len(table.labels)) if times and is_inlet(table, k)]
    # One site or instrument on every row names no sensor.
    if best := [k for k in (*named, *inlets) if not _is_constant(table, k)] or named:
        return best[0]
    numeric = (
        k for k in range(len(table.labels)) if k not in times and could_be_readings(table, k)
    )
    if times and not _has_places(table) and len(list(itertools.islice(numeric, 2))) != 1:
        return None
    for k, item in enumerate(table.labels):
        if item.role in (None, "inlet") and k not in times and len(table.labels) > 1:
            cells = table.cells[:_SAMPLE_ROWS, k].tolist()
            if is_text(cells) and all(cells) and (not _is_constant(table, k) or len(cells) == 1):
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
    if table.labels[column].role == "inlet":
        index: dict[str, int] = {}
        merged = np.array([index.setdefault(label_text(name), len(index)) for name in names])
        names, sensor = list(index), merged[sensor]
    limits.check_sensors(len(names))
    if "" in names:
        raise InputError(
            f"{table.place(int(np.argmax(sensor == names.index(''))))} has no sensor name"
        )
    return names, sensor


def _has_places(table: Table) -> bool:
    """Whether there are x and y columns; "East" and "North" beside "West" are sensors."""
    compass = any(item.name.lower() in ("west", "south") for item in table.labels)
    return bool(table.with_role("x") and table.with_role("y")) and not compass


def _is_constant(table: Table, column: int) -> bool:
    cells = table.cells[:, column]
    return bool((cells == cells[0]).all())
