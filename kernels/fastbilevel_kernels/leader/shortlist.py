"""The cells that passed the screen: gathered into a tile, solved, and compared with the best."""

import math
from typing import Any, NamedTuple

import numpy as np

from fastbilevel_kernels.follower.sensor_table import Model
from fastbilevel_kernels.follower.tile import Source, Tile, new_tile
from fastbilevel_kernels.jit import helper, lane_helper, lane_inline
from fastbilevel_kernels.leader.goal import Goal, greatest_misfit, score
from fastbilevel_kernels.runtime.lanes import WIDTH
from fastbilevel_kernels.runtime.linkage import call_at
from fastbilevel_kernels.runtime.tasks import GOLDEN

# The columns of a thread's winner, and the count of the cells that it solved.
SCORE, CELL, RATE, MISFIT, SOLVED_CELLS = range(5)
# Short lists keep the bound fresh.
_LONGEST = 2 * WIDTH


class Contest(NamedTuple):
    """What all threads share.

    They update `bound` without a lock. Any value that one of them writes is some cell's score,
    so a lost update costs time and never the answer.
    """

    solver: Any
    model: Model
    goal: Goal
    source: Source
    bound: Any
    winners: Any  # a row for each thread


class Shortlist(NamedTuple):
    tile: Tile
    cells: Any
    length: Any
    winner: Any


@helper
def new_shortlist(contest: Contest, thread: int) -> Shortlist:
    tile, length = new_tile(len(contest.source.rows)), np.zeros(1, np.int64)
    cells = np.empty(min(_LONGEST, tile.rate.size), np.int64)
    return Shortlist(tile, cells, length, contest.winners[thread])


@lane_inline
def sample(contest: Contest, shortlist: Shortlist, thread: int, count: int) -> None:
    """Offer some cells from all over the source, for a first bound."""
    start, stop = contest.source.start, contest.source.stop
    for k in range(thread * count, (thread + 1) * count):
        cutoff = greatest_misfit(contest.goal, contest.bound[0], 0.0) + contest.model.perfect
        offer(contest, shortlist, start + int(k * GOLDEN % 1.0 * (stop - start - 1)), 1, cutoff)


@lane_helper
def offer(contest: Contest, shortlist: Shortlist, at: int, lanes: int, cutoff: float) -> None:
    """Add the cells that the bits of `lanes` mark, from `at` on. None wins above `cutoff`."""
    values, rows, start, _, allowed = contest.source
    for cell in range(at, at + WIDTH):
        if lanes >> (cell - at) & 1 and (not len(allowed) or allowed[cell - start]):
            k = shortlist.length[0]
            plumes = shortlist.tile.plumes[k // WIDTH]
            for i in range(len(rows)):
                plumes[i, k % WIDTH] = values[rows[i], cell]
            shortlist.tile.cutoff[k // WIDTH, k % WIDTH] = cutoff
            shortlist.cells[k], shortlist.length[0] = cell - start, k + 1
            if k + 1 == len(shortlist.cells):
                judge(contest, shortlist)


@lane_helper
def judge(contest: Contest, shortlist: Shortlist) -> None:
    """Solve and empty the list."""
    tile, length, winner = shortlist.tile, shortlist.length[0], shortlist.winner
    vectors = (length + WIDTH - 1) // WIDTH
    for k in range(length, vectors * WIDTH):
        tile.plumes[k // WIDTH, 0, k % WIDTH] = math.nan
    call_at(contest.solver, contest.model, tile, vectors)
    for k in range(length):
        misfit, rate = tile.misfit[k // WIDTH, k % WIDTH], tile.rate[k // WIDTH, k % WIDTH]
        if misfit <= tile.cutoff[k // WIDTH, k % WIDTH]:
            value, cell = score(contest.goal, misfit, rate), shortlist.cells[k]
            if value < winner[SCORE] or (value == winner[SCORE] and cell < winner[CELL]):
                winner[SCORE], winner[CELL] = value, cell
                winner[RATE], winner[MISFIT] = rate, misfit
    winner[SOLVED_CELLS] += length
    shortlist.length[0] = 0
    if winner[SCORE] < contest.bound[0]:
        contest.bound[0] = winner[SCORE]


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


def outcome_of(contest: Contest) -> Outcome:
    rows = contest.winners.tolist()
    best, solved = min(rows), sum(row[SOLVED_CELLS] for row in rows)
    return Outcome(best[SCORE], int(best[CELL]), best[RATE], best[MISFIT], int(solved))
