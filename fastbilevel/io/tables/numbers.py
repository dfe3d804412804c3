"""Columns of text as numbers, with the gaps and non-detects that their cells or flags mark."""

import math
from collections.abc import Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fastbilevel.errors import InputError, join_names, warn
from fastbilevel.inputs.arrays import Floats
from fastbilevel.io.tables.cells import (
    folded,
    is_missing,
    label_text,
    non_detect_limit,
    only_mark,
    parse_number,
)
from fastbilevel.io.tables.headings import Label
from fastbilevel.io.tables.table import Indices, Options, Table, Text

# -999 to -999999.9999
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

    In an `optional` column, a cell that is no number is a gap, with a warning. `gaps` are more
    marks of one, beside the user's.
    """

    def __init__(self, table: Table, optional: bool = False, gaps: Sequence[str] = ()) -> None:
        self.table = table
        self._optional = optional
        self._gap_words = set()
        self._gap_codes = list(MISSING_CODES)
        for mark in (*(table.options.missing or ()), *gaps):
            text = folded(str(mark))
            if (code := parse_number(text)) is None:
                self._gap_words.add(text)
            else:
                self._gap_codes.append(code)
        self._table_mark = min(table.decimal_marks) if len(table.decimal_marks) == 1 else None
        self._column_marks: dict[int, str | None] = {}
        self._warned: set[str] = set()

    def readings(self, columns: list[int]) -> Numbers:
        """Measurements, in which -999 and the like are missing."""
        numbers = self.plain(columns)
        gaps = np.isin(numbers.values, self._gap_codes) & ~numbers.undetected
        gaps |= np.abs(numbers.values) >= _FILL_VALUE
        numbers.values[gaps] = np.nan
        return numbers

    def plain(self, columns: list[int]) -> Numbers:
        """The numbers as they are written, in which -999 is a number."""
        if not self._optional:
            self.table.require_column(max(columns))
        cells = self.table.cells.take(columns, axis=1)
        mark = self._decimal_mark(columns[0]) if len(columns) == 1 else self._table_mark
        if mark is None and len(columns) > 1 and (np.strings.find(cells, ",") >= 0).any():
            each = [self.plain([column]) for column in columns]  # each has its own mark
            return Numbers(*(np.hstack(part) for part in zip(*each, strict=True)))
        flat = cells.reshape(-1)
        values = np.empty(flat.size)
        limits = np.full(flat.size, np.nan)
        undetected = np.zeros(flat.size, dtype=bool)
        for start in range(0, flat.size, _BATCH):
            batch = slice(start, start + _BATCH)
            for k in start + self._convert_batch(flat[batch], mark, values[batch]):
                row, at = divmod(k, len(columns))
                values[k], undetected[k], limits[k] = self._parse_cell(flat[k], row, columns[at])
        for k in np.flatnonzero(np.isinf(values)).tolist():
            if values[k] not in self._gap_codes:
                row, at = divmod(k, len(columns))
                self._refuse(row, columns[at], "is infinite", "write NaN if it is missing")
            values[k] = np.nan
        shape = cells.shape
        return Numbers(values.reshape(shape), undetected.reshape(shape), limits.reshape(shape))

    def warn_of_codes(self, values: Floats, columns: list[int]) -> None:
        """Point out a value such as -99 or 9999 that is far from the rest of its column."""
        coded = np.isin(values, _DOUBTFUL_CODES)
        if not coded.any():
            return
        largest_other = np.nanmax(np.abs(np.where(coded, 0, values)), axis=0, initial=0)
        far = np.argwhere(coded & ((values < 0) | (values > 10 * largest_other)))
        if len(far):
            row, k = far[0]
            warn(
                f"{self._cell_name(row, columns[k])} is taken as a reading; "
                f"if it marks a gap, give it as {self.table.options.ask('missing')}"
            )

    def _decimal_mark(self, column: int) -> str | None:
        """The decimal mark of a column; None where nothing settles it."""
        if self._table_mark is None and column not in self._column_marks:
            self._column_marks[column] = only_mark(self.table.cells[:_BATCH, column].tolist())
        return self._table_mark or self._column_marks[column]

    def _convert_batch(self, cells: Text, mark: str | None, out: Floats) -> Indices:
        """Put the plain numbers among `cells` into `out`, and return where the others are."""
        with suppress(ValueError):
            out[:] = self._convert_plain(cells, mark)
            return np.empty(0, np.intp)
        plain = (np.strings.lstrip(cells, "0123456789.,+-eE") == "") & (cells != "-")
        with suppress(ValueError):
            out[plain] = self._convert_plain(cells[plain], mark)
            return np.flatnonzero(~plain)
        return np.arange(len(cells))

    def _convert_plain(self, cells: Text, mark: str | None) -> Floats:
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

    def _parse_cell(self, cell: str, row: int, column: int) -> tuple[float, bool, float]:
        """The value, whether it is a non-detect, and its limit."""
        text = folded(cell)
        if is_missing(text) or text in self._gap_words:
            return math.nan, False, math.nan
        limit = non_detect_limit(text)
        if limit is not None:
            return 0.0, True, self._parse_number(limit, row, column) if limit else math.nan
        return self._parse_number(text, row, column), False, math.nan

    def _parse_number(self, text: str, row: int, column: int) -> float:
        by_point = parse_number(text, ".")
        by_comma = parse_number(text, ",")
        if by_point is None:
            return self._refuse_text(text, row, column) if by_comma is None else by_comma
        if by_comma is None or by_comma == by_point:
            return by_point
        table = self.table
        mark = self._decimal_mark(column)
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

    def _refuse_text(self, text: str, row: int, column: int) -> float:
        table = self.table
        advice = f"for a gap, write NaN or give {table.options.ask('missing')}"
        if text.startswith((">", "≥")):
            advice = "a reading over the sensor's range cannot be fitted; write NaN to omit it"
        elif table.options.holds == "readings" and table.labels[column].role in (
            None,
            "concentration",
        ):
            advice = f"write ND or <0.01 for a non-detect; {advice}"
        return self._refuse(row, column, "is not a number", advice)

    def _refuse(self, row: int, column: int, fault: str, advice: str) -> float:
        if not self._optional:
            raise InputError(f"{self._cell_name(row, column)} {fault}: {advice}")
        self._warn_once("gap", row, column, f"{fault}, and such cells are taken as gaps")
        return math.nan

    def _warn_once(self, topic: str, row: int, column: int, message: str) -> None:
        if topic not in self._warned:
            self._warned.add(topic)
            warn(f"{self._cell_name(row, column)} {message}")

    def _cell_name(self, row: int, column: int) -> str:
        cell = str(self.table.cells[row, column])[:40]
        return f"{cell!r} on {self.table.row_name(row)}, column {self.table.column_name(column)},"


# Flags: columns that say whether a sample counts, and whether anything was detected.

_YES = ("true", "t", "yes", "y", "1")
_NO = ("false", "f", "no", "n", "0")
_BY_WORD = {
    **dict.fromkeys(("ok", "good", "valid", "pass", "passed", "normal", "online"), "kept"),
    **dict.fromkeys(("value", "blank", "detected", "detect", "=", "j", "0"), "kept"),
    **dict.fromkeys(("<", "u", "uj"), "undetected"),
    **dict.fromkeys(("invalid", "bad", "missing", "rejected", "fault", "error"), "rejected"),
    **dict.fromkeys(("fail", "failed", "offline", "calibration", "calibrating"), "rejected"),
}
ICOS_FLAGS = {**dict.fromkeys("UOR", "kept"), **dict.fromkeys("NKH", "rejected")}
# What yes and no mean under a heading that asks a question.
_BY_ANSWER = {
    "valid": ("kept", "rejected"),
    "detected": ("kept", "undetected"),
    "censored": ("undetected", "kept"),
}
_NEGATED_QUESTIONS = ("invalid", "undetected", "not detected", "uncensored")


class Flags:
    """One column of flags. Codes with no agreed meaning get a warning, and change nothing."""

    def __init__(self, table: Table, column: int) -> None:
        label = table.labels[column]
        table.used[column] = "flag"
        cells, which = table.distinct(column)
        meanings = _flag_meanings([label_text(cell) for cell in cells], label, table.options)
        self._undetected = np.array([meaning == "undetected" for meaning in meanings])[which]
        self.rejected = np.array([meaning == "rejected" for meaning in meanings])[which]
        if count := self.rejected.sum():
            table.notes.append(f"{count} rows are left out, as {label.text} marks them as bad")

    def apply(self, samples: Numbers, columns: list[int]) -> None:
        """Change these columns of `samples` in place.

        Laboratories write a non-detect as its limit, with "<" or "U" in the next column.
        """
        below = (np.flatnonzero(self._undetected)[:, None], columns)
        stated = samples.undetected[below]
        samples.limits[below] = np.where(stated, samples.limits[below], samples.values[below])
        samples.values[below] = 0.0
        samples.undetected[below] = True
        rejected = (np.flatnonzero(self.rejected)[:, None], columns)
        samples.values[rejected] = np.nan
        samples.limits[rejected] = np.nan


def _flag_meanings(flags: list[str], label: Label, options: Options) -> list[str | None]:
    """For each flag "kept", "undetected" or "rejected"; None if it has no agreed meaning."""
    heading = label.name.lower()
    if label.rule:
        meanings = [label.rule.meaning(flag) for flag in flags]
    elif "O" in flags and ICOS_FLAGS.keys() >= set(flags):
        meanings = [ICOS_FLAGS[flag] for flag in flags]
    else:
        meanings = [_usual_meaning(folded(flag), heading) for flag in flags]
        if "U" in flags and "kept" not in meanings and "flag" in heading:
            warn(
                f"{label.text} = U is taken as a non-detect, as laboratories use it; if it marks "
                f"good data, as in ICOS files, give {options.ask('columns', {'flag': None})}"
            )
    unknown = [flag for flag, meaning in zip(flags, meanings, strict=True) if meaning is None]
    if unknown and len(set(flags)) > 1:
        warn(
            f"rows with {label.text} = {join_names(unknown, most=4)} are used "
            f"like the others; keep only the good ones with {options.ask('where')}"
        )
    return meanings


def _usual_meaning(flag: str, heading: str) -> str | None:
    for question, (if_yes, if_no) in _BY_ANSWER.items():
        if flag in _YES + _NO and heading.endswith(question):
            says_yes = flag in (_NO if heading.endswith(_NEGATED_QUESTIONS) else _YES)
            return if_yes if says_yes else if_no
    if non_detect_limit(flag) is not None:
        return "undetected"
    return _BY_WORD.get(flag.rstrip("."), "kept" if is_missing(flag) else None)
