"""From lines of text to a `Table`, in three stages.

The lines are split into rows, the header is found among them, and the data are gathered without
the titles, comments, units and totals around them. Sources that come in rows skip the first.
"""

import csv
import io
import itertools
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.dtypes import StringDType
from numpy.typing import NDArray

from fastbilevel.errors import InputError, warn
from fastbilevel.inputs.times import ZONES
from fastbilevel.io.tables.cells import (
    CLOCK,
    DATE,
    concentration_units,
    folded,
    is_missing,
    is_reading,
    is_time,
    is_unit,
    parse_number,
)
from fastbilevel.io.tables.headings import Label, digits_as_zero, parse_heading
from fastbilevel.io.tables.table import NoRowsError, Table, Text, check_shape

Row = Sequence[str]
NumberedRow = tuple[int, Row]  # with its line in the file, from 1

TOP_ROWS = 300  # among which the header is sought
_TOP_COLUMNS = 64
_TOP_CHARACTERS = 2_000_000
_COMMENT_MARKS = ("#", "%", "!", "//")

# Splitting lines into rows.

_SEPARATORS = {"\t": "tabs", ";": "semicolons", ",": "commas", "|": "bars", " ": "spaces"}
# Between spaces, these stay whole: quoted text, a date with its time, "< 0.1", "x (m)".
_FIELD = re.compile(
    rf'"(?P<quoted>[^"]*)"|(?:{DATE} +{CLOCK}\S*(?: [AP]M\b)?|(?i:date +time)\b|< +\S+|[^ \t]+)'
    r"(?: (?:\([^()]{0,40}\)|\[[^][]{0,40}\]))?"
)
_EXCEL_TEXT = re.compile(r'^="(.*)"$')
_EXCEL_SEPARATOR = re.compile(r'"?sep=([\t;,|])"?[\t;,|]*(?=\n)', re.I)
_END = "\0"  # a last line, which only an unclosed quote joins to a field


def delimited_table(text: str, encoding: str) -> Table:
    """Split `text` by the separator that yields the most convincing header."""
    separators: Iterable[str] = _SEPARATORS
    if declared := _EXCEL_SEPARATOR.match(text):
        separators = [declared[1]]
        text = text[declared.end() :]
    top = list(itertools.islice(lines_of(text[:_TOP_CHARACTERS]), 10 * TOP_ROWS))
    check_shape(1, max(line.count(mark) for line in top for mark in ",;\t"))
    typeset = '="' in text or "\xa0" in text

    def top_rows(separator: str) -> list[Row]:
        rows = split_rows(top, separator, strict=False, typeset=typeset)
        return [row for _, row in itertools.islice(rows, TOP_ROWS)]

    headers = {separator: find_header(top_rows(separator)) for separator in separators}
    separator = max(headers, key=lambda mark: headers[mark].merit)
    header = headers[separator]
    check_shape(text.count("\n"), header.length)
    rows = split_rows(lines_of(text), separator, strict=True, typeset=typeset)
    table = build_table(rows, header.index, separator)
    warn_if_cut_in_a_number(table, text)
    table.notes.insert(0, f"{encoding} text, separated by {_SEPARATORS[separator]}")
    return table


def warn_if_cut_in_a_number(table: Table, text: str) -> None:
    """A file that ends in "1.5e-0" or "1.5", for 1.5e-05, gives a wrong mean and no error."""
    *above, last = (folded(cell) for cell in table.cells[-20:, -1].tolist())
    if not (above and last and folded(text[-len(last) :]) == last and text[-1] != "\n"):
        return
    value, *others = (abs(parse_number(cell) or 0) for cell in (last, *above))
    if any("e-" in cell for cell in above) and value > 100 * max(others):
        warn(f"{table.row_name(-1)} ends in {last} and no line end: is the file cut short?")


def lines_of(text: str) -> Iterator[str]:
    """A piece at a time, as `StringIO` takes four bytes a character."""
    pieces = re.finditer(r"(?s).{1,1000000}[^\n]*\n?", text)
    return itertools.chain.from_iterable(io.StringIO(piece[0]) for piece in pieces)


