"""The one door: a path or a DataFrame as a `Table`. Its content decides its kind, not its name."""

import codecs
import gzip
import io
import os
import re
import unicodedata
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from fastbilevel.errors import InputError, join_names
from fastbilevel.io.tables.cells import folded, parse_number
from fastbilevel.io.tables.formats import table_by_own_header, with_format
from fastbilevel.io.tables.maps import geojson_table, kml_table
from fastbilevel.io.tables.roles import assign_format_roles, assign_roles
from fastbilevel.io.tables.rows import delimited_table
from fastbilevel.io.tables.spreadsheets import frame_table, workbook_table
from fastbilevel.io.tables.table import MOST_BYTES, NoRowsError, Options, Table, check_bytes

if TYPE_CHECKING:
    import pandas as pd

TableLike: TypeAlias = "str | os.PathLike[str] | pd.DataFrame"

_PLUME_FILES = (b"\x89HDF", b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x93NUMPY", b"# vtk DataFile")
_OLD_WORKBOOK = b"\xd0\xcf\x11\xe0"
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),  # before UTF-16, whose mark it starts with
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_FALLBACK_ENCODING = "cp1252"
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x1a\x1c-\x1f]")


@contextmanager
def opened(source: TableLike, holds: str, given: Mapping[str, Any]) -> Iterator[Table]:
    """The table, under its format and the options that are `given`, with its columns' roles.

    Each `InputError` within becomes one line that starts with the table's name.
    """
    options = Options.from_keywords(holds, given)
    if not (isinstance(source, str | os.PathLike) or _is_frame(source)):
        raise InputError(f"a table is a path or a DataFrame, not {type(source).__name__}")
    try:
        if _is_frame(source):
            table = frame_table(source, options.decimal)
        else:
            table = _file_table(source, options)
        table = with_format(replace(table, options=options))
        assign_format_roles(table)
        for heading, wanted in (options.where or {}).items():
            table = _matching_rows(table, table.find(heading), wanted)
        assign_roles(table)
        yield table
    except InputError as error:
        cause = f"it has no rows of {holds}" if isinstance(error, NoRowsError) else str(error)
        message = f"cannot read {source_name(source)}: {' '.join(cause.split())}"
        raise InputError(message) from error.__cause__


def source_name(source: TableLike) -> str:
    return "the DataFrame" if _is_frame(source) else str(source)


def _is_frame(source: object) -> bool:
    return hasattr(source, "iloc") and hasattr(source, "columns")


def _file_table(path: Any, options: Options) -> Table:
    data = _contents(Path(path).expanduser())
    if data.startswith(_PLUME_FILES):
        raise InputError(
            "it is a file of arrays, not a table; are the plumes and readings swapped?"
        )
    if data.startswith(_OLD_WORKBOOK):
        raise InputError("it is an .xls or a password-protected workbook; save it as .xlsx or CSV")
    if data.startswith(b"PK\x03\x04"):
        return workbook_table(data, options)
    if options.sheet is not None:
        raise InputError(f"it is no workbook, so {options.ask('sheet')} does not apply")
    text, encoding = _decode(data, options.encoding)
    del data  # which may be hundreds of megabytes
    if _is_geojson(text):
        return geojson_table(text)
    if _is_kml(text):
        return kml_table(text)
    if table := table_by_own_header(text):
        return table
    if not text.strip():
        raise InputError("it is empty")
    if re.match(r'\s*(\{\s*"|\[\s*[{\[\d]|<[?!a-zA-Z]+[ >])', text):
        raise InputError(
            "it looks like JSON, XML or HTML, and is no GeoJSON or KML; save it as CSV"
        )
    is_guess = encoding == _FALLBACK_ENCODING and not options.encoding
    return replace(delimited_table(text, encoding), guessed_encoding=is_guess)


def _is_geojson(text: str) -> bool:
    is_json = re.search(r'(?m)^\s*\{\s*"', text[:500])
    return bool(is_json and re.search(r'"(features|coordinates)"\s*:', text))


def _is_kml(text: str) -> bool:
    return bool(re.match(r"\s*<", text) and re.search(r"<(\w+:)?kml\b", text[:5000]))


def _contents(path: Path) -> bytes:
    """The bytes of a file, or of what it packs: gzip, or a KMZ's map."""
    if path.is_dir():
        raise InputError("it is a folder; give the file, such as postProcessing/probes/0/T")
    try:
        check_bytes(path.stat().st_size)
        with path.open("rb") as file:
            data = file.read(MOST_BYTES + 1)  # a pipe states no size
        if data.startswith(b"\x1f\x8b"):
            data = gzip.GzipFile(fileobj=io.BytesIO(data)).read(MOST_BYTES + 1)
        elif data.startswith(b"PK") and zipfile.is_zipfile(io.BytesIO(data)):
            archive = zipfile.ZipFile(io.BytesIO(data))
            if maps := [name for name in archive.namelist() if name.endswith(".kml")]:
                data = archive.open(maps[0]).read(MOST_BYTES + 1)
    except (OSError, EOFError, RuntimeError, zlib.error, zipfile.BadZipFile) as error:
        raise InputError(getattr(error, "strerror", None) or str(error)) from error
    check_bytes(len(data))
    return data


def _decode(data: bytes, encoding: str | None) -> tuple[str, str]:
    """The text with plain line ends, and the encoding that it was read in."""
    name = next((name for mark, name in _BYTE_ORDER_MARKS if data.startswith(mark)), encoding)
    start = data[:200]
    if name is None and start.count(0) > len(start) / 3:  # UTF-16, with no mark
        name = "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    try:
        text = data.decode(name or "utf-8")
    except LookupError as error:
        raise InputError(f"{encoding!r} is not a known text encoding") from error
    except UnicodeError as error:
        if name is not None:
            raise InputError(f"it is not whole {name} text: cut short, or not a table") from error
        text = data.decode(_FALLBACK_ENCODING, errors="replace")
        name = _FALLBACK_ENCODING
    text = text.rstrip("\x1a\0")  # the DOS end-of-file mark, and what a power cut leaves
    if _CONTROL.search(text[:65536]) or "\0" in text:
        raise InputError("it holds binary data; readings are a text table or an .xlsx workbook")
    if not text.isascii():
        text = unicodedata.normalize("NFC", re.sub("[\ufeff\u200b]", "", text))
    return text.replace("\r\n", "\n").replace("\r", "\n"), name or "utf-8"


def _matching_rows(table: Table, column: int, wanted: object) -> Table:
    """The rows with `wanted` in `column`. The number 21 matches "21.0", and text ignores case."""
    heading = table.labels[column].name
    cells, which = table.distinct(column)
    matches = [cell == str(wanted) for cell in cells]
    if not any(matches):
        matches = [_are_alike(folded(cell), folded(str(wanted))) for cell in cells]
    if not any(matches):
        raise InputError(
            f"no row has {heading} = {wanted}; it takes the values {join_names(cells)}"
        )
    table = table.rows(np.array(matches)[which])
    table.notes.append(f"{len(table.cells)} rows with {heading} = {wanted}")
    return table


def _are_alike(text: str, wanted: str) -> bool:
    value = parse_number(wanted)
    return text == wanted or (value is not None and parse_number(text) == value)
