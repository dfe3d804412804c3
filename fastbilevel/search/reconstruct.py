"""The leader: the cell, and the rate in it, that explain the readings best."""

import functools
import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fastbilevel.errors import InputError, join_names, warn
from fastbilevel.inputs.arrays import Floats
from fastbilevel.inputs.readings import ReadingsLike
from fastbilevel.io.plumes.coerce import PlumesLike
from fastbilevel.problem.error_model import checked_noise
from fastbilevel.problem.pose import LEADERS, Problem, ThresholdLike, non_negative, pose
from fastbilevel.problem.search_limits import searched_dimensions
from fastbilevel.problem.selection import Bounds, Ground, MaskLike
from fastbilevel.rates.cell import Cell
from fastbilevel.rates.minima import best_minimum, rival_rate
from fastbilevel.rates.runaway import (
    RUNAWAY_FACTOR,
    CautiousFit,
    find_runaway,
    is_suspect,
    overshoots,
)
from fastbilevel.search.best_cell import (
    PenaltyRule,
    best_cell,
    default_penalty,
    goal_of,
    penalised_best_cell,
)
from fastbilevel.search.block_solver import BlockBest, objective
from fastbilevel.search.reconstruction import Reconstruction
from fastbilevel_kernels.leader.goal import Goal

# In the cautious fit of `rates.runaway`, ten times the rate must fit about a quarter better.
_CAUTIOUS_RULE = PenaltyRule(0.1, 0.1)
# The share of its score by which a rival may be charged for its rate: see `_is_borne_out`.
_RIVAL_MARGIN = 0.1


def reconstruct(
    plumes: PlumesLike,
    readings: ReadingsLike,
    *,
    weight: str = "smooth",
    threshold: ThresholdLike | None = None,
    penalty: float | None = None,
    mask: MaskLike | None = None,
    ground: Ground = False,
    bounds: Bounds | None = None,
    source_diameter: float | None = None,
    leader: str = "linear",
    noise: float | None = None,
) -> Reconstruction:
    """Find where the gas was released, and at what rate.

    This is the exact answer for one source, and it trusts the plumes. For field readings, or
    where there may be no source or several, use `find_sources`.

    Parameters
    ----------
    plumes : Plumes, PlumeIndex, array of shape (sensor, *grid), list of arrays or DataArray
        The reading that a unit rate in each cell would cause. NumPy, memory-mapped, Zarr and
        Dask arrays all serve. NaN marks a solid cell.
    readings : Readings, sequence, or mapping by sensor name
        Concentrations above the background. 0 is a non-detect and NaN a missing reading.
    weight : {"smooth", "piecewise", "linear", "constant"}
        The form of sigma. The first two weigh errors relative to the prediction above the
        threshold, and relative to the threshold below it.
    threshold : float, one per sensor, or mapping by name, optional
        The detection limit, in the readings' units. None takes the limits that the readings
        state, and otherwise a guess from the least reading above 0, which is raised if the rate
        runs away under it.
    penalty : float, optional
        The cost of a unit of rate, which keeps a huge, distant source from winning by a hair.
        None chooses one that does not depend on the units, and goes by the total release.
    mask : boolean array that broadcasts against the grid, optional
        True where the source may be.
    ground : bool or "surfaces"
        True searches the lowest layer that holds air; on a mesh, the cells on its ground.
        "surfaces" searches every cell that rests on something solid, terrain and roofs.
    bounds : mapping, optional
        Limits on coordinates, such as ``{"x": (0, 50), "z": (None, 10)}``.
    source_diameter : float, optional
        Fit a horizontal disc of this diameter, in the units of x and y, in place of a point.
    leader : {"linear", "exponential", "product"}
        The objective: ``f + penalty * q``, ``f + exp(-penalty * q)`` or
        ``f * exp(-penalty * q)``. The last two favour large rates.
    noise : float, optional
        The standard deviation of the log of reading over prediction. With it, a misfit too large
        for one source gets a note. It does not change the answer.

    Returns
    -------
    Reconstruction

    Raises
    ------
    InputError
        If no reading is above 0, no cell can explain one, or the input is unusable.

    Warns
    -----
    InputWarning
        If a few readings, which it names, have driven the rate to ten times what the strongest
        readings need; or if a second rate fits the best cell about as well.

    See Also
    --------
    find_sources : A fit that allows for wrong plumes, with regions and rate intervals.
    solve_follower : The rate and the misfit in every cell.
    plausible_region : The other places that fit.

    Notes
    -----
    For readings d, a cell's plume values a and the threshold delta, the cell's rate q is the
    global minimiser, over q >= 0, of the misfit::

        f(q) = sum((d - q a)**2 / (delta sigma(q a / delta))**2)

    The smooth weight is ``sigma(t) = t erf(t) + exp(-t**2)``; the others are ``max(1, t)``, t and
    a constant. The cell with the least ``f + penalty * q`` wins; of tied cells, the first.

    With ``penalty=None`` the cell with the least ``(f + 0.03) * Q**0.02`` wins, where Q is its
    total release. The result states the equivalent penalty, ``0.02 * (f + 0.03) / q``. Since a rate
    of 0 would always win, f is capped: only cells compete whose misfit is at most half that of no
    release, and at most twice the count of sensors. If none is, the penalty is 0; and if the
    winner is within 2% of the cap, the equivalent penalty decides among all cells.

    References
    ----------
    Brännström and Persson, "Source reconstruction using a bilevel optimisation method with a
    smooth weighted distance function", arXiv:1607.04804.

    Examples
    --------
    >>> plumes = fb.Plumes([[1.0, 2.0, 4.0], [3.0, 1.0, 0.5]], coords={"x": [0, 10, 20]})
    >>> best = fb.reconstruct(plumes, [6.0, 3.0])
    >>> best.location, round(best.rate, 6)
    ({'x': 10.0}, 3.0)
    """
    problem = pose(
        plumes,
        readings,
        weight=weight,
        threshold=threshold,
        mask=mask,
        ground=ground,
        bounds=bounds,
        source_diameter=source_diameter,
    )
    return locate(problem, penalty, leader, noise)


