"""The leader for spells: it adds, moves, retimes and removes them while the score falls."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from fastbilevel.errors import InputError
from fastbilevel.inputs.arrays import Floats
from fastbilevel.sources.candidates.boxes import ADJUSTMENT, NOWHERE, Boxes, joined
from fastbilevel.sources.model.likelihood import Labels
from fastbilevel.sources.model.score import Fit, Model
from fastbilevel.sources.search.follower import BoxPosterior, Follower
from fastbilevel.sources.search.steady import fit_with_errors
from fastbilevel.sources.spells.component_model import ComponentModel
from fastbilevel.sources.spells.model import (
    SpellModel,
    SpellPlaces,
    spells_by_source,
)
from fastbilevel.sources.spells.responses import TravelResponse
from fastbilevel.sources.spells.shortlist import (
    Unexplained,
    component_windows,
    likely_by_components,
    windows_between,
)
from fastbilevel.sources.spells.windows import (
    END,
    SLOWING,
    START,
    TIMES,
    Shape,
    edges,
    finer,
    in_each,
    possible,
    timed,
    widths_of,
)

MOST_SPELLS = 16
_AT_ONE_PLACE = 100
_SEEDS = 4
# Each move of a lone source tries these changes of the travel times, in standard deviations.
_SLOWINGS = (-0.7, 0.0, 0.7)
_DRAW_POWER = 0.5
# A first try at one more spell is followed up if it gains this share of its cost.
_FOLLOWED_SHARE = 0.2
# A further source that is turned down, but gains this share of its cost, is worth a note.
_NOTED_SHARE = 0.6
_LAST_ROUNDS = 4
_WORTH_A_ROUND = 0.2  # of the score
_LEAST_GAIN = 1e-3
_ALIKE = 30  # ticks: beside spells that differ by less, the same cells are worth timing
# The readings do not rule out what raises the score by less than this.
_UNDECIDED = 1.5
_SAME_MASS = 1.1


class SearchEffort(NamedTuple):
    """How many cells and windows are tried together, and how many boxes each round splits."""

    cells: int
    windows: int
    boxes: int
    draw_power: float  # a box is drawn by its probability to this power


_ROUGH = SearchEffort(16, 8, 27, 0.8)  # to find the best
_THOROUGH = SearchEffort(200, 16, 300, 0.4)  # to weigh all


@dataclass(eq=False)
class SpellLeader:
    """`steady` is the model of one reading a sensor. It keeps the cells that its scans favour."""

    steady: Model
    shortlists: dict[tuple[Any, ...], Boxes] = field(default_factory=dict)
    may_lack_a_source: bool = False
    may_be_off_site: bool = False

    def started(self, model: Any) -> Fit:
        """One spell, whether it is needed or not, to hold the background down."""
        none = model.refitted(model.no_source())
        return min(self._new_sources(model, none), key=model.score, default=none)

    def improved(self, model: Any, fit: Fit) -> Fit:
        fit = _pruned(model, self._each_moved(model, fit))
        while len(fit) < MOST_SPELLS and model.likelihood.detected.any():
            more = self._with_one_more(model, fit)
            if more is fit:
                break
            fit = more
        if len(fit) > 1:
            for _ in range(_LAST_ROUNDS):  # places and times move in turns
                before = model.score(fit)
                fit = _pruned(model, self._each_moved(model, fit))
                if before - model.score(fit) < _WORTH_A_ROUND:
                    break
        return fit

    def of_source(
        self, model: SpellModel, fit: Fit, own: Labels, thorough: bool = False
    ) -> BoxPosterior:
        """Of the source that has the spells `own`, which keep their shape, among its kind."""
        times = np.array([fit.places.centres[own, START].min(), fit.places.centres[own, END].max()])
        box = timed(fit.places[own[:1]], times)
        if len(own) > 1:
            model = model.shaped(Shape.of(fit.places[own], fit.rates[own, 0]))
        follower = model.follower(fit, fit.without(*own))
        places = model.elsewhere if model.elsewhere and box.ids[0] >= 0 else model.places
        return self._placed(follower, places, box, _THOROUGH if thorough else _ROUGH)

    def of_spell(
        self, model: SpellModel, fit: Fit, k: int, drawn: int = _AT_ONE_PLACE
    ) -> BoxPosterior:
        """Of the times of spell `k`, at its own place."""
        follower = model.follower(fit, fit.without(k))
        box = fit.places[k]
        return _refined(follower, in_each(box, _windows_about(model.places, box)), drawn)

    def _with_one_more(self, model: SpellModel, fit: Fit) -> Fit:
        """The same `fit`, if no trial lowers the score."""
        best = fit
        self.may_lack_a_source = False
        for trials in (self._further_spells, self._with_spell_elsewhere, self._new_sources):
            if best is not fit and len(fit) > 1:  # the second spell decides most, and tries all
                break
            tried = sorted(trials(model, fit), key=model.score)
            more = next(iter(tried), None)
            if not len(fit) and len(tried) > 1 and tried[0].places.ids[0] < 0:
                self.may_be_off_site = _is_promising(model, tried[0], tried[1], _NOTED_SHARE)
            if more is None and not len(fit) and trials == self._new_sources:
                raise InputError(
                    "the sensors see none of the searched places at any time: check the plumes, "
                    "the mask and the bounds"
                )
            if more is None or not _is_promising(model, fit, more):
                continue
            more = self._each_moved(model, more)
            if len(spells_by_source(more)) > len(spells_by_source(fit)) > 0:
                more = self._each_moved(model, more)  # each now leaves the other room
                self.may_lack_a_source |= _is_promising(model, fit, more, _NOTED_SHARE)
            more = _pruned(model, more)
            if model.score(more) < model.score(best) - _LEAST_GAIN:
                best = more
        return best

    def _each_moved(self, model: SpellModel, fit: Fit) -> Fit:
        """Each spell goes to its best times, and each source to its best place."""
        if len(fit) > 1:
            for _ in range(len(fit)):
                stays = fit.with_first_last()
                moved = model.refitted(self.of_spell(model, fit, 0, _ROUGH.boxes).best)
                fit = min(stays, moved, key=model.score)
        movable = model.domains[-1].size > 1 or model.errors.widening
        if movable:
            for box_id in np.unique(fit.places.ids):
                posterior = self.of_source(model, fit, np.flatnonzero(fit.places.ids == box_id))
                fit = min(fit, _as_spells(model, posterior, posterior.best), key=model.score)
        return fit

    def _further_spells(self, model: SpellModel, fit: Fit) -> Iterator[Fit]:
        """With one more spell at the place of each source: a change of its rate, or a return."""
        follower = model.follower(fit, fit)
        for own in spells_by_source(fit):
            box = fit.places[own[:1]]
            windows = _windows_about(model.places, fit.places[own])
            if isinstance(model.in_time, TravelResponse):
                elsewhen = Unexplained(follower, model.in_time).windows(model.places, box)
                windows = joined([windows, elsewhen])
            yield model.refitted(_refined(follower, in_each(box, windows), _ROUGH.boxes).best)

    def _with_spell_elsewhere(self, model: SpellModel, fit: Fit) -> Iterator[Fit]:
        """With a source's first or last spell, if it stands apart, at a place of its own."""
        for own in spells_by_source(fit):
            own = own[np.argsort(fit.places.centres[own, START])]
            starts, ends = fit.places.centres[own][:, TIMES].T
            apart = starts[1:] > np.maximum.accumulate(ends)[:-1] + model.in_time.period
            outer = []
            if len(own) > 2 and apart[0]:  # of two spells, it is enough to move the last
                outer.append(own[0])
            if len(own) > 1 and apart[-1]:
                outer.append(own[-1])
            for k in outer:
                yield from self._new_sources(model, model.refitted(fit.without(k)))

    def _new_sources(self, model: SpellModel, fit: Fit) -> Iterator[Fit]:
        """With one more source, at the best place of each domain."""
        follower = model.follower(fit, fit)
        for places in model.domains:
            assert isinstance(places, SpellPlaces)
            cells = self._cells(follower, places)
            if not len(cells):
                continue
            if isinstance(places.in_time, TravelResponse):
                seeds = cells[np.unique(np.geomspace(1, len(cells), _SEEDS).astype(int) - 1)]
                seeds = cells if places.listed is not None and len(cells) < _ROUGH.cells else seeds
                windows = Unexplained(follower, places.in_time).windows(places, seeds)
            else:
                at_sites = places.sites and places is not model.elsewhere
                seeds = cells if at_sites else cells[: _ROUGH.cells]
                windows = component_windows(places, len(seeds))
            boxes = in_each(seeds.adjusted(fit.adjustment), windows)
            first = follower.posterior(boxes)
            if first.is_empty:
                continue
            posterior = _split(first, _ROUGH.boxes)
            if isinstance(places.in_time, TravelResponse):
                best = posterior.boxes[int(posterior.scores.argmin())]
                posterior = self._placed(follower, places, best, _ROUGH)
            yield model.refitted(posterior.best)

    def _placed(
        self, follower: Follower, places: SpellPlaces, box: Boxes, effort: SearchEffort
    ) -> BoxPosterior:
        """Over the places and the times, for the gas that `box` explains."""
        model = _model_of(follower)
        in_time = places.in_time
        times = box.centres[0, TIMES]
        cells = self._cells(follower, places)
        cells = timed(cells, times).adjusted(box.centres[0, ADJUSTMENT]) if len(cells) else box
        if model.errors.widening and not len(follower.others):
            cells = cells[np.repeat(np.arange(len(cells)), len(_SLOWINGS))]
            cells.centres[:, SLOWING] += model.errors.widening * np.resize(_SLOWINGS, len(cells))
        if isinstance(in_time, TravelResponse):  # from farther away, it must have left earlier
            unexplained = Unexplained(follower, in_time)
            lags = unexplained.delays(places, cells) - unexplained.delays(places, box)
            cells.centres[:, TIMES] -= np.rint(lags)[:, None]
        # With components, another place may need quite other times, so these rule none out.
        if len(cells) > effort.cells and isinstance(in_time, TravelResponse):
            cells = _drawn(follower.posterior(cells), effort.cells, effort.draw_power)
        elif len(cells) > effort.cells:
            cells = cells[: effort.cells] if effort is _ROUGH else cells
        cells = joined([cells, box.weighted(0.0)])
        if len(places.shape.shares) > 1:
            windows = timed(box, times, 9 if in_time.period == 1 else 27).split(TIMES)
        else:
            windows = _windows_about(places, cells if in_time.period == 1 else box)
        boxes = in_each(cells, windows)
        if isinstance(in_time, TravelResponse):  # the times that suit `box` suit all, when shifted
            own = _refined(follower, in_each(box, windows), effort.boxes // 3, width=3)
            windows = _drawn(own, effort.windows, effort.draw_power)
            boxes = in_each(cells, windows)
            boxes.centres[:, TIMES] += np.repeat(cells.centres[:, TIMES] - times, len(windows), 0)
            boxes.centres[:, TIMES] = boxes.centres[:, TIMES].clip(0, in_time.span)
        return _refined(follower, possible(boxes, 0, in_time.span), effort.boxes)

    def _cells(self, follower: Follower, places: SpellPlaces) -> Boxes:
        """The vacant places that are worth timing, from the most likely down."""
        taken = follower.others.places
        if places.listed is not None and (places.listed.ids < 0).all():
            return places.vacant(places.listed, taken)
        if places.size <= len(taken):
            return NOWHERE
        others = zip(
            taken.ids.tolist(), taken.centres[:, START:].sum(axis=1) // _ALIKE, strict=True
        )
        key = (follower.model.likelihood.anchor.tobytes(), *sorted(others))
        if key not in self.shortlists:
            if isinstance(places.in_time, TravelResponse):
                cells = Unexplained(follower, places.in_time).likely_cells(self.steady, places)
            elif places.steady.problem.plumes.grid.size == 1:
                cells = places.sampled
            else:
                cells = likely_by_components(follower, replace(places, listed=None))
            self.shortlists[key] = cells
        return places.vacant(self.shortlists[key], taken)


def fitted_spells(
    first: SpellModel, leader: SpellLeader, open_ended: bool
) -> tuple[SpellModel, Fit, dict[int, BoxPosterior]]:
    """The fit to report, with each source's posterior by the id of its place.

    If the record is `open_ended`, what is not seen to stop is taken to go on to its end.
    """
    if isinstance(first, ComponentModel):
        first = first.with_widths(leader.started(first))
    model, fit = fit_with_errors(first, leader.started, leader.improved)
    assert isinstance(model, SpellModel)
    sources = spells_by_source(fit)
    posteriors = {}
    for own in sources:
        posterior = leader.of_source(model, fit, own, thorough=True)
        if len(sources) == 1:
            fit = _as_spells(model, posterior, posterior.central)
        posteriors[int(fit.places.ids[own[0]])] = posterior
    fit = _without_gaps(model, _at_median_times(model, fit, leader))
    if open_ended:
        for own in spells_by_source(fit):
            longer = extended(model, fit, outermost(fit, own, END), END)
            if is_undecided(model, fit, longer):
                fit = longer
    return model, fit, posteriors


def _as_spells(model: SpellModel, posterior: BoxPosterior, fit: Fit) -> Fit:
    """One of the posterior's fits, with its last source as the spells of its shape."""
    places = posterior.follower.model.places
    assert isinstance(places, SpellPlaces)
    shape = places.shape
    box = fit.places[-1:]
    times = np.vstack(shape.between(*edges(box, model.in_time.span))).T
    spells = timed(box[np.zeros(len(times), np.intp)], times)
    rates = fit.rates[-1, 0] * shape.shares[:, None]
    return model.refitted(fit.take(slice(-1)).plus(spells, model.places.values(spells).T, rates))


def _refined(follower: Follower, boxes: Boxes, drawn: int, width: int = 1) -> BoxPosterior:
    fine = bool((widths_of(boxes) <= width).all())
    return _split(follower.posterior(boxes, fine), drawn, width)


def _split(posterior: BoxPosterior, drawn: int, width: int = 1) -> BoxPosterior:
    """Split `drawn` of the probable boxes in each round, until they are `width` ticks wide."""
    boxes = posterior.boxes
    if (widths_of(boxes) <= width).all():
        return posterior
    in_time = _model_of(posterior.follower).in_time
    masses = posterior.masses
    # While boxes are coarse, a cell is favoured by the luck of how they lie.
    cell = np.unique(boxes.ids, return_inverse=True)[1]
    of_cell = np.bincount(cell, masses)[cell].clip(1e-300)
    trust = min(in_time.period / float(masses @ widths_of(boxes)), 1.0)
    weights = (masses / of_cell ** (1 - trust)) ** _DRAW_POWER
    boxes = finer(posterior.sample(weights, drawn), in_time.span, width)
    return _refined(posterior.follower, boxes, drawn, width)


def _drawn(posterior: BoxPosterior, count: int, draw_power: float) -> Boxes:
    if posterior.is_empty:
        return posterior.boxes[:1]
    return posterior.sample(posterior.masses**draw_power, count)


def _model_of(follower: Follower) -> SpellModel:
    assert isinstance(follower.model, SpellModel)
    return follower.model


def _windows_about(places: SpellPlaces, spells: Boxes) -> Boxes:
    """The times to which these spells may move."""
    in_time = places.in_time
    if not isinstance(in_time, TravelResponse):
        return component_windows(places, len(np.unique(spells.ids)))
    starts, ends = edges(spells, in_time.span)
    margin = max(int((ends - starts).max()) // 2, 6 * in_time.period)
    return windows_between(in_time, int(starts.min()) - margin, int(ends.max()) + margin)


def _is_promising(model: SpellModel, fewer: Fit, more: Fit, share: float = _FOLLOWED_SHARE) -> bool:
    return not len(fewer) or model.gains_a_share(fewer, more, share)


def _pruned(model: SpellModel, fit: Fit) -> Fit:
    while len(fit):
        fewer = min((model.refitted(fit.without(k)) for k in range(len(fit))), key=model.score)
        if model.score(fewer) > model.score(fit):
            break
        fit = fewer
    return fit


def _at_median_times(model: SpellModel, fit: Fit, leader: SpellLeader) -> Fit:
    """With each spell at its median times, which err less than the best, if that adds no mass."""
    for k in range(len(fit)):
        posterior = leader.of_spell(model, fit, k)
        times = posterior.boxes.centres[:, TIMES].T
        weights = posterior.masses
        medians = [np.quantile(at, 0.5, weights=weights, method="inverted_cdf") for at in times]
        trial = _retimed(model, fit, k, np.array(medians))
        fit = trial if _is_as_good(model, fit, trial) else fit
    return fit


def _without_gaps(model: SpellModel, fit: Fit) -> Fit:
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
    adds_no_mass = bool(other.rates.sum() < _SAME_MASS * fit.rates.sum())
    return adds_no_mass and is_undecided(model, fit, other)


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
