"""One rule for all that a file states: the user's option, else its statements, which must agree."""

import operator
import re
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from fastbilevel.errors import InputError, warn
from fastbilevel.inputs.arrays import Floats
from fastbilevel.io.tables.cells import is_reading
from fastbilevel.io.tables.headings.measures import (
    are_same,
    is_unit,
    si_scale,
    split_cell_units,
    unit_of,
)
from fastbilevel.io.tables.headings.remarks import units_after, units_for
from fastbilevel.io.tables.headings.weather import heading_units
from fastbilevel.io.tables.table import Table

_UNIT_WORD = re.compile(r"(?i)[ _.(-]*(units?|uom|einheit)\b.*")
_MAIN_ROLES = ("concentration", "wind_speed", "x", "y")


class Statement(NamedTuple):
    value: str
    where: str = "its header"

    def __str__(self) -> str:
        return f"{self.where} says {self.value}"


def in_line(value: str, line: str) -> Statement:
    return Statement(value, f"the line {line[:70]!r}")


def settled(
    subject: str,
    stated: Sequence[Statement],
    given: str | None,
    option: str,
    same: Callable[[str, str], bool] = operator.eq,
) -> str | None:
    """What is `given`, else what is `stated`, else None. `option` is how it can be given."""
    if given is not None:
        if stated and not any(same(given, statement.value) for statement in stated):
            warn(f"{subject} is taken as {given}, as given, though {stated[0]}")
        return given
    for other in stated[1:]:
        if not same(stated[0].value, other.value):
            raise InputError(f"of {subject}, {stated[0]} but {other}: say which, with {option}")
    return stated[0].value if stated else None


