"""Walls, inflow and outflow on a mesh: from its patches, or else from its fluxes.

Patches are the named parts of the boundary. OpenFOAM's files also tell of what kind each is.
"""

import re
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import ConvexHull, KDTree

from fastbilevel.dispersion.flow.cells import (
    STEEPEST_FLOOR,
    Boundary,
    Rows,
    dots,
    face_flows,
    join_faces,
    net_outflow,
    take_faces,
)
from fastbilevel.dispersion.flow.mesh_faces import (
    SAME_PLACE,
    Sides,
    close_seams,
    faces_of,
    measure_polygons,
)
from fastbilevel.errors import InputError, warn
from fastbilevel.inputs.arrays import Floats
from fastbilevel.io.plumes.meshes import corners_of
from fastbilevel.io.plumes.openfoam import Case
from fastbilevel.io.plumes.openfoam_fields import Entry, entries_in, start_of
from fastbilevel_kernels.flow.finite_volumes import Faces

_GRAZING = 1e-3  # the share of the wind that crosses a patch, below which it is a wall
_GRAZING_IN_CELL = 1e-2  # the same for the wind at a cell's centre
_LEAST_NET_FLOW = 1e-2  # of all that crosses a wall both ways
_FACES_AT_ONCE = 1 << 10

# Types of patches, and of the velocity's conditions on them.
_WALL = re.compile(r"wall|.*Wall")
_NO_SURFACE = re.compile(r"symmetry(Plane)?|empty|wedge|slip")
_HOLDS_THE_AIR = re.compile(r"(no|partial|fixedNormal)Slip|(moving|rotating|translating)\w*Wall\w*")
_PAIRED = re.compile(r"cyclic(Slip)?")
_COUPLED = re.compile(r".*([cC]yclic|overset).*")


@dataclass(frozen=True, eq=False)
class Patch:
    """The centroids of its faces, and their area vectors.

    `velocity` is None where the file has none. No air crosses a `closed` patch. A `wall` is a
    solid surface, though air may be blown through it. `twin` names the other half of a cyclic
    pair. A patch is `declared` if the file says that it bounds the mesh, as a slice does not.
    """

    name: str
    middles: Floats
    areas: Floats
    velocity: Floats | None
    closed: bool = False
    wall: bool = False
    twin: str | None = None
    declared: bool = False


def patch_from(name: str, surface: Any, velocity: Floats | None) -> Patch:
    """Where nothing else is known, a patch on which the air stands still is a wall."""
    corners, starts = corners_of(surface.cast_to_unstructured_grid().GetCells())
    points = np.asarray(surface.points, np.float64)
    middles, areas = measure_polygons(points, corners, starts[:-1], np.diff(starts))
    still = velocity is not None and not velocity.any()
    return Patch(name, middles, areas, velocity, closed=still, wall=still)


def with_conditions(patches: list[Patch], case: Case, velocity: str) -> list[Patch]:
    """Add the patches' types and the velocity's conditions, both of which VTK leaves out."""
    types = _patch_types(case)
    field = start_of(case.folders[0] / velocity, -1)
    conditions = entries_in(field[field.rfind(b"boundaryField") :])

    def with_condition(patch: Patch) -> Patch:
        if patch.name not in types:
            raise InputError(
                f"cannot tell the type of the patch {patch.name} from "
                f"{case.mesh_folders[0] / 'boundary'}: write that file anew with foamFormatConvert"
            )
        kind = types[patch.name].get("type", "")
        condition = _velocity_condition(conditions, patch.name, types[patch.name]).get("type", "")
        holds_air = bool(_HOLDS_THE_AIR.fullmatch(condition))
        wall = holds_air or bool(_WALL.fullmatch(kind)) or (patch.wall and kind == "patch")
        slips = any(map(_NO_SURFACE.fullmatch, (kind, condition)))
        # With no value on the wall, VTK gives it the velocity of the cells beside it.
        unstated = condition in ("", "zeroGradient")
        return replace(
            patch,
            closed=holds_air or slips or (wall and unstated),
            wall=wall,
            twin=_twin_name(patch.name, types) if _PAIRED.fullmatch(kind) else None,
            declared=True,
        )

    return [with_condition(patch) for patch in patches]


def _coupling_error(name: str, why: str) -> InputError:
    remedy = (
        "run reconstructPar first"
        if "processor" in why
        else "make it a plain cyclic pair, a symmetry plane or an ordinary patch"
    )
    return InputError(f"cannot honour the coupled patch {name}, as {why}: {remedy}")


