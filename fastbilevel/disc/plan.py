"""A grid seen from above: the axes along which x and y vary."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fastbilevel.errors import InputError
from fastbilevel.inputs.arrays import Floats
from fastbilevel.inputs.geometry import (
    METRES_A_DEGREE,
    compact,
    in_degrees,
    varying_axes,
    without_seam,
)
from fastbilevel.inputs.grid import Grid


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

    @property
    def diagonal(self) -> float:
        """Of the box around the centres, in the unit of a disc's diameter."""
        if not self.in_degrees:
            return math.hypot(np.ptp(self.x), np.ptp(self.y))
        widest = np.cos(np.radians(self.y)).max() * np.ptp(without_seam(self.x))
        return METRES_A_DEGREE * math.hypot(widest, np.ptp(self.y))

    def cells(self, values: NDArray[Any]) -> NDArray[Any]:
        """Values that broadcast against the grid, in its first layer, with the plan's shape."""
        layer = tuple(slice(None) if k in self.axes else 0 for k in range(len(self.grid.shape)))
        return np.broadcast_to(values, self.grid.shape)[layer]


def read_plan(grid: Grid) -> Plan:
    """The plan of a grid on which a disc makes sense."""
    x, y = (_horizontal(grid, role) for role in "xy")
    names = (str(grid.name_of(role)) for role in "xy")
    angles = {in_degrees(name, grid.coordinates[name]) for name in names}
    if len(angles) > 1:
        raise InputError("source_diameter needs x and y both in degrees or both in one length unit")
    angular = angles.pop()
    if angular and np.abs(y).max() > 90:
        raise InputError(f"{grid.name_of('y')} is taken for a latitude but exceeds 90: rename it")
    return Plan(grid, x, y, angular)


def check_diameter(grid: Grid, diameter: float) -> None:
    """A disc that is wider than the grid fits alike everywhere, after a long search."""
    plan = read_plan(grid)
    if diameter > plan.diagonal:
        unit = "m" if plan.in_degrees else grid.coordinates[str(grid.name_of("x"))].units
        raise InputError(
            f"source_diameter is {diameter:g}, but the whole grid is {plan.diagonal:.4g} "
            f"{unit + ' ' if unit else ''}across: give it in the grid's unit, or widen the grid"
        )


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
