"""The follower's problem in one cell, and its misfit at given rates, sensor by sensor."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fastbilevel.errors import InputError, join_names, warn
from fastbilevel.inputs.arrays import Floats
from fastbilevel.inputs.readings import as_readings
from fastbilevel.problem.blocks import UNDERSHOOT
from fastbilevel.problem.pose import (
    check_weight,
    sensor_thresholds,
    stated_thresholds,
    usable_readings,
)
from fastbilevel_kernels.status import FILL_VALUE, WEIGHT_CODES
from fastbilevel_kernels.weights import tabulate_sigma

_MOST_FOR_A_HESSIAN = 5000  # 200 MB
# An eigenvalue counts as 0 below this share of what the sensors add to it, signs aside.
_SINGULAR = 1e-12
# And a slope below this share.
_LEVEL = 1e-7


class Cell(NamedTuple):
    """Plume values of shape (sensor, rate), none negative, with the readings they must explain.

    `thresholds` is 1 for the weights that take none.
    """

    plume_values: Floats
    observed: Floats
    thresholds: Floats
    weight: str

    @classmethod
    def of(cls, plume_values: Any, observed: Floats, thresholds: Floats, weight: str) -> "Cell":
        """From a grid's values, of which the negative ones count as 0."""
        return cls(np.maximum(plume_values, 0.0, dtype=np.float64), observed, thresholds, weight)


def checked_cell(
    matrix: Any, readings: Any, weight: str, threshold: Any
) -> tuple[Cell, NDArray[np.bool_]]:
    """The cell, and which of the matrix's rows it keeps."""
    check_weight(weight)
    values = _real_array(matrix, "A")
    readings = as_readings(readings)
    if values.ndim not in (1, 2) or values.size == 0 or len(values) != len(readings):
        raise InputError(
            f"A needs a row for each of the {len(readings)} readings and a column for each rate, "
            f"not the shape {values.shape}"
        )
    names = readings.sensors or tuple(str(row) for row in range(len(readings)))
    used, observed = usable_readings(readings.values, names)
    stated = stated_thresholds(threshold, readings, names)
    thresholds = sensor_thresholds(stated[used], observed, weight)
    values = values.reshape(len(readings), -1)[used]
    unusable = (~np.isfinite(values) | (values == FILL_VALUE)).any(axis=1)
    if unusable.any():
        sensors = join_names(names[row] for row in np.flatnonzero(used)[unusable])
        raise InputError(f"A holds a missing or infinite value for sensor {sensors}")
    if values.min() < -UNDERSHOOT * values.max():
        warn(f"A holds values down to {values.min():g}; negative values count as 0")
    return Cell(np.where(values > 0, values, 0.0), observed, thresholds, weight), used


def checked_rates(rates: Any, cell: Cell) -> Floats:
    values = np.atleast_1d(_real_array(rates, "rates"))
    count = cell.plume_values.shape[1]
    if count > _MOST_FOR_A_HESSIAN:
        raise InputError(
            f"A has {count} columns, and a Hessian is built for at most {_MOST_FOR_A_HESSIAN} rates"
        )
    if values.shape != (count,):
        raise InputError(
            f"rates needs one value per column of A, {count}, not shape {values.shape}"
        )
    if not ((values >= 0) & (values < np.inf)).all():
        raise InputError(f"rates must be finite and 0 or more, not {join_names(values)}")
    return values


def _real_array(values: Any, name: str) -> Floats:
    try:
        array = np.asanyarray(values)
        if array.dtype.kind not in "fiubO":
            raise TypeError(f"its type is {array.dtype}")
        return np.asarray(np.ma.filled(array.astype(np.float64), np.nan))
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be an array of real numbers: {error}") from error


class Terms:
    """The terms g^2 of the misfit at given rates, where g = (reading - prediction) / sigma.

    This is Theorem 1 with the residual multiplied out. Each attribute has one entry a sensor, but
    `rates`, and `weighted`, which is A / sigma of shape (sensor, rate).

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
        tabulate_sigma(WEIGHT_CODES[cell.weight], t, table)
        self.blind = table[0] == 0
        value = np.where(self.blind, 1.0, table[0])
        self.slope, curvature, intercept = table[1:]
        self.sigma = value * cell.thresholds
        self.sigma_curvature = value * curvature  # sigma sigma''
        self.kinks = (t == 1) & (cell.weight == "piecewise")
        with np.errstate(over="ignore", invalid="ignore"):
            g = (cell.observed - self.predicted) / self.sigma
            self.g = g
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
        return np.sign(np.where(np.abs(eigenvalues) <= _SINGULAR, 0.0, eigenvalues)), vectors

    def curvature_signs(self, chosen: NDArray[np.bool_]) -> Floats:
        return self.curvatures(chosen)[0]

    def slope_signs(self) -> Floats:
        """The signs of the gradient, with 0 where the sensors' pulls cancel."""
        gradient = self.first @ self.weighted
        noise = _LEVEL * (np.abs(self.first) + np.abs(self.second)) @ self.weighted
        return np.sign(np.where(np.abs(gradient) <= noise, 0.0, gradient))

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
