"""The table in an .xlsx workbook."""

import datetime
import io
import itertools
import re
import unicodedata
import warnings
import zipfile
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from fastbilevel.errors import InputError, join_names
from fastbilevel.extras import MissingExtraError, require
from fastbilevel.io.tables import limits
from fastbilevel.io.tables.cells import guard_decimal_point, only_mark
from fastbilevel.io.tables.formats.building import NumberedRow, build_table
from fastbilevel.io.tables.formats.header import SAMPLE_ROWS, Header, find_header, used_width
from fastbilevel.io.tables.options import Options
from fastbilevel.io.tables.table import Table

_LAST_ROW = 2**20  # of the format
_SAMPLE_TEXTS = 2000
_USUAL_TITLES = {"readings": "reading|conc", "weather": r"weather|wind|\bmet(eo\w*)?\b"}
_USUAL_TITLES |= {"sensors": "sensor|site|place|position", "sites": "site|source"}


def workbook_table(data: bytes, options: Options) -> Table:
    """The table on the sheet that is given, or on the one visible sheet that holds such a table."""
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            limits.check_bytes(sum(member.file_size for member in archive.infolist()))
            if not any(name.startswith("xl/") for name in archive.namelist()):
                raise InputError(
                    "it is a zip archive but no .xlsx workbook; save it as one, or CSV"
                )
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="openpyxl")  # about styles that it drops
            book = require("openpyxl", "io").load_workbook(
                io.BytesIO(data), read_only=True, data_only=True, keep_links=False
            )
            page, header = _choose_sheet(book.worksheets, options)
            texts: set[str] = set()
            table = build_table(_rows(page, texts), header.index, None)
    except (InputError, MissingExtraError):
        raise
    except Exception as error:  # a damaged workbook fails in zipfile, zlib, XML or openpyxl
        raise InputError(f"the workbook is damaged or cut short ({error})") from error
    table.notes.insert(0, f"workbook, sheet {page.title!r}")
    return replace(table, decimal=only_mark(texts))


def _choose_sheet(pages: list[Any], options: Options) -> tuple[Any, Header]:
    wanted = options.sheet
    titles = join_names(repr(page.title) for page in pages)
    if wanted is None:
        pages = [page for page in pages if page.sheet_state == "visible"]
    else:
        pages = [page for page in pages if page.title.casefold() == str(wanted).casefold()]
    if not pages:
        raise InputError(f"no sheet is called {wanted!r}; there are {titles}")
    headers = {page: _header(page) for page in pages}
    filled = [page for page in pages if headers[page].rows]
    titled = [page for page in filled if re.search(_USUAL_TITLES[options.holds], page.title, re.I)]
    likely = titled or [page for page in filled if headers[page].roles] or filled or pages[:1]
    if len(likely) > 1:
        names = join_names(repr(page.title) for page in likely)
        raise InputError(f"the sheets {names} hold tables; pick one with {options.ask('sheet')}")
    return likely[0], headers[likely[0]]


def _header(page: Any) -> Header:
    rows = [row for _, row in itertools.islice(_rows(page, set()), SAMPLE_ROWS)]
    width = max(map(len, rows), default=0)
    return find_header([[*row, *[""] * (width - len(row))] for row in rows])


def _rows(page: Any, texts: set[str]) -> Iterator[NumberedRow]:
    """The rows that hold anything. Cells of the first that are stored as text join `texts`."""
    page.reset_dimensions()  # some writers state them wrongly
    seen = 0
    for number, row in enumerate(itertools.islice(page.iter_rows(), _LAST_ROW), start=1):
        seen += len(row)
        limits.check_shape(seen, 1)
        cells = ["" if cell.value is None else _text(cell) for cell in row]
        if len(texts) < _SAMPLE_TEXTS:
            texts.update(cell.value for cell in row if isinstance(cell.value, str))
        if any(cells):
            yield number, cells[: used_width(cells)]


def _text(cell: Any) -> str:
    """A cell as text, with every digit of a number."""
    value = cell.value
    if isinstance(value, datetime.datetime) and value.time() == datetime.time():
        return value.date().isoformat()
    if isinstance(value, int | float) and not isinstance(value, bool):
        style = re.sub(r'"[^"]*"|\\.', "", cell.number_format or "")
        if "%" in style:
            return f"{100 * value:.15g}%"
        if value == int(value) and abs(value) < 1e15:  # sensor 1 may be shown as 01
            return str(int(value)).zfill(len(style) if set(style) == {"0"} else 0)
        return guard_decimal_point(str(value))
    return unicodedata.normalize("NFC", str(value)).replace("\xa0", " ").strip()
