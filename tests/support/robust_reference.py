"""The robust misfit and its minima, slowly and obviously."""

import itertools

import numpy as np
from scipy.optimize import minimize

RATES = np.exp(np.arange(-12, 12, 0.4))


def misfit(readings, knees, predicted, censored=False, scale=1.0):
    """`predicted` may have leading axes."""
    gaps = np.arcsinh(readings / knees) - np.arcsinh(predicted / knees)
    gaps = np.where(censored & (gaps > 0), 0.0, gaps) / scale
    return np.log(1 + gaps**2).sum(axis=-1)


def best_rates(readings, knees, plumes, *options):
    """A scan of all combinations of rates, then a simplex. `plumes` is (source, reading)."""
    grid = np.array(list(itertools.product(RATES, repeat=len(plumes))))
    start = grid[misfit(readings, knees, grid @ plumes, *options).argmin()]
    simplex = np.log(start) + 0.2 * np.eye(len(start) + 1, len(start))
    found = minimize(
        lambda logs: misfit(readings, knees, np.exp(logs) @ plumes, *options),
        np.log(start),
        method="Nelder-Mead",
        options={"xatol": 1e-4, "fatol": 1e-8, "initial_simplex": simplex},
    )
    return found.fun, np.exp(found.x)


def best_cells(readings, knees, table, count):
    """The least misfit of any `count` columns of `table`, and those columns."""
    sets = itertools.combinations(range(table.shape[1]), count)
    return min((best_rates(readings, knees, table[:, cells].T)[0], cells) for cells in sets)
