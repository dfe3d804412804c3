"""Walls, inflow and outflow on a mesh: from its patches, or else from its fluxes."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import ConvexHull, KDTree

from fastbilevel.dispersion.flow.cells import Boundary, Rows, dots, joined, taken, walls_of
from fastbilevel.dispersion.flow.mesh_faces import SAME_PLACE, Sides, close_seams, faces_of
from fastbilevel.dispersion.flow.patches import Patch, cannot_honour
from fastbilevel.inputs.arrays import Floats
from fastbilevel_kernels.flow.finite_volumes import Faces, interpolate

_GRAZING = 1e-3  # the share of the wind that crosses a patch, below which it is a wall
_GRAZING_IN_CELL = 1e-2  # the same for the wind at a cell's centre
_STEEPEST_GROUND = 0.5  # the cosine of 60 degrees
_FACES_AT_ONCE = 1 << 10


def faces_and_boundary(
    mesh: Any, centres: Floats, velocity: Floats, patches: list[Patch], up: Floats
) -> tuple[Faces, Boundary]:
    faces, outer = faces_of(mesh, centres)
    places = np.concatenate([np.empty((0, 3)), *(patch.middles for patch in patches)])
    found = _same_place(places, outer.middles, outer.middles - centres[outer.cells])
    firsts = np.cumsum([0, *(len(patch.middles) for patch in patches)])
    labels = np.searchsorted(firsts, found, "right") - 1
    inner, boundary = [faces], []
    for k, patch in enumerate(patches):
        sides = outer.take(labels == k)
        if patch.twin is not None:
            twin = [other.name for other in patches] + [patch.twin]
            pairs = _cyclic(patch, sides, outer.take(labels == twin.index(patch.twin)), centres)
            inner += [pairs] if patch.name < patch.twin else []
        elif patch.closed:
            boundary.append(_walls(sides, centres))
        elif patch.velocity is not None:
            boundary.append(_blown(sides, centres, patch.velocity[found[labels == k] - firsts[k]]))
        else:
            found[labels == k] = -1
    # A wall of no thickness shares its corners with the cells on both sides.
    closed = np.repeat([patch.closed for patch in patches], np.diff(firsts)).astype(bool)
    closed[found[found >= 0]] = False
    if closed.any():
        thin = _same_place(places[closed], centres[faces.cells[:, 0]] + faces.spokes, faces.spokes)
        boundary.append(walls_of(taken(faces, thin >= 0)))
        inner[0] = taken(faces, thin < 0)
    seams, unnamed = close_seams(mesh, centres, outer.take(found < 0))
    faces = joined(*inner, seams)
    boundary.append(_by_fluxes(unnamed, faces, centres, velocity, outer.middles, up))
    return faces, joined(*boundary)


def _same_place(places: Floats, middles: Floats, spokes: Floats) -> Rows:
    """For each face, which of `places` is its middle; -1 for none."""
    if not len(places) or not len(middles):
        return np.full(len(middles), -1)
    slack = SAME_PLACE * np.linalg.norm(spokes, axis=1)
    gaps, nearest = KDTree(places).query(middles, distance_upper_bound=slack.max())
    return np.where(gaps < slack, nearest, -1)


def _walls(sides: Sides, centres: Floats) -> Boundary:
    return Boundary.walls(sides.cells, sides.middles - centres[sides.cells], sides.areas)


def _blown(sides: Sides, centres: Floats, velocity: Floats) -> Boundary:
    """A patch with its own velocity."""
    walls, flow = _walls(sides, centres), np.nan_to_num(dots(sides.areas, velocity))
    if np.abs(flow).sum() <= _GRAZING * np.nansum(_full_flow(sides, velocity)):
        return walls
    return walls._replace(open=~walls.open, flow=flow)


def _full_flow(sides: Sides, velocity: Floats) -> Floats:
    """The flow through each face if the wind met it squarely."""
    return np.sqrt(dots(sides.areas, sides.areas) * dots(velocity, velocity))


def _cyclic(patch: Patch, sides: Sides, twin: Sides, centres: Floats) -> Faces:
    if len(sides.cells) != len(patch.middles) or len(twin.cells) != len(patch.middles):
        raise cannot_honour(patch.name, f"its faces do not pair with those of {patch.twin}")
    shift = sides.middles.mean(axis=0) - twin.middles.mean(axis=0)
    partners = _same_place(
        twin.middles + shift, sides.middles, sides.middles - centres[sides.cells]
    )
    twin = twin.take(partners)
    if (partners < 0).any() or (dots(sides.areas, twin.areas) >= 0).any():
        raise cannot_honour(patch.name, f"it does not match {patch.twin} by a shift")
    return taken(sides.joined_to(twin.cells, centres, shift), sides.cells != twin.cells)


def _by_fluxes(
    sides: Sides, faces: Faces, centres: Floats, velocity: Floats, outline: Floats, up: Floats
) -> Boundary:
    """Open the faces on the mesh's sides and top whose flow helps to balance their cells."""
    walls, count = _walls(sides, centres), len(centres)
    if not len(sides.cells):
        return walls
    normals = sides.areas / np.linalg.norm(sides.areas, axis=1)[:, None]
    flow = dots(sides.areas, velocity[sides.cells])
    is_open = np.abs(flow) > _GRAZING_IN_CELL * _full_flow(sides, velocity[sides.cells])
    is_open &= normals @ up > -_STEEPEST_GROUND
    reach = dots(sides.middles, normals) + walls.depths
    is_open[is_open] = _farthest(outline, normals[is_open]) <= reach[is_open]
    shares, openings, through = (np.empty(len(faces.cells)) for _ in range(3))
    interpolate(faces, velocity, shares, openings, through)
    shut = np.bincount(faces.cells[:, 0], through, count)
    shut -= np.bincount(faces.cells[:, 1], through, count)
    opened = shut + np.bincount(sides.cells[is_open], flow[is_open], count)
    # A cell that the wind only cuts across balances either way.
    is_open &= np.abs(opened[sides.cells]) < np.maximum(np.abs(shut[sides.cells]), np.abs(flow) / 4)
    return walls._replace(open=is_open, flow=np.where(is_open, flow, 0))


def _farthest(points: Floats, directions: Floats) -> NDArray[Any]:
    """How far `points` reach along each direction."""
    corners = points[ConvexHull(points - points.mean(axis=0)).vertices]
    parts = np.array_split(directions, len(directions) // _FACES_AT_ONCE + 1)
    return np.concatenate([(part @ corners.T).max(axis=1) for part in parts])
