"""A grid seen from above: the axes along which x and y vary."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fastbilevel.errors import InputError
from fastbilevel.inputs.arrays import Floats
from fastbilevel.inputs.grid import Grid

METRES_A_DEGREE = 6_371_000 * np.pi / 180


@dataclass(frozen=True, eq=False)
class Plan:
    """`x` and `y` broadcast against the grid, and have length 1 wherever they are constant."""

    grid: Grid
    x: Floats
    y: Floats
    in_degrees: bool

    @property
    def axes(self) -> tuple[int, ...]:
        return tuple(sorted({*varying_axes(self.x), *varying_axes(self.y)}))

    @property
    def rectilinear(self) -> bool:
        return len(self.axes) == 2 and len(varying_axes(self.x)) == len(varying_axes(self.y)) == 1

    def cells(self, values: NDArray[Any]) -> NDArray[Any]:
        """Values that broadcast against the grid, in its first layer, with the plan's shape."""
        layer = tuple(slice(None) if k in self.axes else 0 for k in range(len(self.grid.shape)))
        return np.broadcast_to(values, self.grid.shape)[layer]


def read_plan(grid: Grid) -> Plan:
    """The plan of a grid on which a disc makes sense."""
    x, y = (_horizontal(grid, role) for role in "xy")
    angles = {_is_angle(grid, str(grid.name_of(role))) for role in "xy"}
    if len(angles) > 1:
        raise InputError("source_diameter needs x and y both in degrees or both in one length unit")
    in_degrees = angles.pop()
    if in_degrees and np.abs(y).max() > 90:
        raise InputError(f"{grid.name_of('y')} is taken for a latitude but exceeds 90: rename it")
    return Plan(grid, x, y, in_degrees)


def varying_axes(values: NDArray[Any]) -> tuple[int, ...]:
    return tuple(axis for axis, length in enumerate(values.shape) if length > 1)


def compact(values: NDArray[Any]) -> Floats:
    """`values` cut to length 1 along each axis where they are constant, as from `meshgrid`."""
    for axis in varying_axes(values):
        first = values.take([0], axis)
        if (values == first).all():
            values = first
    return values.astype(np.float64)


def _horizontal(grid: Grid, role: str) -> Floats:
    coordinate = grid.spatial(role)
    if coordinate is None or coordinate.values.dtype.kind not in "fiu":
        raise InputError("source_diameter needs the cells' x and y: give coords to Plumes")
    values = compact(coordinate.values)
    if not np.isfinite(values).all():
        raise InputError(f"source_diameter needs a finite {grid.name_of(role)} in every cell")
    if values.size == 1:
        raise InputError(
            f"source_diameter needs a horizontal grid, but {grid.name_of(role)} has only one value"
        )
    return values


def _is_angle(grid: Grid, name: str) -> bool:
    units = grid.coordinates[name].units
    if units:
        return units.lower().startswith("deg")
    return bool(re.fullmatch(r"[nrx]?(lon|lat)(s|g|gitude|itude)?", name.lower()))
