"""The follower's misfit as the paper writes it, and brute-force minima. Slow on purpose."""

import itertools

import mpmath
import numpy as np
from scipy.optimize import minimize, minimize_scalar
from scipy.special import erf

WEIGHTS = ("smooth", "piecewise", "linear", "constant")


def exact_sigma(mu, weight, threshold):
    t = mu / threshold
    if weight == "smooth":
        return threshold * (t * mpmath.erf(t) + mpmath.exp(-t * t))
    return {"piecewise": max(mu, threshold), "linear": mu, "constant": 1}[weight]


def exact_misfit(matrix, readings, rates, weight, thresholds):
    """In mpmath's working precision."""
    total = 0
    for row, reading, threshold in zip(matrix, readings, thresholds, strict=True):
        mu = mpmath.fdot(row, rates)
        total += ((reading - mu) / exact_sigma(mu, weight, threshold)) ** 2
    return total


def misfit(matrix, readings, rates, weight, threshold):
    """For rates of shape (..., n)."""
    with np.errstate(all="ignore"):
        mu = np.asarray(rates) @ matrix.T
        t = mu / threshold
        if weight == "smooth":
            sigma = threshold * (t * erf(t) + np.exp(-t * t))
        else:
            sigma = {"piecewise": np.maximum(mu, threshold), "linear": mu, "constant": 1}[weight]
        terms = ((readings - mu) / sigma) ** 2
    return np.where((readings == 0) & (weight == "linear"), 1.0, terms).sum(axis=-1)


def scanned_minima(column, readings, weight, threshold):
    """(rate, misfit) at each clear dip of a dense scan in the log of one rate."""
    seen = column > 0
    ends = np.concatenate([readings[seen], np.broadcast_to(threshold, len(column))[seen]])
    ends = ends / np.tile(column[seen], 2)
    logs = np.arange(np.log(ends[ends > 0].min()) - 25, np.log(ends.max()) + 1, 0.01)

    def f(log):
        return misfit(column[:, None], readings, np.exp(log)[..., None], weight, threshold)

    values = f(logs)
    dips = np.minimum(values[:-2], values[2:]) >= values[1:-1]
    dips &= np.maximum(values[:-2], values[2:]) > values[1:-1] * (1 + 1e-11)
    found = []
    for k in np.flatnonzero(dips):
        options = {"bounds": (-0.01, 0.01), "options": {"xatol": 1e-12}}
        best = minimize_scalar(lambda x, k=k: f(logs[k + 1] + x), **options)
        found.append((np.exp(logs[k + 1] + best.x), best.fun))
    return found


def brute_force(matrix, readings, weight, threshold, points=20_000, descents=6):
    """The least misfit for several rates.

    It tries a grid in log rate and every way to fit k sensors exactly with k rates, and descends
    from the best of these with no derivatives.
    """
    m, n = matrix.shape
    axes = []
    for column in matrix.T:
        fits = readings[column * readings > 0] / column[column * readings > 0]
        count = int(points ** (1 / n)) - 1
        axes.append([0, *np.geomspace(fits.min() / 100, fits.max(), count)] if fits.size else [0])
    trials = [np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, n)]
    for k in range(1, min(m, n) + 1):
        sensors = np.array(list(itertools.combinations(range(m), k)))
        for chosen in itertools.combinations(range(n), k):
            systems = matrix[:, chosen][sensors]
            regular = np.linalg.slogdet(systems)[0] != 0
            rates = np.zeros((regular.sum(), n))
            targets = readings[sensors[regular]][..., None]
            rates[:, chosen] = np.linalg.solve(systems[regular], targets)[..., 0]
            trials.append(rates[((rates >= 0) & (rates < np.inf)).all(axis=1)])

    least = np.inf
    for rates in (trials[0], np.vstack(trials[1:])):
        values = np.nan_to_num(misfit(matrix, readings, rates, weight, threshold), nan=np.inf)
        for start in rates[np.argsort(values)[: descents // 2]]:
            least = min(least, _descend(matrix, readings, weight, threshold, start))
    return least


def _descend(matrix, readings, weight, threshold, start):
    sizes = (matrix / np.maximum(matrix @ start, np.maximum(readings, threshold))[:, None]).max(0)
    sizes[sizes == 0] = 1.0

    def f(scaled):
        return min(misfit(matrix, readings, np.abs(scaled) / sizes, weight, threshold), 1e100)

    bounds = [(0, None)] * len(start)
    end = minimize(f, start * sizes, method="L-BFGS-B", bounds=bounds, options={"ftol": 1e-13})
    return min(f(end.x), f(start * sizes))
