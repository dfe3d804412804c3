"""The leader: the cell, and the rate in it, that explain the readings best."""

import math

import numpy as np

from fastbilevel.errors import InputError, join_names, warn
from fastbilevel.inputs.arguments import MaskLike, PlumesLike, ReadingsLike, ThresholdLike
from fastbilevel.problem.defaults import PenaltyRule, default_penalty
from fastbilevel.problem.pose import LEADERS, Problem, non_negative, pose
from fastbilevel.problem.selection import Bounds
from fastbilevel.rates.diagnostics import rival_rate
from fastbilevel.search.best_cell import best_cell
from fastbilevel.search.block_solver import BlockBest, objective
from fastbilevel.search.reconstruction import Reconstruction
from fastbilevel_kernels.leader.goal import Goal


def reconstruct(
    plumes: PlumesLike,
    readings: ReadingsLike,
    *,
    weight: str = "smooth",
    threshold: ThresholdLike | None = None,
    penalty: float | None = None,
    mask: MaskLike | None = None,
    ground: bool = False,
    bounds: Bounds | None = None,
    source_diameter: float | None = None,
    leader: str = "linear",
    noise: float | None = None,
) -> Reconstruction:
    """Find where the gas was released, and at what rate.

    In each cell the rate q >= 0 minimises the misfit ``f = sum((d - q a)**2 / sigma(q a)**2)``,
    for readings d and the cell's plume values a. The cell with the least ``f + penalty * q``
    wins; of tied cells, the first.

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
    threshold : float, one a sensor, or mapping by name, optional
        The detection limit, in the readings' units. None takes the limits that the readings
        state, and otherwise a guess from the least reading above 0.
    penalty : float, optional
        The cost of a unit of rate, which keeps a huge, distant source from winning by a hair.
        None chooses one that does not depend on the units.
    mask : boolean array that broadcasts against the grid, optional
        True where the source may be.
    ground : bool
        Search the lowest layer alone.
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
) -> Reconstruction:
    """`reconstruct` for a problem that is already posed."""
    if not isinstance(leader, str) or leader not in LEADERS:
        raise InputError(f"leader must be one of {join_names(LEADERS)}, not {leader!r}")
    if noise is not None and (noise := non_negative(noise, "noise")) == 0:
        raise InputError("noise must be above 0: 0.3 stands for errors of about 30%")
    problem.require_detection()
    if penalty is None:
        penalty = default_penalty(problem.observed, problem.weight)
    if isinstance(penalty, PenaltyRule):
        best, penalty = _choose_penalty(problem, penalty)
        if best is None or leader != "linear":
            best = best_cell(problem, Goal.linear(penalty), leader, check=False)
    else:
        penalty = non_negative(penalty, "penalty")
        best = best_cell(problem, Goal.linear(penalty), leader)
    if best is None or not (any(best.rates) or _is_explained(problem, penalty, leader)):
        raise InputError(_why_no_cell(problem, best))
    return _result(problem, best, penalty, leader, noise)


def _choose_penalty(problem: Problem, rule: PenaltyRule) -> tuple[BlockBest | None, float]:
    """The penalty by the rule, with its best cell if the same pass proves that one."""
    if rule.power == 0:
        return best_cell(problem, Goal.linear(), "linear"), 0.0
    # Any cell that all sensors see has a misfit below their count; rate 0 must stay out of reach.
    with np.errstate(over="ignore"):
        at_zero = float(np.sum((problem.observed / problem.thresholds) ** 2))
    cap = math.inf if problem.weight == "linear" else at_zero / 2
    if problem.weight != "constant":
        cap = min(cap, 2.0 * len(problem.observed))
    best = best_cell(problem, Goal.power_law(rule.power, rule.floor, cap), "linear")
    if best is None:
        return None, 0.0
    cost = rule.power * (best.misfit + rule.floor)
    return best if best.misfit + cost < cap else None, cost / sum(best.rates)


def _is_explained(problem: Problem, penalty: float, leader: str) -> bool:
    """Whether a rate of 0 won only through the objective, and some cell does better than it."""
    if penalty == 0 and leader == "linear":
        return False
    free = best_cell(problem, Goal.linear(), "linear", check=False)
    return free is not None and any(free.rates)


def _why_no_cell(problem: Problem, best: BlockBest | None) -> str:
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
    problem: Problem, best: BlockBest, penalty: float, leader: str, noise: float | None
) -> Reconstruction:
    values, rates, rate = np.maximum(best.plume_values, 0.0), np.array(best.rates), sum(best.rates)
    plain_rates, warnings = rates / problem.rate_scale, []
    rival = rival_rate(values, problem.observed, problem.thresholds, problem.weight, plain_rates)
    if rival is not None:
        other = rival.rates.sum() * problem.rate_scale
        warnings.append(
            f"a second rate fits this cell about as well: {other:.4g} "
            f"with misfit {rival.misfit:.4g}, beside {rate:.4g} with {best.misfit:.4g}"
        )
        warn(warnings[0])
    return Reconstruction(
        index=best.cell,
        location=problem.plumes.grid.location(best.cell),
        rate=rate,
        rates=rates,
        rate_units=problem.rate_units,
        misfit=best.misfit,
        objective=objective(leader, penalty, best.misfit, rate),
        sensors=problem.sensors,
        observed=problem.observed,
        predicted=values @ plain_rates,
        weight=problem.weight,
        threshold=problem.threshold,
        penalty=penalty,
        leader=leader,
        problem=problem,
        plume_values=values,
        _noise=noise,
        _warnings=tuple(warnings),
    )
