"""The leader's search through an index: down its tree, to the cells of the bricks that pass."""

import sys
from typing import Any, NamedTuple

import numpy as np

from fastbilevel_kernels.follower.sensor_table import SensorTable
from fastbilevel_kernels.follower.tile import CellTable
from fastbilevel_kernels.jit import lane_inline, lane_kernel
from fastbilevel_kernels.leader.bricks import VECTORS, Bricks, group_corner, vector_cells
from fastbilevel_kernels.leader.goal import Goal, greatest_misfit
from fastbilevel_kernels.leader.screen import Screen, screen_for
from fastbilevel_kernels.leader.search_cells import search_cells
from fastbilevel_kernels.leader.shortlist import (
    CELL,
    SCORE,
    Outcome,
    Searcher,
    new_searcher,
    offer,
    outcome_of,
    sample,
    screen_sets,
    search_queue,
    solve_shortlist,
)
from fastbilevel_kernels.leader.sum_test import AT, PASSED, STOP, Bounds, bounds_of
from fastbilevel_kernels.runtime.lanes import WIDTH, greater, lesser, prefetch
from fastbilevel_kernels.runtime.tasks import Scatter, next_piece, scatter
from fastbilevel_kernels.runtime.threads import Threaded, thread_count

_SAMPLES, _CLOSER, _LAST_REACH = 96, 0.8, 1.5
_FEW_CELLS = 1 << 12
# Steps of a sequence that fills a cube evenly.
_STRIDES = (0.8191725133961645, 0.6710436067037893, 0.5497004779019703)
# Most searches end before other threads could wake. Those join after so many vectors of values.
_SERIAL_VALUES = 1 << 14
# Half of the vectors of cells in a piece. Bricks spare fewer where neighbouring cells are unlike.
_MOST_READ = WIDTH**3 * VECTORS // 2
# Most cells that fail do so within this many sensors.
_PREFETCHED = 16
_NO_FLAGS = np.frombuffer(b"", bool)


class _Plan(NamedTuple):
    order: Scatter
    peak: Any
    samples: int
    budget: int  # of vectors to test; of groups to find, if no cell is read
    read_cells: bool


def search_bricks(
    model: SensorTable, goal: Goal, cell_table: CellTable, bricks: Bricks, bound: float
) -> Outcome:
    """Search the cells that `bricks` covers for a score up to `bound`."""
    shared, order = np.array([bound]), scatter(_pieces(bricks))
    searchers = [first := new_searcher(model, goal, cell_table, shared)]
    tree = bounds_of(bricks.least, bricks.greatest, first.limits.rows, bricks.size)
    peak, budget = bricks.extremes[1][first.limits.rows], _SERIAL_VALUES // len(cell_table.rows)

    def join(thread: int) -> None:
        if thread:
            searchers.append(searcher := new_searcher(model, goal, cell_table, shared))
        plan = _Plan(order, peak, 0, sys.maxsize, True)
        _walk(searcher if thread else first, bricks, tree, plan, _new_queues())

    samples = _SAMPLES if cell_table.stop - cell_table.start > _FEW_CELLS else 0
    spent = _walk(first, bricks, tree, _Plan(order, peak, samples, budget, True), _new_queues())
    if order.counter[0] < order.pieces:
        if spent > _MOST_READ * order.counter[0]:  # streaming through all cells is faster
            return search_cells(model, goal, cell_table, float(shared[0]))[0]
        Threaded(join)(thread_count())
    return outcome_of(searchers)


def count_groups(
    model: SensorTable, goal: Goal, bound: float, rows: Any, bricks: Bricks, most: int = sys.maxsize
) -> int:
    """How many groups hold a brick that may score `bound` or less. It stops soon after `most`."""
    no_cells = CellTable(bricks.least, rows, 0, 0, _NO_FLAGS)
    searcher = new_searcher(model, goal, no_cells, np.array([bound]))
    peak = bricks.extremes[1, searcher.limits.rows]
    tree = bounds_of(bricks.least, bricks.greatest, searcher.limits.rows, bricks.size)
    plan = _Plan(scatter(_pieces(bricks)), peak, 0, most, False)
    return _walk(searcher, bricks, tree, plan, _new_queues())


