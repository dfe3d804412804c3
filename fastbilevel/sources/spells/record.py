"""A table of series, as means over periods on a scale of ticks."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fastbilevel.errors import InputError
from fastbilevel.inputs.arrays import Floats
from fastbilevel.inputs.readings import Readings
from fastbilevel.inputs.times import usual_step
from fastbilevel.io.tables.reading_files import Series
from fastbilevel.sources.model.likelihood import Labels
from fastbilevel.sources.spells.clock import SeriesClock
from fastbilevel_kernels.sources.spells import Samples

TICKS = 5  # in a period
_ROUNDING = 1e-6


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
