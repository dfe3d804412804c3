"""A table's samples of concentration, fit to be averaged.

They are in one unit, flagged and above their background, and no sensor's rows mix stations, inlets
or cases in silence.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fastbilevel.errors import InputError, join_names, warn
from fastbilevel.inputs.arrays import Floats
from fastbilevel.io.tables.cells import (
    are_counts,
    concentration_units,
    is_missing,
    is_text,
    label_text,
    si_scale,
)
from fastbilevel.io.tables.coordinates import Track, read_track
from fastbilevel.io.tables.headings import gases_in
from fastbilevel.io.tables.layout import TableLayout, companions, is_inlet, sensor_of_each_row
from fastbilevel.io.tables.numbers import Flags, NumberReader, Numbers
from fastbilevel.io.tables.statements import ColumnUnits
from fastbilevel.io.tables.table import Indices, Table
from fastbilevel.units import conversion


@dataclass(frozen=True)
class CheckedSamples:
    """The `numbers` are (row, column). `sensor` indexes `names`, and broadcasts to them.

    `moment` numbers each row's time, in order of appearance. `is_net` says that the background is
    removed.
    """

    names: list[str] | None
    sensor: Indices
    moment: Indices
    numbers: Numbers
    units: str | None
    is_net: bool
    track: Track | None


def checked_samples(table: Table, layout: TableLayout, is_series: bool) -> CheckedSamples:
    """In a series, rows with no names are of one sensor, and places may be in degrees."""
    table.used.update(dict.fromkeys(layout.values, "readings"))
    names: list[str] | None
    if layout.wide or (is_series and layout.names is None):
        names = [table.labels[column].name for column in layout.values]
        row_sensor = np.zeros(len(table.cells), np.intp)
        sensor = np.arange(len(layout.values))
    else:
        names, row_sensor = sensor_of_each_row(table, layout.names)
        sensor = row_sensor[:, None]
    reader = _ConcentrationReader(table, layout.values)
    numbers = reader.read()
    track = None
    if is_series or not layout.wide:
        with table.optional("its positions are"):
            track = read_track(table, in_metres=not is_series, optional=True)
    moment = _check_pooling(table, layout, numbers.values, row_sensor)
    is_net = reader.has_background or any(table.labels[k].is_net for k in layout.values)
    return CheckedSamples(names, sensor, moment, numbers, reader.units, is_net, track)


def units_of_gas(table: Table, column: int, role: str) -> ColumnUnits:
    """As stated, or else the format's own for that gas."""
    stated = ColumnUnits(table, column, role, "concentration")
    if table.format.units:
        gas = gases_in(table.labels, [column], known=True).get(column, "")
        stated.units = [text or table.format.units.get(gas) for text in stated.units]
    return stated


