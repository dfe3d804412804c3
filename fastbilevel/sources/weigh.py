"""The posterior of one source's place and rate, while the other sources stay in their places."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fastbilevel.inputs.arrays import Floats
from fastbilevel.sources.candidates.cells import Cells, joined
from fastbilevel.sources.candidates.space import Variant
from fastbilevel.sources.solution import Inquiry, Solution
from fastbilevel.uncertainty.robust_misfit import CAUCHY_WIDTH, Fits

# The error model's noise is worth this many readings.
_PRIOR_READINGS = 2.0
# A cell that gains less than this share of what the best gains holds no source worth the name.
_LEAST_GAIN = 0.3
# How strongly the reported fit is drawn from the mode to the middle of the posterior.
_PULL = 3.0
# A misfit below this is single precision's rounding.
_EXACT = 1e-9
# Each round splits so many of the most probable cells and variants, and drops the improbable.
_ROUNDS, _SPLIT_CELLS, _SPLIT_VARIANTS = 2, 12, 2
_NEGLIGIBLE = 2e-3


@dataclass(frozen=True, eq=False)
class Weighed:
    """Fits for each variant and cell, as a posterior. Arrays have the shape (variant, cell)."""

    inquiry: Inquiry
    others: Solution
    cells: Cells
    variants: Cells
    fits: list[Fits]

    @cached_property
    def misfits(self) -> Floats:
        return np.array([fit.misfits for fit in self.fits])

    @cached_property
    def log_rates(self) -> Floats:
        rates = [fit.rates[-1] for fit in self.fits]
        return np.log(np.where(np.isfinite(self.misfits), rates, 1.0))

    @cached_property
    def best(self) -> Solution:
        """The least misfit."""
        return self._solution(self.misfits.argmin())

    @cached_property
    def masses(self) -> Floats:
        return self._masses(self._scores(self.inquiry.errors.noise))

    @cached_property
    def spreads(self) -> Floats:
        """The standard deviation of the log rate, less the common factor."""
        curvatures = np.where(np.isfinite(self.misfits), [fit.curvatures for fit in self.fits], 1.0)
        return np.sqrt(self._variance(self.inquiry.errors.noise) / curvatures.clip(0.05))

    @cached_property
    def central(self) -> Solution:
        """A good fit near the posterior's median place and rate, which errs less than the best."""
        noise, least = self.inquiry.errors.noise, float(self.misfits.min())
        spare = self.inquiry.spare_detections(self.best)
        # With readings to spare, a close fit is no chance.
        scores = self._scores(min(noise, 2 * (least + _EXACT) ** 0.5) if spare > 1 else noise)
        if least < _EXACT and spare >= 0:
            scores[self.misfits > 4 * least + _EXACT / 1000] = -np.inf
        masses, order = self._masses(scores), np.argsort(self.log_rates, axis=None)
        middle = order[np.searchsorted(np.cumsum(masses.ravel()[order]), 0.5)]
        rate_gaps = (self.log_rates - self.log_rates.flat[middle]) ** 2
        rate_gaps /= np.sum(masses * (rate_gaps + self.spreads**2))
        points = self.inquiry.space.frame.plan.offsets(
            self.cells.centres, self.best.cells.centres[-1]
        )
        gaps = _relative_distances_from_median(points, masses.sum(axis=0))
        return self._solution((scores - _PULL / 2 * (rate_gaps + gaps**2)).argmax())

    def _solution(self, flat: np.intp) -> Solution:
        v, k = divmod(int(flat), len(self.cells))
        variant = _choices(self.variants)[v]
        return self.others.plus(self.inquiry.space, self.cells[k], variant, self.fits[v], k)

    def _variance(self, noise: float) -> float:
        """That of one reading's error at the best fit, times the design effect."""
        misfit, predicted = self.inquiry.misfit, self.best.predicted
        weights = misfit.weights(predicted)
        effect, squares = self.inquiry.design_effect(weights), misfit.costs(predicted) @ weights
        squares = squares * CAUCHY_WIDTH**2 / effect + _PRIOR_READINGS * noise**2
        return float(effect * squares / (weights.sum() / effect + _PRIOR_READINGS - 1))

    def _scores(self, noise: float) -> Floats:
        """The log of the posterior density."""
        inquiry, least = self.inquiry, self.misfits.min()
        room = (1 - _LEAST_GAIN) * max(inquiry.misfit_of(self.others) - least, 0.0)
        excess = np.where(self.misfits - least <= room, self.misfits - least, np.inf)
        scores = -0.5 * CAUCHY_WIDTH**2 * excess / self._variance(noise)
        scores -= 0.5 * ((self.variants.centres / inquiry.space.spreads) ** 2).sum(axis=1)[:, None]
        return scores - inquiry.errors.rate_slope * self.log_rates + self._place_priors

    @cached_property
    def _place_priors(self) -> Floats | float:
        """By the root mean square of the distances to the sensors."""
        slope, starts = self.inquiry.errors.distance_slope, self.inquiry.space.problem.positions
        if not slope or starts is None or self.inquiry.space.listed is not None:
            return 0.0
        ends = np.vstack([starts, self.inquiry.beam_ends])[:, :2]  # type: ignore[list-item]
        squares = ((self.cells.centres[:, :2] - ends.mean(axis=0)) ** 2).sum(axis=1)
        least = self.inquiry.errors.least_displacement**2
        return -slope / 2 * np.log(squares + ends.var(axis=0).sum() + least)

    def _masses(self, scores: Floats) -> Floats:
        masses = np.exp(scores - scores.max()) * self.variants.sizes[:, None]
        masses *= self.cells.sizes.clip(1e-100)
        return masses / masses.sum()


