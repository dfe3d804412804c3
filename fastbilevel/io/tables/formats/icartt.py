"""ICARTT time series (file format index 1001), as in NASA's ICARTT File Format Standards.

Line 1 counts the header's lines, line 7 gives the day, line 9 the time variable, and lines 10 to
12 the number of variables, their scale factors and their marks of a gap. A line for each variable
follows, with its name and units. Times are seconds from midnight UTC.
"""

import datetime as dt
import re
from dataclasses import replace

import numpy as np
from numpy.dtypes import StringDType

from fastbilevel.errors import InputError
from fastbilevel.io.tables.cells import folded, number
from fastbilevel.io.tables.formats.declared import HEADER_CHARACTERS, table_under
from fastbilevel.io.tables.headings.labels import Label, label
from fastbilevel.io.tables.headings.measures import is_other_unit
from fastbilevel.io.tables.numbers import NumberReader
from fastbilevel.io.tables.table import Table, TableFormat

_ICARTT = TableFormat(
    "ICARTT", "NASA's ICARTT File Format Standards", timezone="UTC", stamps="start", closed=True
)
_START = re.compile(
    r"\W*(\d+)\W+(1001|2110|2310)\b.*\n(?:.*\n){5}\W*(\d{4})\W+(\d\d?)\W+(\d\d?)\W+\d{4}"
)
# Also spellings that we cannot convert, such as "ug sm-3": those are asked about, not dropped.
_OF_GAS = re.compile(r"(?i)pp[mbtq]|[kmunpµμ]?(g|mol|bq)(\b|_)")
_KEYWORD = re.compile(r"(?m)^\W?LLOD_FLAG *:")


def icartt_table(text: str) -> Table | None:
    start = _START.match(text)
    keyword = _KEYWORD.search(text, 0, HEADER_CHARACTERS)
    if start is None and keyword and keyword[0][0] != "#":
        raise InputError(
            "it has ICARTT's keywords, but no line 1 such as '35, 1001', or no dates on line 7"
        )
    # NASA Ames files start alike, with no commas, and have other rules.
    if start is None or not (keyword or "," in text[start.end(1) : start.start(2)]):
        return None
    if start[2] != "1001":
        raise InputError(f"it is an ICARTT file of profiles ({start[2]}); only 1001 is a series")
    above = text.count("\n", 0, start.start(1))
    heading = re.match(rf"(?:.*\n){{{max(above + int(start[1]) - 1, 0)}}}(.*)", text)
    lines = [_fields(line) for line in heading[0].split("\n")[above:]] if heading else []
    try:
        count = int(lines[9][0])
        day = dt.date(*map(int, start.groups()[2:]))
        scales, gaps = ([float(cell) for cell in " ".join(lines[k]).split()] for k in (10, 11))
        variables = [(line[0], "".join(line[1:2])) for line in lines[12 : 12 + count]]
        if not len(scales) == len(gaps) == len(variables) == count or len(lines) < 14 + count:
            raise ValueError
    except (ValueError, IndexError) as error:
        raise InputError(
            f"its ICARTT header of {start[1]} lines is cut short, or lines 7 to 12 do not give a "
            "date and, for each variable, a scale factor and a mark of a gap"
        ) from error
    assert heading is not None
    if number(folded("".join(lines[-1][:1])), ".") is not None:
        raise InputError(f"its ICARTT header ends before line {start[1]}, against its first line")
    table = table_under(text, heading, [lines[8][0], *(name for name, _ in variables)])
    keywords = dict(re.findall(r"(?m)^\W*([LU]LOD_(?:FLAG|VALUE)) *:(.*)", heading[0]))
    labels = [Label(lines[8][0], lines[8][0], f"seconds since {day}", "time", 0)]
    labels += [label(name, units) for name, units in variables]
    table = replace(table, labels=labels, remarks=[], decimal=".", format=_ICARTT)
    written = NumberReader(table).plain(list(range(count + 1))).values
    stored = np.where(written == [np.nan, *gaps], np.nan, written)
    for k in range(1, count + 1):
        own = {key: _of_variable(value, k, count) for key, value in keywords.items()}
        labels[k] = _decode(table, k, stored, [1.0, *scales], own)
    gases = [k for k, item in enumerate(labels) if _OF_GAS.match(item.units or "")]
    gases = gases or [k for k, item in enumerate(labels) if item.units == "%"]
    for k, item in enumerate(labels):
        if gases and k not in gases and item.role in (None, "value", "time", "date"):
            numbered = item.role in (None, "value") and not is_other_unit(item.units or "")
            table.assign([k], "state" if numbered else "other")  # it may number sites
    table.notes.insert(0, _ICARTT.name)
    return replace(table, named={"time": [0]})


def _decode(
    table: Table, column: int, stored: np.ndarray, scales: list[float], keywords: dict[str, str]
) -> Label:
    """Rewrite one variable's cells as plain readings, non-detects and gaps."""
    item = table.labels[column]
    cells = table.cells[:, column]
    values = stored[:, column]
    below, over = (
        values == (number(keywords.get(key, ""), ".") or usual)
        for key, usual in (("LLOD_FLAG", -8888), ("ULOD_FLAG", -7777))
    )
    if scales[column] != 1:
        cells[:] = (values * scales[column]).astype(StringDType())
    cells[np.isnan(values) | over] = ""
    cells[below] = "ND"
    limit = keywords.get("LLOD_VALUE", "").split((item.units or "(").lower())[0].strip()
    if number(limit, ".") is not None:
        cells[below] = f"<{limit}"
    for other in table.columns_like(re.escape(limit))[:1]:  # a limit for each row
        below &= stored[:, other] > 0
        limits = (stored[below, other] * scales[other]).astype(StringDType())
        cells[below] = np.strings.add("<", limits)
        table.assign([other], "other")
    if not over.any():
        return item
    caution = f"{over.sum()} samples of {item.name} are over its range (ULOD_FLAG) and are left out"
    return replace(item, caution=f"{caution}, so its mean is too low")


def _of_variable(text: str, column: int, count: int) -> str:
    """A keyword gives one value for all the variables, or one for each, perhaps with the time."""
    values = _fields(text.lower())
    if len(values) == 1:
        return values[0]
    return values[column - 1 - count] if len(values) in (count, count + 1) else ""


def _fields(line: str) -> list[str]:
    return [cell.strip('" ') for cell in re.split("[,;\t]", line.rstrip(",;\t "))]
