"""The weights by which points and beams read the cells of air. None is negative."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from fastbilevel.dispersion.flow.cells import NO_CELL, Flow, Rows
from fastbilevel.dispersion.flow.mesh_faces import rings_of
from fastbilevel.dispersion.flow.rectilinear import ordered_axes
from fastbilevel.errors import InputError
from fastbilevel.extras import require
from fastbilevel.inputs.arrays import Floats
from fastbilevel_kernels.flow.finite_volumes import Links

# Rows, their weights, and the extent of the point's cell along x, y and z.
Stencil = tuple[Rows, Floats, Floats]

_ON_A_FACE = 1e-4  # of a cell's width: a sensor on a wall stays outside it despite rounding
_POINTS_PER_CELL = 3
_LEAST_POINTS = 16  # along a beam

_BEYOND_CENTRES = 1e-6  # of a cell: a first moment that no weights could remove
_WIDER = 0.05  # squared cells


class Sampler(ABC):
    """`limits` holds the least and the greatest x, y and z, as three rows."""

    limits: Floats

    def __init__(self, flow: Flow) -> None:
        self._count = len(flow.cells)
        self._rows = np.full(flow.grid.size, NO_CELL, np.int32)
        self._rows[flow.cells] = np.arange(self._count)

    def weights(self, starts: Floats, ends: Floats, labels: Sequence[str]) -> sparse.csr_array:
        """One row per sensor, summing to 1. Errors call the sensors by their `labels`."""
        rows, values = zip(*map(self._path_weights, starts, ends, labels), strict=True)
        sensors = np.repeat(np.arange(len(rows)), [len(part) for part in rows])
        entries = np.concatenate(values), (sensors, np.concatenate(rows))
        return sparse.csr_array(entries, shape=(len(rows), self._count))

    def _path_weights(self, start: Floats, end: Floats, label: str) -> tuple[Rows, Floats]:
        """The mean from `start` to `end`, by the midpoint rule in steps that follow the cells."""
        if np.array_equal(start, end):
            return self._checked_stencil(start, label)[:2]
        label = f"the beam of {label}"
        self._checked_stencil(end, label)
        extent = self._checked_stencil(start, label)[2]
        done = 0.0
        rows = []
        values = []
        while done < 1:
            crossed = float(np.max(np.abs(end - start) / extent))
            step = min(1 / max(_POINTS_PER_CELL * crossed, _LEAST_POINTS), 1 - done)
            cells, shares, extent = self._checked_stencil(
                start + (done + step / 2) * (end - start), label
            )
            rows.append(cells)
            values.append(step * shares)
            done += step
        return np.concatenate(rows), np.concatenate(values)

    def _checked_stencil(self, position: Floats, label: str) -> Stencil:
        if stencil := self._stencil(position):
            return stencil
        who = f"{label} at ({', '.join(f'{value:g}' for value in position)})"
        for name, (low, high), value in zip("xyz", self.limits, position, strict=True):
            if not low <= value <= high:
                raise InputError(
                    f"{who} is outside the wind's grid, whose {name} runs from {low:g} to "
                    f"{high:g} m"
                )
        raise InputError(f"{who} is in a building or under the ground: move it into the air")

    @abstractmethod
    def _stencil(self, position: Floats) -> Stencil | None:
        """None if the point lies in no cell of air."""


class GridSampler(Sampler):
    """Linear interpolation along each axis of a rectilinear grid."""

    def __init__(self, flow: Flow) -> None:
        super().__init__(flow)
        self._centres, self._edges, flat_index = ordered_axes(flow.grid)
        self._rows = self._rows[flat_index]
        self.limits = np.array([faces[[0, -1]] for faces in self._edges])

    def _stencil(self, position: Floats) -> Stencil | None:
        brackets = map(_bracket, self._centres, self._edges, position)
        cells, shares, holds, widths = zip(*brackets, strict=True)
        around = self._rows[np.ix_(*cells)]
        reached = (around != NO_CELL) & (_outer_product(holds) > 0)
        if not reached.any():
            return None
        weights = _outer_product(shares)
        is_air = around != NO_CELL
        if not is_air.all():
            # Air that touches the point's cell only at a corner lies behind a wall.
            for axis in [0, 1, 2] * 3:
                reached |= np.flip(reached, axis) & is_air
            weights = np.where(reached, weights, 0.0)
        return around[weights > 0], weights[weights > 0] / weights.sum(), np.array(widths)


def _bracket(centres: Floats, faces: Floats, value: float) -> tuple[Rows, Floats, Floats, float]:
    """The one or two cells around `value`, their weights, which hold it, and the lesser width."""
    place = np.interp(value, centres, np.arange(len(centres)))
    cells = np.arange(math.floor(place), math.ceil(place) + 1)
    low = faces[cells]
    high = faces[cells + 1]
    slack = _ON_A_FACE * (high - low)
    holds = (low - slack <= value) & (value <= high + slack)
    return cells, 1 - np.abs(cells - place), holds.astype(np.float64), (high - low).min()


def _outer_product(vectors: Sequence[Floats]) -> Floats:
    x, y, z = np.ix_(*vectors)
    return x * y * z


class MeshSampler(Sampler):
    """The nearest centres that give a linear field exactly, reached from the point's cell by air.

    Between the last centres and a wall, the field has no slope towards the wall.
    """

    def __init__(self, flow: Flow, links: Links) -> None:
        super().__init__(flow)
        self._mesh = flow.grid.mesh
        self._links = links
        self._centres = np.column_stack(
            [flow.grid.coordinates[a].values[flow.cells] for a in "xyz"]
        )
        self._locator = require("vtkmodules.vtkCommonDataModel", "cfd").vtkStaticCellLocator()
        self._locator.SetDataSet(self._mesh)
        self._locator.BuildLocator()
        self.limits = np.reshape(self._mesh.bounds, (3, 2))
        self._rounding = float(
            np.spacing(np.abs(self.limits).max().astype(self._mesh.points.dtype))
        )

    def _stencil(self, position: Floats) -> Stencil | None:
        if not (found := self._cell_holding(position)):
            return None
        row, extent, faces = found
        starts, columns, _ = self._links
        rows = np.array([row])
        for _ in range(2 if faces >= 6 else 4):  # enough to surround the cell's corners
            rows = np.unique(np.concatenate([columns[starts[k] : starts[k + 1]] for k in rows]))
        offsets = (self._centres[rows] - position) / extent
        weights = _least_spread_weights(offsets, 1e4)
        if np.abs(weights @ offsets).max() > _BEYOND_CENTRES:
            # Or far cells would take all the weight, for centres a hair nearer to the wall.
            nearby = _least_spread_weights(offsets, 10.0)
            spreads = np.sum(offsets**2, axis=1)
            if (weights - nearby) @ spreads > _WIDER:
                weights = nearby
        return rows[weights > 0], weights[weights > 0] / weights.sum(), extent

    def _cell_holding(self, position: Floats) -> tuple[int, Floats, int] | None:
        """The row, the extent and the number of faces of a cell of air that holds the point.

        VTK only names the cells nearby: its own test goes wrong in concave polyhedra.
        """
        near = require("vtkmodules.vtkCommonCore", "cfd").vtkIdList()
        box = np.add.outer(position, [-self._rounding, self._rounding])
        self._locator.FindCellsWithinBounds(box.clip(*self.limits.T[..., None]).ravel(), near)
        cells = np.array([near.GetId(k) for k in range(near.GetNumberOfIds())], np.intp)
        cells = cells[self._rows[cells] != NO_CELL]
        offsets = position - self._centres[self._rows[cells]]
        for k in np.argsort(np.linalg.norm(offsets, axis=1)):
            cell = self._mesh.GetCell(cells[k])
            row = int(self._rows[cells[k]])
            low, high = np.reshape(cell.GetBounds(), (3, 2)).T
            slack = 2 * (_ON_A_FACE + self._rounding / (high - low).min())
            in_box = np.abs(2 * position - low - high) <= (1 + slack) * (high - low)
            if in_box.all() and self._holds(cell, self._centres[row], offsets[k], slack):
                return row, high - low, cell.GetNumberOfFaces()
        return None

    def _holds(self, cell: Any, centre: Floats, offset: Floats, slack: float) -> bool:
        """Whether the point is in a tetrahedron from the centre to a face's middle and an edge."""
        points = np.asarray(self._mesh.points)
        spans = []
        for corners in rings_of(cell):
            ring = points[corners] - centre
            hub = np.broadcast_to(ring.mean(axis=0), ring.shape)
            spans.append(np.stack([hub, ring, np.roll(ring, 1, axis=0)], axis=-1))
        solid = np.concatenate(spans)
        shares = np.linalg.inv(solid[np.linalg.det(solid) != 0]) @ offset
        return bool(np.any((shares.min(axis=1) >= -slack) & (shares.sum(axis=1) <= 1 + slack)))


def _least_spread_weights(offsets: Floats, exactness: float) -> Floats:
    """In order of importance: a sum of 1, no first moment, and little weight far away."""
    from scipy.optimize import nnls

    cost = np.diag(np.sum(offsets**2, axis=1))
    system = np.vstack([np.full(len(offsets), 1e6), exactness * offsets.T, cost])
    wanted = np.r_[1e6, np.zeros(len(system) - 1)]
    return np.asarray(nnls(system, wanted, maxiter=100 * len(offsets))[0])
