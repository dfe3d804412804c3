"""Sigma on lanes. The smooth one comes from a table, since erf and exp do not vectorise."""

import math

import numpy as np

from fastbilevel_kernels.jit import lane_inline
from fastbilevel_kernels.runtime.lanes import (
    Lanes,
    bit_pattern,
    bits,
    lesser,
    look_up,
    multiply_add,
    splat,
    where,
)
from fastbilevel_kernels.weights import CURVATURE_AT_ZERO, SLOPE_FACTOR, SMOOTH_IS_LINEAR

# Below this the smooth sigma equals 1 in double precision.
SMOOTH_IS_ONE = 1e-8

# exp(-t^2) and erfc(t) at steps of 1/128, and zeros where sigma is t.
_NODES = np.arange(0, SMOOTH_IS_LINEAR, 2.0**-7)
_TABLE = np.array([*((math.exp(-t * t), math.erfc(t)) for t in _NODES), (0.0, 0.0)])
# Adding this rounds t to a node, and leaves the node's number in the lowest bits.
_ROUNDER = 2.0**45
_PER_ROOT_PI = 1.0 / math.sqrt(math.pi)


@lane_inline
def sigma_excess(t: Lanes) -> tuple[Lanes, Lanes, Lanes]:
    """sigma - t, 1 - sigma' and sigma'' for t from 0 to 6, where all three are exactly 0."""
    rounded = t + _ROUNDER
    node = rounded - _ROUNDER
    node_gaussian, node_erfc = look_up(_TABLE, bit_pattern(rounded))
    step = t - node
    rise_of_square = step * (t + node)
    series = multiply_add(
        multiply_add(rise_of_square, -1.0 / 120.0, 1.0 / 24.0), rise_of_square, -1.0 / 6.0
    )
    series = multiply_add(multiply_add(series, rise_of_square, 0.5), rise_of_square, -1.0)
    gaussian = multiply_add(series, node_gaussian * rise_of_square, node_gaussian)
    # erfc falls by the integral of the Gaussian: the trapezoid rule, corrected by the slopes.
    third = step * (1.0 / 3.0)
    ends = multiply_add(gaussian, multiply_add(third, t, 1.0), node_gaussian * (1.0 - third * node))
    erfc = multiply_add(ends, step * -_PER_ROOT_PI, node_erfc)
    t_gaussian = t * gaussian
    return (
        gaussian - t * erfc,
        multiply_add(t_gaussian, SLOPE_FACTOR, erfc),
        multiply_add(t_gaussian, t * (2.0 * SLOPE_FACTOR), gaussian * CURVATURE_AT_ZERO),
    )


@lane_inline
def smooth_sigma(t: float) -> tuple[float, float, float]:
    """Sigma and its two derivatives for one t >= 0, several times faster than by erf and exp."""
    excess, slope_deficit, curvature = sigma_excess(lesser(t, SMOOTH_IS_LINEAR))
    return t + excess, 1.0 - slope_deficit, curvature


@lane_inline
def sigma_on_lanes(
    t: Lanes, band_start: float, band_end: float
) -> tuple[Lanes, Lanes, Lanes, Lanes]:
    """Sigma, its two derivatives and sigma - t sigma', which is kept apart because it would cancel.

    Sigma is 1 below `band_start`, t from `band_end` on, and the smooth one between. So an empty
    band gives the other weights.
    """
    flat = t < band_start
    sigma = where(flat, 1.0, t)
    slope = where(flat, 0.0, 1.0)
    curvature = splat(0.0)
    intercept = where(flat, 1.0, 0.0)
    in_band = where(flat, band_end, lesser(t, band_end))
    if bits(in_band < band_end):
        excess, slope_deficit, curvature = sigma_excess(in_band)
        sigma += excess
        slope -= slope_deficit
        intercept += multiply_add(t, slope_deficit, excess)
    return sigma, slope, curvature, intercept
