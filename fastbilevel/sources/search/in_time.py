"""The leader's moves for sources whose rates change. Each is kept only if the score falls.

A layer is the best path of one more source at a time over many places. It proposes new spells and
new sources, and hands a spell from one source to another.
"""

import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from fastbilevel.inputs.arrays import Floats
from fastbilevel.sources.candidates.boxes import ADJUSTMENT, PLACE, TURN, WIDENING, Boxes, joined
from fastbilevel.sources.model.priors import PRIORS
from fastbilevel.sources.model.refit import rate_variances, refitted
from fastbilevel.sources.model.score import Fit, Model
from fastbilevel.sources.search.follower import Follower
from fastbilevel.sources.search.scan import refined
from fastbilevel.sources.search.schedule import COARSE, TrialRates, spells

MOST_SOURCES = 16
_WORTH_A_ROUND = 0.5  # of the score, for each block
_FEW = 8
_TOLERANCE = 1.0  # of the score, in a refit
# Wide plumes forgive coarse places and a wrong turn.
_TRIAL_WIDENING = 0.3
# A spell at a new place is proposed for this share of a source's cost, since more may follow.
_OPENING = 0.3
# A source may turn out to switch often, and then pays so much less for each switch.
_OFTEN = 2.5
# A source is moved among so many of the nearest places, and so many from anywhere.
_NEAREST = 150
_ANYWHERE = 50
# The background may make up for a source that gains under so many times its cost.
_WITHIN_REACH = 2.0


@dataclass(eq=False)
class LeaderInTime:
    """`advance` is told of each pass."""

    advance: Callable[[int], object] = lambda count: None
    has_sources: bool = False

    def started(self, model: Model) -> Fit:
        """Whatever stands out on the floor, as one stand-in that holds the background down."""
        none = model.no_source()
        floor = model.likelihood.anchor - model.background.level
        states = model.background.solved(none.background, floor, model.observations.thresholds**2)
        none = replace(none, background=states[0])
        boxes = model.places.coarse_places().adjusted(_trial_adjustment(model, none))
        rates = _layer(model, none, none, TrialRates(model, boxes, rate_count=COARSE), [])
        used = np.flatnonzero(rates.any(axis=1))
        if not len(used):
            return refitted(model, none, _TOLERANCE)
        place = rates[used].argmax(axis=0)[model.observations.epochs]
        plume = model.places.values(boxes[used])[np.arange(len(place)), place]
        return refitted(model, none.plus(boxes[used[0]], plume, rates.sum(axis=0)), _TOLERANCE)

    def improved(self, model: Model, fit: Fit) -> Fit:
        """One source at a time is laid afresh, and then further ones on top."""
        present = fit
        if not self.has_sources:
            fit = refitted(model, fit.take(slice(0)), _TOLERANCE)
        self.has_sources = True
        trial = _with_layer(model, present, replace(fit, rates=0 * fit.rates))
        if not _is_among(trial.places, fit.places).all():
            fit = min(fit, _simplified(model, trial), key=model.score)
        if not len(fit) and model.likelihood.lasting.any():
            fit = min(
                fit,
                _simplified(model, _with_layer(model, fit, fit, weighs_lasting_gas=True)),
                key=model.score,
            )
        while len(fit):
            before = model.score(fit)
            fit = _simplified(model, _each_moved(model, fit))
            trial = _with_layer(model, fit, fit)
            if not _is_among(trial.places, fit.places).all():
                fit = min(fit, _simplified(model, trial), key=model.score)
            if before - model.score(fit) < _WORTH_A_ROUND * max(len(model.likelihood.counts), _FEW):
                break
        self.advance(1)
        return fit


def _trial_adjustment(model: Model, fit: Fit) -> Floats:
    """The adjustment of the plumes at places that are not yet sources."""
    adjustment = np.zeros(3)
    adjustment[0] = np.median(fit.places.centres[:, TURN]) if len(fit) else 0.0
    adjustment[WIDENING - TURN] = _TRIAL_WIDENING if model.errors.widening else 0.0
    return adjustment


