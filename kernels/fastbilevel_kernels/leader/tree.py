"""What an index stores: bounds on the plumes' shares of their sum, in a tree of sets of cells.

The misfit depends only on the ratios of a cell's plume values, since the rate takes up any common
factor. Shares keep those ratios, and vary far less among like cells than the values do.

A table of bounds has a column for each set of cells. Its rows are each plume's least share, then
each plume's greatest share, and last the size: no value in the set exceeds its share times that.
Shares are stored times DOWNSCALE, and the size over DOWNSCALE.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from fastbilevel_kernels.runtime.lanes import WIDTH

_COLUMNS_A_TOP = WIDTH**2 + WIDTH + 1
_MERGED_VALUES = 1 << 14  # at a time, so that the steps stay in the cache


class Tree(NamedTuple):
    """A read-only table of bounds. Each node covers WIDTH neighbours of the level below.

    The leaves come first, the middle nodes from column `middle` on, and the top nodes from `top`.
    """

    table: Any
    middle: int
    top: int
    extremes: Any  # (2, plume): the least and the greatest value, and of 0


def least_shares(table: Any) -> Any:
    return table[: len(table) // 2]


def greatest_shares(table: Any) -> Any:
    return table[len(table) // 2 : -1]


def make_empty(table: Any, columns: Any) -> None:
    """Let `columns` cover no cell, so that they fail every test."""
    least_shares(table)[:, columns] = math.inf
    greatest_shares(table)[:, columns] = -math.inf
    table[-1, columns] = 0.0


def without_empty(table: Any) -> Any:
    return table.compress((greatest_shares(table) > -math.inf).any(axis=0), axis=1)


def merged(table: Any) -> Any:
    """One column for every WIDTH, and one for those that are left."""
    if spare := -table.shape[1] % WIDTH:
        table = np.pad(table, ((0, 0), (0, spare)), mode="edge")
    out = np.empty((len(table), table.shape[1] // WIDTH), table.dtype)
    plumes = len(table) // 2
    step = max(_MERGED_VALUES // len(table), 1)
    for first in range(0, out.shape[1], step):
        low, high = np.split(table[:, first * WIDTH : (first + step) * WIDTH], [plumes])
        for _ in range(WIDTH.bit_length() - 1):  # far faster than a reduction along a short axis
            low = np.minimum(low[:, 0::2], low[:, 1::2])
            high = np.maximum(high[:, 0::2], high[:, 1::2])
        np.concatenate([low, high], out=out[:, first : first + step])
    return out


def tree_over(leaves: Sequence[Any], extremes: Any) -> Tree:
    """The tree whose leaves are the columns of some tables, end to end."""
    count = sum(part.shape[1] for part in leaves)
    table = new_table(len(leaves[0]), count, leaves[0].dtype)
    np.concatenate(leaves, axis=1, out=table[:, :count])
    return finished_tree(table, extremes)


def new_table(rows: int, leaves: int, dtype: Any) -> Any:
    """Room for a tree. The caller fills the first columns with its leaves."""
    tops = max(-(-leaves // WIDTH**2), 1)
    table = np.empty((rows, tops * _COLUMNS_A_TOP), dtype)
    make_empty(table, slice(leaves, tops * WIDTH**2))
    return table


def finished_tree(table: Any, extremes: Any) -> Tree:
    tops = table.shape[1] // _COLUMNS_A_TOP
    middle = tops * WIDTH**2
    top = middle + tops * WIDTH
    table[:, middle:top] = merged(table[:, :middle])
    table[:, top:] = merged(table[:, middle:top])
    table.flags.writeable = False
    return Tree(table, middle, top, extremes)
