"""From the samples of readings and weather to a `Record`."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fastbilevel.dispersion.terrain.per_reading import is_named
from fastbilevel.dispersion.terrain.surface_layer import WIDEST_SWING
from fastbilevel.errors import InputError, join_names, warn
from fastbilevel.io.tables.places import NamedPlaces
from fastbilevel.io.tables.series import Series
from fastbilevel.io.tables.weather_columns import WeatherTable
from fastbilevel.survey.background import Background, estimate_background, no_background
from fastbilevel.survey.daylight import sun_heights
from fastbilevel.survey.faults.steps import Step, find_steps, spell_numbers, step_offsets
from fastbilevel.survey.flow_plumes import Flows
from fastbilevel.survey.gases import NEAR_AMBIENT, Gas, to_mass, units_by_size
from fastbilevel.survey.layout import Layout, lay_out
from fastbilevel.survey.periods import (
    Clock,
    Periods,
    chosen_period,
    hours_since_first,
    join_clocks,
    pd,
    spoken_length,
    spoken_time,
    track_period,
)
from fastbilevel.survey.record import Record
from fastbilevel.survey.samples import PeriodMeans, period_means
from fastbilevel.survey.tracks import Tracks, longest_path, places_of, read_tracks
from fastbilevel.survey.weather.turbulence import Mast, Observed, surface_layer
from fastbilevel.survey.weather.wind import LEAST_WIND_TIME, period_weather, weather_samples

_THRESHOLD = 3.0  # sigmas: the usual limit of detection
_LEAST_STEPS = 1.5  # of rounding; clean air flickers by one
_LOWEST_MAST = 2.0  # m
_STANDARD = {"pressure": (101_325.0, "Pa"), "temperature": (288.15, "K")}
_FEW_PERIODS = 10
_NO_WEATHER = "without weather"


@dataclass(frozen=True)
class SurveyOptions:
    """What the user has said of a survey. `weather` holds the numbers about it that are given."""

    gas: Gas | None
    period: pd.Timedelta | None
    timezone: Any
    weather: dict[str, float]
    background: Any
    flows: Flows | None


def prepare(
    series: Series, table: WeatherTable, listed: NamedPlaces | None, stated: SurveyOptions
) -> Record:
    """`listed` are the places in the table of sensors, if there is one."""
    gas = stated.gas
    calm = stated.weather["calm"]
    units = series.units or units_by_size(series.values, gas, series.is_net)
    conversion = to_mass(units, gas)
    ambient = conversion.ambient(gas)
    clock, mast_clock, joined = join_clocks(
        series.times, series.sensor, table.times, stated.timezone
    )
    tracks = read_tracks(series, clock)
    layout = _layout(series, listed, tracks, stated.flows)
    samples, doubts = weather_samples(table, mast_clock, calm)
    wind_speed = max(samples["wind_speed"].median(), calm)
    length = stated.period or _period(clock, mast_clock, layout, tracks, wind_speed)
    periods = Periods(clock, mast_clock, length)
    means = period_means(series, clock, periods, ambient, layout, tracks)
    layout = layout.only(means.names)
    doubts += means.doubts

    judged = "" if series.units else ", to judge by their size"
    notes = [
        joined,
        f"period: {spoken_length(length)}, {'as given' if stated.period else 'chosen'}; readings "
        f"come every {spoken_length(clock.step)}, "
        f"and weather every {spoken_length(mast_clock.step)}",
        "; ".join([f"readings: in {units}{judged}", *series.notes]),
        *means.notes,
        *(f"weather: {note}" for note in table.notes),
    ]
    if tracks:
        notes.append(f"moving: {join_names(tracks.rows)}, at about {tracks.speed:.2g} m/s")

    measured = period_weather(samples, mast_clock, periods, means.starts)
    observed = _observed(measured, layout, mast_clock.step, length, stated.weather, notes)
    turbulence, estimates = surface_layer(observed)
    notes += [str(stated.flows)] if stated.flows else estimates
    air = measured[["wind_from", "wind_speed"]].join(turbulence)
    for name in _STANDARD:
        air[name], note = _state_of_air(name, stated.weather.get(name), measured)
        if conversion.is_ratio:
            notes.append(note)
    factors = conversion.factors(
        layout.lengths, air["pressure"].to_numpy(), air["temperature"].to_numpy()
    )
    if gas and conversion.is_ratio:
        name = f", for {gas.name}" if gas.name else ""
        notes.append(f"molar mass: {gas.molar_mass:g} g/mol{name}")
    if means.dry_share is not None and conversion.is_ratio:
        factors = factors * means.dry_share
        notes.append(f"dry air: {np.median(means.dry_share):.1%} of the air, by the water's column")

    left_out = _left_out(air, measured["frozen"], calm, stated.flows)
    if 0.5 < (lacking := np.mean(left_out == _NO_WEATHER)) < 1:
        warn(f"{lacking:.0%} of the periods have no weather: are both clocks in the same zone?")

    if stated.background is not None:
        means = _less_background(means, stated.background, series.is_net)
        if too_high := _names_far_below_zero(means):
            doubts.append(f"the given background is above nearly all readings of {too_high}")
    background_given = series.is_net or stated.background is not None
    steps: list[Step] = []
    if background_given:
        background = no_background(means.values)
        how = "none, since the table has it removed" if series.is_net else "as given, and taken off"
        notes.append(f"background: {how}")
    else:
        background, steps = _first_background(means, air, layout, length, calm)
        doubts += [_spoken_step(step, means, units) for step in steps]
        notes.append("background: each sensor's own, as it drifts, from its periods of clean air")
        for caution in _background_cautions(background, layout, ambient, units):
            notes.append(caution)
            warn(caution)
    notes.append(f"thresholds: {_THRESHOLD:g} times the noise, with the background's uncertainty")
    thresholds = np.fmax(_THRESHOLD * background.sigma, means.limits - background.level)

    record = Record(
        layout=replace(layout, origin=None) if stated.flows else layout,
        period=length,
        weather=air,
        left_out=left_out,
        values=means.values,
        background=background,
        thresholds=np.fmax(thresholds, _LEAST_STEPS * means.resolution),
        units=units,
        to_mass=factors,
        notes=tuple(notes),
        doubts=(),
        background_given=background_given,
        resolution=means.resolution,
        observed=observed,
        spells=spell_numbers(steps, means.values.shape),
        ambient=ambient,
        positions=means.positions,
        flows=stated.flows,
    )
    return with_doubts(record, doubts)


def with_doubts(record: Record, doubts: list[str]) -> Record:
    """Warn of each doubt, and keep it for every answer."""
    for doubt in doubts:
        warn(doubt)
    return replace(record, notes=(*record.notes, *doubts), doubts=(*record.doubts, *doubts))


def _layout(
    series: Series, listed: NamedPlaces | None, tracks: Tracks | None, flows: Flows | None
) -> Layout:
    names = [series.names[k] for k in np.unique(series.sensor)]
    if flows is None:
        return lay_out(places_of(series, listed, tracks), names, tracks)
    if tracks:
        raise InputError(
            f"a flow's plumes are for sensors that stand still, but {join_names(tracks.rows)} moves"
        )
    flows.rows(names)  # which refuses a sensor without a plume before any more work
    # Degrees cannot be placed on a mesh, so there the plumes must say where their sensors are.
    places = listed or series.places
    if places is None or places.geographic:
        places = flows.places()
    return lay_out(places, names, on_ground=False)


def _period(
    clock: Clock, mast_clock: Clock, layout: Layout, tracks: Tracks | None, wind_speed: float
) -> pd.Timedelta:
    steady = chosen_period(clock, mast_clock, layout.span / wind_speed)
    if tracks is None:
        return steady
    return track_period(clock, tracks.speed, longest_path(layout.span), steady)


def _observed(
    measured: pd.DataFrame,
    layout: Layout,
    step: pd.Timedelta,
    period: pd.Timedelta,
    stated: dict[str, float],
    notes: list[str],
) -> Observed:
    heights = layout.starts[:, 2]
    plume_height = max(float(np.median(heights)), _LOWEST_MAST)
    if "wind_height" in stated:
        height = stated["wind_height"]
        how = "as given"
    elif "wind_height" in measured and measured["wind_height"].count():
        height = float(measured["wind_height"].median())
        how = "as the weather states it"
    elif layout.moving.all():  # a drone's height says nothing of the mast's
        height = _LOWEST_MAST
        how = "assumed"
    else:
        height = max(float(np.median(heights[~layout.moving])), _LOWEST_MAST)
        how = "assumed from the sensors' heights"
    notes.append(f"wind height: {height:g} m, {how}")
    wind_time = max(period, LEAST_WIND_TIME)
    mast = Mast(height, plume_height, step.total_seconds(), wind_time.total_seconds())
    sun = sun_heights(measured.index + period / 2, layout.origin, measured)
    return Observed(measured, mast, stated.get("roughness"), *sun)


def _state_of_air(name: str, stated: float | None, means: pd.DataFrame) -> tuple[Any, str]:
    """The pressure or the temperature, which changes slowly enough to bridge its gaps; a note."""
    standard, units = _STANDARD[name]
    if stated is None and name in means and means[name].count():
        note = f"{name}: as measured, about {means[name].median():.6g} {units}"
        return means[name].interpolate("time", limit_direction="both"), note
    how = "as given" if stated else "assumed, as in standard air at sea level"
    return stated or standard, f"{name}: {stated or standard:g} {units}, {how}"


def _left_out(
    air: pd.DataFrame, frozen: pd.Series, calm: float, flows: Flows | None
) -> NDArray[np.str_]:
    causes = {
        "with a frozen wind": frozen >= 0.5,
        _NO_WEATHER: air["wind_speed"].isna(),
        f"calm (under {calm:g} m/s)": air["wind_speed"] < calm,
        "with no steady direction": air["sigma_theta"] > WIDEST_SWING,
    }
    if flows:
        causes["with no flow for their wind"] = flows.serving(air["wind_from"].to_numpy()) < 0
    return np.select(list(causes.values()), list(causes), "")


def _first_background(
    means: PeriodMeans, air: pd.DataFrame, layout: Layout, period: pd.Timedelta, calm: float
) -> tuple[Background, list[Step]]:
    """The background from clean air alone, with the steps in the sensors' offsets."""
    wind_from = air["wind_from"].to_numpy()
    steps = find_steps(means.values, means.resolution, wind_from, period)
    offsets = step_offsets(steps, means.values)
    if layout.moving.all():  # no wind brings a plume to a sensor that keeps moving
        wind_from = np.full(len(wind_from), np.nan)
    background = estimate_background(
        means.values - offsets,
        hours_since_first(means.starts),
        wind_from,
        (air["wind_speed"] < calm).to_numpy(),
    )
    return replace(background, level=background.level + offsets), steps


