"""From rows of text to a `Table`, without the titles, comments, units and totals among them."""

import itertools
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np
from numpy.dtypes import StringDType
from numpy.typing import NDArray

from fastbilevel.errors import InputError
from fastbilevel.inputs.times import ZONES
from fastbilevel.io.tables import limits
from fastbilevel.io.tables.cells import is_reading
from fastbilevel.io.tables.formats.header import (
    SAMPLE_ROWS,
    Row,
    count_titles,
    has_data,
    headings,
    is_comment,
    is_filler,
    used_width,
)
from fastbilevel.io.tables.headings.labels import Label, label
from fastbilevel.io.tables.headings.measures import concentration_units, is_unit
from fastbilevel.io.tables.table import NoRowsError, Table, Text

NumberedRow = tuple[int, Row]

_BATCH_CELLS = 2000  # so that rows are freed before the garbage collector looks at them twice
_MOST_HEADINGS = 20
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
    notes = []
    head: Row = ()
    titles = header
    if titles is None:
        top = list(itertools.islice(rest, SAMPLE_ROWS))
        titles = count_titles([row for _, row in top])
        rest = itertools.chain(top, rest)
        notes += [f"a title is skipped: {row[0][:40]}" for _, row in top[:titles] if any(row)]
    above = [row for _, row in itertools.islice(rest, titles)]
    if header is not None:
        line, head = next(rest)
        notes.append(f"header on {'line' if delimiter else 'row'} {line}")
    names = _told_apart(headings(head)[: used_width(head)], above[-1] if above else ())
    labels = [label(text) for text in names]
    limits.check_shape(1, len(labels))
    for row in above[-3:]:
        if _is_units_above(row, len(labels)):
            labels = [_with_units(*pair) for pair in zip(labels, headings(row), strict=False)]
    remarks = _remarks(above, delimiter)
    labels, body = _take_units(labels, _data_rows(rest, head, labels, remarks))
    first = list(itertools.islice(body, 100))
    if not first:
        raise NoRowsError
    if header is None:
        width = max(used_width(row) for _, row in first)
        limits.check_shape(1, width)
        labels = [Label(str(k + 1), str(k + 1), None, None, 0) for k in range(width)]
        notes.append("no header: columns are numbered from 1")
    elif delimiter not in (",", None) and _starts_with_row_numbers(first, len(labels)):
        labels.insert(0, Label("", "", None, "other", 0))
    parts = gather(itertools.chain(first, body), len(labels), len(head), delimiter)
    table = tidied(Table(labels, *parts, delimiter, notes, remarks, header is not None))
    if delimiter == " ":  # nothing shows which field a short row lacks
        table.require(len(labels) - 1)
    return table


def tidied(table: Table) -> Table:
    """With its headings at the top, and without the totals at its foot."""
    return _without_footer(_upright(table))


def _remarks(rows: list[Row], delimiter: str | None) -> list[str]:
    """The rows above the header as lines. A row of keys over one of values gives a line a key."""
    lines = []
    for row, below in itertools.zip_longest(map(headings, rows), rows[1:], fillvalue=()):
        if used_width(row) == used_width(below) > 2 and has_data(below) and not has_data(row):
            lines += [f"{key}: {value}" for key, value in zip(row, below, strict=False)]
        else:
            lines.append((" " if delimiter == " " else ", ").join(filter(None, row)))
    return lines


def _is_units_above(row: Row, width: int) -> bool:
    """Whether a row has a cell for each column, and those that are filled are mostly units."""
    filled = [cell for cell in headings(row) if cell and not cell.lower().startswith("unit")]
    most = 2 * sum(map(is_unit, filled)) > len(filled)
    is_statement = used_width(row) == 2 < width and bool(row[0])  # as "Units,ppm,,"
    return most and len(row) >= width and not is_statement


def _told_apart(names: list[str], above: Row) -> list[str]:
    """Headings that repeat, as "mean", with the row above them where that tells them apart."""
    counts = Counter(names)
    if len(counts) == len(names) or len(above) < len(names):
        return names
    joined = []
    group = ""
    for cell, name in zip(headings(above), names, strict=False):
        group = cell or group  # merged cells
        joined.append(f"{group} {name}" if name and counts[name] > 1 else name)
    return joined if len(set(joined)) == len(joined) else names


def _starts_with_row_numbers(rows: list[NumberedRow], width: int) -> bool:
    """R and pandas print a column of row numbers that has no heading."""
    numbers = [row[0] for _, row in rows if used_width(row) == width + 1]
    counts = ([str(k + start) for k in range(len(rows))] for start in (0, 1))
    return len(rows) > 1 and numbers in counts


