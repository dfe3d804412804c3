"""The follower in every cell of a block."""

import math
from typing import Any, NamedTuple

import numpy as np

from fastbilevel_kernels.follower.sensor_table import SensorTable
from fastbilevel_kernels.follower.solve_tile import solver_address
from fastbilevel_kernels.follower.tile import CellTable, Tile, load_plume, new_tile, note_extremes
from fastbilevel_kernels.jit import lane_inline, lane_kernel
from fastbilevel_kernels.runtime.calls import call_at
from fastbilevel_kernels.runtime.lanes import (
    WIDTH,
    get,
    greater,
    lesser,
    prefetch,
    put,
    splat,
    store,
    where,
)
from fastbilevel_kernels.runtime.threads import Threaded, claim, thread_count
from fastbilevel_kernels.status import EXCLUDED, LARGEST_PLUME

# Plume values in one piece of work. Threads that write into one huge page wait for each other.
_SHORTEST_PIECE = 1 << 16
_LONGEST_PIECE = 1 << 20
_PIECES_A_THREAD = 8


class Results(NamedTuple):
    """Flat arrays, with an element for each cell of the source."""

    rate: Any
    misfit: Any
    status: Any


def solve_cells(
    model: SensorTable, cell_table: CellTable, results: Results, parallel: bool = True
) -> tuple[Any, Any]:
    """Fill `results`. Returns the least and the greatest value of each plume, and of 0."""
    sensors = len(cell_table.rows)
    size = sensors * (cell_table.stop - cell_table.start)
    threads = thread_count() if parallel and size > _SHORTEST_PIECE else 1
    piece_size = min(max(size // (threads * _PIECES_A_THREAD), _SHORTEST_PIECE), _LONGEST_PIECE)
    piece = -(-piece_size // (sensors * WIDTH)) * WIDTH
    counter = np.zeros(1, np.int64)
    # The spare columns keep each thread off the others' cache lines.
    extremes = np.zeros((threads, 2, sensors + WIDTH))
    shared = (solver_address(), model, cell_table, piece, counter, results)
    _solve_on_threads.each([(*shared, new_tile(sensors), own) for own in extremes])
    return extremes[:, 0, :sensors].min(axis=0), extremes[:, 1, :sensors].max(axis=0)


def solve_pieces(
    thread: int,
    solver: Any,
    model: SensorTable,
    cell_table: CellTable,
    piece: int,
    counter: Any,
    results: Results,
    tile: Tile,
    extremes: Any,
) -> None:
    """One thread's turn of the `prange` loop: solve pieces of `piece` cells until none is left.

    `solver` is the `solver_address`. `extremes` (2, sensor) takes in each plume's least and
    greatest value.
    """
    cells = cell_table.stop - cell_table.start
    while True:
        first = claim(counter) * piece
        if first >= cells:
            break
        last = lesser(first + piece, cells)
        for at in range(first, last, tile.rate.size):
            count = lesser(tile.rate.size, last - at)
            _fill_tile(tile, cell_table, at, count, extremes)
            call_at(solver, model, tile, (count + WIDTH - 1) // WIDTH)
            _write_results(tile, cell_table.allowed, at, count, results)


_solve_on_threads = Threaded(lane_kernel(solve_pieces))


@lane_inline
def _fill_tile(tile: Tile, cell_table: CellTable, at: int, count: int, extremes: Any) -> None:
    """Copy `count` cells into the tile, from the table's cell `at` on, and then solid ones."""
    start = cell_table.start + at
    for i in range(len(cell_table.rows)):
        plume = cell_table.values[cell_table.rows[i]]
        least = greatest = splat(plume.dtype.type(0))
        for vector in range((count + WIDTH - 1) // WIDTH):
            prefetch(plume, start + count + vector * WIDTH)
            a = load_plume(plume, start + vector * WIDTH, start + count)
            least = lesser(a, least)
            greatest = greater(a, greatest)
            # A value that is too large makes its cell solid. The solver checks the other sign.
            put(tile.plumes[vector], i, where(a < -LARGEST_PLUME, math.nan, a))
        note_extremes(extremes, i, least, greatest)
    # Excluded cells become solid, so that they cost no search.
    if len(cell_table.allowed):
        for k in range(count):
            if not cell_table.allowed[at + k]:
                tile.plumes[k // WIDTH, 0, k % WIDTH] = math.nan


@lane_inline
def _write_results(tile: Tile, allowed: Any, at: int, count: int, results: Results) -> None:
    whole = count // WIDTH
    for vector in range(whole):
        store(results.rate, at + vector * WIDTH, get(tile.rate, vector))
        store(results.misfit, at + vector * WIDTH, get(tile.misfit, vector))
        store(results.status, at + vector * WIDTH, get(tile.status, vector))
    for lane in range(count % WIDTH):
        cell = at + whole * WIDTH + lane
        results.rate[cell] = tile.rate[whole, lane]
        results.misfit[cell] = tile.misfit[whole, lane]
        results.status[cell] = np.int32(tile.status[whole, lane])
    for cell in range(at, at + count if len(allowed) else at):
        if not allowed[cell]:
            results.status[cell] = EXCLUDED
