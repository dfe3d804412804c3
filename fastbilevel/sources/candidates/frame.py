"""A grid's cells as boxes in x, y and z, whatever its coordinates are."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from fastbilevel.inputs.arrays import Floats
from fastbilevel.inputs.cell_sizes import Indices, cell_sizes, values_at
from fastbilevel.inputs.geometry import (
    cell_bounds,
    compact,
    in_degrees,
    is_longitude,
    metres_per_unit,
    nearest_turn,
    varying_axes,
)
from fastbilevel.inputs.grid import Coordinate, Grid, along
from fastbilevel.survey.layout import Origin


@dataclass(frozen=True)
class Plan:
    """How the plan's two coordinates are named, how long their units are, and where they lie.

    `origin` places a survey's metres on the Earth; a `geographic` plan is in degrees itself.
    """

    names: tuple[str, str] = ("x", "y")
    metres: tuple[float, float] = (1.0, 1.0)
    geographic: bool = False
    origin: Origin | None = None
    measured: bool = True  # false where indices stand in for coordinates

    def scales(self, place: Floats) -> Floats:
        """Metres per unit of x and of y, near `place`."""
        squeeze = max(np.cos(np.radians(place[1])), 1e-6) if self.geographic else 1.0
        return np.array([self.metres[0] * squeeze, self.metres[1]])

    def offsets(self, points: Floats, place: Floats) -> Floats:
        """Metres east and north of `place`."""
        steps = points[..., :2] - place[:2]
        if self.geographic:
            steps[..., 0] = nearest_turn(steps[..., 0], 0.0)
        return steps * self.scales(place)


@dataclass(frozen=True, eq=False)
class Frame:
    """Where a grid lacks x or y, the index along one of its last axes stands in."""

    grid: Grid
    origin: Origin | None = None

    @cached_property
    def axes(self) -> list[tuple[str, Coordinate]]:
        grid, ndim = self.grid, len(self.grid.shape)
        taken = {axis for c in grid.coordinates.values() for axis in c.axes}
        free = [axis for axis in range(ndim) if axis not in taken]
        found = []
        for role in "xyz":
            name, coordinate = grid.name_of(role), grid.spatial(role)
            if coordinate is None or coordinate.values.dtype.kind not in "fiu":
                values: Any = np.zeros((1,) * ndim)
                if free and role != "z":
                    values = along(np.arange(grid.shape[free[-1]]), free.pop(), ndim)
                name, coordinate = role, Coordinate(values, role)
            found.append((name or role, coordinate))
        return found

    @cached_property
    def plan(self) -> Plan:
        (x_name, x), (y_name, y), _ = self.axes
        metres = (metres_per_unit(x_name, x) or 1.0, metres_per_unit(y_name, y) or 1.0)
        geographic = is_longitude(x_name, x) and in_degrees(y_name, y)
        return Plan((x_name, y_name), metres, geographic, self.origin, bool(self.grid.name_of("x")))

    def boxes(self, cells: Indices) -> tuple[Floats, Floats]:
        """The centres of `cells`, and their half widths in plan. A mesh's count as squares."""
        centres = np.column_stack([values_at(c.values, cells) for _, c in self.axes]).astype(float)
        halves = np.zeros_like(centres)
        if self._halves is None:
            halves[:, :2] = self._plan_sides(cells)[:, None] / 2
        else:
            halves[:, :2] = np.column_stack([values_at(half, cells) for half in self._halves])
        return centres, halves

    @cached_property
    def _halves(self) -> list[Floats] | None:
        """Along x and y, if each follows an axis of their own."""
        lines = [compact(c.values) for _, c in self.axes[:2]]
        axes = [varying_axes(line) for line in lines]
        if len({*axes[0], *axes[1]}) < len(axes[0]) + len(axes[1]):
            return None
        halves = []
        for (name, c), line, own in zip(self.axes[:2], lines, axes, strict=True):
            if len(own) == 1:
                bounds = cell_bounds(name, Coordinate(line, c.role, c.units, c.bounds))
                halves.append(np.diff(bounds).reshape(line.shape) / 2)
            else:
                halves.append(np.zeros((1,) * line.ndim))
        return halves

    def _plan_sides(self, cells: Indices) -> Floats:
        grid, sizes = self.grid, self._areas
        if not sizes.known:  # as if the cells filled their bounding box evenly
            spans = np.array([np.nanmax(c.values) - np.nanmin(c.values) for _, c in self.axes])
            spans = spans[spans > 0]
            return np.full(len(cells[0]), (spans.prod() / grid.size) ** (1 / max(len(spans), 1)))
        z = self.axes[2][1].values
        solid = grid.plan_areas is None and grid.volumes is not None and np.nanmax(z) > np.nanmin(z)
        return sizes.at(cells) ** (1 / 3 if solid else 1 / 2)

    @cached_property
    def _areas(self) -> Any:
        return cell_sizes(self.grid, ground=True)
