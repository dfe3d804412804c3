"""What a bound on the objective asks of a cell, and the first test by which cells fail it.

A cell can win only if one rate satisfies every sensor's limits, which takes two products and two
comparisons per value, in the plumes' own precision. Rounding is monotone, so an inequality between
exact products survives it, through underflow and overflow too. Given the least and the greatest
values of a set of cells, the same test throws out the whole set.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from fastbilevel_kernels.follower.sensor_table import SensorTable
from fastbilevel_kernels.jit import lane_helper, lane_inline
from fastbilevel_kernels.leader.goal import Goal, greatest_misfit, greatest_rate
from fastbilevel_kernels.leader.rate_limits import (
    DOWNSCALE,
    LARGEST_FACTOR,
    LOWER,
    OPEN,
    OUTWARD,
    SOME,
    UPPER,
    Limits,
    slot_of,
    step_above,
)
from fastbilevel_kernels.runtime.lanes import (
    Lanes,
    Mask,
    greater,
    greater_by_bits,
    lesser,
    lesser_by_bits,
    multiply_add,
    octave,
)

# Products among the subnormals have too few digits to bound a rate.
_CLEAR_OF_SUBNORMALS = 1e-200
_LN2 = math.log(2.0)


class Allowance(NamedTuple):
    """The misfit left to a cell whose rate is r times the least: see `misfit_allowed`."""

    level: float  # for r = 1
    budget: float
    slope: float
    floor: float
    power: float
    per_least: float  # turns the sum test's rate into r


NO_ALLOWANCE = Allowance(*[0.0] * 6)


class Screen(NamedTuple):
    """The tests for one bound, in cells of a certain least rate. None wins above `cutoff`."""

    cutoff: float
    slot: int
    floor: float  # on scale / q, from the greatest rate that can win; above 0
    allowance: Allowance


@lane_helper
def screen_for(model: SensorTable, goal: Goal, bound: float, limits: Limits, peak: Any) -> Screen:
    """The screen for cells whose plume values are at most `peak`, in the screen's order.

    Its cutoff is below 0 if none of them can win.
    """
    cutoff = greatest_misfit(goal, bound, 0.0)
    least_rate = 0.0
    slot = 0
    for turn in range(3):  # a lower misfit implies a higher least rate, and so a lower misfit again
        slot = slot_of(model, limits, step_above(model, cutoff))
        if turn == 2 or cutoff < 0.0:
            break
        least_rate = _least_rate(limits, slot, peak)
        cutoff = greatest_misfit(goal, bound, least_rate)
    if cutoff >= 0.0:
        cutoff += model.perfect
    unit = limits.misfit_unit
    up = 1.0 + OUTWARD
    down = 1.0 - OUTWARD
    per_power = unit / least_rate**goal.power
    per_least = limits.slots[slot].scale / DOWNSCALE / least_rate * down
    allowance = Allowance(
        (cutoff - model.first) * unit * up + OUTWARD * model.first,
        bound * per_power * up,
        lesser(goal.penalty * least_rate * per_power * down, LARGEST_FACTOR),
        (goal.floor + model.first) * unit * down,
        goal.power * _LN2 * down,
        lesser(per_least, limits.largest) if least_rate and per_least * limits.largest > 1 else 0.0,
    )
    floor = limits.slots[slot].scale / np.float64(greatest_rate(goal, bound)) * down
    floor = lesser(greater(floor, limits.smallest), limits.largest)
    return Screen(cutoff, slot, floor, allowance)


@lane_inline
def _least_rate(limits: Limits, slot: int, peak: Any) -> float:
    """The least rate that meets a slot's limits, if no plume exceeds its `peak`."""
    factors = limits.factors[slot]
    entry = limits.slots[slot]
    highest = math.inf
    for i in range(entry.some):
        highest = greater(peak[i] * factors[SOME, i], highest if i else 0.0)
    for i in range(limits.leading):
        highest = lesser(peak[i] * factors[UPPER, i] + factors[OPEN, i], highest)
    return entry.scale / (greater(highest, _CLEAR_OF_SUBNORMALS) if highest else 0.0)


@lane_inline
def misfit_allowed(allowance: Allowance, times_least: Lanes, one: Lanes) -> Lanes:
    """No less than (budget - slope r) / r^power - floor, from a series that stays below r^power."""
    u = (octave(times_least) - octave(one)) * allowance.power
    grown = multiply_add(multiply_add(multiply_add(u, 1.0 / 6.0, 0.5), u, 1.0), u, 1.0)
    left = (allowance.budget - times_least * allowance.slope) / grown - allowance.floor
    return lesser(left, allowance.level)


@lane_inline
def narrowed(
    lowest: Lanes, highest: Lanes, low: Lanes, high: Lanes, factors: tuple[float, float, float]
) -> tuple[Lanes, Lanes]:
    """Limits on scale / q after one more plume, with values from `low` to `high`."""
    lower, upper, is_open = factors
    # A NaN of either sign wins one of the two and stays, so solid cells drop out. The order among
    # negative values does not matter: `lowest` is never negative, and a negative `highest` is out.
    lowest = greater_by_bits(low * lower, lowest)
    return lowest, lesser_by_bits(multiply_add(high, upper, is_open), highest)


@lane_inline
def factors_of(limits: Limits, slot: int, i: int) -> tuple[float, float, float]:
    factors = limits.factors
    return factors[slot, LOWER, i], factors[slot, UPPER, i], factors[slot, OPEN, i]


@lane_inline
def feasible(lowest: Lanes, highest: Lanes, floor: float) -> Mask:
    """Whether some scale / q lies within the limits, and is at least `floor`."""
    return (lowest <= highest) & (highest >= floor)