def locate(
    problem: Problem,
    penalty: float | PenaltyRule | None = None,
    leader: str = "linear",
    noise: float | None = None,
    guard: bool = True,
) -> Reconstruction:
    """`reconstruct` for a problem that is already posed; `guard` looks for a runaway rate."""
    if not isinstance(leader, str) or leader not in LEADERS:
        raise InputError(f"leader must be one of {join_names(LEADERS)}, not {leader!r}")
    noise = None if noise is None else checked_noise(noise)
    if penalty is None:
        penalty = default_penalty(problem.weight)
    elif not isinstance(penalty, PenaltyRule):
        penalty = non_negative(penalty, "penalty")
    problem.require_detection()
    best, penalty_in_force = penalised_best_cell(problem, penalty, leader)
    if best is None or not (any(best.rates) or _is_explained(problem, penalty_in_force, leader)):
        raise InputError(_why_no_cell(problem, best))
    fit = _fit_of(problem, best, penalty_in_force)
    notes: list[str] = []
    if guard and is_suspect(fit.cell, fit.predicted):
        fit, notes = _guard_against_runaway(fit, penalty, leader)
    return _reconstruction(fit, leader, noise, notes)


class _BestCell(NamedTuple):
    """The best cell of a problem under a penalty. `rates` are in the kernels' units."""

    problem: Problem
    best: BlockBest
    penalty: float
    cell: Cell
    rates: Floats
    predicted: Floats

    @property
    def release(self) -> float:
        """The user's rate, or for a footprint that times the cell's size."""
        totals = self.problem.totals
        size = 1.0 if totals is None else totals.size(self.best.cell)
        return sum(self.best.rates) * size


def _fit_of(problem: Problem, best: BlockBest, penalty: float) -> _BestCell:
    values = np.maximum(np.array(best.plume_values), 0.0)
    cell = Cell(values, problem.observed, problem.thresholds, problem.weight)
    rates = np.array([rate / problem.rate_scale for rate in best.rates])
    return _BestCell(problem, best, penalty, cell, rates, values.dot(rates))


def _is_explained(problem: Problem, penalty: float, leader: str) -> bool:
    """Whether a rate of 0 won only through the objective, and some cell does better than it."""
    if penalty == 0 and leader == "linear":
        return False
    free = best_cell(problem, Goal.linear(), "linear", check=False)
    return free is not None and any(free.rates)


def _why_no_cell(problem: Problem, best: BlockBest | None) -> str:
    if best is None and (empty := problem.selection.why_empty()):
        return empty
    where = "no cell" if not problem.selection.narrows(problem.plumes.grid) else "no selected cell"
    if best is not None:
        return f"{where} can explain a reading: the plumes of the sensors that detect gas are 0"
    if problem.weight == "linear":
        return (
            f"{where} can explain the readings: with the linear weight a cell must be seen by "
            "every sensor that detects gas, and not be solid; try the smooth weight"
        )
    return f"{where} can explain a reading: each is solid (NaN or a fill value in some plume)"


