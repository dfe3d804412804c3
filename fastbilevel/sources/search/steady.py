"""The leader for steady sources: it adds, moves and removes them for as long as the score falls.

Where moving one at a time is stuck, it tries pairs of places, or if they are few, all sets.
"""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from fastbilevel.errors import InputError
from fastbilevel.inputs.arrays import Floats
from fastbilevel.sources.candidates.boxes import ADJUSTMENT, Boxes, joined
from fastbilevel.sources.candidates.places import AS_GIVEN, Places
from fastbilevel.sources.model.background import whitened
from fastbilevel.sources.model.refit import refitted
from fastbilevel.sources.model.score import Fit, Model
from fastbilevel.sources.search.follower import STEADY, BoxPosterior, Follower
from fastbilevel.sources.search.scan import refined, scan
from fastbilevel_kernels.status import FILL_VALUE

MOST_CHOSEN = 5
# The plume values that an exhaustive search of sets may fit, for a given count and for a trial.
_THOROUGH = 2e8
_QUICK = 1e7
_MOST_ROUNDS = 3
_ROUGH = 0.2  # of the score: the tolerance of a first fit
_WORTH_A_ROUND = 1.0  # of the score
# A first try at one more source is followed up if it gains this share of its cost.
_FOLLOWED_SHARE = 0.5
MOST_PASSES = 3
# A background that moves by less than this share of the knees has settled.
_LEAST_SHIFT = 0.1

# A call of the kernel costs as much as fitting so many plume values.
_CALL = 1e4
# Pairs are proposed among so many places, and so many of them are then fitted.
_POOL = 1200
_PROPOSALS = 24
# The pool takes places by this power of their prior, as it has no room for the unlikely ones.
_PRIOR_POWER = 3.0
# Single precision cannot tell plumes apart that are nearer to parallel than this.
_LEAST_SINE_SQUARED = 1e-4


def fit_with_errors(
    model: Model, started: Callable[[Model], Fit], improved: Callable[[Model, Fit], Fit]
) -> tuple[Model, Fit]:
    """Measure the errors about a fit's background, improve the fit, and so on until both stand.

    The model's first anchor is a floor under the readings, on which any plume stands out.
    """
    if model.background.is_known:
        return model, improved(model, model.no_source())
    fit = started(model)
    for _ in range(MOST_PASSES):
        for _ in range(2):
            model = model.anchored(fit)
            fit = refitted(model, fit)
        fit = improved(model, fit)
        likelihood = model.likelihood
        shifts = (model.background.levels(fit.background) - likelihood.anchor) / likelihood.knees
        if np.mean(np.abs(shifts)) < _LEAST_SHIFT:
            break
    return model, fit


