"""From a fit of spells to its `Emissions`, with draws of what each source's may have been."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fastbilevel.extras import require
from fastbilevel.inputs.arrays import Floats
from fastbilevel.sources.inventory import Draws, Emissions
from fastbilevel.sources.model.likelihood import Labels
from fastbilevel.sources.model.score import Fit
from fastbilevel.sources.notes import NoSourceReport, fit_notes, input_notes, unexplained_notes
from fastbilevel.sources.result import FoundSources, Source
from fastbilevel.sources.search.follower import BoxPosterior
from fastbilevel.sources.spells.arguments import SeriesInput, SpellInput
from fastbilevel.sources.spells.clock import ComponentClock
from fastbilevel.sources.spells.model import SpellModel, by_source, spells_by_source
from fastbilevel.sources.spells.responses import TravelResponse
from fastbilevel.sources.spells.search import (
    MOST_SPELLS,
    SpellLeader,
    extended,
    fitted_spells,
    is_undecided,
    outermost,
)
from fastbilevel.sources.spells.windows import END, START, TIMES, edges, timed
from fastbilevel.sources.summary import (
    SourceSummary,
    fitted_readings,
    source_names,
    with_one_source,
)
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
    model, fit, posteriors = fitted_spells(first, leader, open_ended=isinstance(given, SeriesInput))
    return SpellEmissions(given, model, fit, posteriors, leader, level).result()


@dataclass(frozen=True, eq=False)
class _FoundSource:
    """One source. `rates` has an entry a period, and `drawn` is (draw, period)."""

    history: "SourceHistory"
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
            detectable_rate=self._no_source.rate if self._no_source else None,
            _draws=Draws(drawn, clock.row_length, self.level),
            _scene=self._fitted.scene,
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
    def _all(self) -> list[_FoundSource]:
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
            found.append(_FoundSource(history, summary, rates, history.drawn.rates(*shape)))
        return found

    def _omits_unseen(self, history: "SourceHistory") -> bool:
        return isinstance(self.given.clock, ComponentClock) and bool(history.watched.any())

    @cached_property
    def _counted(self) -> list[_FoundSource]:
        return [found for found in self._all if found.summary.is_counted]

    @cached_property
    def _names(self) -> list[str]:
        return source_names([found.summary for found in self._counted])

    @property
    def _mass_units(self) -> str | None:
        units = self.model.places.problem.rate_units
        return units if isinstance(self.given.clock, ComponentClock) else mass_units(units)

    @cached_property
    def _no_source(self) -> NoSourceReport | None:
        return None if self._counted else NoSourceReport(self.given, self.model, self.fit)

    @cached_property
    def _fitted(self) -> FoundSources:
        given = self.given
        balanced = replace(self.fit, rates=self.fit.rates * self._balance)
        fitted = fitted_readings(given, self.model, balanced, self.level)
        if not isinstance(given, SeriesInput):
            return fitted
        seconds = given.clock.origin + given.means.samples.opens * given.means.samples.tick
        times = np.rint(seconds * 1e6).astype("M8[us]")
        stated = given.steady.problem
        scene = replace(fitted.scene, station_names=stated.sensors, times=times, problem=stated)
        return replace(fitted, _scene=scene)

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
        no_source = self._no_source.notes() if self._no_source else ()
        return (*self._time_notes(), *of_the_fit, *no_source, *input_notes(given))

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

    def _masses(self, found: _FoundSource, spells: Any) -> tuple[float, Floats, float]:
        """That of some of a source's spells, its interval, and the ticks in which they are on."""
        history = found.history
        fitted = history.fitted
        own = Histories(fitted.starts[:, spells], fitted.ends[:, spells], fitted.masses[:, spells])
        by_tick = own.rates(1, self.model.in_time.span)[0]
        if self._omits_unseen(history):
            by_tick *= history.watched
        mass = float(by_tick.sum())
        drawn = history.drawn.masses[:, spells].sum(axis=1)
        return mass, interval_of(drawn, mass, self.level), max(int(np.count_nonzero(by_tick)), 1)

    def _source(self, found: _FoundSource, spells: Any) -> Source:
        """With the mean rate of some of its spells."""
        mass, _, ticks = self._masses(found, spells)
        fitted = found.history.fitted
        drawn = found.history.drawn
        stretch = (drawn.ends - drawn.starts)[:, spells].sum(axis=1)
        stretch /= (fitted.ends - fitted.starts)[0, spells].sum()
        rates = drawn.masses[:, spells].sum(axis=1) / (ticks * stretch)
        return found.summary.source(mass / ticks, interval_of(rates, mass / ticks, self.level))

    def _release(self, found: _FoundSource, spells: Labels) -> Release:
        clock = self.given.clock
        history = found.history
        first = float(history.fitted.starts[0, spells].min())
        last = float(history.fitted.ends[0, spells].max())
        firsts = interval_of(history.drawn.starts[:, spells].min(axis=1), first, self.level)
        lasts = interval_of(history.drawn.ends[:, spells].max(axis=1), last, self.level)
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
        if is_open[0]:
            intervals[0][0] = clock.unknown(-1)
        if is_open[1]:
            intervals[1][1] = clock.unknown(1)
        mass, interval, _ = self._masses(found, spells)
        scale = self.model.places.problem.rate_scale * clock.row_length / clock.ticks
        return Release(
            times[0],
            times[1],
            with_one_source(self._fitted, self._source(found, spells), self._notes),
            mass=mass * scale,
            mass_interval=tuple((interval * scale).tolist()),
            mass_units=self._mass_units,
            ongoing=is_open[1],
            start_interval=(intervals[0][0], intervals[0][1]),
            end_interval=(intervals[1][0], intervals[1][1]),
        )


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
