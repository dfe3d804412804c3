"""From three tables to a `Survey`."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fastbilevel.errors import InputError, join_names
from fastbilevel.inputs.origins import record_input_files
from fastbilevel.io.tables.opening import TableLike
from fastbilevel.io.tables.series import read_series
from fastbilevel.io.tables.weather_columns import read_weather
from fastbilevel.survey.direction import points_backwards, trial_places
from fastbilevel.survey.flow_plumes import checked_flows
from fastbilevel.survey.gases import known_gas
from fastbilevel.survey.layout import sensor_places
from fastbilevel.survey.periods import stated_period
from fastbilevel.survey.prepare import SurveyOptions, prepare, with_doubts
from fastbilevel.survey.survey import Survey
from fastbilevel.survey.weather.wind import checked_options

_SHARED_OPTIONS = ("missing", "decimal", "encoding", "time_format")
_PICKING_OPTIONS = ("column", "sensor_names", "where")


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
) -> Survey:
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
        weather=checked_options(
            wind_height=wind_height,
            roughness=roughness,
            pressure=pressure,
            temperature=temperature,
            calm=calm,
        ),
        background=background,
        flows=checked_flows(flows, within),
    )
    window = options.pop("window", None)
    shared = {name: options[name] for name in _SHARED_OPTIONS if name in options}
    for_weather = shared | _own_options(weather_options, "weather_options")
    for_sensors = shared | _own_options(sensor_options, "sensor_options")
    if sensor_options and (sensors is None or isinstance(sensors, Mapping)):
        raise InputError("sensor_options (--sensors-...) need a table: give sensors= (--sensors)")

    listed = None if sensors is None else sensor_places(sensors, for_sensors)
    known_names = listed.names if listed else None
    if listed is None and stated.flows:
        known_names = stated.flows.sensors
    gas_name = stated.gas.name if stated.gas and stated.gas.name else None
    series = read_series(readings, gas_name, known_names, default_timezone=timezone, **options)
    table = read_weather(weather, default_timezone=timezone, **for_weather)
    record = prepare(series, table, listed, stated)

    heard = {series.names[k] for k in np.unique(series.sensor)}
    if silent := [name for name in (listed.names if listed else series.names) if name not in heard]:
        note = f"no readings from {join_names(silent)}"
        if any(options.get(name) is not None for name in _PICKING_OPTIONS):
            record = replace(record, notes=(*record.notes, note))
        else:
            record = with_doubts(record, [f"{note}, though listed among the sensors"])
    survey = Survey(record, np.ones(len(record.values), bool))
    # Among buildings gas does not travel straight, and a mesh's y need not point north.
    if record.flows is None:
        places = trial_places(**record.layout.extent)
        if question := points_backwards(survey.readings, places):
            survey = Survey(with_doubts(record, [question]), survey.chosen)
    record_input_files(survey, readings, weather, sensors, record.flows and record.flows.plumes)
    record_input_files(survey.readings, survey)
    return survey if window is None else survey.during([window])


def _own_options(options: Any, name: str) -> dict[str, Any]:
    if not isinstance(options, Mapping | None):
        raise InputError(f"{name} must be a mapping, such as {{'missing': [-99]}}, not {options!r}")
    return dict(options or {})
