"""The shape of a grid's cells and axes. Angles wrap at 360 degrees, wherever their seam lies."""

import re
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fastbilevel.inputs.arrays import Floats
from fastbilevel.inputs.earth import METRES_A_DEGREE as METRES_A_DEGREE
from fastbilevel.inputs.grid import Coordinate, Grid
from fastbilevel.units import quantity_of, size_of

# Of a coordinate's range: values this near differ by rounding, as the centres of mesh cells do.
ROUNDING = 1e-6

_ANGLE_NAME = re.compile(r"[nrx]?(lon|lat)(s|g|gitude|itude)?|wind_from", re.IGNORECASE)


def mesh_axis(grid: Grid) -> int | None:
    """The axis that lists cells in no spatial order, if there is one."""
    varying = [c.axes for c in grid.coordinates.values() if c.role and c.axes]
    if len(varying) > 1 and all(axes == varying[0] and len(axes) == 1 for axes in varying):
        return varying[0][0]
    return None


def varying_axes(values: NDArray[Any]) -> tuple[int, ...]:
    return tuple(axis for axis, length in enumerate(values.shape) if length > 1)


def compact(values: NDArray[Any]) -> Floats:
    """`values` cut to length 1 along each axis where they are constant, as from `meshgrid`."""
    for axis in varying_axes(values):
        first = values.take([0], axis)
        if (values == first).all():
            values = first
    return values.astype(np.float64)


def distinct_levels(values: Floats) -> tuple[NDArray[np.intp], Floats]:
    """The rank of each value among the distinct ones, and their spacing there."""
    distinct = distinct_values(values)
    rank = np.searchsorted(distinct, values, side="right") - 1
    return rank, np.gradient(distinct)[rank] if len(distinct) > 1 else np.ones(len(values))


def distinct_values(values: NDArray[Any]) -> Floats:
    """In ascending order, with one for those that differ by rounding alone."""
    ordered = np.unique(values).astype(np.float64)
    span = np.nanmax(ordered) - np.nanmin(ordered)
    return ordered[np.r_[True, np.diff(ordered) > ROUNDING * span]]


def in_degrees(name: str, coordinate: Coordinate) -> bool:
    """Whether a coordinate is an angle, by its units or else by its name."""
    if coordinate.units:
        return coordinate.units.lower().startswith("deg")
    return bool(_ANGLE_NAME.fullmatch(name))


def is_longitude(name: str, coordinate: Coordinate) -> bool:
    return coordinate.role == "x" and in_degrees(name, coordinate)


def metres_per_unit(name: str, coordinate: Coordinate) -> float | None:
    """The length of a coordinate's unit: a metre if it states none, None if it is no length.

    A degree is one of latitude.
    """
    if in_degrees(name, coordinate):
        return METRES_A_DEGREE
    units = (coordinate.units or "").strip() or "m"
    first_word = units.replace("_", " ").split(" ")[0]  # "m above ground"
    if size := size_of(units, "m"):
        return size
    return size_of(first_word, "m") if quantity_of(first_word) == "length" else None


def nearest_turn(angles: ArrayLike, to: float | NDArray[Any]) -> Floats:
    """`angles` plus the whole turns that bring them within 180 degrees of `to`."""
    values = np.asarray(angles, np.float64)
    return values - 360 * np.round((values - to) / 360)


def without_seam(angles: NDArray[Any]) -> NDArray[Any]:
    """Angles in any order and shape, on the shortest arc that holds them all.

    So 179 and -179 become 179 and 181. Angles that cross no seam are returned as they are.
    """
    span = float(np.nanmax(angles) - np.nanmin(angles))
    if not 180 < span <= 360:
        return angles
    least = float(np.nanmin(angles))
    degrees = np.flatnonzero(np.bincount((angles[~np.isnan(angles)] - least).astype(np.intp)))
    gaps = np.diff(degrees)
    if gaps.max() <= 360 - span + 1:  # the stored seam is the widest gap, within a degree
        return angles
    return np.where(angles < least + degrees[gaps.argmax()] + 1, angles + 360.0, angles)


def cell_centres(name: str, coordinate: Coordinate) -> Floats:
    """The centres along a coordinate's one axis; angles run on across their seam."""
    centres = coordinate.values.ravel().astype(np.float64)
    return np.unwrap(centres, period=360) if in_degrees(name, coordinate) else centres


def cell_bounds(name: str, coordinate: Coordinate) -> Floats:
    """The least and the greatest value of each cell along a coordinate's one axis: shape (n, 2).

    These are the stated bounds, else halfway to the next centres, which may be in any order.
    They lie on the turn of `cell_centres`. A lone cell without bounds has no width.
    """
    centres = cell_centres(name, coordinate)
    if coordinate.bounds is not None and len(coordinate.bounds) == len(centres):
        bounds = np.asarray(coordinate.bounds, np.float64)
        if in_degrees(name, coordinate):
            bounds = nearest_turn(bounds, centres[:, None])
        return np.sort(bounds)
    bounds = np.empty((len(centres), 2))
    order = np.argsort(centres)
    faces = faces_between(centres[order])
    bounds[order, 0] = faces[:-1]
    bounds[order, 1] = faces[1:]
    return bounds


def goes_round(name: str, coordinate: Coordinate) -> bool:
    """Whether the first and the last cell along a longitude are neighbours."""
    if not is_longitude(name, coordinate) or len(coordinate.axes) != 1:
        return False
    widths = np.diff(cell_bounds(name, coordinate))
    return bool(abs(widths.sum() - 360) < widths.min() / 2)


def cell_faces(name: str, coordinate: Coordinate) -> Floats:
    """The n + 1 faces of the cells along an axis that rises or falls steadily, in its order."""
    bounds = cell_bounds(name, coordinate)
    if bounds[-1, 0] < bounds[0, 0]:
        bounds = bounds[:, ::-1]
    return np.append(bounds[:, 0], bounds[-1, 1])


def faces_between(centres: ArrayLike) -> Floats:
    """Faces halfway between ordered centres, and as far beyond the two ends."""
    line = np.asarray(centres, np.float64)
    if len(line) == 1:
        return np.repeat(line, 2)
    inner = (line[:-1] + line[1:]) / 2
    return np.r_[2 * line[0] - inner[0], inner, 2 * line[-1] - inner[-1]]
