"""The local minima of the follower in one cell, and whether a second one rivals the best."""

from typing import NamedTuple

import numpy as np

from fastbilevel.errors import InputError
from fastbilevel.inputs.arrays import Floats
from fastbilevel.rates.cell import Cell, Terms
from fastbilevel_kernels.rates.single import GREATEST_RATE, STACK_SIZE, local_minima
from fastbilevel_kernels.status import WEIGHT_CODES

_TOO_LARGE = f"the best rate is above {GREATEST_RATE:g}: use units that bring A nearer to 1"
_NO_ROWS = np.empty((0, 2))
# Two ends of descents are one minimum if no sensor's weighted residual differs by more.
_SAME_RESIDUAL = 1e-5
# A rival's misfit exceeds the best by at most this, or by this share of a best above 1. It is
# what one more reading that is 30% off would add.
_ABOUT_AS_WELL = 0.1
# Its rates differ from the best by more than this share of the larger total.
_DISTINCT = 0.1


class Minimum(NamedTuple):
    """A local minimum of the follower: one rate for each column of A, and f there."""

    rates: Floats
    misfit: float


def find_minima(cell: Cell) -> list[Minimum]:
    """For one rate every local minimum, for several those that descents from many starts reach."""
    if cell.plume_values.shape[1] == 1:
        return _minima_of_one_rate(cell)
    return _minima_of_several_rates(cell)


def best_minimum(cell: Cell) -> Minimum:
    return min(find_minima(cell), key=lambda minimum: minimum.misfit)


def rival_rate(cell: Cell, rates: Floats) -> Minimum | None:
    """The best local minimum that fits about as well as `rates` and is distinct from them."""
    if cell.weight == "constant" or (len(rates) == 1 and _has_one_minimum(cell)):
        return None
    minima = find_minima(cell)
    if len(minima) < 2:
        return None
    best = min(minimum.misfit for minimum in minima)
    rivals = []
    for other in minima:
        fits = other.misfit <= best + _ABOUT_AS_WELL * max(best, 1.0)
        distance = np.abs(other.rates - rates).sum()
        if fits and distance > _DISTINCT * max(other.rates.sum(), rates.sum()):
            rivals.append(other)
    return min(rivals, key=lambda other: other.misfit, default=None)


def _has_one_minimum(cell: Cell) -> bool:
    """Whether one rate has at most one local minimum. Counting is quicker than finding them."""
    if cell.weight in ("linear", "constant"):
        return True
    k = cell.plume_values[:, 0] / cell.thresholds
    b = cell.observed / cell.thresholds
    return local_minima(WEIGHT_CODES[cell.weight], k, b, np.empty(STACK_SIZE), _NO_ROWS) < 2


def _minima_of_one_rate(cell: Cell) -> list[Minimum]:
    k = cell.plume_values[:, 0] / cell.thresholds
    b = cell.observed / cell.thresholds
    if cell.weight in ("smooth", "piecewise"):
        stack = np.empty(STACK_SIZE)
        found = np.empty((8, 2))
        while (count := local_minima(WEIGHT_CODES[cell.weight], k, b, stack, found)) > len(found):
            found = np.empty((count, 2))
        if count:
            return [Minimum(row[:1], float(row[1])) for row in found[:count]]
    rates = np.array([_closed_form(k, b, cell.weight)])
    if not rates[0] <= GREATEST_RATE:
        raise InputError(_TOO_LARGE)
    return [Minimum(rates, Terms(cell, rates).misfit)]


def _closed_form(k: Floats, b: Floats, weight: str) -> float:
    """The Proposition for the linear weight, else least squares, safe from overflow.

    `k` holds the plume values and `b` the readings, each over its sensor's threshold.
    """
    detecting = (k > 0) & (b > 0)
    if not detecting.any() or (weight == "linear" and b[~detecting].any()):
        return 0.0
    with np.errstate(over="ignore", invalid="ignore"):
        if weight == "linear":
            fits = b[detecting] / k[detecting]
            shares = fits / fits.max()
            return float(fits.max() * (shares @ shares / shares.sum()))
        shares = k / k.max()
        return float(shares @ b / (shares @ shares) / k.max())


def _minima_of_several_rates(cell: Cell) -> list[Minimum]:
    """The least misfit comes first, and is never left out."""
    # Imported late, so that a reconstruction with one rate does not load the other kernels.
    from fastbilevel.rates.several import descend_in_cell

    rates, misfits = descend_in_cell(cell)
    if cell.weight == "constant" or misfits.min() == np.inf:
        return [Minimum(rates[0], float(misfits[0]))]
    if not np.isfinite(rates).all():
        raise InputError("the rates overflow: use units that bring A nearer to 1")
    found: list[Minimum] = []
    residuals = np.empty((0, len(cell.observed)))
    for end in _distinct_ends(rates, misfits):
        terms = Terms(cell, rates[end].copy())
        is_new = (np.abs(residuals - terms.g).max(axis=1) > _SAME_RESIDUAL).all()
        if is_new and (not found or terms.is_minimum()):
            found.append(Minimum(terms.rates, terms.misfit))
            residuals = np.vstack([residuals, terms.g])
    return found


def _distinct_ends(rates: Floats, misfits: Floats) -> list[int]:
    """One descent for each set of rates, to six digits, by rising misfit and then total rate."""
    order = np.lexsort((rates.sum(axis=1), misfits))
    mantissas, exponents = np.frexp(rates[order])
    keys = np.hstack([mantissas.round(6), exponents])
    _, firsts = np.unique(keys, axis=0, return_index=True)
    return list(order[np.sort(firsts)])
