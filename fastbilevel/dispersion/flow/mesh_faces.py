"""The faces of a VTK mesh, and which cells they join."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from fastbilevel.dispersion.flow.cells import Rows, dots, join_faces
from fastbilevel.extras import require
from fastbilevel.inputs.arrays import Floats
from fastbilevel.io.plumes.meshes import cell_at, corners_of, measure_faces
from fastbilevel_kernels.flow.finite_volumes import Faces

SAME_PLACE = 1e-2  # of a face's distance from its cell's centre
_POLYHEDRON = 42  # VTK's number for the type
_PIXEL = 8  # whose corners are listed by rows, and not in a ring
_FACES_AT_ONCE = 1 << 13
_PROBE = 0.05  # of the way from a face to its cell's centre, but outwards
_SAME_AREA = 1e-3


class Sides(NamedTuple):
    """Faces as one of their cells sees them. `areas` point out of it."""

    cells: Rows
    middles: Floats
    areas: Floats

    def take(self, which: NDArray[Any]) -> "Sides":
        return Sides(*(column[which] for column in self))

    def joined_to(self, neighbours: Rows, centres: Floats, shift: Floats | float = 0.0) -> Faces:
        """Faces between the cells and `neighbours`, whose centres are moved by `shift`."""
        own = centres[self.cells]
        cells = np.column_stack([self.cells, neighbours])
        return Faces(cells, centres[neighbours] + shift - own, self.middles - own, self.areas)


def faces_of(mesh: Any, centres: Floats) -> tuple[Faces, Sides]:
    """The faces whose corners two cells share, and all the others."""
    points = np.asarray(mesh.points, np.float64)
    cells, counts, corners = map(np.concatenate, zip(*_face_batches(mesh), strict=True))
    firsts = np.cumsum(counts) - counts
    # Sums of random 64-bit numbers tell sets of corners apart, in any order.
    marks = np.random.default_rng(0).integers(0, 2**64, len(points), np.uint64)
    keys = np.add.reduceat(marks[corners], firsts)
    order = np.argsort(keys, kind="stable")
    shared = np.flatnonzero(keys[order[1:]] == keys[order[:-1]])
    others = np.full(len(cells), -1, np.int32)
    others[order[shared]] = cells[order[shared + 1]]
    kept = np.delete(np.arange(len(cells)), order[shared + 1])
    middles, areas = measure_polygons(points, corners, firsts[kept], counts[kept])
    cells = cells[kept]
    others = others[kept]
    beyond = np.where(others[:, None] < 0, middles, centres[others])
    areas *= np.sign(dots(beyond - centres[cells], areas))[:, None]
    sides = Sides(cells, middles, areas)
    whole = dots(areas, areas) > 0  # not collapsed to a line
    inner = whole & (others >= 0)
    return sides.take(inner).joined_to(others[inner], centres), sides.take(whole & ~inner)


def measure_polygons(
    points: Floats, corners: Rows, firsts: Rows, counts: Rows
) -> tuple[Floats, Floats]:
    """The centroids and the area vectors of polygons."""
    middles = np.empty((len(firsts), 3))
    areas = np.empty((len(firsts), 3))
    for first in range(0, len(firsts), _FACES_AT_ONCE):
        part = slice(first, first + _FACES_AT_ONCE)
        ring = corners[_joined_ranges(firsts[part], counts[part])]
        middles[part], normals, sizes = measure_faces(points[ring], counts[part])
        areas[part] = normals * sizes[:, None]
    return middles, areas


def close_seams(mesh: Any, centres: Floats, loose: Sides) -> tuple[Faces, Sides]:
    """Join faces that touch without sharing their corners, and return those that remain.

    Such faces lie between processors, or round hanging nodes.
    """
    if not len(loose.cells):
        return loose.joined_to(loose.cells, centres), loose
    gaps, nearest = KDTree(loose.middles).query(loose.middles, 2)
    own, other = np.sort(nearest).T
    same = gaps[:, 1] < SAME_PLACE * np.linalg.norm(loose.middles - centres[loose.cells], axis=1)
    first = same & (own == np.arange(len(own))) & (loose.cells[own] != loose.cells[other])
    first &= dots(loose.areas[own], loose.areas[other]) < 0  # not the rims of two thin layers
    twins = loose.take(first).joined_to(loose.cells[other[first]], centres)
    rest = loose.take(np.delete(np.arange(len(own)), np.r_[own[first], other[first]]))
    overlaps, rest = _join_overlaps(mesh, centres, rest)
    return join_faces(twins, overlaps), rest


def _join_overlaps(mesh: Any, centres: Floats, loose: Sides) -> tuple[Faces, Sides]:
    """Of two faces that cover each other in part, the smaller joins their cells."""
    sizes = np.linalg.norm(loose.areas, axis=1)
    normals = loose.areas / sizes[:, None]
    depths = dots(loose.middles - centres[loose.cells], normals)
    probes = loose.middles + _PROBE * depths[:, None] * normals
    beyond = cell_at(mesh, probes) if len(probes) else loose.cells
    by_cell = np.argsort(loose.cells, kind="stable")
    firsts, stops = (np.searchsorted(loose.cells[by_cell], beyond, s) for s in ("left", "right"))
    counts = np.where(beyond == loose.cells, 0, stops - firsts)
    # Each face against the loose faces of the cell beyond it: the nearest that looks back.
    own = np.repeat(np.arange(len(sizes)), counts)
    other = by_cell[_joined_ranges(firsts, counts)]
    facing = dots(normals[own], normals[other]) < -0.5
    own = own[facing]
    other = other[facing]
    best = np.lexsort([np.linalg.norm(loose.middles[own] - loose.middles[other], axis=1), own])
    best = best[np.unique(own[best], return_index=True)[1]]
    own = own[best]
    other = other[best]
    partner = np.full(len(sizes), -1)
    partner[own] = other
    ratio = sizes[own] / sizes[other] * np.where(own < other, 1 - _SAME_AREA, 1 + _SAME_AREA)
    kept = np.where(partner[other] == own, ratio < 1, sizes[own] < sizes[other] * (1 + _SAME_AREA))
    seams = loose.take(own[kept]).joined_to(loose.cells[other[kept]], centres)
    return seams, loose.take(np.delete(np.arange(len(sizes)), np.r_[own, other]))


def _face_batches(mesh: Any) -> Iterator[tuple[Rows, Rows, Rows]]:
    """Each cell's faces, in batches: their cells, their counts of corners, and the corners."""
    corners, starts = corners_of(mesh.GetCells())
    types = np.asarray(mesh.celltypes)
    for kind in np.flatnonzero(np.bincount(types)):
        cells = np.flatnonzero(types == kind).astype(np.int32)
        if kind == _POLYHEDRON:
            rings, ring_starts = corners_of(mesh.GetPolyhedronFaces())
            faces, face_starts = corners_of(mesh.GetPolyhedronFaceLocations())
            counts = np.diff(face_starts)[cells]
            faces = faces[_joined_ranges(face_starts[cells], counts)]
            lengths = np.diff(ring_starts)[faces]
            ring = rings[_joined_ranges(ring_starts[faces], lengths)]
            yield cells.repeat(counts), lengths.astype(np.int32), ring.astype(np.int32)
            continue
        for places in _rings_of_type(int(kind), mesh.GetCellSize(cells[0])):
            lengths = np.full(len(cells), len(places), np.int32)
            yield cells, lengths, corners[starts[cells, None] + places].astype(np.int32).ravel()


def _rings_of_type(kind: int, count: int) -> Iterator[list[int]]:
    """The corners of each face of a type of cell, by their places among its `count` points."""
    cell = require("vtkmodules.vtkCommonDataModel", "cfd").vtkGenericCell()
    cell.SetCellType(kind)
    cell.GetPoints().SetNumberOfPoints(count)
    for k in range(count):
        cell.GetPointIds().InsertId(k, k)
        cell.GetPoints().SetPoint(k, k, k**2, k**3)
    return rings_of(cell)


def rings_of(cell: Any) -> Iterator[list[int]]:
    """The corners of each face of a VTK cell, in order round the face."""
    for face in map(cell.GetFace, range(cell.GetNumberOfFaces())):
        places = (0, 1, 3, 2) if face.GetCellType() == _PIXEL else range(face.GetNumberOfEdges())
        yield [face.GetPointId(k) for k in places]


def _joined_ranges(firsts: Rows, counts: Rows) -> Rows:
    """Runs of `counts` numbers from `firsts`, end to end."""
    return np.arange(counts.sum()) + np.repeat(firsts - (np.cumsum(counts) - counts), counts)
