"""The cells in which the source may be: a mask, the ground layer and coordinate bounds."""

import functools
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fastbilevel.errors import InputError, join_names
from fastbilevel.inputs.boxes import box_shape, largest_box, split, whole, within
from fastbilevel.inputs.geometry import is_longitude, nearest_turn, without_seam
from fastbilevel.inputs.grid import Coordinate, Grid, along
from fastbilevel.inputs.lazy import Box

Bounds = Mapping[str, tuple[float | None, float | None]]

_CELLS_A_READ = 1 << 24


@dataclass(frozen=True, eq=False)
class Selection:
    """The cells inside `box` at which every mask is true. Masks broadcast against the grid."""

    box: Box
    masks: tuple[Any, ...] = ()
    ground: bool = False

    def narrows(self, grid: Grid) -> bool:
        return bool(self.masks) or self.box != whole(grid.shape)

    def why_empty(self) -> str | None:
        """None if some cell is selected. This reads the masks, so it serves after a vain search."""
        for box in split(self.box, largest_box(box_shape(self.box), _CELLS_A_READ)):
            if (allowed := self.allowed(box)) is None or allowed.any():
                return None
        return "mask, ground and bounds together select no cell"

    def allowed(self, box: Box) -> NDArray[np.bool_] | None:
        """Which cells of `box` are selected, in the shape of `box`; None if all are."""
        parts = [np.asarray(within(mask, box), dtype=bool) for mask in self.masks]
        for axis, (mine, theirs) in enumerate(zip(self.box, box, strict=True)):
            if theirs.start < mine.start or theirs.stop > mine.stop:
                index = np.arange(theirs.start, theirs.stop)
                parts.append(along((mine.start <= index) & (index < mine.stop), axis, len(box)))
        if not parts:
            return None
        return np.broadcast_to(functools.reduce(np.logical_and, parts), box_shape(box))


def select(
    grid: Grid, mask: Any, ground: bool, bounds: Bounds | None, may_be_empty: bool = False
) -> Selection:
    """Combine the three ways to narrow the search."""
    if not isinstance(ground, bool | np.bool_):
        raise InputError(f"ground must be True or False, not {ground!r}; a region goes in mask")
    tests = [_inside(grid, name, limits) for name, limits in _items(bounds)]
    if ground:
        tests.append(_lowest_layer(grid))
    box = list(whole(grid.shape))
    masks = [] if mask is None else [_checked_mask(grid, mask)]
    if not may_be_empty and any(isinstance(m, np.ndarray) and not m.any() for m in masks):
        raise InputError("the mask selects no cell: it must be true where the source may be")
    for test in tests:
        axes = [axis for axis, length in enumerate(test.shape) if length > 1]
        if len(axes) == 1 and test.any():  # along one axis, the box can take over the test
            part, flags = box[axes[0]], test.ravel()
            first, stop = int(flags.argmax()), len(flags) - int(flags[::-1].argmax())
            box[axes[0]] = slice(max(part.start, first), min(part.stop, stop))
            test = flags[first:stop] if flags[first:stop].all() else test
        if not test.all():
            masks.append(test)
    if any(part.start >= part.stop for part in box):
        raise InputError("bounds and ground leave no cell to search")
    return Selection(tuple(box), tuple(masks), bool(ground))


def _items(bounds: Bounds | None) -> list[tuple[str, Any]]:
    if bounds is not None and not isinstance(bounds, Mapping):
        raise InputError("bounds must map a coordinate to (least, greatest), as in {'x': (0, 5)}")
    return list((bounds or {}).items())


def _inside(grid: Grid, name: str, limits: Any) -> NDArray[np.bool_]:
    known_as = name if name in grid.coordinates else grid.name_of(name)
    if known_as is None:
        known = join_names(grid.coordinates) or "none; give coords to Plumes"
        raise InputError(f"bounds name {name!r}, but the plumes' coordinates are: {known}")
    coordinate = grid.coordinates[known_as]
    values, wraps = coordinate.values, is_longitude(known_as, coordinate)
    try:
        least, greatest = limits
        inside = (_between_meridians if wraps else _between)(values, least, greatest)
    except (TypeError, ValueError) as error:
        raise InputError(f"bounds of {name} must be (least, greatest), not {limits!r}") from error
    if not inside.any():
        values = without_seam(values) if wraps else values
        raise InputError(
            f"no cell centre has {name} between {least} and {greatest}: "
            f"they run from {values.min()} to {values.max()}"
        )
    return inside


