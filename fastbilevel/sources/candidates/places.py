"""Where a source may be: the cells of a grid, or a list of boxes or of named sites."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fastbilevel.inputs.arrays import Floats, Indices
from fastbilevel.inputs.cell_geometry import CellGeometry, CellSizes
from fastbilevel.inputs.earth import without_seam
from fastbilevel.inputs.grid import along
from fastbilevel.inputs.lazy import Box, box_shape, box_size, largest_box, split, within
from fastbilevel.problem.blocks import Block, in_memory_order, is_flat_range
from fastbilevel.problem.pose import Problem
from fastbilevel.problem.search_limits import searched_dimensions
from fastbilevel.progress import progress
from fastbilevel.sources.candidates.boxes import ADJUSTMENT, Boxes, Ids, X, Y, Z
from fastbilevel.sources.candidates.frame import Plan
from fastbilevel.sources.candidates.response import (
    BLOCK_CELLS,
    EVERY_ROW,
    ComputedPlumes,
    Rows,
    StoredPlumes,
)
from fastbilevel.uncertainty.robust_misfit import table_block
from fastbilevel_kernels.status import FILL_VALUE

AS_GIVEN = Boxes.at(0, [(0, 0, 0)])

# Plume values that are computed at once, and cells in a sample.
_TABLE_VALUES = 1 << 21
_LEAST_AT_ONCE = 64
_LEAST_SAMPLED = 1 << 9
_MOST_SAMPLED = 1 << 14
_MOST_COARSE = 1000
_JUDGED = 128
_WELL_SEEN = 0.9  # the quantile of the places, by the peaks of their plumes


@dataclass(frozen=True, eq=False)
class Site:
    """A named place. Its plume is the mean of its `parts`' plumes, weighted by their sizes."""

    name: str
    parts: Boxes
    outline: Floats | None = None  # an area's corners


