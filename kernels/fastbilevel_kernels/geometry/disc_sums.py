"""Sums over the cells under a disc, each weighted by the area that the disc covers of it.

A table has one row of values a cell. Only positive terms are added, so a sum keeps its relative
accuracy however small it is beside its neighbours.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fastbilevel_kernels.jit import helper, inline, kernel
from fastbilevel_kernels.runtime.threads import Threaded

Array = NDArray[Any]
Line = tuple[float, float]
FacePair = tuple[Line, Line]

CELLS_A_TASK = 256
LEAF_SIZE = 8
# A cell that the disc only touches, to the rounding of single-precision coordinates, is left out.
_TOUCHING = 1 - 2e-6


@inline
def _line(offset: float) -> Line:
    """A line's place in the unit disc, and the area of the half disc between it and the centre."""
    t = min(max(offset, -1.0), 1.0)
    return t, 0.5 * (abs(t) * math.sqrt(1 - t * t) + math.asin(abs(t)))


@inline
def _corner_area(x: Line, y: Line) -> float:
    """The signed area of the unit disc within the rectangle from its centre to (x, y)."""
    if x[0] * x[0] + y[0] * y[0] <= 1:
        return x[0] * y[0]
    return math.copysign(x[1] + y[1] - math.pi / 4, x[0] * y[0]) if x[0] * y[0] != 0 else 0.0


@inline
def _reaches(west: float, east: float, south: float, north: float) -> bool:
    """Whether the unit disc covers some of a rectangle."""
    return max(west, -east, 0.0) ** 2 + max(south, -north, 0.0) ** 2 < _TOUCHING


@inline
def _overlap_area(west: Line, east: Line, south: Line, north: Line) -> float:
    """The area of the unit disc within a rectangle."""
    return (
        _corner_area(east, north)
        - _corner_area(west, north)
        - _corner_area(east, south)
        + _corner_area(west, south)
    )


@inline
def _add_weighted(weight: float, table: Array, cell: int, out: Array, target: int) -> None:
    if weight > 0:
        for k in range(table.shape[1]):
            out[target, k] += weight * table[cell, k]


@Threaded
@kernel
def rectilinear_sums(
    row: int,
    x: Array,
    y: Array,
    x_radii: Array,
    y_radius: float,
    corner: tuple[int, int],
    table: Array,
    out: Array,
) -> None:
    """Add to one row of `out`, a box of the table's cells whose first lies at `corner` (j, i).

    `x` and `y` hold each cell's lower face, centre and upper face, ascending. `x_radii` is the
    radius along x in each row of `out`. The cells that a disc covers whole in one column come
    from two running sums, so its cost grows with its rim and not with its area.
    """
    j = corner[0] + row
    width = len(out) // len(x_radii)
    radius = x_radii[row]
    south, north = _cells_within(y, j, y_radius)
    lines = [_faces(y, k, j, y_radius) for k in range(south, north)]
    own = j - south
    columns = range(corner[1], corner[1] + width)
    reaches = [_cells_within(x, i, radius) for i in columns]
    # Weights are relative to the cell's own, so that a disc within it returns its value exactly.
    units = [_overlap_area(*_faces(x, i, i, radius), *lines[own]) for i in columns]
    runs = np.empty((len(lines), table.shape[1]))
    first = stop = 0  # the discs that reach the column `near`
    for near in range(len(x)):
        while stop < width and reaches[stop][0] <= near:
            stop += 1
        while first < stop and reaches[first][1] <= near:
            first += 1
        bottom = south * len(x) + near
        _running_sums(lines, own, table, bottom, len(x), runs)
        for column in range(first, stop):
            west, east = _faces(x, near, corner[1] + column, radius)
            target = row * width + column
            unit = units[column]
            low, high = _covered_whole(lines, own, max(-west[0], east[0]))
            if high > own:
                _add_weighted((east[0] - west[0]) / unit, runs, high - 1, out, target)
            if low < own:
                _add_weighted((east[0] - west[0]) / unit, runs, low, out, target)
            for k, step in ((low - 1, -1), (high, 1)):
                while 0 <= k < len(lines):
                    below, above = lines[k]
                    if not _reaches(west[0], east[0], below[0], above[0]):
                        break
                    weight = _overlap_area(west, east, below, above) / unit
                    _add_weighted(weight, table, bottom + k * len(x), out, target)
                    k += step


