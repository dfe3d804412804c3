"""From three tables to a `Survey`."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fastbilevel.dispersion.terrain.surface_layer import WIDEST_SWING
from fastbilevel.errors import InputError, join_names, warn
from fastbilevel.inputs.arrays import Floats
from fastbilevel.inputs.origins import read_from
from fastbilevel.io.tables.opening import TableLike
from fastbilevel.io.tables.places import read_places
from fastbilevel.io.tables.series import Series, read_series
from fastbilevel.io.tables.weather_columns import read_weather
from fastbilevel.survey.background import estimate_background, no_background
from fastbilevel.survey.daylight import sun_heights
from fastbilevel.survey.direction import points_backwards, trial_places
from fastbilevel.survey.gases import known_gas, to_mass, units_by_size
from fastbilevel.survey.layout import lay_out
from fastbilevel.survey.periods import (
    Clock,
    Periods,
    chosen_period,
    hours_since_first,
    join_clocks,
    pd,
    spoken_length,
    stated_period,
)
from fastbilevel.survey.record import Record
from fastbilevel.survey.survey import Survey
from fastbilevel.survey.turbulence import Mast, surface_layer
from fastbilevel.survey.wind import checked_option, period_weather, weather_samples

_THRESHOLD = 3.0  # sigmas: the usual limit of detection
_LOWEST_MAST = 2.0  # m
_STANDARD = {"pressure": (101_325.0, "Pa"), "temperature": (288.15, "K")}
_SHARED_OPTIONS = ("missing", "decimal", "encoding")


def read_survey(
    readings: TableLike,
    weather: TableLike,
    sensors: "TableLike | None" = None,
    *,
    gas: str | float | None = None,
    period: Any = None,
    wind_height: float | None = None,
    roughness: float | None = None,
    pressure: float | None = None,
    temperature: float | None = None,
    timezone: Any = None,
    calm: float = 1.0,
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
    sensors : path or DataFrame, optional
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
    calm : float
        Periods whose mean wind is slower, in m/s, are left out.
    **options
        How to read the table of readings, as in `read_readings`: `units`, `column` and so on.

    Returns
    -------
    Survey

    Raises
    ------
    InputError
        If a table cannot be read, the clocks do not overlap, or no period is of use.
    """
    known = known_gas(gas)
    stated = {"wind_height": wind_height, "pressure": pressure, "temperature": temperature}
    stated = {name: checked_option(name, value) for name, value in stated.items()}
    checked_option("roughness", roughness)
    if not (isinstance(calm, int | float) and calm >= 0.1):
        raise InputError(f"calm must be a wind speed of at least 0.1 m/s, not {calm!r}")
    length = None if period is None else stated_period(period)
    window = options.pop("window", None)

    places = read_places(readings if sensors is None else sensors)
    series = read_series(readings, None if gas is None else str(gas), places.names, **options)
    table = read_weather(weather, **{k: options[k] for k in _SHARED_OPTIONS if k in options})
    present, sensor = np.unique(series.sensor, return_inverse=True)
    layout = lay_out(places, [series.names[k] for k in present])
    units = series.units or units_by_size(series.values, known, series.is_net)
    conversion = to_mass(units, known)
    samples = weather_samples(table)

    clock, mast_clock, joined = join_clocks(series.times, sensor, table.times, timezone)
    crossing = layout.span / max(samples["wind_speed"].median(), calm)
    periods = Periods(clock, mast_clock, length or chosen_period(clock, mast_clock, crossing))
    starts, values, limits = _period_means(series, sensor, clock, periods)
    means = period_weather(samples, mast_clock, periods, starts)
    notes = [
        joined,
        f"period: {spoken_length(periods.length)}, {'as given' if length else 'chosen'}; readings "
        f"come every {spoken_length(clock.step)}, "
        f"and weather every {spoken_length(mast_clock.step)}",
        f"readings are in {units}" + ", to judge by their size" * (not series.units),
        *table.notes,
    ]
    usual = max(float(np.median(layout.starts[:, 2])), _LOWEST_MAST)
    height = _mast_height(stated["wind_height"], means, usual, notes)
    mast = Mast(height, usual, mast_clock.step.total_seconds(), periods.length.total_seconds())
    sun = sun_heights(starts + periods.length / 2, layout.origin, means)
    air, air_notes = surface_layer(means, mast, roughness, *sun)
    notes += air_notes
    air = means[["wind_from", "wind_speed"]].join(air)
    for name in _STANDARD:
        air[name] = _state_of_air(name, stated[name], means, notes if conversion.is_ratio else [])
    if known and not units.lower().endswith(("g/m3", "g m-3")):
        notes.append(f"{known.name} weighs {known.molar_mass:g} g/mol")

    left_out = _left_out(air, calm)
    if series.is_net:
        background = no_background(values)
        notes.append("background: none, since the table has it removed")
    else:
        pooling = np.char.startswith(left_out, "calm")
        wind_from = air["wind_from"].to_numpy()
        background = estimate_background(values, hours_since_first(starts), wind_from, pooling)
        notes.append("background: each sensor's own, as it drifts, from its periods of clean air")
    if background.borrowed.any():
        names = join_names(np.array(layout.names)[background.borrowed])
        notes.append(f"{names} never see clean air, and take the other sensors' background")
        warn(notes[-1])
    notes.append(f"thresholds: {_THRESHOLD:g} times the noise, with the background's uncertainty")
    record = Record(
        layout=layout,
        period=periods.length,
        weather=air,
        left_out=left_out,
        values=values,
        background=background,
        thresholds=np.fmax(_THRESHOLD * background.sigma, limits - background.level),
        units=units,
        to_mass=conversion.factors(
            air["pressure"].to_numpy(), air["temperature"].to_numpy(), layout.lengths
        ),
        notes=tuple(notes),
    )
    survey = Survey(record, np.ones(len(starts), bool))
    if question := points_backwards(survey.readings, trial_places(**layout.extent)):
        warn(question)
        record = replace(record, notes=(*notes, question))
    survey = read_from(Survey(record, survey.chosen), readings, weather, sensors)
    return survey if window is None else survey.during([window])


