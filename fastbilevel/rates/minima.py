"""The local minima of the follower in one cell."""

from typing import NamedTuple

import numpy as np

from fastbilevel.errors import InputError
from fastbilevel.inputs.arrays import Floats
from fastbilevel.rates.cell import Cell
from fastbilevel.rates.terms import Terms
from fastbilevel_kernels.rates.single import GREATEST_RATE, STACK_SIZE, local_minima

_TOO_LARGE = f"the best rate is above {GREATEST_RATE:g}: use units that bring A nearer to 1"
_NO_ROWS = np.empty((0, 2))


class Minimum(NamedTuple):
    """A local minimum of the follower: one rate for each column of A, and f there."""

    rates: Floats
    misfit: float


def find_minima(cell: Cell) -> list[Minimum]:
    """For one rate every local minimum, for several those that descents from many starts reach."""
    if cell.plume_values.shape[1] == 1:
        return _minima_of_one_rate(cell)
    # Imported late, so that a reconstruction with one rate does not load the other kernels.
    from fastbilevel.rates.multistart import distinct_minima

    return [Minimum(rates, misfit) for rates, misfit in distinct_minima(cell)]


def has_one_minimum(cell: Cell) -> bool:
    """Whether one rate has at most one local minimum. Counting is quicker than finding them."""
    if cell.weight in ("linear", "constant"):
        return True
    k = cell.plume_values[:, 0] / cell.thresholds
    b = cell.observed / cell.thresholds
    return local_minima(cell.weight_code, k, b, np.empty(STACK_SIZE), _NO_ROWS) < 2


def _minima_of_one_rate(cell: Cell) -> list[Minimum]:
    k = cell.plume_values[:, 0] / cell.thresholds
    b = cell.observed / cell.thresholds
    if cell.weight in ("smooth", "piecewise"):
        stack = np.empty(STACK_SIZE)
        found = np.empty((8, 2))
        while (count := local_minima(cell.weight_code, k, b, stack, found)) > len(found):
            found = np.empty((count, 2))
        if count:
            return [Minimum(row[:1], float(row[1])) for row in found[:count]]
    rates = np.array([_closed_form(k, b, cell.weight)])
    if not rates[0] <= GREATEST_RATE:
        raise InputError(_TOO_LARGE)
    return [Minimum(rates, Terms(cell, rates).misfit)]


def _closed_form(k: Floats, b: Floats, weight: str) -> float:
    """The Proposition for the linear weight, else least squares, safe from overflow."""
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
