"""Small wind fields, and a slow, obvious twin of the transport matrix."""

import itertools
import math

import numpy as np
import xarray as xr


def wind_on(edges, u, v, w, diffusivity):
    """A Dataset on cells with these faces along x, y and z. Fields broadcast to (x, y, z)."""
    shape = tuple(len(faces) - 1 for faces in edges)
    fields = {"u": u, "v": v, "w": w, "diffusivity": diffusivity}
    wind = xr.Dataset({name: (list("xyz"), np.ones(shape) * a) for name, a in fields.items()})
    for name, faces in zip("xyz", edges, strict=True):
        wind.coords[name] = (faces[1:] + faces[:-1]) / 2
        wind.coords[f"{name}_bnds"] = (name, "nv"), np.column_stack([faces[:-1], faces[1:]])
    return wind


def gusty_block(seed=0, shape=(8, 7, 5)):
    """A random, divergent wind from a random quarter, on a graded grid around one building."""
    rng = np.random.default_rng(seed)
    edges = [np.r_[0, np.cumsum(rng.uniform(0.8, 1.3, n))] for n in shape]
    angle = rng.uniform(0, 2 * np.pi)
    u, v, w = (mean + rng.normal(0, 0.2, shape) for mean in (np.cos(angle), np.sin(angle), 0))
    u[3:5, 2:4, :2] = np.nan
    return wind_on(edges, u, v, w, rng.uniform(0.2, 0.8, shape))


def naive_matrix(wind):
    """The dense second-order matrix over all cells in (x, y, z) order, built face by face."""
    velocity = [wind[name].values for name in "uvw"]
    centres, bounds = [wind[a].values for a in "xyz"], [wind[f"{a}_bnds"].values for a in "xyz"]
    cells = list(itertools.product(*map(range, wind.u.shape)))
    row = {cell: k for k, cell in enumerate(cells) if not np.isnan(velocity[0][cell])}

    def moved(cell, axis, step):
        return tuple(i + step * (k == axis) for k, i in enumerate(cell))

    # Each cell's faces, with the flow out of the cell. Inner faces appear once from each side.
    faces = []
    for cell, axis, step in itertools.product(row, range(3), (-1, 1)):
        other, at = moved(cell, axis, step), cell[axis]
        area = math.prod(np.ptp(bounds[k][cell[k]]) for k in range(3) if k != axis)
        near = abs(bounds[axis][at, max(step, 0)] - centres[axis][at])
        if other in row:
            apart = abs(centres[axis][at + step] - centres[axis][at])
            speed, mixing = (
                field[cell] + near / apart * (field[other] - field[cell])
                for field in (velocity[axis], wind.diffusivity.values)
            )
            faces.append((cell, axis, step, step * speed * area, area / apart, mixing, near, apart))
        elif other not in cells and other[2] >= 0:
            faces.append((cell, axis, step, step * velocity[axis][cell] * area, area / near))

    laplacian, excess = np.diag([float(cell not in row) for cell in cells]), np.zeros(len(cells))
    for cell, axis, step, flow, opening, *inner in faces:
        excess[row[cell]] += flow
        laplacian[row[cell], row[cell]] += opening
        if inner:
            laplacian[row[cell], row[moved(cell, axis, step)]] -= opening
    potential = np.linalg.solve(laplacian, excess)

    matrix, unit = np.zeros_like(laplacian), np.eye(len(cells))
    for cell, axis, step, raw, opening, *inner in faces:
        up, down, far = (row.get(moved(cell, axis, k * step)) for k in (0, 1, -1))
        flow = raw - opening * (potential[up] - (potential[down] if inner else 0))
        if flow > 0 and not inner:
            matrix[up, up] += flow
        elif flow > 0:
            mixing, near, apart = inner
            central = unit[up] + near / apart * (unit[down] - unit[up])
            upwind = unit[up].copy()
            if far is not None:
                behind = abs(centres[axis][cell[axis]] - centres[axis][cell[axis] - step])
                upwind += near / behind * (unit[up] - unit[far])
            peclet = flow / (mixing * opening)
            blend = min(1, (1 - peclet / math.expm1(peclet)) / (peclet * near / apart))
            flux = flow * (blend * central + (1 - blend) * upwind)
            flux += mixing * opening * (unit[up] - unit[down])
            matrix[up] += flux
            matrix[down] -= flux
    return matrix
