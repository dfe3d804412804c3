"""The factors by which the screen turns plume values into limits on the rate, for a misfit level.

With misfit at most a level, each prediction t = q a / threshold lies in a range, so that
scale / q lies between a * LOWER and a * UPPER + OPEN. Levels are rounded up to steps of a quarter
octave, and a step's factors are worked out when first needed.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from fastbilevel_kernels.follower.predictions import prediction_range
from fastbilevel_kernels.follower.sensor_table import SensorTable
from fastbilevel_kernels.jit import helper, lane_helper, lane_inline
from fastbilevel_kernels.runtime.lanes import greater, lesser
from fastbilevel_kernels.status import CONSTANT, LINEAR

# The limits of single sensors are taken from this many, the first in the screen's order.
_LEADING = 16
# OPEN is inf where a sensor allows any small rate. Where they all do, scale / q is still at most
# the greatest a * SOME. READING is b, and a * PREDICTION * q * DOWNSCALE / scale is t.
LOWER, UPPER, OPEN, SOME, READING, PREDICTION = range(6)
# Keeps the reciprocal of a subnormal finite.
DOWNSCALE = 2.0**-30
# The last step stands for any misfit at all.
_LAST_STEP = 400
_STEPS_AN_OCTAVE = 4.0
# The first step, in units of the model's `perfect` misfit.
_FIRST_LEVEL = 1e10
# Factors are rounded outwards by this share, and dropped beyond the range of float32.
OUTWARD = 1e-6
LARGEST_FACTOR = 1e37
_LARGEST_PREDICTION = 1e28
# A greater threshold only lowers a term, so the screen may cap b to keep its square in range.
_LARGEST_READING = 1e6
_FLAT_READING = 0.1
# From this many thresholds on, a reading tells as much as any greater one.
_STRONG_READING = 10.0
_MOST_FACTORS = 1 << 19
_SMALLEST_DOUBLE = 2.0**-1074
_LARGEST_DOUBLE = 1e300

SLOT = np.dtype(
    (
        np.record,
        [("step", np.int64), ("scale", np.float64), ("some", np.int64), ("summed", np.int64)],
    )
)


class Limits(NamedTuple):
    """One thread's cache, with a slot for each step, or for every so many if sensors are many."""

    factors: Any  # (slot, kind, sensor in the screen's order), in the plumes' type
    # `step` is stored plus 1. The first `some` sensors have a SOME, and `summed` a PREDICTION.
    slots: Any
    order: Any  # the model's sensors, most telling first
    rows: Any  # their plumes
    leading: int
    swept: int  # so many sensors' peaks are known to the screen
    misfit_unit: float  # takes a misfit to the units of READING
    smallest: float  # above 0, in the plumes' type
    largest: float  # with room for rounding


def largest_in(dtype: Any) -> float:
    """A number that keeps all its digits in this type, as does its reciprocal."""
    return LARGEST_FACTOR if dtype == np.float32 else _LARGEST_DOUBLE


