"""An .xlsx workbook or a pandas DataFrame as a `Table`: typed values as the text of their CSV."""

import datetime as dt
import io
import itertools
import re
import unicodedata
import warnings
import zipfile
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.dtypes import StringDType

from fastbilevel.errors import InputError, join_names
from fastbilevel.extras import MissingExtraError, require
from fastbilevel.io.tables.cells import guard_decimal_point, only_mark
from fastbilevel.io.tables.headings import parse_heading
from fastbilevel.io.tables.rows import (
    TOP_ROWS,
    Header,
    NumberedRow,
    build_table,
    find_header,
    uncommented,
    used_width,
    with_headings_on_top,
    without_footer,
)
from fastbilevel.io.tables.table import NoRowsError, Options, Table, Text, check_bytes, check_shape

_LAST_ROW = 2**20  # of the format
_SAMPLE_TEXTS = 2000
_USUAL_TITLES = {
    "readings": "reading|conc",
    "weather": r"weather|wind|\bmet(eo\w*)?\b",
    "sensors": "sensor|site|place|position",
    "sites": "site|source",
}


def workbook_table(data: bytes, options: Options) -> Table:
    """The table on the sheet that is given, or on the one visible sheet that holds such a table."""
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            check_bytes(sum(member.file_size for member in archive.infolist()))
            if not any(name.startswith("xl/") for name in archive.namelist()):
                raise InputError(
                    "it is a zip archive but no .xlsx workbook; save it as one, or CSV"
                )
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="openpyxl")  # about styles that it drops
            book = require("openpyxl", "io").load_workbook(
                io.BytesIO(data), read_only=True, data_only=True, keep_links=False
            )
            sheet, header = _choose_sheet(book.worksheets, options)
            texts: set[str] = set()
            table = build_table(_sheet_rows(sheet, texts), header.index, None)
    except (InputError, MissingExtraError):
        raise
    except Exception as error:  # a damaged workbook fails in zipfile, zlib, XML or openpyxl
        raise InputError(f"the workbook is damaged or cut short ({error})") from error
    table.notes.insert(0, f"workbook, sheet {sheet.title!r}")
    return replace(table, decimal=only_mark(texts))


def _choose_sheet(sheets: list[Any], options: Options) -> tuple[Any, Header]:
    wanted = options.sheet
    titles = join_names(repr(sheet.title) for sheet in sheets)
    if wanted is None:
        sheets = [sheet for sheet in sheets if sheet.sheet_state == "visible"]
    else:
        sheets = [sheet for sheet in sheets if sheet.title.casefold() == str(wanted).casefold()]
    if not sheets:
        raise InputError(f"no sheet is called {wanted!r}; there are {titles}")
    headers = {sheet: _sheet_header(sheet) for sheet in sheets}
    filled = [sheet for sheet in sheets if headers[sheet].rows]
    usual_title = re.compile(_USUAL_TITLES[options.holds], re.IGNORECASE)
    titled = [sheet for sheet in filled if usual_title.search(sheet.title)]
    headed = [sheet for sheet in filled if headers[sheet].roles]
    likely = titled or headed or filled or sheets[:1]
    if len(likely) > 1:
        names = join_names(repr(sheet.title) for sheet in likely)
        raise InputError(f"the sheets {names} hold tables; pick one with {options.ask('sheet')}")
    return likely[0], headers[likely[0]]


def _sheet_header(sheet: Any) -> Header:
    rows = [row for _, row in itertools.islice(_sheet_rows(sheet, set()), TOP_ROWS)]
    width = max(map(len, rows), default=0)
    return find_header([[*row, *[""] * (width - len(row))] for row in rows])


def _sheet_rows(sheet: Any, texts: set[str]) -> Iterator[NumberedRow]:
    """The rows that hold anything. Cells of the first that are stored as text join `texts`."""
    sheet.reset_dimensions()  # some writers state them wrongly
    seen = 0
    for line, row in enumerate(itertools.islice(sheet.iter_rows(), _LAST_ROW), start=1):
        seen += len(row)
        check_shape(seen, 1)
        cells = ["" if cell.value is None else _cell_text(cell) for cell in row]
        if len(texts) < _SAMPLE_TEXTS:
            texts.update(cell.value for cell in row if isinstance(cell.value, str))
        if any(cells):
            yield line, cells[: used_width(cells)]


