"""Rows that are about to be averaged must be of one station, one inlet and one case."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fastbilevel.errors import InputError, join_names, warn
from fastbilevel.inputs.arrays import Floats
from fastbilevel.io.tables.cells import folded, is_missing, label_text
from fastbilevel.io.tables.headings.measures import si_scale
from fastbilevel.io.tables.layout.contents import are_counts, companions, is_inlet, is_text
from fastbilevel.io.tables.layout.roles import TableLayout
from fastbilevel.io.tables.table import Indices, Table

_ORDERLY = 0.7  # leaves room for a reference gas between the inlets
_DEGREES = ("lat", "latitude", "lon", "long", "longitude")


class _ColumnGroups(NamedTuple):
    """A column's different cells; whether they come in turn; and if they explain repeated times."""

    kinds: list[str]
    recurs: bool
    explains_repeats: bool


def check_pooling(table: Table, layout: TableLayout, values: Floats, sensor: Indices) -> Indices:
    """Ask or warn where a column that is not used splits the rows of a sensor.

    `values` is (row, column), and `sensor` says whose each row is. Gives each row's time, as a
    number in order of appearance.
    """
    if sensor.max() + 1 == len(sensor):
        return np.zeros_like(sensor)
    _require_one_case(table)
    time = _groups(*[table.distinct(k)[1] for k in table.times] or [np.zeros_like(sensor)])
    moment = _groups(sensor, time)
    repeated = moment.max() + 1 < len(moment)
    if table.clock:
        counted = np.asarray(~np.isnan(values).all(axis=1))
        paired = companions(table)
        for column in [*(k for k in table.unused() if k not in paired), *_numbered(table, layout)]:
            named = column in table.used or _may_name_stations(table, column)
            split = (named or repeated) and _split_by(table, column, counted, sensor, moment)
            # Any column at all will do, if it tells apart the rows of each moment.
            if split and (named or (split.recurs and split.explains_repeats)):
                _warn_or_refuse_pooling(table, layout, column, split, named)
    if repeated and layout.names is not None and not table.format.closed:
        first, again = np.flatnonzero(moment == np.argmax(np.bincount(moment) > 1))[:2]
        where = table.options.ask("where")
        twice = (
            f"sensor {table.cells[first, layout.names]} is on {table.place(first)} and again on "
            f"{table.place(again)}"
        )
        if not table.clock:
            raise InputError(
                f"{twice}: keep one, pick rows with {where}, or to have them averaged name a "
                f"column of times with {table.ask_for('time')}"
            )
        warn(f"{twice} at the same time; all are averaged unless {where} picks rows")
    return time


def _may_name_stations(table: Table, column: int) -> bool:
    item = table.labels[column]
    if item.role in ("sensor", "x", "y", "z") or item.name.lower() in _DEGREES:
        return True
    if not item.text or (item.role not in (None, "inlet", "state") and item.words != ["level"]):
        return False
    cells = table.sample(column)
    height = si_scale(item.units or "", "length") is not None
    return height or is_inlet(table, column) or is_text(cells) or are_counts(cells)


def _numbered(table: Table, layout: TableLayout) -> list[int]:
    """Columns of whole numbers among sensors that give fractions: they may number stations."""
    whole = [k for k in layout.values if are_counts(table.sample(k))]
    unknown = [k for k in whole if table.labels[k].role is None]
    return unknown if len(whole) < len(layout.values) else []


def _split_by(
    table: Table, column: int, counted: NDArray[np.bool_], sensor: Indices, moment: Indices
) -> _ColumnGroups | None:
    """How a column splits the `counted` rows; None if it is steady for each sensor."""
    cells, which = table.distinct(column)
    rows = counted & np.array([not is_missing(folded(cell)) for cell in cells])[which]
    which = which[rows]
    sensor = sensor[rows]
    moment = moment[rows]
    sensors = _count(sensor)
    groups = _count(sensor, which)
    if groups == sensors:
        return None
    repeats = len(which) - _count(moment)
    left = len(which) - _count(moment, which)
    few = groups <= 2 * np.bincount(moment).max() * sensors  # unlike a count of the rows
    kinds = [label_text(cells[k]) for k in np.unique(which)]
    explains = bool(few and left < repeats / 10)
    orderly = explains or is_text(kinds[:50]) or _in_turn(which[np.argsort(sensor, kind="stable")])
    return _ColumnGroups(kinds, 2 * groups <= len(which) and orderly, explains)


def _in_turn(which: Indices) -> bool:
    """Whether each value is mostly followed by the same other, unlike rounded measurements."""
    runs = which[np.diff(which, prepend=-1) != 0]
    size = runs.max() + 1
    steps, counts = np.unique(runs[:-1] * size + runs[1:], return_counts=True)
    usual = np.zeros(size, np.intp)
    np.maximum.at(usual, steps // size, counts)
    return bool(usual.sum() >= _ORDERLY * counts.sum())


def _warn_or_refuse_pooling(
    table: Table, layout: TableLayout, column: int, split: _ColumnGroups, named: bool
) -> None:
    """Ask where the column surely tells stations apart, and warn where it may."""
    options = table.options
    heading = table.labels[column].text
    worded = is_text(split.kinds[:50])
    nameless = layout.names is None
    sure = is_inlet(table, column) or (named and split.explains_repeats and (worded or nameless))
    likely = (
        split.recurs or split.explains_repeats or (worded and nameless and len(layout.values) == 1)
    )
    if column in layout.values:
        sure = sure and split.recurs
        likely = split.recurs and "0" not in split.kinds
    found = f"rows with {heading} = {join_names(split.kinds, most=4)}"
    advice = (
        f"if it tells stations or inlets apart, give sensor_column={heading!r} "
        f"(--sensor-column), or pick one with where={{{heading!r}: {split.kinds[0]!r}}} (--where)"
    )
    if sure and "sensor" not in options.headings and options.sensor_names is None:
        raise InputError(f"{found} would be averaged together: {advice}")
    if (sure or likely) and not (column in layout.values and options.sensor_names is not None):
        warn(f"{found} are averaged together: {advice}")


def _require_one_case(table: Table) -> None:
    for column in table.with_role("case", table.used):
        if len(cases := table.distinct(column)[0]) > 1:
            heading = table.labels[column].text
            raise InputError(
                f"it mixes rows with {heading} = {join_names(cases, most=4)}: pick one with "
                f"where={{{heading!r}: {cases[0]!r}}} (--where {heading}={cases[0]})"
            )


def _groups(first: Indices, *others: Indices) -> Indices:
    """A number for each different combination."""
    for other in others:
        joint = first * (other.max(initial=0) + 1) + other
        first = np.unique(joint, return_inverse=True)[1]
    return first


def _count(*indices: Indices) -> int:
    return int(np.count_nonzero(np.bincount(_groups(*indices))))
