"""Spreads a tabulated plume across the wind as a Gaussian, for point sensors and beams.

At each of `table_distances` s, a table holds the concentration integrated across the wind, and a
`slowing` such that sigma_y = swing s / (1 + ageing slowing). Readings that differ only in the
wind's speed and swing so share a table. A slanted beam has a stack of tables, for evenly spaced
heights from one end to the other.
"""

import math

import numpy as np
from numpy.typing import NDArray

from fastbilevel_kernels.jit import kernel, lane_helper, lane_inline
from fastbilevel_kernels.runtime.lanes import (
    WIDTH,
    Lanes,
    bits,
    from_octave,
    greater,
    greatest_lane,
    integers,
    lesser,
    load,
    look_up,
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
# One reading's row of `weather` or of `paths`: see `fill_rows`.
Row = tuple[float, float, float, float, float]
# Each source's x and y, the cosine and the sine of its turn of the wind, and its widening.
Sources = tuple[Floats, Floats, Singles, Singles, Singles]

NEAREST = 0.1  # m; a source less far upwind adds nothing, which keeps every value finite
_NODES_A_ROOT = 256  # nodes are even in the fourth root of distance: no logarithm finds them
_WIDEST = 11.0  # sigmas from the axis, where the Gaussian is 5e-27
_WIDE_SPREAD = 2.5  # times as wide: the spread of gas that leaves the direction of the vane
_WIDEST_ON_BEAM = 6.0  # sigmas; a beam that comes no nearer to the axis sees nothing
_BEAM_CUTOFF = 3.7  # sigmas; a beam is followed until the Gaussian has fallen by as much as here
_GAUSSIAN_PEAK = 1 / math.sqrt(2 * math.pi)
_LEAST_VALUE = 1e-35  # smaller values become 0, not slow float32 subnormals
_CHUNK = 128 * WIDTH  # points whose values stay in the fastest cache
_MOST_NODES = 128
_LONGEST_RULE = 32
_THINNEST = 0.025  # sigma_z / s, of a plume that a slanted beam must not step over
_LN2 = math.log(2)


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
def _truncated(x: Lanes) -> Lanes:
    return singles(integers(x))


@lane_inline
def _interpolate(tables: Singles, place: Lanes, skipped: Lanes) -> tuple[Lanes, Lanes]:
    """Both columns of `tables` (level, node, 2), at the node `place` after `skipped` whole rows."""
    place = lesser(place, tables.shape[1] - 2.0)
    row = _truncated(place)
    first, second, next_first, next_second = look_up(tables, integers(row + skipped))
    part = place - row
    return (
        multiply_add(part, next_first - first, first),
        multiply_add(part, next_second - second, second),
    )


@lane_inline
def _gaussian(x: Lanes) -> Lanes:
    """exp(-x^2 / 2) to 1e-4 of itself, and no less than 1e-27."""
    halvings = lesser(x * x * (0.5 / _LN2), 89.0)
    whole = _truncated(halvings + 0.5)
    rest = whole - halvings
    value = multiply_add(rest, _LN2**4 / 24, _LN2**3 / 6)
    value = multiply_add(multiply_add(value, rest, _LN2**2 / 2), rest, _LN2)
    return multiply_add(value, rest, 1.0) * from_octave(127.0 - whole)


@lane_inline
def _section(
    table: Singles, fourth_root: Lanes, narrowness: Lanes, ageing: float
) -> tuple[Lanes, Lanes]:
    """The crosswind integral and 1 / sigma_y, given s^(1/4) and 1 / (swing s)."""
    integral, slowing = _interpolate(table, fourth_root * _NODES_A_ROOT, 0.0)
    return integral, multiply_add(slowing, ageing, 1.0) * narrowness


@lane_inline
def _section_between(
    stack: Singles, level: Lanes, fourth_root: Lanes, narrowness: Lanes, ageing: float
) -> tuple[Lanes, Lanes]:
    """The same at a fractional level of a stack."""
    below = _truncated(greater(lesser(level, len(stack) - 2.0), 0.0))
    place = fourth_root * _NODES_A_ROOT
    part = level - below
    rows = float(stack.shape[1])
    integral, slowing = _interpolate(stack, place, below * rows)
    upper, upper_slowing = _interpolate(stack, place, multiply_add(below, rows, rows))
    slowing = multiply_add(part, upper_slowing - slowing, slowing)
    integral = multiply_add(part, upper - integral, integral)
    return integral, multiply_add(slowing, ageing, 1.0) * narrowness


@lane_inline
def _heading(sources: Sources, at: int, east: float, north: float) -> tuple[Lanes, Lanes]:
    """The east and the north of the wind's heading, as each source turns it."""
    _, _, cosines, sines, _ = sources
    cosine = load(cosines, at, len(cosines))
    sine = load(sines, at, len(sines))
    return multiply_add(cosine, east, sine * north), cosine * north - sine * east


@lane_inline
def _offsets(
    sources: Sources, at: int, x0: float, y0: float, east: Lanes, north: Lanes
) -> tuple[Lanes, Lanes]:
    """How many metres a sensor at (x0, y0) lies down and across a wind towards (east, north)."""
    x, y, _, _, _ = sources
    dx = singles(x0 - load(x, at, len(x)))
    dy = singles(y0 - load(y, at, len(y)))
    return multiply_add(dx, east, dy * north), dy * east - dx * north


@lane_helper
def _set_point(
    sums: Singles,
    sources: Sources,
    x0: float,
    y0: float,
    table: Singles,
    air: Row,
    alike: bool,
    wide_share: float,
) -> None:
    """Set the rows of `sums` (group of sources, lane) that the plume reaches.

    Sources that are `alike` share one wind.
    """
    heading_east, heading_north, factor, own_swing, ageing = air
    widenings = sources[4]
    east = north = swing = splat(np.float32(0.0))
    for group in range(-(-len(widenings) // WIDTH)):
        at = group * WIDTH
        if group == 0 or not alike:
            east, north = _heading(sources, at, heading_east, heading_north)
            swing = load(widenings, at, len(widenings)) * own_swing
        along, across = _offsets(sources, at, x0, y0, east, north)
        seen = (along >= NEAREST) & (magnitude(across) < along * (swing * _WIDEST))
        if bits(seen):
            along = greater(along, NEAREST)
            integral, inverse = _section(table, root(root(along)), 1.0 / (swing * along), ageing)
            sigmas = across * inverse
            shape = _gaussian(sigmas)
            if wide_share:
                shape += (
                    _gaussian(sigmas * (1 / _WIDE_SPREAD)) * (1 / _WIDE_SPREAD) - shape
                ) * wide_share
            value = integral * inverse * (_GAUSSIAN_PEAK * factor) * shape
            put(sums, group, where(seen & (magnitude(sigmas) < _WIDEST), value, 0.0))


@lane_inline
def _where_positive(first: Lanes, last: Lanes, height: Lanes, rise: Lanes) -> tuple[Lanes, Lanes]:
    """The part of an interval of t where height + rise t is positive."""
    crossing = (0.0 - height) / where(rise == 0.0, 1e-20, rise)
    return (
        where(rise >= 0.0, greater(crossing, first), first),
        where(rise < 0.0, lesser(crossing, last), last),
    )


@lane_helper
def _set_beam(
    sums: Singles, sources: Sources, path: Row, table: Singles, onset: float, air: Row
) -> None:
    """The mean over (along + run t, across + sweep t) for t from 0 to 1, with run >= 0.

    The beam is cut to the wedge that the plume fills, so no plume is too narrow to be seen. The
    quadrature is even in s^(-1/4), which crowds its nodes where the plume is narrow. On the way the
    beam climbs by `rise`, from the level `start` of its stack through `climb` levels.
    """
    x0, y0, x1, y1, rise = path
    heading_east, heading_north, factor, own_swing, ageing = air
    widenings = sources[4]
    top = float(len(table) - 1)
    for group in range(-(-len(widenings) // WIDTH)):
        at = group * WIDTH
        east, north = _heading(sources, at, heading_east, heading_north)
        swing = load(widenings, at, len(widenings)) * own_swing
        run = multiply_add(east, x1 - x0, north * (y1 - y0))
        sweep = east * (y1 - y0) - north * (x1 - x0)
        # Start from the end that is upwind.
        backwards = run < 0.0
        along, across = _offsets(sources, at, x0, y0, east, north)
        far_along, far_across = _offsets(sources, at, x1, y1, east, north)
        along = where(backwards, far_along, along)
        across = where(backwards, far_across, across)
        run = magnitude(run)
        sweep = where(backwards, 0.0 - sweep, sweep)
        start = where(backwards, splat(np.float32(top)), 0.0)
        climb = top - (start + start)
        first = greater((onset - along) / greater(run, 1e-20), 0.0)
        near = greater(multiply_add(first, run, along), onset)
        far = along + run
        near_side = multiply_add(first, sweep, across)
        far_side = across + sweep
        slope = lesser(magnitude(near_side) / near, magnitude(far_side) / far)
        slope = where(near_side * far_side > 0.0, slope, 0.0)
        seen = (far > onset) & (slope < swing * _WIDEST_ON_BEAM)
        if not bits(seen):
            continue
        # The wedge is widest, as an angle, at its near end.
        _, sigmas_per_slope = _section(table, root(root(near)), 1.0 / swing, ageing)
        cutoff_slope = _BEAM_CUTOFF / sigmas_per_slope
        edge = root(multiply_add(slope, slope, cutoff_slope * cutoff_slope))
        last = splat(np.float32(1.0))
        first, last = _where_positive(first, last, edge * along - across, edge * run - sweep)
        first, last = _where_positive(first, last, edge * along + across, edge * run + sweep)
        seen &= (last > first) & (slope * sigmas_per_slope < _WIDEST_ON_BEAM)
        length = where(seen, last - first, 0.0)
        first = where(seen, first, 0.0)
        near = greater(multiply_add(first, run, along), onset)
        far = multiply_add(length, run, near)
        near_side = multiply_add(first, sweep, across)
        side = length * sweep
        near_root = root(root(near))
        ratio = root(root(far / near))
        swept = magnitude((near_side + side) / far - near_side / near) * sigmas_per_slope
        if top:
            risen = length * ratio / far * (rise / lesser(swing * 0.2, _THINNEST))
            swept = root(multiply_add(swept, swept, risen * risen))
        need = _nodes_needed(swept, slope * sigmas_per_slope, ratio)
        count = int(min(greatest_lane(where(seen, need, 0.0)), _MOST_NODES))
        shrink = 1.0 / ratio - 1.0
        narrowness = 1.0 / (swing * near)
        stretch = 1.0 / (ratio * (ratio + 1.0) * multiply_add(ratio, ratio, 1.0))
        side *= stretch
        near_level = multiply_add(first, climb, start)
        levels = length * stretch * climb
        total = splat(np.float32(0.0))
        for node in range(count):
            t = _RULES[count, node, 0]
            weight = _RULES[count, node, 1]
            falling = multiply_add(shrink, t, 1.0)
            rising = 1.0 / falling  # (s / near)^(1/4)
            falling *= falling
            square = rising * rising
            distance = near_root * rising
            way = (square + rising) * multiply_add(square, t, t)
            if top:
                level = multiply_add(way, levels, near_level)
                integral, inverse = _section_between(table, level, distance, narrowness, ageing)
            else:
                integral, inverse = _section(table, distance, narrowness, ageing)
            sigmas = multiply_add(way, side, near_side) * (falling * falling) * inverse
            total = multiply_add(integral * inverse * (rising * weight), _gaussian(sigmas), total)
        total *= length * stretch * (4 * _GAUSSIAN_PEAK * factor)
        put(sums, group, where(seen, total, 0.0))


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
    sources: Sources,
    rows: Indices,
    weather: Floats,
    paths: Floats,
    stacks: Indices,
    tables: Singles,
    onsets: Floats,
    wide_share: float,
) -> None:
    """Set a share of out[k, column + i] to what reading rows[k] sees of the source i.

    A reading's `weather` is the east and the north of the wind's heading, a factor on its table,
    its swing and its ageing. Its `paths` are x and y of one end, x and y of the other, and the rise
    between them. Its `stacks` are the start and the stop of its `tables`, which are negligible
    nearer than the first one's onset. At point sensors, the share `wide_share` is spread far wider.
    """
    sums = np.empty((_CHUNK // WIDTH, WIDTH), np.float32)
    flat = sums.reshape(-1)
    chunks = -(-len(sources[0]) // _CHUNK)
    # Each task has rows of its own, so that two threads do not write to one line of the cache.
    first = task * len(rows) * chunks // tasks
    last = (task + 1) * len(rows) * chunks // tasks
    readings = (weather, paths, stacks, tables, onsets)
    _fill_chunks(first, last, chunks, out, column, sources, rows, readings, sums, flat, wide_share)


@lane_helper
def _fill_chunks(
    first: int,
    last: int,
    chunks: int,
    out: Singles,
    column: int,
    sources: Sources,
    rows: Indices,
    readings: tuple[Floats, Floats, Indices, Singles, Floats],
    sums: Singles,
    flat: Singles,
    wide_share: float,
) -> None:
    """A unit is one chunk of the sources for one row. `flat` is a view of the scratch `sums`.

    This is a helper because it counts no references, which would cost more than a few sources do.
    """
    weather, paths, stacks, tables, onsets = readings
    x, y, cosines, sines, widenings = sources
    alike = _is_constant(cosines) and _is_constant(sines) and _is_constant(widenings)
    for unit in range(first, last):
        row = unit // chunks if chunks > 1 else unit
        start = (unit - row * chunks) * _CHUNK
        stop = min(start + _CHUNK, len(x))
        part = slice(start, stop)
        some = (x[part], y[part], cosines[part], sines[part], widenings[part])
        for group in range(-(-(stop - start) // WIDTH)):
            put(sums, group, splat(np.float32(0.0)))
        reading = rows[row]
        air = _five_floats(weather[reading])
        path = _five_floats(paths[reading])
        x0, y0, x1, y1, _ = path
        lowest = stacks[reading, 0]
        table = tables[lowest : stacks[reading, 1]]
        if x0 == x1 and y0 == y1 and len(table) == 1:
            _set_point(sums, some, x0, y0, table, air, alike, wide_share)
        else:
            _set_beam(sums, some, path, table, float(onsets[lowest]), air)
        values = out[row, column + start : column + stop]
        for i in range(len(values)):
            values[i] = flat[i] if flat[i] > np.float32(_LEAST_VALUE) else np.float32(0.0)


@lane_inline
def _is_constant(values: Singles) -> bool:
    others = 0
    for k in range(len(values)):
        others += values[k] != values[0]
    return others == 0


@lane_inline
def _five_floats(row: Floats) -> Row:
    return float(row[0]), float(row[1]), float(row[2]), float(row[3]), float(row[4])
