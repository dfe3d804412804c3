"""The follower for several rates by SciPy's L-BFGS-B, as a careful user would write it."""

import numpy as np
from scipy.optimize import minimize, nnls
from scipy.special import erf

SLOPE_FACTOR = 2 * (1 - 1 / np.sqrt(np.pi))


def sigma_and_slope(t, weight):
    if weight == "smooth":
        bell, error = np.exp(-t * t), erf(t)
        return t * error + bell, error - SLOPE_FACTOR * t * bell
    floor = 1.0 if weight == "piecewise" else 1e-100
    return np.maximum(t, floor), t > floor


def misfit_and_gradient(rates, matrix, b, weight):
    t = matrix @ rates
    sigma, slope = sigma_and_slope(t, weight)
    g = (b - t) / sigma
    return g @ g, (-2 * g * (1 + g * slope) / sigma) @ matrix


def descend(matrix, b, weight, start, **options):
    """Rates and misfit, with an analytic gradient, in variables scaled to order 1 at the start."""
    sigma = sigma_and_slope(np.maximum(matrix @ start, b), weight)[0]
    sizes = (matrix / sigma[:, None]).max(axis=0)
    sizes[sizes == 0] = 1.0
    result = minimize(
        misfit_and_gradient,
        start * sizes,
        args=(matrix / sizes, b, weight),
        jac=True,
        method="L-BFGS-B",
        bounds=[(0, None)] * len(start),
        options=options,
    )
    return result.x / sizes, misfit_and_gradient(result.x, matrix / sizes, b, weight)[0]


def lbfgsb(plume_values, readings, threshold, weight="smooth"):
    """One descent from the non-negative least squares fit that is weighted by the readings.

    That fit alone leaves faintly seen sensors unexplained, on a plateau that no descent leaves.
    So its multiples that fit one sensor each are tried too, and the best is the start.
    """
    matrix, b = np.maximum(plume_values, 0, dtype=np.float64) / threshold, readings / threshold
    scale = np.maximum(b, 1.0)
    weighted = matrix / scale[:, None]
    sizes = weighted.max(axis=0)
    sizes[sizes == 0] = 1.0
    fit = (nnls(weighted / sizes, b / scale, maxiter=1000)[0] + 1e-3) / sizes
    t = matrix @ fit
    multiples = np.append(b[t * b > 0] / t[t * b > 0], 1.0)
    trials = np.outer(multiples, t)
    with np.errstate(over="ignore"):
        misfits = (((b - trials) / sigma_and_slope(trials, weight)[0]) ** 2).sum(axis=1)
    return descend(matrix, b, weight, fit * multiples[misfits.argmin()])
