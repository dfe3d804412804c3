"""The leader's search in a block of cells: screen them all, and solve only what is left."""

import math
from typing import Any

import numpy as np

from fastbilevel_kernels.follower.sensor_table import Model
from fastbilevel_kernels.follower.solve_tile import solver_address
from fastbilevel_kernels.follower.tile import Source
from fastbilevel_kernels.jit import kernel, lane_inline
from fastbilevel_kernels.leader.goal import Goal
from fastbilevel_kernels.leader.rate_limits import LAST_STEP, Limits, new_limits, step_above
from fastbilevel_kernels.leader.screen import feasible, misfit_cutoff, screen_for, uncrowded
from fastbilevel_kernels.leader.shortlist import (
    Contest,
    Outcome,
    Shortlist,
    judge,
    new_shortlist,
    new_winners,
    offer,
    outcome_of,
    sample,
)
from fastbilevel_kernels.leader.sweep import Strip, new_strip, sweep
from fastbilevel_kernels.runtime.lanes import WIDTH, get
from fastbilevel_kernels.runtime.tasks import Scatter, next_piece, scatter
from fastbilevel_kernels.runtime.threads import Threaded, thread_count

# Cells in one piece of work: long enough to stream from memory, few enough to scatter.
_SHORTEST_PIECE, _LONGEST_PIECE, _PIECES = 1 << 12, 1 << 16, 256
# Below this many values, waking the other threads costs more than it saves.
_PARALLEL_VALUES = 1 << 20
_CELLS_A_SAMPLE, _MOST_SAMPLES = 256, 512
# Steps by which a strip is screened more loosely than the last one needed.
_CAUTION = 2


def search_cells(
    model: Model, goal: Goal, source: Source, bound: float = math.inf, parallel: bool = True
) -> tuple[Outcome, Any, Any]:
    """Search for a score up to `bound`. Also returns each plume's least and greatest value."""
    sensors, cells = len(source.rows), source.stop - source.start
    threads = thread_count() if parallel and sensors * cells > _PARALLEL_VALUES else 1
    piece = min(max(cells // _PIECES // _SHORTEST_PIECE, 1) * _SHORTEST_PIECE, _LONGEST_PIECE)
    samples = min(cells // _CELLS_A_SAMPLE, _MOST_SAMPLES) // threads if bound == math.inf else 0
    contest = Contest(
        solver_address(), model, goal, source, np.array([bound]), new_winners(threads)
    )
    extremes = np.empty((threads, 2, sensors))
    _search_pieces(threads, contest, samples, piece, scatter(-(-cells // piece)), extremes)
    return outcome_of(contest), extremes[:, 0].min(axis=0), extremes[:, 1].max(axis=0)


@Threaded
@kernel
def _search_pieces(
    thread: int, contest: Contest, samples: int, piece: int, order: Scatter, extremes: Any
) -> None:
    values, rows, start, stop, _ = contest.source
    limits, strip = new_limits(len(rows), values), new_strip(len(rows), values)
    shortlist, step = new_shortlist(contest, thread), 0
    sample(contest, shortlist, thread, samples)
    while True:
        first = start + next_piece(order) * piece
        if first < start:
            break
        last = min(first + piece, stop)
        for at in range(first, last, strip.lowest.size):
            end = min(at + strip.lowest.size, last)
            step = _search_strip(contest, shortlist, limits, strip, at, end, step)
    judge(contest, shortlist)
    for i in range(len(rows)):
        extremes[thread, 0, i], extremes[thread, 1, i] = strip.extremes[0, i], strip.extremes[1, i]


@lane_inline
def _search_strip(
    contest: Contest,
    shortlist: Shortlist,
    limits: Limits,
    strip: Strip,
    start: int,
    stop: int,
    last_step: int,
) -> int:
    """Offer the cells that pass the screen, and return the step of misfit that they needed.

    That step depends on the least rate in the strip, which is known only once it has been read.
    So the first sweep guesses, and is repeated from the cache if it guessed badly.
    """
    model, goal, bound = contest.model, contest.goal, contest.bound[0]
    values, rows = contest.source.values, contest.source.rows
    guess = min(last_step + _CAUTION, LAST_STEP)
    screen = screen_for(model, goal, bound, limits, guess)
    alive = sweep(screen, values, rows, start, stop, strip)
    cutoff = misfit_cutoff(model, goal, bound, limits, strip.peak)
    if cutoff < 0.0:
        return 0
    step = step_above(model, cutoff)
    if step > guess or (alive and step < last_step):
        screen = screen_for(model, goal, bound, limits, step)
        alive = sweep(screen, values, rows, start, stop, strip)
    for vector in range((stop - start + WIDTH - 1) // WIDTH if alive else 0):
        at, highest = start + vector * WIDTH, get(strip.highest, vector)
        left = feasible(get(strip.lowest, vector), highest)
        lanes = uncrowded(screen, values, rows, at, stop, highest, left)
        if lanes:
            offer(contest, shortlist, at, lanes, cutoff)
    return step
