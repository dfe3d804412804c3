"""The errors of a series in a steady flow, where a wrong plume is wrong by one factor throughout.

So the likelihood has two parts, each with the one misfit. The sensors' doses have the errors of
steady plumes, and tell the mass. The passages, with each sensor's prediction scaled to its dose,
have far smaller errors, and tell the times. Both tell the place.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.ndimage import maximum_filter1d

from fastbilevel.inputs.arrays import Floats
from fastbilevel.problem.error_model import STORED_PLUMES, ErrorModel
from fastbilevel.sources.candidates.boxes import Boxes
from fastbilevel.sources.model.likelihood import Likelihood, Observations
from fastbilevel.sources.model.refit import refitted
from fastbilevel.sources.model.score import Fit, Model
from fastbilevel.sources.search.follower import STEADY
from fastbilevel.sources.spells.model import SpellFollower, SpellModel
from fastbilevel.sources.spells.responses import TravelResponse
from fastbilevel.sources.spells.shortlist import Unexplained
from fastbilevel.uncertainty.robust_misfit import CellFits, RobustMisfit, singles
from fastbilevel_kernels.runtime.lanes import WIDTH
from fastbilevel_kernels.sources.spells import Passages, fill_passage_misfits

# Of single samples. They serve to detect, to name strays, and to share gas out among places.
# The `widening` is here the error of all travel times together, as the wind's speed makes it.
SAMPLE_ERRORS = replace(
    STORED_PLUMES, by_sensor=0.2, by_stretch=0.0, widening=0.2, common_noise=0.4, displacement=0.09
)
PASSAGE_ERRORS = ErrorModel(noise=0.3, by_model=0.01, by_sensor=0.2, fringe=0.3)
# A dose counts the periods this near to a detection by any sensor. The others hold only noise.
_NEAR = 3
# A plume that is fainter than its sensor's dose by more than this explains none of it.
_GREATEST_GAIN = 100.0
# The error of the travel times that no common slowing mends, as a share of them.
_TRAVEL_ERROR = 0.1
# Wrong travel times look like another place, but not like another rate. So among places the
# passages count for this much.
_AMONG_PLACES = 0.5


@dataclass(frozen=True, eq=False)
class SeriesModel(SpellModel):
    """Its `likelihood` is that of single samples, from which those of the two parts follow."""

    @cached_property
    def doses(self) -> Likelihood:
        samples = self.likelihood
        thresholds = np.sqrt(self.dose_of(samples.observations.thresholds**2))
        thresholds = np.maximum(thresholds, samples.observations.thresholds.min())
        one = np.zeros(len(thresholds), np.intp)
        sensors = np.arange(len(thresholds))
        values = self.dose_of(samples.excess)
        observations = Observations(values, thresholds, sensors, None, one, one)
        return Likelihood.about(np.zeros(len(values)), observations, samples.errors)

    @cached_property
    def passages(self) -> Likelihood:
        """Each sensor has a knee of its own, as if it were a block."""
        samples = self.likelihood
        given = samples.observations
        errors = PASSAGE_ERRORS if samples.errors.common_noise else samples.errors
        knees = Likelihood.about(samples.anchor, replace(given, blocks=given.sensors), errors).knees
        return replace(samples, errors=errors, knees=knees)

    def dose_of(self, table: NDArray[Any]) -> Floats:
        """Sums by sensor, along the first axis."""
        return np.asarray(self._summing @ table)

    def gains(self, doses: Floats, background: Floats) -> Floats:
        """The factors that bring predicted `doses` (sensor, ...) to those above the background."""
        shape = (-1,) + (1,) * (doses.ndim - 1)
        seen = self.dose_of(self.observations.values - background).clip(0).reshape(shape)
        noise = self.doses.observations.thresholds.reshape(shape) / 10
        return np.asarray(((seen + noise) / (doses + noise)).clip(max=_GREATEST_GAIN))

    def gains_of(self, fit: Fit) -> Floats:
        """Of each reading."""
        doses = self.dose_of(self.shares(fit).sum(axis=0))
        return self.gains(doses, self.background.levels(fit.background))[self.observations.sensors]

    def dose_misfit(self, background: Floats) -> RobustMisfit:
        offsets = self.dose_of(background - self.likelihood.anchor)
        return RobustMisfit(self.doses.excess, self.doses.knees, offsets)

    def fit_score(self, fit: Fit) -> float:
        background = self.background.levels(fit.background)
        gas = self.shares(fit).sum(axis=0)
        doses = self.doses.misfits(self.dose_of(background - self.likelihood.anchor + gas))
        passages = self.passages.misfits(background + self.gains_of(fit) * gas)
        unknowns = self.unknowns(fit.places)
        score = self.doses.scores(doses, unknowns) + self.passages.scores(passages, unknowns)
        priors = self.background.cost(fit.background) + self.place_costs(fit.places).sum()
        return float(score.sum() + priors + self.adjustment_costs(fit.adjustment))

    def refitted(self, fit: Fit) -> Fit:
        """The passages give the spells' shares and the background, and the doses their sum."""
        trial = fit
        if len(fit) > 1 or not self.background.is_known:
            trial = replace(fit, plumes=fit.plumes * self.gains_of(fit))
            trial = replace(refitted(self.by_passages, trial), plumes=fit.plumes)
        if len(fit):
            misfit = self.dose_misfit(self.background.levels(trial.background))
            fits = misfit.fit_table(self.dose_of(self.shares(trial).sum(axis=0))[:, None])
            if np.isfinite(fits.misfits[0]):
                trial = replace(trial, rates=trial.rates * fits.rates[0, 0])
        return min(trial, fit, key=self.fit_score)

    def timing_error(self, fit: Fit, k: int) -> float:
        assert isinstance(self.in_time, TravelResponse)
        if not self.errors.common_noise:
            return 0.0
        unexplained = Unexplained(self.follower(fit, fit.without(k)), self.in_time)
        return _TRAVEL_ERROR * float(unexplained.delays(self.places, fit.places[k])[0])

    def follower(self, present: Fit, others: Fit) -> SpellFollower:
        return SeriesFollower(self, present, others, STEADY)

    @cached_property
    def by_passages(self) -> Model:
        """For plumes that have been scaled by their gains."""
        return Model(self.passages, self.background, self.places, self.elsewhere)

    @cached_property
    def _summing(self) -> Any:
        assert isinstance(self.in_time, TravelResponse)
        periods = self.in_time.samples.opens // self.in_time.period
        busy = np.bincount(periods, self.likelihood.detected) > 0
        rows = np.flatnonzero(maximum_filter1d(busy, 2 * _NEAR + 1)[periods] | (not busy.any()))
        sensors = self.observations.sensors
        shape = (sensors.max() + 1, len(sensors))
        return sparse.csr_array((np.ones(len(rows)), (sensors[rows], rows)), shape=shape)


