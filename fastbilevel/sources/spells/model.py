"""The one model, with spells for its sources. Spells in one cell or at one site are one source.

A spell's "rate" is its mass over the whole span of time. So a box with no times is a steady
source, and what the posterior says of a rate holds for the mass, whatever the duration.
"""

import math
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fastbilevel.inputs.arrays import Floats
from fastbilevel.problem.pose import Problem
from fastbilevel.sources.candidates.boxes import AXES, Boxes, Ids
from fastbilevel.sources.candidates.places import Places
from fastbilevel.sources.candidates.response import EVERY_ROW, Rows
from fastbilevel.sources.model.likelihood import Labels
from fastbilevel.sources.model.refit import refitted
from fastbilevel.sources.model.score import Fit, Model
from fastbilevel.sources.search.follower import STEADY, Follower
from fastbilevel.sources.spells.responses import Response
from fastbilevel.sources.spells.windows import SLOWING, Shape, Ticks, edges, timed
from fastbilevel.uncertainty.robust_misfit import CellFits

# The mass of a further spell is expected to be under so many times that of the plainest.
_FURTHER_MASS = 3.0
# Each reading of so many thresholds, beyond a few strays, counts this much against no source.
_PLAIN = 3.0
_STRAYS = 2
_MOST_PLAIN = 8
_PLAIN_COST = 1.5
# What a false source may gain by mending another's plume, where both reach the same readings.
_OVERLAP_GAIN = 12.0


@dataclass(frozen=True, eq=False)
class SpellPlaces(Places):
    """The `steady` places, with a reading a row. A box's times hold spells of the given `shape`."""

    steady: Places = field(kw_only=True)
    in_time: Response = field(kw_only=True)
    shape: Shape = field(kw_only=True, default_factory=Shape)

    @classmethod
    def of(cls, steady: Places, problem: Problem, in_time: Response) -> "SpellPlaces":
        same: dict[str, Any] = {each.name: getattr(steady, each.name) for each in fields(Places)}
        stated = steady.problem
        problem = replace(
            problem, rate_scale=stated.rate_scale, rate_units=stated.rate_units, totals=None
        )
        same["problem"] = problem
        return cls(**same, steady=steady, in_time=in_time)

    @cached_property
    def sampled(self) -> Boxes:
        return self.steady.sampled

    def values(self, boxes: Boxes, rows: Rows = EVERY_ROW) -> NDArray[Any]:
        span = self.in_time.span
        shape = self.shape
        if boxes.centres.shape[1] == AXES:
            boxes = timed(boxes, np.array([0.0, span]))
            shape = Shape()
        starts, ends = shape.between(*edges(boxes, span))
        rates = shape.shares * span / (ends - starts)
        slowing = boxes.centres[:, SLOWING]
        if (boxes.ids >= 0).all():
            return self._table(boxes.ids, slowing, starts, ends, rates)[rows]
        table = np.zeros((len(self.problem.rows), len(boxes)))
        for box_id in np.unique(boxes.ids).tolist():
            own = boxes.ids == box_id
            for cell, share in zip(*self.cells_of(box_id), strict=True):
                cells = np.full(own.sum(), cell)
                table[:, own] += self._table(
                    cells, slowing[own], starts[own], ends[own], share * rates[own]
                )
        return table[rows]

    def cells_of(self, box_id: int) -> tuple[Ids, Floats]:
        """The cells of a place, and their shares of its release."""
        site = self.site_of(box_id)
        return (site.parts.ids, site.parts.sizes) if site else (np.array([box_id]), np.ones(1))

    def _table(
        self, cells: Ids, slowing: Floats, starts: Ticks, ends: Ticks, rates: Floats
    ) -> Floats:
        if (per_size := self.per_size) is not None:
            rates = rates / per_size.at(self.indices(cells))[:, None]
        return self.in_time.table(cells, slowing, starts, ends, rates)

    @property
    def per_size(self) -> Any:
        """The cells' sizes, if the stored plumes are per area or per volume."""
        return getattr(self.steady.problem.plumes, "divided_from", (None, None))[1]


