"""A survey's whole record, averaged into periods, from which every part of it is taken."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fastbilevel.dispersion.terrain.model import PlumeModel
from fastbilevel.dispersion.terrain.similarity import KeptMarches
from fastbilevel.errors import InputError
from fastbilevel.inputs.arrays import Floats
from fastbilevel.survey.background import Background
from fastbilevel.survey.flow_plumes import Flows
from fastbilevel.survey.layout import Layout
from fastbilevel.survey.periods import pd
from fastbilevel.survey.weather.turbulence import Observed, air_of, surface_layer

_GOOD_SHARE = 0.25
_HEIGHT_STEP = 0.02  # in asinh(z / 1 m): readings of one step along a track share a table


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

    @cached_property
    def stability_guessed(self) -> bool:
        """Whether nothing measures or states the stability, in a good share of the periods."""
        if self.flows or self.observed is None:
            return False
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
