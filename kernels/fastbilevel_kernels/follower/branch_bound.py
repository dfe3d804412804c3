"""The global minimum of the misfit between two rates, by branch and bound on WIDTH cells at once.

An interval is dropped once its lower bound reaches the least misfit seen, or once it is convex
with no minimum inside. A convex one with a minimum goes to Newton's method. Any other is split.

All lanes walk one tree, left to right, each with rates of its own, and a lane sits out the nodes
that it does not need. Neighbouring cells need nearly the same nodes.
"""

import math
from typing import Any

from fastbilevel_kernels.follower.misfit_lanes import Cells, Point, bound_between, point_at
from fastbilevel_kernels.follower.newton import Bracket, first_guess, newton_minimum
from fastbilevel_kernels.follower.sensor_table import SensorTable
from fastbilevel_kernels.jit import lane_helper, lane_inline
from fastbilevel_kernels.runtime.lanes import (
    Lanes,
    Mask,
    bits,
    from_octave,
    get,
    lesser,
    octave,
    put,
    splat,
    where,
)

# The misfit found is within this share of the global minimum.
TOLERANCE = 1e-10
# Misfits this close are a tie, which the lesser rate wins.
_TIE = 1e-12
# Interval widths, in octaves of the rate.
_NEWTON_WIDTH = 2.0
_FINEST_WIDTH = 2.0**-34
_END_PIECE = 1.5
# Cutting ends off 2048 octaves takes under 40 levels, and halving down to the finest 40 more.
_DEPTH = 96
# The fields of a `Point`, and then the lanes that need the interval which ends there.
_ROWS_A_LEVEL = 8
STACK_ROWS = _DEPTH * _ROWS_A_LEVEL


@lane_helper
def least_between(
    model: SensorTable, cells: Cells, low: Lanes, high: Lanes, live: Mask, cutoff: Lanes, stack: Any
) -> tuple[Lanes, Lanes]:
    """The best rate and its misfit in the `live` lanes.

    Where the least misfit exceeds `cutoff`, the result is only some misfit above `cutoff`.
    `stack` is scratch of shape (STACK_ROWS, lane).
    """
    _push(model, cells, high, stack, 0)
    _push(model, cells, low, stack, 1)
    left = _point_on(stack, 1)
    right = _point_on(stack, 0)
    top = 0
    seen_rate, seen = _better(low, left.under + left.over, high, right.under + right.over, live)
    _set_needed(stack, 0, live)
    best_rate = low
    best = splat(math.inf)
    # Newton waits for the end of the walk, so that all lanes take their steps together.
    waiting = Bracket(high, high, high, best)
    while top >= 0:
        right = _point_on(stack, top)
        bound, convex = bound_between(left, right)
        has_minimum = (left.slope > 0.0) & (right.slope <= 0.0)
        # A minimum that ties is followed too: it may have the lesser rate, or be the only one.
        wanted = bound <= lesser(
            seen * where(has_minimum, 1.0 + TOLERANCE, 1.0 - TOLERANCE), cutoff
        )
        wanted &= _needed(stack, top) & (has_minimum | (~convex & (seen > model.perfect)))
        if not bits(wanted):
            left = right
            top -= 1
            continue
        start = octave(left.rate)
        width = octave(right.rate) - octave(left.rate)
        small_enough = (convex & (width <= _NEWTON_WIDTH)) | (width <= _FINEST_WIDTH)
        ready = wanted & small_enough & has_minimum
        split = wanted & ~small_enough
        if bits(ready):
            displaced = ready & (waiting.bound <= seen * (1.0 + TOLERANCE))
            if bits(displaced):
                best_rate, best = _solve_and_keep_better(
                    model, cells, waiting, displaced, best_rate, best
                )
                seen = lesser(best, seen)
            waiting = Bracket(
                where(ready, left.rate, waiting.low),
                where(ready, right.rate, waiting.high),
                where(ready, first_guess(left, right), waiting.guess),
                where(ready, bound, waiting.bound),
            )
        if bits(split):
            # Minima lie near the ends of a wide interval, so a piece comes off its lower end.
            piece = lesser(0.5 * width, _END_PIECE + 0.125 * width)
            offset = where(left.under + left.over < right.under + right.over, piece, width - piece)
            rate = where(split, from_octave(start + offset), right.rate)
            _set_needed(stack, top, split)
            top += 1
            _push(model, cells, rate, stack, top)
            _set_needed(stack, top, split)
            middle = _point_on(stack, top)
            seen_rate, seen = _better(seen_rate, seen, rate, middle.under + middle.over, split)
        else:
            left = right
            top -= 1
    remaining = waiting.bound <= seen * (1.0 + TOLERANCE)
    if bits(remaining):
        best_rate, best = _solve_and_keep_better(model, cells, waiting, remaining, best_rate, best)
    # A point that was merely passed wins only at an end of the range, or on a level stretch.
    passed = seen * (1.0 + _TIE) + model.perfect < best
    return where(passed, seen_rate, best_rate), where(passed, seen, best)


@lane_inline
def _solve_and_keep_better(
    model: SensorTable, cells: Cells, bracket: Bracket, active: Mask, best_rate: Lanes, best: Lanes
) -> tuple[Lanes, Lanes]:
    rate, misfit = newton_minimum(model, cells, bracket, active)
    return _better(best_rate, best, rate, misfit, active)


@lane_inline
def _better(
    rate: Lanes, misfit: Lanes, other_rate: Lanes, other: Lanes, active: Mask
) -> tuple[Lanes, Lanes]:
    wins = active & (other < misfit * where(other_rate < rate, 1.0 + _TIE, 1.0 - _TIE))
    return where(wins, other_rate, rate), where(wins, other, misfit)


@lane_helper
def _push(model: SensorTable, cells: Cells, rate: Lanes, stack: Any, level: int) -> None:
    point = point_at(model, cells, rate)
    row = level * _ROWS_A_LEVEL
    for field in range(len(point)):
        put(stack, row + field, point[field])


@lane_inline
def _point_on(stack: Any, level: int) -> Point:
    row = level * _ROWS_A_LEVEL
    rate = get(stack, row)
    under = get(stack, row + 1)
    over = get(stack, row + 2)
    slope = get(stack, row + 3)
    curvature = get(stack, row + 4)
    return Point(rate, under, over, slope, curvature, get(stack, row + 5), get(stack, row + 6))


@lane_inline
def _set_needed(stack: Any, level: int, lanes: Mask) -> None:
    """Note which lanes need the interval that ends at this level's point."""
    put(stack, level * _ROWS_A_LEVEL + 7, where(lanes, 1.0, 0.0))


@lane_inline
def _needed(stack: Any, level: int) -> Mask:
    return get(stack, level * _ROWS_A_LEVEL + 7) > 0.0
