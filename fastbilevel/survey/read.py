"""From three tables to a `Survey`."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fastbilevel.dispersion.terrain.per_reading import is_named
from fastbilevel.dispersion.terrain.surface_layer import WIDEST_SWING
from fastbilevel.errors import InputError, join_names, warn
from fastbilevel.inputs.arrays import Floats
from fastbilevel.inputs.origins import read_from
from fastbilevel.io.tables.opening import TableLike
from fastbilevel.io.tables.places import Places
from fastbilevel.io.tables.series import Series, read_series
from fastbilevel.io.tables.weather_columns import WeatherTable, read_weather
from fastbilevel.survey.background import Background, estimate_background, no_background
from fastbilevel.survey.daylight import sun_heights
from fastbilevel.survey.direction import points_backwards, trial_places
from fastbilevel.survey.gases import NEAR_AMBIENT, Gas, known_gas, to_mass, units_by_size
from fastbilevel.survey.layout import Layout, lay_out, sensor_places
from fastbilevel.survey.periods import (
    Periods,
    chosen_period,
    hours_since_first,
    join_clocks,
    pd,
    spoken_length,
    stated_period,
)
from fastbilevel.survey.record import Record
from fastbilevel.survey.samples import period_means
from fastbilevel.survey.survey import Survey
from fastbilevel.survey.turbulence import Mast, Observed, surface_layer
from fastbilevel.survey.wind import checked_options, period_weather, weather_samples

_THRESHOLD = 3.0  # sigmas: the usual limit of detection
_LOWEST_MAST = 2.0  # m
_STANDARD = {"pressure": (101_325.0, "Pa"), "temperature": (288.15, "K")}
_FEW_PERIODS = 10
_NO_WEATHER = "without weather"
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
    **options: Any,
) -> Survey:
    """Read a time series of readings, with the weather and the sensors' places.

    Readings and weather are averaged into periods, and each sensor's background is taken off.
    ``print(survey)`` shows every choice that was made.

    Parameters
    ----------
    readings : path or DataFrame
        A column of times, and either a column per sensor or columns of names and of values.
    weather : path or DataFrame
        Times, the direction that the wind comes from, and its speed. Turbulence, temperature and
        pressure are used where they are given. A time starts its sample, in both tables.
    sensors : path, DataFrame or mapping, optional
        Names with x, y and z in m, or latitude, longitude and z; for a beam also its far end, as
        x_end and so on. By default these columns are looked for among the readings.
    gas : str or float, optional
        A formula or a name, such as "CH4", or a molar mass in g/mol. Mixing ratios need it.
    period : str or timedelta, optional
        Such as "10min". By default the shortest, from 5 minutes, over which a plume is steady.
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
    known = known_gas(gas)
    stated = checked_options(
        wind_height=wind_height,
        roughness=roughness,
        pressure=pressure,
        temperature=temperature,
        calm=calm,
    )
    length = None if period is None else stated_period(period)
    window = options.pop("window", None)
    shared = {name: options[name] for name in _SHARED_OPTIONS if name in options}
    try:
        places = sensor_places(readings if sensors is None else sensors, shared)
    except InputError as error:
        if sensors is not None:
            raise
        raise InputError(f"give the sensors' places, with sensors= (--sensors): {error}") from error
    series = read_series(readings, (known.name or None) if known else None, places.names, **options)
    table = read_weather(weather, **shared)
    record = _prepared(series, table, places, known, length, timezone, stated, background)
    heard = {series.names[k] for k in np.unique(series.sensor)}
    if silent := [name for name in places.names if name not in heard]:
        note = f"no readings from {join_names(silent)}"
        if any(options.get(name) is not None for name in _PICKING_OPTIONS):
            record = replace(record, notes=(*record.notes, note))
        else:
            record = _doubted(record, [f"{note}, though listed among the sensors"])
    survey = Survey(record, np.ones(len(record.values), bool))
    if question := points_backwards(survey.readings, trial_places(**record.layout.extent)):
        survey = Survey(_doubted(record, [question]), survey.chosen)
    read_from(survey, readings, weather, sensors)
    read_from(survey.readings, survey)
    return survey if window is None else survey.during([window])


