"""What each reading would be for a release in given spells: from travel times, or components."""

from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from fastbilevel.inputs.arrays import Floats
from fastbilevel.inputs.lazy import Box, box_size, working_dtype
from fastbilevel.inputs.plumes import Plumes
from fastbilevel.problem.blocks import Block, block_boxes, in_memory_order, read_block
from fastbilevel.problem.selection import Selection
from fastbilevel.sources.candidates.boxes import Ids
from fastbilevel.sources.candidates.response import cells_in_box
from fastbilevel.sources.spells.windows import Ticks
from fastbilevel_kernels.runtime.threads import thread_count
from fastbilevel_kernels.sources.spells import (
    Samples,
    Spells,
    fill_from_components,
    fill_from_travel_times,
)

# No more stored values than this are kept in memory.
_KEPT_VALUES = 1 << 26
_WORTH_THREADS = 1 << 17  # values of a table


class Response(Protocol):
    """Time counts in ticks from 0 to `span`. A period of the result is `period` ticks long."""

    @property
    def span(self) -> int: ...
    @property
    def period(self) -> int: ...
    @property
    def plumes(self) -> "CellReader": ...

    def table(
        self, cells: Ids, slowing: Floats, starts: Ticks, ends: Ticks, rates: Floats
    ) -> Floats:
        """The readings (reading, box), for a cell a box and spells of shape (box, spell)."""


class CellReader:
    """Reads plumes with components by the cell, and keeps the blocks while they are few."""

    def __init__(self, plumes: Plumes, rows: Ids, selection: Selection) -> None:
        self.plumes = plumes
        self._rows = rows
        self._selection = selection
        self.boxes = list(block_boxes(plumes, len(rows), selection))
        self._blocks: dict[int, Block] = {}
        self._cells: dict[int, NDArray[Any]] = {}
        self._room = max(_KEPT_VALUES // (len(rows) * plumes.rate_count), 1)

    def at(self, ids: Ids) -> tuple[NDArray[Any], Ids]:
        """A table (row, component, cell) that holds the cells `ids`, and their places in it."""
        values = self.plumes.values
        if in_memory_order(values):
            table = np.asarray(values).reshape(*values.shape[:2], -1)
            if np.array_equal(self._rows, np.arange(len(table))):
                return table, ids
            cells, places = np.unique(ids, return_inverse=True)
            return table[np.ix_(self._rows, np.arange(table.shape[1]), cells)], places
        cells, places = np.unique(ids, return_inverse=True)
        if box_size(self._selection.box) <= self._room:
            return self._read(cells), places
        if len(self._cells) + len(cells) > self._room:
            self._cells.clear()
        if new := [cell for cell in cells.tolist() if cell not in self._cells]:
            self._cells.update(zip(new, np.moveaxis(self._read(np.array(new)), 2, 0), strict=True))
        return np.stack([self._cells[cell] for cell in cells.tolist()], axis=2), places

    def _read(self, ids: Ids) -> NDArray[Any]:
        plumes = self.plumes
        indices = np.array(np.unravel_index(ids, plumes.grid.shape))
        shape = (len(self._rows), plumes.rate_count, len(ids))
        table = np.full(shape, np.nan, working_dtype(plumes.values.dtype))
        for number, box in enumerate(self.boxes):
            inside, offsets = cells_in_box(box, indices)
            if inside.any():
                block = self._block(number, box)
                table[..., inside] = block.values[block.rows[..., None], block.start + offsets]
        return table

    def _block(self, number: int, box: Box) -> Block:
        if number not in self._blocks:
            if box_size(self._selection.box) > self._room:
                self._blocks.clear()
            self._blocks[number] = read_block(self.plumes, self._rows, box, self._selection)
        return self._blocks[number]


@dataclass(frozen=True, eq=False)
class TravelResponse:
    """The steady `plumes`, as one component, with their travel `times`, as one a level."""

    plumes: CellReader
    times: CellReader
    samples: Samples
    period: int

    @property
    def span(self) -> int:
        return self.samples.span

    def table(
        self, cells: Ids, slowing: Floats, starts: Ticks, ends: Ticks, rates: Floats
    ) -> Floats:
        runs = np.union1d(_runs(cells), np.flatnonzero(np.diff(slowing)) + 1)
        plumes, times = self.at(cells[runs[:-1]])
        times *= np.exp(slowing[runs[:-1]])
        spells = Spells(starts, ends, rates, runs, np.arange(len(runs) - 1))
        out = np.zeros((len(self.samples.opens), len(cells)))
        tasks = thread_count() if out.size > _WORTH_THREADS else 1
        fill_from_travel_times(tasks, tasks, plumes, times, self.samples, spells, out)
        return out

    def at(self, cells: Ids) -> tuple[Floats, Floats]:
        """The plumes (sensor, cell), and the travel times (sensor, level, cell) in seconds."""
        plumes, times = (
            table.take(places, axis=2).astype(np.float64)
            for table, places in (self.plumes.at(cells), self.times.at(cells))
        )
        return np.ascontiguousarray(plumes[:, 0]), times


@dataclass(frozen=True, eq=False)
class ComponentResponse:
    """Each component is a tick."""

    plumes: CellReader
    period: int = 1

    @property
    def span(self) -> int:
        return self.plumes.plumes.rate_count

    def table(
        self, cells: Ids, slowing: Floats, starts: Ticks, ends: Ticks, rates: Floats
    ) -> Floats:
        runs = _runs(cells)
        plumes, places = self.plumes.at(cells[runs[:-1]])
        spells = Spells(starts, ends, rates, runs, places)
        out = np.empty((len(plumes), len(cells)))
        tasks = thread_count() if out.size > _WORTH_THREADS else 1
        fill_from_components(tasks, tasks, plumes, spells, out)
        return out


def _runs(cells: Ids) -> Ids:
    """Where each run of one cell begins, and one past the last."""
    return np.flatnonzero(np.diff(cells, prepend=-1, append=-1))