def _layer(
    model: Model, present: Fit, base: Fit, trial_rates: TrialRates, paid: Sequence[int]
) -> Floats:
    """The rates to add to `base`. The places that are `paid` for are sources already."""
    boxes = trial_rates.boxes
    on_site = model.entry_cost(-1) if model.places.sites else 0.0
    costs = np.where(boxes.ids < 0, on_site, model.entry_cost(0)) + model.place_costs(boxes)
    costs += model.adjustment_costs(boxes.centres[:, ADJUSTMENT]) / _OPENING
    costs[list(paid)] = 0.0
    predicted = model.predicted(replace(base, background=present.background))
    return trial_rates.cheapest(
        predicted, model.weights(present), _OPENING * costs[:, None], _OFTEN / 2
    )


def _with_layer(model: Model, present: Fit, base: Fit, weighs_lasting_gas: bool = False) -> Fit:
    """`base` with a layer on top. Each new place that it takes is refined, and becomes a source."""
    base = replace(base, background=present.background)
    places = model.domains[-1]
    new = places.vacant(places.coarse_places(), base.places).adjusted(
        _trial_adjustment(model, present)
    )
    if model.places.sites:
        # No shift of a site can make up for a turn of the wind, so each spell chooses its own.
        idle = model.places.vacant(model.places.sampled, base.places)
        new = joined([idle.crossed(model.places.adjustments.split([TURN])), new])
    trial_rates = TrialRates(
        model, joined([base.places, new]), rate_count=COARSE, weighs_lasting_gas=weighs_lasting_gas
    )
    layer = _layer(model, present, base, trial_rates, range(len(base)))
    taken = len(base) + np.flatnonzero(layer[len(base) :].any(axis=1))
    fit = replace(base, rates=base.rates + layer[: len(base)])
    boxes = trial_rates.boxes[taken]
    fit = _without_idle(model, fit.plus(boxes, places.values(boxes).T, layer[taken]))
    is_new = ~_is_among(fit.places, base.places)
    gas = np.arcsinh(model.shares(fit) / model.likelihood.knees).sum(axis=1)
    order = np.lexsort((-gas, is_new))[:MOST_SOURCES]
    fit = fit.take(order)
    first = int(np.count_nonzero(~is_new[order]))
    for _ in range(first, len(fit)):
        fit = _placed(model, fit, [first])
    return fit


def _is_among(boxes: Boxes, others: Boxes) -> np.ndarray:
    return (boxes.centres[:, None] == others.centres).all(axis=2).any(axis=1)


