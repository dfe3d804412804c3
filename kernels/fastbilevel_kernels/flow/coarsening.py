"""The levels of a multigrid by pairwise aggregation.

A level is an M-matrix with a symmetric pattern, as CSR arrays whose rows begin with the diagonal.
A fourth array holds the values of its transpose in the same places.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from fastbilevel_kernels.jit import kernel

Array = NDArray[Any]
Level = tuple[Array, Array, Array, Array]

_STRONG = 0.25  # of a cell's strongest link
_TIE = 1.01  # links within this factor count as equal, which keeps pairs in line on even grids


@kernel
def pair_cells(level: Level, groups: Array) -> int:
    """Join each cell to its most strongly linked free neighbour. Returns the number of groups.

    `groups` comes filled with -1. A cell with no such neighbour joins a pair.
    """
    starts, columns, values, mirrored = level
    count = 0
    for row in range(len(groups)):
        if groups[row] >= 0:
            continue
        free = closest = row
        to_free = to_closest = 0.0
        for k in range(starts[row] + 1, starts[row + 1]):
            link = -(values[k] + mirrored[k])
            if link > to_closest:
                closest, to_closest = int(columns[k]), link
            if link > _TIE * to_free and groups[columns[k]] < 0:
                free, to_free = int(columns[k]), link
        if to_free >= _STRONG * to_closest:
            groups[row] = groups[free] = count
            count += 1
        else:
            groups[row] = groups[closest]
    return count


@kernel
def add_up_groups(level: Level, groups: Array, coarse: Level, scratch: Array) -> None:
    """Fill `coarse` with the sums over the rows and columns of each group.

    `scratch` has three rows of -1, one entry per cell.
    """
    starts, columns, values, mirrored = level
    new_starts, new_columns, new_values, new_mirrored = coarse
    first, following, place = scratch[0], scratch[1], scratch[2]
    for row in range(len(groups) - 1, -1, -1):
        following[row], first[groups[row]] = first[groups[row]], row
    filled = new_starts[0] = 0
    for group in range(len(new_starts) - 1):
        begin, row = filled, first[group]
        while row >= 0:
            for k in range(starts[row], starts[row + 1]):
                other = groups[columns[k]]
                if place[other] < begin:
                    place[other], new_columns[filled] = filled, other
                    new_values[filled], new_mirrored[filled] = values[k], mirrored[k]
                    filled += 1
                else:
                    new_values[place[other]] += values[k]
                    new_mirrored[place[other]] += mirrored[k]
            row = following[row]
        new_starts[group + 1] = filled


@kernel
def relax_diffusion(level: Level, share: float) -> None:
    """Take away `share` of the exchange that runs both ways between cells."""
    starts, _, values, mirrored = level
    for row in range(len(starts) - 1):
        for k in range(starts[row] + 1, starts[row + 1]):
            excess = share * max(values[k], mirrored[k])
            values[k] -= excess
            mirrored[k] -= excess
            values[starts[row]] += excess
        mirrored[starts[row]] = values[starts[row]]


@kernel
def factorise(level: Level, offset: int, smoother: Level) -> None:
    """The incomplete factorisation (P + L) P^-1 (P + U) of L + D + U, in which only P is new.

    `smoother` gets where each row's U ends, the columns plus `offset`, the negated values with U
    first, and 1 / P.
    """
    starts, columns, values, mirrored = level
    splits, new_columns, new_values, inverse_pivots = smoother
    for row in range(len(splits)):
        pivot = values[starts[row]]
        low, high = np.int64(starts[row]), np.int64(starts[row + 1])
        # A sweep waits for the row just before, so the nearest columns tend to come last.
        for k in range(starts[row] + 1, starts[row + 1]):
            if columns[k] > row:
                place, low = low, low + 1
            else:
                place = high = high - 1
                pivot -= values[k] * mirrored[k] * inverse_pivots[columns[k]]
            new_columns[place], new_values[place] = columns[k] + offset, -values[k]
        new_columns[low], new_values[low] = row + offset, -values[starts[row]]
        splits[row], inverse_pivots[row] = low, 1.0 / pivot
