"""Plumes that know time, with their readings, checked and turned into a `SpellModel`."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fastbilevel.errors import InputError
from fastbilevel.inputs.arrays import Floats
from fastbilevel.inputs.lazy import Box, LazyArray, as_floats, storage_chunks, working_dtype
from fastbilevel.inputs.plumes import TRAVEL_LEVELS, Plumes, frame_labels
from fastbilevel.inputs.readings import Readings
from fastbilevel.inputs.times import BadTimeError, parse_times
from fastbilevel.io.plumes.coerce import as_plumes
from fastbilevel.io.tables.reading_files import read_series
from fastbilevel.problem.error_model import SD_PER_MEDIAN, TRUSTED_PLUMES, noise_below_zero
from fastbilevel.problem.pose import Problem
from fastbilevel.sources.arguments import SearchInput
from fastbilevel.sources.model.background import BackgroundModel
from fastbilevel.sources.model.likelihood import Labels, Likelihood, Observations
from fastbilevel.sources.model.priors import PRIORS
from fastbilevel.sources.spells.clock import TICKS, ComponentClock, Means, SeriesClock, SeriesRecord
from fastbilevel.sources.spells.component_model import COMPONENT_ERRORS, ComponentModel
from fastbilevel.sources.spells.model import (
    SpellModel,
    SpellPlaces,
)
from fastbilevel.sources.spells.responses import (
    CellReader,
    ComponentResponse,
    Response,
    TravelResponse,
)
from fastbilevel.sources.spells.series_model import SAMPLE_ERRORS, SeriesModel
from fastbilevel_kernels.status import FILL_VALUE

_JUDGED_PLACES = 256
_FAINT = 0.01  # of a high reading, or of a strong plume
_FLOOR = 0.1  # the quantile of the readings that is the first guess at a background


def timed_input(plumes: Any, readings: Any, series_options: Any, *options: Any) -> "SpellInput":
    """`options` are the further arguments of `SearchInput`."""
    plumes = _as_timed_plumes(plumes)
    is_table = isinstance(readings, str) or hasattr(readings, "__fspath__")
    is_table = is_table or hasattr(readings, "columns")
    if readings is None:
        raise InputError("give plumes and readings, or a survey")
    if plumes.components is not None:
        if is_table:
            raise InputError(
                "plumes with components take one reading a plume: read the table with read_readings"
            )
        return ComponentInput(plumes, readings, *options)
    if plumes.travel_times is None:
        raise InputError(
            "these plumes have no travel times, and so cannot tell when: compute them with "
            "travel_times=True (--travel-times), or use find_sources for a steady release"
        )
    if not is_table:
        raise InputError(
            "plumes with travel times take a series: a path or a DataFrame with a column of "
            "times; for one reading a sensor use find_sources"
        )
    series = read_series(readings, known_sensors=plumes.sensors, **series_options or {})
    return SeriesInput(plumes, SeriesRecord(series), *options)


@dataclass(frozen=True, eq=False)
class SpellInput(SearchInput):
    """`steady` is the same search for a steady source, which finds the places and the units."""

    through_time: bool = True

    def __post_init__(self) -> None:
        if self.source_diameter:
            raise InputError("source_diameter is for surveys and steady plumes: give sites an area")

    @cached_property
    def plumes(self) -> Plumes:
        return as_plumes(self.source)

    @cached_property
    def steady(self) -> SearchInput:
        raise NotImplementedError

    @cached_property
    def clock(self) -> SeriesClock | ComponentClock:
        raise NotImplementedError

    def _steady(self, plumes: Plumes, readings: Any, background: bool) -> SearchInput:
        where = (self.sites, self.site_options, None, self.selection)
        return SearchInput(plumes, readings, self.model_error, background, *where)

    def _model(
        self, likelihood: Likelihood, background: BackgroundModel, in_time: Response, rows: Labels
    ) -> SpellModel:
        """`rows` gives each reading's among those of the steady search."""
        steady = self.steady.model
        places, *elsewhere = (SpellPlaces.of(at, self.problem, in_time) for at in steady.domains)
        ends = None if steady.sensor_ends is None else steady.sensor_ends[:, rows]
        kind = SeriesModel if isinstance(in_time, TravelResponse) else ComponentModel
        return kind(likelihood, background, places, next(iter(elsewhere), None), ends)

    def _reader(self, plumes: Plumes) -> CellReader:
        return CellReader(plumes, self.steady.problem.rows, self.steady.problem.selection)