def _placed(model: Model, fit: Fit, sources: Sequence[int]) -> Fit:
    """With one source, which comes last, at the best place for all the spells of `sources`."""
    own = fit.places[list(sources)]
    rates = fit.rates[list(sources)].sum(axis=0)
    others = fit.without(*sources)
    places = model.domain_of(int(own.ids[0]))
    boxes = places.vacant(places.listed or places.sampled, others.places)
    if len(boxes) > _NEAREST + _ANYWHERE:
        gaps = boxes.centres[:, PLACE] - own.centres[:, PLACE].mean(axis=0)
        nearest = np.argsort(np.linalg.norm(gaps, axis=1), kind="stable")[:_NEAREST]
        boxes = boxes[np.union1d(nearest, np.arange(0, len(boxes), len(boxes) // _ANYWHERE))]
    # Rates that were fitted at a wrong place differ more than the true ones.
    follower = Follower(model, fit, others, np.sqrt(rates / rates.max()))
    boxes = joined([boxes.crossed(places.adjustments), own])
    return refined(follower, places, boxes, rough=True).best


def _each_moved(model: Model, fit: Fit) -> Fit:
    for _ in range(len(fit)):
        stays = fit.with_first_last()
        trials = [_rescheduled(model, _placed(model, fit, [0]), [len(fit) - 1])]
        if fit.places.ids[0] < 0:
            trials += _turned(model, fit)
        fit = min([stays, *(trial for trial in trials if len(trial) == len(fit))], key=model.score)
    return fit


def _turned(model: Model, fit: Fit) -> Iterator[Fit]:
    """With the first source last, under other turns of the wind, each with its own best rates.

    Under a wrong turn the rates are wrong too, so no move that keeps them could mend it.
    """
    others = fit.without(0)
    if model.errors.turn:
        for step in (-1, 1):
            box = fit.places[0].adjusted(
                fit.adjustment + np.array([step * model.errors.turn, 0, 0])
            )
            trial = others.plus(box, model.places.values(box).T, fit.rates[0])
            yield _rescheduled(model, trial, [len(others)])


def _simplified(model: Model, fit: Fit) -> Fit:
    fit = _joined(model, _rescheduled(model, fit))
    for k in reversed(range(len(fit))):
        if k < len(fit):
            fit = min(fit, _handed_over(model, fit, k), key=model.score)
    return _pruned(model, refitted(model, fit, _TOLERANCE))


def _joined(model: Model, fit: Fit) -> Fit:
    """The most alike of the sources that are no sites become one, wherever the score falls."""
    tried: set[bytes] = set()
    while True:
        free = np.flatnonzero(fit.places.ids >= 0).tolist()
        pairs = {fit.places.centres[list(p)].tobytes(): p for p in itertools.combinations(free, 2)}
        likeness = {key: fit.likeness[pair] for key, pair in pairs.items() if key not in tried}
        if max(likeness.values(), default=0.0) < PRIORS.alike:
            return fit
        key = max(likeness, key=likeness.__getitem__)
        tried.add(key)
        trial = _rescheduled(model, _placed(model, fit, pairs[key]), [len(fit) - 2])
        fit = min(fit, trial, key=model.score)


def _with_sites(model: Model, fit: Fit, adjustment: Floats) -> Fit:
    """With every site that is not yet a source, at no rate."""
    places = model.places
    if not places.sites or places.listed is None:
        return fit
    idle = places.vacant(places.listed, fit.places).adjusted(adjustment)
    return fit.plus(idle, places.values(idle).T, np.zeros((len(idle), fit.rates.shape[1])))


def _without_idle(model: Model, fit: Fit) -> Fit:
    """Of a site's several heights and turns, that which is on longest takes the spells of all."""
    rates = fit.rates.copy()
    first_of: dict[object, int] = {}
    for k in np.argsort(-np.count_nonzero(rates, axis=1), kind="stable").tolist():
        site = model.places.site_of(int(fit.places.ids[k]))
        if (first := first_of.setdefault(site.name if site else k, k)) != k:
            rates[first] += rates[k]
            rates[k] = 0.0
    return replace(fit, rates=rates).take(np.flatnonzero(rates.any(axis=1)))


def _handed_over(model: Model, fit: Fit, source: int) -> Fit:
    """With a layer over the sources and the sites in place of one source's spells."""
    known = _with_sites(model, fit, _trial_adjustment(model, fit))
    known = replace(known, rates=known.rates * (np.arange(len(known)) != source)[:, None])
    layer = _layer(
        model, fit, known, TrialRates(model, known.places, known.plumes), range(len(fit))
    )
    return _without_idle(model, replace(known, rates=known.rates + layer))


def _rescheduled(model: Model, fit: Fit, sources: Sequence[int] | None = None) -> Fit:
    """Each of the `sources` in turn takes its best rates, as one that switches seldom or often."""
    weights = model.weights(fit)
    for k in reversed(range(len(fit))) if sources is None else sources:
        others = fit.without(k)
        trial_rates = TrialRates(model, fit.places[k], fit.plumes[k, None])
        unusual = model.unusual_rate_costs(trial_rates.rates, fit.rates[k])
        learnt = np.log1p(np.count_nonzero(np.diff(fit.rates[k])) / model.usual_switches)
        trials = [fit]
        for discount in [learnt, _OFTEN] if learnt < _OFTEN else [learnt]:
            rates = fit.rates.copy()
            rates[k] = trial_rates.cheapest(model.predicted(others), weights, unusual, discount)[0]
            trials.append(replace(fit, rates=rates) if rates[k].any() else others)
        fit = min(trials, key=model.score)
    return fit


def _pruned(model: Model, fit: Fit) -> Fit:
    """Without the spells and the sources whose gas the background could as well take."""
    if not len(fit):
        return fit
    ends = np.diff(fit.rates, append=-1.0) != 0
    gains = ends / (2 * rate_variances(model, fit))
    rates = fit.rates.copy()
    for own, own_gains in zip(rates, gains, strict=True):
        for spell in spells(own):
            if own_gains[spell].sum() < PRIORS.switch:
                own[spell] = 0.0
    if (rates != fit.rates).any():
        trial = refitted(model, _without_idle(model, replace(fit, rates=rates)), _TOLERANCE)
        fit = min(fit, trial, key=model.score)
    if len(fit) == len(gains):
        costs = model.source_costs(fit)
        for k in np.flatnonzero(gains.sum(axis=1) < _WITHIN_REACH * costs)[::-1].tolist():
            fit = min(fit, refitted(model, fit.without(k), _TOLERANCE), key=model.score)
    return fit
