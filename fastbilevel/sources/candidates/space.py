"""Where a source may be, and its plumes there: stored ones, or those of a model that can vary."""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fastbilevel.dispersion.terrain.model import PlumeModel
from fastbilevel.inputs.arrays import Floats
from fastbilevel.inputs.boxes import box_shape, box_size, largest_box, split, within
from fastbilevel.inputs.cell_sizes import Indices, cell_sizes
from fastbilevel.inputs.geometry import without_seam
from fastbilevel.inputs.grid import along
from fastbilevel.inputs.lazy import Box
from fastbilevel.problem.blocks import (
    Block,
)
from fastbilevel.problem.pose import Problem
from fastbilevel.problem.search_limits import searched_dimensions
from fastbilevel.progress import progress
from fastbilevel.sources.candidates.cells import Cells, Ids, joined, lattice
from fastbilevel.sources.candidates.frame import Frame
from fastbilevel.sources.candidates.stored import BLOCK_CELLS, StoredPlumes
from fastbilevel.uncertainty.robust_misfit import table_block

# The turn of the wind in degrees, and the log of the factor on the plumes' width.
Variant = tuple[float, float]
AS_GIVEN = (0.0, 0.0)

_COMPUTED_VALUES = _SAMPLED_VALUES = 1 << 21
_SAMPLED = 1 << 10, 1 << 14  # cells, at the least and at the most
# The mean over a disc of unit radius, exact for polynomials of the fifth degree.
_RIM = math.sqrt(2 / 3) * np.exp(1j * math.pi / 3 * np.arange(6))
_DISC = [(np.zeros(3), 1 / 4), *((np.array([at.real, at.imag, 0.0]), 1 / 8) for at in _RIM)]


