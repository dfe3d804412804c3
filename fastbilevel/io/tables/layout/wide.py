"""Which columns of a logger's table are sensors."""

import re
from collections import Counter
from collections.abc import Collection

import numpy as np

from fastbilevel.errors import InputError, warn
from fastbilevel.io.tables.cells import folded, is_reading, number
from fastbilevel.io.tables.headings import housekeeping
from fastbilevel.io.tables.headings.gases import gases_in, place_words
from fastbilevel.io.tables.headings.labels import Label
from fastbilevel.io.tables.headings.measures import concentration_units, is_other_unit
from fastbilevel.io.tables.layout.contents import (
    NoReadingsError,
    are_counts,
    could_be_readings,
    is_text,
)
from fastbilevel.io.tables.table import Table

_STATISTIC = re.compile(r"(.*?) ?\b(max|min|maximum|minimum|count|median|mean|avg|average|total)")
# Units of a raw signal: a sensor may have one, but not beside sensors that give concentrations.
_SIGNAL = re.compile(r"(?i)[(\[ _](m[av]|a(?=[)\]])|volts?|counts)[)\]]?$")
_ALIKE = 3  # a factor either way


def sensor_columns(table: Table, free: list[int]) -> list[int]:
    """The sensors among the `free` columns, or a question where they may be something else."""
    labels = table.labels
    ask = table.options.ask
    columns = possible_sensors(table, free)
    gases = gases_in(labels, columns, known=table.format.closed)
    mixed = len(set(gases.values())) > 1
    places = {" ".join(place_words(labels[k])) for k in gases}
    if len(columns) > 1 and (
        bare_columns(table, columns, gases) or (mixed and len(places) < len(gases))
    ):
        raise InputError(
            f"its columns {table.listing(columns)} seem to be different quantities: pick one with "
            f"{ask('column')}; if one names the stations give it as {ask('sensor_column')}; or if "
            f"each is a sensor list them with {ask('sensor_names')}"
        )
    if odd := sorted({*_suspects(table, columns, gases), *(gases if mixed else ())}):
        warn(
            f"the columns {table.listing(odd)} are taken as sensors, though they may hold "
            f"something else; list the sensors with {table.options.ask('sensor_names')}"
        )
    return columns


def _suspects(table: Table, columns: list[int], gases: Collection[int]) -> list[int]:
    """The columns whose values or units set them apart from those that are plainly sensors."""
    labels = table.labels
    stated = [k for k in columns if k in gases or _is_concentration(labels[k])]
    plain = stated or [
        k for k in columns if not (labels[k].doubtful or labels[k].units or _is_signal(labels[k]))
    ]
    inlets = (k for k in columns if labels[k].role == "inlet")
    shares = [k for k in columns if labels[k].units == "%" and k not in stated] if stated else []
    return [
        *unlike(table, plain, columns),
        *(k for k in inlets if are_counts(table.sample(k), digits=2)),
        *shares,
    ]


def possible_sensors(table: Table, free: list[int]) -> list[int]:
    """The columns of numbers, less housekeeping; with a warning where that may be a sensor."""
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
            f"name it with {table.options.ask('column')}, or the sensors' columns with "
            f"{table.options.ask('sensor_names')}"
        )
    aside = {k for k in columns if _is_time_or_water(labels[k])} | _statistics(table, columns)
    if any(concentration_units(labels[k].units or "") for k in columns if labels[k].units):
        aside |= {k for k in columns if is_other_unit(labels[k].units or "")}
        aside |= {k for k in columns if _is_signal(labels[k])}
    columns = [k for k in columns if k not in aside] or columns
    rest = () if table.format.closed else sorted(set(free) - set(columns))
    unsure = (k for k in rest if _may_be_a_name(labels[k], k in aside))
    if odd := [k for k in unsure if any(map(is_reading, table.sample(k)))]:
        warn(
            f"the columns {table.listing(odd)} are left out, as they seem to be no sensors; "
            f"list the sensors with {table.options.ask('sensor_names')}"
        )
    return columns


def _may_be_a_name(item: Label, aside: bool) -> bool:
    """Whether only one word speaks against a sensor, as in "Tank battery" or "Max"."""
    lone = aside and len(item.words) == 1 and _STATISTIC.fullmatch(item.words[0])
    return bool(lone) or (item.doubtful and item.role == "other")


def _is_concentration(item: Label) -> bool:
    """A percentage may be of anything."""
    return bool(item.units and item.units != "%" and concentration_units(item.units))


def _is_signal(item: Label) -> bool:
    return _SIGNAL.search(f"({item.units})" if item.units else item.name) is not None


def _is_time_or_water(item: Label) -> bool:
    """These keep no role, as a clock is known by its cells, and water may be the tracer."""
    text = " ".join(item.words)
    return bool("h2o" in text or housekeeping.TIME.search(text)) and housekeeping.is_whole(text)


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
    low = min(known) / _ALIKE
    high = max(known) * _ALIKE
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
    item = table.labels[column]
    cells = table.sample(column)
    if table.format.closed:
        return False
    if item.role in ("case", "state", "timezone", "crs", "corner") or item.name.lower() in (
        "no",
        "dl",
    ):
        # Codes, counts and limits are whole or steady.
        measured = any(is_reading(cell) and not cell.isdigit() for cell in cells)
        return measured and not is_text(cells) and len(set(cells)) > max(len(cells) / 2, 1)
    short = len(item.name) == 1 or item.name.lower().partition(" (")[0] in ("east", "north")
    known = item.role in ("x", "y", "z", "other", "time") and not is_other_unit(item.units or "")
    return short and known and not is_text(cells)