def _doubted(record: Record, doubts: list[str]) -> Record:
    """Warn of each doubt, and keep it for every answer."""
    for doubt in doubts:
        warn(doubt)
    return replace(record, notes=(*record.notes, *doubts), doubts=(*record.doubts, *doubts))


def _prepared(
    series: Series,
    table: WeatherTable,
    places: Places,
    gas: Gas | None,
    length: pd.Timedelta | None,
    timezone: Any,
    stated: dict[str, float],
    given_background: Any,
) -> Record:
    units = series.units or units_by_size(series.values, gas, series.is_net)
    conversion = to_mass(units, gas)
    ambient = conversion.ambient(gas)
    layout = lay_out(places, [series.names[k] for k in np.unique(series.sensor)])
    clock, mast_clock, joined = join_clocks(series.times, series.sensor, table.times, timezone)
    samples, doubts = weather_samples(table, mast_clock, stated["calm"])
    crossing = layout.span / max(samples["wind_speed"].median(), stated["calm"])
    periods = Periods(clock, mast_clock, length or chosen_period(clock, mast_clock, crossing))
    means = period_means(series, clock, periods, ambient)
    columns = [means.names.index(name) for name in layout.names if name in means.names]
    layout = layout.only(means.names)
    values = means.values[:, columns]
    limits = means.limits[:, columns]
    resolution = means.resolution[columns]
    doubts += means.doubts
    judged = "" if series.units else ", to judge by their size"
    notes = [
        joined,
        f"period: {spoken_length(periods.length)}, {'as given' if length else 'chosen'}; readings "
        f"come every {spoken_length(clock.step)}, "
        f"and weather every {spoken_length(mast_clock.step)}",
        "; ".join([f"readings: in {units}{judged}", *series.notes]),
        *means.notes,
        *(f"weather: {note}" for note in table.notes),
    ]
    measured = period_weather(samples, mast_clock, periods, means.starts)
    observed = _observed(measured, layout, mast_clock.step, periods.length, stated, notes)
    turbulence, estimates = surface_layer(observed)
    notes += estimates
    air = measured[["wind_from", "wind_speed"]].join(turbulence)
    for name in _STANDARD:
        air[name] = _state_of_air(
            name, stated.get(name), measured, notes if conversion.is_ratio else []
        )
    if gas and conversion.is_ratio:
        notes.append(f"molar mass: {gas.molar_mass:g} g/mol" + f", for {gas.name}" * bool(gas.name))
    left_out = _left_out(air, measured["frozen"], stated["calm"])
    if 0.5 < (lacking := np.mean(left_out == _NO_WEATHER)) < 1:
        warn(f"{lacking:.0%} of the periods have no weather: are both clocks in the same zone?")
    if given_background is not None:
        levels = _given_levels(given_background, layout.names, series.is_net)
        values = values - levels
        limits = limits - levels
        background = no_background(values)
        notes.append("background: as given, and taken off")
        if too_high := _names_far_below_zero(values, layout.names):
            doubts.append(f"the given background is above nearly all readings of {too_high}")
    elif series.is_net:
        background = no_background(values)
        notes.append("background: none, since the table has it removed")
    else:
        pooling = (air["wind_speed"] < stated["calm"]).to_numpy()
        hours = hours_since_first(means.starts)
        background = estimate_background(values, hours, air["wind_from"].to_numpy(), pooling)
        notes.append("background: each sensor's own, as it drifts, from its periods of clean air")
        for doubt in _doubts(background, layout, ambient, units):
            notes.append(doubt)
            warn(doubt)
    notes.append(f"thresholds: {_THRESHOLD:g} times the noise, with the background's uncertainty")
    thresholds = np.fmax(_THRESHOLD * background.sigma, limits - background.level)
    state = (air[name].to_numpy() for name in ("pressure", "temperature"))
    record = Record(
        layout=layout,
        period=periods.length,
        weather=air,
        left_out=left_out,
        values=values,
        background=background,
        thresholds=np.fmax(thresholds, resolution),
        units=units,
        to_mass=conversion.factors(layout.lengths, *state),
        notes=tuple(notes),
        doubts=(),
        background_given=series.is_net or given_background is not None,
        resolution=resolution,
        observed=observed,
    )
    return _doubted(record, doubts)


