"""Rates that a few readings have driven far up: the signs of it in one cell, and what to say.

A reading that is predicted far too high costs at most 1, and one that is predicted too low up to
(reading / threshold)**2. So one reading that the plumes cannot explain can buy a rate that
overshoots the others. Such a fit gives up some readings, and only then is it checked against a
cautious fit.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from fastbilevel.errors import join_names
from fastbilevel.inputs.arrays import Floats
from fastbilevel.rates.cell import Cell, Terms
from fastbilevel.rates.minima import best_minimum

# A rate has run away if it is this many times that of the cautious fit.
RUNAWAY_FACTOR = 10.0
# The cautious fit's threshold starts at this share of the greatest reading, so that no reading
# costs more than 9.
_CAUTIOUS_SHARE = 1 / 3
_THRESHOLD_STEP = 3.0
# A reading is given up where the prediction is this many times both it and its threshold.
_GIVEN_UP = 3.0
# A fit is suspect from this share of its readings given up; noise alone accounts for fewer.
_SUSPECT_SHARE = 0.05
_MOST_NAMED = 5


class CautiousFit(NamedTuple):
    """A fit under the smooth weight and raised thresholds, which `cell` holds.

    `rates` are in the kernels' units. `release` is their total, in those of the fit it is to check.
    """

    cell: Cell
    rates: Floats
    release: float


class Runaway(NamedTuple):
    """The cautious fit's `threshold` and total `release`, and the readings that rule it out.

    `too_high` names the greatest reading if it may be the faulty one instead.
    """

    threshold: float
    release: float
    blamed: tuple[str, ...]
    too_high: str | None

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
            f"but not {'those' if len(self.blamed) > 1 else 'that'} of sensor "
            f"{join_names(self.blamed, _MOST_NAMED)}"
        )
        if self.too_high is None:
            return cause
        return f"{cause}; or else sensor {self.too_high} reads too high"


def is_suspect(cell: Cell, predicted: Floats) -> bool:
    """Whether a fit gives up more readings than noise would."""
    if cell.weight == "constant":
        return False
    limits = _detection_limits(cell)
    given_up = predicted > _GIVEN_UP * np.maximum(cell.observed, limits)
    count = np.count_nonzero(given_up)
    if not count:
        return False
    return bool(count > _SUSPECT_SHARE * np.count_nonzero(given_up | (cell.observed > limits)))


def find_runaway(
    cell: Cell,
    sensors: Sequence[str],
    release: float,
    refit: Callable[[Floats], CautiousFit | None],
) -> Runaway | None:
    """Check a suspect fit in `cell`, of this total `release`. None if a cautious fit bears it out.

    `refit` fits under the thresholds that it is given, and may choose another cell. It returns None
    where it can tell sooner that the release stands.
    """
    threshold = _CAUTIOUS_SHARE * float(cell.observed.max())
    while True:  # far above the readings the fit is least squares, and cannot overshoot
        fit = refit(np.maximum(_detection_limits(cell), threshold))
        if fit is None or not fit.rates.any():
            return None
        if not overshoots(fit.cell, fit.rates):
            break
        threshold *= _THRESHOLD_STEP
    as_posed = cell._replace(plume_values=fit.cell.plume_values)
    found = Runaway(threshold, fit.release, *_blamed_sensors(as_posed, fit.rates, sensors))
    return found if found.is_shown_by(release) else None


def runaway_in_cell(cell: Cell, rates: Floats, sensors: Sequence[str]) -> Runaway | None:
    """None if `rates` are not suspect, or if a cautious fit in the same cell bears them out."""

    def refit(thresholds: Floats) -> CautiousFit:
        cautious = cell._replace(thresholds=thresholds, weight="smooth")
        best = best_minimum(cautious)
        return CautiousFit(cautious, best.rates, float(best.rates.sum()))

    if not is_suspect(cell, cell.plume_values @ rates):
        return None
    return find_runaway(cell, sensors, rates.sum(), refit)


def overshoots(cell: Cell, rates: Floats) -> bool:
    """Whether a cautious fit gives up at least as many readings as it explains."""
    observed = cell.observed
    predicted = cell.plume_values @ rates
    given_up = predicted > _GIVEN_UP * np.maximum(observed, cell.thresholds)
    explained = ~given_up & (_GIVEN_UP * predicted > observed) & (observed > cell.thresholds)
    return bool(given_up.sum() >= max(explained.sum(), 1))


def _detection_limits(cell: Cell) -> Floats:
    """The linear weight has none."""
    return np.zeros(len(cell.thresholds)) if cell.weight == "linear" else cell.thresholds


def _blamed_sensors(
    cell: Cell, rates: Floats, sensors: Sequence[str]
) -> tuple[tuple[str, ...], str | None]:
    """`Runaway.blamed` and `too_high`: the readings that cost more than giving one up would."""
    costs = Terms(cell, rates).values
    count = max(int(np.count_nonzero(costs > 1)), 1)
    costliest = np.argsort(-costs, kind="stable")[:count].tolist()
    greatest = int(cell.observed.argmax())
    outvoted = 2 * count > np.count_nonzero(cell.observed) and greatest not in costliest
    return tuple(sensors[k] for k in costliest), sensors[greatest] if outvoted else None
