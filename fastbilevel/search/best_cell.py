"""The leader's search for the best cell, under a stated penalty or a rule that chooses one.

It is fed with blocks from memory, disk, an index or a cluster.
"""

import math
from typing import NamedTuple

import numpy as np

from fastbilevel.inputs.lazy import box_size, is_dask
from fastbilevel.inputs.plumes import Plumes
from fastbilevel.problem.blocks import (
    ALL_ALLOWED,
    COPIED_VALUES,
    IN_PLACE_VALUES,
    Block,
    Extremes,
    blocks,
    frozen,
    in_memory_order,
    read_block,
    warn_of_undershoot,
)
from fastbilevel.problem.pose import Problem
from fastbilevel.search.block_solver import BlockBest, Solver
from fastbilevel.search.dask_chunks import search_chunks
from fastbilevel_kernels.leader.goal import Goal

# Cells in a block that is solved whole; its maps have to fit in memory too.
_SOLVED_CELLS = 1 << 19
# Each value of a scattered cell is a trip to memory.
_SAMPLES = 512
_SAMPLED_VALUES = 1 << 16
# The screen takes seconds to compile, so a process solves its first few small searches whole.
_values_before_screening = 1 << 21


class PenaltyRule(NamedTuple):
    """Pick the cell with the least ``(misfit + floor) * rate**power``.

    That cell also has the least ``misfit + penalty * rate`` for the tangent
    ``penalty = power * (misfit + floor) / rate``, so one pass finds the cell and the penalty.
    It does not depend on the units.
    """

    power: float
    floor: float


class IndexedPlumes(Plumes):
    """Plumes that can find their best cell without reading them all: the base of `PlumeIndex`."""

    def _serves(self, plumes: Plumes) -> bool:
        """Whether `_search` takes `plumes`, which are these, or these over the cells' sizes."""
        raise NotImplementedError

    def _search(
        self, problem: Problem, solver: Solver, goal: Goal, extremes: Extremes, bound: float
    ) -> BlockBest | None:
        raise NotImplementedError


def default_penalty(weight: str) -> PenaltyRule:
    """The rule by which the leader prefers small rates: ten times the rate must fit 5% better.

    `python -m bench.studies.defaults_study` compares it with other rules.
    """
    return PenaltyRule(0.0, 0.0) if weight == "constant" else PenaltyRule(0.02, 0.03)


def penalised_best_cell(
    problem: Problem, penalty: float | PenaltyRule, leader: str, check: bool = True
) -> tuple[BlockBest | None, float]:
    """The best cell and the penalty in force. A rule goes by the total release.

    `check` asks for the warning about negative plume values.
    """
    if not isinstance(penalty, PenaltyRule):
        return best_cell(problem, Goal.linear(penalty), leader, check), penalty
    if penalty.power == 0:
        return best_cell(problem, Goal.linear(), leader, check), 0.0
    if problem.totals is None or not problem.totals.vary:
        return _best_by_rule(problem, penalty, leader, check)
    best, total_penalty = _best_by_rule(problem.by_total(), penalty, leader, check)
    if best is None:
        return None, total_penalty
    size = problem.totals.size(best.cell)
    factor = size * problem.totals.factor
    rates = np.divide(best.rates, factor)
    values = np.multiply(best.plume_values, size)
    best = best._replace(rates=tuple(rates.tolist()), plume_values=values.tolist())
    return best, total_penalty * factor


def _best_by_rule(
    problem: Problem, rule: PenaltyRule, leader: str, check: bool
) -> tuple[BlockBest | None, float]:
    """One pass finds the rule's cell and its tangent penalty, and mostly proves that cell best."""
    goal = goal_of(problem, rule)
    best = best_cell(problem, goal, "linear", check)
    penalty = 0.0
    if best is not None:
        cost = rule.power * (best.misfit + rule.floor)
        penalty = cost / sum(best.rates)
        if leader == "linear" and best.misfit + cost < goal.cap:
            return best, penalty
    return best_cell(problem, Goal.linear(penalty), leader, check=False), penalty


