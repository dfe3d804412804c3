"""Logarithms on lanes in single precision, where a call to the C library would not vectorise."""

import math
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types

from fastbilevel_kernels.jit import lane_inline
from fastbilevel_kernels.runtime.lane_types import WIDTH, LanesType, primitive
from fastbilevel_kernels.runtime.lanes import Lanes, multiply_add, where

_SINGLES = LanesType(types.float32)
_INTEGERS = ir.VectorType(ir.IntType(32), WIDTH)
_ROOT_HALF_BITS = 0x3F3504F3
_LN2 = math.log(2)


def _lower_split(context: Any, builder: Any, sig: Any, args: Any) -> Any:
    bits, shift = builder.bitcast(args[0], _INTEGERS), _INTEGERS([23] * WIDTH)
    power = builder.ashr(builder.sub(bits, _INTEGERS([_ROOT_HALF_BITS] * WIDTH)), shift)
    rest = builder.bitcast(builder.sub(bits, builder.shl(power, shift)), _SINGLES.vector)
    parts = [builder.sitofp(power, _SINGLES.vector), rest]
    return context.make_tuple(builder, sig.return_type, parts)


@primitive(lambda x: types.UniTuple(_SINGLES, 2)(x), _lower_split)
def _split(x: Lanes) -> tuple[Lanes, Lanes]:
    """x as a power of 2 and a rest within a factor of root 2 of 1."""
    bits = x.view(np.int32)
    power = (bits - _ROOT_HALF_BITS) >> 23
    return power.astype(np.float32), (bits - (power << 23)).view(np.float32)


@lane_inline
def _joined(power: Lanes, excess: Lanes) -> Lanes:
    """log(2**power * (1 + excess)), by a polynomial that is right to 2e-6 of the second part."""
    square = excess * excess
    low = multiply_add(excess, 0.333197248, -0.500012627)
    middle = multiply_add(excess, 0.204241556, -0.249041363)
    high = multiply_add(excess, 0.121924443, -0.187076324)
    tail = multiply_add(multiply_add(high, square, middle), square, low)
    return multiply_add(tail, square, multiply_add(power, _LN2, excess))


@lane_inline
def log(x: Lanes) -> Lanes:
    power, rest = _split(x)
    return _joined(power, rest - 1.0)


@lane_inline
def log1p(excess: Lanes) -> Lanes:
    power, rest = _split(excess + 1.0)
    return _joined(power, where(power == 0.0, excess, rest - 1.0))


@lane_inline
def rough_log(x: Lanes) -> Lanes:
    """Within 0.07 of the log."""
    power, rest = _split(x)
    return multiply_add(power, _LN2, rest - 1.0)
