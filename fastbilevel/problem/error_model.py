"""How readings differ from their predictions: by factors, some of which they share.

`plausible_region`, `find_sources` and the test of a poor fit all take their errors from here.
"""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fastbilevel.errors import InputError
from fastbilevel.problem.pose import Problem, default_threshold

# A prediction below this share of the threshold counts as that share. Models are wrong by
# decades in a plume's fringe, and one faint reading there must not veto a cell.
FLOOR = 1 / 3
# The share of correct fits that the test may call too poor.
FALSE_ALARMS = 0.01
SD_PER_MEDIAN = 1.4826  # of normal errors: their standard deviation over their median size
_LEAST_NOISE = 1e-4
_GREATEST_NOISE = 10.0
_HIGHEST_LEVEL = 0.9999


@dataclass(frozen=True)
class ErrorModel:
    """The errors of readings and plumes. docs/finding-sources.md says where each is from."""

    noise: float = 0.3  # of the log of one reading, before the fit has shown it
    common_noise: float = 0.0  # of the log of a factor on all readings
    by_model: float = 0.0  # the correlation of any two errors
    by_sensor: float = 0.0  # and what they add to it if they are one sensor's,
    by_stretch: float = 0.0  # or from one stretch of time
    fringe: float = 0.0  # errors are relative only above this share of a high reading
    turn: float = 0.0  # of the vane, in degrees
    widening: float = 0.0  # of the log of a plume's width
    wide_share: float = 0.0  # of the gas, which in a short period does not follow the vane
    displacement: float = 0.0  # of the source, as a share of its distance from the sensors
    least_displacement: float = 0.0  # and in metres, for the size of a piece of equipment
    # The prior density of the place falls as distance**-distance_slope far from the sensors.
    distance_slope: float = 0.0
    # The prior density of the log rate falls as rate**-rate_slope. Without that, a cell that the
    # sensors barely see would be as likely as any, at an absurd rate.
    rate_slope: float = 0.05

    def common_factors(self, count: int) -> NDArray[np.float64]:
        """Equally likely values of the factor that all readings share, from the least up."""
        from scipy.special import ndtri

        return np.exp(self.common_noise * ndtri((np.arange(count) + 0.5) / count))


TRUSTED_PLUMES = ErrorModel()
# Stored plumes cannot be turned, so the error of their direction displaces the source instead.
STORED_PLUMES = ErrorModel(
    noise=0.6,
    common_noise=0.3,
    by_model=0.01,
    by_sensor=0.05,
    by_stretch=0.05,
    fringe=0.4,
    displacement=0.05,
    rate_slope=0.4,
)
OPEN_TERRAIN = replace(
    STORED_PLUMES,
    noise=0.5,
    fringe=0.3,
    turn=6.0,
    widening=0.25,
    displacement=0.015,
    least_displacement=2.0,
    distance_slope=2.0,
    rate_slope=0.5,
)
# In a few minutes the wind at a mast is not quite that along the plume.
SHORT_PERIODS = replace(OPEN_TERRAIN, wide_share=0.2, least_displacement=4.0)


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


def checked_level(level: Any) -> float:
    try:
        if 0 < float(level) <= _HIGHEST_LEVEL:
            return float(level)
    except (TypeError, ValueError):
        pass
    raise InputError(
        f"level must be above 0 and at most {_HIGHEST_LEVEL}, such as 0.9 for 90%, not {level!r}"
    )


def noise_below_zero(excess: NDArray[np.float64]) -> float:
    """The standard deviation of the noise that the negative readings show, if there are two."""
    below = excess[excess < 0]
    return float(-np.median(below) * SD_PER_MEDIAN) if len(below) > 1 else 0.0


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
    knees = (floors - logs)[order]
    exact = (targets - logs)[order]
    counts = np.arange(1, len(order) + 1)
    sums = np.cumsum(exact)
    shifts = np.clip(sums / counts, knees, np.append(knees[1:], np.inf))
    lifted = np.cumsum(exact**2 - (targets - floors)[order] ** 2)
    shift = shifts[np.argmin(lifted - 2 * shifts * sums + counts * shifts**2)]
    errors = targets - np.maximum(logs + shift, floors)
    informative = detected | (errors < 0)
    return LogFit(errors[informative], informative, float(shift))
