"""Print the Chebyshev coefficients in kernels/fastbilevel_kernels/follower/bend.py."""

import mpmath
import numpy as np
from numpy.polynomial import chebyshev
from scipy.optimize import brentq

LAST_CREST = 5.5
DEGREE = 23


def bend_slope(t, b):
    """The derivative of the bend t^4 h'' + 2 t^3 h', over t^2."""

    def term(t):
        return ((b - t) / (t * mpmath.erf(t) + mpmath.exp(-t * t))) ** 2

    t = mpmath.mpf(t)
    _, first, second, third = mpmath.diffs(term, t, 3)
    return float(t * t * third + 6 * t * second + 6 * first)


def well(x):
    """The well's t over s, where s = b / (1 + b) and x = 2 s - 1."""
    s = (x + 1) / 2
    return brentq(bend_slope, 0.4 * s, 1.3 * s, args=(s / (1 - s),)) / s


def crest_and_trough(x):
    """For the reading b = LAST_CREST (x + 1) / 2."""
    b = LAST_CREST * (x + 1) / 2
    t = max(b, 0.6)
    turns = []
    for sign in (1, -1):
        while sign * bend_slope(t + 0.1, b) > 0:
            t += 0.1
        turns.append(brentq(bend_slope, t, t + 0.1, args=(b,)))
    return turns


if __name__ == "__main__":
    mpmath.mp.dps = 40
    nodes = chebyshev.chebpts1(DEGREE + 1)
    places = [[well(x), *crest_and_trough(x)] for x in nodes]
    for row in chebyshev.chebfit(nodes, np.array(places), DEGREE):
        print(f"        ({', '.join(f'{c:.8f}' for c in row)}),")
