"""Plumes from memory, disk or Dask, as blocks of cells that a kernel can read.

Kernels note each plume's `Extremes` as they pass, so checking the values costs no extra read.
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fastbilevel.errors import InputError, join_names, warn
from fastbilevel.inputs.lazy import (
    Box,
    box_shape,
    box_size,
    read_entries,
    split,
    storage_chunks,
    whole,
    working_dtype,
)
from fastbilevel.inputs.plumes import Plumes
from fastbilevel.problem.pose import Problem
from fastbilevel.problem.selection import Selection
from fastbilevel.progress import progress
from fastbilevel_kernels.status import FILL_VALUE, LARGEST_PLUME

# Plume values in a block that is copied, and in one that is read in place. The first bounds
# the memory, the second the wait for Ctrl-C.
COPIED_VALUES = 1 << 21
IN_PLACE_VALUES = 1 << 27
# Beyond so many plumes a block grows, since the kernels need some hundreds of cells at a time.
_MOST_PLUMES_COUNTED = 1 << 13
# Cells in a block whose mask has to be built.
_MASKED_CELLS = 1 << 24
# Unused plumes between used ones are read along if that saves a request.
_ROW_GAP = 4
# Of a plume's peak: a value further below 0 earns a warning.
UNDERSHOOT = 1e-3

ALL_ALLOWED = np.zeros(0, bool)
ALL_ALLOWED.flags.writeable = False


@dataclass(frozen=True, eq=False)
class Block:
    """The cells of `box`, in C order, are the columns `start` to `stop` of `values`.

    `values` is float32 or float64, C-contiguous and read-only, and holds the plumes as they are,
    with NaN, fill and negative values. `rows` gives the row of each sensor in use; with
    components its shape is (sensor, component). `allowed` has one flag a cell, or is empty if
    all cells are selected.
    """

    box: Box
    values: NDArray[Any]
    rows: NDArray[np.int64]
    start: int
    stop: int
    allowed: NDArray[np.bool_]

    @property
    def size(self) -> int:
        return self.stop - self.start

    def index(self, cell: int) -> tuple[int, ...]:
        """The grid index of the block's `cell`, which counts from 0."""
        index = []
        for part in reversed(self.box):
            cell, k = divmod(cell, part.stop - part.start)
            index.append(int(part.start + k))
        return tuple(reversed(index))


def blocks(problem: Problem, label: str, most_cells: int | None = None) -> Iterator[Block]:
    """The selected cells, block by block, with a progress bar on a terminal."""
    plumes = problem.plumes
    selection = problem.selection
    boxes = list(block_boxes(plumes, len(problem.rows), selection, most_cells))
    if len(boxes) == 1:  # a bar would have no step to show
        yield read_block(plumes, problem.rows, boxes[0], selection)
        return
    with progress(box_size(selection.box), label) as advance:
        for box in boxes:
            yield read_block(plumes, problem.rows, box, selection)
            advance(box_size(box))


def block_boxes(
    plumes: Plumes, sensors: int, selection: Selection, most_cells: int | None = None
) -> Iterator[Box]:
    """Split the selection's box into boxes of bounded size, along the storage's chunks."""
    shape = plumes.grid.shape
    in_place = in_memory_order(plumes.values) and is_flat_range(selection.box, shape)
    per_cell = min(sensors * plumes.rate_count, _MOST_PLUMES_COUNTED)
    cells = (IN_PLACE_VALUES if in_place else COPIED_VALUES) // per_cell
    if most_cells:
        cells = min(cells, most_cells)
    if selection.masks:
        cells = min(cells, _MASKED_CELLS)
    chunks = _grid_chunks(plumes)
    return split(selection.box, _block_shape(box_shape(selection.box), chunks, max(cells, 1)))


