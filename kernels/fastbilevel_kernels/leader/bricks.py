"""What an index stores: the least and the greatest plume value in bricks of cells.

A brick is four vectors of cells that lie side by side in the grid, and WIDTH bricks make a group.
Compact bricks matter: a plume varies far less in 2 by 2 by 16 cells than along a row of 64.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from fastbilevel_kernels.jit import kernel, lane_inline
from fastbilevel_kernels.runtime.lanes import (
    WIDTH,
    Lanes,
    greater,
    greatest_lane,
    least_lane,
    lesser,
    load,
    prefetch,
    splat,
    where,
)
from fastbilevel_kernels.runtime.threads import Threaded
from fastbilevel_kernels.status import FILL_VALUE

VECTORS = 4
# Vectors in a brick and bricks in a group, along three axes. The last layout takes flat cells.
_LAYOUTS = (((2, 2, 1), (4, 4, 1)), ((1, 4, 1), (1, 8, 2)), ((1, 1, 4), (1, 1, 16)))
# Bricks add 3.3% to the cells that they cover, and groups may reach past the grid by this factor.
_MOST_COVER = 1.45
_GROUPS_A_TASK = 1 << 10


class Tiling(NamedTuple):
    """Cells as a box of three axes, covered with groups."""

    shape: tuple[int, int, int]
    extent: tuple[int, int, int]  # of a group, in cells
    groups: tuple[int, int, int]
    # (brick, vector, axis): where each vector starts within its group.
    steps: Any


class Bricks(NamedTuple):
    """Read-only tables with a row for each plume. A set of solid cells has NaN."""

    tiling: Tiling
    least: Any
    greatest: Any
    group_least: Any
    group_greatest: Any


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
    fine = np.empty((2, len(values), groups * WIDTH), values.dtype)
    coarse = np.empty((2, len(values), groups), values.dtype)
    _bound(
        len(values) * -(-groups // _GROUPS_A_TASK), values, start, Bricks(tiling, *fine, *coarse)
    )
    fine.flags.writeable = coarse.flags.writeable = False
    return Bricks(tiling, *fine, *coarse)


@lane_inline
def group_corner(tiling: Tiling, group: int) -> tuple[int, int, int]:
    rest, column = divmod(group, tiling.groups[2])
    layer, row = divmod(rest, tiling.groups[1])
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


@Threaded
@kernel
def _bound(task: int, values: Any, start: int, bricks: Bricks) -> None:
    tiling, groups = bricks.tiling, bricks.group_least.shape[1]
    row, part = divmod(task, (groups + _GROUPS_A_TASK - 1) // _GROUPS_A_TASK)
    plume, top = values[row], splat(values.dtype.type(math.inf))
    for group in range(part * _GROUPS_A_TASK, min((part + 1) * _GROUPS_A_TASK, groups)):
        corner, group_low, group_high = group_corner(tiling, group), top, 0.0 - top
        for brick in range(WIDTH):
            low, high = top, 0.0 - top
            for vector in range(VECTORS):
                at, stop = vector_cells(tiling, corner, brick, vector)
                if at < stop:
                    prefetch(plume, start + at + 2 * tiling.extent[2])
                    a = load(plume, start + at, start + stop)
                    a = where(a == FILL_VALUE, math.nan, a)
                    low, high = lesser(a, low), greater(a, high)
            column = group * WIDTH + brick
            bricks.least[row, column], bricks.greatest[row, column] = _ends(low, high)
            group_low, group_high = lesser(low, group_low), greater(high, group_high)
        ends = _ends(group_low, group_high)
        bricks.group_least[row, group], bricks.group_greatest[row, group] = ends


@lane_inline
def _ends(low: Lanes, high: Lanes) -> tuple[float, float]:
    least, greatest = least_lane(low), greatest_lane(high)
    return (least, greatest) if least <= greatest else (math.nan, math.nan)