@dataclass(frozen=True, eq=False)
class SpellModel(Model):
    """It adds the priors of a spell's length and mass, and the cost of further spells."""

    places: SpellPlaces
    elsewhere: SpellPlaces | None = None

    @property
    def in_time(self) -> Response:
        return self.places.in_time

    def refitted(self, fit: Fit) -> Fit:
        return refitted(self, fit)

    def follower(self, present: Fit, others: Fit) -> "SpellFollower":
        return SpellFollower(self, present, others, STEADY)

    def timing_error(self, fit: Fit, k: int) -> float:
        """In ticks: the standard deviation that all readings share of the times of spell `k`."""
        raise NotImplementedError

    def balance(self, fit: Fit) -> float:
        """A factor on all rates that mends the fit's bias."""
        return 1.0

    def shaped(self, shape: Shape) -> "SpellModel":
        """In which a box is a whole source, of this shape."""
        elsewhere = self.elsewhere and replace(self.elsewhere, shape=shape)
        return replace(self, places=replace(self.places, shape=shape), elsewhere=elsewhere)

    def score(self, fit: Fit) -> float:
        return super().score(fit) + (0.0 if len(fit) else self._no_source_cost)

    def source_costs(self, fit: Fit) -> Floats:
        if not len(fit):
            return np.zeros(0)
        further_spell = math.log(max(self.likelihood.information, 1.0)) + self.further_cost
        costs = np.full(len(fit), further_spell)
        sources = spells_by_source(fit)
        firsts = [int(own[0]) for own in sources]
        costs[firsts] = super().source_costs(by_source(fit))
        if len(sources) > 1:
            shares = self.shares(fit)
            gas = np.array([shares[own].sum(axis=0) for own in sources])
            costs[firsts] += _OVERLAP_GAIN * _overlaps(np.arcsinh(gas / self.likelihood.knees))
        return costs + self.mass_costs(fit.rates[:, 0], fit)

    def entry_cost(self, box_id: int) -> float:
        """The start and the end are two more unknowns."""
        return super().entry_cost(box_id) + math.log(max(self.likelihood.information, 1.0))

    def unknowns(self, places: Boxes) -> int:
        return super().unknowns(places) + 2 * len(places)

    def place_costs(self, places: Boxes) -> Floats:
        """Seconds are as likely as minutes or hours: a length's density falls as its inverse."""
        costs = super().place_costs(places)
        if places.centres.shape[1] == AXES:
            return costs
        starts, ends = edges(places, self.in_time.span)
        return np.asarray(costs + np.log1p((ends - starts - 1) / self.in_time.period))

    def rate_costs(self, rates: Floats) -> Floats:
        return self.errors.rate_slope * np.log1p(rates / self._usual_mass)

    def mass_costs(self, masses: Floats, beside: Fit) -> Floats:
        """Else an hour that is hardly seen would explain some stray readings, with a vast mass."""
        if not len(beside):
            return np.zeros(len(masses))
        shown = np.log1p(np.arcsinh(self.shares(beside) / self.likelihood.knees) ** 2).sum(axis=1)
        return np.asarray((masses / beside.rates[shown.argmax(), 0] - _FURTHER_MASS).clip(0))

    @cached_property
    def _no_source_cost(self) -> float:
        """Wrong plumes may explain little of plain detections, but clean air explains none."""
        plain = self.likelihood.excess > _PLAIN * self.observations.thresholds
        return _PLAIN_COST * float(np.clip(plain.sum() - _STRAYS, 0, _MOST_PLAIN))

    @cached_property
    def _usual_mass(self) -> float:
        """The usual rate of a steady source, for one period."""
        return self._usual_rate * self.in_time.period / self.in_time.span


@dataclass(frozen=True, eq=False)
class SpellFollower(Follower):
    model: SpellModel

    def scores(self, boxes: Boxes, fits: CellFits, variance: Floats) -> Floats:
        masses = np.exp(fits.log_rates) * self.model.places.shape.shares.max()
        return super().scores(boxes, fits, variance) + self.model.mass_costs(masses, self.present)


def spells_by_source(fit: Fit) -> list[Labels]:
    """The greatest mass first."""
    ids = fit.places.ids
    sources = [np.flatnonzero(ids == box_id) for box_id in np.unique(ids)]
    return sorted(sources, key=lambda own: -fit.rates[own].sum())


def by_source(fit: Fit) -> Fit:
    """With each source's spells added up, as a box with no times."""
    sources = spells_by_source(fit)
    whole = fit.take([int(own[0]) for own in sources])
    for k, own in enumerate(sources):
        whole.rates[k] = fit.rates[own].sum()
        whole.plumes[k] = fit.rates[own, 0] @ fit.plumes[own] / whole.rates[k]
    places = whole.places
    steady = replace(places, centres=places.centres[:, :AXES], halves=places.halves[:, :AXES])
    return replace(whole, places=steady)


def _overlaps(levels: Floats) -> Floats:
    """For each row (source, reading), how far plainer ones cover its readings, from 0 to 1."""
    sums = levels.sum(axis=1)
    plainer = (sums > sums[:, None]) @ levels
    return np.asarray(np.minimum(3 * plainer, levels).sum(axis=1) / sums.clip(1e-300))
