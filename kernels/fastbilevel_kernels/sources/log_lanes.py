"""Logarithms on lanes in single precision, where a call to the C library would not vectorise."""

import math

from fastbilevel_kernels.jit import lane_inline
from fastbilevel_kernels.runtime.lanes import (
    Lanes,
    magnitude,
    multiply_add,
    root,
    split_power,
    where,
)

_LN2 = math.log(2)


@lane_inline
def _log_from_parts(power: Lanes, excess: Lanes) -> Lanes:
    """log(2**power * (1 + excess)), by a polynomial that is right to 2e-6 of the second part."""
    square = excess * excess
    low = multiply_add(excess, 0.333197248, -0.500012627)
    middle = multiply_add(excess, 0.204241556, -0.249041363)
    high = multiply_add(excess, 0.121924443, -0.187076324)
    tail = multiply_add(multiply_add(high, square, middle), square, low)
    return multiply_add(tail, square, multiply_add(power, _LN2, excess))


@lane_inline
def log(x: Lanes) -> Lanes:
    power, rest = split_power(x)
    return _log_from_parts(power, rest - 1.0)


@lane_inline
def log1p(excess: Lanes) -> Lanes:
    power, rest = split_power(excess + 1.0)
    return _log_from_parts(power, where(power == 0.0, excess, rest - 1.0))


@lane_inline
def rough_log(x: Lanes) -> Lanes:
    """Within 0.07 of the log."""
    power, rest = split_power(x)
    return multiply_add(power, _LN2, rest - 1.0)


@lane_inline
def asinh(x: Lanes) -> Lanes:
    level = log(magnitude(x) + root(multiply_add(x, x, 1.0)))
    return where(x < 0.0, 0.0 - level, level)
