"""The shape of a grid's cells and axes."""

from fastbilevel.inputs.grid import Coordinate, Grid


def mesh_axis(grid: Grid) -> int | None:
    """The axis that lists cells in no spatial order, if there is one."""
    varying = [c.axes for c in grid.coordinates.values() if c.role and c.axes]
    if len(varying) > 1 and all(axes == varying[0] and len(axes) == 1 for axes in varying):
        return varying[0][0]
    return None


def in_degrees(name: str, coordinate: Coordinate) -> bool:
    """Whether a coordinate is an angle, by its units or else by its name."""
    if coordinate.units:
        return coordinate.units.lower().startswith("deg")
    return name.lower() in ("lon", "longitude", "lat", "latitude", "wind_from")
