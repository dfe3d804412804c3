"""What the follower knows about the sensors before it sees a cell.

A sensor is *strong* if its prediction exceeds 6 thresholds at any rate that can be the best, in
any cell. Its term is then exactly (d / (q a) - 1)^2. The others are *weak*.

For a weak sensor with term h(t), the bend K(t) = t^4 h'' + 2 t^3 h' is the term's curvature in
1/t. From K(0) = 0 it falls to a *well*, rises to a *crest*, falls to a *trough* and rises for good;
either fall may be absent. Knowing these turns gives the least curvature on any interval.
"""

import math
from typing import Any, NamedTuple

import numba
import numpy as np
from numpy.typing import NDArray

from fastbilevel_kernels.follower.levels import prediction_range
from fastbilevel_kernels.jit import lane_helper, lane_kernel
from fastbilevel_kernels.runtime.lanes import lesser
from fastbilevel_kernels.runtime.smooth_lanes import SMOOTH_IS_ONE
from fastbilevel_kernels.weights import (
    CONSTANT,
    LINEAR,
    PIECEWISE,
    SMOOTH,
    SMOOTH_IS_LINEAR,
    term,
)

# As records, the sensors' fields are attributes in plain Python too.
SENSOR = np.dtype(
    (
        np.record,
        [
            (name, np.float64)
            for name in (
                "b",  # the reading in thresholds
                "per_threshold",
                "per_reading",
                "least_t",  # at the best rate of a cell that it sees, t is at least this
                "reach_t",  # and some sensor that sees the cell has t at most this; 0 if faint
                *("well_t", "well", "crest_t", "crest", "trough_t", "trough"),
                "least_bend",  # of all t from least_t / LEEWAY on
                "least_curvature",  # the least of 0 and the bend over t^2, for the same t
            )
        ],
    )
)

# A reading below this many thresholds changes no digit of the misfit.
_NEGLIGIBLE = 1e-100
# Relative errors in a prediction below this are rounding.
_ROUNDING = 1e-13
# The faintest sensors, whose terms at rate 0 sum to at most this, cannot draw the rate far up.
_FAINT_TOTAL = 0.6
_WELL_BEFORE, _SCAN_STEP, _GOLDEN_STEPS = 1.3, 0.08, 32
LEEWAY = 1.02
_FIRST_T, _SCAN_FACTOR = 1e-3, 1.1
_GOLDEN = (3.0 - math.sqrt(5.0)) / 2.0


class SensorTable(NamedTuple):
    """Sensors in rising order of b: those before `first` add 1, from `strong` on are strong."""

    sensors: NDArray[Any]
    weight: int
    first: int
    strong: int
    # Sigma is 1 below `band_start` and t from `band_end` on.
    band_start: float
    band_end: float
    # The weak sensors' misfit at rate 0.
    weak_total: float
    # A misfit below this is rounding error, and is reported as 0.
    perfect: float
    rate_scale: float


MODEL_TYPE = numba.typeof(SensorTable(np.empty(0, SENSOR), 0, 0, 0, 0.0, 0.0, 0.0, 0.0, 0.0))


def close_fit(model: SensorTable) -> float:
    """The misfit of a cell that matches each reading to about a tenth."""
    return model.first + 0.01 * len(model.sensors) * model.perfect / _ROUNDING**2


def sensor_table(
    weight: int, observed: NDArray[np.float64], thresholds: NDArray[np.float64], rate_scale: float
) -> tuple[SensorTable, NDArray[np.intp]]:
    """The model, and the order in which it takes the sensors."""
    b = observed / thresholds
    if weight in (SMOOTH, PIECEWISE):
        b[b < _NEGLIGIBLE] = 0.0
    order = b.argsort(kind="stable")
    b, sensors = b[order], np.zeros(len(b), SENSOR)
    first = strong = int(np.count_nonzero(b == 0.0)) if weight == LINEAR else 0
    if weight in (SMOOTH, PIECEWISE):
        strong = int(b.searchsorted(SMOOTH_IS_LINEAR * (1.0 + math.sqrt(len(b)))))
    _describe(weight, b, thresholds[order], strong, sensors)
    band = (SMOOTH_IS_ONE, SMOOTH_IS_LINEAR) if weight == SMOOTH else (1.0, 1.0)
    scale = b[-1] if weight == CONSTANT else 1.0 if weight == LINEAR else min(b[-1], 1.0)
    weak_total, perfect = float(b[:strong] @ b[:strong]), float(_ROUNDING * scale) ** 2
    model = SensorTable(
        sensors, weight, first, strong, *band, weak_total, perfect, float(rate_scale)
    )
    return model, order


