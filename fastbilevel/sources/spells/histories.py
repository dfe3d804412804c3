"""What one source's spells may have been: the fit's, and draws with every error of the model."""

import itertools
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from fastbilevel.inputs.arrays import Floats
from fastbilevel.sources.model.likelihood import Labels
from fastbilevel.sources.model.score import Fit
from fastbilevel.sources.search.follower import BoxPosterior
from fastbilevel.sources.spells.model import SpellModel, spells_by_source
from fastbilevel.sources.spells.responses import TravelResponse
from fastbilevel.sources.spells.search import SpellLeader
from fastbilevel.sources.spells.windows import END, START, TIMES, edges, timed

# The readings do not rule out what raises the score by less than this.
_UNDECIDED = 1.5
_SAME_MASS = 1.1


@dataclass(frozen=True, eq=False)
class Histories:
    """Spells of the shape (history, spell). Times are in ticks, and masses in rates times ticks."""

    starts: Floats
    ends: Floats
    masses: Floats

    def rates(self, period: int, rows: int) -> Floats:
        """The mean in each period, of the shape (history, row)."""
        opens = period * np.arange(rows + 1)
        released = np.zeros((len(self.masses), rows + 1))
        for starts, ends, masses in zip(self.starts.T, self.ends.T, self.masses.T, strict=True):
            shares = ((opens - starts[:, None]) / (ends - starts)[:, None]).clip(0, 1)
            released += masses[:, None] * shares
        return np.diff(released).clip(0) / period


@dataclass(frozen=True, eq=False)
class SourceHistory:
    """The source that has the spells `own`. `posterior` is that of its place, times and mass."""

    model: SpellModel
    fit: Fit
    own: Labels
    posterior: BoxPosterior
    leader: SpellLeader
    draws: int
    balance: float

    @cached_property
    def fitted(self) -> Histories:
        starts, ends = self.fit.places.centres[self.own][:, TIMES].T
        masses = self.fit.rates[self.own, 0] * self._span * self.balance * self._centring
        return Histories(starts[None], ends[None], masses[None])

    @cached_property
    def drawn(self) -> Histories:
        """Each spell's own doubts, within the times and the mass that a drawn place implies."""
        rng = np.random.default_rng(int(self.own[0]))
        fitted = self.fitted
        spells = fitted
        if len(self.own) > 1:
            posteriors = (self.leader.of_spell(self.model, self.fit, k) for k in self.own.tolist())
            spells = Histories(*np.stack([self._draw(p, rng) for p in posteriors], axis=2))
        first, last, mass = self._draw(self.posterior, rng)[..., None]
        origin = fitted.starts.min()
        stretch = (last - first) / (fitted.ends.max() - origin)
        error = self.model.timing_error(self.fit, int(self.own[fitted.masses.argmax()]))
        first = first + error * rng.standard_normal((self.draws, 1))
        starts = (first + stretch * (spells.starts - origin)).clip(0, self._span - 1)
        ends = (first + stretch * (spells.ends - origin)).clip(starts + 1, self._span)
        # All sources share one error of the plumes.
        common = self.model.errors.common_factors(self.draws)
        shares = spells.masses / spells.masses.sum(axis=1, keepdims=True)
        return Histories(starts, ends, shares * mass * self.balance * common[:, None])

    @cached_property
    def releases(self) -> list[Labels]:
        """The spells, among its own, of each time in which the source stays on."""
        order = np.argsort(self.fitted.starts[0], kind="stable")
        gaps = (
            self.fitted.starts[0, order[1:]]
            - np.maximum.accumulate(self.fitted.ends[0, order])[:-1]
        )
        return np.split(order, np.flatnonzero(gaps >= self.model.in_time.period) + 1)

    @cached_property
    def watched(self) -> NDArray[np.bool_]:
        """The periods in which its whole mass would have brought a reading to its threshold."""
        model = self.model
        period = model.in_time.period
        opens = np.arange(0, self._span, period)
        place = self.fit.places[np.full(len(opens), self.own[0])]
        boxes = timed(place, np.column_stack([opens, opens + period]))
        limits = model.observations.thresholds[:, None] / self.fit.rates[self.own].sum()
        parts = model.places.batches(len(boxes))
        return np.concatenate(
            [(model.places.values(boxes[p]) >= limits).any(axis=0) for p in parts]
        )

    def is_open(self, axis: int) -> bool:
        """Whether the readings allow that it is on at the START, or the END, of all time."""
        k = outermost(self.fit, self.own, axis)
        return is_undecided(self.model, self.fit, extended(self.model, self.fit, k, axis))

    @property
    def _span(self) -> int:
        return self.model.in_time.span

    @cached_property
    def _centring(self) -> float:
        """Near a sensor the mass jumps from cell to cell, so the median over all places errs less.

        With components it could hold mass in unseen hours, and with an open end too little.
        """
        if not isinstance(self.model.in_time, TravelResponse) or self.is_open(END):
            return 1.0
        (median,) = self.posterior.rate_quantiles(np.array([0.5]), self.model.errors.common_noise)
        return float(median / self.fit.rates[self.own].sum())

    def _draw(self, posterior: BoxPosterior, rng: np.random.Generator) -> Floats:
        """Starts, ends and masses, of the shape (3, draw)."""
        boxes, rates = posterior.draws(rng, self.draws)
        return np.array([*edges(posterior.boxes[boxes], self._span), rates * self._span])


