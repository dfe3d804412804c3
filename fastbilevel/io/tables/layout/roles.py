"""Which columns of a table hold the names and the readings."""

import itertools
from dataclasses import dataclass

import numpy as np

from fastbilevel.errors import InputError, join_names, warn
from fastbilevel.io.tables import limits
from fastbilevel.io.tables.cells import label_text
from fastbilevel.io.tables.headings.weather import is_weather, weather_meaning
from fastbilevel.io.tables.layout.contents import (
    NoReadingsError,
    companions,
    could_be_readings,
    is_inlet,
    is_text,
)
from fastbilevel.io.tables.layout.known import Spellings
from fastbilevel.io.tables.layout.wide import possible_sensors, sensor_columns, unlike
from fastbilevel.io.tables.table import Indices, Table

_SAMPLE_ROWS = 50


@dataclass(frozen=True)
class TableLayout:
    """Either each of `values` is a sensor (`wide`), or each row is one and `values` is a column."""

    wide: bool
    values: list[int]
    names: int | None


def find_layout(table: Table, known: Spellings | None = None) -> TableLayout:
    """Tell the layout from the options, the `known` names, the headings, then the cells."""
    given = table.options.headings
    wanted = table.options.sensor_names
    if table.probes is not None:
        return TableLayout(True, table.unused(), None)
    names = name_column(table)
    is_settled = "sensor" in given
    if known is not None and not is_settled and wanted is None:
        headed = _headed_by(table, known)
        if (listing := _listing_of(table, known, names, guess=not headed)) is not None:
            names = listing
            is_settled = True
        elif headed and "concentration" not in given:
            table.assign(headed, "value", 1)
            return TableLayout(True, _with_their_like(table, headed), None)
    if given.get("concentration") is not None:
        [column] = table.named["value"]
        wide = bool(table.clock) and names is None and not _has_places(table)
        return TableLayout(wide, [column], None if names == column else names)
    if wanted is not None and not is_settled and table.has_header:
        headings = {part for item in table.labels for part in (item.text, item.name)}
        if headings.issuperset(map(str, wanted)):
            return TableLayout(True, [table.find(name) for name in wanted], None)
    plain = [k for k in table.with_role("value") if table.labels[k].rank == 0]
    if known is not None and wanted is None and len(plain) == 1:
        return TableLayout(names is None, plain, names)
    return _guessed_layout(table, names, is_settled)


def _guessed_layout(table: Table, names: int | None, is_settled: bool) -> TableLayout:
    taken = {names, *companions(table)}
    free = [k for k in table.unused() if k not in taken]
    numeric = [k for k in free if could_be_readings(table, k)]
    named = [k for k in table.with_role("value") if k not in taken and k not in table.used]
    plainly = any(table.labels[k].rank == 0 for k in named)
    if table.clock and not (_has_places(table) and named and table.labels[named[0]].rank < 2):
        station = not is_settled and len(numeric) > 1 and not plainly
        if names is None or (station and _is_constant(table, names)):
            return TableLayout(True, sensor_columns(table, free), None)
    one_row = len(table.cells) == 1 and len(numeric) > 1 and table.has_header
    if one_row and names is None and not plainly and not _has_places(table):
        return TableLayout(True, sensor_columns(table, free), None)

    if any(is_weather(item.name) for item in table.labels if item.role == "other"):
        numeric = [k for k in numeric if not weather_meaning(table.labels[k].text)]  # such as L
    # "c" or "max conc" is too weak to beat another column.
    if named and table.labels[named[0]].rank >= 2:
        named = sorted({*named, *numeric})
    candidates = named or [k for k in numeric if table.labels[k].text] or numeric
    ask = table.options.ask
    if len(candidates) > 1:
        advice = f"add a header, or pick one with {ask('column')}"
        if table.has_header:
            advice = f"pick one with {ask('column')}"
        if table.has_header and (names is None or table.labels[names].role == "inlet"):
            advice += f", or if each is a sensor list them with {ask('sensor_names')}"
        raise InputError(
            f"the readings may be in any of the columns {table.listing(candidates)}: {advice}"
        )
    if not candidates:
        raise NoReadingsError(
            f"no column of readings is found among {table.listing()}: "
            f"call it 'concentration', or name it with {ask('column')}"
        )
    return TableLayout(False, candidates, names)


