"""Readings from a table: text, a workbook, or an OpenFOAM probe file."""

from collections.abc import Mapping, Sequence
from dataclasses import astuple
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fastbilevel.errors import InputError, join_names, warn
from fastbilevel.inputs.origins import read_from
from fastbilevel.inputs.readings import Readings
from fastbilevel.io.tables.collect import Collected, collect
from fastbilevel.io.tables.layout.roles import Layout, find_layout, name_column, sensor_of_each_row
from fastbilevel.io.tables.opening import (
    TableLike,
    naming_errors,
    open_table,
    source_name,
    warn_of_code_page,
)
from fastbilevel.io.tables.options import Options, option
from fastbilevel.io.tables.places import Points, read_path_ends, read_positions
from fastbilevel.io.tables.samples import Means
from fastbilevel.io.tables.table import Table
from fastbilevel.io.tables.times.columns import time_columns
from fastbilevel.io.tables.times.window import in_window

Indices = NDArray[np.intp]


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
    """Read one concentration per sensor from a table.

    The table has a row for each sensor, or is a time series, which is averaged. ``ND`` and
    ``<0.01`` are non-detects, of value 0; empty cells, ``NaN``, -999 and -9999 are missing.
    Columns of positions, detection limits and backgrounds are used where present. Most files
    need no option; where one is ambiguous, the error names the option that settles it.

    Parameters
    ----------
    path : path or DataFrame
        Delimited text, an .xlsx workbook (with the ``io`` extra), an OpenFOAM probe file, or a
        file in the ICARTT, ICOS, NOAA, LI-COR, Picarro, LGR or GCWerks format.
    column, sensor_column : str, optional
        The headings of the readings and of the sensor names.
    sensor_names : sequence of str, optional
        The sensors to keep. Where the file names none, as a probe file, their names in order.
    where : mapping, optional
        Keep only the rows with these values, such as ``{"run": 21}``.
    window : (start, end), optional
        Average over these times, both included: numbers, datetimes, ``"2024-02-01T12:30"`` or
        ``"12:30"``. A date alone means that whole day, and None leaves an end open. The default
        is the whole file.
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

    Examples
    --------
    >>> from pathlib import Path
    >>> _ = Path("lab.csv").write_text("sensor,CH4 (ppm)\\nA,2.5\\nB,<0.1\\n")
    >>> read_readings("lab.csv")
    <Readings: A=2.5, B=0 ppm>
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
        return read_from(as_readings(understand(path, open_table(path, options), options)), path)


class Sensors(Readings):
    """Names and positions, with NaN for every value. `ends` are as in `Places`."""

    ends: Points | None = None


def read_sensors(path: TableLike, **options: Any) -> Sensors:
    """The sensors in a table that need hold no readings."""
    chosen = Options(**options)
    with naming_errors(path):
        return sensors_in(path, open_table(path, chosen), chosen)[0]


def sensors_in(path: TableLike, table: Table, options: Options) -> tuple[Sensors, Table, Indices]:
    """The sensors as `read_readings` would give them; and the rows that count, each with its
    sensor, or -1 where that is left out."""
    names, places, ends, sensor = None, table.probes, None, np.zeros(len(table.cells), np.intp)
    if places is None:
        times = time_columns(table)
        column = name_column(table, options, times)
        if options.window is not None and times:
            table = table.rows(in_window(table, times, options))
        names, sensor = sensor_of_each_row(table, column)
        places = read_positions(table, options, sensor, [column])
        ends = read_path_ends(table, options, sensor)
    if places is None:
        raise InputError(f"it has no columns x, y and z; there are {table.listing()}")
    names, keep = _chosen(names, len(places), options)
    warn_of_code_page(path, table, names)
    sensors = Sensors(np.full(len(keep), np.nan), sensors=names, positions=places[keep])
    sensors.ends = None if ends is None else ends[keep]
    order = np.full(len(places), -1)
    order[keep] = np.arange(len(keep))
    return read_from(sensors, path), table, order[sensor]


def understand(path: TableLike, table: Table, options: Options) -> Collected:
    """What `table`, which was opened from `path`, says of each sensor."""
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
    found.names, keep = _chosen(found.names, len(found.means.values), options)
    found.means = Means(*(part[keep] for part in astuple(found.means)))
    found.positions = None if found.positions is None else found.positions[keep]
    warn_of_code_page(path, table, found.names)
    if not found.means.counts.any():
        formulas = "; formulas have values once a spreadsheet program has saved them"
        raise InputError(f"every reading is missing{'' if table.delimiter else formulas}")
    return found


def _chosen(
    names: list[str] | None, count: int, options: Options
) -> tuple[list[str] | None, Indices]:
    """Apply `sensor_names`, which names the sensors or picks some: the names and their indices."""
    if options.sensor_names is None:
        return names, np.arange(count)
    wanted = [str(name) for name in options.sensor_names]
    if names is None:
        if len(wanted) != count:
            raise InputError(f"{len(wanted)} sensor names were given for its {count} sensors")
        return wanted, np.arange(count)
    index = {name: k for k, name in enumerate(names)}
    if absent := [name for name in wanted if name not in index]:
        raise InputError(f"it has no sensor {join_names(absent)}; there are {join_names(names)}")
    return wanted, np.array([index[name] for name in wanted])


def as_readings(found: Collected) -> Readings:
    readings = Readings(
        found.means.values,
        sensors=found.names,
        thresholds=None if np.isnan(found.means.limits).all() else found.means.limits,
        positions=found.positions,
        units=found.units,
    )
    readings.notes = found.notes
    return readings
