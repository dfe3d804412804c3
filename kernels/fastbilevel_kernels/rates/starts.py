"""Where descents start.

A prediction far above its reading costs at most 1, and one far below the threshold a constant
too. So the misfit has a local minimum for many choices of the sensors to give up, and each move
below makes such a choice, afresh or by changing the best rates so far.

A move's `draws` are n + 1 rows of numbers from 0 to 1: one a rate, and one for the move itself.
"""

import math

from fastbilevel_kernels.jit import lane_helper, lane_inline
from fastbilevel_kernels.rates.descent import build_quadratic, minimise_quadratic
from fastbilevel_kernels.rates.misfit import TINY, evaluate, prediction, rescale
from fastbilevel_kernels.rates.workspace import Table, Workspace, copy_where
from fastbilevel_kernels.runtime.lanes import (
    Lanes,
    from_octave,
    get,
    greater,
    magnitude,
    put,
    splat,
    where,
)
from fastbilevel_kernels.status import LINEAR

# Each rate near its unit; the same, then moved to where no sensor is far overshot; each rate
# fitted to one sensor; the same, with no sweeps to settle it.
SPREAD, BALANCE, ASSIGN, SCATTER = range(4)
# The least squares fit in which each reading is its own sigma.
FIT = 4
# The best rates so far, with one set to 0; or with each moved by a random factor.
DROP = 5
SHAKE = 6

_SPREAD_OCTAVES = 14.0
_SHAKE_OCTAVES = 8.0
# The multiplicative update cannot move a rate of 0, so a changed start gives each this share.
_SEED_SHARE = 0.1
_FIT_SEED_SHARE = 1e-3
_FIT_STEPS = 3
_REACHING_SWEEPS = 2
_BALANCING_SWEEPS = 3
_SETTLING_SWEEPS = 3


@lane_helper
def set_units(work: Workspace) -> None:
    """A rate that no detecting sensor sees gets the unit 0, and so stays 0."""
    m = len(work.readings)
    for j in range(len(work.unit)):
        size = splat(0.0)
        for i in range(m):
            b = get(work.readings, i)
            size = greater(where(b > 0.0, get(work.plumes, j * m + i) / greater(b, 1.0), 0.0), size)
        put(work.unit, j, where(size > 0.0, 1.0 / size, 0.0))


@lane_helper
def make_start(work: Workspace, move: int, draws: Table) -> None:
    """Set `work.rates`."""
    m = len(work.readings)
    n = len(work.rates)
    choice = get(draws, n)
    if move >= DROP:
        _resume_from_best(work)
        for j in range(n):
            kept = where((choice * n >= j) & (choice * n < j + 1), 0.0, 1.0)
            shaken = _power_of_two((get(draws, j) - 0.5) * _SHAKE_OCTAVES)
            put(work.rates, j, get(work.rates, j) * (kept if move == DROP else shaken))
    else:
        if move == FIT:
            _fit_least_squares(work)
        else:
            for j in range(n):
                draw = get(draws, j)
                spread = get(work.unit, j) * _power_of_two((draw - 0.5) * _SPREAD_OCTAVES)
                put(work.rates, j, spread if move < ASSIGN else _fit_to_sensor(work, j, draw))
        # Giving up a sensor costs b^2, and explaining them all at most m.
        level = 0.5 * _power_of_two(choice * choice * math.log2(2.0 * m))
        for i in range(m):
            b = get(work.readings, i)
            put(work.wanted, i, where(b * b > level, b, 0.0))
    if move != SCATTER:
        # With no floor there is no plateau below a reading, so each wanted one comes into reach.
        for _ in range(_REACHING_SWEEPS):
            rescale(work, work.wanted, 0.0, False)
    if move < SCATTER:
        floor = 0.0 if work.weight == LINEAR else 1.0
        for sweep in range(-_BALANCING_SWEEPS if move == BALANCE else 0, _SETTLING_SWEEPS):
            rescale(work, work.readings, floor, sweep < 0)


@lane_inline
def _power_of_two(exponent: Lanes) -> Lanes:
    return from_octave(exponent + 1023.0)


@lane_helper
def _fit_to_sensor(work: Workspace, j: int, draw: Lanes) -> Lanes:
    """The rate at which component j alone explains a detecting sensor, picked by `draw`."""
    m = len(work.readings)
    nearest = splat(2.0 * m)
    reading = splat(0.0)
    plume = splat(1.0)
    for i in range(m):
        a = get(work.plumes, j * m + i)
        b = get(work.readings, i)
        distance = magnitude(draw * m - (i + 0.5))
        nearer = (a > 0.0) & (b > 0.0) & (distance < nearest)
        nearest = where(nearer, distance, nearest)
        reading = where(nearer, b, reading)
        plume = where(nearer, a, plume)
    return reading / plume


@lane_helper
def _fit_least_squares(work: Workspace) -> None:
    zero = splat(0.0)
    one = splat(1.0)
    everywhere = zero == 0.0
    for j in range(len(work.rates)):
        put(work.rates, j, zero)
    for _ in range(_FIT_STEPS):
        for i in range(len(work.readings)):
            b = get(work.readings, i)
            inverse = 1.0 / greater(b, 1.0)
            put(work.inverse, i, inverse)
            put(work.residual, i, (b - prediction(work, work.rates, i)) * inverse)
            put(work.residual_slope, i, one)
            put(work.curvature, i, one)
        build_quadratic(work, zero, zero, True)
        minimise_quadratic(work, everywhere)
        copy_where(everywhere, work.target, work.rates)
    for j in range(len(work.rates)):
        put(work.rates, j, get(work.rates, j) + _FIT_SEED_SHARE * get(work.unit, j))


@lane_helper
def _resume_from_best(work: Workspace) -> None:
    """Start at the best rates, wanting the sensors that they explain."""
    m = len(work.readings)
    evaluate(work, work.best)
    for i in range(m):
        b = get(work.readings, i)
        reached = get(work.residual, i) < get(work.predicted, i)
        put(work.wanted, i, where((b * b > m) | (reached & (b * b > 0.5)), b, 0.0))
    for j in range(len(work.rates)):
        size = splat(TINY)
        for i in range(m):
            size = greater(get(work.plumes, j * m + i) * get(work.inverse, i), size)
        seed = where(get(work.unit, j) > 0.0, _SEED_SHARE / size, 0.0)
        put(work.rates, j, greater(get(work.best, j), seed))