@dataclass(frozen=True, eq=False)
class Places:
    """The selected cells of a problem, or the `listed` boxes, with their plumes.

    `adjustments` are the first boxes of the plumes' errors. A `divisible` list may be split, and
    with `limits`, the least and the greatest (x, y), its sources may lie anywhere between those.
    """

    problem: Problem  # with the total release for its rate
    plan: Plan
    response: StoredPlumes | ComputedPlumes
    adjustments: Boxes = AS_GIVEN
    listed: Boxes | None = None
    sites: tuple[Site, ...] = ()
    divisible: bool = False
    limits: Floats | None = None
    coarse: Boxes | None = None

    @property
    def computed(self) -> bool:
        return isinstance(self.response, ComputedPlumes)

    @cached_property
    def dimensions(self) -> int:
        """How many coordinates of a source are unknown."""
        if self.listed is None:
            return searched_dimensions(self.problem)
        if (self.listed.ids < 0).all():
            return 0
        return int(np.count_nonzero(np.ptp(self.listed.centres[:, [X, Y, Z]], axis=0)))

    @property
    def size(self) -> int:
        """No fewer than the places that are searched."""
        return box_size(self.problem.selection.box) if self.listed is None else len(self.listed)

    def indices(self, ids: Ids) -> Indices:
        return np.unravel_index(ids, self.problem.plumes.grid.shape)

    def boxes(self, numbers: Ids) -> Boxes:
        """By their numbers in the list, or else in the grid."""
        return self.cells(numbers) if self.listed is None else self.listed[numbers]

    def cells(self, ids: Ids) -> Boxes:
        indices = self.indices(ids)
        return Boxes.at(ids, *self.geometry.boxes(indices), self.cell_sizes.at(indices))

    def site_of(self, box_id: int) -> Site | None:
        return self.sites[-1 - box_id] if box_id < 0 else None

    def vacant(self, boxes: Boxes, taken: Boxes) -> Boxes:
        """Those of `boxes` in a cell or at a site that is not yet `taken`."""
        names = {site.name for site in map(self.site_of, taken.ids.tolist()) if site}
        closed = [-1 - k for k, site in enumerate(self.sites) if site.name in names]
        if not self.divisible:
            closed += taken.ids.tolist()
        return boxes[~np.isin(boxes.ids, closed)]

    def values(self, boxes: Boxes, rows: Rows = EVERY_ROW) -> NDArray[Any]:
        """The plumes, of shape (reading, box)."""
        if (boxes.ids >= 0).all():
            return self.response.values(boxes, rows)
        table = np.empty((len(self.problem.rows[rows]), len(boxes)))
        owners = boxes.ids.clip(max=0)
        single = [-1 - k for k, site in enumerate(self.sites) if len(site.parts) == 1]
        plain = np.isin(owners, [0, *single])
        cell_of = np.array([0, *(site.parts.ids[0] for site in self.sites)])
        points = replace(boxes, ids=np.where(owners < 0, cell_of[-owners], boxes.ids))
        table[:, plain] = self.response.values(points[plain], rows)
        for k in np.flatnonzero(~plain).tolist():
            parts = self.sites[-1 - owners[k]].parts.adjusted(boxes.centres[k, ADJUSTMENT])
            table[:, k] = self.response.values(parts, rows) @ parts.sizes.astype(np.float32)
        return table

    def batches(self, count: int, rows: Rows = EVERY_ROW) -> Iterator[slice]:
        """As many of `count` boxes at a time as leave their plumes in bounded memory."""
        step = max(_TABLE_VALUES // len(self.problem.rows[rows]), _LEAST_AT_ONCE)
        return (slice(start, start + step) for start in range(0, count, step))

    @property
    def is_read_in_blocks(self) -> bool:
        """Whether a cell's plumes come from disk or Dask, and so cost the read of its block."""
        stored = isinstance(self.response, StoredPlumes) and self.listed is None
        return stored and not in_memory_order(self.problem.plumes.values)

    def remember(self, ids: Ids, table: NDArray[Any]) -> None:
        """Keep these cells' plumes, of shape (reading, cell), so that `values` need not read."""
        if isinstance(self.response, StoredPlumes):
            self.response.remember(ids, table)

    def blocks(
        self, rows: Rows = EVERY_ROW
    ) -> Iterator[tuple[Ids | range, Callable[[Floats], Block]]]:
        """The numbers of some places at a time, and what gives their plumes for an adjustment."""
        with progress(self.size, "searching") as advance:
            if isinstance(self.response, StoredPlumes) and self.listed is None:
                wanted = self.sampled.ids if self.is_read_in_blocks else np.zeros(0, np.int64)
                for block in self.response.blocks(wanted):
                    own = replace(block, rows=block.rows[rows])
                    yield self._range_or_ids(block.box), partial(_same_block, own)
                    advance(block.size)
                return
            numbers = self._allowed_numbers()
            for batch in self.batches(len(numbers), rows):
                boxes = self.boxes(numbers[batch])
                yield numbers[batch], partial(self._computed_block, boxes, rows)
                advance(len(boxes))

    @cached_property
    def sampled(self) -> Boxes:
        """Some thousands of the places, at random if there are more."""
        rng = np.random.default_rng(0)
        wanted = min(max(_TABLE_VALUES // len(self.problem.rows), _LEAST_SAMPLED), _MOST_SAMPLED)
        if self.listed is not None:
            chosen = np.sort(rng.permutation(len(self.listed))[:wanted])
            return self.listed[chosen].weighted(len(self.listed) / len(chosen))
        selection = self.problem.selection
        parts = []
        weights = []
        for box in self._cut():
            allowed = selection.allowed(box)
            local = box_size(box) if allowed is None else np.flatnonzero(allowed)
            count = local if isinstance(local, int) else len(local)
            taken = min(math.ceil(wanted * box_size(box) / self.size), count)
            if taken:
                inner = np.unravel_index(rng.choice(local, taken, replace=False), box_shape(box))
                indices = tuple(k + part.start for k, part in zip(inner, box, strict=True))
                ids = np.ravel_multi_index(indices, self.problem.plumes.grid.shape)
                parts.append(np.asarray(ids))
                weights.append(np.full(taken, count / taken))
        return self.cells(np.concatenate(parts)).weighted(np.concatenate(weights))

    def coarse_places(self) -> Boxes:
        """Some hundreds that stand for all."""
        if self.coarse is not None:
            return self.coarse
        return self.sampled[:: math.ceil(len(self.sampled) / _MOST_COARSE)]

    @cached_property
    def strong_plume(self) -> float:
        """The greatest plume value of a place that the sensors see well."""
        peaks = self.values(self.sampled[:: max(len(self.sampled) // _JUDGED, 1)]).max(axis=0)
        peaks = peaks[(peaks > 0) & (peaks < FILL_VALUE)]
        return float(np.quantile(peaks, _WELL_SEEN)) if len(peaks) else 1.0

    def outline(self) -> Floats:
        """The least and the greatest (x, y) of the cells' centres in the selected box."""
        geometry = self.geometry
        x, y = (within(line, self.problem.selection.box) for line in (geometry.x, geometry.y))
        x = without_seam(x) if self.plan.geographic else x
        return np.array([[end(x), end(y)] for end in (np.nanmin, np.nanmax)], float)

    def in_grid_coordinates(self, positions: Floats) -> bool:
        """Whether positions are in the grid's own coordinates, to judge by where they lie."""
        for line, along_axis in zip((self.geometry.x, self.geometry.y), positions.T, strict=False):
            low, high = np.nanmin(line), np.nanmax(line)
            if np.abs(along_axis - (low + high) / 2).max() > 20 * (high - low) > 0:
                return self.computed
        return bool(self.problem.plumes.grid.coordinates)

    @cached_property
    def geometry(self) -> CellGeometry:
        return CellGeometry(self.problem.plumes.grid)

    @cached_property
    def cell_sizes(self) -> CellSizes:
        return self.geometry.sizes(self.problem.selection.ground)

    def _allowed_numbers(self) -> Ids:
        if self.listed is not None:
            return np.arange(len(self.listed))
        parts = []
        for box in self._cut():
            allowed = self.problem.selection.allowed(box)
            parts.append(self._ids(box) if allowed is None else self._ids(box)[allowed.ravel()])
        return np.concatenate(parts)

    def _cut(self) -> Iterator[Box]:
        box = self.problem.selection.box
        steps = largest_box(box_shape(box), BLOCK_CELLS)
        return split(box, [0 if k == n else k for k, n in zip(steps, box_shape(box), strict=True)])

    def _range_or_ids(self, box: Box) -> Ids | range:
        shape = self.problem.plumes.grid.shape
        if not is_flat_range(box, shape):
            return self._ids(box)
        first = int(np.ravel_multi_index([part.start for part in box], shape))
        return range(first, first + box_size(box))

    def _ids(self, box: Box) -> Ids:
        shape = self.problem.plumes.grid.shape
        ids = np.zeros((), np.int64)
        for axis, part in enumerate(box):
            ids = ids * shape[axis] + along(np.arange(part.start, part.stop), axis, len(shape))
        return ids.ravel()

    def _computed_block(self, boxes: Boxes, rows: Rows, adjustment: Floats) -> Block:
        return table_block(self.values(boxes.adjusted(adjustment), rows))


def ids_at(ids: Ids | range, places: NDArray[np.intp]) -> Ids:
    """Some of the numbers that `Places.blocks` gives."""
    return ids.start + places if isinstance(ids, range) else ids[places]


def _same_block(block: Block, adjustment: Floats) -> Block:
    return block