def centred(model: SpellModel, fit: Fit, leader: SpellLeader) -> Fit:
    """With each spell at its median times, which err less than the best, if that adds no mass."""
    for k in range(len(fit)):
        posterior = leader.of_spell(model, fit, k)
        times = posterior.boxes.centres[:, TIMES].T
        weights = posterior.masses
        medians = [np.quantile(at, 0.5, weights=weights, method="inverted_cdf") for at in times]
        trial = _retimed(model, fit, k, np.array(medians))
        fit = trial if _is_as_good(model, fit, trial) else fit
    return fit


def without_gaps(model: SpellModel, fit: Fit) -> Fit:
    """Where the readings do not call for a pause between two spells, the rate only steps."""
    for own in spells_by_source(fit):
        own = own[np.argsort(fit.places.centres[own, START])]
        for earlier, later in itertools.pairwise(own.tolist()):
            times = fit.places.centres[:, TIMES]
            if times[earlier, 1] != times[later, 0] and times[earlier, 1] < times[later, 1]:
                middle = np.rint((times[earlier, 1] + times[later, 0]) / 2)
                trial = _retimed(model, fit, earlier, np.array([times[earlier, 0], middle]))
                trial = _retimed(model, trial, later, np.array([middle, times[later, 1]]))
                fit = trial if _is_as_good(model, fit, trial) else fit
    return fit


def outermost(fit: Fit, own: Labels, axis: int) -> int:
    """Of the spells `own`, that with the first START or the last END."""
    times = fit.places.centres[own, axis]
    return int(own[times.argmax() if axis == END else times.argmin()])


def extended(model: SpellModel, fit: Fit, k: int, axis: int) -> Fit:
    """With spell `k` from the START of all time, or to its END."""
    times = fit.places.centres[k, TIMES].copy()
    times[axis - START] = model.in_time.span if axis == END else 0
    return _retimed(model, fit, k, times)


def is_undecided(model: SpellModel, fit: Fit, other: Fit) -> bool:
    """Whether `other` fits the readings about as well, whatever the priors say."""
    scores = [model.fit_score(one) - model.place_costs(one.places).sum() for one in (fit, other)]
    return bool(scores[1] - scores[0] < _UNDECIDED)


def _is_as_good(model: SpellModel, fit: Fit, other: Fit) -> bool:
    return bool(other.rates.sum() < _SAME_MASS * fit.rates.sum()) and is_undecided(
        model, fit, other
    )


def _retimed(model: SpellModel, fit: Fit, k: int, times: Floats) -> Fit:
    all_times = fit.places.centres[:, TIMES].copy()
    all_times[k] = times
    places = timed(fit.places, all_times)
    places = timed(places, np.column_stack(edges(places, model.in_time.span)))
    trial = model.moved(fit, places)
    # The gas that is seen stays the same, as a first guess.
    rates = fit.rates.copy()
    rates[k] *= fit.plumes[k].sum() / max(trial.plumes[k].sum(), 1e-300)
    return model.refitted(Fit(places, trial.plumes, rates, fit.background))
