"""Readings that know their sensor and their period."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from fastbilevel.inputs.arrays import Floats
from fastbilevel.inputs.readings import Readings


class TimedReadings(Readings):
    """A survey's readings. Each has its sensor's number in `stations`, its period's start in
    `times` (in UTC, if the zone is known) and its standard deviation in clean air in `noise`.

    `positions` are the near ends of beams, and `ends` the far ones: the same for a point sensor.
    """

    def __init__(
        self,
        values: Floats,
        *,
        stations: NDArray[np.intp],
        times: NDArray[np.datetime64],
        noise: Floats,
        ends: Floats,
        **rest: Any,
    ) -> None:
        super().__init__(values, **rest)
        self.stations, self.times, self.noise, self.ends = stations, times, noise, ends
