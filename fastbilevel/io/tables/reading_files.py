"""The two views of a table of readings: each sensor's mean, and the series of its samples."""

from collections import Counter
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fastbilevel.errors import InputError, warn
from fastbilevel.inputs.arrays import Floats
from fastbilevel.inputs.origins import record_input_files
from fastbilevel.inputs.readings import Readings
from fastbilevel.inputs.times import Times
from fastbilevel.io.tables.clock import read_times, within_window, write_whole_times
from fastbilevel.io.tables.coordinates import middles_of_each, standing_positions
from fastbilevel.io.tables.headings import gases_in, is_dry, place_words
from fastbilevel.io.tables.layout import (
    KnownSensors,
    TableLayout,
    find_layout,
    of_one_gas,
    select_sensors,
)
from fastbilevel.io.tables.numbers import NumberReader, counts_in
from fastbilevel.io.tables.opening import TableLike, opened
from fastbilevel.io.tables.places import NamedPlaces, places_at_middles
from fastbilevel.io.tables.samples import CheckedSamples, checked_samples, units_of_gas
from fastbilevel.io.tables.table import Indices, Table
from fastbilevel.units import conversion

_MOST_WATER = 0.1  # of moist air; more is a fault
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
    table, weights = _rows_to_average(table, layout)
    named_by_time = table.time_columns[-1:] == [layout.names]
    if named_by_time:
        _spell_out_times(table, layout)
    samples = checked_samples(table, layout, is_series=False)
    count = int(samples.sensor.max()) + 1
    selection = select_sensors(table, _written_names(table, layout, samples), count)
    order = selection.order
    means, limits, counts = _average(samples, weights, count)
    if not counts[order].any():
        formulas = "; formulas have values once a spreadsheet program has saved them"
        raise InputError(f"every reading is missing{'' if table.delimiter else formulas}")
    positions = table.probes
    if samples.track:
        positions = standing_positions(samples.track.starts, samples.sensor[:, 0])
    readings = Readings(
        means[order],
        sensors=selection.names,
        thresholds=None if np.isnan(limits[order]).all() else limits[order],
        positions=None if positions is None else positions[order],
        units=samples.units,
    )
    if table.clock and not named_by_time:
        level = _level_by_moment(samples, means, selection.new_index >= 0)
        readings.notes = (_PASSAGE_NOTE,) if _rises_and_falls(level) else ()
    return readings, counts[order]


def _rows_to_average(table: Table, layout: TableLayout) -> tuple[Table, Floats]:
    """The rows within the window, and the weight of each."""
    has_window = table.options.window is not None
    if table.clock and (layout.wide or has_window):
        _require_times(table)
    keep = np.ones(len(table.cells), bool)
    if has_window:
        keep = within_window(table, layout.values, layout.names)
    weights = _row_weights(table)[keep]
    table = table.rows(keep)
    if table.clock:
        span = f"from {table.written_time(0)} to {table.written_time(-1)}"
        table.notes.append(f"{len(table.cells)} rows, {span}")
    return table, weights


def _require_times(table: Table) -> None:
    """A row with no time may be a total, which must not be averaged in."""
    table.require_column(table.time_columns[-1])
    cells = table.cells[:, table.time_columns[-1]]
    for row in np.flatnonzero(~np.strings.isdigit(cells.astype("U1"))).tolist():
        if not any(character.isdigit() for character in cells[row]):
            raise InputError(
                f"{table.row_name(row)} has {cells[row][:40]!r} where its time should be"
            )


def _row_weights(table: Table) -> Floats:
    """Each row's weight: 1, but for OpenFOAM's probes the step that led to it."""
    steps = np.zeros(0) if table.probes is None else np.diff(counts_in(table, 0))
    if not steps.size or not (steps > 0).all():  # a restart, or times printed with too few digits
        return np.ones(len(table.cells))
    return np.concatenate([steps[:1], steps])


def _spell_out_times(table: Table, layout: TableLayout) -> None:
    """A time that names a reading gets its date too; but to name by "hour" means of any day."""
    is_a_part = table.labels[table.time_columns[-1]].role == "other"
    if not is_a_part or table.options.headings["sensor"] == "time":
        write_whole_times(table, layout.values)


def _written_names(table: Table, layout: TableLayout, samples: CheckedSamples) -> list[str] | None:
    """The sensors' names, unless the table only numbers its columns."""
    only_numbers = layout.wide and (not table.has_header or table.probes is not None)
    names = None if only_numbers else samples.names
    unknown = [k for k in table.unused() if table.labels[k].text]
    if names is None and table.options.sensor_names is None and unknown:
        warn(
            "the table seems to name no sensors, so readings are matched to plumes by order; if "
            f"the names are in one of {table.listing(unknown)}, give it as "
            f"{table.options.ask('sensor_column')}"
        )
    return names


def _average(
    samples: CheckedSamples, weights: Floats, count: int
) -> tuple[Floats, Floats, Indices]:
    """For each of `count` sensors its mean under the rows' `weights`, highest limit and samples."""
    values, _, stated = samples.numbers
    present = ~np.isnan(values)
    sensor = np.broadcast_to(samples.sensor, values.shape)
    weights = np.broadcast_to(weights[:, None], values.shape)[present]
    totals = np.bincount(sensor[present], weights * values[present], count)
    with np.errstate(invalid="ignore"):
        means = totals / np.bincount(sensor[present], weights, count)
    limits = np.full(count, np.nan)
    has_limit = ~np.isnan(stated)
    np.fmax.at(limits, sensor[has_limit], stated[has_limit])
    return means, limits, np.bincount(sensor[present], minlength=count)


