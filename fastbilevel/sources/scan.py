"""One pass over all cells, which keeps the best and a weighted sample of the rest.

Each cell has a fixed, random tier: a quarter reach tier 1, a sixteenth tier 2, and so on. The
sample is the `keep` best of each tier and above, and a cell that only tier t keeps stands for
4**t. So sums over the sample are unbiased, however sharp the posterior turns out to be, and the
memory is bounded.
"""

from collections.abc import Callable, Sequence
from functools import cache

import numpy as np
from numpy.typing import NDArray

from fastbilevel.inputs.arrays import Floats
from fastbilevel.problem.blocks import Block
from fastbilevel.problem.plume_checks import Extremes
from fastbilevel.sources.candidates.cells import Cells
from fastbilevel.sources.candidates.space import Space, Variant
from fastbilevel.uncertainty.robust_misfit import Partners, RobustMisfit, table_block

_TIERS, _PERIOD = 9, 1 << 18
# How many cells each tier keeps is set by the values that later steps must fit again.
_STORED_VALUES, _COMPUTED_VALUES = 1 << 17, 1 << 16
_LEAST_KEPT, _MOST_KEPT = 192, 4096
# In a larger space, the cells up to this tier are fitted only if a bound lets them enter.
_WORTH_A_SCREEN, _SCREENED_TIER = 1 << 20, 2


def scan(
    space: Space,
    misfit: RobustMisfit,
    partners: Callable[[Variant], Partners],
    variants: Sequence[Variant],
) -> Cells:
    """The sample, from the best cell down. Each cell counts with its best variant."""
    values = _STORED_VALUES if space.model is None else _COMPUTED_VALUES
    keep = min(max(values // len(misfit.observed), _LEAST_KEPT), _MOST_KEPT)
    fixed = [(variant, partners(variant)) for variant in variants]
    ids, misfits, room = np.zeros(0, np.int64), np.zeros(0), keep
    limits = np.full(_TIERS, np.inf)
    for own_ids, block_of in space.blocks("searching"):
        tiers, least = _tiers_of(own_ids), np.full(1, np.inf)
        for variant, others in fixed:
            block = block_of(variant)
            if len(fixed) == 1 and not len(others.rates) and space.size > _WORTH_A_SCREEN:
                passed = misfit.could_beat(block, limits[_SCREENED_TIER]) | (tiers > _SCREENED_TIER)
                block, cells = _part(block, passed)
                own_ids, tiers = own_ids[cells], tiers[cells]
            fits = misfit.fit(block, others, fine=False)
            if fits.curvatures.min(initial=0) < 0:
                Extremes(space.problem.sensors).add_block(block)  # which names the infinite plume
            least = np.minimum(least, fits.misfits)
        entering = np.flatnonzero(least < limits[tiers])
        ids, misfits = np.append(ids, own_ids[entering]), np.append(misfits, least[entering])
        if len(ids) > room:
            weights, limits = _thinned(misfits, _tiers_of(ids), keep)
            ids, misfits = ids[weights > 0], misfits[weights > 0]
            room = len(ids) + 2 * keep
    weights, _ = _thinned(misfits, _tiers_of(ids), keep)
    ids, misfits, weights = ids[weights > 0], misfits[weights > 0], weights[weights > 0]
    order = np.lexsort((ids, misfits))
    return space.cells(ids[order]).weighted(weights[order])


def _part(block: Block, passed: NDArray[np.bool_]) -> tuple[Block, NDArray[np.intp]]:
    """The allowed cells of a block that have `passed`, as a block, and their places in it."""
    cells = np.flatnonzero(passed & block.allowed if block.allowed.size else passed)
    table = np.array([block.values[row, block.start :].take(cells) for row in block.rows])
    return table_block(table), cells


def _thinned(misfits: Floats, tiers: NDArray[np.uint8], keep: int) -> tuple[Floats, Floats]:
    """Each cell's weight, which is 0 if it is dropped, and the misfit that each tier must beat."""
    weights, limits = np.zeros(len(misfits)), np.full(_TIERS, np.inf)
    for tier in reversed(range(_TIERS)):
        members = np.flatnonzero(tiers >= tier)
        if len(members) >= keep:
            members = members[np.argpartition(misfits[members], keep - 1)[:keep]]
            limits[tier] = misfits[members].max()
        weights[members] = 4.0**tier
    return weights, limits


def _tiers_of(ids: NDArray[np.int64]) -> NDArray[np.uint8]:
    return _tier_table()[ids & (_PERIOD - 1)]


@cache
def _tier_table() -> NDArray[np.uint8]:
    tiers = np.random.default_rng(0).geometric(3 / 4, _PERIOD) - 1
    return tiers.clip(max=_TIERS - 1).astype(np.uint8)
