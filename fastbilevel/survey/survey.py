"""`read_survey`, and the `Survey` that it returns: readings in periods, with their plumes."""

from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fastbilevel.dispersion.terrain.model import PlumeModel
from fastbilevel.dispersion.terrain.open_terrain import centres, lazy_plumes
from fastbilevel.errors import InputError, join_names, warn
from fastbilevel.inputs.arrays import Floats
from fastbilevel.inputs.origins import record_input_files
from fastbilevel.inputs.plumes import Plumes
from fastbilevel.inputs.times import Times, window_ends
from fastbilevel.io.tables.opening import TableLike
from fastbilevel.io.tables.reading_files import Series, read_series
from fastbilevel.io.tables.weather_columns import read_weather
from fastbilevel.survey.faults import nothing_upwind_doubt, reversed_wind_doubt
from fastbilevel.survey.flow_plumes import Flows, checked_flows, flow_plumes
from fastbilevel.survey.gases import known_gas
from fastbilevel.survey.layout import Layout, sensor_places
from fastbilevel.survey.periods import pd, spoken_length, spoken_time, stated_period
from fastbilevel.survey.record import Record, SurveyOptions, make_record
from fastbilevel.survey.timed_readings import TimedReadings
from fastbilevel.survey.weather import checked_weather_options

_SHARED_OPTIONS = ("missing", "decimal", "encoding", "time_format")
_PICKING_OPTIONS = ("column", "sensor_names", "where")
_HEADINGS = (
    "sensor",
    "x",
    "y",
    "z",
    "beam",
    "readings",
    "clean air",
    "background",
    "noise",
    "detects",
)


