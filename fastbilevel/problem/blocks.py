"""Plumes from memory, disk or Dask, as blocks of cells that a kernel can read."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fastbilevel.inputs.boxes import box_shape, box_size, split, whole
from fastbilevel.inputs.lazy import Box, as_floats, storage_chunks, working_dtype
from fastbilevel.inputs.plumes import Plumes
from fastbilevel.problem.pose import Problem
from fastbilevel.problem.selection import Selection
from fastbilevel.progress import progress

# Plume values in a block that is copied, and in one that is read in place. The first bounds
# the memory, the second the wait for Ctrl-C.
COPIED_VALUES = 1 << 21
IN_PLACE_VALUES = 1 << 27
# Beyond so many plumes a block grows, since the kernels need some hundreds of cells at a time.
_MOST_COUNTED = 1 << 13
# Cells in a block whose mask has to be built.
_MASKED_CELLS = 1 << 24
# Unused plumes between used ones are read along if that saves a request.
_ROW_GAP = 4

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
    with progress(box_size(selection.box), label) as advance:
        for box in block_boxes(plumes, len(problem.rows), selection, most_cells):
            yield read_block(plumes, problem.rows, box, selection)
            advance(box_size(box))


def block_boxes(
    plumes: Plumes, sensors: int, selection: Selection, most_cells: int | None = None
) -> Iterator[Box]:
    """Split the selection's box into boxes of bounded size, along the storage's chunks."""
    shape = plumes.grid.shape
    in_place = in_memory_order(plumes.values) and is_flat_range(selection.box, shape)
    per_cell = min(sensors * plumes.rate_count, _MOST_COUNTED)
    cells = (IN_PLACE_VALUES if in_place else COPIED_VALUES) // per_cell
    cells = min(cells, most_cells or cells, _MASKED_CELLS if selection.masks else cells)
    chunks = _grid_chunks(plumes)
    return split(selection.box, _block_shape(box_shape(selection.box), chunks, max(cells, 1)))


def part_boxes(plumes: Plumes, cells: int) -> Iterator[Box]:
    """Split the grid into the storage's chunks, of which small ones are joined up to `cells`."""
    shape = plumes.grid.shape
    chunks = _grid_chunks(plumes)
    most = max(COPIED_VALUES // min(plumes.values.shape[0], _MOST_COUNTED), 1)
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
        table = _copy(plumes, rows, box).reshape(-1, size)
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


def _copy(plumes: Plumes, rows: NDArray[np.int64], box: Box) -> NDArray[Any]:
    inner = box if plumes.components is None else (slice(0, len(plumes.components)), *box)
    if np.array_equal(rows, np.arange(rows[0], rows[0] + len(rows))):
        span = slice(int(rows[0]), int(rows[-1]) + 1)
        return np.require(as_floats(plumes.values[(span, *inner)]), requirements=["C", "A"])
    out = np.empty((len(rows), *box_shape(inner)), working_dtype(plumes.values.dtype))
    order = np.argsort(rows)
    per_chunk = (storage_chunks(plumes.values) or (1,))[0]  # one chunk's rows go in one request
    apart = (np.diff(rows[order]) > _ROW_GAP) & (np.diff(rows[order] // per_chunk) > 0)
    for group in np.split(order, np.flatnonzero(apart) + 1):
        first, last = int(rows[group[0]]), int(rows[group[-1]])
        layers = as_floats(plumes.values[(slice(first, last + 1), *inner)])
        for sensor in group:
            out[sensor] = layers[rows[sensor] - first]
    return out


def _block_shape(shape: tuple[int, ...], chunks: tuple[int, ...], cells: int) -> list[int]:
    """Whole chunks, joined from the last axis on; a chunk far over the budget is cut."""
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
