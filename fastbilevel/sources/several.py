"""The leader: adds one source after another, and moves those that it has."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from fastbilevel.sources.candidates.cells import Cells, joined
from fastbilevel.sources.candidates.space import AS_GIVEN
from fastbilevel.sources.scan import scan
from fastbilevel.sources.sets import best_of_all_sets, with_any_one, with_better_pairs
from fastbilevel.sources.solution import Inquiry, Solution
from fastbilevel.sources.weigh import Weighed, weigh

# The plume values that an exhaustive search of sets may fit.
_THOROUGH, _QUICK = 2e8, 1e7
_AS_GOOD = 1.1  # times the least misfit
_MOST_ROUNDS = 4
_WORTH_A_ROUND = 0.95  # of the misfit before it


@dataclass(frozen=True, eq=False)
class Found:
    """A solution with each source's posterior and sample of cells."""

    best: Solution
    weighed: tuple[Weighed, ...] = ()
    samples: tuple[Cells, ...] = ()
    needed: bool = True  # whether the readings call for the last source

    @property
    def reported(self) -> Solution:
        """Each source near the middle of its posterior, unless together they then fit worse."""
        if len(self.weighed) < 2:
            return self.weighed[0].central if self.weighed else self.best
        greatest = self.weighed[int(self.best.rates.argmax())]
        inquiry, variant = greatest.inquiry, greatest.central.variant
        if inquiry.space.model is None:  # no height or width to trade for the rate
            return self.best
        cells = joined([weighed.central.cells[-1] for weighed in self.weighed])
        table = inquiry.space.values(cells, variant)
        moved = replace(self.best, cells=cells, plumes=table.T.astype(float), variant=variant)
        others = moved.without(-1)
        fits = inquiry.misfit.fit_table(table[:, -1:], others.partners(inquiry.space, variant))
        near = fits.misfits[0] <= _AS_GOOD * inquiry.misfit_of(self.best)
        return others.plus(inquiry.space, cells[-1], variant, fits, 0) if near else self.best


def nothing(inquiry: Inquiry) -> Found:
    """No source, and the background that suits the readings best."""
    misfit, level = inquiry.misfit, 0.0
    if misfit.background is not None:
        levels = np.quantile(misfit.observed, np.linspace(0, 1, 101))
        level = float(min(levels, key=lambda level: misfit.costs(np.array(level)).sum()))
    none = Cells(np.zeros(0, np.int64), np.zeros((0, 3)), np.zeros((0, 3)), np.zeros(0))
    return Found(Solution(none, np.zeros((0, len(misfit.observed))), np.zeros(0), AS_GIVEN, level))


def with_one_more(
    inquiry: Inquiry, found: Found, promising: Callable[[Solution], bool] | None
) -> Found | None:
    """The best that one more source gives.

    None if no place is left that a sensor sees, or if a first try is not `promising`.
    """
    if not found.weighed:
        sample = _sample(inquiry, found.best)
        if not len(sample):
            return None
        weighed = weigh(inquiry, found.best, sample)
        return Found(weighed.best, (weighed,), (sample,))
    samples = found.samples
    if (best := with_any_one(inquiry, found.best, samples)) is None:
        return None
    if (exact := best_of_all_sets(inquiry, best, _QUICK if promising else _THOROUGH)) is not None:
        if promising and not promising(exact):
            return None
        moved = _each_moved(inquiry, exact)
        return moved if inquiry.space.model is not None else replace(moved, best=exact)
    more = None
    for _ in range(_MOST_ROUNDS):
        paired = with_better_pairs(inquiry, best, samples, first=len(samples) == 1)
        if promising and not promising(paired):
            return None
        if more and inquiry.misfit_of(paired) > _WORTH_A_ROUND * inquiry.misfit_of(best):
            break
        more = _each_moved(inquiry, paired)
        best, samples = more.best, more.samples
    return more


def _sample(inquiry: Inquiry, others: Solution) -> Cells:
    """Scan the space for one more source, at every turn if the others do not yet tell it."""
    space, variants = inquiry.space, [others.variant]
    if not len(others.rates):
        variants = [(turn, 0.0) for turn in np.unique(space.variants.centres[:, 0]).tolist()]
    sample = scan(space, inquiry.misfit, lambda variant: others.partners(space, variant), variants)
    return sample if space.divisible else sample[~np.isin(sample.ids, others.cells.ids)]


def _each_moved(inquiry: Inquiry, best: Solution) -> Found:
    """Each source in turn goes to the best cell of all, while the others stay."""
    weighed, samples = [], []
    for _ in best.rates:
        others = best.without(0)  # it comes back last, so the order ends as it began
        samples.append(_sample(inquiry, others))
        weighed.append(weigh(inquiry, others, samples[-1], known=best.cells[0]))
        best = min(
            weighed[-1].best,
            best.take(np.roll(np.arange(len(best.rates)), -1)),
            key=inquiry.misfit_of,
        )
    return Found(best, tuple(weighed), tuple(samples))
