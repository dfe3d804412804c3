"""From a table and its layout to one reading a sensor."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from fastbilevel.errors import InputError, join_names, warn
from fastbilevel.io.tables import limits
from fastbilevel.io.tables.cells import folded, number
from fastbilevel.io.tables.headings import METRES
from fastbilevel.io.tables.numbers import MISSING_CODES, NumberReader
from fastbilevel.io.tables.options import Options, option
from fastbilevel.io.tables.roles import Layout
from fastbilevel.io.tables.samples import Means, SampleReader, average, only_column
from fastbilevel.io.tables.table import Table
from fastbilevel.io.tables.times import in_window, stamps


@dataclass
class Collected:
    """What a table says of each sensor; `roles` says what each column used was taken for."""

    names: list[str] | None
    means: Means
    positions: NDArray[np.float64] | None
    units: str | None
    roles: dict[int, str]


def matching_rows(table: Table, options: Options) -> Table:
    """The rows that `where` asks for. The number 21 matches "21.0", and text ignores case."""
    for heading, wanted in (options.where or {}).items():
        column, text = table.find(heading), folded(str(wanted))
        cells, value = table.cells[:, column].tolist(), number(text, ".")
        found = dict.fromkeys(cells)
        same = {cell for cell in found if cell == str(wanted)} or {
            cell
            for cell in found
            if folded(cell) == text or (value is not None and number(folded(cell), ".") == value)
        }
        if not same:
            raise InputError(
                f"no row has {heading} = {wanted}; it takes the values {join_names(found)}"
            )
        table = table.rows(np.array([cell in same for cell in cells]))
        table.notes.append(f"{len(table.cells)} rows with {heading} = {wanted}")
    return table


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
    roles |= {k: axis for axis in "xyz" for k in table.with_role(axis) if k not in roles}
    return Collected(names, means, positions, reader.units, roles)


def sensor_of_each_row(
    table: Table, column: int | None
) -> tuple[list[str] | None, NDArray[np.intp]]:
    """The names in order of appearance, and each row's index into them."""
    if column is None:
        limits.check_sensors(len(table.cells))
        return None, np.arange(len(table.cells))
    table.require(column)
    cells = table.cells[:, column].tolist()
    index = {name: k for k, name in enumerate(dict.fromkeys(cells))}
    limits.check_sensors(len(index))
    if "" in index:
        raise InputError(f"{table.place(cells.index(''))} has no sensor name")
    return list(index), np.array([index[name] for name in cells])


def read_positions(
    table: Table, options: Options, sensor: NDArray[np.intp], taken: list[int]
) -> NDArray[np.float64] | None:
    """One (x, y, z) a sensor, in metres where the headings state a unit of length."""
    columns = [only_column(table, axis, taken) for axis in "xyz"]
    if all(column is None for column in columns):
        return None
    reader, rows = NumberReader(table, options.decimal), np.full((len(sensor), 3), np.nan)
    for axis, column in enumerate(columns):
        if column is not None:
            table.require(column)
            numbers = reader.plain(column)
            rows[:, axis] = np.where(numbers.undetected, np.nan, numbers.values)
    # -999 m is a fair x or y, but no height, and hardly both x and y.
    coded = np.isin(rows, MISSING_CODES)
    coded[:, :2] &= coded[:, :2].all(axis=1, keepdims=True)
    rows[coded] = np.nan
    units = [None if column is None else table.labels[column].units for column in columns]
    if odd := [text for text in units if text and text.lower() not in METRES]:
        warn(f"positions are taken as written: {odd[0]!r} is no known unit of length")
    rows *= [METRES.get((text or "m").lower(), 1.0) for text in units]
    low, high = np.full((2, sensor.max() + 1, 3), np.nan)
    np.fmin.at(low, sensor, rows)
    np.fmax.at(high, sensor, rows)
    if (high > low).any():
        warn("some sensors move from row to row; each is put at the middle of its range")
    return np.asarray((low + high) / 2)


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
    times = stamps(table, layout.times) if layout.times else [""] * len(sensor)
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
