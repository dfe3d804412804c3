"""Limits on one sensor's prediction t: where its term is below a level, and at the best rate.

A level is met between two roots of g(t) = (b - t) / sigma(t). At the best rate of any cell there
are levels that no term can exceed. For the smooth weight, further limits come from the terms'
slopes in the log of the rate, which must sum to 0 at a minimum:

    t h'(t) = -2 g (t / sigma) (1 + g sigma')

As t grows, g and sigma - t fall, while t / sigma and sigma' rise.
"""

import math

from fastbilevel_kernels.jit import lane_helper, lane_inline
from fastbilevel_kernels.runtime.lanes import greater, lesser
from fastbilevel_kernels.runtime.smooth_lanes import smooth_sigma
from fastbilevel_kernels.status import CONSTANT, LINEAR, SMOOTH
from fastbilevel_kernels.weights import SMOOTH_IS_LINEAR

# Limits are widened by this share, far more than their rounding error.
_MARGIN = 1e-9
_BISECTIONS = 10
# No term rises faster than this, which a reading of 0 nearly attains.
_STEEPEST_RISE = 0.79
# Sigma is at most 1 + NEAR_GROWTH t^2, which near 0 says more than its excess over t does.
NEAR_GROWTH = 0.28
_ROUNDS = 4


@lane_helper
def prediction_range(weight: int, b: float, level: float) -> tuple[float, float]:
    """An interval that holds every t >= 0 whose term is at most `level`. It may end at inf."""
    g = math.sqrt(level) * (1.0 + _MARGIN)
    least = _prediction_at(weight, b, g) * (1.0 - _MARGIN)
    greatest = _prediction_at(weight, b, -g) * (1.0 + _MARGIN)
    return least, greatest


@lane_helper
def _prediction_at(weight: int, b: float, g: float) -> float:
    """The t at which g(t) = `g`, or 0 or inf if none; any error is away from b."""
    if weight == CONSTANT:
        return greater(b - g, 0.0)
    if g <= -1.0:
        return math.inf
    if weight == LINEAR:
        return b / (1.0 + g)
    if g >= b:
        return 0.0
    piecewise = b - g if b - g < 1.0 else b / (1.0 + g)
    if weight != SMOOTH or piecewise >= SMOOTH_IS_LINEAR:
        return piecewise
    # max(1, t) <= sigma <= 1 + t brackets the root.
    inner = piecewise
    outer = lesser((b - g) / (1.0 + g), SMOOTH_IS_LINEAR)
    for _ in range(_BISECTIONS):
        middle = 0.5 * (inner + outer)
        if abs(b - middle) < abs(g) * smooth_sigma(middle)[0]:
            inner = middle
        else:
            outer = middle
    return outer


@lane_helper
def steepest_rise(b: float) -> float:
    """No less than the greatest slope of a term. Past b that is at most 1 / (2 sigma'(b))."""
    if b < 1.0:
        return _STEEPEST_RISE
    return lesser(0.5 / smooth_sigma(b)[1], _STEEPEST_RISE)


@lane_helper
def least_prediction(b: float, level: float, rise: float) -> float:
    """Below this t a term exceeds `level`, or falls faster than the others can `rise`."""
    g = math.sqrt(level)
    if g >= b:
        return 0.0
    t = b / (1.0 + g)
    if t < SMOOTH_IS_LINEAR:
        t = _prediction_below(b, g, 1.0)
    for _ in range(_ROUNDS if t < SMOOTH_IS_LINEAR else 1):
        # From t on, the slope is below -rise for as long as g stays above this root.
        value, slope, _ = smooth_sigma(t)
        needed = rise * value / t
        g = lesser(needed / (1.0 + math.sqrt(1.0 + 2.0 * needed * slope)), g)
        t = greater(_prediction_below(b, g, value - t), t)
    return t * (1.0 - _MARGIN)


@lane_inline
def _prediction_below(b: float, g: float, excess: float) -> float:
    """A t no further than where g(t) = `g`, if sigma - t is at most `excess` there."""
    near = 2.0 * (b - g) / (1.0 + math.sqrt(1.0 + 4.0 * NEAR_GROWTH * g * (b - g)))
    return greater((b - g * excess) / (1.0 + g), near)


@lane_inline
def furthest_prediction(b: float, faint_total: float) -> float:
    """A t which not all sensors exceed, leaving out the faint ones, whose b^2 sum to under 1.

    The faint ones can gain at most `faint_total` from a greater rate, so some other sensor's term
    is no greater than that. Nor can that term rise faster than theirs fall.
    """
    value = smooth_sigma(b)[0]
    g = math.sqrt(faint_total)  # in size
    # Since sigma' <= t, a faint term falls by at most (b^2 / 2) (1 + b^2 / 4).
    fall = 0.5 * faint_total * (1.0 + 0.25 * faint_total)
    # Past b this term rises by at least 2 g (1 - g) b / sigma(b).
    needed = 0.5 * fall * value / b
    if g * (1.0 - g) > needed:
        g = 2.0 * needed / (1.0 + math.sqrt(1.0 - 4.0 * needed))
    return (b + g * (value - b)) / (1.0 - g) * (1.0 + _MARGIN)


@lane_inline
def piecewise_predictions(b: float, level: float, faint_total: float) -> tuple[float, float]:
    """The least and the furthest prediction for the piecewise weight, by the levels alone."""
    below = math.sqrt(level) * (1.0 + _MARGIN)
    above = math.sqrt(faint_total)
    least = greater(lesser(b - below, b / (1.0 + below)), 0.0)
    return least * (1.0 - _MARGIN), greater(b + above, b / (1.0 - above)) * (1.0 + _MARGIN)
