"""The misfit of several rates on lanes, and a multiplicative update that lowers it."""

from fastbilevel_kernels.jit import lane_helper, lane_inline
from fastbilevel_kernels.rates.workspace import Table, Workspace
from fastbilevel_kernels.runtime.lanes import (
    Lanes,
    bits,
    get,
    greater,
    lesser,
    multiply_add,
    put,
    splat,
    where,
)
from fastbilevel_kernels.runtime.smooth_lanes import sigma_excess
from fastbilevel_kernels.weights import LINEAR, PIECEWISE, SMOOTH, SMOOTH_IS_LINEAR

TINY = 1e-300
HUGE = 1e300
# No ratio of a reading to a prediction counts as more than this, so that its square is finite.
_GREATEST_RATIO = 1e100


@lane_inline
def _shape(weight: int, t: Lanes) -> tuple[Lanes, Lanes, Lanes, Lanes]:
    """Sigma, its two derivatives, and sigma - t sigma'."""
    zero = splat(0.0)
    one = splat(1.0)
    if weight == SMOOTH:
        if not bits(t < SMOOTH_IS_LINEAR):
            return t, one, zero, zero
        excess, deficit, curvature = sigma_excess(lesser(t, SMOOTH_IS_LINEAR))
        return t + excess, 1.0 - deficit, curvature, multiply_add(t, deficit, excess)
    if weight == PIECEWISE:
        return greater(t, 1.0), where(t < 1.0, zero, one), zero, where(t < 1.0, one, zero)
    if weight == LINEAR:
        return t, one, zero, zero
    return one, zero, zero, one


@lane_inline
def prediction(work: Workspace, rates: Table, i: int) -> Lanes:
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
        sigma, slope, bend, intercept = _shape(work.weight, t)
        b = get(work.readings, i)
        inverse = 1.0 / sigma
        g = lesser(_GREATEST_RATIO, (b - t) * inverse)
        lever = lesser(_GREATEST_RATIO, multiply_add(b, slope, intercept) * inverse)
        put(work.predicted, i, t * inverse)
        put(work.inverse, i, inverse)
        put(work.residual, i, g)
        put(work.lever, i, lever)
        put(work.curvature, i, lever * multiply_add(g + g, slope, lever) - g * g * sigma * bend)
        misfit = multiply_add(g, g, misfit)
    return misfit


@lane_helper
def rescale(work: Workspace, readings: Table, floor: float, even: bool) -> None:
    """Multiply each rate by the ratio of the pulls upward and downward on it.

    The pulls are those of sigma = max(t, floor). For one rate and no floor the result is the
    Proposition's minimum, so it crosses any number of decades at once, which Newton's method
    cannot. With `even`, an overshot sensor pulls as hard as a fitted one, as it would if its term
    grew like log t. A rate of 0 stays 0.
    """
    m = len(readings)
    for i in range(m):
        t = prediction(work, work.rates, i)
        inverse = 1.0 / greater(t, floor)
        ratio = lesser(get(readings, i) * inverse, _GREATEST_RATIO)
        pull = inverse if even else where(t < floor, inverse, ratio * inverse)
        pull = lesser(pull, _GREATEST_RATIO)
        put(work.first, i, pull * ratio)
        put(work.second, i, pull * (t * inverse))
    for j in range(len(work.rates)):
        up = down = splat(0.0)
        for i in range(m):
            if j < work.extent[i]:
                entry = get(work.plumes, j * m + i)
                up = multiply_add(entry, get(work.first, i), up)
                down = multiply_add(entry, get(work.second, i), down)
        factor = where(down > 0.0, greater(up / down, 1 / _GREATEST_RATIO), 1.0)
        put(work.rates, j, get(work.rates, j) * factor)
