"""The leader's search in a block of cells: screen them all, and solve only what is left."""

import math
from typing import Any

import numpy as np

from fastbilevel_kernels.follower.sensor_table import SensorTable
from fastbilevel_kernels.follower.solve_tile import solver_address
from fastbilevel_kernels.follower.tile import CellTable
from fastbilevel_kernels.jit import kernel, lane_inline
from fastbilevel_kernels.leader.goal import Goal
from fastbilevel_kernels.leader.rate_limits import LAST_STEP, Limits, new_limits, step_above
from fastbilevel_kernels.leader.screen import feasible, misfit_cutoff, screen_for, uncrowded
from fastbilevel_kernels.leader.shortlist import (
    Outcome,
    SearchState,
    Shortlist,
    new_shortlist,
    new_winners,
    offer,
    outcome_of,
    sample,
    solve_shortlist,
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
    model: SensorTable,
    goal: Goal,
    cell_table: CellTable,
    bound: float = math.inf,
    parallel: bool = True,
) -> tuple[Outcome, Any, Any]:
    """Search for a score up to `bound`. Also returns each plume's least and greatest value."""
    sensors, cells = len(cell_table.rows), cell_table.stop - cell_table.start
    threads = thread_count() if parallel and sensors * cells > _PARALLEL_VALUES else 1
    piece = min(max(cells // _PIECES // _SHORTEST_PIECE, 1) * _SHORTEST_PIECE, _LONGEST_PIECE)
    samples = min(cells // _CELLS_A_SAMPLE, _MOST_SAMPLES) // threads if bound == math.inf else 0
    state = SearchState(
        solver_address(), model, goal, cell_table, np.array([bound]), new_winners(threads)
    )
    extremes = np.empty((threads, 2, sensors))
    _search_pieces(threads, state, samples, piece, scatter(-(-cells // piece)), extremes)
    return outcome_of(state), extremes[:, 0].min(axis=0), extremes[:, 1].max(axis=0)


@Threaded
@kernel
def _search_pieces(
    thread: int, state: SearchState, samples: int, piece: int, order: Scatter, extremes: Any
) -> None:
    values, rows, start, stop, _ = state.cell_table
    limits, strip = new_limits(len(rows), values), new_strip(len(rows), values)
    shortlist, step = new_shortlist(state, thread), 0
    sample(state, shortlist, thread, samples)
    while True:
        first = start + next_piece(order) * piece
        if first < start:
            break
        last = min(first + piece, stop)
        for at in range(first, last, strip.lowest.size):
            end = min(at + strip.lowest.size, last)
            step = _search_strip(state, shortlist, limits, strip, at, end, step)
    solve_shortlist(state, shortlist)
    for i in range(len(rows)):
        extremes[thread, 0, i], extremes[thread, 1, i] = strip.extremes[0, i], strip.extremes[1, i]


@lane_inline
def _search_strip(
    state: SearchState,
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
    model, goal, bound = state.model, state.goal, state.bound[0]
    values, rows = state.cell_table.values, state.cell_table.rows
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
            offer(state, shortlist, at, lanes, cutoff)
    return step
