"""The cells that passed the screen: gathered into a tile, solved, and compared with the best."""

import math
from typing import Any, NamedTuple

import numpy as np

from fastbilevel_kernels.follower.sensor_table import SensorTable
from fastbilevel_kernels.follower.tile import CellTable, Tile, new_tile
from fastbilevel_kernels.jit import helper, lane_helper, lane_inline
from fastbilevel_kernels.leader.goal import Goal, greatest_misfit, score
from fastbilevel_kernels.runtime.lanes import WIDTH
from fastbilevel_kernels.runtime.linkage import call_at
from fastbilevel_kernels.runtime.tasks import GOLDEN

# The columns of a thread's winner, and the count of the cells that it solved.
SCORE, CELL, RATE, MISFIT, SOLVED_CELLS = range(5)
# Short lists keep the bound fresh.
_LONGEST = 2 * WIDTH


class SearchState(NamedTuple):
    """What all threads share.

    They update `bound` without a lock. Any value that one of them writes is some cell's score,
    so a lost update costs time and never the answer.
    """

    solver: Any
    model: SensorTable
    goal: Goal
    cell_table: CellTable
    bound: Any
    winners: Any  # a row for each thread


class Shortlist(NamedTuple):
    tile: Tile
    cells: Any
    length: Any
    winner: Any


@helper
def new_shortlist(state: SearchState, thread: int) -> Shortlist:
    tile, length = new_tile(len(state.cell_table.rows)), np.zeros(1, np.int64)
    cells = np.empty(min(_LONGEST, tile.rate.size), np.int64)
    return Shortlist(tile, cells, length, state.winners[thread])


@lane_inline
def sample(state: SearchState, shortlist: Shortlist, thread: int, count: int) -> None:
    """Offer some cells from all over the source, for a first bound."""
    start, stop = state.cell_table.start, state.cell_table.stop
    for k in range(thread * count, (thread + 1) * count):
        cutoff = greatest_misfit(state.goal, state.bound[0], 0.0) + state.model.perfect
        offer(state, shortlist, start + int(k * GOLDEN % 1.0 * (stop - start - 1)), 1, cutoff)


@lane_helper
def offer(state: SearchState, shortlist: Shortlist, at: int, lanes: int, cutoff: float) -> None:
    """Add the cells that the bits of `lanes` mark, from `at` on. None wins above `cutoff`."""
    values, rows, start, _, allowed = state.cell_table
    for cell in range(at, at + WIDTH):
        if lanes >> (cell - at) & 1 and (not len(allowed) or allowed[cell - start]):
            k = shortlist.length[0]
            plumes = shortlist.tile.plumes[k // WIDTH]
            for i in range(len(rows)):
                plumes[i, k % WIDTH] = values[rows[i], cell]
            shortlist.tile.cutoff[k // WIDTH, k % WIDTH] = cutoff
            shortlist.cells[k], shortlist.length[0] = cell - start, k + 1
            if k + 1 == len(shortlist.cells):
                solve_shortlist(state, shortlist)


@lane_helper
def solve_shortlist(state: SearchState, shortlist: Shortlist) -> None:
    """Solve and empty the list."""
    tile, length, winner = shortlist.tile, shortlist.length[0], shortlist.winner
    vectors = (length + WIDTH - 1) // WIDTH
    for k in range(length, vectors * WIDTH):
        tile.plumes[k // WIDTH, 0, k % WIDTH] = math.nan
    call_at(state.solver, state.model, tile, vectors)
    for k in range(length):
        misfit, rate = tile.misfit[k // WIDTH, k % WIDTH], tile.rate[k // WIDTH, k % WIDTH]
        if misfit <= tile.cutoff[k // WIDTH, k % WIDTH]:
            value, cell = score(state.goal, misfit, rate), shortlist.cells[k]
            if value < winner[SCORE] or (value == winner[SCORE] and cell < winner[CELL]):
                winner[SCORE], winner[CELL] = value, cell
                winner[RATE], winner[MISFIT] = rate, misfit
    winner[SOLVED_CELLS] += length
    shortlist.length[0] = 0
    if winner[SCORE] < state.bound[0]:
        state.bound[0] = winner[SCORE]


class Outcome(NamedTuple):
    """The source's best cell, if `score` is finite, and how many cells were solved."""

    score: float
    cell: int
    rate: float
    misfit: float
    solved: int


def new_winners(threads: int) -> Any:
    """A row for each thread, a cache line apart."""
    winners = np.zeros((threads, 16))
    winners[:, SCORE] = math.inf
    return winners


def outcome_of(state: SearchState) -> Outcome:
    rows = state.winners.tolist()
    best, solved = min(rows), sum(row[SOLVED_CELLS] for row in rows)
    return Outcome(best[SCORE], int(best[CELL]), best[RATE], best[MISFIT], int(solved))
