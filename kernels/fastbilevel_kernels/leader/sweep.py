"""Screens a strip of cells at the speed of reading it, and notes each plume's extremes."""

import math
from typing import Any, NamedTuple

import numpy as np

from fastbilevel_kernels.jit import helper, lane_helper, lane_inline
from fastbilevel_kernels.leader.screen import Screen, factors_of, feasible, narrowed
from fastbilevel_kernels.runtime.lanes import (
    WIDTH,
    Lanes,
    bits,
    get,
    greater,
    greatest_lane,
    least_lane,
    lesser,
    load,
    prefetch,
    put,
    splat,
    where,
)
from fastbilevel_kernels.status import FILL_VALUE

# A strip's values should stay in the second-level cache, for a second look.
_STRIP_VALUES, _SHORTEST, _LONGEST = 1 << 16, 256, 4096
_AHEAD = 640


class Strip(NamedTuple):
    """One thread's scratch space."""

    lowest: Any  # (vector, lane): limits on scale / q
    highest: Any
    peak: Any  # of each plume in this strip
    extremes: Any  # (2, sensor): the least and the greatest value in all strips so far


@helper
def new_strip(sensors: int, values: Any) -> Strip:
    vectors = max(_SHORTEST, min(_LONGEST, _STRIP_VALUES // sensors)) // WIDTH
    space = np.empty((2 * vectors + 1) * WIDTH, values.dtype)
    skip = np.int64(-space.ctypes.data % 64 // space.itemsize)
    table = space[skip : skip + 2 * vectors * WIDTH].reshape(2 * vectors, WIDTH)
    return Strip(table[:vectors], table[vectors:], np.empty(sensors), np.zeros((2, sensors)))


@lane_helper
def sweep(screen: Screen, values: Any, rows: Any, start: int, stop: int, strip: Strip) -> bool:
    """Intersect the sensors' limits in each cell. True if a rate is left in any.

    Four plumes go at a time, which is as many as the registers hold. The last may repeat.
    """
    kind, last, length = values.dtype.type, len(rows) - 1, stop - start
    zero, alive = splat(kind(0)), 0
    for i in range(0, len(rows), 4):
        j, k, m = min(i + 1, last), min(i + 2, last), min(i + 3, last)
        a, b, c, d = values[rows[i]], values[rows[j]], values[rows[k]], values[rows[m]]
        of_a, of_b = factors_of(screen, i), factors_of(screen, j)
        of_c, of_d = factors_of(screen, k), factors_of(screen, m)
        least_a = least_b = least_c = least_d = peak_a = peak_b = peak_c = peak_d = zero
        alive = 0
        for vector in range((length + WIDTH - 1) // WIDTH):
            at = start + vector * WIDTH
            for plume in (a, b, c, d):
                prefetch(plume, at + (_AHEAD if last < 4 else length))
            limits = splat(kind(screen.floor)), splat(kind(math.inf))
            if i:
                limits = get(strip.lowest, vector), get(strip.highest, vector)
            limits, least_a, peak_a = _take(load(a, at, stop), of_a, limits, least_a, peak_a)
            limits, least_b, peak_b = _take(load(b, at, stop), of_b, limits, least_b, peak_b)
            limits, least_c, peak_c = _take(load(c, at, stop), of_c, limits, least_c, peak_c)
            limits, least_d, peak_d = _take(load(d, at, stop), of_d, limits, least_d, peak_d)
            put(strip.lowest, vector, limits[0])
            put(strip.highest, vector, limits[1])
            alive |= bits(feasible(*limits))
        _note(strip, i, least_a, peak_a)
        _note(strip, j, least_b, peak_b)
        _note(strip, k, least_c, peak_c)
        _note(strip, m, least_d, peak_d)
    for i in range(len(rows)):
        if strip.peak[i] == FILL_VALUE:
            strip.peak[i] = _peak_without_fill(values[rows[i]], start, stop)
        strip.extremes[1, i] = max(strip.extremes[1, i], strip.peak[i])
    return alive != 0


@lane_inline
def _take(
    a: Lanes, factors: Any, limits: tuple[Lanes, Lanes], least: Lanes, peak: Lanes
) -> tuple[tuple[Lanes, Lanes], Lanes, Lanes]:
    return narrowed(limits[0], limits[1], a, a, factors), lesser(a, least), greater(a, peak)


@lane_inline
def _note(strip: Strip, i: int, least: Lanes, peak: Lanes) -> None:
    strip.peak[i] = greatest_lane(peak)
    if bits(least < strip.extremes[0, i]):
        strip.extremes[0, i] = least_lane(least)


@lane_inline
def _peak_without_fill(plume: Any, start: int, stop: int) -> float:
    peak = splat(plume.dtype.type(0))
    for at in range(start, stop, WIDTH):
        a = load(plume, at, stop)
        peak = greater(where(a == FILL_VALUE, 0.0, a), peak)
    return greatest_lane(peak)
