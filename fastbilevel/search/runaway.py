"""Rates that a few readings have driven far up.

A reading that is predicted far too high costs at most 1, and one that is predicted too low up to
(reading / threshold)**2. So one reading that the plumes cannot explain can buy a rate that
overshoots the others, or a cell that the sensors barely see. Either way the fit gives up some
readings, and only then is it checked against a cautious fit, which reads the plumes again.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fastbilevel.errors import join_names
from fastbilevel.inputs.arrays import Floats
from fastbilevel.problem.defaults import PenaltyRule
from fastbilevel.problem.pose import Problem
from fastbilevel.rates.cell import Cell
from fastbilevel.rates.minima import find_minima
from fastbilevel.rates.terms import Terms
from fastbilevel.search.best_cell import best_cell
from fastbilevel.search.block_solver import BlockBest
from fastbilevel.search.penalty import goal_of, search

# A reading is given up where the prediction is this many times both it and its threshold.
_GIVEN_UP = 3.0
# A fit is suspect from this share of its readings given up; noise alone accounts for fewer.
_SUSPECT = 0.05
# A rate has run away if it is this many times that of the cautious fit.
_RUNAWAY = 10.0
# The cautious fit. Its threshold is this share of the greatest reading, so that no reading costs
# more than 9, and in it ten times the rate must fit about a quarter better.
_SHARE, _RULE = 1 / 3, PenaltyRule(0.1, 0.1)
_STEP, _MARGIN = 3.0, 0.1
_MOST_NAMED = 5


class Runaway(NamedTuple):
    """The cautious fit's `threshold` and total `release`, and the readings that rule it out."""

    threshold: float
    release: float
    blamed: tuple[str, ...]

    def excess(self, problem: Problem, best: BlockBest) -> float:
        """How many times more `best` releases than the cautious fit."""
        return _release(problem, best) / self.release

    def persists(self, problem: Problem, best: BlockBest) -> bool:
        return self.excess(problem, best) > _RUNAWAY

    def warning(self, problem: Problem, best: BlockBest) -> str:
        return (
            f"the rate has probably run away: {self._cause(problem, best)}. Check the sensors "
            "named, or use find_sources (fastbilevel locate), which a few readings cannot mislead"
        )

    def note(self, problem: Problem, best: BlockBest) -> str:
        """For the answer that replaces `best`."""
        return (
            f"the default threshold was raised, since the rate ran away under it: "
            f"{self._cause(problem, best)}. For such readings use find_sources (fastbilevel locate)"
        )

    def _cause(self, problem: Problem, best: BlockBest) -> str:
        cause = (
            f"{self.excess(problem, best):.3g} times less gas explains the greatest readings, "
            f"but not {'those' if self.blamed[1:] else 'that'} of sensor "
            f"{join_names(self.blamed, _MOST_NAMED)}"
        )
        greatest = problem.sensors[problem.observed.argmax()]
        if (
            2 * len(self.blamed) > np.count_nonzero(problem.observed)
            and greatest not in self.blamed
        ):
            return f"{cause}; or else sensor {greatest} reads too high"
        return cause


def find_runaway(problem: Problem, best: BlockBest) -> Runaway | None:
    """None if the rate of `best` is not suspect, or if a cautious fit bears it out."""
    if problem.weight == "constant" or not _is_suspect(problem, best):
        return None
    threshold = _SHARE * float(problem.observed.max())
    floor = _limits(problem)
    while True:  # it ends, since a threshold far above the readings gives least squares
        cautious = replace(problem, weight="smooth", thresholds=np.maximum(floor, threshold))
        if _is_borne_out(cautious, best):
            return None
        fit, _ = search(cautious, _RULE, "linear", check=False)
        if fit is None or not any(fit.rates):
            return None
        if not _overshoots(cautious, fit):
            break
        threshold *= _STEP
    found = Runaway(threshold, _release(problem, fit), _blamed(problem, fit))
    return found if found.persists(problem, best) else None


def _is_borne_out(cautious: Problem, best: BlockBest) -> bool:
    """Whether the cautious fit in the cell of `best` beats all that have a tenth of its rate.

    Many cells come close to the best cautious fit, so this is far quicker than finding it.
    """
    if len(best.rates) > 1 or (cautious.totals is not None and cautious.totals.vary):
        return False
    rates, misfit = min(find_minima(_cell(cautious, best)), key=lambda minimum: minimum.misfit)
    rate, tenth = float(rates[0]) * cautious.rate_scale, best.rates[0] / _RUNAWAY
    goal = goal_of(cautious, _RULE)
    if rate <= tenth or misfit > goal.cap or _overshoots(cautious, best._replace(rates=(rate,))):
        return False
    # This penalty adds at most _MARGIN of the score to a rival, and rules out the greater rates.
    score = goal.value(misfit, rate)
    goal = goal._replace(penalty=_MARGIN * score / tenth)
    return best_cell(cautious, goal, "linear", check=False, bound=(1 + _MARGIN) * score) is None


def raised(problem: Problem, runaway: Runaway) -> Problem | None:
    """The problem with its default thresholds at the cautious fit's; None if it has none."""
    if problem.threshold is None or not np.any(problem.adjustable):
        return None
    return replace(
        problem, thresholds=np.where(problem.adjustable, runaway.threshold, problem.thresholds)
    )


def _cell(problem: Problem, best: BlockBest) -> Cell:
    return Cell.of(best.plume_values, problem.observed, problem.thresholds, problem.weight)


def _limits(problem: Problem) -> Floats:
    """The detection limits; the linear weight has none."""
    return np.zeros(len(problem.rows)) if problem.weight == "linear" else problem.thresholds


def _predicted(problem: Problem, best: BlockBest) -> Floats:
    return np.maximum(best.plume_values, 0.0) @ best.rates / problem.rate_scale


def _given_up(problem: Problem, best: BlockBest) -> NDArray[np.bool_]:
    return _predicted(problem, best) > _GIVEN_UP * np.maximum(problem.observed, _limits(problem))


def _is_suspect(problem: Problem, best: BlockBest) -> bool:
    given_up = _given_up(problem, best)
    telling = np.count_nonzero(given_up | (problem.observed > _limits(problem)))
    return bool(np.count_nonzero(given_up) > _SUSPECT * telling)


def _overshoots(problem: Problem, best: BlockBest) -> bool:
    """Whether a fit gives up at least as many readings as it explains."""
    given_up = _given_up(problem, best)
    explained = ~given_up & (_GIVEN_UP * _predicted(problem, best) > problem.observed)
    return bool(
        given_up.sum() >= max((explained & (problem.observed > problem.thresholds)).sum(), 1)
    )


def _release(problem: Problem, best: BlockBest) -> float:
    return sum(best.rates) * (1.0 if problem.totals is None else problem.totals.size(best.cell))


def _blamed(problem: Problem, fit: BlockBest) -> tuple[str, ...]:
    """The readings that cost the cautious fit more than giving one up would; the dearest first."""
    costs = Terms(_cell(problem, fit), np.divide(fit.rates, problem.rate_scale)).values
    order = np.argsort(-costs, kind="stable")[: max(int((costs > 1).sum()), 1)]
    return tuple(problem.sensors[k] for k in order)
