"""The leader's search in a block of cells: screen them all, and solve only what is left."""

import math
from typing import Any, NamedTuple

import numpy as np

from fastbilevel_kernels.follower.sensor_table import SensorTable
from fastbilevel_kernels.follower.tile import CellTable
from fastbilevel_kernels.jit import kernel, lane_helper, lane_inline
from fastbilevel_kernels.leader.goal import Goal
from fastbilevel_kernels.leader.screen import Screen, screen_for
from fastbilevel_kernels.leader.shortlist import (
    QUEUE_LENGTH,
    TALLIED,
    Outcome,
    Searcher,
    addresses_for,
    best_outcome,
    screen_sets,
    search_queue,
    searcher_for,
    solve_samples,
)
from fastbilevel_kernels.leader.sum_test import AT, PASSED, STOP
from fastbilevel_kernels.leader.sweep import (
    BLOCK,
    Strip,
    new_strip,
    runs_of,
    strip_length,
    sweep_cells,
    sweep_runs,
)
from fastbilevel_kernels.runtime.lanes import WIDTH, greater, lesser
from fastbilevel_kernels.runtime.threads import (
    PieceOrder,
    Threaded,
    next_piece,
    scattered_order,
    thread_count,
)

# Cells in one piece of work: long enough to stream from memory, few enough to scatter.
_LONGEST_PIECE = 1 << 16
_PIECES = 256
# Below this many values, waking the other threads costs more than it saves.
_PARALLEL_VALUES = 1 << 20
_CELLS_A_SAMPLE = 256
_MOST_SAMPLES = 256
# Where neighbouring cells are unlike, over this share of the runs pass. Each time in a row that
# they do, runs are left untried for longer, up to so many strips.
_MOST_PASSING = 0.8
_LONGEST_PAUSE = 255
# With few sensors and a close fit, `sweep_cells` leaves next to nothing, so it takes over sooner.
_FEW_SENSORS = 8
_MOST_PASSING_IF_DECISIVE = 0.02
# `sweep_cells` must guess the plumes' peaks: so many times their greatest values so far.
_PEAK_MARGIN = 1.5
# Plumes that are known to be sound need not all be read. The first are, until their misfit at
# rate 0 is this many times the goal's cap; the rest only where more runs a block pass.
_OVER_THE_CAP = 1.2
_FEW_PASSING = 3


class _WorkSizes(NamedTuple):
    """How a search divides its work."""

    strip: int  # in cells
    piece: int
    samples: int  # for each thread
    swept: int  # plumes that are read in every cell