@dataclass(frozen=True, eq=False)
class Space:
    """The selected cells of a problem, or the `listed` ones.

    With a `model`, plumes are computed and not read, for each of the `variants`, whose sizes are
    their prior weights times exp(sum((centre / spreads)**2) / 2). A `divisible` space may split
    its cells.
    """

    problem: Problem
    frame: Frame
    stated: Problem  # with rates in the user's terms, where `problem` has the total release
    model: PlumeModel | None = None
    variants: Cells = lattice((np.zeros(1), 0), (np.zeros(1), 0))  # noqa: RUF009
    spreads: tuple[float, float] = (math.inf, math.inf)
    listed: Cells | None = None
    names: Mapping[int, str] | None = None  # of the listed cells' sites, by id
    divisible: bool = False
    diameter: float = 0.0

    @cached_property
    def dimensions(self) -> int:
        """How many coordinates of a source are unknown."""
        return 0 if self.listed is not None else searched_dimensions(self.problem)

    @property
    def size(self) -> int:
        """No fewer than the cells that are searched."""
        return box_size(self.problem.selection.box) if self.listed is None else len(self.listed)

    def indices(self, ids: Ids) -> Indices:
        return np.unravel_index(ids, self.problem.plumes.grid.shape)

    def cells(self, ids: Ids) -> Cells:
        if self.listed is not None:
            order = np.argsort(self.listed.ids)
            return self.listed[order[np.searchsorted(self.listed.ids, ids, sorter=order)]]
        return self._grid_cells(ids)

    def _grid_cells(self, ids: Ids) -> Cells:
        indices = self.indices(ids)
        centres, halves = self.frame.boxes(indices)
        if self.divisible and len(self.heights) > 1:
            halves[:, 2] = 1.5 * (self.heights[1] - self.heights[0])
        return Cells(ids, centres, halves, self._sizes.at(indices))

    @cached_property
    def heights(self) -> Floats:
        """Three per layer of a divisible space. Each costs the model a table, so no others."""
        layers = self.frame.axes[2][1].values.ravel()
        if len(layers) == 1:
            return layers
        return (layers[:, None] + (layers[1] - layers[0]) * np.array([-1, 0, 1]) / 3).ravel()

    def at_heights(self, cells: Cells) -> Cells:
        """`cells` at the nearest of `heights`, to be split no further in height."""
        centres, halves = cells.centres.copy(), cells.halves * [1, 1, 0]
        centres[:, 2] = self.heights[np.abs(centres[:, 2:] - self.heights).argmin(axis=1)]
        return replace(cells, centres=centres, halves=halves)

    def values(self, cells: Cells, variant: Variant = AS_GIVEN) -> NDArray[Any]:
        """The plumes, of shape (reading, cell)."""
        if self.model is None:
            return self._stored.columns(cells.ids)
        at = partial(self.model.at, turn=variant[0], widen=math.exp(variant[1]))
        if not self.diameter:
            return at(cells.centres)
        parts = (share * at(cells.centres + self.diameter / 2 * step) for step, share in _DISC)
        return np.asarray(sum(parts), np.float32)

    def blocks(self, label: str) -> Iterator[tuple[Ids, Callable[[Variant], Block]]]:
        """The ids of some cells at a time, and what gives their plumes."""
        if self.listed is not None:
            yield self.listed.ids, partial(self._computed_block, self.listed)
            return
        selection = self.problem.selection
        with progress(self.size, label) as advance:
            for box in self._boxes():
                ids = self._ids(box)
                if self.model is None:
                    yield ids, partial(_same_block, self._stored.block(box))
                else:
                    allowed = selection.allowed(box)
                    ids = ids if allowed is None else ids[allowed.ravel()]
                    if len(ids):
                        yield ids, partial(self._computed_block, self.cells(ids))
                advance(box_size(box))

    @cached_property
    def sampled(self) -> Cells:
        """Some thousands of the selected cells, at random if there are more, whatever is listed."""
        selection, rng, parts = self.problem.selection, np.random.default_rng(0), []
        wanted = min(max(_SAMPLED_VALUES // len(self.problem.rows), _SAMPLED[0]), _SAMPLED[1])
        shape = box_shape(selection.box)
        for box in self._cut(largest_box(shape, BLOCK_CELLS)):
            allowed = selection.allowed(box)
            local = box_size(box) if allowed is None else np.flatnonzero(allowed)
            count = local if isinstance(local, int) else len(local)
            taken = min(math.ceil(wanted * box_size(box) / math.prod(shape)), count)
            if taken:
                inner = np.unravel_index(rng.choice(local, taken, replace=False), box_shape(box))
                indices = tuple(k + part.start for k, part in zip(inner, box, strict=True))
                ids = np.ravel_multi_index(indices, self.problem.plumes.grid.shape)
                parts.append(self._grid_cells(np.asarray(ids)).weighted(np.array(count / taken)))
        return joined(parts)

    def outline(self) -> Floats:
        """The least and the greatest (x, y) of the cells' centres in the selected box."""
        parts = [within(c.values, self.problem.selection.box) for _, c in self.frame.axes[:2]]
        parts[0] = without_seam(parts[0]) if self.frame.plan.geographic else parts[0]
        return np.array([[end(part) for part in parts] for end in (np.nanmin, np.nanmax)], float)

    def holds(self, positions: Floats) -> bool:
        """Whether positions are in the grid's own coordinates, to judge by where they lie."""
        for (_, coordinate), along_axis in zip(self.frame.axes[:2], positions.T, strict=False):
            low, high = np.nanmin(coordinate.values), np.nanmax(coordinate.values)
            if np.abs(along_axis - (low + high) / 2).max() > 20 * (high - low) > 0:
                return self.model is not None
        return bool(self.problem.plumes.grid.coordinates)

    @cached_property
    def _sizes(self) -> Any:
        return cell_sizes(self.problem.plumes.grid, self.problem.selection.ground)

    @property
    def sizes_known(self) -> bool:
        return self.listed is not None or bool(self._sizes.known)

    def _boxes(self) -> Iterator[Box]:
        if self.model is None:
            return self._stored.boxes()
        most = min(max(_COMPUTED_VALUES // len(self.problem.rows), 256), BLOCK_CELLS)
        return self._cut(largest_box(box_shape(self.problem.selection.box), most))

    def _cut(self, steps: tuple[int, ...]) -> Iterator[Box]:
        box = self.problem.selection.box
        return split(box, [0 if k == n else k for k, n in zip(steps, box_shape(box), strict=True)])

    def _ids(self, box: Box) -> Ids:
        shape, ids = self.problem.plumes.grid.shape, np.zeros((), np.int64)
        for axis, part in enumerate(box):
            ids = ids * shape[axis] + along(np.arange(part.start, part.stop), axis, len(shape))
        return ids.ravel()

    @cached_property
    def _stored(self) -> StoredPlumes:
        return StoredPlumes(self.problem)

    def _computed_block(self, cells: Cells, variant: Variant) -> Block:
        return table_block(self.values(cells, variant))


def _same_block(block: Block, variant: Variant) -> Block:
    return block