@helper
def new_limits(model: SensorTable, rows: Any, like: Any, swept: int) -> Limits:
    """For plumes of the same type as the array `like`.

    Unlike readings rule out the most cells, so the order takes the strong ones from both ends.
    """
    count = len(rows)
    strong = 0
    if model.weight != CONSTANT:
        for i in range(model.first, count):
            strong += model.weight == LINEAR or model.sensors[i].b >= _STRONG_READING
    order = np.empty(count, np.int64)
    ordered_rows = np.empty(count, np.int64)
    for k in range(count):
        if k >= strong:
            order[k] = count - 1 - k
        else:
            order[k] = count - strong + k // 2 if k % 2 else count - 1 - k // 2
        ordered_rows[k] = rows[order[k]]
    slots = np.empty(greater(8, lesser(_LAST_STEP + 1, _MOST_FACTORS // (6 * count))), SLOT)
    for slot in range(len(slots)):
        slots[slot].step = 0
    unit = _FLAT_READING / model.sensors[count - 1].b if model.weight == CONSTANT else 1.0
    single = like.itemsize == 4
    return Limits(
        np.empty((len(slots), 6, count), like.dtype),
        slots,
        order,
        ordered_rows,
        lesser(_LEADING, count - model.first),
        swept,
        unit * unit,
        2.0**-149 if single else _SMALLEST_DOUBLE,
        LARGEST_FACTOR if single else _LARGEST_DOUBLE,
    )


@lane_inline
def step_above(model: SensorTable, misfit: float) -> int:
    """The first step whose level is at least `misfit`, less the terms that are always 1."""
    first_level = model.perfect * _FIRST_LEVEL
    octaves = math.log2(greater((misfit - model.first) * (1.0 + OUTWARD) / first_level, 1.0))
    return math.ceil(lesser(octaves * _STEPS_AN_OCTAVE, _LAST_STEP))


@lane_inline
def slot_of(model: SensorTable, limits: Limits, step: int) -> int:
    slot = step % len(limits.slots)
    if limits.slots[slot].step != step + 1:
        _fill_slot(model, limits, step, slot)
    return slot


@lane_helper
def _fill_slot(model: SensorTable, limits: Limits, step: int, slot: int) -> None:
    """Work out the factors for the level of `step`."""
    level = model.perfect * _FIRST_LEVEL * 2.0 ** (step / _STEPS_AN_OCTAVE)
    if step == _LAST_STEP:
        level = math.inf
    factors = limits.factors[slot]
    count = len(model.sensors) - model.first
    some, share = _faint_sensors(model, limits, level)
    # With this scale no UPPER or SOME is below 1, so a positive plume value cannot round to 0.
    scale = 0.0
    for i in range(greater(limits.leading, some)):
        sensor = model.sensors[limits.order[i]]
        own = lesser(level, share * sensor.b * sensor.b) if i < some else level
        least_t = prediction_range(model.weight, sensor.b, own)[0]
        scale = greater(least_t / sensor.per_threshold, scale)
    summed = count if scale > 0.0 else 0
    for i in range(len(limits.order)):
        sensor = model.sensors[limits.order[i]]
        per_t = scale * sensor.per_threshold
        factors[LOWER, i] = factors[UPPER, i] = 0.0
        factors[OPEN, i] = math.inf
        if i < limits.leading and scale > 0.0:
            least_t, most_t = prediction_range(model.weight, sensor.b, level)
            if per_t / least_t < LARGEST_FACTOR:
                factors[UPPER, i] = per_t / least_t * (1.0 + OUTWARD)
                factors[OPEN, i] = 0.0
            if per_t / most_t * LARGEST_FACTOR > 1.0:
                factors[LOWER, i] = lesser(per_t / most_t * (1.0 - OUTWARD), LARGEST_FACTOR)
        if i < some:
            least_t = prediction_range(model.weight, sensor.b, share * sensor.b * sensor.b)[0]
            factors[SOME, i] = lesser(per_t / least_t * (1.0 + OUTWARD), LARGEST_FACTOR)
            if not per_t / least_t < 0.5 * LARGEST_FACTOR:
                some = 0
        shrink = _LARGEST_READING / sensor.b
        if model.weight != LINEAR:
            shrink = lesser(shrink, math.sqrt(limits.misfit_unit))
        prediction = per_t * shrink / DOWNSCALE
        if 1.0 / _LARGEST_PREDICTION < prediction < _LARGEST_PREDICTION:
            factors[READING, i] = sensor.b * shrink
            factors[PREDICTION, i] = prediction
        else:
            summed = lesser(i, summed)
    entry = limits.slots[slot]
    entry.step = step + 1
    entry.scale = scale * model.rate_scale
    entry.some = some
    entry.summed = summed


@lane_inline
def _faint_sensors(model: SensorTable, limits: Limits, level: float) -> tuple[int, float]:
    """A count of sensors, one of whose terms must fall to a share of its value at rate 0.

    The count is 0 where the greatest reading alone rules out small rates.
    """
    total = 0.0
    greatest = model.sensors[limits.order[0]].b
    if model.weight == LINEAR or greatest * greatest > 2.0 * level:
        return 0, 1.0
    count = 0
    while count < limits.swept and total < 4.0 * level:
        b = model.sensors[limits.order[count]].b
        if b < 0.05 * greatest:
            break
        total += b * b
        count += 1
    share = level / total * (1.0 + OUTWARD)
    return (count, share) if share < 1.0 else (0, 1.0)
