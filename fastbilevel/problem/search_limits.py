"""Whether a cell lies on the edge of the searched region, without a pass over the grid."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fastbilevel.inputs.earth import nearest_turn
from fastbilevel.inputs.grid import Coordinate, Grid, in_degrees, is_longitude, mesh_axis
from fastbilevel.inputs.lazy import cell_box, with_item
from fastbilevel.problem.ground import SolidCells, lowest_floor
from fastbilevel.problem.pose import Problem
from fastbilevel.problem.selection import Selection

Index = tuple[int, ...]

# A larger mesh is judged by a sample of its cells.
_MESH_SAMPLE = 1 << 18


class Edge(NamedTuple):
    """`name` reads as in "at the least x". An edge that is not `spatial` ends an extra axis."""

    name: str
    spatial: bool = True


_MASK_EDGE = Edge("the edge of the mask")


def edges_at(problem: Problem, index: Index) -> list[Edge]:
    """The edges that a selected cell touches. The ground and solid walls are no edges."""
    grid = problem.plumes.grid
    vertical = _axis_of_surfaces(problem.selection)
    if vertical is not None and problem.selection.limits is not None:
        problem = replace(problem, selection=problem.selection.limits)  # a step is no edge
    found = []
    for axis in range(len(grid.shape)):
        if axis == mesh_axis(grid):
            found += _mesh_edges(problem, index, axis)
        elif axis != vertical:
            found += _axis_edges(problem, index, axis)
    return list(dict.fromkeys(found))


def edge_notes(subject: str, edges: list[Edge]) -> list[str]:
    """One note for the edges in space, and one for the ends of other axes."""
    notes = []
    if sides := " and ".join(edge.name for edge in edges if edge.spatial):
        notes.append(
            f"{subject} the limit of the searched region ({sides}), so the source may lie "
            "outside: widen the grid, the bounds or the mask"
        )
    if ends := " and ".join(edge.name for edge in edges if not edge.spatial):
        notes.append(f"{subject} {ends}, so the true value may lie outside: widen that range")
    return notes


def searched_dimensions(problem: Problem) -> int:
    """How many coordinates of the source the search has to find."""
    grid = problem.plumes.grid
    selection = problem.selection
    long_axes = [axis for axis, part in enumerate(selection.box) if part.stop - part.start > 1]
    long_axes = [axis for axis in long_axes if axis != _axis_of_surfaces(selection)]
    axis = mesh_axis(grid)
    if axis not in long_axes:
        return len(long_axes)
    sample = _sampled_cells(grid.shape[axis])
    places = [c for c in grid.coordinates.values() if c.role and c.axes]
    free = [c for c in places if not (c.role == "z" and selection.ground)]
    varying = [c for c in free if np.ptp(c.values.ravel()[sample])]
    return len(long_axes) - 1 + len(varying)


def _axis_of_surfaces(selection: Selection) -> int | None:
    """The vertical axis, if the search follows terrain and roofs along it."""
    floor = selection.floor
    return floor.layers.axis if floor and floor.surfaces and floor.layers else None


def _axis_edges(problem: Problem, index: Index, axis: int) -> list[Edge]:
    grid = problem.plumes.grid
    part = problem.selection.box[axis]
    steps = [step for step in (-1, 1) if not _is_selected(problem, _moved(index, axis, step))]
    if len(steps) != 1:  # inside, or in a layer that the user has fixed
        return []
    (step,) = steps
    beyond = _moved(index, axis, step)
    in_grid = 0 <= beyond[axis] < grid.shape[axis]
    if in_grid and _is_solid(problem, beyond):
        return []
    if part.start <= beyond[axis] < part.stop:
        return [_MASK_EDGE]
    name, coordinate = _coordinate_along(grid, index, axis)
    if coordinate is None:
        # Labels have no order, a bare vector may be a mesh, and a bare array is (z, y, x).
        labelled = any(c.axes == (axis,) for c in grid.coordinates.values())
        floor = not grid.coordinates and axis == len(grid.shape) - 3 and beyond[axis] < 0
        if labelled or floor or len(grid.shape) == 1:
            return []
        return [Edge(f"the {'last' if step > 0 else 'first'} cell of axis {axis}")]
    line = _line_through(coordinate.values, grid, index, axis).astype(np.float64)
    if in_degrees(name, coordinate):
        line = np.unwrap(line, period=360)
        if not in_grid and np.ptp(line) + 1.5 * np.abs(np.diff(line)).max() > 360:
            return []
    greatest = bool(line[index[axis]] > line[index[axis] - step])
    if coordinate.role == "z" and greatest == coordinate.down and not in_grid:
        return []
    return [_end_edge(name, coordinate, greatest)]


def _end_edge(name: str, coordinate: Coordinate, greatest: bool) -> Edge:
    if coordinate.role == "z":
        return Edge("the bottom" if greatest == coordinate.down else "the top")
    return Edge(f"the {'greatest' if greatest else 'least'} {name}", coordinate.role is not None)


def _coordinate_along(grid: Grid, index: Index, axis: int) -> tuple[str, Coordinate | None]:
    """The numeric coordinate that `axis` stands for; on a curvilinear grid, the steepest."""
    merits = {}
    for name, c in grid.coordinates.items():
        if not c.is_numeric:
            continue
        spans = [float(np.ptp(_line_through(c.values, grid, index, k))) for k in range(len(index))]
        share = spans[axis] / (sum(spans) or 1)
        if share > 0:
            merits[name] = (c.role is not None, spans[axis] == max(spans), share)
    if not merits:
        return "", None
    name = max(merits, key=lambda name: merits[name])
    return name, grid.coordinates[name]


def _mesh_edges(problem: Problem, index: Index, axis: int) -> list[Edge]:
    """Along an `axis` that lists cells in no order, judged by the offsets of the other centres."""
    grid = problem.plumes.grid
    selection = problem.selection
    cells = np.append(_sampled_cells(grid.shape[axis]), index[axis])

    def sampled(values: Any) -> NDArray[Any]:
        return _line_through(np.asarray(values), grid, index, axis)[cells]

    selected = (selection.box[axis].start <= cells) & (cells < selection.box[axis].stop)
    for mask in selection.masks:
        selected &= sampled(mask).astype(bool)
    places = {name: c for name, c in grid.coordinates.items() if c.role and c.axes}
    offsets = {name: sampled(c.values).astype(np.float64) for name, c in places.items()}
    for name, values in offsets.items():
        turned = nearest_turn(values, values[-1]) if is_longitude(name, places[name]) else values
        offsets[name] = turned - values[-1]
    eligible = np.ones(len(cells), bool)
    if selection.ground and (vertical := grid.name_of("z")) in places:
        del offsets[vertical]
        eligible = sampled((selection.floor or lowest_floor(grid)).cells)
    distances = np.sqrt(sum(offset**2 for offset in offsets.values()))
    others = np.flatnonzero(eligible & (distances > 0))
    if not others.size:
        return []
    count = min(2 * len(offsets), len(others))
    neighbours = others[np.argpartition(distances[others], count - 1)[:count]]
    # The centres of an irregular mesh's outermost cells do not lie in one plane.
    slack = 0.5 * distances[neighbours].min()

    found = []
    excluded = ~selected[neighbours]
    for name, offset in offsets.items():
        ends = [sign for sign in (-1, 1) if not (sign * offset[selected] > slack).any()]
        if len(ends) == 2:  # a layer that the user has fixed
            excluded &= np.abs(offset[neighbours]) <= slack
        if len(ends) == 1:
            edge = _end_edge(name, places[name], ends[0] > 0)
            if edge.name != "the bottom" or (ends[0] * offset > slack).any():
                found.append(edge)
    excluded_cells = (with_item(index, axis, int(cell)) for cell in cells[neighbours[excluded]])
    if not found and any(not _is_solid(problem, cell) for cell in excluded_cells):
        found.append(_MASK_EDGE)
    return found


def _sampled_cells(count: int) -> NDArray[np.intp]:
    if count <= _MESH_SAMPLE:
        return np.arange(count)
    return np.sort(np.random.default_rng(0).integers(count, size=_MESH_SAMPLE))


def _line_through(values: NDArray[Any], grid: Grid, index: Index, axis: int) -> NDArray[Any]:
    """A view of `values` along `axis`, through the cell."""
    return np.broadcast_to(values, grid.shape)[with_item(index, axis, slice(None))]


def _moved(index: Index, axis: int, step: int) -> Index:
    return with_item(index, axis, index[axis] + step)


def _is_selected(problem: Problem, index: Index) -> bool:
    selection = problem.selection
    if not all(part.start <= k < part.stop for part, k in zip(selection.box, index, strict=True)):
        return False
    allowed = selection.allowed(cell_box(index))
    return allowed is None or bool(allowed.all())


def _is_solid(problem: Problem, index: Index) -> bool:
    return bool(SolidCells.of(problem.plumes, int(problem.rows[0])).read(cell_box(index)).item())
