"""How much wider the errors must be taken, where the best fit shows that they are not as stated."""

import math

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from fastbilevel.problem.blocks import read_block
from fastbilevel.problem.error_model import LogFit, log_fit
from fastbilevel.problem.pose import Problem

# Independent errors correlate by more than this over the root of their count once in 100 fits.
_CHANCE_CORRELATION = 3.0


def fit_in_cell(problem: Problem, index: tuple[int, ...]) -> LogFit:
    """The best fit in one cell; its shift is the log rate."""
    box = tuple(slice(k, k + 1) for k in index)
    block = read_block(problem.plumes, problem.rows, box, problem.selection)
    plumes = block.values[block.rows, block.start].astype(np.float64)
    return log_fit(problem.observed, problem.thresholds, plumes)


def error_inflation(problem: Problem, fit: LogFit, noise: float) -> tuple[float, list[str]]:
    """A factor on `noise` from the best cell's residuals, with a note for each cause."""
    factor = 1.0
    notes = []
    if fit.exceeds(noise):
        factor = fit.scatter / noise
        notes.append(
            f"no cell fits one source at noise {noise:g}, so the region is drawn for the observed "
            f"scatter of {fit.scatter:.2g}: check the sensors and the wind, or look for a second "
            "source"
        )
    count = len(fit.residuals)
    if problem.positions is None or count <= _CHANCE_CORRELATION**2:
        return factor, notes
    correlation = _neighbour_correlation(problem.positions[fit.informative], fit.residuals)
    if correlation > _CHANCE_CORRELATION / math.sqrt(count):
        # The effective size of a sample in which each error follows its neighbour's.
        independent = max(count * (1 - correlation) / (1 + correlation), 1.0)
        factor *= math.sqrt(count / independent)
        notes.append(
            f"neighbouring sensors err alike (correlation {correlation:.2f}), so {count} readings "
            f"count as {independent:.0f} and the region is widened: better plumes would narrow it"
        )
    return factor, notes


def _neighbour_correlation(positions: NDArray[np.float64], errors: NDArray[np.float64]) -> float:
    """Between each error and that of the nearest other sensor."""
    placed = np.isfinite(positions).all(axis=1)
    positions = positions[placed]
    errors = errors[placed]
    if len(errors) < 2 or np.ptp(errors) < 1e-4:  # an exact fit leaves only rounding
        return 0.0
    nearest = KDTree(positions).query(positions, 2)[1]
    others = np.where(nearest[:, 0] == np.arange(len(errors)), nearest[:, 1], nearest[:, 0])
    errors = errors - errors.mean()
    return float(errors @ errors[others] / (errors @ errors))
