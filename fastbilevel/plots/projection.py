"""Cells seen along one direction, as an image of bounded size: each axis is cut into pixels."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fastbilevel.inputs.arrays import Floats
from fastbilevel.inputs.cell_geometry import (
    ROUNDING,
    CellGeometry,
    MeshReach,
    Reach,
    distinct_values,
    faces_between,
)
from fastbilevel.inputs.earth import nearest_turn, without_seam
from fastbilevel.inputs.grid import Coordinate, Grid, along, is_longitude, mesh_axis
from fastbilevel.inputs.lazy import Box, box_shape, box_size, cell_box, whole, within
from fastbilevel.inputs.plumes import Plumes
from fastbilevel.problem.blocks import block_boxes
from fastbilevel.problem.selection import Selection
from fastbilevel_kernels.geometry.raster import paint_least, paint_least_in_hulls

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

    `is_index` marks an axis that counts cells, for want of a coordinate. On a `patchy` axis the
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
        first = own
        stop = own + 1
        if self.faces is not None and whole_cells:
            low, high = (np.searchsorted(self.middles, face) for face in self.faces(box))
            covers_a_middle = high > low
            first = np.where(covers_a_middle, low, first)
            stop = np.where(covers_a_middle, high, stop)
        return first, np.where(np.isnan(centres), first, stop)

    def of_cell(self, index: tuple[int, ...]) -> float:
        return float(within(self.coordinate.values, cell_box(index)).item())

    def placed(self, values: Any) -> Floats:
        """Positions on this pixel axis: a longitude goes to the turn that the grid is on."""
        positions = np.asarray(values, np.float64)
        if not is_longitude(self.name, self.coordinate):
            return positions
        return nearest_turn(positions, self.edges[[0, -1]].mean())


@dataclass(frozen=True, eq=False)
class Projection:
    """Images have the shape (up, across). With no pixel axis `up` they have one row."""

    across: PixelAxis
    up: PixelAxis | None

    @classmethod
    def from_above(cls, plumes: Plumes) -> "Projection":
        """The plan of a grid; of a vertical slice or a line, the view that it has."""
        found = pixel_axes_of(plumes, whole(plumes.grid.shape))
        across, *others = (found[role] for role in "xyz" if role in found)
        return cls(across, others[0] if others else None)

    @property
    def is_plan(self) -> bool:
        return self.up is not None and self.up.coordinate.role == "y"

    @property
    def edges(self) -> tuple[Floats, Floats]:
        """Of the pixels, across and up. A grid with one direction is drawn as a band."""
        up = np.arange(2.0) if self.up is None else self.up.edges
        return self.across.edges, up

    def greatest(self, plumes: Plumes, values: NDArray[Any]) -> Floats:
        """The greatest along each line of sight, of `values` that broadcast against the grid."""
        image = self.blank()
        for box in boxes(plumes, whole(plumes.grid.shape)):
            self.paint(image, box, np.broadcast_to(-within(values, box), box_shape(box)))
        return -image

    def blank(self) -> Floats:
        return np.full((1 if self.up is None else self.up.size, self.across.size), np.nan)

    def paint(self, image: Floats, box: Box, values: NDArray[Any]) -> None:
        """Keep in each pixel the least value of the cells over it; `values` has the box's shape."""
        across = self.across
        up = self.up
        by_faces = True
        if isinstance(across.faces, MeshReach) and up and isinstance(up.faces, MeshReach):
            xs, starts = across.faces.corners(box)
            ys, _ = up.faces.corners(box)
            middles = across.middles, up.middles
            paint_least_in_hulls(image, middles, (xs, ys), starts, values.astype(np.float64))
            by_faces = False  # what is left are the cells smaller than a pixel
        limits = [*(up.pixels(box, by_faces) if up else (0, 1)), *across.pixels(box, by_faces)]
        shape = np.broadcast_shapes(*map(np.shape, limits))
        hidden = tuple(axis for axis, length in enumerate(shape) if length == 1)
        least = np.fmin.reduce(values, axis=hidden, keepdims=True).astype(np.float64)
        spans = np.array([np.broadcast_to(part, least.shape).ravel() for part in limits], np.int32)
        paint_least(image, spans, least.ravel())

    def mark(self, image: Floats, box: Box, flags: NDArray[np.bool_]) -> None:
        """Give a value to the pixels of the cells that are flagged."""
        if flags.any():
            self.paint(image, box, np.where(flags, np.float32(0), np.float32(np.nan)))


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
        c.role: (name, _seamless_longitude(c, grid, focus) if is_longitude(name, c) else c)
        for name, c in grid.coordinates.items()
        if c.role
    }
    spans = {role: _span(c.values) for role, (_, c) in spatial.items()}
    # One layer of a mesh has heights that differ by rounding. Units differ only on other grids.
    least = 0.0 if mesh_axis(grid) is None else ROUNDING * max(spans.values(), default=0)
    varying = {role: pair for role, pair in spatial.items() if spans[role] > least}
    if not varying:
        return _index_axes(grid, box)
    # The distance between centres, if they were spread evenly.
    spacing = (math.prod(spans[role] for role in varying) / box_size(box)) ** (1 / len(varying))
    even = box_size(box) ** (1 / len(varying))
    counts = {role: np.clip(spans[role] / spacing, even / 8, even * 8) for role in varying}
    return {role: _pixel_axis(plumes, box, *varying[role], counts[role]) for role in varying}


