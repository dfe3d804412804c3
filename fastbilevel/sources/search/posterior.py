"""The posterior of one source's place and rate, while the other sources stay in their places."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fastbilevel.inputs.arrays import Floats
from fastbilevel.sources.candidates.boxes import (
    ADJUSTMENT,
    STABILITY,
    TURN,
    WIDENING,
    Boxes,
    X,
    Y,
    Z,
    joined,
)
from fastbilevel.sources.candidates.places import Places
from fastbilevel.sources.model.score import Fit
from fastbilevel.sources.search.follower import Follower
from fastbilevel.uncertainty.robust_misfit import CellFits

# A place that gains less than this share of what the best gains holds no source worth the name.
_LEAST_GAIN = 0.3
# How strongly the reported fit is drawn from the mode to the middle of the posterior.
_PULL = 3.0
# Each round draws so many boxes, and splits them along these axes. Heights are split only once,
# since each costs the plume model a table.
_DRAWN_VALUES = 1 << 17
_LEAST_DRAWN = 256
_MOST_DRAWN = 4096
_ROUNDS = ([TURN], [Z], [X, Y], [WIDENING], [STABILITY], [TURN], [X, Y], [WIDENING])
_ROUGHLY_DRAWN = 20
# A coarse box may hide a far better place than its centre, so the draw favours the best less.
_CAUTION = 0.5


@dataclass(frozen=True, eq=False)
class Posterior:
    """The follower's `fits` in `boxes`, which may be a weighted sample."""

    follower: Follower
    boxes: Boxes
    fits: CellFits

    @cached_property
    def log_rates(self) -> Floats:
        return np.log(np.where(np.isfinite(self.fits.misfits), self.fits.rates[-1], 1.0))

    @cached_property
    def scores(self) -> Floats:
        """The model's score, but for a constant, with the errors no larger than at the best fit."""
        follower = self.follower
        model = follower.model
        misfits = self.fits.misfits
        unknowns = model.unknowns(joined([follower.others.places, self.boxes[:1]]))
        scores = follower.likelihood.scores(misfits, unknowns, self._variance)
        scores += model.rate_costs(np.exp(self.log_rates) * follower.profile.max())
        others = follower.others.places.centres[
            : 0 if len(follower.profile) == 1 else None, ADJUSTMENT
        ]
        scores += model.place_costs(self.boxes)
        scores += model.adjustment_costs(self.boxes.centres[:, ADJUSTMENT], others)
        room = (1 - _LEAST_GAIN) * max(follower.misfit_without - misfits.min(), 0.0)
        return np.where(misfits - misfits.min() <= room, scores, np.inf)

    @cached_property
    def masses(self) -> Floats:
        masses = np.exp(self.scores.min() - self.scores) * self.boxes.sizes.clip(1e-100)
        return masses / masses.sum()

    @cached_property
    def spreads(self) -> Floats:
        """The standard deviation of the log rate in each box, less the common factor."""
        curvatures = np.where(np.isfinite(self.fits.misfits), self.fits.curvatures, 1.0)
        return np.sqrt(self._variance * self.follower.likelihood.effects / curvatures.clip(0.05))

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
        return self._fit(int((self.scores + _PULL / 2 * (rate_gaps + gaps**2)).argmin()))

    def _fit(self, k: int) -> Fit:
        return self.follower.joined(self.boxes[k], self.fits.rates[:, k])

    @cached_property
    def _variance(self) -> Floats:
        """Of a residual at the best fit. Fitting the rate has used up one reading."""
        likelihood = self.follower.likelihood
        best = likelihood.variances(self.fits.misfits.min(keepdims=True), np.array(np.inf))
        return best * likelihood.counts / (likelihood.counts - 1)


def posterior_of(
    follower: Follower, places: Places, boxes: Boxes, rough: bool = False
) -> Posterior:
    """Weigh `boxes`, and split the probable ones wherever the places and the plumes allow it.

    A `rough` posterior serves only to find the best place.
    """
    rounds = [axes for axes in _ROUNDS if not (rough and axes == [STABILITY])]
    rounds = [axes for axes in rounds if places.divisible or axes[0] >= TURN]
    rounds = [axes for axes in rounds if boxes.halves[:, axes].any()]
    count = np.clip(_DRAWN_VALUES // len(follower.misfit.observed), _LEAST_DRAWN, _MOST_DRAWN)
    for axes in rounds:
        posterior = Posterior(follower, boxes, follower.fit(boxes))
        boxes = _drawn(posterior, _ROUGHLY_DRAWN if rough else int(count)).split(axes)
    return Posterior(follower, boxes, follower.fit(boxes, fine=True))


def _drawn(posterior: Posterior, count: int) -> Boxes:
    weights = posterior.masses**_CAUTION
    weights[posterior.fits.misfits.argmin()] = 1.0  # it may be an exact fit
    return systematic_sample(posterior.boxes, weights, count)


def systematic_sample(boxes: Boxes, weights: Floats, count: int) -> Boxes:
    """The boxes of most weight, and a sample of the rest that stands for them all, in order."""
    ranked = np.sort(weights[weights > 0])[::-1]
    if len(ranked) <= count:
        return boxes[weights > 0]
    steps = np.cumsum(ranked[::-1])[::-1][:count] / np.arange(count, 0, -1)
    chances = (weights / steps[np.argmax(ranked[:count] <= steps)]).clip(max=1)
    drawn = np.diff(np.floor(np.cumsum(chances) + 0.5), prepend=0) > 0
    return boxes[drawn].weighted(1 / chances[drawn])


def _relative_distances_from_median(points: Floats, masses: Floats) -> Floats:
    """From the point with the least mean distance (Weiszfeld 1937), over that mean."""
    weights = masses
    distances = np.zeros(len(points))
    for _ in range(8):
        distances = np.hypot(*(points - weights @ points / weights.sum()).T)
        weights = masses / (distances + 0.01 * (masses @ distances) + 1e-100)
    return distances / (masses @ distances + 1e-100)
