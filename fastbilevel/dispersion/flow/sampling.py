"""The weights by which points and beams read the cells of air. None is negative."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np
from scipy import sparse

from fastbilevel.dispersion.flow.cells import NO_CELL, Flow, Rows
from fastbilevel.dispersion.flow.rectilinear import ordered_axes
from fastbilevel.errors import InputError
from fastbilevel.inputs.arrays import Floats

# Rows, their weights, and the extent of the point's cell along x, y and z.
Stencil = tuple[Rows, Floats, Floats]

ON_A_FACE = 1e-4  # of a cell's width: a sensor on a wall stays outside it despite rounding
_POINTS_PER_CELL = 3
_LEAST_POINTS = 16  # along a beam


class Sampler(ABC):
    """`limits` holds the least and the greatest x, y and z, as three rows."""

    limits: Floats

    def __init__(self, flow: Flow) -> None:
        self._count = len(flow.cells)
        self._rows = np.full(flow.grid.size, NO_CELL, np.int32)
        self._rows[flow.cells] = np.arange(self._count)

    def weights(self, starts: Floats, ends: Floats, labels: Sequence[str]) -> sparse.csr_array:
        """One row per sensor, summing to 1. Errors call the sensors by their `labels`."""
        rows, values = zip(*map(self._along, starts, ends, labels), strict=True)
        sensors = np.repeat(np.arange(len(rows)), [len(part) for part in rows])
        entries = np.concatenate(values), (sensors, np.concatenate(rows))
        return sparse.csr_array(entries, shape=(len(rows), self._count))

    def _along(self, start: Floats, end: Floats, label: str) -> tuple[Rows, Floats]:
        """The mean from `start` to `end`, by the midpoint rule in steps that follow the cells."""
        if np.array_equal(start, end):
            return self._checked(start, label)[:2]
        label = f"the beam of {label}"
        self._checked(end, label)
        extent = self._checked(start, label)[2]
        done = 0.0
        rows = []
        values = []
        while done < 1:
            crossed = float(np.max(np.abs(end - start) / extent))
            step = min(1 / max(_POINTS_PER_CELL * crossed, _LEAST_POINTS), 1 - done)
            cells, shares, extent = self._checked(start + (done + step / 2) * (end - start), label)
            rows.append(cells)
            values.append(step * shares)
            done += step
        return np.concatenate(rows), np.concatenate(values)

    def _checked(self, position: Floats, label: str) -> Stencil:
        if stencil := self._around(position):
            return stencil
        who = f"{label} at ({', '.join(f'{value:g}' for value in position)})"
        for name, (low, high), value in zip("xyz", self.limits, position, strict=True):
            if not low <= value <= high:
                raise InputError(
                    f"{who} is outside the wind's grid, whose {name} runs from {low:g} to "
                    f"{high:g} m"
                )
        raise InputError(f"{who} is in a building or under the ground: move it into the air")

    @abstractmethod
    def _around(self, position: Floats) -> Stencil | None:
        """None if the point lies in no cell of air."""


class GridSampler(Sampler):
    """Linear interpolation along each axis of a rectilinear grid."""

    def __init__(self, flow: Flow) -> None:
        super().__init__(flow)
        self._centres, self._edges, flat_index = ordered_axes(flow.grid)
        self._rows = self._rows[flat_index]
        self.limits = np.array([faces[[0, -1]] for faces in self._edges])

    def _around(self, position: Floats) -> Stencil | None:
        brackets = map(_bracket, self._centres, self._edges, position)
        cells, shares, holds, widths = zip(*brackets, strict=True)
        around = self._rows[np.ix_(*cells)]
        reached = (around != NO_CELL) & (_outer(holds) > 0)
        if not reached.any():
            return None
        # Air that touches the point's cell only at a corner lies behind a wall.
        for axis in [0, 1, 2] * 3 if (around == NO_CELL).any() else ():
            reached |= np.flip(reached, axis) & (around != NO_CELL)
        weights = _outer(shares) * (reached | (around != NO_CELL).all())
        return around[weights > 0], weights[weights > 0] / weights.sum(), np.array(widths)


def _bracket(centres: Floats, faces: Floats, value: float) -> tuple[Rows, Floats, Floats, float]:
    """The one or two cells around `value`, their weights, which hold it, and the lesser width."""
    place = np.interp(value, centres, np.arange(len(centres)))
    cells = np.arange(math.floor(place), math.ceil(place) + 1)
    low, high = faces[cells], faces[cells + 1]
    slack = ON_A_FACE * (high - low)
    holds = (low - slack <= value) & (value <= high + slack)
    return cells, 1 - np.abs(cells - place), holds.astype(np.float64), (high - low).min()


def _outer(vectors: Sequence[Floats]) -> Floats:
    x, y, z = np.ix_(*vectors)
    return x * y * z