def _period_means(
    series: Series, sensor: NDArray[np.intp], clock: Clock, periods: Periods
) -> tuple[pd.DatetimeIndex, Floats, Floats]:
    """The periods' starts, and by period and sensor the mean reading and its stated limit."""
    samples = pd.DataFrame({"value": series.values, "limit": series.limits})
    means = periods.means(samples, clock, sensor).unstack()
    return means.index, means["value"].to_numpy(), means["limit"].to_numpy()


def _mast_height(
    stated: float | None, means: pd.DataFrame, usual: float, notes: list[str]
) -> float:
    if stated:
        height, how = stated, "as given"
    elif "wind_height" in means and means["wind_height"].count():
        height, how = float(means["wind_height"].median()), "from its column"
    else:
        height, how = usual, "assumed from the sensors' heights"
    notes.append(f"wind height: {height:g} m, {how}")
    return height


def _state_of_air(name: str, stated: float | None, means: pd.DataFrame, notes: list[str]) -> Any:
    """The pressure or the temperature, which changes slowly enough to bridge its gaps."""
    standard, units = _STANDARD[name]
    if stated is None and name in means and means[name].count():
        notes.append(f"{name}: as measured, about {means[name].median():.6g} {units}")
        return means[name].interpolate("time", limit_direction="both")
    how = "as given" if stated else "assumed, as in standard air at sea level"
    notes.append(f"{name}: {stated or standard:g} {units}, {how}")
    return stated or standard


def _left_out(air: pd.DataFrame, calm: float) -> NDArray[np.str_]:
    causes = {
        "without weather": air["wind_speed"].isna(),
        f"calm (under {calm:g} m/s)": air["wind_speed"] < calm,
        "with no steady direction": air["sigma_theta"] > WIDEST_SWING,
    }
    return np.select(list(causes.values()), list(causes), "")