def split_rows(
    lines: Iterable[str], separator: str, *, strict: bool, typeset: bool
) -> Iterator[NumberedRow]:
    """The rows that hold anything, each with the number of its last line.

    Unless `strict`, they just stop at a line that cannot be split. Without `typeset`, time is saved
    by not looking for hard spaces and Excel's ="01".
    """
    if separator == " ":
        for line_number, line in enumerate(lines, start=1):
            if cells := _split_at_spaces(line):
                yield line_number, cells
        return
    # A comment's stray quote must not swallow the lines below it.
    plain = (
        line.replace('"', "") if '"' in line and line.startswith(_COMMENT_MARKS) else line
        for line in lines
    )
    reader = csv.reader(itertools.chain(plain, [_END]), delimiter=separator, skipinitialspace=True)
    try:
        for row in reader:
            if row and _END in row[-1]:
                if row == [_END]:
                    return
                raise csv.Error("a quote above it is never closed")
            cells = [*map(str.strip, row)]
            if typeset:
                cells = [_EXCEL_TEXT.sub(r"\1", cell).replace("\xa0", " ") for cell in cells]
            if any(cells):
                yield reader.line_num, cells
    except csv.Error as error:
        if strict:
            raise InputError(f"line {reader.line_num} cannot be split: {error}") from error


def _split_at_spaces(line: str) -> list[str]:
    line = re.sub(r"^([#%!]+|//)\s+", r"\1", line.strip())
    line = re.split(r"\s#\s", line, maxsplit=1)[0]
    if line.lstrip("#")[:1] in "([" or not re.search(r'["<:(\[\xa0]|(?i:date)', line):
        return line.split()
    return [
        match[0] if match["quoted"] is None else match["quoted"] for match in _FIELD.finditer(line)
    ]


# Finding the header.

_KEY_ROLES = {"sensor", "time", "date"}
_WEAK_ROLES = {None, "other", "timezone", "crs"}  # which prove no header
_RULE = re.compile(r"[-=_+:| ]*(---|===|--:|:--)[-=_+:| ]*")


@dataclass(frozen=True)
class Header:
    """`index` is its place among the rows, and None for a table with no header.

    `roles` counts its known headings, and `rows` the rows of data that agree in width. It `fits`
    if it is as wide as those. `length` counts its cells, and is 1 where there is no header.
    """

    index: int | None
    roles: int
    fits: bool
    several_columns: bool
    rows: int
    length: int = 1
    is_comment: bool = False

    @property
    def merit(self) -> tuple[int, ...]:
        """The greater, the likelier that the text was split by the right separator."""
        convincing = self.fits and self.roles > 0 and self.rows > 0
        plain = convincing and not self.is_comment
        return convincing, plain, self.roles, self.fits, self.several_columns, self.rows


class _HeaderRank(NamedTuple):
    """How well a row would serve as the header: the greatest wins."""

    has_no_data: bool
    fits: bool
    is_no_comment: bool
    roles: int
    plain_roles: int


def find_header(rows: Sequence[Row]) -> Header:
    """Pick the row with the most known headings, or else the row of text above the numbers."""
    data = [k for k, row in enumerate(rows) if _has_data(row) and not _is_comment(row)]
    width, agreeing = _commonest(len(rows[k]) for k in reversed(data))
    filled, _ = _commonest(used_width(rows[k]) for k in reversed(data))

    def fits(row: Row) -> bool:
        return used_width(row) == filled or (len(row) == width and used_width(row) > filled)

    ranks = {}
    for k, row in enumerate(rows):
        cells = uncommented(row)
        roles, plain_roles = _count_roles(cells)
        if roles and (fits(cells) or (roles > 1 and not _is_comment(row)) or not data):
            ranks[k] = _HeaderRank(
                not _has_data(row), fits(cells), not _is_comment(row), roles, plain_roles
            )
    # A row of units under a likely header is no header.
    ranks = {
        k: rank
        for k, rank in ranks.items()
        if k - 1 not in ranks or not _is_units_of_series(rows[k])
    }
    if ranks:
        best = max(ranks.values())
        equals = [k for k, rank in ranks.items() if rank == best]
        # Of equals, a title comes before the header, and a second table after some data.
        body = next((k for k in data if k > equals[0]), len(rows))
        index = max(k for k in equals if k < body)
        below = sum(len(rows[k]) == width for k in data if k > index)  # "Mast 1" splits into data
        head = rows[index]
        return Header(index, best.roles, best.fits, width > 1, below, len(head), _is_comment(head))

    body = next((k for k in data if used_width(rows[k]) == filled), len(rows))
    if body == 0 and len(data) > 1 and not rows[0][0] and all(rows[k][0] for k in data[1:]):
        body = 1  # pandas heads a Series with ",0"

    def may_head_the_body(row: Row) -> bool:
        if _is_filler(uncommented(row)) or not fits(uncommented(row)):
            return False
        if _is_comment(row) and width < 3:
            return False
        if body < len(rows) and _are_of_one_series(row[0], rows[body][0]):
            return False
        return not (width > 1 and all(map(is_missing, row[1:])))  # a sensor with no reading

    above = [k for k in range(body) if may_head_the_body(rows[k])]
    candidates = [k for k in above if not _is_mostly_units(rows[k])] or above
    if not candidates:
        return Header(None, 0, False, width > 1, agreeing)
    index = candidates[-1]
    return Header(index, 0, True, width > 1, agreeing, len(rows[index]))


