"""A table under the rules of its format's record."""

import itertools
import re
from collections.abc import Iterator
from dataclasses import replace

from fastbilevel.errors import warn
from fastbilevel.io.tables import limits
from fastbilevel.io.tables.clock import find_clock
from fastbilevel.io.tables.formats.building import NumberedRow, build_table
from fastbilevel.io.tables.formats.delimited import lines_of, split_rows
from fastbilevel.io.tables.formats.records import FORMATS
from fastbilevel.io.tables.headings.gases import gases_in, place_words
from fastbilevel.io.tables.layout.contents import is_text
from fastbilevel.io.tables.table import Table, TableFormat

HEADER_CHARACTERS = 200_000
_ROLES = ("value", "sensor", "inlet", "case", "state", "other")


def declared_text(text: str) -> Table | None:
    """The table under a header that only its format's record can find."""
    for record in FORMATS:
        if record.header and (found := re.search(record.header, text[:HEADER_CHARACTERS])):
            return table_under(text, found, skipped=record.skipped)
    return None


def table_under(
    text: str, header: re.Match[str], headings: list[str] | None = None, skipped: str | None = None
) -> Table:
    """The rows under the line that `header` matched, whose last group holds the headings.

    The text gives the separator, as a spreadsheet may have changed the format's own.
    """
    above = text[: header.end()].split("\n")[:-1]
    body = text[header.end() :]
    if skipped:  # keeping the lines' numbers
        body = re.sub(skipped, lambda part: "\n" * part[0].count("\n"), body)
    line = header[header.lastindex or 0]
    example = body[:1000].lstrip().partition("\n")[0] if headings else line
    separator = next((mark for mark in "\t;," if mark in example), " ")

    def split(part: str, first: int) -> Iterator[NumberedRow]:
        rows: Iterator[NumberedRow] = split_rows(lines_of(part), separator, True, typeset=False)
        if separator == " ":  # a date and its time are two fields here, under a heading each
            rows = enumerate(map(str.split, lines_of(part)), start=1)
        return ((first + n, row) for n, row in rows if row)

    *_, before, last = ["", *body[-20_000:].split("\n")]
    widths = [len(row) for _, row in split(f"{before}\n{last}".replace('"', ""), 0)]
    if len(widths) == 2 and widths[1] < widths[0]:
        cut = text.count("\n") + 1
        warn(f"line {cut} is cut short, as in a log that is still open, and is left out")
        body = body[: -len(last)]
    head = headings or next((row for _, row in split(line, 0)), [])
    limits.check_shape(body.count("\n"), len(head))
    rows = itertools.chain([(len(above) + 1, head)], split(body, len(above)))
    table = build_table(rows, 0, separator)
    table.remarks[:] = [line.strip('#" ') for line in above if line.strip()]
    return table


def with_format(table: Table) -> Table:
    """With the roles, flags and units of the first format whose marks it has.

    The marks are headings, so a format's rules also hold in a workbook or a DataFrame.
    """
    lines = [*(item.text for item in table.labels), *(f"#{line}" for line in table.remarks)]
    seen = "\n".join(lines).lower().replace(" ", "")
    for record in () if table.format.name else FORMATS:
        marks = (mark.split() for mark in record.marks)
        if any(all(re.search(rf"(?m)^(?:{one})$", seen) for one in mark) for mark in marks):
            prepared = record.prepare(table) if record.prepare else table
            if prepared is not None:
                return _declared(prepared, record)
    return table


def _declared(table: Table, record: TableFormat) -> Table:
    table = replace(table, format=record)
    for role, patterns in record.columns.items():
        if columns := next(filter(None, map(table.columns_like, patterns.split())), None):
            table.named[role] = columns
    table.notes.insert(0, record.name)
    if record.closed:
        table.remarks[:] = [r for r in table.remarks if re.match(record.remarks, r)]
        _close(table)
    for role in _ROLES:
        table.assign(table.named.get(role, ()), role)
    for pattern, rule in record.flags.items():
        for k in table.columns_like(pattern):
            table.labels[k] = replace(table.labels[k], role="flag", rank=0, rule=rule)
    return table


def _close(table: Table) -> None:
    """Make housekeeping of all but the gases, the clock, and what someone has added to the log."""
    labels = table.labels
    clock = find_clock(table)
    table.named.update({part: [k] for part, k in clock.items()})
    gases = gases_in(labels, range(len(labels)), known=True)
    values = {k for k, gas in gases.items() if gas != "h2o" and not place_words(labels[k])}
    values |= {k for k, item in enumerate(labels) if item.rank < 0}
    for k, item in enumerate(labels):
        added = item.role in ("sensor", "x", "y", "z", "limit", "background") or (
            item.role in (None, "case") and k not in clock.values() and is_text(table.sample(k))
        )
        if "value" in table.named or not (added or k in values):
            table.assign([k], "other")
        elif k in values:
            table.assign([k], "value", 1)
