"""How far each cell reaches along a coordinate, on grids that are not rectilinear."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fastbilevel.inputs.arrays import Floats
from fastbilevel.inputs.boxes import relative_to, within
from fastbilevel.inputs.lazy import Box

# The least and the greatest coordinate of the cells in a box; both broadcast against the box.
Faces = Callable[[Box], tuple[Floats, Floats]]


def curvilinear_faces(centres: NDArray[Any]) -> Faces:
    """A cell reaches halfway to its neighbours along each axis of the grid."""

    def faces(box: Box) -> tuple[Floats, Floats]:
        halo = tuple(slice(max(part.start - 1, 0), part.stop + 1) for part in box)
        around = np.asarray(within(centres, halo), np.float64)
        low, high = around.copy(), around.copy()
        for axis in np.flatnonzero(np.array(around.shape) > 1).tolist():
            steps = np.diff(around, axis=axis) / 2
            back = -np.concatenate([steps.take([0], axis), steps], axis)
            ahead = np.concatenate([steps, steps.take([-1], axis)], axis)
            low += np.fmin(back, ahead)
            high += np.fmax(back, ahead)
        inner = relative_to(box, halo)
        return within(low, inner), within(high, inner)

    return faces


class MeshFaces:
    """A cell of a pyvista mesh reaches to its outermost corners."""

    def __init__(self, mesh: Any, column: int) -> None:
        self._cells = mesh if hasattr(mesh, "celltypes") else mesh.cast_to_unstructured_grid()
        self._points = np.asarray(self._cells.points)[:, column]

    def corners(self, box: Box) -> tuple[Floats, NDArray[np.int64]]:
        """The corners of the cells end to end, and where each cell's start and the last's stop."""
        table = self._cells.GetCells()
        starts = np.asarray(table.GetOffsetsArray())[box[0].start : box[0].stop + 1]
        corners = self._points[np.asarray(table.GetConnectivityArray())[starts[0] : starts[-1]]]
        return corners.astype(np.float64), (starts - starts[0]).astype(np.int64)

    def __call__(self, box: Box) -> tuple[Floats, Floats]:
        corners, starts = self.corners(box)
        return np.minimum.reduceat(corners, starts[:-1]), np.maximum.reduceat(corners, starts[:-1])
