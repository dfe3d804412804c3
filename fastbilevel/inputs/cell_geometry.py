"""Where each cell is, how far it reaches and how large it is, on any kind of grid.

`CellGeometry` answers for a whole grid. It rests on `cell_bounds` along a rectilinear axis, on the
steps between centres on a curvilinear grid, and on the corners or the stated sizes on a mesh.
Angles wrap at 360 degrees, wherever their seam lies.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fastbilevel.errors import warn
from fastbilevel.inputs.arrays import Floats, Indices
from fastbilevel.inputs.earth import (
    METRES_A_DEGREE,
    conformal_map,
    nearest_turn,
    parallel_scale,
    without_seam,
)
from fastbilevel.inputs.grid import (
    Coordinate,
    Grid,
    along,
    in_degrees,
    is_longitude,
    mesh_axis,
    varying_axes,
)
from fastbilevel.inputs.lazy import Box, box_size, relative_to, within
from fastbilevel.units.measures import quantity_of, size_of

# The least and the greatest coordinate of the cells in a box; both broadcast against the box.
Reach = Callable[[Box], tuple[Floats, Floats]]

# Of a coordinate's range: values this near differ by rounding, as the centres of mesh cells do.
ROUNDING = 1e-6
# A listed cell of unknown size takes it from the distance to so many neighbours.
_NEIGHBOURS = 8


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
            if coordinate is not None and coordinate.is_numeric:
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
        x_axes = varying_axes(self.x)
        y_axes = varying_axes(self.y)
        return len(x_axes) <= 1 and len(y_axes) <= 1 and set(x_axes).isdisjoint(y_axes)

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

    def extent(self, cells: Indices) -> dict[str, tuple[float, float]]:
        """The least and greatest centre of `cells`, for each numeric coordinate.

        Longitudes run from west to east, so across the date line they are such as (179, 181).
        """
        found = {}
        for name, c in self.grid.spatial_first():
            if c.is_numeric:
                values = values_at(c.values, cells)
                if is_longitude(name, c):
                    values = without_seam(values)
                found[name] = float(values.min()), float(values.max())
        return found

    def line(self, role: str) -> tuple[str, Coordinate]:
        """The name and the coordinate of x or y, without the axes along which it is constant."""
        name, coordinate = self.coordinates[role]
        return name, replace(coordinate, values=self.x if role == "x" else self.y)

    def bounds(self, role: str) -> Floats:
        """The two faces of each cell along x or y of a rectilinear plan, in the shape (n, 2)."""
        return cell_bounds(*self.line(role))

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

    def sizes(self, ground: bool) -> "CellSizes":
        """Volumes, or areas for a source on the `ground`, in the coordinates' own units.

        An extra numeric axis, such as a wind direction, counts by its spacing too.
        """
        grid = self.grid
        spatial = [c for c in grid.coordinates.values() if c.role and c.is_numeric]
        spatial_axes = {axis for c in spatial for axis in c.axes}
        extra_widths = {}
        for axis, name in enumerate(grid.dims):
            c = grid.coordinates.get(name)
            if c is not None and c.is_numeric and c.axes == (axis,) and axis not in spatial_axes:
                extra_widths[axis] = _widths(name, c)
        stated = grid.plan_areas if ground and grid.plan_areas is not None else grid.volumes
        if stated is not None:
            sizes = _stated_sizes(grid, stated)
            unstated = [widths for axis, widths in extra_widths.items() if sizes.shape[axis] == 1]
            return CellSizes((sizes, *unstated))
        if mesh_axis(grid) is not None:
            return CellSizes(tuple(extra_widths.values()), known=False)
        factors = _size_factors(self._spatial("xy" if ground else "xyz"))
        return CellSizes((*factors, *extra_widths.values()))

    def metric_sizes(self, dimensions: int) -> "CellSizes":
        """Each cell's area seen from above in m2, or with 3 `dimensions` its volume in m3.

        Where the grid lacks a length, they are not `known`, and only compare the cells.
        """
        grid = self.grid
        stated = grid.volumes if dimensions == 3 else grid.plan_areas
        if stated is None and dimensions == 2 and grid.spatial("z") is None:
            stated = grid.volumes  # a plan's cells have only an area
        if stated is not None:
            return CellSizes((_stated_sizes(grid, stated),))
        to_metric = np.ones((1,) * len(grid.shape))
        if mesh_axis(grid) is not None:
            return CellSizes((to_metric,), known=False)
        coordinates = self._spatial("xyz"[:dimensions])
        known = len(coordinates) == dimensions
        for name, c in coordinates.items():
            metres = metres_per_unit(name, c)
            if metres is None and c.role != "z":  # levels may well be in pascals
                warn(f"{name} is in {c.units}, which is no known length, so the total is unknown")
            if metres and not c.axes:  # only its bounds tell a lone cell's width
                metres *= float(np.ptp(cell_bounds(name, c)))
                if _is_latitude(name, c):
                    metres *= parallel_scale(c.values).item()
            if metres:
                to_metric *= metres
            else:
                known = False
        return CellSizes((to_metric, *_size_factors(coordinates)), known)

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

    def rectangles(self) -> "Rectangles":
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

    def _spatial(self, roles: str) -> dict[str, Coordinate]:
        """The grid's own numeric coordinates of these roles, by name, each made `compact`."""
        return {
            name: replace(c, values=compact(c.values))
            for name, c in self.grid.coordinates.items()
            if c.role and c.role in roles and c.is_numeric
        }

    def _stated_in_plan(self, sizes: NDArray[Any] | None) -> Floats | None:
        """One size for each cell of the plan; None unless they are in the units of x and y."""
        if sizes is None or self.in_degrees:
            return None
        return self.in_plan(sizes).astype(np.float64).ravel()

    @cached_property
    def _areas(self) -> "CellSizes":
        return self.sizes(ground=True)

    def _square_sides(self, cells: Indices) -> Floats:
        """Of squares with the areas of `cells`, or of cubes where only volumes are known."""
        grid = self.grid
        lines = [c.values for _, c in self.coordinates.values()]
        spans = np.array([np.nanmax(line) - np.nanmin(line) for line in lines])
        if not self._areas.known:  # as if the cells filled their bounding box evenly
            spans = spans[spans > 0]
            return np.full(len(cells[0]), (spans.prod() / grid.size) ** (1 / max(len(spans), 1)))
        only_volumes = grid.plan_areas is None and grid.volumes is not None and spans[2] > 0
        return self._areas.at(cells) ** (1 / 3 if only_volumes else 1 / 2)


