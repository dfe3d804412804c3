"""Theorem 1 for a user's matrix: the misfit's derivatives, and where it is locally convex."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fastbilevel.inputs.arrays import Floats
from fastbilevel.inputs.readings import ReadingsLike
from fastbilevel.problem.pose import ThresholdLike
from fastbilevel.rates.cell import Terms, checked_cell, checked_rates

Verdict = Literal["convex", "concave", "undecided"]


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


@dataclass(frozen=True, eq=False)
class Convexity:
    """The curvature of the follower's misfit at one point.

    Attributes
    ----------
    theorem : {"convex", "concave", "undecided"}
        Strictly convex if every eta is above 0, strictly concave if every eta is below 0, both
        only if `full_rank`. The condition is sufficient, not necessary.
    hessian : {"convex", "concave", "saddle", "undecided"}
        From the signs of the Hessian's eigenvalues. It is undecided where the Hessian is
        singular with no two eigenvalues of opposite sign, or does not exist.
    eta, alpha, beta : ndarray of shape (m,)
        With r the reading less the prediction, ``eta = (1/r - alpha) * (1/r - beta)``, which is
        +inf at a perfect fit. Alpha and beta are in 1 over reading units. All three are NaN at
        a kink, where sigma is 0, and for a missing reading.
    full_rank : bool
        Whether the columns of A are independent.
    kinks : ndarray of bool, shape (m,)
        Where the prediction equals the threshold of the piecewise weight. The theorem is then
        undecided, and so is the Hessian unless each such sensor fits exactly.
    """

    theorem: Verdict
    hessian: Verdict | Literal["saddle"]
    eta: Floats
    alpha: Floats
    beta: Floats
    full_rank: bool
    kinks: NDArray[np.bool_]


def convexity(
    A: ArrayLike,
    readings: ReadingsLike,
    rates: ArrayLike,
    *,
    weight: str = "smooth",
    threshold: ThresholdLike | None = 1.0,
) -> Convexity:
    """Say whether the follower's misfit is convex or concave near `rates`.

    Parameters
    ----------
    A, readings, rates, weight, threshold
        As for `derivatives`.

    Returns
    -------
    Convexity
        The verdicts of Theorem 1 and of the Hessian, with eta, alpha and beta for each sensor.

    Notes
    -----
    With the residuals r, and sigma and its derivatives taken at the predictions::

        hessian     = 2 A.T @ diag(r**2 eta / sigma**2) @ A
        eta         = (1/r - alpha) (1/r - beta)
        alpha, beta = (-2 sigma' -+ sqrt(sigma'**2 + sigma sigma'')) / sigma

    References
    ----------
    Brännström and Persson, "Source reconstruction using a bilevel optimisation method with a
    smooth weighted distance function", arXiv:1607.04804, Theorem 1.

    Examples
    --------
    >>> A, readings = [[1, 0], [0, 1], [1, 1]], [1, 1, 5 / 3]
    >>> check = fb.convexity(A, readings, [1.4, 1.3], weight="linear")
    >>> check.theorem, check.hessian
    ('undecided', 'convex')
    """
    cell, used = checked_cell(A, readings, weight, threshold)
    terms = Terms(cell, checked_rates(rates, cell))
    root = np.sqrt(terms.slope**2 + terms.sigma_curvature)
    with np.errstate(divide="ignore", over="ignore", invalid="ignore"):
        residuals = cell.observed - terms.predicted
        eta = terms.second / 2 / residuals / residuals
        alpha_beta = (np.array([-root, root]) - 2 * terms.slope) / terms.sigma
    undefined = terms.kinks | terms.blind
    table = np.full((3, len(used)), np.nan)
    kinks = np.zeros(len(used), bool)
    table[:, used] = np.where(undefined, np.nan, [eta, *alpha_beta])
    kinks[used] = terms.kinks
    full_rank = _has_full_rank(cell.plume_values)
    theorem = _verdict(terms.second) if full_rank and not undefined.any() else "undecided"
    eta, alpha, beta = table
    return Convexity(theorem, _hessian_verdict(terms), eta, alpha, beta, full_rank, kinks)


def _hessian_verdict(terms: Terms) -> Verdict | Literal["saddle"]:
    if not terms.is_smooth:
        return "undecided"
    signs = terms.curvature_signs(np.ones(terms.weighted.shape[1], bool))
    return "saddle" if signs.min() < 0 < signs.max() else _verdict(signs)


def _verdict(curvatures: Floats) -> Verdict:
    if (curvatures > 0).all():
        return "convex"
    return "concave" if (curvatures < 0).all() else "undecided"


def _has_full_rank(matrix: Floats) -> bool:
    """Plume values span many decades, so rows and columns are brought to one size first."""
    for axis in (0, 1):
        peaks = matrix.max(axis=axis, keepdims=True)
        matrix = matrix / np.where(peaks > 0, peaks, 1.0)
    return bool(np.linalg.matrix_rank(matrix) == matrix.shape[1])
