"""Cuts a record into spells of one steady source or none, by Viterbi's algorithm.

A state is a place, a turn of the wind and a rate, all coarse. Each period costs the state's robust
misfit, and each start and each stop costs `SWITCH`.
"""

import math
from collections.abc import Iterator
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from fastbilevel.inputs.arrays import Floats
from fastbilevel.progress import progress
from fastbilevel.sources.solution import Inquiry
from fastbilevel.uncertainty.robust_misfit import CAUCHY_WIDTH, RobustMisfit

SWITCH = 3.0
# Per period, so that a spell ends with its last sign, and not somewhere in the blind time after it.
_UPKEEP = 0.01
_RATE_STEP, _MOST_RATES = 2.5, 12
_PLACES_A_SIDE = 24
_TURNS = (-1.0, 0.0, 1.0)  # standard deviations
# Wide plumes forgive the coarse places and turns.
_WIDEN = 1.3
_PERIODS_A_CALL = 128


def spells(inquiry: Inquiry, misfit: RobustMisfit, periods: NDArray[np.intp]) -> list[range]:
    """The periods of each spell with a source. `periods` is each reading's, in order."""
    edges = np.searchsorted(periods, np.arange(periods[-1] + 2))
    totals, since = np.zeros(1), np.zeros(1, np.intp)
    # Before each period, and after the last: where the best path that is free to start a spell
    # comes from, as whether it had a source, and since when.
    origins: list[tuple[bool, int]] = []

    def stop() -> float:
        stopped = totals + SWITCH * (np.arange(len(totals)) > 0)
        best = int(stopped.argmin())
        origins.append((best > 0, int(since[best])))
        return float(stopped[best])

    with progress(len(edges) - 1, "scanning", "period") as advance:
        for period, costs in enumerate(_costs(inquiry, misfit, edges)):
            fresh = stop() + SWITCH * (np.arange(len(costs)) > 0)
            stays = (totals <= fresh) & (period > 0)
            totals, since = np.where(stays, totals, fresh) + costs, np.where(stays, since, period)
            advance(1)
    stop()
    found, end = [], len(origins) - 1
    while end:
        releasing, start = origins[end]
        found += [range(start, end)] if releasing else []
        end = start
    return found[::-1]


def _costs(inquiry: Inquiry, misfit: RobustMisfit, edges: NDArray[np.intp]) -> Iterator[Floats]:
    """For each period the cost of each state; the first is that of no source."""
    model, points, readings = inquiry.space.model, _places(inquiry), misfit.observed / misfit.knees
    assert model is not None
    turns = np.unique(np.multiply(_TURNS, inquiry.errors.turn))

    def plumes(rows: slice) -> NDArray[np.float32]:
        values = np.hstack([model.at(points, rows, turn, _WIDEN) for turn in turns])
        return np.divide(values, misfit.knees[rows, None], dtype=np.float32)

    # Each place's rates start from that at which its stronger readings reach their knees.
    strong = np.quantile(plumes(slice(None, None, len(readings) // 997 + 1)), 0.99, axis=0)
    seen = strong > 1e-3 * np.median(strong[strong > 0]) if strong.any() else strong > 0
    count = min(math.ceil(math.log(max(readings.max(), 1)) / math.log(_RATE_STEP)) + 1, _MOST_RATES)
    rates = (_RATE_STEP ** np.arange(count)[:, None] / strong[seen]).astype(np.float32)
    levels, silent = np.arcsinh(readings).astype(np.float32), misfit.costs(np.zeros(len(readings)))
    for first in range(0, len(edges) - 1, _PERIODS_A_CALL):
        own = edges[first : first + _PERIODS_A_CALL + 1]
        table = plumes(slice(own[0], own[-1]))[:, seen]
        for start, stop in pairwise(own):
            predicted = table[start - own[0] : stop - own[0], None] * rates + np.float32(1e-6)
            residuals = levels[start:stop, None, None] - np.log(
                predicted + np.sqrt(predicted**2 + 1)
            )
            costs = np.log(1 + (residuals / CAUCHY_WIDTH) ** 2).sum(axis=0)
            yield np.r_[silent[start:stop].sum(), costs.ravel() + _UPKEEP]


def _places(inquiry: Inquiry) -> Floats:
    """The sites, or a thinned layer of the grid."""
    space = inquiry.space
    if space.listed is not None:
        return space.listed.centres
    x, y, z = (coordinate.values.ravel() for _, coordinate in space.frame.axes)
    step = math.ceil(math.sqrt(len(x) * len(y)) / _PLACES_A_SIDE)
    x, y = (axis[min(step, len(axis)) // 2 :: step] for axis in (x, y))
    return np.stack(np.meshgrid(x, y, z[len(z) // 3]), axis=-1).reshape(-1, 3)
