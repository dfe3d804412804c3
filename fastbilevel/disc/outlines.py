"""A rectangle and a range of heights for each cell whose faces are not known."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage
from scipy.spatial import KDTree

from fastbilevel.disc.plan import Plan
from fastbilevel.errors import InputError
from fastbilevel.inputs.arrays import Floats
from fastbilevel.inputs.earth import conformal_map
from fastbilevel.inputs.geometry import compact, varying_axes

_NEIGHBOURS = 8
_SAME = 1e-6  # of a coordinate's range: centres of mesh cells carry rounding


@dataclass(frozen=True, eq=False)
class Outlines:
    """One value per cell of the plan, in C order.

    A rectangle's `length` points at `angle` (radians) from x. `z` and `depth` may count layers.
    `scale` turns a true length into one of the map at that cell.
    """

    x: Floats
    y: Floats
    z: Floats
    length: Floats
    width: Floats
    depth: Floats
    angle: Floats
    scale: Floats


def outlines(plan: Plan) -> Outlines:
    """Rectangles that have the cells' areas, and their shapes as far as the centres tell them."""
    x, y = plan.cells(plan.x), plan.cells(plan.y)
    x, y, scale = conformal_map(x, y) if plan.in_degrees else (x, y, np.ones(x.shape))
    vertical = plan.grid.spatial("z")
    z: Floats = np.zeros(x.shape)
    if vertical is not None and x.ndim != 2 and vertical.values.dtype.kind in "fiu":
        heights = compact(vertical.values)
        if set(varying_axes(heights)) <= set(plan.axes):  # else another axis counts the layers
            z = plan.cells(heights)
    if not np.isfinite(z).all():
        raise InputError("source_diameter needs a finite height in every cell")
    if x.ndim == 2:
        length, width, angle = _curvilinear(x + 1j * y)
        depth = np.ones(x.shape)
    else:
        x, y, z = x.ravel(), y.ravel(), z.ravel()
        volumes, areas = (
            None if sizes is None or plan.in_degrees else plan.cells(sizes).astype(float).ravel()
            for sizes in (plan.grid.volumes, plan.grid.plan_areas)
        )
        length, width, z, depth = _unstructured(x, y, z, volumes, areas)
        angle = np.zeros(x.shape)
    return Outlines(*(part.ravel() for part in (x, y, z, length, width, depth, angle, scale)))


def _curvilinear(places: NDArray[np.complexfloating]) -> tuple[Floats, Floats, Floats]:
    """Length, width and angle from the steps along the two axes. `places` is x + iy."""
    along, across = np.gradient(places)
    angle = np.angle(along)
    return np.abs(along), np.abs((across * np.exp(-1j * angle)).imag), angle


def _unstructured(
    x: Floats, y: Floats, z: Floats, volumes: Floats | None, areas: Floats | None
) -> tuple[Floats, Floats, Floats, Floats]:
    """Length, width, height and depth, from the sizes that are known and else from the spacing."""
    (column, dx), (row, dy), (layer, dz) = _levels(x), _levels(y), _levels(z)
    count, layers = len(x), layer.max() + 1
    lattice = (column.max() + 1) * (row.max() + 1) <= 2 * len(np.unique(row * count + column))
    if volumes is not None and areas is not None:
        depth = volumes / np.where(areas > 0, areas, np.inf)
    elif layers**2 <= count or (lattice and layers <= count / 4):
        z, depth = layer.astype(float), np.ones(count)
        if areas is None:
            apart = 2 * (np.ptp(x) + np.ptp(y)) * layer  # keeps neighbours within a layer
            areas = dx * dy if lattice else np.pi * _room(np.column_stack([x, y, apart]), 2)
            if volumes is not None:  # exact within a layer; the spacing gives only its depth
                depths = dz if layers > 1 and not lattice else _median_by(layer, volumes / areas)
                areas = volumes / depths
    else:
        if volumes is None:
            volumes = 4 / 3 * np.pi * _room(np.column_stack([x, y, z]), 3)
        depth = np.cbrt(volumes)
        areas = depth**2 if areas is None else areas
    stretch = np.sqrt(dx / dy) if lattice else 1.0
    return np.sqrt(areas) * stretch, np.sqrt(areas) / stretch, z, depth


def _levels(values: Floats) -> tuple[NDArray[np.intp], Floats]:
    """The rank of each value among the distinct ones, and their spacing there."""
    distinct = np.unique(values)
    distinct = distinct[np.r_[True, np.diff(distinct) > _SAME * np.ptp(distinct)]]
    rank = np.searchsorted(distinct, values, side="right") - 1
    return rank, np.gradient(distinct)[rank] if len(distinct) > 1 else np.ones(len(values))


def _room(points: Floats, power: int) -> Floats:
    """The distance to each point's k-th neighbour, raised to `power`, over k."""
    k = min(_NEIGHBOURS, len(points) - 1)
    distances, _ = KDTree(points).query(points, [k + 1])
    return distances[:, 0] ** power / k


def _median_by(group: NDArray[np.intp], values: Floats) -> Floats:
    """The median of each value's group."""
    return ndimage.median(values, group, np.arange(group.max() + 1))[group]
