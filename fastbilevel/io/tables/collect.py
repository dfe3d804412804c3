"""From a table and its layout to one reading a sensor."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from fastbilevel.errors import InputError, join_names, warn
from fastbilevel.io.tables.numbers import NumberReader
from fastbilevel.io.tables.options import Options, option
from fastbilevel.io.tables.places import position_columns, read_positions
from fastbilevel.io.tables.roles import Layout, sensor_of_each_row
from fastbilevel.io.tables.samples import Means, SampleReader, average
from fastbilevel.io.tables.table import Table
from fastbilevel.io.tables.times.columns import stamps
from fastbilevel.io.tables.times.window import in_window


@dataclass
class Collected:
    """What a table says of each sensor; `roles` says what each column used was taken for."""

    names: list[str] | None
    means: Means
    positions: NDArray[np.float64] | None
    units: str | None
    roles: dict[int, str]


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
        first, last = (" ".join(table.cells[row, layout.times].tolist()) for row in (0, -1))
        table.notes.append(f"{len(table.cells)} rows, from {first} to {last}")
    reader = SampleReader(table, options, layout.values)
    roles = dict.fromkeys(layout.times, "time") | reader.roles
    roles |= dict.fromkeys(layout.values, "readings")
    if layout.wide:
        _require_one_case(table, layout)
        everyone = np.zeros(len(table.cells), dtype=np.intp)
        each = [average(reader.read(column), everyone, 1, weights) for column in layout.values]
        means = Means(
            np.concatenate([one.values for one in each]),
            np.concatenate([one.limits for one in each]),
            np.concatenate([one.counts for one in each]),
        )
        headings = [table.labels[column].name for column in layout.values]
        return Collected(headings if table.has_header else None, means, None, reader.units, roles)

    names, sensor = sensor_of_each_row(table, layout.names)
    count = int(sensor.max()) + 1
    if count < len(sensor):
        _check_repeats(table, layout, sensor)
    means = average(reader.read(layout.values[0]), sensor, count)
    if layout.names is not None:
        roles[layout.names] = "sensor names"
    positions = read_positions(table, options, sensor, list(roles))
    roles |= position_columns(table, list(roles))
    return Collected(names, means, positions, reader.units, roles)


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


def _require_one_case(table: Table, layout: Layout) -> None:
    for column in table.with_role("case", set(layout.values)):
        if len(cases := dict.fromkeys(table.cells[:, column].tolist())) > 1:
            heading, first = table.labels[column].text, next(iter(cases))
            raise InputError(
                f"it mixes rows with {heading} = {join_names(cases, most=4)}: pick one with "
                f"where={{{heading!r}: {first!r}}} (--where {heading}={first})"
            )


def _check_repeats(table: Table, layout: Layout, sensor: NDArray[np.intp]) -> None:
    """Several rows for a sensor are averaged only where they are a time series."""
    _require_one_case(table, layout)
    times = stamps(table, layout.times).tolist() if layout.times else [""] * len(sensor)
    seen: dict[tuple[int, str], int] = {}
    for row, key in enumerate(zip(sensor.tolist(), times, strict=True)):
        if (first := seen.setdefault(key, row)) != row:
            assert layout.names is not None
            twice = (
                f"sensor {table.cells[row, layout.names]} is on {table.place(first)} and again on "
                f"{table.place(row)}"
            )
            if not layout.times:
                raise InputError(
                    f"{twice}: keep one, pick rows with {option('where')}, or add a time column "
                    "to have them averaged"
                )
            warn(f"{twice} at the same time; all are averaged unless {option('where')} picks rows")
            return
