"""What the readers of declared formats share."""

import itertools
import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import replace

from fastbilevel.errors import InputError, warn
from fastbilevel.io.tables import limits
from fastbilevel.io.tables.formats.building import NumberedRow, gather, tidied
from fastbilevel.io.tables.formats.delimited import lines_of, split_rows
from fastbilevel.io.tables.formats.header import is_filler, used_width
from fastbilevel.io.tables.headings.gases import gases_in, place_words
from fastbilevel.io.tables.headings.labels import Label, label
from fastbilevel.io.tables.layout.contents import is_text
from fastbilevel.io.tables.table import Table
from fastbilevel.io.tables.times.columns import time_columns

HEADER_CHARACTERS = 200_000


def table_under(text: str, heading: re.Match[str], headings: list[str] | None = None) -> Table:
    """The rows under the line that `heading` matched, whose first group holds the headings.

    The text gives the separator, as a spreadsheet may have changed the format's own.
    """
    above, start = text.count("\n", 0, heading.end()), heading.end()
    example = text[start : start + 1000].lstrip().partition("\n")[0] if headings else heading[1]
    separator = next((mark for mark in "\t;," if mark in example), " ")
    head = next((row for _, row in _split([heading[1]], separator)), [])
    rows = (item for item in _split(lines_of(text[start:]), separator) if not is_filler(item[1]))
    labels = [label(name) for name in headings or head[: used_width(head)]]
    limits.check_shape(text.count("\n"), len(labels))
    body = ((above + n, row) for n, row in rows if row != head and row[0][:1] != "#")
    if (first := next(body, None)) is None:
        raise InputError("it has no rows of readings")
    parts = gather(itertools.chain([first], body), len(labels), len(head), separator)
    table = Table(labels, *parts, separator, [f"header on line {above + 1}"])
    if len(table.cells) > 1 and table.widths[-1] < table.widths[-2] and text[-1] != "\n":
        warn(f"{table.place(-1)} is cut short, as in a log that is still open, and is left out")
        table = table.rows(table.lines < table.lines[-1])
    table = tidied(table)
    if separator == " ":  # nothing shows which field a short row lacks
        table.require(len(labels) - 1)
    return table


def _split(lines: Iterable[str], separator: str) -> Iterator[NumberedRow]:
    """Between spaces, a date and its time are two fields here, under a heading each."""
    if separator == " ":
        return ((n, line.split()) for n, line in enumerate(lines, start=1))
    return split_rows(lines, separator, strict=True, typeset=False)


def declare(
    table: Table, name: str, roles: Mapping[int, Label | None], clock: list[int] | None = None
) -> Table:
    """The table with these `roles`. Every other column is housekeeping."""
    labels = [roles.get(k) or replace(item, role="other") for k, item in enumerate(table.labels)]
    clock = time_columns(table) if clock is None else clock
    return replace(table, labels=labels, declared=name, clock=clock, notes=[name, *table.notes])


def columns_of(table: Table) -> dict[str, int]:
    """The first column under each heading, in lower case and without spaces."""
    return {
        item.text.lower().replace(" ", ""): k for k, item in reversed(list(enumerate(table.labels)))
    }


def gas_columns(table: Table, units: Mapping[str, str] | None = None) -> dict[int, Label]:
    """The columns that are headed by a gas alone, in `units` by gas where they state none."""
    gases = gases_in(table.labels, range(len(table.labels)), known=True)
    gases = {k: gas for k, gas in gases.items() if not place_words(table.labels[k])}
    return {
        k: replace(item, role="value", rank=1, units=item.units or (units or {}).get(gases[k]))
        for k, item in enumerate(table.labels)
        if k in gases and (gases[k] != "h2o" or set(gases.values()) == {"h2o"})
    }


def added_columns(table: Table) -> dict[int, Label]:
    """Names, places and cases, which no analyser writes: someone has joined several logs."""
    clock = time_columns(table)
    return {
        k: item
        for k, item in enumerate(table.labels)
        if item.role in ("sensor", "x", "y", "z", "limit", "background")
        or (item.role in (None, "case") and k not in clock and is_text(table.sample(k)))
    }


def in_role(
    table: Table, role: str, *headings: str, codes: Callable[[str], str | None] | None = None
) -> dict[int, Label]:
    """Those of the `headings` that the table has, with that role."""
    columns = columns_of(table)
    found = [columns[heading] for heading in headings if heading in columns]
    return {k: replace(table.labels[k], role=role, rank=0, codes=codes) for k in found}