class ComponentInput(SpellInput):
    """The components are times of release, in their order."""

    @cached_property
    def steady(self) -> SearchInput:
        first = _reshaped(self.plumes, _OneComponent.taken(self.plumes.values))
        return self._steady(first, self.readings, self.background)

    @cached_property
    def clock(self) -> ComponentClock:
        names = self.plumes.components or ()
        return ComponentClock(names, _run_backwards(names))

    @cached_property
    def problem(self) -> Problem:
        return self.steady.problem

    @cached_property
    def model(self) -> SpellModel:
        steady = self.steady.model
        errors = COMPONENT_ERRORS if self.model_error else TRUSTED_PLUMES
        likelihood = Likelihood.about(steady.likelihood.anchor, steady.observations, errors)
        in_time = ComponentResponse(self._reader(self.plumes))
        return self._model(
            likelihood, steady.background, in_time, np.arange(len(steady.observations))
        )


class SeriesInput(SpellInput):
    """The given readings are a `SeriesRecord`, whose means are the readings that are fitted."""

    @cached_property
    def steady(self) -> SearchInput:
        peaks = self.given_readings.peaks
        excess = (peaks.values - self._floor).clip(0)
        return self._steady(self.plumes, self.given_readings.by_sensor(excess), False)

    @cached_property
    def means(self) -> Means:
        """A period is at most half the time that a brisk puff takes to pass a sensor."""
        record: SeriesRecord = self.given_readings
        places = self.steady.model.domains[-1]
        cells = places.sampled.ids[:: max(len(places.sampled) // _JUDGED_PLACES, 1)]
        plumes, times = (table[..., at] for table, at in (r.at(cells) for r in self._readers))
        plumes = np.where(plumes[:, 0] < FILL_VALUE, plumes[:, 0], 0.0)
        seen = (plumes > _FAINT * places.strong_plume) & np.isfinite(times[:, -1])
        if not seen.any():
            return record.means(0.0, 0.0)
        passage = np.quantile((times[:, 5] - times[:, 3])[seen], 0.25)
        lead = np.quantile(times[:, 6][seen], 0.9)
        return record.means(float(passage) / 2, float(lead))

    @cached_property
    def clock(self) -> SeriesClock:
        return self.means.clock

    @cached_property
    def readings(self) -> Readings:
        means = self.means
        ticks, which = np.unique(means.samples.opens, return_inverse=True)
        times = [self.clock.start(tick) for tick in ticks.tolist()]
        labels = [f"{at:%Y-%m-%d %H:%M:%S}" if self.clock.dated else f"{at:.10g} s" for at in times]
        names = self.steady.problem.sensors
        readings = Readings(means.values, units=self.steady.readings.units)
        pairs = zip(means.sensors.tolist(), which.tolist(), strict=True)
        readings.sensors = tuple(f"{names[sensor]} {labels[k]}" for sensor, k in pairs)
        return readings

    @cached_property
    def problem(self) -> Problem:
        stated = self.steady.problem
        sensors = self.means.sensors
        return replace(
            stated,
            rows=stated.rows[sensors],
            sensors=self.readings.sensors or (),
            observed=(self.means.values - self._floor).clip(0),
            thresholds=self._thresholds,
            positions=None if stated.positions is None else stated.positions[sensors],
            adjustable=self._unstated & np.isnan(self.means.limits),
        )

    @cached_property
    def model(self) -> SpellModel:
        means = self.means
        count = len(means.values)
        one = np.zeros(count, np.intp)
        observations = Observations(means.values, self._thresholds, means.sensors, None, one, one)
        errors = SAMPLE_ERRORS if self.model_error else TRUSTED_PLUMES
        likelihood = Likelihood.about(np.full(count, self._floor), observations, errors)
        background = BackgroundModel(one, one, np.ones(count, bool), np.zeros(1))
        if self.background:
            doubt = np.abs(means.values).max() + self._thresholds.max()
            sizes = np.array([10 * doubt, 0, 0, 0])
            background = replace(background, level=self._floor, usual_sizes=sizes)
        in_time = TravelResponse(*self._readers, means.samples, TICKS)
        return self._model(likelihood, background, in_time, means.sensors)

    @cached_property
    def _floor(self) -> float:
        """The first guess at one background for all readings, if that is to be fitted."""
        values = self.given_readings.series.values
        return float(np.quantile(values, _FLOOR)) if self.background else 0.0

    @cached_property
    def _readers(self) -> tuple[CellReader, CellReader]:
        plumes = self.plumes
        steady = _reshaped(plumes, _OneComponent.added(plumes.values), 1)
        times = _reshaped(plumes, plumes.travel_times, TRAVEL_LEVELS)
        return self._reader(steady), self._reader(times)

    @property
    def _unstated(self) -> NDArray[np.bool_]:
        stated = self.steady.problem
        return np.broadcast_to(stated.adjustable, len(stated.rows))[self.means.sensors]

    @cached_property
    def _thresholds(self) -> Floats:
        """The caller's, else the table's. Else a share of a high peak, and clear of the noise."""
        means = self.means
        stated = self.steady.problem
        excess = means.values - self._floor
        noise = noise_below_zero(excess)
        if self.background:  # the floor lies under the middle of the noise
            noise = np.median(np.abs(np.diff(excess))) * SD_PER_MEDIAN / np.sqrt(2)
        peaks = stated.observed[stated.observed > 0]
        faint = (
            _FAINT * np.quantile(peaks, PRIORS.high_quantile, method="lower") if len(peaks) else 1
        )
        own = np.where(means.limits > 0, means.limits, max(faint, noise / PRIORS.clean_noise))
        return np.where(self._unstated, own, stated.thresholds[means.sensors])


class _OneComponent(LazyArray):
    """Stored plumes with an axis of one component put in, or with their first one taken out."""

    def __init__(self, values: Any, adds: bool) -> None:
        self._values = values
        self._adds = adds
        self.shape = self._changed(values.shape)
        self.dtype = working_dtype(values.dtype)
        chunks = storage_chunks(values)
        self.chunks = chunks and self._changed(chunks)

    @classmethod
    def added(cls, values: Any) -> Any:
        return values[:, None] if isinstance(values, np.ndarray) else cls(values, adds=True)

    @classmethod
    def taken(cls, values: Any) -> Any:
        return values[:, 0].copy() if isinstance(values, np.ndarray) else cls(values, adds=False)

    def read(self, box: Box) -> NDArray[Any]:
        if self._adds:
            return as_floats(self._values[(box[0], *box[2:])])[:, None]
        return as_floats(self._values[(box[0], slice(0, 1), *box[1:])])[:, 0]

    def _changed(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        return (shape[0], 1, *shape[1:]) if self._adds else (shape[0], *shape[2:])


def _reshaped(plumes: Plumes, values: Any, components: int | None = None) -> Plumes:
    same: Mapping[str, Any] = {
        name: getattr(plumes, name) for name in ("sensors", "units", "positions", "molar_mass")
    }
    return Plumes(values, components=components, grid=plumes.grid, **same)


def _as_timed_plumes(plumes: Any) -> Plumes:
    """A bare matrix has a row a reading and a column a time of release, at one place."""
    is_frame = hasattr(plumes, "iloc")
    if not (is_frame or isinstance(plumes, np.ndarray)) or plumes.ndim != 2:
        return as_plumes(plumes)
    names = plumes.columns if is_frame else plumes.shape[1]
    sensors = frame_labels(plumes, 0) if is_frame else None
    return Plumes(np.asanyarray(plumes)[..., None], sensors=sensors, components=names)


def _run_backwards(names: tuple[str, ...]) -> bool:
    """Whether the names are dates that fall, as a backward run of a particle model writes them."""
    with suppress(BadTimeError):
        steps = [np.diff(times.values) for times in parse_times(names) if times.dated]
        zero = np.timedelta64(0)
        if not steps or any((step > zero).all() for step in steps):
            return False
        if any((step < zero).all() for step in steps):
            return True
        k = int((steps[0] <= zero).argmax())
        raise InputError(
            f"the times of release are out of order: {names[k + 1]} follows {names[k]}"
        )
    return False
