"""The factors by which the screen turns a plume value into limits on the rate, for a misfit level.

With misfit at most a level, each prediction t = q a / threshold lies in a range, so that
scale / q lies between a * LOWER and a * UPPER + OPEN. Levels are rounded up to steps of a quarter
octave, and a step's factors are worked out when first needed.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from fastbilevel_kernels.follower.levels import prediction_range
from fastbilevel_kernels.follower.sensor_table import SensorTable
from fastbilevel_kernels.jit import helper, lane_helper, lane_inline
from fastbilevel_kernels.weights import CONSTANT

# OPEN is inf where a sensor allows any small rate. CROWD is LOWER for a share of the level.
LOWER, UPPER, OPEN, CROWD = range(4)
# The last step stands for any misfit at all.
LAST_STEP = 400
_STEPS_AN_OCTAVE = 4.0
# The first step, in units of the model's `perfect` misfit.
_FIRST_LEVEL = 1e10
# Factors are rounded outwards by this share, and dropped beyond the range of float32.
_OUTWARD, _LARGEST_FACTOR = 1e-6, 1e37
_CROWD_SHARE = 0.55
_MOST_FACTORS = 1 << 19


class Limits(NamedTuple):
    """A cache with one slot for each step, or for every so many steps if sensors are many."""

    factors: Any  # (slot, kind, sensor), in the plumes' type
    step: Any
    scale: Any
    # A cell is out if this many sensors exceed their CROWD limits; 0 if there is no such test.
    crowd: Any


@helper
def new_limits(sensors: int, values: Any) -> Limits:
    slots = max(8, min(LAST_STEP + 1, _MOST_FACTORS // (4 * sensors)))
    factors = np.empty((slots, 4, sensors), values.dtype)
    limits = Limits(factors, np.empty(slots), np.empty(slots), np.empty(slots))
    for slot in range(slots):
        limits.step[slot] = -1
    return limits


@lane_inline
def step_above(model: SensorTable, misfit: float) -> int:
    """The first step whose level is at least `misfit`, less the terms that are always 1."""
    first_level = model.perfect * _FIRST_LEVEL
    octaves = math.log2(max((misfit - model.first) * (1.0 + _OUTWARD) / first_level, 1.0))
    return math.ceil(min(octaves * _STEPS_AN_OCTAVE, LAST_STEP))


@lane_inline
def slot_of(model: SensorTable, limits: Limits, step: int) -> int:
    slot = step % len(limits.step)
    if limits.step[slot] != step:
        _work_out(model, limits, step, slot)
    return slot


@lane_helper
def _work_out(model: SensorTable, limits: Limits, step: int, slot: int) -> None:
    level = model.perfect * _FIRST_LEVEL * 2.0 ** (step / _STEPS_AN_OCTAVE)
    if step == LAST_STEP:
        level = math.inf
    sensors, factors = model.sensors, limits.factors[slot]
    # A term for too high a prediction stays below 1, so a higher level limits no single sensor.
    # Several together can still pass it.
    crowd = min(np.ceil(level / _CROWD_SHARE), len(sensors) - model.first - 1.0)
    if model.weight == CONSTANT or crowd < 2.0 or level >= crowd:
        crowd = 0.0
    # With this scale no UPPER is below 1, so a positive plume value cannot round to 0.
    scale = 0.0
    for i in range(model.first, len(sensors)):
        least_t = prediction_range(model.weight, sensors[i].b, level)[0]
        scale = max(scale, least_t / sensors[i].per_threshold)
    for i in range(len(sensors)):
        factors[LOWER, i] = factors[UPPER, i] = factors[CROWD, i] = 0.0
        factors[OPEN, i] = math.inf
        if i < model.first or scale == 0.0:
            continue
        per_t = scale * sensors[i].per_threshold
        least_t, most_t = prediction_range(model.weight, sensors[i].b, level)
        if per_t / least_t < _LARGEST_FACTOR:
            factors[UPPER, i], factors[OPEN, i] = per_t / least_t * (1.0 + _OUTWARD), 0.0
        factors[LOWER, i] = _rounded_down(per_t / most_t)
        if crowd:
            most_t = prediction_range(model.weight, sensors[i].b, level / crowd)[1]
            factors[CROWD, i] = _rounded_down(per_t / most_t)
    limits.step[slot], limits.crowd[slot] = step, crowd
    limits.scale[slot] = scale * model.rate_scale


@lane_inline
def _rounded_down(factor: float) -> float:
    return min(factor * (1.0 - _OUTWARD), _LARGEST_FACTOR) if factor * _LARGEST_FACTOR > 1 else 0.0
