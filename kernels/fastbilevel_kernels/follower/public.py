"""The kernels that users may call, from Python or from their own compiled code.

They share these arguments, all in the user's units:

- `plume`: what each sensor would read for a unit rate in one cell. Values below 0 count as 0.
- `readings`: one for each sensor, above the background. Values below 0 count as 0.
- `thresholds`: one for each sensor, or one number for all. `LINEAR` and `CONSTANT` ignore them.
- `weight`: `SMOOTH`, `PIECEWISE`, `LINEAR` or `CONSTANT`.

Bad input gives NaN and never an exception, which would be lost inside `prange`. It is bad if the
lengths differ or are 0; the weight is unknown; a reading is not finite; a threshold is not above 0;
a plume value is NaN, NetCDF's fill value or beyond 1e100 in size; or the greatest reading or a
threshold is over a factor 1e50 from 1 or from the other.
"""

import math
from typing import Any

import numba
import numpy as np
from numba import njit, prange, types
from numba.extending import overload

from fastbilevel_kernels.follower.every_cell import Results, solve_pieces
from fastbilevel_kernels.follower.misfit_lanes import LARGEST_T
from fastbilevel_kernels.follower.sensor_table import SensorTable, new_sensor_table
from fastbilevel_kernels.follower.solve_tile import solve_tile, solver_address
from fastbilevel_kernels.follower.tile import CellTable, compiled_new_tile
from fastbilevel_kernels.jit import helper, kernel, lane_inline
from fastbilevel_kernels.runtime.lanes import greater, lesser, put
from fastbilevel_kernels.runtime.layer import can_use_prange, parallel_kernel, thread_count
from fastbilevel_kernels.status import (
    CONSTANT,
    FILL_VALUE,
    LARGEST_PLUME,
    LINEAR,
    PIECEWISE,
    SMOOTH,
)
from fastbilevel_kernels.weights import sigma, term

Vector = Any

# Readings and thresholds within this factor of 1, and of each other, cannot overflow.
_RANGE = 1e50
# The cells that a thread takes at once, and the vectors of them that it solves at once.
_PIECE = 4096
_VECTORS = 16

_new_sensor_table = helper(new_sensor_table)
_solve_pieces = lane_inline(solve_pieces)


@kernel
def misfit(rate: float, plume: Vector, readings: Vector, thresholds: Vector, weight: int) -> float:
    """The weighted Mahalanobis distance between the readings and what a release would cause.

    For the rate q, the plume a, the readings d and the thresholds delta::

        f(q) = sum_i g_i**2,   g = (b - t) / sigma(t),   t = q a / delta,   b = d / delta

        SMOOTH      sigma(t) = t erf(t) + exp(-t**2)
        PIECEWISE   sigma(t) = max(1, t)
        LINEAR      sigma(t) = t; where t = 0, a term is 1 if b = 0 and else infinite
        CONSTANT    sigma(t) = 1, and delta = 1

    Returns NaN for bad input (see the module), and for a rate that is negative or not finite.

    Examples
    --------
    >>> import fastbilevel_kernels as fk
    >>> fk.misfit(2.0, np.array([1.0, 2.0]), np.array([3.0, 4.0]), np.ones(2), fk.LINEAR)
    0.25
    """
    return derivatives(rate, plume, readings, thresholds, weight)[0]


@kernel
def derivatives(
    rate: float, plume: Vector, readings: Vector, thresholds: Vector, weight: int
) -> tuple[float, float, float]:
    """`misfit`, and its first and second derivatives in the rate.

    This is Theorem 1 of Brännström and Persson (arXiv:1607.04804), with the residual multiplied
    out so that it holds at a perfect fit. With the symbols of `misfit`::

        g'  = -(1 + g sigma') / sigma
        g'' = -(2 g' sigma' + g sigma'') / sigma
        df/dq   = sum_i 2 g g' (a / delta)
        d2f/dq2 = sum_i 2 (g'**2 + g g'') (a / delta)**2

    At a kink of `PIECEWISE` they are those from the right. Bad input gives three NaN.

    Examples
    --------
    >>> import fastbilevel_kernels as fk
    >>> fk.derivatives(2.0, np.array([1.0, 2.0]), np.array([3.0, 4.0]), np.ones(2), fk.CONSTANT)
    (1.0, -2.0, 10.0)
    """
    bad = (math.nan, math.nan, math.nan)
    if not (0.0 <= rate < math.inf and _is_usable(len(plume), readings, thresholds, weight)):
        return bad
    value = slope = curvature = 0.0
    for i in range(len(plume)):
        if not _is_plume_value(plume[i]):
            return bad
        threshold = _threshold(thresholds, i, weight)
        t_per_rate = greater(np.float64(plume[i]), 0.0) / threshold
        b = greater(np.float64(readings[i]), 0.0) / threshold
        t = lesser(rate * t_per_rate, LARGEST_T)
        if weight == LINEAR and b == 0.0:
            own = (1.0, 0.0, 0.0)
        elif weight == LINEAR and t == 0.0:
            own = (math.inf, -math.inf, math.inf)
        else:
            own = term(sigma(weight, t), b, t)
        value += own[0]
        if t_per_rate > 0.0:
            slope += own[1] * t_per_rate
            curvature += own[2] * t_per_rate * t_per_rate
    return value, slope, curvature


