"""The leader's answer."""

import functools
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fastbilevel.problem.pose import Problem
from fastbilevel.rates.diagnostics import Sensitivity, locally_convex, sensitivity
from fastbilevel.search.formatting import jsonable, location_text
from fastbilevel.search.notes import notes_on

_REPORTED = (
    *("index", "location", "rate", "rates", "rate_units", "misfit", "objective"),
    *("sensors", "observed", "predicted", "weight", "threshold", "penalty", "leader"),
    *("convex", "sensitivity", "notes"),
)


@dataclass(frozen=True, eq=False, repr=False)
class Reconstruction:
    """The best cell and its rate.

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
    misfit, objective : float
        The follower's f and the leader's V in this cell.
    sensors, observed, predicted
        The sensors in use, in the readings' order, with their readings and the model's.
    weight, threshold, penalty, leader
        The settings in force. Passing them back gives the same answer.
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
        return locally_convex(*self._cell())

    @functools.cached_property
    def sensitivity(self) -> Sensitivity:
        return sensitivity(*self._cell(), self.problem.rate_scale)

    def _cell(self) -> tuple[Any, Any, Any, str, Any]:
        problem = self.problem
        rates = self.rates / problem.rate_scale
        return self.plume_values, problem.observed, problem.thresholds, problem.weight, rates

    def to_dict(self) -> dict[str, Any]:
        """The attributes as plain values that `json.dumps` accepts."""
        return {name: jsonable(getattr(self, name)) for name in _REPORTED}

    def __repr__(self) -> str:
        return "\n".join([*self._summary(), "", *self._table(), *self._note_lines()])

    def _summary(self) -> list[str]:
        place = location_text(self.location, self.problem.plumes.grid)
        settings = [f"{self.weight} weight", f"penalty {self.penalty:.4g}"]
        if self.threshold is not None:
            low, high = np.min(self.threshold), np.max(self.threshold)
            settings.insert(1, f"threshold {low:.4g}" + (f" to {high:.4g}" if high > low else ""))
        lines = [
            f"location  {place}  (cell {self.index})" if place else f"location  cell {self.index}",
            f"rate      {self.rate:.4g} {self.rate_units or '(reading units / plume units)'}",
        ]
        if components := self.problem.plumes.components:
            parts = zip(components, self.rates, strict=True)
            lines.append(" " * 10 + ", ".join(f"{name}: {rate:.4g}" for name, rate in parts))
        return [*lines, f"misfit    {self.misfit:.4g}  ({', '.join(settings)})"]

    def _table(self) -> list[str]:
        width = max(len(name) for name in ("sensor", *self.sensors))
        units = self.problem.reading_units
        header = f"{'sensor':<{width}}  {'observed':>10}  {'predicted':>10}"
        return [header + (f"  ({units})" if units else "")] + [
            f"{name:<{width}}  {observed:>10.4g}  {predicted:>10.4g}"
            for name, observed, predicted in zip(
                self.sensors, self.observed, self.predicted, strict=True
            )
        ]

    def _note_lines(self) -> list[str]:
        return ["", *(f"note: {note}" for note in self.notes)] if self.notes else []