def _patch_types(case: Case) -> dict[str, Entry]:
    """The entries of all processors' boundary files. Only a plain pair may be coupled."""
    types = {}
    for folder in case.mesh_folders:
        for name, entry in entries_in(start_of(folder / "boundary", -1)).items():
            kind = entry.get("type", "")
            # The faces of a non-conformal couple are listed under its original patch.
            in_use = entry.get("nFaces") != "0" or kind.startswith("nonConformal")
            if in_use and _COUPLED.fullmatch(kind) and not _PAIRED.fullmatch(kind):
                shown = entry.get("originalPatch") or entry.get("referPatch", name)
                raise _coupling_error(shown, f"its type is {kind}")
            types[name.strip('"')] = entry
    return types


def _velocity_condition(conditions: dict[str, Entry], name: str, patch: Entry) -> Entry:
    """By the patch's name, else by one of its groups, else by a pattern. The last entry wins."""
    groups = [patch.get("type"), *patch.get("inGroups", "").partition("(")[2][:-1].split()]
    by_pattern = [key for key in conditions if key[0] == '"' and _matches(key, name)]
    by_group = [key for key in conditions if key in groups]
    keys = [*by_pattern, *by_group, *({name} & conditions.keys())]
    return conditions[keys[-1]] if keys else {}


def _twin_name(name: str, types: dict[str, Entry]) -> str:
    own = types[name]
    if "neighbourPatch" in own or "coupleGroup" not in own:
        return own.get("neighbourPatch", "").strip('"')
    group = [key for key, entry in types.items() if entry.get("coupleGroup") == own["coupleGroup"]]
    return next((other for other in group if other != name), "")


def _matches(quoted: str, name: str) -> bool:
    try:
        return bool(re.fullmatch(quoted[1:-1], name))
    except re.error:  # OpenFOAM's dialect
        return False


def faces_and_boundary(
    mesh: Any, centres: Floats, velocity: Floats, patches: list[Patch], up: Floats
) -> tuple[Faces, Boundary]:
    """The inner and the outer faces. `centres` and `velocity` have the shape (cell, 3)."""
    faces, outer = faces_of(mesh, centres)
    faces, outer = _part_at_baffles(faces, outer, centres, patches)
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
            pairs = _cyclic_faces(patch, sides, outer.take(labels == twin), centres)
            if patch.name < patch.twin:
                inner.append(pairs)
        elif patch.closed:
            boundary.append(_closed_patch(sides, centres, patch.wall))
        elif patch.velocity is None:
            found[labels == k] = -1
        else:
            wind = patch.velocity[found[labels == k] - firsts[k]]
            if patch.wall:
                boundary.append(_wall_with_vents(patch.name, sides, centres, wind))
            else:
                boundary.append(_open_patch(sides, centres, wind))
    seams, unnamed = close_seams(mesh, centres, outer.take(found < 0))
    faces = join_faces(*inner, seams)
    boundary.append(_boundary_from_fluxes(unnamed, faces, centres, velocity, outer.middles, up))
    return faces, join_faces(*boundary)


def _stack_vectors(vectors: Iterable[Floats]) -> Floats:
    return np.concatenate([np.empty((0, 3)), *vectors])


def _part_at_baffles(
    faces: Faces, outer: Sides, centres: Floats, patches: list[Patch]
) -> tuple[Faces, Sides]:
    """A patch of no thickness shares its corners with the cells on both sides. Part them."""
    places = _stack_vectors(patch.middles for patch in patches if patch.declared or patch.closed)
    on_outside = _matching_places(places, outer.middles, outer.middles - centres[outer.cells])
    places = np.delete(places, on_outside[on_outside >= 0], axis=0)
    if not len(places):
        return faces, outer
    middles = centres[faces.cells[:, 0]] + faces.spokes
    thin = _matching_places(places, middles, faces.spokes) >= 0
    fronts = Sides(faces.cells[thin, 0], middles[thin], faces.areas[thin])
    backs = Sides(faces.cells[thin, 1], middles[thin], -faces.areas[thin])
    columns: Any = map(np.concatenate, zip(outer, fronts, backs, strict=True))
    return take_faces(faces, ~thin), Sides(*columns)


