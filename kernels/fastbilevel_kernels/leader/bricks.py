"""What an index stores: bounds on the plumes' shares of their sum, in bricks of cells.

The misfit depends only on the ratios of a cell's plume values, since the rate takes up any common
factor. Shares keep those ratios, and vary far less over a brick than the values do.

A brick is four vectors of cells that lie side by side in the grid, and WIDTH bricks make a group.
Compact bricks matter: a plume varies far less in 2 by 2 by 16 cells than along a row of 64.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from fastbilevel_kernels.jit import lane_inline, lane_kernel
from fastbilevel_kernels.leader.rate_limits import LIFT, OUTWARD, largest_in
from fastbilevel_kernels.runtime.folds import greatest_of_runs, least_of_runs
from fastbilevel_kernels.runtime.lanes import (
    WIDTH,
    Lanes,
    get,
    greater,
    greatest_lane,
    least_lane,
    lesser,
    load,
    put,
    splat,
    where,
)
from fastbilevel_kernels.runtime.tasks import claim
from fastbilevel_kernels.runtime.threads import Threaded, thread_count
from fastbilevel_kernels.status import FILL_VALUE

VECTORS = 4
_IN_A_GROUP = WIDTH * VECTORS
# Vectors in a brick and bricks in a group, along three axes. The last layout takes flat cells.
_LAYOUTS = (((2, 2, 1), (4, 4, 1)), ((1, 4, 1), (1, 8, 2)), ((1, 1, 4), (1, 1, 16)))
# Groups may reach past the grid by this factor.
_MOST_COVER = 1.45
_GROUPS_A_BATCH = 48


class Tiling(NamedTuple):
    """Cells as a box of three axes, covered with groups."""

    shape: tuple[int, int, int]
    extent: tuple[int, int, int]  # of a group, in cells
    groups: tuple[int, int, int]
    # (brick, vector, axis): where each vector starts within its group.
    steps: Any


class Bricks(NamedTuple):
    """A tree of bounds. The tables have a row for each plume, and a column for each node.

    The bricks come first, WIDTH for each group in turn. Then come the groups, in an order that
    keeps neighbours together, and from `top` on the nodes that each cover WIDTH of those.
    """

    tiling: Tiling
    least: Any
    greatest: Any
    size: Any  # no plume value in a node exceeds its share times this
    groups: Any  # which group is at each place of that order
    top: int
    extremes: Any  # (2, plume): the least and the greatest value, and of 0


def tiling_of(shape: tuple[int, ...]) -> Tiling:
    """The most compact layout that does not waste memory."""
    *outer, rows, columns = 1, 1, *(length for length in shape if length > 1)
    layers, cells = math.prod(outer), math.prod(shape)
    boxes = (layers, rows, columns), (1, layers * rows, columns), (1, 1, cells)
    for box, (brick, group) in zip(boxes, _LAYOUTS, strict=True):
        extent = np.multiply(brick, group) * (1, 1, WIDTH)
        groups = -(-np.array(box) // extent)
        if np.prod(groups * extent) <= _MOST_COVER * cells:
            break
    corners, vectors = np.array(list(np.ndindex(group))) * brick, list(np.ndindex(brick))
    steps = (corners[:, None] + vectors) * (1, 1, WIDTH)
    return Tiling(box, tuple(extent.tolist()), tuple(groups.tolist()), steps)


def bound_bricks(values: Any, start: int, shape: tuple[int, ...]) -> Bricks:
    """The bricks of the cells from column `start` on, which form a box of `shape`."""
    tiling = tiling_of(shape)
    groups = math.prod(tiling.groups)
    nodes = -(-groups // WIDTH)
    top = (groups + nodes) * WIDTH
    # Columns that stay as they are cover no cell, and fail every test.
    least, greatest = np.empty((2, len(values), top + nodes), values.dtype)
    least[:, groups * WIDTH :], greatest[:, groups * WIDTH :] = math.inf, -math.inf
    size, order = np.zeros(top + nodes, values.dtype), _compact_order(tiling)
    threads, counter = min(thread_count(), -(-groups // _GROUPS_A_BATCH)), np.zeros(1, np.int64)
    extremes = np.zeros((threads, 2, len(values)))
    places = groups * WIDTH + order.argsort()

    def bound(thread: int) -> None:
        vectors = min(_GROUPS_A_BATCH, groups) * _IN_A_GROUP
        scale, (low, high) = (
            np.empty((vectors, WIDTH), size.dtype),
            np.empty((2, WIDTH, WIDTH), size.dtype),
        )
        batch = _Batch(np.empty((vectors, 2), np.int64), scale, low, high, largest_in(size.dtype))
        bricks = Bricks(tiling, least, greatest, size, places, top, extremes[thread])
        _bound(values, start, bricks, batch, counter)

    Threaded(bound)(threads)
    for table, extreme in (least, np.min), (greatest, np.max), (size, np.max):
        below = table[..., groups * WIDTH : top]
        table[..., top:] = extreme(below.reshape(*table.shape[:-1], nodes, WIDTH), axis=-1)
        table.flags.writeable = False
    overall = np.array([extremes[:, 0].min(axis=0), extremes[:, 1].max(axis=0)])
    return Bricks(tiling, least, greatest, size, order, top, overall)


def _compact_order(tiling: Tiling) -> Any:
    """The groups, in columns of 4 by 4 (or of WIDTH in a plane) along the last axis."""
    layer, row, column = np.indices(tiling.groups).reshape(3, -1)
    side = 4 if tiling.groups[0] > 1 else WIDTH
    return np.lexsort((column, row // side, layer // side)).astype(np.int64)


@lane_inline
def group_corner(tiling: Tiling, group: int) -> tuple[int, int, int]:
    rest, column = group // tiling.groups[2], group % tiling.groups[2]
    layer, row = rest // tiling.groups[1], rest % tiling.groups[1]
    return layer * tiling.extent[0], row * tiling.extent[1], column * tiling.extent[2]


@lane_inline
def vector_cells(
    tiling: Tiling, corner: tuple[int, int, int], brick: int, vector: int
) -> tuple[int, int]:
    """A vector's first cell and the end of its row; the end comes first if it is off the grid."""
    layers, rows, columns = tiling.shape
    layer = corner[0] + tiling.steps[brick, vector, 0]
    row = corner[1] + tiling.steps[brick, vector, 1]
    start = (layer * rows + row) * columns
    stop = start + columns if layer < layers and row < rows else 0
    return start + corner[2] + tiling.steps[brick, vector, 2], stop


