"""Quantiles of a posterior: the densest cells, and the rate."""

import numpy as np
from scipy.special import betainc, ndtr

from fastbilevel.inputs.arrays import Floats

_BINS = 4096
# Cells at a time, so that temporary arrays stay in the cache.
_PIECE = 1 << 15
# A limit this many standard deviations from the mean leaves a normal distribution as it is.
_FAR = 3.5


def densest_cutoffs(scores: Floats, probabilities: Floats, levels: list[float]) -> list[float]:
    """For each level, the greatest score such that the cells at or above it hold that much."""
    bins = ((scores.max() - scores) / _bin_width(scores)).astype(np.intp)
    held = np.cumsum(np.bincount(bins, probabilities))
    cutoffs = []
    for level in levels:
        # Only the bin in which the sum passes the level has to be sorted.
        last = min(int(np.searchsorted(held, level)), len(held) - 1)
        members = np.flatnonzero(bins == last)
        members = members[np.argsort(-scores[members])]
        sums = (held[last - 1] if last else 0.0) + np.cumsum(probabilities[members])
        cutoffs.append(
            float(scores[members[min(int(np.searchsorted(sums, level)), len(sums) - 1)]])
        )
    return cutoffs


def mixture_quantiles(
    weights: Floats, means: Floats, spreads: Floats, limits: tuple[float, float], shares: Floats
) -> Floats:
    """Quantiles of a mixture of distributions that are known by two moments and their `limits`.

    Each is taken as normal, or as a beta distribution where a limit is near.
    """
    weights, means, spreads = _merged(weights, means, spreads)
    lows, highs = (np.clip(means + sign * 12 * spreads, *limits) for sign in (-1, 1))
    near = np.minimum(means - lows, highs - means) < _FAR * spreads
    starts = lows[near]
    widths = np.maximum(highs - lows, 1e-9)[near]
    middles = np.clip((means[near] - starts) / widths, 1e-6, 1 - 1e-6)
    sharpness = np.maximum(middles * (1 - middles) * (widths / spreads[near]) ** 2 - 1, 1e-3)

    def share_below(values: Floats) -> Floats:
        below = ndtr((values[:, None] - means) / spreads)
        within = np.clip((values[:, None] - starts) / widths, 0, 1)
        below[:, near] = betainc(middles * sharpness, (1 - middles) * sharpness, within)
        return below @ weights / weights.sum()

    found = np.full(len(shares), lows.min())
    width = highs.max() - lows.min()
    while width > 1e-7:
        width /= 2
        found += width * (share_below(found + width) < shares)
    return found + width / 2


def _merged(weights: Floats, means: Floats, spreads: Floats) -> tuple[Floats, Floats, Floats]:
    """Distributions with nearly the same mean as one, with both moments kept."""
    least = means.min()
    sums = np.zeros((3, _BINS + 1))
    width = max(_bin_width(means), 0.1 * float(weights @ spreads / weights.sum()))
    for start in range(0, len(weights), _PIECE):
        piece = slice(start, start + _PIECE)
        weight = weights[piece]
        offset = means[piece] - least
        spread = spreads[piece]
        bins = (offset / width).astype(np.intp)
        terms = (weight, weight * offset, weight * (offset**2 + spread**2))
        sums += [np.bincount(bins, term, _BINS + 1) for term in terms]
    total, first, second = sums[:, sums[0] > 1e-12 * sums[0].max()]
    variances = np.maximum(second / total - (first / total) ** 2, 1e-18)
    return total, least + first / total, np.sqrt(variances)


def _bin_width(values: Floats) -> float:
    return max(float(np.ptp(values)) / _BINS, 1e-9)
