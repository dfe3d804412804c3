"""Errors that are normal in the logarithm: the test of whether one source explains the readings."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fastbilevel.errors import InputError
from fastbilevel.problem.defaults import default_threshold
from fastbilevel.problem.pose import Problem

# A prediction below this share of the threshold counts as that share. Models are wrong by
# decades in a plume's fringe, and one faint reading there must not veto a cell.
FLOOR = 1 / 3
# The share of correct fits that the test may call too poor.
FALSE_ALARMS = 0.01
_LEAST_NOISE, _GREATEST_NOISE = 1e-4, 10.0


@dataclass(frozen=True, eq=False)
class LogFit:
    """The log residuals at the best rate in one cell, of the sensors that are `informative`.

    Those are the sensors at which the reading or the prediction reaches the threshold.
    `shift` is the log of the best factor on the predictions.
    """

    residuals: NDArray[np.float64]
    informative: NDArray[np.bool_]
    shift: float

    @property
    def freedom(self) -> int:
        return max(len(self.residuals) - 1, 1)

    @property
    def scatter(self) -> float:
        """The noise that the residuals suggest."""
        return math.sqrt(float(self.residuals @ self.residuals) / self.freedom)

    def exceeds(self, noise: float) -> bool:
        """Whether the scatter is too large for `noise`, by a chi-squared test."""
        from scipy.special import chdtri

        limit = float(chdtri(self.freedom, FALSE_ALARMS))
        return self.freedom * self.scatter**2 > limit * noise**2


def checked_noise(noise: Any, name: str = "noise", least: float = _LEAST_NOISE) -> float:
    """The standard deviation of the log error, as a number."""
    try:
        number = float(noise)
    except (TypeError, ValueError):
        number = math.nan
    if not least <= number <= _GREATEST_NOISE:
        raise InputError(
            f"{name} must be between {least:g} and {_GREATEST_NOISE:g}, not {noise!r}: "
            "it is the standard deviation of the log error, so 30% is 0.3"
        )
    return number


def detection_limits(problem: Problem) -> NDArray[np.float64]:
    """The thresholds; for a weight that takes none, the default."""
    if problem.threshold is None:
        return np.full(len(problem.observed), default_threshold(problem.observed))
    return problem.thresholds


def log_fit(
    observed: NDArray[np.float64], limits: NDArray[np.float64], predicted: NDArray[np.float64]
) -> LogFit:
    """Compare the readings with `predicted` times the factor that suits them best."""
    detected = observed >= limits
    targets = np.log(np.maximum(observed, limits))
    floors = np.log(np.where(detected, FLOOR, 1.0) * limits)
    logs = np.log(np.maximum(predicted, np.finfo(float).tiny))

    # Between two shifts that lift a prediction off its floor, the sum of squares is a parabola.
    order = np.argsort(floors - logs)
    knees, exact = (floors - logs)[order], (targets - logs)[order]
    counts, sums = np.arange(1, len(order) + 1), np.cumsum(exact)
    shifts = np.clip(sums / counts, knees, np.append(knees[1:], np.inf))
    lifted = np.cumsum(exact**2 - (targets - floors)[order] ** 2)
    shift = shifts[np.argmin(lifted - 2 * shifts * sums + counts * shifts**2)]
    errors = targets - np.maximum(logs + shift, floors)
    informative = detected | (errors < 0)
    return LogFit(errors[informative], informative, float(shift))
