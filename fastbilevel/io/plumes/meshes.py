"""The geometry of a pyvista mesh: centres, volumes, and which cells stand on the ground."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from fastbilevel.extras import require

_STEEPEST_GROUND = 0.5  # the cosine of 60 degrees


@dataclass(frozen=True)
class MeshMeasures:
    """One entry a cell, or a point where the plumes are point data. See `Grid`."""

    centres: NDArray[np.float64]
    volumes: NDArray[np.float64] | None = None
    ground: NDArray[np.bool_] | None = None
    plan_areas: NDArray[np.float64] | None = None
    surfaces: NDArray[np.bool_] | None = None


def without_fields(dataset: Any) -> Any:
    mesh = dataset.copy(deep=False)
    mesh.clear_data()
    return mesh


def has_volume(mesh: Any) -> bool:
    return bool(mesh.n_cells) and mesh.GetMaxSpatialDimension() == 3


def geometry(mesh: Any, up: NDArray[np.float64], at_points: bool) -> MeshMeasures:
    """Measure `mesh`, whose vertical is the unit vector `up` along one of the axes."""
    points = np.asarray(mesh.points, np.float64)
    if not mesh.n_cells or mesh.GetMaxSpatialDimension() < 2:
        return MeshMeasures(
            points if at_points else np.asarray(mesh.cell_centers().points, np.float64)
        )
    cells = mesh.cast_to_unstructured_grid()
    cells.SetPoints(require("pyvista", "cfd").vtk_points(points))  # not those that `mesh` shares
    corners, starts = corners_of(cells.GetCells())
    owners = np.repeat(np.arange(cells.n_cells), np.diff(starts))

    def per_entry(sizes: NDArray[np.float64]) -> NDArray[Any]:
        """The cells' sizes; for point data, shared out among their corners."""
        if not at_points:
            return sizes
        return np.bincount(corners, (sizes / np.diff(starts))[owners], len(points))

    centres, sizes = _centres_and_sizes(cells, corners, starts)
    if not has_volume(mesh):  # a slice or a patch: all of it is one layer
        areas = per_entry(np.asarray(sizes["Area"]))
        layer = np.ones(len(areas), bool)
        return MeshMeasures(points if at_points else centres, None, layer, areas, layer)
    volumes = np.abs(np.asarray(sizes["Volume"]))
    _measure_polyhedra(cells, centres, volumes)
    heights = (points @ up)[corners]
    depths = np.maximum.reduceat(heights, starts[:-1]) - np.minimum.reduceat(heights, starts[:-1])
    plan_areas = per_entry(volumes / np.where(depths > 0, depths, np.inf))
    floor, floor_areas, is_ground = _floor_faces(cells, centres, up, corners, owners, at_points)
    surfaces = np.bincount(floor, floor_areas, len(plan_areas)) > 0
    footprints = np.bincount(floor[is_ground], floor_areas[is_ground], len(plan_areas))
    ground = footprints > 0
    plan_areas = np.where(ground, footprints, plan_areas)
    return MeshMeasures(
        points if at_points else centres, per_entry(volumes), ground, plan_areas, surfaces
    )


def floors_of_part(
    mesh: Any, kept: NDArray[np.bool_], up: NDArray[np.float64]
) -> tuple[NDArray[np.bool_], NDArray[np.bool_]] | None:
    """The ground and the surfaces that `mesh` would have with only the `kept` cells, or points.

    None if those make up no cell with an area.
    """
    at_points = len(kept) != mesh.n_cells
    part = mesh.cast_to_unstructured_grid().copy(deep=False)
    (part.point_data if at_points else part.cell_data)["number"] = np.arange(len(kept))
    if not kept.all() and at_points:
        part = part.extract_points(kept, adjacent_cells=False)
    elif not kept.all():
        part = part.extract_cells(kept)
    measured = geometry(part, up, at_points) if part.n_cells else None
    if measured is None or measured.ground is None:
        return None
    ground, surfaces = np.zeros((2, len(kept)), bool)
    ground[part["number"]] = measured.ground
    surfaces[part["number"]] = measured.surfaces
    return ground, surfaces


