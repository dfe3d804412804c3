"""What the cells of a column look like: readings, words, or numbers that stand for names."""

import re
from itertools import pairwise

from fastbilevel.errors import InputError
from fastbilevel.io.tables.cells import folded, is_missing, is_reading, is_time, label_text
from fastbilevel.io.tables.headings.housekeeping import COUNTERS
from fastbilevel.io.tables.headings.labels import label
from fastbilevel.io.tables.table import Table

_SUFFIXED = re.compile(r"(.{1,100}?)[ _.-]+([^\W\d_]{2,20})")


class NoReadingsError(InputError):
    """No column looks like readings; the table may still hold sensors or weather."""


def could_be_readings(table: Table, column: int) -> bool:
    item = table.labels[column]
    if item.role not in (None, "value", "inlet") or is_inlet(table, column):
        return False
    cells = table.sample(column)
    if item.doubtful and COUNTERS.intersection(item.words) and _counts_up(cells):
        return False
    return any(map(is_reading, cells)) or all(is_missing(folded(cell)) for cell in cells)


def is_inlet(table: Table, column: int) -> bool:
    """Whether a column says which inlet is open. "Port" beside "Starboard" holds readings."""
    item = table.labels[column]
    if item.role != "inlet":
        return False
    cells = table.sample(column)
    numbered = are_counts(cells, digits=2) and any(other.role == "value" for other in table.labels)
    return item.rank == 0 or is_text(cells) or numbered


def companions(table: Table) -> dict[int, tuple[int, str]]:
    """For each column such as "A1_flag" or "A1 LOD" beside "A1": that column, and its own role."""
    index = {item.name.casefold(): k for k, item in enumerate(table.labels)}
    found = {}
    for k, item in enumerate(table.labels):
        match = item.name[-1:].isalpha() and _SUFFIXED.fullmatch(item.name.casefold())
        if match and match[1] in index and table.labels[index[match[1]]].role in (None, "value"):
            role = label(match[2]).role
            if role in ("limit", "background", "flag", "units"):
                found[k] = index[match[1]], role
    return found


def _counts_up(cells: list[str]) -> bool:
    steps = (int(b) > int(a) for a, b in pairwise(cells))
    return len(cells) > 2 and all(map(str.isdecimal, cells)) and all(steps)


def is_text(cells: list[str]) -> bool:
    """Whether most cells are words, or numbers that only a name would be written as."""
    words = [
        (not is_reading(cell) and not is_time(cell) and not is_missing(folded(cell)))
        or (cell.isdigit() and len(cell) > 1 and cell[0] == "0")
        for cell in cells
    ]
    return 2 * sum(words) >= len(cells)


def are_counts(cells: list[str], digits: int = 20) -> bool:
    """Whether the cells, gaps aside, are whole numbers of at most so many digits."""
    texts = (label_text(cell) for cell in cells if not is_missing(folded(cell)))
    verdicts = (text.isdigit() and len(text) <= digits for text in texts)
    return next(verdicts, False) and all(verdicts)