def _reconstruction(
    fit: _BestCell, leader: str, noise: float | None, notes: list[str]
) -> Reconstruction:
    problem = fit.problem
    best = fit.best
    rate = sum(best.rates)
    rival = rival_rate(fit.cell, fit.rates)
    if rival is not None:
        other = rival.rates.sum() * problem.rate_scale
        notes.append(
            f"a second rate fits this cell about as well: {other:.4g} "
            f"with misfit {rival.misfit:.4g}, beside {rate:.4g} with {best.misfit:.4g}"
        )
        warn(notes[-1])
    total = rate
    if problem.totals is not None:
        total *= float(problem.total_factor(tuple(np.array([k]) for k in best.cell))[0])
    return Reconstruction(
        index=best.cell,
        location=problem.plumes.grid.location(best.cell),
        rate=rate,
        rates=np.array(best.rates),
        rate_units=problem.rate_units,
        total_rate=None if math.isnan(total) else total,
        total_units=problem.total_units,
        misfit=best.misfit,
        objective=objective(leader, fit.penalty, best.misfit, rate),
        sensors=problem.sensors,
        observed=problem.observed,
        predicted=fit.predicted,
        weight=problem.weight,
        threshold=problem.threshold,
        penalty=fit.penalty,
        leader=leader,
        problem=problem,
        plume_values=fit.cell.plume_values,
        _noise=noise,
        _warnings=tuple(notes),
    )


# On a grid, a runaway rate may also buy a cell that is barely seen. So the cautious fit that checks
# it is a search of its own.


def _guard_against_runaway(
    fit: _BestCell, penalty: float | PenaltyRule, leader: str
) -> tuple[_BestCell, list[str]]:
    """A suspect fit, or one under higher default thresholds if it ran away; and what to say."""
    refit = functools.partial(_cautious_fit, fit)
    runaway = find_runaway(fit.cell, fit.problem.sensors, fit.release, refit)
    if runaway is None:
        return fit, []
    notes = []
    if raised := _with_raised_thresholds(fit.problem, runaway.threshold):
        other = _search_again(raised, penalty, leader)
        if other and 0 < other.release < fit.release:
            notes = [runaway.note(fit.release)]
            fit = other
    if runaway.is_shown_by(fit.release):
        notes = [runaway.warning(fit.release)]
        warn(notes[0])
    return fit, notes


def _search_again(problem: Problem, penalty: float | PenaltyRule, leader: str) -> _BestCell | None:
    best, penalty_in_force = penalised_best_cell(problem, penalty, leader, check=False)
    return None if best is None else _fit_of(problem, best, penalty_in_force)


def _cautious_fit(suspect: _BestCell, thresholds: Floats) -> CautiousFit | None:
    """The best of all cells under `thresholds`; None if that would bear out the suspect rate."""
    cautious = replace(suspect.problem, weight="smooth", thresholds=thresholds)
    if _is_borne_out(cautious, suspect):
        return None
    fit = _search_again(cautious, _CAUTIOUS_RULE, "linear")
    return None if fit is None else CautiousFit(fit.cell, fit.rates, fit.release)


def _is_borne_out(cautious: Problem, suspect: _BestCell) -> bool:
    """Whether the cautious fit in the suspect's cell beats all that have a tenth of its rate.

    Many cells come close to the best cautious fit, so this is far quicker than finding it.
    """
    if len(suspect.rates) > 1 or (cautious.totals is not None and cautious.totals.vary):
        return False
    cell = suspect.cell._replace(thresholds=cautious.thresholds, weight=cautious.weight)
    rates, misfit = best_minimum(cell)
    rate = float(rates[0]) * cautious.rate_scale
    tenth = suspect.best.rates[0] / RUNAWAY_FACTOR
    goal = goal_of(cautious, _CAUTIOUS_RULE)
    if rate <= tenth or misfit > goal.cap or overshoots(cell, rates):
        return False
    # This penalty adds at most the margin to a rival's score, and rules out the greater rates.
    score = goal.value(misfit, rate)
    goal = goal._replace(penalty=_RIVAL_MARGIN * score / tenth)
    bound = (1 + _RIVAL_MARGIN) * score
    return best_cell(cautious, goal, "linear", check=False, bound=bound) is None


def _with_raised_thresholds(problem: Problem, threshold: float) -> Problem | None:
    """The problem with its default thresholds raised towards `threshold`, if any can be.

    As many sensors must still detect the gas as there are unknowns. With fewer, the cell of the
    greatest reading's own sensor would fit at next to no rate.
    """
    if problem.threshold is None or not np.any(problem.adjustable):
        return None
    threshold = min(threshold, _greatest_threshold(problem))
    higher = problem.adjustable & (problem.thresholds < threshold)
    if not higher.any():
        return None
    return replace(problem, thresholds=np.where(higher, threshold, problem.thresholds))


def _greatest_threshold(problem: Problem) -> float:
    """The greatest default threshold that keeps enough detections to fix a place, or all."""
    dimensions = searched_dimensions(problem)
    detects = problem.observed >= problem.thresholds
    at_risk = detects & problem.adjustable
    needed = dimensions + problem.plumes.rate_count - np.count_nonzero(detects & ~at_risk)
    if dimensions == 0 or needed <= 0 or not at_risk.any():
        return np.inf
    return float(np.sort(problem.observed[at_risk])[-needed:][0])