def read_survey(
    readings: TableLike,
    weather: TableLike,
    sensors: "TableLike | Mapping[str, ArrayLike] | None" = None,
    *,
    gas: str | float | None = None,
    period: Any = None,
    wind_height: float | None = None,
    roughness: float | None = None,
    pressure: float | None = None,
    temperature: float | None = None,
    timezone: Any = None,
    calm: float | None = None,
    background: float | Mapping[str, float] | None = None,
    flows: Mapping[float, tuple[Any, float]] | None = None,
    within: float | None = None,
    weather_options: Mapping[str, Any] | None = None,
    sensor_options: Mapping[str, Any] | None = None,
    **options: Any,
) -> "Survey":
    """Read a time series of readings, with the weather and the sensors' places.

    Readings and weather are averaged into periods, and each sensor's background is taken off.
    Sensors and vanes that are dead or frozen are left out, with a warning. ``print(survey)`` shows
    every choice that was made.

    Parameters
    ----------
    readings : path or DataFrame
        A column of times, and either a column per sensor or columns of names and of values. A
        sensor that moves has its position on each row.
    weather : path or DataFrame
        Times, the direction that the wind comes from, and its speed. Turbulence, temperature and
        pressure are used where they are given.
    sensors : path, DataFrame or mapping, optional
        Names with x, y and z in m, or latitude, longitude and z; for a beam also its far end, as
        x_end and so on. By default these columns are looked for among the readings.
    gas : str or float, optional
        A formula or a name, such as "CH4", or a molar mass in g/mol. Mixing ratios need it.
    period : str or timedelta, optional
        Such as "10min". By default the shortest, from 1 minute, over which a plume is steady;
        for a sensor that moves, the time in which it goes a few metres.
    wind_height : float, optional
        The anemometer's height in m. By default that of the sensors, and at least 2 m.
    roughness : float, optional
        The roughness length in m. By default from the turbulence, or else 0.03 m.
    pressure, temperature : float, optional
        In Pa and K. They replace the weather's; with neither, the air is standard.
    timezone : str or tzinfo, optional
        Such as "America/Denver" or "-06:00": the zone of a table that states none.
    calm : float, optional
        Periods whose mean wind is slower are left out. By default 1 m/s.
    background : float or mapping, optional
        What clean air reads, in the readings' units: one level, or one for each sensor by name.
        It is believed, as a column of backgrounds is. By default it is estimated.
    flows : mapping, optional
        Among buildings: ``{wind_from: (plumes, wind_speed)}``, with a steady flow's adjoint plumes
        for the sensors, or their path, and that flow's wind at the mast. A period takes the plumes
        of the nearest direction, times that speed over its own. By default the terrain is open.
    within : float, optional
        A flow serves the winds within so many degrees: by default half the flows' spacing, and at
        most 22.5. Other periods are left out, and counted.
    weather_options, sensor_options : mapping, optional
        How to read those tables, with the options of `read_readings`: such as
        ``{"columns": {"wind_speed": "F"}, "units": {"wind_speed": "km/h"}, "stamps": "end"}``.
        They share the readings' `missing`, `decimal`, `encoding` and `time_format`, unless they
        give their own.
    **options
        How to read the table of readings, as in `read_readings`: `units`, `column` and so on.

    Returns
    -------
    Survey

    Raises
    ------
    InputError
        If a table cannot be read, the clocks do not overlap, or no period is of use.

    Examples
    --------
    >>> tables = [f"demo/survey/{name}.csv" for name in ("readings", "weather", "sensors")]
    >>> fb.read_survey(*tables, gas="CH4", period="10min")
    <Survey: 8 sensors, 48 periods of 10 min, from ...>
    """
    stated = SurveyOptions(
        gas=known_gas(gas),
        period=None if period is None else stated_period(period),
        timezone=timezone,
        weather=checked_weather_options(
            wind_height=wind_height,
            roughness=roughness,
            pressure=pressure,
            temperature=temperature,
            calm=calm,
        ),
        background=background,
        flows=_optional_flows(flows, within),
    )
    window = options.pop("window", None)
    shared = {name: options[name] for name in _SHARED_OPTIONS if name in options}
    for_weather = shared | _checked_mapping(weather_options, "weather_options")
    for_sensors = shared | _checked_mapping(sensor_options, "sensor_options")
    if sensor_options and (sensors is None or isinstance(sensors, Mapping)):
        raise InputError("sensor_options (--sensors-...) need a table: give sensors= (--sensors)")

    listed = None if sensors is None else sensor_places(sensors, for_sensors)
    known_names = listed.names if listed else None
    if listed is None and stated.flows:
        known_names = stated.flows.sensors
    gas_name = stated.gas.name if stated.gas and stated.gas.name else None
    series = read_series(readings, gas_name, known_names, default_timezone=timezone, **options)
    weather_table = read_weather(weather, default_timezone=timezone, **for_weather)

    record = make_record(series, weather_table, listed, stated)
    record = _noting_silent_sensors(record, series, (listed or series).names, options)
    survey = Survey(record, np.ones(len(record.values), bool))
    # Among buildings gas does not travel straight, and a mesh's y need not point north.
    if record.flows is None and (
        doubt := reversed_wind_doubt(survey.readings, **record.layout.extent)
    ):
        survey = Survey(record.with_doubts([doubt]), survey.chosen)
    record_input_files(survey, readings, weather, sensors, record.flows and record.flows.plumes)
    record_input_files(survey.readings, survey)
    return survey if window is None else survey.during([window])


