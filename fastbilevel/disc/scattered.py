"""Discs on a curvilinear or unstructured plan, whose cells are found through a tree of boxes."""

import math

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from fastbilevel.inputs.arrays import Floats
from fastbilevel.inputs.cell_geometry import CellGeometry
from fastbilevel.inputs.grid import varying_axes
from fastbilevel.inputs.lazy import Box
from fastbilevel_kernels.geometry.disc_sums import CELLS_A_TASK, LEAF_SIZE, scattered_sums

# Of a cell's depth: a disc that lies on the face between two cells takes the upper one.
_ON_A_FACE = 1e-3


class ScatteredDiscs:
    """A disc on each cell of the plan, which spans the grid's `axes`.

    A disc on a ground cell lies on the ground, however that slopes. Any other takes the cells
    that its plane cuts. One that fits in its own cell gets sums of 0.
    """

    def __init__(self, plan: CellGeometry, radius: float) -> None:
        self.axes = plan.plan_axes
        self.block_shape = tuple(plan.grid.shape[axis] for axis in self.axes)
        shapes = plan.rectangles()
        bottom = shapes.z - (0.5 + _ON_A_FACE) * shapes.depth
        top = shapes.z + (0.5 - _ON_A_FACE) * shapes.depth
        halves = (shapes.length / 2, shapes.width / 2)
        direction = (np.cos(shapes.angle), np.sin(shapes.angle))
        tiles = np.column_stack([shapes.x, shapes.y, *halves, *direction, bottom, top])
        cells = np.arange(len(tiles))
        z = shapes.z
        ground = plan.grid.ground
        if ground is not None and ground.any() and set(varying_axes(ground)) <= set(self.axes):
            # The ground cells are listed once more, as a level layer below all the others.
            on_ground = plan.in_plan(ground).ravel()
            step = float(shapes.depth.max())
            level = bottom.min() - step
            floor = tiles[on_ground]
            floor[:, 6:] = level - step / 2, level + step / 2
            above = slice(0) if on_ground.all() else slice(None)
            tiles = np.r_[tiles[above], floor]
            cells = np.r_[cells[above], cells[on_ground]]
            z = np.where(on_ground, level, z)
        # A disc that covers the grid from any cell need be no larger.
        across = np.ptp(shapes.x) + np.ptp(shapes.y) + shapes.length.max() + shapes.width.max()
        radii = np.minimum(radius * shapes.scale, across)
        fits_in_cell = 2 * radii <= np.minimum(shapes.length, shapes.width) * (1 + 1e-6)
        discs = np.column_stack([shapes.x, shapes.y, np.where(fits_in_cell, np.nan, z), radii])
        self._discs = discs.reshape(*self.block_shape, 4)
        order = _spatial_order(tiles, 2 * min(radius, across) / np.median(shapes.depth))
        self._tiles = tiles[order]
        self._cells = cells[order]
        self._box_tree = _box_tree(self._tiles)

    def around(self, box: Box) -> Box:
        """The cells that the discs on `box` may reach: all of them."""
        return tuple(slice(0, length) for length in self.block_shape)

    def sums(self, table: Floats, box: Box) -> Floats:
        """Sums by area over the discs on `box`, of a table that covers the plan."""
        shape = self._discs[box].shape[:-1]
        discs = np.ascontiguousarray(self._discs[box]).reshape(-1, 4)
        rows = table.reshape(math.prod(self.block_shape), -1)
        out = np.zeros((len(discs), rows.shape[1]))
        tasks = math.ceil(len(discs) / CELLS_A_TASK)
        scattered_sums(tasks, discs, self._box_tree, self._tiles, self._cells, rows, out)
        return out.reshape(*shape, *table.shape[len(shape) :])


def _spatial_order(tiles: Floats, stretch: float) -> NDArray[np.intp]:
    """An order that keeps neighbours together; heights are stretched because discs are flat."""
    places = np.column_stack([tiles[:, :2], stretch * tiles[:, 6]])
    return KDTree(places, LEAF_SIZE, compact_nodes=False).indices


def _box_tree(tiles: Floats) -> Floats:
    """The heap of bounding boxes that `scattered_sums` takes: (node, least and greatest x y z)."""
    x, y, length, width, cosine, sine, bottom, top = tiles.T
    dx = length * abs(cosine) + width * abs(sine)
    dy = length * abs(sine) + width * abs(cosine)
    starts = np.arange(0, len(tiles), LEAF_SIZE)
    leaves = 1 << (len(starts) - 1).bit_length()
    low = np.full((2 * leaves, 3), np.inf)
    high = np.full((2 * leaves, 3), -np.inf)
    for ends, merge, corners in (
        (low, np.minimum, (x - dx, y - dy, bottom)),
        (high, np.maximum, (x + dx, y + dy, top)),
    ):
        ends[leaves : leaves + len(starts)] = merge.reduceat(np.column_stack(corners), starts)
        first = leaves
        while first := first // 2:
            children = ends[2 * first : 4 * first]
            ends[first : 2 * first] = merge(children[::2], children[1::2])
    return np.hstack([low, high])