@dataclass(frozen=True, eq=False)
class SeriesFits(CellFits):
    """The misfits are those of the doses."""

    passage_misfits: Floats


@dataclass(frozen=True, eq=False)
class SeriesFollower(SpellFollower):
    """Its `likelihood` is that of the doses."""

    model: SeriesModel

    @cached_property
    def likelihood(self) -> Likelihood:
        return self.model.doses

    @cached_property
    def misfit_without(self) -> float:
        """Beside other spells, one may be needed that the doses do not call for."""
        if len(self.others):
            return np.inf
        return float(self.likelihood.misfits(np.asarray(self._dose_misfit.offsets))[0])

    def fit(self, boxes: Boxes, fine: bool = False) -> SeriesFits:
        parts = [self._fit(boxes[batch], fine) for batch in self.model.places.batches(len(boxes))]
        return SeriesFits.joined(parts)

    def scores(self, boxes: Boxes, fits: CellFits, variance: Floats) -> Floats:
        assert isinstance(fits, SeriesFits)
        model = self.model
        unknowns = model.unknowns(self.others.places) + model.unknowns(boxes[:1])
        passages = model.passages.scores(fits.passage_misfits, unknowns)
        weight = _AMONG_PLACES if np.ptp(boxes.ids) and model.errors.common_noise else 1.0
        return super().scores(boxes, fits, variance) + weight * passages

    def _fit(self, boxes: Boxes, fine: bool) -> SeriesFits:
        model = self.model
        table = model.places.values(boxes)
        rates = np.ones((1, len(boxes)))
        if len(self.others):
            rates = self._shares(boxes, table, fine)
            table *= rates[-1]
            table += model.shares(self.others).T @ rates[:-1]
        doses = model.dose_of(table)
        fits = self._dose_misfit.fit_table(doses, fine)
        factors = np.where(np.isfinite(fits.misfits), fits.rates[0], 0.0)
        gains = model.gains(doses * factors, self._levels) * factors
        misfits = np.empty(WIDTH * -(-len(boxes) // WIDTH))
        fill_passage_misfits(table, gains, self._passages, misfits)
        misfits = np.where(factors > 0, misfits[: len(boxes)], np.inf)
        return SeriesFits(fits.misfits, fits.curvatures, rates * factors, misfits)

    def _shares(self, boxes: Boxes, table: Floats, fine: bool) -> Floats:
        """Factors on the others and each box's rate, but for one factor on them all."""
        model = self.model
        likelihood = model.likelihood
        partners = model.shares(self.others)
        if np.isin(boxes.ids, self.others.places.ids).all():  # the present gains hold there
            likelihood = model.passages
            gains = model.gains_of(self.present)
            partners = partners * gains
            table = table * gains[:, None]
        offsets = self._levels - likelihood.anchor
        misfit = RobustMisfit(likelihood.excess, likelihood.knees, offsets, partners=partners)
        fits = misfit.fit_table(table, fine)
        return np.where(np.isfinite(fits.misfits), fits.rates, np.nan)

    @cached_property
    def _levels(self) -> Floats:
        return self.model.background.levels(self.present.background)

    @cached_property
    def _dose_misfit(self) -> RobustMisfit:
        return self.model.dose_misfit(self._levels)

    @cached_property
    def _passages(self) -> Passages:
        likelihood = self.model.passages
        offsets = (self._levels - likelihood.anchor) / likelihood.knees
        sensors = likelihood.observations.sensors
        return Passages(singles(likelihood.levels), singles(offsets), 1 / likelihood.knees, sensors)