class ColumnUnits:
    """The different `units` of a column, with None for unstated; `which` is each row's, or all's.

    Units that stand in the cells are taken off them, so this comes before reading the numbers.
    """

    def __init__(self, table: Table, column: int, role: str, kind: str, *also: Statement) -> None:
        self._table = table
        self._column = column
        self._role = role
        self._kind = kind
        self._label = item = table.labels[column]
        self.option = table.options.ask("units", {role: "UNIT"})
        self.which = np.zeros(1, np.intp)
        header = [item.units, *item.more_units]
        if kind != "concentration" and not table.format_units(column, role):
            header.append(heading_units(item.text, kind))
        stated = [*also, *map(Statement, dict.fromkeys(filter(None, header)))]
        # What is said of the table as a whole does not gainsay a lesser column's own unit.
        shares = not stated or role in _MAIN_ROLES
        by_row = self._in_cells()
        if not by_row and (beside := self._column_of_units(shares)) is not None:
            by_row = self._in_column(beside)
            if len(set(by_row)) == 1 and by_row[0]:
                stated.insert(0, Statement(by_row[0], f"the column {table.listing([beside])}"))
        for text, line in units_for(table.remarks, item.name, role, kind) if shares else ():
            # "Concentrations in ppb" may be meant of the other columns.
            if not (stated and text != item.units and any(text == k.units for k in table.labels)):
                stated.append(in_line(text, line))
        known = [statement for statement in stated if unit_of(statement.value, kind)]
        given = self._given([statement.value for statement in known])
        heeded = known if known or given else stated[:1]
        units = settled(f"the unit of {item.text}", heeded, given, self.option, self._are_same)
        if given or not by_row:
            by_row = [given or ""] * max(len(by_row), 1)
        self.units: list[str | None] = [text or units for text in by_row]

    def assume(self, units: str, sure: bool) -> None:
        """Take `units` where none is stated, with a warning unless that is `sure`.

        It is never sure of a speed if any comment has another unit of speed.
        """
        lines = self._table.remarks if self._kind == "speed" else ()
        others = (in_line(text, line) for line in lines for text in units_after("", line, "speed"))
        other = next((own for own in others if not self._are_same(own.value, units)), None)
        if other or not sure:
            warn(
                f"the column {self._label.text} states no unit, and is taken to be in {units}"
                f"{f', though {other}' if other else ''}; give its unit with {self.option}"
            )
        self.units = [text or units for text in self.units]

    def to_si(self, values: Floats) -> Floats:
        """In SI units, or for an angle in degrees."""
        scales = [si_scale(text, self._kind) if text else (1.0, 0.0) for text in self.units]
        if None in scales:
            fault = (
                f"{self._label.text} is in {self.units[scales.index(None)]}, which is no known "
                f"unit of {self._kind}: give {self.option}"
            )
            if self._role[0] not in "xyz":
                raise InputError(f"its column {fault}")
            warn(f"positions are taken as written, as {fault}")  # as x/H in a wind tunnel
        spelt = ", ".join(dict.fromkeys(filter(None, self.units)))
        self._table.used[self._column] = f"{self._role} in {spelt}" if spelt else self._role
        factors, offsets = np.array([scale or (1.0, 0.0) for scale in scales])[self.which].T
        return np.asarray(values * factors + offsets)

    def _are_same(self, one: str, other: str) -> bool:
        return are_same(one, other, self._kind)

    def _given(self, stated: list[str]) -> str | None:
        """The user's unit, by the column's heading or its role. One to convert to settles a tie."""
        options = self._table.options
        item = self._label
        if not isinstance(options.units, str):
            near = self._role.removesuffix("_end")
            plane = "x" if near == "y" else near
            return options.unit_for(item.text, item.name, self._role, near, plane)
        wanted = [text for text in stated if self._are_same(text, options.units)]
        if not 0 < len(wanted) < len(stated):
            return None
        warn(f"{item.text} is taken to be in {options.units}, of the stated {' and '.join(stated)}")
        return wanted[0]

    def _in_cells(self) -> list[str]:
        table = self._table
        kind = self._kind
        worded = (cell for cell in set(table.sample(self._column)) if not is_reading(cell))
        if not any(split_cell_units(cell, kind)[1] for cell in worded):
            return []
        cells, self.which = table.distinct(self._column)
        table.rewrite(self._column, lambda cell: split_cell_units(cell, kind)[0])
        return [split_cell_units(cell, kind)[1] for cell in cells]

    def _in_column(self, column: int) -> list[str]:
        self._table.used[column] = "units"
        cells, self.which = self._table.distinct(column)
        return [unit_of(cell, self._kind) or cell.strip("-") for cell in cells]

    def _column_of_units(self, shares: bool) -> int | None:
        """The one that is named after this column, else the next that holds such units."""
        table = self._table
        column = self._column
        shared = []
        for k, owner in table.unit_columns.items():
            if owner == column:
                return k
            cells = set(table.sample(k)) if owner is None and shares else set()
            is_plain = self._kind == "concentration" and table.labels[k].role == "units"
            unknown = is_plain and cells and not any(map(is_unit, cells))
            if unknown or any(unit_of(cell, self._kind) for cell in cells):
                shared.append(k)
        return min(shared, key=lambda k: (k < column, abs(k - column)), default=None)


def find_unit_columns(table: Table) -> dict[int, int | None]:
    """The columns that hold units, each with the column that it is named after."""
    names = (item.name.casefold() for item in table.labels)
    index = {name: k for k, name in enumerate(names) if name and not _UNIT_WORD.search(name)}
    found = {}
    for k, (item, cell) in enumerate(zip(table.labels, table.cells[0].tolist(), strict=True)):
        if item.role in (None, "value", "other", "units") and not is_reading(cell):
            stem, count = _UNIT_WORD.subn("", item.name.casefold())
            owner = index.get(stem) if count else None
            cells = set(table.sample(k)) - {""}
            all_units = cells and all(len(cell) > 2 and is_unit(cell) for cell in cells)
            if item.role == "units" or owner is not None or all_units:
                found[k] = owner
    return found
