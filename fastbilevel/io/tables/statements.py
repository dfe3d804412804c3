"""What a file states of its units, its zone and its stamps, wherever it does.

One rule settles them all: the user's option, else the file's statements, which must agree.
"""

import operator
import re
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeAlias

import numpy as np

from fastbilevel.errors import InputError, warn
from fastbilevel.inputs.arrays import Floats
from fastbilevel.inputs.times import parse_zone
from fastbilevel.io.tables.cells import CLOCK, DATE, is_reading
from fastbilevel.io.tables.headings.labels import STAMP_WORDS, stamp_of
from fastbilevel.io.tables.headings.measures import (
    are_same,
    is_unit,
    si_scale,
    split_cell_units,
    unit_of,
    units_in_prose,
)
from fastbilevel.io.tables.headings.weather import heading_units
from fastbilevel.io.tables.table import Indices, Table

#: What is stated, and where.
Statement: TypeAlias = tuple[Any, str]

# How a comment speaks of a role, the plainest way first.
_PLACE = r"co-?ordinates?|positions?"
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
_UNIT_WORD = re.compile(r"(?i)[ _.(-]*(units?|uom|einheit)\b.*")
# Such a line tells of an event, as in "Start time: 08:00", or of what is not so.
_NO_RULE = re.compile(
    rf"(?i)(?<![+\d-]){CLOCK}|{DATE}|\b(19|20)\d\d\b|\b(not|add|subtract|convert)\b"
)
_PART = "|".join(STAMP_WORDS.values())
_SAMPLE = "interval|period|step|hour|minute|sample|averag|mean"
_OF_STAMPS = re.compile(
    rf"(?i)\b(?:(?:{_PART}) (?:of|des|der|its|their|each|the)|preceding|previous) "
    rf"(?:[\w-]+ ){{0,3}}(?:{_SAMPLE})"  # the end of each averaging period
    rf"|\b(?:{_SAMPLE})e?s?[ -](?:{_PART})\b"  # hour ending
    rf"|stamps?\b[\w ]{{0,20}}?[ :=,]+(?:{_PART})\b"  # timestamp: middle
)


def settled(
    table: Table,
    subject: str,
    stated: Sequence[Statement],
    given: Any,
    option: tuple[str, Callable[[Any], Any]],
    same: Callable[[Any, Any], bool] = operator.eq,
) -> Any:
    """What is `given`, else what is `stated`, else None.

    `option` is the keyword that gives it, and what makes an example of that from a statement.
    """
    if given is not None:
        if stated and not any(same(given, value) for value, _ in stated):
            warn(f"{subject} is taken as {given}, as given, though {_says(stated[0])}")
        return given
    for other in stated[1:]:
        if not same(stated[0][0], other[0]):
            advice = table.options.ask(option[0], option[1](other[0]))
            raise InputError(
                f"of {subject}, {_says(stated[0])} but {_says(other)}: give the right one, as "
                f"{advice}"
            )
    return stated[0][0] if stated else None


def _says(statement: Statement) -> str:
    return f"{statement[1]} says {statement[0]}"


def quoted(line: str) -> str:
    return f"the line {line[:70]!r}"


def stamp_statements(table: Table) -> list[Statement]:
    """Which part of its sample a time marks, by its heading or a sentence."""
    headings = [table.labels[k].text for k in table.times]
    stated = [(stamp, f"the heading {text}") for text in headings if (stamp := stamp_of(text))]
    times = sum(item.role == "time" for item in table.labels)
    for line in () if stated and times > 1 else table.remarks:  # else it may be of the other time
        of_times = re.search(r"(?i)stamp|\btimes?\b|zeit|\bdate|\bvalues|means|averages", line)
        stamp = stamp_of(" ".join(_OF_STAMPS.findall(line)))
        if stamp and of_times and not _NO_RULE.search(line):
            stated.append((stamp, quoted(line)))
    return stated