def _cell_text(cell: Any) -> str:
    """A workbook's cell as text, with every digit of a number."""
    value = cell.value
    if isinstance(value, dt.datetime) and value.time() == dt.time():
        return value.date().isoformat()
    if isinstance(value, int | float) and not isinstance(value, bool):
        style = re.sub(r'"[^"]*"|\\.', "", cell.number_format or "")
        if "%" in style:
            return f"{100 * value:.15g}%"
        if value == int(value) and abs(value) < 1e15:
            digits = len(style) if set(style) == {"0"} else 0  # sensor 1 may be shown as 01
            return str(int(value)).zfill(digits)
        return guard_decimal_point(str(value))
    return unicodedata.normalize("NFC", str(value)).replace("\xa0", " ").strip()


def frame_table(frame: Any, decimal: str | None) -> Table:
    """The columns, after the index unless that only numbers the rows. pandas is not imported."""
    if not frame.size:
        raise NoRowsError
    check_shape(*frame.shape)
    levels = _index_columns(frame)
    names = [*(name for name, _ in levels), *frame.columns]
    labels = [parse_heading(_frame_heading(name)) for name in names]
    top = frame.iloc[:TOP_ROWS].select_dtypes(exclude="number").to_numpy().ravel().tolist()
    decimal = decimal or only_mark(cell for cell in top if isinstance(cell, str))
    cells = np.empty((len(frame), len(labels)), dtype=StringDType())
    for k, (_, level) in enumerate(levels):
        cells[:, k] = _column_text(level, decimal)
    body = cells[:, len(levels) :]
    floats = (frame.dtypes == np.float64).to_numpy() & (decimal != ",")  # all at once, for speed
    numbers = frame.iloc[:, floats].to_numpy(np.float64)
    texts = np.where(np.isnan(numbers), "", numbers.astype(StringDType()))
    for k, text in zip(np.flatnonzero(floats).tolist(), texts.T, strict=True):
        body[:, k] = text
    for k in np.flatnonzero(~floats).tolist():
        body[:, k] = _column_text(frame.iloc[:, k], decimal)
    lines = np.arange(len(frame))
    widths = np.full(len(frame), len(labels))
    table = Table(labels, cells, lines, widths, None, ["DataFrame"], decimal=decimal)
    table = table.rows((cells != "").any(axis=1))
    return without_footer(with_headings_on_top(table))


def _index_columns(frame: Any) -> list[tuple[Any, Any]]:
    """The name and the Series of each level of the index that says more than the columns do."""
    columns = []
    for k in range(frame.index.nlevels):
        level = frame.index.get_level_values(k)
        numbers_the_rows = level.name is None and level.dtype.kind in "iu"
        if not numbers_the_rows and level.name not in frame.columns:
            name = level.name or ("time" if level.dtype.kind in "Mm" else "")
            columns.append((name, level.to_series()))
    return columns


def _frame_heading(name: Any) -> str:
    """A heading of several levels, such as ("A", "ppm"), is their words in a row."""
    parts = map(str, name if isinstance(name, tuple) else [name])
    text = " ".join(part.strip() for part in parts if not part.startswith("Unnamed: "))
    return uncommented([text.strip()])[0]


def _column_text(column: Any, decimal: str | None) -> Text:
    gaps = column.isna().to_numpy()
    if column.dtype.kind == "M":
        cells = _date_text(column)
    elif column.dtype.kind == "m":
        cells = column.dt.total_seconds().to_numpy().astype(StringDType())
    elif isinstance(column.dtype, np.dtype) and column.dtype.kind in "fiub" and decimal != ",":
        cells = column.to_numpy().astype(StringDType())
    else:
        texts = [
            guard_decimal_point(str(c)) if isinstance(c, float) else str(c) for c in column.tolist()
        ]
        cells = np.strings.strip(np.array(texts, dtype=StringDType()))
    cells[gaps] = ""
    return cells


def _date_text(column: Any) -> Text:
    """ISO times, each with its offset if the column has a zone."""
    local = column.dt.tz_localize(None).to_numpy().astype("M8[us]")
    whole = np.array_equal(local, local.astype("M8[s]"), equal_nan=True)
    cells = local.astype("M8[s]" if whole else "M8[us]").astype("S26").astype(StringDType())
    if column.dt.tz is None:
        return cells
    utc = column.dt.tz_convert(None).to_numpy()
    minutes_ahead = np.where(np.isnat(local), 0, (local - utc).astype("m8[m]").view(np.int64))
    distinct, which = np.unique(minutes_ahead, return_inverse=True)
    zones = (dt.timezone(dt.timedelta(minutes=minutes)) for minutes in distinct.tolist())
    offsets = np.array([dt.time(tzinfo=zone).strftime("%z") for zone in zones], StringDType())
    return np.asarray(np.strings.add(cells, offsets[which]))
