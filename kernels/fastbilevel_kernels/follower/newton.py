"""Newton's method in u = 1/q inside a bracket, with golden section as its fallback."""

import math
from typing import NamedTuple

from fastbilevel_kernels.follower.misfit_lanes import Cells, Point, derivatives_at
from fastbilevel_kernels.follower.sensor_table import SensorTable
from fastbilevel_kernels.jit import lane_inline
from fastbilevel_kernels.runtime.lanes import Lanes, Mask, bits, greater, magnitude, splat, where

_GOLDEN = (3.0 - math.sqrt(5.0)) / 2.0
# The last step is taken unchecked. It leaves the square of this in the rate, and its cube in
# the misfit; a misfit near 0 needs the finer one.
_LAST_STEP, _FINEST_STEP = 1e-5, 1e-10
# After this many steps every other one is golden, so that the bracket must shrink.
_PATIENCE, _MOST_STEPS = 8, 120


class Bracket(NamedTuple):
    """Rates with a minimum between them, a first guess, and a lower bound on its misfit."""

    low: Lanes
    high: Lanes
    guess: Lanes
    bound: Lanes


@lane_inline
def first_guess(low: Point, high: Point) -> Lanes:
    """Where the slope in u is 0, by inverse Hermite interpolation or else by the secant."""
    ratio = low.rate / high.rate
    span, rise = 1.0 / ratio - 1.0, low.slope * ratio - high.slope
    share = (0.0 - high.slope) / rise
    mean = rise / span
    start, end = mean / high.curvature - 1.0, mean / (low.curvature * ratio * ratio) - 1.0
    cubic = share + share * (1.0 - share) * (start * (1.0 - share) - end * share)
    share = where((cubic >= 0.0) & (cubic <= 1.0), cubic, share)
    return high.rate / (1.0 + share * span)


@lane_inline
def polish(model: SensorTable, cells: Cells, bracket: Bracket, active: Mask) -> tuple[Lanes, Lanes]:
    """The rate and misfit at the minimum in the bracket, for the `active` lanes."""
    low, high, rate = bracket.low, bracket.high, bracket.guess
    least = splat(math.inf)
    for count in range(_MOST_STEPS):
        misfit, slope, curvature = derivatives_at(model, cells, rate)
        step = slope / curvature
        gain = 0.5 * slope * step
        newton = rate / (1.0 - step)
        size = magnitude(step)
        done = (curvature > 0.0) & (size <= _LAST_STEP)
        done &= (gain <= 1e-7 * misfit) | (size <= _FINEST_STEP)
        least = where(active, where(done, greater(misfit - gain, 0.0), misfit), least)
        low, high = where(slope > 0.0, rate, low), where(slope > 0.0, high, rate)
        rate = where(active & done, newton, rate)
        active &= ~done & (high > low * (1.0 + _FINEST_STEP))
        if not bits(active):
            break
        golden = where(slope > 0.0, low + _GOLDEN * (high - low), high - _GOLDEN * (high - low))
        if count < _PATIENCE or count % 2:
            golden = where((newton > low) & (newton < high), newton, golden)
        rate = where(active, golden, rate)
    return rate, least