def uncommented(row: Row) -> list[str]:
    """The cells of a row without its comment mark, as a header may be written as a comment."""
    cells = list(row)
    if cells and cells[0].startswith(_COMMENT_MARKS) and cells[0] != "%":
        cells[0] = cells[0].lstrip("#%!/ ")
    return cells


def used_width(row: Row) -> int:
    """The length of a row without its trailing empty cells."""
    width = len(row)
    while width and not row[width - 1]:
        width -= 1
    return width


def _commonest(widths: Iterable[int]) -> tuple[int, int]:
    """The first of the commonest widths, and its count; zeros if there are none."""
    counts = Counter(widths)
    return counts.most_common(1)[0] if counts else (0, 0)


def _count_roles(row: Row) -> tuple[int, int]:
    """How many roles the cells name, and how many in the plainest words; 0 for a row of data."""
    cells = [*row[:_TOP_COLUMNS], *row[_TOP_COLUMNS:][-2:]]
    if any(is_time(cell) for cell in cells):
        return 0, 0
    labels = [parse_heading(cell) for cell in cells if cell and not is_reading(cell)]
    roles = {label.role for label in labels} - _WEAK_ROLES
    plain = roles & {label.role for label in labels if label.rank == 0}
    # Sensors may be called 01 and 02, but then a plain word must show that this is the header.
    convincing = plain & _KEY_ROLES if _has_data(row) else roles & _KEY_ROLES or len(roles) > 1
    return (len(roles), len(plain)) if convincing else (0, 0)


def _has_data(row: Row) -> bool:
    return any(is_reading(cell) or is_time(cell) for cell in row[:_TOP_COLUMNS])


def _is_comment(row: Row) -> bool:
    """Whether a row starts with a comment mark, other than in "#N/A" or the name "#1"."""
    if not row or not row[0].startswith(_COMMENT_MARKS):
        return False
    return not (row[0] == "%" or row[0][1:].isdigit() or is_missing(row[0]))


def _is_filler(row: Row) -> bool:
    """Whether a row is empty, a ruled line or a Markdown fence."""
    if row and row[0][:1].isalnum():
        return False
    return not any(row) or row[0].startswith("```") or all(_is_rule(cell) for cell in row)


def _is_rule(cell: str) -> bool:
    return not cell or (len(cell) < 1000 and _RULE.fullmatch(cell) is not None)


def _is_units_of_series(row: Row) -> bool:
    """Whether a row such as "UTC,ppm,ppm" gives the units of a time series."""
    return parse_heading(row[0]).role != "sensor" and _is_mostly_units(row[1:])


def _is_mostly_units(row: Row) -> bool:
    """A single letter counts as a unit only where all the cells are units."""
    filled = [cell for cell in row if cell.strip("-")]
    units = [cell for cell in filled if len(cell) > 1 and is_unit(cell)]
    return 2 * len(units) >= len(filled) or all(map(is_unit, filled))


