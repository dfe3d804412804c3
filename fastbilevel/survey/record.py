"""A survey's whole record in periods, and the steps that make it from the tables' samples."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fastbilevel.dispersion.terrain.model import PlumeModel
from fastbilevel.dispersion.terrain.similarity import KeptMarches
from fastbilevel.dispersion.terrain.surface_layer import WIDEST_SWING
from fastbilevel.errors import InputError, join_names, warn
from fastbilevel.inputs.arrays import Floats
from fastbilevel.io.tables.places import NamedPlaces
from fastbilevel.io.tables.reading_files import Series
from fastbilevel.io.tables.weather_columns import WeatherTable
from fastbilevel.survey.background import (
    THRESHOLD_SIGMAS,
    Background,
    Step,
    background_cautions,
    first_background,
    less_given_background,
    no_background,
    spell_numbers,
)
from fastbilevel.survey.faults import screen_readings
from fastbilevel.survey.flow_plumes import Flows
from fastbilevel.survey.gases import Gas, ToMass, to_mass, units_by_size
from fastbilevel.survey.layout import Layout, Tracks, lay_out, read_tracks, series_places
from fastbilevel.survey.periods import (
    Clock,
    PeriodMeans,
    Periods,
    join_clocks,
    pd,
    period_means,
    spoken_length,
    steady_period,
    track_period,
)
from fastbilevel.survey.weather import (
    Observed,
    WeatherOptions,
    air_of,
    observed_weather,
    pressure_and_temperature,
    surface_layer,
    weather_samples,
)

_LEAST_THRESHOLD_STEPS = 1.5  # of rounding; clean air flickers by one
_NO_WEATHER = "without weather"
_MOST_GUESSED_SHARE = 0.25  # of the periods; beyond it the stability counts as guessed
_HEIGHT_STEP = 0.02  # in asinh(z / 1 m): readings of one step along a track share a table


@dataclass(frozen=True)
class SurveyOptions:
    """What the user has said of a survey, checked."""

    gas: Gas | None
    period: pd.Timedelta | None
    timezone: Any
    weather: WeatherOptions
    background: Any
    flows: Flows | None


def make_record(
    series: Series, table: WeatherTable, listed: NamedPlaces | None, stated: SurveyOptions
) -> "Record":
    """The record of a series of readings and a `table` of weather.

    `listed` are the places in the table of sensors, if there is one.
    """
    calm = stated.weather.calm
    units = series.units or units_by_size(series.values, stated.gas, series.is_net)
    conversion = to_mass(units, stated.gas)
    ambient = conversion.ambient(stated.gas)

    # When and where each sample was taken, and which are sound.
    clock, mast_clock, clock_note = join_clocks(series, table.times, stated.timezone)
    tracks = read_tracks(series, clock)
    layout = _sensor_layout(series, listed, tracks, stated.flows)
    mast_samples, mast_doubts = weather_samples(table, mast_clock, calm)
    samples = screen_readings(series, clock, ambient)
    if tracks:
        samples = replace(samples, positions=layout.sample_positions(series, tracks))
    doubts = mast_doubts + samples.doubts

    # Their means in periods.
    wind_speed = max(mast_samples["wind_speed"].median(), calm)
    length = stated.period or _period_length(clock, mast_clock, layout, tracks, wind_speed)
    periods = Periods(clock, mast_clock, length)
    means = period_means(series, samples, periods, layout.names, layout.longest_path)
    layout = layout.only(means.names)
    how_known = "" if series.units else ", to judge by their size"
    notes = [
        clock_note,
        f"period: {spoken_length(length)}, {'as given' if stated.period else 'chosen'}; readings "
        f"come every {spoken_length(clock.step)}, "
        f"and weather every {spoken_length(mast_clock.step)}",
        "; ".join([f"readings: in {units}{how_known}", *series.notes]),
        *means.notes,
        *(f"weather: {note}" for note in table.notes),
    ]
    if tracks:
        notes.append(f"moving: {join_names(tracks.rows)}, at about {tracks.speed:.2g} m/s")

    # The air of each period.
    observed, height_note = observed_weather(
        mast_samples, periods, means.starts, layout, stated.weather
    )
    turbulence, turbulence_notes = surface_layer(observed)
    state, state_notes = pressure_and_temperature(observed.weather, stated.weather)
    air = observed.weather[["wind_from", "wind_speed"]].join(turbulence).assign(**state)
    factors, mass_notes = _mass_factors(conversion, stated.gas, means, layout, air)
    left_out = _causes_to_leave_out(air, observed.weather["frozen"], calm, stated.flows)
    notes.append(height_note)
    notes += [str(stated.flows)] if stated.flows else turbulence_notes
    if conversion.is_ratio:
        notes += state_notes + mass_notes

    # What clean air reads, and so what counts as a detection.
    steps: list[Step] = []
    if stated.background is not None:
        means, given_doubts = less_given_background(means, stated.background, series.is_net)
        doubts += given_doubts
    background_given = series.is_net or stated.background is not None
    if background_given:
        background = no_background(means.values)
        how = "none, since the table has it removed" if series.is_net else "as given, and taken off"
        notes.append(f"background: {how}")
    else:
        all_move = bool(layout.moving.all())
        background, steps = first_background(means, air, length, calm, all_move)
        doubts += [step.doubt(means, units) for step in steps]
        notes.append("background: each sensor's own, as it drifts, from its periods of clean air")
        for caution in background_cautions(background, means.names, ambient, units):
            notes.append(caution)
            warn(caution)
    thresholds = np.fmax(THRESHOLD_SIGMAS * background.sigma, means.limits - background.level)
    thresholds = np.fmax(thresholds, _LEAST_THRESHOLD_STEPS * means.resolution)
    notes.append(
        f"thresholds: {THRESHOLD_SIGMAS:g} times the noise, with the background's uncertainty"
    )

    record = Record(
        layout=replace(layout, origin=None) if stated.flows else layout,
        period=length,
        weather=air,
        left_out=left_out,
        values=means.values,
        background=background,
        thresholds=thresholds,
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
    return record.with_doubts(doubts)


@dataclass(frozen=True, eq=False)
class Record:
    """Arrays have the shape (period, sensor), and are in `units`, which `to_mass` makes g/m3.

    Attributes
    ----------
    weather
        A row for each period with a reading, by its start.
    left_out
        For each period why it is of no use; empty for one that is.
    notes, doubts
        Every choice that was made, and the faults that should be shown with any answer.
    background_given
        Whether the `values` are net of a background that is to be believed.
    resolution
        Each sensor's step of rounding in a mean, or 0. Its variance is ``resolution**2 / 12``.
    observed
        The weather as it was measured, from which other stabilities can be tried.
    spells
        How often the sensor's offset has jumped so far.
    ambient
        About what clean air reads, if that is known for the gas.
    positions
        Where some sensors move: each reading's place, in the shape (period, sensor, 3).
    flows
        Among buildings, the source of the plumes. There is then no `model`.
    """

    layout: Layout
    period: pd.Timedelta
    weather: pd.DataFrame
    left_out: NDArray[np.str_]
    values: Floats
    background: Background
    thresholds: Floats
    units: str
    to_mass: Floats
    notes: tuple[str, ...]
    doubts: tuple[str, ...]
    background_given: bool
    resolution: Floats
    observed: Observed | None
    spells: NDArray[np.intp]
    ambient: float | None
    positions: Floats | None
    flows: Flows | None

    def __setstate__(self, state: dict[str, Any]) -> None:
        """What an earlier version's pickle lacks is taken as not known."""
        shape = state["values"].shape
        unknown = {
            "doubts": (),
            "background_given": False,
            "resolution": np.zeros(shape[1]),
            "observed": None,
            "spells": np.zeros(shape, np.intp),
            "ambient": None,
            "positions": None,
            "flows": None,
        }
        vars(self).update(unknown | state)

    def with_doubts(self, doubts: list[str]) -> "Record":
        """Warn of each doubt, and keep it for every answer."""
        for doubt in doubts:
            warn(doubt)
        return replace(self, notes=(*self.notes, *doubts), doubts=(*self.doubts, *doubts))

    @cached_property
    def stability_guessed(self) -> bool:
        """Whether nothing measures or states the stability, in a good share of the periods."""
        if self.flows or self.observed is None:
            return False
        return bool(self.observed.guessed[self.left_out == ""].mean() > _MOST_GUESSED_SHARE)

    @cached_property
    def usable(self) -> NDArray[np.bool_]:
        return np.asarray(~np.isnan(self.values) & (self.left_out == "")[:, None])

    @cached_property
    def stamps(self) -> NDArray[np.str_]:
        return np.array([start.isoformat() for start in self.weather.index])

    @cached_property
    def rows(self) -> NDArray[np.intp]:
        """For each usable reading its row in `model`."""
        return np.cumsum(self.usable).reshape(self.usable.shape) - 1

    def paths(self, period: NDArray[np.intp], sensor: NDArray[np.intp]) -> tuple[Floats, Floats]:
        """Where each of some readings starts and ends, in the shape (reading, 3)."""
        starts = self.layout.starts[sensor]
        ends = self.layout.ends[sensor]
        if self.positions is not None:
            moving = self.layout.moving[sensor]
            starts[moving] = ends[moving] = self.positions[period[moving], sensor[moving]]
        return starts, ends

    def air_with(self, stability_shift: float) -> pd.DataFrame:
        """Each period's turbulence, in air that is so many standard deviations more stable."""
        if not stability_shift or self.observed is None:
            return self.weather
        return surface_layer(self.observed, stability_shift)[0]

    @property
    def model(self) -> PlumeModel:
        return self.model_with(0.0)

    def model_with(self, stability_shift: float) -> PlumeModel:
        """The plumes of the usable readings, in the air of `air_with`."""
        if self.flows:
            raise InputError(
                "this survey has flows, and no model of open terrain: use its plumes()"
            )
        if stability_shift not in self._models:
            period, sensor = np.nonzero(self.usable)
            starts, ends = self.paths(period, sensor)
            moving = self.layout.moving[sensor]
            steps = np.round(np.arcsinh(starts[moving, 2]) / _HEIGHT_STEP)
            starts[moving, 2] = ends[moving, 2] = np.sinh(_HEIGHT_STEP * steps)
            wind_from = self.weather["wind_from"].to_numpy()[period]
            air = air_of(self.air_with(stability_shift), self._marches)[period]
            self._models[stability_shift] = PlumeModel(starts, ends, wind_from, air)
        return self._models[stability_shift]

    @cached_property
    def _marches(self) -> KeptMarches:
        return KeptMarches()

    @cached_property
    def _models(self) -> dict[float, PlumeModel]:
        return {}