class _Batch(NamedTuple):
    """One thread's scratch space."""

    ends: Any  # for each vector of some groups: its first column, and the end of its row
    scale: Any  # and what turns its cells' values into shares
    low: Any  # for each brick of one group
    high: Any
    largest: float


@lane_kernel
def _bound(values: Any, start: int, bricks: Bricks, batch: _Batch, counter: Any) -> None:
    """Fill the bricks and the groups. Here `bricks.groups` holds each group's column."""
    while True:
        first = claim(counter) * _GROUPS_A_BATCH
        groups = lesser(_GROUPS_A_BATCH, len(bricks.groups) - first)
        if groups <= 0:
            break
        for group in range(groups):
            corner = group_corner(bricks.tiling, first + group)
            for k in range(_IN_A_GROUP):
                at, stop = vector_cells(bricks.tiling, corner, k // VECTORS, k % VECTORS)
                row = group * _IN_A_GROUP + k
                batch.ends[row, 0], batch.ends[row, 1] = start + lesser(at, stop), start + stop
                put(batch.scale, row, splat(values.dtype.type(0)))
        for row in range(len(values)):
            _add_plume(values[row], batch, groups, bricks.extremes, row)
        for group in range(groups):
            _invert_sums(batch, group, bricks, first + group)
        for row in range(len(values)):
            for group in range(groups):
                _bound_group(values[row], batch, group, bricks, row, first + group)


@lane_inline
def _fluid_values(plume: Any, batch: _Batch, vector: int) -> Lanes:
    a = load(plume, batch.ends[vector, 0], batch.ends[vector, 1])
    return where(a == FILL_VALUE, math.nan, a)


@lane_inline
def _add_plume(plume: Any, batch: _Batch, groups: int, extremes: Any, row: int) -> None:
    least = greatest = splat(plume.dtype.type(0))
    for brick in range(0, _IN_A_GROUP, VECTORS):  # along the grid's rows, so that memory streams
        for first in range(brick, groups * _IN_A_GROUP, _IN_A_GROUP):
            for vector in range(first, first + VECTORS):
                a = _fluid_values(plume, batch, vector)
                least, greatest = lesser(a, least), greater(a, greatest)
                put(batch.scale, vector, get(batch.scale, vector) + greater(a, 0.0))
    extremes[0, row] = lesser(least_lane(least), extremes[0, row])
    extremes[1, row] = greater(greatest_lane(greatest), extremes[1, row])


@lane_inline
def _invert_sums(batch: _Batch, place: int, bricks: Bricks, group: int) -> None:
    for brick in range(WIDTH):
        least, first = splat(batch.low.dtype.type(math.inf)), (place * WIDTH + brick) * VECTORS
        for vector in range(first, first + VECTORS):
            scale = greater(LIFT / get(batch.scale, vector), 1.0 / batch.largest)
            put(batch.scale, vector, lesser(scale, batch.largest))
            least = lesser(get(batch.scale, vector), least)
        put(batch.low, brick, least)
    size = (1.0 + OUTWARD) / least_of_runs(batch.low, 0)
    put(bricks.size, group, size)
    bricks.size[bricks.groups[group]] = greatest_lane(size)


@lane_inline
def _bound_group(
    plume: Any, batch: _Batch, place: int, bricks: Bricks, row: int, group: int
) -> None:
    top, tiny = splat(plume.dtype.type(math.inf)), 1.0 / batch.largest
    for brick in range(WIDTH):
        low, high, first = top, 0.0 - top, (place * WIDTH + brick) * VECTORS
        for vector in range(first, first + VECTORS):
            a = _fluid_values(plume, batch, vector)
            share = a * get(batch.scale, vector)
            # A share that underflows is known only to lie between 0 and `tiny`.
            low, high = lesser(share, low), greater(share + where(a > 0.0, tiny, 0.0 * a), high)
        put(batch.low, brick, low)
        put(batch.high, brick, high)
    low, high = least_of_runs(batch.low, 0), greatest_of_runs(batch.high, 0)
    low = where(low < tiny, 0.0, low)
    put(bricks.least[row], group, low)
    put(bricks.greatest[row], group, high)
    bricks.least[row, bricks.groups[group]] = least_lane(low)
    bricks.greatest[row, bricks.groups[group]] = greatest_lane(high)
