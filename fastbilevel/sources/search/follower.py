"""The follower: the rate of one more source at any place, while the others stay in theirs."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from fastbilevel.inputs.arrays import Floats
from fastbilevel.sources.candidates.boxes import ADJUSTMENT, Boxes
from fastbilevel.sources.candidates.response import EVERY_ROW, Rows
from fastbilevel.sources.model.likelihood import Likelihood
from fastbilevel.sources.model.score import Fit, Model
from fastbilevel.uncertainty.robust_misfit import NO_LEEWAY, CellFits, RobustMisfit, singles
from fastbilevel_kernels.sources.kalman import Filter
from fastbilevel_kernels.sources.robust_fit import Leeway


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
            likelihood.excess, likelihood.knees, offsets, profile, partners, self._leeway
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
        columns = zip(*((part.misfits, part.curvatures, part.rates) for part in parts), strict=True)
        return CellFits(*(np.concatenate(column, axis=-1) for column in columns))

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
    def _leeway(self) -> Leeway:
        background = self.model.background
        if background.is_known:
            return NO_LEEWAY
        scales = self._scales[self.rows]
        unit = np.median(scales)
        residuals = self.likelihood.residuals(self._predicted[self.rows])
        return Leeway(
            states=1 + background.sensors[background.fitted][self.rows],
            slopes=singles(self.likelihood.knees / scales),
            gains=singles(self.kalman.gains * (scales / unit)[:, None]),
            loads=singles(unit / scales),
            shares=singles(self._variances[self.rows] / self.kalman.spreads),
            pulls=singles(residuals / (1 + residuals**2)),
        )
