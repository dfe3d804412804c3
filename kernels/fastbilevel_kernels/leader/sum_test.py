"""The second test: a lower bound on the sum of the terms, at all rates from a least one up.

Let t be the predictions at the least rate, and x that rate over q. Since sigma(t) / t never rises,
the misfit is at least the parabola sum (b x - t)^2 / sigma(t)^2. This is the paper's Proposition
with the weights frozen, and exact where all sensors are far above their thresholds. A cell is out
if the parabola stays above the level. If not, its last crossing is a new and greater least rate.

Sensors join in growing batches, so that most cells leave after a few. For a set of cells, each term
gives way to a parabola below it for all plume values in the set.
"""

import functools
import math
from typing import Any, NamedTuple

import numba
import numpy as np

from fastbilevel_kernels.jit import lane_inline, lane_kernel
from fastbilevel_kernels.leader.rate_limits import (
    DOWNSCALE,
    PREDICTION,
    READING,
    SLOT,
    SOME,
    Limits,
)
from fastbilevel_kernels.leader.screen import (
    NO_ALLOWANCE,
    Screen,
    factors_of,
    feasible,
    misfit_allowed,
    narrowed,
)
from fastbilevel_kernels.runtime.calls import address_of
from fastbilevel_kernels.runtime.lanes import (
    WIDTH,
    Lanes,
    bits,
    greater,
    greater_by_bits,
    lesser,
    lesser_by_bits,
    load,
    multiply_add,
    prefetch,
    root,
    splat,
    where,
)
from fastbilevel_kernels.status import CONSTANT, SMOOTH

# Predictions are held within this factor of 1, which adds under _CLAMP_ERROR to a term's bound.
_RANGE = 1e9
_CLAMP_ERROR = 1e-10
_EPSILON = 2.0**-23
_LONGEST_BATCH = 32
_ROUNDS = 24
# Sensors by which the values are asked for before they are needed.
_PREFETCH_AHEAD = 12
# A round that raises the least rate by less than this factor is the last.
_PROGRESS = 1.02
_LEAST_STEP = 1e-12
# sigma^2 is at most the greatest of 1 + k1 t^2, c2 + k2 t^2 and c3 + t^2: (k1, c2, k2, c3).
SMOOTH_CHORDS = (0.43976, 0.72429, 0.76413, 0.13461)
PIECEWISE_CHORDS = (0.0, 0.0, 0.0, 0.0)
# The columns of a queue: where a vector starts, where its row ends, and the bits that pass.
AT, STOP, PASSED = range(3)


class Bounds(NamedTuple):
    """Read-only tables with a column for each set of cells; or else, both are the plumes.

    A cell's plume values lie between `least` and `greatest` times a factor of its own, which is at
    most `size`, or 1 if that is empty.
    """

    least: Any
    greatest: Any
    size: Any
    starts: Any  # of the sensors' rows in the flat tables, in the screen's order, or of the first
    sets: bool
    spare: int  # so few lanes of a vector are cheaper to let pass than to test further


def bounds_of(least: Any, greatest: Any, rows: Any, size: Any = None, spare: int = 0) -> Bounds:
    flat = least.reshape(-1)
    sets = least is not greatest
    size = flat[:0] if size is None else size
    return Bounds(flat, greatest.reshape(-1), size, rows * least.shape[1], sets, spare)


@functools.cache
def tester_address(dtype: Any) -> Any:
    """Where `call_at` finds `screen_queue` for plumes of this type."""
    table = np.empty((0, 0), dtype)
    index = np.empty((0, 0), np.int64)
    table.flags.writeable = False
    rows = np.zeros(1, np.int64)
    limits = Limits(np.empty((0, 0, 0), dtype), np.empty(0, SLOT), rows, rows, 0, 0, 0.0, 0.0, 0.0)
    arguments = (
        0,
        limits,
        Screen(0.0, 0, 0.0, NO_ALLOWANCE),
        bounds_of(table, table, rows),
        index,
        0,
    )
    return address_of(screen_queue, tuple(map(numba.typeof, arguments)))


@lane_kernel
def screen_queue(
    weight: int, limits: Limits, screen: Screen, bounds: Bounds, queue: Any, count: int
) -> None:
    """Put the first `count` vectors of the queue through both tests."""
    slot = screen.slot
    zero = splat(limits.factors.dtype.type(0))
    floor = limits.smallest if len(bounds.size) else screen.floor
    for k in range(count):
        # A vector that would reach past its row moves back, so that all loads are whole.
        at = lesser(queue[k, AT], queue[k, STOP] - WIDTH)
        moved = queue[k, AT] - at
        lowest = zero
        highest = zero + math.inf
        if at < 0:
            queue[k, PASSED] = (1 << WIDTH - moved) - 1
            continue
        for i in range(limits.slots[slot].some):
            high = (
                _load_whole(bounds.greatest, bounds.starts[i] + at) * limits.factors[slot, SOME, i]
            )
            highest = greater(high, highest if i else zero)
        alive = 0
        for i in range(limits.leading):
            low = _load_whole(bounds.least, bounds.starts[i] + at)
            high = _load_whole(bounds.greatest, bounds.starts[i] + at)
            lowest, highest = narrowed(lowest, highest, low, high, factors_of(limits, slot, i))
            if i % 4 == 3 or i == limits.leading - 1:
                alive = bits(feasible(lowest, highest, floor)) >> moved << moved
                if not alive:
                    break
        if _has_more_bits(bounds.spare, alive) and limits.slots[slot].summed:
            rate = DOWNSCALE / (highest + 2.0 * limits.smallest)
            rate = where(rate > 1.0 / limits.largest, lesser(rate, limits.largest), zero)
            alive = _passing_sums(weight, limits, screen, bounds, at, rate, alive)
        queue[k, PASSED] = alive >> moved


