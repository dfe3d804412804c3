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
from fastbilevel.io.tables import limits
from fastbilevel.io.tables.cells import is_reading, is_time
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
from fastbilevel.io.tables.headings.labels import (
    Label,
    concentration_units,
    is_unit,
    label,
    title_units,
)
from fastbilevel.io.tables.table import Table, Text

NumberedRow = tuple[int, Row]

_BATCH_CELLS = 100_000
_MOST_HEADINGS = 20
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
        titles, rest = count_titles([row for _, row in top]), itertools.chain(top, rest)
        notes += [f"a title is skipped: {row[0][:40]}" for _, row in top[:titles] if any(row)]
    above = [row for _, row in itertools.islice(rest, titles)]
    title = "; ".join(map(" ".join, above))
    if header is not None:
        line, head = next(rest)
        notes.append(f"header on {'line' if delimiter else 'row'} {line}")
    names = _told_apart(headings(head)[: used_width(head)], above[-1] if above else ())
    labels = [label(text) for text in names]
    limits.check_shape(1, len(labels))
    labels, body = _take_units(labels, _data_rows(rest, head, labels))
    first = list(itertools.islice(body, 100))
    if not first:
        raise InputError("it has no rows of readings")
    if header is None:
        width = max(used_width(row) for _, row in first)
        limits.check_shape(1, width)
        labels = [Label(str(k + 1), str(k + 1), None, None, 0) for k in range(width)]
        notes.append("no header: columns are numbered from 1")
    elif delimiter not in (",", None) and _starts_with_row_numbers(first, len(labels)):
        labels.insert(0, Label("", "", None, "other", 0))
    counted = _counting_sensors(itertools.chain(first, body), labels, first[0][1])
    cells, lines, widths = gather(counted, len(labels), len(head), delimiter)
    table = Table(labels, cells, lines, widths, delimiter, notes, header is not None)
    table = tidied(replace(table, title_units=title_units(title)))
    if delimiter == " ":  # nothing shows which field a short row lacks
        table.require(len(labels) - 1)
    return table


def tidied(table: Table) -> Table:
    """With its headings at the top, and without the totals at its foot."""
    return _without_footer(_upright(table))


def _told_apart(names: list[str], above: Row) -> list[str]:
    """Headings that repeat, as "mean", with the row above them where that tells them apart."""
    counts = Counter(names)
    if len(counts) == len(names) or len(above) < len(names):
        return names
    joined, group = [], ""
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
    places, widths = np.arange(len(names)) + 2, np.full(len(names), len(side) + 1)
    table.notes.append("a column for each sensor")
    labels = [label("sensor"), *side]
    return replace(table, labels=labels, cells=cells, lines=places, widths=widths, transposed=True)


def _data_rows(
    rows: Iterator[NumberedRow], head: Row, labels: list[Label]
) -> Iterator[NumberedRow]:
    """Leave out comments, empty rows, and the header where joined files repeat it.

    A comment that may be a row of units is passed on, behind a cell "#".
    """
    names_first = not labels or labels[0].role in ("sensor", None)
    for line, row in rows:
        first = row[0] if row else ""
        if not first[:1].isalnum():
            skip = is_comment(row) or (first[1:].isdigit() and first[0] == "#" and not names_first)
            if skip and not has_data(row) and any(map(is_unit, headings(row))):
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
        if not commented and (has_data(row) or not labels or not _marks_units(key, cells)):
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
        or key.lower() in ("date", "time")
    )
    return len(cells) > 1 and (key in ("s", "h") or bool(placeholder))


def _with_units(item: Label, below: str) -> Label:
    if item.units or below.lower() in ("avg", "smp", "mean", "unit", "units"):
        return item
    return label(item.text, below)


def _counting_sensors(
    rows: Iterator[NumberedRow], labels: list[Label], first: Row
) -> Iterator[NumberedRow]:
    """Refuse too many sensors as they come, before the whole file is parsed."""
    named = [k for k, item in enumerate(labels) if (item.role, item.rank) == ("sensor", 0)]
    timed = any(item.role in ("time", "date") for item in labels) or any(map(is_time, first))
    if timed and not named:
        yield from rows
        return
    names: set[object] = set()
    for line, row in rows:
        if named or len(labels) < 3:  # in a wider table, rows may yet be left out
            names.add(row[named[0]] if named and named[0] < len(row) else line)
            limits.check_sensors(len(names))
        yield line, row


def gather(
    rows: Iterator[NumberedRow], width: int, header_length: int, delimiter: str | None
) -> tuple[Text, NDArray[np.int64], NDArray[np.int64]]:
    """Pack rows a batch at a time: a cell takes 16 bytes here, and 60 as a Python string."""
    blocks, lines, widths, count = [], [], [], 0
    while batch := list(itertools.islice(rows, max(1, _BATCH_CELLS // width))):
        count += len(batch)
        limits.check_shape(count, width)
        lines.append(np.array([line for line, _ in batch]))
        widths.append(np.array([len(row) if delimiter else width for _, row in batch]))
        even = [
            row if len(row) == width else _fitted(line, row, width, header_length, delimiter)
            for line, row in batch
        ]
        blocks.append(np.array(even, dtype=StringDType()))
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
        table.notes.append(f"{table.place(end)} is skipped: {' '.join(row)[:40]}")
    return table.rows(np.arange(len(table.cells)) < end)
