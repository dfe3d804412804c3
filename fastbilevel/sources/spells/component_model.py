"""The errors of plumes from a weather model, whose cloud is displaced in space and in time."""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import brentq

from fastbilevel.inputs.arrays import Floats
from fastbilevel.problem.error_model import STORED_PLUMES
from fastbilevel.sources.model.score import Fit, Model
from fastbilevel.sources.spells.model import SpellModel, spells_by_source
from fastbilevel.sources.spells.windows import timed

COMPONENT_ERRORS = replace(STORED_PLUMES, by_model=0.003, by_stretch=0.0, fringe=0.2)
# Knees rise in proportion to a reading's width, from this quantile of them, and so many times.
_NARROW = 0.1
_GREATEST_RISE = 5.0
# Knees rise too with a reading's sensitivity, from this quantile of those that detect.
_STRONG = 0.75
# The error of the times of release that all readings share, as a share of their usual width.
_TIMING_ERROR = 0.2
# With so many detections, the balance is trusted as much as the fit. It changes no mass by more.
_BALANCE_READINGS = 20
_GREATEST_BALANCE = 4.0


@dataclass(frozen=True, eq=False)
class ComponentModel(SpellModel):
    """A reading's width is the count of components that it sees from the source.

    Air that has travelled far has mixed the gas of many hours, and is the most displaced. So a wide
    reading has a higher knee. So has one that is far more sensitive to the source than the others,
    and yet no higher: its plume may be wrong by decades, and must not outweigh them.
    """

    widths: Floats | None = None
    peaks: Floats | None = None  # each reading's greatest plume value at the source

    def with_widths(self, fit: Fit) -> "ComponentModel":
        """Those from the place of the greatest source."""
        if not len(fit) or not self.errors.common_noise:
            return self
        opens = np.arange(self.in_time.span)
        place = fit.places[np.full(len(opens), spells_by_source(fit)[0][0])]
        table = self.places.values(timed(place, np.column_stack([opens, opens + 1])))
        peaks = table.max(axis=1)
        table /= peaks[:, None].clip(1e-300)
        seen = peaks > 0
        widths = table.sum(axis=1) ** 2 / np.einsum("ij,ij->i", table, table).clip(1)
        telling = seen & self.likelihood.detected
        if not telling.any():
            return self
        widths = np.where(seen, widths, np.median(widths[telling]))
        return replace(self, widths=widths, peaks=peaks)._raised()

    def anchored(self, fit: Fit) -> Model:
        model = super().anchored(fit)
        assert isinstance(model, ComponentModel)
        return model._raised()

    def timing_error(self, fit: Fit, k: int) -> float:
        if self.widths is None:
            return 0.0
        return _TIMING_ERROR * float(np.median(self.widths[self.likelihood.detected]) - 1)

    def balance(self, fit: Fit) -> float:
        """The factor on the rates at which as much gas is predicted as was read, on their scale.

        A displaced cloud predicts gas where none was read, and a fit shrinks the rate to suit. But
        displacement only moves gas from one reading to another, so their sum is not misled.
        """
        likelihood = self.likelihood
        if not len(fit) or not self.errors.common_noise:
            return 1.0
        knees = likelihood.knees
        read = np.arcsinh(
            (self.observations.values - self.background.levels(fit.background)) / knees
        )
        gas = self.shares(fit).sum(axis=0) / knees

        def surplus(log_factor: float) -> float:
            # No plume that is wrong by decades may count for more than the highest reading.
            return float(
                np.arcsinh(gas * math.exp(log_factor)).clip(max=read.max()).sum() - read.sum()
            )

        reach = math.log(_GREATEST_BALANCE)
        if surplus(-reach) >= 0 or surplus(reach) <= 0:  # then other gas rules the sum
            return 1.0
        count = likelihood.detected.sum()
        return math.exp(brentq(surplus, -reach, reach) * count / (count + _BALANCE_READINGS))

    def _raised(self) -> "ComponentModel":
        likelihood = self.likelihood
        if self.widths is None or self.peaks is None or not likelihood.detected.any():
            return self
        rises = self.widths / np.quantile(self.widths[likelihood.detected], _NARROW)
        strong = np.quantile(self.peaks[likelihood.detected], _STRONG, method="higher")
        high = np.quantile(likelihood.excess[likelihood.detected], _STRONG)
        leverages = self.peaks / strong / (likelihood.excess / high).clip(1) if strong else 1.0
        knees = likelihood.knees * np.maximum(rises.clip(1, _GREATEST_RISE), leverages)
        return replace(self, likelihood=replace(likelihood, knees=knees))
