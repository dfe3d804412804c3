"""Where each cell is and how far it reaches, on any kind of grid."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fastbilevel.inputs.arrays import Floats
from fastbilevel.inputs.boxes import relative_to, within
from fastbilevel.inputs.cell_sizes import CellSizes, Indices, cell_sizes, values_at
from fastbilevel.inputs.earth import METRES_A_DEGREE, conformal_map, parallel_scale
from fastbilevel.inputs.geometry import (
    cell_bounds,
    compact,
    distinct_levels,
    in_degrees,
    metres_per_unit,
    nearest_turn,
    varying_axes,
    without_seam,
)
from fastbilevel.inputs.grid import Coordinate, Grid, along
from fastbilevel.inputs.lazy import Box

# The least and the greatest coordinate of the cells in a box; both broadcast against the box.
Reach = Callable[[Box], tuple[Floats, Floats]]

_NEIGHBOURS = 8


@dataclass(frozen=True, eq=False)
class Rectangles:
    """The cells of a plan, in C order, as rectangles of their own areas.

    `length` points at `angle` (radians) from x. `z` and `depth` may count layers. A grid in degrees
    is laid on a map in metres, and `scale` turns a true length into one of the map at each cell.
    """

    x: Floats
    y: Floats
    z: Floats
    length: Floats
    width: Floats
    depth: Floats
    angle: Floats
    scale: Floats


@dataclass(frozen=True, eq=False)
class CellGeometry:
    """The centres, faces and sizes of a grid's cells. The plan is the grid seen from above.

    Where the grid lacks x or y, the index along one of its last axes stands in; z is then 0.
    """

    grid: Grid

    @cached_property
    def coordinates(self) -> dict[str, tuple[str, Coordinate]]:
        """The name and the coordinate that serve as "x", "y" and "z"."""
        grid = self.grid
        taken = {axis for c in grid.coordinates.values() for axis in c.axes}
        free = [axis for axis in range(len(grid.shape)) if axis not in taken]
        found = {}
        for role in "xyz":
            coordinate = grid.spatial(role)
            if coordinate is not None and coordinate.values.dtype.kind in "fiu":
                found[role] = (str(grid.name_of(role)), coordinate)
            elif free and role != "z":
                axis = free.pop()
                indices = along(np.arange(grid.shape[axis]), axis, len(grid.shape))
                found[role] = (role, Coordinate(indices, role))
            else:
                found[role] = (role, Coordinate(np.zeros((1,) * len(grid.shape)), role))
        return found

    @property
    def names(self) -> tuple[str, str]:
        """Of the plan's two coordinates."""
        return self.coordinates["x"][0], self.coordinates["y"][0]

    @cached_property
    def in_degrees(self) -> bool:
        return all(in_degrees(*self.coordinates[role]) for role in "xy")

    @cached_property
    def x(self) -> Floats:
        """Like `y`, it broadcasts against the grid, and has length 1 wherever it is constant."""
        return compact(self.coordinates["x"][1].values)

    @cached_property
    def y(self) -> Floats:
        return compact(self.coordinates["y"][1].values)

    @property
    def plan_axes(self) -> tuple[int, ...]:
        """The grid's axes along which x or y varies."""
        return tuple(sorted({*varying_axes(self.x), *varying_axes(self.y)}))

    @property
    def rectilinear(self) -> bool:
        """Whether x and y share no axis, and each follows one at most."""
        counts = len(varying_axes(self.x)), len(varying_axes(self.y))
        return max(counts) <= 1 and sum(counts) == len(self.plan_axes)

    @property
    def diagonal(self) -> float:
        """Of the box round the centres, in the unit of x and y; in metres if they are degrees."""
        if not self.in_degrees:
            return math.hypot(np.ptp(self.x), np.ptp(self.y))
        widest = parallel_scale(self.y).max() * np.ptp(without_seam(self.x))
        return METRES_A_DEGREE * math.hypot(widest, np.ptp(self.y))

    def in_plan(self, values: NDArray[Any]) -> NDArray[Any]:
        """The first layer of `values`, which broadcast against the grid, in the plan's shape."""
        axes = self.plan_axes
        layer = tuple(slice(None) if k in axes else 0 for k in range(len(self.grid.shape)))
        return np.broadcast_to(values, self.grid.shape)[layer]

    def scales(self, place: Floats) -> Floats:
        """Metres per unit of x and of y, near `place`."""
        east, north = (metres_per_unit(*self.coordinates[role]) or 1.0 for role in "xy")
        if self.in_degrees:
            east *= float(parallel_scale(place[1]))
        return np.array([east, north])

    def offsets(self, points: Floats, place: Floats) -> Floats:
        """Metres east and north of `place`, in the shape (..., 2)."""
        steps = points[..., :2] - place[:2]
        if self.in_degrees:
            steps[..., 0] = nearest_turn(steps[..., 0], 0.0)
        return steps * self.scales(place)

    def centres(self, cells: Indices) -> Floats:
        """In the shape (cell, 3)."""
        columns = [values_at(c.values, cells) for _, c in self.coordinates.values()]
        return np.column_stack(columns).astype(np.float64)

    def bounds(self, role: str) -> Floats:
        """The two faces of each cell along x or y of a rectilinear plan, in the shape (n, 2)."""
        name, coordinate = self.coordinates[role]
        return cell_bounds(name, replace(coordinate, values=self.x if role == "x" else self.y))

    def reach(self, name: str, coordinate: Coordinate) -> Reach | None:
        """How far the cells of a curvilinear grid or a mesh reach along one of its coordinates.

        None for a rectilinear axis, and for a list of centres with no mesh.
        """
        mesh = self.grid.mesh
        if len(coordinate.axes) > 1:
            return _halfway_to_neighbours(coordinate.values)
        if mesh is not None and (mesh.n_cells,) == self.grid.shape and name in ("x", "y", "z"):
            return MeshReach(mesh, "xyz".index(name))
        return None

    def boxes(self, cells: Indices) -> tuple[Floats, Floats]:
        """The centres of `cells` and their half widths, each in the shape (cell, 3).

        A cell that is not rectilinear counts as a square of its area. Half heights are 0.
        """
        centres = self.centres(cells)
        halves = np.zeros_like(centres)
        if not self.rectilinear:
            halves[:, :2] = self._square_sides(cells)[:, None] / 2
            return centres, halves
        for column, (role, line) in enumerate(zip("xy", (self.x, self.y), strict=True)):
            if line.size > 1:
                widths = np.diff(self.bounds(role)).reshape(line.shape)
                halves[:, column] = values_at(widths, cells) / 2
        return centres, halves

    def rectangles(self) -> Rectangles:
        """The shapes of all cells of a plan that is not rectilinear, as far as the centres tell."""
        x = self.in_plan(self.x)
        y = self.in_plan(self.y)
        scale = np.ones(x.shape)
        if self.in_degrees:
            x, y, scale = conformal_map(x, y)
        z: Floats = np.zeros(x.shape)
        if x.ndim == 2:
            length, width, angle = _curvilinear_shapes(x + 1j * y)
            depth = np.ones(x.shape)
        else:
            heights = compact(self.coordinates["z"][1].values)
            if set(varying_axes(heights)) <= set(self.plan_axes):  # else an axis counts the layers
                z = self.in_plan(heights)
            volumes = self._stated_in_plan(self.grid.volumes)
            areas = self._stated_in_plan(self.grid.plan_areas)
            length, width, z, depth = _listed_shapes(
                x.ravel(), y.ravel(), z.ravel(), volumes, areas
            )
            angle = np.zeros(x.size)
        return Rectangles(*(part.ravel() for part in (x, y, z, length, width, depth, angle, scale)))

    def _stated_in_plan(self, sizes: NDArray[Any] | None) -> Floats | None:
        if sizes is None or self.in_degrees:
            return None
        return self.in_plan(sizes).astype(np.float64).ravel()

    @cached_property
    def _areas(self) -> CellSizes:
        return cell_sizes(self.grid, ground=True)

    def _square_sides(self, cells: Indices) -> Floats:
        grid = self.grid
        lines = [c.values for _, c in self.coordinates.values()]
        spans = np.array([np.nanmax(line) - np.nanmin(line) for line in lines])
        if not self._areas.known:  # as if the cells filled their bounding box evenly
            spans = spans[spans > 0]
            return np.full(len(cells[0]), (spans.prod() / grid.size) ** (1 / max(len(spans), 1)))
        only_volumes = grid.plan_areas is None and grid.volumes is not None and spans[2] > 0
        return self._areas.at(cells) ** (1 / 3 if only_volumes else 1 / 2)


