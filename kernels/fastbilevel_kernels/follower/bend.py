"""The bend K(t) = t^4 h'' + 2 t^3 h' of a term h, which is its curvature in 1 / t.

From K(0) = 0 it falls to a *well*, rises to a *crest*, falls to a *trough* and rises for good;
either fall may be absent. Knowing these turns gives the least curvature on any interval.
"""

import math
from typing import Any

import numpy as np

from fastbilevel_kernels.jit import lane_helper, lane_inline
from fastbilevel_kernels.runtime.lanes import greater, lesser, multiply_add
from fastbilevel_kernels.runtime.smooth_lanes import smooth_sigma
from fastbilevel_kernels.weights import term

# A range of rates is widened by this factor, so that no minimum lies on one of its ends.
RANGE_MARGIN = 1.02
# For greater readings the smooth weight's second fall is lost in rounding.
_LAST_CREST = 5.5
# Lines in b below the least K / t^2 about the well, and about the trough. tools/proof proves them.
WELL_FLOOR = (0.667, 0.07, 1.27)
TROUGH_FLOOR = (1.58, 0.97)
# Where the smooth weight's bend turns, as Chebyshev series from tools/fit_bend_turns.py. Columns:
# the well's t over s, in s = b / (1 + b); the crest's and the trough's t, in b / _LAST_CREST.
# The bend is level at a turn, so an error of 1e-6 in the place is one of 1e-11 in its value.
_TURNS = np.array(
    [
        (0.88436631, 3.06787832, 3.62928539),
        (0.37772860, 2.45261584, 2.14038641),
        (-0.05994175, 0.13168146, 0.17144746),
        (-0.06682688, -0.05668865, -0.04028833),
        (-0.00646444, 0.02239709, 0.00895553),
        (0.01202927, -0.00640930, -0.00216079),
        (0.00461336, -0.00014562, 0.00023629),
        (-0.00172669, 0.00168019, 0.00037585),
        (-0.00163829, -0.00115013, -0.00036515),
        (0.00003917, 0.00033928, 0.00016230),
        (0.00046518, 0.00008710, -0.00001579),
        (0.00010739, -0.00015286, -0.00003025),
        (-0.00010876, 0.00007752, 0.00002316),
        (-0.00005916, -0.00000886, -0.00000739),
        (0.00001828, -0.00001568, -0.00000080),
        (0.00002263, 0.00001288, 0.00000223),
        (-0.00000019, -0.00000423, -0.00000124),
        (-0.00000715, -0.00000077, 0.00000028),
        (-0.00000164, 0.00000172, 0.00000011),
        (0.00000190, -0.00000096, -0.00000014),
        (0.00000096, 0.00000016, 0.00000007),
        (-0.00000038, 0.00000017, -0.00000001),
        (-0.00000036, -0.00000018, -0.00000001),
        (0.00000002, 0.00000009, 0.00000001),
    ]
)


@lane_inline
def describe_smooth_bend(sensor: Any) -> None:
    """Fill in a sensor's turns, and its least bend and curvature from its `least_t` on."""
    b = sensor.b
    sensor.well_t, sensor.crest_t, sensor.trough_t = _smooth_turns(b)
    sensor.well = _bend(b, sensor.well_t)
    start = sensor.least_t / RANGE_MARGIN
    least = sensor.well if start <= sensor.well_t else _bend(b, start)
    if b > _LAST_CREST:
        sensor.crest_t = sensor.trough_t = math.inf
        sensor.crest = sensor.trough = 0.0
    else:
        sensor.crest = _bend(b, sensor.crest_t)
        sensor.trough = _bend(b, sensor.trough_t)
        if start <= sensor.trough_t:
            least = lesser(sensor.trough, least)
    sensor.least_bend = least
    about_well = -b * b * lesser(WELL_FLOOR[0] + WELL_FLOOR[1] * b, WELL_FLOOR[2])
    about_trough = TROUGH_FLOOR[0] * b - TROUGH_FLOOR[1]
    anywhere = lesser(about_well, about_trough)
    sensor.least_curvature = greater(least / (start * start), anywhere) if least < 0.0 else 0.0
    sensor.early_curvature = greater(about_well, sensor.least_curvature)


@lane_inline
def describe_piecewise_bend(sensor: Any) -> None:
    """K is 6 t^4 - 4 b t^3 up to the kink, and 2 b^2 beyond it."""
    b = sensor.b
    t = lesser(0.5 * b, 1.0)
    sensor.well_t = t
    sensor.well = t * t * t * (6.0 * t - 4.0 * b)
    sensor.crest_t = sensor.trough_t = 1.0
    sensor.crest = 6.0 - 4.0 * b
    sensor.trough = lesser(2.0 * b * b, sensor.crest)
    kinked = sensor.least_t <= RANGE_MARGIN
    sensor.least_bend = -math.inf if kinked else 2.0 * b * b
    sensor.least_curvature = sensor.early_curvature = -math.inf if kinked else 0.0


@lane_inline
def _smooth_turns(b: float) -> tuple[float, float, float]:
    """The t of the well, the crest and the trough, by Clenshaw's recurrence."""
    share = b / (1.0 + b)
    x = 2.0 * share - 1.0
    y = 2.0 * lesser(b / _LAST_CREST, 1.0) - 1.0
    well = crest = trough = (0.0, 0.0)
    for k in range(len(_TURNS) - 1, -1, -1):
        well = (multiply_add(2.0 * x, well[0], _TURNS[k, 0] - well[1]), well[0])
        crest = (multiply_add(2.0 * y, crest[0], _TURNS[k, 1] - crest[1]), crest[0])
        trough = (multiply_add(2.0 * y, trough[0], _TURNS[k, 2] - trough[1]), trough[0])
    return share * (well[0] - x * well[1]), crest[0] - y * crest[1], trough[0] - y * trough[1]


@lane_helper
def _bend(b: float, t: float) -> float:
    _, slope, curvature = term(smooth_sigma(t), b, t)
    return t * t * t * (t * curvature + 2.0 * slope)