def _spoken_step(step: Step, means: PeriodMeans, units: str) -> str:
    return (
        f"sensor {means.names[step.sensor]} steps by {step.size:+.2g} {units} at "
        f"{spoken_time(means.starts[step.periods[-1]])} and stays there, which is taken as a new "
        "offset"
    )


def _less_background(means: PeriodMeans, background: Any, is_net: bool) -> PeriodMeans:
    """`background` is one number, or a mapping by the sensors' names."""
    if is_net:
        raise InputError(
            "the table has its background removed already: leave out background= "
            "(--background-level)"
        )
    if is_named(background):
        by_name = {str(name): level for name, level in background.items()}
        if lacking := [name for name in means.names if name not in by_name]:
            raise InputError(f"background has no level for {join_names(lacking)}")
        levels = [by_name[name] for name in means.names]
    else:
        levels = [background] * len(means.names)
    if not all(isinstance(level, Real) and math.isfinite(level) for level in levels):
        raise InputError(
            "background must be a number in the readings' units, or a mapping from each sensor's "
            "name to one; one that changes goes in the table, as a column called background"
        )
    return replace(means, values=means.values - levels, limits=means.limits - levels)


def _names_far_below_zero(net: PeriodMeans) -> str:
    """The sensors whose usual reading is negative by far more than their low readings scatter."""
    low, middle = np.nanquantile(net.values, [0.05, 0.5], axis=0)
    return join_names(np.array(net.names)[middle < -_THRESHOLD * (middle - low)])


def _background_cautions(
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