class MeshReach:
    """A cell of a pyvista mesh reaches to its outermost corners."""

    def __init__(self, mesh: Any, column: int) -> None:
        self._cells = mesh if hasattr(mesh, "celltypes") else mesh.cast_to_unstructured_grid()
        self._points = np.asarray(self._cells.points)[:, column]

    def corners(self, box: Box) -> tuple[Floats, NDArray[np.int64]]:
        """The corners of the cells end to end, and where each cell's start and the last's stop."""
        table = self._cells.GetCells()
        starts = np.asarray(table.GetOffsetsArray())[box[0].start : box[0].stop + 1]
        corners = self._points[np.asarray(table.GetConnectivityArray())[starts[0] : starts[-1]]]
        return corners.astype(np.float64), (starts - starts[0]).astype(np.int64)

    def __call__(self, box: Box) -> tuple[Floats, Floats]:
        corners, starts = self.corners(box)
        return np.minimum.reduceat(corners, starts[:-1]), np.maximum.reduceat(corners, starts[:-1])


def _halfway_to_neighbours(centres: NDArray[Any]) -> Reach:
    def reach(box: Box) -> tuple[Floats, Floats]:
        widened = tuple(slice(max(part.start - 1, 0), part.stop + 1) for part in box)
        around = np.asarray(within(centres, widened), np.float64)
        low = around.copy()
        high = around.copy()
        for axis in varying_axes(around):
            steps = np.diff(around, axis=axis) / 2
            back = -np.concatenate([steps.take([0], axis), steps], axis)
            ahead = np.concatenate([steps, steps.take([-1], axis)], axis)
            low += np.fmin(back, ahead)
            high += np.fmax(back, ahead)
        inner = relative_to(box, widened)
        return within(low, inner), within(high, inner)

    return reach


