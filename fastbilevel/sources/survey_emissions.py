"""From a survey's fit through time to its `Emissions`. It decides nothing.

Where no sensor was downwind, a source's rates are those of a hidden Markov chain. It starts, stops
and changes as often as the source was seen to, and takes rates like those it was seen to have.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fastbilevel.errors import join_names
from fastbilevel.inputs.arrays import Floats
from fastbilevel.sources.arguments import SearchInput
from fastbilevel.sources.inventory import Draws, Emissions
from fastbilevel.sources.model.likelihood import Labels
from fastbilevel.sources.model.priors import PRIORS
from fastbilevel.sources.model.refit import refitted
from fastbilevel.sources.model.score import Fit, Model
from fastbilevel.sources.notes import NoSourceReport, fit_notes, input_notes, unexplained_notes
from fastbilevel.sources.result import FoundSources, Source
from fastbilevel.sources.search.follower import BoxPosterior, Follower
from fastbilevel.sources.search.schedule import TrialRates, spells
from fastbilevel.sources.search.steady import Leader
from fastbilevel.sources.summary import (
    SourceSummary,
    fitted_readings,
    source_names,
    with_one_source,
)
from fastbilevel.sources.time_bins import period_starts
from fastbilevel.sources.timeline import Release
from fastbilevel.survey.periods import pd
from fastbilevel.uncertainty.posterior import interval_of
from fastbilevel_kernels.sources.chain import Chain, draw_rates, fill_means, filter_states

_DRAWN_RATES = 2e7
_LEAST_DRAWS = 50
_MOST_DRAWS = 400
_TOLERANCE = 1.0  # of the score
_SELDOM = 0.25  # of the time

# A sensor is downwind if the plume has this share of its strong values there.
_DOWNWIND = 0.05
_STRONG = 0.99
_LIKE = 0.5  # the spread of the log of a rate about each that was seen
_SURPRISE = 1e-4  # the chance of a rate unlike any that was seen


@dataclass(frozen=True, eq=False)
class SurveyEmissions:
    """The summary of the `best` fit that a search has found."""

    given: SearchInput
    model: Model
    best: Fit
    level: float

    def result(self) -> Emissions:
        counted = [summary for summary in self._summaries if summary.is_counted]
        rates = np.zeros((len(counted), len(self._starts)))
        drawn = np.zeros((len(counted), self._draw_count, len(self._starts)), np.float32)
        watched = np.zeros(rates.shape, bool)
        for k, summary in enumerate(counted):
            rates[k], drawn[k], watched[k] = self._history(summary)
        order = np.argsort(-rates.sum(axis=1), kind="stable")
        counted = [counted[k] for k in order]
        rates = rates[order][:, self._wanted]
        drawn = drawn[order][..., self._wanted]
        watched = watched[order][:, self._wanted]
        scale = self.model.places.problem.rate_scale
        draws = Draws(drawn * np.float32(scale), self._seconds, self.level)
        others = [summary for summary in self._summaries if not summary.is_counted]
        no_source = None if counted else NoSourceReport(self.given, self.model, self.fit)
        names = source_names(counted)
        notes = (
            *fit_notes(self.model, self.fit, [*counted, *others]),
            *(unexplained_notes(self.given, self.model, self.fit) if not len(self.fit) else ()),
            *(no_source.notes() if no_source else self._unwatched_notes(names, watched)),
            *input_notes(self.given),
        )
        sources = []
        releases = []
        for k, summary in enumerate(counted):
            spans = self._spans(summary.k, watched[k])
            on = np.concatenate([np.arange(span.start, span.stop) for span in spans])
            sources.append(self._source(summary, rates[k], drawn[k], on))
            for span in spans:
                source = self._source(summary, rates[k], drawn[k], span)
                ongoing = bool(self.fit.rates[summary.k, -1]) and span is spans[-1]
                releases.append(self._release(source, span, ongoing, watched[k], notes))
        starts = self._starts[self._wanted]
        return Emissions(
            sources=tuple(sources),
            rates=pd.DataFrame(rates.T * scale, starts, names),
            watched=pd.DataFrame(watched.T, starts, names),
            period=self._period,
            releases=tuple(sorted(releases, key=lambda release: release.start)),
            rate_units=self.model.places.problem.rate_units,
            mass_units=mass_units(self.model.places.problem.rate_units),
            notes=notes,
            elsewhere=tuple(self._mean_source(summary) for summary in others),
            detectable_rate=no_source.rate if no_source else None,
            _draws=draws,
            _scene=self._fitted.scene,
        )

    @property
    def _period(self) -> pd.Timedelta:
        assert self.given.survey is not None
        return self.given.survey.period

    @property
    def _seconds(self) -> float:
        return self._period.total_seconds()

    @cached_property
    def _timeline(self) -> tuple[pd.DatetimeIndex, NDArray[np.bool_]]:
        assert self.given.survey is not None
        return period_starts(self.given.survey)

    @property
    def _starts(self) -> pd.DatetimeIndex:
        return self._timeline[0]

    @property
    def _wanted(self) -> NDArray[np.bool_]:
        return self._timeline[1]

    @cached_property
    def _periods(self) -> Labels:
        """Each epoch's place in `_starts`."""
        hours = self.model.epoch_hours
        assert self.given.survey is not None
        first = (self.given.survey.starts[0] - self._starts[0]) / self._period
        return np.round(first + (hours - hours[0]) * 3600 / self._seconds).astype(np.intp)

    @cached_property
    def _rows(self) -> Labels:
        """Each epoch's row in the result."""
        return np.cumsum(self._wanted)[self._periods] - 1

    @cached_property
    def _draw_count(self) -> int:
        count = _DRAWN_RATES / len(self._starts) / max(len(self.fit), 1)
        return int(np.clip(count, _LEAST_DRAWS, _MOST_DRAWS))

    @cached_property
    def _summaries(self) -> list[SourceSummary]:
        return [
            SourceSummary(self.given, self.model, self.fit, k, posterior, self.level)
            for k, posterior in enumerate(self._posteriors)
        ]

    @cached_property
    def _posteriors(self) -> list[BoxPosterior]:
        best = self.best
        followers = (
            Follower(self.model, best, best.without(k), rates / rates.max())
            for k, rates in enumerate(best.rates)
        )
        return [Leader().own_posterior(one, best.places[k]) for k, one in enumerate(followers)]

    @cached_property
    def fit(self) -> Fit:
        """Each source near the middle of its posterior, which errs less than the best."""
        fit = self.best.take(slice(0))
        for central in (posterior.central for posterior in self._posteriors):
            fit = fit.plus(central.places[-1], central.plumes[-1], central.rates[-1])
        return refitted(self.model, fit, _TOLERANCE)

    @cached_property
    def _fitted(self) -> FoundSources:
        return fitted_readings(self.given, self.model, self.fit, self.level)

    def _history(
        self, summary: SourceSummary
    ) -> tuple[Floats, NDArray[np.float32], NDArray[np.bool_]]:
        """By period: a source's rates, draws of them with all errors, and when it was seen."""
        model = self.model
        own = self.fit.rates[summary.k]
        count = self._draw_count
        hours = np.full(len(self._starts), self._seconds / 3600)
        rates, drawn = _period_rates(model, self.fit, summary.k, self._periods, hours, count)
        seen = _watched_epochs(model, self.fit.plumes[summary.k], own.max())
        rates[self._periods[seen]] = own[seen]
        watched = np.zeros(len(rates), bool)
        watched[self._periods[seen]] = True
        # All sources share one error of the plumes, and each has its own from its place.
        rng = np.random.default_rng(summary.k)
        own_factors = summary.posterior.draws(rng, count)[1] / own.max()
        factors = model.errors.common_factors(count) * own_factors
        return rates, drawn * factors[:, None].astype(np.float32), watched

    def _spans(self, k: int, watched: NDArray[np.bool_]) -> list[slice]:
        """The rows of each spell of source `k`, from its first sign to its last."""
        spans = []
        for spell in spells(self.fit.rates[k]):
            rows = self._rows[spell]
            rows = rows[watched[rows]] if watched[rows].any() else rows
            spans.append(slice(int(rows[0]), int(rows[-1]) + 1))
        return spans

    def _source(
        self,
        summary: SourceSummary,
        rates: Floats,
        drawn: Floats,
        rows: Labels | slice,
    ) -> Source:
        rate = float(rates[rows].mean())
        drawn_rates = drawn[:, rows].mean(axis=1, dtype=float)
        return summary.source(rate, interval_of(drawn_rates, rate, self.level))

    def _mean_source(self, summary: SourceSummary) -> Source:
        rates = self.fit.rates[summary.k]
        rate = float(rates[rates > 0].mean())
        return summary.source(rate, summary.factor_interval * rate / rates.max())

    def _release(
        self,
        source: Source,
        span: slice,
        ongoing: bool,
        watched: NDArray[np.bool_],
        notes: tuple[str, ...],
    ) -> Release:
        epochs = np.searchsorted(self._rows, [span.start, span.stop])
        rows = slice(*self.model.observations.epoch_edges[epochs])
        if (share := watched[span].mean()) < _SELDOM:
            notes = (f"a sensor was downwind for only {share:.0%} of this release", *notes)
        found = with_one_source(self._fitted, source, notes, rows)
        assert found.total_interval is not None
        low, high = found.total_interval
        starts = self._starts[self._wanted]
        seconds = (span.stop - span.start) * self._seconds
        return Release(
            starts[span.start],
            starts[span.stop - 1] + self._period,
            found,
            mass=(source.total_rate or math.nan) * seconds,
            mass_interval=(low * seconds, high * seconds),
            mass_units=mass_units(found.total_units),
            ongoing=ongoing,
        )

    def _unwatched_notes(self, names: list[str], watched: NDArray[np.bool_]) -> Iterator[str]:
        places = self.model.places
        shares = dict(zip(names, watched.mean(axis=1).tolist(), strict=True))
        if places.sites and places.listed is not None:
            idle = places.vacant(places.listed, self.fit.places).adjusted(self.fit.adjustment)
            for box_id, plume in zip(idle.ids.tolist(), places.values(idle).T, strict=True):
                share = _watched_epochs(self.model, plume).sum() / self._wanted.sum()
                shares[places.sites[-1 - box_id].name] = share if plume.any() else 0.0
        if seldom := [f"{name} ({share:.0%})" for name, share in shares.items() if share < _SELDOM]:
            yield f"few winds carry gas from {join_names(seldom)} to a sensor: more may leak there"