def zone_remarks(table: Table) -> Iterator[tuple[str, str]]:
    """Each text that a comment gives as the zone, which may be no known one, and that comment."""
    exact = [line for line in table.remarks if line.startswith("utc_offset_seconds")]
    for line in exact or table.remarks:  # Open-Meteo keeps one offset, whatever the season
        key = re.search(r"(?i)(time[ _]?zone|zeitzone|\btz|(utc|gmt)[ _]offset)\w*", line)
        if _NO_RULE.search(line) or not (key or re.search(r"(?i)\btimes?\b|stamps?|clock", line)):
            continue
        offsets = re.findall(r"\b(?:UTC|GMT) ?[+\u2212-] ?\d[\d:]*", line)
        names = re.findall(r"\b(?:[A-Z][a-z]+/[A-Z][\w/-]+|[A-Z]{2,3}T|UTC|MES?Z)\b", line)
        names = [name for name in names if key or parse_zone(name) or name in ("CST", "BST", "IST")]
        value = re.sub(r"^( ?[(\[]\w*[)\]])?[ :=,]*", "", line[key.end() :]) if key else ""
        found = offsets or ([value] if is_reading(value) else names or [value] * bool(value))
        yield from ((text, line) for text in found)


def stated_units(
    table: Table, column: int, role: str, kind: str, *also: Statement
) -> tuple[list[Any], Indices]:
    """The units of a column, None where it has none; and the index of each row's, or of all's.

    Units that stand in the cells are taken off them.
    """
    item = table.labels[column]
    beside = [item.units, *item.more_units]
    if kind != "concentration" and not table.format_units(column, role):
        beside.append(heading_units(item.text, kind))
    stated = [*also, *((text, "its header") for text in dict.fromkeys(beside) if text)]
    # What is said of the table as a whole is said of its main columns.
    shares = not stated or role in ("concentration", "wind_speed", "x", "y")
    own, which, where = _units_by_row(table, column, kind, shares)
    if len(own) == 1 and own[0]:
        stated.insert(0, (own[0], where))
    for text, line in _units_in_remarks(table, column, role, kind) if shares else ():
        # "Concentrations in ppb" may be meant of the other columns.
        if not (stated and text != item.units and any(text == k.units for k in table.labels)):
            stated.append((text, quoted(line)))
    known = [statement for statement in stated if unit_of(statement[0], kind)]
    given = _given_units(table, column, role, [text for text, _ in known])
    units = settled(
        table,
        f"the unit of {item.text}",
        known or stated[: given is None],
        given,
        ("units", lambda text: {role: text}),
        lambda one, other: are_same(one, other, kind),
    )
    if given or len(own) < 2:
        return [units], np.zeros(1, np.intp)
    return [text or units for text in own], which


def in_si(
    table: Table,
    column: int,
    role: str,
    kind: str,
    read: Callable[[], Floats],
    assume: Any,
    *also: Statement,
) -> Floats:
    """What `read` gives, in SI units or degrees. `assume(values)` names a unit that is unstated."""
    heading = table.labels[column].text
    stated, which = stated_units(table, column, role, kind, *also)
    values = read()
    if None in stated and not np.isnan(values).all():
        assumed = assume(values[~np.isnan(values)])
        stated = [text or assumed for text in stated]
    scales = [si_scale(text, kind) if text else (1.0, 0.0) for text in stated]
    if None in scales and role[0] in "xyz":  # as x/H in a wind tunnel
        odd = stated[scales.index(None)]
        warn(
            f"{heading} is taken as written: {odd!r} is no known unit of length; give "
            f"{table.options.ask('units', {role: 'UNIT'})}"
        )
        scales = [scale or (1.0, 0.0) for scale in scales]
    if None in scales:
        raise InputError(
            f"its column {heading} is in {stated[scales.index(None)]}, which is no known unit of "
            f"{kind}: give {table.options.ask('units', {role: 'UNIT'})}"
        )
    table.used[column] = f"{role} in {', '.join(filter(None, stated))}".removesuffix(" in ")
    factors, offsets = np.array(scales)[which].T
    return np.asarray(values * factors + offsets)