def _are_of_one_series(name: str, other: str) -> bool:
    """Whether two names differ only in their digits, as A1 and A2: then neither is a heading."""
    return name != other and digits_as_zero(name) == digits_as_zero(other)


# Gathering the data.

_BATCH_CELLS = 2000  # so that rows are freed before the garbage collector looks at them twice
_MOST_SIDE_HEADINGS = 20
_STATISTICS = ("avg", "mean", "smp", "wvc", "std", "tot", "max")
_SUMMARY = re.compile(
    r"(grand )?totals?|sum(me|ma)?|mean|average|avg|median|std\.? ?dev"
    r"|min(imum)?|max(imum)?|count|std",
    re.I,
)
_NO_UNIT = re.compile(r"-*|[\[(].*[\])]|units?:?|text|string|name|id|none|[ymdhs:/. -]{5,}", re.I)


def build_table(rows: Iterable[NumberedRow], header: int | None, delimiter: str | None) -> Table:
    """Gather numbered rows, of which the one at position `header` names the columns."""
    rest = iter(rows)
    head: Row = ()
    if header is None:
        top = list(itertools.islice(rest, TOP_ROWS))
        titles = _count_titles([row for _, row in top])
        above = [row for _, row in top[:titles]]
        rest = itertools.chain(top[titles:], rest)
        notes = [f"a title is skipped: {row[0][:40]}" for row in above if any(row)]
    else:
        above = [row for _, row in itertools.islice(rest, header)]
        line, head = next(rest)
        notes = [f"header on {'line' if delimiter else 'row'} {line}"]
    labels = _header_labels(head, above)
    remarks = _remark_lines(above, delimiter)
    labels, body = _take_units(labels, _data_rows(rest, head, labels, remarks))
    first = list(itertools.islice(body, 100))
    if not first:
        raise NoRowsError
    if header is None:
        width = max(used_width(row) for _, row in first)
        check_shape(1, width)
        labels = [Label(str(k + 1), str(k + 1), None, None, 0) for k in range(width)]
        notes.append("no header: columns are numbered from 1")
    elif delimiter not in (",", None) and _starts_with_row_numbers(first, len(labels)):
        labels.insert(0, Label("", "", None, "other", 0))
    cells, lines, widths = pack_rows(
        itertools.chain(first, body), len(labels), len(head), delimiter
    )
    table = Table(labels, cells, lines, widths, delimiter, notes, remarks, header is not None)
    table = without_footer(with_headings_on_top(table))
    if delimiter == " ":  # nothing shows which field a short row lacks
        table.require_column(len(labels) - 1)
    return table


def _count_titles(rows: Sequence[Row]) -> int:
    """How many rows are a title, at the top of a table with no header.

    A lone cell may also be a sensor with no reading. A title is wordier than the names below it.
    """
    body = next((k for k, row in enumerate(rows) if _has_data(row) and used_width(row) > 1), 0)
    most_words = max((len(row[0].split()) for row in rows[body:] if _has_data(row)), default=0)
    lone = itertools.takewhile(lambda row: used_width(row) <= 1, rows[:body])
    wordy = [k for k, row in enumerate(lone) if row and len(row[0].split()) > most_words]
    return wordy[-1] + 1 if wordy else 0


def _header_labels(head: Row, above: list[Row]) -> list[Label]:
    """The labels of the header, with the groups and the units that stand in the rows `above`."""
    names = uncommented(head)[: used_width(head)]
    if above:
        names = _with_group_names(names, above[-1])
    check_shape(1, len(names))
    labels = [parse_heading(text) for text in names]
    for row in above[-3:]:
        if _is_units_above(row, len(labels)):
            labels = list(map(_label_with_units, labels, uncommented(row)))
    return labels


def _with_group_names(names: list[str], above: Row) -> list[str]:
    """Headings that repeat, as "mean", with the row above them where that tells them apart."""
    counts = Counter(names)
    if len(counts) == len(names) or len(above) < len(names):
        return names
    joined = []
    group = ""
    for cell, name in zip(uncommented(above), names, strict=False):
        group = cell or group  # merged cells
        joined.append(f"{group} {name}" if name and counts[name] > 1 else name)
    return joined if len(set(joined)) == len(joined) else names