def _level_by_moment(samples: CheckedSamples, means: Floats, is_kept: NDArray[np.bool_]) -> Floats:
    """At each time, the kept sensors' excess over their `means`, summed along a row."""
    excess = np.where(is_kept[samples.sensor], samples.numbers.values - means[samples.sensor], 0)
    return np.bincount(samples.moment, np.nansum(excess, axis=1)) / np.bincount(samples.moment)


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


# The series.


@dataclass(frozen=True)
class Series:
    """For each sample its start, its sensor as an index into `names`, and its value in `units`.

    A non-detect has the value 0, and `limits` is NaN where none is stated. `is_net` says that the
    background is already removed. The samples are in the order of the table's rows.

    Where the rows have `positions`, `places` has each sensor at the middle of its range, and
    `moving` flags those that move. A fraction of dry air times its `dry_share` is one of the air.
    """

    names: list[str]
    sensor: Indices
    times: Times
    values: Floats
    undetected: NDArray[np.bool_]
    limits: Floats
    units: str | None
    is_net: bool
    notes: list[str]
    positions: Floats | None = None
    places: NamedPlaces | None = None
    moving: NDArray[np.bool_] | None = None
    dry_share: Floats | None = None

    @property
    def geographic(self) -> bool:
        return self.places is not None and self.places.geographic


def read_series(
    source: TableLike,
    gas: str | None = None,
    known_sensors: Sequence[str] | None = None,
    **options: Any,
) -> Series:
    """Every sample that is not missing or flagged as bad. `options` are those of `read_readings`.

    `gas` picks the column or the rows in a table of several gases. `known_sensors` are names from
    elsewhere, which show where this table has its sensors, and how to spell them.
    """
    known = KnownSensors(known_sensors or ())
    with opened(source, "readings", options) as table:
        table = of_one_gas(table, gas)
        layout = find_layout(table, known)
        if table.options.window is not None:
            table = table.rows(within_window(table, layout.values, layout.names))
        times = read_times(table, layout.values, layout.names)
        samples = checked_samples(table, layout, is_series=True)
        found = _names_as_known(table, layout, samples, known)
        selection = select_sensors(table, found if table.probes is None else None, len(found))
        sensor = np.broadcast_to(selection.new_index[samples.sensor], samples.numbers.values.shape)
        keep = ~np.isnan(samples.numbers.values) & (sensor >= 0) & ~np.isnat(times.values)[:, None]
        if not keep.any():
            raise InputError("every reading is missing")
        dry_share = _dry_share(table, layout.values)
    rows = np.nonzero(keep)[0]
    names = selection.names or found
    values, undetected, limits = samples.numbers.at(keep)
    series = Series(
        names=names,
        sensor=sensor[keep],
        times=times.take(rows),
        values=values,
        undetected=undetected,
        limits=limits,
        units=samples.units,
        is_net=samples.is_net,
        notes=table.notes,
        moving=np.zeros(len(names), bool),
        dry_share=None if dry_share is None else dry_share[keep],
    )
    if samples.track is None:
        return series
    track = samples.track.take(rows)
    _, moving = middles_of_each(track.starts, series.sensor, len(names))
    if len(layout.values) > 1 and not moving.any():  # the station's place, not each sensor's
        return series
    places = places_at_middles(track, names, series.sensor)
    return replace(series, positions=track.starts, places=places, moving=moving)


def _names_as_known(
    table: Table, layout: TableLayout, samples: CheckedSamples, known: KnownSensors
) -> list[str]:
    """The sensors' names. A lone column that names only its gas is the one sensor that is known."""
    names = known.respelt(samples.names or [])
    is_lone = layout.names is None and len(names) == len(known.names) == 1
    if is_lone and not place_words(table.labels[layout.values[0]]):
        return known.names
    if twice := [name for name, count in Counter(names).items() if count > 1]:
        raise InputError(f"several columns are called {twice[0]!r}; rename all but one")
    return names


def _dry_share(table: Table, columns: list[int]) -> Floats | None:
    """1 less the mole fraction of water, as (row, column); 1 for a column that is not dry."""
    dry = np.array([is_dry(table.labels[k]) for k in columns])
    if not dry.any():
        return None
    gases = gases_in(table.labels, table.unused(), known=True)
    for k in table.named.get("water", [k for k, gas in gases.items() if gas == "h2o"]):
        with suppress(ValueError):  # not a mole fraction
            if not (units := units_of_gas(table, k, "water").units[0]):
                continue
            factor = conversion(units, "mol/mol")
            water = factor * NumberReader(table, optional=True).readings([k]).detected()
            if (possible := (water >= 0) & (water < _MOST_WATER)).any():
                table.notes.append(f"the air's water is the column {table.column_name(k)}")
                water[~possible] = np.median(water[possible])
                return np.where(dry, 1 - water[:, None], 1.0)
    table.notes.append("no water is given for the dry mole fraction, so masses are 1 to 3% high")
    return None