def search_cells(
    model: SensorTable,
    goal: Goal,
    cell_table: CellTable,
    bound: float = math.inf,
    parallel: bool = True,
    checked: bool = False,
) -> tuple[Outcome, Any]:
    """Search for a score up to `bound`.

    Also returns the least and the greatest value of each plume, in the shape (2, sensor), unless
    they have been `checked` before: then some plumes may go unread.
    """
    sensors = len(cell_table.rows)
    cells = cell_table.stop - cell_table.start
    threads = thread_count() if parallel and sensors * cells > _PARALLEL_VALUES else 1
    strip = strip_length(sensors, cells)
    piece = max(min(cells // _PIECES, _LONGEST_PIECE) // strip, 1) * strip
    samples = min(cells // _CELLS_A_SAMPLE + WIDTH, _MOST_SAMPLES) if bound == math.inf else 0
    swept = _enough_plumes(model, goal) if checked else sensors
    sizes = _WorkSizes(strip, piece, samples // threads, swept)
    reports = np.empty((threads, TALLIED + 2 * sensors))
    shared = (np.array([bound]), sizes, scattered_order(-(-cells // piece)), reports)
    _search_pieces(threads, addresses_for(cell_table), model, goal, cell_table, *shared)
    extremes = reports[0, TALLIED:].reshape(2, sensors)
    for thread in range(1, threads):
        least, greatest = reports[thread, TALLIED:].reshape(2, sensors)
        np.minimum(extremes[0], least, out=extremes[0])
        np.maximum(extremes[1], greatest, out=extremes[1])
    return best_outcome(reports[:, :TALLIED].tolist()), extremes


def _enough_plumes(model: SensorTable, goal: Goal) -> int:
    """How many plumes, of the greatest readings, can rule out most cells."""
    totals = np.cumsum(model.sensors["b"][::-1] ** 2)
    enough = max(int(totals.searchsorted(_OVER_THE_CAP * goal.cap)) + 1, WIDTH)
    return enough if 3 * enough < len(totals) else len(totals)


@Threaded
@kernel
def _search_pieces(
    thread: int,
    addresses: tuple[int, int],
    model: SensorTable,
    goal: Goal,
    cell_table: CellTable,
    bound: Any,
    sizes: _WorkSizes,
    order: PieceOrder,
    reports: Any,
) -> None:
    """One thread's turn of the `prange` loop. It reports its tally, and the plumes' extremes."""
    sensors = len(cell_table.rows)
    searcher = searcher_for(addresses, model, goal, cell_table, bound, sizes.swept)
    strip = new_strip(sensors, sizes.strip, cell_table.values)
    _search_strips(searcher, strip, thread, sizes, order)
    for k in range(TALLIED):
        reports[thread, k] = searcher.tally[k]
    for i in range(sensors):
        column = TALLIED + searcher.limits.order[i]
        reports[thread, column] = strip.extremes[0, i]
        reports[thread, column + sensors] = strip.extremes[1, i]


@lane_helper
def _search_strips(
    searcher: Searcher, strip: Strip, thread: int, sizes: _WorkSizes, order: PieceOrder
) -> None:
    """Take pieces until none is left, and sweep each of their strips by runs or by cells."""
    _, _, start, stop, _ = searcher.cell_table
    solve_samples(searcher, thread * sizes.samples, sizes.samples)
    pause = waiting = 0
    while True:
        first = start + next_piece(order) * sizes.piece
        if first < start:
            break
        last = lesser(first + sizes.piece, stop)
        for at in range(first, last, sizes.strip):
            end = lesser(at + sizes.strip, last)
            by_runs = True
            if waiting and end - at == sizes.strip:
                waiting -= 1
                screen, by_runs = _test_cells(searcher, strip, at)
            if by_runs:
                screen = _test_runs(searcher, strip, sizes.swept, at, end)
            share = _search_strip(searcher, strip, screen, at, end) * WIDTH / (end - at)
            is_decisive = len(strip.peak) <= _FEW_SENSORS and screen.cutoff < 1.0
            if by_runs and share <= (_MOST_PASSING_IF_DECISIVE if is_decisive else _MOST_PASSING):
                pause = waiting = 0
            elif by_runs and not waiting:
                waiting = pause
                pause = lesser(4 * pause + 3, _LONGEST_PAUSE)


@lane_inline
def _current_screen(searcher: Searcher, strip: Strip) -> Screen:
    return screen_for(searcher.model, searcher.goal, searcher.bound[0], searcher.limits, strip.peak)


@lane_inline
def _test_runs(searcher: Searcher, strip: Strip, plumes: int, start: int, stop: int) -> Screen:
    """Test the runs by the first so many plumes, and by all if that is not enough."""
    blocks = (stop - start + BLOCK - 1) // BLOCK
    while True:
        sweep_runs(searcher.plumes, plumes, start, stop, strip)
        screen = _current_screen(searcher, strip)
        if screen.cutoff < 0.0:
            return screen
        screen_sets(searcher, screen, runs_of(strip, plumes), strip.blocks, blocks)
        if plumes == len(strip.peak) or _count_passed(strip, blocks) <= _FEW_PASSING * blocks:
            return screen
        plumes = len(strip.peak)


@lane_inline
def _count_passed(strip: Strip, blocks: int) -> int:
    count = 0
    for block in range(blocks):
        for run in range(WIDTH):
            count += strip.blocks[block, PASSED] >> run & 1
    return count


@lane_inline
def _test_cells(searcher: Searcher, strip: Strip, start: int) -> tuple[Screen, bool]:
    """The screen of a whole strip, and whether a plume exceeds the peak that it assumes."""
    for i in range(len(strip.peak)):
        strip.peak[i] = _PEAK_MARGIN * strip.extremes[1, i]
    screen = _current_screen(searcher, strip)
    sweep_cells(searcher.plumes, searcher.limits, screen, start, len(strip.blocks), strip)
    excess = 0.0
    for i in range(len(strip.peak)):
        excess = greater(strip.extremes[1, i] - strip.peak[i], excess)
    return screen, excess > 0.0


@lane_inline
def _search_strip(searcher: Searcher, strip: Strip, screen: Screen, start: int, stop: int) -> int:
    """Screen the cells of the runs that have passed, and solve the rest. Returns the runs."""
    count = (stop - start + BLOCK - 1) // BLOCK if screen.cutoff >= 0.0 else 0
    bound = searcher.bound[0]
    queued = total = 0
    for block in range(count):
        first = start + block * BLOCK
        passed = strip.blocks[block, PASSED]
        if passed:
            for run in range(lesser(WIDTH, (stop - first + WIDTH - 1) // WIDTH)):
                searcher.queue[queued, AT] = first + run * WIDTH
                searcher.queue[queued, STOP] = stop
                queued += passed >> run & 1
        if queued > QUEUE_LENGTH - WIDTH or (queued and block == count - 1):
            search_queue(searcher, screen, queued)
            total += queued
            queued = 0
            if searcher.bound[0] < bound:
                bound = searcher.bound[0]
                screen = _current_screen(searcher, strip)
    return total
