"""One rule for all that a file states, and that rule applied to the units of a column.

The user's option holds. Without one the file's statements hold, and they must agree.
"""

import math
import operator
import re
from collections.abc import Callable, Iterator, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from fastbilevel.errors import InputError, warn
from fastbilevel.inputs.arrays import Floats
from fastbilevel.io.tables.cells import is_reading, is_unit, si_scale, split_cell_units, unit_of
from fastbilevel.io.tables.headings import heading_units
from fastbilevel.io.tables.table import Table
from fastbilevel.units import same_units

_MAIN_ROLES = ("concentration", "wind_speed", "x", "y")


class Statement(NamedTuple):
    value: str
    where: str = "its header"

    def __str__(self) -> str:
        return f"{self.where} says {self.value}"


def in_line(value: str, line: str) -> Statement:
    return Statement(value, f"the line {line[:70]!r}")


def in_column(value: str, table: Table, column: int) -> Statement:
    return Statement(value, f"the column {table.column_name(column)}")


def given_or_stated(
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
    """The different `units` of a column, with None for unstated.

    `which` is each row's index into them, or a single index for all rows. Units that stand in the
    cells are taken off them, so this comes before reading the numbers.
    """

    def __init__(self, table: Table, column: int, role: str, kind: str, *also: Statement) -> None:
        self._table = table
        self._column = column
        self._role = role
        self._kind = kind
        self._label = table.labels[column]
        self.option = table.options.ask("units", {role: "UNIT"})
        self.which = np.zeros(1, np.intp)
        stated = [*also, *self._in_header()]
        # What is said of the table as a whole does not gainsay a lesser column's own unit.
        heeds_table = not stated or role in _MAIN_ROLES
        by_row = self._in_cells()
        if not by_row and (beside := self._column_of_units(heeds_table)) is not None:
            by_row = self._in_column(beside)
            if len(set(by_row)) == 1 and by_row[0]:
                stated.insert(0, in_column(by_row[0], table, beside))
        if heeds_table:
            self._add_remarks(stated)
        known = [statement for statement in stated if unit_of(statement.value, kind)]
        given = self._given([statement.value for statement in known])
        heeded = known if known or given else stated[:1]
        subject = f"the unit of {self._label.text}"
        units = given_or_stated(subject, heeded, given, self.option, self._are_same)
        by_row = by_row or [""]
        self.units: list[str | None] = [given or text or units for text in by_row]

    def assume(self, units: str, sure: bool) -> None:
        """Take `units` where none is stated, with a warning unless that is `sure`.

        It is never sure of a speed if any comment has another unit of speed.
        """
        other = self._other_speed_in_remarks(units) if self._kind == "speed" else None
        if other or not sure:
            objection = f", though {other}" if other else ""
            warn(
                f"the column {self._label.text} states no unit, and is taken to be in {units}"
                f"{objection}; give its unit with {self.option}"
            )
        self.units = [text or units for text in self.units]

    def to_si(self, values: Floats) -> Floats:
        """The column's `values`, one a row, in SI units, or for an angle in degrees."""
        scales = [si_scale(text, self._kind) if text else (1.0, 0.0) for text in self.units]
        if None in scales:
            fault = (
                f"{self._label.text} is in {self.units[scales.index(None)]}, which is no known "
                f"unit of {self._kind}: give {self.option}"
            )
            if self._role.removesuffix("_end") not in ("x", "y", "z"):
                raise InputError(f"its column {fault}")
            warn(f"positions are taken as written, as {fault}")  # as x/H in a wind tunnel
        spelt = ", ".join(dict.fromkeys(filter(None, self.units)))
        self._table.used[self._column] = f"{self._role} in {spelt}" if spelt else self._role
        factors, offsets = np.array([scale or (1.0, 0.0) for scale in scales])[self.which].T
        return np.asarray(values * factors + offsets)

    def _are_same(self, one: str, other: str) -> bool:
        if self._kind == "concentration":
            return same_units(one, other)
        one_scale = si_scale(one, self._kind)
        other_scale = si_scale(other, self._kind)
        if one_scale is None or other_scale is None:
            return one == other
        return math.isclose(sum(one_scale), sum(other_scale), rel_tol=1e-5)  # as both kinds of feet

    def _given(self, stated: list[str]) -> str | None:
        """The user's unit, by the column's heading or its role. One to convert to settles a tie."""
        options = self._table.options
        label = self._label
        if not isinstance(options.units, str):
            near = self._role.removesuffix("_end")
            plane = "x" if near == "y" else near
            return options.unit_for(label.text, label.name, self._role, near, plane)
        wanted = [text for text in stated if self._are_same(text, options.units)]
        if not 0 < len(wanted) < len(stated):
            return None
        warn(
            f"{label.text} is taken to be in {options.units}, of the stated {' and '.join(stated)}"
        )
        return wanted[0]

    def _in_header(self) -> list[Statement]:
        label = self._label
        texts = [label.units, *label.more_units]
        if self._kind != "concentration" and not self._table.format_units(self._column, self._role):
            texts.append(heading_units(label.text, self._kind))
        return [Statement(text) for text in dict.fromkeys(texts) if text]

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

    def _column_of_units(self, heeds_table: bool) -> int | None:
        """The one that is named after this column, else the next that holds such units."""
        table = self._table
        column = self._column
        shared = []
        for k, owner in table.unit_columns.items():
            if owner == column:
                return k
            if owner is None and heeds_table and self._may_hold_its_units(k):
                shared.append(k)
        return min(shared, key=lambda k: (k < column, abs(k - column)), default=None)

    def _may_hold_its_units(self, column: int) -> bool:
        """Units of this kind will do; for readings also unknown ones, under a heading of units."""
        cells = set(self._table.sample(column))
        if any(unit_of(cell, self._kind) for cell in cells):
            return True
        is_headed = self._table.labels[column].role == "units"
        return self._kind == "concentration" and is_headed and not any(map(is_unit, cells))

    def _add_remarks(self, stated: list[Statement]) -> None:
        table = self._table
        for text, line in _units_in_remarks(
            table.remarks, self._label.name, self._role, self._kind
        ):
            # "Concentrations in ppb" may be meant of the other columns.
            in_header = any(text == label.units for label in table.labels)
            is_of_others = in_header and text != self._label.units
            if not (stated and is_of_others):
                stated.append(in_line(text, line))

    def _other_speed_in_remarks(self, units: str) -> Statement | None:
        for line in self._table.remarks:
            for text in _units_after("", line, "speed"):
                if not self._are_same(text, units):
                    return in_line(text, line)
        return None


# Units in the sentences of titles and comments.

_PLACE = r"co-?ordinates?|positions?"
# How a comment speaks of a role, the plainest way first.
_SPOKEN = {
    "concentration": (r"concentrations?|readings?|values?|(mole|mixing) \w+|units?",),
    "wind_speed": (r"(wind[ _]?)?(speeds?|velocit\w+)|windgeschw\w+|windsnelheid", "winds?"),
    "wind_from": (r"(wind[ _]?)?dir(ections?)?|windricht\w+",),
    "temperature": (r"temp(eratur\w*)?",),
    "pressure": (r"pressures?|luftdruck",),
    **dict.fromkeys(("wind_east", "wind_north", "wind_west"), (r"winds?|velocit\w+",)),
    **dict.fromkeys(("x", "y", "x_end", "y_end"), (r"(east|north)ings?", _PLACE)),
    **dict.fromkeys(("z", "z_end"), (r"heights?", _PLACE)),
}
_OF_SOMETHING_ELSE = re.compile(
    r"(?i)\b(accura|resol|precis|uncertain|thresh|limit|calibrat|backg|basel|gust|friction|soil"
    r"|water|dew|vapou?r|humid)"
)
_TOKEN = re.compile(r"(?:[^\s,;:=()\[\]\"]|(?<=\d),(?=\d))+")


def _units_in_remarks(
    lines: Sequence[str], name: str, role: str, kind: str
) -> list[tuple[str, str]]:
    """Each unit that is given to the column `name`, or else to its `role`; each with its line."""
    if not lines:
        return []
    spoken = _SPOKEN.get(role, (role.replace("_", "[ _]"),))
    mentions = [*(rf"(?i)\b(?:{phrase})(\b|_units?)" for phrase in spoken), r"(?i)^units?\b"]
    if any(name.lower() in line.lower() for line in lines):
        mentions.insert(0, _mention_of(name))
    for mention in mentions:
        if found := [(text, line) for line in lines for text in _units_after(mention, line, kind)]:
            return found
    return []


def _mention_of(name: str) -> str:
    """The pattern of a column's name in a sentence. The shorter the name, the stricter it is."""
    pattern = rf"(?<!\w){re.escape(name)}(_units?|(?!\w))"
    if len(name) > 2:
        return f"(?i){pattern}"
    return pattern if len(name) == 2 else rf"^{pattern}|{pattern}(?= ?[(\[])"


@lru_cache(1024)
def _units_after(mention: str, line: str, kind: str) -> list[str]:
    """The units in the first clause that has any, after the pattern `mention`."""
    match = re.search(mention, line)
    rest = line[match.end() :][:500] if match else ""
    found = list(_units_in(rest, kind))
    if not (match and found):
        return []
    first = found[0][1]
    if _OF_SOMETHING_ELSE.search(f"{line[: match.start()][-24:]} {rest[:first]}"):
        return []
    clause = re.split(r"[,;] |\band\b", rest[first:])[0]
    return [units for units, start in found if start < first + len(clause)]


def _units_in(text: str, kind: str) -> Iterator[tuple[str, int]]:
    """Each unit of a kind and where it starts, but not in "at 10 m", "from knots" or "(ft): 30"."""
    tokens = list(_TOKEN.finditer(text))
    end = 0
    for k, first in enumerate(tokens):
        before = text[: first.start()]
        if first.start() < end or re.search(r"(\d|\bfrom) $", before):
            continue
        introduced = re.search(r"(^|\bin|[:=,(\[])\s*$", before)
        for last in reversed(tokens[k : k + 5]):
            run = text[first.start() : last.end()].rstrip(".")
            is_plain = introduced or (len(run) > 1 and kind != "length")
            has_value = re.fullmatch(r"[)\]]?\s*[:=,]\s*-?[\d.,]+\s*", text[last.end() :])
            if (units := unit_of(run, kind)) and is_plain and not has_value:
                yield units, first.start()
                end = last.end()
                break
