"""The posterior of a source's place and rate, and the regions and intervals that follow from it."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import log_ndtr, ndtr

from fastbilevel.inputs.arrays import Floats

LogBounds = tuple[float, float]
UNBOUNDED = (-math.inf, math.inf)

_BINS = 4096
# Candidates at a time, so that temporary arrays stay in the cache.
_PIECE = 1 << 15
_NEGLIGIBLE = 1e-12  # of the greatest mass
_TAIL = 12.0  # standard deviations


@dataclass(frozen=True, eq=False)
class Posterior:
    """Over candidates, such as cells. Each array has an entry a candidate.

    A score is the negative log of the probability per unit size, but for a constant. Given the
    candidate, the log rate is normal, with the mean `log_rates` and the deviation `spreads`.
    """

    scores: Floats
    sizes: Floats
    log_rates: Floats
    spreads: Floats

    @cached_property
    def masses(self) -> Floats:
        """The probabilities, which sum to 1."""
        masses = np.exp(self.scores.min() - self.scores)
        masses *= self.sizes
        masses /= masses.sum()
        return masses

    @cached_property
    def mean_spread(self) -> float:
        return float(self.masses @ self.spreads)

    def rate_quantiles(
        self,
        shares: Floats,
        common_noise: float = 0.0,
        bounds: LogBounds = UNBOUNDED,
        members: NDArray[np.intp] | None = None,
    ) -> Floats:
        """The rates below which lie these `shares`, wherever among the `members` the source is.

        `common_noise` is the deviation of the log of a factor that all readings share. Each
        candidate's normal distribution is cut off at the `bounds`.
        """
        if members is None:
            members = np.flatnonzero(self.masses > _NEGLIGIBLE * self.masses.max())
        return mixture_quantiles(*_merged_normals(self, members, common_noise), bounds, shares)

    def draws(self, rng: np.random.Generator, count: int) -> tuple[NDArray[np.intp], Floats]:
        """Random candidates, and a random rate at each."""
        drawn = rng.choice(len(self.masses), count, p=self.masses)
        return drawn, np.exp(rng.normal(self.log_rates[drawn], self.spreads[drawn]))


def smallest_region(scores: Floats, masses: Floats, level: float) -> NDArray[np.bool_]:
    """The candidates of the lowest scores that hold the probability `level`, with all ties."""
    offsets = scores - scores.min()
    offsets /= max(offsets.max() / _BINS, 1e-9)
    bins = offsets.astype(np.intp)
    held = np.cumsum(np.bincount(bins, masses))
    # Only the bin in which the sum passes the level has to be sorted.
    last = min(int(np.searchsorted(held, level)), len(held) - 1)
    members = np.flatnonzero(bins == last)
    members = members[np.argsort(scores[members])]
    sums = (held[last - 1] if last else 0.0) + np.cumsum(masses[members])
    outermost = members[min(int(np.searchsorted(sums, level)), len(sums) - 1)]
    return np.asarray(scores <= scores[outermost])


def mixture_quantiles(
    weights: Floats, means: Floats, spreads: Floats, bounds: tuple[Any, Any], shares: Floats
) -> Floats:
    """Of a value whose log is a mixture of normal distributions, with `weights` that sum to 1.

    Each is cut off at the `bounds`, which are two numbers, or two arrays with an entry for each.
    """
    low, high = bounds
    is_bounded = np.isfinite(bounds).any()
    log_wholes = log_share_between(means, spreads, low, high)

    def shares_below(values: Floats) -> Floats:
        if not is_bounded:
            return np.asarray(ndtr((values[:, None] - means) / spreads) @ weights)
        log_parts = log_share_between(means, spreads, low, values[:, None].clip(low, high))
        return np.asarray(np.exp(log_parts - log_wholes) @ weights)

    nearest = means.clip(low, high)
    found = np.full(len(shares), np.maximum(nearest - _TAIL * spreads, low).min())
    width = np.minimum(nearest + _TAIL * spreads, high).max() - found[0]
    while width > 1e-6:
        width /= 2
        found += width * (shares_below(found + width) < shares)
    with np.errstate(over="ignore"):
        return np.exp(found + width / 2)


def even_draws(masses: Floats, count: int) -> tuple[NDArray[np.intp], Floats]:
    """At most `count` candidates that stand for all, by evenly spaced draws, and their weights."""
    draws = (np.arange(count) + 0.5) / count * masses.sum()
    drawn, counts = np.unique(np.searchsorted(np.cumsum(masses), draws), return_counts=True)
    return drawn, counts / count


def tail_shares(level: float) -> Floats:
    """The shares below the two ends of an interval that holds the probability `level`."""
    return np.array([1 - level, 1 + level]) / 2


def interval_of(drawn: Floats, estimate: Any, level: float) -> Floats:
    """The two ends for values of the shape (draw, ...). They always hold the `estimate`."""
    low, high = np.quantile(drawn, tail_shares(level), axis=0)
    return np.array([np.minimum(low, estimate), np.maximum(high, estimate)])


def log_share_between(means: Floats, spreads: Floats, low: Any, high: Any) -> Floats:
    """The log of each normal distribution's probability from `low` to `high`, however small."""
    low = (low - means) / spreads
    high = (high - means) / spreads
    # The upper tail is mirrored onto the lower, where no digits cancel.
    nearer = log_ndtr(np.minimum(high, -low))
    farther = log_ndtr(np.minimum(low, -high))
    with np.errstate(divide="ignore"):
        return np.asarray(nearer + np.log1p(-np.exp(farther - nearer)))


def _merged_normals(
    posterior: Posterior, members: NDArray[np.intp], common_noise: float
) -> tuple[Floats, Floats, Floats]:
    """Weights, means and deviations. Those of nearly one mean become one, with both moments."""
    pieces = np.split(members, range(_PIECE, len(members), _PIECE))
    least = min(posterior.log_rates[piece].min() for piece in pieces)
    greatest = max(posterior.log_rates[piece].max() for piece in pieces)
    usual_spread = math.hypot(posterior.mean_spread, common_noise)
    width = max((greatest - least) / _BINS, 0.1 * usual_spread)
    sums = np.zeros((3, _BINS + 1))
    for piece in pieces:
        weight = posterior.masses[piece]
        offset = posterior.log_rates[piece] - least
        bins = (offset / width).astype(np.intp)
        terms = (weight, weight * offset, weight * (offset**2 + posterior.spreads[piece] ** 2))
        sums += [np.bincount(bins, term, _BINS + 1) for term in terms]
    total, first, second = sums[:, sums[0] > 0]
    variances = np.maximum(second / total - (first / total) ** 2, 1e-18)
    return total / total.sum(), least + first / total, np.sqrt(variances + common_noise**2)
