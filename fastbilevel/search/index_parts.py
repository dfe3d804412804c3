"""An index of plumes that must be fetched: it tells which parts of them are worth reading."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fastbilevel.inputs.lazy import Box, box_shape, overlap, whole, working_dtype
from fastbilevel.inputs.plumes import Plumes
from fastbilevel.problem.blocks import Block, Extremes, frozen, part_boxes, read_block
from fastbilevel.problem.pose import Problem
from fastbilevel.problem.selection import Selection
from fastbilevel.progress import progress
from fastbilevel.search.block_solver import BlockBest, Solver
from fastbilevel_kernels.leader.bricks import BRICK_CELLS, VECTORS, bound_bricks, tiling_of
from fastbilevel_kernels.leader.goal import Goal
from fastbilevel_kernels.leader.indexed import misfit_caps, promising_parts
from fastbilevel_kernels.leader.regroup import regroup
from fastbilevel_kernels.leader.tree import Tree, merged, tree_over, without_empty
from fastbilevel_kernels.runtime.lanes import WIDTH

# Small chunks are joined into parts of this many cells, or more if there would be too many parts.
PART_CELLS = 1 << 16
_MOST_PARTS = 1 << 14
# Leaves are merged until they fit in this, so that an index opens quickly.
MOST_BYTES = 1 << 27
_MOST_MERGES = 4


class Parts(NamedTuple):
    """Boxes that cover the grid, and a tree each of whose leaves lies in one of them."""

    ends: NDArray[np.int64]  # (part, axis, 2): where each box starts and stops
    of_leaf: NDArray[np.int32]
    tree: Tree

    def box(self, part: int) -> Box:
        return tuple(slice(start, stop) for start, stop in self.ends[part].tolist())

    @property
    def leaves(self) -> NDArray[Any]:
        return self.tree.table[:, : len(self.of_leaf)]


def read_part(plumes: Plumes, box: Box) -> Block:
    """All plumes in a box, in a table of their own."""
    rows = np.arange(plumes.values.shape[0], dtype=np.int64)
    block = read_block(plumes, rows, box, Selection(whole(plumes.grid.shape)))
    values = frozen(np.ascontiguousarray(block.values[:, block.start : block.stop]))
    return Block(box, values, rows, 0, block.size, block.allowed)


def bound_parts(
    plumes: Plumes, regrouping: bool, check: Callable[[Block], None] | None = None
) -> Parts:
    """Read the plumes once, a part at a time. `check` is shown each part."""
    boxes = list(part_boxes(plumes, max(PART_CELLS, plumes.grid.size // _MOST_PARTS)))
    merges = _merge_count(plumes)
    extremes = np.zeros((2, plumes.values.shape[0]))
    leaves = []
    with progress(plumes.grid.size, "indexing") as advance:
        for box in boxes:
            block = read_part(plumes, box)
            if check is not None:
                check(block)
            bricks = bound_bricks(block.values, tiling_of(box_shape(box)))
            # A part is read whole, so which of its cells a leaf holds need not be kept.
            regrouped = regroup(block.values, bricks, VECTORS).tables if regrouping else []
            table = np.concatenate([bricks.table, *regrouped], axis=1)
            for _ in range(merges):
                table = merged(table)
            leaves.append(without_empty(table))
            np.minimum(extremes[0], bricks.extremes[0], out=extremes[0])
            np.maximum(extremes[1], bricks.extremes[1], out=extremes[1])
            advance(block.size)
    ends = np.array([[(part.start, part.stop) for part in box] for box in boxes], np.int64)
    counts = [table.shape[1] for table in leaves]
    of_leaf = np.repeat(np.arange(len(boxes), dtype=np.int32), counts)
    return Parts(ends, of_leaf, tree_over(leaves, extremes))


def _merge_count(plumes: Plumes) -> int:
    """How often each `WIDTH` leaves must become one, for all to fit in `MOST_BYTES`."""
    leaf_bytes = (2 * plumes.values.shape[0] + 1) * working_dtype(plumes.values.dtype).itemsize
    size = plumes.grid.size / BRICK_CELLS * leaf_bytes
    return min(math.ceil(math.log(max(size / MOST_BYTES, 1), WIDTH)), _MOST_MERGES)


def search_parts(
    parts: Parts, problem: Problem, solver: Solver, goal: Goal, bound: float, least_size: float
) -> BlockBest | None:
    """The best cell. The parts that allow the closest fits come first, and rule out the rest.

    The problem's plumes are those of `parts`, over a size for each cell of `least_size` or more.
    """
    selection = problem.selection
    model = solver.model._replace(rate_scale=solver.model.rate_scale * least_size)
    rows = solver.rows(problem.rows)
    starts, stops = np.array([(part.start, part.stop) for part in selection.box]).T
    unread = ((parts.ends[..., 0] < stops) & (starts < parts.ends[..., 1])).all(axis=1)

    def worth_reading(bound: float, cap: float) -> tuple[list[int], float]:
        found, cutoff = promising_parts(model, goal, rows, parts.tree, parts.of_leaf, bound, cap)
        return found[unread[found]].tolist(), cutoff

    best = None
    with progress(int(unread.sum()), "searching", "part") as advance:
        for cap in misfit_caps(model):
            waiting, cutoff = worth_reading(bound, cap)
            while waiting:
                part = waiting.pop()
                unread[part] = False
                box = overlap(parts.box(part), selection.box)
                found = _search_box(problem, box, solver, goal, bound)
                advance(1)
                if found is not None and (best is None or found < best):
                    best = found
                if found is not None and found.score < bound:
                    bound = found.score
                    waiting, cutoff = worth_reading(bound, cap)
            if cap >= cutoff:
                break
    return best


def _search_box(
    problem: Problem, box: Box, solver: Solver, goal: Goal, bound: float
) -> BlockBest | None:
    allowed = problem.selection.allowed(box)
    if allowed is not None and not allowed.any():
        return None
    block = read_block(problem.plumes, problem.rows, box, problem.selection)
    return solver.search(block, goal, "linear", Extremes(problem.sensors), bound)
