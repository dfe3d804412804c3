"""Moves of several steady sources at once, which escape where moving one at a time is stuck."""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from fastbilevel.inputs.arrays import Floats
from fastbilevel.sources.candidates.boxes import Boxes, joined
from fastbilevel.sources.candidates.places import Places
from fastbilevel.sources.model.background import whitened
from fastbilevel.sources.model.score import Fit, Model
from fastbilevel.sources.search.follower import STEADY, Follower
from fastbilevel_kernels.status import FILL_VALUE

# A call of the kernel costs as much as fitting so many plume values.
_CALL = 1e4
# Pairs are proposed among so many places, and so many of them are then fitted.
_POOL = 1200
_PROPOSALS = 24
# The pool takes places by this power of their prior, as it has no room for the unlikely ones.
_FAVOUR = 3.0
# Single precision cannot tell plumes apart that are nearer to parallel than this.
_LEAST_SINE_SQUARED = 1e-4


def pool_of(model: Model, places: Places, samples: Sequence[Boxes]) -> Boxes:
    """Places at hand: half of them from anywhere, and half from the scans' `samples`."""
    if places.listed is not None and len(places.listed) <= _POOL:
        return places.listed
    share = _POOL // 2
    anywhere = places.listed or places.sampled
    draws = _FAVOUR * model.place_costs(anywhere) - np.random.default_rng(0).gumbel(
        size=len(anywhere)
    )
    parts = [anywhere[np.argsort(draws)[:share]]]
    for sample in samples:  # the best places crowd together, so ever fewer are taken further down
        parts.append(sample[np.geomspace(1, len(sample), share // len(samples)).astype(int) - 1])
    return _distinct(joined(parts))


def best_of_all_sets(model: Model, fit: Fit, effort: float) -> Fit | None:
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


def better_pairs(model: Model, fit: Fit, pool: Boxes, adjustment: Floats) -> Iterator[Fit]:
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
