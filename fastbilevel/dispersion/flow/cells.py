"""A flow as cells of air and the faces between them, whatever grid or mesh it came on."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from fastbilevel.errors import InputError, join_names, warn
from fastbilevel.inputs.arrays import Floats
from fastbilevel.inputs.grid import Grid
from fastbilevel_kernels.flow.finite_volumes import Faces, Links, interpolate, link_cells

Rows = NDArray[np.integer]

NO_CELL = -1
STEEPEST_FLOOR = 0.5  # the cosine of 60 degrees; a steeper surface is a wall


class Boundary(NamedTuple):
    """Faces with air on one side. `areas` point outwards, and `flow` (m3/s) is positive outwards.

    `depths` are their distances from their cells' centres. Walls are not `open`. Gas can settle
    on a `surface`, which a plane of symmetry or a lid is not.
    """

    cells: Rows
    areas: Floats
    depths: Floats
    open: NDArray[np.bool_]
    flow: Floats
    surface: NDArray[np.bool_]

    @classmethod
    def walls(cls, cells: Rows, spokes: Floats, areas: Floats) -> "Boundary":
        """Closed faces, whose centres lie at `spokes` from those of their cells."""
        sizes = np.linalg.norm(areas, axis=1)
        depths = np.abs(dots(spokes, areas)) / sizes
        depths = np.maximum(depths, 1e-3 * np.linalg.norm(spokes, axis=1))
        is_open = np.zeros(len(cells), bool)
        return cls(cells, areas, depths, is_open, np.zeros(len(cells)), ~is_open)


Table = TypeVar("Table", Faces, Boundary)


@dataclass(frozen=True, eq=False)
class Flow:
    """Faces name their cells by row, and `cells` holds each row's flat index in `grid`.

    Rows run roughly downwind, so that one sweep of the solver carries gas across the grid.
    `periodic` names the cyclic patches, whose faces are among `faces`.
    """

    grid: Grid
    cells: Rows
    velocity: Floats
    diffusivity: Floats
    faces: Faces
    boundary: Boundary
    periodic: tuple[str, ...] = ()


def dots(a: Floats, b: Floats) -> Floats:
    """The scalar product of each pair of rows."""
    return np.einsum("ij,ij->i", a, b)


def face_flows(faces: Faces, velocity: Floats) -> tuple[Floats, Floats, Floats]:
    """Each face's share of the way to the neighbour, area over distance in m, and flow in m3/s."""
    shares, openings, through = (np.empty(len(faces.cells)) for _ in range(3))
    interpolate(faces, velocity, shares, openings, through)
    return shares, openings, through


def net_outflow(faces: Faces, through: Floats, count: int) -> Floats:
    """What leaves each of `count` cells by the flow `through` its inner faces, in m3/s."""
    owners, neighbours = faces.cells.T
    return np.asarray(np.bincount(owners, through, count) - np.bincount(neighbours, through, count))


def pocket_numbers(links: Links) -> Rows:
    """For each row a number that it shares with all rows to which air connects it."""
    count = len(links.starts) - 1
    entries = (np.ones(len(links.columns)), links.columns, links.starts)
    graph = sparse.csr_array(entries, (count, count))
    return np.asarray(connected_components(graph, directed=False)[1])


def take_faces(table: Table, which: NDArray[Any]) -> Table:
    columns: list[Any] = [column[which] for column in table]
    return type(table)(*columns)


def join_faces(*tables: Table) -> Table:
    return type(tables[0])(*map(np.concatenate, zip(*tables, strict=True)))


def _walls_of(faces: Faces) -> Boundary:
    """Both sides of `faces`, closed."""
    return join_faces(
        Boundary.walls(faces.cells[:, 0], faces.spokes, faces.areas),
        Boundary.walls(faces.cells[:, 1], faces.spokes - faces.offsets, -faces.areas),
    )


def in_row_order(flow: Flow, order: Rows) -> Flow:
    """The flow in the rows `order`. The other cells turn solid."""
    rows = np.full(len(flow.cells), NO_CELL, np.int32)
    rows[order] = np.arange(len(order))
    pairs = rows[flow.faces.cells]
    lowest = np.minimum(*pairs.T)
    inner = np.argsort(lowest, kind="stable")[np.count_nonzero(lowest == NO_CELL) :]
    boundary = join_faces(flow.boundary, _walls_of(take_faces(flow.faces, lowest == NO_CELL)))
    boundary = boundary._replace(cells=rows[boundary.cells])
    return replace(
        flow,
        cells=flow.cells[order],
        velocity=flow.velocity[order],
        diffusivity=flow.diffusivity[order],
        faces=take_faces(flow.faces._replace(cells=pairs), inner),
        boundary=take_faces(boundary, boundary.cells != NO_CELL),
    )


def ventilated_part(flow: Flow, losing: NDArray[np.bool_]) -> tuple[Flow, Links]:
    """The part of the flow that gas can leave, and the links between its cells.

    That is each pocket that the wind blows through, or that holds one of the `losing` rows.
    """
    boundary = flow.boundary
    links = _links(flow)
    pockets = pocket_numbers(links)
    entered = pockets[boundary.cells[boundary.flow < 0]]
    left = pockets[boundary.cells[boundary.flow > 0]]
    is_ventilated = np.isin(pockets, np.intersect1d(entered, left))
    is_ventilated |= np.isin(pockets, pockets[losing])
    if flow.periodic and not is_ventilated.any():
        raise InputError(
            f"the wind only circles through the cyclic patches {join_names(flow.periodic)}, so a "
            "release has no steady plume: give the case an inlet and an outlet, or give decay or "
            "deposition"
        )
    if not is_ventilated.any():
        raise InputError(
            "no wind blows through the grid, so a release has no steady plume: air must enter "
            "and leave by the sides or the top, or give decay or deposition"
        )
    if is_ventilated.all():
        return flow, links
    warn(
        f"{np.count_nonzero(~is_ventilated)} cells are sealed off from the wind and count as solid"
    )
    flow = in_row_order(flow, np.flatnonzero(is_ventilated))
    return flow, _links(flow)


def _links(flow: Flow) -> Links:
    lengths = np.bincount(flow.faces.cells.ravel(), minlength=len(flow.cells)) + 1
    # Unsigned indices spare the kernels Numba's test for negative ones.
    starts = np.r_[0, np.cumsum(lengths)].astype(np.uint32)
    links = Links(starts, np.empty(starts[-1], np.uint32), np.zeros(starts[-1], np.uint32))
    link_cells(flow.faces.cells, links, starts.copy())
    return links
