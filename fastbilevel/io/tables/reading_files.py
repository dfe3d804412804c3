"""One reading a sensor, from a table."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from fastbilevel.errors import InputError, warn
from fastbilevel.inputs.arrays import Floats
from fastbilevel.inputs.origins import record_input_files
from fastbilevel.inputs.readings import Readings
from fastbilevel.io.tables.clock import time_text, within_window, write_whole_times
from fastbilevel.io.tables.coordinates import Track, extent_of_each, read_track
from fastbilevel.io.tables.layout.roles import (
    TableLayout,
    find_layout,
    name_column,
    picked,
    sensor_of_each_row,
)
from fastbilevel.io.tables.numbers import counts_in
from fastbilevel.io.tables.opening import TableLike, opened
from fastbilevel.io.tables.samples import CheckedSamples, checked_samples
from fastbilevel.io.tables.table import Indices, Table

# A cloud that passes is misrepresented by its mean.
_PASSAGE_NOTE = (
    "the readings rise and fall, as when a puff passes, and were averaged, so a steady rate "
    "misstates the release: find_emissions takes the series, and finds when and how much"
)
_PASSAGE_BINS = 40
_LEAST_TIMES = 10
_QUIET = 0.15  # of the peak
_LEAST_QUIET_SHARE = 0.25  # of the record
_LEAST_RUN = 3  # times in a row; fewer are a spike


def read_readings(
    path: TableLike,
    *,
    column: str | None = None,
    sensor_column: str | None = None,
    sensor_names: Sequence[str] | None = None,
    columns: Mapping[str, Any] | None = None,
    units: str | Mapping[str, str] | None = None,
    stamps: str | None = None,
    timezone: Any = None,
    crs: Any = None,
    where: Mapping[str, Any] | None = None,
    window: tuple[Any, Any] | None = None,
    time_format: str | None = None,
    missing: Sequence[float | str] | None = None,
    sheet: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> Readings:
    """Read one concentration per sensor from a table.

    The table has a row for each sensor, or is a time series, which is averaged. ``ND`` and
    ``<0.01`` are non-detects, of value 0; empty cells, ``NaN``, -999 and -9999 are missing.
    Columns of positions, detection limits and backgrounds are used where present. Most files
    need no option; where one is ambiguous, the error names the option that settles it. Tables of
    weather and of places take the same options.

    Parameters
    ----------
    path : path or DataFrame
        Delimited text, an .xlsx workbook (with the ``io`` extra), an OpenFOAM probe file, or a
        file in the ICARTT, ICOS, NOAA, LI-COR, Picarro, LGR, GCWerks or TOA5 format.
    column, sensor_column : str, optional
        The headings of the readings and of the sensor names; without a header, numbers from 1.
        With ``sensor_column="time"`` each row is a reading, as hourly footprints need.
    sensor_names : sequence of str, optional
        The sensors to keep. Where the file names none, as a probe file, their names in order.
    columns : mapping, optional
        The heading of each role, such as ``{"time": "MESS_DATUM"}``, or None for no such column.
        The roles are the plain headings: ``sensor``, ``concentration``, ``x``, ``wind_speed`` and
        so on. A time may be split into ``date`` and ``time``, or ``year``, ``month`` and so on.
    units : str or mapping, optional
        The units of the result, such as ``"mg/m3"``: readings in other stated units are converted.
        Or the file's own unit for each role or heading, such as ``{"z": "ft"}``.
    stamps : {"start", "middle", "end"}, optional
        Which part of its sample a time marks. By default as the file states, or else the start.
    timezone : str or tzinfo, optional
        The zone of the times, such as ``"-07:00"``, ``"MST"`` or ``"America/Denver"``.
    crs : str, optional
        The projection of x and y, such as ``"EPSG:32613"`` (with the ``geo`` extra); ``"local"``
        takes them as they are written.
    where : mapping, optional
        Keep only the rows with these values, such as ``{"run": 21}``.
    window : (start, end), optional
        Average the samples that start at these times, both included: numbers, datetimes,
        ``"2024-02-01T12:30"`` or ``"12:30"``. A date alone means that whole day, and None leaves
        an end open. The default is the whole file.
    time_format : str, optional
        How the file writes its times, for `datetime.datetime.strptime`.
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
    options = {keyword: value for keyword, value in locals().items() if keyword != "path"}
    with opened(path, "readings", options) as table:
        return record_input_files(sensor_means(table)[0], path)


def sensor_means(table: Table) -> tuple[Readings, Indices]:
    """Each sensor's mean and highest limit, and the count of samples behind it."""
    layout = find_layout(table)
    if table.clock and (layout.wide or table.options.window is not None):
        _require_times(table)
    keep = within_window(table, layout.values, layout.names)
    weights = _time_steps(table)[keep]
    table = table.rows(keep)
    if table.clock:
        span = f"from {time_text(table, 0)} to {time_text(table, -1)}"
        table.notes.append(f"{len(table.cells)} rows, {span}")
    by_time = _names_by_time(table, layout)
    samples = checked_samples(table, layout, is_series=False)
    nameless = layout.wide and not (table.has_header and table.probes is None)
    found = None if nameless else samples.names
    unknown = [k for k in table.unused() if table.labels[k].text]
    if found is None and table.options.sensor_names is None and unknown:
        warn(
            "the table seems to name no sensors, so readings are matched to plumes by order; if "
            f"the names are in one of {table.listing(unknown)}, give it as "
            f"{table.options.ask('sensor_column')}"
        )
    count = int(samples.sensor.max()) + 1
    names, index = picked(table, found, count)
    order = _kept(index)
    means, limits, counts = _average(samples, weights, count)
    if not counts[order].any():
        formulas = "; formulas have values once a spreadsheet program has saved them"
        raise InputError(f"every reading is missing{'' if table.delimiter else formulas}")
    positions = table.probes
    if samples.track:
        positions = _middles(samples.track.starts, samples.sensor[:, 0])
    readings = Readings(
        means[order],
        sensors=names,
        thresholds=None if np.isnan(limits[order]).all() else limits[order],
        positions=None if positions is None else positions[order],
        units=samples.units,
    )
    if table.clock and not by_time:
        excess = (samples.numbers.values - means[samples.sensor]) * (index[samples.sensor] >= 0)
        level = np.bincount(samples.moment, np.nansum(excess, axis=1)) / np.bincount(samples.moment)
        readings.notes = (_PASSAGE_NOTE,) if _rises_and_falls(level) else ()
    return readings, counts[order]


