"""Lists of candidates, each a box of places and of the plumes' errors, which can be split."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fastbilevel.inputs.arrays import Floats

Ids = NDArray[np.int64]

# The axes. After the place come the turn of the wind in degrees, the log of a factor on the
# plumes' width, and the shift of the air's stability in standard deviations.
X, Y, Z, TURN, WIDENING, STABILITY = range(6)
AXES = 6
PLACE = slice(X, TURN)
ADJUSTMENT = slice(TURN, AXES)


@dataclass(frozen=True, eq=False)
class Boxes:
    """`centres` and `halves` have the shape (box, axis).

    `ids` is the flat index in the grid, or for a named site -1 less its number. `sizes` is the
    prior weight, which includes that of the boxes that a sampled one stands for.
    """

    ids: Ids
    centres: Floats
    halves: Floats
    sizes: Floats

    @classmethod
    def at(cls, ids: Any, places: Any, halves: Any = 0.0, sizes: Any = 1.0) -> "Boxes":
        """Boxes in space, with the plumes as they are given."""
        centres = np.zeros((len(places), AXES))
        centres[:, PLACE] = np.reshape(places, (-1, 3))
        all_halves = np.zeros_like(centres)
        all_halves[:, PLACE] = halves
        ids = np.zeros(len(centres), np.int64) + np.asarray(ids, np.int64)
        return cls(ids, centres, all_halves, np.zeros(len(centres)) + sizes)

    def __len__(self) -> int:
        return len(self.ids)

    def __getitem__(self, which: Any) -> "Boxes":
        which = np.atleast_1d(which) if np.isscalar(which) else which
        return Boxes(*(getattr(self, field.name)[which] for field in fields(self)))

    def weighted(self, weights: Floats | float) -> "Boxes":
        return replace(self, sizes=self.sizes * weights)

    def sample(self, weights: Floats, count: int) -> "Boxes":
        """Those of most weight, and a systematic sample that stands for the rest, in order."""
        ranked = np.sort(weights[weights > 0])[::-1]
        if len(ranked) <= count:
            return self[weights > 0]
        steps = np.cumsum(ranked[::-1])[::-1][:count] / np.arange(count, 0, -1)
        chances = (weights / steps[np.argmax(ranked[:count] <= steps)]).clip(max=1)
        drawn = np.diff(np.floor(np.cumsum(chances) + 0.5), prepend=0) > 0
        return self[drawn].weighted(1 / chances[drawn])

    def adjusted(self, adjustment: Floats, halves: Floats | float = 0.0) -> "Boxes":
        """The same places, with these values on the axes of the plumes' errors."""
        boxes = replace(self, centres=self.centres.copy(), halves=self.halves.copy())
        boxes.centres[:, ADJUSTMENT] = adjustment
        boxes.halves[:, ADJUSTMENT] = halves
        return boxes

    def crossed(self, adjustments: "Boxes") -> "Boxes":
        """Each place under each of the `adjustments`."""
        parts = zip(adjustments.centres, adjustments.halves, adjustments.sizes, strict=True)
        return joined(
            [
                self.adjusted(centre[ADJUSTMENT], halves[ADJUSTMENT]).weighted(size)
                for centre, halves, size in parts
            ]
        )

    def split(self, axes: Sequence[int]) -> "Boxes":
        """Each box in thirds along those of `axes` on which it has a width, so its centre stays."""
        offsets = np.zeros((3 ** len(axes), self.centres.shape[1]))
        offsets[:, axes] = np.array(list(itertools.product((0, -2, 2), repeat=len(axes)))) / 3
        possible = ((offsets[:, None] == 0) | (self.halves > 0)).all(axis=2)
        parent, which = np.nonzero(possible.T)
        halves = self.halves[parent]
        centres = self.centres[parent] + offsets[which] * halves
        halves[:, axes] /= 3
        return Boxes(self.ids[parent], centres, halves, (self.sizes / possible.sum(axis=0))[parent])


NOWHERE = Boxes.at([], [])


def joined(parts: Sequence[Boxes]) -> Boxes:
    parts = [part for part in parts if len(part)] or [NOWHERE]
    columns = ([getattr(part, field.name) for part in parts] for field in fields(Boxes))
    return Boxes(*map(np.concatenate, columns))
