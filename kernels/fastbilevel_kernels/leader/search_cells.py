"""The leader's search in a block of cells: screen them all, and solve only what is left."""

import math
from typing import Any

import numpy as np

from fastbilevel_kernels.follower.sensor_table import SensorTable
from fastbilevel_kernels.follower.tile import CellTable
from fastbilevel_kernels.jit import lane_inline, lane_kernel
from fastbilevel_kernels.leader.goal import Goal
from fastbilevel_kernels.leader.rate_limits import Limits
from fastbilevel_kernels.leader.screen import factors_of, feasible, narrowed, screen_for
from fastbilevel_kernels.leader.shortlist import (
    QUEUE_LENGTH,
    Outcome,
    Searcher,
    new_searcher,
    outcome_of,
    sample,
    screen_sets,
    search_queue,
)
from fastbilevel_kernels.leader.sum_test import AT, PASSED, STOP
from fastbilevel_kernels.leader.sweep import BLOCK, Strip, new_strip, strip_length, sweep
from fastbilevel_kernels.runtime.lanes import WIDTH, bits, lesser, load, splat
from fastbilevel_kernels.runtime.tasks import Scatter, next_piece, scatter
from fastbilevel_kernels.runtime.threads import Threaded, thread_count

# Cells in one piece of work: long enough to stream from memory, few enough to scatter.
_LONGEST_PIECE, _PIECES = 1 << 16, 256
# Below this many values, waking the other threads costs more than it saves.
_PARALLEL_VALUES = 1 << 20
_CELLS_A_SAMPLE, _MOST_SAMPLES = 256, 256
# Where neighbouring cells are unlike, most runs pass. After so many such strips in a row, runs are
# tried only now and then.
_MOST, _PATIENCE, _RETRY = 0.8, 2, 32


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
    strip_cells = strip_length(sensors, cells)
    piece = max(min(cells // _PIECES, _LONGEST_PIECE) // strip_cells, 1) * strip_cells
    samples = min(cells // _CELLS_A_SAMPLE + WIDTH, _MOST_SAMPLES) if bound == math.inf else 0
    samples //= threads
    order, shared = scatter(-(-cells // piece)), np.array([bound])
    searchers = [new_searcher(model, goal, cell_table, shared) for _ in range(threads)]
    strips = [new_strip(sensors, strip_cells, cell_table.values.dtype) for _ in range(threads)]
    blocks = np.empty((threads, strip_cells // BLOCK, 3), np.int64)
    own = zip(searchers, strips, blocks, strict=True)
    _search_pieces.each([(*scratch, samples, piece, order) for scratch in own])
    extremes = np.empty((threads, 2, sensors))
    extremes[:, :, searchers[0].limits.order] = [strip.extremes for strip in strips]
    return outcome_of(searchers), extremes[:, 0].min(axis=0), extremes[:, 1].max(axis=0)


@Threaded
@lane_kernel
def _search_pieces(
    thread: int,
    searcher: Searcher,
    strip: Strip,
    blocks: Any,
    samples: int,
    piece: int,
    order: Scatter,
) -> None:
    """One thread's turn of the `prange` loop: search pieces of `piece` cells until none is left."""
    values, _, start, stop, _ = searcher.cell_table
    sample(searcher, thread * samples, samples)
    failures = 0
    while True:
        first = start + next_piece(order) * piece
        if first < start:
            break
        last = lesser(first + piece, stop)
        for at in range(first, last, len(blocks) * BLOCK):
            end = lesser(at + len(blocks) * BLOCK, last)
            sweep(values, searcher.limits.rows, at, end, strip)
            in_vain = _search_strip(searcher, strip, blocks, at, end, failures < _PATIENCE)
            failures = (failures + 1) % _RETRY if in_vain else 0


@lane_inline
def _search_strip(
    searcher: Searcher, strip: Strip, blocks: Any, start: int, stop: int, by_runs: bool
) -> bool:
    """Screen the runs of cells if asked to, and then the cells left. False if runs paid off."""
    model, goal, limits, bound = searcher.model, searcher.goal, searcher.limits, searcher.bound[0]
    screen, left = screen_for(model, goal, bound, limits, strip.peak), 0
    count = (stop - start + BLOCK - 1) // BLOCK if screen.cutoff >= 0.0 else 0
    for block in range(count):
        blocks[block, AT], blocks[block, STOP] = block * WIDTH, (block + 1) * WIDTH
        blocks[block, PASSED] = -1
    screen_sets(searcher, screen, strip.runs, blocks, count if by_runs else 0)
    queued = 0
    for block in range(count):
        first, passed = start + block * BLOCK, blocks[block, PASSED]
        if not by_runs and first + BLOCK <= stop:
            passed = _vectors_left(limits, screen.slot, searcher.cell_table.values, first)
        for run in range(lesser(WIDTH, (stop - first + WIDTH - 1) // WIDTH) if passed else 0):
            searcher.queue[queued, AT], searcher.queue[queued, STOP] = first + run * WIDTH, stop
            queued += passed >> run & 1
        if queued > QUEUE_LENGTH - WIDTH or (queued and block == count - 1):
            search_queue(searcher, screen, queued)
            left, queued = left + queued, 0
            if searcher.bound[0] < bound:
                bound = searcher.bound[0]
                screen = screen_for(model, goal, bound, limits, strip.peak)
    return not by_runs or left * WIDTH > _MOST * (stop - start)


@lane_inline
def _vectors_left(limits: Limits, slot: int, values: Any, first: int) -> int:
    """The bits of a block's vectors in which a cell meets the limits of up to four sensors."""
    last, rows = limits.leading - 1, limits.rows
    j, k, m = lesser(1, last), lesser(2, last), lesser(3, last)
    plumes = values[rows[0]], values[rows[j]], values[rows[k]], values[rows[m]]
    of_first, of_j = factors_of(limits, slot, 0), factors_of(limits, slot, j)
    factors = of_first, of_j, factors_of(limits, slot, k), factors_of(limits, slot, m)
    left, zero = 0, splat(values.dtype.type(0))
    for vector in range(WIDTH):
        at, lowest, highest = first + vector * WIDTH, zero, zero + math.inf
        for i in range(4):
            a = load(plumes[i], at, at + WIDTH)
            lowest, highest = narrowed(lowest, highest, a, a, factors[i])
        left |= (bits(feasible(lowest, highest)) != 0) << vector
    return left
