"""Spreads a tabulated plume across the wind as a Gaussian, for point sensors and beams.

At each of `table_distances` s, a table holds the concentration integrated across the wind, and a
`slowing` such that sigma_y = swing s / (1 + ageing slowing). Readings that differ only in the
wind's speed and swing so share a table. A slanted beam has a stack of tables, for evenly spaced
heights from one end to the other.
"""

import math

import numpy as np
from numpy.typing import NDArray

from fastbilevel_kernels.dispersion.single_lanes import bell, look_up, whole
from fastbilevel_kernels.jit import kernel, lane_helper, lane_inline
from fastbilevel_kernels.runtime.lanes import (
    WIDTH,
    Lanes,
    bits,
    get,
    greater,
    greatest_lane,
    lesser,
    load,
    magnitude,
    multiply_add,
    put,
    root,
    singles,
    splat,
    where,
)
from fastbilevel_kernels.runtime.threads import Threaded

Floats = NDArray[np.float64]
Singles = NDArray[np.float32]
Indices = NDArray[np.intp]

NEAREST = 0.1  # m; a source less far upwind adds nothing, which keeps every value finite
_NODES_A_ROOT = 256  # nodes are even in the fourth root of distance: no logarithm finds them
_WIDEST = 11.0  # sigmas from the axis, where the Gaussian is 5e-27
_WIDEST_ON_BEAM = 6.0  # sigmas; a beam that comes no nearer to the axis sees nothing
_FADED = 3.7  # sigmas; a beam is followed until the Gaussian has fallen by as much as here
_PEAK = 1 / math.sqrt(2 * math.pi)
_LEAST = 1e-35  # smaller values become 0, not slow float32 subnormals
_CHUNK = 128 * WIDTH  # points whose values stay in the fastest cache
_MOST_NODES, _LONGEST_RULE = 128, 32
_THINNEST = 0.025  # sigma_z / s, of a plume that a slanted beam must not step over


def _gauss_rules() -> Singles:
    """Row n holds the n nodes of Gauss and Legendre on (0, 1), each with its weight.

    Long rules are slow to compute, and so are two shorter ones side by side.
    """
    rules = np.zeros((_MOST_NODES + 1, _MOST_NODES, 2), np.float32)
    for order in range(1, _LONGEST_RULE + 1):
        nodes, weights = np.polynomial.legendre.leggauss(order)
        rules[order, :order] = np.column_stack([nodes + 1, weights]) / 2
    for count in range(_LONGEST_RULE + 1, _MOST_NODES + 1):
        half = count // 2
        share = np.float32(half / count)
        rules[count, :half] = rules[half, :half] * share
        rules[count, half:count] = rules[count - half, : count - half] * (1 - share)
        rules[count, half:count, 0] += share
    return rules


_RULES = _gauss_rules()


def table_distances(farthest: float) -> Floats:
    """The distances of a table that reaches `farthest`."""
    return (np.arange(int(_NODES_A_ROOT * max(farthest, 1.0) ** 0.25) + 3) / _NODES_A_ROOT) ** 4


@lane_inline
def _section(
    table: Singles, fourth_root: Lanes, narrowness: Lanes, ageing: float
) -> tuple[Lanes, Lanes]:
    """The crosswind integral and 1 / sigma_y, given s^(1/4) and 1 / (swing s)."""
    integral, slowing = look_up(table, fourth_root * _NODES_A_ROOT, 0.0)
    return integral, multiply_add(slowing, ageing, 1.0) * narrowness


@lane_inline
def _section_between(
    stack: Singles, level: Lanes, fourth_root: Lanes, narrowness: Lanes, ageing: float
) -> tuple[Lanes, Lanes]:
    """The same at a fractional level of a stack."""
    below = whole(greater(lesser(level, len(stack) - 2.0), 0.0))
    place, part, rows = fourth_root * _NODES_A_ROOT, level - below, float(stack.shape[1])
    integral, slowing = look_up(stack, place, below * rows)
    upper, upper_slowing = look_up(stack, place, multiply_add(below, rows, rows))
    slowing = multiply_add(part, upper_slowing - slowing, slowing)
    integral = multiply_add(part, upper - integral, integral)
    return integral, multiply_add(slowing, ageing, 1.0) * narrowness


@lane_inline
def _offsets(
    x: Floats, y: Floats, at: int, place: tuple[float, float, float, float]
) -> tuple[Lanes, Lanes]:
    """How far a sensor at (x0, y0) lies down and across a wind towards (east, north)."""
    x0, y0, east, north = place
    dx, dy = singles(x0 - load(x, at, len(x))), singles(y0 - load(y, at, len(y)))
    return multiply_add(dx, east, dy * north), dy * east - dx * north