class Survey:
    """Sensors' readings in periods of one length, with the weather of each. See `read_survey`.

    Attributes
    ----------
    readings : Readings
        One per sensor and period, period by period, in g/m3 above the background. They may be
        negative. Each has a threshold.
    sensors : tuple of str
        The sensors' names.
    starts : pandas.DatetimeIndex
        When each period starts. Those that are left out are not among them.
    period : pandas.Timedelta
        How long each lasts.
    weather : pandas.DataFrame
        A row per period, with what the plumes are computed from, in SI units and degrees.
    sensor_index, period_index : array of int
        For each reading its place in `sensors`, and in `starts`.
    layout : object
        The sensors' `starts` and `ends` in m. Where they were given in degrees, `layout.origin`
        converts with ``to_degrees(x, y)`` and ``to_metres(longitude, latitude)``.
        `layout.tracks` has the track of each sensor that moves, by name, and `readings.positions`
        the place of each reading.
    left_out : dict
        How many periods were left out, by cause.
    notes : tuple of str
        The choices that were made.
    """

    def __init__(self, record: Record, chosen: NDArray[np.bool_]) -> None:
        self.record = record
        self.chosen = chosen
        self._periods = np.flatnonzero(chosen & (record.left_out == ""))
        if not self._periods.size:
            cause = "none is chosen"
            if chosen.any():
                cause = f"left out are {left_out_text(self.left_out)}"
            raise InputError(f"no period is of use: {cause}")
        self.period_index, self.sensor_index = np.nonzero(record.usable[self._periods])
        self.sensors = record.layout.names
        self.period = record.period
        self.notes = record.notes
        self.starts: pd.DatetimeIndex = record.weather.index[self._periods]

    def __setstate__(self, state: dict[str, Any]) -> None:
        """The readings and the model are made afresh, since an earlier version's lack parts."""
        vars(self).update({k: v for k, v in state.items() if k not in ("readings", "model")})

    @property
    def layout(self) -> Layout:
        return self.record.layout

    @property
    def flows(self) -> Flows | None:
        return self.record.flows

    @property
    def weather(self) -> pd.DataFrame:
        return self.record.weather.iloc[self._periods]

    @property
    def left_out(self) -> dict[str, int]:
        causes = self.record.left_out[self.chosen]
        return dict(Counter(causes[causes != ""].tolist()))

    @cached_property
    def readings(self) -> TimedReadings:
        record = self.record
        period, sensor = self._record_index
        starts, ends = record.paths(period, sensor)
        stamps = record.stamps[period].tolist()
        names = [self.sensors[k] for k in sensor.tolist()]
        background = self._in_mass(record.background.level)
        rounding_noise = record.resolution / 12**0.5
        readings = TimedReadings(
            self._in_mass(record.values) - background,
            sensors=[f"{name} {stamp}" for name, stamp in zip(names, stamps, strict=True)],
            thresholds=self._in_mass(record.thresholds),
            positions=starts,
            ends=ends,
            stations=sensor,
            times=self.starts.to_numpy("M8[us]")[self.period_index],
            noise=self._in_mass(np.maximum(record.background.sigma, rounding_noise)),
            wind_from=record.weather["wind_from"].to_numpy()[period],
            wind_speed=record.weather["wind_speed"].to_numpy()[period],
            background=background,
            spells=record.spells[period, sensor],
            background_given=record.background_given,
            ambient=record.ambient and record.ambient * float(np.nanmedian(record.to_mass)),
        )
        return record_input_files(readings, self)

    @cached_property
    def model(self) -> PlumeModel:
        return self.model_with(0.0)

    def model_with(self, stability_shift: float) -> PlumeModel:
        """The readings' plume model for air that is more stable, or if negative less so.

        A shift of 1 is one standard deviation of what is known of the stability: a quarter of a
        Pasquill class where it is measured, and up to two classes where day and night cannot be
        told. Each shift's tables are built once, and shared by all parts of the survey.
        """
        return self.record.model_with(stability_shift).take(self.record.rows[self._record_index])

    def plumes(
        self,
        flows: Mapping[float, tuple[Any, float]] | None = None,
        *,
        x: ArrayLike | None = None,
        y: ArrayLike | None = None,
        z: ArrayLike | None = None,
        within: float | None = None,
    ) -> Plumes:
        """The plumes of `readings`, computed a block at a time.

        Parameters
        ----------
        flows : mapping, optional
            As for `read_survey`. By default the survey's own, or else the terrain is open.
        x, y, z : float or vector, optional
            Over open terrain: the cells' centres in m. By default about 200 by 200 round the
            sensors, at a height of 1 m.
        within : float, optional
            As for `read_survey`. The plumes' `left_out` counts the periods that no flow serves.
        """
        if steady_flows := _optional_flows(flows, within) or self.flows:
            if not (x is None and y is None and z is None):
                raise InputError("flows bring their own cells: leave out x, y and z")
            if self.layout.tracks:
                raise InputError("a flow's plumes are for sensors that stand still")
            return self._mark_as_own(flow_plumes(steady_flows, self.readings, self.sensors))
        usual = self.layout.usual_cells()
        x = centres(usual["x"] if x is None else x, "x")
        y = centres(usual["y"] if y is None else y, "y")
        z = centres(usual["z"] if z is None else z, "z")
        plumes = lazy_plumes(self.model, x, y, z, self.readings)
        if self.layout.origin:
            plumes.grid = self.layout.origin.with_degrees(plumes.grid)
        if doubt := nothing_upwind_doubt(self.readings, x, y):
            warn(doubt)
        return self._mark_as_own(plumes)

    def during(self, spans: Iterable[tuple[Any, Any]]) -> "Survey":
        """The periods whose middles lie in any of the `spans`, with the same backgrounds.

        Parameters
        ----------
        spans : list of (start, end)
            ISO text or datetimes, on the survey's clock unless they have a zone. An end that is a
            date takes in that day, and None is open.
        """
        chosen = _within_spans(self.record.weather.index, self.period, spans)
        if not (chosen & self.chosen).any():
            raise InputError(f"no period lies in those times: the survey runs from {self._span()}")
        return record_input_files(Survey(self.record, chosen & self.chosen), self)

    def take(self, periods: ArrayLike | slice) -> "Survey":
        """Some periods, by their places in `starts`: a slice, flags or indices."""
        chosen = np.zeros(len(self.chosen), bool)
        chosen[self._periods[periods]] = True  # type: ignore[index]
        return record_input_files(Survey(self.record, chosen), self)

    def __str__(self) -> str:
        """The periods, a line per sensor, and every choice that was made."""
        weather = self.weather
        low, middle, high = weather["wind_speed"].quantile([0, 0.5, 1])
        lines = [
            f"{len(self.starts)} periods of {spoken_length(self.period)}, from {self._span()}",
            f"left out: {left_out_text(self.left_out)}",
            f"wind: {low:.1f} to {high:.1f} m/s, median {middle:.1f}; "
            f"median sigma_theta {weather['sigma_theta'].median():.0f} degrees",
        ]
        if origin := self.layout.origin:
            lines.append(
                f"x is metres east of longitude {origin.longitude:.6f}, "
                f"and y north of latitude {origin.latitude:.6f}"
            )
        table = _sensor_lines(self.record, self._periods)
        legend = f"(places in m; median background and noise in {self.record.units})"
        return "\n".join([*lines, "", *table, legend, "", *self.record.notes])

    def __repr__(self) -> str:
        return (
            f"<Survey: {len(self.sensors)} sensors, {len(self.starts)} periods of "
            f"{spoken_length(self.period)}, from {self._span()}>"
        )

    @property
    def _record_index(self) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
        """Each reading's (period, sensor) in the record's arrays."""
        return self._periods[self.period_index], self.sensor_index

    def _mark_as_own(self, plumes: Plumes) -> Plumes:
        """Mark `plumes` as this survey's, so that placement knows their rows for readings."""
        vars(plumes)["_survey"] = self
        return record_input_files(plumes, self)

    def _in_mass(self, values: Floats) -> Floats:
        """One of the record's arrays, as a value in g/m3 for each reading."""
        index = self._record_index
        return np.asarray(values[index] * self.record.to_mass[index])

    def _span(self) -> str:
        return f"{spoken_time(self.starts[0])} to {spoken_time(self.starts[-1] + self.period)}"