def _curvilinear_shapes(places: NDArray[np.complexfloating]) -> tuple[Floats, Floats, Floats]:
    """Length, width and angle from the steps along the two axes. `places` is x + iy."""
    lengthwise, crosswise = np.gradient(places)
    angle = np.angle(lengthwise)
    return np.abs(lengthwise), np.abs((crosswise * np.exp(-1j * angle)).imag), angle


def _listed_shapes(
    x: Floats, y: Floats, z: Floats, volumes: Floats | None, areas: Floats | None
) -> tuple[Floats, Floats, Floats, Floats]:
    """Length, width, height and depth, from the sizes that are known and else from the spacing."""
    from scipy import ndimage

    column, dx = distinct_levels(x)
    row, dy = distinct_levels(y)
    layer, dz = distinct_levels(z)
    count = len(x)
    layers = layer.max() + 1
    lattice = (column.max() + 1) * (row.max() + 1) <= 2 * len(np.unique(row * count + column))
    if volumes is not None and areas is not None:
        depth = volumes / np.where(areas > 0, areas, np.inf)
    elif layers**2 <= count or (lattice and layers <= count / 4):
        z = layer.astype(np.float64)
        depth = np.ones(count)
        if areas is None:
            apart = 2 * (np.ptp(x) + np.ptp(y)) * layer  # keeps neighbours within a layer
            areas = (
                dx * dy if lattice else np.pi * _space_per_point(np.column_stack([x, y, apart]), 2)
            )
            if volumes is not None:  # exact within a layer; the spacing gives only its depth
                if lattice or layers == 1:
                    dz = ndimage.median(volumes / areas, layer, np.arange(layers))[layer]
                areas = volumes / dz
    else:
        if volumes is None:
            volumes = 4 / 3 * np.pi * _space_per_point(np.column_stack([x, y, z]), 3)
        depth = np.cbrt(volumes)
        areas = depth**2 if areas is None else areas
    stretch = np.sqrt(dx / dy) if lattice else 1.0
    return np.sqrt(areas) * stretch, np.sqrt(areas) / stretch, z, depth


def _space_per_point(points: Floats, power: int) -> Floats:
    """The distance to each point's k-th neighbour, raised to `power`, over k."""
    from scipy.spatial import KDTree

    k = min(_NEIGHBOURS, len(points) - 1)
    distances, _ = KDTree(points).query(points, [k + 1])
    return distances[:, 0] ** power / k
