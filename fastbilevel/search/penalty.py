"""The leader's search under a stated penalty, or under a rule that chooses one."""

import math

import numpy as np

from fastbilevel.problem.defaults import PenaltyRule
from fastbilevel.problem.pose import Problem
from fastbilevel.search.best_cell import best_cell
from fastbilevel.search.block_solver import BlockBest
from fastbilevel_kernels.leader.goal import Goal


def search(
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
        return _by_rule(problem, penalty, leader, check)
    best, cost = _by_rule(problem.by_total(), penalty, leader, check)
    if best is None:
        return None, cost
    size = problem.totals.size(best.cell)
    factor = size * problem.totals.factor
    rates = np.divide(best.rates, factor)
    values = np.multiply(best.plume_values, size)
    return best._replace(rates=tuple(rates.tolist()), plume_values=values.tolist()), cost * factor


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


def _by_rule(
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
