"""Hands out pieces of work to whichever thread is free, since cells differ widely in cost."""

import math
from typing import Any, NamedTuple

import numpy as np
from numba import types

from fastbilevel_kernels.jit import lane_inline
from fastbilevel_kernels.runtime.lane_types import primitive

GOLDEN = (math.sqrt(5.0) - 1.0) / 2.0


def _lower_claim(context: Any, builder: Any, sig: Any, args: Any) -> Any:
    counter = context.make_array(sig.args[0])(context, builder, args[0]).data
    return builder.atomic_rmw("add", counter, context.get_constant(types.int64, 1), "monotonic")


@primitive(lambda counter: types.int64(counter), _lower_claim)
def claim(counter: Any) -> int:
    """Add 1 to an int64 array of one element, atomically, and return what it held."""
    counter[0] += 1
    return int(counter[0]) - 1


class Scatter(NamedTuple):
    """Pieces in a scattered order, which finds a good bound early wherever the source is."""

    pieces: int
    stride: int
    counter: Any


def scatter(pieces: int) -> Scatter:
    strides = range(int(pieces * GOLDEN), pieces + 1)
    stride = next(k for k in strides if math.gcd(k, pieces) == 1)
    return Scatter(pieces, stride, np.zeros(1, np.int64))


@lane_inline
def next_piece(order: Scatter) -> int:
    """A piece that no thread has had yet, or -1."""
    turn = claim(order.counter)
    return turn * order.stride % order.pieces if turn < order.pieces else -1