def part_boxes(plumes: Plumes, cells: int) -> Iterator[Box]:
    """Split the grid into the storage's chunks, of which small ones are joined up to `cells`."""
    shape = plumes.grid.shape
    chunks = _grid_chunks(plumes)
    most = max(COPIED_VALUES // min(plumes.values.shape[0], _MOST_PLUMES_COUNTED), 1)
    cells = min(max(cells, math.prod(chunks)), most)
    return split(whole(shape), _block_shape(shape, chunks, cells))


def _grid_chunks(plumes: Plumes) -> tuple[int, ...]:
    ndim = len(plumes.grid.shape)
    return (storage_chunks(plumes.values) or (1,) * ndim)[-ndim:]


def read_block(plumes: Plumes, rows: NDArray[np.int64], box: Box, selection: Selection) -> Block:
    """One block: a view where the layout allows it, else a copy."""
    values = plumes.values
    shape = plumes.grid.shape
    cells = plumes.grid.size
    size = box_size(box)
    if in_memory_order(values) and (size == cells or is_flat_range(box, shape)):
        start = 0 if size == cells else int(np.ravel_multi_index([p.start for p in box], shape))
        table = np.asarray(values).reshape(-1, cells)
    else:
        start = 0
        table = _copy_rows(plumes, rows, box).reshape(-1, size)
        rows = np.arange(len(rows), dtype=np.int64)
    if plumes.components is not None:
        rows = rows[:, None] * len(plumes.components) + np.arange(len(plumes.components))
    allowed = selection.allowed(box)
    flags = ALL_ALLOWED if allowed is None else frozen(np.ascontiguousarray(allowed).reshape(-1))
    return Block(box, frozen(table), rows, start, start + size, flags)


def in_memory_order(values: Any) -> bool:
    """Whether the kernels can read `values` as they lie."""
    return (
        isinstance(values, np.ndarray)
        and np.ma.getmask(values) is np.ma.nomask
        and values.dtype == working_dtype(values.dtype)
        and values.flags.c_contiguous
        and values.flags.aligned
    )


def is_flat_range(box: Box, shape: tuple[int, ...]) -> bool:
    """Whether the cells of `box` follow each other in the grid's C order."""
    return flat_hull(box, shape) == box


def flat_hull(box: Box, shape: tuple[int, ...]) -> Box:
    """The least box around `box` whose cells follow each other in the grid's C order."""
    lengths = box_shape(box)
    first_long = next((axis for axis, length in enumerate(lengths) if length > 1), len(shape))
    return (*box[: first_long + 1], *whole(shape[first_long + 1 :]))


def _copy_rows(plumes: Plumes, rows: NDArray[np.int64], box: Box) -> NDArray[Any]:
    """The plumes `rows` in `box`, of shape (row, *box) or (row, component, *box)."""
    leading = whole(plumes.values.shape[: -len(box)])
    values = read_entries(plumes.values, (*leading, *box), 0, rows, _ROW_GAP)
    return np.require(values, requirements=["C", "A"])


def _block_shape(shape: tuple[int, ...], chunks: tuple[int, ...], cells: int) -> list[int]:
    """The steps for `split` that give boxes of about `cells` cells.

    They are whole chunks, joined from the last axis on; a chunk far over the budget is cut.
    """
    steps = list(chunks)
    spans = [min(step, length) for step, length in zip(steps, shape, strict=True)]
    if math.prod(spans) > 8 * cells:
        return _block_shape(shape, (1,) * len(shape), 4 * cells)
    for axis in reversed(range(len(shape))):
        steps[axis] *= max(cells // math.prod(spans), 1)
        spans[axis] = min(steps[axis], shape[axis])
        if spans[axis] == shape[axis] and chunks[axis] == 1:
            steps[axis] = 0
    return steps


def frozen(array: NDArray[Any]) -> NDArray[Any]:
    """A read-only view, so that Numba compiles once for writable and read-only input."""
    view = array.view()
    view.flags.writeable = False
    return view


class Extremes:
    """The least and greatest value so far of each plume, and of 0."""

    def __init__(self, sensors: Sequence[str]) -> None:
        self.sensors = sensors
        self.least = np.zeros(len(sensors))
        self.greatest = np.zeros(len(sensors))
        # Whether these cover the whole grid, whatever is selected.
        self.complete = False

    def add(self, least: NDArray[Any], greatest: NDArray[Any]) -> None:
        """Take in one value per sensor; an infinite one is an error."""
        np.minimum(self.least, least, out=self.least)
        np.maximum(self.greatest, greatest, out=self.greatest)
        if max(-min(self.least.tolist()), *self.greatest.tolist()) > LARGEST_PLUME:
            size = np.maximum(-self.least, self.greatest)
            names = join_names(itertools.compress(self.sensors, size > LARGEST_PLUME))
            what = "an infinite value" if size.max() == np.inf else f"a value over {LARGEST_PLUME}"
            raise InputError(f"the plume of sensor {names} holds {what}")

    def add_block(self, block: Block) -> None:
        """Take in a block whose kernel does not note the extremes."""
        least, greatest = np.zeros((2, len(self.sensors)))
        for sensor, rows in enumerate(block.rows.reshape(len(self.sensors), -1)):
            for row in rows:
                values = block.values[row, block.start : block.stop]
                least[sensor] = np.fmin.reduce(values, initial=least[sensor])
                top = np.fmax.reduce(values, initial=0.0)
                if top == FILL_VALUE:
                    top = np.fmax.reduce(values, initial=0.0, where=values != FILL_VALUE)
                greatest[sensor] = max(greatest[sensor], top)
        self.add(least, greatest)

    def undershoots(self) -> list[int]:
        """The sensors whose plumes fall far below 0."""
        ends = enumerate(zip(self.least.tolist(), self.greatest.tolist(), strict=True))
        return [k for k, (least, greatest) in ends if least < -UNDERSHOOT * greatest]

    def warn_of_undershoot(self) -> None:
        """Warn once, for all plumes that fall far below 0."""
        if names := join_names(self.sensors[k] for k in self.undershoots()):
            warn(
                f"the plume of sensor {names} falls below 0 by more than {UNDERSHOOT:g} of its "
                "peak; negative values count as 0, so check that its solver converged"
            )


def warn_of_undershoot(problem: Problem, extremes: Extremes) -> None:
    """Warn after a pass over the selected cells, which need not have held the plumes' peaks."""
    if not extremes.undershoots():
        return
    everything = whole(problem.plumes.grid.shape)
    if not extremes.complete and problem.selection.box != everything:
        for block in blocks(replace(problem, selection=Selection(everything)), "checking"):
            extremes.add_block(block)
    extremes.warn_of_undershoot()
