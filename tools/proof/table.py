"""The table that stands in for erf and exp is right for every double from 0 to 6.

The library's own `sigma_excess` runs once for each row of its table, on an object that stands for
all the doubles that use that row. It only adds and multiplies. So without rounding its answer is a
polynomial in t, which is compared with the true function's Taylor series and its remainder. A bound
on the rounding is carried along. That bound holds whether or not a multiply-add is fused.
"""

import math

import numpy as np
from flint import arb, arb_poly

from fastbilevel_kernels.runtime import smooth_lanes
from fastbilevel_kernels.weights import SMOOTH_IS_LINEAR
from tools.proof.intervals import between, excess, require, upper, variable

GREATEST_ERROR = 1e-13
_ROUNDING = arb(2) ** -53
_UNDERFLOW = arb(2) ** -1022
_TERMS = 12


class Computed:
    """A double that is within `error` of `exact`(x), for every x in the interval `offsets`."""

    __array_ufunc__ = None  # NumPy then leaves arithmetic to this class

    def __init__(self, exact, error, offsets):
        self.exact = exact
        self.error = error
        self.offsets = offsets
        self.size = exact(offsets).abs_upper()

    def __add__(self, other):
        other = self._lifted(other)
        return self._rounded(self.exact + other.exact, self.error + other.error)

    def __mul__(self, other):
        other = self._lifted(other)
        error = self.size * other.error + other.size * self.error + self.error * other.error
        return self._rounded(self.exact * other.exact, error)

    def __neg__(self):
        return Computed(-self.exact, self.error, self.offsets)

    def __sub__(self, other):
        return self + -other

    def __rsub__(self, other):
        return -self + other

    __radd__ = __add__
    __rmul__ = __mul__

    def _lifted(self, other):
        if isinstance(other, Computed):
            return other
        return Computed(arb_poly([np.asarray(other).item()]), arb(0), self.offsets)

    def _rounded(self, exact, error):
        size = exact(self.offsets).abs_upper() + error
        return Computed(exact, error + _ROUNDING * size + _UNDERFLOW, self.offsets)


class Argument(Computed):
    """Any double t = `middle` + x from `low` to `high`, which all round to one node."""

    def __init__(self, low, high):
        self.low = low
        self.high = high
        self.middle = arb((low + high) / 2)
        offsets = between(low, high) - self.middle
        super().__init__(arb_poly([self.middle, 1]), arb(0), offsets)

    def __add__(self, other):
        if other is not smooth_lanes._ROUNDER:
            return super().__add__(other)
        # Rounding is monotonic, so what both ends give, all between them give.
        require(self.low + other == self.high + other, "one row serves the piece")
        return np.array([self.low + other])


def _pieces():
    """Ranges of doubles that each use one row, and together hold all from 0 to 6."""
    rounder = smooth_lanes._ROUNDER
    low = 0.0
    while low <= SMOOTH_IS_LINEAR:
        rounded = low + rounder
        high = rounded - rounder + math.ulp(rounder) / 2
        if high + rounder != rounded:  # the tie goes to the next node
            high = math.nextafter(high, 0)
        yield Argument(low, min(high, SMOOTH_IS_LINEAR))
        low = math.nextafter(high, math.inf)


def _true_series(at):
    """sigma - t, 1 - sigma' and sigma''."""
    series = excess(variable(at, _TERMS + 3))
    return series, -series.derivative(), series.derivative().derivative()


def errors():
    greatest = [arb(0)] * 3
    rows = 0
    for t in _pieces():
        rows += 1
        at_middle = _true_series(t.middle)
        anywhere = _true_series(t.middle + t.offsets)
        for k, computed in enumerate(smooth_lanes.sigma_excess(t)):
            taylor = arb_poly([at_middle[k][power] for power in range(_TERMS)])
            remainder = anywhere[k][_TERMS].abs_upper() * t.offsets.abs_upper() ** _TERMS
            error = (computed.exact - taylor)(t.offsets).abs_upper() + remainder + computed.error
            claim = f"derivative {k} is within {GREATEST_ERROR:g} from t = {t.low} to {t.high}"
            require(error < GREATEST_ERROR, claim)
            greatest[k] = greatest[k].max(error)
    value, slope, curvature = (f"{upper(error):.1e}" for error in greatest)
    return (
        f"the table gives sigma - t within {value}, 1 - sigma' within {slope} and sigma'' within "
        f"{curvature}, rounding included ({rows} rows)"
    )
