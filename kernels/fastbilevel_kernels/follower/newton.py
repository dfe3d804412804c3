"""Newton's method in u = 1/q inside a bracket, with golden section as its fallback.

A bracket comes from the branch and bound, or from `convex_bracket`, which needs no search.
"""

import math
from typing import NamedTuple

from fastbilevel_kernels.follower.bend import RANGE_MARGIN
from fastbilevel_kernels.follower.misfit_lanes import Cells, Point, derivatives_at
from fastbilevel_kernels.follower.sensor_table import SensorTable
from fastbilevel_kernels.jit import lane_helper, lane_inline
from fastbilevel_kernels.runtime.lanes import (
    Lanes,
    Mask,
    bits,
    get,
    greater,
    lesser,
    magnitude,
    multiply_add,
    splat,
    where,
)

_GOLDEN_SECTION = (3.0 - math.sqrt(5.0)) / 2.0
# The last step is taken unchecked, once the error that it leaves in the rate is below this. That is
# its square, times the step before it if the change in curvature along that one corrects it.
_FINEST_STEP = 1e-10
_SHORTEST_BASELINE = 1e-7
_LONGEST_BASELINE = 0.1
# After this many steps every other one is golden, so that the bracket must shrink.
_PURE_NEWTON_STEPS = 8
_MOST_STEPS = 120
# With less curvature, or over a greater ratio of rates, the branch and bound is the safer way.
_LEAST_CURVATURE = 1e-3
_WIDEST_RATIO = 16.0
# From about this t on, sigma is near enough to t for a first guess.
_NEARLY_LINEAR = 2.5


class Bracket(NamedTuple):
    """Rates with a minimum between them, a first guess, and a lower bound on its misfit."""

    low: Lanes
    high: Lanes
    guess: Lanes
    bound: Lanes


@lane_inline
def convex_bracket(
    model: SensorTable, cells: Cells, low: Lanes, high: Lanes
) -> tuple[Bracket, Mask]:
    """The range with a first guess, and the lanes in which the misfit is convex all over it.

    No misfit is evaluated. In u the strong sensors add a constant curvature, and each weak one no
    less than the least bend that it can have in the range.
    """
    low = low * (1.0 / RANGE_MARGIN)
    high = high * RANGE_MARGIN
    per_high = 1.0 / high
    total = cells.strength * cells.centre * per_high
    squares = total * cells.centre * per_high
    curvature = squares + squares
    for i in range(model.strong):
        sensor = model.sensors[i]
        per_t = where(get(cells.t_per_rate, i) > 0.0, get(cells.rate_per_t, i) * per_high, 0.0)
        least = where(per_t * sensor.crest_t > 1.0, sensor.early_curvature, sensor.least_curvature)
        curvature += greater(per_t * per_t * sensor.least_bend, least)
        # The guess is the Proposition's rate, for the terms that are close to a strong sensor's.
        share = per_t * sensor.b
        if sensor.least_bend <= 0.0:
            share = where(per_t * _NEARLY_LINEAR < 1.0, share, 0.0)
        total += share
        squares = multiply_add(share, share, squares)
    guess = lesser(greater(high * (squares / total), low), high)
    convex = (curvature > _LEAST_CURVATURE) & (high < low * _WIDEST_RATIO)
    return Bracket(low, high, guess, 0.0 * low), convex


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
def _curvature_change(step: Lanes, rates: Lanes, curvatures: Lanes) -> tuple[Lanes, Lanes]:
    """The share by which the curvature changes along a step, and how uncertain that is.

    It is judged from the last point's rate and curvature, each over this point's.
    """
    change = step * rates * (curvatures * rates * rates - 1.0) / (1.0 - rates)
    stride = magnitude(rates - 1.0)
    uncertainty = where(stride > _SHORTEST_BASELINE, greater(stride, magnitude(change)), 1.0)
    return where(uncertainty < _LONGEST_BASELINE, change, 0.0), where(
        uncertainty < _LONGEST_BASELINE, uncertainty, 1.0
    )


@lane_helper
def newton_minimum(
    model: SensorTable, cells: Cells, bracket: Bracket, active: Mask
) -> tuple[Lanes, Lanes]:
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
        error = magnitude(step)  # relative, of the step
        if count:
            change, uncertainty = _curvature_change(
                step, last_rate / rate, last_curvature * per_curvature
            )
            gain = multiply_add(gain, change * (1.0 / 3.0), gain)
            step = multiply_add(step, 0.5 * change, step)
            error *= uncertainty
        newton = rate / (1.0 - step)
        last_rate = rate
        last_curvature = curvature
        # A misfit near 0 needs a finer step, for its own sake.
        done = (curvature > 0.0) & (error * magnitude(step) <= _FINEST_STEP)
        done &= (error * gain <= 1e-12 * misfit) | (magnitude(step) <= _FINEST_STEP)
        least = where(active, where(done, greater(misfit - gain, 0.0), misfit), least)
        low = where(slope > 0.0, rate, low)
        high = where(slope > 0.0, high, rate)
        rate = where(active & done, newton, rate)
        active &= ~done & (high > low * (1.0 + _FINEST_STEP))
        if not bits(active):
            break
        golden = where(
            slope > 0.0, low + _GOLDEN_SECTION * (high - low), high - _GOLDEN_SECTION * (high - low)
        )
        if count < _PURE_NEWTON_STEPS or count % 2:
            golden = where((newton > low) & (newton < high), newton, golden)
        rate = where(active, golden, rate)
    return rate, least