def _given_levels(background: Any, names: tuple[str, ...], is_net: bool) -> Floats:
    """Each sensor's background, from one number or from a mapping by name."""
    if is_net:
        raise InputError(
            "the table has its background removed already: leave out background= "
            "(--background-level)"
        )
    if is_named(background):
        levels = {str(name): level for name, level in background.items()}
        if lacking := [name for name in names if name not in levels]:
            raise InputError(f"background has no level for {join_names(lacking)}")
        each = [levels[name] for name in names]
    else:
        each = [background] * len(names)
    if not all(isinstance(level, Real) and math.isfinite(level) for level in each):
        raise InputError(
            "background must be a number in the readings' units, or a mapping from each sensor's "
            "name to one; one that changes goes in the table, as a column called background"
        )
    return np.array(each, float)


def _names_far_below_zero(net: Floats, names: tuple[str, ...]) -> str:
    """The sensors whose usual reading is negative by far more than their low readings scatter."""
    low, middle = np.nanquantile(net, [0.05, 0.5], axis=0)
    return join_names(np.array(names)[middle < -_THRESHOLD * (middle - low)])


def _observed(
    measured: pd.DataFrame,
    layout: Layout,
    step: pd.Timedelta,
    period: pd.Timedelta,
    stated: dict[str, float],
    notes: list[str],
) -> Observed:
    usual = max(float(np.median(layout.starts[:, 2])), _LOWEST_MAST)
    height, how = usual, "assumed from the sensors' heights"
    if "wind_height" in stated:
        height, how = stated["wind_height"], "as given"
    elif "wind_height" in measured and measured["wind_height"].count():
        height, how = float(measured["wind_height"].median()), "as the weather states it"
    notes.append(f"wind height: {height:g} m, {how}")
    mast = Mast(height, usual, step.total_seconds(), period.total_seconds())
    sun = sun_heights(measured.index + period / 2, layout.origin, measured)
    return Observed(measured, mast, stated.get("roughness"), *sun)


def _doubts(
    background: Background, layout: Layout, ambient: float | None, units: str
) -> Iterator[str]:
    if len(background.level) < _FEW_PERIODS:
        yield (
            f"under {_FEW_PERIODS} periods are too few to be sure of the backgrounds: read a "
            "longer record, and pick times from it with during (--window)"
        )
    if background.borrowed.any():
        names = join_names(np.array(layout.names)[background.borrowed])
        yield f"never in clean air, and so given the other sensors' background: {names}"
    if ambient and (lowest := np.median(background.level, axis=0).min()) > NEAR_AMBIENT * ambient:
        yield (
            f"every background is above {lowest:.3g} {units}, where clean air has about "
            f"{ambient:.2g}: is the unit right, and does any sensor ever see clean air?"
        )


def _state_of_air(name: str, stated: float | None, means: pd.DataFrame, notes: list[str]) -> Any:
    """The pressure or the temperature, which changes slowly enough to bridge its gaps."""
    standard, units = _STANDARD[name]
    if stated is None and name in means and means[name].count():
        notes.append(f"{name}: as measured, about {means[name].median():.6g} {units}")
        return means[name].interpolate("time", limit_direction="both")
    how = "as given" if stated else "assumed, as in standard air at sea level"
    notes.append(f"{name}: {stated or standard:g} {units}, {how}")
    return stated or standard


def _left_out(air: pd.DataFrame, frozen: pd.Series, calm: float) -> NDArray[np.str_]:
    causes = {
        "with a frozen wind": frozen >= 0.5,
        _NO_WEATHER: air["wind_speed"].isna(),
        f"calm (under {calm:g} m/s)": air["wind_speed"] < calm,
        "with no steady direction": air["sigma_theta"] > WIDEST_SWING,
    }
    return np.select(list(causes.values()), list(causes), "")
