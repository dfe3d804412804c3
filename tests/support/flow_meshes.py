"""Meshes of many kinds of cell, with a uniform wind, and the plume that it has on paper."""

import itertools

import numpy as np
import pyvista as pv

from tests.support.foam_cases import listing, write_file

RINGS = [[0, 3, 2, 1], [4, 5, 6, 7], [0, 1, 5, 4], [1, 2, 6, 5], [2, 3, 7, 6], [3, 0, 4, 7]]
WIND, DIFFUSIVITY, SENSOR = np.array([-0.6, 0.8, 0.0]), 0.1, np.array([-0.6, 0.8, 0.3])


def hexahedra(edges, bend=lambda points: points):
    mesh = pv.StructuredGrid(*np.meshgrid(*edges, indexing="ij")).cast_to_unstructured_grid()
    mesh.points = bend(np.array(mesh.points, np.float64))
    return mesh


def graded(count):
    plan = np.linspace(-2, 2, count + 1)
    return hexahedra([plan, plan, 2 * np.linspace(0, 1, count // 2 + 1) ** 1.2])


def distorted(count, jitter=0.15):
    """Hexahedra in a box of 4 by 4 by 2 m, bent by waves and shaken by `jitter` of their width."""

    def bend(points):
        x, y, z = (points * np.pi / 2).T
        inside = (np.abs(points[:, :2]) < 2).all(axis=1) & (points[:, 2] > 0) & (points[:, 2] < 2)
        waves = [
            np.sin(x) * np.sin(2 * y + z),
            np.sin(y) * np.sin(2 * x - z),
            np.sin(z) * np.sin(x),
        ]
        shakes = np.random.default_rng(0).uniform(-1, 1, points.shape) * inside[:, None]
        return points + 0.17 * np.column_stack(waves) + jitter * 4 / count * shakes

    plan = np.linspace(-2, 2, count + 1)
    return hexahedra([plan, plan, np.linspace(0, 2, count // 2 + 1)], bend)


def tetrahedra(count):
    """Each distorted hexahedron cut into six."""
    boxes = distorted(count, jitter=0.05)
    corners = boxes.cells_dict[pv.CellType.HEXAHEDRON]
    rim = itertools.pairwise([1, 2, 3, 7, 4, 5, 1])
    cells = np.concatenate([corners[:, [0, a, b, 6]] for a, b in rim])
    return pv.UnstructuredGrid({pv.CellType.TETRA: cells}, boxes.points)


def polyhedra(count):
    """The distorted hexahedra, each given by its faces."""
    boxes = distorted(count)
    faces = np.insert(boxes.cells_dict[pv.CellType.HEXAHEDRON][:, RINGS], 0, 4, axis=2)
    cells = np.insert(faces.reshape(len(faces), -1), [0, 0], [31, 6], axis=1)
    return pv.UnstructuredGrid(cells.ravel(), [pv.CellType.POLYHEDRON] * len(cells), boxes.points)


def hanging_nodes(count):
    """Cubes that are half as wide where x is below 0. The two blocks share no point."""
    blocks = [
        hexahedra([np.linspace(*ends, n * np.ptp(ends) // 4 + 1) for ends in (x, (-2, 2), (0, 2))])
        for x, n in [((-2, 0), 2 * count), ((0, 2), count)]
    ]
    return pv.MultiBlock(blocks).combine(merge_points=False)


def with_wind(mesh, wind=WIND, diffusivity=DIFFUSIVITY):
    mesh.cell_data["U"] = np.broadcast_to(wind, (mesh.n_cells, 3)).copy()
    mesh.cell_data["diffusivity"] = np.full(mesh.n_cells, diffusivity)
    return mesh


def analytic_plume(places, diffusivity):
    """The sensor's reading of a unit rate at each place, over reflecting ground in a unit wind."""
    total = 0
    for image in ([1, 1, 1], [1, 1, -1]):
        path = SENSOR - places * image
        distance = np.linalg.norm(path, axis=-1)
        lag = distance - path @ WIND
        total += np.exp(-lag / (2 * diffusivity)) / (4 * np.pi * diffusivity * distance)
    return total


def centres_of(grid):
    return np.column_stack([grid.coordinates[name].values for name in "xyz"])


def plume_error(transport, diffusivity=DIFFUSIVITY):
    """The mean error by volume, 0.7 to 2 m from the sensor, over the mean of the plume."""
    plume, places = transport.solve_adjoint(transport.point(SENSOR)), centres_of(transport.grid)
    distance, exact = np.linalg.norm(places - SENSOR, axis=1), analytic_plume(places, diffusivity)
    weights = ((distance > 0.7) & (distance < 2)) * transport.grid.volumes
    return weights @ np.abs(plume - exact) / (weights @ exact)


def write_case(case, mesh, patch_of, conditions, fields, types=None):
    """An ascii OpenFOAM case of hexahedra, at time 1.

    `patch_of(middle, inner)` names a face's patch, or gives None for an inner face. `conditions`
    holds each patch's condition for the velocity, and `types` those that are not `type patch;`.
    """
    sides = {}
    for cell, corners in enumerate(mesh.cells_dict[pv.CellType.HEXAHEDRON]):
        for ring in corners[RINGS].tolist():
            sides.setdefault(frozenset(ring), []).append((ring, cell))
    inner, outer, points = [], {name: [] for name in conditions}, np.array(mesh.points)
    for pair in sides.values():
        if name := patch_of(points[pair[0][0]].mean(axis=0), len(pair) == 2):
            outer[name] += pair
        else:
            inner.append((*pair[0], pair[1][1]))
    faces, boundary = sorted(inner, key=lambda face: face[1:]), []
    neighbours = [face[2] for face in faces]
    for name, own in outer.items():
        kind = (types or {}).get(name, "type patch;")
        boundary.append(f"{name} {{ {kind} nFaces {len(own)}; startFace {len(faces)}; }}")
        faces += own
    for name, kind, items in [
        ("points", "vectorField", [*map(_tuple, points)]),
        ("faces", "faceList", [f"4{_tuple(face[0])}" for face in faces]),
        ("owner", "labelList", [face[1] for face in faces]),
        ("neighbour", "labelList", neighbours),
        ("boundary", "polyBoundaryMesh", boundary),
    ]:
        write_file(case / "constant" / "polyMesh" / name, kind, listing(items))
    for name, value in fields.items():
        vector = np.ndim(value) == 1
        entries = [
            f"{p} {{ {c if vector else 'type zeroGradient;'} }}" for p, c in conditions.items()
        ]
        uniform = _tuple(value) if vector else value
        body = f"dimensions [0 0 0 0 0 0 0];\ninternalField uniform {uniform};"
        kind = "volVectorField" if vector else "volScalarField"
        write_file(case / "1" / name, kind, f"{body}\nboundaryField {{ {' '.join(entries)} }}")
    return case


def _tuple(numbers):
    return f"({' '.join(map(str, numbers))})"
