"""Samples of concentration, and their mean for each sensor."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from fastbilevel.errors import InputError, warn
from fastbilevel.inputs.arrays import Floats
from fastbilevel.io.tables.cells import is_reading
from fastbilevel.io.tables.flags import Flags
from fastbilevel.io.tables.headings.labels import concentration_units, split_cell_units
from fastbilevel.io.tables.layout.roles import companions
from fastbilevel.io.tables.numbers import NumberReader, Numbers
from fastbilevel.io.tables.options import Options, option
from fastbilevel.io.tables.table import Table
from fastbilevel.units import conversion


@dataclass
class Means:
    """For each sensor: the mean, the highest stated limit, and the samples behind the mean."""

    values: Floats
    limits: Floats
    counts: NDArray[np.int64]


class SampleReader:
    """Reads columns of concentration in one unit, with the table's flags, limits and background.

    `roles` says what the columns beside the readings are taken for.
    """

    def __init__(self, table: Table, options: Options, columns: Sequence[int]) -> None:
        table, self._cell_units = _without_cell_units(table, columns)
        self.table, self.numbers = table, NumberReader(table, options.decimal, options.missing)
        self._columns, self._helpers = list(columns), dict[int, Numbers]()
        paired = companions(table)
        taken = {*columns, *paired}
        self._shared = {
            role: column
            for role in ("limit", "background", "units")
            if (column := only_column(table, role, taken)) is not None
        }
        if any(table.labels[column].is_net for column in columns):
            self._shared.pop("background", None)
        self._own = {pair: k for k, pair in paired.items() if pair[0] in taken}
        flags = [k for k, item in enumerate(table.labels) if item.role == "flag" and k not in taken]
        self._flags = [Flags(table, column) for column in flags]
        self.roles = {k: role for role, k in self._shared.items()} | dict.fromkeys(flags, "flag")
        self.roles |= {k: role for (_, role), k in self._own.items()}
        self._given = options.units
        stated = (text for column in columns for text in self._stated_units(column) if text)
        self.units = options.units or next(stated, None)

    def read(self) -> Numbers:
        """The samples above the background, of shape (row, column)."""
        columns = self._columns
        self.table.require(max(columns))
        samples = self.numbers.readings(columns)
        for flags in self._flags:
            flags.apply(samples, slice(None))
        for k, column in enumerate(columns):
            if (column, "flag") in self._own:
                Flags(self.table, self._own[column, "flag"]).apply(samples, slice(k, k + 1))
            if caution := self.table.labels[column].caution:
                warn(caution)
        self.numbers.warn_of_codes(samples, columns)
        for k, column in enumerate(columns):
            self._adjust(
                column, samples.values[:, k], samples.undetected[:, k], samples.limits[:, k]
            )
        samples.limits[~(samples.limits > 0)] = np.nan
        return samples

    def _adjust(
        self, column: int, values: Floats, undetected: NDArray[np.bool_], limits: Floats
    ) -> None:
        """Bring one column to the common unit, and apply its limits and background, in place."""
        factors = self._factors(column)
        if factors.size > 1 or factors[0] != 1:
            values *= factors
            limits *= factors
        if (stated := self._helper(column, "limit", factors)) is not None:
            np.copyto(limits, stated, where=np.isnan(limits))
        if (background := self._helper(column, "background", factors)) is not None:
            detected = ~undetected & ~np.isnan(values)
            for row in np.flatnonzero(detected & np.isnan(background))[:1]:
                warn(
                    f"{self.table.place(row)} has no background; 0 is taken wherever it is missing"
                )
            values[detected] -= np.nan_to_num(background[detected])

    def _beside(self, column: int, role: str) -> int | None:
        return self._own.get((column, role), self._shared.get(role))

    def _helper(self, readings: int, role: str, factors: Floats) -> Floats | None:
        """A column of limits or backgrounds, which has the readings' units unless it states any."""
        if (column := self._beside(readings, role)) is None:
            return None
        if column not in self._helpers:
            self._helpers[column] = self.numbers.readings(column)
        numbers = self._helpers[column]
        values = numbers.values
        if role == "limit":
            values = np.where(numbers.undetected, numbers.limits, values)
        if column in self._cell_units and self.units:
            return values * self._factors(column)
        own = self.table.labels[column].units
        return values * (self._factor(own) if own and self.units else factors)

    def _stated_units(self, column: int) -> list[str | None]:
        """The units of a column: one for all its rows, or one a row."""
        heading = self.table.labels[column].units or self.table.title_units
        cells = self._cell_units.get(column)
        if cells is None and (beside := self._beside(column, "units")) is not None:
            cells = self.table.cells[:, beside].tolist()
        if cells is None:
            return [heading]
        spelt = {cell: concentration_units(cell) or cell.strip("-") for cell in set(cells)}
        return [spelt[cell] or heading for cell in cells]

    def _factors(self, column: int) -> Floats:
        stated = self._stated_units(column)
        factor = {units: self._factor(units) for units in set(stated)}
        return np.array([factor[units] for units in stated])

    def _factor(self, units: str | None) -> float:
        if not units or not self.units or units == self.units:
            return 1.0
        try:
            return conversion(units, self.units)
        except ValueError as error:
            if self._given and not concentration_units(units):
                return 1.0  # the caller has said what the file's own spelling means
            raise InputError(
                f"its readings in {units} cannot be converted to {self.units}: {error}; "
                f"leave them out with {option('sensor_names')} or {option('where')}"
            ) from error


def _without_cell_units(table: Table, columns: Sequence[int]) -> tuple[Table, dict[int, list[str]]]:
    """Split cells such as "2.5 ppm" into the number and its units."""
    helpers = [k for k, item in enumerate(table.labels) if item.role in ("limit", "background")]
    typed = [
        k
        for k in {*columns, *helpers}
        if any(split_cell_units(c)[1] for c in table.sample(k) if not is_reading(c))
    ]
    if not typed:
        return table, {}
    cells, units = table.cells.copy(), {}
    for column in typed:
        pairs = [split_cell_units(cell) for cell in cells[:, column].tolist()]
        cells[:, column] = [number for number, _ in pairs]
        units[column] = [text for _, text in pairs]
    return replace(table, cells=cells), units


def only_column(table: Table, role: str, taken: Collection[int] = ()) -> int | None:
    """The column for `role`, if any, refusing a choice between equals."""
    columns = table.with_role(role, taken)
    if len(columns) > 1:
        raise InputError(f"the columns {table.listing(columns)} mean the same; rename all but one")
    return columns[0] if columns else None


def average(
    samples: Numbers,
    sensor: NDArray[np.intp],
    count: int,
    weights: Floats,
) -> Means:
    """Average the samples that are not missing, where `sensor` says whose each one is.

    `sensor` and `weights` broadcast to the samples.
    """
    present = ~np.isnan(samples.values)
    sensor = np.broadcast_to(sensor, present.shape)
    weights = np.broadcast_to(weights, present.shape)[present]
    totals = np.bincount(sensor[present], weights * samples.values[present], count)
    with np.errstate(invalid="ignore"):
        values = totals / np.bincount(sensor[present], weights, count)
    limits = np.full(count, np.nan)
    stated = ~np.isnan(samples.limits)
    np.fmax.at(limits, sensor[stated], samples.limits[stated])
    return Means(values, limits, np.bincount(sensor[present], minlength=count))
