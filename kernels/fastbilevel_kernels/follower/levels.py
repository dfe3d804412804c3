"""Where one sensor's term stays below a level: the inverse of g(t) = (b - t) / sigma(t)."""

import math

from fastbilevel_kernels.jit import lane_helper
from fastbilevel_kernels.runtime.lanes import greater, lesser
from fastbilevel_kernels.runtime.smooth_lanes import smooth_sigma
from fastbilevel_kernels.weights import CONSTANT, LINEAR, SMOOTH, SMOOTH_IS_LINEAR

# Every interval is widened by this share, far more than its rounding error.
_MARGIN = 1e-9
_BISECTIONS = 10


@lane_helper
def prediction_range(weight: int, b: float, level: float) -> tuple[float, float]:
    """An interval that holds every t >= 0 whose term is at most `level`. It may end at inf."""
    reach = math.sqrt(level) * (1.0 + _MARGIN)
    return _solve(weight, b, reach) * (1.0 - _MARGIN), _solve(weight, b, -reach) * (1.0 + _MARGIN)


@lane_helper
def _solve(weight: int, b: float, g: float) -> float:
    """The t at which g(t) = `g`, or 0 or inf if none; any error is away from b."""
    if weight == CONSTANT:
        return greater(b - g, 0.0)
    if g <= -1.0:
        return math.inf
    if weight == LINEAR:
        return b / (1.0 + g)
    if g >= b:
        return 0.0
    piecewise = b - g if b - g < 1.0 else b / (1.0 + g)
    if weight != SMOOTH or piecewise >= SMOOTH_IS_LINEAR:
        return piecewise
    # max(1, t) <= sigma <= 1 + t brackets the root.
    inner = piecewise
    outer = lesser((b - g) / (1.0 + g), SMOOTH_IS_LINEAR)
    for _ in range(_BISECTIONS):
        middle = 0.5 * (inner + outer)
        if abs(b - middle) < abs(g) * smooth_sigma(middle)[0]:
            inner = middle
        else:
            outer = middle
    return outer
