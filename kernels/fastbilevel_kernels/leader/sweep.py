"""Reads a strip of cells once, for each plume's extremes in every run of WIDTH cells."""

from typing import Any, NamedTuple

import numpy as np

from fastbilevel_kernels.jit import lane_inline
from fastbilevel_kernels.leader.sum_test import Bounds, bounds_of
from fastbilevel_kernels.runtime.folds import greatest_of_runs, least_of_runs
from fastbilevel_kernels.runtime.lanes import (
    WIDTH,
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

# The cells whose runs fill one vector.
BLOCK = WIDTH * WIDTH
# Long enough for the processor to fetch ahead, and short enough to stay cached for a second look.
_STRIP_VALUES, _SHORTEST, _LONGEST = 1 << 17, 8192, 16384
_MOST_VALUES = 1 << 22
# Memory delivers most when so many plumes are read by turns.
_STREAMS, _AHEAD = 4, 2 * BLOCK
# A run across the end of a grid row is seldom ruled out, and must not hold up its neighbours.
_SPARE = 2


class Strip(NamedTuple):
    """One thread's scratch space. The plumes are in the screen's order."""

    least: Any  # (plume, block, run)
    greatest: Any
    runs: Bounds  # the same memory
    padded: Any  # the last block, if it is short
    peak: Any  # of each plume in this strip
    extremes: Any  # (2, plume): the least and the greatest value in all strips so far


def strip_length(plumes: int, cells: int) -> int:
    """In cells, and a whole number of blocks."""
    wanted = min(max(_SHORTEST, _STRIP_VALUES // plumes), _LONGEST, _MOST_VALUES // plumes, cells)
    return max(-(-wanted // BLOCK), 1) * BLOCK


def new_strip(plumes: int, cells: int, dtype: Any) -> Strip:
    blocks = cells // BLOCK | 1  # or the plumes' rows would compete for the same places in a cache
    ends = np.empty((2, plumes, blocks, WIDTH), dtype)
    flat = ends.reshape(2, plumes, -1)
    flat.flags.writeable = False
    runs = bounds_of(flat[0], flat[1], np.arange(plumes, dtype=np.int64), spare=_SPARE)
    padded = np.empty((WIDTH, WIDTH), dtype)
    return Strip(ends[0], ends[1], runs, padded, np.empty(plumes), np.zeros((2, plumes)))


@lane_inline
def sweep(values: Any, rows: Any, start: int, stop: int, strip: Strip) -> None:
    """Fill the strip. The most telling plumes come last, so that they are nearest at hand."""
    whole = (stop - start) // BLOCK
    for first in range((len(rows) - 1) // _STREAMS * _STREAMS, -1, -_STREAMS):
        last = lesser(first + _STREAMS, len(rows))
        a, b = values[rows[first]], values[rows[lesser(first + 1, last - 1)]]
        c, d = values[rows[lesser(first + 2, last - 1)]], values[rows[last - 1]]
        for block in range(whole):
            at = start + block * BLOCK
            for turn in range(_STREAMS):
                # The folds load out of order, which the processor cannot foresee.
                ahead = at + _AHEAD + turn * (BLOCK // _STREAMS)
                for run in range(0, BLOCK // _STREAMS, WIDTH):
                    prefetch(a, ahead + run)
                    prefetch(b, ahead + run)
                    prefetch(c, ahead + run)
                    prefetch(d, ahead + run)
                if first + turn < last:
                    plume = values[rows[first + turn]]
                    put(strip.least[first + turn], block, least_of_runs(plume, at))
                    put(strip.greatest[first + turn], block, greatest_of_runs(plume, at))
        for i in range(first, last):
            _finish(values[rows[i]], start, stop, strip, i)


@lane_inline
def _finish(plume: Any, start: int, stop: int, strip: Strip, i: int) -> None:
    """Redo the blocks that are short or hold fill values, and note the plume's extremes."""
    least = peak = splat(plume.dtype.type(0))
    for block in range((stop - start + BLOCK - 1) // BLOCK):
        at = start + block * BLOCK
        if at + BLOCK > stop or bits(get(strip.greatest[i], block) == FILL_VALUE):
            for run in range(WIDTH):
                a = load(plume, lesser(at + run * WIDTH, stop), stop)
                put(strip.padded, run, where(a == FILL_VALUE, np.nan, a))
            put(strip.least[i], block, least_of_runs(strip.padded, 0))
            put(strip.greatest[i], block, greatest_of_runs(strip.padded, 0))
        least = lesser(get(strip.least[i], block), least)
        peak = greater(get(strip.greatest[i], block), peak)
    strip.peak[i] = greatest_lane(peak)
    strip.extremes[0, i] = lesser(least_lane(least), strip.extremes[0, i])
    strip.extremes[1, i] = greater(strip.peak[i], strip.extremes[1, i])
