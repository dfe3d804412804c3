"""The shape of a site, from heights alone: what rests on the ground, and what is terrain."""

import math

import numpy as np
from numpy.typing import NDArray

from fastbilevel.inputs.arrays import Floats
from fastbilevel.inputs.boxes import boxes
from fastbilevel.inputs.geometry import distinct_levels

Flags = NDArray[np.bool_]

# A cell rests on the nearest of its neighbours that is within 35 degrees of straight down.
_NEIGHBOURS = 20
_STRAIGHT_DOWN = math.cos(math.radians(35))
_CENTRES_A_QUERY = 1 << 17
_PIXELS_A_SIDE = 128
# A rise is terrain if it takes this share of the plan, or of a side of a grid whose edge it meets.
_TERRAIN_SHARE = 0.25


def resting_centres(places: Floats, solid: Flags) -> Flags:
    """Which of the centres (cell, 3) have no air next beneath them."""
    rests = np.zeros(len(places), bool)
    known = np.isfinite(places).all(axis=1)
    in_columns = _resting_in_columns(places[known], solid[known])
    if in_columns is None:
        rests[known] = _resting_among_neighbours(places[known], solid[known])
    else:
        rests[known] = in_columns
    return rests


def _resting_in_columns(places: Floats, solid: Flags) -> Flags | None:
    """None unless the centres stand in columns that have one top, or one length."""
    x, y, level = (distinct_levels(line)[0] for line in places.T)
    order = np.lexsort([level, y, x])
    level = level[order]
    is_first = np.r_[True, (np.diff(x[order]) != 0) | (np.diff(y[order]) != 0)]
    lengths = np.diff(np.r_[np.flatnonzero(is_first), len(order)])
    tops = level[np.cumsum(lengths) - 1]
    level_tops = np.mean(tops == level.max()) > 0.9
    if not level_tops and not (lengths[0] > 1 and np.all(lengths == lengths[0])):
        return None
    rests = is_first | np.r_[True, solid[order][:-1]]
    if level_tops and level.max() < lengths.max():  # level layers, so a gap is something solid
        rests[1:] |= np.diff(level) > 1
    return rests[np.argsort(order)]


def _resting_among_neighbours(places: Floats, solid: Flags) -> Flags:
    from scipy.spatial import KDTree

    tree = KDTree(places)
    rests = np.ones(len(places), bool)
    ranks = np.arange(2, min(_NEIGHBOURS + 1, len(places)) + 1)  # the first is the cell itself
    for (part,) in boxes(rests.shape, [_CENTRES_A_QUERY]) if len(ranks) else ():
        distances, near = tree.query(places[part], ranks)
        beneath = places[part, 2:] - places[near, 2] > _STRAIGHT_DOWN * distances
        nearest = near[np.arange(len(near)), beneath.argmax(axis=1)]
        rests[part] = ~beneath.any(axis=1) | solid[nearest]
    return rests


def terrain_at_points(places: Floats, heights: Floats) -> Flags:
    """`terrain_in_image` for scattered places (cell, 3), on pixels of the nearest height."""
    from scipy.spatial import KDTree

    plan = np.nan_to_num(places[:, :2])
    lines = (np.unique(np.linspace(line.min(), line.max(), _PIXELS_A_SIDE)) for line in plan.T)
    nearest = np.atleast_1d(KDTree(plan).query(np.stack(np.meshgrid(*lines), -1))[1].squeeze())
    terrain = np.zeros(len(heights), bool)
    terrain[nearest[terrain_in_image(heights[nearest])]] = True
    return terrain


def terrain_in_image(heights: Floats) -> Flags:
    """Of the patches that rise above 0, those that do not look like buildings.

    Terrain is wide, or runs along the grid's edge, or rises by slopes and not by walls.
    """
    from scipy import ndimage

    patches, count = ndimage.label(heights > 0)
    is_terrain = np.zeros(count + 1, bool)
    rims = (heights > 0) & ~ndimage.binary_erosion(heights > 0, border_value=1)
    for number, box in enumerate(ndimage.find_objects(patches), start=1):
        own = patches[box] == number
        sides = list(zip(box, heights.shape, strict=True))
        is_wide = own.sum() >= _TERRAIN_SHARE * heights.size
        at_edge = any(part.start == 0 or part.stop == length for part, length in sides)
        is_long = any(part.stop - part.start >= _TERRAIN_SHARE * length for part, length in sides)
        rim = heights[box][own & rims[box]]
        slopes = rim.size > 0 and np.median(rim) <= heights[box][own].max() / 2
        is_terrain[number] = is_wide or (at_edge and is_long) or slopes
    return is_terrain[patches]
