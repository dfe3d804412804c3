"""The finite-volume matrices of advection and diffusion, transposed."""

import math
from concurrent.futures import Executor
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fastbilevel.dispersion.flow.cells import Flow, face_flows, net_outflow, pocket_numbers
from fastbilevel.dispersion.flow.linear_solver import LinearSolver, NoConvergenceError
from fastbilevel.dispersion.flow.multigrid import Multigrid
from fastbilevel.errors import InputError
from fastbilevel.inputs.arrays import Floats
from fastbilevel_kernels.flow import finite_volumes
from fastbilevel_kernels.flow.finite_volumes import Links
from fastbilevel_kernels.flow.krylov import Matrix
from fastbilevel_kernels.flow.multigrid import Level

# Undershoot leaves holes at a plume's edge, and one hole can veto the true source.
FLOOR = 0.5  # of the monotone scheme's value, below which that of second order is not believed
_DIVERGENCE_TOLERANCE = 1e-10  # of the air that flows through the faces
_MOST_ENTRIES = 2**32 - 1


class Scheme(NamedTuple):
    """Each matrix is the transpose of that which takes concentrations to each cell's net loss.

    `multigrid` belongs to the M-matrix `monotone`. `outflow` is the air that leaves the grid from
    each cell, in m3/s.
    """

    monotone: Level
    second_order: Matrix | None
    multigrid: Multigrid
    outflow: Floats


def discretise(
    flow: Flow, links: Links, losses: Floats, second_order: bool, pool: Executor
) -> Scheme:
    """The value on a face blends central interpolation with extrapolation from upwind.

    Both are linear and of second order. The central share is that of the exponential scheme: all
    of it where diffusion rules, and never so much that wiggles run upwind. Leaving out what the
    cells' gradients add gives an M-matrix. `losses` is the air that each cell clears, in m3/s.
    """
    count = len(flow.faces.cells)
    shares, openings, through = face_flows(flow.faces, flow.velocity)
    gradients = pool.submit(_gradient_weights, flow, links, shares) if second_order else None
    outflow = pool.submit(
        _remove_divergence, flow, links, openings, through, bool(losses.any())
    ).result()
    passed = np.empty(2 * count)
    added = np.empty(count)
    vectors = np.empty((2 * count, 3))
    parts = (passed, added, vectors)
    finite_volumes.face_fluxes(flow.faces, shares, openings, through, flow.diffusivity, parts)
    monotone = _two_point_matrix(links, passed, outflow + losses)
    multigrid = pool.submit(Multigrid, monotone)
    if gradients is None:
        return Scheme(monotone, None, multigrid.result(), outflow)
    sharp = pool.submit(
        _second_order_matrix, links, monotone, through, passed, (added, vectors, gradients.result())
    )
    return Scheme(monotone, sharp.result(), multigrid.result(), outflow)


def _remove_divergence(
    flow: Flow, links: Links, openings: Floats, through: Floats, has_losses: bool
) -> Floats:
    """Make the least change to the flow `through` the faces that conserves air.

    The change is the gradient of a potential that is zero on the open boundary. Returns what
    then flows out of the grid from each cell.
    """
    count = len(flow.cells)
    boundary = flow.boundary
    owners, neighbours = flow.faces.cells.T
    outwards = boundary.flow
    excess = net_outflow(flow.faces, through, count) + np.bincount(boundary.cells, outwards, count)
    allowed = _DIVERGENCE_TOLERANCE * math.hypot(np.linalg.norm(outwards), np.linalg.norm(through))
    if (found := float(np.linalg.norm(excess))) > allowed:
        exits = np.where(boundary.open, np.linalg.norm(boundary.areas, axis=1) / boundary.depths, 0)
        held = np.bincount(boundary.cells, exits, count).astype(np.float64)
        if has_losses:
            held[_one_cell_of_each_room(links, held > 0)] = openings.mean()
        laplacian = _two_point_matrix(links, openings.repeat(2), held)
        solver = LinearSolver(laplacian[:3], Multigrid(laplacian))
        try:
            potential = solver.solve(excess, allowed / found)
        except NoConvergenceError as error:
            raise InputError(
                "the solve that removes the wind's divergence did not converge: look for badly "
                "shaped cells"
            ) from error
        through -= openings * (potential[owners] - potential[neighbours])
        outwards = outwards - exits * potential[boundary.cells]
    return np.bincount(boundary.cells, np.maximum(outwards, 0), count).astype(np.float64)


def _one_cell_of_each_room(links: Links, is_open: NDArray[np.bool_]) -> NDArray[np.intp]:
    """With no open face the potential is free up to a constant, so one cell holds it at 0."""
    rooms = pocket_numbers(links)
    names, firsts = np.unique(rooms, return_index=True)
    return firsts[~np.isin(names, rooms[is_open])]


def _two_point_matrix(links: Links, passed: Floats, lost: NDArray[Any]) -> Level:
    """From what each side of a face passes on, and what each cell loses besides, in m3/s."""
    values = np.empty(len(links.columns))
    mirrored = np.empty(len(links.columns))
    finite_volumes.two_point(links, passed, lost, values, mirrored)
    return links.starts, links.columns, values, mirrored


def _gradient_weights(flow: Flow, links: Links, shares: Floats) -> Floats:
    boundary = flow.boundary
    walls = np.zeros((len(flow.cells), 3, 3))
    reach = boundary.areas * (boundary.depths / np.linalg.norm(boundary.areas, axis=1))[:, None]
    np.add.at(walls, boundary.cells, reach[:, :, None] * boundary.areas[:, None, :])
    gradients = np.empty((2 * len(shares), 3))
    finite_volumes.fit_gradients(flow.faces, links, shares, walls.reshape(-1, 3), gradients)
    return gradients


def _second_order_matrix(
    links: Links,
    monotone: Level,
    through: Floats,
    passed: Floats,
    parts: tuple[Floats, Floats, Floats],
) -> Matrix:
    """The second-order matrix, which also links the neighbours of neighbours."""
    count = len(links.starts) - 1
    finite_volumes.limit(links, through, passed, monotone[2], parts)
    sides = np.diff(links.starts).astype(np.int64) - 1
    room = count + int(sides @ sides)  # memory that is never written costs nothing
    if room > _MOST_ENTRIES:
        raise InputError(f"{count:,} cells are too many for one matrix: coarsen or cut the wind")
    starts = np.empty_like(links.starts)
    columns = np.empty(room, np.uint32)
    matrix = starts, columns, np.empty(room)
    finite_volumes.second_order(links, monotone[2], parts, matrix, np.full(count, -1))
    return starts, columns[: starts[-1]], matrix[2][: starts[-1]]
