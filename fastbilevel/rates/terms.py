"""Theorem 1, sensor by sensor, with the residual multiplied out."""

import numpy as np
from numpy.typing import NDArray

from fastbilevel.inputs.arrays import Floats
from fastbilevel.rates.cell import Cell
from fastbilevel_kernels.rates.shape import tabulate

# An eigenvalue counts as 0 below this share of what the sensors add to it, signs aside.
_SINGULAR = 1e-12
# And a slope below this share.
_LEVEL = 1e-7


class Terms:
    """The terms g^2 of the misfit at given rates, where g = (reading - prediction) / sigma.

    Sigma and its derivatives are in reading units. A term's first and second derivatives in the
    prediction are ``first / sigma`` and ``second / sigma**2``, so `first` and `second` are free
    of units. `blind` marks a sigma of 0, which only the linear weight has; there `sigma` holds 1
    and the derivatives 0. At a kink the derivatives are those from above.
    """

    def __init__(self, cell: Cell, rates: Floats) -> None:
        self.rates = rates
        self.predicted = cell.plume_values @ rates
        t = self.predicted / cell.thresholds
        table = np.empty((4, len(t)))
        tabulate(cell.weight_code, t, table)
        self.blind = table[0] == 0
        value = np.where(self.blind, 1.0, table[0])
        self.slope, curvature, intercept = table[1:]
        self.sigma = value * cell.thresholds
        self.sigma_curvature = value * curvature  # sigma sigma''
        self.kinks = (t == 1) & (cell.weight == "piecewise")
        with np.errstate(over="ignore", invalid="ignore"):
            self.g = g = (cell.observed - self.predicted) / self.sigma
            # 1 + g sigma', arranged so that it does not cancel far above the reading.
            lever = intercept / value + cell.observed / self.sigma * self.slope
            self.values = np.where(self.blind, np.where(cell.observed > 0, np.inf, 1.0), g * g)
            self.first = np.where(self.blind, 0.0, -2 * g * lever)
            second = 2 * (lever * (lever + 2 * g * self.slope) - g * g * self.sigma_curvature)
            self.second = np.where(self.blind, 0.0, second)
            self.weighted = cell.plume_values / self.sigma[:, None]

    @property
    def misfit(self) -> float:
        return float(self.values.sum())

    @property
    def is_smooth(self) -> bool:
        """Whether f is finite with two derivatives. A sensor that fits exactly has no kink."""
        return bool(np.isfinite(self.misfit) and not self.g[self.kinks].any())

    def columns(self, chosen: NDArray[np.bool_]) -> tuple[Floats, Floats]:
        """Columns of A / sigma, scaled so that the Hessian is of order 1, and their divisors."""
        columns = self.weighted[:, chosen]
        sizes = np.hypot.reduce(columns * np.sqrt(np.abs(self.second))[:, None], axis=0)
        sizes[sizes == 0] = 1.0
        return columns / sizes, sizes

    def curvatures(self, chosen: NDArray[np.bool_]) -> tuple[Floats, Floats]:
        """The signs of the scaled Hessian's eigenvalues in the chosen rates, and its vectors."""
        columns, _ = self.columns(chosen)
        eigenvalues, vectors = np.linalg.eigh(columns.T @ (self.second[:, None] * columns))
        return np.sign(eigenvalues) * (np.abs(eigenvalues) > _SINGULAR), vectors

    def curvature_signs(self, chosen: NDArray[np.bool_]) -> Floats:
        return self.curvatures(chosen)[0]

    def slope_signs(self) -> Floats:
        """The signs of the gradient, with 0 where the sensors' pulls cancel."""
        gradient = self.first @ self.weighted
        noise = _LEVEL * (np.abs(self.first) + np.abs(self.second)) @ self.weighted
        return np.sign(gradient) * (np.abs(gradient) > noise)

    def movable(self) -> NDArray[np.bool_]:
        """The rates that the bound at 0 does not hold: those above it, or with no slope there."""
        return (self.rates > 0) | (self.slope_signs() <= 0)

    def is_minimum(self) -> bool:
        """Whether the necessary conditions of the first and the second order hold."""
        if not self.is_smooth:
            return False
        slopes = self.slope_signs()
        free = self.rates > 0
        level = (slopes >= 0).all() and not slopes[free].any()
        return bool(level and (self.curvature_signs(free) >= 0).all())