def _pieces(bricks: Bricks) -> int:
    return -(-(len(bricks.size) - bricks.top) // WIDTH)


def _new_queues() -> Any:
    """Of vectors of top nodes, of groups and of bricks."""
    return np.empty((3, WIDTH, 3), np.int64)


@lane_kernel
def _walk(searcher: Searcher, bricks: Bricks, tree: Bounds, plan: _Plan, queues: Any) -> int:
    """Take pieces until none is left, or the budget is spent. Returns what was spent."""
    model, goal, limits = searcher.model, searcher.goal, searcher.limits
    tops, nodes, groups, first_group = queues[0], queues[1], queues[2], len(bricks.groups) * WIDTH
    sample(searcher, 0, plan.samples)
    if plan.samples and searcher.tally[SCORE] <= searcher.bound[0]:
        _close_in(searcher, bricks.tiling.shape)
    bound, spent = searcher.bound[0], 0
    screen = screen_for(model, goal, bound, limits, plan.peak)
    while spent < plan.budget:
        piece = next_piece(plan.order)
        if piece < 0 or screen.cutoff < 0.0:
            plan.order.counter[0] = plan.order.pieces
            break
        tops[0, AT], tops[0, STOP] = bricks.top + piece * WIDTH, len(bricks.size)
        screen_sets(searcher, screen, tree, tops, 1)
        for node in range(piece * WIDTH, (piece + 1) * WIDTH if tops[0, PASSED] else 0):
            if not tops[0, PASSED] >> (node % WIDTH) & 1:
                continue
            nodes[0, AT], nodes[0, STOP] = first_group + node * WIDTH, bricks.top
            screen_sets(searcher, screen, tree, nodes, 1)
            count = _queue_groups(bricks, tree, node, nodes[0, PASSED], groups)
            screen_sets(searcher, screen, tree, groups, count)
            for k in range(count):
                if groups[k, PASSED] and plan.read_cells:
                    spent += _search_group(searcher, screen, bricks, groups[k])
                    if searcher.bound[0] < bound:
                        bound = searcher.bound[0]
                        screen = screen_for(model, goal, bound, limits, plan.peak)
                spent += plan.read_cells or groups[k, PASSED] != 0
    return spent


@lane_inline
def _close_in(searcher: Searcher, shape: tuple[int, int, int]) -> None:
    """Improve the bound, by cells ever nearer to the best so far."""
    share, longest, k = 0.5, greater(greater(shape[0], shape[1]), shape[2]), 0
    while share * longest > _LAST_REACH:
        best = int(searcher.tally[CELL])
        cutoff = greatest_misfit(searcher.goal, searcher.bound[0], 0.0) + searcher.model.perfect
        for _ in range(WIDTH):
            cell, step, k = 0, shape[0] * shape[1] * shape[2], k + 1
            for axis in range(3):
                step //= shape[axis]
                turns, reach = k * _STRIDES[axis], greater(share * shape[axis], _LAST_REACH)
                place = best // step % shape[axis] + 0.5 + (2 * (turns - int(turns)) - 1) * reach
                cell += step * int(lesser(greater(place, 0.0), shape[axis] - 1.0))
            offer(searcher, searcher.cell_table.start + cell, 1, cutoff)
        share *= _CLOSER
    solve_shortlist(searcher)


@lane_inline
def _queue_groups(bricks: Bricks, tree: Bounds, node: int, passed: int, queue: Any) -> int:
    """Queue the vector of bricks of each group that passed. Returns their count."""
    count = 0
    for lane in range(lesser(WIDTH, len(bricks.groups) - node * WIDTH)):
        if passed >> lane & 1:
            at = bricks.groups[node * WIDTH + lane] * WIDTH
            queue[count, AT], queue[count, STOP], count = at, at + WIDTH, count + 1
            for i in range(lesser(len(tree.starts), _PREFETCHED)):
                prefetch(tree.least, tree.starts[i] + at)
                prefetch(tree.greatest, tree.starts[i] + at)
    return count


@lane_inline
def _search_group(searcher: Searcher, screen: Screen, bricks: Bricks, entry: Any) -> int:
    """Search the cells of a group's bricks that passed. Returns how many vectors that is."""
    (values, _, start, _, _), rows, queue = (
        searcher.cell_table,
        searcher.limits.rows,
        searcher.queue,
    )
    corner, count = group_corner(bricks.tiling, entry[AT] // WIDTH), 0
    for brick in range(WIDTH):
        for vector in range(VECTORS if entry[PASSED] >> brick & 1 else 0):
            at, stop = vector_cells(bricks.tiling, corner, brick, vector)
            if at < stop:
                queue[count, AT], queue[count, STOP], count = start + at, start + stop, count + 1
                for i in range(lesser(len(rows), _PREFETCHED)):  # the cells lie far apart
                    prefetch(values[rows[i]], start + at)
                    prefetch(values[rows[i]], start + at + WIDTH - 1)
    search_queue(searcher, screen, count)
    return count
