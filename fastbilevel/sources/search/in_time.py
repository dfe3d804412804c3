"""The leader's moves for sources whose rates change. Each is kept only if the score falls.

A layer is the best path of one more source at a time over many places. It proposes new spells and
new sources, and hands a spell from one source to another.
"""

import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from fastbilevel.inputs.arrays import Floats
from fastbilevel.sources.candidates.boxes import TURN, WIDENING, Boxes, joined
from fastbilevel.sources.model.priors import PRIORS
from fastbilevel.sources.model.refit import rate_variances, refitted
from fastbilevel.sources.model.score import Fit, Model
from fastbilevel.sources.search.follower import Follower
from fastbilevel.sources.search.schedule import COARSE, Ladders, spells
from fastbilevel.sources.search.steady import MOST_PASSES, Leader

MOST_SOURCES = 16
_MOST_ROUNDS = 3
STEPS = _MOST_ROUNDS * MOST_PASSES
_WORTH_A_ROUND = 3.0  # of the score
_TOLERANCE = 0.5
# Wide plumes forgive coarse places and a wrong turn.
_FORGIVING = 0.3
# A spell at a new place is proposed for this share of a source's cost, since more may follow.
_OPENING = 0.3
# A source may turn out to switch often, and then pays so much less for each switch.
_OFTEN = 2.5
# Sources are tried as one if their plumes overlap so far (Bhattacharyya's coefficient).
_ALIKE = 0.7
# The background may make up for a source that gains under so many times its cost.
_WITHIN_REACH = 5.0


@dataclass(eq=False)
class LeaderInTime:
    """`advance` is told of each round of moves."""

    advance: Callable[[int], object] = lambda count: None
    steady: Leader = field(default_factory=Leader)

    def started(self, model: Model) -> Fit:
        """Whatever stands out on the floor, to hold the background down."""
        none = model.no_source()
        floor = model.likelihood.anchor - model.background.levels(none.background)
        variances = model.observations.thresholds**2
        states = model.background.solved(
            none.background, floor, variances, none.plumes.T, np.zeros((len(none.background), 0))
        )[0]
        none = replace(none, background=states)
        return _pruned(model, refitted(model, self._layered(model, none, none.rates), _TOLERANCE))

    def improved(self, model: Model, fit: Fit) -> Fit:
        for _ in range(_MOST_ROUNDS):
            before = model.score(fit)
            fit = self._tidied(model, self._moved(model, fit))
            # One source at a time is laid afresh, and then a further one on top.
            for afresh in (True, False)[not len(fit) :]:
                trial = self._layered(model, fit, fit.rates * (not afresh))
                if afresh and len(trial):
                    trial = _handed_over(model, trial, None)
                if not np.array_equal(trial.rates, fit.rates):
                    fit = min(fit, self._tidied(model, trial), key=model.score)
            self.advance(1)
            if before - model.score(fit) < _WORTH_A_ROUND:
                break
        return fit

    def _layered(self, model: Model, fit: Fit, base: Floats) -> Fit:
        """The sources with the rates `base` and a layer on top, which may bring new sources."""
        weights = model.likelihood.weights(model.predicted(fit))
        known = _with_sites(model, replace(fit, rates=base))
        predicted = model.predicted(known)
        places = model.domains[-1]
        adjustment = fit.adjustment.copy()
        adjustment[WIDENING - TURN] = max(
            adjustment[WIDENING - TURN], _FORGIVING * bool(model.errors.widening)
        )
        pool = places.vacant(places.coarse_places(), fit.places).adjusted(adjustment)
        paid = list(range(len(fit)))
        both = joined([known.places, pool])
        first = Ladders(model, both, rungs=COARSE).cheapest(
            predicted, weights, _openings(model, both, paid)
        )
        pool = pool[first[len(known) :].any(axis=1)]
        plumes = model.places.values(pool).T
        while True:
            both = joined([known.places, pool])
            ladders = Ladders(model, both, np.vstack([known.plumes, plumes]))
            layer = ladders.cheapest(predicted, weights, _openings(model, both, paid))
            trial = replace(known, rates=known.rates + layer[: len(known)])
            waiting = layer[len(known) :]
            if not waiting.any():
                return _without_silent(model, trial)
            shares = plumes * waiting[:, model.observations.epochs] / model.likelihood.knees
            k = int(np.arcsinh(shares).sum(axis=1).argmax())
            others = _without_silent(model, trial)
            if len(others) < MOST_SOURCES:
                present = others.plus(pool[k], plumes[k], waiting[k])
                placed = self._placed(model, present, others, waiting[k])
                if (placed.adjustment != known.adjustment).any():
                    known = model.moved(known, known.places.adjusted(placed.adjustment))
                paid.append(len(known))
                known = known.plus(placed.places[-1], placed.plumes[-1], 0 * waiting[k])
            pool = pool[np.arange(len(pool)) != k]
            plumes = np.delete(plumes, k, axis=0)

    def _placed(
        self, model: Model, present: Fit, others: Fit, rates: Floats, box_id: int = 0
    ) -> Fit:
        """The others, and a source with a multiple of these rates at its best place."""
        follower = Follower(model, present, others, rates / rates.max())
        posterior = self.steady.posterior(follower, model.domain_of(box_id))
        return present if posterior is None else posterior.best

    def _tidied(self, model: Model, fit: Fit) -> Fit:
        if not len(fit):
            return refitted(model, fit, _TOLERANCE)
        fit = refitted(model, _rescheduled(model, fit), _TOLERANCE, free=True)
        for k in reversed(range(len(fit))):
            if k < len(fit):
                fit = min(fit, _handed_over(model, fit, k), key=model.score)
        fit = self._joined(model, _rescheduled(model, fit))
        return _pruned(model, refitted(model, fit, _TOLERANCE, free=True))

    def _moved(self, model: Model, fit: Fit) -> Fit:
        """Each source in turn goes to the best place for all its spells together."""
        for _ in range(len(fit)):
            stays = fit.take(np.roll(np.arange(len(fit)), -1))
            trial = self._placed(model, fit, fit.without(0), fit.rates[0], int(fit.places.ids[0]))
            fit = min(stays, trial, key=model.score)
        return fit

    def _joined(self, model: Model, fit: Fit) -> Fit:
        """Two sources that are no sites become one, wherever that lowers the score."""
        for trial in self._joinings(model, fit):
            if model.score(trial) < model.score(fit):
                return self._joined(model, trial)
        return fit

    def _joinings(self, model: Model, fit: Fit) -> Iterator[Fit]:
        free = np.flatnonzero(fit.places.ids >= 0).tolist()
        shapes = np.sqrt(fit.plumes / fit.plumes.sum(axis=1, keepdims=True).clip(1e-300))
        likeness = shapes @ shapes.T
        pairs = [pair for pair in itertools.combinations(free, 2) if likeness[pair] > _ALIKE]
        for pair in sorted(pairs, key=lambda pair: -likeness[pair]):
            rates = fit.rates[list(pair)].sum(axis=0)
            yield _rescheduled(model, self._placed(model, fit, fit.without(*pair), rates), [-1])


