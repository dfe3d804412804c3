"""One coordinate of a grid, cut into a bounded number of pixels."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fastbilevel.inputs.arrays import Floats
from fastbilevel.inputs.boxes import box_size, cell_box, within
from fastbilevel.inputs.cell_geometry import CellGeometry, MeshReach, Reach
from fastbilevel.inputs.geometry import (
    ROUNDING,
    distinct_values,
    faces_between,
    is_longitude,
    mesh_axis,
    nearest_turn,
    without_seam,
)
from fastbilevel.inputs.grid import Coordinate, Grid, along
from fastbilevel.inputs.lazy import Box
from fastbilevel.inputs.plumes import Plumes
from fastbilevel.problem.blocks import block_boxes
from fastbilevel.problem.selection import Selection

MOST_PIXELS = 1000
# Cells handled at a time. Each needs about 100 bytes, and a cell of a mesh three times that.
BLOCK_CELLS = 1 << 17
_SAMPLE = 1 << 17
_CENTRES_A_PIXEL = 1.3
# In degrees: the span of a grid that goes round the Earth, and a distance from its seam.
_GLOBAL = 340
_NEAR_SEAM = 90


@dataclass(frozen=True, eq=False)
class PixelAxis:
    """`edges` ascend. A cell covers the pixels between its `faces`, or else that of its centre.

    `is_index` marks a axis that counts cells, for want of a coordinate. On a `patchy` axis the
    cells' sizes are unknown, so some pixels get no cell.
    """

    name: str
    coordinate: Coordinate
    edges: Floats
    faces: Reach | None = None
    is_index: bool = False
    patchy: bool = False

    @property
    def size(self) -> int:
        return len(self.edges) - 1

    @property
    def middles(self) -> Floats:
        return (self.edges[:-1] + self.edges[1:]) / 2

    def pixels(self, box: Box, whole_cells: bool) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
        """Each cell's first pixel and the one after its last; they broadcast against the box."""
        centres = within(self.coordinate.values, box)
        own = np.searchsorted(self.edges[1:-1], centres, side="right")
        first, stop = own, own + 1
        if self.faces is not None and whole_cells:
            first, stop = (np.searchsorted(self.middles, face) for face in self.faces(box))
            first, stop = np.where(stop > first, first, own), np.where(stop > first, stop, own + 1)
        return first, np.where(np.isnan(centres), first, stop)

    def of_cell(self, index: tuple[int, ...]) -> float:
        return float(within(self.coordinate.values, cell_box(index)).item())

    def placed(self, values: Any) -> Floats:
        """Positions on this pixel axis: a longitude goes to the turn that the grid is on."""
        positions = np.asarray(values, np.float64)
        if not is_longitude(self.name, self.coordinate):
            return positions
        return nearest_turn(positions, self.edges[[0, -1]].mean())


def boxes(plumes: Plumes, box: Box) -> Iterator[Box]:
    return block_boxes(plumes, 1, Selection(box), BLOCK_CELLS)


def pixel_axes_of(
    plumes: Plumes, box: Box, focus: tuple[int, ...] | None = None
) -> dict[str, PixelAxis]:
    """The pixel axes by role, for the directions in which the cells of `box` differ; at least one.

    Longitudes have no seam near the cell `focus`.
    """
    grid = plumes.grid
    spatial = {
        c.role: (name, _seamless(c, grid, focus) if is_longitude(name, c) else c)
        for name, c in grid.coordinates.items()
        if c.role
    }
    spans = {role: _span(c.values) for role, (_, c) in spatial.items()}
    # One layer of a mesh has heights that differ by rounding. Units differ only on other grids.
    least = ROUNDING * max(spans.values(), default=0) * (mesh_axis(grid) is not None)
    varying = {role: pair for role, pair in spatial.items() if spans[role] > least}
    if not varying:
        return _by_index(grid, box)
    # The distance between centres, if they were spread evenly.
    spacing = (math.prod(spans[role] for role in varying) / box_size(box)) ** (1 / len(varying))
    even = box_size(box) ** (1 / len(varying))
    counts = {role: np.clip(spans[role] / spacing, even / 8, even * 8) for role in varying}
    return {role: _pixel_axis(plumes, box, *varying[role], counts[role]) for role in varying}


