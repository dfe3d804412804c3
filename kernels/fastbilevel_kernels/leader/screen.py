"""The test by which cells that cannot beat a bound are thrown out unsolved.

A cell can win only if one rate satisfies every sensor's limits, which takes two products and two
comparisons a value, in the plumes' own precision. Rounding is monotone, so an inequality between
exact products survives it, through underflow and overflow too. Given the least and the greatest
values of a set of cells, the same test throws out the whole set.
"""

import math
from typing import Any, NamedTuple

from fastbilevel_kernels.follower.sensor_table import SensorTable
from fastbilevel_kernels.jit import lane_helper, lane_inline
from fastbilevel_kernels.leader.goal import Goal, greatest_misfit, greatest_rate
from fastbilevel_kernels.leader.rate_limits import (
    CROWD,
    LOWER,
    OPEN,
    UPPER,
    Limits,
    slot_of,
    step_above,
)
from fastbilevel_kernels.runtime.lanes import (
    Lanes,
    Mask,
    bits,
    greater_by_bits,
    lesser_by_bits,
    load,
    multiply_add,
    splat,
    where,
)

# Products among the subnormals have too few digits to bound a rate.
_CLEAR_OF_SUBNORMALS = 1e-200
# Covers the rounding of a sum of squares and its root.
_MARGIN = 1e-6


class Screen(NamedTuple):
    """The test for one step of misfit: `factors` and `crowd` as in `Limits`."""

    factors: Any
    crowd: float
    # The least scale / q that the penalty allows.
    floor: float


@lane_inline
def screen_for(model: SensorTable, goal: Goal, bound: float, limits: Limits, step: int) -> Screen:
    slot = slot_of(model, limits, step)
    floor = limits.scale[slot] / greatest_rate(goal, bound) if limits.scale[slot] else 0.0
    return Screen(limits.factors[slot], limits.crowd[slot], floor)


@lane_helper
def misfit_cutoff(model: SensorTable, goal: Goal, bound: float, limits: Limits, peak: Any) -> float:
    """The greatest misfit of a winner whose plume values are at most `peak`; below 0 if none."""
    cutoff = greatest_misfit(goal, bound, 0.0)
    for _ in range(2):  # a lower misfit implies a higher least rate, and so a lower misfit again
        slot = slot_of(model, limits, step_above(model, cutoff))
        if limits.scale[slot]:
            least_rate = _least_rate_for_all_sensors(limits, slot, peak)
        else:
            least_rate = _least_rate_for_some_sensor(model, cutoff, peak)
        cutoff = greatest_misfit(goal, bound, least_rate)
        if cutoff < 0.0:
            return cutoff
    return cutoff + model.perfect


@lane_inline
def _least_rate_for_all_sensors(limits: Limits, slot: int, peak: Any) -> float:
    factors, highest = limits.factors[slot], math.inf
    for i in range(len(peak)):
        highest = min(highest, peak[i] * factors[UPPER, i] + factors[OPEN, i])
    return limits.scale[slot] / (max(highest, _CLEAR_OF_SUBNORMALS) if highest else 0.0)


@lane_inline
def _least_rate_for_some_sensor(model: SensorTable, misfit: float, peak: Any) -> float:
    """A least rate where the readings are so faint that each alone allows a rate of 0.

    For a misfit of r^2 times that at rate 0, some sensor's term must fall to (r b)^2. As
    sigma <= 1 + t, its t is then at least b (1 - r) / (1 + r b). `prediction_range` would tighten
    that by bisection, which is too slow for each sensor in each strip.
    """
    at_zero = 0.0
    for i in range(len(peak)):
        at_zero += model.sensors[i].b * model.sensors[i].b
    r = math.sqrt((misfit + model.perfect) / at_zero) + _MARGIN
    if not r < 1.0:
        return 0.0
    least = math.inf
    for i in range(len(peak)):
        b, per_threshold = model.sensors[i].b, model.sensors[i].per_threshold
        if b > 0.0 and peak[i] > 0.0:
            t = b * (1.0 - r) / (1.0 + r * b)
            least = min(least, t / (max(peak[i], _CLEAR_OF_SUBNORMALS) * per_threshold))
    return least * model.rate_scale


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
def factors_of(screen: Screen, i: int) -> tuple[float, float, float]:
    return screen.factors[LOWER, i], screen.factors[UPPER, i], screen.factors[OPEN, i]


@lane_inline
def feasible(lowest: Lanes, highest: Lanes) -> Mask:
    return (lowest <= highest) & (highest > 0.0)


@lane_helper
def passing(screen: Screen, least: Any, greatest: Any, rows: Any, at: int, stop: int) -> int:
    """The bits of the columns from `at` on that pass. For cells, both tables are the plumes."""
    kind = screen.factors.dtype.type
    lowest, highest = splat(kind(screen.floor)), splat(kind(math.inf))
    for i in range(len(rows)):
        low, high = load(least[rows[i]], at, stop), load(greatest[rows[i]], at, stop)
        lowest, highest = narrowed(lowest, highest, low, high, factors_of(screen, i))
    return uncrowded(screen, least, rows, at, stop, highest, feasible(lowest, highest))


@lane_inline
def uncrowded(
    screen: Screen, least: Any, rows: Any, at: int, stop: int, highest: Lanes, alive: Mask
) -> int:
    """The bits of `alive` less those where a crowd of sensors predicts too much at any rate."""
    if not (screen.crowd and bits(alive)):
        return bits(alive)
    count = splat(screen.factors.dtype.type(0))
    for i in range(len(rows)):
        low = load(least[rows[i]], at, stop)
        count = where(low * screen.factors[CROWD, i] > highest, count + 1.0, count)
        if i % 8 == 7 and not bits(alive & (count < screen.crowd)):
            break
    return bits(alive & (count < screen.crowd))
