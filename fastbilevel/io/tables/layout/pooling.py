"""Rows that are about to be averaged must be of one station, one inlet and one case."""

from collections.abc import Collection

import numpy as np
from numpy.typing import NDArray

from fastbilevel.errors import InputError, join_names, warn
from fastbilevel.inputs.arrays import Floats
from fastbilevel.io.tables.cells import folded, is_missing, label_text
from fastbilevel.io.tables.layout.contents import are_counts, is_inlet, is_text
from fastbilevel.io.tables.layout.roles import Layout, companions
from fastbilevel.io.tables.options import Options, option
from fastbilevel.io.tables.table import Table

Indices = NDArray[np.intp]

_DEGREES = ("lat", "latitude", "lon", "long", "longitude")


def check_pooling(
    table: Table,
    options: Options,
    layout: Layout,
    used: Collection[int],
    values: Floats,
    sensor: Indices | None = None,
) -> None:
    """Ask or warn where a column that is not `used` splits the rows of a sensor.

    `values` is (row, column), and `sensor` says whose each row is, unless the table is wide.
    """
    sensor = np.zeros(len(table.cells), np.intp) if sensor is None else sensor
    if sensor.max() + 1 == len(sensor):
        return
    _require_one_case(table, layout)
    moment = _groups(sensor, *(table.distinct(column)[1] for column in layout.times))
    most_at_once = int(np.bincount(moment).max())
    if layout.times:
        counted = np.asarray(~np.isnan(values).all(axis=1))
        # Where times repeat, a station's number may have been taken for a sensor.
        suspects = layout.values if most_at_once > 1 and len(layout.values) > 1 else []
        taken = {*used, *companions(table)} - set(suspects)
        for column in range(len(table.labels)):
            if column not in taken and _may_name_stations(table, column):
                _check_column(table, options, layout, column, counted, sensor, moment)
    if most_at_once > 1 and layout.names is not None and not table.declared:
        first, again = np.flatnonzero(moment == np.argmax(np.bincount(moment) > 1))[:2]
        twice = (
            f"sensor {table.cells[first, layout.names]} is on {table.place(first)} and again on "
            f"{table.place(again)}"
        )
        if not layout.times:
            raise InputError(
                f"{twice}: keep one, pick rows with {option('where')}, or add a time column "
                "to have them averaged"
            )
        warn(f"{twice} at the same time; all are averaged unless {option('where')} picks rows")


def _may_name_stations(table: Table, column: int) -> bool:
    item = table.labels[column]
    if item.role in ("sensor", "x", "y", "z") or item.name.lower() in _DEGREES:
        return True
    if item.role not in (None, "inlet", "state") or not item.text:
        return False
    cells = table.sample(column)
    return is_inlet(table, column) or is_text(cells) or are_counts(cells)


def _check_column(
    table: Table,
    options: Options,
    layout: Layout,
    column: int,
    counted: NDArray[np.bool_],
    sensor: Indices,
    moment: Indices,
) -> None:
    cells, which = table.distinct(column)
    rows = counted & np.array([not is_missing(folded(cell)) for cell in cells])[which]
    which, sensor, moment = which[rows], sensor[rows], moment[rows]
    kinds, pairs = _count(which), _count(sensor, which)
    if pairs == _count(sensor):
        return
    item, worded = table.labels[column], is_text(cells[:50])
    at_once = np.bincount(moment).max()
    # It explains why times repeat, and is no mere count of the rows.
    separates = (
        at_once > 1
        and _count(moment, which) == len(which)
        and pairs <= 2 * at_once * _count(sensor)
    )
    if column in layout.values:
        if not (separates and kinds == at_once < len(which)):
            return
    elif not (separates or is_inlet(table, column)):
        recurs = 2 * pairs <= len(which)
        turns = np.count_nonzero(np.diff(which[np.argsort(sensor, kind="stable")])) >= pairs
        lone = layout.names is None and len(layout.values) == 1
        if not (recurs and turns) and not (lone and (recurs or worded)):
            return
    shown = [label_text(cells[k]) for k in np.unique(which)]
    advice = (
        f"if it tells stations or inlets apart, give sensor_column={item.text!r} "
        f"(--sensor-column), or pick one with where={{{item.text!r}: {shown[0]!r}}} (--where)"
    )
    found = f"rows with {item.text} = {join_names(shown, most=4)}"
    sure = is_inlet(table, column) or (separates and (worded or layout.names is None))
    if sure and options.sensor_column is None and options.sensor_names is None:
        raise InputError(f"{found} would be averaged together: {advice}")
    warn(f"{found} are averaged together: {advice}")


def _require_one_case(table: Table, layout: Layout) -> None:
    for column in table.with_role("case", {*layout.values, layout.names}):
        if len(cases := table.distinct(column)[0]) > 1:
            heading = table.labels[column].text
            raise InputError(
                f"it mixes rows with {heading} = {join_names(cases, most=4)}: pick one with "
                f"where={{{heading!r}: {cases[0]!r}}} (--where {heading}={cases[0]})"
            )


def _groups(first: Indices, *others: Indices) -> Indices:
    """A number for each different combination."""
    for other in others:
        first = np.unique(first * (other.max(initial=0) + 1) + other, return_inverse=True)[1]
    return first


def _count(*indices: Indices) -> int:
    return int(np.count_nonzero(np.bincount(_groups(*indices))))
