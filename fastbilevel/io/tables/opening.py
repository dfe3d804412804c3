"""A path or a DataFrame as one `Table`. The content decides the format, not the file's name."""

import gzip
import io
import os
import zlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, TypeAlias

import numpy as np

from fastbilevel.errors import InputError, join_names, warn
from fastbilevel.io.tables import limits
from fastbilevel.io.tables.cells import folded, number
from fastbilevel.io.tables.formats import gcwerks, icartt, icos, lgr, licor, noaa, picarro
from fastbilevel.io.tables.formats.delimited import decode, text_table
from fastbilevel.io.tables.formats.frame import frame_table, is_frame
from fastbilevel.io.tables.formats.probes import is_probe_file, probe_table
from fastbilevel.io.tables.formats.workbook import workbook_table
from fastbilevel.io.tables.options import Options, option
from fastbilevel.io.tables.table import Table

if TYPE_CHECKING:
    import pandas as pd

TableLike: TypeAlias = "str | os.PathLike[str] | pd.DataFrame"

_PLUME_FILES = (b"\x89HDF", b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x93NUMPY", b"# vtk DataFile")
_OLD_WORKBOOK = b"\xd0\xcf\x11\xe0"


def open_table(source: TableLike, options: Options, usual_sheet: str | None = None) -> Table:
    """The rows of `source` that `options.where` asks for.

    Among several sheets that hold a table, the one whose title matches `usual_sheet` is taken.
    """
    if is_frame(source):
        table = frame_table(source, options.decimal)
    else:
        table = _file_table(Path(source), options, usual_sheet)
    # By their headings, so that a format's rules also hold in a workbook or a DataFrame.
    for reader in (icos, noaa, licor, picarro, lgr):
        table = table if table.declared else reader.from_headings(table) or table
    for heading, wanted in (options.where or {}).items():
        table = matching_rows(table, table.find(heading), wanted)
    return table


def source_name(source: TableLike) -> str:
    return "the DataFrame" if is_frame(source) else str(source)


@contextmanager
def naming_errors(source: TableLike) -> Iterator[None]:
    """Make each `InputError` one line that starts with the table's name."""
    if not (isinstance(source, str | os.PathLike) or is_frame(source)):
        raise InputError(f"a table is a path or a DataFrame, not {type(source).__name__}")
    try:
        yield
    except InputError as error:
        cause = " ".join(str(error).split())
        raise InputError(f"cannot read {source_name(source)}: {cause}") from error.__cause__


def warn_of_code_page(source: TableLike, table: Table, names: Iterable[str] | None) -> None:
    """Names are the only text for which a wrong guess of the encoding matters."""
    if table.guessed_encoding and (odd := [name for name in names or () if not name.isascii()]):
        warn(
            f"{source_name(source)} is not UTF-8, and is read as cp1252; if the names "
            f"{join_names(odd, most=3)} look wrong, give {option('encoding')}"
        )


def matching_rows(table: Table, column: int, wanted: object) -> Table:
    """The rows with `wanted` in `column`. The number 21 matches "21.0", and text ignores case."""
    heading, text = table.labels[column].name, folded(str(wanted))
    found, which = table.distinct(column)
    value = number(text, ".")
    same = [cell == str(wanted) for cell in found]
    if not any(same):
        same = [
            folded(cell) == text or (value is not None and number(folded(cell), ".") == value)
            for cell in found
        ]
    if not any(same):
        raise InputError(
            f"no row has {heading} = {wanted}; it takes the values {join_names(found)}"
        )
    table = table.rows(np.array(same)[which])
    table.notes.append(f"{len(table.cells)} rows with {heading} = {wanted}")
    return table


def _file_table(path: Path, options: Options, usual_sheet: str | None) -> Table:
    data = _contents(path.expanduser())
    if data.startswith(_PLUME_FILES):
        raise InputError(
            "it is a file of arrays, not a table; are the plumes and readings swapped?"
        )
    if data.startswith(_OLD_WORKBOOK):
        raise InputError("it is an .xls or a password-protected workbook; save it as .xlsx or CSV")
    if data.startswith(b"PK\x03\x04"):
        return workbook_table(data, options.sheet, usual_sheet)
    if options.sheet is not None:
        raise InputError(f"it is no workbook, so {option('sheet')} does not apply")
    text, encoding = decode(data, options.encoding)
    del data
    if is_probe_file(text):
        return probe_table(text)
    for reader in (icartt, icos, noaa, licor, picarro, lgr, gcwerks):
        if (table := reader.from_text(text)) is not None:
            return table
    return text_table(text, encoding, options.encoding is not None)


def _contents(path: Path) -> bytes:
    if path.is_dir():
        raise InputError("it is a folder; give the file, such as postProcessing/probes/0/T")
    try:
        limits.check_bytes(path.stat().st_size)
        with path.open("rb") as file:
            data = file.read(limits.MOST_BYTES + 1)  # a pipe states no size
        if data.startswith(b"\x1f\x8b"):
            data = gzip.GzipFile(fileobj=io.BytesIO(data)).read(limits.MOST_BYTES + 1)
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(getattr(error, "strerror", None) or str(error)) from error
    limits.check_bytes(len(data))
    return data
