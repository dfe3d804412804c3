"""Rearranged plumes. Arrays in memory give views, Dask stays Dask, and files stay unread."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fastbilevel.inputs.lazy import (
    Box,
    LazyArray,
    as_floats,
    box_shape,
    is_dask,
    read_entries,
    storage_chunks,
    with_item,
    working_dtype,
)

_SUMMED_AT_ONCE = 2**22  # values


def picked(values: Any, axis: int, indices: Sequence[int]) -> Any:
    """The entries `indices` of one axis, in that order."""
    consecutive = len(indices) > 0 and bool((np.diff(indices) == 1).all())
    if consecutive and len(indices) == values.shape[axis]:
        return values
    if is_dask(values):
        return values[(slice(None),) * axis + (list(indices),)]
    if isinstance(values, np.ndarray) and consecutive:
        return values[(slice(None),) * axis + (slice(indices[0], indices[-1] + 1),)]
    return Picked(values, axis, indices)


def flipped(values: Any, axis: int) -> Any:
    """One axis in reverse."""
    if isinstance(values, np.ndarray) or is_dask(values):
        return np.flip(values, axis)
    return _Flipped(values, axis, values.shape[axis])


def summed(values: Any, axis: int) -> Any:
    """The sum along one axis, left with length 1. It is NaN only where every term is."""
    if not is_dask(values):
        return _Summed(values, axis)
    total = np.nansum(values, axis, np.float64, keepdims=True)
    empty = np.isnan(values).all(axis, keepdims=True)
    return np.where(empty, np.nan, total).astype(working_dtype(values.dtype))


def arranged(values: Any, order: Sequence[int | None]) -> Any:
    """The axes `order`, where None is a new axis. Axes left out must have length 1."""
    if list(order) == list(range(len(values.shape))):
        return values
    if isinstance(values, np.ndarray) or is_dask(values):
        return _rearrange(values, order)
    return _Arranged(values, order)


def joined(parts: Sequence[Any]) -> Any:
    """Arrays end to end along their first axis."""
    if len(parts) == 1:
        return parts[0]
    return np.concatenate(parts) if all(map(is_dask, parts)) else _Joined(parts)


def _rearrange(values: Any, order: Sequence[int | None]) -> Any:
    kept = [axis for axis in order if axis is not None]
    rest = [axis for axis in range(values.ndim) if axis not in kept]
    key = [None if axis is None else slice(None) for axis in order]
    return values.transpose(kept + rest)[(*key, *[0] * len(rest))]


class _OneAxisChanged(LazyArray):
    """A lazy array with the axes of `source`, of which one has another length."""

    def __init__(self, source: Any, axis: int, length: int) -> None:
        self.source = source
        self.axis = axis
        self.shape = with_item(source.shape, axis, length)
        self.dtype = working_dtype(source.dtype)
        chunks = storage_chunks(source)
        self.chunks = chunks and with_item(chunks, axis, min(length, chunks[axis]))

    def _read_along(self, box: Box, part: slice) -> NDArray[Any]:
        return as_floats(self.source[with_item(box, self.axis, part)])


class Picked(_OneAxisChanged):
    """The entries `indices` of one axis, in that order. A read may give a view of `source`."""

    def __init__(self, source: Any, axis: int, indices: Sequence[int] | NDArray[Any]) -> None:
        super().__init__(source, axis, len(indices))
        self.indices = np.array(indices, np.intp)

    def read(self, box: Box) -> NDArray[Any]:
        picks = np.asarray(self.indices[box[self.axis]], np.intp)
        return read_entries(self.source, box, self.axis, picks)


_Picked = Picked  # as earlier versions pickled it


class _Flipped(_OneAxisChanged):
    def read(self, box: Box) -> NDArray[Any]:
        length = self.shape[self.axis]
        part = box[self.axis]
        mirrored = slice(length - part.stop, length - part.start)
        return np.flip(self._read_along(box, mirrored), self.axis)


class _Summed(_OneAxisChanged):
    def __init__(self, source: Any, axis: int) -> None:
        super().__init__(source, axis, 1)

    def read(self, box: Box) -> NDArray[Any]:
        extent = box_shape(box)
        if 0 in extent:
            return np.empty(extent, self.dtype)
        chunks = storage_chunks(self.source) or (1,) * self.ndim
        depth = chunks[self.axis]
        length = self.source.shape[self.axis]
        layers = _SUMMED_AT_ONCE // (math.prod(extent) * depth)
        wide = next((axis for axis, n in enumerate(extent) if n > chunks[axis]), None)
        if not layers and wide is not None:  # halve the box, so that no chunk is decoded twice
            start = box[wide].start
            stop = box[wide].stop
            middle = start + max(1, extent[wide] // chunks[wide] // 2) * chunks[wide]
            halves = (slice(start, middle), slice(middle, stop))
            return np.concatenate([self.read(with_item(box, wide, half)) for half in halves], wide)
        total = np.zeros(extent)
        empty = np.ones(extent, bool)
        step = max(1, layers) * depth
        for start in range(0, length, step):
            terms = self._read_along(box, slice(start, min(start + step, length)))
            # Term by term, so that the rounding does not depend on the box.
            for term in np.split(terms, terms.shape[self.axis], self.axis):
                missing = np.isnan(term)
                np.add(total, term, out=total, where=~missing)
                empty &= missing
        total[empty] = np.nan
        return total.astype(self.dtype, copy=False)


class _Arranged(LazyArray):
    def __init__(self, source: Any, order: Sequence[int | None]) -> None:
        self.source = source
        self.order = list(order)
        self.shape = self._ordered(source.shape)
        self.dtype = working_dtype(source.dtype)
        chunks = storage_chunks(source)
        self.chunks = chunks and self._ordered(chunks)

    def _ordered(self, lengths: Sequence[int]) -> tuple[int, ...]:
        return tuple(1 if axis is None else lengths[axis] for axis in self.order)

    def read(self, box: Box) -> NDArray[Any]:
        if 0 in box_shape(box):
            return np.empty(box_shape(box), self.dtype)
        parts = dict(zip(self.order, box, strict=True))
        stored = tuple(parts.get(axis, slice(0, 1)) for axis in range(len(self.source.shape)))
        return _rearrange(as_floats(self.source[stored]), self.order)


class _Joined(LazyArray):
    def __init__(self, parts: Sequence[Any]) -> None:
        self.parts = list(parts)
        self.shape = (sum(part.shape[0] for part in parts), *parts[0].shape[1:])
        self.dtype = np.result_type(*{working_dtype(part.dtype) for part in parts})
        self.chunks = storage_chunks(parts[0])

    def read(self, box: Box) -> NDArray[Any]:
        out = np.empty(box_shape(box), self.dtype)
        first = 0
        rows = box[0]
        for part in self.parts:
            start = max(rows.start, first)
            stop = min(rows.stop, first + part.shape[0])
            if start < stop:
                values = part[(slice(start - first, stop - first), *box[1:])]
                out[start - rows.start : stop - rows.start] = as_floats(values)
            first += part.shape[0]
        return out
