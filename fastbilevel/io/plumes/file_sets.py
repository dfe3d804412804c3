"""Plumes that are spread over several files, which may spell and order one grid differently."""

from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from fastbilevel.errors import InputError, join_names
from fastbilevel.inputs.earth import nearest_turn
from fastbilevel.inputs.grid import Coordinate, Grid, in_degrees, is_longitude
from fastbilevel.inputs.matching import sensor_names
from fastbilevel.inputs.plumes import Plumes
from fastbilevel.io.arrays import lazy_ops
from fastbilevel.io.plumes.fields import check_sensor_count
from fastbilevel.io.plumes.interpret import Opened
from fastbilevel.units import same_units, size_of


def combined(paths: Sequence[Path], files: Iterable[Opened]) -> Opened:
    """The sensors of all the files, which must share their grid, units and components."""
    opened: list[Opened] = []
    for path, file in zip(paths, files, strict=True):
        first = (opened[0] if opened else file).plumes
        try:
            _lay_out_like(file.plumes, first)
        except ValueError as difference:
            raise InputError(f"{paths[0]} and {path} differ in {difference}") from None
        opened.append(file)
    parts = [file.plumes for file in opened]
    if len(masses := {part.molar_mass for part in parts} - {None}) > 1:
        raise InputError(f"the files are for different gases, of molar mass {join_names(masses)}")
    check_sensor_count(sum(part.values.shape[0] for part in parts))
    places = [
        np.full((part.values.shape[0], 3), np.nan) if part.positions is None else part.positions
        for part in parts
    ]
    times = [part.travel_times for part in parts]
    plumes = Plumes(
        lazy_ops.joined([part.values for part in parts]),
        sensors=_combined_names(paths, opened),
        grid=first.grid,
        units=first.units,
        positions=None if all(part.positions is None for part in parts) else np.vstack(places),
        components=first.components,
        molar_mass=next(filter(None, (part.molar_mass for part in parts)), None),
        travel_times=None if any(part is None for part in times) else lazy_ops.joined(times),
    )
    return Opened(plumes, {"files": str(len(paths)), **opened[0].facts})


def _combined_names(paths: Sequence[Path], opened: Sequence[Opened]) -> list[str] | None:
    """The files' own sensor names, told apart by their site or file where they repeat."""
    own = [file.plumes.sensors for file in opened]
    counts = [file.plumes.values.shape[0] for file in opened]
    names = [name for sensors in own for name in sensors or ()]
    if len(set(names)) == sum(counts):
        return names
    if max(counts) == 1:
        fields = [file.field for file in opened]
        sites = [file.site for file in opened]
        if all(fields) and _are_distinct(fields):
            return sensor_names(fields)
        return sites if all(sites) and _are_distinct(sites) else _file_labels(paths)
    if not names:
        return None
    if None in own:
        raise InputError(f"{paths[own.index(None)]} does not name its sensors, as the others do")

    def prefixed_with(labels: Sequence[str]) -> list[str]:
        return [f"{a} {b}" for a, sensors in zip(labels, own, strict=True) for b in sensors or ()]

    by_site = prefixed_with([file.site for file in opened])
    sited = all(file.site for file in opened) and _are_distinct(by_site)
    return by_site if sited else prefixed_with(_file_labels(paths))


def _file_labels(paths: Sequence[Path]) -> list[str]:
    """What tells the files apart: their names, or else their folders."""
    if not _are_distinct([str(path.resolve()) for path in paths]):
        raise InputError("the list of plume files names a file twice")
    whole = [path.absolute() for path in paths]
    bare = [p.with_suffix("") if p.is_file() or p.suffix == ".zarr" else p for p in whole]
    choices = [
        [path.name for path in bare],
        [path.as_posix() for path in bare],
        [path.as_posix() for path in whole],
    ]
    return sensor_names(next(filter(_are_distinct, choices)))


def _are_distinct(names: Sequence[str]) -> bool:
    return len(set(names)) == len(names)


def _lay_out_like(plumes: Plumes, first: Plumes) -> None:
    """Lay `plumes` out as `first`, or raise a ValueError that says what differs."""
    if not same_units(first.units, plumes.units):
        raise ValueError(f"units: {first.units} and {plumes.units}")
    if plumes.components != first.components:
        raise ValueError("their components")
    if plumes is not first:
        try:
            plumes.values = _in_layout_of(plumes.values, plumes.grid, first.grid)
            if plumes.travel_times is not None:
                plumes.travel_times = _in_layout_of(plumes.travel_times, plumes.grid, first.grid)
        except ValueError as difference:
            raise ValueError(f"their grids: {difference}") from None
        plumes.grid = first.grid  # lets go of its own copy


def _in_layout_of(values: Any, grid: Grid, like: Grid) -> Any:
    """`values`, whose last axes lie on `grid`, in the layout of `like`.

    Where the cells differ, a ValueError says how.
    """
    keys = _axis_keys(grid)
    wanted = _axis_keys(like)
    if dict(zip(keys, grid.shape, strict=True)) != dict(zip(wanted, like.shape, strict=True)):
        axes = [dict(zip(g.dims, g.shape, strict=True)) for g in (like, grid)]
        raise ValueError(f"{axes[0]} and {axes[1]}")
    order = [keys.index(key) for key in wanted]
    pairs = _matching_coordinates(like, grid)
    pairs = {
        name: (one, other, other.values.transpose(order)) for name, (one, other) in pairs.items()
    }
    reversed_axes = {
        one.axes[0]
        for name, (one, other, found) in pairs.items()
        if len(one.axes) == 1 and not _same_values(name, one, other, found)
    }
    for name, (one, other, found) in pairs.items():
        if not _same_values(name, one, other, np.flip(found, tuple(reversed_axes))):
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


def _matching_coordinates(one: Grid, other: Grid) -> dict[str, Any]:
    """The coordinates that mean the same, by their role or else by their name."""
    first, second = (
        {(c.role, "" if c.role else name): (name, c) for name, c in grid.coordinates.items()}
        for grid in (one, other)
    )
    if lone := first.keys() ^ second.keys():
        raise ValueError(f"only one has the coordinate {min((first | second)[k][0] for k in lone)}")
    return {name: (c, second[key][1]) for key, (name, c) in first.items()}


def _same_values(name: str, one: Coordinate, other: Coordinate, found: Any) -> bool:
    """Whether `found`, the values of `other`, are those of `one` but for single precision."""
    if one.values.shape != found.shape or one.down != other.down:
        return False
    if one.values.dtype.kind not in "fiu" or found.dtype.kind not in "fiu":
        return np.array_equal(one.values, found)
    rounding = 2e-7 if np.float32 in (one.values.dtype, found.dtype) else 1e-12
    if (scale := _unit_factor(name, one, other)) is None:
        return False
    size = np.maximum(np.abs(one.values), np.abs(found) * scale)
    found = nearest_turn(found, one.values) if is_longitude(name, one) else found * scale
    span = float(np.nanmax(one.values)) - float(np.nanmin(one.values))
    close = np.abs(one.values - found) <= rounding * size + 1e-7 * span
    return bool(np.all(close | (np.isnan(one.values) & np.isnan(found))))


def _unit_factor(name: str, one: Coordinate, other: Coordinate) -> float | None:
    """What takes the units of `other` to those of `one`; None if nothing does."""
    if one.units == other.units or not (one.units and other.units):
        return 1.0
    if in_degrees(name, one) and in_degrees(name, other):
        return 1.0
    for target in ("m", "Pa"):
        other_size = size_of(other.units, target)
        one_size = size_of(one.units, target)
        if other_size and one_size:
            return other_size / one_size
    return None
