"""Readings so far from what the others agree on that they would veto the right cells."""

import numpy as np
from numpy.typing import NDArray

from fastbilevel.problem.blocks import blocks
from fastbilevel.problem.pose import Problem
from fastbilevel.problem.search_limits import searched_dimensions
from fastbilevel.uncertainty.robust_misfit import RobustMisfit

# In standard deviations. A normal error is so large once in two million readings.
STRAY = 5.0
_SD_PER_MEDIAN = 1.4826
_BLOCK_CELLS = 1 << 18


def stray_readings(problem: Problem, noise: float) -> NDArray[np.bool_]:
    """Those far from the robust fit, if enough detections remain to show that they are."""
    misfit = RobustMisfit(problem.observed, problem.thresholds)
    least = np.inf
    predicted = None
    for block in blocks(problem, "checking", _BLOCK_CELLS):
        fits = misfit.fit(block, fine=False)
        k = int(fits.misfits.argmin())
        if fits.misfits[k] < least:
            least = fits.misfits[k]
            predicted = fits.rates[-1, k] * block.values[block.rows, block.start + k].clip(0)
    if predicted is None:
        return np.zeros(len(problem.rows), bool)
    residuals = np.abs(misfit.residuals(predicted))
    detected = problem.observed >= problem.thresholds
    telling = detected | (predicted >= problem.thresholds)
    scatter = _SD_PER_MEDIAN * np.median(residuals[telling]) if telling.any() else 0.0
    strays = residuals > STRAY * max(noise, scatter)
    spare = (detected & ~strays).sum() - (searched_dimensions(problem) + 1)
    return strays & (spare > strays.sum())