def mass_units(rate_units: str | None) -> str | None:
    """What a rate in these units comes to in a second."""
    if rate_units is None:
        return None
    for ending in ("/s", " s-1"):
        if rate_units.endswith(ending):
            return rate_units.removesuffix(ending)
    return f"{rate_units} s"


class _PeriodRates(NamedTuple):
    """Each has an entry a period. `draws` is (draw, period)."""

    means: Floats
    draws: NDArray[np.float32]


def _watched_epochs(model: Model, plume: Floats, rate: float = 0.0) -> NDArray[np.bool_]:
    """Those in which a sensor is downwind of a place, or would detect that `rate` from it."""
    given = model.observations
    strong = max(np.quantile(plume, _STRONG), _DOWNWIND * plume.max())
    seen = (plume > _DOWNWIND * strong) | (rate * plume >= given.thresholds)
    return np.bincount(given.epochs, seen) > 0


def _period_rates(
    model: Model, fit: Fit, k: int, periods: Labels, hours: Floats, draws: int
) -> _PeriodRates:
    """Of source `k`. `periods` gives each epoch's, and `hours` the length of every period."""
    trial_rates = TrialRates(model, fit.places[k], fit.plumes[k, None])
    weights = model.likelihood.weights(model.predicted(fit))
    costs = np.zeros((len(hours), 1 + trial_rates.rate_count))
    for epochs, part in trial_rates.costs(model.predicted(fit.without(k)), weights):
        costs[periods[epochs], 1:] = part[:, 0]
    # Lasting gas is no stray, so a source that explains it was on.
    given = model.observations
    explains = model.likelihood.lasting & (model.shares(fit)[k] > model.likelihood.knees)
    costs[periods[given.epochs[explains]], 0] = np.inf
    chances = np.exp(costs.min(axis=1, keepdims=True) - costs).clip(1e-100)
    watched = _watched_epochs(model, fit.plumes[k], fit.rates[k].max())
    chain = _chain_like(fit.rates[k, watched], trial_rates.rates[0], float(hours[0]))
    filter_states(chain, chances)
    means = np.empty(len(hours))
    fill_means(chain, chances, means)
    rng = np.random.default_rng(k)
    paths = np.empty((draws, len(hours)), np.float32)
    for path in paths:
        draw_rates(chain, chances, rng.random(len(hours)), path)
    return _PeriodRates(means, paths)


def _chain_like(seen: Floats, trial_rates: Floats, period_hours: float) -> Chain:
    """From the rates `seen` in the watched periods, and one spell of the usual length."""
    on = seen > 0
    before = on[:-1]
    after = on[1:]
    usual = 24 / PRIORS.switches_a_day / period_hours
    starts = np.sum(~before & after) + 1
    stops = np.sum(before & ~after) + 0.5
    changes = np.sum(before & after & (np.diff(seen) != 0)) + 0.5
    leaving = np.full(1 + len(trial_rates), (stops + changes) / (on.sum() + usual / 2 + 1))
    leaving[0] = starts / (np.sum(~on) + usual / 2 + 1)
    rates, counts = np.unique(seen[on], return_counts=True)
    gaps = np.log(trial_rates / rates[:, None]) / _LIKE
    likely = counts @ np.exp(-(gaps**2) / 2) + 1e-300
    likely = (1 - _SURPRISE) * likely / likely.sum() + _SURPRISE / len(trial_rates)
    targets = np.array(
        [np.append(0.0, likely), np.append(stops, changes * likely) / (stops + changes)]
    )
    return Chain(leaving, targets, np.append(0.0, trial_rates))
