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
from fastbilevel.survey.turbulence import Observed, air_of, surface_layer

_GOOD_SHARE = 0.25


@dataclass(frozen=True, eq=False)
class Record:
    """Arrays have the shape (period, sensor), and are in `units`, which `to_mass` makes g/m3.

    `weather` has a row for each period with a reading, by its start. `left_out` names why a period
    is of no use, and is empty for one that is. `notes` tell every choice, and `doubts` the faults
    that should be shown with any answer. If `background_given`, the `values` are net of a
    background that is to be believed. `resolution` is each sensor's step of rounding in a period's
    mean, or 0: the error of rounding has the variance ``resolution**2 / 12``.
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
    observed: Observed

    @cached_property
    def stability_guessed(self) -> bool:
        """Whether nothing measures or states the stability, in a good share of the periods."""
        return bool(self.observed.guessed[self.left_out == ""].mean() > _GOOD_SHARE)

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

    @property
    def model(self) -> PlumeModel:
        return self.model_with(0.0)

    def model_with(self, stability_shift: float) -> PlumeModel:
        """The plumes of the usable readings, in air so many standard deviations more stable."""
        if stability_shift not in self._models:
            period, sensor = np.nonzero(self.usable)
            air = self.weather
            if stability_shift:
                air, _ = surface_layer(self.observed, stability_shift)
            self._models[stability_shift] = PlumeModel(
                self.layout.starts[sensor],
                self.layout.ends[sensor],
                self.weather["wind_from"].to_numpy()[period],
                air_of(air.iloc[period]),
            )
        return self._models[stability_shift]

    @cached_property
    def _models(self) -> dict[float, PlumeModel]:
        return {}
