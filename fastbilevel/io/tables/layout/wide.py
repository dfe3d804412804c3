"""Which columns of a logger's table are sensors."""

import re
from collections import Counter
from collections.abc import Collection

import numpy as np

from fastbilevel.errors import InputError, warn
from fastbilevel.io.tables.cells import folded, is_reading, number
from fastbilevel.io.tables.headings.gases import gases_in, place_words
from fastbilevel.io.tables.headings.labels import concentration_units, is_other_unit
from fastbilevel.io.tables.layout.contents import NoReadingsError, could_be_readings, is_text
from fastbilevel.io.tables.options import option
from fastbilevel.io.tables.table import Table

_STATISTIC = re.compile(r"(.*?) ?\b(max|min|maximum|minimum|count|median|mean|avg|average|total)")
_OF_TIME = {"time", "date", "year", "days", "hours", "hrs", "seconds"}
_ALIKE = 3  # a factor either way


def sensor_columns(table: Table, free: list[int]) -> list[int]:
    """The sensors among the `free` columns, or a question where they may be something else."""
    columns = possible_sensors(table, free)
    gases = gases_in(table.labels, columns, known=bool(table.declared))
    bare = bare_columns(table, columns, gases)
    if len(columns) > 1 and (bare or len(set(gases.values())) > 1):
        raise InputError(
            f"its columns {table.listing(columns)} seem to be different quantities: pick one with "
            f"{option('column')}, or if each is a sensor list them with {option('sensor_names')}"
        )
    stated = [k for k in columns if k in gases or concentration_units(table.labels[k].units or "")]
    if odd := unlike(table, stated, columns):
        warn(
            f"the columns {table.listing(odd)} are taken as sensors, though they are unlike "
            f"{table.listing(stated[:2])}; list the sensors with {option('sensor_names')}"
        )
    return columns


def possible_sensors(table: Table, free: list[int]) -> list[int]:
    """The columns of numbers, less those known for housekeeping."""
    labels = table.labels
    columns = [
        k
        for k in free
        if labels[k].text and (could_be_readings(table, k) or _is_oddly_named_sensor(table, k))
    ]
    if not table.has_header and len(columns) != len(free):
        raise InputError("some columns after the time hold text: add a header")
    if not columns:
        raise NoReadingsError(
            f"no column of readings is found among {table.listing()}: "
            f"name the sensors' columns with {option('sensor_names')}"
        )
    aside = {k for k in columns if not _OF_TIME.isdisjoint(labels[k].words)}
    aside |= {k for k, gas in gases_in(labels, columns).items() if gas == "h2o"}
    aside |= _statistics(table, columns)
    if any(concentration_units(labels[k].units or "") for k in columns if labels[k].units):
        aside |= {k for k in columns if is_other_unit(labels[k].units or "")}
    return [k for k in columns if k not in aside] or columns


def bare_columns(table: Table, columns: list[int], gases: Collection[int]) -> list[int]:
    """The columns whose headings say what is measured, and not where: CH4_dry, or Value."""
    labels = table.labels
    named = (k for k in columns if k in gases or (labels[k].role == "value" and labels[k].rank < 2))
    return [
        k for k in named if not place_words(labels[k]) and (k in gases or len(labels[k].name) > 3)
    ]


def unlike(table: Table, sensors: list[int], columns: list[int]) -> list[int]:
    """Those of `columns` whose values lie far above or below those of all the `sensors`."""
    others = sorted(set(columns) - set(sensors))
    known = [value for k in sensors for value in _values(table, k)] if others else []
    if not known:
        return []
    low, high = min(known) / _ALIKE, max(known) * _ALIKE
    return [k for k in others if (own := _values(table, k)) and not low <= np.median(own) <= high]


def _values(table: Table, column: int) -> list[float]:
    mark = "," if table.decimal_marks == {","} else "."
    values = (number(folded(cell), mark) for cell in table.sample(column))
    return [value for value in values if value is not None and value > 0]


def _statistics(table: Table, columns: list[int]) -> set[int]:
    """A_max beside A or A_avg, and a column for the mean or the total of all sensors."""
    texts = {k: " ".join(table.labels[k].words) for k in columns}
    lettered = ((k, text) for k, text in texts.items() if text[-1:].isalpha())
    found = {k: match for k, text in lettered if (match := _STATISTIC.fullmatch(text))}
    means = {k for k, match in found.items() if match[2] in ("mean", "avg", "average") and match[1]}
    stems = Counter(found[k][1] if k in found else texts[k] for k in columns)
    return {
        k for k, match in found.items() if k not in means and (stems[match[1]] > 1 or not match[1])
    }


def _is_oddly_named_sensor(table: Table, column: int) -> bool:
    """Whether a heading with another role is, in a logger's table, a sensor: N, X or East."""
    item, cells = table.labels[column], table.sample(column)
    if table.declared:
        return False
    if item.role in ("case", "state") or item.name.lower() in (
        "no",
        "dl",
    ):  # counts and limits are steady
        measured = any(is_reading(cell) and not cell.isdigit() for cell in cells)
        return measured and not is_text(cells) and len(set(cells)) > max(len(cells) / 2, 1)
    short = len(item.name) == 1 or item.name.lower() in ("east", "north")
    known = item.role in ("x", "y", "z", "other", "time") and not is_other_unit(item.units or "")
    return short and known and not is_text(cells)
