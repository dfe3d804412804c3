"""A column of text as numbers."""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import astuple, dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fastbilevel.errors import InputError, warn
from fastbilevel.io.tables.cells import (
    folded,
    is_missing,
    non_detect_limit,
    number,
    only_mark,
)
from fastbilevel.io.tables.options import option
from fastbilevel.io.tables.table import Table, Text

MISSING_CODES = tuple(
    -float(f"{'9' * whole}.{'9' * decimals}") for whole in range(3, 7) for decimals in range(5)
)
# Some loggers mark a gap with these, but they can also be readings.
_DOUBTFUL_CODES = (-99, -99.9, -99.99, -6999, -7777, -7999, -8888, 999, 999.9, 9999, 99999)
_FILL_VALUE = 1e30  # NetCDF fills with 9.97e36, OpenFOAM with -1e300
_BATCH = 2048

Columns = int | list[int]


@dataclass
class Numbers:
    """`values` is NaN where missing and 0 where `undetected`; `limits` is NaN where unstated.

    The arrays have shape (row,) for one column, and (row, column) for a list of them.
    """

    values: NDArray[np.float64]
    undetected: NDArray[np.bool_]
    limits: NDArray[np.float64]


class NumberReader:
    """Reads the columns of one table, which settles whether "1,234" is near 1 or near 1000."""

    def __init__(
        self, table: Table, decimal: str | None, missing: Sequence[Any] | None = None
    ) -> None:
        self.table, self.decimal = table, decimal
        self._gaps = {folded(str(mark)) for mark in (() if missing is None else missing)}
        codes = (number(mark, ".") for mark in self._gaps)
        self._codes = [*MISSING_CODES, *(code for code in codes if code is not None)]
        marks = {decimal} if decimal else table.decimal_marks
        self._table_mark = next(iter(marks)) if len(marks) == 1 else None
        self._marks: dict[int, str | None] = {}
        self._warned = False

    def readings(self, columns: Columns) -> Numbers:
        """Concentrations, in which -999 and the like are missing."""
        numbers = self.plain(columns)
        gaps = np.isin(numbers.values, self._codes) & ~numbers.undetected
        gaps |= np.abs(numbers.values) >= _FILL_VALUE
        numbers.values[gaps] = np.nan
        return numbers

    def warn_of_codes(self, numbers: Numbers, columns: list[int]) -> None:
        """Point out a value such as -99 or 9999 that is far from the rest of its column."""
        values = numbers.values
        coded = np.isin(values, _DOUBTFUL_CODES)
        if coded.any():
            rest = np.nanmax(np.abs(np.where(coded, 0, values)), axis=0, initial=0)
            for row, k in np.argwhere(coded & ((values < 0) | (values > 10 * rest)))[:1]:
                warn(
                    f"{self._where(row, columns[k])} is taken as a reading; "
                    f"if it marks a gap, give it as {option('missing')}"
                )

    def plain(self, columns: Columns) -> Numbers:
        cells, wanted = self.table.cells.take(columns, axis=1), np.atleast_1d(columns).tolist()
        mark = self._mark(wanted[0]) if len(wanted) == 1 else self._table_mark
        if mark is None and len(wanted) > 1 and (np.strings.find(cells, ",") >= 0).any():
            each = [astuple(self.plain(column)) for column in wanted]  # each has its own mark
            return Numbers(*(np.column_stack(part) for part in zip(*each, strict=True)))
        flat = cells.reshape(-1)
        values, limits = np.empty(flat.size), np.full(flat.size, np.nan)
        undetected = np.zeros(flat.size, dtype=bool)
        for start in range(0, flat.size, _BATCH):
            part = slice(start, start + _BATCH)
            for k in start + self._convert(flat[part], mark, values[part]):
                row, column = k // len(wanted), wanted[k % len(wanted)]
                own = mark or self._mark(column)
                values[k], undetected[k], limits[k] = self._cell(flat[k], own, row, column)
        for k in np.flatnonzero(np.isinf(values)).tolist():
            if values[k] not in self._codes:
                where = self._where(k // len(wanted), wanted[k % len(wanted)])
                raise InputError(f"{where} is infinite; write NaN if it is missing")
            values[k] = np.nan
        shape = cells.shape
        return Numbers(values.reshape(shape), undetected.reshape(shape), limits.reshape(shape))

    def _mark(self, column: int) -> str | None:
        """The decimal mark of a column; None where nothing settles it."""
        if self._table_mark is None and column not in self._marks:
            self._marks[column] = only_mark(self.table.cells[:_BATCH, column].tolist())
        return self._table_mark or self._marks[column]

    def _convert(self, cells: Text, mark: str | None, out: NDArray[np.float64]) -> NDArray[np.intp]:
        """Put the plain numbers among `cells` into `out`, and return where the others are."""
        with suppress(ValueError):
            out[:] = self._quickly(cells, mark)
            return np.empty(0, np.intp)
        plain = (np.strings.lstrip(cells, "0123456789.,+-eE") == "") & (cells != "-")
        with suppress(ValueError):
            out[plain] = self._quickly(cells[plain], mark)
            return np.flatnonzero(~plain)
        return np.arange(len(cells))

    def _quickly(self, cells: Text, mark: str | None) -> NDArray[np.float64]:
        """Convert cells that are all plain numbers, or raise ValueError."""
        grouped = mark == "," or (mark is None and self.table.delimiter == ";")
        if grouped and (np.strings.find(cells, ".") >= 0).any():
            raise ValueError("a point may group thousands here")
        if mark == ",":
            cells = np.strings.replace(cells, ",", ".")
        if (np.strings.find(cells, "_") >= 0).any():
            raise ValueError("Python alone reads 1_0 as 10")
        with np.errstate(over="ignore", under="ignore"):
            return np.where(cells == "", "nan", cells).astype(np.float64)

    def _cell(
        self, cell: str, mark: str | None, row: int, column: int
    ) -> tuple[float, bool, float]:
        text = folded(cell)
        if is_missing(text) or text in self._gaps:
            return math.nan, False, math.nan
        limit = non_detect_limit(text)
        if limit is not None:
            return 0.0, True, self._number(limit, mark, row, column) if limit else math.nan
        return self._number(text, mark, row, column), False, math.nan

    def _number(self, text: str, mark: str | None, row: int, column: int) -> float:
        by_point, by_comma = number(text, "."), number(text, ",")
        if by_point is None and by_comma is not None:
            return by_comma
        if by_point is None:
            advice = f"for a gap, write NaN or give {option('missing')}"
            if self.table.labels[column].role in (None, "value"):
                advice = f"write ND or <0.01 for a non-detect; {advice}"
            if text[:1] in (">", "≥"):
                advice = "a reading over the sensor's range cannot be fitted; write NaN to omit it"
            raise InputError(f"{self._where(row, column)} is not a number: {advice}")
        delimiter = self.table.delimiter
        if by_comma is None or by_comma == by_point:
            return by_point
        if mark is None and "," in text and delimiter != ";":
            raise InputError(
                f"{self._where(row, column)} may be {by_comma:g} or {by_point:g}: "
                f"give the decimal mark with {option('decimal')}"
            )
        chosen = mark or ("," if "," in text else ".")
        value = by_point if chosen == "." else by_comma
        if chosen in text:
            doubtful = mark is None and (chosen, delimiter) == (".", ";")
        else:
            doubtful = not self.table.decimal and (chosen, delimiter) not in (
                (".", ","),
                (",", ";"),
            )
        if doubtful and not self.decimal and not self._warned:
            self._warned = True
            warn(
                f"{self._where(row, column)} is read as {value:g}; if that is wrong, "
                f"give the decimal mark with {option('decimal')}"
            )
        return value

    def _where(self, row: int, column: int) -> str:
        cell = str(self.table.cells[row, column])[:40]
        return f"{cell!r} on {self.table.place(row)}, column {self.table.listing([column])},"
