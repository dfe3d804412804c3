"""Every local minimum of the follower for one rate, by interval arithmetic.

With t = q k the prediction and b the reading, both in thresholds, write p = t / sigma,
r = b / sigma, u = t sigma' / sigma, e = 1 - u and v = t^2 sigma'' / sigma. Then

    g = r - p,   h = r u + p e,   q f' / 2 = -sum g h,   q^2 f'' / 2 = sum h^2 + 2 g h u - g^2 v.

p and u rise with t, r and e fall, and sigma'' has one peak, so the two ends of an interval bound
f' and f'' all over it. The range is split until one of them keeps its sign on each piece. A piece
then holds a minimum exactly if f' is negative at its left end and not at its right.
"""

import math

import numpy as np
from numpy.typing import NDArray

from fastbilevel_kernels.jit import helper, kernel
from fastbilevel_kernels.weights import CURVATURE_AT_ZERO, SLOPE_FACTOR, sigma_and_intercept

Vector = NDArray[np.float64]

LEAST_RATE = 1e-300
GREATEST_RATE = 1e300
# Stationary points nearer to each other than this, relatively, are not told apart.
RESOLUTION = 1e-9
# Room for the right ends that wait, one for each halving of the range of log q.
STACK_SIZE = 64

_PEAK_AT = math.sqrt(1.0 - CURVATURE_AT_ZERO / (2.0 * SLOPE_FACTOR))
_PEAK = 2.0 * SLOPE_FACTOR * math.exp(-(_PEAK_AT**2))
_GREATEST_T = 1e300


@helper
def _ratios(weight: int, b: float, t: float) -> tuple[float, float, float, float, float]:
    """p, r, u, e and sigma''."""
    value, slope, curvature, intercept = sigma_and_intercept(weight, t)
    p = t / value
    return p, b / value, p * slope, intercept / value, curvature


@helper
def _misfit_and_slope(weight: int, k: Vector, b: Vector, q: float) -> tuple[float, float]:
    """f and q f' / 2."""
    misfit = slope = 0.0
    for i in range(len(k)):
        p, r, u, e, _ = _ratios(weight, b[i], min(q * k[i], _GREATEST_T))
        misfit += (r - p) * (r - p)
        slope -= (r - p) * (r * u + p * e)
    return misfit, slope


@helper
def _has_fixed_sign(weight: int, k: Vector, b: Vector, left: float, right: float) -> bool:
    """Whether f is certain to be monotone, convex or concave from `left` to `right`."""
    gh_sum_low = gh_sum_high = curvature_low = curvature_high = 0.0
    for i in range(len(k)):
        t0 = min(left * k[i], _GREATEST_T)
        t1 = min(right * k[i], _GREATEST_T)
        p0, r0, u0, e0, c0 = _ratios(weight, b[i], t0)
        p1, r1, u1, e1, c1 = _ratios(weight, b[i], t1)
        g_low = r1 - p1
        g_high = r0 - p0
        h_low = r1 * u0 + p0 * e1
        h_high = r0 * u1 + p1 * e0
        gh_low = min(g_low * h_low, g_low * h_high)
        gh_high = max(g_high * h_low, g_high * h_high)
        gh_sum_low += gh_low
        gh_sum_high += gh_high

        v_low = p0 * t0 * min(c0, c1)
        v_high = p1 * t1 * max(c0, c1)
        if t0 < _PEAK_AT < t1 and c0 > 0.0:
            v_high = p1 * t1 * _PEAK
        if e0 == 1.0 and e1 == 0.0:
            v_high = math.inf  # The piecewise kink bends f down, never up.
        g_near = max(max(g_low, -g_high), 0.0)
        g_far = max(g_high, -g_low)
        curvature_low += (
            h_low * h_low + 2.0 * min(gh_low * u0, gh_low * u1) - g_far * g_far * v_high
        )
        curvature_high += h_high * h_high + 2.0 * max(gh_high * u0, gh_high * u1)
        curvature_high -= g_near * g_near * v_low
    return gh_sum_low >= 0.0 or gh_sum_high <= 0.0 or curvature_low > 0.0 or curvature_high < 0.0


@kernel
def local_minima(weight: int, k: Vector, b: Vector, stack: Vector, found: Vector) -> int:
    """Count the local minima above rate 0, for the smooth or the piecewise weight.

    As many as fit go to the rows of `found` as (rate, misfit), by rising rate.
    """
    count = depth = 0
    left = LEAST_RATE
    falling = False
    stack[0] = GREATEST_RATE
    while depth >= 0:
        right = stack[depth]
        if right > left * (1.0 + RESOLUTION) and not _has_fixed_sign(weight, k, b, left, right):
            depth += 1
            stack[depth] = math.sqrt(left) * math.sqrt(right)
            continue
        was_falling = falling
        falling = _misfit_and_slope(weight, k, b, right)[1] < 0.0
        if was_falling and not falling:
            if count < len(found):
                found[count, 0] = _bisect_minimum(weight, k, b, left, right)
                found[count, 1] = _misfit_and_slope(weight, k, b, found[count, 0])[0]
            count += 1
        left = right
        depth -= 1
    return count


@helper
def _bisect_minimum(weight: int, k: Vector, b: Vector, low: float, high: float) -> float:
    """The rate at which f stops falling, by bisection."""
    while high > low * (1.0 + 3e-16):
        middle = math.sqrt(low) * math.sqrt(high) if high > 2 * low else (low + high) / 2
        if _misfit_and_slope(weight, k, b, middle)[1] < 0.0:
            low = middle
        else:
            high = middle
    return high
