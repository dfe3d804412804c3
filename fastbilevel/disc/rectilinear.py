"""Discs on a rectilinear plan, whose cells' faces are known."""

import numpy as np

from fastbilevel.errors import InputError
from fastbilevel.inputs.arrays import Floats
from fastbilevel.inputs.cell_geometry import CellGeometry, cell_centres
from fastbilevel.inputs.earth import METRES_A_DEGREE, parallel_scale
from fastbilevel.inputs.grid import varying_axes
from fastbilevel.inputs.lazy import Box
from fastbilevel_kernels.geometry.disc_sums import rectilinear_sums

_LEAST_BLOCK_SIDE = 64


class RectilinearDiscs:
    """A disc on each cell of the plan, whose `axes` in the grid are those of y and x."""

    def __init__(self, plan: CellGeometry, radius: float) -> None:
        self.axes = (*varying_axes(plan.y), *varying_axes(plan.x))
        self._y = _intervals(plan, "y")
        self._x = _intervals(plan, "x")
        y_radius = radius / METRES_A_DEGREE if plan.in_degrees else radius
        # A disc that covers the grid from any cell need be no larger.
        self._y_radius = min(y_radius, float(np.ptp(self._x) + np.ptp(self._y)))
        self._x_radii = np.full(len(self._y), self._y_radius)
        if plan.in_degrees:
            self._x_radii /= parallel_scale(self._y[:, 1]).clip(1e-6)
        # Blocks several discs across spend little on the cells around them.
        self.block_shape = tuple(
            max(_LEAST_BLOCK_SIDE, int(8 * self._y_radius * len(cells) / np.ptp(cells)))
            for cells in (self._y, self._x)
        )

    def around(self, box: Box) -> Box:
        """The cells that the discs on `box` reach."""
        rows, columns = box
        return (
            _reach(self._y, rows, self._y_radius),
            _reach(self._x, columns, self._x_radii[rows].max()),
        )

    def sums(self, table: Floats, box: Box) -> Floats:
        """Sums by area over the discs on `box`, of a table that covers `around(box)`."""
        rows, columns = box
        all_rows, all_columns = self.around(box)
        out = np.zeros((rows.stop - rows.start, columns.stop - columns.start, *table.shape[2:]))
        rectilinear_sums(
            len(out),
            self._x[all_columns],
            self._y[all_rows],
            self._x_radii[rows],
            self._y_radius,
            (int(rows.start - all_rows.start), int(columns.start - all_columns.start)),
            table.reshape(-1, table[0, 0].size),
            out.reshape(-1, table[0, 0].size),
        )
        return out


def _intervals(plan: CellGeometry, role: str) -> Floats:
    """Lower face, centre and upper face, of shape (cell, 3). A falling axis is mirrored."""
    name, coordinate = plan.line(role)
    centres = cell_centres(name, coordinate)
    steps = np.diff(centres)
    if not (np.all(steps > 0) or np.all(steps < 0)):
        raise InputError(f"source_diameter needs {name} to rise or fall steadily: sort the plumes")
    offsets = plan.bounds(role) - centres[:, None]
    below, above = np.sort(offsets * np.sign(steps[0])).T
    if not np.all((below <= 0) & (above >= 0) & (below < above)):
        raise InputError(f"the bounds of {name} do not enclose its centres: correct or drop them")
    centres = centres * np.sign(steps[0])
    return np.column_stack([centres + below, centres, centres + above])


def _reach(cells: Floats, part: slice, radius: float) -> slice:
    """The cells within `radius` of the centres in `part`. `cells` is from `_intervals`."""
    lower, centres, upper = cells.T
    first = np.searchsorted(upper, centres[part.start] - radius)
    stop = np.searchsorted(lower, centres[part.stop - 1] + radius)
    return slice(min(int(first), part.start), max(int(stop), part.stop))
