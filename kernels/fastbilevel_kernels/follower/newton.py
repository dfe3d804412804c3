"""Newton's method in u = 1/q inside a bracket, with golden section as its fallback."""

import math
from typing import NamedTuple

from fastbilevel_kernels.follower.misfit_lanes import Cells, Point, derivatives_at
from fastbilevel_kernels.follower.sensor_table import SensorTable
from fastbilevel_kernels.jit import lane_helper, lane_inline
from fastbilevel_kernels.runtime.lanes import (
    Lanes,
    Mask,
    bits,
    greater,
    magnitude,
    multiply_add,
    splat,
    where,
)

_GOLDEN = (3.0 - math.sqrt(5.0)) / 2.0
# The last step is taken unchecked, once the error that it leaves in the rate is below this. That is
# its square, times the step before it if the change in curvature along that one corrects it.
_FINEST_STEP = 1e-10
_SHORTEST_GUIDE = 1e-7
_LONGEST_GUIDE = 0.1
# After this many steps every other one is golden, so that the bracket must shrink.
_PATIENCE = 8
_MOST_STEPS = 120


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
    span = 1.0 / ratio - 1.0
    rise = low.slope * ratio - high.slope
    share = (0.0 - high.slope) / rise
    mean = rise / span
    start = mean / high.curvature - 1.0
    end = mean / (low.curvature * ratio * ratio) - 1.0
    cubic = share + share * (1.0 - share) * (start * (1.0 - share) - end * share)
    share = where((cubic >= 0.0) & (cubic <= 1.0), cubic, share)
    return high.rate / (1.0 + share * span)


@lane_inline
def _change_along(step: Lanes, rates: Lanes, curvatures: Lanes) -> tuple[Lanes, Lanes]:
    """The share by which the curvature changes along a step, and how uncertain that is.

    It is judged from the last point's rate and curvature, each over this point's.
    """
    bent = step * rates * (curvatures * rates * rates - 1.0) / (1.0 - rates)
    stride = magnitude(rates - 1.0)
    guide = where(stride > _SHORTEST_GUIDE, greater(stride, magnitude(bent)), 1.0)
    return where(guide < _LONGEST_GUIDE, bent, 0.0), where(guide < _LONGEST_GUIDE, guide, 1.0)


@lane_helper
def polish(model: SensorTable, cells: Cells, bracket: Bracket, active: Mask) -> tuple[Lanes, Lanes]:
    """The rate and misfit at the minimum in the bracket, for the `active` lanes."""
    low = bracket.low
    high = bracket.high
    rate = bracket.guess
    least = splat(math.inf)
    last_rate = rate
    last_curvature = splat(0.0)
    for count in range(_MOST_STEPS):
        misfit, slope, curvature = derivatives_at(model, cells, rate)
        per_curvature = 1.0 / curvature
        step = slope * per_curvature
        gain = 0.5 * slope * step
        doubt = magnitude(step)  # the step's relative error
        if count:
            bent, guide = _change_along(step, last_rate / rate, last_curvature * per_curvature)
            gain = multiply_add(gain, bent * (1.0 / 3.0), gain)
            step = multiply_add(step, 0.5 * bent, step)
            doubt *= guide
        newton = rate / (1.0 - step)
        last_rate = rate
        last_curvature = curvature
        # A misfit near 0 needs a finer step, for its own sake.
        done = (curvature > 0.0) & (doubt * magnitude(step) <= _FINEST_STEP)
        done &= (doubt * gain <= 1e-12 * misfit) | (magnitude(step) <= _FINEST_STEP)
        least = where(active, where(done, greater(misfit - gain, 0.0), misfit), least)
        low = where(slope > 0.0, rate, low)
        high = where(slope > 0.0, high, rate)
        rate = where(active & done, newton, rate)
        active &= ~done & (high > low * (1.0 + _FINEST_STEP))
        if not bits(active):
            break
        golden = where(slope > 0.0, low + _GOLDEN * (high - low), high - _GOLDEN * (high - low))
        if count < _PATIENCE or count % 2:
            golden = where((newton > low) & (newton < high), newton, golden)
        rate = where(active, golden, rate)
    return rate, least
