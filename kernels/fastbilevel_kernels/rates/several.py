"""The follower for several rates in each cell of a block: the best of many descents."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fastbilevel_kernels.jit import kernel, lane_helper
from fastbilevel_kernels.rates.descent import NEGLIGIBLE, ROUNDING, DescentLimits, descend
from fastbilevel_kernels.rates.misfit import prediction
from fastbilevel_kernels.rates.starts import FIT, make_start, set_units
from fastbilevel_kernels.rates.workspace import (
    Table,
    Workspace,
    copy_where,
    new_workspace,
    set_extents,
)
from fastbilevel_kernels.runtime.lanes import WIDTH, Lanes, Mask, bits, get, put, splat, where
from fastbilevel_kernels.runtime.threads import Threaded
from fastbilevel_kernels.status import (
    EXCLUDED,
    FILL_VALUE,
    LINEAR,
    OVERFLOW,
    SOLID,
    SOLVED,
    UNEXPLAINED,
    UNSEEN,
)

# The plumes as float32 and as float64, of which one has no rows: one compilation serves both.
Values = tuple[NDArray[np.float32], NDArray[np.float64]]

CELLS_PER_TASK = 256
# A start gets a few iterations to show its worth, and only the best is taken to the end.
_TRIAL = DescentLimits(iterations=5, tolerance=1e-4, damping=1.0, release=True)
# Least squares can leave a start far from its minimum, and the sweeps would change its basin.
_LONG_TRIAL = _TRIAL._replace(iterations=15)
_FINAL = DescentLimits(iterations=200, tolerance=1e-13, damping=0.0, release=True)
_FINAL_KEEPING_ZEROS = _FINAL._replace(release=False)
# Misfits this near are equal, and the least total rate wins.
_TIE = 1e-12
_PERFECT = 1e-24
# This much misfit for the whole rate leads to the least total, among rates that fit equally well.
_TOTAL_PENALTY = 1e-8
# A plume value counts as 0 if a rate above this would be needed to bring it to the reading.
_GREATEST_RATE = 1e120


@lane_helper
def _total_rate(rates: Table) -> Lanes:
    total = splat(0.0)
    for j in range(len(rates)):
        total += get(rates, j)
    return total


@lane_helper
def _keep_better(work: Workspace, active: Mask, misfit: Lanes, least: Lanes) -> Lanes:
    margin = _TIE * misfit + NEGLIGIBLE * work.term_size
    smaller = (misfit <= least + margin) & (_total_rate(work.rates) < _total_rate(work.best))
    better = active & ((misfit + margin < least) | smaller)
    copy_where(better, work.rates, work.best)
    return where(better, misfit, least)


@lane_helper
def _zero_negligible_rates(work: Workspace) -> None:
    """Put a best rate on its bound if it adds only rounding to each sensor that detects gas."""
    m = len(work.readings)
    for i in range(m):
        put(work.first, i, ROUNDING * prediction(work, work.best, i))
    for j in range(len(work.best)):
        rate = get(work.best, j)
        counts = splat(0.0) > 0.0
        for i in range(m):
            adds = rate * get(work.plumes, j * m + i) > get(work.first, i)
            counts |= adds & (get(work.readings, i) > 0.0)
        put(work.best, j, where(counts, rate, 0.0))


@lane_helper
def _best_of_starts(work: Workspace, moves: NDArray[np.int64], draws: Table) -> Lanes:
    """Leave the best rates in `work.best`, and return their misfit."""
    zero = splat(0.0)
    least = splat(math.inf)
    everywhere = zero == 0.0
    set_extents(work)
    set_units(work)
    for j in range(len(work.best)):
        put(work.best, j, zero)
    for start in range(len(moves)):
        make_start(work, moves[start], draws[start])
        misfit = descend(work, everywhere, zero, _LONG_TRIAL if moves[start] == FIT else _TRIAL)
        least = _keep_better(work, everywhere, misfit, least)
    copy_where(everywhere, work.best, work.rates)
    least = descend(work, everywhere, zero, _FINAL)
    copy_where(everywhere, work.rates, work.best)

    total = _total_rate(work.best)
    descend(work, total > 0.0, _TOTAL_PENALTY * work.term_size / total, _FINAL)
    moved = _total_rate(work.rates) < total * (1.0 - 1e-6)
    if bits(moved):
        misfit = descend(work, moved, zero, _FINAL_KEEPING_ZEROS)
        least = _keep_better(work, moved, misfit, least)
    _zero_negligible_rates(work)
    # What rounding leaves of a perfect fit must not decide between cells.
    return where(least < _PERFECT * work.term_size, 0.0, least)


@lane_helper
def _load_cell(
    work: Workspace, lane: int, values: Values, rows: Any, column: int, b: Table, factors: Table
) -> tuple[int, float]:
    """Put a cell in a lane. Returns its status, and the misfit of the sensors that miss it.

    `rows` (sensor, rate) holds the plumes' rows in `values`, and `column` is the cell's.
    """
    m, n = rows.shape
    single, double = values
    status = UNSEEN
    missed = 0.0
    for i in range(m):
        least = max(b[i], 1.0) / _GREATEST_RATE
        seen = False
        for j in range(n):
            value = double[rows[i, j], column] if len(double) else single[rows[i, j], column]
            if value != value or value == FILL_VALUE:
                return SOLID, np.nan
            if value > 0.0:
                status = SOLVED
            value *= factors[i]
            work.plumes[j * m + i, lane] = value if value > least else 0.0
            seen |= value > least
        # A constant that large would hide the rest of the misfit from the tolerances.
        work.readings[i, lane] = b[i] if seen else 0.0
        missed += 0.0 if seen else b[i] * b[i]
    if work.weight == LINEAR and missed > 0.0:
        return UNEXPLAINED, math.inf
    # Under the linear weight each non-detect adds 1, which only the search would count.
    return status, missed + (m if work.weight == LINEAR and status == UNSEEN else 0)


@Threaded
@kernel
def solve_tasks(
    task: int,
    single: NDArray[np.float32],
    double: NDArray[np.float64],
    rows: NDArray[np.int64],
    start: int,
    allowed: NDArray[np.bool_],
    weight: int,
    term_size: float,
    b: Table,
    factors: Table,
    moves: NDArray[np.int64],
    draws: Table,
    rates: Table,
    misfit: Table,
    status: NDArray[np.uint8],
) -> None:
    """Solve one task's cells. `factors` turns plume values into the units of the readings `b`.

    `draws` has the shape (move, n + 1, WIDTH).
    """
    m, n = rows.shape
    values = (single, double)
    work = new_workspace(weight, term_size, m, n)
    cells = np.empty(WIDTH, np.int64)
    cell = task * CELLS_PER_TASK
    stop = min((task + 1) * CELLS_PER_TASK, len(status))
    while cell < stop:
        count = 0
        while count < WIDTH and cell < stop:
            state = EXCLUDED
            missed = np.nan
            if len(allowed) == 0 or allowed[cell]:
                state, missed = _load_cell(work, count, values, rows, start + cell, b, factors)
            status[cell] = state
            misfit[cell] = missed
            if state == SOLVED:
                cells[count] = cell
                count += 1
            for j in range(n):
                rates[j, cell] = np.nan if np.isnan(missed) else 0.0
            cell += 1
        if count == 0:
            break
        for lane in range(count, WIDTH):
            _load_cell(work, lane, values, rows, start + cells[0], b, factors)
        put(work.trial, 0, _best_of_starts(work, moves, draws))
        for lane in range(count):
            misfit[cells[lane]] += work.trial[0, lane]
            for j in range(n):
                rates[j, cells[lane]] = work.best[j, lane]
            if not work.trial[0, lane] < math.inf:
                status[cells[lane]] = OVERFLOW
