"""Arb's intervals. A comparison of two is true only if it holds for all their points."""

from flint import arb, arb_series, ctx

ctx.prec = 128
ctx.cap = 24  # the most terms of a Taylor series
_NARROWEST = 2.0**-30


class NotProved(Exception):
    """A claim is false, or the intervals are too wide to show it."""


def require(holds, claim):
    if not holds:
        raise NotProved(claim)


def between(low, high):
    return arb(low).union(arb(high))


def variable(at, terms):
    """The series of `at` + x. A function of it gives its Taylor coefficients, for all of `at`."""
    return arb_series([at, 1], prec=terms)


def sigma(t):
    """The smooth weight as it is defined, of an interval or a series."""
    return t * t.erf() + (-t * t).exp()


def excess(t):
    """sigma - t, in a form that does not cancel."""
    return (-t * t).exp() - t * t.erfc()


def everywhere(holds, low, high, claim):
    """Halve [low, high] until `holds(interval)` on each piece. Returns the number of pieces."""
    pieces = 0
    waiting = [(low, high)]
    while waiting:
        start, end = waiting.pop()
        if holds(between(start, end)):
            pieces += 1
            continue
        require(end - start > _NARROWEST, f"{claim}, near {start:.9g}")
        middle = (start + end) / 2
        waiting += [(middle, end), (start, middle)]
    return pieces


def upper(interval):
    """The greatest magnitude in an interval, as a float that is fit only for printing."""
    return float(interval.abs_upper())
