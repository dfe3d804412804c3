"""Plumes averaged over a disc, a box of cells at a time."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fastbilevel.disc.ground import Patched, gathered, part_of
from fastbilevel.disc.plan import read_plan
from fastbilevel.disc.rectilinear import RectilinearDiscs
from fastbilevel.disc.scattered import ScatteredDiscs
from fastbilevel.errors import InputError
from fastbilevel.inputs.boxes import box_shape, relative_to
from fastbilevel.inputs.geometry import cell_centres, goes_round
from fastbilevel.inputs.grid import Grid, along
from fastbilevel.inputs.lazy import Box, LazyArray, as_floats, storage_chunks, working_dtype
from fastbilevel.inputs.origins import read_from
from fastbilevel.inputs.plumes import Plumes
from fastbilevel_kernels.status import FILL_VALUE

# Layers in one block share the work of finding the overlaps.
_LAYERS_A_BLOCK = 8


def disc_averaged(
    plumes: Plumes,
    diameter: float,
    *,
    rows: Sequence[int] | NDArray[np.integer] | None = None,
    ground_only: bool = False,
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
    ground_only : bool
        Only ground cells will be used, so the other cells of a mesh keep their own values.
    """
    if not 0 < diameter < math.inf:
        raise InputError(f"source_diameter must be a positive number, not {diameter!r}")
    kept = np.arange(plumes.values.shape[0]) if rows is None else np.asarray(rows)
    values, grid = _Picked(plumes.values, 0, kept), plumes.grid
    plan, x_name = read_plan(grid), str(grid.name_of("x"))
    averaged: LazyArray
    if ground_only and len(grid.shape) == 1 and grid.ground is not None and grid.ground.sum() > 1:
        cells = np.flatnonzero(grid.ground)
        floor = _DiscAverage(gathered(values, cells), part_of(grid, cells), diameter / 2)
        averaged = Patched(values, cells, floor)
    elif plan.rectilinear and goes_round(x_name, grid.coordinates[x_name]):
        averaged = _round_the_earth(values, grid, x_name, diameter / 2)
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
    return read_from(means, plumes)


def _round_the_earth(values: LazyArray, grid: Grid, name: str, radius: float) -> LazyArray:
    """The means on a global grid, which is carried on for half a turn beyond each end."""
    x = grid.coordinates[name]
    (axis,), centres, count = x.axes, cell_centres(name, x), x.values.size
    columns = np.arange(-(count // 2), count + count // 2)
    turns = 360 * np.sign(centres[1] - centres[0]) * (columns // count)
    longer = along(centres[columns % count] + turns, axis, len(grid.shape))
    bounds = None if x.bounds is None else x.bounds[columns % count]
    y_name = str(grid.name_of("y"))
    coordinates = {name: replace(x, values=longer, bounds=bounds), y_name: grid.coordinates[y_name]}
    shape = tuple(len(columns) if k == axis else n for k, n in enumerate(grid.shape))
    axis += values.ndim - len(shape)
    means = _DiscAverage(
        _Picked(values, axis, columns % count), Grid(shape, grid.dims, coordinates), radius
    )
    return _Picked(means, axis, np.arange(count) + count // 2)


class _Picked(LazyArray):
    """Some of the entries along one axis, in a given order."""

    def __init__(self, values: Any, axis: int, picks: NDArray[np.integer]) -> None:
        self.shape = (*values.shape[:axis], len(picks), *values.shape[axis + 1 :])
        self.dtype = working_dtype(values.dtype)
        self.chunks = storage_chunks(values)
        self._values, self._axis, self._picks = values, axis, picks

    def read(self, box: Box) -> NDArray[Any]:
        axis = self._axis
        picks = self._picks[box[axis]]
        if not len(picks):
            return np.empty(box_shape(box), self.dtype)

        def span(first: int, last: int) -> NDArray[Any]:
            return as_floats(self._values[(*box[:axis], slice(first, last + 1), *box[axis + 1 :])])

        first, last = int(picks.min()), int(picks.max())
        if last - first < 2 * len(picks):  # one request, where it wastes little
            return span(first, last).take(picks - first, axis)
        runs = np.split(picks, np.flatnonzero(np.diff(picks) != 1) + 1)
        return np.concatenate([span(int(run[0]), int(run[-1])) for run in runs], axis)


class _DiscAverage(LazyArray):
    def __init__(self, values: Any, grid: Grid, radius: float) -> None:
        self.shape, self.dtype = values.shape, values.dtype
        plan, grid_ndim = read_plan(grid), len(grid.shape)
        discs = (RectilinearDiscs if plan.rectilinear else ScatteredDiscs)(plan, radius)
        self._values, self._discs = values, discs
        self._lead = len(self.shape) - grid_ndim  # the axes of sensors and components
        self._last: tuple[Box, NDArray[np.float64]] | None = None
        spans = dict(zip(discs.axes, discs.block_shape, strict=True))
        block = [spans.get(axis, _LAYERS_A_BLOCK) for axis in range(grid_ndim)]
        self.chunks = storage_chunks(values) or (*self.shape[: self._lead], *block)

    def read(self, box: Box) -> NDArray[Any]:
        shape = box_shape(box)
        if 0 in shape:
            return np.empty(shape, self.dtype)
        cells, axes = box[self._lead :], self._discs.axes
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
        shape, axes = box_shape(cells), self._discs.axes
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
