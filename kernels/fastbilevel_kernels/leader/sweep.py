"""Reads a strip of cells once: for each plume's extremes, and for a first test on the way.

Where neighbouring cells are alike, `sweep_runs` notes the extremes of every run of WIDTH cells,
which can then be tested as one. Where they are not, `sweep_cells` tests each cell as it passes.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from fastbilevel_kernels.follower.tile import load_plume, note_extremes
from fastbilevel_kernels.jit import helper, lane_inline
from fastbilevel_kernels.leader.rate_limits import Limits
from fastbilevel_kernels.leader.screen import Screen, factors_of, feasible, narrowed
from fastbilevel_kernels.leader.sum_test import AT, PASSED, STOP, Bounds
from fastbilevel_kernels.runtime.lanes import (
    WIDTH,
    bits,
    greater,
    greatest_lane,
    greatest_of_runs,
    least_of_runs,
    lesser,
    load,
    prefetch,
    put,
    splat,
    store,
    where,
)
from fastbilevel_kernels.status import FILL_VALUE

# The cells whose runs fill one vector.
BLOCK = WIDTH * WIDTH
# Long enough for the processor to fetch ahead, and short enough to stay cached for a second look.
_STRIP_VALUES = 1 << 17
_SHORTEST = 8192
_LONGEST = 16384
_MOST_VALUES = 1 << 22
# Memory delivers most when so many plumes are read by turns.
_STREAMS = 4
_AHEAD = 3 * BLOCK
# A run across the end of a grid row is seldom ruled out, and must not hold up its neighbours.
_SPARE = 2


class Strip(NamedTuple):
    """One thread's scratch space. The plumes are in the screen's order."""

    least: Any  # flat, from (plume, block, run)
    greatest: Any
    starts: Any  # of each plume in those two
    blocks: Any  # a queue with a row for each block, whose bits are its runs
    padded: Any  # (run, cell): a block that is short or holds fill values, with NaN for those
    peak: Any  # no less than each plume's values in this strip
    extremes: Any  # (2, plume): the least and the greatest value in all strips so far


def strip_length(plumes: int, cells: int) -> int:
    """In cells, and a whole number of blocks."""
    wanted = min(max(_SHORTEST, _STRIP_VALUES // plumes), _LONGEST, _MOST_VALUES // plumes, cells)
    return -(-wanted // BLOCK) * BLOCK or BLOCK


@helper
def new_strip(plumes: int, cells: int, like: Any) -> Strip:
    """For strips of `cells` cells, with values of the same type as the array `like`."""
    blocks = cells // BLOCK
    runs = (blocks | 1) * WIDTH  # or the plumes' rows would compete for the same places in a cache
    starts = np.empty(plumes, np.int64)
    extremes = np.empty((2, plumes))
    for i in range(plumes):
        starts[i] = i * runs
        extremes[0, i] = extremes[1, i] = 0.0
    return Strip(
        np.empty(plumes * runs, like.dtype),
        np.empty(plumes * runs, like.dtype),
        starts,
        np.empty((blocks, 3), np.int64),
        np.empty((WIDTH, WIDTH), like.dtype),
        np.empty(plumes),
        extremes,
    )


@lane_inline
def runs_of(strip: Strip, plumes: int) -> Bounds:
    """The runs' extremes of the first so many plumes."""
    return Bounds(strip.least, strip.greatest, strip.least[:0], strip.starts[:plumes], True, _SPARE)


