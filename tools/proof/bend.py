"""The bend has at most one local maximum, for every reading b and over all t > 0.

A term is h = (b - t)^2 w with w = 1 / sigma^2, and its bend is K = t^4 h'' + 2 t^3 h'. So

    J = K' / t^2 = t^2 h''' + 6 t h'' + 6 h' = A b^2 - 2 B b + C,

where A, B and C depend on t alone. Let P = A B' - B A', Q = A C' - C A' and R = B C' - C B'. Three
inequalities in t are checked:

1. Q^2 < 4 P R. The difference is the resultant of J and dJ/dt as quadratics in b. Since it is
   negative, J has two real roots at each t, and dJ/dt vanishes at neither.
2. P > 0. At a root, dJ/dt times dJ/db is -2 (P b^2 - Q b + R), which by 1 and 2 is negative. So
   each root rises with t, and K has a maximum only at the root where dJ/db > 0, which is
   (B + sqrt(B^2 - A C)) / A.
3. A is not 0, or B < 0. So that root is finite and continuous for all t.

A continuous rising function takes the value b at most once. Hence K has at most one maximum, the
crest, with at most one minimum on either side, the well and the trough.

Measuring b from another origin or in other units changes none of the three, and nor does a positive
factor on J. Nor does taking 1 / t^2 off w, since (b - t)^2 / t^2 has the constant bend 2 b^2.
"""

from flint import arb, arb_series

from tools.proof.intervals import between, everywhere, excess, sigma, variable

_TERMS = 5  # dJ/dt needs four derivatives of h
_FAR_START = 1.5
_FAR_END = 6.0
_TAIL = 1 / 32  # the greatest 1 / t^2 of the tail, which so overlaps the rest


def shape():
    claim = "the roots of the bend's slope rise"
    pieces = everywhere(_holds_at, 0.0, _FAR_END, claim)
    tail = everywhere(_holds_in_the_tail, 0.0, _TAIL, f"{claim} in the tail, by 1 / t^2")
    return (
        "for every reading, the bend has at most one maximum on all t > 0 "
        f"({pieces:,} pieces up to {_FAR_END:g}, and {tail} of 1 / t^2 beyond)"
    )


def weight_series(t):
    """w, or far from 0 the little that is left of it without 1 / t^2. Both give the same J."""
    if t[0] > _FAR_START:
        return _less_inverse_square(t, excess(t), 1)
    return 1 / sigma(t) ** 2


def _holds_at(t0):
    if not t0.rad() < 0.1:  # a divisor's interval might hold 0
        return False
    t = variable(t0, _TERMS)
    return _holds(weight_series(t), (t * t, 6 * t, 6), from_zero=t0.contains(0))


def _holds_in_the_tail(p):
    """For all t0 with 1 / t0^2 in `p`, which may reach 0. The variable is x = 2 t0 (t - t0)."""
    x = variable(0, _TERMS)
    ratio = 1 + x * p / 2  # t / t0
    bell = (-x - x * x * p / 4).exp()  # exp(-t^2) / exp(-t0^2)
    # sqrt(pi) t0 exp(t0^2) erfc(t0) lies between any two successive sums of its asymptotic series.
    scaled_erfc = 1 - p / 2 + between(0, 0.75) * p * p
    scaled_excess = bell - ratio * (scaled_erfc - bell.integral()) / arb.pi().sqrt()
    start = arb(_TAIL).rsqrt()
    unit = between(0, (-start * start).exp() / start)  # exp(-t0^2) / t0
    weight = _less_inverse_square(ratio, scaled_excess, unit)
    return _holds(weight, (ratio * ratio, 3 * p * ratio, 1.5 * p * p))


def _less_inverse_square(t, above, unit):
    """(1 / sigma^2 - 1 / t^2) / `unit`, where sigma = t + `unit` times `above`."""
    return -above * (2 * t + unit * above) / (t * (t + unit * above)) ** 2


def _holds(weight, factors, from_zero=False):
    a, b, c = slope_coefficients(weight, factors, _TERMS)
    p = a[0] * b[1] - b[0] * a[1]
    q = a[0] * c[1] - c[0] * a[1]
    r = b[0] * c[1] - c[0] * b[1]
    # A is 0 at t = 0, since w is even, so there its slope shows that it is not 0 beyond.
    finite = a[1] < 0 if from_zero else a[0] < 0 or a[0] > 0 or b[0] < 0
    return q * q < 4 * p * r and p > 0 and finite


def slope_coefficients(weight, factors, terms):
    """A, B and C as series, with b measured from the point about which they are taken."""
    x = arb_series([0, 1], prec=terms)
    return [slope_of_bend(part, factors) for part in (weight, x * weight, x * x * weight)]


def slope_of_bend(term, factors):
    """J: the sum of `factors` times the third, second and first derivatives of the term."""
    first = term.derivative()
    second = first.derivative()
    derivatives = second.derivative(), second, first
    return sum(factor * part for factor, part in zip(factors, derivatives, strict=True))
