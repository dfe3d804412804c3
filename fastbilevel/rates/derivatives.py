"""The follower's misfit with its gradient and Hessian: Theorem 1."""

import numpy as np
from numpy.typing import ArrayLike

from fastbilevel.inputs.arguments import ReadingsLike, ThresholdLike
from fastbilevel.inputs.arrays import Floats
from fastbilevel.rates.cell import checked_cell, checked_rates
from fastbilevel.rates.terms import Terms


def derivatives(
    A: ArrayLike,
    readings: ReadingsLike,
    rates: ArrayLike,
    *,
    weight: str = "smooth",
    threshold: ThresholdLike | None = 1.0,
) -> tuple[float, Floats, Floats]:
    """The misfit ``f = sum((readings - A @ rates)**2 / sigma(A @ rates)**2)`` and its derivatives.

    They are finite at a perfect fit. At a kink of the piecewise weight, where a prediction equals
    its threshold, they are those on the side of the larger prediction.

    Parameters
    ----------
    A : array of shape (m, n), or (m,) for one rate
        The reading that a unit of each rate causes at each sensor. Negative values count as 0.
    readings : sequence of m numbers, or Readings
        In the order of the rows. A sensor whose reading is NaN is left out, with a warning.
    rates : array of shape (n,)
        0 or more, in reading units over the units of `A`.
    weight : {"smooth", "piecewise", "linear", "constant"}
    threshold : float, sequence of m floats, or None
        The paper's delta, in reading units. None chooses it as `reconstruct` does.

    Returns
    -------
    f : float
        Infinite under the linear weight if a reading above 0 is predicted as 0; the derivatives
        are then NaN.
    gradient : ndarray of shape (n,)
    hessian : ndarray of shape (n, n)

    Notes
    -----
    With sigma and its derivatives taken at the predictions, ``g = (readings - A q) / sigma`` and
    ``u = 1 + g sigma'``::

        gradient = A.T @ (-2 g u / sigma)
        hessian  = A.T @ diag(2 (u**2 + 2 g u sigma' - g**2 sigma sigma'') / sigma**2) @ A

    References
    ----------
    Brännström and Persson, "Source reconstruction using a bilevel optimisation method with a
    smooth weighted distance function", arXiv:1607.04804, Theorem 1.

    Examples
    --------
    >>> fb.derivatives([1.0, 2.0], [2.0, 4.0], [1.0], weight="linear")
    (2.0, array([-8.]), array([[32.]]))
    """
    cell, _ = checked_cell(A, readings, weight, threshold)
    terms = Terms(cell, checked_rates(rates, cell))
    count = cell.plume_values.shape[1]
    if terms.misfit == np.inf:
        return np.inf, np.full(count, np.nan), np.full((count, count), np.nan)
    hessian = terms.weighted.T @ (terms.second[:, None] * terms.weighted)
    return terms.misfit, terms.first @ terms.weighted, (hessian + hessian.T) / 2
