"""Bounds on the plumes' shares in bricks of cells, which are the leaves of an index's tree.

A brick is four vectors of cells that lie side by side in the grid, and WIDTH bricks make a group.
Compact bricks matter: a plume varies far less in 2 by 2 by 16 cells than along a row of 64.
"""

import functools
import math
from typing import Any, NamedTuple

import numpy as np

from fastbilevel_kernels.follower.tile import load_plume, note_extremes
from fastbilevel_kernels.jit import lane_inline, lane_kernel
from fastbilevel_kernels.leader.rate_limits import DOWNSCALE, OUTWARD, largest_in
from fastbilevel_kernels.runtime.lanes import (
    WIDTH,
    Lanes,
    get,
    greater,
    greatest_of_runs,
    least_of_runs,
    lesser,
    put,
    splat,
    store,
    where,
    zero_row,
)
from fastbilevel_kernels.runtime.threads import Threaded, claim, thread_count

VECTORS = 4
BRICK_CELLS = VECTORS * WIDTH
_VECTORS_A_GROUP = WIDTH * VECTORS
# Vectors in a brick and bricks in a group, along three axes. The last layout takes flat cells.
_LAYOUTS = (((2, 2, 1), (4, 4, 1)), ((1, 4, 1), (1, 8, 2)), ((1, 1, 4), (1, 1, 16)))
# Groups may reach past the grid by this factor.
_MOST_COVER = 1.45
_GROUPS_A_BATCH = 48
# Below this many values, waking the other threads costs more than it saves.
_PARALLEL_VALUES = 1 << 18


class Tiling(NamedTuple):
    """Cells as a box of three axes, covered with groups."""

    shape: tuple[int, int, int]
    extent: tuple[int, int, int]  # of a group, in cells
    groups: tuple[int, int, int]
    # (brick, vector, axis): where each vector starts within its group.
    steps: Any
    # The groups, in an order that keeps neighbours together.
    order: Any = None


class BrickBounds(NamedTuple):
    """`table` holds the bounds as in `tree`: WIDTH bricks for each group, in the tiling's order."""

    tiling: Tiling
    table: Any
    extremes: Any  # (2, plume): the least and the greatest value, and of 0


class Bricks(tuple[Any, ...]):
    """Named by indexes that earlier versions pickled. Those are built anew when they are loaded."""

    def __new__(cls, *fields: Any) -> "Bricks":
        return super().__new__(cls)


