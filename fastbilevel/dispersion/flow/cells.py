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
from fastbilevel_kernels.flow.finite_volumes import Faces, Links, link_cells

Rows = NDArray[np.integer]

NO_CELL = -1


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


def taken(table: Table, which: NDArray[Any]) -> Table:
    columns: list[Any] = [column[which] for column in table]
    return type(table)(*columns)


def joined(*tables: Table) -> Table:
    return type(tables[0])(*map(np.concatenate, zip(*tables, strict=True)))


def walls_of(faces: Faces) -> Boundary:
    """Both sides of `faces`, closed."""
    return joined(
        Boundary.walls(faces.cells[:, 0], faces.spokes, faces.areas),
        Boundary.walls(faces.cells[:, 1], faces.spokes - faces.offsets, -faces.areas),
    )


def renumbered(flow: Flow, order: Rows) -> Flow:
    """The flow in the rows `order`. The other cells turn solid."""
    rows = np.full(len(flow.cells), NO_CELL, np.int32)
    rows[order] = np.arange(len(order))
    pairs = rows[flow.faces.cells]
    lowest = np.minimum(*pairs.T)
    inner = np.argsort(lowest, kind="stable")[np.count_nonzero(lowest == NO_CELL) :]
    boundary = joined(flow.boundary, walls_of(taken(flow.faces, lowest == NO_CELL)))
    boundary = boundary._replace(cells=rows[boundary.cells])
    return replace(
        flow,
        cells=flow.cells[order],
        velocity=flow.velocity[order],
        diffusivity=flow.diffusivity[order],
        faces=taken(flow.faces._replace(cells=pairs), inner),
        boundary=taken(boundary, boundary.cells != NO_CELL),
    )


def aired(flow: Flow, losing: NDArray[np.bool_] | None = None) -> tuple[Flow, Links]:
    """The part of the flow that gas can leave, and the links between its cells.

    That is each pocket that the wind blows through, or that holds one of the `losing` rows.
    """
    count = len(flow.cells)
    boundary = flow.boundary
    links = _links(flow)
    graph = sparse.csr_array(
        (np.ones(len(links.columns)), links.columns, links.starts), [count] * 2
    )
    pockets = connected_components(graph, directed=False)[1]
    entered, left = (pockets[boundary.cells[sign * boundary.flow > 0]] for sign in (-1, 1))
    is_aired = np.isin(pockets, np.intersect1d(entered, left))
    if losing is not None:
        is_aired |= np.isin(pockets, pockets[losing])
    if flow.periodic and not is_aired.any():
        raise InputError(
            f"the wind only circles through the cyclic patches {join_names(flow.periodic)}, so a "
            "release has no steady plume: give the case an inlet and an outlet, or give decay or "
            "deposition"
        )
    if not is_aired.any():
        raise InputError(
            "no wind blows through the grid, so a release has no steady plume: air must enter "
            "and leave by the sides or the top, or give decay or deposition"
        )
    if is_aired.all():
        return flow, links
    warn(f"{np.count_nonzero(~is_aired)} cells are sealed off from the wind and count as solid")
    flow = renumbered(flow, np.flatnonzero(is_aired))
    return flow, _links(flow)


def _links(flow: Flow) -> Links:
    lengths = np.bincount(flow.faces.cells.ravel(), minlength=len(flow.cells)) + 1
    # Unsigned indices spare the kernels Numba's test for negative ones.
    starts = np.r_[0, np.cumsum(lengths)].astype(np.uint32)
    links = Links(starts, np.empty(starts[-1], np.uint32), np.zeros(starts[-1], np.uint32))
    link_cells(flow.faces.cells, links, starts.copy())
    return links