def _centres_and_sizes(
    cells: Any, corners: NDArray[Any], starts: NDArray[Any]
) -> tuple[NDArray[np.float64], Any]:
    """VTK's measures, but for polyhedra only the mean of their corners: VTK is slow on those."""
    pyvista = require("pyvista", "cfd")
    many_sided = cells.celltypes == pyvista.CellType.POLYHEDRON
    plain = cells
    if many_sided.any():
        types = np.where(many_sided, pyvista.CellType.POLY_VERTEX, cells.celltypes).astype(np.uint8)
        plain = pyvista.UnstructuredGrid()
        plain.SetPoints(cells.GetPoints())
        plain.SetCells(pyvista.convert_array(types, deep=True), cells.GetCells())
    centres = np.array(plain.cell_centers(vertex=False).points, np.float64)
    counts = np.diff(starts)
    own = np.asarray(cells.points)[corners[many_sided.repeat(counts)]]
    counts = counts[many_sided]
    centres[many_sided] = np.add.reduceat(own, np.cumsum(counts) - counts) / counts[:, None]
    return centres, plain.compute_cell_sizes(length=False).cell_data


def _measure_polyhedra(
    cells: Any, centres: NDArray[np.float64], volumes: NDArray[np.float64]
) -> None:
    """Measure polyhedra by pyramids on their faces, as solvers do; VTK takes their convex hull."""
    if cells.GetPolyhedronFaces() is None or not cells.GetPolyhedronFaces().GetNumberOfCells():
        return
    corners, starts = corners_of(cells.GetPolyhedronFaces())
    faces, first_faces = corners_of(cells.GetPolyhedronFaceLocations())
    measures = measure_faces(np.asarray(cells.points)[corners], np.diff(starts))
    middles, normals, areas = (measure[faces] for measure in measures)
    owners = np.repeat(np.arange(len(first_faces) - 1), np.diff(first_faces))
    spokes = middles - centres[owners]
    pyramids = np.abs(np.einsum("ij,ij->i", spokes, normals)) * areas / 3
    totals = np.bincount(owners, pyramids, len(volumes))
    solid = totals > 0
    volumes[solid] = totals[solid]
    for axis in range(3):
        moments = np.bincount(owners, pyramids * 0.75 * spokes[:, axis], len(volumes))
        centres[solid, axis] += moments[solid] / totals[solid]


