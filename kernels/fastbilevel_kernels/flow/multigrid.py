"""A multigrid by pairwise aggregation: its levels, and one cycle through them.

A level is an M-matrix with a symmetric pattern, as CSR arrays whose rows begin with the diagonal.
A fourth array holds the values of its transpose in the same places.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fastbilevel_kernels.flow.krylov import Table, add_entries, get, put, zero_row
from fastbilevel_kernels.jit import kernel, lane_inline
from fastbilevel_kernels.runtime.lanes import add_product

Array = NDArray[Any]
Level = tuple[Array, Array, Array, Array]

_STRONG = 0.25  # of a cell's strongest link
_TIE = 1.01  # links within this factor count as equal, which keeps pairs in line on even grids
# The steps of a cycle. The first two begin a level's solution, and the next two improve it.
RESTRICT_SOURCE, PROLONG, RESTRICT_RESIDUAL, CORRECT, SMOOTH, CLEAR = range(6)
# A plume dies away exponentially, and subnormal numbers are slow. This keeps it above them.
_LEAST_SOURCE = 1e-9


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
                closest = int(columns[k])
                to_closest = link
            if link > _TIE * to_free and groups[columns[k]] < 0:
                free = int(columns[k])
                to_free = link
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
    first = scratch[0]
    following = scratch[1]
    place = scratch[2]
    for row in range(len(groups) - 1, -1, -1):
        following[row] = first[groups[row]]
        first[groups[row]] = row
    filled = new_starts[0] = 0
    for group in range(len(new_starts) - 1):
        begin = filled
        row = first[group]
        while row >= 0:
            for k in range(starts[row], starts[row + 1]):
                other = groups[columns[k]]
                if place[other] < begin:
                    place[other] = filled
                    new_columns[filled] = other
                    new_values[filled] = values[k]
                    new_mirrored[filled] = mirrored[k]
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
        low = np.int64(starts[row])
        high = np.int64(starts[row + 1])
        # A sweep waits for the row just before, so the nearest columns tend to come last.
        for k in range(starts[row] + 1, starts[row + 1]):
            if columns[k] > row:
                place = low
                low += 1
            else:
                high -= 1
                place = high
                pivot -= values[k] * mirrored[k] * inverse_pivots[columns[k]]
            new_columns[place] = columns[k] + offset
            new_values[place] = -values[k]
        new_columns[low] = row + offset
        new_values[low] = -values[starts[row]]
        splits[row] = low
        inverse_pivots[row] = 1.0 / pivot


class Hierarchy(NamedTuple):
    """All levels as `factorise` leaves them, one after another in one matrix, as in each table.

    `firsts` holds each level's first row, and `parents` each row's row on the next level.
    """

    firsts: Array
    starts: Array
    splits: Array
    columns: Array
    values: Array
    inverse_pivots: Array
    parents: Array


@lane_inline
def _smooth(levels: Hierarchy, first: int, stop: int, b: Table, x: Table, work: Table) -> None:
    """Add the incomplete factorisation's solution for the residual to x."""
    starts = levels.starts
    columns = levels.columns
    values = levels.values
    for row in range(first, stop):
        source = add_product(get(b, row), _LEAST_SOURCE, 1.0)
        residual = add_entries(source, columns, values, starts[row], starts[row + 1], x)
        put(work, row, add_product(zero_row(x), levels.inverse_pivots[row], residual))
        put(x, row, add_product(get(x, row), levels.inverse_pivots[row], residual))
    for row in range(stop - 1, first - 1, -1):
        later = add_entries(zero_row(x), columns, values, starts[row], levels.splits[row], work)
        put(work, row, add_product(get(work, row), levels.inverse_pivots[row], later))
        put(x, row, add_product(get(x, row), levels.inverse_pivots[row], later))


@kernel
def cycle(levels: Hierarchy, steps: Array, b: Table, x: Table, work: Table) -> None:
    """Run the rows (step, level) of `steps`. Only the finest rows of `b` are kept."""
    starts = levels.starts
    parents = levels.parents
    for k in range(len(steps)):
        step = steps[k, 0]
        level = steps[k, 1]
        first = levels.firsts[level]
        stop = levels.firsts[level + 1]
        if step == SMOOTH:
            _smooth(levels, first, stop, b, x, work)
        elif step == CLEAR:
            for row in range(first, stop):
                put(x, row, 0.0)
        elif step == PROLONG:
            for row in range(first, stop):
                put(x, row, get(x, parents[row]))
        elif step == CORRECT:
            for row in range(first, stop):
                put(x, row, add_product(get(x, row), 1.0, get(x, parents[row])))
        else:
            for row in range(stop, levels.firsts[level + 2]):
                put(b, row, 0.0)
            for row in range(first, stop):
                residual = get(b, row)
                if step == RESTRICT_RESIDUAL:
                    begin = starts[row]
                    end = starts[row + 1]
                    residual = add_entries(residual, levels.columns, levels.values, begin, end, x)
                put(b, parents[row], add_product(get(b, parents[row]), 1.0, residual))
