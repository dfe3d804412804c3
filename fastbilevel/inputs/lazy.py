"""Boxes of an array, and arrays that are read a box at a time."""

import abc
import itertools
import math
import sys
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

# One slice an axis, each with a start, a stop and no step.
Box = tuple[slice, ...]


def whole(shape: Sequence[int]) -> Box:
    """The box of all cells."""
    return tuple([slice(0, length) for length in shape])


def cell_box(index: Sequence[int]) -> Box:
    """The box of one cell."""
    return tuple(slice(k, k + 1) for k in index)


def box_shape(box: Box) -> tuple[int, ...]:
    return tuple([part.stop - part.start for part in box])


def box_size(box: Box) -> int:
    return math.prod(box_shape(box))


def overlap(first: Box, second: Box) -> Box:
    """The cells in both boxes; of size 0 if there are none."""
    starts = [max(a.start, b.start) for a, b in zip(first, second, strict=True)]
    stops = [min(a.stop, b.stop) for a, b in zip(first, second, strict=True)]
    return tuple(slice(start, max(start, stop)) for start, stop in zip(starts, stops, strict=True))


def relative_to(box: Box, outer: Box) -> Box:
    """`box`, counted from the first corner of `outer`."""
    return tuple(
        slice(a.start - b.start, a.stop - b.start) for a, b in zip(box, outer, strict=True)
    )


def within(array: Any, box: Box) -> Any:
    """The part in `box` of an array that broadcasts against the grid, still unbroadcast."""
    axes = zip(box, array.shape, strict=True)
    return array[tuple(part if length > 1 else slice(None) for part, length in axes)]


def with_item(items: Sequence[Any], axis: int, item: Any) -> tuple[Any, ...]:
    """A box, a shape or an index with another entry for one axis."""
    return (*items[:axis], item, *items[axis + 1 :])


def largest_box(shape: Sequence[int], most: int) -> tuple[int, ...]:
    """The largest box of at most `most` values that is contiguous in C order."""
    lengths = []
    for length in reversed(shape):
        lengths.append(max(1, min(length, most)))
        most //= length
    return tuple(reversed(lengths))


def split(box: Box, steps: Sequence[int]) -> Iterator[Box]:
    """Cut each axis at the multiples of its step, in C order; a step of 0 leaves it whole."""
    pieces = []
    for part, step in zip(box, steps, strict=True):
        inner = range(part.start - part.start % step + step, part.stop, step) if step else ()
        ends = itertools.pairwise([part.start, *inner, part.stop])
        pieces.append([slice(start, stop) for start, stop in ends if start < stop])
    return itertools.product(*pieces)


def boxes(shape: Sequence[int], step: Sequence[int]) -> Iterator[Box]:
    """Boxes of the shape `step` that cover an array, in C order."""
    return split(whole(shape), step)


class LazyArray(abc.ABC):
    """An array on disk or computed on demand. Subclasses give `shape`, `dtype` and `read`.

    `chunks`, where set, is the shape of the pieces that the storage decodes whole.
    """

    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    chunks: tuple[int, ...] | None = None

    @abc.abstractmethod
    def read(self, box: Box) -> NDArray[Any]:
        """The values in `box`."""

    @property
    def ndim(self) -> int:
        return len(self.shape)

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, key: Any) -> Any:
        """Index with integers and slices, reading only the box around them."""
        parts = list(key) if isinstance(key, tuple) else [key]
        if not all(part is ... or isinstance(part, int | np.integer | slice) for part in parts):
            raise IndexError("lazy plumes take integers and slices; numpy.asarray reads them whole")
        if ... not in parts:
            parts.append(...)
        at = parts.index(...)
        parts[at : at + 1] = [slice(None)] * (self.ndim - len(parts) + 1)
        if len(parts) > self.ndim:
            raise IndexError(f"too many indices for an array of shape {self.shape}")
        box: list[slice] = []
        in_box: list[int | slice] = []
        for part, length in zip(parts, self.shape, strict=True):
            picked = range(length)[part]
            if isinstance(picked, range):
                rising = picked if picked.step > 0 else picked[::-1]
                box.append(slice(rising[0], rising[-1] + 1) if picked else slice(0, 0))
                in_box.append(slice(None, None, picked.step))
            else:
                box.append(slice(picked, picked + 1))
                in_box.append(0)
        return self.read(tuple(box))[tuple(in_box)]

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> NDArray[Any]:
        return np.asarray(self[...], dtype=dtype)


class Stacked(LazyArray):
    """Arrays of one shape, seen as one array with a new first axis."""

    def __init__(self, layers: Sequence[Any]) -> None:
        self.layers = list(layers)
        self.shape = (len(layers), *layers[0].shape)
        self.dtype = np.result_type(*{working_dtype(layer.dtype) for layer in layers})
        chunks = storage_chunks(layers[0])
        self.chunks = None if chunks is None else (1, *chunks)

    def read(self, box: Box) -> NDArray[Any]:
        out = np.empty(box_shape(box), self.dtype)
        for row, layer in enumerate(self.layers[box[0]]):
            out[row] = as_floats(layer[box[1:]])
        return out


def read_entries(
    values: Any, box: Box, axis: int, picks: NDArray[np.integer], most_gap: int = 1
) -> NDArray[Any]:
    """`values[box]` as floats, but along `axis` the entries `picks`, in that order.

    Entries of one chunk are read together, and so are those at most `most_gap` apart. Consecutive
    entries may come as a view.
    """

    def read_span(first: int, last: int) -> NDArray[Any]:
        return as_floats(values[with_item(box, axis, slice(first, last + 1))])

    if len(picks) and (np.diff(picks) == 1).all():
        return read_span(int(picks[0]), int(picks[-1]))
    out = np.empty(with_item(box_shape(box), axis, len(picks)), working_dtype(values.dtype))
    if not out.size:
        return out
    chunks = storage_chunks(values)
    order = np.argsort(picks)
    apart = np.diff(picks[order]) > most_gap
    if chunks:
        apart &= np.diff(picks[order] // chunks[axis]) > 0
    for group in np.split(order, np.flatnonzero(apart) + 1):
        first = int(picks[group[0]])
        span = read_span(first, int(picks[group[-1]]))
        if axis == 0:  # whole layers, which `take` would copy twice
            for entry in group:
                out[entry] = span[picks[entry] - first]
        elif len(group) == len(picks):
            return span.take(picks - first, axis)
        else:
            out[(slice(None),) * axis + (group,)] = span.take(picks[group] - first, axis)
    return out


def storage_chunks(values: Any) -> tuple[int, ...] | None:
    """The chunk shape of a lazy, Zarr, HDF5 or Dask array; None where there is none."""
    chunks = getattr(values, "chunksize", None) or getattr(values, "chunks", None)
    return tuple(chunks) if chunks and all(isinstance(n, int) for n in chunks) else None


def working_dtype(dtype: DTypeLike) -> np.dtype[Any]:
    """The native float type that the kernels read values of `dtype` as."""
    kind = np.dtype(dtype)
    return np.dtype(np.float32 if kind.kind == "f" and kind.itemsize <= 4 else np.float64)


def as_floats(values: Any) -> NDArray[Any]:
    """Native floats with NaN where `values` is masked; no copy where they already are."""
    array = np.asanyarray(values)
    array = array.astype(working_dtype(array.dtype), copy=False)
    return np.asarray(array.filled(np.nan) if isinstance(array, np.ma.MaskedArray) else array)


def is_dask(values: Any) -> bool:
    module = sys.modules.get("dask.array")
    return module is not None and isinstance(values, module.Array)
