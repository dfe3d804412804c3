"""Leaves of cells that are alike in their plumes, in place of bricks whose cells are not.

On a mesh in no order that is every brick. On a regular grid it is those where plumes fall steeply.
Their cells are sorted along a Hilbert curve through the logs of their shares, and cut into leaves.
The order decides only how tight the bounds are: they are taken from the cells themselves.
"""

from typing import Any, NamedTuple

import numpy as np

from fastbilevel_kernels.jit import lane_kernel
from fastbilevel_kernels.leader.bricks import (
    BRICK_CELLS,
    BrickBounds,
    bound_bricks,
    cells_of_bricks,
    tiling_in_runs,
)
from fastbilevel_kernels.leader.rate_limits import DOWNSCALE
from fastbilevel_kernels.leader.tree import greatest_shares, least_shares, make_empty
from fastbilevel_kernels.runtime.lanes import WIDTH
from fastbilevel_kernels.status import FILL_VALUE, LARGEST_PLUME

# A brick is loose if a plume's share varies in it by this many octaves, on average over the plumes.
_LOOSE_OCTAVES = 3.0
# Shares below this part of the mean share seldom decide a fit.
_FAINT = 4e-4
# So few loose cells cost a search too little to be worth sorting.
_FEWEST_CELLS = 1 << 12
_FEWEST_SHARE = 0.01
# With more plumes than this, some of them rule out the loose bricks of a grid that is in order.
_FEW_PLUMES = 8
_FEWEST_SHARE_OF_MANY = 0.5
# The curve runs through so many principal axes of the features of so many plumes.
_AXES = 4
_MOST_PLUMES = 16
_SAMPLES = 1 << 11
# A feature is a share's depth in octaves, squeezed beyond the knee and cut off at the bottom.
_KNEE = 8
_DEPTH = 100
# The sum itself only moves the rate.
_WEIGHT_OF_SUM = 0.02
# A key holds a cell's place on the curve, and below it the cell's place among those being sorted.
_PLACE_BITS = 24
_AXIS_BITS = (64 - _PLACE_BITS) // _AXES
_VALUES_A_STEP = 1 << 17
_VALUES_A_GATHERING = 1 << 21


class Regrouped(NamedTuple):
    """Tables of bounds, whose columns in turn cover a run of `cells` each."""

    cells: Any
    tables: list[Any]


