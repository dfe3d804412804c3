"""Plumes averaged over a disc, a box of cells at a time."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fastbilevel.disc.rectilinear import RectilinearDiscs
from fastbilevel.disc.scattered import ScatteredDiscs
from fastbilevel.errors import InputError
from fastbilevel.inputs.cell_geometry import CellGeometry, cell_centres, goes_round
from fastbilevel.inputs.grid import Grid, along, in_degrees
from fastbilevel.inputs.lazy import (
    Box,
    LazyArray,
    box_shape,
    relative_to,
    storage_chunks,
    with_item,
)
from fastbilevel.inputs.origins import record_input_files
from fastbilevel.inputs.plumes import Plumes
from fastbilevel.io.arrays.lazy_ops import Picked
from fastbilevel_kernels.status import FILL_VALUE

# Layers in one block share the work of finding the overlaps.
_LAYERS_A_BLOCK = 8
_VALUES_A_READ = 1 << 21


def check_diameter(grid: Grid, diameter: float) -> None:
    """A disc that is wider than the grid fits alike everywhere, after a long search."""
    cells = _checked_geometry(grid, diameter)
    if diameter > cells.diagonal:
        unit = "m" if cells.in_degrees else cells.coordinates["x"][1].units
        raise InputError(
            f"source_diameter is {diameter:g}, but the whole grid is {cells.diagonal:.4g} "
            f"{unit + ' ' if unit else ''}across: give it in the grid's unit, or widen the grid"
        )


def _checked_geometry(grid: Grid, diameter: float) -> CellGeometry:
    """The cells of a grid that has a horizontal plan."""
    if not 0 < diameter < math.inf:
        raise InputError(f"source_diameter must be a positive number, not {diameter!r}")
    cells = CellGeometry(grid)
    for role, name, values in zip("xy", cells.names, (cells.x, cells.y), strict=True):
        if cells.coordinates[role][1] is not grid.spatial(role):
            raise InputError("source_diameter needs the cells' x and y: give coords to Plumes")
        if not np.isfinite(values).all():
            raise InputError(f"source_diameter needs a finite {name} in every cell")
        if values.size == 1:
            raise InputError(
                f"source_diameter needs a horizontal grid, but {name} has only one value"
            )
    if in_degrees(*cells.coordinates["x"]) != in_degrees(*cells.coordinates["y"]):
        raise InputError("source_diameter needs x and y both in degrees or both in one length unit")
    if cells.in_degrees and np.abs(cells.y).max() > 90:
        raise InputError(f"{cells.names[1]} is taken for a latitude but exceeds 90: rename it")
    if len(cells.plan_axes) != 2 and not np.isfinite(cells.coordinates["z"][1].values).all():
        raise InputError("source_diameter needs a finite height in every cell")
    return cells


def disc_averaged(
    plumes: Plumes,
    diameter: float,
    *,
    rows: Sequence[int] | NDArray[np.integer] | None = None,
    ground_only: Any = False,
) -> Plumes:
    """The plumes of a horizontal disc centred on each cell, computed as they are read.

    The mean is by area, over the part of the disc that lies in fluid cells. A cell that is solid
    in any plume is NaN in all. Negative values count as 0, and an infinite value stays infinite.

    Parameters
    ----------
    plumes : Plumes
    diameter : float
        In the units of x and y; in metres where they are longitude and latitude.
    rows : sequence of int, optional
        The plumes to keep, in this order. The others have no say in which cells are solid.
    ground_only : bool or boolean array
        Only ground cells, or these, will be used, so a mesh's other cells keep their own values.
    """
    grid = plumes.grid
    plan = _checked_geometry(grid, diameter)
    kept = np.arange(plumes.values.shape[0]) if rows is None else np.asarray(rows)
    values = Picked(plumes.values, 0, kept)
    x_name, x = plan.coordinates["x"]
    if ground_only is True and grid.ground is not None:
        ground_only = grid.ground
    averaged: LazyArray
    if len(grid.shape) == 1 and grid.ground is not None and np.count_nonzero(ground_only) > 1:
        # The cells above cost no memory.
        cells = np.flatnonzero(ground_only)
        floor = _DiscAverage(_read_cells(values, cells), _part_of(grid, cells), diameter / 2)
        averaged = _Patched(values, cells, floor)
    elif plan.rectilinear and goes_round(x_name, x):
        averaged = _means_on_global_grid(values, grid, x_name, diameter / 2)
    else:
        averaged = _DiscAverage(values, grid, diameter / 2)
    means = Plumes(
        averaged,
        sensors=None if plumes.sensors is None else [plumes.sensors[row] for row in kept],
        positions=None if plumes.positions is None else plumes.positions[kept],
        units=plumes.units,
        components=plumes.components,
        grid=grid,
        molar_mass=plumes.molar_mass,
    )
    return record_input_files(means, plumes)


def _means_on_global_grid(values: LazyArray, grid: Grid, name: str, radius: float) -> LazyArray:
    """The means on a global grid, which is carried on for half a turn beyond each end."""
    x = grid.coordinates[name]
    (axis,) = x.axes
    centres = cell_centres(name, x)
    count = x.values.size
    columns = np.arange(-(count // 2), count + count // 2)
    turns = 360 * np.sign(centres[1] - centres[0]) * (columns // count)
    longer = along(centres[columns % count] + turns, axis, len(grid.shape))
    bounds = None if x.bounds is None else x.bounds[columns % count]
    y_name = str(grid.name_of("y"))
    coordinates = {name: replace(x, values=longer, bounds=bounds), y_name: grid.coordinates[y_name]}
    shape = with_item(grid.shape, axis, len(columns))
    axis += values.ndim - len(shape)
    means = _DiscAverage(
        Picked(values, axis, columns % count), Grid(shape, grid.dims, coordinates), radius
    )
    return Picked(means, axis, np.arange(count) + count // 2)


class _DiscAverage(LazyArray):
    """Means over a disc on each cell, of `values` whose last axes are those of `grid`."""

    def __init__(self, values: Any, grid: Grid, radius: float) -> None:
        self.shape = values.shape
        self.dtype = values.dtype
        plan = CellGeometry(grid)
        grid_ndim = len(grid.shape)
        disc_type = RectilinearDiscs if plan.rectilinear else ScatteredDiscs
        discs = disc_type(plan, radius)
        self._values = values
        self._discs = discs
        self._lead = len(self.shape) - grid_ndim  # the axes of sensors and components
        self._last: tuple[Box, NDArray[np.float64]] | None = None
        spans = dict(zip(discs.axes, discs.block_shape, strict=True))
        block = [spans.get(axis, _LAYERS_A_BLOCK) for axis in range(grid_ndim)]
        self.chunks = storage_chunks(values) or (*self.shape[: self._lead], *block)

    def read(self, box: Box) -> NDArray[Any]:
        shape = box_shape(box)
        if 0 in shape:
            return np.empty(shape, self.dtype)
        cells = box[self._lead :]
        axes = self._discs.axes
        wanted = tuple(cells[axis] for axis in axes)
        around = self._discs.around(wanted)
        widened = dict(zip(axes, around, strict=True))
        table = self._table(tuple(widened.get(axis, part) for axis, part in enumerate(cells)))
        inner = relative_to(wanted, around)
        own = self._by_plume(table[inner])
        sums = self._by_plume(self._discs.sums(table, wanted))
        means = np.where(own[-1] > 0, own[:-1], np.nan)
        np.divide(sums[:-1], sums[-1], out=means, where=(own[-1] > 0) & (sums[-1] > 0))
        means[np.isinf(own[:-1])] = np.inf
        every = means.reshape(*self.shape[: self._lead], *shape[self._lead :])
        return np.ascontiguousarray(every[box[: self._lead]], self.dtype)

    def _by_plume(self, table: NDArray[np.float64]) -> NDArray[np.float64]:
        """A view with the axes (plume, *grid) of a table with (*plan, plume, *other axes)."""
        axes = self._discs.axes
        return np.moveaxis(table, range(len(axes)), [1 + axis for axis in axes])

    def _table(self, cells: Box) -> NDArray[np.float64]:
        """The plumes in `cells`, 0 where negative or solid, and one more that is 1 in fluid."""
        last = self._last
        if last is not None and last[0] == cells:
            return last[1]
        shape = box_shape(cells)
        axes = self._discs.axes
        values = self._values[(..., *cells)].reshape(-1, *shape)
        fluid = ~(np.isnan(values) | (values == FILL_VALUE)).any(axis=0)
        others = [length for axis, length in enumerate(shape) if axis not in axes]
        table = np.zeros([*(shape[axis] for axis in axes), len(values) + 1, *others])
        plumes = self._by_plume(table)
        np.copyto(plumes[:-1], values, where=fluid & (values > 0))
        np.copyto(plumes[:-1], np.inf, where=np.isinf(values))
        plumes[-1] = fluid
        if isinstance(self._discs, ScatteredDiscs):  # each block needs the whole plan
            self._last = cells, table
        return table


def _part_of(mesh: Grid, cells: NDArray[np.intp]) -> Grid:
    """The mesh that holds only `cells`."""

    def picked(values: Any) -> Any:
        return None if values is None else np.broadcast_to(values, mesh.shape)[cells]

    return Grid(
        (len(cells),),
        mesh.dims,
        {name: replace(c, values=picked(c.values)) for name, c in mesh.coordinates.items()},
        volumes=picked(mesh.volumes),
        ground=picked(mesh.ground),
        plan_areas=picked(mesh.plan_areas),
    )


def _read_cells(values: LazyArray, cells: NDArray[np.intp]) -> NDArray[Any]:
    """`values[..., cells]`, for ascending `cells`, read a part of the last axis at a time."""
    stretch = max(_VALUES_A_READ // math.prod(values.shape[:-1]), 1)
    groups = np.split(cells, np.flatnonzero(np.diff(cells // stretch)) + 1)
    return np.concatenate([values[..., g[0] : g[-1] + 1][..., g - g[0]] for g in groups], axis=-1)


class _Patched(LazyArray):
    """`values` with `patch` in place of `values[..., cells]`."""

    def __init__(self, values: LazyArray, cells: NDArray[np.intp], patch: LazyArray) -> None:
        self.shape = values.shape
        self.dtype = values.dtype
        self.chunks = values.chunks
        self._values = values
        self._cells = cells
        self._patch = patch

    def read(self, box: Box) -> NDArray[Any]:
        *lead, span = box
        first, stop = np.searchsorted(self._cells, [span.start, span.stop]).tolist()
        out = self._values.read(box).copy()
        patch = self._patch.read((*lead, slice(first, stop)))
        out[..., self._cells[first:stop] - span.start] = patch
        return out
