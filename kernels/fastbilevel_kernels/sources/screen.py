"""Rules out cells in which no rate brings every prediction into its reading's band."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fastbilevel_kernels.jit import lane_inline, lane_kernel
from fastbilevel_kernels.runtime.lanes import (
    WIDTH,
    bits,
    doubles,
    greater,
    lesser,
    load,
    prefetch,
    splat,
)
from fastbilevel_kernels.runtime.threads import Threaded

Array = NDArray[Any]

_PREFETCH_AHEAD = 16 * WIDTH


class Bands(NamedTuple):
    """One over the least and the greatest prediction, each of shape (level, reading).

    Each level's bands lie within those of the next. A band with no low end has NaN for it.
    """

    inverse_lows: Array
    inverse_highs: Array


class Gathered(NamedTuple):
    """Each task writes from its first cell's place on, and counts what it wrote."""

    cells: Array
    table: Array  # (cell, reading), so that a task touches few pages
    counts: Array


@Threaded
@lane_kernel
def gather_within_bands(
    task: int,
    values: Array,
    rows: Array,
    span: tuple[int, int, int],
    allowed: Array,
    levels: Array,
    bands: Bands,
    out: Gathered,
) -> None:
    """Copy out one task's allowed cells that fit the bands of their own level, if it has any."""
    start, stop, length = span
    banded = len(bands.inverse_lows)
    place = task * length
    for first in range(task * length, lesser((task + 1) * length, stop - start), WIDTH):
        count = lesser(WIDTH, stop - start - first)
        for i in range(len(rows)):
            prefetch(values, rows[np.uint64(i)] * values.shape[1] + start + first + _PREFETCH_AHEAD)
        passed = _lanes_from(levels, first, count, banded)
        for level in range(banded - 1, -1, -1):
            within = _lanes_within(values, rows, start + first, stop, bands, level)
            if not within:
                break
            passed |= within & _lanes_from(levels, first, count, level)
        if passed:
            for lane in range(count):
                cell = first + lane
                if passed >> lane & 1 and (not len(allowed) or allowed[cell]):
                    out.cells[place] = cell
                    for i in range(len(rows)):
                        out.table[place, i] = values[rows[i], start + cell]
                    place += 1
    out.counts[task] = place - task * length


@lane_inline
def _lanes_from(levels: Array, first: int, count: int, level: int) -> int:
    """The bits of the cells from `first` on whose level is at least `level`."""
    lanes = 0
    if count == WIDTH:  # a loop of fixed length is one vector instruction
        for lane in range(WIDTH):
            lanes |= (levels[np.uint64(first + lane)] >= level) << lane
    else:
        for lane in range(count):
            lanes |= (levels[first + lane] >= level) << lane
    return lanes


@lane_inline
def _lanes_within(values: Array, rows: Array, at: int, stop: int, bands: Bands, level: int) -> int:
    """The bits of the cells from `at` on in which some rate meets all bands of a level.

    A rate v serves if low_i <= v a_i <= high_i for every reading, so 1 / v must lie between the
    greatest a_i / high_i and the least a_i / low_i. A cell with an infinite value passes, so that
    the fit reports it.
    """
    least = splat(0.0)
    greatest = splat(np.inf)
    for i in range(np.uint64(len(rows))):
        plume = doubles(load(values[np.uint64(rows[i])], at, stop))
        least = greater(plume * bands.inverse_highs[np.uint64(level), i], least)
        greatest = lesser(plume * bands.inverse_lows[np.uint64(level), i], greatest)
    return bits((least <= greatest) | (least == np.inf))
