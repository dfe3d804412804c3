"""A path or a DataFrame as one `Table`. The content decides the format, not the file's name."""

import gzip
import io
import os
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from fastbilevel.errors import InputError, join_names
from fastbilevel.inputs.times import parse_zone
from fastbilevel.io.tables import limits
from fastbilevel.io.tables.cells import folded, number
from fastbilevel.io.tables.clock import find_clock
from fastbilevel.io.tables.formats.declared import declared_text, with_format
from fastbilevel.io.tables.formats.delimited import decode, text_table
from fastbilevel.io.tables.formats.frame import frame_table, is_frame
from fastbilevel.io.tables.formats.icartt import icartt_table
from fastbilevel.io.tables.formats.maps import map_table
from fastbilevel.io.tables.formats.probes import probe_table
from fastbilevel.io.tables.formats.workbook import workbook_table
from fastbilevel.io.tables.options import TIME_PARTS, Options, checked_options
from fastbilevel.io.tables.statements import find_unit_columns
from fastbilevel.io.tables.table import NoRowsError, Table

if TYPE_CHECKING:
    import pandas as pd

TableLike: TypeAlias = "str | os.PathLike[str] | pd.DataFrame"

_PLUME_FILES = (b"\x89HDF", b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x93NUMPY", b"# vtk DataFile")
_OLD_WORKBOOK = b"\xd0\xcf\x11\xe0"
_LABEL_ROLES = {"concentration": "value", "threshold": "limit"}


@contextmanager
def opened(source: TableLike, holds: str, given: Mapping[str, Any]) -> Iterator[Table]:
    """The table, under its format and the options that are `given`.

    Each `InputError` within becomes one line that starts with the table's name.
    """
    options = checked_options(holds, given)
    if not (isinstance(source, str | os.PathLike) or is_frame(source)):
        raise InputError(f"a table is a path or a DataFrame, not {type(source).__name__}")
    try:
        table = frame_table(source, options.decimal) if is_frame(source) else _read(source, options)
        yield _with_options(with_format(replace(table, options=options)))
    except InputError as error:
        cause = f"it has no rows of {holds}" if isinstance(error, NoRowsError) else str(error)
        message = f"cannot read {source_name(source)}: {' '.join(cause.split())}"
        raise InputError(message) from error.__cause__


def source_name(source: TableLike) -> str:
    return "the DataFrame" if is_frame(source) else str(source)


def _with_options(table: Table) -> Table:
    """Only the rows that are asked for, and the user's columns before any that were found."""
    for heading, wanted in (table.options.where or {}).items():
        table = _matching_rows(table, table.find(heading), wanted)
    for heading in table.options.unit_keys:
        table.find(heading)
    for part in TIME_PARTS if table.options.headings.keys() & TIME_PARTS else ():
        table.named.pop(part, None)
    for given, heading in table.options.headings.items():
        role = _LABEL_ROLES.get(given, given)
        if heading is None:
            table.assign([k for k, item in enumerate(table.labels) if item.role == role], "other")
            table.named[role] = []
        elif (role, heading) != ("sensor", "time"):  # which names readings by the whole clock
            table.named[role] = [table.find(heading)]
            if role not in ("sensor", "value"):  # whose own headings still say how to read them
                table.assign(table.named[role], role, -1)
    for k in table.columns_like(".*zone") if "timezone" not in table.named else ():
        if all(len(cell) > 2 and parse_zone(cell) for cell in set(table.sample(k))):
            table.assign([k], "timezone")
    table.clock.update(find_clock(table))
    table.used.update(dict.fromkeys(table.times, "time"))
    table.unit_columns.update(find_unit_columns(table))
    return table


def _matching_rows(table: Table, column: int, wanted: object) -> Table:
    """The rows with `wanted` in `column`. The number 21 matches "21.0", and text ignores case."""
    heading = table.labels[column].name
    text = folded(str(wanted))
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


def _read(path: Any, options: Options) -> Table:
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
    text, encoding = decode(data, options.encoding)
    del data
    own = (read(text) for read in (map_table, probe_table, icartt_table, declared_text))
    return next(filter(None, own), None) or text_table(text, encoding, bool(options.encoding))


def _contents(path: Path) -> bytes:
    """The bytes of a file, or of what it packs: gzip, or a KMZ's map."""
    if path.is_dir():
        raise InputError("it is a folder; give the file, such as postProcessing/probes/0/T")
    try:
        limits.check_bytes(path.stat().st_size)
        with path.open("rb") as file:
            data = file.read(limits.MOST_BYTES + 1)  # a pipe states no size
        if data.startswith(b"\x1f\x8b"):
            data = gzip.GzipFile(fileobj=io.BytesIO(data)).read(limits.MOST_BYTES + 1)
        elif data.startswith(b"PK") and zipfile.is_zipfile(io.BytesIO(data)):
            archive = zipfile.ZipFile(io.BytesIO(data))
            for name in [name for name in archive.namelist() if name.endswith(".kml")][:1]:
                data = archive.open(name).read(limits.MOST_BYTES + 1)
    except (OSError, EOFError, RuntimeError, zlib.error, zipfile.BadZipFile) as error:
        raise InputError(getattr(error, "strerror", None) or str(error)) from error
    limits.check_bytes(len(data))
    return data