def _sensor_layout(
    series: Series, listed: NamedPlaces | None, tracks: Tracks | None, flows: Flows | None
) -> Layout:
    """The sensors that have samples: over open terrain, or else on the mesh of the `flows`."""
    names = [series.names[k] for k in np.unique(series.sensor)]
    if flows is None:
        return lay_out(series_places(series, listed, tracks), names, tracks)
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


def _period_length(
    clock: Clock, mast_clock: Clock, layout: Layout, tracks: Tracks | None, wind_speed: float
) -> pd.Timedelta:
    """The period where none is stated, for the usual `wind_speed` in m/s."""
    steady = steady_period(clock, mast_clock, layout.span / wind_speed)
    if tracks is None:
        return steady
    return track_period(clock, tracks.speed, layout.longest_path, steady)


def _mass_factors(
    conversion: ToMass, gas: Gas | None, means: PeriodMeans, layout: Layout, air: pd.DataFrame
) -> tuple[Floats, list[str]]:
    """The g/m3 in a unit of each mean, of shape (period, sensor), and notes for a mixing ratio."""
    factors = conversion.factors(
        layout.lengths, air["pressure"].to_numpy(), air["temperature"].to_numpy()
    )
    notes = []
    if gas:
        name = f", for {gas.name}" if gas.name else ""
        notes.append(f"molar mass: {gas.molar_mass:g} g/mol{name}")
    if means.dry_share is not None and conversion.is_ratio:
        factors = factors * means.dry_share
        notes.append(f"dry air: {np.median(means.dry_share):.1%} of the air, by the water's column")
    return factors, notes


def _causes_to_leave_out(
    air: pd.DataFrame, frozen_share: pd.Series, calm: float, flows: Flows | None
) -> NDArray[np.str_]:
    """For each period the first reason why it is of no use, or empty text."""
    causes = {
        "with a frozen wind": frozen_share >= 0.5,
        _NO_WEATHER: air["wind_speed"].isna(),
        f"calm (under {calm:g} m/s)": air["wind_speed"] < calm,
        "with no steady direction": air["sigma_theta"] > WIDEST_SWING,
    }
    if flows:
        causes["with no flow for their wind"] = flows.serving(air["wind_from"].to_numpy()) < 0
    left_out = np.select(list(causes.values()), list(causes), "")
    share = np.mean(left_out == _NO_WEATHER)
    if 0.5 < share < 1:
        warn(f"{share:.0%} of the periods have no weather: are both clocks in the same zone?")
    return left_out
