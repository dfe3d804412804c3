"""The leader's search through an index: down its tree, to the leaves that may hold the answer.

A walk is quick once the bound is near the best score. Where neighbouring cells are alike, samples
close in on a good one first. Elsewhere the first walks look only for close fits: each has a cap on
the misfit, and the cap rises until some cell is found.
"""

import math
import sys
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from fastbilevel_kernels.follower.sensor_table import SensorTable, close_fit
from fastbilevel_kernels.follower.tile import CellTable
from fastbilevel_kernels.jit import lane_inline, lane_kernel
from fastbilevel_kernels.leader.bricks import (
    BRICK_CELLS,
    VECTORS,
    Tiling,
    group_corner,
    tiling_of,
    vector_cells,
)
from fastbilevel_kernels.leader.goal import Goal, greatest_misfit
from fastbilevel_kernels.leader.screen import Screen, screen_for
from fastbilevel_kernels.leader.search_cells import search_cells
from fastbilevel_kernels.leader.shortlist import (
    CELL,
    SCORE,
    WAITING,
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
from fastbilevel_kernels.leader.tree import Tree, greatest_shares, least_shares
from fastbilevel_kernels.runtime.lanes import WIDTH, greater, lesser, prefetch
from fastbilevel_kernels.runtime.tasks import Scatter, next_piece, scatter
from fastbilevel_kernels.runtime.threads import Threaded, thread_count

# Scattered samples for a first bound, in a table of more than a few cells.
_SAMPLES = 96
_FEW_CELLS = 1 << 12
# Each round of further samples reaches less far by this factor, down to so many cells.
_CLOSER = 0.8
_LAST_REACH = 1.5
# Steps of a sequence that fills a cube evenly.
_STRIDES = (0.8191725133961645, 0.6710436067037893, 0.5497004779019703)
# The first cap, as a share of the misfit of a close fit; its growth; and the count of caps.
_FIRST_CAP = 0.25
_CAP_GROWTH = 4.0
_CAPS = 8
# Most searches end before other threads could wake. Those join after so many vectors of values.
_SERIAL_VALUES = 1 << 14
# Half of the vectors of cells in a piece. If more are read, streaming through all cells is faster.
_MOST_READ = WIDTH**3 * VECTORS // 2
# A vector of scattered cells costs as much as this many that lie in a row.
_GATHERING_COST = 4
# Most cells that fail do so within this many sensors.
_PREFETCHED = 16
_NO_FLAGS = np.frombuffer(b"", bool)
_NO_CELLS = np.empty(0, np.uint32)
_NO_PARTS = np.empty(0, np.int32)


class Leaves(NamedTuple):
    """Where the cells of a tree's leaves are.

    In memory, the leaves are the tiling's bricks, and then runs of the regrouped `cells`. Of plumes
    that must be fetched, only each leaf's part is known.
    """

    tiling: Tiling
    cells: Any = _NO_CELLS
    parts: Any = _NO_PARTS


class _Plan(NamedTuple):
    """One walk."""

    order: Scatter  # of pieces, each of WIDTH top nodes
    samples: int
    cap: float
    budget: int  # of vectors of cells to test
    votes: Any  # for each part, the count of its leaves that pass


class _Route(NamedTuple):
    """The tree, as the screen reads it for one set of sensors."""

    bounds: Bounds
    middle: int
    top: int
    peak: Any


class _Scratch(NamedTuple):
    """One thread's space."""

    queues: Any  # of vectors of top nodes, middle nodes, leaves and gathered cells
    gathered: Any  # (sensor in the screen's order, cell)
    gathered_bounds: Bounds  # the same memory
    report: Any  # the vectors tested, and the greatest misfit with which a cell may still win


def misfit_caps(model: SensorTable) -> Iterator[float]:
    """Ever greater misfits, from a close fit to infinity."""
    excess = _FIRST_CAP * (close_fit(model) - model.first)
    for step in range(_CAPS):
        yield model.first + excess * _CAP_GROWTH**step
    yield math.inf


def search_bricks(
    model: SensorTable, goal: Goal, cell_table: CellTable, tree: Tree, leaves: Leaves, bound: float
) -> Outcome:
    """Search the table's cells for a score up to `bound`. The tree covers all its columns."""
    shared = np.array([bound])
    first = new_searcher(model, goal, cell_table, shared)
    walkers = [(first, _new_scratch(first))]
    route = _route(tree, first)
    report = walkers[0][1].report
    budget = _SERIAL_VALUES // len(cell_table.rows) + 1
    in_order = 2 * len(leaves.cells) < cell_table.values.shape[1]
    samples = _SAMPLES if in_order and cell_table.stop - cell_table.start > _FEW_CELLS else 0
    for cap in misfit_caps(model):
        if in_order or shared[0] < math.inf:
            cap = math.inf
        order = scatter(_pieces(tree))
        _walk.task(0, *walkers[0], route, leaves, _Plan(order, samples, cap, budget, _NO_PARTS))
        if order.counter[0] < order.pieces:
            if report[0] > _MOST_READ * order.counter[0]:
                return search_cells(model, goal, cell_table, float(shared[0]))[0]
            while len(walkers) < thread_count():
                searcher = new_searcher(model, goal, cell_table, shared)
                walkers.append((searcher, _new_scratch(searcher)))
            plan = _Plan(order, 0, cap, sys.maxsize, _NO_PARTS)
            _walk.each([(*walker, route, leaves, plan) for walker in walkers])
        if report[1] <= cap:
            break
    return outcome_of([searcher for searcher, _ in walkers])


class PartFinder:
    """Tells which parts of the plumes may hold a good cell, without reading any."""

    def __init__(
        self, model: SensorTable, goal: Goal, rows: Any, tree: Tree, parts: Any, count: int
    ) -> None:
        """`parts` holds each leaf's part, of which there are `count`."""
        no_cells = CellTable(tree.table, rows, 0, 0, _NO_FLAGS)
        self._searcher = new_searcher(model, goal, no_cells, np.array([math.inf]))
        self._scratch = _new_scratch(self._searcher)
        self._route = _route(tree, self._searcher)
        self._leaves = Leaves(tiling_of((1,)), parts=parts)
        self._pieces = _pieces(tree)
        self._count = count

    def votes(self, bound: float, cap: float) -> Any:
        """For each part, how many leaves allow a score up to `bound` with a misfit up to `cap`."""
        self._searcher.bound[0] = bound
        votes = np.zeros(self._count, np.int32)
        plan = _Plan(scatter(self._pieces), 0, cap, sys.maxsize, votes)
        _walk.task(0, self._searcher, self._scratch, self._route, self._leaves, plan)
        return votes

    @property
    def cutoff(self) -> float:
        """No cell with a greater misfit meets the last bound."""
        return float(self._scratch.report[1])


def _pieces(tree: Tree) -> int:
    return -(-(tree.table.shape[1] - tree.top) // WIDTH)


def _route(tree: Tree, searcher: Searcher) -> _Route:
    table = tree.table
    rows = searcher.limits.rows
    bounds = bounds_of(least_shares(table), greatest_shares(table), rows, table[-1])
    return _Route(bounds, tree.middle, tree.top, tree.extremes[1][rows])


def _new_scratch(searcher: Searcher) -> _Scratch:
    sensors = len(searcher.limits.rows)
    gathered = np.empty((sensors, BRICK_CELLS), searcher.cell_table.values.dtype)
    frozen = gathered.view()
    frozen.flags.writeable = False
    bounds = bounds_of(frozen, frozen, np.arange(sensors, dtype=np.int64))
    return _Scratch(np.empty((4, WIDTH, 3), np.int64), gathered, bounds, np.empty(2))


@Threaded
@lane_kernel
def _walk(
    thread: int, searcher: Searcher, scratch: _Scratch, route: _Route, leaves: Leaves, plan: _Plan
) -> None:
    """Take pieces until none is left, or the budget is spent."""
    goal = searcher.goal
    capped = Goal(goal.penalty, goal.power, goal.floor, lesser(goal.cap, plan.cap))
    tops = scratch.queues[0]
    middles = scratch.queues[1]
    queue = scratch.queues[2]
    if plan.samples:
        sample(searcher, 0, plan.samples)
        if searcher.tally[SCORE] <= searcher.bound[0] < math.inf:
            _close_in(searcher, leaves.tiling.shape, queue)
    bound = searcher.bound[0]
    screen = screen_for(searcher.model, capped, bound, searcher.limits, route.peak)
    spent = 0
    while spent < plan.budget:
        piece = next_piece(plan.order)
        if piece < 0 or screen.cutoff < 0.0:
            plan.order.counter[0] = plan.order.pieces
            break
        tops[0, AT] = route.top + piece * WIDTH
        tops[0, STOP] = len(route.bounds.size)
        screen_sets(searcher, screen, route.bounds, tops, 1)
        for node in range(piece * WIDTH, (piece + 1) * WIDTH if tops[0, PASSED] else 0):
            if not tops[0, PASSED] >> (node % WIDTH) & 1:
                continue
            middles[0, AT] = route.middle + node * WIDTH
            middles[0, STOP] = route.top
            screen_sets(searcher, screen, route.bounds, middles, 1)
            count = _queue_leaves(route.bounds, node, middles[0, PASSED], queue)
            screen_sets(searcher, screen, route.bounds, queue, count)
            spent += count
            for k in range(count):
                if queue[k, PASSED]:
                    spent += _visit(searcher, screen, scratch, leaves, plan, queue[k])
                if searcher.bound[0] < bound:
                    bound = searcher.bound[0]
                    screen = screen_for(searcher.model, capped, bound, searcher.limits, route.peak)
    scratch.report[0] = spent
    scratch.report[1] = screen_for(searcher.model, goal, bound, searcher.limits, route.peak).cutoff


@lane_inline
def _close_in(searcher: Searcher, shape: tuple[int, int, int], queue: Any) -> None:
    """Improve the bound, by cells ever nearer to the best so far."""
    values, rows, start, stop, _ = searcher.cell_table
    longest = greater(greater(shape[0], shape[1]), shape[2])
    share = 0.5
    turn = 0
    while share * longest > _LAST_REACH:
        best = start + int(searcher.tally[CELL])
        for k in range(WIDTH):
            turn += 1
            queue[k, AT] = _cell_near(best, shape, share, turn)
            for i in range(lesser(len(rows), _PREFETCHED)):
                prefetch(values[rows[i]], queue[k, AT])
        cutoff = greatest_misfit(searcher.goal, searcher.bound[0], 0.0) + searcher.model.perfect
        for k in range(WIDTH):
            if start <= queue[k, AT] < stop:
                offer(searcher, queue[k, AT], 1, cutoff)
        share *= _CLOSER
    solve_shortlist(searcher)


@lane_inline
def _cell_near(centre: int, shape: tuple[int, int, int], share: float, turn: int) -> int:
    """One of a sequence of cells within a share of each axis from `centre`."""
    cell = 0
    step = shape[0] * shape[1] * shape[2]
    for axis in range(3):
        step //= shape[axis]
        turns = turn * _STRIDES[axis]
        reach = greater(share * shape[axis], _LAST_REACH)
        place = centre // step % shape[axis] + 0.5 + (2 * (turns - int(turns)) - 1) * reach
        cell += step * int(lesser(greater(place, 0.0), shape[axis] - 1.0))
    return cell


@lane_inline
def _queue_leaves(bounds: Bounds, node: int, passed: int, queue: Any) -> int:
    """Queue the vector of leaves under each of a top node's children that passed."""
    count = 0
    for lane in range(WIDTH):
        if passed >> lane & 1:
            at = (node * WIDTH + lane) * WIDTH
            queue[count, AT] = at
            queue[count, STOP] = at + WIDTH
            count += 1
            for i in range(lesser(len(bounds.starts), _PREFETCHED)):
                prefetch(bounds.least, bounds.starts[i] + at)
                prefetch(bounds.greatest, bounds.starts[i] + at)
    return count


@lane_inline
def _visit(
    searcher: Searcher, screen: Screen, scratch: _Scratch, leaves: Leaves, plan: _Plan, entry: Any
) -> int:
    """Deal with the leaves that passed, of one vector. Returns the cost, in vectors of cells."""
    bricks = len(leaves.tiling.order) * WIDTH
    if entry[AT] < bricks and not len(plan.votes):
        return _search_group(searcher, screen, leaves.tiling, entry)
    spent = 0
    for leaf in range(entry[AT], entry[STOP]):
        if not entry[PASSED] >> (leaf % WIDTH) & 1:
            continue
        if not len(plan.votes):
            _search_listed(searcher, screen, scratch, leaves.cells, (leaf - bricks) * BRICK_CELLS)
            spent += VECTORS * _GATHERING_COST
        elif leaf < len(leaves.parts):
            plan.votes[leaves.parts[leaf]] += 1
    return spent


@lane_inline
def _search_group(searcher: Searcher, screen: Screen, tiling: Tiling, entry: Any) -> int:
    """Search the cells of a group's bricks that passed. Returns how many vectors that is."""
    values, _, start, end, _ = searcher.cell_table
    rows = searcher.limits.rows
    corner = group_corner(tiling, tiling.order[entry[AT] // WIDTH])
    count = 0
    for brick in range(WIDTH):
        for vector in range(VECTORS if entry[PASSED] >> brick & 1 else 0):
            at, stop = vector_cells(tiling, corner, brick, vector)
            stop = lesser(stop, end)
            if start < at + WIDTH and greater(at, start) < stop:
                searcher.queue[count, AT] = greater(at, start)
                searcher.queue[count, STOP] = stop
                count += 1
                for i in range(lesser(len(rows), _PREFETCHED)):  # the cells lie far apart
                    prefetch(values[rows[i]], at)
                    prefetch(values[rows[i]], at + WIDTH - 1)
    search_queue(searcher, screen, count)
    return count


@lane_inline
def _search_listed(
    searcher: Searcher, screen: Screen, scratch: _Scratch, cells: Any, first: int
) -> None:
    """Search the leaf that starts at `cells[first]`."""
    values, _, start, stop, _ = searcher.cell_table
    count = lesser(BRICK_CELLS, len(cells) - first)
    for i in range(len(scratch.gathered)):
        plume = values[searcher.limits.rows[i]]
        for k in range(count):
            scratch.gathered[i, k] = plume[cells[first + k]]
    queue = scratch.queues[3]
    for vector in range(VECTORS):
        queue[vector, AT] = vector * WIDTH
        queue[vector, STOP] = BRICK_CELLS
    screen_sets(searcher, screen, scratch.gathered_bounds, queue, VECTORS)
    for k in range(count):
        cell: Any = np.int64(cells[first + k])
        if queue[k // WIDTH, PASSED] >> (k % WIDTH) & 1 and start <= cell < stop:
            offer(searcher, cell, 1, screen.cutoff)
    if searcher.tally[WAITING]:
        solve_shortlist(searcher)
