"""The library's series for the bend's turns are right for every reading.

`bend` shows that there are at most three turns, where J = K' / t^2 is 0. On each piece of readings,
|J| at the library's t is bounded by a Taylor series, and |dJ/dt| is bounded from below near
that t. Their ratio bounds the distance to a true turn of the right kind.
"""

import functools
from unittest import mock

from flint import arb, arb_poly, arb_series

from fastbilevel_kernels.follower import bend as library
from fastbilevel_kernels.weights import SMOOTH_IS_LINEAR
from tools.proof.bend import slope_coefficients, slope_of_bend, weight_series
from tools.proof.intervals import between, everywhere, require, variable

GREATEST_SHIFT = 1e-5
# Of the bend at a turn, over 1 + b^2.
_GREATEST_ERROR = 1e-10
_TERMS = 5
WELL, CREST, TROUGH = range(3)


class _Reading:
    """The symbol b. The library may form b / (1 + b) or b / _LAST_CREST, and each is called v."""

    def __radd__(self, other):
        require(other == 1, "only 1 is added to b")
        return self

    def __truediv__(self, other):
        require(other is self or other == library._LAST_CREST, "b has a known divisor")
        return arb_poly([0, 1])


@functools.cache
def _polynomials():
    """Each turn's t as a polynomial in its v, which runs from 0 to 1, by the library's own code."""
    with mock.patch.multiple(library, lesser=lambda v, _: v, _TURNS=library._TURNS.astype(object)):
        return library._smooth_turns(_Reading())


def crest(b):
    return _polynomials()[CREST](arb(b) / library._LAST_CREST)


def _reading(turn, v):
    """b as a numerator and a denominator, so that it may be infinite."""
    return (v, 1 - v) if turn == WELL else (library._LAST_CREST * v, 1)


def places():
    pieces = 0
    for turn, name in enumerate(["well", "crest", "trough"]):
        holds = functools.partial(_is_at_the_turn, turn)
        pieces += everywhere(holds, 0.0, 1.0, f"the {name} is in its place, by v")
    return (
        f"the series give each turn's t within {GREATEST_SHIFT:g}, and the bend there within "
        f"{_GREATEST_ERROR:g} (1 + b^2) ({pieces:,} pieces)"
    )


def _is_at_the_turn(turn, v):
    """J is multiplied by the square of b's denominator throughout."""
    offsets = v - v.mid()
    place = _polynomials()[turn](arb_poly([v.mid(), 1]))
    near = place(offsets) + between(-GREATEST_SHIFT, GREATEST_SHIFT)
    if not near.rad() < 0.1:
        return False

    above, below = _reading(turn, v)
    t = variable(near, 5)
    term = (above - below * t) ** 2 * weight_series(t)
    steepness = slope_of_bend(term, (t * t, 6 * t, 6))[1] * (-1 if turn == CREST else 1)
    if not steepness > 0:
        return False

    at_middle, anywhere = (_slope_along(turn, place, v.mid(), at) for at in (arb(0), offsets))
    taylor = arb_poly([*(at_middle[k] for k in range(_TERMS)), anywhere[_TERMS]])
    slope = taylor(offsets).abs_upper()
    shift = slope / steepness.lower()
    error = near.abs_upper() ** 2 * slope * shift
    return shift < GREATEST_SHIFT and error < _GREATEST_ERROR * (above * above + below * below)


def _slope_along(turn, place, middle, offset):
    """J at the library's t, as a series in v about `middle` + `offset`."""
    terms = _TERMS + 1
    t0, *higher = place(arb_poly([offset, 1])).coeffs()
    step = arb_series([0, *higher[: terms - 1]], prec=terms)
    t = variable(t0, terms + 3)
    parts = slope_coefficients(weight_series(t), (t * t, 6 * t, 6), terms + 3)
    a, b, c = (part(step) for part in parts)
    above, below = _reading(turn, variable(middle + offset, terms))
    above -= below * t0
    return (a * above - 2 * b * below) * above + c * below * below


def last_fall():
    """Beyond its last crest the library ignores the fall, which starts at a greater t still."""
    start = float(crest(library._LAST_CREST)) - 2 * GREATEST_SHIFT
    require(start < SMOOTH_IS_LINEAR, "the last crest lies where sigma is not yet t")

    def barely_falls(t):
        if not t.rad() < 0.1:
            return False
        local = variable(t, 4)
        parts = slope_coefficients(weight_series(local), (local * local, 6 * local, 6), 4)
        a, b, c = (part[0] for part in parts)
        # No reading gives a lesser J than c - b^2 / a.
        return a > 0 and t * t * (b * b / a - c) * (SMOOTH_IS_LINEAR - arb(start)) < _GREATEST_ERROR

    everywhere(barely_falls, start, SMOOTH_IS_LINEAR, "the ignored fall is slight")
    return f"for b above {library._LAST_CREST:g}, the second fall is under {_GREATEST_ERROR:g}"
