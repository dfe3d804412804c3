"""Groups cells into separate places, on any kind of grid and in linear time."""

import math

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from fastbilevel.inputs.arrays import Indices
from fastbilevel.inputs.cell_geometry import goes_round
from fastbilevel.inputs.grid import Grid, mesh_axis
from fastbilevel.inputs.lazy import whole
from fastbilevel.problem.selection import select

# Places are told apart on a raster of at most this many voxels around the cells.
_VOXELS = 1 << 18

Raster = tuple[Indices, NDArray[np.bool_]]  # the voxel of each cell, and the filled voxels


def place_numbers(grid: Grid, cells: Indices, ground: bool) -> NDArray[np.intp]:
    """The same number for cells that touch in space, directly or through others of `cells`."""
    axis = mesh_axis(grid)
    voxels, filled = (
        _by_index(grid, cells) if axis is None else _by_centre(grid, cells, axis, ground)
    )
    return ndimage.label(filled, np.ones((3,) * filled.ndim))[0][voxels].astype(np.intp)


def _by_index(grid: Grid, cells: Indices) -> Raster:
    spatial = {axis for c in grid.coordinates.values() if c.role for axis in c.axes}
    round_axes = {c.axes[0] for name, c in grid.coordinates.items() if goes_round(name, c)}
    shifted = [
        _after_widest_gap(cells[axis], grid.shape[axis])
        if axis in round_axes
        else cells[axis] - cells[axis].min()
        for axis in sorted(spatial) or range(len(cells))
    ]
    lengths = [int(k.max()) + 1 for k in shifted]
    merged = [0] * len(shifted)
    while math.prod(lengths) > _VOXELS:
        longest = lengths.index(max(lengths))
        lengths[longest] = (lengths[longest] + 1) // 2
        merged[longest] = merged[longest] + 1
    voxels = tuple(k >> halvings for k, halvings in zip(shifted, merged, strict=True))
    filled = np.zeros(lengths, bool)
    filled[voxels] = True
    return voxels, filled


def _after_widest_gap(indices: NDArray[np.intp], length: int) -> NDArray[np.intp]:
    """Indices round a circle, counted so that its seam splits no place."""
    taken = np.unique(indices)
    return (indices - taken[np.diff(taken, prepend=taken[-1] - length).argmax()]) % length


def _by_centre(grid: Grid, cells: Indices, axis: int, ground: bool) -> Raster:
    """An empty voxel follows the nearest centre of the mesh, so that long cells still touch."""
    members = cells[axis]
    nearby = np.ones(grid.shape[axis], bool)
    roles = "xy" if ground else "xyz"
    centres = [c.values.ravel() for role in roles if (c := grid.spatial(role)) and c.axes]
    if ground and (layer := select(grid, None, True, None).allowed(whole(grid.shape))) is not None:
        nearby &= layer.any(axis=tuple(k for k in range(layer.ndim) if k != axis))
    ranges = [
        (float(np.nanmin(own)), float(np.nanmax(own))) for own in (c[members] for c in centres)
    ]
    for centre, (low, high) in zip(centres, ranges, strict=True):
        nearby &= (low <= centre) & (centre <= high)
    most = min(round(_VOXELS ** (1 / len(centres))), 4 * len(members))
    shape = [most if high > low else 1 for low, high in ranges]
    sides = [(high - low) / (most - 1) or 1.0 for low, high in ranges]

    def voxels_of(which: NDArray[np.intp]) -> Indices:
        return tuple(
            np.nan_to_num((centre[which] - low) / side + 0.5, copy=False).astype(np.intp)
            for centre, (low, _), side in zip(centres, ranges, sides, strict=True)
        )

    voxels = voxels_of(members)
    (filled, occupied) = np.zeros((2, *shape), bool)
    filled[voxels] = occupied[voxels_of(np.flatnonzero(nearby))] = True
    nearest = ndimage.distance_transform_edt(
        ~(filled | occupied), sides, return_distances=False, return_indices=True
    )
    return voxels, filled[tuple(nearest)]
