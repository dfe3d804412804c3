"""A slow, obvious follower and leader. Nothing here is shared with the library."""

import numpy as np
from scipy.special import erf

WEIGHTS = ("smooth", "piecewise", "linear", "constant")
# Extended precision, where the platform has it, keeps d / a finite for any double a.
WIDE = np.longdouble


def misfit(a, d, rate, weight, threshold):
    """f for plume values `a` of shape (sensor, cell) at `rate` of shape (cell, trial)."""
    total = 0.0
    for plume, reading, delta in zip(a, d, np.broadcast_to(threshold, len(d)), strict=True):
        with np.errstate(all="ignore"):
            mu = np.minimum(np.maximum(plume, 0)[:, None] * rate, 1e140).astype(float)
            t = mu / delta
            sigma = {
                "smooth": lambda t=t, delta=delta: delta * (t * erf(t) + np.exp(-t * t)),
                "piecewise": lambda t=t, delta=delta: delta * np.maximum(t, 1),
                "linear": lambda mu=mu: mu,
                "constant": lambda: 1.0,
            }[weight]()
            is_limit = weight == "linear" and reading == 0
            total = total + (np.ones_like(mu) if is_limit else ((reading - mu) / sigma) ** 2)
    return total


def follower(a, d, weight, threshold=1.0, points=49):
    """The least misfit of each cell, and its rate, by a dense scan and zooms on its dips."""
    a, d = np.asarray(a, float), np.asarray(d, float)
    step = max(1, 2**21 // (len(d) * points * 2))
    parts = [
        _scan(a[:, k : k + step], d, weight, threshold, points) for k in range(0, a.shape[1], step)
    ]
    return tuple(np.concatenate(part) for part in zip(*parts, strict=True))


def _scan(a, d, weight, threshold, points):
    a = a.astype(WIDE) if (a[a > 0] < 1e-200).any() else a
    rates = _trial_rates(a, d, threshold, points)
    values = misfit(a, d, rates, weight, threshold)
    padded = np.pad(values, ((0, 0), (1, 1)), constant_values=np.inf)
    dips = np.where((values <= padded[:, :-2]) & (values <= padded[:, 2:]), values, np.inf)
    cell = np.arange(a.shape[1])
    best_rate, best = np.zeros(len(cell), a.dtype), values[:, 0].copy()
    for at in np.argsort(dips, axis=1, kind="stable")[:, :4].T:
        low = rates[cell, np.maximum(at - 2, 0)]
        high = rates[cell, np.minimum(at + 2, rates.shape[1] - 1)]
        for _ in range(16):
            zoom = low[:, None] + (high - low)[:, None] * np.linspace(0, 1, 9)
            found = misfit(a, d, zoom, weight, threshold)
            k = found.argmin(axis=1)
            low, high = zoom[cell, np.maximum(k - 1, 0)], zoom[cell, np.minimum(k + 1, 8)]
        lower = found[cell, k] < best
        best_rate, best = np.where(lower, zoom[cell, k], best_rate), np.fmin(found[cell, k], best)
    solid = np.isnan(a).any(axis=0)
    with np.errstate(over="ignore"):
        return np.where(solid, np.nan, best_rate.astype(float)), np.where(solid, np.nan, best)


def _trial_rates(a, d, threshold, points):
    """0, a fan of rates about each place where a term changes, and an even scan across them all."""
    delta = np.broadcast_to(threshold, len(d))
    with np.errstate(all="ignore"):
        marks = np.concatenate([d[:, None] / a, delta[:, None] / a]).T
        typical = np.nanmax(np.where((marks > 0) & (marks < np.inf), marks, 0), axis=1)
        typical = np.where(typical > 0, typical, 1)[:, None]
        marks = np.where((marks > 0) & (marks < np.inf), marks, typical)
        fans = marks[:, :, None] * np.exp(
            np.linspace(-3, 3, points) + np.arange(marks.shape[1])[:, None] * 1e-3
        )
        least, most = np.log(marks.min(axis=1) * 1e-12), np.log(marks.max(axis=1) * 30)
        across = np.exp(least[:, None] + (most - least)[:, None] * np.linspace(0, 1, 4 * points))
    return np.sort(np.hstack([0 * typical, fans.reshape(len(marks), -1), across]), axis=1)


def leader(rate, misfit, penalty):
    """The index of the first cell with the least objective."""
    with np.errstate(invalid="ignore"):
        objective = misfit + penalty * rate
    return np.unravel_index(np.where(np.isnan(objective), np.inf, objective).argmin(), rate.shape)
