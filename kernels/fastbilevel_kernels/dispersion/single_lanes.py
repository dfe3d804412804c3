"""What the plume kernels need of lanes in single precision: a table look-up and the Gaussian."""

import math
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types

from fastbilevel_kernels.jit import lane_inline
from fastbilevel_kernels.runtime.lane_types import WIDTH, LanesType, primitive
from fastbilevel_kernels.runtime.lanes import Lanes, lesser, multiply_add

_SINGLES = LanesType(types.float32)
_INT32 = ir.IntType(32)
_INTEGERS = ir.VectorType(_INT32, WIDTH)
_LN2 = math.log(2)


def _lower_whole(context: Any, builder: Any, sig: Any, args: Any) -> Any:
    return builder.sitofp(builder.fptosi(args[0], _INTEGERS), _SINGLES.vector)


@primitive(lambda x: _SINGLES(x), _lower_whole)
def whole(x: Lanes) -> Lanes:
    """Rounded towards 0."""
    return np.trunc(x)


def _lower_halvings(context: Any, builder: Any, sig: Any, args: Any) -> Any:
    exponent = builder.sub(_INTEGERS([127] * WIDTH), builder.fptosi(args[0], _INTEGERS))
    return builder.bitcast(builder.shl(exponent, _INTEGERS([23] * WIDTH)), _SINGLES.vector)


@primitive(lambda x: _SINGLES(x), _lower_halvings)
def _halvings(count: Lanes) -> Lanes:
    """2 to the power of minus a whole number, from 0 to 126."""
    return np.exp2(-count)


def _lower_neighbours(context: Any, builder: Any, sig: Any, args: Any) -> Any:
    def shuffle(first: Any, second: Any, order: list[int]) -> Any:
        return builder.shuffle_vector(first, second, ir.VectorType(_INT32, len(order))(order))

    def joined(parts: list[Any]) -> Any:
        if len(parts) == 1:
            return parts[0]
        first = joined(parts[: len(parts) // 2])
        second = joined(parts[len(parts) // 2 :])
        return shuffle(first, second, list(range(2 * first.type.count)))

    def mixed(first: Any, second: Any, i: int, j: int) -> Any:
        picks = (i, j, WIDTH + i, WIDTH + j)
        return shuffle(first, second, [at + k for at in range(0, WIDTH, 4) for k in picks])

    data = context.make_array(sig.args[0])(context, builder, args[0]).data
    pairs = builder.bitcast(data, ir.IntType(64).as_pointer())
    nodes = builder.fptosi(args[1], _INTEGERS)
    four = ir.VectorType(ir.FloatType(), 4)
    loaded = []
    for lane in range(WIDTH):
        node = builder.zext(builder.extract_element(nodes, _INT32(lane)), ir.IntType(64))
        pointer = builder.bitcast(builder.gep(pairs, [node]), four.as_pointer())
        loaded.append(builder.load(pointer, align=4))
    # One load per lane and a transpose of 4 by 4 are several times as fast as four gathers.
    a, b, c, d = (joined(loaded[k::4]) for k in range(4))
    halves = [(mixed(a, b, i, i + 1), mixed(c, d, i, i + 1)) for i in (0, 2)]
    columns = [mixed(*half, i, i + 2) for half in halves for i in (0, 1)]
    return context.make_tuple(builder, sig.return_type, columns)


@primitive(lambda table, place: types.UniTuple(_SINGLES, 4)(table, place), _lower_neighbours)
def _neighbours(table: Any, place: Lanes) -> tuple[Lanes, ...]:
    node = place.astype(np.intp)
    table = table.reshape(-1, 2)
    return (*table[node].T, *table[node + 1].T)


@lane_inline
def look_up(tables: Any, place: Lanes, skipped: Any) -> tuple[Lanes, Lanes]:
    """Both columns of contiguous float32 tables, at a fractional row after `skipped` whole ones."""
    place = lesser(place, tables.shape[1] - 2.0)
    row = whole(place)
    first, second, next_first, next_second = _neighbours(tables, row + skipped)
    part = place - row
    return (
        multiply_add(part, next_first - first, first),
        multiply_add(part, next_second - second, second),
    )


@lane_inline
def bell(x: Lanes) -> Lanes:
    """exp(-x^2 / 2) to 1e-4 of itself, and no less than 1e-27."""
    power = lesser(x * x * (0.5 / _LN2), 89.0)
    count = whole(power + 0.5)
    rest = count - power
    value = multiply_add(rest, _LN2**4 / 24, _LN2**3 / 6)
    value = multiply_add(multiply_add(value, rest, _LN2**2 / 2), rest, _LN2)
    return multiply_add(value, rest, 1.0) * _halvings(count)