def _optional_flows(flows: Any, within: float | None) -> Flows | None:
    if flows is not None:
        return checked_flows(flows, within)
    if within is not None:
        raise InputError("within goes with flows, which are not given")
    return None


def _checked_mapping(options: Any, name: str) -> dict[str, Any]:
    if not isinstance(options, Mapping | None):
        raise InputError(f"{name} must be a mapping, such as {{'missing': [-99]}}, not {options!r}")
    return dict(options or {})


def _noting_silent_sensors(
    record: Record, series: Series, expected: list[str], options: Mapping[str, Any]
) -> Record:
    """A sensor without readings is a doubt, unless the table's `options` may have left it out."""
    heard = {series.names[k] for k in np.unique(series.sensor)}
    silent = [name for name in expected if name not in heard]
    if not silent:
        return record
    note = f"no readings from {join_names(silent)}"
    if any(options.get(name) is not None for name in _PICKING_OPTIONS):
        return replace(record, notes=(*record.notes, note))
    return record.with_doubts([f"{note}, though listed among the sensors"])


def _within_spans(starts: pd.DatetimeIndex, period: pd.Timedelta, spans: Any) -> NDArray[np.bool_]:
    """Flags for the periods whose middles lie in any of the (start, end) in `spans`."""
    middles = starts + period / 2
    instants = middles.to_numpy("M8[us]")
    local = middles.tz_localize(None).to_numpy("M8[us]")
    times = Times(local, None if middles.tz is None else local - instants)
    chosen = np.zeros(len(starts), bool)
    for given_start, given_end in _span_list(spans):
        start, end = window_ends(given_start, given_end, times)
        if start is not None and end is not None and end <= start:
            raise InputError(
                f"the span from {given_start} to {given_end} does not end after it starts"
            )
        first = None if start is None else instants.searchsorted(start)
        stop = None if end is None else instants.searchsorted(end)
        chosen[first:stop] = True
    return chosen