class _ConcentrationReader:
    """Reads columns with the flags, limits and backgrounds that are their own or the table's."""

    def __init__(self, table: Table, columns: list[int]) -> None:
        self._table = table
        self._columns = columns
        self._units_of = {k: units_of_gas(table, k, "concentration") for k in columns}
        self._side_values: dict[int, Floats] = {}
        paired = companions(table)
        self._companion = {(owner, role): k for k, (owner, role) in paired.items()}
        self._taken = {*table.used, *paired}
        self._shared = {role: self._shared_column(role) for role in ("threshold", "background")}
        if any(table.labels[column].is_net for column in columns):
            self._shared["background"] = None
        self.has_background = False
        stated = (text for column in self._units_of.values() for text in column.units if text)
        given = table.options.units
        self.units = given if given and isinstance(given, str) else next(stated, None)

    def read(self) -> Numbers:
        table = self._table
        columns = self._columns
        reader = NumberReader(table)
        samples = reader.readings(columns)
        for k, flag in enumerate(table.labels):
            if flag.role == "flag" and k not in self._taken:
                covered = [
                    n for n, column in enumerate(columns) if flag.covers(table.labels[column])
                ]
                if covered:
                    Flags(table, k).apply(samples, covered)
        for n, column in enumerate(columns):
            if (column, "flag") in self._companion:
                Flags(table, self._companion[column, "flag"]).apply(samples, [n])
            if caution := table.labels[column].caution:
                warn(caution)
        reader.warn_of_codes(samples.values, columns)
        for n, column in enumerate(columns):
            self._adjust(column, samples.at(np.s_[:, n]))
        samples.limits[~(samples.limits > 0)] = np.nan
        return samples

    def _shared_column(self, role: str) -> int | None:
        """The column of thresholds or backgrounds that serves all the readings."""
        columns = self._table.with_role(role, self._taken)
        if len(columns) > 1:
            warn(
                f"the columns {self._table.listing(columns)} mean the same, and the first is used; "
                f"pick one with {self._table.ask_for(role)}"
            )
        return next(iter(columns), None)

    def _adjust(self, column: int, samples: Numbers) -> None:
        """Bring one column to the common unit, and apply its limits and background, in place."""
        values, undetected, limits = samples
        factors = self._factors(column, np.ones(1))
        values *= factors
        limits *= factors
        if (stated := self._side_column(column, "threshold", factors)) is not None:
            np.copyto(limits, stated, where=np.isnan(limits))
        if (background := self._side_column(column, "background", factors)) is not None:
            detected = ~undetected & ~np.isnan(values)
            if (lacking := np.flatnonzero(detected & np.isnan(background))).size:
                row = self._table.row_name(lacking[0])
                warn(f"{row} has no background; 0 is taken wherever it is missing")
            values[detected] -= np.nan_to_num(background[detected])
            self.has_background = True

    def _side_column(self, readings: int, role: str, factors: Floats) -> Floats | None:
        """Each row's threshold or background for the column `readings`, in the common unit.

        Unless it states its own units, it takes the readings' `factors`.
        """
        table = self._table
        if (column := self._companion.get((readings, role), self._shared[role])) is None:
            return None
        with table.optional(f"the column {table.column_name(column)} is"):
            if column not in self._side_values:
                self._units_of[column] = ColumnUnits(table, column, role, "concentration")
                values, undetected, limits = NumberReader(table, optional=True).readings([column])
                if role == "threshold":  # which may be written as "<0.01"
                    values = np.where(undetected, limits, values)
                self._side_values[column] = values[:, 0]
            scaled = self._side_values[column] * self._factors(column, factors)
            table.used[column] = "limit" if role == "threshold" else role
            return scaled
        return None

    def _factors(self, column: int, otherwise: Floats) -> Floats:
        """What takes each row to the common unit; `otherwise` where it states none."""
        stated = self._units_of[column]
        factors = np.array([self._factor(units) for units in stated.units])[stated.which]
        return np.where(np.isnan(factors), otherwise, factors)

    def _factor(self, units: str | None) -> float:
        if not (units and self.units):
            return np.nan
        try:
            return 1.0 if units == self.units else conversion(units, self.units)
        except ValueError as error:
            options = self._table.options
            if isinstance(options.units, str) and not concentration_units(units):
                return 1.0  # the caller has said what the file's own spelling means
            raise InputError(
                f"its readings in {units} cannot be converted to {self.units}: {error}; "
                f"leave them out with {options.ask('sensor_names')} or {options.ask('where')}"
            ) from error


# Pooling: the rows of one sensor must be of one station, one inlet and one case.

_ORDERLY = 0.7  # leaves room for a reference gas between the inlets
_DEGREE_NAMES = ("lat", "latitude", "lon", "long", "longitude")


class _RowSplit(NamedTuple):
    """How a column splits the rows of sensors.

    `kinds` are its different cells. It `recurs` if they come again and in turn, and it
    `explains_repeats` if they tell apart a sensor's rows of one time.
    """

    kinds: list[str]
    recurs: bool
    explains_repeats: bool


def _check_pooling(table: Table, layout: TableLayout, values: Floats, sensor: Indices) -> Indices:
    """Ask or warn where a column that is not used splits the rows of a sensor.

    `values` is (row, column), and `sensor` says whose each row is. Gives each row's time, as a
    number in order of appearance.
    """
    moment = np.zeros_like(sensor)
    if sensor.max() + 1 == len(sensor):
        return moment
    _require_one_case(table)
    if table.clock:
        moment = _combinations(*[table.distinct(k)[1] for k in table.time_columns])
    sample = _combinations(sensor, moment)
    has_repeats = sample.max() + 1 < len(sample)
    if table.clock:
        counted = np.asarray(~np.isnan(values).all(axis=1))
        paired = companions(table)
        unused = [k for k in table.unused() if k not in paired]
        for column in [*unused, *_whole_number_columns(table, layout)]:
            may_name = column in table.used or _may_name_stations(table, column)
            if not (may_name or has_repeats):
                continue
            split = _split_by(table, column, counted, sensor, sample)
            # Any column at all will do, if it tells apart the rows of each moment.
            if split and (may_name or (split.recurs and split.explains_repeats)):
                _warn_or_refuse_pooling(table, layout, column, split, may_name)
    if has_repeats and layout.names is not None and not table.format.closed:
        _warn_or_refuse_repeat(table, layout.names, sample)
    return moment


def _require_one_case(table: Table) -> None:
    for column in table.with_role("case", table.used):
        if len(cases := table.distinct(column)[0]) > 1:
            heading = table.labels[column].text
            raise InputError(
                f"it mixes rows with {heading} = {join_names(cases, most=4)}: pick one with "
                f"where={{{heading!r}: {cases[0]!r}}} (--where {heading}={cases[0]})"
            )


