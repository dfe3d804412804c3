"""Cells seen along one direction, as an image of bounded size."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fastbilevel.inputs.arrays import Floats
from fastbilevel.inputs.boxes import box_shape, whole, within
from fastbilevel.inputs.cell_geometry import MeshReach
from fastbilevel.inputs.lazy import Box
from fastbilevel.inputs.plumes import Plumes
from fastbilevel.plots.pixel_axes import PixelAxis, boxes, pixel_axes_of
from fastbilevel_kernels.geometry.raster import paint_least, paint_least_in_hulls


@dataclass(frozen=True, eq=False)
class Projection:
    """Images have the shape (up, across). With no pixel axis `up` they have one row."""

    across: PixelAxis
    up: PixelAxis | None

    @classmethod
    def from_above(cls, plumes: Plumes) -> "Projection":
        """The plan of a grid; of a vertical slice or a line, the view that it has."""
        found = pixel_axes_of(plumes, whole(plumes.grid.shape))
        across, *others = (found[role] for role in "xyz" if role in found)
        return cls(across, others[0] if others else None)

    def greatest(self, plumes: Plumes, values: NDArray[Any]) -> Floats:
        """The greatest along each line of sight, of `values` that broadcast against the grid."""
        image = self.blank()
        for box in boxes(plumes, whole(plumes.grid.shape)):
            self.paint(image, box, np.broadcast_to(-within(values, box), box_shape(box)))
        return -image

    def blank(self) -> Floats:
        return np.full((1 if self.up is None else self.up.size, self.across.size), np.nan)

    def paint(self, image: Floats, box: Box, values: NDArray[Any]) -> None:
        """Keep in each pixel the least value of the cells over it; `values` has the box's shape."""
        across = self.across
        up = self.up
        by_faces = True
        if isinstance(across.faces, MeshReach) and up and isinstance(up.faces, MeshReach):
            xs, starts = across.faces.corners(box)
            ys, _ = up.faces.corners(box)
            middles = across.middles, up.middles
            paint_least_in_hulls(image, middles, (xs, ys), starts, values.astype(np.float64))
            by_faces = False  # what is left are the cells smaller than a pixel
        limits = [*(up.pixels(box, by_faces) if up else (0, 1)), *across.pixels(box, by_faces)]
        shape = np.broadcast_shapes(*map(np.shape, limits))
        hidden = tuple(axis for axis, length in enumerate(shape) if length == 1)
        least = np.fmin.reduce(values, axis=hidden, keepdims=True).astype(np.float64)
        spans = np.array([np.broadcast_to(part, least.shape).ravel() for part in limits], np.int32)
        paint_least(image, spans, least.ravel())

    def mark(self, image: Floats, box: Box, flags: NDArray[np.bool_]) -> None:
        """Give a value to the pixels of the cells that are flagged."""
        if flags.any():
            self.paint(image, box, np.where(flags, np.float32(0), np.float32(np.nan)))
