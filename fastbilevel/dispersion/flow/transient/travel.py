"""The travel times from every cell to a few sensors.

Switching on a sensor's adjoint source builds up its plume, and a cell's share of its steady value
at a time is the share of a puff's dose from that cell that has passed the sensor by then. So one
run of steps serves all cells.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtri

from fastbilevel.dispersion.flow.linear_solver import LinearSolver
from fastbilevel.dispersion.flow.transient.stepping import FAINT, build_up
from fastbilevel.inputs.arrays import Floats
from fastbilevel_kernels.flow.passage import LEVELS, SHARES, note_crossings

_NOISE = 1e-8  # of a plume's peak: below it, the steps' rough solves blur the shares
_MOMENT_TOLERANCE = 1e-8
_LOG_SPREADS = 0.05, 1.5  # the least and the greatest standard deviation of a log travel time
_KEPT_BITS = 12  # of a time's 24. The rest is far below its error, and would not compress.


def travel_times_of(
    solvers: Sequence[LinearSolver],
    volumes: Floats,
    weights: Floats,
    plumes: Sequence[Floats],
    resolved: NDArray[np.bool_],
) -> NDArray[np.float32]:
    """The times as (row, sensor, level), for `weights` of shape (row, sensor).

    `solvers` and `plumes` are those of the chosen scheme, and last those of the monotone one. The
    chosen scheme is stepped where it is `resolved`. Where it undershoots or is lost in rounding,
    its shares mean nothing, and the monotone scheme's moments stand in.
    """
    steady = plumes[0]
    peaks = steady.max(axis=0)
    stepped = resolved & (steady > _NOISE * peaks)
    awaited = stepped & (steady > FAINT * peaks)
    crossed = np.where(stepped, 0, LEVELS).astype(np.uint8)
    times = np.zeros((*steady.shape, LEVELS), np.float32)
    state = (np.zeros(steady.shape), crossed, times)
    start = 0.0
    for end, passed in build_up(solvers[0], volumes, weights, np.where(stepped, steady, 0.0)):
        note_crossings(passed, steady, start, end, state)
        start = end
        if not (awaited & (crossed < LEVELS)).any():
            break
    rest = ~stepped | (crossed < LEVELS)
    means, spreads = _moments(solvers[-1], volumes, plumes[-1], rest, start)
    log_factors = np.outer(spreads, ndtri(SHARES)) - spreads[:, None] ** 2 / 2
    times[rest] = means[:, None] * np.exp(log_factors)
    return _drop_low_bits(times)


def _moments(
    solver: LinearSolver, volumes: Floats, plumes: Floats, chosen: NDArray[np.bool_], longest: float
) -> tuple[Floats, Floats]:
    """The mean travel time from the `chosen` cells, and the spread of its logarithm if normal.

    The moments solve ``matrix m[k] = k volumes m[k - 1]``, and m[0] is the plume. A cell from which
    nothing measurable arrives gets the time `longest`.
    """
    first = solver.solve(volumes[:, None] * plumes, _MOMENT_TOLERANCE)
    second = solver.solve(2 * volumes[:, None] * first, _MOMENT_TOLERANCE)
    with np.errstate(all="ignore"):
        means = first[chosen] / plumes[chosen]
        spreads = np.sqrt(np.log(second[chosen] / first[chosen] / means))
    known = (plumes[chosen] > 0) & (means > 0) & (means < longest) & np.isfinite(spreads)
    spreads = np.clip(np.where(known, spreads, np.inf), *_LOG_SPREADS)
    return np.where(known, means, longest), spreads


def _drop_low_bits(times: NDArray[np.float32]) -> NDArray[Any]:
    dropped = 24 - _KEPT_BITS
    bits = times.view(np.uint32)
    bits += 1 << (dropped - 1)
    bits >>= dropped
    bits <<= dropped
    return times