@kernel
def best_rate(
    plume: Vector, readings: Vector, thresholds: Vector, weight: int
) -> tuple[float, float]:
    """The follower in one cell: the rate q >= 0 with the least `misfit`, and that misfit::

        q* = argmin f(q),   f* = f(q*)

    The minimum is the global one, to a relative 1e-10 in f; of two that tie, the lesser rate.
    Lower bounds rule out ranges of rates, and Newton's method, safeguarded by golden section,
    finishes where f is convex. These are the numbers that `fastbilevel.solve_follower` gives.

    A cell that no sensor sees has rate 0. So has one that `LINEAR` cannot explain, whose misfit
    is infinite. A rate too large for a float is infinite. Bad input gives two NaN.

    Examples
    --------
    >>> import fastbilevel_kernels as fk
    >>> plume, readings = np.array([0.3, 0.8]), np.array([1.1, 0.0])
    >>> rate, least = fk.best_rate(plume, readings, np.ones(2), fk.SMOOTH)
    >>> round(rate, 6), round(least, 6)
    (3.664056, 0.999942)
    """
    if not _is_usable(len(plume), readings, thresholds, weight):
        return math.nan, math.nan
    model, order = _model_for(readings, thresholds, weight)
    tile = compiled_new_tile(len(order), 1)
    for i in range(len(order)):
        value = plume[order[i]]
        put(tile.plumes[0], i, np.float64(value) if _is_plume_value(value) else math.nan)
    solve_tile(model, tile, 1)
    return tile.rate[0, 0], tile.misfit[0, 0]


@parallel_kernel
@njit(parallel=True, nogil=True, error_model="numpy")
def best_rates(plumes: Any, readings: Vector, thresholds: Vector, weight: int) -> tuple[Any, Any]:
    """`best_rate` in every cell of `plumes`, of shape (sensor, cell), in parallel.

    Returns the rates and the misfits, as two vectors of float64. It solves 16 cells at once, so
    it is many times faster than a loop of `best_rate`, and gives the same numbers.

    A bad plume value gives NaN in its cell, and other bad input NaN in all. Where `prange` is
    unsafe (under the `workqueue` layer, or in a forked child) it runs on one thread.

    Examples
    --------
    >>> import fastbilevel_kernels as fk
    >>> plumes = np.array([[1.0, 2.0], [3.0, 1.0]])
    >>> rates, misfits = fk.best_rates(plumes, np.array([6.0, 3.0]), np.full(2, 0.01), fk.SMOOTH)
    >>> int(misfits.argmin()), round(float(rates[1]), 6)
    (1, 3.0)
    """
    (rates, misfits, status), counter, solver, threads = _prepare(plumes.shape[1])
    if threads > 1:
        for _ in prange(threads):
            _solve_share(
                plumes, readings, thresholds, weight, solver, counter, rates, misfits, status
            )
    else:
        _solve_share(plumes, readings, thresholds, weight, solver, counter, rates, misfits, status)
    return rates, misfits


@helper
def _prepare(cells: int) -> tuple[Results, Any, Any, int]:
    """Room for the results, the counter of pieces, the solver's address and the count of threads.

    Kept out of `best_rates`, where Numba would fill any array in a parallel loop of its own.
    """
    results = Results(np.empty(cells), np.empty(cells), np.empty(cells, np.uint8))
    solver, threads = _solver_and_threads(cells)
    return results, np.zeros(1, np.int64), solver, threads


