"""How the best rates in a cell respond to its input, and whether the misfit is convex there."""

from dataclasses import dataclass

import numpy as np

from fastbilevel.inputs.arrays import Floats
from fastbilevel.rates.cell import Cell, Terms


@dataclass(frozen=True, eq=False)
class Sensitivity:
    """The derivatives of the best rate, with the source held in its cell.

    A rate of 0 has the derivatives 0: it is taken to stay on its bound. All are NaN where the
    minimum is not strict or lies on a kink, since the rate has no derivative there. The linear
    weight also has none for a sensor that neither reads nor sees anything.

    Attributes
    ----------
    readings : ndarray of shape (sensor,)
        In rate units over reading units. With n > 1 components the shape is (n, sensor), and
        ``readings[j, i]`` is the derivative of rate j to reading i.
    plumes : ndarray of shape (sensor,)
        In rate units over plume units. With n > 1 components the shape is (n, sensor, n), and
        ``plumes[j, i, k]`` is the derivative of rate j to sensor i's plume for component k.
    """

    readings: Floats
    plumes: Floats


def locally_convex(cell: Cell, rates: Floats) -> bool:
    """Whether f is strictly convex here, in the rates that the bound at 0 does not hold."""
    terms = Terms(cell, rates)
    return terms.is_smooth and bool((terms.curvature_signs(terms.movable()) > 0).all())


def sensitivity(cell: Cell, rates: Floats, rate_scale: float = 1.0) -> Sensitivity:
    """Differentiate the condition that the gradient is 0.

    `rates` are the follower's answer in the kernels' units; `rate_scale` gives the user's.
    """
    terms = Terms(cell, rates)
    m, n = cell.plume_values.shape
    free = rates > 0
    to_readings = np.zeros((n, m))
    to_plumes = np.zeros((n, m, n))
    if not (terms.is_smooth and (terms.curvature_signs(free) > 0).all()):
        to_readings[:] = np.nan
        to_plumes[:] = np.nan
    elif free.any():
        columns, sizes = terms.columns(free)
        inverse = np.linalg.inv(columns.T @ (terms.second[:, None] * columns)) / sizes[:, None]
        response = inverse @ columns.T / terms.sigma
        to_readings[free] = response * 2 * (1 + 2 * terms.g * terms.slope)
        to_readings[:, terms.blind] = np.nan
        # A plume value moves the prediction, and is also a factor of the gradient.
        direct = np.zeros((len(sizes), n))
        direct[:, free] = inverse / sizes
        to_plumes[free] = -(response * terms.second)[:, :, None] * rates
        to_plumes[free] -= direct[:, None, :] * (terms.first / terms.sigma)[:, None]
    if n == 1:
        to_readings = to_readings[0]
        to_plumes = to_plumes[0, :, 0]
    return Sensitivity(to_readings * rate_scale, to_plumes * rate_scale)
