"""What the leader minimises, and what a bound on it implies for a cell's misfit and rate.

The linear goal is the upper level of Brännström and Persson (arXiv:1607.04804).
"""

import math
from typing import Any, NamedTuple

import numpy as np

from fastbilevel_kernels.jit import lane_inline, lane_kernel
from fastbilevel_kernels.runtime.lanes import lesser

# Bounds are loosened by this share, which covers the follower's tolerance and all rounding.
_SLACK = 1e-9


class Goal(NamedTuple):
    """An objective, and a `cap` on the misfit of a cell."""

    penalty: float = 0.0
    power: float = 0.0
    floor: float = 0.0
    cap: float = math.inf

    @classmethod
    def linear(cls, penalty: float = 0.0) -> "Goal":
        """misfit + `penalty` * rate."""
        return cls(penalty=float(penalty))

    @classmethod
    def power_law(cls, power: float, floor: float, cap: float) -> "Goal":
        """(misfit + `floor`) * rate ** `power`, over the cells with a rate above 0."""
        return cls(power=float(power), floor=float(floor), cap=float(cap))

    def value(self, misfit: Any, rate: Any) -> Any:
        """The objective, for numbers or arrays."""
        return (misfit + self.floor) * rate**self.power + self.penalty * rate

    def admits(self, misfit: Any, rate: Any) -> Any:
        return (misfit <= self.cap) & ((rate > 0.0) | (self.power == 0.0))


_value = lane_inline(Goal.value)
_admits = lane_inline(Goal.admits)


@lane_inline
def score(goal: Goal, misfit: float, rate: float) -> float:
    """The objective; inf or NaN for a cell that cannot be chosen."""
    return _value(goal, misfit, rate) if _admits(goal, misfit, rate) else math.inf


@lane_kernel
def least_score(goal: Goal, misfits: Any, rates: Any) -> tuple[float, int]:
    """And the first cell that has it. NumPy's powers may round otherwise, and break a tie."""
    least = math.inf
    best = 0
    for cell in range(len(rates)):
        value = score(goal, misfits[cell], rates[cell])
        if value < least:
            least = value
            best = cell
    return least, best


@lane_inline
def greatest_misfit(goal: Goal, bound: float, least_rate: float) -> float:
    """No cell with at least this rate and a greater misfit scores `bound` or less."""
    bound *= 1.0 + _SLACK
    if least_rate == math.inf:
        return -1.0
    if bound == math.inf or (goal.power > 0.0 and least_rate == 0.0):
        return goal.cap
    left = bound - goal.penalty * least_rate
    return lesser(goal.cap, left / least_rate**goal.power - goal.floor)


@lane_inline
def greatest_rate(goal: Goal, bound: float) -> float:
    """No cell with a greater rate scores `bound` or less."""
    bound *= 1.0 + _SLACK
    rate = math.inf
    if goal.penalty > 0.0:
        rate = bound / goal.penalty
    if goal.power > 0.0 and goal.floor > 0.0:
        rate = lesser(np.float64(bound / goal.floor) ** (1.0 / goal.power), rate)
    return rate