def regroup(values: Any, bricks: BrickBounds, vectors: int) -> Regrouped:
    """New leaves of so many `vectors` for the cells of the loose bricks, which are made empty."""
    loose = np.flatnonzero(_spread_in_octaves(bricks.table) > _LOOSE_OCTAVES)
    count = values.shape[1]
    share = _FEWEST_SHARE if len(values) <= _FEW_PLUMES else _FEWEST_SHARE_OF_MANY
    if len(loose) * BRICK_CELLS < max(_FEWEST_CELLS, share * count) or count > 1 << 32:
        return NOTHING_REGROUPED
    cells = cells_of_bricks(bricks.tiling, loose)
    for first in range(0, len(cells), 1 << _PLACE_BITS):
        _sort_by_plumes(values, cells[first : first + (1 << _PLACE_BITS)])
    make_empty(bricks.table, loose)
    group = WIDTH * BRICK_CELLS
    step = max(_VALUES_A_GATHERING // len(values) // group, 1) * group
    tables = []
    for first in range(0, len(cells), step):
        gathered = values.take(cells[first : first + step], axis=1)
        gathered.flags.writeable = False
        tables.append(bound_bricks(gathered, tiling_in_runs(gathered.shape[1], vectors)).table)
    return Regrouped(cells, tables)


NOTHING_REGROUPED = Regrouped(np.empty(0, np.uint32), [])


def _spread_in_octaves(table: Any) -> Any:
    """How far the shares vary in each set of cells, on average over the plumes."""
    plumes = len(table) // 2
    faint = _FAINT * DOWNSCALE / plumes
    total = np.zeros(table.shape[1], table.dtype)
    with np.errstate(all="ignore"):
        for low, high in zip(least_shares(table), greatest_shares(table), strict=True):
            ratio = (np.maximum(high, 0) + faint) / (np.minimum(low, DOWNSCALE) + faint)
            total += np.log2(ratio).clip(0)
    return total / plumes


def _sort_by_plumes(values: Any, cells: Any) -> None:
    rows = np.unique(np.linspace(0, len(values) - 1, _MOST_PLUMES).round().astype(int))
    picks = np.random.default_rng(0).integers(0, len(cells), _SAMPLES)
    sample = _features(values, rows, cells[picks])
    axes = np.zeros((_AXES, len(sample)), np.float32)
    widest = np.linalg.eigh(np.cov(sample))[1].T[::-1][:_AXES]
    axes[: len(widest)] = widest
    ends = axes @ sample
    # One scale for all axes keeps the leaves about as wide as they are long.
    steps = (1 << _AXIS_BITS) - 1
    scale = steps / max(float(np.ptp(ends, axis=1).max()), 1e-6)
    offsets = (ends.min(axis=1) + ends.max(axis=1))[:, None] * (scale / 2) - steps / 2
    keys = np.arange(len(cells), dtype=np.uint64)
    step = _VALUES_A_STEP // len(rows)
    for first in range(0, len(cells), step):
        part = slice(first, first + step)
        points = (axes * scale) @ _features(values, rows, cells[part]) - offsets
        _add_places_on_curve(points.clip(0, steps).astype(np.uint32), keys[part])
    keys.sort()
    keys &= np.uint64((1 << _PLACE_BITS) - 1)
    cells[:] = cells.take(keys.view(np.int64))


def _features(values: Any, rows: Any, cells: Any) -> Any:
    """(feature, cell), in octaves: the shares of the plumes `rows` in their sum, then that sum."""
    cells = cells.astype(np.intp)
    chosen = np.array([values[row].take(cells) for row in rows], np.float64)
    chosen[~((chosen > 0) & (chosen <= LARGEST_PLUME)) | (chosen == FILL_VALUE)] = 0
    total = np.maximum(chosen.sum(axis=0), float(np.finfo(values.dtype).smallest_subnormal))
    features = np.empty((len(rows) + 1, len(cells)), np.float32)
    np.maximum(chosen / total, 2.0**-_DEPTH, out=features[:-1])
    features[:-1] = _KNEE * np.log1p(np.log2(features[:-1]) / -_KNEE)
    features[-1] = _WEIGHT_OF_SUM * np.log2(total)
    return features


@lane_kernel
def _add_places_on_curve(points: Any, keys: Any) -> None:
    """Set the keys' upper bits to the places of `points` (axis, point), which are overwritten.

    This is Skilling's method, with the loops over the points innermost so that they vectorise.
    """
    first = points[0]
    for bit in range(_AXIS_BITS - 1, 0, -1):
        below = np.uint32((1 << bit) - 1)
        for k in range(len(keys)):
            first[k] ^= below * (first[k] >> bit & 1)
        for axis in range(1, _AXES):
            other = points[axis]
            for k in range(len(keys)):  # reflect the first axis, or swap the two, below this bit
                reflected = below * (other[k] >> bit & 1)
                swapped = (first[k] ^ other[k]) & (below ^ reflected)
                first[k] ^= reflected ^ swapped
                other[k] ^= swapped
    for k in range(len(keys)):
        gray = np.int64(0)
        for bit in range(_AXIS_BITS):
            for axis in range(_AXES):
                gray |= np.int64(points[axis, k] >> bit & 1) << (bit * _AXES + _AXES - 1 - axis)
        for doubling in range(6):
            gray ^= gray >> (1 << doubling)
        keys[k] |= np.uint64(gray) << np.uint64(_PLACE_BITS)
