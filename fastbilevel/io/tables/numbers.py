"""Columns of text as numbers."""

import math
from collections.abc import Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fastbilevel.errors import InputError, warn
from fastbilevel.inputs.arrays import Floats
from fastbilevel.io.tables.cells import folded, is_missing, non_detect_limit, number, only_mark
from fastbilevel.io.tables.table import Indices, Table, Text

MISSING_CODES = tuple(
    -float(f"{'9' * whole}.{'9' * decimals}") for whole in range(3, 7) for decimals in range(5)
)
# Some loggers mark a gap with these, but they can also be readings.
_DOUBTFUL_CODES = (-99, -99.9, -99.99, -6999, -7777, -7999, -8888, 999, 999.9, 9999, 99999)
_FILL_VALUE = 1e30  # NetCDF fills with 9.97e36, OpenFOAM with -1e300
_BATCH = 2048


class Numbers(NamedTuple):
    """Each is (row, column). `values` is NaN where missing and 0 where `undetected`; `limits` is
    NaN where unstated."""

    values: Floats
    undetected: NDArray[np.bool_]
    limits: Floats

    def at(self, index: Any) -> "Numbers":
        return Numbers(self.values[index], self.undetected[index], self.limits[index])

    def detected(self) -> Floats:
        """The first column, for a quantity in which a mark such as ND can only be a gap."""
        return np.where(self.undetected, np.nan, self.values)[:, 0]


def counts_in(table: Table, column: int) -> Floats:
    """A column in which no number is a code for a gap."""
    return NumberReader(table).plain([column]).values[:, 0]


