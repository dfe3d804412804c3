"""Where the cells are: one description for rectilinear, curvilinear and unstructured grids."""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fastbilevel.errors import InputError, join_names

_ROLE_BY_NAME = {
    **dict.fromkeys(("x", "lon", "longitude", "easting"), "x"),
    **dict.fromkeys(("y", "lat", "latitude", "northing"), "y"),
    **dict.fromkeys(("z", "height", "altitude", "elevation"), "z"),
}
_NEVER_VERTICAL = re.compile(r"^t$|time|date|hour|wind", re.IGNORECASE)
_ANGLE_NAME = re.compile(r"[nrx]?(lon|lat)(s|g|gitude|itude)?|wind_from", re.IGNORECASE)


@dataclass(frozen=True, eq=False)
class Coordinate:
    """One coordinate of the cell centres.

    `values` has the grid's number of dimensions and broadcasts against it, so a rectilinear axis
    costs only its own length. `role` is "x", "y" or "z" for space, and None otherwise (a time, a
    wind direction). `bounds`, of shape (n, 2), holds the faces of a one-dimensional coordinate.
    `down` marks a vertical coordinate that grows towards the ground, such as pressure.
    """

    values: NDArray[Any]
    role: str | None = None
    units: str | None = None
    bounds: NDArray[np.float64] | None = None
    down: bool = False

    @property
    def axes(self) -> tuple[int, ...]:
        """The grid axes along which this coordinate varies."""
        return varying_axes(self.values)

    @property
    def is_numeric(self) -> bool:
        return self.values.dtype.kind in "fiu"


@dataclass(frozen=True, eq=False)
class Grid:
    """The cells that plumes are given on. An unstructured mesh is a grid of one dimension.

    `volumes`, `ground` and `plan_areas` broadcast against the grid and are given where the
    coordinates alone cannot tell them: each cell's volume, whether it lies in the lowest layer,
    and its area seen from above. `surfaces` is like `ground`, with the cells on roofs as well.
    Volumes are in m3 and areas in m2. `mesh` is the pyvista dataset that the cells came from,
    without its fields, kept so that maps can be written onto it.
    """

    shape: tuple[int, ...]
    dims: tuple[str, ...]
    coordinates: Mapping[str, Coordinate] = field(default_factory=dict)
    volumes: NDArray[np.floating] | None = None
    ground: NDArray[np.bool_] | None = None
    plan_areas: NDArray[np.floating] | None = None
    mesh: Any = None
    surfaces: NDArray[np.bool_] | None = None

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def name_of(self, role: str) -> str | None:
        """The name of the coordinate that serves as "x", "y" or "z"."""
        return next((name for name, c in self.coordinates.items() if c.role == role), None)

    def spatial(self, role: str) -> Coordinate | None:
        """The coordinate that serves as "x", "y" or "z"."""
        name = self.name_of(role)
        return None if name is None else self.coordinates[name]

    def unoriented_axis(self) -> str | None:
        """An axis beside the plan that may be vertical, though no coordinate says which way."""
        x = self.spatial("x")
        y = self.spatial("y")
        if x is None or y is None or self.spatial("z") is not None:
            return None
        for axis, (dim, length) in enumerate(zip(self.dims, self.shape, strict=True)):
            is_labelled = (
                dim in self.coordinates and self.coordinates[dim].values.dtype.kind in "UMm"
            )
            beside_plan = length > 1 and axis not in (*x.axes, *y.axes)
            if beside_plan and not is_labelled and not _NEVER_VERTICAL.search(dim):
                return dim
        return None

    def location(self, index: Sequence[int]) -> dict[str, Any]:
        """The coordinates of one cell by name, x, y and z first."""
        place = {}
        for name, c in self.spatial_first():
            axes = zip(index, c.values.shape, strict=True)
            value = c.values[tuple([k if length > 1 else 0 for k, length in axes])]
            place[name] = float(value) if c.is_numeric else str(value)
        return place

    def spatial_first(self) -> list[tuple[str, Coordinate]]:
        """The coordinates with their names: x, y and z, then the others."""
        return sorted(self.coordinates.items(), key=lambda item: item[1].role or "~")


def role_by_name(name: str) -> str | None:
    """The role that a coordinate's name implies."""
    return _ROLE_BY_NAME.get(name.lower())


def in_degrees(name: str, coordinate: Coordinate) -> bool:
    """Whether a coordinate is an angle, by its units or else by its name."""
    if coordinate.units:
        return coordinate.units.lower().startswith("deg")
    return bool(_ANGLE_NAME.fullmatch(name))


def is_longitude(name: str, coordinate: Coordinate) -> bool:
    return coordinate.role == "x" and in_degrees(name, coordinate)


def mesh_axis(grid: Grid) -> int | None:
    """The axis that lists cells in no spatial order, if there is one."""
    varying = [c.axes for c in grid.coordinates.values() if c.role and c.axes]
    if len(varying) > 1 and all(axes == varying[0] and len(axes) == 1 for axes in varying):
        return varying[0][0]
    return None


def varying_axes(values: NDArray[Any]) -> tuple[int, ...]:
    """The axes along which an array that broadcasts against a grid has more than one value."""
    return tuple([axis for axis, length in enumerate(values.shape) if length > 1])


def along(values: ArrayLike, axis: int, ndim: int) -> NDArray[Any]:
    """Shape one-dimensional values to broadcast along `axis` of a grid."""
    return np.reshape(values, [-1 if k == axis else 1 for k in range(ndim)])


def grid_from_coords(
    shape: tuple[int, ...],
    coords: Mapping[str, ArrayLike] | None = None,
    volumes: ArrayLike | None = None,
) -> Grid:
    """Build a grid from a vector for each axis, in the axes' order, or from a value per cell."""
    dims = ("cell",) if len(shape) == 1 else tuple([f"axis_{axis}" for axis in range(len(shape))])
    coordinates = {}
    if coords:
        arrays = {str(name): np.asarray(values) for name, values in coords.items()}
        if [values.shape for values in arrays.values()] == [(length,) for length in shape]:
            dims = tuple(arrays)
            arrays = {name: along(arrays[name], axis, len(shape)) for axis, name in enumerate(dims)}
        elif any(values.shape != shape for values in arrays.values()):
            found = join_names(f"{name} {values.shape}" for name, values in arrays.items())
            raise InputError(
                f"coords do not fit a grid of shape {shape}: give one vector for each axis, in the "
                f"order of the axes, or arrays of the grid's shape (got {found})"
            )
        coordinates = {name: Coordinate(arrays[name], role_by_name(name)) for name in arrays}
    sizes = None if volumes is None else np.asarray(volumes, dtype=np.float64)
    if sizes is not None and (sizes.shape != shape or not np.all(sizes > 0)):
        raise InputError(f"volumes must be positive and have the grid's shape {shape}")
    return Grid(shape, dims, coordinates, sizes)
