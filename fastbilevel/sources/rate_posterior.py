"""What a source's rate may have been in every period, whether a sensor was downwind or not.

Its rates are a hidden Markov chain that starts, stops and changes as often as the source was seen
to, and takes rates like those it was seen to have.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fastbilevel.inputs.arrays import Floats
from fastbilevel.sources.model.likelihood import Labels
from fastbilevel.sources.model.priors import PRIORS
from fastbilevel.sources.model.score import Fit, Model
from fastbilevel.sources.search.schedule import Ladders
from fastbilevel_kernels.sources.chain import Chain, draw_rates, fill_means, filter_states

# A sensor is downwind if the plume has this share of its strong values there.
_DOWNWIND = 0.05
_STRONG = 0.99
_LIKE = 0.5  # the spread of the log of a rate about each that was seen
_SURPRISE = 1e-4  # the chance of a rate unlike any that was seen


class RatePosterior(NamedTuple):
    """Each has an entry a period. `draws` is (draw, period)."""

    means: Floats
    draws: NDArray[np.float32]


def watched_epochs(model: Model, plume: Floats, rate: float = 0.0) -> NDArray[np.bool_]:
    """Those in which a sensor is downwind of a place, or would detect that `rate` from it."""
    given = model.observations
    strong = max(np.quantile(plume, _STRONG), _DOWNWIND * plume.max())
    seen = (plume > _DOWNWIND * strong) | (rate * plume >= given.thresholds)
    return np.bincount(given.epochs, seen) > 0


def rate_posterior(
    model: Model, fit: Fit, k: int, periods: Labels, hours: Floats, draws: int
) -> RatePosterior:
    """Of source `k`. `periods` gives each epoch's, and `hours` the length of every period."""
    ladders = Ladders(model, fit.places[k], fit.plumes[k, None])
    weights = model.likelihood.weights(model.predicted(fit))
    costs = np.zeros((len(hours), 1 + ladders.rungs))
    for epochs, part in ladders.costs(model.predicted(fit.without(k)), weights):
        costs[periods[epochs], 1:] = part[:, 0]
    # Lasting gas is no stray, so a source that explains it was on.
    given = model.observations
    explains = model.likelihood.lasting & (model.shares(fit)[k] > model.likelihood.knees)
    costs[periods[given.epochs[explains]], 0] = np.inf
    chances = np.exp(costs.min(axis=1, keepdims=True) - costs).clip(1e-100)
    watched = watched_epochs(model, fit.plumes[k], fit.rates[k].max())
    chain = _chain_like(fit.rates[k, watched], ladders.rates[0], float(hours[0]))
    filter_states(chain, chances)
    means = np.empty(len(hours))
    fill_means(chain, chances, means)
    rng = np.random.default_rng(k)
    paths = np.empty((draws, len(hours)), np.float32)
    for path in paths:
        draw_rates(chain, chances, rng.random(len(hours)), path)
    return RatePosterior(means, paths)


def _chain_like(seen: Floats, ladder: Floats, period_hours: float) -> Chain:
    """From the rates `seen` in the watched periods, and one spell of the usual length."""
    on = seen > 0
    before, after = on[:-1], on[1:]
    usual = 24 / PRIORS.switches_a_day / period_hours
    starts = np.sum(~before & after) + 1
    stops = np.sum(before & ~after) + 0.5
    changes = np.sum(before & after & (np.diff(seen) != 0)) + 0.5
    leaving = np.full(1 + len(ladder), (stops + changes) / (on.sum() + usual / 2 + 1))
    leaving[0] = starts / (np.sum(~on) + usual / 2 + 1)
    rates, counts = np.unique(seen[on], return_counts=True)
    gaps = np.log(ladder / rates[:, None]) / _LIKE
    likely = counts @ np.exp(-(gaps**2) / 2) + 1e-300
    likely = (1 - _SURPRISE) * likely / likely.sum() + _SURPRISE / len(ladder)
    targets = np.array(
        [np.append(0.0, likely), np.append(stops, changes * likely) / (stops + changes)]
    )
    return Chain(leaving, targets, np.append(0.0, ladder))
