"""What the follower knows about the sensors before it sees a cell.

A sensor is *strong* if its prediction exceeds 6 thresholds at any rate that can be the best, in
any cell. Its term is then exactly (d / (q a) - 1)^2. The others are *weak*.
"""

import math
from typing import Any, NamedTuple

import numba
import numpy as np
from numpy.typing import NDArray

from fastbilevel_kernels.follower.bend import describe_piecewise_bend, describe_smooth_bend
from fastbilevel_kernels.follower.predictions import (
    furthest_prediction,
    least_prediction,
    piecewise_predictions,
    steepest_rise,
)
from fastbilevel_kernels.jit import lane_inline, lane_kernel
from fastbilevel_kernels.runtime.lanes import lesser
from fastbilevel_kernels.runtime.smooth_lanes import SMOOTH_IS_ONE
from fastbilevel_kernels.status import CONSTANT, LINEAR, PIECEWISE, SMOOTH
from fastbilevel_kernels.weights import SMOOTH_IS_LINEAR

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
                "rise",  # no less than the term's greatest slope in the log of the rate
                "least_t",  # at the best rate of a cell that it sees, t is at least this
                "reach_t",  # and some sensor that sees the cell has t at most this; 0 if faint
                *("well_t", "well", "crest_t", "crest", "trough_t", "trough"),  # see `bend`
                "least_bend",  # of all t from least_t / RANGE_MARGIN on
                "least_curvature",  # at most 0, and at most the bend over t^2 for the same t
                "early_curvature",  # the same, for those t that are short of the crest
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
) -> tuple[SensorTable, NDArray[np.int64]]:
    """The model, and the order in which it takes the sensors."""
    readings = observed / thresholds
    order = readings.argsort(kind="stable")
    thresholds = np.array(thresholds, np.float64)
    return new_sensor_table(weight, readings[order], thresholds, order, float(rate_scale)), order


def new_sensor_table(
    weight: int, readings: Any, thresholds: Any, order: Any, rate_scale: float
) -> SensorTable:
    """For `readings` in thresholds, already sorted into `order`. Numba can compile this too."""
    sensors = np.zeros(len(readings), SENSOR)
    first, strong, band_start, band_end, weak_total, perfect = _describe_sensors(
        weight, readings, thresholds, order, sensors
    )
    return SensorTable(
        sensors, weight, first, strong, band_start, band_end, weak_total, perfect, rate_scale
    )


@lane_kernel
def _describe_sensors(
    weight: int, readings: Any, thresholds: Any, order: Any, sensors: Any
) -> tuple[int, int, float, float, float, float]:
    """Fill `sensors`, of zeros. Returns the table's fields `first` to `perfect`."""
    count = len(sensors)
    has_threshold = weight <= PIECEWISE  # or SMOOTH
    first = strong = 0
    weak_total = 0.0
    for i in range(count):
        b = readings[i]
        if has_threshold and b < _NEGLIGIBLE:
            b = 0.0
        threshold = thresholds[order[i]]
        sensors[i].b = b
        sensors[i].per_threshold = 1.0 / threshold
        sensors[i].per_reading = 1.0 / (b * threshold)
        if weight == LINEAR and b == 0.0:
            first = strong = i + 1
        elif has_threshold and b < SMOOTH_IS_LINEAR * (1.0 + math.sqrt(count)):
            strong = i + 1
            weak_total += b * b
    if has_threshold:
        _describe_terms(weight, sensors, strong)
    greatest = sensors[count - 1].b
    if weight == CONSTANT:
        scale = greatest
    elif weight == LINEAR:
        scale = 1.0
    else:
        scale = lesser(greatest, 1.0)
    rounding = _ROUNDING * scale
    band_start, band_end = (SMOOTH_IS_ONE, SMOOTH_IS_LINEAR) if weight == SMOOTH else (1.0, 1.0)
    return first, strong, band_start, band_end, weak_total, rounding * rounding


@lane_inline
def _describe_terms(weight: int, sensors: Any, strong: int) -> None:
    faint = 0
    faint_total = total_rise = 0.0
    for i in range(len(sensors)):
        b = sensors[i].b
        if i == faint and faint_total + b * b <= _FAINT_TOTAL:
            faint += 1
            faint_total += b * b
        sensors[i].rise = steepest_rise(b)
        total_rise += sensors[i].rise
    # At the greatest d / a one term is 0 and the rest are below 1, so the best is no worse.
    level = len(sensors) - 1.0
    for i in range(len(sensors)):
        sensor = sensors[i]
        if weight == SMOOTH:
            sensor.least_t = least_prediction(sensor.b, level, total_rise - sensor.rise)
            if i >= faint:
                sensor.reach_t = furthest_prediction(sensor.b, faint_total)
            if i < strong:
                describe_smooth_bend(sensor)
        else:
            sensor.least_t, furthest = piecewise_predictions(sensor.b, level, faint_total)
            if i >= faint:
                sensor.reach_t = furthest
            if i < strong:
                describe_piecewise_bend(sensor)
