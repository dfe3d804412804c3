"""Moves all sources and the wind together, where places are not tied to a grid."""

from dataclasses import replace

import numpy as np
from scipy.optimize import least_squares

from fastbilevel.inputs.arrays import Floats
from fastbilevel.sources.candidates.cells import Cells, joined
from fastbilevel.sources.candidates.space import Space, Variant
from fastbilevel.sources.solution import Inquiry, Solution
from fastbilevel.uncertainty.robust_misfit import CAUCHY_WIDTH

_MOST_STEPS = 15
# Of half a first cell or variant: plumes are in single precision, so differences must be coarse.
_DIFFERENCE = 0.02
_RATE_REACH = 5.0


def polished(inquiry: Inquiry, best: Solution) -> Solution:
    """Descend in the turn, the width, the places and the log rates, in that order of unknowns."""
    space, count, log_rates = inquiry.space, len(best.rates), np.log(best.rates)
    parents, variants = space.cells(best.cells.ids), space.variants
    least, greatest = _limits(space, parents)
    start = np.r_[best.variant, best.cells.centres.ravel(), log_rates]
    steps = np.r_[variants.halves[0], parents.halves.ravel(), np.ones(count)]
    lows = np.r_[variants.centres.min(axis=0), least.ravel(), log_rates - _RATE_REACH]
    highs = np.r_[variants.centres.max(axis=0), greatest.ravel(), log_rates + _RATE_REACH]
    scales = np.where(steps > 0, steps, np.inf)

    def solution(moves: Floats, exact: bool = False) -> Solution:
        values = start + (moves - 1) * steps
        cells = replace(best.cells, centres=values[2:-count].reshape(-1, 3))
        cells, variant = space.at_heights(cells) if exact else cells, tuple(values[:2].tolist())
        plumes = _between_heights(space, cells, variant)
        return Solution(cells, plumes, np.exp(values[-count:]), variant, best.background)

    def slopes(moves: Floats) -> Floats:
        """Of the residuals. Each source's plume depends on its own place alone."""
        now, nudges = solution(moves), _DIFFERENCE * steps
        turned = [tuple(now.variant + nudge) for nudge in np.diag(nudges[:2])]
        by_wind = [now.rates @ (_between_heights(space, now.cells, v) - now.plumes) for v in turned]
        each = np.repeat(np.arange(count), 3)
        shifts = np.tile(np.eye(3), (count, 1)) * nudges[2:-count, None]
        moved = replace(now.cells[each], centres=now.cells.centres[each] + shifts)
        by_place = _between_heights(space, moved, now.variant) - now.plumes[each]
        changes = np.vstack([by_wind, now.rates[each, None] * by_place]) / _DIFFERENCE
        changes = np.vstack([changes, now.rates[:, None] * now.plumes])
        return (changes * inquiry.misfit.residual_slopes(now.predicted)).T

    found = least_squares(
        lambda moves: inquiry.misfit.residuals(solution(moves).predicted),
        np.ones(len(start)),  # not 0, which would give the first step no length
        slopes,
        (1 + ((lows - start) / scales).clip(max=-1e-6), 1 + ((highs - start) / scales).clip(1e-6)),
        loss="cauchy",
        f_scale=CAUCHY_WIDTH,
        ftol=3e-3,
        max_nfev=_MOST_STEPS,
    )
    return solution(found.x, exact=True)


def _limits(space: Space, parents: Cells) -> tuple[Floats, Floats]:
    """The least and greatest x, y and z of each source."""
    if space.problem.selection.narrows(space.problem.plumes.grid):  # a mask goes by the cell
        return parents.centres - parents.halves, parents.centres + parents.halves
    axes = [space.frame.axes[0][1].values, space.frame.axes[1][1].values, space.heights]
    least, greatest = ([end(values) for values in axes] for end in (np.min, np.max))
    return np.tile(least, (len(parents), 1)), np.tile(greatest, (len(parents), 1))


def _between_heights(space: Space, cells: Cells, variant: Variant) -> Floats:
    """The plumes, of shape (source, reading), interpolated between the two nearest heights."""
    rungs = np.interp(cells.centres[:, 2], space.heights, np.arange(len(space.heights)))
    both = joined([cells, cells])
    both.centres[:, 2] = space.heights[np.r_[np.floor(rungs), np.ceil(rungs)].astype(int)]
    below, above = np.split(space.values(both, variant).T.astype(np.float64), 2)
    return below + (rungs % 1)[:, None] * (above - below)
