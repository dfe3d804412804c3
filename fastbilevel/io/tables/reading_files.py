"""Readings from a table: text, a workbook, or an OpenFOAM probe file."""

import gzip
import io
import os
import zlib
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from fastbilevel.errors import InputError, join_names, warn
from fastbilevel.inputs.readings import Readings
from fastbilevel.io.tables import limits
from fastbilevel.io.tables.collect import (
    Collected,
    collect,
    matching_rows,
    read_positions,
    sensor_of_each_row,
)
from fastbilevel.io.tables.delimited import decode, text_table
from fastbilevel.io.tables.options import Options, option
from fastbilevel.io.tables.probes import is_probe_file, probe_table
from fastbilevel.io.tables.roles import Layout, find_layout, name_column
from fastbilevel.io.tables.samples import Means
from fastbilevel.io.tables.table import Table
from fastbilevel.io.tables.workbook import workbook_table

_PLUME_FILES = (b"\x89HDF", b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x93NUMPY", b"# vtk DataFile")
_OLD_WORKBOOK = b"\xd0\xcf\x11\xe0"
_SHOWN = 40


def read_readings(
    path: str | os.PathLike[str],
    *,
    column: str | None = None,
    sensor_column: str | None = None,
    sensor_names: Sequence[str] | None = None,
    where: Mapping[str, Any] | None = None,
    window: tuple[Any, Any] | None = None,
    time_format: str | None = None,
    units: str | None = None,
    missing: Sequence[float | str] | None = None,
    sheet: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> Readings:
    """Read one concentration a sensor from a table.

    The table has a row for each sensor, or is a time series, which is averaged. ``ND`` and
    ``<0.01`` are non-detects, of value 0; empty cells, ``NaN``, -999 and -9999 are missing.
    Columns of positions, detection limits and backgrounds are used where present. Most files
    need no option; where one is ambiguous, the error names the option that settles it.

    Parameters
    ----------
    path : path
        Delimited text, an .xlsx workbook (with the ``io`` extra) or an OpenFOAM probe file.
    column, sensor_column : str, optional
        The headings of the readings and of the sensor names.
    sensor_names : sequence of str, optional
        The sensors to keep. Where the file names none, as a probe file, their names in order.
    where : mapping, optional
        Keep only the rows with these values, such as ``{"run": 21}``.
    window : (start, end), optional
        Average over these times, both included: numbers, datetimes, ``"2024-02-01T12:30"`` or
        ``"12:30"``. None leaves an end open. The default is the whole file.
    time_format : str, optional
        How the file writes its times, for `datetime.datetime.strptime`.
    units : str, optional
        The units of the result, such as ``"mg/m3"``. Readings in other stated units are converted.
    missing : sequence, optional
        More marks of a missing value, such as ``[-99, "ERR"]``.
    sheet : str, optional
        The sheet of a workbook.
    decimal : {".", ","}, optional
        The decimal mark, which settles numbers such as ``1,234``.
    encoding : str, optional
        The encoding of text with no byte-order mark. The default is UTF-8, or failing that cp1252.

    Returns
    -------
    Readings
        Values above the background; stated detection limits are its `thresholds`.

    Raises
    ------
    InputError
        If the file is unreadable, ambiguous or over the size limits.
    """
    options = Options(
        column=column,
        sensor_column=sensor_column,
        sensor_names=sensor_names,
        where=where,
        window=window,
        time_format=time_format,
        units=units,
        missing=missing,
        sheet=sheet,
        decimal=decimal,
        encoding=encoding,
    )
    with naming_errors(path):
        return _as_readings(_understand(path, options)[1])


def read_sensors(path: str | os.PathLike[str], **options: Any) -> Readings:
    """The names and positions in a table that need hold no readings; every value is NaN."""
    chosen = Options(**options)
    with naming_errors(path):
        table, probes = open_table(path, chosen)
        names = None
        if probes is None:
            column = name_column(table, chosen, [])
            names, sensor = sensor_of_each_row(table, column)
            probes = read_positions(table, chosen, sensor, [] if column is None else [column])
        if probes is None:
            raise InputError(f"it has no columns x, y and z; there are {table.listing()}")
        nothing = np.full(len(probes), np.nan)
        means = Means(nothing, nothing, np.zeros(len(probes), dtype=np.int64))
        return _as_readings(_named(Collected(names, means, probes, None, {}), chosen))


def describe_readings(path: str | os.PathLike[str], **options: Any) -> str:
    """Say how `read_readings` understands a file, and what it reads for each sensor."""
    with naming_errors(path):
        table, found = _understand(path, Options(**options))
        readings = _as_readings(found)
    lines = [f"{path}: readings of {len(readings)} sensors", *(f"  {n}" for n in table.notes)]
    for role in dict.fromkeys(found.roles.values()):
        lines.append(f"  {role}: {table.listing(k for k, r in found.roles.items() if r == role)}")
    if ignored := [k for k in range(len(table.labels)) if k not in found.roles]:
        lines.append(f"  not used: {table.listing(ignored)}")
    lines.append(f"  units: {readings.units or 'not stated'}")
    if readings.sensors is None:
        lines.append("  no sensor names: readings are matched to plumes by order")
    return "\n".join([*lines, "", *_listing(readings, found.means.counts)])


@contextmanager
def naming_errors(path: str | os.PathLike[str]) -> Iterator[None]:
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"readings are read from a path, not from {type(path).__name__}")
    try:
        yield
    except InputError as error:
        raise InputError(f"cannot read {path}: {' '.join(str(error).split())}") from error.__cause__


def _understand(path: str | os.PathLike[str], options: Options) -> tuple[Table, Collected]:
    table, probes = open_table(path, options)
    if probes is None:
        found = collect(table, find_layout(table, options), options, by_step=False)
    else:
        layout = Layout(True, list(range(1, len(table.labels))), None, [0])
        found = collect(table, layout, options, by_step=True)
        found.names, found.positions = None, probes
    unknown = [k for k, item in enumerate(table.labels) if k not in found.roles and item.text]
    if found.names is None and options.sensor_names is None and unknown:
        warn(
            f"{path} seems to name no sensors, so readings are matched to plumes by order; if the "
            f"names are in one of {table.listing(unknown)}, give it as {option('sensor_column')}"
        )
    found = _named(found, options)
    if table.guessed_encoding and (odd := [n for n in found.names or () if not n.isascii()]):
        warn(
            f"{path} is not UTF-8, and is read as cp1252; if the names {join_names(odd, most=3)} "
            f"look wrong, give {option('encoding')}"
        )
    if not found.means.counts.any():
        formulas = "; formulas have values once a spreadsheet program has saved them"
        raise InputError(f"every reading is missing{'' if table.delimiter else formulas}")
    return table, found


def open_table(path: str | os.PathLike[str], options: Options) -> tuple[Table, Any]:
    """The rows asked for, and the positions of the probes if it is a probe file."""
    data, probes = _contents(Path(path).expanduser()), None
    if data.startswith(_PLUME_FILES):
        raise InputError(
            "it is a file of arrays, not a table; are the plumes and readings swapped?"
        )
    if data.startswith(_OLD_WORKBOOK):
        raise InputError("it is an .xls or a password-protected workbook; save it as .xlsx or CSV")
    if data.startswith(b"PK\x03\x04"):
        table = workbook_table(data, options.sheet)
    elif options.sheet is not None:
        raise InputError(f"it is no workbook, so {option('sheet')} does not apply")
    else:
        text, encoding = decode(data, options.encoding)
        del data
        if is_probe_file(text):
            table, probes = probe_table(text)
        else:
            table = text_table(text, encoding, options.encoding is not None)
    return matching_rows(table, options), probes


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


def _named(found: Collected, options: Options) -> Collected:
    """Apply `sensor_names`: name the sensors, or keep those asked for."""
    if options.sensor_names is None:
        return found
    wanted, count = [str(name) for name in options.sensor_names], len(found.means.values)
    if found.names is None:
        if len(wanted) != count:
            raise InputError(f"{len(wanted)} sensor names were given for its {count} sensors")
        return Collected(wanted, found.means, found.positions, found.units, found.roles)
    index = {name: k for k, name in enumerate(found.names)}
    if absent := [name for name in wanted if name not in index]:
        raise InputError(
            f"it has no sensor {join_names(absent)}; there are {join_names(found.names)}"
        )
    keep = [index[name] for name in wanted]
    means = Means(found.means.values[keep], found.means.limits[keep], found.means.counts[keep])
    positions = None if found.positions is None else found.positions[keep]
    return Collected(wanted, means, positions, found.units, found.roles)


def _as_readings(found: Collected) -> Readings:
    return Readings(
        found.means.values,
        sensors=found.names,
        thresholds=None if np.isnan(found.means.limits).all() else found.means.limits,
        positions=found.positions,
        units=found.units,
    )


def _listing(readings: Readings, counts: Any) -> list[str]:
    columns = {"reading": readings.values, "threshold": readings.thresholds}
    if readings.positions is not None:
        columns |= dict(zip("xyz", readings.positions.T, strict=True))
    columns["samples"] = counts if counts.max() > 1 else None
    names = ["sensor", *(readings.sensors or map(str, range(len(readings))))][: _SHOWN + 1]
    names = [name if name.isprintable() else repr(name) for name in names]
    lines = [f"  {name:{max(map(len, names))}}" for name in names]
    for heading, values in columns.items():
        if values is not None:
            cells = [heading, *("-" if np.isnan(v) else f"{v:.7g}" for v in values[:_SHOWN])]
            width = max(map(len, cells))
            lines = [f"{a}  {b:>{width}}" for a, b in zip(lines, cells, strict=True)]
    return lines + [f"  and {len(readings) - _SHOWN} more"] * (len(readings) > _SHOWN)
