"""The cells in which the source may be: a mask, the ground layer and coordinate bounds."""

import functools
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fastbilevel.errors import InputError, join_names
from fastbilevel.inputs.arrays import Flags
from fastbilevel.inputs.earth import nearest_turn, without_seam
from fastbilevel.inputs.grid import Grid, along, is_longitude, varying_axes
from fastbilevel.inputs.lazy import Box, box_shape, largest_box, overlap, split, whole, within
from fastbilevel.inputs.plumes import Plumes, StoredArray
from fastbilevel.problem.ground import Floor, floor_of, lowest_floor
from fastbilevel.problem.ground import Ground as Ground

#: True where the source may be. It broadcasts against the grid.
MaskLike: TypeAlias = StoredArray | ArrayLike
Bounds = Mapping[str, tuple[float | None, float | None]]

_CELLS_A_READ = 1 << 24
_MISSED_TERRAIN = (
    "ground=True leaves out terrain that rises above the searched cells, and the source may lie "
    'there: use ground="surfaces" (--surfaces), which takes terrain and roofs'
)


@dataclass(frozen=True, eq=False)
class Selection:
    """The cells inside `box` at which every mask is true. Masks broadcast against the grid.

    With `ground`, they are the cells of `floor` within `limits`, which mask and bounds set.
    """

    box: Box
    masks: tuple[Any, ...] = ()
    ground: bool = False
    floor: Floor | None = None
    limits: "Selection | None" = None

    @property
    def notes(self) -> tuple[str, ...]:
        """Reasons to doubt that the source is among these cells. This may read a few layers."""
        if self.floor is None or self.limits is None:
            return ()
        missed = within(self.floor.missed_terrain, self.limits.box).any()
        return (_MISSED_TERRAIN,) if missed else ()

    def __getstate__(self) -> dict[str, Any]:
        """The floor holds the plumes, which stay behind."""
        return {**vars(self), "floor": None, "limits": None}

    def narrows(self, grid: Grid) -> bool:
        return bool(self.masks) or self.box != whole(grid.shape)

    def why_empty(self) -> str | None:
        """None if some cell is selected. This reads the masks, so it serves after a vain search."""
        if (
            self.floor
            and self.floor.solids
            and self.notes
            and self.floor.solids.all_solid(self.box)
        ):
            return f"every selected cell is solid: {_MISSED_TERRAIN}"
        for box in split(self.box, largest_box(box_shape(self.box), _CELLS_A_READ)):
            if (allowed := self.allowed(box)) is None or allowed.any():
                return None
        return "mask, ground and bounds together select no cell"

    def allowed(self, box: Box) -> NDArray[np.bool_] | None:
        """Which cells of `box` are selected, in the shape of `box`; None if all are."""
        if not self.masks and box == self.box:
            return None
        parts = [np.asarray(within(mask, box), dtype=bool) for mask in self.masks]
        for axis, (mine, theirs) in enumerate(zip(self.box, box, strict=True)):
            if theirs.start < mine.start or theirs.stop > mine.stop:
                index = np.arange(theirs.start, theirs.stop)
                parts.append(along((mine.start <= index) & (index < mine.stop), axis, len(box)))
        if not parts:
            return None
        return np.broadcast_to(functools.reduce(np.logical_and, parts), box_shape(box))


def select(
    grid: Grid,
    mask: Any,
    ground: Ground,
    bounds: Bounds | None,
    may_be_empty: bool = False,
    plumes: Plumes | None = None,
    row: int = 0,
) -> Selection:
    """Combine the three ways to narrow the search. The plume `row` tells the solid cells."""
    if not isinstance(ground, bool | np.bool_ | str) or ground not in (True, False, "surfaces"):
        raise InputError(
            f'ground must be True or False, or "surfaces", not {ground!r}; a region goes in mask'
        )
    tests = [] if bounds is None else _bounds_tests(grid, bounds)
    masks = () if mask is None else (_checked_mask(grid, mask, may_be_empty),)
    limits = Selection(whole(grid.shape), masks)
    if tests:
        limits = _narrowed(limits.box, masks, tests)
    if not ground:
        return limits
    floor = lowest_floor(grid) if plumes is None else floor_of(plumes, row, ground, limits.box)
    tests = [] if floor.cells is None else [floor.cells]
    both = _narrowed(overlap(limits.box, floor.box), limits.masks, tests)
    return Selection(both.box, both.masks, True, floor, limits)


def _narrowed(box: Box, masks: tuple[Any, ...], tests: list[Any]) -> Selection:
    """Add `tests` to the masks. The box takes over what it can of a test along one axis."""
    parts = list(box)
    for test in tests:
        axes = varying_axes(test)
        if isinstance(test, np.ndarray) and len(axes) == 1 and test.any():
            flags = test.ravel()
            first = int(flags.argmax())
            stop = len(flags) - int(flags[::-1].argmax())
            part = parts[axes[0]]
            parts[axes[0]] = slice(max(part.start, first), min(part.stop, stop))
            if flags[first:stop].all():
                continue
        if not (isinstance(test, np.ndarray) and test.all()):
            masks = (*masks, test)
    if any(part.start >= part.stop for part in parts):
        raise InputError("bounds and ground leave no cell to search")
    return Selection(tuple(parts), masks)


def _bounds_tests(grid: Grid, bounds: Bounds) -> list[Flags]:
    """For each bounded coordinate, which centres are inside. Each broadcasts against the grid."""
    if not isinstance(bounds, Mapping):
        raise InputError("bounds must map a coordinate to (least, greatest), as in {'x': (0, 5)}")
    return [_inside(grid, name, limits) for name, limits in bounds.items()]


def _inside(grid: Grid, name: str, limits: Any) -> NDArray[np.bool_]:
    known_as = name if name in grid.coordinates else grid.name_of(name)
    if known_as is None:
        known = join_names(grid.coordinates) or "none; give coords to Plumes"
        raise InputError(f"bounds name {name!r}, but the plumes' coordinates are: {known}")
    coordinate = grid.coordinates[known_as]
    values = coordinate.values
    wraps = is_longitude(known_as, coordinate)
    try:
        least, greatest = limits
        between = _between_meridians if wraps else _between
        inside = between(values, least, greatest)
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
        low = np.nanmin(values)
        high = np.nanmax(values)

        def on_grid(end: Any) -> Any:
            turned = None if end is None else float(nearest_turn(end, (low + high) / 2))
            return turned if turned is not None and low < turned < high else end

        return _between(values, on_grid(west), on_grid(east))
    if -360 < east - west <= -180:  # a shorter step back is a slip, and selects nothing
        east += 360
    return np.any([_between(values, west + k, east + k) for k in (-360, 0, 360)], axis=0)


def _checked_mask(grid: Grid, mask: Any, may_be_empty: bool) -> Any:
    """With the grid's number of dimensions. A stored or lazy mask stays unread."""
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
    if not may_be_empty and isinstance(mask, np.ndarray) and not mask.any():
        raise InputError("the mask selects no cell: it must be true where the source may be")
    return mask if shape == mask.shape else mask.reshape(shape)
