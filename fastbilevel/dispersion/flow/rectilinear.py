"""The cells and faces of a rectilinear grid."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fastbilevel.dispersion.flow.cells import NO_CELL, Boundary, Flow, Rows, joined
from fastbilevel.inputs.arrays import Floats
from fastbilevel.inputs.geometry import cell_faces
from fastbilevel.inputs.grid import Grid, along
from fastbilevel_kernels.flow.finite_volumes import Faces


class OrderedAxes(NamedTuple):
    """A grid with its axes in the order x, y, z, each ascending, and each cell's flat index."""

    centres: list[Floats]
    edges: list[Floats]
    flat_index: Rows


def ordered_axes(grid: Grid) -> OrderedAxes:
    names = [str(grid.name_of(role)) for role in "xyz"]
    centres = [grid.coordinates[name].values.ravel() for name in names]
    senses = tuple(slice(None, None, -1 if line[0] > line[-1] else 1) for line in centres)
    flat_index = np.arange(grid.size).reshape(grid.shape)
    return OrderedAxes(
        [np.sort(line) for line in centres],
        [np.sort(cell_faces(name, grid.coordinates[name])) for name in names],
        flat_index.transpose([grid.dims.index(name) for name in names])[senses],
    )


def rectilinear_flow(
    grid: Grid, velocity: list[Floats], diffusivity: Floats, fluid: NDArray[np.bool_]
) -> Flow:
    """The fields have the grid's shape. The sides and the top are open, and the ground closed."""
    ordered = ordered_axes(grid)
    downwind = tuple(slice(None, None, -1 if part.sum() < 0 else 1) for part in velocity)
    is_air = fluid.ravel()[ordered.flat_index]
    cells = ordered.flat_index[downwind][is_air[downwind]]
    rows = np.full(is_air.shape, NO_CELL, np.int32)
    rows[downwind][is_air[downwind]] = np.arange(len(cells), dtype=np.int32)
    speeds = np.column_stack([part.ravel()[cells] for part in velocity])
    boundary = joined(*(_boundary(ordered, rows, speeds, k, s) for k in range(3) for s in (-1, 1)))
    return Flow(grid, cells, speeds, diffusivity.ravel()[cells], _faces(ordered, rows), boundary)


def _areas(ordered: OrderedAxes, axis: int) -> Floats:
    """The area of each cell's faces across `axis`."""
    first, second = (along(np.diff(e), k, 3) for k, e in enumerate(ordered.edges) if k != axis)
    return first * second


def _across(rows: Rows, axis: int, step: int) -> Rows:
    """The row of the next cell along `axis`."""
    others = np.roll(rows, -step, axis)
    np.moveaxis(others, axis, 0)[-1 if step > 0 else 0] = NO_CELL
    return others


def _at(values: NDArray[Any], chosen: NDArray[np.bool_]) -> NDArray[Any]:
    return np.broadcast_to(values, chosen.shape)[chosen]


def _faces(ordered: OrderedAxes, rows: Rows) -> Faces:
    others = [_across(rows, axis, 1) for axis in range(3)]
    inner = [(rows != NO_CELL) & (other != NO_CELL) for other in others]
    ends = np.cumsum([0, *map(np.count_nonzero, inner)])
    faces = Faces(np.empty((ends[-1], 2), np.int32), *(np.zeros((ends[-1], 3)) for _ in range(3)))
    for axis, (centres, edges) in enumerate(zip(ordered.centres, ordered.edges, strict=True)):
        part = slice(*ends[axis : axis + 2])
        chosen = inner[axis]
        faces.cells[part, 0] = rows[chosen]
        faces.cells[part, 1] = others[axis][chosen]
        faces.offsets[part, axis] = _at(along(np.diff(centres, append=0), axis, 3), chosen)
        faces.spokes[part, axis] = _at(along(edges[1:] - centres, axis, 3), chosen)
        faces.areas[part, axis] = _at(_areas(ordered, axis), chosen)
    return faces


def _boundary(ordered: OrderedAxes, rows: Rows, velocity: Floats, axis: int, step: int) -> Boundary:
    """The faces that look along `axis` in the direction `step`, and have no air beyond."""
    centres = ordered.centres[axis]
    edges = ordered.edges[axis]
    chosen = (rows != NO_CELL) & (_across(rows, axis, step) == NO_CELL)
    cells = rows[chosen]
    areas = step * _at(_areas(ordered, axis), chosen)
    layer = _at(along(np.arange(len(centres)), axis, 3), chosen)
    is_open = (layer == (len(centres) - 1 if step > 0 else 0)) & ((axis, step) != (2, -1))
    depths = np.abs(edges[layer + (step > 0)] - centres[layer])
    flow = is_open * areas * velocity[cells, axis]
    return Boundary(cells, np.outer(areas, np.eye(3)[axis]), depths, is_open, flow, ~is_open)
