"""Linear interpolation from the fluid cells of a rectilinear grid to points."""

from collections.abc import Sequence

import numpy as np
from scipy import ndimage, sparse

from fastbilevel.dispersion.flow.fluxes import NO_CELL, Rows
from fastbilevel.dispersion.flow.wind import Field
from fastbilevel.errors import InputError

_ON_A_FACE = 1e-4  # of a cell's width: a sensor on a wall stays outside it despite rounding


def interpolation_matrix(
    centres: Sequence[Field],
    edges: Sequence[Field],
    rows: Rows,
    positions: Field,
    labels: Sequence[str],
) -> sparse.csr_array:
    """One row of weights a point, summing to 1. Errors call the points by their `labels`."""
    matrix = sparse.lil_array((len(positions), int(rows.max()) + 1))
    for k, position in enumerate(positions):
        who = f"{labels[k]} at ({', '.join(f'{value:g}' for value in position)})"
        for name, faces, value in zip("xyz", edges, position, strict=True):
            if not _holds(faces[:-1], faces[1:], value).any():
                raise InputError(
                    f"{who} is outside the wind's grid, whose {name} runs from {faces[0]:g} to "
                    f"{faces[-1]:g} m"
                )
        cells, shares, holds = zip(*map(_bracket, centres, edges, position), strict=True)
        around = rows[np.ix_(*cells)]
        own = (around != NO_CELL) & (_outer(holds) > 0)
        if not own.any():
            raise InputError(f"{who} is in a building or other solid cell: move it into the air")
        # Air that touches the point's cell only at a corner lies behind a wall.
        pockets, _ = ndimage.label(around != NO_CELL)
        weights = _outer(shares) * np.isin(pockets, pockets[own])
        matrix[k, around[weights > 0]] = weights[weights > 0] / weights.sum()
    return matrix.tocsr()


def _bracket(centres: Field, faces: Field, value: float) -> tuple[Rows, Field, Field]:
    """The one or two cells whose centres surround `value`, their weights, and which hold it."""
    place = np.interp(value, centres, np.arange(len(centres)))
    cells = np.unique([np.floor(place), np.ceil(place)]).astype(int)
    return cells, 1 - np.abs(cells - place), _holds(faces[cells], faces[cells + 1], value)


def _holds(low: Field, high: Field, value: float) -> Field:
    """1 for each cell that holds `value`, else 0."""
    slack = _ON_A_FACE * (high - low)
    return ((low - slack <= value) & (value <= high + slack)).astype(np.float64)


def _outer(vectors: Sequence[Field]) -> Field:
    x, y, z = np.ix_(*vectors)
    return x * y * z
