"""A small OpenFOAM case, written from the description of the format."""

import itertools

import numpy as np

SHAPE = (2, 3, 4)  # z, y, x, of unit cubes
CENTRES = np.array([(x, y, z) for z, y, x in np.ndindex(SHAPE)]) + 0.5


def write_file(path, kind, body):
    path.parent.mkdir(parents=True, exist_ok=True)
    header = f"version 2.0; format ascii; class {kind}; object {path.name};"
    path.write_text(f"FoamFile\n{{ {header} }}\n{body}\n")


def listing(items):
    return f"{len(items)}\n(\n" + "\n".join(map(str, items)) + "\n)"


def write_field(path, values, dimensions="0 -3 1 0 0 0 0"):
    internal = (
        f"uniform {values}" if np.isscalar(values) else f"nonuniform List<scalar> {listing(values)}"
    )
    body = f"dimensions [{dimensions}];\ninternalField {internal};\n"
    write_file(path, "volScalarField", body + "boundaryField { walls { type zeroGradient; } }")


def write_mesh(case, region="", origin=(0, 0, 0)):
    point = np.arange(np.prod(np.add(SHAPE, 1))).reshape(np.add(SHAPE, 1))
    cell = np.arange(len(CENTRES)).reshape(SHAPE)
    inner, outer = [], []
    for index, axis, side in itertools.product(np.ndindex(SHAPE), (2, 1, 0), (0, 1)):
        steps = np.eye(3, dtype=int)
        first, second = steps[(axis + 2) % 3], steps[(axis + 1) % 3]
        ring = [index + side * steps[axis] + step for step in (0, first, first + second, second)]
        corners = [point[tuple(corner)] for corner in (ring if side else ring[::-1])]
        face = f"4({' '.join(map(str, corners))})"
        if index[axis] == (SHAPE[axis] - 1) * side:
            outer.append((face, cell[index], None))
        elif side:
            inner.append((face, cell[index], cell[tuple(index + steps[axis])]))
    faces, owners, neighbours = zip(*inner, *outer, strict=True)
    places = [np.add(origin, index[::-1]) for index in np.ndindex(point.shape)]
    walls = f"walls {{ type wall; nFaces {len(outer)}; startFace {len(inner)}; }}"
    for name, kind, items in [
        ("points", "vectorField", [f"({x} {y} {z})" for x, y, z in places]),
        ("faces", "faceList", faces),
        ("owner", "labelList", owners),
        ("neighbour", "labelList", neighbours[: len(inner)]),
        ("boundary", "polyBoundaryMesh", [walls]),
    ]:
        write_file(case / "constant" / region / "polyMesh" / name, kind, listing(items))