@dataclass(frozen=True, eq=False)
class CellSizes:
    """The product of `factors`, which broadcast against the grid.

    `known` is false where the grid does not tell: a mesh without volumes has equal cells.
    """

    factors: tuple[NDArray[Any], ...]
    known: bool = True

    def at(self, cells: Indices) -> Floats:
        sizes = np.ones(len(cells[0]))
        for factor in self.factors:
            sizes *= values_at(factor, cells)
        return sizes

    def limits(self, box: Box) -> tuple[float, float]:
        """At most the least size above 0 in `box`, and at least the sum of its sizes."""
        least = 1.0
        total = float(box_size(box))
        earlier_axes = set[int]()
        for factor in self.factors:
            part = within(factor, box)
            axes = set(varying_axes(factor))
            least *= float(part.min(where=part > 0, initial=part.max()))
            total *= float(part.max() if axes & earlier_axes else part.mean(dtype=np.float64))
            earlier_axes |= axes
        return least, total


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


# Values that broadcast against a grid


def values_at(values: NDArray[Any], cells: Indices) -> NDArray[Any]:
    """The entries for `cells` of an array that broadcasts against the grid."""
    axes = varying_axes(values)
    if not axes:
        return np.broadcast_to(values.ravel(), len(cells[0]))
    return values.squeeze()[tuple(cells[axis] for axis in axes)]


