"""What the leader minimises, and what a bound on it implies for a cell's misfit and rate."""

import math
from typing import NamedTuple

from fastbilevel_kernels.jit import lane_inline

# Bounds are loosened by this share, which covers the follower's tolerance and all rounding.
_SLACK = 1e-9


class Goal(NamedTuple):
    """With `power` 0, the objective misfit + `penalty` * rate.

    Otherwise (misfit + `floor`) * rate ** `power`, over the cells with a rate above 0. Cells with
    a misfit above `cap` are left out.
    """

    penalty: float = 0.0
    power: float = 0.0
    floor: float = 0.0
    cap: float = math.inf


@lane_inline
def score(goal: Goal, misfit: float, rate: float) -> float:
    """The objective; inf or NaN for a cell that cannot be chosen."""
    if misfit > goal.cap:
        return math.inf
    if goal.power == 0.0:
        return misfit + goal.penalty * rate
    return (misfit + goal.floor) * rate**goal.power if rate > 0.0 else math.inf


@lane_inline
def greatest_misfit(goal: Goal, bound: float, least_rate: float) -> float:
    """No cell with at least this rate and a greater misfit scores `bound` or less."""
    bound *= 1.0 + _SLACK
    if least_rate == math.inf:
        return -1.0
    if bound == math.inf or (goal.power > 0.0 and least_rate == 0.0):
        return goal.cap
    if goal.power == 0.0:
        return min(goal.cap, bound - goal.penalty * least_rate)
    return min(goal.cap, bound / least_rate**goal.power - goal.floor)


@lane_inline
def greatest_rate(goal: Goal, bound: float) -> float:
    """No cell with a greater rate scores `bound` or less."""
    bound *= 1.0 + _SLACK
    if goal.power > 0.0:
        return (bound / goal.floor) ** (1.0 / goal.power)
    return bound / goal.penalty if goal.penalty > 0.0 else math.inf