def name_column(table: Table) -> int | None:
    """The column of sensor names: as asked, by its heading, or the first text that can be one."""
    given = table.options.headings
    if given.get("sensor") == "time":
        headed = any(item.name.casefold() == "time" for item in table.labels)
        return table.times[-1] if table.clock and not headed else table.find("time")
    if "sensor" in given:
        return next(iter(table.named["sensor"]), None)
    is_series = bool(table.clock) and table.options.holds == "readings"
    free = table.unused()
    named = [k for k in free if table.labels[k].role == "sensor"]
    named.sort(key=lambda k: table.labels[k].rank)
    inlets = [k for k in free if is_series and is_inlet(table, k)]
    # One site or instrument on every row names no sensor.
    if best := [k for k in (*named, *inlets) if not _is_constant(table, k)] or named:
        return best[0]
    numeric = (k for k in free if could_be_readings(table, k))
    if is_series and not _has_places(table) and len(list(itertools.islice(numeric, 2))) != 1:
        return None
    for k in free if len(table.labels) > 1 else ():
        if table.labels[k].role in (None, "inlet") and k not in table.unit_columns:
            cells = table.cells[:_SAMPLE_ROWS, k].tolist()
            if is_text(cells) and all(cells) and (not _is_constant(table, k) or len(cells) == 1):
                return k
    return None


def sensor_of_each_row(table: Table, column: int | None) -> tuple[list[str] | None, Indices]:
    """The names in order of appearance, and each row's index into them."""
    if column is None:
        limits.check_sensors(len(table.cells))
        return None, np.arange(len(table.cells))
    table.require(column)
    if table.labels[column].role == "inlet":
        table.rewrite(column, label_text)
    names, sensor = table.distinct(column)
    limits.check_sensors(len(names))
    if "" in names:
        row = int(np.argmax(sensor == names.index("")))
        raise InputError(f"{table.place(row)} has no sensor name")
    table.used[column] = "sensor names"
    return names, sensor


def warn_of_code_page(table: Table, names: list[str] | None) -> None:
    """Names are the only text for which a wrong guess of the encoding matters."""
    if table.guessed_encoding and (odd := [name for name in names or () if not name.isascii()]):
        warn(
            f"the table is not UTF-8, and is read as cp1252; if the names "
            f"{join_names(odd, most=3)} look wrong, give {table.options.ask('encoding')}"
        )


def picked(table: Table, names: list[str] | None, count: int) -> tuple[list[str] | None, Indices]:
    """Apply `sensor_names`, which names the `count` sensors or picks some. Gives the names, and
    the new index of each sensor: -1 where it is left out."""
    warn_of_code_page(table, names)
    if table.options.sensor_names is None:
        return names, np.arange(count)
    wanted = [str(name) for name in table.options.sensor_names]
    if names is None:
        if len(wanted) != count:
            raise InputError(f"{len(wanted)} sensor names were given for its {count} sensors")
        return wanted, np.arange(count)
    if absent := sorted(set(wanted) - set(names)):
        raise InputError(f"it has no sensor {join_names(absent)}; there are {join_names(names)}")
    index = {name: k for k, name in enumerate(wanted)}
    return wanted, np.array([index.get(name, -1) for name in names])


def _headed_by(table: Table, known: Spellings) -> list[int]:
    free = ((k, table.labels[k]) for k in table.unused())
    own = ((k, item) for k, item in free if item.role != "other gas" or item.name in known.names)
    return [k for k, item in own if known.find(item.name)]


def _listing_of(table: Table, known: Spellings, usual: int | None, guess: bool) -> int | None:
    """The column that holds mostly known names; under an unknown heading only by `guess`."""
    roles = ("sensor", "inlet", "case", None) if guess else ("sensor",)
    columns = [k for k in table.unused() if table.labels[k].role in roles]
    for column in sorted(columns, key=lambda k: k != usual):
        cells = set(table.sample(column))
        matched = sum(known.find(cell) is not None for cell in cells)
        enough = 1 if column == usual else max(len(cells) / 2, min(len(known.names), 2), 1)
        if matched >= enough:
            return column
    return None


def _with_their_like(table: Table, headed: list[int]) -> list[int]:
    """The known sensors' columns, and any others that look like them."""
    weather = (k for k, item in enumerate(table.labels) if weather_meaning(item.text, item.units))
    taken = {*companions(table), *weather} - set(headed)
    columns = possible_sensors(table, [k for k in table.unused() if k not in taken])
    if odd := unlike(table, headed, columns):
        warn(
            f"the columns {table.listing(odd)} are left out: they name no known sensor, and are "
            f"unlike the rest; list the sensors with {table.options.ask('sensor_names')}"
        )
    return sorted({*headed, *columns} - set(odd))


def _has_places(table: Table) -> bool:
    """Whether there are x and y columns; "East" and "North" beside "West" are sensors."""
    compass = any(item.name.lower() in ("west", "south") for item in table.labels)
    return bool(table.with_role("x") and table.with_role("y")) and not compass


def _is_constant(table: Table, column: int) -> bool:
    cells = table.cells[:, column]
    return bool((cells == cells[0]).all())