def compact(values: NDArray[Any]) -> Floats:
    """`values` cut to length 1 along each axis where they are constant, as from `meshgrid`."""
    for axis in varying_axes(values):
        first = values.take([0], axis)
        if (values == first).all():
            values = first
    return values.astype(np.float64)


def distinct_values(values: NDArray[Any]) -> Floats:
    """In ascending order, with one for those that differ by rounding alone."""
    ordered = np.unique(values).astype(np.float64)
    span = np.nanmax(ordered) - np.nanmin(ordered)
    return ordered[np.r_[True, np.diff(ordered) > ROUNDING * span]]


def distinct_levels(values: Floats) -> tuple[NDArray[np.intp], Floats]:
    """The rank of each value among the distinct ones, and their spacing there."""
    distinct = distinct_values(values)
    rank = np.searchsorted(distinct, values, side="right") - 1
    return rank, np.gradient(distinct)[rank] if len(distinct) > 1 else np.ones(len(values))


# Along one axis


def metres_per_unit(name: str, coordinate: Coordinate) -> float | None:
    """The length of a coordinate's unit: a metre if it states none, None if it is no length.

    A degree is one of latitude.
    """
    if in_degrees(name, coordinate):
        return METRES_A_DEGREE
    units = (coordinate.units or "").strip() or "m"
    first_word = units.replace("_", " ").split(" ")[0]  # "m above ground"
    if size := size_of(units, "m"):
        return size
    return size_of(first_word, "m") if quantity_of(first_word) == "length" else None


def cell_centres(name: str, coordinate: Coordinate) -> Floats:
    """The centres along a coordinate's one axis; angles run on across their seam."""
    centres = coordinate.values.ravel().astype(np.float64)
    return np.unwrap(centres, period=360) if in_degrees(name, coordinate) else centres


def cell_bounds(name: str, coordinate: Coordinate) -> Floats:
    """The least and the greatest value of each cell along a coordinate's one axis: shape (n, 2).

    These are the stated bounds, else halfway to the next centres, which may be in any order.
    They lie on the turn of `cell_centres`. A lone cell without bounds has no width.
    """
    centres = cell_centres(name, coordinate)
    if coordinate.bounds is not None and len(coordinate.bounds) == len(centres):
        bounds = np.asarray(coordinate.bounds, np.float64)
        if in_degrees(name, coordinate):
            bounds = nearest_turn(bounds, centres[:, None])
        return np.sort(bounds)
    bounds = np.empty((len(centres), 2))
    order = np.argsort(centres)
    faces = faces_between(centres[order])
    bounds[order, 0] = faces[:-1]
    bounds[order, 1] = faces[1:]
    return bounds


def cell_faces(name: str, coordinate: Coordinate) -> Floats:
    """The n + 1 faces of the cells along an axis that rises or falls steadily, in its order."""
    bounds = cell_bounds(name, coordinate)
    if bounds[-1, 0] < bounds[0, 0]:
        bounds = bounds[:, ::-1]
    return np.append(bounds[:, 0], bounds[-1, 1])


def faces_between(centres: ArrayLike) -> Floats:
    """Faces halfway between ordered centres, and as far beyond the two ends."""
    line = np.asarray(centres, np.float64)
    if len(line) == 1:
        return np.repeat(line, 2)
    inner = (line[:-1] + line[1:]) / 2
    return np.r_[2 * line[0] - inner[0], inner, 2 * line[-1] - inner[-1]]


def goes_round(name: str, coordinate: Coordinate) -> bool:
    """Whether the first and the last cell along a longitude are neighbours."""
    if not is_longitude(name, coordinate) or len(coordinate.axes) != 1:
        return False
    widths = np.diff(cell_bounds(name, coordinate))
    return bool(abs(widths.sum() - 360) < widths.min() / 2)


def _is_latitude(name: str, coordinate: Coordinate) -> bool:
    return coordinate.role == "y" and in_degrees(name, coordinate)


def _widths(name: str, coordinate: Coordinate) -> Floats:
    """Of the cells along a coordinate's one axis, in its shape; all 1 if any is not above 0."""
    widths = np.diff(cell_bounds(name, coordinate)).reshape(coordinate.values.shape)
    usable = np.isfinite(widths).all() and (widths > 0).all()
    return widths if usable else np.ones(widths.shape)


