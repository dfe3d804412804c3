"""Moves of several sources at once, which escape where moving one at a time is stuck."""

import itertools
import math
from collections.abc import Sequence

import numpy as np

from fastbilevel.sources.candidates.cells import Cells, joined
from fastbilevel.sources.candidates.space import AS_GIVEN, Variant
from fastbilevel.sources.polish import polished
from fastbilevel.sources.solution import Inquiry, Solution
from fastbilevel.uncertainty.robust_misfit import Partners
from fastbilevel_kernels.status import FILL_VALUE

# A call of the kernel costs as much as fitting so many plume values.
_CALL = 1e4
# Pairs are proposed among so many cells, and so many of them are then fitted.
_CANDIDATES, _PROPOSALS = 1600, 24
# Single precision cannot tell plumes apart that are nearer to parallel than this.
_LEAST_SINE_SQUARED = 1e-4


def best_of_all_sets(inquiry: Inquiry, best: Solution, effort: float) -> Solution | None:
    """The exhaustive answer, or None if that would fit more plume values than `effort`."""
    space, count, readings = inquiry.space, len(best.rates), len(inquiry.misfit.observed)
    if space.divisible or space.size > 64 * math.sqrt(effort / readings):
        return None
    parts = []
    for ids, block_of in space.blocks("listing"):
        misfits = inquiry.misfit.fit(block_of(best.variant), Partners(), fine=False).misfits
        parts.append(ids[np.isfinite(misfits)])
    seen = np.sort(np.concatenate(parts))
    if math.comb(len(seen), count) * readings + math.comb(len(seen), count - 1) * _CALL > effort:
        return None
    return _best_set(inquiry, best, space.cells(seen), range(count), best.variant)


def with_any_one(inquiry: Inquiry, best: Solution, samples: Sequence[Cells]) -> Solution | None:
    """With one more source, in the best of the cells at hand; None if no sensor sees any."""
    space, cells = inquiry.space, _candidates(inquiry, samples)
    cells = cells[~np.isin(cells.ids, best.cells.ids)]
    if not len(cells):
        return None
    table = space.values(cells, best.variant)
    fits = inquiry.misfit.fit_table(table, best.partners(space, best.variant), fine=False)
    k = int(fits.misfits.argmin())
    return (
        best.plus(space, cells[k], best.variant, fits, k) if np.isfinite(fits.misfits[k]) else None
    )


def with_better_pairs(
    inquiry: Inquiry, best: Solution, samples: Sequence[Cells], first: bool
) -> Solution:
    """For each two sources, the best of the pairs of cells that least squares proposes."""
    candidates = _candidates(inquiry, samples)
    # At `first`, a false turn may still make up for the source that was missing.
    turns = [AS_GIVEN, (0.0, best.variant[1])] if math.isfinite(inquiry.space.spreads[0]) else []
    for pair in itertools.combinations(range(len(best.rates)), 2):
        start = best
        for variant in dict.fromkeys([start.variant, *(turns if first else ())]):
            proposed = _proposed(inquiry, start.without(*pair), candidates, variant)
            pool = _distinct(joined([start.cells, proposed]))
            other = _best_set(inquiry, start, pool, pair, variant)
            if inquiry.space.divisible and (other is not start or variant == start.variant):
                other = polished(inquiry, other)
            best = min(best, other, key=inquiry.misfit_of)
    return best


def _candidates(inquiry: Inquiry, samples: Sequence[Cells]) -> Cells:
    """Half of them from anywhere, and half from among the best for each source."""
    if inquiry.space.listed is not None:
        return inquiry.space.listed
    anywhere, share = inquiry.space.sampled, _CANDIDATES // 2
    parts = [anywhere[np.random.default_rng(0).permutation(len(anywhere))[:share]]]
    for sample in samples:  # the best cells crowd together, so ever fewer are taken further down
        parts.append(sample[np.geomspace(1, len(sample), share // len(samples)).astype(int) - 1])
    return _distinct(joined(parts))


def _distinct(cells: Cells) -> Cells:
    """Each once, and layer by layer."""
    keys = np.column_stack([cells.centres[:, ::-1], cells.ids])
    return cells[np.unique(keys, axis=0, return_index=True)[1]]


def _proposed(inquiry: Inquiry, fixed: Solution, cells: Cells, variant: Variant) -> Cells:
    """The cells of the pairs that fit best by weighted least squares, from their Gram matrix."""
    misfit, table = inquiry.misfit, inquiry.space.values(cells, variant)
    scales = np.hypot(misfit.knees, misfit.excess)
    table = np.where(table < FILL_VALUE, table, 0).clip(0)
    table *= (scales.min() / scales)[:, None]
    table /= table.max(axis=0).clip(np.finfo(table.dtype).tiny)
    columns = np.where(table > 1e-10, table, 0).astype(np.float32, copy=False)
    columns /= np.linalg.norm(columns, axis=0).clip(1e-30)
    alone = ((misfit.observed - fixed.predicted) / scales).astype(np.float32) @ columns
    cosines = columns.T @ columns
    # Row i, column j: what cell j explains beyond cell i. Both rates must come out positive.
    beyond = alone - cosines * alone[:, None]
    beyond *= (beyond > 0) & (beyond.T > 0)
    gains = beyond**2 / (1 - cosines**2).clip(_LEAST_SINE_SQUARED)
    firsts = np.argsort(-(alone.clip(0) ** 2 + gains.max(axis=1)), kind="stable")
    firsts = firsts[np.geomspace(1, min(16 * _PROPOSALS, len(firsts)), _PROPOSALS).astype(int) - 1]
    return cells[np.append(firsts, gains[firsts].argmax(axis=1))]


def _best_set(
    inquiry: Inquiry, best: Solution, pool: Cells, moving: Sequence[int], variant: Variant
) -> Solution:
    """`best`, or a better fit that has the sources `moving` in any cells of `pool`."""
    space, misfit = inquiry.space, inquiry.misfit
    fixed, least = best.without(*moving), inquiry.misfit_of(best)
    pool = pool if space.divisible else pool[~np.isin(pool.ids, fixed.cells.ids)]
    table, stay = space.values(pool, variant), fixed.partners(space, variant)
    alone = misfit.fit_table(table, stay)
    seen = np.isfinite(alone.misfits)
    pool, table, rates = pool[seen], np.ascontiguousarray(table[:, seen]), alone.rates[-1, seen]
    plumes = table.T.clip(0).astype(np.float64)
    for chosen in map(list, itertools.combinations(range(len(pool) - 1), len(moving) - 1)):
        first_rates = np.append(stay.rates, rates[chosen] / len(moving))
        partners = Partners(np.vstack([stay.plumes, plumes[chosen]]), first_rates)
        fits = misfit.fit_table(table, partners, first=chosen[-1] + 1)
        k = int(fits.misfits.argmin())
        if fits.misfits[k] < least:
            least, last = fits.misfits[k], chosen[-1] + 1 + k
            cells = joined([fixed.cells, pool[[*chosen, last]]])
            all_plumes = np.vstack([partners.plumes, plumes[last]])
            rates_found, background = fits.rates[:, k].copy(), float(fits.backgrounds[k])
            best = Solution(cells, all_plumes, rates_found, variant, background)
    return best