def weigh(inquiry: Inquiry, others: Solution, cells: Cells, known: Cells | None = None) -> Weighed:
    """Weigh `cells` as places of one more source, finer and finer where the space allows it.

    A cell that is `known` to fit well is followed, though its coarse parent may not show it.
    """
    space, variants = inquiry.space, inquiry.space.variants
    if known is not None and known.ids[0] not in cells.ids:
        cells = joined([cells, space.cells(known.ids)])
    for _ in range(_ROUNDS if space.divisible or variants.halves.any() else 0):
        weighed = _fitted(inquiry, others, cells, variants, fine=False)
        masses = weighed.masses.copy()
        masses.flat[weighed.misfits.argmin()] = 1.0  # it may be an exact fit
        if known is not None:
            gaps = np.linalg.norm(weighed.cells.centres - known.centres, axis=1)
            masses[_nearest(variants, others.variant), gaps.argmin()] = 1.0
        top, cells = _probable(weighed.cells, masses.sum(axis=0), _SPLIT_CELLS)
        cells = joined([space.at_heights(top.split()) if space.divisible else top, cells])
        top, variants = _probable(variants, masses.sum(axis=1), _SPLIT_VARIANTS)
        variants = joined([top.split(), variants])
    return _fitted(inquiry, others, cells, variants, fine=True)


def _fitted(
    inquiry: Inquiry, others: Solution, cells: Cells, variants: Cells, fine: bool
) -> Weighed:
    space, misfit = inquiry.space, inquiry.misfit
    cells = cells[np.lexsort(cells.centres.T)]  # a model is fastest layer by layer
    fits = [
        misfit.fit_table(space.values(cells, variant), others.partners(space, variant), fine)
        for variant in _choices(variants)
    ]
    return Weighed(inquiry, others, cells, variants, fits)


def _nearest(variants: Cells, variant: Variant) -> int:
    scales = variants.halves.max(axis=0) + 1e-9
    return int(np.linalg.norm((variants.centres - variant) / scales, axis=1).argmin())


def _choices(variants: Cells) -> list[Variant]:
    return [(turn, widening) for turn, widening in variants.centres.tolist()]


def _probable(cells: Cells, masses: Floats, count: int) -> tuple[Cells, Cells]:
    """The `count` most probable, and those of the rest that matter."""
    order = np.argsort(-masses, kind="stable")
    beyond = np.cumsum(masses[order][::-1])[::-1]
    needed = max(int((beyond > _NEGLIGIBLE).sum()), 3 * count)
    return cells[order[:count]], cells[order[count:needed]]


def _relative_distances_from_median(points: Floats, masses: Floats) -> Floats:
    """From the point with the least mean distance (Weiszfeld 1937), over that mean."""
    weights, distances = masses, np.zeros(len(points))
    for _ in range(8):
        distances = np.hypot(*(points - weights @ points / weights.sum()).T)
        weights = masses / (distances + 0.01 * (masses @ distances) + 1e-100)
    return distances / (masses @ distances + 1e-100)
