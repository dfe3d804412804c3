"""A proof, without evaluating the misfit, that it has one minimum between two rates.

In u = 1/q the strong sensors add a constant curvature, and each weak one no less than the least
bend that it can have in the range. If the sum is positive, Newton's method needs no search first.
"""

from fastbilevel_kernels.follower.bend import LEEWAY
from fastbilevel_kernels.follower.misfit_lanes import Cells
from fastbilevel_kernels.follower.newton import Bracket
from fastbilevel_kernels.follower.sensor_table import SensorTable
from fastbilevel_kernels.jit import lane_inline
from fastbilevel_kernels.runtime.lanes import Lanes, Mask, get, greater, lesser, multiply_add, where

# With less curvature, or over a greater ratio of rates, the search is the safer way.
_LEAST_CURVATURE = 1e-3
_WIDEST = 16.0
# From about this t on, sigma is near enough to t for a first guess.
_NEARLY_LINEAR = 2.5


@lane_inline
def convex_bracket(
    model: SensorTable, cells: Cells, low: Lanes, high: Lanes
) -> tuple[Bracket, Mask]:
    """The range with a first guess, and the lanes in which the misfit is convex all over it."""
    low, high = low * (1.0 / LEEWAY), high * LEEWAY  # so that no minimum lies on an end
    per_high = 1.0 / high
    total = cells.pull * cells.centre * per_high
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
    convex = (curvature > _LEAST_CURVATURE) & (high < low * _WIDEST)
    return Bracket(low, high, guess, 0.0 * low), convex