@lane_inline
def sweep_runs(cells: Bounds, plumes: int, start: int, stop: int, strip: Strip) -> None:
    """Fill the strip for the first so many plumes, and let all runs pass.

    The most telling plumes come last, so that they are nearest at hand.
    """
    values = cells.least
    whole = (stop - start) // BLOCK
    last_group = (plumes - 1) // _STREAMS * _STREAMS
    for first in range(last_group, -1, -_STREAMS):
        last = lesser(first + _STREAMS, plumes)
        streams = _stream_starts(cells, first, plumes, start + _AHEAD)
        for block in range(whole):
            if block * BLOCK + _AHEAD == whole * BLOCK:  # on to what will be read next
                following = first - _STREAMS if first else last_group
                at = start if first else stop
                streams = _stream_starts(cells, following, plumes, at - block * BLOCK)
            for turn in range(_STREAMS):
                # The folds load out of order, which the processor cannot foresee.
                ahead = block * BLOCK + turn * (BLOCK // _STREAMS)
                for run in range(0, BLOCK // _STREAMS, WIDTH):
                    for stream in range(_STREAMS):
                        prefetch(values, streams[stream] + ahead + run)
                if first + turn < last:
                    at = cells.starts[first + turn] + start + block * BLOCK
                    to = strip.starts[first + turn] + block * WIDTH
                    least = least_of_runs(values, at)  # before a store, so the two share loads
                    greatest = greatest_of_runs(values, at)
                    store(strip.least, to, least)
                    store(strip.greatest, to, greatest)
        for i in range(first, last):
            _finish_plume(values, cells.starts[i] + start, cells.starts[i] + stop, strip, i)
    for block in range((stop - start + BLOCK - 1) // BLOCK):
        strip.blocks[block, AT] = block * WIDTH
        strip.blocks[block, STOP] = (block + 1) * WIDTH
        strip.blocks[block, PASSED] = -1


@lane_inline
def _stream_starts(cells: Bounds, first: int, plumes: int, at: int) -> tuple[int, int, int, int]:
    """Where cell `at` lies in the flat values, for each plume of the group from `first` on."""
    a, b, c, d = _stream_plumes(first, plumes)
    return cells.starts[a] + at, cells.starts[b] + at, cells.starts[c] + at, cells.starts[d] + at


@lane_inline
def _stream_plumes(first: int, plumes: int) -> tuple[int, int, int, int]:
    """The last plume fills up a group that is short."""
    last = plumes - 1
    return first, lesser(first + 1, last), lesser(first + 2, last), lesser(first + 3, last)


@lane_inline
def _finish_plume(values: Any, start: int, stop: int, strip: Strip, i: int) -> None:
    """Redo the blocks that are short or hold fill values, and note the extremes of plume i."""
    least = peak = splat(values.dtype.type(0))
    for block in range((stop - start + BLOCK - 1) // BLOCK):
        at = start + block * BLOCK
        to = strip.starts[i] + block * WIDTH
        if at + BLOCK > stop or bits(load(strip.greatest, to, to + WIDTH) == FILL_VALUE):
            for run in range(WIDTH):
                put(strip.padded, run, load_plume(values, lesser(at + run * WIDTH, stop), stop))
            store(strip.least, to, least_of_runs(strip.padded, 0))
            store(strip.greatest, to, greatest_of_runs(strip.padded, 0))
        least = lesser(load(strip.least, to, to + WIDTH), least)
        peak = greater(load(strip.greatest, to, to + WIDTH), peak)
    strip.peak[i] = greatest_lane(peak)
    note_extremes(strip.extremes, i, least, peak)


@lane_inline
def sweep_cells(
    cells: Bounds, limits: Limits, screen: Screen, start: int, blocks: int, strip: Strip
) -> None:
    """In whole blocks, let the runs pass in which a cell meets the limits of each four sensors."""
    values = cells.least
    plumes = len(cells.starts)
    zero = splat(values.dtype.type(0))
    for block in range(blocks):
        strip.blocks[block, PASSED] = -1
    for first in range((plumes - 1) // _STREAMS * _STREAMS, -1, -_STREAMS):
        i, j, k, m = _stream_plumes(first, plumes)
        streams = _stream_starts(cells, first, plumes, start)
        of_i = factors_of(limits, screen.slot, i)
        of_j = factors_of(limits, screen.slot, j)
        of_k = factors_of(limits, screen.slot, k)
        of_m = factors_of(limits, screen.slot, m)
        ends_i = ends_j = ends_k = ends_m = (zero, zero)
        for block in range(blocks):
            passed = 0
            for run in range(WIDTH):
                at = block * BLOCK + run * WIDTH
                allowed = (zero, zero + math.inf)
                ends_i, allowed = _read_vector(values, streams[0] + at, of_i, ends_i, allowed)
                ends_j, allowed = _read_vector(values, streams[1] + at, of_j, ends_j, allowed)
                ends_k, allowed = _read_vector(values, streams[2] + at, of_k, ends_k, allowed)
                ends_m, allowed = _read_vector(values, streams[3] + at, of_m, ends_m, allowed)
                passed |= (bits(feasible(allowed[0], allowed[1], screen.floor)) != 0) << run
            strip.blocks[block, PASSED] &= passed
        note_extremes(strip.extremes, i, ends_i[0], ends_i[1])
        note_extremes(strip.extremes, j, ends_j[0], ends_j[1])
        note_extremes(strip.extremes, k, ends_k[0], ends_k[1])
        note_extremes(strip.extremes, m, ends_m[0], ends_m[1])


@lane_inline
def _read_vector(values: Any, at: int, factors: Any, ends: Any, allowed: Any) -> tuple[Any, Any]:
    """A plume's extremes and the limits on scale / q, after one more vector of its values."""
    prefetch(values, at + _AHEAD)
    a = load(values, at, at + WIDTH)
    ends = (lesser(a, ends[0]), greater(where(a == FILL_VALUE, 0.0, a), ends[1]))
    return ends, narrowed(allowed[0], allowed[1], a, a, factors)
