"""The smooth sigma on lanes, from a table, because calls to erf and exp do not vectorise."""

import math
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types

from fastbilevel_kernels.jit import lane_inline
from fastbilevel_kernels.runtime.lane_types import WIDTH, primitive
from fastbilevel_kernels.runtime.lanes import Lanes, lesser, multiply_add
from fastbilevel_kernels.weights import CURVATURE_AT_ZERO, SLOPE_FACTOR, SMOOTH_IS_LINEAR

# Below this the smooth sigma equals 1 in double precision.
SMOOTH_IS_ONE = 1e-8

# exp(-t^2) and erfc(t) at steps of 1/128, and zeros where sigma is t.
_NODES = np.arange(0, SMOOTH_IS_LINEAR, 2.0**-7)
_TABLE = np.array([*((math.exp(-t * t), math.erfc(t)) for t in _NODES), (0.0, 0.0)])
# Adding this rounds t to a node, and leaves the node's number in the lowest bits.
_ROUNDER = 2.0**45
_PER_ROOT_PI = 1.0 / math.sqrt(math.pi)


def _lower_look_up(context: Any, builder: Any, sig: Any, args: Any) -> Any:
    int32 = ir.IntType(32)
    int64 = ir.IntType(64)
    pair = ir.VectorType(ir.DoubleType(), 2)

    def shuffled(x: Any, y: Any, lanes: Any) -> Any:
        return builder.shuffle_vector(x, y, ir.Constant(ir.VectorType(int32, len(lanes)), lanes))

    def joined(parts: list[Any]) -> Any:
        if len(parts) == 1:
            return parts[0]
        x = joined(parts[: len(parts) // 2])
        y = joined(parts[len(parts) // 2 :])
        return shuffled(x, y, list(range(2 * x.type.count)))

    table = builder.bitcast(
        context.make_array(sig.args[0])(context, builder, args[0]).data, pair.as_pointer()
    )

    def row_for(word: Any) -> Any:
        return builder.load(builder.gep(table, [builder.and_(word, int64(0xFFFFFFFF))]), align=8)

    if sig.args[1] == types.float64:
        row = row_for(builder.bitcast(args[1], int64))
        both = [builder.extract_element(row, int32(column)) for column in (0, 1)]
        return context.make_tuple(builder, sig.return_type, both)
    # A load of both columns for each lane is faster than a gather of each column.
    words = builder.bitcast(args[1], ir.VectorType(int64, WIDTH))
    rows = [row_for(builder.extract_element(words, int32(lane))) for lane in range(WIDTH)]
    even, odd = joined(rows[::2]), joined(rows[1::2])
    columns = [
        shuffled(even, odd, [k % 2 * WIDTH + k // 2 * 2 + c for k in range(WIDTH)]) for c in (0, 1)
    ]
    return context.make_tuple(builder, sig.return_type, columns)


@primitive(lambda table, rounded: types.UniTuple(rounded, 2)(table, rounded), _lower_look_up)
def _look_up(table: Any, rounded: Lanes) -> tuple[Lanes, Lanes]:
    """The two columns of the table's row for each lane, whose lowest bits give the row."""
    rows = table[np.asarray(rounded).view(np.int64) & 0xFFFFFFFF]
    return rows[..., 0][()], rows[..., 1][()]


@lane_inline
def sigma_excess(t: Lanes) -> tuple[Lanes, Lanes, Lanes]:
    """sigma - t, 1 - sigma' and sigma'' for t from 0 to 6, where all three are exactly 0."""
    rounded = t + _ROUNDER
    node = rounded - _ROUNDER
    node_bell, node_tail = _look_up(_TABLE, rounded)
    step = t - node
    fall = step * (t + node)
    series = multiply_add(multiply_add(fall, -1.0 / 120.0, 1.0 / 24.0), fall, -1.0 / 6.0)
    series = multiply_add(multiply_add(series, fall, 0.5), fall, -1.0)
    bell = multiply_add(series, node_bell * fall, node_bell)
    # erfc falls by the integral of the bell: the trapezoid rule, corrected by the slopes.
    third = step * (1.0 / 3.0)
    ends = multiply_add(bell, multiply_add(third, t, 1.0), node_bell * (1.0 - third * node))
    tail = multiply_add(ends, step * -_PER_ROOT_PI, node_tail)
    t_bell = t * bell
    return (
        bell - t * tail,
        multiply_add(t_bell, SLOPE_FACTOR, tail),
        multiply_add(t_bell, t * (2.0 * SLOPE_FACTOR), bell * CURVATURE_AT_ZERO),
    )


@lane_inline
def smooth_sigma(t: float) -> tuple[float, float, float]:
    """Sigma and its two derivatives for one t >= 0, several times faster than by erf and exp."""
    excess, lag, curvature = sigma_excess(lesser(t, SMOOTH_IS_LINEAR))
    return t + excess, 1.0 - lag, curvature
