"""The four weights and one sensor's term of the misfit, for scalars.

Everything is in thresholds: b is the reading and t the prediction, each over the threshold. The
term is g^2 with g = (b - t) / sigma(t). The constant weight takes a threshold of 1.

"The paper", here and in the other kernels, is Brännström and Persson, "Source reconstruction using
a bilevel optimisation method with a smooth weighted distance function", arXiv:1607.04804.
docs/internals.md corrects its smooth sigma.
"""

import math

import numpy as np
from numpy.typing import NDArray

from fastbilevel_kernels.jit import kernel, lane_inline
from fastbilevel_kernels.status import CONSTANT, PIECEWISE, SMOOTH

# From here on the smooth sigma equals t in double precision.
SMOOTH_IS_LINEAR = 6.0
# The coefficients in the smooth sigma's derivatives.
SLOPE_FACTOR = 2.0 * (1.0 - 1.0 / math.sqrt(math.pi))
CURVATURE_AT_ZERO = 2.0 / math.sqrt(math.pi) - SLOPE_FACTOR


@lane_inline
def sigma(weight: int, t: float) -> tuple[float, float, float]:
    """Sigma and its first two derivatives; at the piecewise kink, those from the right."""
    if weight == SMOOTH and t < SMOOTH_IS_LINEAR:
        gaussian = math.exp(-t * t)
        erf = math.erf(t)
        curvature = gaussian * (CURVATURE_AT_ZERO + 2.0 * SLOPE_FACTOR * t * t)
        return t * erf + gaussian, erf - SLOPE_FACTOR * t * gaussian, curvature
    if weight == CONSTANT or (weight == PIECEWISE and t < 1.0):
        return 1.0, 0.0, 0.0
    return t, 1.0, 0.0


@lane_inline
def sigma_and_intercept(weight: int, t: float) -> tuple[float, float, float, float]:
    """Sigma, its two derivatives, and sigma - t sigma', which falls from 1 to 0."""
    value, slope, curvature = sigma(weight, t)
    if curvature > 0.0:
        # The difference would cancel to noise as the smooth sigma nears its asymptote.
        ct2 = SLOPE_FACTOR * t * t
        return value, slope, curvature, curvature * (1.0 + ct2) / (CURVATURE_AT_ZERO + 2.0 * ct2)
    return value, slope, curvature, 1.0 - slope


@kernel
def tabulate_sigma(weight: int, t: NDArray[np.float64], out: NDArray[np.float64]) -> None:
    """Write `sigma_and_intercept` of each t to a column of `out`, of shape (4, len(t))."""
    for i in range(len(t)):
        out[0, i], out[1, i], out[2, i], out[3, i] = sigma_and_intercept(weight, t[i])


@lane_inline
def term(sigmas: tuple[float, float, float], b: float, t: float) -> tuple[float, float, float]:
    """The term and its first two derivatives in t, from sigma and its own. Sigma is above 0.

    This is the paper's Theorem 1 with the residual multiplied out, to be finite at a perfect fit.
    """
    s, s1, s2 = sigmas
    g = (b - t) / s
    # 1 + g sigma', arranged so that it does not cancel where t is far above b.
    g1 = -(s - t * s1 + b * s1) / s / s
    g2 = -(2.0 * g1 * s1 + g * s2) / s
    return g * g, 2.0 * g * g1, 2.0 * (g1 * g1 + g * g2)
