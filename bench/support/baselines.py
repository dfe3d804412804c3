"""What the library is measured against: one read of the plumes, and three plain solvers.

Each solver searches the log of the rate between the least and the greatest reading over plume
value, to 1e-8, and returns the misfit of the one minimum that it finds.
"""

import math

import numpy as np
from numba import njit, prange
from scipy import optimize, special
from scipy.optimize import elementwise

_TOLERANCE = 1e-8
_GOLDEN = (math.sqrt(5) - 1) / 2


@njit(parallel=True, fastmath={"reassoc"}, cache=True)
def read_once(values):
    """Sum all values, vectorised and on all threads: the cost of merely looking at them."""
    flat = values.reshape(-1)
    piece = 1 << 16
    total = 0.0
    for k in prange((flat.size + piece - 1) // piece):
        part = flat[k * piece : (k + 1) * piece]
        subtotal = values.dtype.type(0)
        for at in range(part.size):
            subtotal += part[at]
        total += subtotal
    return total


@njit(error_model="numpy", cache=True)
def _misfit(values, cell, readings, thresholds, log_rate):
    rate = math.exp(log_rate)
    total = 0.0
    for i in range(len(readings)):
        threshold = thresholds[i]
        t = rate * max(values[i, cell], 0.0) / threshold
        total += ((readings[i] / threshold - t) / (t * math.erf(t) + math.exp(-t * t))) ** 2
    return total


@njit(error_model="numpy", cache=True)
def _bracket(values, cell, readings):
    low, high = math.inf, -math.inf
    for i in range(len(readings)):
        if values[i, cell] > 0 and readings[i] > 0:
            log_rate = math.log(readings[i] / values[i, cell])
            low, high = min(low, log_rate), max(high, log_rate)
    return (low, high) if low <= high else (0.0, 0.0)


@njit(parallel=True, error_model="numpy", cache=True)
def golden_search(values, readings, thresholds):
    misfits = np.empty(values.shape[1])
    for cell in prange(values.shape[1]):
        low, high = _bracket(values, cell, readings)
        left, right = high - _GOLDEN * (high - low), low + _GOLDEN * (high - low)
        at_left = _misfit(values, cell, readings, thresholds, left)
        at_right = _misfit(values, cell, readings, thresholds, right)
        while high - low > _TOLERANCE:
            if at_left < at_right:
                high, right, at_right = right, left, at_left
                left = high - _GOLDEN * (high - low)
                at_left = _misfit(values, cell, readings, thresholds, left)
            else:
                low, left, at_left = left, right, at_right
                right = low + _GOLDEN * (high - low)
                at_right = _misfit(values, cell, readings, thresholds, right)
        misfits[cell] = min(at_left, at_right)
    return misfits


def _array_misfit(log_rate, readings, thresholds, *plumes):
    total = 0.0
    for reading, threshold, plume in zip(readings, thresholds, plumes, strict=True):
        t = np.exp(log_rate) * plume / threshold
        total = total + ((reading / threshold - t) / (t * special.erf(t) + np.exp(-t * t))) ** 2
    return total


def find_minimum(values, readings, thresholds):
    """SciPy's vectorised solver, from a bracket that its own search finds."""

    def misfit(log_rate, *plumes):
        return _array_misfit(log_rate, readings, thresholds, *plumes)

    plumes = tuple(np.maximum(values, 0).astype(float))
    with np.errstate(all="ignore"):
        marks = np.log(np.where(values > 0, readings[:, None] / np.array(plumes), np.nan))
        low, high = np.fmin.reduce(marks) - 1, np.fmax.reduce(marks) + 1
        found = elementwise.bracket_minimum(
            misfit, (low + high) / 2, xmin=low, xmax=high, args=plumes
        )
        tolerances = {"xatol": _TOLERANCE, "xrtol": 0}
        result = elementwise.find_minimum(misfit, found.bracket, args=plumes, tolerances=tolerances)
    return np.fmin(result.f_x, np.min(found.f_bracket, axis=0))


def minimize_scalar(values, readings, thresholds):
    """SciPy's bounded Brent search in a Python loop, on the compiled misfit."""
    return np.array(
        [
            optimize.minimize_scalar(
                lambda log_rate, cell=cell: _misfit(values, cell, readings, thresholds, log_rate),
                bounds=_bracket(values, cell, readings),
                options={"xatol": _TOLERANCE},
            ).fun
            for cell in range(values.shape[1])
        ]
    )