def _between(values: NDArray[Any], least: Any, greatest: Any) -> NDArray[np.bool_]:
    inside = np.ones(values.shape, bool)
    if least is not None:
        inside &= values >= least
    if greatest is not None:
        inside &= values <= greatest
    return inside


def _between_meridians(values: NDArray[Any], west: Any, east: Any) -> NDArray[np.bool_]:
    """Eastward from `west` to `east`, on whichever turn the grid and the limits are."""
    west, east = (None if end in (-np.inf, np.inf) else end for end in (west, east))
    if west is None or east is None:
        values = without_seam(values)
        low, high = np.nanmin(values), np.nanmax(values)

        def on_grid(end: Any) -> Any:
            turned = None if end is None else float(nearest_turn(end, (low + high) / 2))
            return turned if turned is not None and low < turned < high else end

        return _between(values, on_grid(west), on_grid(east))
    if -360 < east - west <= -180:  # a shorter step back is a slip, and selects nothing
        east += 360
    return np.any([_between(values, west + k, east + k) for k in (-360, 0, 360)], axis=0)


def _lowest_layer(grid: Grid) -> NDArray[np.bool_]:
    ndim = len(grid.shape)
    if grid.ground is not None:
        return grid.ground
    vertical = grid.spatial("z")
    if vertical is None and not grid.coordinates and ndim == 3:
        axis = grid.dims.index("z") if "z" in grid.dims else 0  # a bare array is (z, y, x)
        vertical = Coordinate(along(np.arange(grid.shape[axis]), axis, ndim))
    if vertical is None:
        if dim := grid.unoriented_axis():
            raise InputError(
                f"ground=True cannot tell which end of {dim} is the ground: open the plumes with "
                f"up='{dim}' (--up {dim}), or up='-{dim}' (--up=-{dim}) if it grows downwards"
            )
        if ndim == 2 or (grid.spatial("x") and grid.spatial("y")):
            return np.ones((1,) * ndim, bool)  # a plan has only one layer
        raise InputError("ground=True needs a vertical coordinate: name it z, or pass a mask")
    height = -vertical.values.astype(float) if vertical.down else vertical.values
    if len(vertical.axes) <= 1:
        return np.asarray(height <= np.nanmin(height) + _flatness(grid, height))
    # Terrain-following: of the axes that x and y leave, the one along which height changes most.
    plan = {k for role in "xy" if (c := grid.spatial(role)) for k in c.axes}
    axes = [k for k in vertical.axes if k not in plan] or vertical.axes
    rises = {k: np.nanmean(height.take(-1, k) - height.take(0, k)) for k in axes}
    axis = max(rises, key=lambda k: abs(rises[k]) / (grid.shape[k] - 1))
    lowest = 0 if rises[axis] > 0 else grid.shape[axis] - 1
    return along(np.arange(grid.shape[axis]) == lowest, axis, ndim)


def _flatness(grid: Grid, height: NDArray[Any]) -> float:
    """How far apart the heights of one layer may be: centres of mesh cells carry rounding."""
    return 1e-6 * float(np.nanmax(height) - np.nanmin(height)) if len(grid.shape) == 1 else 0.0


def _checked_mask(grid: Grid, mask: Any) -> Any:
    if hasattr(mask, "dims") and set(mask.dims) <= set(grid.dims):  # a DataArray, in any order
        absent = [dim for dim in grid.dims if dim not in mask.dims]
        mask = mask.expand_dims(absent).transpose(*grid.dims).data
    if isinstance(mask, np.ma.MaskedArray):
        mask = mask.filled(False)
    if hasattr(mask, "dims") or not hasattr(mask, "dtype"):
        mask = np.asarray(mask)
    if mask.dtype != bool and not (mask.dtype.kind in "iuf" and np.isin(mask, (0, 1)).all()):
        raise InputError(f"mask must be true or false in each cell, not {mask.dtype} values")
    shape = (1,) * (len(grid.shape) - mask.ndim) + tuple(mask.shape)
    fits = len(shape) == len(grid.shape) and all(
        length in (1, wanted) for length, wanted in zip(shape, grid.shape, strict=True)
    )
    if not fits:
        raise InputError(f"mask has shape {mask.shape}, but the grid has shape {grid.shape}")
    return mask if shape == mask.shape else mask.reshape(shape)
