"""The four weights and one sensor's term of the misfit, for scalars.

Everything is in thresholds: b is the reading and t the prediction, each over the threshold. The
term is g^2 with g = (b - t) / sigma(t). The constant weight takes a threshold of 1.

"The paper", here and in the other kernels, is Brännström and Persson, "Source reconstruction using
a bilevel optimisation method with a smooth weighted distance function", arXiv:1607.04804.
docs/internals.md corrects its smooth sigma.
"""

import math

from fastbilevel_kernels.jit import lane_inline
from fastbilevel_kernels.status import CONSTANT, LINEAR, PIECEWISE, SMOOTH

# From here on the smooth sigma equals t in double precision.
SMOOTH_IS_LINEAR = 6.0
# The coefficients in the smooth sigma's derivatives.
SLOPE_FACTOR = 2.0 * (1.0 - 1.0 / math.sqrt(math.pi))
CURVATURE_AT_ZERO = 2.0 / math.sqrt(math.pi) - SLOPE_FACTOR


@lane_inline
def sigma(weight: int, t: float) -> tuple[float, float, float]:
    """Sigma and its first two derivatives; at the piecewise kink, those from the right."""
    if weight == SMOOTH and t < SMOOTH_IS_LINEAR:
        bell = math.exp(-t * t)
        erf = math.erf(t)
        curvature = bell * (CURVATURE_AT_ZERO + 2.0 * SLOPE_FACTOR * t * t)
        return t * erf + bell, erf - SLOPE_FACTOR * t * bell, curvature
    if weight == CONSTANT or (weight == PIECEWISE and t < 1.0):
        return 1.0, 0.0, 0.0
    return t, 1.0, 0.0


@lane_inline
def term(weight: int, b: float, t: float) -> tuple[float, float, float]:
    """The term and its first two derivatives in t.

    This is the paper's Theorem 1 with the residual multiplied out, to be finite at a perfect fit.
    """
    if weight == LINEAR and b == 0.0:
        return 1.0, 0.0, 0.0
    if weight == LINEAR and t == 0.0:
        return math.inf, -math.inf, math.inf
    return term_with(sigma(weight, t), b, t)


@lane_inline
def term_with(sigmas: tuple[float, float, float], b: float, t: float) -> tuple[float, float, float]:
    """`term`, from sigma and its two derivatives at t."""
    s, s1, s2 = sigmas
    g = (b - t) / s
    # 1 + g sigma', arranged so that it does not cancel where t is far above b.
    g1 = -(s - t * s1 + b * s1) / s / s
    g2 = -(2.0 * g1 * s1 + g * s2) / s
    return g * g, 2.0 * g * g1, 2.0 * (g1 * g1 + g * g2)
