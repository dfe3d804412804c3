"""A rectangle of text cells under labelled columns."""

import datetime as dt
import unicodedata
from collections.abc import Collection, Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fastbilevel.errors import InputError, join_names
from fastbilevel.io.tables.cells import decimal_marks
from fastbilevel.io.tables.headings.labels import Label

# Of StringDType. NumPy 2.2 garbles long strings under a list or a mask as an index in two
# dimensions, so use slices, `take` and `compress`.
Text = NDArray[Any]

_SAMPLE_ROWS = 50
_SAMPLE_CELLS = 2000


@dataclass(frozen=True, eq=False)
class Table:
    """`cells` is (row, column); `lines` and `widths` give each row's place and its own length.

    `delimiter` is None for a workbook or a DataFrame. `notes` say what was found and skipped on
    the way here. A `declared` format has settled every column's role, and which columns are the
    `clock`; it may give the clock's `zone`, or the places of `probes`. Where only some cells are
    text, as in a workbook, `decimal` is the mark that those use.
    """

    labels: list[Label]
    cells: Text
    lines: NDArray[np.int64]
    widths: NDArray[np.int64]
    delimiter: str | None
    notes: list[str] = field(default_factory=list)
    has_header: bool = True
    guessed_encoding: bool = False
    title_units: str | None = None
    transposed: bool = False
    decimal: str | None = None
    declared: str | None = None
    clock: list[int] | None = None
    zone: dt.timedelta | None = None
    probes: NDArray[np.float64] | None = None

    @cached_property
    def decimal_marks(self) -> set[str]:
        """The decimal marks that the first cells prove."""
        top = self.cells[: max(1, _SAMPLE_CELLS // len(self.labels)), :_SAMPLE_CELLS]
        return {self.decimal} if self.decimal else decimal_marks(top.ravel().tolist())

    def sample(self, column: int) -> list[str]:
        """Some cells from the whole length of a column."""
        # An odd step, so that two or four inlets in turn all show.
        return list(self.cells[:: len(self.cells) // _SAMPLE_ROWS | 1, column].tolist())

    def with_roles(self, columns: Collection[int], role: str, rank: int = 0) -> "Table":
        labels = list(self.labels)
        for k in columns:
            labels[k] = replace(labels[k], role=role, rank=rank)
        return replace(self, labels=labels)

    def place(self, row: int) -> str:
        kind = "column" if self.transposed else "line" if self.delimiter else "row"
        return f"{kind} {self.lines[row]}"

    def rows(self, keep: NDArray[np.bool_]) -> "Table":
        if keep.all():
            return self
        cells = self.cells.compress(keep, axis=0)
        return replace(self, cells=cells, lines=self.lines[keep], widths=self.widths[keep])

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

    def has(self, heading: str) -> bool:
        return any(item.name.casefold() == heading for item in self.labels)

    def distinct(self, column: int) -> tuple[list[str], NDArray[np.intp]]:
        """A column's different cells in order of appearance, and each row's index into them."""
        cells = self.cells[:, column].tolist()
        index = {cell: k for k, cell in enumerate(dict.fromkeys(cells))}
        return list(index), np.fromiter(map(index.__getitem__, cells), np.intp, len(cells))

    def with_role(self, role: str, taken: Collection[int | None] = ()) -> list[int]:
        """The columns, other than those `taken`, whose headings suit `role` best."""
        free = (pair for pair in enumerate(self.labels) if pair[0] not in taken)
        ranks = {k: item.rank for k, item in free if item.role == role}
        best = min(ranks.values(), default=0)
        return [k for k, rank in ranks.items() if rank == best]

    def listing(self, columns: Iterable[int] | None = None) -> str:
        chosen = range(len(self.labels)) if columns is None else columns
        return join_names((self.labels[k].text or f"(column {k + 1})" for k in chosen), most=12)

    def require(self, column: int) -> None:
        """Refuse a row that stops before `column`."""
        short = np.flatnonzero(self.widths <= column)
        if short.size:
            raise InputError(
                f"{self.place(short[0])} stops after {self.widths[short[0]]} of {len(self.labels)} "
                "fields: the file is cut short, or a missing value needs writing as NaN"
            )