@dataclass(eq=False)
class Leader:
    """It keeps the samples of its scans, as places at which to try further sources."""

    count: int | None = None
    scans: dict[tuple[Any, ...], Boxes] = field(default_factory=dict)

    def started(self, model: Model) -> Fit:
        """A rough fit of one source, whether it is needed or not, to hold the background down."""
        none = refitted(model, model.no_source(), _ROUGH)
        places = model.places
        boxes = places.sampled.crossed(places.adjustments)
        follower = Follower(model, none, none, STEADY)
        if self.count == 0 or not np.isfinite(follower.fit(boxes[::16]).misfits).any():
            return none
        return refitted(model, refined(follower, places, boxes, rough=True).best, _ROUGH)

    def improved(self, model: Model, fit: Fit) -> Fit:
        """With `count` sources, or else with as many as lower the score."""
        fit = self._each_moved(model, fit)
        while self.count is None and len(fit):
            fewer = min(_each_removed(model, fit), key=model.score)
            if model.score(fewer) > model.score(fit):
                break
            fit = self._each_moved(model, fewer)
        best = fit
        while len(fit) < (MOST_CHOSEN if self.count is None else self.count):
            more = self._with_one_more(model, fit)
            if more is None and (self.count is not None or not len(fit)):
                raise InputError(_too_few_places(len(fit)))
            if more is None or not self._promising(model, best, more):
                break
            fit = more
            best = min(best, fit, key=model.score) if self.count is None else fit
        return best

    def _promising(self, model: Model, fewer: Fit, more: Fit) -> bool:
        """One source too few can fit as badly as two too few, so a near miss is followed up."""
        return self.count is not None or model.gains_a_share(fewer, more, _FOLLOWED_SHARE)

    def own_posterior(self, follower: Follower, box: Boxes) -> BoxPosterior:
        """Of the source in `box`, among places of its kind, and under any plumes."""
        places = follower.model.domain_of(int(box.ids[0]))
        adjustments = places.adjustments
        if len(follower.others) or len(follower.profile) > 1:
            adjustments = AS_GIVEN.adjusted(
                box.centres[0, ADJUSTMENT], adjustments.halves[0, ADJUSTMENT]
            )
        sample = self._sample(follower, places, adjustments).crossed(adjustments)
        return refined(follower, places, joined([sample, box.weighted(0.0)]))

    def posterior(self, follower: Follower, places: Places) -> BoxPosterior | None:
        """None if the sensors see no place. Beside other sources, the plumes stay as they are."""
        others = follower.others
        adjustments = AS_GIVEN.adjusted(others.adjustment) if len(others) else places.adjustments
        sample = self._sample(follower, places, adjustments)
        if not len(sample):
            return None
        return refined(follower, places, sample.crossed(adjustments), rough=True)

    def _sample(self, follower: Follower, places: Places, adjustments: Boxes) -> Boxes:
        """A scan, unless the last ones hold that for the same errors and the same other sources."""
        others = follower.others
        key = (
            places,
            follower.model.likelihood,
            others.places.centres.tobytes(),
            follower.profile.tobytes(),
        )
        if key not in self.scans:
            self.scans[key] = scan(follower, places, adjustments)
        return places.vacant(self.scans[key], others.places)

    def _pool(self, model: Model, places: Places, count: int) -> Boxes:
        samples = [sample for key, sample in self.scans.items() if key[0] is places and len(sample)]
        return _pool_of(model, places, samples[-count:])

    def _placed(self, model: Model, present: Fit, others: Fit) -> Iterator[Fit]:
        """The others with one more source, at the best place of each domain."""
        follower = Follower(model, present, others, STEADY)
        for places in model.domains:
            if posterior := self.posterior(follower, places):
                yield refitted(model, posterior.best, free=True)

    def _each_moved(self, model: Model, fit: Fit) -> Fit:
        """Each source in turn goes to the best place of all, while the others stay."""
        for _ in range(len(fit)):
            stays = fit.with_first_last()
            fit = min([stays, *self._placed(model, fit, fit.without(0))], key=model.score)
        return fit

    def _with_one_more(self, model: Model, fit: Fit) -> Fit | None:
        """None if no place is left that a sensor sees."""
        if not len(fit):
            return min(self._placed(model, fit, fit), key=model.score, default=None)
        best = min(self._tried(model, fit), key=model.score, default=None)
        if best is None:
            return None
        exact = _best_of_all_sets(model, best, _QUICK if self.count is None else _THOROUGH)
        if exact is not None:
            best = min(best, refitted(model, exact, free=True), key=model.score)
        for turn in range(_MOST_ROUNDS):
            before = model.score(best)
            if exact is None:
                best = min([best, *self._paired(model, best, not turn)], key=model.score)
            if not self._promising(model, fit, best):
                break
            best = self._each_moved(model, best)
            if before - model.score(best) < _WORTH_A_ROUND:
                break
        return best

    def _tried(self, model: Model, fit: Fit) -> Iterator[Fit]:
        """With one more source, at the best of the places at hand in each domain."""
        follower = Follower(model, fit, fit, STEADY)
        for places in model.domains:
            pool = places.vacant(self._pool(model, places, len(fit)), fit.places)
            if len(pool):
                pool = pool.adjusted(fit.adjustment)
                posterior = follower.posterior(pool)
                if not posterior.is_empty:
                    yield refitted(model, posterior.best, _ROUGH)

    def _paired(self, model: Model, fit: Fit, first: bool) -> Iterator[Fit]:
        pool = self._pool(model, model.places, len(fit))
        adjustments = [fit.adjustment]
        # At first, a false adjustment may still make up for the source that was missing.
        if first and len(fit) == 2 and model.errors.turn and fit.adjustment.any():
            adjustments += [np.zeros(3), fit.adjustment * [0, 1, 0]]
        for adjustment in adjustments:
            for paired in _better_pairs(model, fit, pool, adjustment):
                yield refitted(model, paired, _ROUGH, free=True)


def _each_removed(model: Model, fit: Fit) -> Iterator[Fit]:
    return (refitted(model, fit.without(k), free=True) for k in range(len(fit)))


def _too_few_places(count: int) -> str:
    if count:
        return f"the sensors see only {count} of the searched places: ask for no more sources"
    return "the sensors see none of the searched places: check the wind, the mask and the bounds"


