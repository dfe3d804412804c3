"""The cells whose likelihood, integrated over the rate, reaches a cutoff.

Few cells do. A vectorised screen rejects the others by a bound. Sensors that are predicted too
high only cost more as the rate rises, and those predicted too low as it falls. So between two
rates the cost is at least that of the first kind at the lower plus that of the second at the
higher. A bisection splits the rates into such intervals, finest where the two sums meet.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fastbilevel_kernels.jit import inline, kernel, lane_helper
from fastbilevel_kernels.posterior.rate_integral import GAP, TARGET, WEIGHT, Prior, rate_integral
from fastbilevel_kernels.runtime.threads import Threaded
from fastbilevel_kernels.status import FILL_VALUE

Array = NDArray[Any]

TILE = 256
_BISECTIONS = 5
# Smaller plume values count as this, and as 0 for sensor 0.
_TINY = 1e-300
# `_rough_log` is within this of the log.
_LOG_ERROR = 0.031
# The share of the bound that rejects cells. The rest keeps the integral over the rate finite.
_SHARE = 0.95
# The rows of the screen's scratch: the trial log rate with its step and its two sums, the sums at
# the ends of the bracket, the least bound outside it, and the bound that rejects the cell.
_TRIAL, _STEP, _OVER, _UNDER, _OVER_AT_LOW, _UNDER_AT_HIGH, _OUTSIDE, _BUDGET = range(8)
_SKIP = -1.0  # a budget that no cell meets


@inline
def _rough_log(value: float) -> np.float32:
    """A float's leading bits, read as an integer, are nearly linear in its log."""
    leading = np.int32(np.float64(value).view(np.int64) >> 32)
    return np.float32(leading) * np.float32(math.log(2) / 2**20) - np.float32(709.05977)


@lane_helper
def _rough_fits(plume: Array, target: float, fits: Array, work: Array) -> None:
    """The log rate that fits one sensor in each cell; solid cells are skipped."""
    for j in range(len(plume)):
        value = np.float64(plume[j])
        fits[j] = np.float32(target) - _rough_log(max(value, _TINY))
        fluid = (value < math.inf) & (value != FILL_VALUE)
        work[_BUDGET, j] = work[_BUDGET, j] if fluid else np.float32(_SKIP)


@lane_helper
def _start_bisection(fits: Array, work: Array, weight: float, slope: float, room: float) -> None:
    """Any steps give a true bound. These reach a rate at which sensor 0 alone is over budget."""
    last_reach = 1 - 2.0 ** (1 - _BISECTIONS)
    error = np.float32(2 * _LOG_ERROR)
    stretch = np.float32(0.5 / last_reach)
    for j in range(TILE):
        budget = (np.float32(room) - np.float32(slope) * fits[0, j]) * np.float32(1 / _SHARE)
        reach = np.sqrt(min(max(budget, np.float32(0)) * np.float32(1 / weight), np.float32(64)))
        work[_BUDGET, j] = np.float32(_SKIP) if work[_BUDGET, j] == _SKIP else budget
        work[_TRIAL, j] = fits[0, j]
        work[_STEP, j] = (reach + error) * stretch
        work[_OVER_AT_LOW, j] = 0.0
        work[_UNDER_AT_HIGH, j] = 0.0
        work[_OUTSIDE, j] = math.inf


@lane_helper
def _bisect(sensors: Array, fits: Array, work: Array, prior: Prior) -> None:
    """One step of the bisection, in every cell of the tile."""
    zero = np.float32(0)
    error = np.float32(_LOG_ERROR)
    least = np.float32(prior[1])
    greatest = np.float32(prior[2])
    barred = np.float32(math.inf)
    for j in range(TILE):
        trial = min(max(work[_TRIAL, j], least), greatest)
        work[_TRIAL, j] = trial
        work[_OVER, j] = barred if trial == greatest else zero
        work[_UNDER, j] = barred if trial == least else zero
    for i in range(len(fits)):
        gap = np.float32(sensors[GAP, i])
        weight = np.float32(sensors[WEIGHT, i])
        for j in range(TILE):
            residual = fits[i, j] - work[_TRIAL, j]
            over = min(residual + error, zero)
            under = max(min(residual - error, gap), zero)
            work[_OVER, j] += weight * over * over
            work[_UNDER, j] += weight * under * under
    for j in range(TILE):
        over, under = work[_OVER, j], work[_UNDER, j]
        at_low = work[_OVER_AT_LOW, j]
        at_high = work[_UNDER_AT_HIGH, j]
        rises = under > over
        work[_OUTSIDE, j] = min(work[_OUTSIDE, j], at_low + under if rises else over + at_high)
        work[_OVER_AT_LOW, j] = over if rises else at_low
        work[_UNDER_AT_HIGH, j] = at_high if rises else under
        step = work[_STEP, j]
        work[_TRIAL, j] += step if rises else -step
        work[_STEP, j] = step * np.float32(0.5)


@Threaded
@kernel
def likely_cells(
    task: int,
    values: Array,
    rows: Array,
    span: tuple[int, int, int],
    allowed: Array,
    sensors: Array,
    prior: Prior,
    cutoffs: tuple[float, float],
    cells: Array,
    found: Array,
    counts: Array,
) -> None:
    """Integrate one task's cells, and list those that may matter from the task's first slot on.

    `span` is (start, stop, cells a task) and `cutoffs` is (cutoff, margin): a cell
    raises the cutoff to its own log integral less the margin. The rows of `found` are the
    results of `rate_integral`.
    """
    (start, stop, length) = span
    (cutoff, margin) = cutoffs
    m = len(rows)
    rough = np.zeros((m, TILE), np.float32)
    work = np.zeros((8, TILE), np.float32)
    fits = np.empty(m)
    knees = np.empty(m)
    order = np.empty(m, np.int64)
    pieces = np.empty((m, 6))
    slope = prior[0]
    spare = (1 - _SHARE) * sensors[WEIGHT, 0]
    headroom = 0.5 * math.log(math.pi / spare) + slope * (slope / (4 * spare) + _LOG_ERROR)

    slot = task * length
    end = min((task + 1) * length, stop - start)
    for first in range(task * length, end, TILE):
        size = min(TILE, end - first)
        wanted = 0
        for j in range(size):
            selected = len(allowed) == 0 or allowed[first + j]
            work[_BUDGET, j] = 0.0 if selected else _SKIP
            wanted += selected
        if not wanted:
            continue
        for i in range(m):
            plume = values[rows[i], start + first : start + first + size]
            _rough_fits(plume, sensors[TARGET, i], rough[i], work)
        _start_bisection(rough, work, sensors[WEIGHT, 0], slope, headroom - cutoff)
        for _ in range(_BISECTIONS):
            _bisect(sensors, rough, work, prior)

        for j in range(size):
            cell = start + first + j
            bound = min(work[_OUTSIDE, j], work[_OVER_AT_LOW, j] + work[_UNDER_AT_HIGH, j])
            if bound >= work[_BUDGET, j] or not values[rows[0], cell] > _TINY:
                continue
            for i in range(m):
                fits[i] = sensors[TARGET, i] - math.log(max(values[rows[i], cell], _TINY))
            score, mean, spread = rate_integral(sensors, prior, fits, knees, order, pieces)
            if score > cutoff:
                cutoff = max(cutoff, score - margin)
                cells[slot] = first + j
                found[0, slot] = score
                found[1, slot] = mean
                found[2, slot] = spread
                slot += 1
    counts[task] = slot - task * length
