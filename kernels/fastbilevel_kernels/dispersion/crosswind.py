"""Spreads a tabulated plume across the wind as a Gaussian, for point sensors and level beams.

A table holds, for each source height and each of `table_distances`, the concentration integrated
across the wind and the lateral spread sigma_y.
"""

import math

import numpy as np
from numpy.typing import NDArray

from fastbilevel_kernels.jit import helper, inline, kernel
from fastbilevel_kernels.runtime.threads import Threaded

Floats = NDArray[np.float64]

NEAREST = 0.1  # m; a source less far upwind adds nothing, which keeps every value finite
ROWS_A_TASK = 16
_NODES_A_ROOT = 256  # nodes are even in the fourth root of distance: no logarithm finds them
_WIDEST = 11.0  # sigmas from the axis, where the Gaussian is 5e-27
_PEAK = 1 / math.sqrt(2 * math.pi)
_LEAST = 1e-35  # smaller values become 0, not slow float32 subnormals
_STRETCH = 1.03  # the ratio of distances over which a beam sees one cross-section


def table_distances(farthest: float) -> Floats:
    """The distances of a table that reaches `farthest`."""
    return (np.arange(int(_NODES_A_ROOT * max(farthest, 1.0) ** 0.25) + 3) / _NODES_A_ROOT) ** 4


@inline
def _place(distance: float) -> float:
    return _NODES_A_ROOT * math.sqrt(math.sqrt(distance))


@inline
def _look_up(table: Floats, place: float) -> tuple[float, float]:
    n = np.uint32(place)  # unsigned, which spares the test for a negative index
    part, after = place - n, n + np.uint32(1)
    return (
        table[n, 0] + part * (table[after, 0] - table[n, 0]),
        table[n, 1] + part * (table[after, 1] - table[n, 1]),
    )


@inline
def _density(sigmas: float) -> float:
    """The standard normal density, to 1e-7: a series and squarings vectorise, `exp` does not."""
    t = sigmas * sigmas * (-0.5 / 256)
    value = 1.0
    for order in range(7, 0, -1):
        value = 1.0 + value * (t * (1.0 / order))
    for _ in range(8):
        value *= value
    return value * _PEAK if abs(sigmas) < _WIDEST else 0.0


@helper
def _at_point(table: Floats, along: Floats, across: Floats, spread: Floats, out: Floats) -> None:
    """The values of a row of cells, in three loops so that only the look-up stays scalar."""
    for i in range(len(out)):
        out[i] = _place(max(along[i], NEAREST))
    for i in range(len(out)):
        out[i], spread[i] = _look_up(table, out[i])
    for i in range(len(out)):
        inverse = 1.0 / spread[i]
        value = out[i] * inverse * _density(across[i] * inverse)
        out[i] = value if along[i] >= NEAREST else 0.0


@inline
def _gaussian_mean(first: float, last: float) -> float:
    """The mean of the standard normal density between two points."""
    middle, half = abs(first + last) / 2, abs(last - first) / 2
    if middle - half > _WIDEST:
        return 0.0
    if half < 1e-3:
        return _density(middle)
    root = math.sqrt(0.5)
    return (math.erfc(root * (middle - half)) - math.erfc(root * (middle + half))) / (4 * half)


@helper
def _over_beam(table: Floats, along: float, across: float, run: float, sweep: float) -> float:
    """The mean from (along, across) to (along + run, across + sweep), for run >= 0.

    Each stretch is integrated exactly across the wind, so no plume is too narrow to be seen.
    """
    if along + run <= NEAREST:
        return 0.0
    start = 0.0 if along >= NEAREST else (NEAREST - along) / run
    total, near = 0.0, max(along, NEAREST)
    while start < 1.0:
        near *= _STRETCH
        stop = 1.0 if near >= along + run else (near - along) / run
        integral, spread = _look_up(table, _place(along + run * (start + stop) / 2))
        mean = _gaussian_mean((across + sweep * start) / spread, (across + sweep * stop) / spread)
        total += (stop - start) * integral * mean / spread
        start = stop
    return total


@Threaded
@kernel
def add_rows(
    task: int,
    out: NDArray[np.float32],
    readings: NDArray[np.intp],
    beams: Floats,
    wind_from: Floats,
    x: Floats,
    y: Floats,
    tables: Floats,
) -> None:
    """Add a few rows of one beam and one direction to out[reading, direction, z, y, x].

    A row of `beams` is x and y of one end, x and y of the other, and its share of the reading.
    """
    task, band = divmod(task, -(-len(y) // ROWS_A_TASK))
    beam, direction = divmod(task, wind_from.shape[1])
    reading = readings[beam]
    angle = math.radians(wind_from[reading, direction])
    east, north = -math.sin(angle), -math.cos(angle)
    x0, y0, x1, y1, share = beams[beam]
    if (x1 - x0) * east + (y1 - y0) * north < 0:
        x0, y0, x1, y1 = x1, y1, x0, y0
    run, sweep = (x1 - x0) * east + (y1 - y0) * north, (y1 - y0) * east - (x1 - x0) * north
    along, across = np.empty(len(x)), np.empty(len(x))
    spread, values = np.empty(len(x)), np.empty(len(x))
    for j in range(band * ROWS_A_TASK, min((band + 1) * ROWS_A_TASK, len(y))):
        for i in range(len(x)):
            along[i] = (x0 - x[i]) * east + (y0 - y[j]) * north
            across[i] = (y0 - y[j]) * east - (x0 - x[i]) * north
        for k in range(len(tables)):
            table, row = tables[k], out[reading, direction, k, j]
            if x0 == x1 and y0 == y1:
                _at_point(table, along, across, spread, values)
            else:
                for i in range(len(x)):
                    values[i] = _over_beam(table, along[i], across[i], run, sweep)
            for i in range(len(x)):
                row[i] += share * values[i] if share * values[i] > _LEAST else 0.0