@lane_helper
def _add_point(
    sums: Singles,
    x: Floats,
    y: Floats,
    place: tuple[float, float, float, float],
    table: Singles,
    air: tuple[float, float, float],
) -> None:
    scale, swing, ageing = air
    for group in range(-(-len(x) // WIDTH)):
        along, across = _offsets(x, y, group * WIDTH, place)
        seen = (along >= NEAREST) & (magnitude(across) < along * (_WIDEST * swing))
        if bits(seen):
            along = greater(along, NEAREST)
            integral, inverse = _section(table, root(root(along)), (1 / swing) / along, ageing)
            sigmas = across * inverse
            value = integral * inverse * scale * bell(sigmas)
            seen &= magnitude(sigmas) < _WIDEST
            put(sums, group, get(sums, group) + where(seen, value, 0.0))


@lane_inline
def _narrowed(first: Lanes, last: Lanes, height: Lanes, rise: Lanes) -> tuple[Lanes, Lanes]:
    """The part of an interval of t where height + rise t is positive."""
    crossing = (0.0 - height) / where(rise == 0.0, 1e-20, rise)
    return (
        where(rise >= 0.0, greater(crossing, first), first),
        where(rise < 0.0, lesser(crossing, last), last),
    )


@lane_helper
def _add_beam(
    sums: Singles,
    x: Floats,
    y: Floats,
    place: tuple[float, float, float, float],
    beam: tuple[float, float, float, float, float],
    table: Singles,
    onset: float,
    air: tuple[float, float, float],
) -> None:
    """The mean over (along + run t, across + sweep t) for t from 0 to 1, with run >= 0.

    The beam is cut to the wedge that the plume fills, so no plume is too narrow to be seen. The
    quadrature is even in s^(-1/4), which crowds its nodes where the plume is narrow. On the way the
    beam climbs by `rise`, from the level `start` of its stack through `climb` levels.
    """
    run, sweep, rise, start, climb = beam
    scale, swing, ageing = air
    for group in range(-(-len(x) // WIDTH)):
        along, across = _offsets(x, y, group * WIDTH, place)
        first = greater((onset - along) * (1 / max(run, 1e-20)), 0.0)
        near, far = greater(multiply_add(first, run, along), onset), along + run
        near_side, far_side = multiply_add(first, sweep, across), across + sweep
        slope = lesser(magnitude(near_side) / near, magnitude(far_side) / far)
        slope = where(near_side * far_side > 0.0, slope, 0.0)
        seen = (far > onset) & (slope < _WIDEST_ON_BEAM * swing)
        if not bits(seen):
            continue
        # The wedge is widest, as an angle, at its near end.
        _, thinning = _section(table, root(root(near)), splat(np.float32(1 / swing)), ageing)
        faded = _FADED / thinning
        edge = root(multiply_add(slope, slope, faded * faded))
        last = splat(np.float32(1.0))
        first, last = _narrowed(first, last, edge * along - across, edge * run - sweep)
        first, last = _narrowed(first, last, edge * along + across, edge * run + sweep)
        seen &= (last > first) & (slope * thinning < _WIDEST_ON_BEAM)
        first, length = where(seen, first, 0.0), where(seen, last - first, 0.0)
        near = greater(multiply_add(first, run, along), onset)
        far = multiply_add(length, run, near)
        near_side, side = multiply_add(first, sweep, across), length * sweep
        near_root = root(root(near))
        ratio = root(root(far / near))
        swept = magnitude((near_side + side) / far - near_side / near) * thinning
        if climb:
            risen = length * ratio / far * (rise / min(_THINNEST, swing / 5))
            swept = root(multiply_add(swept, swept, risen * risen))
        need = _nodes_needed(swept, slope * thinning, ratio)
        count = int(min(greatest_lane(where(seen, need, 0.0)), _MOST_NODES))
        shrink, narrowness = 1.0 / ratio - 1.0, (1 / swing) / near
        stretch = 1.0 / (ratio * (ratio + 1.0) * multiply_add(ratio, ratio, 1.0))
        side *= stretch
        near_level, levels = multiply_add(first, climb, start), length * stretch * climb
        total = splat(np.float32(0.0))
        for node in range(count):
            t, weight = _RULES[count, node, 0], _RULES[count, node, 1]
            falling = multiply_add(shrink, t, 1.0)
            rising = 1.0 / falling  # (s / near)^(1/4)
            falling *= falling
            square, distance = rising * rising, near_root * rising
            way = (square + rising) * multiply_add(square, t, t)
            if climb:
                level = multiply_add(way, levels, near_level)
                integral, inverse = _section_between(table, level, distance, narrowness, ageing)
            else:
                integral, inverse = _section(table, distance, narrowness, ageing)
            sigmas = multiply_add(way, side, near_side) * (falling * falling) * inverse
            total = multiply_add(integral * inverse * (rising * weight), bell(sigmas), total)
        total *= length * stretch * (4 * scale)
        put(sums, group, get(sums, group) + where(seen, total, 0.0))


@lane_inline
def _nodes_needed(swept: Lanes, least: Lanes, ratio: Lanes) -> Lanes:
    """For 1%, where a beam sweeps so many sigmas, from `least` on, and s^(1/4) grows by `ratio`."""
    return 2.5 + swept * multiply_add(least, 0.2, 0.8) + root(ratio - 1.0) * 8.0


@Threaded
@kernel
def fill_rows(
    task: int,
    tasks: int,
    out: Singles,
    column: int,
    x: Floats,
    y: Floats,
    rows: Indices,
    weather: Floats,
    turn: float,
    widen: float,
    paths: Floats,
    stacks: Indices,
    tables: Singles,
    onsets: Floats,
) -> None:
    """Set a share of out[k, column + i] to what reading rows[k] sees of a source at x[i], y[i].

    A reading's `weather` is the east and the north of the wind's heading, a factor on its table,
    its swing and its ageing. Its `paths` are x and y of one end, x and y of the other, and the rise
    between them. Its `stacks` are the start and the stop of its `tables`, which are negligible
    nearer than the first one's onset.
    """
    sums = np.empty((_CHUNK // WIDTH, WIDTH), np.float32)
    flat = sums.reshape(-1)
    turned = (math.cos(math.radians(turn)), math.sin(math.radians(turn)), widen)
    chunks = -(-len(x) // _CHUNK)
    # Each task has rows of its own, so that two threads do not write to one line of the cache.
    first = task * len(rows) * chunks // tasks
    last = (task + 1) * len(rows) * chunks // tasks
    readings = (weather, paths, stacks, tables, onsets)
    _fill_units(first, last, chunks, out, column, x, y, rows, readings, turned, sums, flat)


@lane_helper
def _fill_units(
    first: int,
    last: int,
    chunks: int,
    out: Singles,
    column: int,
    x: Floats,
    y: Floats,
    rows: Indices,
    readings: tuple[Floats, Floats, Indices, Singles, Floats],
    turned: tuple[float, float, float],
    sums: Singles,
    flat: Singles,
) -> None:
    """A unit is one chunk of the sources for one row. `flat` is a view of the scratch `sums`.

    This is a helper because it counts no references, which would cost more than a few sources do.
    """
    weather, paths, stacks, tables, onsets = readings
    cosine, sine, widen = turned
    for unit in range(first, last):
        row = unit // chunks if chunks > 1 else unit
        start = (unit - row * chunks) * _CHUNK
        stop = min(start + _CHUNK, len(x))
        some_x = x[start:stop]
        some_y = y[start:stop]
        reading = rows[row]
        heading_east, heading_north, factor, swing, ageing = _five(weather[reading])
        east = heading_east * cosine + heading_north * sine
        north = heading_north * cosine - heading_east * sine
        air = (_PEAK * factor, widen * swing, ageing)
        for group in range(-(-len(some_x) // WIDTH)):
            put(sums, group, splat(np.float32(0.0)))
        x0, y0, x1, y1, rise = _five(paths[reading])
        lowest = stacks[reading, 0]
        table = tables[lowest : stacks[reading, 1]]
        level = 0.0
        climb = float(len(table) - 1)
        if x0 == x1 and y0 == y1 and not climb:
            _add_point(sums, some_x, some_y, (x0, y0, east, north), table, air)
        else:
            if (x1 - x0) * east + (y1 - y0) * north < 0:
                x0, x1 = x1, x0
                y0, y1 = y1, y0
                level = climb
                climb = -climb
            run = max((x1 - x0) * east + (y1 - y0) * north, 0.0)
            beam = (run, (y1 - y0) * east - (x1 - x0) * north, rise, level, climb)
            onset = float(onsets[lowest])
            _add_beam(sums, some_x, some_y, (x0, y0, east, north), beam, table, onset, air)
        values = out[row, column + start : column + stop]
        for i in range(len(values)):
            values[i] = flat[i] if flat[i] > np.float32(_LEAST) else np.float32(0.0)


@lane_inline
def _five(row: Floats) -> tuple[float, float, float, float, float]:
    return float(row[0]), float(row[1]), float(row[2]), float(row[3]), float(row[4])