class Sensors(Readings):
    """Names and positions, with NaN for every value. `ends` are as in `NamedPlaces`."""

    ends: Floats | None = None


def read_sensors(path: TableLike, **options: Any) -> Sensors:
    """The sensors in a table that need hold no readings."""
    with opened(path, "readings", options) as table:
        return record_input_files(sensors_in(table)[0], path)


def sensors_in(table: Table) -> tuple[Sensors, Table, Indices]:
    """The sensors as `read_readings` would give them; and their rows, each with its sensor."""
    track = None if table.probes is None else Track(table.probes)
    found = None
    sensor = np.arange(len(table.labels) - 1)
    if track is None:
        column = name_column(table)
        table = table.rows(within_window(table, (), column)) if table.clock else table
        found, sensor = sensor_of_each_row(table, column)
        track = read_track(table, in_metres=True)
    if track is None:
        raise InputError(
            f"it has no columns x, y and z among {table.listing()}: name them with "
            f"{table.ask_for('x', 'y', 'z')}"
        )
    names, index = picked(table, found, int(sensor.max()) + 1)
    order = _kept(index)
    positions = _middles(track.starts, sensor)[order]
    sensors = Sensors(np.full(len(order), np.nan), sensors=names, positions=positions)
    sensors.ends = None if track.ends is None else _middles(track.ends, sensor)[order]
    wanted = index[sensor] >= 0
    return sensors, table if table.probes is not None else table.rows(wanted), index[sensor][wanted]


def _kept(index: Indices) -> Indices:
    """The sensors that `picked` keeps, in their new order."""
    return np.argsort(index, kind="stable")[np.sum(index < 0) :]


def _middles(rows: Floats, sensor: Indices) -> Floats:
    low, high = extent_of_each(rows, sensor, int(sensor.max()) + 1)
    if (high > low).any():
        warn("some sensors move from row to row; each is put at the middle of its range")
    return (low + high) / 2


def _average(
    samples: CheckedSamples, weights: Floats, count: int
) -> tuple[Floats, Floats, Indices]:
    values, _, stated = samples.numbers
    present = ~np.isnan(values)
    sensor = np.broadcast_to(samples.sensor, values.shape)
    weights = np.broadcast_to(weights[:, None], values.shape)[present]
    totals = np.bincount(sensor[present], weights * values[present], count)
    with np.errstate(invalid="ignore"):
        means = totals / np.bincount(sensor[present], weights, count)
    limits = np.full(count, np.nan)
    np.fmax.at(limits, sensor[~np.isnan(stated)], stated[~np.isnan(stated)])
    return means, limits, np.bincount(sensor[present], minlength=count)


def _names_by_time(table: Table, layout: TableLayout) -> bool:
    """Whether each time names a reading; its cells then get the whole of that time."""
    if table.times[-1:] != [layout.names]:
        return False
    # By "hour" means of any day.
    if table.labels[table.times[-1]].role != "other" or table.options.headings["sensor"] == "time":
        write_whole_times(table, layout.values)
    return True


def _require_times(table: Table) -> None:
    """A row with no time may be a total, which must not be averaged in."""
    table.require(table.times[-1])
    cells = table.cells[:, table.times[-1]]
    for row in np.flatnonzero(~np.strings.isdigit(cells.astype("U1"))).tolist():
        if not any(character.isdigit() for character in cells[row]):
            raise InputError(f"{table.place(row)} has {cells[row][:40]!r} where its time should be")


def _time_steps(table: Table) -> Floats:
    """Each row's weight: 1, but for OpenFOAM's probes the step that led to it."""
    steps = np.zeros(0) if table.probes is None else np.diff(counts_in(table, 0))
    if not steps.size or not (steps > 0).all():  # a restart, or times printed with too few digits
        return np.ones(len(table.cells))
    return np.concatenate([steps[:1], steps])


def _rises_and_falls(level: Floats) -> bool:
    """Whether `level`, the sensors' sum at each time in order, is quiet at both ends and high in
    one spell between. A steady plume that flickers is high on and off throughout."""
    if len(level) < _LEAST_TIMES:
        return False
    means = np.array(
        [part.mean() for part in np.array_split(level, min(_PASSAGE_BINS, len(level)))]
    )
    floor = np.quantile(means, 0.1)
    cut = floor + _QUIET * (means.max() - floor)
    high = np.flatnonzero(means > cut)
    if not high.size or high[0] == 0 or high[-1] == len(means) - 1:
        return False
    spell = high[-1] - high[0] + 1
    if spell > (1 - _LEAST_QUIET_SHARE) * len(means) or len(high) < 0.6 * spell:
        return False
    # The spell must stand clear of the scatter outside it, for several times in a row.
    outside = np.delete(means, np.s_[high[0] : high[-1] + 1])
    clear = level > max(cut, np.median(outside) + 5 * outside.std())
    runs = np.lib.stride_tricks.sliding_window_view(clear, _LEAST_RUN)
    return bool(runs.all(axis=1).any())
