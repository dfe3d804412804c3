"""Where one more source may be: `scan` samples all cells, and `refined` splits the likely ones.

A scan is one pass, which keeps the best cells and a weighted sample of the rest. Each cell has a
fixed, random tier: a quarter reach tier 1, a sixteenth tier 2, and so on. The sample is the `keep`
best of each tier and above, and a cell that only tier t keeps stands for 4**t. So sums over the
sample are unbiased, however sharp the posterior turns out to be, and the memory is bounded.
"""

from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fastbilevel.inputs.arrays import Floats
from fastbilevel.problem.blocks import Block, Extremes
from fastbilevel.sources.candidates.boxes import (
    ADJUSTMENT,
    STABILITY,
    TURN,
    WIDENING,
    Boxes,
    X,
    Y,
    Z,
)
from fastbilevel.sources.candidates.places import Places, ids_at
from fastbilevel.sources.search.follower import BoxPosterior, Follower

_TIERS = 9
_PERIOD = 1 << 18
# How many cells each tier keeps is set by the values that later steps must fit again.
_STORED_VALUES = 1 << 17
_COMPUTED_VALUES = 1 << 16
_LEAST_KEPT = 128
_MOST_KEPT = 4096
# In a larger space, cells are fitted only if a bound lets them enter.
_WORTH_A_SCREEN = 1 << 20

# Each round draws so many boxes, and splits them along these axes. Heights are split only once,
# since each costs the plume model a table.
_DRAWN_VALUES = 1 << 17
_LEAST_DRAWN = 256
_MOST_DRAWN = 4096
_ROUNDS = ([TURN], [Z], [X, Y], [WIDENING], [STABILITY], [TURN], [X, Y], [WIDENING])
_ROUGHLY_DRAWN = 20
# A coarse box may hide a far better place than its centre, so a draw goes by mass to this power.
_DRAW_POWER = 0.5


def scan(follower: Follower, places: Places, adjustments: Boxes) -> Boxes:
    """The sample, from the best place down. Each counts with the best of the `adjustments`."""
    misfit = follower.misfit
    values = _COMPUTED_VALUES if places.computed else _STORED_VALUES
    keep = min(max(values // len(misfit.observed), _LEAST_KEPT), _MOST_KEPT)
    ids = np.zeros(0, np.int64)
    misfits = np.zeros(0)
    # Plumes on disk are kept for the sample, so that later steps need not read them again.
    remembers = places.is_read_in_blocks and isinstance(follower.rows, slice)
    columns: list[NDArray[Any]] = []
    room = keep
    limits = np.full(_TIERS, np.inf)
    for own_ids, block_of in places.blocks(follower.rows):
        tiers = _tiers_of(own_ids)
        blocks = map(block_of, adjustments.centres[:, ADJUSTMENT])
        block = next(blocks)
        passed = None
        if not places.computed and places.size > _WORTH_A_SCREEN:
            passed = misfit.could_beat(block, limits, tiers)
        block, cells = passed or (block, np.arange(block.size))
        least = _misfits(follower, block)
        if places.computed:
            for adjusted in blocks:
                least = np.minimum(least, _misfits(follower, adjusted))
        entering = np.flatnonzero(least < limits[tiers[cells]])
        ids = np.append(ids, ids_at(own_ids, cells[entering]))
        misfits = np.append(misfits, least[entering])
        if remembers:
            columns.append(block.values[np.ix_(block.rows, block.start + entering)])
        if len(ids) > room:
            weights, limits = _thinned(misfits, _tiers_of(ids), keep)
            ids = ids[weights > 0]
            misfits = misfits[weights > 0]
            columns = [np.hstack(columns)[:, weights > 0]] if remembers else []
            room = len(ids) + 2 * keep
    if remembers:
        places.remember(ids, np.hstack(columns))
    weights, _ = _thinned(misfits, _tiers_of(ids), keep)
    order = np.lexsort((ids, misfits))
    order = order[weights[order] > 0]
    return places.boxes(ids[order]).weighted(weights[order])


def refined(follower: Follower, places: Places, boxes: Boxes, rough: bool = False) -> BoxPosterior:
    """Weigh `boxes`, and split the probable ones wherever the places and the plumes allow it.

    A `rough` posterior serves only to find the best place.
    """
    rounds = [axes for axes in _ROUNDS if not (rough and axes == [STABILITY])]
    rounds = [axes for axes in rounds if places.divisible or axes[0] >= TURN]
    rounds = [axes for axes in rounds if boxes.halves[:, axes].any()]
    count = min(max(_DRAWN_VALUES // len(follower.misfit.observed), _LEAST_DRAWN), _MOST_DRAWN)
    for axes in rounds:
        posterior = follower.posterior(boxes)
        boxes = posterior.sample(posterior.masses**_DRAW_POWER, _ROUGHLY_DRAWN if rough else count)
        boxes = boxes.split(axes)
    return follower.posterior(boxes, fine=True)


def _misfits(follower: Follower, block: Block) -> Floats:
    fits = follower.misfit.fit(block, fine=False)
    if fits.curvatures.min(initial=0) < 0:
        Extremes(follower.model.places.problem.sensors).add_block(block)  # names the infinite plume
    return fits.misfits


def _thinned(misfits: Floats, tiers: NDArray[np.uint8], keep: int) -> tuple[Floats, Floats]:
    """Each cell's weight, which is 0 if it is dropped, and the misfit that each tier must beat."""
    weights = np.zeros(len(misfits))
    limits = np.full(_TIERS, np.inf)
    for tier in reversed(range(_TIERS)):
        members = np.flatnonzero(tiers >= tier)
        if len(members) >= keep:
            members = members[np.argpartition(misfits[members], keep - 1)[:keep]]
            limits[tier] = misfits[members].max()
        weights[members] = 4.0**tier
    return weights, limits


def _tiers_of(ids: NDArray[np.int64] | range) -> NDArray[np.uint8]:
    if isinstance(ids, range):
        first = ids.start % _PERIOD
        return np.resize(_tier_table(), first + len(ids))[first:]
    return _tier_table()[ids & (_PERIOD - 1)]


@cache
def _tier_table() -> NDArray[np.uint8]:
    tiers = np.random.default_rng(0).geometric(3 / 4, _PERIOD) - 1
    return tiers.clip(max=_TIERS - 1).astype(np.uint8)