@lane_inline
def _passing_sums(
    weight: int,
    limits: Limits,
    screen: Screen,
    bounds: Bounds,
    at: int,
    rate: Lanes,
    alive: int,
) -> int:
    """Those bits of `alive` whose sets pass the sum test, from their least `rate` on."""
    count = lesser(limits.slots[screen.slot].summed, len(bounds.starts))
    zero = splat(limits.factors.dtype.type(0))
    one = zero + 1.0
    size = _load_whole(bounds.size, at) if len(bounds.size) else one
    first_batch = int(lesser(greater(4.0 + 1.5 * screen.allowance.level, 4.0), _LONGEST_BATCH))
    for _ in range(_ROUNDS):
        before = rate
        start = 0
        batch = first_batch
        square = cross = fixed = zero
        while start < count:
            end = lesser(start + batch, count)
            times_least = lesser(rate * screen.allowance.per_least, limits.largest) / size
            times_least = lesser(greater(times_least, one), limits.largest)
            level = misfit_allowed(screen.allowance, times_least, one)
            batched = (at, screen.slot, start, end)
            if bounds.sets:  # each call becomes a loop of its own
                more = _parabola(weight, limits, bounds, batched, rate, True)
            else:
                more = _parabola(weight, limits, bounds, batched, rate, False)
            square = square + more[0]
            cross = cross + more[1]
            fixed = fixed + more[2]
            start = end
            batch = lesser(end, _LONGEST_BATCH)
            # The constant weight's misfit is the parabola over x^2.
            if weight == CONSTANT:
                a = square - level
                c = fixed
            else:
                a = square
                c = fixed - level
            c -= _CLAMP_ERROR * count
            above = a + c > cross + cross
            stays = (cross * cross < a * c) | (cross >= a) | (cross <= 0.0)
            alive &= ~bits(above & stays & (c > 0.0))
            if not _has_more_bits(bounds.spare, alive):
                return alive
            if weight != CONSTANT or end == count:
                x = where(above & (a > 0.0), _last_crossing(a, cross, c), one)
                x = greater(lesser(x, one), greater(rate * (1.0 / limits.largest), _LEAST_STEP))
                rate = rate / x
                square = square * x * x
                cross = cross * x
        if not alive & bits(rate > before * _PROGRESS):
            break
    return alive


@lane_inline
def _has_more_bits(count: int, lanes: int) -> bool:
    for _ in range(count):
        lanes &= lanes - 1
    return lanes != 0


@lane_inline
def _load_whole(table: Any, at: int) -> Lanes:
    return load(table, at, at + WIDTH)


@lane_inline
def _last_crossing(a: Lanes, b: Lanes, c: Lanes) -> Lanes:
    """The greater root of a x^2 - 2 b x + c, in the form that does not cancel."""
    spread = root(greater(b * b - a * c, 0.0))
    return where(b > 0.0, b + spread, c) / where(b > 0.0, a, b - spread)


@lane_inline
def _parabola(
    weight: int, limits: Limits, bounds: Bounds, batch: Any, rate: Lanes, sets: bool
) -> tuple[Lanes, Lanes, Lanes]:
    """a, b and c of the bound a x^2 - 2 b x + c on a batch of terms, rounded to lower it."""
    at, slot, start, end = batch
    k1, c2, k2, c3 = SMOOTH_CHORDS if weight == SMOOTH else PIECEWISE_CHORDS
    square = cross = fixed = slack = splat(limits.factors.dtype.type(0))
    for i in range(np.uint64(start), np.uint64(end)):
        b = limits.factors[slot, READING, i]
        per_rate = limits.factors[slot, PREDICTION, i]
        later = bounds.starts[lesser(np.int64(i) + _PREFETCH_AHEAD, len(bounds.starts) - 1)] + at
        prefetch(bounds.least, later)
        prefetch(bounds.greatest, later + WIDTH - 1)  # cells may straddle two cache lines
        t = low = _clamped(_load_whole(bounds.least, bounds.starts[i] + at) * rate * per_rate)
        if sets:  # the prediction nearest to the reading
            high = _load_whole(bounds.greatest, bounds.starts[i] + at) * rate * per_rate
            t = greater_by_bits(lesser_by_bits(high, b), low)
        t2 = t * t
        chords = greater_by_bits(multiply_add(t2, k1, 1.0), multiply_add(t2, k2, c2))
        per_variance = 1.0 / greater_by_bits(chords, t2 + c3)
        square = multiply_add(per_variance, b * b, square)
        cross = multiply_add(per_variance * t, b, cross)
        fixed = multiply_add(per_variance, t2, fixed)
        if sets:  # flattened by so much, the parabola stays below the term of the least value too
            flatter = (t - low) / greater_by_bits((b - t) + (b - low), 1.0 / _RANGE**2)
            slack = multiply_add(flatter * per_variance, b * b, slack)
    margin = _EPSILON * (48 + len(limits.rows) // 4)
    up = 1.0 + margin
    down = 1.0 - margin
    return square * down - slack * up, cross * up - slack * down, fixed * down - slack * up


@lane_inline
def _clamped(t: Lanes) -> Lanes:
    return lesser_by_bits(greater_by_bits(t, 1.0 / _RANGE), _RANGE)