def _seamless(longitude: Coordinate, grid: Grid, focus: tuple[int, ...] | None) -> Coordinate:
    """A regional grid in one piece; a global one cut opposite a `focus` that is near its seam."""
    values = without_seam(longitude.values)
    if focus is not None and len(longitude.axes) == 1 and _span(values) > _GLOBAL:
        middle = within(values, cell_box(focus)).item()
        if min(middle - np.nanmin(values), np.nanmax(values) - middle) < _NEAR_SEAM:
            values = nearest_turn(values, middle)
    if values is longitude.values or grid.mesh is not None:  # a mesh has its own corners
        return longitude
    return replace(longitude, values=values)


def _by_index(grid: Grid, box: Box) -> dict[str, PixelAxis]:
    """With no spatial coordinates, the last three axes are taken for z, y and x."""
    pixel_axes = {}
    for role, axis in zip("xyz", reversed(range(len(grid.shape))), strict=False):
        name = grid.dims[axis]
        length = grid.shape[axis]
        given = grid.coordinates.get(name)
        if given is not None and given.values.dtype.kind in "fiu" and given.axes == (axis,):
            pixel_axes[role] = _rectilinear(name, given, box)
        elif length > 1 or (axis == 0 and not pixel_axes):
            counted = Coordinate(along(np.arange(length), axis, len(box)), units="index")
            pixel_axis = _rectilinear(name.replace("_", " "), counted, box)
            pixel_axes[role] = replace(pixel_axis, is_index=True)
    return pixel_axes or {
        "x": PixelAxis("cell", Coordinate(np.zeros([1] * len(box))), np.r_[-0.5, 0.5])
    }


def _pixel_axis(
    plumes: Plumes, box: Box, name: str, coordinate: Coordinate, count: float
) -> PixelAxis:
    grid = plumes.grid
    faces = CellGeometry(grid).reach(name, coordinate)
    if faces is None and mesh_axis(grid) in coordinate.axes:
        return _scattered(name, coordinate, box, count)
    if faces is None:
        return _rectilinear(name, coordinate, box)
    step = max(1, box_size(box) // _SAMPLE) | 1
    samples = []
    for part in boxes(plumes, box):
        low, high = (face[np.isfinite(face)] for face in faces(part))
        if low.size:
            samples.append(np.r_[low[::step], high[::step], low.min(), high.max()])
    edges = distinct_values(np.concatenate(samples))
    # Half of the pixels go where the cells are small. Slanted faces need the other half.
    if len(edges) > MOST_PIXELS // 2 or isinstance(faces, MeshReach):
        even = np.linspace(edges[0], edges[-1], MOST_PIXELS // 2)
        edges = distinct_values(np.concatenate([even, _thinned(edges, MOST_PIXELS // 2)]))
    return PixelAxis(name, coordinate, edges, faces)


def _rectilinear(name: str, coordinate: Coordinate, box: Box) -> PixelAxis:
    if coordinate.bounds is not None:
        bounds = coordinate.bounds
        if is_longitude(name, coordinate):
            bounds = nearest_turn(bounds, coordinate.values.reshape(-1, 1))
        bounds = bounds[box[coordinate.axes[0]]]
        edges = np.append(np.unique(bounds.min(axis=1)), bounds.max())
    else:
        centres = within(coordinate.values, box).ravel()
        edges = _between(np.unique(centres[np.isfinite(centres)]))
    return PixelAxis(name, coordinate, _thinned(edges, MOST_PIXELS))


def _scattered(name: str, coordinate: Coordinate, box: Box, count: float) -> PixelAxis:
    """Centres alone: they lie on a lattice, or else about `count` of them span the pixel axis."""
    centres = within(coordinate.values, box).ravel()
    sample = centres[:: max(1, len(centres) // _SAMPLE) | 1]
    sample = np.r_[sample[np.isfinite(sample)], np.nanmin(centres), np.nanmax(centres)]
    levels = distinct_values(sample)
    if len(levels) <= min(MOST_PIXELS, len(sample) / 2):
        return PixelAxis(name, coordinate, _between(levels))
    pixels = min(MOST_PIXELS, math.ceil(count / _CENTRES_A_PIXEL))
    edges = distinct_values(np.quantile(sample, np.linspace(0, 1, pixels + 1)))
    return PixelAxis(name, coordinate, edges, patchy=True)


def _span(values: NDArray[Any]) -> float:
    return float(np.nanmax(values) - np.nanmin(values))


def _between(centres: NDArray[Any]) -> Floats:
    """Edges halfway between ascending centres."""
    return centres + np.array([-0.5, 0.5]) if len(centres) == 1 else faces_between(centres)


def _thinned(edges: Floats, pixels: int) -> Floats:
    step = math.ceil((len(edges) - 1) / pixels)
    return np.append(edges[:-1:step], edges[-1])
