"""Reads stored plumes by the block and by the cell, as seldom as bounded memory allows."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fastbilevel.inputs.boxes import box_shape, box_size
from fastbilevel.inputs.lazy import Box, working_dtype
from fastbilevel.problem.blocks import Block, block_boxes, in_memory_order, read_block
from fastbilevel.problem.pose import Problem
from fastbilevel.sources.candidates.cells import Ids

BLOCK_CELLS = 1 << 19
# Plumes of no more values than this are read once and kept.
_KEPT_VALUES = 1 << 24


class StoredPlumes:
    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._blocks: dict[tuple[int, ...], Block] = {}
        # The cells that have been asked for, in order. They are a few samples' worth.
        self._ids = np.zeros(0, np.int64)
        self._columns = np.zeros((len(problem.rows), 0), working_dtype(problem.plumes.values.dtype))

    def boxes(self) -> Iterator[Box]:
        problem = self._problem
        return block_boxes(problem.plumes, len(problem.rows), problem.selection, BLOCK_CELLS)

    def block(self, box: Box) -> Block:
        problem, corner = self._problem, tuple(part.start for part in box)
        block = self._blocks.get(corner)
        if block is None:
            block = read_block(problem.plumes, problem.rows, box, problem.selection)
            if box_size(problem.selection.box) * len(problem.rows) <= _KEPT_VALUES:
                self._blocks[corner] = block
        return block

    def columns(self, ids: Ids) -> NDArray[Any]:
        """The plumes of selected cells, of shape (reading, cell)."""
        if in_memory_order(values := self._problem.plumes.values):
            return np.asarray(values).reshape(len(values), -1)[np.ix_(self._problem.rows, ids)]
        if len(new := np.setdiff1d(ids, self._ids)):
            self._ids, order = np.unique(np.append(self._ids, new), return_index=True)
            self._columns = np.hstack([self._columns, self._read(new)])[:, order]
        return self._columns[:, np.searchsorted(self._ids, ids)]

    def _read(self, ids: Ids) -> NDArray[Any]:
        indices = np.array(np.unravel_index(ids, self._problem.plumes.grid.shape))
        table = np.empty((len(self._columns), len(ids)), self._columns.dtype)
        for box in self.boxes():
            local = indices - np.array([[part.start] for part in box])
            inside = ((local >= 0) & (local < np.array(box_shape(box))[:, None])).all(axis=0)
            if inside.any():
                block = self.block(box)
                columns = block.start + np.ravel_multi_index(local[:, inside], box_shape(box))
                table[:, inside] = block.values[np.ix_(block.rows, columns)]
        return table