@helper
def _running_sums(
    lines: list[FacePair], own: int, table: Array, bottom: int, stride: int, runs: Array
) -> None:
    """Sum a column's values times their cells' heights: up from `own`, and down from below it."""
    for start, stop, step in ((own, len(lines), 1), (own - 1, -1, -1)):
        for k in range(start, stop, step):
            height = lines[k][1][0] - lines[k][0][0]
            for n in range(table.shape[1]):
                before = 0.0 if k == start else runs[k - step, n]
                runs[k, n] = before + height * table[bottom + k * stride, n]


@inline
def _covered_whole(lines: list[FacePair], own: int, far_side: float) -> tuple[int, int]:
    """The range of a column's cells around `own` that lie wholly within the unit disc."""
    half_chord = math.sqrt(1 - far_side * far_side)
    low = high = own
    if max(-lines[own][0][0], lines[own][1][0]) < half_chord:
        while high < len(lines) and lines[high][1][0] < half_chord:
            high += 1
        while low > 0 and -lines[low - 1][0][0] < half_chord:
            low -= 1
    return low, high


@helper
def _cells_within(cells: Array, at: int, radius: float) -> tuple[int, int]:
    """The range of cells within `radius` of the centre of cell `at`."""
    first = at
    stop = at + 1
    while first > 0 and cells[first - 1, 2] > cells[at, 1] - radius:
        first -= 1
    while stop < len(cells) and cells[stop, 0] < cells[at, 1] + radius:
        stop += 1
    return first, stop


@inline
def _faces(cells: Array, cell: int, at: int, radius: float) -> FacePair:
    """The lower and the upper face of `cell`, in the unit disc about the centre of cell `at`."""
    centre = cells[at, 1]
    return _line((cells[cell, 0] - centre) / radius), _line((cells[cell, 2] - centre) / radius)


@Threaded
@kernel
def scattered_sums(
    task: int, discs: Array, tree: Array, tiles: Array, cells: Array, table: Array, out: Array
) -> None:
    """Add to the rows of `out` for one task's share of the `discs` (x, y, z, radius).

    `tiles` are the footprints of the table's `cells`: x, y, half length, half width, the cosine
    and sine of the length's direction, bottom and top. `tree` is a binary heap, from 1, of the
    least and greatest (x, y, z) within each node. Its leaves hold LEAF_SIZE tiles each.
    """
    leaves = len(tree) // 2
    for target in range(task * CELLS_A_TASK, min((task + 1) * CELLS_A_TASK, len(discs))):
        x = discs[target, 0]
        y = discs[target, 1]
        z = discs[target, 2]
        radius = discs[target, 3]
        node = 1
        while node:
            reached = (
                tree[node, 2] <= z < tree[node, 5]
                and tree[node, 0] - radius < x < tree[node, 3] + radius
                and tree[node, 1] - radius < y < tree[node, 4] + radius
            )
            if reached and node < leaves:
                node *= 2
                continue
            if reached:
                first = (node - leaves) * LEAF_SIZE
                for k in range(first, min(first + LEAF_SIZE, len(tiles))):
                    if tiles[k, 6] <= z < tiles[k, 7]:
                        _add_weighted(
                            _covered_area(tiles, k, x, y, radius), table, cells[k], out, target
                        )
            while node % 2:  # up from each right child, then over to the sibling
                node //= 2
            node += node > 0


@helper
def _covered_area(tiles: Array, k: int, x: float, y: float, radius: float) -> float:
    """The area of tile `k` under a disc, in units of the radius squared."""
    east = tiles[k, 0] - x
    north = tiles[k, 1] - y
    cosine = tiles[k, 4]
    sine = tiles[k, 5]
    a = abs(cosine * east + sine * north) / radius
    b = abs(cosine * north - sine * east) / radius
    length = tiles[k, 2] / radius
    width = tiles[k, 3] / radius
    if not _reaches(a - length, a + length, b - width, b + width):
        return 0.0
    if (a + length) ** 2 + (b + width) ** 2 <= 1:
        return 4 * length * width
    return _overlap_area(_line(a - length), _line(a + length), _line(b - width), _line(b + width))
