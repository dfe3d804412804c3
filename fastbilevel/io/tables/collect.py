"""From a table and its layout to one reading a sensor."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from fastbilevel.errors import InputError
from fastbilevel.io.tables.layout.pooling import check_pooling
from fastbilevel.io.tables.layout.roles import Layout, sensor_of_each_row
from fastbilevel.io.tables.numbers import NumberReader
from fastbilevel.io.tables.options import Options
from fastbilevel.io.tables.passage import NOTE, rises_and_falls
from fastbilevel.io.tables.places import position_columns, read_positions
from fastbilevel.io.tables.samples import Means, SampleReader, average
from fastbilevel.io.tables.table import Table
from fastbilevel.io.tables.times.columns import stamp, with_whole_times
from fastbilevel.io.tables.times.window import in_window


@dataclass
class Collected:
    """What a table says of each sensor; `roles` says what each column used was taken for."""

    names: list[str] | None
    means: Means
    positions: NDArray[np.float64] | None
    units: str | None
    roles: dict[int, str]
    notes: tuple[str, ...] = ()


def collect(table: Table, layout: Layout, options: Options, by_step: bool) -> Collected:
    """Average each sensor's samples; `by_step` weighs each by the time step that led to it."""
    if layout.times and (layout.wide or options.window is not None):
        _require_times(table, layout.times[-1])
    weights = _steps(table, layout.times[0]) if by_step else np.ones(len(table.cells))
    if options.window is not None:
        if not layout.times:
            raise InputError(f"a window needs a column of times; there are {table.listing()}")
        keep = in_window(table, layout.times, options)
        table, weights = table.rows(keep), weights[keep]
    if layout.times:
        first, last = (stamp(table, layout.times, row) for row in (0, -1))
        table.notes.append(f"{len(table.cells)} rows, from {first} to {last}")
    reader = SampleReader(table, options, layout.values)
    roles = dict.fromkeys(layout.times, "time") | reader.roles
    roles |= dict.fromkeys(layout.values, "readings")
    samples = reader.read()
    notes = ()
    if layout.times and options.sensor_column != "time":
        moment = table.distinct(layout.times[-1])[1]
        level = np.bincount(moment, np.nansum(samples.values, axis=1)) / np.bincount(moment)
        notes = (NOTE,) if rises_and_falls(level) else ()
    if layout.wide:
        check_pooling(table, options, layout, roles, samples.values)
        means = average(
            samples, np.arange(len(layout.values)), len(layout.values), weights[:, None]
        )
        headings = [table.labels[column].name for column in layout.values]
        names = headings if table.has_header else None
        return Collected(names, means, None, reader.units, roles, notes)

    by_time = layout.times[-1:] == [layout.names]
    if by_time and table.labels[layout.times[-1]].role == "other":  # by "hour" means of any day
        by_time = options.sensor_column == "time"
    named = with_whole_times(table, options, layout.times) if by_time else table
    names, sensor = sensor_of_each_row(named, layout.names)
    if layout.names is not None:
        roles[layout.names] = "sensor names"
    taken = list(roles)
    roles |= position_columns(table, taken)
    check_pooling(table, options, layout, roles, samples.values, sensor)
    means = average(samples, sensor[:, None], int(sensor.max()) + 1, weights[:, None])
    positions = read_positions(table, options, sensor, taken)
    return Collected(names, means, positions, reader.units, roles, notes)


def _require_times(table: Table, column: int) -> None:
    """A row with no time may be a total, which must not be averaged in."""
    table.require(column)
    cells = table.cells[:, column]
    for row in np.flatnonzero(~np.strings.isdigit(cells.astype("U1"))).tolist():
        if not any(character.isdigit() for character in cells[row]):
            raise InputError(f"{table.place(row)} has {cells[row][:40]!r} where its time should be")


def _steps(table: Table, column: int) -> NDArray[np.float64]:
    steps = np.diff(NumberReader(table, ".").plain(column).values)
    if not steps.size or not (steps > 0).all():  # a restart, or times printed with too few digits
        return np.ones(len(table.cells))
    return np.concatenate([steps[:1], steps])