def _patch_faces(outer: Sides, centres: Floats, patches: list[Patch]) -> Rows:
    """For each outer face, its number among the faces of all patches; -1 for none.

    The two sides of a baffle lie in one place, and each takes the patch face that looks its way.
    Where nothing says that such a pair is a boundary, as for an exported fan, it takes none.
    """
    places = _stack_vectors(patch.middles for patch in patches)
    if not len(places) or not len(outer.cells):
        return np.full(len(outer.cells), -1)
    slack = SAME_PLACE * np.linalg.norm(outer.middles - centres[outer.cells], axis=1)
    gaps, nearest = KDTree(places).query(outer.middles, 2, distance_upper_bound=slack.max())
    found = np.where(gaps[:, 0] < slack, nearest[:, 0], -1)
    doubled = np.flatnonzero(gaps[:, 1] < slack)
    areas = _stack_vectors(patch.areas for patch in patches)
    looks_away = doubled[dots(areas[found[doubled]], outer.areas[doubled]) < 0]
    found[looks_away] = nearest[looks_away, 1]
    counts = [len(patch.middles) for patch in patches]
    bounds_mesh = np.repeat([patch.declared or patch.closed for patch in patches], counts)
    if not bounds_mesh.all():
        back_to_back = KDTree(outer.middles).query(outer.middles, [2])[0][:, 0] < slack
        found[back_to_back & ~bounds_mesh[found]] = -1
    return found


def _matching_places(places: Floats, middles: Floats, spokes: Floats) -> Rows:
    """For each face, which of `places` is its middle; -1 for none."""
    if not len(places) or not len(middles):
        return np.full(len(middles), -1)
    slack = SAME_PLACE * np.linalg.norm(spokes, axis=1)
    gaps, nearest = KDTree(places).query(middles, distance_upper_bound=slack.max())
    return np.where(gaps < slack, nearest, -1)


def _walls(sides: Sides, centres: Floats) -> Boundary:
    return Boundary.walls(sides.cells, sides.middles - centres[sides.cells], sides.areas)


def _closed_patch(sides: Sides, centres: Floats, is_surface: bool) -> Boundary:
    return _walls(sides, centres)._replace(surface=np.full(len(sides.cells), is_surface))


def _open_patch(sides: Sides, centres: Floats, velocity: Floats) -> Boundary:
    """A patch with its own velocity. It is open as a whole, unless the wind only grazes it."""
    closed = _closed_patch(sides, centres, is_surface=False)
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


def _cyclic_faces(patch: Patch, sides: Sides, twin: Sides, centres: Floats) -> Faces:
    if len(sides.cells) != len(patch.middles) or len(twin.cells) != len(patch.middles):
        raise _coupling_error(patch.name, f"its faces do not pair with those of {patch.twin}")
    shift = sides.middles.mean(axis=0) - twin.middles.mean(axis=0)
    partners = _matching_places(
        twin.middles + shift, sides.middles, sides.middles - centres[sides.cells]
    )
    twin = twin.take(partners)
    if (partners < 0).any() or (dots(sides.areas, twin.areas) >= 0).any():
        raise _coupling_error(patch.name, f"it does not match {patch.twin} by a shift")
    return take_faces(sides.joined_to(twin.cells, centres, shift), sides.cells != twin.cells)


def _boundary_from_fluxes(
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
    on_hull = normals @ up > -STEEPEST_FLOOR  # the mesh's sides and top, and not its buildings
    on_hull[on_hull] = _reach_along(outline, normals[on_hull]) <= reach[on_hull]
    is_open &= on_hull
    _, _, through = face_flows(faces, velocity)
    shut = net_outflow(faces, through, count)
    opened = shut + np.bincount(sides.cells[is_open], flow[is_open], count)
    # A cell that the wind only cuts across balances either way.
    is_open &= np.abs(opened[sides.cells]) < np.maximum(np.abs(shut[sides.cells]), np.abs(flow) / 4)
    is_surface = ~on_hull | (not is_open.any())  # a room has walls all round
    return walls._replace(open=is_open, flow=np.where(is_open, flow, 0), surface=is_surface)


def _reach_along(points: Floats, directions: Floats) -> NDArray[Any]:
    """How far `points` reach along each direction."""
    corners = points[ConvexHull(points - points.mean(axis=0)).vertices]
    parts = np.array_split(directions, len(directions) // _FACES_AT_ONCE + 1)
    return np.concatenate([(part @ corners.T).max(axis=1) for part in parts])