def _with_sites(model: Model, fit: Fit) -> Fit:
    """With every site that is not yet a source, at no rate."""
    places = model.places
    if not places.sites or places.listed is None:
        return fit
    idle = places.vacant(places.listed, fit.places).adjusted(fit.adjustment)
    return fit.plus(idle, places.values(idle).T, np.zeros((len(idle), fit.rates.shape[1])))


def _openings(model: Model, boxes: Boxes, paid: Sequence[int]) -> Floats:
    """The cost of a spell at each of `boxes`. Those that are `paid` for are sources already."""
    costs = np.where(
        boxes.ids < 0, model.entry_cost(-1) if model.places.sites else 0, model.entry_cost(0)
    )
    costs = _OPENING * (costs + model.place_costs(boxes))
    costs[list(paid)] = 0.0
    return costs


def _without_silent(model: Model, fit: Fit) -> Fit:
    """Of a site's several heights, that with the most gas takes the spells of all."""
    rates = fit.rates.copy()
    first_of: dict[object, int] = {}
    for k in np.argsort(-rates.sum(axis=1), kind="stable").tolist():
        site = model.places.site_of(int(fit.places.ids[k]))
        if (first := first_of.setdefault(site.name if site else k, k)) != k:
            rates[first] += rates[k]
            rates[k] = 0.0
    return replace(fit, rates=rates).take(np.flatnonzero(rates.any(axis=1)))


def _handed_over(model: Model, fit: Fit, source: int | None) -> Fit:
    """With a layer over the sources and the sites, in place of one `source`'s spells or on top."""
    weights = model.likelihood.weights(model.predicted(fit))
    known = _with_sites(model, fit)
    known = replace(known, rates=known.rates * (np.arange(len(known)) != source)[:, None])
    ladders = Ladders(model, known.places, known.plumes)
    layer = ladders.cheapest(
        model.predicted(known), weights, _openings(model, known.places, range(len(fit)))
    )
    return _without_silent(model, replace(known, rates=known.rates + layer))


def _rescheduled(model: Model, fit: Fit, sources: list[int] | None = None) -> Fit:
    """Each of the `sources` in turn takes its best rates, as one that switches seldom or often."""
    weights = model.likelihood.weights(model.predicted(fit))
    for k in reversed(range(len(fit))) if sources is None else sources:
        others = fit.without(k)
        base = model.predicted(others)
        ladders = Ladders(model, fit.places[k], fit.plumes[k, None])
        switches = np.count_nonzero(np.diff(fit.rates[k]))
        learnt = np.log1p(switches / model.usual_switches)
        trials = [fit]
        for discount in (learnt, _OFTEN)[: 1 + (learnt < _OFTEN)]:
            rates = fit.rates.copy()
            rates[k] = ladders.cheapest(base, weights, discount=discount)[0]
            trials.append(replace(fit, rates=rates) if rates[k].any() else others)
        fit = min(trials, key=model.score)
    return fit


def _pruned(model: Model, fit: Fit) -> Fit:
    """Without the spells and the sources whose gas the background could as well take."""
    if not len(fit):
        return fit
    variances = rate_variances(model, fit)
    gains = (np.diff(fit.rates, append=-1.0) != 0) / (2 * variances)  # at the end of each rate
    rates = fit.rates.copy()
    for own, own_gains in zip(rates, gains, strict=True):
        for spell in spells(own):
            if own_gains[spell].sum() < PRIORS.switch:
                own[spell] = 0.0
    if (rates != fit.rates).any():
        trial = refitted(model, _without_silent(model, replace(fit, rates=rates)), _TOLERANCE)
        fit = min(fit, trial, key=model.score)
    for k in reversed(range(len(fit))):
        fewer = fit.without(k)
        if (
            model.score(fewer) - model.score(fit) < _WITHIN_REACH * model.source_costs(fit)[k]
            or len(fit) == 1
        ):
            fit = min(fit, refitted(model, fewer, _TOLERANCE), key=model.score)
    return fit
