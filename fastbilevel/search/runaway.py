"""The guard against a runaway rate on a grid, where it may also buy a cell that is barely seen.

`rates.runaway` says what a runaway is. Here the cautious fit is a search of its own.
"""

from dataclasses import replace

import numpy as np

from fastbilevel.inputs.arrays import Floats
from fastbilevel.problem.pose import Problem
from fastbilevel.problem.search_limits import searched_dimensions
from fastbilevel.rates.cell import Cell
from fastbilevel.rates.minima import find_minima
from fastbilevel.rates.runaway import (
    CAUTIOUS_RULE,
    RUNAWAY_FACTOR,
    Runaway,
    cautious_thresholds,
    detection_floor,
    overshoots,
)
from fastbilevel.search.best_cell import best_cell, goal_of, penalised_best_cell
from fastbilevel.search.block_solver import BlockBest

# The share of its score by which a rival may be charged for its rate: see `_is_borne_out`.
_MARGIN = 0.1


def find_runaway(problem: Problem, best: BlockBest) -> Runaway | None:
    """None if a cautious fit bears out the rate of `best`, which is suspect."""
    floor = detection_floor(problem.weight, problem.thresholds)
    for threshold in cautious_thresholds(problem.observed):
        cautious = replace(problem, weight="smooth", thresholds=np.maximum(floor, threshold))
        if _is_borne_out(cautious, best):
            return None
        fit, _ = penalised_best_cell(cautious, CAUTIOUS_RULE, "linear", check=False)
        if fit is None or not any(fit.rates):
            return None
        if not _overshoots(cautious, fit):
            break
    assert fit is not None
    rates = np.divide(fit.rates, problem.rate_scale)
    release = release_of(problem, fit)
    found = Runaway.against(_cell(problem, fit), rates, problem.sensors, threshold, release)
    return found if found.is_shown_by(release_of(problem, best)) else None


def raised(problem: Problem, runaway: Runaway) -> Problem | None:
    """The problem with its default thresholds raised towards the cautious fit's, if any can be.

    As many sensors must still detect the gas as there are unknowns. With fewer, the cell of the
    greatest reading's own sensor would fit at next to no rate.
    """
    if problem.threshold is None or not np.any(problem.adjustable):
        return None
    threshold = min(runaway.threshold, _greatest_threshold(problem))
    higher = problem.adjustable & (problem.thresholds < threshold)
    if not higher.any():
        return None
    return replace(problem, thresholds=np.where(higher, threshold, problem.thresholds))


def release_of(problem: Problem, best: BlockBest) -> float:
    """The rate, or for a footprint the rate times the cell's size."""
    return sum(best.rates) * (1.0 if problem.totals is None else problem.totals.size(best.cell))


def _greatest_threshold(problem: Problem) -> float:
    """The greatest default threshold that keeps enough detections to fix a place, or all."""
    dimensions = searched_dimensions(problem)
    detects = problem.observed >= problem.thresholds
    at_risk = detects & problem.adjustable
    needed = dimensions + problem.plumes.rate_count - np.count_nonzero(detects & ~at_risk)
    if dimensions == 0 or needed <= 0 or not at_risk.any():
        return np.inf
    return float(np.sort(problem.observed[at_risk])[-needed:][0])


def _is_borne_out(cautious: Problem, best: BlockBest) -> bool:
    """Whether the cautious fit in the cell of `best` beats all that have a tenth of its rate.

    Many cells come close to the best cautious fit, so this is far quicker than finding it.
    """
    if len(best.rates) > 1 or (cautious.totals is not None and cautious.totals.vary):
        return False
    rates, misfit = min(find_minima(_cell(cautious, best)), key=lambda minimum: minimum.misfit)
    rate = float(rates[0]) * cautious.rate_scale
    tenth = best.rates[0] / RUNAWAY_FACTOR
    goal = goal_of(cautious, CAUTIOUS_RULE)
    if rate <= tenth or misfit > goal.cap or _overshoots(cautious, best._replace(rates=(rate,))):
        return False
    # This penalty adds at most _MARGIN of the score to a rival, and rules out the greater rates.
    score = goal.value(misfit, rate)
    goal = goal._replace(penalty=_MARGIN * score / tenth)
    return best_cell(cautious, goal, "linear", check=False, bound=(1 + _MARGIN) * score) is None


def _cell(problem: Problem, best: BlockBest) -> Cell:
    return Cell.of(best.plume_values, problem.observed, problem.thresholds, problem.weight)


def _overshoots(cautious: Problem, fit: BlockBest) -> bool:
    predicted: Floats = np.maximum(fit.plume_values, 0.0) @ fit.rates / cautious.rate_scale
    return overshoots(cautious.observed, cautious.thresholds, predicted)