def _is_units_above(row: Row, width: int) -> bool:
    """Whether a row has a cell for each column, and those that are filled are mostly units."""
    is_statement = used_width(row) == 2 and width > 2 and bool(row[0])  # as "Units,ppm,,"
    if is_statement or len(row) < width:
        return False
    filled = [cell for cell in uncommented(row) if cell and not cell.lower().startswith("unit")]
    return 2 * sum(map(is_unit, filled)) > len(filled)


def _remark_lines(rows: list[Row], delimiter: str | None) -> list[str]:
    """The rows above the header as lines. A row of keys over one of values gives a line a key."""
    joint = " " if delimiter == " " else ", "
    lines = []
    for row, below in itertools.zip_longest(map(uncommented, rows), rows[1:], fillvalue=()):
        if used_width(row) == used_width(below) > 2 and _has_data(below) and not _has_data(row):
            lines += [f"{key}: {value}" for key, value in zip(row, below, strict=False)]
        else:
            lines.append(joint.join(filter(None, row)))
    return lines


def _data_rows(
    rows: Iterator[NumberedRow], head: Row, labels: list[Label], remarks: list[str]
) -> Iterator[NumberedRow]:
    """Leave out comments, which join `remarks`, empty rows, and the header where it is repeated.

    A comment that may be a row of units is passed on, behind a cell "#".
    """
    names_first = not labels or labels[0].role in ("sensor", None)
    for line, row in rows:
        first = row[0] if row else ""
        if not first[:1].isalnum():
            like_a_name = first.startswith("#") and first[1:].isdigit()
            is_comment = _is_comment(row) or (like_a_name and not names_first)
            if is_comment and len(remarks) < TOP_ROWS and not _has_data(row):
                cells = uncommented(row)
                remarks.append(" ".join(cells))
                if any(map(is_unit, cells)):
                    yield line, ["#", *cells]
            if is_comment or _is_filler(row):
                continue
        if row != head:
            yield line, row


def _take_units(
    labels: list[Label], rows: Iterator[NumberedRow]
) -> tuple[list[Label], Iterator[NumberedRow]]:
    """Move the rows of units under the header into the labels. Gives those, and the other rows."""
    key = next((k for k, label in enumerate(labels) if label.role in _KEY_ROLES), 0)
    for line, row in rows:
        is_comment = row[0] == "#"
        if not (is_comment or (labels and _is_units_below(row, key, labels[key].role))):
            rest = itertools.chain([(line, row)], rows)
            return labels, (numbered for numbered in rest if numbered[1][0] != "#")
        cells = row[1:] if is_comment else row
        stated = {units for cell in cells if (units := concentration_units(cell.strip("[]()")))}
        if len(cells) >= len(labels):
            if any(map(is_unit, cells)) or not is_comment:
                labels = list(map(_label_with_units, labels, cells))
        elif len(stated) == 1:  # columns split by spaces lose their empty cells
            only = stated.pop()
            labels = [
                _label_with_units(label, only) if label.role in ("concentration", None) else label
                for label in labels
            ]
    return labels, rows


def _is_units_below(row: Row, key: int, key_role: str | None) -> bool:
    """Whether a row holds units, and is not a sensor without a reading.

    `key` is the column of the names or the times, which has no unit.
    """
    cell = row[key] if key < len(row) else ""
    if _has_data(row) and cell != "UTC":  # a unit may be "1"
        return False
    only_units = all(is_unit(text) or _NO_UNIT.fullmatch(text) for text in row)
    if any(map(is_unit, row)) and (key_role == "time" or only_units):
        return True
    if len(row) == 1:
        return False
    is_placeholder = _NO_UNIT.fullmatch(cell) or cell.lower() in ("date", "time", *ZONES)
    return bool(is_placeholder) or cell in ("s", "h") or (len(cell) > 1 and is_unit(cell))


def _label_with_units(label: Label, cell: str) -> Label:
    """With what a row beside the header says of it: its units, or how it was sampled."""
    if cell.lower() in _STATISTICS or (cell == "Min" and label.role != "time"):
        return replace(label, statistic=cell.lower())
    if cell.lower().rstrip(":") in ("", "unit", "units"):
        return label
    if label.units:
        units = cell.strip("[]() ")
        more = [concentration_units(units) or units] if is_unit(units) else []
        return replace(label, more_units=(*label.more_units, *more))
    return replace(parse_heading(label.text, cell), statistic=label.statistic)


