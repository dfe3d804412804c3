"""From a fit of spells to its `Emissions`."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from fastbilevel.extras import require
from fastbilevel.inputs.arrays import Floats
from fastbilevel.sources.inventory import Draws, Emissions
from fastbilevel.sources.model.likelihood import Labels
from fastbilevel.sources.model.score import Fit
from fastbilevel.sources.notes import Silence, fit_notes, input_notes, unexplained_notes
from fastbilevel.sources.result import FoundSources, Scene, Source
from fastbilevel.sources.search.follower import BoxPosterior
from fastbilevel.sources.search.steady import settled
from fastbilevel.sources.spells.arguments import SeriesInput, SpellInput
from fastbilevel.sources.spells.clock import ComponentClock
from fastbilevel.sources.spells.component_model import ComponentModel
from fastbilevel.sources.spells.histories import (
    SourceHistory,
    centred,
    extended,
    is_undecided,
    outermost,
    without_gaps,
)
from fastbilevel.sources.spells.model import SpellModel, by_source, spells_by_source
from fastbilevel.sources.spells.search import MOST_SPELLS, SpellLeader, unpacked
from fastbilevel.sources.spells.windows import END, START
from fastbilevel.sources.summary import SourceSummary, scene_of
from fastbilevel.sources.survey_emissions import mass_units
from fastbilevel.sources.timeline import Release
from fastbilevel.uncertainty.posterior import interval_of

_DRAWN_RATES = 4e6
_LEAST_DRAWS = 100
_MOST_DRAWS = 1000


def spell_emissions(given: SpellInput, level: float) -> Emissions:
    leader = SpellLeader(given.steady.model)
    first = given.model
    assert isinstance(first, SpellModel)
    if isinstance(first, ComponentModel):
        first = first.with_widths(leader.started(first))
    model, fit = settled(first, leader.started, leader.improved)
    assert isinstance(model, SpellModel)
    posteriors: dict[int, BoxPosterior] = {}
    for own in (sources := spells_by_source(fit)):
        posterior = leader.of_source(model, fit, own, thorough=True)
        if len(sources) == 1:
            fit = unpacked(model, posterior, posterior.central)
        posteriors[int(fit.places.ids[own[0]])] = posterior
    fit = without_gaps(model, centred(model, fit, leader))
    for own in spells_by_source(fit) if isinstance(given, SeriesInput) else ():
        # What is not seen to stop is taken to go on to the end of the record.
        longer = extended(model, fit, outermost(fit, own, END), END)
        fit = longer if is_undecided(model, fit, longer) else fit
    return SpellEmissions(given, model, fit, posteriors, leader, level).result()


@dataclass(frozen=True, eq=False)
class _Found:
    """One source. `rates` has an entry a period, and `drawn` is (draw, period)."""

    history: SourceHistory
    summary: SourceSummary
    rates: Floats
    drawn: Floats


@dataclass(frozen=True, eq=False)
class SpellEmissions:
    """`posteriors` holds each source's by its place. It decides nothing."""

    given: SpellInput
    model: SpellModel
    fit: Fit
    posteriors: dict[int, BoxPosterior]
    leader: SpellLeader
    level: float

    def result(self) -> Emissions:
        pandas = require("pandas", "survey")
        clock = self.given.clock
        problem = self.model.places.problem
        counted = self._counted
        rows = self._rows
        shown = slice(rows.start, rows.stop)
        rates = np.reshape([f.rates[shown] for f in counted], (len(counted), len(rows)))
        watched = np.reshape([f.history.watched[shown] for f in counted], rates.shape)
        drawn = np.zeros((len(counted), self._draw_count, len(rows)), np.float32)
        for k, found in enumerate(counted):
            drawn[k] = found.drawn[:, shown] * problem.rate_scale
        index = clock.index(rows)
        releases = [
            (found.history.fitted.starts[0, spells].min(), self._release(found, spells))
            for found in counted
            for spells in found.history.releases
        ]
        releases.sort(key=lambda pair: pair[0], reverse=self._backwards)
        return Emissions(
            sources=tuple(self._source(found, slice(None)) for found in counted),
            rates=pandas.DataFrame(rates.T * problem.rate_scale, index, self._names),
            watched=pandas.DataFrame(watched.T.astype(bool), index, self._names),
            period=clock.period,
            releases=tuple(release for _, release in releases),
            rate_units=problem.rate_units,
            mass_units=self._mass_units,
            notes=self._notes,
            elsewhere=tuple(self._source(f, slice(None)) for f in self._all if f not in counted),
            detectable_rate=self._silence.rate if self._silence else None,
            _draws=Draws(drawn, clock.row_length, self.level),
            _scene=self._scene,
        )

    @property
    def _backwards(self) -> bool:
        return isinstance(self.given.clock, ComponentClock) and self.given.clock.backwards

    @property
    def _row_count(self) -> int:
        return self.model.in_time.span // self.model.in_time.period

    @cached_property
    def _balance(self) -> float:
        return self.model.balance(self.fit)

    @cached_property
    def _draw_count(self) -> int:
        return int(np.clip(_DRAWN_RATES / self._row_count, _LEAST_DRAWS, _MOST_DRAWS))

    @cached_property
    def _rows(self) -> range:
        """Those of the record, and any before it in which a source may have been on."""
        on = [np.flatnonzero(f.rates + f.drawn.any(axis=0))[0] for f in self._counted]
        return range(min([self.given.clock.first_row, *on]), self._row_count)

    @cached_property
    def _by_source(self) -> Fit:
        return by_source(self.fit)

    @cached_property
    def _all(self) -> list[_Found]:
        model = self.model
        shape = (model.in_time.period, self._row_count)
        found = []
        for k, own in enumerate(spells_by_source(self.fit)):
            posterior = self.posteriors[int(self.fit.places.ids[own[0]])]
            history = SourceHistory(
                model, self.fit, own, posterior, self.leader, self._draw_count, self._balance
            )
            summary = SourceSummary(self.given, model, self._by_source, k, posterior, self.level)
            rates = history.fitted.rates(*shape)[0]
            if self._omits_unseen(history):
                rates *= history.watched
            found.append(_Found(history, summary, rates, history.drawn.rates(*shape)))
        return found

    def _omits_unseen(self, history: SourceHistory) -> bool:
        return isinstance(self.given.clock, ComponentClock) and bool(history.watched.any())

    @cached_property
    def _counted(self) -> list[_Found]:
        return [found for found in self._all if found.summary.site or not self.model.places.sites]

    @cached_property
    def _names(self) -> list[str]:
        sites = (found.summary.site for found in self._counted)
        return [site.name if site else f"source {k}" for k, site in enumerate(sites, 1)]

    @property
    def _mass_units(self) -> str | None:
        units = self.model.places.problem.rate_units
        return units if isinstance(self.given.clock, ComponentClock) else mass_units(units)

    @cached_property
    def _silence(self) -> Silence | None:
        return None if self._counted else Silence(self.given, self.model, self.fit)

    @cached_property
    def _scene(self) -> Scene:
        given = self.given
        scene = scene_of(given, self.model, self.fit)
        if not isinstance(given, SeriesInput):
            return scene
        seconds = given.clock.origin + given.means.samples.opens * given.means.samples.tick
        times = np.rint(seconds * 1e6).astype("M8[us]")
        stated = given.steady.problem
        return replace(scene, station_names=stated.sensors, times=times, problem=stated)

    @cached_property
    def _notes(self) -> tuple[str, ...]:
        given = self.given
        model = self.model
        others = [found for found in self._all if found not in self._counted]
        summaries = [found.summary for found in (*self._counted, *others)]
        if given.plumes.grid.size == 1 or not summaries:
            of_the_fit = unexplained_notes(given, model, self.fit)
        else:
            of_the_fit = fit_notes(model, self._by_source, summaries)
        silence = self._silence.notes() if self._silence else ()
        return (*self._time_notes(), *of_the_fit, *silence, *input_notes(given))

    def _time_notes(self) -> Iterator[str]:
        is_series = isinstance(self.given, SeriesInput)
        for name, found in zip(self._names, self._counted, strict=True):
            subject = "the source" if name == "source 1" and len(self._names) == 1 else name
            history = found.history
            if is_series and history.is_open(END):
                yield (
                    f"the series ends while the gas of {subject} still passes: its end is open, "
                    "and its mass is that up to the end of the series"
                )
            if is_series and history.is_open(START):
                yield (
                    f"the gas of {subject} already passes where the series begins: its start is "
                    "open, and what it released earlier is in no total"
                )
            if not is_series and (unseen := int((~history.watched).sum())):
                yield (
                    f"no reading would have shown {subject} in {unseen} of the {self._row_count} "
                    "times of release: these are given no mass, which is no all-clear for them"
                )
        if self.leader.may_lack_a_source:
            yield (
                "one more source would fit the readings better, but by no more than wrong plumes "
                "could: if there is one, the places and times are off"
            )
        if self.leader.may_be_off_site and self._counted:
            yield "a place at none of the sites fits the readings better: search without sites too"
        if len(self.fit) >= MOST_SPELLS:
            yield f"the search stops at {MOST_SPELLS} spells: search parts of the record for more"

    def _masses(self, found: _Found, spells: Any) -> tuple[float, Floats, float]:
        """That of some of a source's spells, its interval, and the ticks in which they are on."""
        history = found.history
        fitted = history.fitted
        own = type(fitted)(*(part[:, spells] for part in vars(fitted).values()))
        by_tick = own.rates(1, self.model.in_time.span)[0]
        if self._omits_unseen(history):
            by_tick *= history.watched
        mass = float(by_tick.sum())
        drawn = history.drawn.masses[:, spells].sum(axis=1)
        return mass, self._interval(drawn, mass), max(int(np.count_nonzero(by_tick)), 1)

    def _interval(self, drawn: Floats, estimate: float) -> Floats:
        return interval_of(drawn, estimate, self.level)

    def _source(self, found: _Found, spells: Any) -> Source:
        """With the mean rate of some of its spells."""
        mass, _, ticks = self._masses(found, spells)
        fitted = found.history.fitted
        drawn = found.history.drawn
        stretch = (drawn.ends - drawn.starts)[:, spells].sum(axis=1)
        stretch /= (fitted.ends - fitted.starts)[0, spells].sum()
        rates = drawn.masses[:, spells].sum(axis=1) / (ticks * stretch)
        return found.summary.source(mass / ticks, self._interval(rates, mass / ticks))

    def _release(self, found: _Found, spells: Labels) -> Release:
        clock = self.given.clock
        history = found.history
        first = float(history.fitted.starts[0, spells].min())
        last = float(history.fitted.ends[0, spells].max())
        firsts = self._interval(history.drawn.starts[:, spells].min(axis=1), first)
        lasts = self._interval(history.drawn.ends[:, spells].max(axis=1), last)
        times = [clock.start(first), clock.end(last)]
        intervals = [
            [clock.start(math.floor(firsts[0])), clock.start(math.ceil(firsts[1]))],
            [clock.end(math.floor(lasts[0])), clock.end(math.ceil(lasts[1]))],
        ]
        is_open = [
            spells is history.releases[0] and history.is_open(START),
            spells is history.releases[-1] and history.is_open(END),
        ]
        if self._backwards:
            times.reverse()
            is_open.reverse()
            intervals = [pair[::-1] for pair in intervals[::-1]]
        for side in (0, 1):
            if is_open[side]:
                intervals[side][side] = clock.unknown(2 * side - 1)
        mass, interval, _ = self._masses(found, spells)
        scale = self.model.places.problem.rate_scale * clock.row_length / clock.ticks
        return Release(
            times[0],
            times[1],
            self._as_found(self._source(found, spells)),
            mass=mass * scale,
            mass_interval=tuple((interval * scale).tolist()),
            mass_units=self._mass_units,
            ongoing=is_open[1],
            start_interval=(intervals[0][0], intervals[0][1]),
            end_interval=(intervals[1][0], intervals[1][1]),
        )

    def _as_found(self, source: Source) -> FoundSources:
        given = self.given
        stated = given.problem
        factor = (source.total_rate or math.nan) / source.rate if source.rate else 0.0
        low, high = source.rate_interval
        return FoundSources(
            sources=(source,),
            total_rate=source.total_rate,
            total_interval=(low * factor, high * factor),
            rate_units=stated.rate_units,
            total_units=stated.total_units,
            detectable_rate=None,
            sensors=stated.sensors,
            observed=self.model.observations.values,
            predicted=self.model.predicted(replace(self.fit, rates=self.fit.rates * self._balance)),
            reading_units=stated.reading_units,
            background=float(np.mean(self._scene.baseline)) if given.background else None,
            wind_turn=None,
            plume_widening=None,
            level=self.level,
            notes=self._notes,
            _scene=self._scene,
        )
