"""A rectangle of text cells under labelled columns, and the record of a known format."""

import re
import unicodedata
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fastbilevel.errors import InputError, join_names, warn
from fastbilevel.io.tables.cells import decimal_marks
from fastbilevel.io.tables.headings.labels import FlagRule, Label
from fastbilevel.io.tables.options import Options

# Of StringDType. NumPy 2.2 garbles long strings under a list or a mask as an index in two
# dimensions, so use slices, `take` and `compress`.
Text = NDArray[Any]
Indices = NDArray[np.intp]

_SAMPLE_ROWS = 50
_SAMPLE_CELLS = 2000


class NoRowsError(InputError):
    """There is at most a header. `opened` says what the rows should have held."""


@dataclass(frozen=True)
class TableFormat:
    """What a format's definition, in `source`, says. The file's own statements come before it.

    Patterns match whole headings, in lower case and without spaces. The format is known where
    every pattern in one of its `marks` matches a heading, or after "#" a line above the header.
    `columns` has each role's patterns, the best first, and `units` the unit of each role, heading
    or gas: a `guess` where not all files keep to them. A `closed` format defines all its columns,
    so the others are housekeeping, and of the lines above only those that match `remarks` count.

    `header` finds the header's line where the usual rules would not, and `skipped` what is no data
    below it. `prepare` does what no record can say, or gives None for another kind of table.
    """

    name: str = ""
    source: str = ""
    marks: tuple[str, ...] = ()
    columns: Mapping[str, str] = field(default_factory=dict)
    units: Mapping[str, str] = field(default_factory=dict)
    guess: bool = False
    flags: Mapping[str, FlagRule] = field(default_factory=dict)
    timezone: str | None = None
    stamps: str | None = None
    wind_height: float | None = None
    closed: bool = False
    remarks: str = "$"
    header: str | None = None
    skipped: str | None = None
    prepare: "Callable[[Table], Table | None] | None" = None


