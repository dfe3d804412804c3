"""The follower for one matrix: its local minima, and whether the best is the only one."""

import itertools
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from fastbilevel.errors import InputError, warn
from fastbilevel.inputs.arrays import Floats
from fastbilevel.inputs.readings import ReadingsLike, as_readings
from fastbilevel.problem.pose import ThresholdLike
from fastbilevel.rates.cell import Cell, Terms, checked_cell
from fastbilevel.rates.minima import Minimum, find_minima
from fastbilevel.rates.runaway import runaway_in_cell

# Misfits this near, as a share and an amount, are tied; and this near, equal up to rounding.
_TIED = (1e-7, 1e-9)
_EQUAL = (1e-12, 1e-24)
# Theorem 1 makes a term convex wherever it is below this, kinks aside.
_CONVEX_BELOW = 0.1
# The search takes time as the fourth power of the number of rates; least squares far less.
_MOST_RATES = 128
_MOST_RATES_CONSTANT = 2000
_MOST_PRINTED = 8


@dataclass(frozen=True, eq=False, repr=False)
class RateFit:
    """The rates that explain the readings best.

    Attributes
    ----------
    rates : ndarray of shape (n,)
        In reading units over the units of A.
    misfit : float
        The follower's f at `rates`.
    minima : tuple
        Every distinct local minimum found, best first, each with `rates` and `misfit`. Of equal
        ones, the least total rate comes first. A level valley counts once, by its least total.
    tied : bool
        Whether other rates fit as well: another minimum, within 1e-7 of the misfit plus 1e-9, or
        a level valley, as when A has more columns than its rank. The problem is then ill-posed:
        the least change in A or the readings can make the answer jump.
    proven : bool
        Whether `rates` is certain to be the global minimum.
    notes : tuple of str
        Reasons to doubt the rates.
    """

    rates: Floats
    misfit: float
    minima: tuple[Minimum, ...]
    tied: bool
    proven: bool
    notes: tuple[str, ...] = ()

    def __repr__(self) -> str:
        lines = [f"{'misfit':>12}  rates"]
        for rates, misfit in self.minima[:_MOST_PRINTED]:
            lines.append(f"{misfit:>12.6g}  {', '.join(f'{rate:.6g}' for rate in rates)}")
        if len(self.minima) > _MOST_PRINTED:
            lines.append(f"and {len(self.minima) - _MOST_PRINTED} more minima")
        if self.tied:
            lines.append("note: the best fit is tied, so the problem is ill-posed")
        return "\n".join([*lines, *(f"note: {note}" for note in self.notes)])


def solve_rates(
    A: ArrayLike,
    readings: ReadingsLike,
    *,
    weight: str = "smooth",
    threshold: ThresholdLike | None = 1.0,
) -> RateFit:
    """Find the rates of 0 or more that minimise the follower's misfit.

    For one rate, every local minimum is found, to full precision. For several, descents run from
    a fixed set of starts, so a minimum can be missed; `proven` says when the best cannot be.

    Parameters
    ----------
    A, readings, weight, threshold
        As for `derivatives`.

    Returns
    -------
    RateFit

    Raises
    ------
    InputError
        For more than 128 rates, or 2,000 with the constant weight.

    Warns
    -----
    InputWarning
        If a few readings, which it names, have driven the total rate to ten times what the
        strongest readings need. The rates are still the exact minimum.

    Notes
    -----
    Over rates q >= 0, this minimises::

        f(q) = sum((readings - A q)**2 / (delta sigma(A q / delta))**2)

    for the threshold delta and the weight sigma, as in `reconstruct`.

    References
    ----------
    Brännström and Persson, "Source reconstruction using a bilevel optimisation method with a
    smooth weighted distance function", arXiv:1607.04804.

    Examples
    --------
    >>> solve_rates([0.3, 0.8], [1.05, 0.0])
          misfit  rates
        0.957721  0.478212
        0.999867  3.49452
    """
    readings = as_readings(readings)
    cell, used = checked_cell(A, readings, weight, threshold)
    count = cell.plume_values.shape[1]
    most = _MOST_RATES_CONSTANT if weight == "constant" else _MOST_RATES
    if count > most:
        raise InputError(
            f"A has {count} columns, and solve_rates takes at most {most} rates with the {weight} "
            "weight; if the columns are places, pass A as the plumes to reconstruct or find_sources"
        )
    minima = _ranked(find_minima(cell))
    best, *others = minima
    terms = Terms(cell, best.rates)
    tied = any(_within(other.misfit, best.misfit, _TIED) for other in others) or _is_level(terms)
    notes = list(readings.notes)
    names = readings.sensors or range(len(used))
    sensors = [str(name) for name in itertools.compress(names, used)]
    if runaway := runaway_in_cell(cell, best.rates, sensors):
        notes.insert(0, runaway.warning(best.rates.sum()))
        warn(notes[0])
    proven = _is_proven(cell, terms)
    return RateFit(best.rates, best.misfit, tuple(minima), tied, proven, tuple(notes))


def _within(misfit: float, best: float, tolerance: tuple[float, float]) -> bool:
    share, amount = tolerance
    return misfit <= best * (1 + share) + amount


def _ranked(minima: list[Minimum]) -> list[Minimum]:
    """By misfit. Those that differ by rounding alone get one value, and go by their rates."""
    levelled: list[Minimum] = []
    for rates, misfit in sorted(minima, key=lambda minimum: minimum.misfit):
        equal = levelled and _within(misfit, levelled[-1].misfit, _EQUAL)
        levelled.append(Minimum(rates, levelled[-1].misfit if equal else misfit))

    def rank(minimum: Minimum) -> tuple[float, ...]:
        rounded_total = float(f"{minimum.rates.sum():.9e}")
        return (minimum.misfit, rounded_total, *minimum.rates)

    return sorted(levelled, key=rank)


def _is_level(terms: Terms) -> bool:
    """Whether the misfit has no curvature in some direction that keeps all rates at 0 or more."""
    if terms.misfit == np.inf:
        return True
    movable = terms.movable()
    signs, vectors = terms.curvatures(movable)
    # What each level direction does to the rates that are at 0.
    bounded = vectors[terms.rates[movable] == 0][:, signs == 0]
    if bounded.size == 0 or np.linalg.matrix_rank(bounded, tol=1e-9) < bounded.shape[1]:
        return bool((signs == 0).any())
    from scipy.optimize import linprog

    limits = np.repeat([1.0, 0.0], len(bounded))
    most = linprog(
        -bounded.sum(axis=0), np.vstack([bounded, -bounded]), limits, bounds=(None, None)
    )
    return bool(most.fun < -0.5)


def _is_proven(cell: Cell, terms: Terms) -> bool:
    """Better rates would lie where each term is below the misfit, which is a convex set.

    If the misfit is small, every term is convex all over that set, so a local minimum is global.
    """
    if len(terms.rates) == 1 or cell.weight == "constant":
        return True
    varies = cell.plume_values.any(axis=1) & ((cell.observed > 0) | (cell.weight != "linear"))
    misfit = terms.values[varies].sum()
    at_kink = (cell.observed / cell.thresholds - 1)[varies] ** 2
    kinked = cell.weight == "piecewise" and ((at_kink > 0) & (at_kink <= misfit)).any()
    return bool(misfit < _CONVEX_BELOW and not kinked and terms.is_minimum())
