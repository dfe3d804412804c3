"""The leader's answer, with the signs that it may be wrong. Each note says what to do about it."""

import functools
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fastbilevel.inputs.arrays import Floats
from fastbilevel.problem.detached import detached
from fastbilevel.problem.error_model import detection_limits, log_fit
from fastbilevel.problem.pose import Problem
from fastbilevel.problem.search_limits import edge_notes, edges_at, searched_dimensions
from fastbilevel.rates.cell import Cell
from fastbilevel.rates.diagnostics import Sensitivity, locally_convex, sensitivity
from fastbilevel.search.formatting import NO_RATE_UNITS, jsonable, location_text, with_notes

_REPORTED = (
    *("index", "location", "rate", "rates", "rate_units", "misfit", "objective"),
    *("sensors", "observed", "predicted", "weight", "threshold", "penalty", "leader"),
    *("convex", "sensitivity", "notes", "total_rate", "total_units"),
)
_MOST_PRINTED = 16


@dataclass(frozen=True, eq=False, repr=False)
class Reconstruction:
    """The best cell and its rate, from `reconstruct`.

    A pickled one leaves the plumes behind. It keeps every attribute, but `plot` cannot map it.

    Attributes
    ----------
    index : tuple of int
        The cell's index into the grid.
    location : dict
        Its coordinates by name; empty if the plumes have none.
    rate : float
        The release rate; with components, the sum of `rates`.
    rates : ndarray
        The rate of each component.
    rate_units : str or None
        None if the rate is in reading units over plume units.
    total_rate, total_units
        For a footprint, whose rate is per area or per volume, the release from the whole cell or
        disc; None if the grid does not tell its size. Otherwise the same as `rate` and its units.
    misfit, objective : float
        The misfit f in this cell, and what the search minimised.
    sensors, observed, predicted
        The sensors in use, in the readings' order, with their readings and the model's.
    weight, threshold, penalty, leader
        The settings in force. Passing them back gives the same answer, unless the default penalty
        went by the total release from cells of unequal size.
    convex : bool
        Whether the misfit is strictly convex in the rate here.
    sensitivity
        The rate's derivatives to each reading, `.readings`, and to each plume value, `.plumes`.
    notes : tuple of str
        Reasons to doubt the answer.
    """

    index: tuple[int, ...]
    location: dict[str, Any]
    rate: float
    rates: NDArray[np.float64]
    rate_units: str | None
    total_rate: float | None = field(kw_only=True)
    total_units: str | None = field(kw_only=True)
    misfit: float
    objective: float
    sensors: tuple[str, ...]
    observed: NDArray[np.float64]
    predicted: NDArray[np.float64]
    weight: str
    threshold: float | NDArray[np.float64] | None
    penalty: float
    leader: str
    # What the plots draw from; not public. The cell's values have the shape (sensor, component).
    problem: Problem = field(kw_only=True)
    plume_values: NDArray[np.float64] = field(kw_only=True)
    _noise: float | None = field(kw_only=True)
    _warnings: tuple[str, ...] = field(kw_only=True, default=())

    @functools.cached_property
    def notes(self) -> tuple[str, ...]:
        found = notes_on(self.problem, self.index, self.rate, self.predicted, self._noise)
        return (*self._warnings, *found)

    @functools.cached_property
    def convex(self) -> bool:
        return locally_convex(*self._cell_and_rates())

    @functools.cached_property
    def sensitivity(self) -> Sensitivity:
        return sensitivity(*self._cell_and_rates(), self.problem.rate_scale)

    def _cell_and_rates(self) -> tuple[Cell, Floats]:
        """In the kernels' units."""
        problem = self.problem
        cell = Cell.of(self.plume_values, problem.observed, problem.thresholds, problem.weight)
        return cell, self.rates / problem.rate_scale

    def to_dict(self) -> dict[str, Any]:
        """The attributes as plain values that `json.dumps` accepts."""
        return {name: jsonable(getattr(self, name)) for name in _REPORTED}

    def __getstate__(self) -> dict[str, Any]:
        problem = detached(self.problem, keep_centres=False)
        return {**vars(self), "notes": self.notes, "problem": problem}

    def __copy__(self) -> "Reconstruction":
        return replace(self)

    def __repr__(self) -> str:
        return with_notes([*self._summary(), "", *self._table()], self.notes)

    def _summary(self) -> list[str]:
        place = location_text(self.location, self.problem.plumes.grid)
        settings = [f"{self.weight} weight", f"penalty {self.penalty:.4g}"]
        if self.threshold is not None:
            low = np.min(self.threshold)
            high = np.max(self.threshold)
            span = f"{low:.4g} to {high:.4g}" if high > low else f"{low:.4g}"
            settings.insert(1, f"threshold {span}")
        lines = [
            f"location  {place}  (cell {self.index})" if place else f"location  cell {self.index}",
            f"rate      {self.rate:.4g} {self.rate_units or NO_RATE_UNITS}",
        ]
        if components := self.problem.plumes.components:
            parts = zip(components, self.rates, strict=True)
            lines.append(" " * 10 + ", ".join(f"{name}: {rate:.4g}" for name, rate in parts))
        if totals := self.problem.totals:
            units = self.total_units or f"{NO_RATE_UNITS} m{totals.dimensions}"
            size = "area" if totals.dimensions == 2 else "volume"
            if self.total_rate is None:
                total = f"unknown, since the grid does not give each cell's {size} in metres"
            else:
                total = f"{self.total_rate:.4g} {units}"
            lines.append(f"total     {total}")
        return [*lines, f"misfit    {self.misfit:.4g}  ({', '.join(settings)})"]

    def _table(self) -> list[str]:
        """Of many readings, those with the greatest observed or predicted values."""
        order = np.argsort(-np.maximum(self.observed, self.predicted), kind="stable")
        one_over = len(order) == _MOST_PRINTED + 1  # a line about the rest would save nothing
        shown = np.sort(order if one_over else order[:_MOST_PRINTED])
        width = max(len("sensor"), *(len(self.sensors[k]) for k in shown))
        units = self.problem.reading_units
        header = f"{'sensor':<{width}}  {'observed':>10}  {'predicted':>10}"
        lines = [f"{header}  ({units})" if units else header]
        lines += [
            f"{self.sensors[k]:<{width}}  {self.observed[k]:>10.4g}  {self.predicted[k]:>10.4g}"
            for k in shown
        ]
        if rest := len(order) - len(shown):
            lines.append(f"and {rest} lower readings: see observed and predicted")
        return lines


