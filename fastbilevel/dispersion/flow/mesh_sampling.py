"""The weights by which a point reads the cells of a mesh."""

from typing import Any

import numpy as np

from fastbilevel.dispersion.flow.cells import NO_CELL, Flow
from fastbilevel.dispersion.flow.mesh_faces import rings_of
from fastbilevel.dispersion.flow.sampling import ON_A_FACE, Sampler, Stencil
from fastbilevel.extras import require
from fastbilevel.inputs.arrays import Floats
from fastbilevel_kernels.flow.finite_volumes import Links

_BEYOND_CENTRES = 1e-6  # of a cell: a first moment that no weights could remove
_WIDER = 0.05  # squared cells


def _weights(offsets: Floats, exactness: float) -> Floats:
    """In order of importance: a sum of 1, no first moment, and little weight far away."""
    from scipy.optimize import nnls

    cost = np.diag(np.sum(offsets**2, axis=1))
    system = np.vstack([np.full(len(offsets), 1e6), exactness * offsets.T, cost])
    wanted = np.r_[1e6, np.zeros(len(system) - 1)]
    return np.asarray(nnls(system, wanted, maxiter=100 * len(offsets))[0])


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

    def _around(self, position: Floats) -> Stencil | None:
        if not (found := self._holder(position)):
            return None
        row, extent, faces = found
        (starts, columns, _) = self._links
        rows = np.array([row])
        for _ in range(2 if faces >= 6 else 4):  # enough to surround the cell's corners
            rows = np.unique(np.concatenate([columns[starts[k] : starts[k + 1]] for k in rows]))
        offsets = (self._centres[rows] - position) / extent
        weights = _weights(offsets, 1e4)
        if np.abs(weights @ offsets).max() > _BEYOND_CENTRES:
            # Or far cells would take all the weight, for centres a hair nearer to the wall.
            nearby = _weights(offsets, 10.0)
            spreads = np.sum(offsets**2, axis=1)
            if (weights - nearby) @ spreads > _WIDER:
                weights = nearby
        return rows[weights > 0], weights[weights > 0] / weights.sum(), extent

    def _holder(self, position: Floats) -> tuple[int, Floats, int] | None:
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
            slack = 2 * (ON_A_FACE + self._rounding / (high - low).min())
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