# Sizes


def _stated_sizes(grid: Grid, stated: NDArray[Any]) -> NDArray[Any]:
    """With the grid's number of dimensions, and 0 where a file leaves a solid cell blank."""
    sizes = np.asarray(stated)
    sizes = sizes.reshape((1,) * (len(grid.shape) - sizes.ndim) + sizes.shape)
    if not (sizes.min() >= 0 and sizes.max() < math.inf):
        sizes = np.where(np.isfinite(sizes), np.abs(sizes), 0.0)
    return sizes


def _size_factors(coordinates: dict[str, Coordinate]) -> list[Floats]:
    """Arrays whose product is each cell's size, from `compact` coordinates and in their units.

    A degree counts as one of latitude. A coordinate that has one value is left out.
    """
    varying = {name: c for name, c in coordinates.items() if c.axes}
    factors = [parallel_scale(c.values) for name, c in varying.items() if _is_latitude(name, c)]
    axes = sorted({axis for c in varying.values() for axis in c.axes})
    if len(axes) == len(varying) and all(len(c.axes) == 1 for c in varying.values()):
        return factors + [_widths(name, c) for name, c in varying.items()]
    if len(axes) > len(varying):  # such as a grid that moves with time: measure its first place
        axes = axes[-len(varying) :]
        first = tuple(slice(None) if k in axes else slice(1) for k in range(axes[-1] + 1))
        varying = {name: replace(c, values=c.values[first]) for name, c in varying.items()}
    edges = [[_change_across(name, c, axis) for name, c in varying.items()] for axis in axes]
    return [*factors, np.nan_to_num(_spanned_size(edges))]


def _change_across(name: str, coordinate: Coordinate, axis: int) -> Floats:
    """The change of a coordinate across each cell along `axis`."""
    centres = coordinate.values
    if centres.shape[axis] == 1:
        return np.zeros(())
    if in_degrees(name, coordinate):
        centres = np.unwrap(centres, period=360, axis=axis)
    return np.gradient(centres, axis=axis)


def _spanned_size(edges: list[list[Floats]]) -> Floats:
    """The length, area or volume that one, two or three edges span.

    An edge is a list of up to three components, each of which broadcasts against the grid.
    """
    zero = np.zeros(())
    vector, *others = [edge + [zero] * (3 - len(edge)) for edge in edges]
    if others:
        second = others[0]
        # The cross product; np.cross would first broadcast every component to the whole grid.
        vector = [vector[k - 2] * second[k - 1] - vector[k - 1] * second[k - 2] for k in range(3)]
    if len(others) == 2:
        return np.abs(sum(p * q for p, q in zip(vector, others[1], strict=True)))
    return np.sqrt(sum(p * p for p in vector))


# Shapes on curvilinear grids and meshes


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
    """The reach along a coordinate that varies on several axes: half a step along each."""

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
    """Length, width, z and depth of listed cells, from their known sizes and else their spacing.

    All have the shape (cell,). Where the cells lie in layers, z counts those and the depth is 1.
    """
    from scipy import ndimage

    column, dx = distinct_levels(x)
    row, dy = distinct_levels(y)
    layer, dz = distinct_levels(z)
    count = len(x)
    layers = layer.max() + 1
    occupied = len(np.unique(row * count + column))
    lattice = (column.max() + 1) * (row.max() + 1) <= 2 * occupied
    if volumes is not None and areas is not None:
        depth = volumes / np.where(areas > 0, areas, np.inf)
    elif layers**2 <= count or (lattice and layers <= count / 4):
        z = layer.astype(np.float64)
        depth = np.ones(count)
        if areas is None:
            if lattice:
                areas = dx * dy
            else:
                apart = 2 * (np.ptp(x) + np.ptp(y)) * layer  # keeps neighbours within a layer
                areas = np.pi * _space_per_point(np.column_stack([x, y, apart]), 2)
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
