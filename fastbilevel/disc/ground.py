"""The ground cells of a mesh on their own, so that the cells above cost no memory."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fastbilevel.inputs.grid import Grid
from fastbilevel.inputs.lazy import Box, LazyArray

Cells = NDArray[np.intp]  # ascending

_VALUES_A_READ = 1 << 21


def part_of(mesh: Grid, cells: Cells) -> Grid:
    """The mesh that holds only `cells`."""

    def picked(values: Any) -> Any:
        return None if values is None else np.broadcast_to(values, mesh.shape)[cells]

    return Grid(
        (len(cells),),
        mesh.dims,
        {name: replace(c, values=picked(c.values)) for name, c in mesh.coordinates.items()},
        volumes=picked(mesh.volumes),
        ground=picked(mesh.ground),
        plan_areas=picked(mesh.plan_areas),
    )


def gathered(values: LazyArray, cells: Cells) -> NDArray[Any]:
    """`values[..., cells]`, read a stretch of the last axis at a time."""
    stretch = max(_VALUES_A_READ // math.prod(values.shape[:-1]), 1)
    groups = np.split(cells, np.flatnonzero(np.diff(cells // stretch)) + 1)
    return np.concatenate([values[..., g[0] : g[-1] + 1][..., g - g[0]] for g in groups], axis=-1)


class Patched(LazyArray):
    """`values` with `patch` in place of `values[..., cells]`. `values.read` must return a copy."""

    def __init__(self, values: LazyArray, cells: Cells, patch: LazyArray) -> None:
        self.shape, self.dtype, self.chunks = values.shape, values.dtype, values.chunks
        self._values, self._cells, self._patch = values, cells, patch

    def read(self, box: Box) -> NDArray[Any]:
        *lead, span = box
        first, stop = np.searchsorted(self._cells, [span.start, span.stop]).tolist()
        out = self._values.read(box)
        out[..., self._cells[first:stop] - span.start] = self._patch.read(
            (*lead, slice(first, stop))
        )
        return out
