"""Rates that a few readings have driven far up: the signs of it in one cell, and what to say.

A reading that is predicted far too high costs at most 1, and one that is predicted too low up to
(reading / threshold)**2. So one reading that the plumes cannot explain can buy a rate that
overshoots the others. Such a fit gives up some readings, and only then is it checked against a
cautious fit.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from fastbilevel.errors import join_names
from fastbilevel.inputs.arrays import Floats
from fastbilevel.problem.defaults import PenaltyRule
from fastbilevel.rates.cell import Cell
from fastbilevel.rates.minima import find_minima
from fastbilevel.rates.terms import Terms

# A rate has run away if it is this many times that of the cautious fit.
RUNAWAY_FACTOR = 10.0
# In the cautious fit, ten times the rate must fit about a quarter better.
CAUTIOUS_RULE = PenaltyRule(0.1, 0.1)
# Its threshold starts at this share of the greatest reading, so that no reading costs more than 9.
_CAUTIOUS_SHARE = 1 / 3
_THRESHOLD_STEP = 3.0
# A reading is given up where the prediction is this many times both it and its threshold.
_GIVEN_UP = 3.0
# A fit is suspect from this share of its readings given up; noise alone accounts for fewer.
_SUSPECT = 0.05
_MOST_NAMED = 5


class Runaway(NamedTuple):
    """The cautious fit's `threshold` and total `release`, and the readings that rule it out.

    `too_high` names the greatest reading if it may be the faulty one instead.
    """

    threshold: float
    release: float
    blamed: tuple[str, ...]
    too_high: str | None

    @classmethod
    def against(
        cls, cell: Cell, rates: Floats, sensors: Sequence[str], threshold: float, release: float
    ) -> "Runaway":
        """Blame the readings that cost the cautious `rates` more than giving one up would."""
        costs = Terms(cell, rates).values
        dearest = np.argsort(-costs, kind="stable")[: max(int((costs > 1).sum()), 1)].tolist()
        greatest = int(cell.observed.argmax())
        outvoted = 2 * len(dearest) > np.count_nonzero(cell.observed) and greatest not in dearest
        blamed = tuple(sensors[k] for k in dearest)
        return cls(threshold, release, blamed, sensors[greatest] if outvoted else None)

    def is_shown_by(self, release: float) -> bool:
        return release > RUNAWAY_FACTOR * self.release

    def warning(self, release: float) -> str:
        return (
            f"the rate has probably run away: {self._cause(release)}. Check the sensors "
            "named, or use find_sources (fastbilevel locate), which a few readings cannot mislead"
        )

    def note(self, release: float) -> str:
        """For the answer that replaces the one with this release."""
        return (
            f"the default threshold was raised, since the rate ran away under it: "
            f"{self._cause(release)}. For such readings use find_sources (fastbilevel locate)"
        )

    def _cause(self, release: float) -> str:
        cause = (
            f"{release / self.release:.3g} times less gas explains the greatest readings, "
            f"but not {'those' if self.blamed[1:] else 'that'} of sensor "
            f"{join_names(self.blamed, _MOST_NAMED)}"
        )
        if self.too_high is None:
            return cause
        return f"{cause}; or else sensor {self.too_high} reads too high"


def detection_floor(weight: str, thresholds: Floats) -> Floats:
    """The detection limits; the linear weight has none."""
    return np.zeros(len(thresholds)) if weight == "linear" else thresholds


def is_suspect(weight: str, observed: Floats, thresholds: Floats, predicted: Floats) -> bool:
    """Whether a fit gives up more readings than noise would."""
    if weight == "constant":
        return False
    limits = detection_floor(weight, thresholds)
    given_up = predicted > _GIVEN_UP * np.maximum(observed, limits)
    count = np.count_nonzero(given_up)
    return bool(count and count > _SUSPECT * np.count_nonzero(given_up | (observed > limits)))


def overshoots(observed: Floats, thresholds: Floats, predicted: Floats) -> bool:
    """Whether a cautious fit gives up at least as many readings as it explains."""
    given_up = predicted > _GIVEN_UP * np.maximum(observed, thresholds)
    explained = ~given_up & (_GIVEN_UP * predicted > observed) & (observed > thresholds)
    return bool(given_up.sum() >= max(explained.sum(), 1))


def cautious_thresholds(observed: Floats) -> Iterator[float]:
    """Ever greater ones. Far above the readings the fit is least squares, and cannot overshoot."""
    threshold = _CAUTIOUS_SHARE * float(observed.max())
    while True:
        yield threshold
        threshold *= _THRESHOLD_STEP


def runaway_in_cell(cell: Cell, rates: Floats, sensors: Sequence[str]) -> Runaway | None:
    """None if `rates` are not suspect, or if a cautious fit in the same cell bears them out."""
    values, observed, thresholds, weight = cell
    if not is_suspect(weight, observed, thresholds, values @ rates):
        return None
    for threshold in cautious_thresholds(observed):
        raised = np.maximum(detection_floor(weight, thresholds), threshold)
        minima = find_minima(Cell(values, observed, raised, "smooth"))
        fit = min(minima, key=lambda minimum: minimum.misfit).rates
        if not fit.any():
            return None
        if not overshoots(observed, raised, values @ fit):
            break
    found = Runaway.against(cell, fit, sensors, threshold, float(fit.sum()))
    return found if found.is_shown_by(rates.sum()) else None
