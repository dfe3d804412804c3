"""The cells and faces of a rectilinear grid."""

import itertools
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fastbilevel.dispersion.flow.cells import NO_CELL, Boundary, Flow, Rows, join_faces
from fastbilevel.inputs.arrays import Floats
from fastbilevel.inputs.cell_geometry import cell_faces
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
    sides = itertools.product(range(3), (-1, 1))
    boundary = join_faces(
        *(_outer_faces(ordered, rows, speeds, axis, step) for axis, step in sides)
    )
    return Flow(
        grid, cells, speeds, diffusivity.ravel()[cells], _inner_faces(ordered, rows), boundary
    )


def _face_areas(ordered: OrderedAxes, axis: int) -> Floats:
    """The area of each cell's faces across `axis`."""
    first, second = (along(np.diff(e), k, 3) for k, e in enumerate(ordered.edges) if k != axis)
    return first * second


def _next_rows(rows: Rows, axis: int, step: int) -> Rows:
    """The row of the next cell along `axis`."""
    others = np.roll(rows, -step, axis)
    np.moveaxis(others, axis, 0)[-1 if step > 0 else 0] = NO_CELL
    return others


def _values_at(values: NDArray[Any], chosen: NDArray[np.bool_]) -> NDArray[Any]:
    return np.broadcast_to(values, chosen.shape)[chosen]


def _inner_faces(ordered: OrderedAxes, rows: Rows) -> Faces:
    others = [_next_rows(rows, axis, 1) for axis in range(3)]
    inner = [(rows != NO_CELL) & (other != NO_CELL) for other in others]
    ends = np.cumsum([0, *map(np.count_nonzero, inner)])
    faces = Faces(np.empty((ends[-1], 2), np.int32), *(np.zeros((ends[-1], 3)) for _ in range(3)))
    for axis, (centres, edges) in enumerate(zip(ordered.centres, ordered.edges, strict=True)):
        part = slice(*ends[axis : axis + 2])
        chosen = inner[axis]
        faces.cells[part, 0] = rows[chosen]
        faces.cells[part, 1] = others[axis][chosen]
        faces.offsets[part, axis] = _values_at(along(np.diff(centres, append=0), axis, 3), chosen)
        faces.spokes[part, axis] = _values_at(along(edges[1:] - centres, axis, 3), chosen)
        faces.areas[part, axis] = _values_at(_face_areas(ordered, axis), chosen)
    return faces


def _outer_faces(
    ordered: OrderedAxes, rows: Rows, velocity: Floats, axis: int, step: int
) -> Boundary:
    """The faces that look along `axis` in the direction `step`, and have no air beyond."""
    centres = ordered.centres[axis]
    edges = ordered.edges[axis]
    chosen = (rows != NO_CELL) & (_next_rows(rows, axis, step) == NO_CELL)
    cells = rows[chosen]
    areas = step * _values_at(_face_areas(ordered, axis), chosen)
    layer = _values_at(along(np.arange(len(centres)), axis, 3), chosen)
    outermost = len(centres) - 1 if step > 0 else 0
    is_ground = (axis, step) == (2, -1)
    is_open = (layer == outermost) & (not is_ground)
    face_edges = edges[layer + 1] if step > 0 else edges[layer]
    depths = np.abs(face_edges - centres[layer])
    flow = np.where(is_open, areas * velocity[cells, axis], 0.0)
    return Boundary(cells, np.outer(areas, np.eye(3)[axis]), depths, is_open, flow, ~is_open)
