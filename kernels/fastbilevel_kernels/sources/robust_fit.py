"""The rates that minimise the robust misfit, for a source in each cell beside given partners.

With readings y and plumes x in units of each reading's knee, the misfit of the rates v is

    sum_i log(1 + r_i**2),  r_i = (asinh(y_i) - asinh(offset_i + sum_j v_j x_ji)) / scale.

For a censored reading, a positive r_i counts as 0.

Each lane is a cell, and descends by damped Gauss-Newton steps in log v. No cell's result depends
on its neighbours. Where the offsets hold a background that is itself fitted, one last step moves
that background and the cell's rate together.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fastbilevel_kernels.jit import helper, kernel, lane_helper, lane_inline
from fastbilevel_kernels.runtime.lanes import (
    WIDTH,
    Lanes,
    bits,
    doubles,
    get,
    greater,
    lesser,
    load,
    magnitude,
    multiply_add,
    prefetch,
    put,
    root,
    singles,
    splat,
    store,
    where,
)
from fastbilevel_kernels.runtime.threads import Threaded
from fastbilevel_kernels.sources.log_lanes import asinh, log1p, rough_log
from fastbilevel_kernels.status import FILL_VALUE

Array = NDArray[Any]

# The rows of the results. The rates follow: the partners', then the cell's own.
MISFIT, CURVATURE, RATES = range(3)
# Plume values below this share of a cell's greatest count as 0, and rates stay within these
# limits, so that single precision meets neither subnormals nor overflow.
_FAINTEST = 1e-10
_LEAST_RATE = 1e-4
_GREATEST_RATE = 1e14
# So many terms are multiplied before their logarithm is taken.
_TERMS_A_LOG = 6
_GREATEST_PRODUCT = 1e38  # only a tiny scale reaches it
_PREFETCH_AHEAD = 4 * WIDTH


class Targets(NamedTuple):
    """What is fitted. All arrays are float32 but `censored` and `scales`."""

    levels: Array  # asinh(y) / scale
    censored: Array
    inverse_scale: np.float32
    scales: Array  # what turns a plume into x
    offsets: Array
    partners: Array  # (partner, reading), each with a greatest value of 1
    first_rates: Array  # of the partners
    rest_logs: Array  # the log of what the partners leave of each reading
    rest_weights: Array  # how far that tells the cell's first rate
    tolerance: float  # a descent ends when it expects to gain less than this share
    most_steps: int


class BackgroundFilter(NamedTuple):
    """How freely the background follows the residuals: a Kalman filter, with a row a reading.

    Its states are one that all readings share, and one a sensor. It has no rows if the background
    is known; else the scale must be 1, with no reading censored.
    All arrays are float32 but `states`.
    """

    states: Array  # each reading's sensor's
    slopes: Array  # of asinh at the reading
    gains: Array  # (reading, state), in the units of the residuals over `loads`
    loads: Array
    shares: Array  # of a reading's variance, given those before it, that is its own error
    descents: Array  # r / (1 + r**2) in the fit for which the background is best


@helper
def _zero_table(rows: int) -> Array:
    return np.zeros((rows, WIDTH), np.float32)


@lane_inline
def _singles_of(value: float) -> Lanes:
    return splat(np.float32(value))


@lane_helper
def _load_plumes(values: Array, rows: Array, at: int, stop: int, scales: Array, x: Array) -> Lanes:
    """Put the plumes over each cell's greatest into `x`, of shape (reading, lane).

    Returns 1 / greatest; or 0 if the cell is solid, and -1 if a plume is infinite.
    """
    peak = splat(0.0)
    solid = splat(0.0)
    for i in range(len(rows)):
        prefetch(values[rows[i]], at + _PREFETCH_AHEAD)
        plume = doubles(load(values[rows[i]], at, stop))
        peak = greater(plume * scales[i], peak)
        solid += where(plume == FILL_VALUE, 1.0, plume * 0.0)
    inverse = where((solid == 0.0) & (peak > 1e-300), 1.0 / peak, 0.0)
    for i in range(len(rows)):
        share = singles(doubles(load(values[rows[i]], at, stop)) * scales[i] * inverse)
        put(x, i, where(share > _FAINTEST, share, 0.0))
    return where(peak == math.inf, -1.0, inverse)


@lane_helper
def _first_rate(targets: Targets, x: Array) -> Lanes:
    """From the mean log ratio of reading to plume, where both are more than faint."""
    total = _singles_of(0)
    weights = _singles_of(1e-20)
    for i in range(len(x)):
        if targets.rest_weights[i] > 0:
            weight = root(get(x, i)) * targets.rest_weights[i]
            total = multiply_add(weight, targets.rest_logs[i] - rough_log(get(x, i)), total)
            weights += weight
    rate = multiply_add(lesser(greater(total / weights, -4.0), 24.0), 1 / 256, 1.0)
    for _ in range(8):
        rate *= rate
    return rate


@lane_helper
def _misfit_and_equations(
    targets: Targets, x: Array, trial: Array, system: Array, column: Array
) -> Lanes:
    """The misfit at the `trial` rates (rate, lane), with the normal equations in `system`.

    Their entry (a, b) is row a (rates + 1) + b. Each equation ends in its *descent*: half the
    misfit's slope in the log of that rate, negated.
    """
    count = len(trial)
    own = count - 1
    stride = count + 1
    for k in range(own * stride):
        put(system, k, _singles_of(0))
    rate = get(trial, own)
    misfit = _singles_of(0)
    own_descent = _singles_of(0)
    own_weight = _singles_of(0)
    for run in range(0, len(x), _TERMS_A_LOG):
        excess = _singles_of(0)
        for i in range(run, min(run + _TERMS_A_LOG, len(x))):
            part = rate * get(x, i)
            mean = part + targets.offsets[i]
            for a in range(own):
                put(column, a, get(trial, a) * targets.partners[a, i])
                mean += get(column, a)
            hypotenuse = root(multiply_add(mean, mean, 1.0))
            residual = multiply_add(asinh(mean), -targets.inverse_scale, targets.levels[i])
            steepness = splat(targets.inverse_scale)
            if targets.censored[i]:
                steepness = where(residual < 0.0, steepness, 0.0)
                residual = lesser(residual, 0.0)
            term = residual * residual
            excess = multiply_add(excess, term, excess + term)
            slope = steepness / multiply_add(term, hypotenuse, hypotenuse)
            # Between the curvature of the misfit and that of its bounding parabola.
            weight = slope * slope * multiply_add(term, 0.25, 1.0)
            descent = slope * residual
            part += 1e-12
            own_descent = multiply_add(descent, part, own_descent)
            own_weight = multiply_add(weight * part, part, own_weight)
            for a in range(own):
                row = a * stride
                partner_part = get(column, a) + 1e-12
                weighted = weight * partner_part
                for b in range(a, own):
                    entry = multiply_add(weighted, get(column, b), get(system, row + b))
                    put(system, row + b, entry)
                put(system, row + own, multiply_add(weighted, part, get(system, row + own)))
                put(
                    system,
                    row + count,
                    multiply_add(descent, partner_part, get(system, row + count)),
                )
        misfit += log1p(lesser(excess, _GREATEST_PRODUCT))
    put(system, own * stride + own, own_weight)
    put(system, own * stride + count, own_descent)
    return misfit


@lane_helper
def _next_trial(
    best_system: Array, system: Array, rates: Array, trial: Array, damping: Lanes
) -> Lanes:
    """Solve the damped normal equations for the next trial. Returns the gain that they promise."""
    count = len(trial)
    stride = count + 1
    for k in range(len(best_system)):
        put(system, k, get(best_system, k))
    for a in range(count):
        row = a * stride
        # A rate that is bound for 0 has little curvature, and must not run away.
        floor = multiply_add(magnitude(get(best_system, row + count)), 0.25, 1e-9)
        pivot = multiply_add(get(best_system, row + a), damping, get(system, row + a) + floor)
        put(system, row + a, pivot)
        for b in range(a + 1, count):
            factor = get(system, row + b) / pivot
            for c in range(b, stride):
                entry = b * stride + c
                put(system, entry, get(system, entry) - factor * get(system, row + c))
    gain = _singles_of(0)
    for a in range(count - 1, -1, -1):
        row = a * stride
        descent = get(system, row + count)
        for b in range(a + 1, count):
            descent -= get(system, row + b) * get(system, b * stride + count)
        step = lesser(greater(descent / get(system, row + a), -8.0), 8.0)
        put(system, row + count, step)
        factor = multiply_add(multiply_add(magnitude(step), 0.5, 1.0), magnitude(step), 1.0)
        rate = get(rates, a) * where(step > 0.0, factor, 1.0 / factor)
        put(trial, a, lesser(greater(rate, _LEAST_RATE), _GREATEST_RATE))
        gain += magnitude(step * get(best_system, row + count))
    return gain


@lane_helper
def _with_background(
    targets: Targets,
    background_filter: BackgroundFilter,
    x: Array,
    rates: Array,
    descent: Lanes,
    states: Array,
) -> tuple[Lanes, Lanes, Lanes]:
    """The gain in misfit, the own rate and its curvature, once the background has moved too.

    `descent` is that in the own log rate. The step minimises the parabola that bounds the misfit.
    """
    own = len(rates) - 1
    count = background_filter.gains.shape[1]
    for a in range(2 * count):
        put(states, a, _singles_of(0))
    rate = get(rates, own)
    gain = _singles_of(0)
    curvature = _singles_of(1e-20)
    descent /= rate
    for i in range(len(x)):
        mean = multiply_add(rate, get(x, i), targets.offsets[i])
        for a in range(own):
            mean = multiply_add(get(rates, a), targets.partners[a, i], mean)
        residual = targets.levels[i] - asinh(mean)
        change = residual / multiply_add(residual, residual, 1.0) - background_filter.descents[i]
        slope = get(x, i) * background_filter.slopes[i]
        state = background_filter.states[i]
        new_change = change - (get(states, 0) + get(states, state)) * background_filter.loads[i]
        new_slope = (
            slope - (get(states, count) + get(states, count + state)) * background_filter.loads[i]
        )
        for a in range(count):
            put(states, a, multiply_add(new_change, background_filter.gains[i, a], get(states, a)))
            moved = multiply_add(new_slope, background_filter.gains[i, a], get(states, count + a))
            put(states, count + a, moved)
        gain += change * change - new_change * new_change * background_filter.shares[i]
        descent += new_change * new_slope * background_filter.shares[i] - change * slope
        curvature = multiply_add(new_slope * background_filter.shares[i], new_slope, curvature)
    step = lesser(greater(descent / curvature, rate * -0.8), _GREATEST_RATE)
    rate += step
    return gain + step * (descent * 2.0 - step * curvature), rate, curvature * rate * rate


@Threaded
@kernel
def fit_cells(
    task: int,
    values: Array,
    rows: Array,
    span: tuple[int, int, int],
    allowed: Array,
    targets: Targets,
    background_filter: BackgroundFilter,
    results: Array,
) -> None:
    """Fit one task's cells. `span` is (start, stop, cells per task, a multiple of WIDTH).

    `results` has columns up to a multiple of WIDTH. The misfit is infinite in a cell that is
    solid, not allowed or seen by no sensor. The curvature is that of the misfit in the cell's
    own log rate, halved; it is -1 where a plume is infinite.
    """
    start, stop, length = span
    own = len(targets.partners)
    count = own + 1
    equations = count * (count + 1)
    x = _zero_table(len(rows))
    wanted = np.ones((1, WIDTH))
    column = _zero_table(count)
    rates = _zero_table(count)
    trial = _zero_table(count)
    system = _zero_table(equations)
    best_system = _zero_table(equations)
    states = _zero_table(2 * background_filter.gains.shape[1])
    tolerance = np.float32(targets.tolerance)

    for first in range(task * length, min((task + 1) * length, stop - start), WIDTH):
        if len(allowed):
            for j in range(min(WIDTH, stop - start - first)):
                wanted[0, j] = allowed[first + j]
        best = _singles_of(math.inf)
        damping = _singles_of(1e-3)
        inverse = get(wanted, 0)
        if bits(inverse > 0.0):
            inverse *= _load_plumes(values, rows, start + first, stop, targets.scales, x)
        active = inverse > 0.0
        if bits(active):
            put(trial, own, _first_rate(targets, x))
            for a in range(own):
                put(trial, a, splat(targets.first_rates[a]))
            for _ in range(targets.most_steps):
                misfit = _misfit_and_equations(targets, x, trial, system, column)
                better = active & (misfit < best)
                best = where(better, misfit, best)
                damping = where(better, damping * 0.25, multiply_add(damping, 4.0, 0.5))
                for a in range(count):
                    put(rates, a, where(better, get(trial, a), get(rates, a)))
                for k in range(equations):
                    put(best_system, k, where(better, get(system, k), get(best_system, k)))
                expected_gain = _next_trial(best_system, system, rates, trial, damping)
                active &= expected_gain > (best + 1e-7) * tolerance
                if not bits(active):
                    break
        curvature = get(best_system, equations - 2)
        if len(background_filter.gains) and bits(inverse > 0.0):
            descent = get(best_system, equations - 1)
            gain, rate, curvature = _with_background(
                targets, background_filter, x, rates, descent, states
            )
            best = where(inverse > 0.0, greater(best - gain, best * 0.01), best)
            put(rates, own, rate)
        store(results[MISFIT], first, doubles(best))
        store(results[CURVATURE], first, where(inverse < 0.0, -1.0, doubles(curvature)))
        for a in range(own):
            store(results[RATES + a], first, doubles(get(rates, a)))
        store(results[RATES + own], first, doubles(get(rates, own)) * inverse)