def notes_on(
    problem: Problem,
    index: tuple[int, ...],
    rate: float,
    predicted: NDArray[np.float64],
    noise: float | None,
) -> tuple[str, ...]:
    """The reasons to doubt a source in the cell `index`; the misfit is tested if noise is given."""
    if rate == 0:
        return (
            "the best rate is 0, so the location means nothing: lower the penalty or the "
            "threshold, and check that the plumes reach the sensors that read above 0",
        )
    notes = edge_notes("the best cell lies at", edges_at(problem, index))
    notes += problem.notes
    notes += _too_few_detections(problem)
    if noise is not None:
        notes += _poor_fit(problem, predicted, noise)
    return tuple(notes)


def _too_few_detections(problem: Problem) -> list[str]:
    observed = problem.observed
    detects = observed > 0 if problem.threshold is None else observed >= problem.thresholds
    count = int(detects.sum())
    dimensions = searched_dimensions(problem)
    unknowns = dimensions + problem.plumes.rate_count
    if count >= unknowns:
        return []
    narrow = "bounds" if problem.selection.ground or dimensions < 3 else "ground or bounds"
    return [
        f"{count} {'sensor detects' if count == 1 else 'sensors detect'} the gas, fewer than the "
        f"{unknowns} unknowns, so other places may fit as well: see the plausible region, and "
        f"add sensors or narrow the search with {narrow}"
    ]


def _poor_fit(problem: Problem, predicted: NDArray[np.float64], noise: float) -> list[str]:
    fit = log_fit(problem.observed, detection_limits(problem), predicted)
    if not fit.exceeds(noise):
        return []
    worst = np.flatnonzero(fit.informative)[np.abs(fit.residuals).argmax()]
    return [
        f"the misfit is too large for one source at noise {noise:g}: the log errors scatter by "
        f"{fit.scatter:.2g}, most at sensor {problem.sensors[worst]}; check that sensor and the "
        "wind, look for a second source, or state a larger noise"
    ]
