"""Readings that know their sensor, their period and its wind."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fastbilevel.inputs.arrays import Floats
from fastbilevel.inputs.origins import record_input_files
from fastbilevel.inputs.readings import Readings


class TimedReadings(Readings):
    """A survey's readings, in g/m3.

    Each has its sensor's number in `stations`, its period's start in `times` (in UTC, if the zone
    is known), and its standard deviation in clean air in `noise`. `positions` are the near ends of
    beams and `ends` the far ones: the same for a point sensor.

    `background` is the first estimate that was taken off: 0 if `background_given`. `ambient` is
    about the level of the gas in clean air, or None. `spells` counts how often the reading's sensor
    has jumped to a new offset so far.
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
        background: Floats,
        spells: NDArray[np.intp],
        background_given: bool,
        ambient: float | None,
    ) -> None:
        super().__init__(
            values, sensors=sensors, thresholds=thresholds, positions=positions, units="g/m3"
        )
        self.ends = ends
        self.stations = stations
        self.times = times
        self.noise = noise
        self.wind_from = wind_from
        self.wind_speed = wind_speed
        self.background = background
        self.spells = spells
        self.background_given = background_given
        self.ambient = ambient

    def __setstate__(self, state: dict[str, Any]) -> None:
        """An earlier version's pickle lacks the background, so its readings count as net."""
        count = len(state["stations"])
        unknown = {
            "background": np.zeros(count),
            "spells": np.zeros(count, np.intp),
            "background_given": True,
            "ambient": None,
        }
        vars(self).update(unknown | state)

    @property
    def stepped(self) -> NDArray[np.bool_]:
        """Flags for the readings whose sensor has a new offset since its reading before."""
        order = np.argsort(self.stations, kind="stable")
        stepped = np.zeros(len(self), bool)
        same_sensor = np.diff(self.stations[order]) == 0
        stepped[order[1:]] = same_sensor & (np.diff(self.spells[order]) != 0)
        return stepped

    def take(self, keep: NDArray[np.bool_]) -> "TimedReadings":
        """The readings that `keep` flags."""
        arrays = {k: v[keep] for k, v in vars(self).items() if isinstance(v, np.ndarray)}
        names = [name for name, kept in zip(self.sensors, keep, strict=True) if kept]
        part = TimedReadings(
            sensors=names, background_given=self.background_given, ambient=self.ambient, **arrays
        )
        return record_input_files(part, self)
