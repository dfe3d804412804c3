"""What each reading would be per unit rate of a source: read from stored plumes, or computed."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fastbilevel.dispersion.terrain.model import PlumeModel
from fastbilevel.inputs.arrays import Floats
from fastbilevel.inputs.lazy import Box, box_shape, box_size, working_dtype
from fastbilevel.problem.blocks import Block, block_boxes, in_memory_order, read_block
from fastbilevel.problem.pose import Problem
from fastbilevel.sources.candidates.boxes import PLACE, STABILITY, TURN, WIDENING, Boxes, Ids

Rows = NDArray[np.intp] | slice
EVERY_ROW = slice(None)

BLOCK_CELLS = 1 << 19
# Plumes of no more values than this are read once and kept.
_KEPT_VALUES = 1 << 24
# The mean over a disc of unit radius, exact for polynomials of the fifth degree.
_RIM = math.sqrt(2 / 3) * np.exp(1j * math.pi / 3 * np.arange(6))
_DISC = [(np.zeros(3), 1 / 4), *((np.array([at.real, at.imag, 0.0]), 1 / 8) for at in _RIM)]


@dataclass(frozen=True, eq=False)
class ComputedPlumes:
    """Over open terrain. `model_for` gives the readings' model for a shift of the stability."""

    model_for: Callable[[float], PlumeModel]
    diameter: float = 0.0
    wide_share: float = 0.0

    def values(self, boxes: Boxes, rows: Rows = EVERY_ROW) -> NDArray[Any]:
        """Of shape (reading, box)."""
        shifts = boxes.centres[:, STABILITY].round(6)
        if (shifts == shifts[:1]).all():
            return self._in_one_air(boxes.centres, shifts[0] if len(shifts) else 0.0, rows)
        order = np.argsort(shifts, kind="stable")
        tables = [self._in_one_air(boxes.centres[shifts == s], s, rows) for s in np.unique(shifts)]
        return np.hstack(tables).take(np.argsort(order), axis=1)

    def _in_one_air(self, centres: Floats, shift: float, rows: Rows) -> NDArray[np.float32]:
        model = self.model_for(float(shift)).with_wide_share(self.wide_share)
        turns = centres[:, TURN]
        widenings = np.exp(centres[:, WIDENING])
        at = partial(model.at, rows=rows, turn=turns, widen=widenings)
        if not self.diameter:
            return at(centres[:, PLACE])
        parts = (share * at(centres[:, PLACE] + self.diameter / 2 * step) for step, share in _DISC)
        return np.asarray(sum(parts), np.float32)


class StoredPlumes:
    """Reads stored plumes by the block and by the cell, as seldom as bounded memory allows."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._blocks: dict[tuple[int, ...], Block] = {}
        # The cells that have been asked for, in order. They are a few samples' worth.
        self._ids = np.zeros(0, np.int64)
        self._columns = np.zeros((len(problem.rows), 0), working_dtype(problem.plumes.values.dtype))

    def values(self, boxes: Boxes, rows: Rows = EVERY_ROW) -> NDArray[Any]:
        """Of shape (reading, box)."""
        ids = boxes.ids
        if in_memory_order(values := self._problem.plumes.values):
            table = np.asarray(values).reshape(len(values), -1)
            return table[np.ix_(self._problem.rows[rows], ids)]
        if len(new := np.setdiff1d(ids, self._ids)):
            for _ in self.blocks(new, every_block=False):
                pass
        return self._columns[:, np.searchsorted(self._ids, ids)][rows]

    def remember(self, ids: Ids, table: NDArray[Any]) -> None:
        """Keep these cells' plumes, of shape (reading, cell)."""
        self._ids, order = np.unique(np.append(self._ids, ids), return_index=True)
        self._columns = np.hstack([self._columns, table])[:, order]

    def blocks(self, wanted: Ids, every_block: bool = True) -> Iterator[Block]:
        """All blocks, or those that hold a `wanted` cell. A whole pass remembers those cells."""
        problem = self._problem
        indices = np.array(np.unravel_index(wanted, problem.plumes.grid.shape))
        table = np.empty((len(self._columns), len(wanted)), self._columns.dtype)
        for box in block_boxes(problem.plumes, len(problem.rows), problem.selection, BLOCK_CELLS):
            inside, offsets = cells_in_box(box, indices)
            if every_block or inside.any():
                block = self._block(box)
                table[:, inside] = block.values[np.ix_(block.rows, block.start + offsets)]
                yield block
        self.remember(wanted, table)

    def _block(self, box: Box) -> Block:
        problem = self._problem
        corner = tuple(part.start for part in box)
        block = self._blocks.get(corner)
        if block is None:
            block = read_block(problem.plumes, problem.rows, box, problem.selection)
            if box_size(problem.selection.box) * len(problem.rows) <= _KEPT_VALUES:
                self._blocks[corner] = block
        return block


def cells_in_box(box: Box, indices: NDArray[np.intp]) -> tuple[NDArray[np.bool_], NDArray[np.intp]]:
    """Which of the cells `indices` (axis, cell) lie in `box`, and their flat places there."""
    local = indices - np.array([[part.start] for part in box])
    inside = ((local >= 0) & (local < np.array(box_shape(box))[:, None])).all(axis=0)
    return inside, np.asarray(np.ravel_multi_index(tuple(local[:, inside]), box_shape(box)))
