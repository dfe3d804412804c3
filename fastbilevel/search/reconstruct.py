"""The leader: the cell, and the rate in it, that explain the readings best."""

import math
from typing import NamedTuple

import numpy as np

from fastbilevel.errors import InputError, join_names, warn
from fastbilevel.inputs.arguments import MaskLike, PlumesLike, ReadingsLike, ThresholdLike
from fastbilevel.inputs.arrays import Floats
from fastbilevel.problem.defaults import PenaltyRule, default_penalty
from fastbilevel.problem.error_model import checked_noise
from fastbilevel.problem.pose import LEADERS, Problem, non_negative, pose
from fastbilevel.problem.selection import Bounds, Ground
from fastbilevel.rates.cell import Cell
from fastbilevel.rates.diagnostics import rival_rate
from fastbilevel.rates.runaway import is_suspect
from fastbilevel.search.best_cell import best_cell, penalised_best_cell
from fastbilevel.search.block_solver import BlockBest, objective
from fastbilevel.search.reconstruction import Reconstruction
from fastbilevel.search.runaway import find_runaway, raised, release_of
from fastbilevel_kernels.leader.goal import Goal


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
        penalty = default_penalty(problem.observed, problem.weight)
    elif not isinstance(penalty, PenaltyRule):
        penalty = non_negative(penalty, "penalty")
    problem.require_detection()
    best, chosen = penalised_best_cell(problem, penalty, leader)
    if best is None or not (any(best.rates) or _is_explained(problem, chosen, leader)):
        raise InputError(_why_no_cell(problem, best))
    fit = _fit(problem, best)
    notes = []
    suspect = guard and is_suspect(
        problem.weight, problem.observed, problem.thresholds, fit.predicted
    )
    if suspect and (runaway := find_runaway(problem, best)):
        release = release_of(problem, best)
        if cautious := raised(problem, runaway):
            other, other_penalty = penalised_best_cell(cautious, penalty, leader, check=False)
            if other and 0 < release_of(problem, other) < release:
                notes = [runaway.note(release)]
                release = release_of(problem, other)
                problem = cautious
                best = other
                chosen = other_penalty
                fit = _fit(problem, best)
        if runaway.is_shown_by(release):
            notes = [runaway.warning(release)]
            warn(notes[0])
    return _result(problem, best, fit, chosen, leader, noise, notes)


class _BestCellFit(NamedTuple):
    """The best cell in the kernels' units: its plume values are of shape (sensor, component)."""

    plume_values: Floats
    rates: Floats
    predicted: Floats


def _fit(problem: Problem, best: BlockBest) -> _BestCellFit:
    values = np.maximum(np.array(best.plume_values), 0.0)
    rates = np.array([rate / problem.rate_scale for rate in best.rates])
    return _BestCellFit(values, rates, values.dot(rates))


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


def _result(
    problem: Problem,
    best: BlockBest,
    fit: _BestCellFit,
    penalty: float,
    leader: str,
    noise: float | None,
    notes: list[str],
) -> Reconstruction:
    rate = sum(best.rates)
    cell = Cell(fit.plume_values, problem.observed, problem.thresholds, problem.weight)
    rival = rival_rate(cell, fit.rates)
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
        objective=objective(leader, penalty, best.misfit, rate),
        sensors=problem.sensors,
        observed=problem.observed,
        predicted=fit.predicted,
        weight=problem.weight,
        threshold=problem.threshold,
        penalty=penalty,
        leader=leader,
        problem=problem,
        plume_values=fit.plume_values,
        _noise=noise,
        _warnings=tuple(notes),
    )