def _upright(table: Table) -> Table:
    """Turn a table that has a column for each sensor and its headings down the side."""
    if len(table.cells) > _MOST_HEADINGS or len(table.labels) < 3 or not table.has_header:
        return table
    side = [label(cell) for cell in table.cells[:, 0].tolist()]
    plain = any(item.role == "value" and item.rank == 0 for item in side)
    if not plain or table.labels[0].role not in ("sensor", None):
        return table
    table.require(len(table.labels) - 1)
    names = [item.text for item in table.labels[1:]]
    cells = np.column_stack([np.array(names, StringDType()), table.cells[:, 1:].T])
    places = np.arange(len(names)) + 2
    widths = np.full(len(names), len(side) + 1)
    table.notes.append("a column for each sensor")
    labels = [label("sensor"), *side]
    return replace(table, labels=labels, cells=cells, lines=places, widths=widths, transposed=True)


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
            skip = is_comment(row) or (first[1:].isdigit() and first[0] == "#" and not names_first)
            if skip and len(remarks) < SAMPLE_ROWS and not has_data(row):
                remarks.append(" ".join(headings(row)))
                if any(map(is_unit, headings(row))):
                    yield line, ["#", *headings(row)]
            if skip or is_filler(row):
                continue
        if row != head:
            yield line, row


def _take_units(
    labels: list[Label], rows: Iterator[NumberedRow]
) -> tuple[list[Label], Iterator[NumberedRow]]:
    """Move the rows of units under the header into the labels."""
    keys = [k for k, item in enumerate(labels) if item.role in ("sensor", "time", "date")] or [0]
    for line, row in rows:
        commented = row[0] == "#"
        cells = list(row[commented:])
        key = cells[keys[0]] if keys[0] < len(cells) else ""
        data = has_data(row) and key != "UTC"  # a unit may be "1"
        timed = labels and labels[keys[0]].role == "time" and any(map(is_unit, cells))
        if not commented and (data or not labels or not (timed or _marks_units(key, cells))):
            rest = itertools.chain([(line, row)], rows)
            return labels, (item for item in rest if item[1][0] != "#")
        stated = {concentration_units(cell.strip("[]()")) for cell in cells} - {None}
        if len(cells) >= len(labels):
            if any(map(is_unit, cells)) or not commented:
                labels = [_with_units(*pair) for pair in zip(labels, cells, strict=False)]
        elif len(stated) == 1:  # columns split by spaces lose their empty cells
            units = str(stated.pop())
            labels = [_with_units(i, units) if i.role in ("value", None) else i for i in labels]
    return labels, rows


def _marks_units(key: str, cells: list[str]) -> bool:
    """Whether a row without numbers holds units, not a sensor without a reading."""
    if any(map(is_unit, cells)) and all(is_unit(c) or _NO_UNIT.fullmatch(c) for c in cells):
        return True
    placeholder = (
        _NO_UNIT.fullmatch(key)
        or (len(key) > 1 and is_unit(key))
        or key.lower() in ("date", "time", *ZONES)
    )
    return len(cells) > 1 and (key in ("s", "h") or bool(placeholder))


def _with_units(item: Label, cell: str) -> Label:
    """With what a row beside the header says of it: its units, or how it was sampled."""
    if cell.lower() in _STATISTICS or (cell == "Min" and item.role != "time"):
        return replace(item, statistic=cell.lower())
    if cell.lower().rstrip(":") in ("", "unit", "units"):
        return item
    if item.units:
        units = cell.strip("[]() ")
        more = [concentration_units(units) or units] if is_unit(units) else []
        return replace(item, more_units=(*item.more_units, *more))
    return replace(label(item.text, cell), statistic=item.statistic)


def gather(
    rows: Iterator[NumberedRow], width: int, header_length: int, delimiter: str | None
) -> tuple[Text, NDArray[np.int64], NDArray[np.int64]]:
    """Pack rows a batch at a time: a cell takes 16 bytes here, and 60 as a Python string."""
    blocks = []
    lines = []
    widths = []
    count = 0
    while batch := list(itertools.islice(rows, max(1, _BATCH_CELLS // width))):
        count += len(batch)
        limits.check_shape(count, width)
        numbers, even = zip(*batch, strict=True)
        lengths = np.fromiter(map(len, even), np.int64, len(batch))
        if (lengths != width).any():
            even = tuple(_fitted(*item, width, header_length, delimiter) for item in batch)
        lines.append(np.array(numbers))
        widths.append(lengths if delimiter else np.full(len(batch), width))
        cells = np.array([*itertools.chain.from_iterable(even)], dtype=StringDType())
        blocks.append(cells.reshape(len(batch), width))
    return np.concatenate(blocks), np.concatenate(lines), np.concatenate(widths)


def _fitted(line: int, row: Row, width: int, header_length: int, delimiter: str | None) -> Row:
    spilt = [cell for cell in row[width:] if cell]
    remark = delimiter is None or (len(row) <= header_length and not any(map(is_reading, spilt)))
    if spilt and not remark and any(map(is_reading, row)):
        cause = {",": "a decimal comma, or a comma in a name,", " ": "a name with a space"}
        raise InputError(
            f"line {line} has {used_width(row)} fields under {width} headings: name every "
            f"column, and put quotes round {cause.get(str(delimiter), 'a separator in a name')}"
        )
    return [*row[:width], *[""] * (width - len(row))]


def _without_footer(table: Table) -> Table:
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
        table.notes.append(f"{table.place(end)} is skipped: {' '.join(row)[:40]}")
    return table.rows(np.arange(len(table.cells)) < end)
