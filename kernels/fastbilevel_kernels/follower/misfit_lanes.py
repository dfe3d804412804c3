"""The misfit of WIDTH cells at one rate each, and lower bounds on it between two such points.

Derivatives are in u = 1/q, in which the strong sensors' terms are one parabola, and are
multiplied by powers of u so that they stay near 1 at any rate. They are those of Theorem 1 in
Brännström and Persson (arXiv:1607.04804).
"""

from typing import Any, NamedTuple

from fastbilevel_kernels.follower.sensor_table import SensorTable
from fastbilevel_kernels.jit import lane_inline
from fastbilevel_kernels.runtime.lanes import (
    Lanes,
    Mask,
    bits,
    get,
    greater,
    lesser,
    multiply_add,
    splat,
    where,
)
from fastbilevel_kernels.runtime.smooth_lanes import sigma_on_lanes
from fastbilevel_kernels.status import PIECEWISE

# Predictions are capped here, so that their squares are finite.
LARGEST_T = 1e150
# Over a greater ratio of rates the parabolas of the second bound would drown in rounding.
_LEAST_RATIO = 1.0 / 256.0


class Cells(NamedTuple):
    """The strong sensors add `strength` (`centre` / q - 1)^2. Tables are (weak sensor, lane)."""

    centre: Lanes
    strength: Lanes
    t_per_rate: Any
    rate_per_t: Any


class Point(NamedTuple):
    rate: Lanes
    # The terms that predict too little, which fall as the rate grows, and the rest, which rise.
    under: Lanes
    over: Lanes
    slope: Lanes  # u f'
    curvature: Lanes  # u^2 f''
    # All that the terms' curvatures have fallen since rate 0, times u^2.
    fallen: Lanes
    # All that f' has jumped at kinks since rate 0.
    kinks: Lanes


@lane_inline
def _term_in_u(model: SensorTable, b: float, t: Lanes) -> tuple[Lanes, Lanes, Lanes]:
    """g, whose square is the term, and the term's scaled slope and curvature.

    This is `weights.term` with its derivatives taken in u, and with one division for its four.
    """
    sigma, sigma1, sigma2, intercept = sigma_on_lanes(t, model.band_start, model.band_end)
    per_sigma = 1.0 / sigma
    g = (b - t) * per_sigma
    w = t * per_sigma
    fall = w * (multiply_add(sigma1, b, intercept) * per_sigma)  # -t g'
    turn = multiply_add(fall, 2.0 * intercept * per_sigma, g * (t * t * sigma2 * per_sigma))
    return g, (g + g) * fall, multiply_add(fall + fall, fall, -2.0 * g * turn)


@lane_inline
def _strong_part(cells: Cells, per_rate: Lanes) -> tuple[Lanes, Lanes, Lanes, Lanes]:
    """centre / q - 1, and the strong sensors' parabola with its scaled slope and curvature."""
    ratio = cells.centre * per_rate
    gap = ratio - 1.0
    twice = 2.0 * cells.strength * ratio
    return gap, cells.strength * gap * gap, twice * gap, twice * ratio


@lane_inline
def derivatives_at(model: SensorTable, cells: Cells, rate: Lanes) -> tuple[Lanes, Lanes, Lanes]:
    """The misfit with its scaled slope and curvature."""
    _, misfit, slope, curvature = _strong_part(cells, 1.0 / rate)
    # The greatest readings are the likeliest to need the table, so the rest overlap their wait.
    for i in range(model.strong - 1, -1, -1):
        t = lesser(rate * get(cells.t_per_rate, i), LARGEST_T)
        g, own_slope, own_curvature = _term_in_u(model, model.sensors[i].b, t)
        misfit = multiply_add(g, g, misfit)
        slope += own_slope
        curvature += own_curvature
    return misfit, slope, curvature


@lane_inline
def point_at(model: SensorTable, cells: Cells, rate: Lanes) -> Point:
    """All that `bound_between` needs to know at `rate`."""
    per_rate = 1.0 / rate
    gap, value, slope, curvature = _strong_part(cells, per_rate)
    under = where(gap > 0.0, value, 0.0)
    over = where(gap > 0.0, 0.0, value)
    fallen = kinks = splat(0.0)
    for i in range(model.strong):
        sensor = model.sensors[i]
        t = lesser(rate * get(cells.t_per_rate, i), LARGEST_T)
        g, own_slope, own_curvature = _term_in_u(model, sensor.b, t)
        under = multiply_add(greater(g, 0.0), g, under)
        over = multiply_add(lesser(g, 0.0), g, over)
        slope += own_slope
        curvature += own_curvature
        per_t = lesser(per_rate * get(cells.rate_per_t, i), LARGEST_T)
        fallen += _fall_of_bend(sensor, t, per_t * per_t, own_curvature)
        if model.weight == PIECEWISE:
            jump = 2.0 * (sensor.b - 1.0) * (sensor.b - 1.0)
            kinks += where(t < 1.0, 0.0, jump * get(cells.rate_per_t, i))
    return Point(rate, under, over, slope, curvature, fallen, kinks)


@lane_inline
def _fall_of_bend(sensor: Any, t: Lanes, per_square: Lanes, curvature: Lanes) -> Lanes:
    """How far the bend has fallen in all on the way to t, over t^2; `curvature` is bend / t^2."""
    into_well = where(t < sensor.well_t, curvature, sensor.well * per_square)
    lowest = where(t < sensor.trough_t, curvature, sensor.trough * per_square)
    return where(t < sensor.crest_t, 0.0, sensor.crest * per_square - lowest) - into_well


@lane_inline
def bound_between(low: Point, high: Point) -> tuple[Lanes, Mask]:
    """A lower bound on the misfit between two rates, and whether it is convex in u there."""
    # In x = u / u_high - 1, which runs from 0 at `high` to `span` at `low`.
    ratio = low.rate / high.rate
    span = 1.0 / ratio - 1.0
    least_curvature = (low.curvature + low.fallen) * ratio * ratio - high.fallen
    jumps = high.kinks > low.kinks
    drop = splat(0.0)
    if bits(jumps):
        drop = (high.kinks - low.kinks) / high.rate
    narrow = ratio > _LEAST_RATIO
    convex = narrow & (least_curvature >= 0.0) & ~jumps

    # A downward parabola from each end lies below the misfit; take each up to where they cross.
    half = 0.5 * lesser(least_curvature, 0.0)
    start = high.under + high.over
    start_slope = high.slope - drop
    end = low.under + low.over
    end_slope = multiply_add(low.slope, ratio, drop)
    gap = start - end + (end_slope - half * span) * span
    x = lesser(greater(gap / (end_slope - start_slope - 2.0 * half * span), 0.0), span)
    rest = span - x
    crossing = lesser(start + (start_slope + half * x) * x, end - (end_slope - half * rest) * rest)
    by_curvature = where(narrow, lesser(lesser(start, end), crossing), 0.0)
    return greater(by_curvature, high.under + low.over), convex