@lane_kernel
def _describe(weight: int, b: Any, thresholds: Any, strong: int, sensors: Any) -> None:
    count, faint, faint_total = len(b), 0, 0.0
    while faint < strong and faint_total + b[faint] * b[faint] <= _FAINT_TOTAL:
        faint_total += b[faint] * b[faint]
        faint += 1
    for i in range(count):
        sensor = sensors[i]
        sensor.b = b[i]
        sensor.per_threshold = 1.0 / thresholds[i]
        sensor.per_reading = 1.0 / (b[i] * thresholds[i])
        # At the greatest d / a one term is 0 and the rest are below 1, so the best is no worse.
        sensor.least_t = prediction_range(weight, b[i], count - 1.0)[0]
        if i >= faint:
            sensor.reach_t = prediction_range(weight, b[i], faint_total)[1]
        if 0 < i < strong and b[i] == b[i - 1]:  # as for all non-detects
            _copy_bends(sensors[i - 1], sensor)
        elif i < strong and weight == SMOOTH:
            _find_smooth_turns(sensor)
            _find_least_bend(sensor)
        elif i < strong and weight == PIECEWISE:
            _find_piecewise_turns(sensor)


@lane_helper
def _copy_bends(source: Any, sensor: Any) -> None:
    sensor.well_t, sensor.crest_t, sensor.trough_t = source.well_t, source.crest_t, source.trough_t
    sensor.well, sensor.crest, sensor.trough = source.well, source.crest, source.trough
    sensor.least_bend, sensor.least_curvature = source.least_bend, source.least_curvature


@lane_helper
def _find_piecewise_turns(sensor: Any) -> None:
    """K is 6 t^4 - 4 b t^3 up to the kink, and 2 b^2 beyond it."""
    b = sensor.b
    t = lesser(0.5 * b, 1.0)
    sensor.well_t, sensor.well = t, t * t * t * (6.0 * t - 4.0 * b)
    sensor.crest_t, sensor.crest = 1.0, 6.0 - 4.0 * b
    sensor.trough_t, sensor.trough = 1.0, lesser(2.0 * b * b, sensor.crest)
    kinked = sensor.least_t <= LEEWAY
    sensor.least_bend = -math.inf if kinked else 2.0 * b * b
    sensor.least_curvature = -math.inf if kinked else 0.0


@lane_helper
def _find_smooth_turns(sensor: Any) -> None:
    b = sensor.b
    sensor.well_t, sensor.well = _turn(b, 0.0, lesser(b, _WELL_BEFORE), 1.0)
    sensor.crest_t = sensor.trough_t = math.inf
    t, last, rising = sensor.well_t, sensor.well, True
    while t < SMOOTH_IS_LINEAR + _SCAN_STEP:
        t += _SCAN_STEP
        bend = _bend(b, t)
        if rising and bend < last:
            sensor.crest_t, sensor.crest = _turn(b, t - 2.0 * _SCAN_STEP, t, -1.0)
            rising = False
        elif not rising and (bend >= last or t >= SMOOTH_IS_LINEAR):
            sensor.trough_t, sensor.trough = _turn(b, t - 2.0 * _SCAN_STEP, t, 1.0)
            return
        last = bend


@lane_helper
def _find_least_bend(sensor: Any) -> None:
    """On each step of a scan, the bend is least at an end, in the well or in the trough."""
    b, t = sensor.b, sensor.least_t / LEEWAY
    least = last = _bend(b, t)
    curvature = 0.0
    if t < _FIRST_T:  # up to here, the bend over t^2 is about -4 b t
        t, curvature = _FIRST_T, -(5.0 + b) * b * _FIRST_T
        least, last = lesser(least, curvature * t * t), _bend(b, t)
    while t < SMOOTH_IS_LINEAR and (last < 0.0 or t < sensor.trough_t):
        bend = _bend(b, t * _SCAN_FACTOR)
        lowest = lesser(bend, last)
        if t <= sensor.well_t <= t * _SCAN_FACTOR:
            lowest = lesser(sensor.well, lowest)
        if t <= sensor.trough_t <= t * _SCAN_FACTOR:
            lowest = lesser(sensor.trough, lowest)
        least, curvature = lesser(lowest, least), lesser(lowest / (t * t), curvature)
        t, last = t * _SCAN_FACTOR, bend
    sensor.least_bend, sensor.least_curvature = least, curvature


@lane_helper
def _bend(b: float, t: float) -> float:
    _, slope, curvature = term(SMOOTH, b, t)
    return t * t * t * (t * curvature + 2.0 * slope)


@lane_helper
def _turn(b: float, start: float, end: float, sign: float) -> tuple[float, float]:
    """Where `sign` times the bend is least, and the bend there, by golden section."""
    best = start + _GOLDEN * (end - start)
    least = sign * _bend(b, best)
    for _ in range(_GOLDEN_STEPS):
        if abs(end - best) < abs(start - best):
            start, end = end, start
        trial = best + _GOLDEN * (end - best)
        value = sign * _bend(b, trial)
        if value < least:
            start, best, least = best, trial, value
        else:
            end = trial
    return best, sign * least
