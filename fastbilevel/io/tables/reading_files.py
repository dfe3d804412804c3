"""Readings from a table: text, a workbook, or an OpenFOAM probe file."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from fastbilevel.errors import InputError, join_names, warn
from fastbilevel.inputs.readings import Readings
from fastbilevel.io.tables.collect import Collected, collect
from fastbilevel.io.tables.opening import TableLike, naming_errors, open_table, source_name
from fastbilevel.io.tables.options import Options, option
from fastbilevel.io.tables.places import read_positions
from fastbilevel.io.tables.roles import Layout, find_layout, name_column, sensor_of_each_row
from fastbilevel.io.tables.samples import Means
from fastbilevel.io.tables.table import Table

_SHOWN = 40


def read_readings(
    path: TableLike,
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


def read_sensors(path: TableLike, **options: Any) -> Readings:
    """The names and positions in a table that need hold no readings; every value is NaN."""
    chosen = Options(**options)
    with naming_errors(path):
        table = open_table(path, chosen)
        names, probes = None, table.probes
        if probes is None:
            column = name_column(table, chosen, [])
            names, sensor = sensor_of_each_row(table, column)
            probes = read_positions(table, chosen, sensor, [] if column is None else [column])
        if probes is None:
            raise InputError(f"it has no columns x, y and z; there are {table.listing()}")
        nothing = np.full(len(probes), np.nan)
        means = Means(nothing, nothing, np.zeros(len(probes), dtype=np.int64))
        return _as_readings(_named(Collected(names, means, probes, None, {}), chosen))


def describe_readings(path: TableLike, **options: Any) -> str:
    """Say how `read_readings` understands a file, and what it reads for each sensor."""
    with naming_errors(path):
        table, found = _understand(path, Options(**options))
        readings = _as_readings(found)
    lines = [
        f"{source_name(path)}: readings of {len(readings)} sensors",
        *(f"  {n}" for n in table.notes),
    ]
    for role in dict.fromkeys(found.roles.values()):
        lines.append(f"  {role}: {table.listing(k for k, r in found.roles.items() if r == role)}")
    if ignored := [k for k in range(len(table.labels)) if k not in found.roles]:
        lines.append(f"  not used: {table.listing(ignored)}")
    lines.append(f"  units: {readings.units or 'not stated'}")
    if readings.sensors is None:
        lines.append("  no sensor names: readings are matched to plumes by order")
    return "\n".join([*lines, "", *_listing(readings, found.means.counts)])


def _understand(path: TableLike, options: Options) -> tuple[Table, Collected]:
    table = open_table(path, options)
    name = source_name(path)
    if table.probes is None:
        found = collect(table, find_layout(table, options), options, by_step=False)
    else:
        layout = Layout(True, list(range(1, len(table.labels))), None, [0])
        found = collect(table, layout, options, by_step=True)
        found.names, found.positions = None, table.probes
    unknown = [k for k, item in enumerate(table.labels) if k not in found.roles and item.text]
    if found.names is None and options.sensor_names is None and unknown:
        warn(
            f"{name} seems to name no sensors, so readings are matched to plumes by order; if the "
            f"names are in one of {table.listing(unknown)}, give it as {option('sensor_column')}"
        )
    found = _named(found, options)
    if table.guessed_encoding and (odd := [n for n in found.names or () if not n.isascii()]):
        warn(
            f"{name} is not UTF-8, and is read as cp1252; if the names {join_names(odd, most=3)} "
            f"look wrong, give {option('encoding')}"
        )
    if not found.means.counts.any():
        formulas = "; formulas have values once a spreadsheet program has saved them"
        raise InputError(f"every reading is missing{'' if table.delimiter else formulas}")
    return table, found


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
