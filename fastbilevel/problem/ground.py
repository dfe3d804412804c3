"""The cells that the option `ground` selects, and the terrain that `ground=True` leaves out.

Solid cells are judged by one plume, so that cells outside the search cost little.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
from numpy.typing import NDArray

from fastbilevel.errors import InputError
from fastbilevel.inputs.arrays import Flags, Floats
from fastbilevel.inputs.cell_geometry import ROUNDING, distinct_levels
from fastbilevel.inputs.grid import Coordinate, Grid, along, mesh_axis, varying_axes
from fastbilevel.inputs.lazy import (
    Box,
    LazyArray,
    as_floats,
    box_shape,
    boxes,
    cell_box,
    largest_box,
    split,
    storage_chunks,
    whole,
    with_item,
)
from fastbilevel.inputs.plumes import Plumes
from fastbilevel_kernels.status import FILL_VALUE

Ground = bool | Literal["surfaces"]

_CELLS_A_READ = 1 << 22
_LARGEST_MASK = 1 << 26  # cells; on a larger grid the surfaces are kept as a list
# What the search for left-out terrain may cost: layers that are read, and centres with no faces.
_TERRAIN_LAYERS = 8
_TERRAIN_CENTRES = 1 << 20
# A cell rests on the nearest of its neighbours that is within 35 degrees of straight down.
_NEIGHBOURS = 20
_STRAIGHT_DOWN = math.cos(math.radians(35))
_CENTRES_A_QUERY = 1 << 17
_PIXELS_A_SIDE = 128
# A rise is terrain if it takes this share of the plan, or of a side of a grid whose edge it meets.
_TERRAIN_SHARE = 0.25


@dataclass(frozen=True, eq=False)
class SolidCells:
    """The cells in which a plume is NaN or a fill value. `lead` picks it out of `values`."""

    values: Any
    lead: Box

    @classmethod
    def of(cls, plumes: Plumes, row: int) -> "SolidCells":
        return cls(plumes.values, cell_box((row,) if plumes.components is None else (row, 0)))

    def read(self, box: Box) -> Flags:
        plume = as_floats(self.values[(*self.lead, *box)]).reshape(box_shape(box))
        return np.asarray(np.isnan(plume) | (plume == FILL_VALUE))

    def all_solid(self, box: Box) -> bool:
        """Whether every cell of `box` is solid. The first one nearly always says no."""
        if not self.read(cell_box([part.start for part in box])).item():
            return False
        return all(self.read(part).all() for part in self.parts(box))

    def parts(self, box: Box) -> Iterator[Box]:
        """`box` in pieces of bounded size, along the storage's chunks."""
        chunks = (storage_chunks(self.values) or (1,) * len(box))[-len(box) :]
        counts = [math.ceil(n / chunk) for n, chunk in zip(box_shape(box), chunks, strict=True)]
        steps = largest_box(counts, _CELLS_A_READ // math.prod(chunks))
        return split(box, [step * chunk for step, chunk in zip(steps, chunks, strict=True)])


class ListedCells(LazyArray):
    """A mask that is true at the ascending flat indices `cells`, and costs only their memory."""

    def __init__(self, shape: tuple[int, ...], cells: NDArray[np.intp]) -> None:
        self.shape = shape
        self.dtype = np.dtype(bool)
        self._cells = cells

    def read(self, box: Box) -> Flags:
        flags = np.zeros(box_shape(box), bool)
        if not flags.size:
            return flags
        corners = np.array([[part.start, part.stop - 1] for part in box])
        first, last = np.ravel_multi_index(tuple(corners), self.shape)
        start, stop = np.searchsorted(self._cells, [first, last + 1])
        near = np.array(np.unravel_index(self._cells[start:stop], self.shape))
        inside = ((near >= corners[:, :1]) & (near <= corners[:, 1:])).all(axis=0)
        flags[tuple(near[:, inside] - corners[:, :1])] = True
        return flags


class Layers(NamedTuple):
    """A grid's vertical axis, and the indices along it from the bottom up."""

    axis: int
    upwards: NDArray[np.intp]


@dataclass(frozen=True, eq=False)
class Floor:
    """The selected cells lie in `box`, where `cells` is true; None stands for all of them.

    `layers` is None on a mesh and on a plan. `surfaces` says that terrain and roofs are included.
    """

    grid: Grid
    solids: SolidCells | None
    layers: Layers | None
    box: Box
    cells: Any = None
    surfaces: bool = False

    @cached_property
    def missed_terrain(self) -> Flags:
        """Where the ground rises above these cells. It broadcasts against the grid."""
        if self.solids is not None and not self.surfaces:
            if self.layers is not None:
                return _terrain_in_layers(self.grid, self.solids, self.layers, self.box)
            if self.cells is not None and _list_axis(self.grid) is not None:
                return _terrain_in_list(self.grid, self.solids, self.cells)
        return np.zeros((1,) * len(self.grid.shape), bool)


# The last floor of plumes that are not expected to change, since finding it reads them.
_last_floors: WeakKeyDictionary[Plumes, tuple[Any, Floor]] = WeakKeyDictionary()


def floor_of(plumes: Plumes, row: int, ground: Ground, box: Box) -> Floor:
    """The cells for a true `ground`, by the plume `row`. Only those in `box` need be right."""
    arguments = (row, ground, box)
    if plumes in _last_floors:
        last_arguments, floor = _last_floors[plumes]
        same_values = floor.solids is not None and floor.solids.values is plumes.values
        if same_values and floor.grid is plumes.grid and last_arguments == arguments:
            return floor
    solids = SolidCells.of(plumes, row)
    if ground == "surfaces":
        floor = _surface_floor(plumes.grid, solids, box)
    else:
        floor = lowest_floor(plumes.grid, solids)
    if type(plumes) is not Plumes or not isinstance(plumes.values, np.ndarray):
        _last_floors[plumes] = (arguments, floor)
    return floor


def lowest_floor(grid: Grid, solids: SolidCells | None = None) -> Floor:
    """The ground that a mesh states, or else the lowest layer that is not wholly solid."""
    everything = whole(grid.shape)
    if grid.ground is not None or _list_axis(grid) is not None:
        return Floor(grid, solids, None, everything, _lowest_in_list(grid, solids))
    layers = _layers_of(grid)
    if layers is None:
        return Floor(grid, solids, None, everything)
    boxes = (with_item(everything, layers.axis, slice(k, k + 1)) for k in map(int, layers.upwards))
    lowest = next(boxes)
    if solids is not None and solids.all_solid(lowest):
        lowest = next((box for box in boxes if not solids.all_solid(box)), lowest)
    return Floor(grid, solids, layers, lowest)


def _surface_floor(grid: Grid, solids: SolidCells, box: Box) -> Floor:
    everything = whole(grid.shape)
    if _list_axis(grid) is not None:
        return Floor(grid, solids, None, everything, _surfaces_in_list(grid, solids), surfaces=True)
    layers = None if grid.ground is not None and not grid.spatial("z") else _layers_of(grid)
    if layers is None:
        return Floor(grid, solids, None, everything, grid.ground, surfaces=True)
    parts = [_surfaces_in_layers(solids, layers, part) for part in solids.parts(box)]
    indices = np.concatenate(parts, axis=1)
    if indices.size:
        levels = indices[layers.axis]
        box = with_item(box, layers.axis, slice(int(levels.min()), int(levels.max()) + 1))
    cells: Any = ListedCells(grid.shape, np.sort(np.ravel_multi_index(tuple(indices), grid.shape)))
    if grid.size <= _LARGEST_MASK:
        cells = np.asarray(cells)
    return Floor(grid, solids, layers, box, cells, surfaces=True)


def _heights(vertical: Coordinate) -> NDArray[Any]:
    return -vertical.values.astype(np.float64) if vertical.down else vertical.values


# Grids with a vertical axis


def _xy_axes(grid: Grid) -> set[int]:
    axes = set[int]()
    for role in "xy":
        if coordinate := grid.spatial(role):
            axes.update(coordinate.axes)
    return axes


def _layers_of(grid: Grid) -> Layers | None:
    """None for a plan, which has only one layer."""
    ndim = len(grid.shape)
    vertical = grid.spatial("z")
    if vertical is None and not grid.coordinates and ndim == 3:
        axis = grid.dims.index("z") if "z" in grid.dims else 0  # a bare array is (z, y, x)
        return Layers(axis, np.arange(grid.shape[axis]))
    if vertical is None:
        if dim := grid.unoriented_axis():
            raise InputError(
                f"ground=True cannot tell which end of {dim} is the ground: open the plumes with "
                f"up='{dim}' (--up {dim}), or up='-{dim}' (--up=-{dim}) if it grows downwards"
            )
        if ndim == 2 or (grid.spatial("x") and grid.spatial("y")):
            return None
        raise InputError("ground=True needs a vertical coordinate: name it z, or pass a mask")
    height = _heights(vertical)
    if not vertical.axes:
        return None
    if len(vertical.axes) == 1:
        return Layers(vertical.axes[0], np.argsort(height.ravel(), kind="stable"))
    # Terrain-following: of the axes that x and y leave, the one along which height changes most.
    axes = [k for k in vertical.axes if k not in _xy_axes(grid)] or vertical.axes
    rises = {k: np.nanmean(height.take(-1, k) - height.take(0, k)) for k in axes}
    axis = max(rises, key=lambda k: abs(rises[k]) / (grid.shape[k] - 1))
    indices = np.arange(grid.shape[axis])
    return Layers(axis, indices if rises[axis] > 0 else indices[::-1])


def _surfaces_in_layers(solids: SolidCells, layers: Layers, box: Box) -> NDArray[np.intp]:
    """The indices (axis, cell) of the air in `box` that has a solid cell or none beneath it."""
    axis, upwards = layers
    beneath = np.empty_like(upwards)
    beneath[upwards] = np.r_[upwards[0], upwards[:-1]]
    own = np.arange(box[axis].start, box[axis].stop)
    read = np.r_[own, beneath[own]]
    first = int(read.min())
    solid = solids.read(with_item(box, axis, slice(first, int(read.max()) + 1)))
    is_bottom = along(own == upwards[0], axis, len(box))
    rests = ~solid.take(own - first, axis) & (solid.take(beneath[own] - first, axis) | is_bottom)
    indices = np.array(np.unravel_index(np.flatnonzero(rests), rests.shape))
    return indices + np.array([[part.start] for part in box])


def _terrain_in_layers(grid: Grid, solids: SolidCells, layers: Layers, searched: Box) -> Flags:
    """The columns in which terrain fills the layer `searched`. It broadcasts against the grid."""
    axis, upwards = layers
    plan_axes = (_xy_axes(grid) or set(range(len(grid.shape))[-3:])) - {axis}
    plan = tuple(part if k in plan_axes else slice(0, 1) for k, part in enumerate(searched))

    def solid_at(layer: int) -> Flags:
        return solids.read(with_item(plan, axis, slice(layer, layer + 1)))

    rising = upwards[upwards.tolist().index(searched[axis].start) :].tolist()
    still_solid = solid_at(rising[0])
    if not still_solid.any():
        return still_solid
    still_solid &= ~solid_at(rising[-1])  # a column with no air has nothing to search
    heights = still_solid.astype(np.float64)
    for layer in rising[1:_TERRAIN_LAYERS]:
        if still_solid.any():
            still_solid &= solid_at(layer)
            heights += still_solid
    if len(plan_axes) == 1 and grid.spatial("x") and grid.spatial("y"):  # columns in no order
        return _terrain_at_points(_centres_along(grid, *plan_axes), heights.ravel()).reshape(
            heights.shape
        )
    return _terrain_in_image(np.atleast_1d(heights.squeeze())).reshape(heights.shape)


# Meshes, and other lists of cells


def _list_axis(grid: Grid) -> int | None:
    """The axis that lists cells of several heights in no order, if there is one."""
    vertical = grid.spatial("z")
    if vertical is None or not vertical.axes:
        return None
    return 0 if len(grid.shape) == 1 else mesh_axis(grid)


def _centres_along(grid: Grid, axis: int) -> Floats:
    """x, y and the height of each cell along `axis`, in the shape (cell, 3); 0 where constant."""
    places = np.zeros((grid.shape[axis], 3))
    for column, role in enumerate("xyz"):
        coordinate = grid.spatial(role)
        if coordinate is not None and coordinate.axes == (axis,):
            places[:, column] = _heights(coordinate).ravel()
    return places


def _solid_along(grid: Grid, solids: SolidCells, axis: int, cells: slice = slice(None)) -> Flags:
    """Which `cells` along `axis` are solid, at the first index of every other axis."""
    start, stop, _ = cells.indices(grid.shape[axis])
    return solids.read(with_item(cell_box([0] * len(grid.shape)), axis, slice(start, stop)))


def _lowest_in_list(grid: Grid, solids: SolidCells | None) -> Flags:
    axis = _list_axis(grid)
    vertical = grid.spatial("z")
    if axis is None or vertical is None:
        assert grid.ground is not None
        return grid.ground
    height = _heights(vertical)

    def lowest_of(heights: NDArray[Any]) -> Flags:
        slack = ROUNDING * float(np.nanmax(height) - np.nanmin(height))
        return np.asarray(heights <= np.nanmin(heights) + slack)

    ground = lowest_of(height) if grid.ground is None else grid.ground
    first = int(ground.argmax())
    if solids is None or not _solid_along(grid, solids, axis, slice(first, first + 1)).any():
        return ground
    solid = _solid_along(grid, solids, axis)
    if solid.all() or (ground & ~solid).any():
        return ground
    if (floors := _mesh_floors(grid, ~solid.ravel())) is not None:
        return floors[0].reshape(solid.shape)
    return lowest_of(np.where(solid, np.nan, height))


def _surfaces_in_list(grid: Grid, solids: SolidCells) -> Flags:
    axis = _list_axis(grid)
    assert axis is not None
    solid = _solid_along(grid, solids, axis)
    if grid.surfaces is not None and not solid.any():
        return grid.surfaces
    if solid.all():
        return ~solid
    if (floors := _mesh_floors(grid, ~solid.ravel())) is not None:
        return floors[1].reshape(solid.shape)
    rests = _centres_on_surfaces(_centres_along(grid, axis), solid.ravel()).reshape(solid.shape)
    for stated in (grid.ground, grid.surfaces):
        if stated is not None:
            rests = rests | stated
    return rests & ~solid


def _mesh_floors(grid: Grid, air: Flags) -> tuple[Flags, Flags] | None:
    """The ground and the surfaces of a mesh without its solid cells; None if there is no mesh."""
    name = str(grid.name_of("z"))
    if grid.mesh is None or name not in ("x", "y", "z"):
        return None
    from fastbilevel.io.plumes.meshes import floors_of_part

    up = np.eye(3)["xyz".index(name)] * (-1 if grid.coordinates[name].down else 1)
    return floors_of_part(grid.mesh, air, up)


def _terrain_in_list(grid: Grid, solids: SolidCells, searched: Flags) -> Flags:
    """The surface cells that are terrain and not `searched`. It broadcasts against the grid."""
    axis = _list_axis(grid)
    assert axis is not None
    terrain = np.zeros(grid.shape[axis], bool)
    affordable = grid.surfaces is not None or len(terrain) <= _TERRAIN_CENTRES
    if affordable and varying_axes(searched) == (axis,):
        surfaces = np.flatnonzero(_surfaces_in_list(grid, solids))
        missed = ~searched.ravel()[surfaces]
        if missed.any():
            places = _centres_along(grid, axis)[surfaces]
            heights = np.where(missed, places[:, 2] - places[:, 2].min(), 0.0)
            terrain[surfaces] = _terrain_at_points(places, heights)
    return along(terrain, axis, len(grid.shape))


def _centres_on_surfaces(places: Floats, solid: Flags) -> Flags:
    """Which of the centres (cell, 3) have no air next beneath them."""
    rests = np.zeros(len(places), bool)
    known = np.isfinite(places).all(axis=1)
    in_columns = _surfaces_in_columns(places[known], solid[known])
    if in_columns is None:
        rests[known] = _surfaces_by_neighbours(places[known], solid[known])
    else:
        rests[known] = in_columns
    return rests


def _surfaces_in_columns(places: Floats, solid: Flags) -> Flags | None:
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


def _surfaces_by_neighbours(places: Floats, solid: Flags) -> Flags:
    from scipy.spatial import KDTree

    tree = KDTree(places)
    rests = np.ones(len(places), bool)
    ranks = np.arange(2, min(_NEIGHBOURS + 1, len(places)) + 1)  # the first is the cell itself
    if not len(ranks):
        return rests
    for (part,) in boxes(rests.shape, [_CENTRES_A_QUERY]):
        distances, near = tree.query(places[part], ranks)
        beneath = places[part, 2:] - places[near, 2] > _STRAIGHT_DOWN * distances
        nearest = near[np.arange(len(near)), beneath.argmax(axis=1)]
        rests[part] = ~beneath.any(axis=1) | solid[nearest]
    return rests


def _terrain_at_points(places: Floats, heights: Floats) -> Flags:
    """`_terrain_in_image` for scattered places (cell, 3), on pixels of the nearest height."""
    from scipy.spatial import KDTree

    plan = np.nan_to_num(places[:, :2])
    lines = (np.unique(np.linspace(line.min(), line.max(), _PIXELS_A_SIDE)) for line in plan.T)
    pixels = np.stack(np.meshgrid(*lines), axis=-1)
    _, nearest = KDTree(plan).query(pixels)
    nearest = np.atleast_1d(nearest.squeeze())
    terrain = np.zeros(len(heights), bool)
    terrain[nearest[_terrain_in_image(heights[nearest])]] = True
    return terrain


def _terrain_in_image(heights: Floats) -> Flags:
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
