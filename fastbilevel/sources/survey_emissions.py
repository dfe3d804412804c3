"""From a survey's fit through time to its `Emissions`. It decides nothing."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from fastbilevel.errors import join_names
from fastbilevel.inputs.arrays import Floats
from fastbilevel.sources.arguments import SearchInput
from fastbilevel.sources.inventory import Draws, Emissions
from fastbilevel.sources.model.likelihood import Labels
from fastbilevel.sources.model.refit import refitted
from fastbilevel.sources.model.score import Fit, Model
from fastbilevel.sources.notes import Silence, fit_notes, input_notes, unexplained_notes
from fastbilevel.sources.rate_posterior import rate_posterior, watched_epochs
from fastbilevel.sources.result import FoundSources, Scene, Source
from fastbilevel.sources.search.follower import BoxPosterior, Follower
from fastbilevel.sources.search.schedule import spells
from fastbilevel.sources.search.steady import Leader
from fastbilevel.sources.summary import SourceSummary, scene_of
from fastbilevel.sources.time_bins import period_starts
from fastbilevel.sources.timeline import Release
from fastbilevel.survey.periods import pd
from fastbilevel.uncertainty.posterior import interval_of

_DRAWN_RATES = 2e7
_LEAST_DRAWS = 50
_MOST_DRAWS = 400
_TOLERANCE = 1.0  # of the score
_SELDOM = 0.25  # of the time


@dataclass(frozen=True, eq=False)
class SurveyEmissions:
    """The summary of the `best` fit that a search has found."""

    given: SearchInput
    model: Model
    best: Fit
    level: float

    def result(self) -> Emissions:
        counted = [s for s in self._summaries if s.site or not self.model.places.sites]
        rates = np.zeros((len(counted), len(self._starts)))
        drawn = np.zeros((*rates.shape[:1], self._draw_count, len(self._starts)), np.float32)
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
        others = [s for s in self._summaries if s not in counted]
        silence = None if counted else Silence(self.given, self.model, self.fit)
        names = [s.site.name if s.site else f"source {k}" for k, s in enumerate(counted, 1)]
        notes = (
            *fit_notes(self.model, self.fit, [*counted, *others]),
            *(unexplained_notes(self.given, self.model, self.fit) if not len(self.fit) else ()),
            *(silence.notes() if silence else self._unwatched_notes(names, watched)),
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
            detectable_rate=silence.rate if silence else None,
            _draws=draws,
            _scene=self._scene,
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
    def _scene(self) -> Scene:
        return scene_of(self.given, self.model, self.fit)

    @cached_property
    def _predicted(self) -> Floats:
        return self.model.predicted(self.fit) - self.given.first_background

    def _history(
        self, summary: SourceSummary
    ) -> tuple[Floats, NDArray[np.float32], NDArray[np.bool_]]:
        """By period: a source's rates, draws of them with all errors, and when it was seen."""
        model = self.model
        own = self.fit.rates[summary.k]
        count = self._draw_count
        hours = np.full(len(self._starts), self._seconds / 3600)
        rates, drawn = rate_posterior(model, self.fit, summary.k, self._periods, hours, count)
        seen = watched_epochs(model, self.fit.plumes[summary.k], own.max())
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
        stated = self.given.problem
        edges = self.model.observations.epoch_edges[
            np.searchsorted(self._rows, [span.start, span.stop])
        ]
        rows = slice(*edges)
        total = source.total_rate or math.nan
        interval = np.multiply(source.rate_interval, total / source.rate if source.rate else 0.0)
        if (share := watched[span].mean()) < _SELDOM:
            notes = (f"a sensor was downwind for only {share:.0%} of this release", *notes)
        adjusted = self.model.places.computed and self.given.model_error
        found = FoundSources(
            sources=(source,),
            total_rate=source.total_rate,
            total_interval=tuple(interval.tolist()),
            rate_units=stated.rate_units,
            total_units=stated.total_units,
            detectable_rate=None,
            sensors=stated.sensors[rows],
            observed=self.given.readings.values[self.given.used][rows],
            predicted=self._predicted[rows],
            reading_units=stated.reading_units,
            background=None,
            wind_turn=float(self.fit.adjustment[0]) if adjusted else None,
            plume_widening=math.exp(self.fit.adjustment[1]) if adjusted else None,
            level=self.level,
            notes=notes,
            _scene=self._scene.of_rows(rows),
        )
        starts = self._starts[self._wanted]
        seconds = (span.stop - span.start) * self._seconds
        return Release(
            starts[span.start],
            starts[span.stop - 1] + self._period,
            found,
            mass=total * seconds,
            mass_interval=tuple((interval * seconds).tolist()),
            mass_units=mass_units(stated.total_units),
            ongoing=ongoing,
        )

    def _unwatched_notes(self, names: list[str], watched: NDArray[np.bool_]) -> Iterator[str]:
        places = self.model.places
        shares = dict(zip(names, watched.mean(axis=1).tolist(), strict=True))
        if places.sites and places.listed is not None:
            idle = places.vacant(places.listed, self.fit.places).adjusted(self.fit.adjustment)
            for box_id, plume in zip(idle.ids.tolist(), places.values(idle).T, strict=True):
                share = watched_epochs(self.model, plume).sum() / self._wanted.sum()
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