@njit
def _solver_and_threads(cells: int) -> tuple[Any, int]:
    """Both differ from process to process, so cached code must ask Python for them."""
    with numba.objmode(solver="int64", threads="int64"):
        solver = solver_address()
        threads = thread_count() if cells > _PIECE and can_use_prange() else 1
    return solver, threads


@helper
def _solve_share(
    plumes: Any,
    readings: Vector,
    thresholds: Vector,
    weight: int,
    solver: Any,
    counter: Any,
    rates: Any,
    misfits: Any,
    status: Any,
) -> None:
    """One thread's turn of the `prange` loop."""
    sensors, cells = plumes.shape
    if not _is_usable(sensors, readings, thresholds, weight):
        for cell in range(cells):
            rates[cell] = misfits[cell] = math.nan
        return
    model, order = _model_for(readings, thresholds, weight)
    cell_table = CellTable(plumes, order, 0, cells, status[:0])
    tile = compiled_new_tile(sensors, _VECTORS)
    results = Results(rates, misfits, status)
    unused_extremes = np.empty((2, sensors))
    _solve_pieces(0, solver, model, cell_table, _PIECE, counter, results, tile, unused_extremes)


@lane_inline
def _is_plume_value(value: float) -> bool:
    return abs(value) <= LARGEST_PLUME and value != FILL_VALUE


@helper
def _model_for(readings: Vector, thresholds: Vector, weight: int) -> tuple[SensorTable, Any]:
    """As `sensor_table`, for a user's arguments, which may have any type and stride."""
    count = len(readings)
    each_threshold = np.empty(count)
    b = np.empty(count)
    order = np.empty(count, np.int64)
    for i in range(count):
        each_threshold[i] = _threshold(thresholds, i, weight)
        b[i] = greater(np.float64(readings[i]), 0.0) / each_threshold[i]
        order[i] = i
    _sort_by_keys(b, order)
    code: Any = np.int64(weight)
    return _new_sensor_table(code, b, each_threshold, order, 1.0), order


@lane_inline
def _sort_by_keys(keys: Any, items: Any) -> None:
    """Sort both vectors in place, by key and then by item. No key is NaN.

    This is Shell's sort. Numba's own allocates, and is slow to compile.
    """
    count = len(keys)
    gap = 1
    while gap < count // 6:
        gap = 3 * gap + 1
    while gap:
        for end in range(gap, count):
            key = keys[end]
            item = items[end]
            place = end
            while place >= gap:
                before = place - gap
                if keys[before] < key or (keys[before] == key and items[before] < item):
                    break
                keys[place] = keys[before]
                items[place] = items[before]
                place = before
            keys[place] = key
            items[place] = item
        gap //= 3


@lane_inline
def _is_usable(sensors: int, readings: Vector, thresholds: Vector, weight: int) -> bool:
    if sensors == 0 or len(readings) != sensors or not _covers(thresholds, sensors):
        return False
    if weight not in (SMOOTH, PIECEWISE, LINEAR, CONSTANT):
        return False
    peak = 0.0
    for i in range(sensors):
        if not abs(readings[i]) < math.inf:
            return False
        peak = greater(np.float64(readings[i]), peak)
    peak = peak if peak > 0.0 else 1.0
    if not 1.0 / _RANGE <= peak <= _RANGE:
        return False
    least = greater(peak, 1.0) / _RANGE
    greatest = lesser(peak, 1.0) * _RANGE
    for i in range(sensors):  # noqa: SIM110
        if not least <= _threshold(thresholds, i, weight) <= greatest:
            return False
    return True


@lane_inline
def _threshold(thresholds: Vector, i: int, weight: int) -> float:
    if weight in (LINEAR, CONSTANT):
        return 1.0
    return np.float64(_element(thresholds, i))


def _element(values: Any, i: int) -> float:
    """Of a vector, or of one number that stands for all."""
    return values if np.ndim(values) == 0 else values[i]


def _covers(values: Any, count: int) -> bool:
    return np.ndim(values) == 0 or len(values) == count


@overload(_element, strict=False)
def _compile_element(values: Any, i: int) -> Any:
    if isinstance(values, types.Number):
        return lambda values, i: values
    return lambda values, i: values[i]


@overload(_covers, strict=False)
def _compile_covers(values: Any, count: int) -> Any:
    if isinstance(values, types.Number):
        return lambda values, count: True
    return lambda values, count: len(values) == count
