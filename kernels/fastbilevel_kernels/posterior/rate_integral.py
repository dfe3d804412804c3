"""The likelihood of one cell, integrated over the log rate u in closed form.

A sensor costs ``weight * min(target - log(plume) - u, gap)**2``: a parabola in u, level below
its knee. Sensor 0 has no knee. With the prior's ``slope * u``, the cost is a parabola between
neighbouring knees, so the integral of exp(-cost) is a sum of error functions.
"""

import math
from typing import Any

from numpy.typing import NDArray

from fastbilevel_kernels.jit import lane_helper, lane_inline

Array = NDArray[Any]
# The slope of the prior's cost in u, and the least and greatest u that it allows.
Prior = tuple[float, float, float]

# The rows of the sensor table.
TARGET, GAP, WEIGHT = range(3)
# Where the cost is this far above its least, the integrand is left out.
_NEGLIGIBLE = 24.0
_ROOT_TWO_PI = math.sqrt(2 * math.pi)


@lane_helper
def rate_integral(
    sensors: Array, prior: Prior, fits: Array, knees: Array, order: Array, pieces: Array
) -> tuple[float, float, float]:
    """The log of the integral, and the mean and standard deviation of u.

    `fits` holds the u at which each sensor fits exactly. The last three arguments are scratch.
    """
    origin = min(max(fits[0], prior[1]), prior[2])
    count = _pieces(sensors, prior, origin, fits, knees, order, pieces)
    least = math.inf
    for k in range(count):
        least = min(least, pieces[k, 5])
    mass = first = second = 0.0
    for k in range(count):
        if pieces[k, 5] > least + _NEGLIGIBLE:
            continue
        low = pieces[k, 0]
        high = pieces[k, 1]
        centre = pieces[k, 2]
        variance = 0.5 / pieces[k, 3]
        height = least - pieces[k, 4]
        spread = math.sqrt(variance)
        a = (low - centre) / spread
        b = (high - centre) / spread
        at_low = _bell(a, height)
        at_high = _bell(b, height)
        part = spread * _bell_integral(a, b, at_low, at_high, height)
        mass += part
        first += centre * part + variance * (at_low - at_high)
        second += (centre * centre + variance) * part
        second += variance * ((low + centre) * at_low - (high + centre) * at_high)
    mean = first / mass
    spread = math.sqrt(max(second / mass - mean * mean, 0.0))
    return math.log(mass) - least - prior[0] * origin, origin + mean, spread


@lane_inline
def _pieces(
    sensors: Array,
    prior: Prior,
    origin: float,
    fits: Array,
    knees: Array,
    order: Array,
    pieces: Array,
) -> int:
    """Fill a row (low, high, centre, curvature, cost at centre, least cost) for each parabola.

    Places count from `origin`.
    """
    (slope, least_u, greatest_u) = prior
    at_origin = _NEGLIGIBLE
    for i in range(len(fits)):
        at_origin += sensors[WEIGHT, i] * min(fits[i] - origin, sensors[GAP, i]) ** 2
    # Beyond this distance from its own fit, sensor 0 alone costs too much.
    reach = math.sqrt(at_origin / sensors[WEIGHT, 0]) + slope / sensors[WEIGHT, 0]
    low = max(fits[0] - reach, least_u) - origin
    end = min(fits[0] + reach, greatest_u) - origin

    a = 0.0
    b = -0.5 * slope
    c = 0.0
    count = 0
    for i in range(len(fits)):
        fit = fits[i] - origin
        gap = sensors[GAP, i]
        weight = sensors[WEIGHT, i]
        if fit - gap <= low:
            a = a + weight
            b = b + weight * fit
            c = c + weight * fit * fit
            continue
        c += weight * gap * gap
        if fit - gap < end:
            knees[count] = fit - gap
            order[count] = i
            count += 1
    _sort(knees, order, count)

    for k in range(count + 1):
        high = knees[k] if k < count else end
        centre = b / a
        miss = min(max(centre, low), high) - centre
        pieces[k, 0] = low
        pieces[k, 1] = high
        pieces[k, 2] = centre
        pieces[k, 3] = a
        pieces[k, 4] = c - b * centre
        pieces[k, 5] = pieces[k, 4] + a * miss * miss
        if k < count:
            i = order[k]
            fit = fits[i] - origin
            gap = sensors[GAP, i]
            weight = sensors[WEIGHT, i]
            a = a + weight
            b = b + weight * fit
            c = c + weight * (fit * fit - gap * gap)
        low = high
    return count + 1


@lane_inline
def _sort(keys: Array, items: Array, count: int) -> None:
    """Shell's sort, which needs no memory and is an insertion sort for a few keys."""
    step = 1
    while step < count // 6:
        step = 3 * step + 1
    while step:
        for k in range(step, count):
            key = keys[k]
            item = items[k]
            j = k
            while j >= step and keys[j - step] > key:
                keys[j] = keys[j - step]
                items[j] = items[j - step]
                j -= step
            keys[j] = key
            items[j] = item
        step //= 3


@lane_inline
def _bell(z: float, height: float) -> float:
    exponent = height - 0.5 * z * z
    return math.exp(exponent) if exponent > -_NEGLIGIBLE else 0.0


@lane_inline
def _bell_integral(a: float, b: float, at_a: float, at_b: float, height: float) -> float:
    """The integral of `_bell` from a to b, from its tails so that nothing cancels."""
    left = _tail(abs(a), at_a, height)
    right = _tail(abs(b), at_b, height)
    if a < 0.0 < b:
        return _ROOT_TWO_PI * math.exp(height) - left - right
    return abs(left - right)


@lane_helper
def _tail(z: float, at_z: float, height: float) -> float:
    """The integral of `_bell` beyond z >= 0."""
    if at_z == 0.0:
        return 0.0
    if z > 30.0:  # exp(height) would overflow
        return at_z / (z + 1.0 / (z + 2.0 / z))
    return 0.5 * _ROOT_TWO_PI * math.exp(height) * math.erfc(z * math.sqrt(0.5))
