"""One grid under two spellings: other names and units, another order or direction of the axes."""

from typing import Any

import numpy as np

from fastbilevel.inputs.geometry import in_degrees, is_longitude, nearest_turn
from fastbilevel.inputs.grid import Coordinate, Grid
from fastbilevel.io.arrays import lazy_ops
from fastbilevel.units import size_of


def aligned(values: Any, grid: Grid, like: Grid) -> Any:
    """`values`, whose last axes lie on `grid`, in the layout of `like`.

    Where the cells differ, a ValueError says how.
    """
    keys, wanted = _axis_keys(grid), _axis_keys(like)
    if dict(zip(keys, grid.shape, strict=True)) != dict(zip(wanted, like.shape, strict=True)):
        axes = [dict(zip(g.dims, g.shape, strict=True)) for g in (like, grid)]
        raise ValueError(f"{axes[0]} and {axes[1]}")
    order = [keys.index(key) for key in wanted]
    pairs = _paired(like, grid)
    pairs = {
        name: (one, other, other.values.transpose(order)) for name, (one, other) in pairs.items()
    }
    reversed_axes = {
        one.axes[0]
        for name, (one, other, found) in pairs.items()
        if len(one.axes) == 1 and not _same(name, one, other, found)
    }
    for name, (one, other, found) in pairs.items():
        if not _same(name, one, other, np.flip(found, tuple(reversed_axes))):
            raise ValueError(f"the coordinate {name} is not the same")
    lead = len(values.shape) - len(order)
    values = lazy_ops.arranged(values, [*range(lead), *(lead + axis for axis in order)])
    for axis in reversed_axes:
        values = lazy_ops.flipped(values, lead + axis)
    return values


def _axis_keys(grid: Grid) -> list[str]:
    """What each axis is: x, y or z if that alone runs along it, and else what it is called."""
    own = {d: c.role for d in grid.dims if (c := grid.coordinates.get(d)) and c.role}
    keys = [f"role {own[dim]}" if dim in own else dim for dim in grid.dims]
    return keys if len(set(keys)) == len(keys) else list(grid.dims)


def _paired(one: Grid, other: Grid) -> dict[str, Any]:
    """The coordinates that mean the same, by their role or else by their name."""
    first, second = (
        {(c.role, "" if c.role else name): (name, c) for name, c in grid.coordinates.items()}
        for grid in (one, other)
    )
    if lone := first.keys() ^ second.keys():
        raise ValueError(f"only one has the coordinate {min((first | second)[k][0] for k in lone)}")
    return {name: (c, second[key][1]) for key, (name, c) in first.items()}


def _same(name: str, one: Coordinate, other: Coordinate, found: Any) -> bool:
    """Whether `found`, the values of `other`, are those of `one` but for single precision."""
    if one.values.shape != found.shape or one.down != other.down:
        return False
    if one.values.dtype.kind not in "fiu" or found.dtype.kind not in "fiu":
        return np.array_equal(one.values, found)
    rounding = 2e-7 if np.float32 in (one.values.dtype, found.dtype) else 1e-12
    if (scale := _scale(name, one, other)) is None:
        return False
    size = np.maximum(np.abs(one.values), np.abs(found) * scale)
    found = nearest_turn(found, one.values) if is_longitude(name, one) else found * scale
    span = float(np.nanmax(one.values)) - float(np.nanmin(one.values))
    close = np.abs(one.values - found) <= rounding * size + 1e-7 * span
    return bool(np.all(close | (np.isnan(one.values) & np.isnan(found))))


def _scale(name: str, one: Coordinate, other: Coordinate) -> float | None:
    """What takes the units of `other` to those of `one`; None if nothing does."""
    if one.units == other.units or not (one.units and other.units):
        return 1.0
    if in_degrees(name, one) and in_degrees(name, other):
        return 1.0
    for target in ("m", "Pa"):
        sizes = size_of(other.units, target), size_of(one.units, target)
        if sizes[0] and sizes[1]:
            return sizes[0] / sizes[1]
    return None