def goal_of(problem: Problem, rule: PenaltyRule) -> Goal:
    """The rule's objective, with a cap on the misfit that keeps a rate of 0 out of reach.

    The cap is half the misfit of no release. A cell that all sensors see has a misfit below
    their count, so twice the count serves too.
    """
    b = problem.observed / problem.thresholds
    cap = math.inf if problem.weight == "linear" else float(b.dot(b)) / 2
    if problem.weight != "constant":
        cap = min(cap, 2.0 * len(b))
    return Goal.power_law(rule.power, rule.floor, cap)


def best_cell(
    problem: Problem, goal: Goal, leader: str, check: bool = True, bound: float = math.inf
) -> BlockBest | None:
    """The cell with the least score, or None if none can be chosen or scores up to `bound`.

    `check` asks for the warning about negative plume values, which a repeated search leaves out.
    """
    # A repeated search for a stated score rules out most cells by a few plumes.
    solver = Solver(problem, checked=not check and bound < math.inf)
    extremes = Extremes(problem.sensors)
    plumes = problem.plumes
    # An index may also serve its plumes once `Problem.by_total` has divided them.
    index, _ = getattr(plumes, "divided_from", (plumes, None))
    if isinstance(index, IndexedPlumes) and index._serves(plumes) and solver.can_screen(leader):
        best = index._search(problem, solver, goal, extremes, bound)
    elif is_dask(plumes.values):
        best = search_chunks(problem, goal, leader, extremes)
    else:
        best = _search_blocks(problem, solver, goal, leader, extremes, bound)
    if check:
        warn_of_undershoot(problem, extremes)
    return best if best and best.score <= bound else None


def _search_blocks(
    problem: Problem, solver: Solver, goal: Goal, leader: str, extremes: Extremes, bound: float
) -> BlockBest | None:
    best = None
    most_cells = None
    size = box_size(problem.selection.box) * len(problem.rows)
    screen = solver.can_screen(leader) and _is_worth_screening(size)
    if screen and size <= COPIED_VALUES:  # one block, which needs no planning
        block = read_block(problem.plumes, problem.rows, problem.selection.box, problem.selection)
        return solver.search(block, goal, leader, extremes, bound)
    if not screen:
        most_cells = min(solver.cells_a_step, _SOLVED_CELLS)
    elif bound == math.inf and size > IN_PLACE_VALUES:
        bound = _sampled_bound(problem, solver, goal)
    for block in blocks(problem, "searching", most_cells):
        found = solver.search(block, goal, leader, extremes, bound, screen)
        if found is not None and (best is None or found < best):
            best = found
            bound = min(bound, found.score)
    return best


def _is_worth_screening(values: int) -> bool:
    global _values_before_screening
    _values_before_screening -= values
    return _values_before_screening < 0


def _sampled_bound(problem: Problem, solver: Solver, goal: Goal) -> float:
    """The best score of some scattered cells: the first blocks may all lie far from the source."""
    values = problem.plumes.values
    selection = problem.selection
    if not in_memory_order(values) or not all(isinstance(m, np.ndarray) for m in selection.masks):
        return math.inf
    generator = np.random.default_rng(0)
    shape = problem.plumes.grid.shape
    count = min(_SAMPLES, _SAMPLED_VALUES // len(problem.rows) + 1)
    cells = tuple(generator.integers(part.start, part.stop, count) for part in selection.box)
    columns = np.ravel_multi_index(cells, shape)
    table = values.reshape(len(values), -1)[problem.rows[:, None], columns]
    for mask in selection.masks:
        table[:, np.broadcast_to(mask, shape)[cells] == 0] = np.nan
    rows = np.arange(len(table), dtype=np.int64)
    sample = Block((slice(0, count),), frozen(table), rows, 0, count, ALL_ALLOWED)
    found = solver.search(sample, goal, "linear", Extremes(problem.sensors))
    return math.inf if found is None else found.score