@functools.lru_cache(8)  # the chunks of a file have a few shapes
def tiling_of(shape: tuple[int, ...]) -> Tiling:
    """The most compact layout that does not waste memory."""
    lengths = [1, 1] + [length for length in shape if length > 1]
    *outer, rows, columns = lengths
    layers = math.prod(outer)
    cells = math.prod(shape)
    boxes = (layers, rows, columns), (1, layers * rows, columns), (1, 1, cells)
    for box, (brick, group) in zip(boxes, _LAYOUTS, strict=True):
        extent = np.multiply(brick, group) * (1, 1, WIDTH)
        groups = -(-np.array(box) // extent)
        if np.prod(groups * extent) <= _MOST_COVER * cells:
            break
    corners = np.array(list(np.ndindex(group))) * brick
    steps = (corners[:, None] + list(np.ndindex(brick))) * (1, 1, WIDTH)
    counts = tuple(groups.tolist())
    return Tiling(box, tuple(extent.tolist()), counts, steps, _compact_order(counts))


def _compact_order(groups: tuple[int, int, int]) -> Any:
    """The groups, in columns of 4 by 4 (or of WIDTH in a plane) along the last axis."""
    layer, row, column = np.indices(groups).reshape(3, -1)
    side = 4 if groups[0] > 1 else WIDTH
    return np.lexsort((column, row // side, layer // side)).astype(np.int64)


def tiling_in_runs(cells: int, vectors: int) -> Tiling:
    """Flat cells, in bricks of 1, 2 or 4 vectors. A brick of fewer than 4 counts some twice."""
    extent = WIDTH * vectors * WIDTH
    groups = -(-cells // extent)
    steps = np.zeros((WIDTH, VECTORS, 3), np.int64)
    steps[..., 2] = (np.arange(WIDTH)[:, None] * vectors + np.arange(VECTORS) % vectors) * WIDTH
    order = np.arange(groups, dtype=np.int64)
    return Tiling((1, 1, cells), (1, 1, extent), (1, 1, groups), steps, order)


def bound_bricks(values: Any, tiling: Tiling) -> BrickBounds:
    """The bricks of `values`, a read-only table (plume, cell)."""
    groups = len(tiling.order)
    table = np.empty((2 * len(values) + 1, groups * WIDTH), values.dtype)
    threads = min(thread_count(), -(-groups // _GROUPS_A_BATCH))
    if values.size < _PARALLEL_VALUES:
        threads = 1
    extremes = np.zeros((threads, 2, len(values)))
    shared = (values, tiling.order.argsort(), np.zeros(1, np.int64))
    arguments = []
    for own in extremes:
        arguments.append(
            (*shared, BrickBounds(tiling, table, own), _new_batch(groups, values.dtype))
        )
    _bound_batches.each(arguments)
    overall = np.array([extremes[:, 0].min(axis=0), extremes[:, 1].max(axis=0)])
    return BrickBounds(tiling, table, overall)


def cells_of_bricks(tiling: Tiling, bricks: Any) -> Any:
    """The numbers of the cells in some bricks, which are given by their columns."""
    cells = np.empty(len(bricks) * BRICK_CELLS, np.uint32)
    return cells[: _list_cells(tiling, bricks, cells)]


@lane_kernel
def _list_cells(tiling: Tiling, bricks: Any, cells: Any) -> int:
    count = 0
    for brick in bricks:
        corner = group_corner(tiling, tiling.order[brick // WIDTH])
        for vector in range(VECTORS):
            at, stop = vector_cells(tiling, corner, brick % WIDTH, vector)
            for cell in range(at, lesser(at + WIDTH, stop)):
                cells[count] = cell
                count += 1
    return count


@lane_inline
def group_corner(tiling: Tiling, group: int) -> tuple[int, int, int]:
    """The layer, row and column of a group's first cell."""
    column = group % tiling.groups[2]
    rest = group // tiling.groups[2]
    row = rest % tiling.groups[1]
    layer = rest // tiling.groups[1]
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


class _BatchScratch(NamedTuple):
    """One thread's scratch space."""

    ends: Any  # for each vector of some groups: its first column, and the end of its row
    scale: Any  # and what turns its cells' values into shares
    low: Any  # for each brick of one group
    high: Any
    largest: float


def _new_batch(groups: int, dtype: Any) -> _BatchScratch:
    vectors = min(_GROUPS_A_BATCH, groups) * _VECTORS_A_GROUP
    ends = np.empty((vectors, 2), np.int64)
    low, high = np.empty((2, WIDTH, WIDTH), dtype)
    return _BatchScratch(ends, np.empty((vectors, WIDTH), dtype), low, high, largest_in(dtype))


@Threaded
@lane_kernel
def _bound_batches(
    thread: int, values: Any, places: Any, counter: Any, bricks: BrickBounds, batch: _BatchScratch
) -> None:
    """Fill the table. `places` holds each group's place in the tiling's order."""
    while True:
        first = claim(counter) * _GROUPS_A_BATCH
        groups = lesser(_GROUPS_A_BATCH, len(places) - first)
        if groups <= 0:
            break
        for group in range(groups):
            corner = group_corner(bricks.tiling, first + group)
            for k in range(_VECTORS_A_GROUP):
                at, stop = vector_cells(bricks.tiling, corner, k // VECTORS, k % VECTORS)
                row = group * _VECTORS_A_GROUP + k
                batch.ends[row, 0] = lesser(at, stop)
                batch.ends[row, 1] = stop
                put(batch.scale, row, 0.0)
        for row in range(len(values)):
            _add_plume(values[row], batch, groups, bricks.extremes, row)
        for group in range(groups):
            column = places[first + group] * WIDTH
            store(bricks.table[2 * len(values)], column, _invert_sums(batch, group))
        for row in range(len(values)):
            for group in range(groups):
                low, high = _bound_group(values[row], batch, group)
                column = places[first + group] * WIDTH
                store(bricks.table[row], column, low)
                store(bricks.table[len(values) + row], column, high)


@lane_inline
def _add_plume(plume: Any, batch: _BatchScratch, groups: int, extremes: Any, row: int) -> None:
    """Add a plume's positive values to the cells' sums, which `batch.scale` holds for now."""
    least = greatest = zero_row(batch.scale)
    for brick in range(
        0, _VECTORS_A_GROUP, VECTORS
    ):  # along the grid's rows, so that memory streams
        for first in range(brick, groups * _VECTORS_A_GROUP, _VECTORS_A_GROUP):
            for vector in range(first, first + VECTORS):
                a = load_plume(plume, batch.ends[vector, 0], batch.ends[vector, 1])
                least = lesser(a, least)
                greatest = greater(a, greatest)
                put(batch.scale, vector, get(batch.scale, vector) + greater(a, 0.0))
    note_extremes(extremes, row, least, greatest)


@lane_inline
def _invert_sums(batch: _BatchScratch, group: int) -> Lanes:
    """Turn the sums of a group's cells into their scales. Returns the bricks' sizes."""
    for brick in range(WIDTH):
        least = splat(batch.low.dtype.type(math.inf))
        first = (group * WIDTH + brick) * VECTORS
        for vector in range(first, first + VECTORS):
            scale = greater(DOWNSCALE / get(batch.scale, vector), 1.0 / batch.largest)
            put(batch.scale, vector, lesser(scale, batch.largest))
            least = lesser(get(batch.scale, vector), least)
        put(batch.low, brick, least)
    return (1.0 + OUTWARD) / least_of_runs(batch.low, 0)


@lane_inline
def _bound_group(plume: Any, batch: _BatchScratch, group: int) -> tuple[Lanes, Lanes]:
    """The least and the greatest share of one plume in each of a group's bricks."""
    top = splat(plume.dtype.type(math.inf))
    tiny = 1.0 / batch.largest
    for brick in range(WIDTH):
        low = top
        high = 0.0 - top
        first = (group * WIDTH + brick) * VECTORS
        for vector in range(first, first + VECTORS):
            a = load_plume(plume, batch.ends[vector, 0], batch.ends[vector, 1])
            share = a * get(batch.scale, vector)
            low = lesser(share, low)
            # A share that underflows is known only to lie between 0 and `tiny`.
            high = greater(share + where(a > 0.0, tiny, 0.0 * a), high)
        put(batch.low, brick, low)
        put(batch.high, brick, high)
    low = least_of_runs(batch.low, 0)
    return where(low < tiny, 0.0, low), greatest_of_runs(batch.high, 0)
