"""Which of the first rows is the header, among titles, comments and rows of units."""

import itertools
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

from fastbilevel.io.tables.cells import folded, is_missing, is_reading, is_time
from fastbilevel.io.tables.headings.labels import label
from fastbilevel.io.tables.headings.measures import is_unit

SAMPLE_ROWS = 300
COMMENT_MARKS = ("#", "%", "!", "//")
_SAMPLE_COLUMNS = 64
_KEYS = {"sensor", "time", "date"}
_NO_PROOF = {None, "other", "timezone", "crs"}
_RULE = re.compile(r"[-=_+:| ]*(---|===|--:|:--)[-=_+:| ]*")

Row = Sequence[str]


@dataclass(frozen=True)
class Header:
    """`index` is None for a table with no header.

    `roles` counts its known headings, and `rows` the rows of data that agree in width.
    """

    index: int | None
    roles: int
    fits: bool
    several_columns: bool
    rows: int
    is_comment: bool = False

    @property
    def merit(self) -> tuple[int, ...]:
        """The greater, the likelier that the text was split by the right separator."""
        convincing = self.fits and self.roles > 0 and self.rows > 0
        plain = convincing and not self.is_comment
        return convincing, plain, self.roles, self.fits, self.several_columns, self.rows


def find_header(rows: Sequence[Row]) -> Header:
    """Pick the row with the most known headings, or else the row of text above the numbers."""
    data = [k for k, row in enumerate(rows) if has_data(row) and not is_comment(row)]
    widths = Counter(len(rows[k]) for k in reversed(data))
    width, agreeing = widths.most_common(1)[0] if data else (0, 0)
    used = Counter(used_width(rows[k]) for k in reversed(data)).most_common(1)[0][0] if data else 0

    def fits(row: Row) -> bool:
        return used_width(row) == used or (len(row) == width and used_width(row) > used)

    ranks = {
        k: (not has_data(row), fits(headings(row)), not is_comment(row), *known)
        for k, row in enumerate(rows)
        if (known := _known_roles(headings(row)))[0]
        and (fits(headings(row)) or (known[0] > 1 and not is_comment(row)) or not data)
    }
    ranks = {k: rank for k, rank in ranks.items() if k - 1 not in ranks or not _is_units(rows[k])}
    if ranks:
        best = max(ranks.values())
        first = next(k for k, rank in ranks.items() if rank == best)
        # Of equals, a title comes before the header, and a second table after some data.
        body = next((k for k in data if k > first), len(rows))
        index = max(k for k, rank in ranks.items() if rank == best and k < body)
        below = sum(len(rows[k]) == width for k in data if k > index)  # "Mast 1" splits into data
        return Header(index, best[3], best[1], width > 1, below, is_comment(rows[index]))

    body = next((k for k in data if used_width(rows[k]) == used), len(rows))
    if body == 0 and len(data) > 1 and not rows[0][0] and all(rows[k][0] for k in data[1:]):
        body = 1  # pandas heads a Series with ",0"
    above = [
        k
        for k, row in enumerate(rows[:body])
        if not is_filler(headings(row))
        and fits(headings(row))
        and not (is_comment(row) and width < 3)
        and not (body < len(rows) and _same_series(row[0], rows[body][0]))
        and not (width > 1 and all(is_missing(folded(cell)) for cell in row[1:]))
    ]
    named = [k for k in above if not _mostly_units(rows[k])]
    found = (named or above or [-1])[-1]
    return Header(None if found < 0 else found, 0, found >= 0, width > 1, agreeing)


def count_titles(rows: Sequence[Row]) -> int:
    """How many rows are a title, at the top of a table with no header.

    A lone cell may also be a sensor with no reading. A title is wordier than the names below it.
    """
    body = next((k for k, row in enumerate(rows) if has_data(row) and used_width(row) > 1), 0)
    words = max((len(row[0].split()) for row in rows[body:] if has_data(row)), default=0)
    lone = itertools.takewhile(lambda row: used_width(row) <= 1, rows[:body])
    wordy = [k for k, row in enumerate(lone) if row and len(row[0].split()) > words]
    return max(wordy, default=-1) + 1


def headings(row: Row) -> list[str]:
    """The cells of a header, which may be written as a comment."""
    cells = list(row)
    if cells and cells[0].startswith(COMMENT_MARKS) and cells[0] != "%":
        cells[0] = cells[0].lstrip("#%!/ ")
    return cells


def has_data(row: Row) -> bool:
    return any(is_reading(cell) or is_time(cell) for cell in row[:_SAMPLE_COLUMNS])


def is_comment(row: Row) -> bool:
    """Whether a row starts with a comment mark, other than in "#N/A" or the name "#1"."""
    first = row[0] if row else ""
    plain = first == "%" or first[1:].isdigit() or is_missing(folded(first))
    return first.startswith(COMMENT_MARKS) and not plain


def is_filler(row: Row) -> bool:
    """Whether a row is empty, a ruled line or a Markdown fence."""
    if row and row[0][:1].isalnum():
        return False
    return not any(row) or row[0].startswith("```") or all(_is_rule(cell) for cell in row)


def used_width(row: Row) -> int:
    """The length of a row without its trailing empty cells."""
    width = len(row)
    while width and not row[width - 1]:
        width -= 1
    return width


def _is_rule(cell: str) -> bool:
    return not cell or (len(cell) < 1000 and _RULE.fullmatch(cell) is not None)


def _is_units(row: Row) -> bool:
    """Whether a row such as "UTC,ppm,ppm" gives the units of a time series."""
    return label(row[0]).role != "sensor" and _mostly_units(row[1:])


def _mostly_units(row: Row) -> bool:
    filled = [cell for cell in row if cell.strip("-")]
    return 2 * sum(len(cell) > 1 and is_unit(cell) for cell in filled) >= len(filled) or all(
        map(is_unit, filled)
    )


def _same_series(name: str, other: str) -> bool:
    """Whether two names differ only in their digits, as A1 and A2: then neither is a heading."""
    return name != other and re.sub(r"\d+", "0", name) == re.sub(r"\d+", "0", other)


def _known_roles(row: Row) -> tuple[int, int]:
    """How many roles the cells name, and how many in the plainest words; 0 for a row of data."""
    cells = [*row[:_SAMPLE_COLUMNS], *row[_SAMPLE_COLUMNS:][-2:]]
    if any(is_time(cell) for cell in cells):
        return 0, 0
    labels = [label(cell) for cell in cells if cell and not is_reading(cell)]
    roles = {item.role for item in labels} - _NO_PROOF
    plain = roles & {item.role for item in labels if item.rank == 0}
    # Sensors may be called 01 and 02, but then a plain word must show that this is the header.
    convincing = plain & _KEYS if has_data(row) else roles & _KEYS or len(roles) > 1
    return (len(roles), len(plain)) if convincing else (0, 0)