def _starts_with_row_numbers(rows: list[NumberedRow], width: int) -> bool:
    """R and pandas print a column of row numbers that has no heading."""
    firsts = [row[0] for _, row in rows if used_width(row) == width + 1]
    counting = [str(k) for k in range(len(rows) + 1)]
    return len(rows) > 1 and firsts in (counting[:-1], counting[1:])


def pack_rows(
    rows: Iterator[NumberedRow], width: int, header_length: int, delimiter: str | None
) -> tuple[Text, NDArray[np.int64], NDArray[np.int64]]:
    """The `cells`, `lines` and `widths` of a `Table` that is `width` columns wide.

    They are packed a batch at a time: a cell takes 16 bytes here, and 60 as a Python string.
    """
    blocks = []
    lines = []
    widths = []
    count = 0
    while batch := list(itertools.islice(rows, max(1, _BATCH_CELLS // width))):
        count += len(batch)
        check_shape(count, width)
        line_numbers, batch_rows = zip(*batch, strict=True)
        lengths = np.fromiter(map(len, batch_rows), np.int64, len(batch))
        if (lengths != width).any():
            batch_rows = tuple(
                _row_of_width(line, row, width, header_length, delimiter) for line, row in batch
            )
        lines.append(np.array(line_numbers))
        widths.append(lengths if delimiter else np.full(len(batch), width))
        cells = np.array([*itertools.chain.from_iterable(batch_rows)], dtype=StringDType())
        blocks.append(cells.reshape(len(batch), width))
    return np.concatenate(blocks), np.concatenate(lines), np.concatenate(widths)


def _row_of_width(
    line: int, row: Row, width: int, header_length: int, delimiter: str | None
) -> Row:
    """A row that is padded or cut to `width`. Only a remark may be cut off a row of data."""
    extra = [cell for cell in row[width:] if cell]
    is_remark = delimiter is None or (len(row) <= header_length and not any(map(is_reading, extra)))
    if extra and not is_remark and any(map(is_reading, row)):
        cause = {",": "a decimal comma, or a comma in a name,", " ": "a name with a space"}
        raise InputError(
            f"line {line} has {used_width(row)} fields under {width} headings: name every "
            f"column, and put quotes round {cause.get(str(delimiter), 'a separator in a name')}"
        )
    return [*row[:width], *[""] * (width - len(row))]


def with_headings_on_top(table: Table) -> Table:
    """Turn a table that has a column for each sensor and its headings down the side."""
    if len(table.cells) > _MOST_SIDE_HEADINGS or len(table.labels) < 3 or not table.has_header:
        return table
    side = [parse_heading(cell) for cell in table.cells[:, 0].tolist()]
    plain = any(label.role == "concentration" and label.rank == 0 for label in side)
    if not plain or table.labels[0].role not in ("sensor", None):
        return table
    table.require_column(len(table.labels) - 1)
    names = [label.text for label in table.labels[1:]]
    cells = np.column_stack([np.array(names, StringDType()), table.cells[:, 1:].T])
    file_columns = np.arange(len(names)) + 2
    widths = np.full(len(names), len(side) + 1)
    table.notes.append("a column for each sensor")
    labels = [parse_heading("sensor"), *side]
    return replace(
        table, labels=labels, cells=cells, lines=file_columns, widths=widths, transposed=True
    )


def without_footer(table: Table) -> Table:
    """Drop the totals and remarks under the data."""
    end = len(table.cells)
    while end > 1:
        row = [cell for cell in table.cells[end - 1].tolist() if cell]
        words = [cell.rstrip(":") for cell in row if not is_reading(cell)]
        summary = words and _SUMMARY.fullmatch(words[0])
        sentence = len(row) == 1 and len(table.labels) > 1 and len(row[0].split()) > 2
        if not (summary or sentence or not row):
            break
        end -= 1
        table.remarks.append(" ".join(row))
        table.notes.append(f"{table.row_name(end)} is skipped: {' '.join(row)[:40]}")
    return table.rows(np.arange(len(table.cells)) < end)
