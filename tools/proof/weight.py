"""The smooth sigma's constants, its two ends, and the chords above its square.

With c = 2 - 2 / sqrt(pi) and k = 2 / sqrt(pi) - c,

    sigma' = erf(t) - c t exp(-t^2),    sigma'' = (k + 2 c t^2) exp(-t^2).

Both c and k are positive. So sigma' rises from 0 to 1, while sigma - t and sigma - t sigma' fall
to 0.
"""

from flint import arb

from fastbilevel_kernels import weights
from fastbilevel_kernels.leader import sum_test
from fastbilevel_kernels.runtime import smooth_lanes
from tools.proof.intervals import between, everywhere, excess, require, sigma, upper, variable
from tools.proof.table import GREATEST_ERROR

_ROUNDING = 2.0**-53
_C = 2 - 2 / arb.pi().sqrt()
_K = 2 / arb.pi().sqrt() - _C


def constants():
    require(_C > 0 and _K > 0, "sigma is convex")
    require(abs(weights.SLOPE_FACTOR - _C) < 4 * _ROUNDING, "SLOPE_FACTOR is c")
    require(abs(weights.CURVATURE_AT_ZERO - _K) < 4 * _ROUNDING, "CURVATURE_AT_ZERO is k")
    require(sigma(arb(1)) ** 2 < 1.5, "sigma^2 < 1.5 up to t = 1")
    return "sigma is convex, and its derivatives have the right coefficients"


def ends():
    # Near 0 the search meets the derivatives only as t sigma' and t^2 sigma''.
    t = between(0, smooth_lanes.SMOOTH_IS_ONE)
    curvature = 2 * sigma(variable(t, 3))[2]
    near_zero = curvature * t * t  # bounds sigma - 1 and t sigma' too, as sigma'(0) = 0
    require(near_zero < _ROUNDING, "sigma is 1 below SMOOTH_IS_ONE")

    # sigma - t and 1 - sigma' fall for all t, and sigma'' falls from t = 1 on.
    t = arb(weights.SMOOTH_IS_LINEAR)
    beyond = excess(variable(t, 3))
    require(t >= 1 and beyond[0] < _ROUNDING * t, "sigma is t from SMOOTH_IS_LINEAR on")
    derivatives = abs(beyond[1]).max(2 * beyond[2])
    require(derivatives < GREATEST_ERROR, "sigma' is 1 and sigma'' is 0 from SMOOTH_IS_LINEAR on")
    return (
        f"sigma is 1 below {smooth_lanes.SMOOTH_IS_ONE:g} and t from {weights.SMOOTH_IS_LINEAR:g} "
        f"on, to double precision; beyond, its derivatives are within {upper(derivatives):.1e}"
    )


def chords():
    k1, c2, k2, c3 = map(arb, sum_test.SMOOTH_CHORDS)

    def below_a_chord(t):
        # The first chord touches at 0, in value and slope, so there the curvatures decide.
        if t < 0.25 and (sigma(variable(between(0, t), 3)) ** 2)[2] < k1:
            return True
        return any(_below(t, height, slope) for height, slope in [(1, k1), (c2, k2), (c3, 1)])

    end = weights.SMOOTH_IS_LINEAR
    pieces = everywhere(below_a_chord, 0.0, end, "sigma^2 is below a chord")
    # sigma^2 - t^2 = (sigma - t) (sigma + t) < (2 t + 1) exp(-t^2), which falls from t = 1 on.
    require((2 * end + 1) * (-(arb(end) ** 2)).exp() < c3, "sigma^2 is below the last chord")
    return f"sigma^2 lies below the screen's three chords for all t ({pieces} pieces and the tail)"


def _below(t, height, slope):
    """Whether sigma^2 < height + slope t^2, by the mean value theorem about the middle of `t`."""

    def gap(at):
        return sigma(at) ** 2 - height - slope * at * at

    return gap(t.mid()) + gap(variable(t, 2))[1] * (t - t.mid()) < 0
