"""The one model of `find_sources` and `find_emissions`, and the score that every search lowers.

    reading = background(sensor, time) + sum over sources of rate(time) * plume(place) + error
    score   = -log likelihood - log prior of the background, the places, the rates and the switches

A steady source has one epoch, and so no switch. No source is the empty set. A move is accepted
when the score falls. The knees and the sizes of the background's drifts are held during a search,
and measured again from its answer.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import gammaln

from fastbilevel.inputs.arrays import Floats
from fastbilevel.problem.error_model import ErrorModel
from fastbilevel.sources.candidates.boxes import (
    ADJUSTMENT,
    NOWHERE,
    Boxes,
    Z,
    joined,
)
from fastbilevel.sources.candidates.places import Places
from fastbilevel.sources.model.background import BackgroundModel
from fastbilevel.sources.model.likelihood import Likelihood, Observations
from fastbilevel.sources.model.priors import PRIORS

# Errors are relative, so gas of up to twice the prediction may be the sources'.
_POSSIBLE_GAS = 2.0


@dataclass(frozen=True, eq=False)
class Fit:
    """Sources and a background. `plumes` is (source, reading), and `rates` is (source, epoch).

    Rates are in reading units over plume units. Steady sources share one adjustment of the
    plumes. Others each have their own, since they are seen in different weather.
    """

    places: Boxes
    plumes: Floats
    rates: Floats
    background: Floats  # its states
    # What a model has worked out of it, since a search asks again and again.
    memo: dict[Any, Any] = field(default_factory=dict, init=False, repr=False)

    def __len__(self) -> int:
        return len(self.places)

    @property
    def adjustment(self) -> Floats:
        return self.places.centres[0, ADJUSTMENT] if len(self) else np.zeros(3)

    @cached_property
    def likeness(self) -> Floats:
        """Of each two sources' plumes, from 0 to 1 (Bhattacharyya's coefficient)."""
        shapes = np.sqrt(self.plumes / self.plumes.sum(axis=1, keepdims=True).clip(1e-300))
        return shapes @ shapes.T

    def take(self, sources: Any) -> "Fit":
        return Fit(self.places[sources], self.plumes[sources], self.rates[sources], self.background)

    def without(self, *sources: int) -> "Fit":
        return self.take(np.delete(np.arange(len(self)), sources))

    @property
    def is_steady(self) -> bool:
        return self.rates.shape[1] == 1

    def with_first_last(self) -> "Fit":
        """The same sources, in the order that they have once the first has been moved."""
        return self.take(np.roll(np.arange(len(self)), -1))

    def plus(self, places: Boxes, plumes: Floats, rates: Floats) -> "Fit":
        all_plumes = np.vstack([self.plumes, plumes.clip(0)])
        all_rates = np.vstack([self.rates, rates])
        return Fit(joined([self.places, places]), all_plumes, all_rates, self.background)


@dataclass(frozen=True, eq=False)
class Model:
    """A source is at one of the `places`, or if those are sites, perhaps `elsewhere`."""

    likelihood: Likelihood
    background: BackgroundModel
    places: Places
    elsewhere: Places | None = None
    sensor_ends: Floats | None = None  # (end, reading, 3), if they are in the grid's coordinates
    usual_top: float = math.inf  # the height below which most sources are
    # The plumes (reading, source) at the readings of the background's context.
    context_plumes: Callable[[Boxes], Floats] | None = None

    @property
    def observations(self) -> Observations:
        return self.likelihood.observations

    @property
    def errors(self) -> ErrorModel:
        return self.likelihood.errors

    @property
    def domains(self) -> list[Places]:
        return [self.places] if self.elsewhere is None else [self.places, self.elsewhere]

    def domain_of(self, box_id: int) -> Places:
        return self.elsewhere if self.elsewhere is not None and box_id >= 0 else self.places

    def no_source(self) -> Fit:
        plumes = np.zeros((0, len(self.observations)))
        rates = np.zeros((0, len(self.observations.epoch_edges) - 1))
        return Fit(NOWHERE, plumes, rates, np.zeros(self.background.growth.shape))

    def moved(self, fit: Fit, places: Boxes) -> Fit:
        """With the same rates at other places."""
        plumes = self.places.values(places).T.clip(0).astype(np.float64, order="C")
        return replace(fit, places=places, plumes=plumes)

    def shares(self, fit: Fit) -> Floats:
        """What each source adds to each reading."""
        if fit.is_steady:
            return fit.plumes * fit.rates
        return fit.plumes * fit.rates.take(self.observations.epochs, axis=1)

    def predicted(self, fit: Fit) -> Floats:
        if (key := (self, "predicted")) not in fit.memo:
            fit.memo[key] = self.background.levels(fit.background) + self.shares(fit).sum(axis=0)
        return fit.memo[key]

    def weights(self, fit: Fit) -> Floats:
        """By how much the score rises with each reading's misfit."""
        if (key := (self, "weights")) not in fit.memo:
            fit.memo[key] = self.likelihood.weights(self.predicted(fit))
        return fit.memo[key]

    def score(self, fit: Fit) -> float:
        if (key := (self, "score")) not in fit.memo:
            fit.memo[key] = self.fit_score(fit) + float(self.source_costs(fit).sum())
        return fit.memo[key]

    def fit_score(self, fit: Fit) -> float:
        """The part of the score that a small change of the rates or the places bears on."""
        adjustments = fit.places.centres[:, ADJUSTMENT]
        if fit.is_steady:
            adjustments = adjustments[:1]
        earlier = (adjustments[:k] for k in range(len(adjustments)))
        return float(
            self._misfit_score(fit)
            + self.background.cost(fit.background)
            + self.place_costs(fit.places).sum()
            + sum(map(self.adjustment_costs, adjustments, earlier))
        )

    def gains_a_share(self, fewer: Fit, more: Fit, share: float) -> bool:
        """Whether the further sources of `more` gain that `share` of what they cost."""
        cost = self.source_costs(more).sum() - self.source_costs(fewer).sum()
        return bool(self.fit_score(fewer) - self.fit_score(more) > share * cost)

    def _misfit_score(self, fit: Fit) -> float:
        misfits = self.likelihood.misfits(self.predicted(fit))
        return float(self.likelihood.scores(misfits, self.unknowns(fit.places)).sum())

    def source_costs(self, fit: Fit) -> Floats:
        """What it costs that each source is there at all, at such rates and with such switches."""
        costs = np.array([self.entry_cost(box_id) for box_id in fit.places.ids.tolist()])
        if len(fit):
            switches = min(int(np.count_nonzero(np.diff(fit.rates))), 2)
            first = costs.min() + switches * float(self.switch_prices.min())
            costs[costs.argmin()] -= first * (1 - 1 / self.likelihood.no_source_factor)
            costs[1:] += self.further_cost
        costs += self.rate_costs(fit.rates.max(axis=1)) + self.switch_costs(fit.rates)
        if self.elsewhere is not None and (free := fit.places.ids >= 0).any():
            gain = self._misfit_score(fit.take(~free)) - self._misfit_score(fit)
            costs[free] += (1 - PRIORS.off_site_credit) * max(gain, 0.0) / free.sum()
        if not fit.is_steady:
            costs += self._split_costs(fit)
        return costs

    def _split_costs(self, fit: Fit) -> Floats:
        """Wrong plumes displace each spell differently, so one source fits better as two alike."""
        worth = (fit.rates > 0) @ self._epoch_worth * (fit.places.ids >= 0)
        alike = ((fit.likeness - PRIORS.alike) / (1 - PRIORS.alike)).clip(0)
        return PRIORS.split_gain * np.tril(alike * np.minimum.outer(worth, worth), -1).sum(axis=1)

    def unknowns(self, places: Boxes) -> int:
        """How many numbers a fit with sources at these places is free to choose."""
        own = sum(self.domain_of(box_id).dimensions + 1 for box_id in places.ids.tolist())
        adjusted = np.count_nonzero(self.places.adjustments.halves[0]) if len(places) else 0
        return own + int(adjusted) + (not self.background.is_known)

    def entry_cost(self, box_id: int) -> float:
        """Occam's factor: the sharper the readings, the less of the prior a fit leaves.

        It is half the log of their information for each unknown (Schwarz 1978). Over open terrain
        the height is hardly known, and so costs nothing.
        """
        places = self.domain_of(box_id)
        unknowns = 1 + (min(places.dimensions, 2) if places.computed else places.dimensions)
        cost = unknowns / 2 * math.log(max(self.likelihood.information, 1.0))
        if box_id < 0:
            return cost + math.log(len({site.name for site in self.places.sites}))
        return cost + PRIORS.off_site if self.places.sites else cost

    @cached_property
    def further_cost(self) -> float:
        """The eddies of one stretch of time put lumps in a plume, which look like more sources."""
        stretches = self.observations.stretches
        worth = self._epoch_worth.sum() / (1 if stretches is None else stretches.max() + 1)
        return PRIORS.further_source + PRIORS.eddy_gain * self.errors.by_stretch * float(worth)

    @cached_property
    def _epoch_worth(self) -> Floats:
        """How many independent readings in a plume each epoch holds."""
        likelihood = self.likelihood
        worth = likelihood.in_plume / likelihood.effects[self.observations.blocks]
        return np.bincount(self.observations.epochs, worth).astype(float)

    def place_costs(self, places: Boxes) -> Floats:
        """Away from the sensors and above them, places are ever less likely."""
        costs = np.log1p((places.centres[:, Z].clip(0) / self.usual_top) ** PRIORS.height_slope)
        if self.errors.distance_slope and self.sensor_ends is not None:
            middle, square = self._sensor_spread
            squares = ((places.centres[:, :2] - middle) ** 2).sum(axis=1)
            costs += self.errors.distance_slope / 2 * np.log1p(squares / square)
        return np.where(places.ids < 0, 0.0, costs)

    def adjustment_costs(self, adjustments: Floats, others: Floats | None = None) -> Floats:
        """For rows of the turn, the widening and the shift of stability, given `others` such.

        Most of each is the mast's, and so is shared by all sources.
        """
        others = np.zeros((0, 3)) if others is None else others
        own = PRIORS.own_adjustment
        weight = 1 / (own / (1 - own) + len(others))
        gaps = (adjustments - weight * others.sum(axis=0)) / self.adjustment_spreads
        return np.asarray((gaps**2).sum(axis=-1) / (2 * own * (1 + weight)))

    @property
    def adjustment_spreads(self) -> Floats:
        return np.array([self.errors.turn or math.inf, self.errors.widening or math.inf, 1.0])

    def rate_costs(self, rates: Floats) -> Floats:
        return self.errors.rate_slope * np.log1p(rates / self._usual_rate)

    def switch_costs(self, rates: Floats) -> Floats:
        """Of each row of rates. Each switch makes the next more likely, as in Polya's urn."""
        switches = np.diff(rates, axis=1) != 0
        counts = switches.sum(axis=1)
        usual = self.usual_switches
        learnt = gammaln(counts + usual) - gammaln(usual) - counts * math.log(usual)
        costs = switches @ self.switch_prices[1:] - learnt
        if rates.shape[1] > 1:
            for k, own in enumerate(rates):
                costs[k] += self.unusual_rate_costs(own[np.diff(own, prepend=0) != 0], own).sum()
        return np.asarray(costs)

    def unusual_rate_costs(self, new: Floats, rates: Floats) -> Floats:
        """A source with these `rates`, one an epoch, seldom switches to a far different one."""
        on = rates[rates > 0]
        usual = np.exp(on @ np.log(on) / on.sum())
        return np.log(np.where(new > 0, new / usual, 1.0)) ** 2 / (2 * PRIORS.rate_spread**2)

    @cached_property
    def epoch_hours(self) -> Floats:
        background = self.background
        times = background.times[background.fitted][self.observations.epoch_edges[:-1]]
        return background.hours[times]

    @cached_property
    def switch_prices(self) -> Floats:
        """Before each epoch. A switch is the likelier the longer the time since the last one."""
        stretches = np.diff(self.epoch_hours, prepend=self.epoch_hours[0]) / PRIORS.stretch_hours
        return (PRIORS.switch - np.log(stretches.clip(1))).clip(PRIORS.switch / 4)

    @cached_property
    def usual_switches(self) -> float:
        return PRIORS.switches_a_day * max(float(np.ptp(self.epoch_hours)) / 24, 1.0)

    def linearised(self, fit: Fit) -> tuple[Floats, Floats]:
        """The residuals and variances, in reading units, whose least squares lower the score."""
        likelihood = self.likelihood
        predicted = self.predicted(fit)
        residuals = likelihood.residuals(predicted)
        scales = np.hypot(likelihood.knees, predicted - likelihood.anchor)
        return residuals * scales, (1 + residuals**2) * scales**2 / (2 * self.weights(fit))

    def anchored(self, fit: Fit) -> "Model":
        """With the knees, the context's gas and the background's sizes that suit this fit."""
        anchor = self.background.levels(fit.background)
        likelihood = Likelihood.about(anchor, self.observations, self.errors)
        background = self.background
        if self.context_plumes is not None:
            possible_gas = _POSSIBLE_GAS * self.context_plumes(fit.places) @ fit.rates.max(axis=1)
            background = replace(
                background, context=replace(background.context, possible_gas=possible_gas)
            )
        model = replace(self, likelihood=likelihood, background=background)
        return replace(model, background=background.resized(fit.background, *model.linearised(fit)))

    @cached_property
    def _sensor_spread(self) -> tuple[Floats, float]:
        """The sensors' middle, and their mean square distance from it."""
        assert self.sensor_ends is not None
        ends = self.sensor_ends[..., :2].reshape(-1, 2)
        return ends.mean(axis=0), float(ends.var(axis=0).sum()) + self.errors.least_displacement**2

    @cached_property
    def _usual_rate(self) -> float:
        highest = max(self.likelihood.excess.max(), self.observations.thresholds.min())
        return PRIORS.usual_rate * float(highest) / self.places.strong_plume