def warn_of_assumed(
    table: Table, column: int, role: str, units: str, kind: str, sure: bool
) -> None:
    """Say what unit is assumed; if that is `sure`, only where a comment has another."""
    lines = (line for line in table.remarks if not _OF_SOMETHING_ELSE.search(line))
    others = (
        f", though {quoted(line)} has {text}"
        for line in lines
        for text, _ in units_in_prose(line, kind)
        if kind == "speed" and not are_same(text, units, kind)
    )
    if (though := next(others, "")) or not sure:
        warn(
            f"the column {table.labels[column].text} states no unit, and is taken to be in "
            f"{units}{though}; give its unit with {table.options.ask('units', {role: 'UNIT'})}"
        )


def _given_units(table: Table, column: int, role: str, stated: list[str]) -> str | None:
    """The user's unit, by the column's heading or its role. Units to convert to settle a tie."""
    given, item = table.options.units, table.labels[column]
    if isinstance(given, str):
        wanted = [text for text in stated if are_same(text, given, "concentration")]
        if role == "concentration" and 0 < len(wanted) < len(stated):
            warn(f"{item.text} is taken to be in {given}, of the stated {' and '.join(stated)}")
            return wanted[0]
        return None
    near = role.removesuffix("_end")
    return table.options.unit_for(item.text, item.name, role, near, "x" if near == "y" else near)


def _units_by_row(
    table: Table, column: int, kind: str, shares: bool
) -> tuple[list[str], Indices, str]:
    """The different units in a column's own cells or its column of units, and each row's index."""
    if any(split_cell_units(c, kind)[1] for c in set(table.sample(column)) if not is_reading(c)):
        cells, which = table.distinct(column)
        units = [split_cell_units(cell, kind)[1] for cell in cells]
        table.rewrite(column, lambda cell: split_cell_units(cell, kind)[0])
        return [*units, ""], which, "its cells"  # the extra one lets the cells beat the heading
    if (beside := _column_of_units(table, column, kind, shares)) is None:
        return [], np.zeros(1, np.intp), ""
    table.used[beside] = "units"
    cells, which = table.distinct(beside)
    units = [unit_of(cell, kind) or cell.strip("-") for cell in cells]
    return (
        units[: 1 if len(set(units)) == 1 else None],
        which,
        f"the column {table.listing([beside])}",
    )


def _column_of_units(table: Table, column: int, kind: str, shares: bool) -> int | None:
    """The one that is named after `column`, else the next that holds such units."""
    shared = []
    for k, owner in table.unit_columns.items():
        if owner == column:
            return k
        if owner is None and shares:
            cells = set(table.sample(k))
            plain = kind == "concentration" and table.labels[k].role == "units"
            if any(unit_of(cell, kind) for cell in cells) or (
                plain and not any(map(is_unit, cells))
            ):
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
            owner = index.get(stem, k) if count else k
            cells = set(table.sample(k)) - {""}
            all_units = cells and all(len(cell) > 2 and is_unit(cell) for cell in cells)
            if item.role == "units" or owner != k or all_units:
                found[k] = None if owner == k else owner
    return found


def _units_in_remarks(table: Table, column: int, role: str, kind: str) -> list[tuple[str, str]]:
    """Each unit that a comment gives the column, by its heading or else in words; and the line."""
    name = table.labels[column].name
    start = "^" if len(name) < 3 else r"(?i)(?<!\w)"
    own = [rf"{start}{re.escape(name)}(?!\w)"] * any(
        name.lower() in r.lower() for r in table.remarks
    )
    spoken = _SPOKEN.get(role, (role.replace("_", "[ _]"),))
    for pattern in (*own, *(rf"(?i)\b(?:{words})\b" for words in spoken), r"(?i)^units?\b"):
        found = []
        for line in table.remarks:
            if mention := re.search(pattern, line):
                rest = line[mention.end() :]
                units = list(units_in_prose(rest, kind))
                around = line[: mention.start()][-24:] + " " + rest[: units[0][1] if units else 0]
                if units and not _OF_SOMETHING_ELSE.search(around):
                    clause = re.match(rf"(?s).{{{units[0][1]}}}.*?(?=[,;] |\band\b|$)", rest)
                    found += [(text, line) for text, at in units if clause and at < clause.end()]
        if found:
            return found
    return []
