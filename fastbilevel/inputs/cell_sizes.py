"""The size of each cell: its volume, or its area where the source is on the ground."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fastbilevel.errors import warn
from fastbilevel.inputs.arrays import Floats
from fastbilevel.inputs.boxes import box_size, within
from fastbilevel.inputs.earth import parallel_scale
from fastbilevel.inputs.geometry import (
    cell_bounds,
    compact,
    in_degrees,
    is_longitude,
    mesh_axis,
    metres_per_unit,
    varying_axes,
    without_seam,
)
from fastbilevel.inputs.grid import Coordinate, Grid, along
from fastbilevel.inputs.lazy import Box

Indices = tuple[NDArray[np.intp], ...]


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
        axes = set[int]()
        for factor in self.factors:
            part = within(factor, box)
            own = set(varying_axes(factor))
            least *= float(part.min(where=part > 0, initial=part.max()))
            total *= float(part.max() if own & axes else part.mean(dtype=np.float64))
            axes |= own
        return least, total


def values_at(values: NDArray[Any], cells: Indices) -> NDArray[Any]:
    """The entries for `cells` of an array that broadcasts against the grid."""
    axes = varying_axes(values)
    if not axes:
        return np.broadcast_to(values.ravel(), len(cells[0]))
    return values.squeeze()[tuple(cells[axis] for axis in axes)]


def extent(grid: Grid, cells: Indices) -> dict[str, tuple[float, float]]:
    """The least and greatest centre of `cells`, for each numeric coordinate.

    Longitudes run from west to east, so across the date line they are such as (179, 181).
    """
    found = {}
    for name, c in sorted(grid.coordinates.items(), key=lambda item: item[1].role or "~"):
        if c.values.dtype.kind in "fiu":
            values = values_at(c.values, cells)
            values = without_seam(values) if is_longitude(name, c) else values
            found[name] = float(values.min()), float(values.max())
    return found


def cell_sizes(grid: Grid, ground: bool) -> CellSizes:
    """Sizes as the grid states them, else from its faces or centres.

    An extra numeric axis, such as a wind direction, counts by its spacing too.
    """
    numeric = {n: c for n, c in grid.coordinates.items() if c.values.dtype.kind in "fiu"}
    spatial = {n: c for n, c in numeric.items() if c.role}
    spatial_axes = {axis for c in spatial.values() for axis in c.axes}
    extra = {
        c.axes[0]: _widths(name, c, c.values)
        for name, c in numeric.items()
        if len(c.axes) == 1 and c.axes[0] not in spatial_axes and name == grid.dims[c.axes[0]]
    }
    stated = grid.plan_areas if ground and grid.plan_areas is not None else grid.volumes
    if stated is not None:
        sizes = _stated(grid, stated)
        return CellSizes((sizes, *(w for axis, w in extra.items() if sizes.shape[axis] == 1)))
    if mesh_axis(grid) is not None:
        return CellSizes(tuple(extra.values()), known=False)
    measured = {n: c for n, c in spatial.items() if not (ground and c.role == "z")}
    return CellSizes((*_from_centres(measured), *extra.values()))


def metric_sizes(grid: Grid, dimensions: int) -> CellSizes:
    """Each cell's area seen from above in m2, or with 3 `dimensions` its volume in m3.

    Where the grid lacks a length, they are not `known`, and only compare the cells.
    """
    roles = "xyz"[:dimensions]
    ones = np.ones((1,) * len(grid.shape))
    stated = grid.volumes if dimensions == 3 else grid.plan_areas
    if stated is None and grid.spatial("z") is None:
        stated = grid.volumes if dimensions == 2 else None  # a plan's cells have only an area
    if stated is not None:
        return CellSizes((_stated(grid, stated),))
    if mesh_axis(grid) is not None:
        return CellSizes((ones,), known=False)
    measured = {n: c for n, c in grid.coordinates.items() if c.role and c.role in roles}
    measured = {n: c for n, c in measured.items() if c.values.dtype.kind in "fiu"}
    factors = _from_centres(measured)
    known = len(measured) == dimensions
    for name, c in measured.items():
        length = metres_per_unit(name, c)
        if length is None and c.role != "z":  # levels may well be in pascals
            warn(f"{name} is in {c.units}, which is no known length, so the total is unknown")
        if (centres := compact(c.values)).size == 1:  # only its bounds tell its width
            width = np.ptp(cell_bounds(name, replace(c, values=centres)))
            shrinking = parallel_scale(centres) if c.role == "y" and in_degrees(name, c) else 1
            length = length and length * float(np.squeeze(width * shrinking))
        known = known and bool(length)
        ones = ones * (length or 1.0)
    return CellSizes((ones, *factors), known)


def _stated(grid: Grid, stated: NDArray[Any]) -> NDArray[Any]:
    sizes = np.asarray(stated)
    sizes = sizes.reshape((1,) * (len(grid.shape) - sizes.ndim) + sizes.shape)
    if not (sizes.min() >= 0 and sizes.max() < math.inf):  # files leave solid cells blank
        sizes = np.where(np.isfinite(sizes), np.abs(sizes), 0.0)
    return sizes


def _from_centres(coordinates: dict[str, Coordinate]) -> list[Floats]:
    centres = {name: compact(c.values) for name, c in coordinates.items()}
    centres = {name: values for name, values in centres.items() if values.size > 1}
    factors = [
        parallel_scale(values)
        for name, values in centres.items()
        if coordinates[name].role == "y" and in_degrees(name, coordinates[name])
    ]
    axes = sorted({axis for values in centres.values() for axis in varying_axes(values)})
    if [len(varying_axes(values)) for values in centres.values()] == [1] * len(axes):
        return factors + [_widths(n, coordinates[n], values) for n, values in centres.items()]
    if len(axes) > len(centres):  # such as a grid that moves with time: measure its first place
        first = tuple(slice(None if k in axes[-len(centres) :] else 1) for k in range(axes[-1] + 1))
        centres = {n: v[first] for n, v in centres.items()}
        axes = axes[-len(centres) :]
    columns = [
        [_steps(name, coordinates[name], values, axis) for name, values in centres.items()]
        for axis in axes
    ]
    return [*factors, np.nan_to_num(_spanned(columns))]


def _spanned(edges: list[list[Floats]]) -> Floats:
    """The length, area or volume that one, two or three edge vectors span."""
    a, *others = [[*edge, *[np.zeros(())] * (3 - len(edge))] for edge in edges]
    if others:
        b = others[0]
        a = [a[k - 2] * b[k - 1] - a[k - 1] * b[k - 2] for k in range(3)]
    if len(others) == 2:
        return np.abs(sum(p * q for p, q in zip(a, others[1], strict=True)))
    return np.sqrt(sum(p * p for p in a))


def _steps(name: str, coordinate: Coordinate, centres: NDArray[Any], axis: int) -> Floats:
    """The change of a coordinate across each cell along `axis`."""
    if centres.shape[axis] == 1:
        return np.zeros(())
    if in_degrees(name, coordinate):
        centres = np.unwrap(centres, period=360, axis=axis)
    return np.gradient(centres.astype(np.float64), axis=axis)


def _widths(name: str, coordinate: Coordinate, centres: NDArray[Any]) -> Floats:
    """Along a coordinate's one axis, in any order."""
    (axis,) = varying_axes(centres)
    widths = np.diff(cell_bounds(name, replace(coordinate, values=centres))).ravel()
    usable = np.isfinite(widths).all() and (widths > 0).all()
    return along(widths if usable else np.ones(len(widths)), axis, centres.ndim)
