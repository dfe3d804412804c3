"""A table's samples of concentration: in one unit, flagged, and above its background."""

from dataclasses import dataclass

import numpy as np

from fastbilevel.errors import InputError, warn
from fastbilevel.inputs.arrays import Floats
from fastbilevel.io.tables.coordinates import Track, read_track
from fastbilevel.io.tables.flags import Flags
from fastbilevel.io.tables.headings.gases import gases_in
from fastbilevel.io.tables.headings.measures import concentration_units
from fastbilevel.io.tables.layout.contents import companions
from fastbilevel.io.tables.layout.pooling import check_pooling
from fastbilevel.io.tables.layout.roles import TableLayout, sensor_of_each_row
from fastbilevel.io.tables.numbers import NumberReader, Numbers
from fastbilevel.io.tables.statements import ColumnUnits
from fastbilevel.io.tables.table import Indices, Table
from fastbilevel.units import conversion


@dataclass(frozen=True)
class CheckedSamples:
    """`sensor` indexes `names`, and broadcasts to the `numbers`. Rows of one time share a
    `moment`, in order of appearance. `is_net` says that the background is removed."""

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
    if by_column := layout.wide or (is_series and layout.names is None):
        names: list[str] | None = [table.labels[column].name for column in layout.values]
        owner = np.zeros(len(table.cells), np.intp)
    else:
        names, owner = sensor_of_each_row(table, layout.names)
    reader = _ConcentrationReader(table, layout.values)
    numbers = reader.read()
    track = None
    if is_series or not layout.wide:
        with table.optional("its positions are"):
            track = read_track(table, in_metres=not is_series, optional=True)
    moment = check_pooling(table, layout, numbers.values, owner)
    sensor = np.arange(len(layout.values)) if by_column else owner[:, None]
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
        self._stated = {k: units_of_gas(table, k, "concentration") for k in columns}
        self._helpers: dict[int, Floats] = {}
        paired = companions(table)
        self._own = {pair: k for k, pair in paired.items()}
        self._taken = {*table.used, *paired}
        self._shared = {role: self._only(role) for role in ("limit", "background")}
        if any(table.labels[column].is_net for column in columns):
            self._shared["background"] = None
        self.has_background = False
        stated = (text for own in self._stated.values() for text in own.units if text)
        given = table.options.units
        self.units = given if given and isinstance(given, str) else next(stated, None)

    def read(self) -> Numbers:
        table = self._table
        columns = self._columns
        reader = NumberReader(table)
        samples = reader.readings(columns)
        for k, item in enumerate(table.labels):
            if item.role == "flag" and k not in self._taken:
                covered = [n for n, own in enumerate(columns) if item.covers(table.labels[own])]
                if covered:
                    Flags(table, k).apply(samples, covered)
        for k, column in enumerate(columns):
            if (column, "flag") in self._own:
                Flags(table, self._own[column, "flag"]).apply(samples, [k])
            if caution := table.labels[column].caution:
                warn(caution)
        reader.warn_of_codes(samples.values, columns)
        for k, column in enumerate(columns):
            self._adjust(column, samples.at(np.s_[:, k]))
        samples.limits[~(samples.limits > 0)] = np.nan
        return samples

    def _only(self, role: str) -> int | None:
        columns = self._table.with_role(role, self._taken)
        if len(columns) > 1:
            warn(
                f"the columns {self._table.listing(columns)} mean the same, and the first is used; "
                f"pick one with {self._table.ask_for(role.replace('limit', 'threshold'))}"
            )
        return next(iter(columns), None)

    def _adjust(self, column: int, samples: Numbers) -> None:
        """Bring one column to the common unit, and apply its limits and background, in place."""
        values, undetected, limits = samples
        factors = self._factors(column, np.ones(1))
        values *= factors
        limits *= factors
        if (stated := self._helper(column, "limit", factors)) is not None:
            np.copyto(limits, stated, where=np.isnan(limits))
        if (background := self._helper(column, "background", factors)) is not None:
            detected = ~undetected & ~np.isnan(values)
            for row in np.flatnonzero(detected & np.isnan(background))[:1]:
                place = self._table.place(row)
                warn(f"{place} has no background; 0 is taken wherever it is missing")
            values[detected] -= np.nan_to_num(background[detected])
            self.has_background = True

    def _helper(self, readings: int, role: str, factors: Floats) -> Floats | None:
        """A column of limits or backgrounds, which has the readings' units unless it states any."""
        table = self._table
        if (column := self._own.get((readings, role), self._shared[role])) is None:
            return None
        with table.optional(f"the column {table.listing([column])} is"):
            if column not in self._helpers:
                name = role.replace("limit", "threshold")
                self._stated[column] = ColumnUnits(table, column, name, "concentration")
                values, undetected, limits = NumberReader(table, optional=True).readings([column])
                is_limit = undetected & (role == "limit")
                self._helpers[column] = np.where(is_limit, limits, values)[:, 0]
            scaled = self._helpers[column] * self._factors(column, factors)
            table.used[column] = role
            return scaled
        return None

    def _factors(self, column: int, otherwise: Floats) -> Floats:
        """What takes each row to the common unit; `otherwise` where it states none."""
        stated = self._stated[column]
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