def _pool_of(model: Model, places: Places, samples: Sequence[Boxes]) -> Boxes:
    """Places at hand: half of them from anywhere, and half from the scans' `samples`."""
    if places.listed is not None and len(places.listed) <= _POOL:
        return places.listed
    share = _POOL // 2
    anywhere = places.listed or places.sampled
    draws = _PRIOR_POWER * model.place_costs(anywhere) - np.random.default_rng(0).gumbel(
        size=len(anywhere)
    )
    parts = [anywhere[np.argsort(draws)[:share]]]
    for sample in samples:  # the best places crowd together, so ever fewer are taken further down
        parts.append(sample[np.geomspace(1, len(sample), share // len(samples)).astype(int) - 1])
    return _distinct(joined(parts))


def _best_of_all_sets(model: Model, fit: Fit, effort: float) -> Fit | None:
    """The exhaustive answer, or None if that would fit more plume values than `effort`."""
    places = model.places
    count = len(fit)
    readings = len(model.observations)
    if places.divisible or places.size > 64 * math.sqrt(effort / readings):
        return None
    follower = Follower(model, fit, fit.take(slice(0)), STEADY)
    parts = []
    for numbers, block_of in places.blocks():
        misfits = follower.misfit.fit(block_of(fit.adjustment), fine=False).misfits
        parts.append(np.asarray(numbers)[np.isfinite(misfits)])
    seen = np.sort(np.concatenate(parts))
    if math.comb(len(seen), count) * readings + math.comb(len(seen), count - 1) * _CALL > effort:
        return None
    return _best_set(follower, places.boxes(seen).adjusted(fit.adjustment), count)


def _better_pairs(model: Model, fit: Fit, pool: Boxes, adjustment: Floats) -> Iterator[Fit]:
    """For each two sources, the best of the pairs of places that least squares proposes."""
    pool = pool.adjusted(adjustment)
    table = model.places.values(pool)
    for pair in itertools.combinations(range(len(fit)), 2):
        fixed = fit.without(*pair)
        fixed = model.moved(fixed, fixed.places.adjusted(adjustment))
        follower = Follower(model, fit, fixed, STEADY)
        own = fit.places[list(pair)].adjusted(adjustment)
        proposed = _distinct(joined([own, pool[_proposed(follower, table)]]))
        if best := _best_set(follower, model.places.vacant(proposed, fixed.places), 2):
            yield best


def _distinct(boxes: Boxes) -> Boxes:
    """Each once, and layer by layer."""
    keys = np.column_stack([boxes.centres[:, ::-1], boxes.ids])
    return boxes[np.unique(keys, axis=0, return_index=True)[1]]


def _proposed(follower: Follower, table: np.ndarray) -> np.ndarray:
    """The columns of the pairs that fit best by least squares, from their Gram matrix."""
    model = follower.model
    table = np.where(table < FILL_VALUE, table, 0).clip(0)
    table /= table.max(axis=0).clip(np.finfo(table.dtype).tiny)
    columns = whitened(follower.kalman, table)
    columns /= np.linalg.norm(columns, axis=0).clip(1e-300)
    columns = np.where(np.abs(columns) > 1e-10, columns, 0).astype(np.float32)
    rest = model.observations.values - model.predicted(follower.others)
    rest = whitened(follower.kalman, rest[:, None])[:, 0]
    alone = (rest / np.abs(rest).max(initial=1e-300)).astype(np.float32) @ columns
    cosines = columns.T @ columns
    # Row i, column j: what place j explains beyond place i. Both rates must come out positive.
    beyond = alone - cosines * alone[:, None]
    beyond *= (beyond > 0) & (beyond.T > 0)
    gains = beyond**2 / (1 - cosines**2).clip(_LEAST_SINE_SQUARED)
    firsts = np.argsort(-(alone.clip(0) ** 2 + gains.max(axis=1)), kind="stable")
    firsts = firsts[np.geomspace(1, min(16 * _PROPOSALS, len(firsts)), _PROPOSALS).astype(int) - 1]
    return np.append(firsts, gains[firsts].argmax(axis=1))


def _best_set(follower: Follower, pool: Boxes, count: int) -> Fit | None:
    """The follower's others, with `count` more sources at the best places of `pool`."""
    places = follower.model.places
    table = places.values(pool)
    alone = follower.misfit.fit_table(table)
    seen = np.isfinite(alone.misfits)
    pool = pool[seen]
    table = np.ascontiguousarray(table[:, seen])
    plumes = table.T.clip(0).astype(np.float64)
    first_rates = alone.rates[-1, seen, None] / count
    names = np.array([site.name if (site := places.site_of(k)) else "" for k in pool.ids.tolist()])
    best = None
    least = np.inf
    for chosen in map(list, itertools.combinations(range(len(pool) - 1), count - 1)):
        taken = names[chosen][names[chosen] != ""]
        if len(set(taken)) < len(taken):
            continue
        partners = np.vstack([follower.misfit.partners, first_rates[chosen] * plumes[chosen]])
        first = chosen[-1] + 1
        fits = replace(follower.misfit, partners=partners).fit_table(table, first=first)
        misfits = (
            np.where(np.isin(names[first:], taken), np.inf, fits.misfits)
            if len(taken)
            else fits.misfits
        )
        k = int(misfits.argmin())
        if misfits[k] < least:
            least = misfits[k]
            best = chosen, first + k, fits.rates[:, k].copy()
    if best is None:
        return None
    chosen, last, rates = best
    others = follower.others.plus(pool[chosen], plumes[chosen], first_rates[chosen])
    return replace(follower, others=others).joined(pool[last], rates)
