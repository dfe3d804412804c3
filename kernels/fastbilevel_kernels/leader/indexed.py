"""The leader's search through an index: down its tree, to the leaves that may hold the answer.

A walk is quick once the bound is near the best score. Where neighbouring cells are alike, samples
close in on a good one first. Elsewhere the first walks visit only the leaves that allow a close
fit: each has a cap on the misfit, which rises until a good cell is found.
"""

import math
import sys
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from fastbilevel_kernels.follower.sensor_table import SensorTable, close_fit
from fastbilevel_kernels.follower.tile import CellTable
from fastbilevel_kernels.jit import kernel, lane_helper, lane_inline
from fastbilevel_kernels.leader.bricks import (
    VECTORS,
    Tiling,
    group_corner,
    tiling_of,
    vector_cells,
)
from fastbilevel_kernels.leader.goal import Goal
from fastbilevel_kernels.leader.screen import Screen, screen_for
from fastbilevel_kernels.leader.search_cells import search_cells
from fastbilevel_kernels.leader.shortlist import (
    CELL,
    SCORE,
    TALLIED,
    WAITING,
    Outcome,
    Searcher,
    add_to_shortlist,
    addresses_for,
    best_outcome,
    current_cutoff,
    screen_sets,
    search_queue,
    searcher_for,
    solve_samples,
    solve_shortlist,
)
from fastbilevel_kernels.leader.sum_test import AT, PASSED, STOP, Bounds
from fastbilevel_kernels.leader.tree import Tree
from fastbilevel_kernels.runtime.lanes import WIDTH, greater, lesser, prefetch
from fastbilevel_kernels.runtime.threads import (
    PieceOrder,
    Threaded,
    next_piece,
    scattered_order,
    thread_count,
)

# Scattered samples for a first bound, in a table of more than a few cells.
_SAMPLES = 96
_FEW_CELLS = 1 << 12
# Each round of further samples reaches less far by this factor, down to so many cells.
_REACH_SHRINK = 0.8
_LAST_REACH = 1.5
# Steps of a sequence that fills a cube evenly.
_STRIDES = (0.8191725133961645, 0.6710436067037893, 0.5497004779019703)
# The first cap, as a share of the misfit of a close fit; its growth; and the count of caps.
_FIRST_CAP = 0.25
_CAP_GROWTH = 4.0
_CAPS = 8
# Probing ends once the bound allows no misfit above this many times the cap.
_NEAR_ENOUGH = 4.0
# Most searches end before other threads could wake. Those join after so many vectors of values.
_SERIAL_VALUES = 1 << 14
# Half of the vectors of cells in a piece. If more are read, streaming through all cells is faster.
_MOST_READ = WIDTH**3 * VECTORS // 2
# A vector of scattered cells costs as much as this many that lie in a row.
_GATHERING_COST = 4
_GATHERED = WIDTH * WIDTH
# Most cells that fail do so within this many sensors.
_PREFETCHED = 16
# After its tally, a thread reports the vectors that it tested, and the greatest misfit with which
# a cell may still win.
_SPENT, _CUTOFF, _REPORTED = range(TALLIED, TALLIED + 3)
_NO_FLAGS = np.frombuffer(b"", bool)
_NO_CELLS = np.empty(0, np.uint32)
_NO_PARTS = np.empty(0, np.int32)


class Leaves(NamedTuple):
    """Where the cells of a tree's leaves are.

    In memory, the leaves are the tiling's bricks, and then runs of WIDTH regrouped `cells`. Of
    plumes that must be fetched, only each leaf's part is known.
    """

    tiling: Tiling
    cells: Any = _NO_CELLS
    parts: Any = _NO_PARTS


class _Walk(NamedTuple):
    """The settings of one walk down the tree."""

    order: PieceOrder  # of pieces, each of WIDTH top nodes
    samples: int
    cap: float
    budget: int  # of vectors of cells to test, for each thread
    probing: bool = False  # only try one cell of each regrouped leaf, whatever its misfit
    passed_leaves: Any = _NO_PARTS  # for each part, the count of its leaves that pass


class _WalkScratch(NamedTuple):
    """One thread's space, and the tree as the screen reads it for this set of sensors."""

    nodes: Bounds
    peak: Any  # each plume's greatest value, in the screen's order
    queues: Any  # of vectors of top nodes, middle nodes, leaves and gathered cells
    gathered: Any  # (sensor in the screen's order, cell)
    gathered_bounds: Bounds  # the same memory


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
    search = (addresses_for(cell_table), model, goal, cell_table, shared, tree, leaves)
    budget = _SERIAL_VALUES // len(cell_table.rows) + 1
    in_order = 2 * len(leaves.cells) < cell_table.values.shape[1]
    samples = _SAMPLES if in_order and cell_table.stop - cell_table.start > _FEW_CELLS else 0
    reports = []
    if not in_order and bound == math.inf:
        for cap in misfit_caps(model):
            order = scattered_order(_piece_count(tree))
            reports += _run_walk(1, search, _Walk(order, 0, cap, budget, probing=True))
            if reports[-1][_CUTOFF] <= _NEAR_ENOUGH * cap:
                break
    order = scattered_order(_piece_count(tree))
    reports += _run_walk(1, search, _Walk(order, samples, math.inf, budget))
    if order.counter[0] < order.pieces:
        if reports[-1][_SPENT] > _MOST_READ * order.counter[0]:
            return search_cells(model, goal, cell_table, float(shared[0]))[0]
        reports += _run_walk(thread_count(), search, _Walk(order, 0, math.inf, sys.maxsize))
    return best_outcome(reports)