class NumberReader:
    """Reads the columns of one table, which settles whether "1,234" is near 1 or near 1000.

    In an `optional` column, a cell that is no number is a gap, with a warning.
    """

    def __init__(self, table: Table, optional: bool = False, gaps: Sequence[str] = ()) -> None:
        self.table = table
        self._optional = optional
        marks = {folded(str(mark)) for mark in (*(table.options.missing or ()), *gaps)}
        self._gaps = {mark for mark in marks if number(mark, ".") is None}
        self._codes = [*MISSING_CODES, *(number(mark, ".") or 0.0 for mark in marks - self._gaps)]
        self._table_mark = min(table.decimal_marks) if len(table.decimal_marks) == 1 else None
        self._marks: dict[int, str | None] = {}
        self._warned: set[str] = set()

    def readings(self, columns: list[int]) -> Numbers:
        """Measurements, in which -999 and the like are missing."""
        numbers = self.plain(columns)
        gaps = np.isin(numbers.values, self._codes) & ~numbers.undetected
        gaps |= np.abs(numbers.values) >= _FILL_VALUE
        numbers.values[gaps] = np.nan
        return numbers

    def warn_of_codes(self, values: Floats, columns: list[int]) -> None:
        """Point out a value such as -99 or 9999 that is far from the rest of its column."""
        coded = np.isin(values, _DOUBTFUL_CODES)
        if coded.any():
            rest = np.nanmax(np.abs(np.where(coded, 0, values)), axis=0, initial=0)
            for row, k in np.argwhere(coded & ((values < 0) | (values > 10 * rest)))[:1]:
                warn(
                    f"{self._where(row, columns[k])} is taken as a reading; "
                    f"if it marks a gap, give it as {self.table.options.ask('missing')}"
                )

    def plain(self, columns: list[int]) -> Numbers:
        if not self._optional:
            self.table.require(max(columns))
        cells = self.table.cells.take(columns, axis=1)
        mark = self._mark(columns[0]) if len(columns) == 1 else self._table_mark
        if mark is None and len(columns) > 1 and (np.strings.find(cells, ",") >= 0).any():
            each = [self.plain([column]) for column in columns]  # each has its own mark
            return Numbers(*(np.hstack(part) for part in zip(*each, strict=True)))
        flat = cells.reshape(-1)
        values = np.empty(flat.size)
        limits = np.full(flat.size, np.nan)
        undetected = np.zeros(flat.size, dtype=bool)
        for start in range(0, flat.size, _BATCH):
            part = slice(start, start + _BATCH)
            for k in start + self._convert(flat[part], mark, values[part]):
                row, at = divmod(k, len(columns))
                values[k], undetected[k], limits[k] = self._cell(flat[k], row, columns[at])
        for k in np.flatnonzero(np.isinf(values)).tolist():
            if values[k] not in self._codes:
                row, at = divmod(k, len(columns))
                self._refuse(row, columns[at], "is infinite", "write NaN if it is missing")
            values[k] = np.nan
        shape = cells.shape
        return Numbers(values.reshape(shape), undetected.reshape(shape), limits.reshape(shape))

    def _mark(self, column: int) -> str | None:
        """The decimal mark of a column; None where nothing settles it."""
        if self._table_mark is None and column not in self._marks:
            self._marks[column] = only_mark(self.table.cells[:_BATCH, column].tolist())
        return self._table_mark or self._marks[column]

    def _convert(self, cells: Text, mark: str | None, out: Floats) -> Indices:
        """Put the plain numbers among `cells` into `out`, and return where the others are."""
        with suppress(ValueError):
            out[:] = self._quickly(cells, mark)
            return np.empty(0, np.intp)
        plain = (np.strings.lstrip(cells, "0123456789.,+-eE") == "") & (cells != "-")
        with suppress(ValueError):
            out[plain] = self._quickly(cells[plain], mark)
            return np.flatnonzero(~plain)
        return np.arange(len(cells))

    def _quickly(self, cells: Text, mark: str | None) -> Floats:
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

    def _cell(self, cell: str, row: int, column: int) -> tuple[float, bool, float]:
        """The value, whether it is a non-detect, and its limit."""
        text = folded(cell)
        if is_missing(text) or text in self._gaps:
            return math.nan, False, math.nan
        limit = non_detect_limit(text)
        if limit is not None:
            return 0.0, True, self._number(limit, row, column) if limit else math.nan
        return self._number(text, row, column), False, math.nan

    def _number(self, text: str, row: int, column: int) -> float:
        table = self.table
        by_point = number(text, ".")
        by_comma = number(text, ",")
        if by_point is None and by_comma is not None:
            return by_comma
        if by_point is None:
            advice = f"for a gap, write NaN or give {table.options.ask('missing')}"
            if table.options.holds == "readings" and table.labels[column].role in (None, "value"):
                advice = f"write ND or <0.01 for a non-detect; {advice}"
            if text[:1] in (">", "≥"):
                advice = "a reading over the sensor's range cannot be fitted; write NaN to omit it"
            return self._refuse(row, column, "is not a number", advice)
        if by_comma is None or by_comma == by_point:
            return by_point
        mark = self._mark(column)
        advice = f"give the decimal mark with {table.options.ask('decimal')}"
        if mark is None and "," in text and table.delimiter != ";":
            return self._refuse(row, column, f"may be {by_comma:g} or {by_point:g}", advice)
        chosen = mark or ("," if "," in text else ".")
        value = by_point if chosen == "." else by_comma
        usual = {",": ".", ";": ","}.get(table.delimiter or "")
        if chosen in text:
            doubtful = mark is None and chosen == "." and usual == ","
        else:  # the other mark is taken to group thousands
            doubtful = not table.decimal and chosen != usual
        if doubtful and not table.options.decimal:
            self._warn_once(
                "mark", row, column, f"is read as {value:g}; if that is wrong, {advice}"
            )
        return value

    def _refuse(self, row: int, column: int, fault: str, advice: str) -> float:
        if not self._optional:
            raise InputError(f"{self._where(row, column)} {fault}: {advice}")
        self._warn_once("gap", row, column, f"{fault}, and such cells are taken as gaps")
        return math.nan

    def _warn_once(self, topic: str, row: int, column: int, message: str) -> None:
        if topic not in self._warned:
            self._warned.add(topic)
            warn(f"{self._where(row, column)} {message}")

    def _where(self, row: int, column: int) -> str:
        cell = str(self.table.cells[row, column])[:40]
        return f"{cell!r} on {self.table.place(row)}, column {self.table.listing([column])},"
