"""Readings that know their sensor, their period and its wind."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from fastbilevel.inputs.arrays import Floats
from fastbilevel.inputs.origins import read_from
from fastbilevel.inputs.readings import Readings


class TimedReadings(Readings):
    """A survey's readings, in g/m3.

    Each has its sensor's number in `stations`, its period's start in `times` (in UTC, if the zone
    is known), and its standard deviation in clean air in `noise`. `positions` are the near ends of
    beams and `ends` the far ones: the same for a point sensor.
    """

    thresholds: Floats
    positions: Floats
    sensors: tuple[str, ...]

    def __init__(
        self,
        values: Floats,
        *,
        sensors: Sequence[str],
        thresholds: Floats,
        positions: Floats,
        ends: Floats,
        stations: NDArray[np.intp],
        times: NDArray[np.datetime64],
        noise: Floats,
        wind_from: Floats,
        wind_speed: Floats,
    ) -> None:
        super().__init__(
            values, sensors=sensors, thresholds=thresholds, positions=positions, units="g/m3"
        )
        self.ends, self.stations, self.times, self.noise = ends, stations, times, noise
        self.wind_from, self.wind_speed = wind_from, wind_speed

    def take(self, keep: NDArray[np.bool_]) -> "TimedReadings":
        """The readings that `keep` flags."""
        arrays = {k: v[keep] for k, v in vars(self).items() if isinstance(v, np.ndarray)}
        names = [name for name, kept in zip(self.sensors, keep, strict=True) if kept]
        return read_from(TimedReadings(sensors=names, **arrays), self)
