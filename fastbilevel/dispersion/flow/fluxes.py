"""The faces between fluid cells, and a flow of air through them that has no divergence."""

import math
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage, sparse

from fastbilevel.dispersion.flow.linear_solver import LinearSolver
from fastbilevel.dispersion.flow.wind import Field, Wind
from fastbilevel.errors import InputError, warn
from fastbilevel.inputs.grid import along

Rows = NDArray[np.signedinteger]

NO_CELL = -1
_DIVERGENCE_TOLERANCE = 1e-10  # of the air that flows through the faces


@dataclass(frozen=True, eq=False)
class Faces:
    """The faces across one axis that have air on both sides.

    `cells` has four rows, in order along the axis: the two cells before a face and the two
    after it. `distances` holds how far their centres are from the face. The outer ones may be
    NO_CELL. `flow` (m3/s) is positive along the axis.
    """

    cells: Rows
    distances: Field
    area: Field
    diffusivity: Field
    flow: Field

    @property
    def opening(self) -> Field:
        """Area over the distance between the two centres."""
        return self.area / (self.distances[1] + self.distances[2])


@dataclass(frozen=True, eq=False)
class Boundary:
    """The faces on the sides and top of the grid. `flow` (m3/s) is positive outwards."""

    cells: Rows
    opening: Field
    flow: Field

    def by_cell(self, values: Field, count: int) -> Field:
        """Add up a value a face for each of `count` cells."""
        return np.bincount(self.cells, values, count).astype(np.float64)


def number_cells(wind: Wind) -> Rows:
    """Each cell's row in the matrix, or NO_CELL where it is solid or sealed off from the wind.

    Rows run downwind along each axis, so that one sweep of the solver carries gas across the grid.
    """
    pockets, count = ndimage.label(wind.fluid)
    boundary = _boundary(wind, pockets - 1)
    entered, left = boundary.cells[boundary.flow < 0], boundary.cells[boundary.flow > 0]
    aired = np.zeros(count + 1, bool)
    aired[np.intersect1d(entered, left) + 1] = True
    fluid = aired[pockets]
    if not fluid.any():
        raise InputError(
            "no wind blows through the grid, so a release has no steady plume: air must enter "
            "and leave by the sides or the top"
        )
    if sealed := np.count_nonzero(wind.fluid & ~fluid):
        warn(f"{sealed} cells are sealed off from the wind and count as solid")
    downwind = tuple(slice(None, None, -1 if part.sum() < 0 else 1) for part in wind.velocity)
    rows = np.full(fluid.shape, NO_CELL, np.int32 if fluid.size < 2**31 else np.int64)
    rows[downwind][fluid[downwind]] = np.arange(np.count_nonzero(fluid))
    return rows


def balanced_flow(wind: Wind, rows: Rows) -> tuple[list[Faces], Boundary]:
    """Interpolate the wind to the faces, then make the least change that conserves air.

    The change is the gradient of a potential that is zero on the open sides and top.
    """
    count = int(rows.max()) + 1
    faces, boundary = [_faces(wind, rows, axis) for axis in range(3)], _boundary(wind, rows)
    excess = boundary.by_cell(boundary.flow, count)
    laplacian = sparse.diags_array(boundary.by_cell(boundary.opening, count))
    for across in faces:
        drop = difference(across.cells[1], across.cells[2], count)
        excess += drop.T @ across.flow
        laplacian += drop.T @ sparse.diags_array(across.opening) @ drop
    flows = [boundary.flow, *(across.flow for across in faces)]
    allowed = _DIVERGENCE_TOLERANCE * math.hypot(*(np.linalg.norm(flow) for flow in flows))
    found = float(np.linalg.norm(excess))
    if found <= allowed:
        return faces, boundary
    potential = LinearSolver(laplacian, laplacian).solve(excess, allowed / found)
    return (
        [
            replace(f, flow=f.flow - f.opening * (potential[f.cells[1]] - potential[f.cells[2]]))
            for f in faces
        ],
        replace(boundary, flow=boundary.flow - boundary.opening * potential[boundary.cells]),
    )


def difference(first: Rows, second: Rows, count: int) -> sparse.csr_array:
    """The matrix that takes `count` cell values to `values[first] - values[second]`."""
    return pick(first, count) - pick(second, count)


def pick(cells: Rows, count: int) -> sparse.csr_array:
    """The matrix that takes `count` cell values to `values[cells]`."""
    starts = np.arange(len(cells) + 1, dtype=cells.dtype)
    return sparse.csr_array((np.ones(len(cells)), cells, starts), shape=(len(cells), count))


def _areas(wind: Wind, axis: int) -> Field:
    """The area of each cell's faces across `axis`, which is moved to the front."""
    first, second = (np.diff(edges) for k, edges in enumerate(wind.edges) if k != axis)
    return np.outer(first, second)


def _faces(wind: Wind, rows: Rows, axis: int) -> Faces:
    lines = np.pad(np.moveaxis(rows, axis, 0), [(1, 1), (0, 0), (0, 0)], constant_values=NO_CELL)
    is_open = (lines[1:-2] != NO_CELL) & (lines[2:-1] != NO_CELL)

    def at_faces(values: NDArray[np.generic]) -> Field:
        return np.broadcast_to(values, is_open.shape)[is_open]

    count = len(is_open)
    centres = np.pad(wind.centres[axis], 1, constant_values=np.inf)
    reach = [np.abs(centres[k : k + count] - wind.edges[axis][1:-1]) for k in range(4)]
    share = along(reach[1] / (reach[1] + reach[2]), 0, 3)

    def interpolated(field: Field) -> Field:
        values = np.moveaxis(field, axis, 0)
        return at_faces((1 - share) * values[:-1] + share * values[1:])

    area = at_faces(_areas(wind, axis))
    return Faces(
        cells=np.array([lines[k : k + count][is_open] for k in range(4)]),
        distances=np.array([at_faces(along(distance, 0, 3)) for distance in reach]),
        area=area,
        diffusivity=interpolated(wind.diffusivity),
        flow=area * interpolated(wind.velocity[axis]),
    )


def _boundary(wind: Wind, rows: Rows) -> Boundary:
    parts = []
    for axis, end in [(0, 0), (0, -1), (1, 0), (1, -1), (2, -1)]:  # the ground is closed
        cells = np.moveaxis(rows, axis, 0)[end]
        is_open = cells != NO_CELL
        outwards = wind.edges[axis][end] - wind.centres[axis][end]
        area = _areas(wind, axis)[is_open]
        speed = np.sign(outwards) * np.moveaxis(wind.velocity[axis], axis, 0)[end][is_open]
        parts.append((cells[is_open], area / abs(outwards), area * speed))
    return Boundary(*(np.concatenate(column) for column in zip(*parts, strict=True)))
