"""A survey's whole record, averaged into periods, from which every part of it is taken."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from fastbilevel.dispersion.terrain.model import PlumeModel
from fastbilevel.inputs.arrays import Floats
from fastbilevel.survey.background import Background
from fastbilevel.survey.layout import Layout
from fastbilevel.survey.periods import pd
from fastbilevel.survey.turbulence import air_of


@dataclass(frozen=True, eq=False)
class Record:
    """Arrays have the shape (period, sensor), and are in `units`, which `to_mass` makes g/m3.

    `weather` has a row for each period with a reading, by its start. `left_out` names why a period
    is of no use, and is empty for one that is.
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

    @cached_property
    def model(self) -> PlumeModel:
        period, sensor = np.nonzero(self.usable)
        weather, layout = self.weather.iloc[period], self.layout
        wind_from = weather["wind_from"].to_numpy()
        return PlumeModel(layout.starts[sensor], layout.ends[sensor], wind_from, air_of(weather))