def _floor_faces(
    cells: Any,
    centres: NDArray[np.float64],
    up: NDArray[np.float64],
    corners: NDArray[Any],
    owners: NDArray[Any],
    at_points: bool,
) -> tuple[NDArray[Any], NDArray[np.float64], NDArray[np.bool_]]:
    """For the boundary that faces down: cells (or points), areas in plan, and which are ground.

    The ground is all of it but the roofs. Cells that touch form one patch, which carries it over
    stepped terrain. A roof is a patch with a wall descending from it. `corners` holds the points
    of all cells end to end, and `owners` the cell of each.
    """
    surface = _boundary_surface(cells)
    face_cells = np.asarray(surface["vtkOriginalCellIds"])[-surface.GetNumberOfPolys() :]
    face_corners, starts = corners_of(surface.GetPolys())
    face_points = np.asarray(surface["vtkOriginalPointIds"])[face_corners]
    counts = np.diff(starts)
    faces = np.repeat(np.arange(len(counts)), counts)
    middles, outward, areas = measure_faces(np.asarray(cells.points)[face_points], counts)
    depths = np.einsum("ij,ij->i", middles - centres[face_cells], outward)
    outward *= np.sign(depths)[:, None]
    tilts = outward @ up
    outer = cell_at(cells, middles + 0.25 * np.abs(depths)[:, None] * outward)
    outer = (outer < 0) | (outer == face_cells)  # not a seam between processors or refinements
    level = outer & (tilts < -_STEEPEST_GROUND)
    if not level.any():
        return np.empty(0, int), np.empty(0), np.empty(0, bool)

    on_floor = np.isin(owners, face_cells[level])
    touched = np.concatenate([corners[on_floor], face_points])
    distinct, repeats = np.unique(touched, return_inverse=True)  # sorting rows is slow
    nodes = np.unique(np.asarray(cells.points)[distinct], axis=0, return_inverse=True)[1]
    nodes = nodes.ravel()[repeats]
    cell_nodes, face_nodes = np.split(nodes + cells.n_cells, [on_floor.sum()])
    size = cells.n_cells + nodes.max() + 1
    links = coo_array((np.ones(len(cell_nodes)), (owners[on_floor], cell_nodes)), (size, size))
    patches = connected_components(links, directed=False)[1]

    heights = np.asarray(cells.points)[face_points] @ up
    rim = np.isin(face_nodes, face_nodes[level[faces]])
    descends = (outer & ~level)[faces] & rim & ((middles @ up)[faces] < heights)
    descends &= patches[face_nodes] != patches[face_cells][faces]
    plans = np.where(level, -tilts * areas, 0)
    extents = np.bincount(patches[face_cells], plans, size)
    roofs = np.isin(np.arange(size), patches[face_nodes[descends]]) & (extents <= plans.sum() / 2)
    ground = level & ~roofs[patches[face_cells]]
    if at_points:
        own = faces[level[faces]]
        return face_points[level[faces]], (plans / counts)[own], ground[own]
    return face_cells[level], plans[level], ground[level]


def corners_of(cell_array: Any) -> tuple[NDArray[Any], NDArray[Any]]:
    """The points of all cells end to end, and where those of each cell start."""
    convert = require("pyvista", "cfd").convert_array
    return convert(cell_array.GetConnectivityArray()), convert(cell_array.GetOffsetsArray())


def _boundary_surface(cells: Any) -> Any:
    extract = require("vtkmodules.vtkFiltersGeometry", "cfd").vtkDataSetSurfaceFilter()
    extract.SetInputData(cells)
    extract.PassThroughCellIdsOn()
    extract.PassThroughPointIdsOn()
    extract.SetNonlinearSubdivisionLevel(0)
    extract.Update()
    return require("pyvista", "cfd").wrap(extract.GetOutput())


def measure_faces(
    points: NDArray[np.float64], counts: NDArray[Any]
) -> tuple[NDArray[np.float64], ...]:
    """The centroid, unit normal and area of polygons, whose corners `points` follow each other."""
    starts = np.cumsum(counts) - counts
    faces = np.repeat(np.arange(len(counts)), counts)
    hubs = np.add.reduceat(points, starts) / counts[:, None]
    spokes = points - hubs[faces]
    following = spokes[starts[faces] + (np.arange(len(points)) - starts[faces] + 1) % counts[faces]]
    triangles = np.cross(spokes, following) / 2
    normals = np.add.reduceat(triangles, starts)
    areas = np.linalg.norm(normals, axis=1)
    divisors = np.where(areas > 0, areas, 1)[:, None]
    normals /= divisors
    shares = np.einsum("ij,ij->i", triangles, normals[faces])[:, None]
    moments = np.add.reduceat(shares * (spokes + following), starts)
    return hubs + moments / (3 * divisors), normals, areas


def cell_at(cells: Any, places: NDArray[np.float64]) -> NDArray[Any]:
    """The cell that holds each place; -1 outside the mesh."""
    numbered = cells.copy(deep=False)
    numbered.cell_data["number"] = np.arange(1, cells.n_cells + 1)
    found = require("pyvista", "cfd").PointSet(places).sample(numbered, tolerance=0.0)
    return np.asarray(found["number"]) - 1
