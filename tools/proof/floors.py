"""The fitted bounds on a term's curvature and slope hold for every reading, at every t.

From t = 6 on the library takes sigma to be t. There the bend is 2 b^2, above every floor, and a
term's slope in log t is at most 1/2.
"""

from flint import arb

from fastbilevel_kernels.follower import bend as library
from fastbilevel_kernels.follower import predictions
from fastbilevel_kernels.weights import SMOOTH_IS_LINEAR
from tools.proof import turns
from tools.proof.intervals import between, everywhere, require, sigma, variable


def curvature():
    """K / t^2 is above the well's floor, or else it is past the crest and above the trough's."""
    require(min(library.WELL_FLOOR) > 0, "the well's floor deepens with b")
    pieces = everywhere(_above_the_floors, 0.0, SMOOTH_IS_LINEAR, "K / t^2 is above its floors")
    return f"K / t^2 is above its floors for every reading and every t ({pieces:,} pieces)"


def _above_the_floors(t):
    """With b = t s / (1 - s), all readings lie in 0 <= s <= 1, and

    (1 - s)^2 K / t^4 = square s^2 - 2 cross s (1 - s) + fixed (1 - s)^2.
    """
    if not t.rad() < 0.1:
        return False
    w = 1 / sigma(variable(t, 3)) ** 2
    slope = t * w[1]
    second = 2 * t * t * w[2]
    square = (second + 2 * slope).lower()
    cross = (second + 4 * slope + 2 * w[0]).upper()
    fixed = (second + 6 * slope + 6 * w[0]).lower()
    least_t = t.lower().max(0)

    def form(s, added):
        """A lower bound with `added` s^2, by the expansion about the middle of `s`."""
        leading = square + added + 2 * cross + fixed
        linear = -2 * (cross + fixed)
        middle = s.mid()
        step = s - middle
        value = (leading * middle + linear) * middle + fixed
        return value + (2 * leading * middle + linear + leading * step) * step

    def holds(s):
        low = s.lower().max(0)
        least_b = least_t * low / (1 - low)
        depth, deepening, deepest = library.WELL_FLOOR
        if form(s, (depth + deepening * least_b).min(deepest)) > 0:
            return True
        if not s < 1:
            return False
        b = t * s / (1 - s)
        rise, start = library.TROUGH_FLOOR
        if not (b < library._LAST_CREST and form(s, 0) * t * t > (rise * b - start) * (1 - s) ** 2):
            return False
        # The true crest rises with b, and the library's is near it.
        return t > turns.crest(b.upper()) + 2 * turns.GREATEST_SHIFT

    # Pieces of s need be no narrower than that of t, which is halved if this fails.
    return _on_all_pieces(holds, 0.0, 1.0, float(t.rad()))


def _on_all_pieces(holds, low, high, narrowest):
    if holds(between(low, high)):
        return True
    middle = (low + high) / 2
    if high - low < narrowest or not holds(arb(middle)):
        return False
    return all(_on_all_pieces(holds, *half, narrowest) for half in [(low, middle), (middle, high)])


def slopes():
    steepest = predictions._STEEPEST_RISE
    growth = predictions.NEAR_GROWTH

    def gentle(t):
        # t h' = 2 G (1 - G sigma') t / sigma, where G = (t - b) / sigma is at most t / sigma.
        value, slope = (sigma(variable(t, 2))[k] for k in range(2))
        most = t / value
        if 2 * most * slope < 1:  # then it rises with G
            return 2 * most * most * (1 - most * slope) < steepest
        return slope > 0 and most / (2 * slope) < steepest

    def below_parabola(t):
        if t < 0.05:  # they touch at 0, in value and slope
            return sigma(variable(between(0, t), 3))[2] < growth
        return sigma(t) < 1 + growth * t * t

    end = SMOOTH_IS_LINEAR
    require(steepest > 0.5 and growth > 0.25, "both hold where sigma is t")
    everywhere(gentle, 0.0, end, "no term rises faster than _STEEPEST_RISE")
    everywhere(below_parabola, 0.0, end, "sigma is below 1 + NEAR_GROWTH t^2")
    everywhere(lambda t: 2 * sigma(variable(t, 3))[2] < 1, 0.0, end, "sigma' is below t")
    return f"t h' < {steepest:g}, sigma <= 1 + {growth:g} t^2 and sigma' <= t, for every t"