def _seamless_longitude(
    longitude: Coordinate, grid: Grid, focus: tuple[int, ...] | None
) -> Coordinate:
    """A regional grid in one piece; a global one cut opposite a `focus` that is near its seam."""
    values = without_seam(longitude.values)
    if focus is not None and len(longitude.axes) == 1 and _span(values) > _GLOBAL:
        middle = within(values, cell_box(focus)).item()
        if min(middle - np.nanmin(values), np.nanmax(values) - middle) < _NEAR_SEAM:
            values = nearest_turn(values, middle)
    if values is longitude.values or grid.mesh is not None:  # a mesh has its own corners
        return longitude
    return replace(longitude, values=values)


def _index_axes(grid: Grid, box: Box) -> dict[str, PixelAxis]:
    """With no spatial coordinates, the last three axes are taken for z, y and x."""
    pixel_axes = {}
    for role, axis in zip("xyz", reversed(range(len(grid.shape))), strict=False):
        name = grid.dims[axis]
        length = grid.shape[axis]
        given = grid.coordinates.get(name)
        if given is not None and given.values.dtype.kind in "fiu" and given.axes == (axis,):
            pixel_axes[role] = _rectilinear_axis(name, given, box)
        elif length > 1 or (axis == 0 and not pixel_axes):
            counted = Coordinate(along(np.arange(length), axis, len(box)), units="index")
            pixel_axis = _rectilinear_axis(name.replace("_", " "), counted, box)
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
        return _scattered_axis(name, coordinate, box, count)
    if faces is None:
        return _rectilinear_axis(name, coordinate, box)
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
        edges = distinct_values(np.concatenate([even, _fewer_edges(edges, MOST_PIXELS // 2)]))
    return PixelAxis(name, coordinate, edges, faces)


def _rectilinear_axis(name: str, coordinate: Coordinate, box: Box) -> PixelAxis:
    if coordinate.bounds is not None:
        bounds = coordinate.bounds
        if is_longitude(name, coordinate):
            bounds = nearest_turn(bounds, coordinate.values.reshape(-1, 1))
        bounds = bounds[box[coordinate.axes[0]]]
        edges = np.append(np.unique(bounds.min(axis=1)), bounds.max())
    else:
        centres = within(coordinate.values, box).ravel()
        edges = edges_between(np.unique(centres[np.isfinite(centres)]))
    return PixelAxis(name, coordinate, _fewer_edges(edges, MOST_PIXELS))


def _scattered_axis(name: str, coordinate: Coordinate, box: Box, count: float) -> PixelAxis:
    """Centres alone: they lie on a lattice, or else about `count` of them span the pixel axis."""
    centres = within(coordinate.values, box).ravel()
    sample = centres[:: max(1, len(centres) // _SAMPLE) | 1]
    sample = np.r_[sample[np.isfinite(sample)], np.nanmin(centres), np.nanmax(centres)]
    levels = distinct_values(sample)
    if len(levels) <= min(MOST_PIXELS, len(sample) / 2):
        return PixelAxis(name, coordinate, edges_between(levels))
    pixels = min(MOST_PIXELS, math.ceil(count / _CENTRES_A_PIXEL))
    edges = distinct_values(np.quantile(sample, np.linspace(0, 1, pixels + 1)))
    return PixelAxis(name, coordinate, edges, patchy=True)


def _span(values: NDArray[Any]) -> float:
    return float(np.nanmax(values) - np.nanmin(values))


def edges_between(centres: NDArray[Any]) -> Floats:
    """Edges halfway between ascending centres."""
    return centres + np.array([-0.5, 0.5]) if len(centres) == 1 else faces_between(centres)


def _fewer_edges(edges: Floats, pixels: int) -> Floats:
    step = math.ceil((len(edges) - 1) / pixels)
    return np.append(edges[:-1:step], edges[-1])
