"""Ticks from the user's own times and back: plain seconds, dates, or the names of components."""

import datetime as dt
import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from fastbilevel.errors import InputError
from fastbilevel.extras import require
from fastbilevel.inputs.arrays import Floats
from fastbilevel.inputs.readings import Readings
from fastbilevel.inputs.times import usual_step
from fastbilevel.io.tables.reading_files import Series
from fastbilevel.sources.model.likelihood import Labels
from fastbilevel_kernels.sources.spells import Samples

TICKS = 5  # in a period
_ROUNDING = 1e-6


@dataclass(frozen=True)
class SeriesClock:
    """Tick 0 is `origin` seconds after 1970, or after the record's own zero if it is not `dated`.

    A row of the result is `ticks` long, and the first sample lies in the row `first_row`.
    """

    origin: float
    row_length: float  # in seconds
    ticks: int
    first_row: int
    dated: bool
    zone: dt.tzinfo | None = None

    @property
    def period(self) -> Any:
        pandas = require("pandas", "survey")
        return pandas.Timedelta(seconds=self.row_length) if self.dated else self.row_length

    def start(self, tick: float) -> Any:
        seconds = round(self.origin + tick * self.row_length / self.ticks, 6)
        if not self.dated:
            return seconds
        pandas = require("pandas", "survey")
        return pandas.Timestamp(round(seconds * 1e6), unit="us", tz=self.zone)

    def end(self, tick: float) -> Any:
        return self.start(tick)

    def unknown(self, side: int) -> Any:
        """The open end of an interval: below for a `side` of -1, and above for 1."""
        return require("pandas", "survey").NaT if self.dated else side * math.inf

    def index(self, rows: range) -> Any:
        pandas = require("pandas", "survey")
        if self.dated:
            first = self.start(rows.start * self.ticks)
            return pandas.date_range(first, periods=len(rows), freq=self.period, name="start")
        starts = self.origin + np.array(rows) * self.row_length
        return pandas.Index(starts.round(6), name="start")


@dataclass(frozen=True)
class ComponentClock:
    """A spell is named by its first and its last component. `backwards` ones run into the past."""

    names: tuple[str, ...]
    backwards: bool = False
    row_length = 1.0
    ticks = 1
    first_row = 0
    period = None

    def start(self, tick: float) -> str:
        return self.names[min(max(math.floor(tick), 0), len(self.names) - 1)]

    def end(self, tick: float) -> str:
        return self.start(math.ceil(tick) - 1)

    def unknown(self, side: int) -> None:
        return None

    def index(self, rows: range) -> Any:
        names = self.names[rows.start : rows.stop]
        return require("pandas", "survey").Index(names, name="component")


@dataclass(frozen=True, eq=False)
class Means:
    """One entry a reading, sensor by sensor. `limits` are NaN where none is stated."""

    values: Floats
    limits: Floats
    sensors: Labels
    samples: Samples
    clock: SeriesClock


@dataclass(frozen=True, eq=False)
class SeriesRecord:
    series: Series

    def __post_init__(self) -> None:
        series = self.series
        if series.moving is not None and series.moving.any():
            raise InputError("plumes are for sensors that stand still, but the series has a track")
        if np.isinf(series.values).any():
            name = series.names[series.sensor[np.isinf(series.values).argmax()]]
            raise InputError(f"a reading of sensor {name} is infinite")
        back = (np.diff(self._seconds) <= 0) & (np.diff(self._sensors) == 0)
        if back.any():
            k = int(back.argmax())
            clock = self._clock(1.0, 0)
            earlier, later = (clock.start(TICKS * at) for at in self._seconds[k : k + 2])
            raise InputError(
                f"the times of {self.names[self._sensors[k]]} are out of order: {later} follows "
                f"{earlier}; sort the rows by time, and give each time once"
            )
        if not self._step:
            raise InputError(
                "the series has one time only, which cannot tell when: use find_sources"
            )

    @cached_property
    def names(self) -> list[str]:
        """Of the sensors that have samples."""
        return [self.series.names[k] for k in np.unique(self.series.sensor)]

    def by_sensor(self, values: Floats) -> Readings:
        return Readings(values, sensors=self.names, units=self.series.units)

    @property
    def peaks(self) -> Readings:
        firsts = np.searchsorted(self._sensors, np.arange(len(self.names)))
        return self.by_sensor(np.maximum.reduceat(self.series.values[self._order], firsts))

    def means(self, longest: float, lead: float) -> Means:
        """Over as many samples as fit into `longest` seconds. Ticks start `lead` seconds early."""
        seconds = self._seconds
        length = min(longest, seconds.max() / 20)  # so that a short record keeps its shape
        period = self._step * max(math.floor(length / self._step), 1)
        clock = self._clock(period, math.ceil(lead / period))
        periods = np.floor(seconds / period + _ROUNDING)
        changes = (np.diff(periods, prepend=-1) != 0) | (np.diff(self._sensors, prepend=-1) != 0)
        firsts = np.flatnonzero(changes)
        counts = np.diff(firsts, append=len(seconds))
        sensors = self._sensors[firsts]
        opens, closes = (
            np.rint((times / period + clock.first_row) * TICKS).astype(np.int64)
            for times in (seconds[firsts], self._closes[firsts + counts - 1])
        )
        closes = np.maximum(closes, opens + 1)
        edges = np.searchsorted(sensors, np.arange(len(self.names) + 1))
        span = TICKS * math.ceil(closes.max() / TICKS)
        return Means(
            np.add.reduceat(self.series.values[self._order], firsts) / counts,
            np.fmax.reduceat(self.series.limits[self._order], firsts),
            sensors,
            Samples(opens, closes, edges, period / TICKS, span),
            clock,
        )

    def _clock(self, period: float, first_row: int) -> SeriesClock:
        times = self.series.times
        origin = float(times.seconds.min()) - first_row * period
        return SeriesClock(origin, period, TICKS, first_row, times.dated, times.zone)

    @cached_property
    def _order(self) -> Labels:
        return np.argsort(self.series.sensor, kind="stable")

    @cached_property
    def _sensors(self) -> Labels:
        return np.unique(self.series.sensor[self._order], return_inverse=True)[1]

    @cached_property
    def _seconds(self) -> Floats:
        """When each sample starts, since the first."""
        instants = self.series.times.values[self._order]
        return np.asarray((instants - instants.min()) / np.timedelta64(1, "s"))

    @cached_property
    def _step(self) -> float:
        step = usual_step(self.series.times.values, self.series.sensor)
        return float(step / np.timedelta64(1, "s"))

    @cached_property
    def _closes(self) -> Floats:
        """A sample lasts until its sensor's next, but no longer than that sensor's usually do."""
        closes = []
        for own in np.split(self._seconds, np.flatnonzero(np.diff(self._sensors)) + 1):
            gaps = np.diff(own)
            usual = np.quantile(gaps, 0.5, method="lower") if len(gaps) else self._step
            closes.append(own + np.append(gaps.clip(max=usual), usual))
        return np.concatenate(closes)
