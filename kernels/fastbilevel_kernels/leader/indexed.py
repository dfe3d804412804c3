"""The leader's search through an index: screen groups, then their bricks, then their cells."""

import math
import sys
from typing import Any, NamedTuple

import numpy as np

from fastbilevel_kernels.follower.sensor_table import SensorTable, close_fit
from fastbilevel_kernels.follower.solve_tile import solver_address
from fastbilevel_kernels.follower.tile import CellTable
from fastbilevel_kernels.jit import kernel, lane_inline
from fastbilevel_kernels.leader.bricks import VECTORS, Bricks, group_corner, vector_cells
from fastbilevel_kernels.leader.goal import Goal
from fastbilevel_kernels.leader.rate_limits import Limits, new_limits, step_above
from fastbilevel_kernels.leader.screen import Screen, misfit_cutoff, passing, screen_for
from fastbilevel_kernels.leader.shortlist import (
    SOLVED_CELLS,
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
from fastbilevel_kernels.runtime.lanes import WIDTH, prefetch
from fastbilevel_kernels.runtime.tasks import Scatter, next_piece, scatter
from fastbilevel_kernels.runtime.threads import Threaded, thread_count

_SAMPLES = 256
# Most searches end before other threads could wake. Those join after this many plume values.
_SERIAL_VALUES = 1 << 21


def search_bricks(
    model: SensorTable, goal: Goal, cell_table: CellTable, bricks: Bricks, peak: Any, bound: float
) -> Outcome:
    """Search the cells that `bricks` covers for a score up to `bound`.

    `peak` is the greatest value of each sensor's plume, and of 0.
    """
    bounds, winners, done = np.array([bound]), new_winners(thread_count()), -1.0
    pieces, budget = (
        -(-bricks.group_least.shape[1] // WIDTH),
        _SERIAL_VALUES // len(cell_table.rows),
    )
    # Few cells fit closely, so the best of them is quick to find. It is a far better first bound
    # than any sample gives, and often proves that no looser fit can win.
    for cap in (min(close_fit(model), goal.cap), goal.cap):
        state = SearchState(
            solver_address(), model, goal._replace(cap=cap), cell_table, bounds, winners
        )
        order = scatter(pieces)
        samples = _SAMPLES if cap == goal.cap and bounds[0] == math.inf else 0
        _search_groups(1, state, bricks, _Pass(order, peak, done, samples, budget))
        if order.counter[0] < pieces:
            _search_groups(len(winners), state, bricks, _Pass(order, peak, done, 0, sys.maxsize))
        done = cap
    return outcome_of(state)


class _Pass(NamedTuple):
    order: Scatter
    peak: Any
    done: float  # the misfit up to which an earlier pass has searched
    samples: int
    budget: int  # of cells to read


@Threaded
@kernel
def _search_groups(thread: int, state: SearchState, bricks: Bricks, plan: _Pass) -> None:
    model, goal, (values, rows, _, _, _) = state.model, state.goal, state.cell_table
    limits = new_limits(len(rows), values)
    if misfit_cutoff(model, goal, state.bound[0], limits, plan.peak) <= plan.done:
        plan.order.counter[0] = plan.order.pieces
        return
    shortlist = new_shortlist(state, thread)
    sample(state, shortlist, thread, plan.samples)
    _walk(state, shortlist, bricks, limits, np.empty(len(rows)), plan)
    solve_shortlist(state, shortlist)


@lane_inline
def _walk(
    state: SearchState, shortlist: Shortlist, bricks: Bricks, limits: Limits, peak: Any, plan: _Pass
) -> None:
    rows, groups = state.cell_table.rows, bricks.group_least.shape[1]
    screen, read = _screen_of_all(state, limits, plan.peak), 0
    # Solving a cell costs about as much as screening WIDTH of them.
    while read + WIDTH * shortlist.winner[SOLVED_CELLS] < plan.budget:
        first = next_piece(plan.order) * WIDTH
        if first < 0:
            break
        lanes = passing(screen, bricks.group_least, bricks.group_greatest, rows, first, groups)
        if lanes:
            for group in range(first, first + WIDTH):
                if lanes >> (group - first) & 1:
                    read += _search_group(state, shortlist, bricks, limits, peak, group)
            screen = _screen_of_all(state, limits, plan.peak)


@lane_inline
def _screen_of_all(state: SearchState, limits: Limits, peak: Any) -> Screen:
    model, goal, bound = state.model, state.goal, state.bound[0]
    step = step_above(model, misfit_cutoff(model, goal, bound, limits, peak))
    return screen_for(model, goal, bound, limits, step)


@lane_inline
def _search_group(
    state: SearchState, shortlist: Shortlist, bricks: Bricks, limits: Limits, peak: Any, group: int
) -> int:
    """Offer the cells of a group that pass. Returns how many cells were read."""
    model, goal, bound = state.model, state.goal, state.bound[0]
    values, rows, start, _, _ = state.cell_table
    lanes, cutoff = _passing_bricks(model, goal, bound, rows, bricks, limits, peak, group)
    if not lanes:
        return WIDTH
    screen = screen_for(model, goal, bound, limits, step_above(model, cutoff))
    corner, read = group_corner(bricks.tiling, group), 0
    for brick in range(WIDTH):  # ask for all cells first, since they lie far apart in memory
        for vector in range(VECTORS if lanes >> brick & 1 else 0):
            at, _ = vector_cells(bricks.tiling, corner, brick, vector)
            for i in range(len(rows)):
                prefetch(values[rows[i]], start + at)
                prefetch(values[rows[i]], start + at + WIDTH - 1)
    for brick in range(WIDTH):
        for vector in range(VECTORS if lanes >> brick & 1 else 0):
            at, stop = vector_cells(bricks.tiling, corner, brick, vector)
            cells = (
                passing(screen, values, values, rows, start + at, start + stop) if at < stop else 0
            )
            if cells:
                offer(state, shortlist, start + at, cells, cutoff)
            read += WIDTH
    return read


@lane_inline
def _passing_bricks(
    model: SensorTable,
    goal: Goal,
    bound: float,
    rows: Any,
    bricks: Bricks,
    limits: Limits,
    peak: Any,
    group: int,
) -> tuple[int, float]:
    """The bits of a group's bricks that pass, and the greatest misfit of a winner in it."""
    for i in range(len(rows)):
        greatest = bricks.group_greatest[rows[i], group]
        peak[i] = greatest if greatest > 0.0 else 0.0
    cutoff = misfit_cutoff(model, goal, bound, limits, peak)
    if cutoff < 0.0:
        return 0, cutoff
    screen = screen_for(model, goal, bound, limits, step_above(model, cutoff))
    first = group * WIDTH
    lanes = passing(screen, bricks.least, bricks.greatest, rows, first, first + WIDTH)
    return lanes, cutoff


@kernel
def count_groups(model: SensorTable, goal: Goal, rows: Any, bricks: Bricks) -> int:
    """How many groups may hold a misfit within the goal's cap: a guess at where the source is."""
    # A `Screen` holds an array, so only a `lane_` function may take it from `screen_for`.
    return _count_groups(model, goal, rows, bricks, new_limits(len(rows), bricks.least))


@lane_inline
def _count_groups(model: SensorTable, goal: Goal, rows: Any, bricks: Bricks, limits: Limits) -> int:
    groups, count = bricks.group_least.shape[1], 0
    screen = screen_for(model, goal, math.inf, limits, step_above(model, goal.cap))
    for first in range(0, groups, WIDTH):
        lanes = passing(screen, bricks.group_least, bricks.group_greatest, rows, first, groups)
        while lanes:
            lanes, count = lanes & (lanes - 1), count + 1
    return count


@kernel
def any_brick_passes(
    model: SensorTable, goal: Goal, bound: float, rows: Any, bricks: Bricks
) -> bool:
    """Whether a brick may hold a score up to `bound`. No cell is read."""
    limits, peak = new_limits(len(rows), bricks.least), np.empty(len(rows))
    for group in range(bricks.group_least.shape[1]):
        if _passing_bricks(model, goal, bound, rows, bricks, limits, peak, group)[0]:
            return True
    return False
