"""The follower: the rate of one more source at any place, while the others stay in theirs.

Its fits in a list of boxes give the posterior of that source's place and rate.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from fastbilevel.inputs.arrays import Floats
from fastbilevel.sources.candidates.boxes import ADJUSTMENT, Boxes, joined
from fastbilevel.sources.candidates.response import EVERY_ROW, Rows
from fastbilevel.sources.model.likelihood import Likelihood
from fastbilevel.sources.model.score import Fit, Model
from fastbilevel.uncertainty.posterior import Posterior
from fastbilevel.uncertainty.robust_misfit import (
    KNOWN_BACKGROUND,
    CellFits,
    RobustMisfit,
    singles,
    worst_misfit,
)
from fastbilevel_kernels.sources.kalman import Filter
from fastbilevel_kernels.sources.robust_fit import BackgroundFilter

STEADY = np.ones(1)  # the profile of a source that has one rate throughout

# How strongly the reported fit is drawn from the mode to the middle of the posterior.
_CENTRING_WEIGHT = 3.0


@dataclass(frozen=True, eq=False)
class Follower:
    """The new source joins the `others`, with a multiple of the rates `profile`, one an epoch.

    The background is that of `present`, which it suits. Steady others are scaled along with the
    new source; those with switches stay as they are.
    """

    model: Model
    present: Fit
    others: Fit
    profile: Floats

    @cached_property
    def rows(self) -> Rows:
        """The readings during which the source is on. They count as one block."""
        if self.profile.all():
            return EVERY_ROW
        return np.flatnonzero(self.profile[self.model.observations.epochs])

    @cached_property
    def likelihood(self) -> Likelihood:
        return self.model.likelihood.pooled(self.rows)

    @cached_property
    def misfit(self) -> RobustMisfit:
        likelihood = self.likelihood
        offsets = self._background - likelihood.anchor
        partners = self.model.shares(self.others)[:, self.rows]
        if len(self.profile) > 1:
            offsets += partners.sum(axis=0)
            partners = partners[:0]
        profile = self.profile[likelihood.observations.epochs]
        return RobustMisfit(
            likelihood.excess, likelihood.knees, offsets, profile, partners, self._background_filter
        )

    @cached_property
    def misfit_without(self) -> float:
        """With no new source, and the background where it is."""
        others = self.model.shares(self.others)[:, self.rows].sum(axis=0)
        return float(self.likelihood.misfits(self._background + others)[0])

    def fit(self, boxes: Boxes, fine: bool = False) -> CellFits:
        places = self.model.places
        parts = [
            self.misfit.fit_table(places.values(boxes[batch], self.rows), fine)
            for batch in places.batches(len(boxes), self.rows)
        ]
        return CellFits.joined(parts)

    def posterior(self, boxes: Boxes, fine: bool = False) -> "BoxPosterior":
        return self.posterior_from(boxes, self.fit(boxes, fine))

    def posterior_from(self, boxes: Boxes, fits: CellFits) -> "BoxPosterior":
        """The errors are taken as no larger than at the best fit."""
        likelihood = self.likelihood
        scores = np.full(len(boxes), np.inf)
        spreads = np.ones(len(boxes))
        if np.isfinite(fits.misfits).any():
            variance = likelihood.variances(fits.misfits.min(keepdims=True), np.array(np.inf))
            variance *= likelihood.counts / (likelihood.counts - 1)  # the rate has used up one
            enough = fits.misfits <= worst_misfit(fits.misfits.min(), self.misfit_without)
            scores = np.where(enough, self.scores(boxes, fits, variance), np.inf)
            spreads = fits.spreads(variance * likelihood.effects)
        sizes = boxes.sizes.clip(1e-100)
        return BoxPosterior(scores, sizes, fits.log_rates, spreads, self, boxes, fits)

    def scores(self, boxes: Boxes, fits: CellFits, variance: Floats) -> Floats:
        """The model's score with the new source in each box, but for a constant."""
        model = self.model
        others = self.others.places
        unknowns = model.unknowns(joined([others, boxes[:1]]))
        scores = self.likelihood.scores(fits.misfits, unknowns, variance)
        scores += model.rate_costs(np.exp(fits.log_rates) * self.profile.max())
        scores += model.place_costs(boxes)
        # Steady sources share one adjustment, so the others' say nothing more of it.
        known = None if len(self.profile) == 1 else others.centres[:, ADJUSTMENT]
        return scores + model.adjustment_costs(boxes.centres[:, ADJUSTMENT], known)

    def joined(self, box: Boxes, rates: Floats) -> Fit:
        """The others with a source in `box`. `rates` is a column of those of `CellFits`."""
        model = self.model
        others = self.others
        if len(rates) > 1:
            others = replace(others, rates=others.rates * rates[:-1, None])
        adjustment = box.centres[0, ADJUSTMENT]
        if len(rates) > 1 and (adjustment != others.adjustment).any():
            others = model.moved(others, others.places.adjusted(adjustment))
        return others.plus(box, model.places.values(box).T, rates[-1] * self.profile)

    @cached_property
    def kalman(self) -> Filter:
        """For readings with the errors that they have beside the present fit."""
        return self.model.background.filter_for(self.present.background, self._variances, self.rows)

    @cached_property
    def _background(self) -> Floats:
        return self.model.background.levels(self.present.background)[self.rows]

    @cached_property
    def _predicted(self) -> Floats:
        return self.model.predicted(self.present)

    @cached_property
    def _scales(self) -> Floats:
        """The change in each reading that changes its residual by 1."""
        return np.hypot(self.model.likelihood.knees, self.model.likelihood.excess)

    @cached_property
    def _variances(self) -> Floats:
        weights = self.model.weights(self.present).copy()
        weights[self.rows] = self.likelihood.weights(self._predicted[self.rows])
        return self._scales**2 / (2 * weights)

    @cached_property
    def _background_filter(self) -> BackgroundFilter:
        background = self.model.background
        if background.is_known:
            return KNOWN_BACKGROUND
        scales = self._scales[self.rows]
        unit = np.median(scales)
        residuals = self.likelihood.residuals(self._predicted[self.rows])
        return BackgroundFilter(
            states=1 + background.sensors[background.fitted][self.rows],
            slopes=singles(self.likelihood.knees / scales),
            gains=singles(self.kalman.gains * (scales / unit)[:, None]),
            loads=singles(unit / scales),
            shares=singles(self._variances[self.rows] / self.kalman.reading_variances),
            descents=singles(residuals / (1 + residuals**2)),
        )