def _span_list(spans: Any) -> list[Any]:
    """One pair alone will do, or a table with the columns start and end."""
    if isinstance(spans, pd.DataFrame):
        if {"start", "end"} <= set(spans):
            spans = spans[["start", "end"]]
        spans = spans.to_numpy()
    pairs = list(spans) if isinstance(spans, Iterable) and not isinstance(spans, str) else [spans]
    if len(pairs) == 2 and all(np.ndim(time) == 0 for time in pairs):
        pairs = [pairs]
    if not all(np.ndim(pair) == 1 and len(pair) == 2 for pair in pairs):
        raise InputError("give the times as a list of pairs, [(start, end), ...]")
    return pairs


def left_out_text(left_out: Mapping[str, int]) -> str:
    return ", ".join(f"{count} {cause}" for cause, count in left_out.items()) or "none"


def _sensor_lines(record: Record, periods: NDArray[np.intp]) -> list[str]:
    """A heading and a line per sensor, aligned, without the columns that are empty."""
    rows = [_sensor_row(record, periods, k) for k in range(len(record.layout.names))]
    names, *others = zip(_HEADINGS, *rows, strict=True)
    name_width = max(map(len, names))
    lines = [name.ljust(name_width) for name in names]
    for column in others:
        if any(column[1:]):
            width = max(map(len, column))
            lines = [f"{line}  {cell:>{width}}" for line, cell in zip(lines, column, strict=True)]
    return [line.rstrip() for line in lines]


def _sensor_row(record: Record, periods: NDArray[np.intp], k: int) -> tuple[str, ...]:
    """The cells of sensor `k` under the `_HEADINGS`."""
    layout = record.layout
    background = record.background
    read = periods[record.usable[periods, k]]
    length = layout.lengths[k]
    position = ["moves"] * 3 if layout.moving[k] else [f"{v:.1f}" for v in layout.starts[k]]
    place = (layout.names[k], *position, f"{length:.1f}" if length else "")
    if not read.size:
        return (*place, "0", "", "", "", "")
    level = background.level[read, k]
    return (
        *place,
        str(len(read)),
        f"{background.clean[read, k].mean():.0%}",
        f"{np.median(level):.4g}",
        f"{np.median(background.sigma[read, k]):.2g}",
        f"{np.mean(record.values[read, k] - level > record.thresholds[read, k]):.0%}",
    )
