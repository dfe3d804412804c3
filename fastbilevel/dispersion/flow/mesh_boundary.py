"""Walls, inflow and outflow on a mesh: from its patches, or else from its fluxes."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import ConvexHull, KDTree

from fastbilevel.dispersion.flow.cells import Boundary, Rows, dots, joined, taken
from fastbilevel.dispersion.flow.mesh_faces import SAME_PLACE, Sides, close_seams, faces_of
from fastbilevel.dispersion.flow.patches import Patch, cannot_honour
from fastbilevel.errors import warn
from fastbilevel.inputs.arrays import Floats
from fastbilevel_kernels.flow.finite_volumes import Faces, interpolate

_GRAZING = 1e-3  # the share of the wind that crosses a patch, below which it is a wall
_GRAZING_IN_CELL = 1e-2  # the same for the wind at a cell's centre
_LEAST_NET_FLOW = 1e-2  # of all that crosses a wall both ways
_STEEPEST_GROUND = 0.5  # the cosine of 60 degrees
_FACES_AT_ONCE = 1 << 10


def faces_and_boundary(
    mesh: Any, centres: Floats, velocity: Floats, patches: list[Patch], up: Floats
) -> tuple[Faces, Boundary]:
    faces, outer = faces_of(mesh, centres)
    faces, outer = _parted_by_baffles(faces, outer, centres, patches)
    found = _patch_faces(outer, centres, patches)
    firsts = np.cumsum([0, *(len(patch.middles) for patch in patches)])
    labels = np.searchsorted(firsts, found, "right") - 1
    names = [patch.name for patch in patches]
    inner = [faces]
    boundary = []
    for k, patch in enumerate(patches):
        sides = outer.take(labels == k)
        if patch.twin is not None:
            twin = [*names, patch.twin].index(patch.twin)
            pairs = _cyclic(patch, sides, outer.take(labels == twin), centres)
            if patch.name < patch.twin:
                inner.append(pairs)
        elif patch.closed:
            boundary.append(_closed(sides, centres, patch.wall))
        elif patch.velocity is None:
            found[labels == k] = -1
        else:
            wind = patch.velocity[found[labels == k] - firsts[k]]
            if patch.wall:
                boundary.append(_wall_with_vents(patch.name, sides, centres, wind))
            else:
                boundary.append(_open_patch(sides, centres, wind))
    seams, unnamed = close_seams(mesh, centres, outer.take(found < 0))
    faces = joined(*inner, seams)
    boundary.append(_by_fluxes(unnamed, faces, centres, velocity, outer.middles, up))
    return faces, joined(*boundary)


def _stacked(vectors: Iterable[Floats]) -> Floats:
    return np.concatenate([np.empty((0, 3)), *vectors])


def _parted_by_baffles(
    faces: Faces, outer: Sides, centres: Floats, patches: list[Patch]
) -> tuple[Faces, Sides]:
    """A patch of no thickness shares its corners with the cells on both sides. Part them."""
    places = _stacked(patch.middles for patch in patches if patch.declared or patch.closed)
    on_outside = _same_place(places, outer.middles, outer.middles - centres[outer.cells])
    places = np.delete(places, on_outside[on_outside >= 0], axis=0)
    if not len(places):
        return faces, outer
    middles = centres[faces.cells[:, 0]] + faces.spokes
    thin = _same_place(places, middles, faces.spokes) >= 0
    fronts = Sides(faces.cells[thin, 0], middles[thin], faces.areas[thin])
    backs = Sides(faces.cells[thin, 1], middles[thin], -faces.areas[thin])
    columns: Any = map(np.concatenate, zip(outer, fronts, backs, strict=True))
    return taken(faces, ~thin), Sides(*columns)


def _patch_faces(outer: Sides, centres: Floats, patches: list[Patch]) -> Rows:
    """For each outer face, its number among the faces of all patches; -1 for none.

    The two sides of a baffle lie in one place, and each takes the patch face that looks its way.
    Where nothing says that such a pair is a boundary, as for an exported fan, it takes none.
    """
    places = _stacked(patch.middles for patch in patches)
    if not len(places) or not len(outer.cells):
        return np.full(len(outer.cells), -1)
    slack = SAME_PLACE * np.linalg.norm(outer.middles - centres[outer.cells], axis=1)
    gaps, nearest = KDTree(places).query(outer.middles, 2, distance_upper_bound=slack.max())
    found = np.where(gaps[:, 0] < slack, nearest[:, 0], -1)
    doubled = np.flatnonzero(gaps[:, 1] < slack)
    areas = _stacked(patch.areas for patch in patches)
    looks_away = doubled[dots(areas[found[doubled]], outer.areas[doubled]) < 0]
    found[looks_away] = nearest[looks_away, 1]
    counts = [len(patch.middles) for patch in patches]
    bounds_mesh = np.repeat([patch.declared or patch.closed for patch in patches], counts)
    if not bounds_mesh.all():
        back_to_back = KDTree(outer.middles).query(outer.middles, [2])[0][:, 0] < slack
        found[back_to_back & ~bounds_mesh[found]] = -1
    return found


def _same_place(places: Floats, middles: Floats, spokes: Floats) -> Rows:
    """For each face, which of `places` is its middle; -1 for none."""
    if not len(places) or not len(middles):
        return np.full(len(middles), -1)
    slack = SAME_PLACE * np.linalg.norm(spokes, axis=1)
    gaps, nearest = KDTree(places).query(middles, distance_upper_bound=slack.max())
    return np.where(gaps < slack, nearest, -1)


def _walls(sides: Sides, centres: Floats) -> Boundary:
    return Boundary.walls(sides.cells, sides.middles - centres[sides.cells], sides.areas)


def _closed(sides: Sides, centres: Floats, is_surface: bool) -> Boundary:
    return _walls(sides, centres)._replace(surface=np.full(len(sides.cells), is_surface))


def _open_patch(sides: Sides, centres: Floats, velocity: Floats) -> Boundary:
    """A patch with its own velocity. It is open as a whole, unless the wind only grazes it."""
    closed = _closed(sides, centres, is_surface=False)
    flow = np.nan_to_num(dots(sides.areas, velocity))
    if np.abs(flow).sum() <= _GRAZING * np.nansum(_full_flow(sides, velocity)):
        return closed
    return closed._replace(open=~closed.open, flow=flow)


def _wall_with_vents(name: str, sides: Sides, centres: Floats, velocity: Floats) -> Boundary:
    """A wall is open at those faces that its velocity crosses, such as those of a vent."""
    walls = _walls(sides, centres)
    flow = np.nan_to_num(dots(sides.areas, velocity))
    is_open = np.abs(flow) > _GRAZING_IN_CELL * _full_flow(sides, velocity)
    flow = np.where(is_open, flow, 0)
    if abs(flow.sum()) < _LEAST_NET_FLOW * np.abs(flow).sum():
        warn(
            f"the wall {name} takes in as much air as it blows out, as a moving wall does, so it "
            "counts as closed: if air does cross it, give it the type patch"
        )
        return walls
    return walls._replace(open=is_open, flow=flow, surface=~is_open)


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
    walls = _walls(sides, centres)
    count = len(centres)
    if not len(sides.cells):
        return walls
    normals = sides.areas / np.linalg.norm(sides.areas, axis=1)[:, None]
    flow = dots(sides.areas, velocity[sides.cells])
    is_open = np.abs(flow) > _GRAZING_IN_CELL * _full_flow(sides, velocity[sides.cells])
    reach = dots(sides.middles, normals) + walls.depths
    on_hull = normals @ up > -_STEEPEST_GROUND  # the mesh's sides and top, and not its buildings
    on_hull[on_hull] = _farthest(outline, normals[on_hull]) <= reach[on_hull]
    is_open &= on_hull
    shares, openings, through = (np.empty(len(faces.cells)) for _ in range(3))
    interpolate(faces, velocity, shares, openings, through)
    shut = np.bincount(faces.cells[:, 0], through, count)
    shut -= np.bincount(faces.cells[:, 1], through, count)
    opened = shut + np.bincount(sides.cells[is_open], flow[is_open], count)
    # A cell that the wind only cuts across balances either way.
    is_open &= np.abs(opened[sides.cells]) < np.maximum(np.abs(shut[sides.cells]), np.abs(flow) / 4)
    is_surface = ~on_hull | (not is_open.any())  # a room has walls all round
    return walls._replace(open=is_open, flow=np.where(is_open, flow, 0), surface=is_surface)


def _farthest(points: Floats, directions: Floats) -> NDArray[Any]:
    """How far `points` reach along each direction."""
    corners = points[ConvexHull(points - points.mean(axis=0)).vertices]
    parts = np.array_split(directions, len(directions) // _FACES_AT_ONCE + 1)
    return np.concatenate([(part @ corners.T).max(axis=1) for part in parts])