@dataclass(frozen=True, eq=False)
class BoxPosterior(Posterior):
    """From the follower's `fits` in `boxes`, which may be a weighted sample."""

    follower: Follower
    boxes: Boxes
    fits: CellFits

    @property
    def is_empty(self) -> bool:
        """Whether the sensors see none of the boxes."""
        return not np.isfinite(self.fits.misfits).any()

    @property
    def best(self) -> Fit:
        return self._fit(int(self.scores.argmin()))

    @property
    def central(self) -> Fit:
        """A good fit near the posterior's median place and rate, which errs less than the best."""
        masses = self.masses
        order = np.argsort(self.log_rates)
        middle = order[np.searchsorted(np.cumsum(masses[order]), 0.5)]
        rate_gaps = (self.log_rates - self.log_rates[middle]) ** 2
        rate_gaps /= masses @ (rate_gaps + self.spreads**2)
        centres = self.boxes.centres
        points = self.follower.model.places.plan.offsets(centres, centres[masses.argmax()])
        gaps = _relative_distances_from_median(points, masses)
        return self._fit(int((self.scores + _CENTRING_WEIGHT / 2 * (rate_gaps + gaps**2)).argmin()))

    def sample(self, weights: Floats, count: int) -> Boxes:
        """So many of the boxes by their `weights`. The best fit may be exact, so it stays."""
        weights = weights.copy()
        weights[self.fits.misfits.argmin()] = 1.0
        return self.boxes.sample(weights, count)

    def _fit(self, k: int) -> Fit:
        return self.follower.joined(self.boxes[k], self.fits.rates[:, k])


def _relative_distances_from_median(points: Floats, masses: Floats) -> Floats:
    """From the point with the least mean distance (Weiszfeld 1937), over that mean."""
    weights = masses
    distances = np.zeros(len(points))
    for _ in range(8):
        distances = np.hypot(*(points - weights @ points / weights.sum()).T)
        weights = masses / (distances + 0.01 * (masses @ distances) + 1e-100)
    return distances / (masses @ distances + 1e-100)
