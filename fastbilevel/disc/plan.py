"""Whether a disc makes sense on a grid."""

import math

import numpy as np

from fastbilevel.errors import InputError
from fastbilevel.inputs.cell_geometry import CellGeometry
from fastbilevel.inputs.geometry import in_degrees
from fastbilevel.inputs.grid import Grid


def check_diameter(grid: Grid, diameter: float) -> None:
    """A disc that is wider than the grid fits alike everywhere, after a long search."""
    cells = checked_geometry(grid, diameter)
    if diameter > cells.diagonal:
        unit = "m" if cells.in_degrees else cells.coordinates["x"][1].units
        raise InputError(
            f"source_diameter is {diameter:g}, but the whole grid is {cells.diagonal:.4g} "
            f"{unit + ' ' if unit else ''}across: give it in the grid's unit, or widen the grid"
        )


def checked_geometry(grid: Grid, diameter: float) -> CellGeometry:
    """The cells of a grid that has a horizontal plan."""
    if not 0 < diameter < math.inf:
        raise InputError(f"source_diameter must be a positive number, not {diameter!r}")
    cells = CellGeometry(grid)
    for role, name, values in zip("xy", cells.names, (cells.x, cells.y), strict=True):
        if cells.coordinates[role][1] is not grid.spatial(role):
            raise InputError("source_diameter needs the cells' x and y: give coords to Plumes")
        if not np.isfinite(values).all():
            raise InputError(f"source_diameter needs a finite {name} in every cell")
        if values.size == 1:
            raise InputError(
                f"source_diameter needs a horizontal grid, but {name} has only one value"
            )
    if in_degrees(*cells.coordinates["x"]) != in_degrees(*cells.coordinates["y"]):
        raise InputError("source_diameter needs x and y both in degrees or both in one length unit")
    if cells.in_degrees and np.abs(cells.y).max() > 90:
        raise InputError(f"{cells.names[1]} is taken for a latitude but exceeds 90: rename it")
    if len(cells.plan_axes) != 2 and not np.isfinite(cells.coordinates["z"][1].values).all():
        raise InputError("source_diameter needs a finite height in every cell")
    return cells
