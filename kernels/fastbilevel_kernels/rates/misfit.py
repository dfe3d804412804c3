"""The misfit of several rates on lanes, and a multiplicative update that lowers it."""

import math

from fastbilevel_kernels.jit import lane_helper, lane_inline
from fastbilevel_kernels.rates.workspace import Table, Workspace
from fastbilevel_kernels.runtime.lanes import (
    Lanes,
    get,
    greater,
    lesser,
    multiply_add,
    put,
    splat,
    where,
)
from fastbilevel_kernels.runtime.smooth_lanes import sigma_on_lanes
from fastbilevel_kernels.status import LINEAR, PIECEWISE, SMOOTH
from fastbilevel_kernels.weights import SMOOTH_IS_LINEAR

TINY = 1e-300
HUGE = 1e300
# No ratio of a reading to a prediction counts as more than this, so that its square is finite.
_GREATEST_RATIO = 1e100


@lane_inline
def _sigma(weight: int, t: Lanes) -> tuple[Lanes, Lanes, Lanes, Lanes]:
    """With constant bands, the compiler drops the steps that a weight does not need."""
    if weight == SMOOTH:
        return sigma_on_lanes(t, -math.inf, SMOOTH_IS_LINEAR)
    if weight == PIECEWISE:
        return sigma_on_lanes(t, 1.0, 1.0)
    if weight == LINEAR:
        return sigma_on_lanes(t, -math.inf, -math.inf)
    return sigma_on_lanes(t, math.inf, math.inf)


@lane_inline
def prediction(work: Workspace, rates: Table, i: int) -> Lanes:
    """Sensor i's t, for `rates` of shape (rate, lane)."""
    m = len(work.readings)
    t = splat(0.0)
    for j in range(work.extent[i]):
        t = multiply_add(get(work.plumes, j * m + i), get(rates, j), t)
    return lesser(HUGE, greater(TINY, t))


@lane_helper
def evaluate(work: Workspace, rates: Table) -> Lanes:
    """The misfit; each sensor's part of Theorem 1 is left in `work`."""
    m = len(work.readings)
    misfit = splat(0.0)
    for i in range(m):
        t = prediction(work, rates, i)
        sigma, slope, sigma2, intercept = _sigma(work.weight, t)
        b = get(work.readings, i)
        inverse = 1.0 / sigma
        g = lesser(_GREATEST_RATIO, (b - t) * inverse)
        residual_slope = lesser(_GREATEST_RATIO, multiply_add(b, slope, intercept) * inverse)
        put(work.predicted, i, t * inverse)
        put(work.inverse, i, inverse)
        put(work.residual, i, g)
        put(work.residual_slope, i, residual_slope)
        put(
            work.curvature,
            i,
            residual_slope * multiply_add(g + g, slope, residual_slope) - g * g * sigma * sigma2,
        )
        misfit = multiply_add(g, g, misfit)
    return misfit


@lane_helper
def rescale(work: Workspace, readings: Table, floor: float, even: bool) -> None:
    """Multiply each rate by the ratio of the negative part of its gradient to the positive part.

    The gradient is that for sigma = max(t, floor). For one rate and no floor the result is the
    Proposition's minimum, so it crosses any number of decades at once, which Newton's method
    cannot. With `even`, an overshot sensor counts as much as a fitted one, as it would if its term
    grew like log t. A rate of 0 stays 0. `readings` has the shape (sensor, lane).
    """
    m = len(readings)
    for i in range(m):
        t = prediction(work, work.rates, i)
        inverse = 1.0 / greater(t, floor)
        ratio = lesser(get(readings, i) * inverse, _GREATEST_RATIO)
        term_weight = inverse if even else where(t < floor, inverse, ratio * inverse)
        term_weight = lesser(term_weight, _GREATEST_RATIO)
        put(work.first, i, term_weight * ratio)
        put(work.second, i, term_weight * (t * inverse))
    for j in range(len(work.rates)):
        up = down = splat(0.0)
        for i in range(m):
            if j < work.extent[i]:
                entry = get(work.plumes, j * m + i)
                up = multiply_add(entry, get(work.first, i), up)
                down = multiply_add(entry, get(work.second, i), down)
        factor = where(down > 0.0, greater(up / down, 1 / _GREATEST_RATIO), 1.0)
        put(work.rates, j, get(work.rates, j) * factor)
