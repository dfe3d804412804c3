"""Cells drawn as pixels."""

import math

import numpy as np
from numpy.typing import NDArray

from fastbilevel_kernels.jit import helper, kernel


@kernel
def paint_least(
    image: NDArray[np.float64], spans: NDArray[np.int32], values: NDArray[np.float64]
) -> None:
    """Lower each pixel of cell k to ``values[k]``. NaN is an empty pixel, or a cell to skip.

    ``spans[:, k]`` holds the cell's first row, its row stop, its first column and its column stop.
    """
    for k in range(len(values)):
        value = values[k]
        if math.isnan(value):
            continue
        for row in range(spans[0, k], spans[1, k]):
            for column in range(spans[2, k], spans[3, k]):
                if not image[row, column] <= value:
                    image[row, column] = value


@kernel
def paint_least_in_hulls(
    image: NDArray[np.float64],
    middles: tuple[NDArray[np.float64], NDArray[np.float64]],
    corners: tuple[NDArray[np.float64], NDArray[np.float64]],
    starts: NDArray[np.int64],
    values: NDArray[np.float64],
) -> None:
    """As `paint_least`, for the pixels whose middles lie in the convex hull of a cell's corners.

    Both pairs are (across, up). Cell k has the corners from ``starts[k]`` to ``starts[k + 1]``.
    """
    columns, rows = middles
    xs, ys = corners
    for k in range(len(values)):
        value = values[k]
        first = starts[k]
        stop = starts[k + 1]
        if math.isnan(value):
            continue
        low = math.inf
        high = -math.inf
        for a in range(first, stop):
            low = min(low, ys[a])
            high = max(high, ys[a])
        row = _count_below(rows, low)
        while row < len(rows) and rows[row] < high:
            # The hull's ends on this row lie on chords from a corner below it to one above.
            y = rows[row]
            left = math.inf
            right = -math.inf
            for a in range(first, stop):
                for b in range(first, stop if ys[a] <= y else first):
                    if ys[b] > y:
                        x = xs[a] + (xs[b] - xs[a]) * (y - ys[a]) / (ys[b] - ys[a])
                        left = min(left, x)
                        right = max(right, x)
            column = _count_below(columns, left)
            while column < len(columns) and columns[column] <= right:
                if not image[row, column] <= value:
                    image[row, column] = value
                column += 1
            row += 1


@helper
def _count_below(ascending: NDArray[np.float64], value: float) -> int:
    low = 0
    high = len(ascending)
    while low < high:
        middle = (low + high) // 2
        if ascending[middle] < value:
            low = middle + 1
        else:
            high = middle
    return low