@dataclass(frozen=True, eq=False)
class Table:
    """`cells` is (row, column); `lines` and `widths` give each row's place and its own length.

    `delimiter` is None for a workbook or a DataFrame, where `decimal` is the mark of the cells
    that are text. `remarks` are the file's titles and comments. `named` has the columns that the
    user or the format gives each role, `clock` those of each part of the time, and `unit_columns`
    those that hold units, each with the column that it is named after. `notes` and
    `used` grow as the table is read: what was found or skipped, and what each column served as.
    """

    labels: list[Label]
    cells: Text
    lines: NDArray[np.int64]
    widths: NDArray[np.int64]
    delimiter: str | None
    notes: list[str] = field(default_factory=list)
    remarks: list[str] = field(default_factory=list)
    has_header: bool = True
    guessed_encoding: bool = False
    transposed: bool = False
    decimal: str | None = None
    probes: NDArray[np.float64] | None = None
    options: Options = field(default_factory=Options)
    format: TableFormat = field(default_factory=TableFormat)
    named: dict[str, list[int]] = field(default_factory=dict)
    clock: dict[str, int] = field(default_factory=dict)
    unit_columns: dict[int, int | None] = field(default_factory=dict)
    used: dict[int, str] = field(default_factory=dict)

    @cached_property
    def decimal_marks(self) -> set[str]:
        """The decimal mark that is given, or those that the first cells prove."""
        top = self.cells[: max(1, _SAMPLE_CELLS // len(self.labels)), :_SAMPLE_CELLS]
        given = self.options.decimal or self.decimal
        return {given} if given else decimal_marks(top.ravel().tolist())

    @property
    def times(self) -> list[int]:
        return list(self.clock.values())

    def sample(self, column: int) -> list[str]:
        """Some cells from the whole length of a column."""
        # An odd step, so that two or four inlets in turn all show.
        return list(self.cells[:: len(self.cells) // _SAMPLE_ROWS | 1, column].tolist())

    def distinct(self, column: int) -> tuple[list[str], Indices]:
        """A column's different cells in order of appearance, and each row's index into them."""
        cells = self.cells[:, column].tolist()
        index = {cell: k for k, cell in enumerate(dict.fromkeys(cells))}
        return list(index), np.fromiter(map(index.__getitem__, cells), np.intp, len(cells))

    def rewrite(self, column: int, change: Callable[[str], str]) -> None:
        """Change the cells of a column, in place."""
        cells, which = self.distinct(column)
        self.cells[:, column] = np.array([change(c) for c in cells], self.cells.dtype).take(which)

    def rows(self, keep: NDArray[np.bool_], why_not: str = "") -> "Table":
        if keep.all():
            return self
        if why_not:
            self.notes.append(f"{np.sum(~keep)} rows are left out, as {why_not}")
        if not keep.any():
            raise InputError(f"every row is left out, as {why_not}") if why_not else NoRowsError()
        cells = self.cells.compress(keep, axis=0)
        return replace(self, cells=cells, lines=self.lines[keep], widths=self.widths[keep])

    def unused(self) -> list[int]:
        return [k for k in range(len(self.labels)) if k not in self.used]

    def columns_like(self, pattern: str) -> list[int]:
        """The columns whose headings, in lower case and without spaces, match `pattern`."""
        whole = re.compile(pattern).fullmatch
        return [
            k for k, item in enumerate(self.labels) if whole(item.text.lower().replace(" ", ""))
        ]

    def format_units(self, column: int, role: str) -> str | None:
        """The format's unit for a column, if that has the format's own heading for its role."""
        units = self.format.units
        if column not in self.columns_like(self.format.columns.get(role, "").replace(" ", "|")):
            return None
        return units.get(self.labels[column].text.lower(), units.get(role))

    @contextmanager
    def optional(self, subject: str) -> Iterator[None]:
        """What cannot be read within is left out, with a warning."""
        try:
            yield
        except InputError as error:
            warn(f"{subject} left out: {error}")

    def with_role(self, role: str, taken: Collection[int | None] = ()) -> list[int]:
        """The columns, other than those `taken`, whose headings suit `role` best."""
        free = (pair for pair in enumerate(self.labels) if pair[0] not in taken)
        ranks = {k: item.rank for k, item in free if item.role == role}
        best = min(ranks.values(), default=0)
        return [k for k, rank in ranks.items() if rank == best]

    def assign(self, columns: Iterable[int], role: str | None, rank: int = 0) -> None:
        for k in columns:
            self.labels[k] = replace(self.labels[k], role=role, rank=rank)

    def find(self, heading: object) -> int:
        """The column with this heading: exactly, or else without its units or letter case."""
        wanted = unicodedata.normalize("NFC", str(heading).strip())
        for fold in (str, str.casefold):
            for part in ("text", "name"):
                names = [fold(getattr(item, part)) for item in self.labels]
                if names.count(fold(wanted)) > 1:
                    raise InputError(f"several columns are called {wanted!r}; rename all but one")
                if fold(wanted) in names:
                    return names.index(fold(wanted))
        raise InputError(f"no column is called {wanted!r}; there are {self.listing()}")

    def place(self, row: int) -> str:
        kind = "column" if self.transposed else "line" if self.delimiter else "row"
        return f"{kind} {self.lines[row]}"

    def listing(self, columns: Iterable[int] | None = None) -> str:
        chosen = range(len(self.labels)) if columns is None else columns
        return join_names((self.labels[k].text or f"(column {k + 1})" for k in chosen), most=12)

    def ask_for(self, *roles: str) -> str:
        """The option that names the columns of these roles."""
        return self.options.ask("columns", dict.fromkeys(roles, "HEADING"))

    def require(self, column: int) -> None:
        """Refuse a row that stops before `column`."""
        short = np.flatnonzero(self.widths <= column)
        if short.size:
            raise InputError(
                f"{self.place(short[0])} stops after {self.widths[short[0]]} of {len(self.labels)} "
                "fields: the file is cut short, or a missing value needs writing as NaN"
            )