def _may_name_stations(table: Table, column: int) -> bool:
    label = table.labels[column]
    if label.role in ("sensor", "x", "y", "z") or label.name.lower() in _DEGREE_NAMES:
        return True
    if not label.text or (label.role not in (None, "inlet", "state") and label.words != ["level"]):
        return False
    cells = table.sample(column)
    height = si_scale(label.units or "", "length") is not None
    return height or is_inlet(table, column) or is_text(cells) or are_counts(cells)


def _whole_number_columns(table: Table, layout: TableLayout) -> list[int]:
    """Columns of whole numbers among sensors that give fractions: they may number stations."""
    whole = [k for k in layout.values if are_counts(table.sample(k))]
    unknown = [k for k in whole if table.labels[k].role is None]
    return unknown if len(whole) < len(layout.values) else []


def _split_by(
    table: Table, column: int, counted: NDArray[np.bool_], sensor: Indices, sample: Indices
) -> _RowSplit | None:
    """How a column splits the `counted` rows; None if it is steady for each sensor.

    Each array has one value a row. `sample` is a number for each pair of a sensor and a time.
    """
    cells, which = table.distinct(column)
    rows = counted & np.array([not is_missing(cell) for cell in cells])[which]
    which = which[rows]
    sensor = sensor[rows]
    sample = sample[rows]
    sensors = _count_combinations(sensor)
    groups = _count_combinations(sensor, which)
    if groups == sensors:
        return None
    repeats = len(which) - _count_combinations(sample)
    repeats_left = len(which) - _count_combinations(sample, which)
    has_few_kinds = groups <= 2 * np.bincount(sample).max() * sensors  # unlike a count of the rows
    kinds = [label_text(cells[k]) for k in np.unique(which)]
    explains = bool(has_few_kinds and repeats_left < repeats / 10)
    is_orderly = explains or is_text(kinds[:50])
    if not is_orderly:
        is_orderly = _come_in_turn(which[np.argsort(sensor, kind="stable")])
    return _RowSplit(kinds, is_orderly and 2 * groups <= len(which), explains)


def _come_in_turn(which: Indices) -> bool:
    """Whether each value is mostly followed by the same other, unlike rounded measurements."""
    runs = which[np.diff(which, prepend=-1) != 0]
    size = runs.max() + 1
    pairs, counts = np.unique(runs[:-1] * size + runs[1:], return_counts=True)
    most_after_each = np.zeros(size, np.intp)
    np.maximum.at(most_after_each, pairs // size, counts)
    return bool(most_after_each.sum() >= _ORDERLY * counts.sum())


def _warn_or_refuse_pooling(
    table: Table, layout: TableLayout, column: int, split: _RowSplit, may_name: bool
) -> None:
    """Ask where the column surely tells stations apart, and warn where it may."""
    options = table.options
    heading = table.labels[column].text
    is_worded = is_text(split.kinds[:50])
    is_nameless = layout.names is None
    names_stations = may_name and split.explains_repeats and (is_worded or is_nameless)
    sure = names_stations or is_inlet(table, column)
    if column in layout.values:
        if options.sensor_names is not None:
            return
        sure = sure and split.recurs
        likely = split.recurs and "0" not in split.kinds
    else:
        is_only_name = is_worded and is_nameless and len(layout.values) == 1
        likely = split.recurs or split.explains_repeats or is_only_name
    found = f"rows with {heading} = {join_names(split.kinds, most=4)}"
    advice = (
        f"if it tells stations or inlets apart, give sensor_column={heading!r} "
        f"(--sensor-column), or pick one with where={{{heading!r}: {split.kinds[0]!r}}} (--where)"
    )
    if sure and "sensor" not in options.headings and options.sensor_names is None:
        raise InputError(f"{found} would be averaged together: {advice}")
    if sure or likely:
        warn(f"{found} are averaged together: {advice}")


def _warn_or_refuse_repeat(table: Table, names: int, sample: Indices) -> None:
    """Point out the first two rows that are of the same sensor and time."""
    repeated = np.argmax(np.bincount(sample) > 1)
    first, again = np.flatnonzero(sample == repeated)[:2]
    where = table.options.ask("where")
    twice = (
        f"sensor {table.cells[first, names]} is on {table.row_name(first)} and again on "
        f"{table.row_name(again)}"
    )
    if not table.clock:
        raise InputError(
            f"{twice}: keep one, pick rows with {where}, or to have them averaged name a "
            f"column of times with {table.ask_for('time')}"
        )
    warn(f"{twice} at the same time; all are averaged unless {where} picks rows")


def _combinations(first: Indices, *others: Indices) -> Indices:
    """A number for each different combination."""
    for other in others:
        joint = first * (other.max(initial=0) + 1) + other
        first = np.unique(joint, return_inverse=True)[1]
    return first


def _count_combinations(*indices: Indices) -> int:
    return int(np.count_nonzero(np.bincount(_combinations(*indices))))
