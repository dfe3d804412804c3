"""The cells that passed the screen: gathered into a vector, solved, and compared with the best."""

import math
from typing import Any, NamedTuple

import numpy as np

from fastbilevel_kernels.follower.sensor_table import SensorTable
from fastbilevel_kernels.follower.solve_tile import solver_address
from fastbilevel_kernels.follower.tile import CellTable, Tile, compiled_new_tile
from fastbilevel_kernels.jit import helper, lane_helper, lane_inline
from fastbilevel_kernels.leader.goal import Goal, greatest_misfit, score
from fastbilevel_kernels.leader.rate_limits import Limits, new_limits
from fastbilevel_kernels.leader.screen import Screen
from fastbilevel_kernels.leader.sum_test import AT, PASSED, Bounds, tester_address
from fastbilevel_kernels.runtime.calls import call_at
from fastbilevel_kernels.runtime.lanes import WIDTH
from fastbilevel_kernels.runtime.threads import GOLDEN_RATIO
from fastbilevel_kernels.status import FILL_VALUE

# A thread's best cell, the count of the cells that it solved, and of those that wait.
SCORE, CELL, RATE, MISFIT, SOLVED_CELLS, WAITING = range(6)
TALLIED = WAITING + 1
QUEUE_LENGTH = 4 * WIDTH


class Searcher(NamedTuple):
    """All that one thread needs.

    The threads share `bound`, and update it without a lock. Any value that one of them writes is
    some cell's score, so a lost update costs time and never the answer.
    """

    solver: Any  # the address of `solve_tile`
    tester: Any  # and of `screen_queue`
    model: SensorTable
    goal: Goal
    cell_table: CellTable
    bound: Any
    limits: Limits
    plumes: Bounds
    queue: Any  # of vectors of cells
    tile: Tile
    cells: Any  # those in the tile
    tally: Any  # a vector, from SCORE to WAITING


def addresses_for(cell_table: CellTable) -> tuple[int, int]:
    """Of the follower, and of the screen for these plumes' type."""
    return solver_address(), tester_address(cell_table.values.dtype)


@helper
def searcher_for(
    addresses: tuple[int, int],
    model: SensorTable,
    goal: Goal,
    cell_table: CellTable,
    bound: Any,
    swept: int,
) -> Searcher:
    """For a search that knows the peaks of the first `swept` plumes."""
    values = cell_table.values
    limits = new_limits(model, cell_table.rows, values, swept)
    starts = np.empty(len(limits.rows), np.int64)
    for i in range(len(starts)):
        starts[i] = limits.rows[i] * values.shape[1]
    flat = values.reshape(values.size)
    tally = np.empty(WIDTH)
    for k in range(WIDTH):
        tally[k] = math.inf if k == SCORE else 0.0
    return Searcher(
        addresses[0],
        addresses[1],
        model,
        goal,
        cell_table,
        bound,
        limits,
        Bounds(flat, flat, flat[:0], starts, False, 0),
        np.empty((QUEUE_LENGTH, 3), np.int64),
        compiled_new_tile(len(starts), 1),
        np.empty(WIDTH, np.int64),
        tally,
    )


@lane_inline
def screen_sets(searcher: Searcher, screen: Screen, bounds: Bounds, queue: Any, count: int) -> None:
    """Note in the queue which sets of cells pass."""
    call_at(searcher.tester, searcher.model.weight, searcher.limits, screen, bounds, queue, count)


@lane_helper
def search_queue(searcher: Searcher, screen: Screen, count: int) -> None:
    """Screen the first vectors of the searcher's queue, and solve the cells that pass."""
    screen_sets(searcher, screen, searcher.plumes, searcher.queue, count)
    for k in range(count):
        if searcher.queue[k, PASSED]:
            add_to_shortlist(
                searcher, searcher.queue[k, AT], searcher.queue[k, PASSED], screen.cutoff
            )
    if searcher.tally[WAITING]:
        solve_shortlist(searcher)


@lane_inline
def current_cutoff(searcher: Searcher) -> float:
    """The misfit above which no cell can beat the bound, whatever its rate."""
    return greatest_misfit(searcher.goal, searcher.bound[0], 0.0) + searcher.model.perfect


@lane_inline
def solve_samples(searcher: Searcher, first: int, count: int) -> None:
    """Solve some cells from all over the table, for a first bound."""
    start = searcher.cell_table.start
    stop = searcher.cell_table.stop
    for k in range(first, first + count):
        cutoff = current_cutoff(searcher)
        turns = k * GOLDEN_RATIO
        cell = start + int((turns - int(turns)) * (stop - start - 1))
        add_to_shortlist(searcher, cell, 1, cutoff)
    solve_shortlist(searcher)


@lane_helper
def add_to_shortlist(searcher: Searcher, at: int, lanes: int, cutoff: float) -> None:
    """Add the cells that the bits of `lanes` mark, from `at` on. None wins above `cutoff`."""
    values, rows, start, _, allowed = searcher.cell_table
    for cell in range(at, at + WIDTH):
        if lanes >> (cell - at) & 1 and (not len(allowed) or allowed[cell - start]):
            k = int(searcher.tally[WAITING])
            for i in range(len(rows)):
                a = values[rows[i], cell]
                searcher.tile.plumes[0, i, k] = math.nan if a == FILL_VALUE else a
            searcher.tile.cutoff[0, k] = cutoff
            searcher.cells[k] = cell - start
            searcher.tally[WAITING] = k + 1
            if k + 1 == WIDTH:
                solve_shortlist(searcher)


@lane_helper
def solve_shortlist(searcher: Searcher) -> None:
    """Solve and empty the list."""
    tile = searcher.tile
    tally = searcher.tally
    length = int(searcher.tally[WAITING])
    for k in range(length, WIDTH):
        tile.plumes[0, 0, k] = math.nan
    call_at(searcher.solver, searcher.model, tile, (length + WIDTH - 1) // WIDTH)
    for k in range(length):
        misfit = tile.misfit[0, k]
        rate = tile.rate[0, k]
        if misfit <= tile.cutoff[0, k]:
            value = score(searcher.goal, misfit, rate)
            cell = searcher.cells[k]
            if value < tally[SCORE] or (value == tally[SCORE] and cell < tally[CELL]):
                tally[SCORE] = value
                tally[CELL] = cell
                tally[RATE] = rate
                tally[MISFIT] = misfit
    tally[SOLVED_CELLS] += length
    tally[WAITING] = 0
    if tally[SCORE] < searcher.bound[0]:
        searcher.bound[0] = tally[SCORE]


class Outcome(NamedTuple):
    """The table's best cell, if `score` is finite, and how many cells were solved."""

    score: float
    cell: int
    rate: float
    misfit: float
    solved: int


def best_outcome(tallies: list[list[float]]) -> Outcome:
    best = min(tallies)
    solved = sum([tally[SOLVED_CELLS] for tally in tallies])
    return Outcome(best[SCORE], int(best[CELL]), best[RATE], best[MISFIT], int(solved))