def promising_parts(
    model: SensorTable, goal: Goal, rows: Any, tree: Tree, parts: Any, bound: float, cap: float
) -> tuple[Any, float]:
    """The parts that allow a score up to `bound` with a misfit up to `cap`, reading no cell.

    `parts` holds each leaf's part, in rising order. Those with the most such leaves come last.
    Also returns the greatest misfit that the bound allows, whatever the cap.
    """
    no_cells = CellTable(tree.table, rows, 0, 0, _NO_FLAGS)
    leaves = Leaves(tiling_of((1,)), parts=parts)
    search = (addresses_for(no_cells), model, goal, no_cells, np.array([bound]), tree, leaves)
    passed_leaves = np.zeros(parts[-1] + 1 if len(parts) else 1, np.int32)
    order = scattered_order(_piece_count(tree))
    (report,) = _run_walk(1, search, _Walk(order, 0, cap, sys.maxsize, passed_leaves=passed_leaves))
    passing = np.flatnonzero(passed_leaves)
    return passing[np.argsort(passed_leaves[passing], kind="stable")], report[_CUTOFF]


def _piece_count(tree: Tree) -> int:
    return -(-(tree.table.shape[1] - tree.top) // WIDTH)


def _run_walk(threads: int, search: tuple[Any, ...], walk: _Walk) -> list[list[float]]:
    """Each thread's report. `search` holds the kernel's arguments `addresses` to `leaves`."""
    reports = np.empty((threads, _REPORTED))
    _walk_on_threads(threads, *search, walk, reports)
    return reports.tolist()


@Threaded
@kernel
def _walk_on_threads(
    thread: int,
    addresses: tuple[int, int],
    model: SensorTable,
    goal: Goal,
    cell_table: CellTable,
    bound: Any,
    tree: Tree,
    leaves: Leaves,
    walk: _Walk,
    reports: Any,
) -> None:
    """One thread's turn of the `prange` loop."""
    sensors = len(cell_table.rows)
    searcher = searcher_for(addresses, model, goal, cell_table, bound, sensors)
    starts = np.empty((2, sensors), np.int64)
    peak = np.empty(sensors)
    for i in range(sensors):
        starts[0, i] = searcher.limits.rows[i] * tree.table.shape[1]
        starts[1, i] = i * _GATHERED
        peak[i] = tree.extremes[1, searcher.limits.rows[i]]
    flat = tree.table.reshape(tree.table.size)
    half = len(tree.table) // 2 * tree.table.shape[1]
    nodes = Bounds(flat, flat[half:], flat[2 * half :], starts[0], True, 0)
    gathered = np.empty((sensors, _GATHERED), tree.table.dtype)
    # The screen takes read-only arrays, and Numba gives both branches the stricter type.
    cells = gathered.reshape(gathered.size) if sensors else flat
    cell_bounds = Bounds(cells, cells, flat[:0], starts[1], False, 0)
    scratch = _WalkScratch(nodes, peak, np.empty((4, WIDTH, 3), np.int64), gathered, cell_bounds)
    _walk_pieces(searcher, scratch, tree, leaves, walk, reports[thread])
    for k in range(TALLIED):
        reports[thread, k] = searcher.tally[k]


@lane_helper
def _walk_pieces(
    searcher: Searcher, scratch: _WalkScratch, tree: Tree, leaves: Leaves, walk: _Walk, report: Any
) -> None:
    """Take pieces until none is left, or the budget is spent."""
    goal = searcher.goal
    capped = Goal(goal.penalty, goal.power, goal.floor, lesser(goal.cap, walk.cap))
    tops = scratch.queues[0]
    middles = scratch.queues[1]
    queue = scratch.queues[2]
    if walk.samples:
        solve_samples(searcher, 0, walk.samples)
        if searcher.tally[SCORE] <= searcher.bound[0] < math.inf:
            _sample_near_best(searcher, leaves.tiling.shape, queue)
    bound = searcher.bound[0]
    screen = screen_for(searcher.model, capped, bound, searcher.limits, scratch.peak)
    spent = 0
    while spent < walk.budget:
        piece = next_piece(walk.order)
        if piece < 0 or screen.cutoff < 0.0:
            walk.order.counter[0] = walk.order.pieces
            break
        tops[0, AT] = tree.top + piece * WIDTH
        tops[0, STOP] = len(scratch.nodes.size)
        screen_sets(searcher, screen, scratch.nodes, tops, 1)
        if tops[0, PASSED]:
            for node in range(piece * WIDTH, (piece + 1) * WIDTH):
                if not tops[0, PASSED] >> (node % WIDTH) & 1:
                    continue
                middles[0, AT] = tree.middle + node * WIDTH
                middles[0, STOP] = tree.top
                screen_sets(searcher, screen, scratch.nodes, middles, 1)
                count = _queue_leaves(scratch.nodes, node, middles[0, PASSED], queue)
                screen_sets(searcher, screen, scratch.nodes, queue, count)
                spent += count
                for k in range(count):
                    if queue[k, PASSED]:
                        spent += _search_leaves(searcher, screen, scratch, leaves, walk, queue[k])
                    if searcher.bound[0] < bound:
                        bound = searcher.bound[0]
                        screen = screen_for(
                            searcher.model, capped, bound, searcher.limits, scratch.peak
                        )
    if searcher.tally[WAITING]:
        solve_shortlist(searcher)
    screen = screen_for(searcher.model, goal, searcher.bound[0], searcher.limits, scratch.peak)
    report[_SPENT] = spent
    report[_CUTOFF] = screen.cutoff


@lane_inline
def _sample_near_best(searcher: Searcher, shape: tuple[int, int, int], queue: Any) -> None:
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
        cutoff = current_cutoff(searcher)
        for k in range(WIDTH):
            if start <= queue[k, AT] < stop:
                add_to_shortlist(searcher, queue[k, AT], 1, cutoff)
        share *= _REACH_SHRINK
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
def _search_leaves(
    searcher: Searcher,
    screen: Screen,
    scratch: _WalkScratch,
    leaves: Leaves,
    walk: _Walk,
    entry: Any,
) -> int:
    """Deal with the leaves that passed, of one vector. Returns the cost, in vectors of cells."""
    if len(walk.passed_leaves):
        for leaf in range(entry[AT], lesser(entry[STOP], len(leaves.parts))):
            walk.passed_leaves[leaves.parts[leaf]] += entry[PASSED] >> (leaf % WIDTH) & 1
        return 0
    bricks = len(leaves.tiling.order) * WIDTH
    if entry[AT] < bricks:
        return _search_group(searcher, screen, leaves.tiling, entry)
    cells = leaves.cells[(entry[AT] - bricks) * WIDTH : (entry[STOP] - bricks) * WIDTH]
    if walk.probing:
        return _probe_listed(searcher, cells, entry[PASSED])
    return _search_listed(searcher, screen, scratch, cells, entry[PASSED]) * _GATHERING_COST


@lane_inline
def _search_group(searcher: Searcher, screen: Screen, tiling: Tiling, entry: Any) -> int:
    """Search the cells of a group's bricks that passed. Returns how many vectors that is."""
    values, _, start, end, _ = searcher.cell_table
    rows = searcher.limits.rows
    corner = group_corner(tiling, tiling.order[entry[AT] // WIDTH])
    count = 0
    for brick in range(WIDTH):
        if entry[PASSED] >> brick & 1:
            for vector in range(VECTORS):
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
def _probe_listed(searcher: Searcher, cells: Any, passed: int) -> int:
    """Solve the first cell of each run that the bits of `passed` mark. Returns their count."""
    _, _, start, stop, _ = searcher.cell_table
    cutoff = current_cutoff(searcher)
    count = 0
    for at in range(0, len(cells), WIDTH):
        cell: Any = np.int64(cells[at])
        if passed >> (at // WIDTH) & 1 and start <= cell < stop:
            add_to_shortlist(searcher, cell, 1, cutoff)
            count += 1
    return count


@lane_inline
def _search_listed(
    searcher: Searcher, screen: Screen, scratch: _WalkScratch, cells: Any, passed: int
) -> int:
    """Search the runs of WIDTH `cells` that the bits of `passed` mark. Returns their count."""
    values, _, start, stop, _ = searcher.cell_table
    queue = scratch.queues[3]
    count = 0
    for at in range(0, len(cells), WIDTH):
        if passed >> (at // WIDTH) & 1:
            queue[count, AT] = at
            queue[count, STOP] = _GATHERED
            count += 1
            for i in range(len(scratch.gathered)):
                plume = values[searcher.limits.rows[i]]
                for k in range(np.uint64(at), np.uint64(lesser(at + WIDTH, len(cells)))):
                    scratch.gathered[i, k] = plume[cells[k]]
    screen_sets(searcher, screen, scratch.gathered_bounds, queue, count)
    for run in range(count):
        at = queue[run, AT]
        if queue[run, PASSED]:
            for k in range(at, lesser(at + WIDTH, len(cells))):
                cell: Any = np.int64(cells[k])
                if queue[run, PASSED] >> (k - at) & 1 and start <= cell < stop:
                    add_to_shortlist(searcher, cell, 1, screen.cutoff)
    if searcher.tally[WAITING]:
        solve_shortlist(searcher)
    return count
