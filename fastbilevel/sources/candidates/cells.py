"""Lists of candidate cells, which can be thinned and split."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fastbilevel.inputs.arrays import Floats

Ids = NDArray[np.int64]


@dataclass(frozen=True, eq=False)
class Cells:
    """Boxes in space, or in the turn and the log width of the plumes.

    `ids` is the flat index in the grid, or the number of a site. `sizes` is the prior weight,
    which includes that of the cells that a sampled one stands for.
    """

    ids: Ids
    centres: Floats
    halves: Floats
    sizes: Floats

    def __len__(self) -> int:
        return len(self.ids)

    def __getitem__(self, which: Any) -> "Cells":
        which = np.atleast_1d(which) if np.isscalar(which) else which
        return Cells(*(getattr(self, field.name)[which] for field in fields(self)))

    def weighted(self, weights: Floats) -> "Cells":
        return replace(self, sizes=self.sizes * weights)

    def split(self) -> "Cells":
        """Each cell in thirds along every axis on which it has a width, so its centre stays."""
        offsets = np.array(list(itertools.product((0, -2, 2), repeat=self.halves.shape[1]))) / 3
        possible = ((offsets[:, None] == 0) | (self.halves > 0)).all(axis=2)
        which, parent = np.nonzero(possible)
        halves, sizes = self.halves[parent], (self.sizes / possible.sum(axis=0))[parent]
        return Cells(
            self.ids[parent], self.centres[parent] + offsets[which] * halves, halves / 3, sizes
        )


def joined(parts: Sequence[Cells]) -> Cells:
    columns = ([getattr(part, field.name) for part in parts] for field in fields(Cells))
    return Cells(*map(np.concatenate, columns))


def lattice(*axes: tuple[Floats, float]) -> Cells:
    """Equal cells, given the centres and the half width along each axis."""
    centres = np.array(list(itertools.product(*(values for values, _ in axes))), np.float64)
    halves = np.broadcast_to([float(half) for _, half in axes], centres.shape)
    return Cells(np.arange(len(centres)), centres, halves, np.ones(len(centres)))
