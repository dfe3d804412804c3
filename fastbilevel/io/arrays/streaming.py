"""Plumes that stay in their files, arranged so that a search decodes each chunk once."""

import itertools
import math
import mmap
import os
import shutil
import tempfile
import threading
import weakref
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fastbilevel.inputs.boxes import largest_box, overlap, relative_to
from fastbilevel.inputs.lazy import Box, LazyArray, as_floats, storage_chunks, working_dtype

# A search holds the chunks of all sensors at one place together. Past this many values it cuts
# them, and every piece would decode them again.
MOST_VALUES_AT_ONE_PLACE = 2**24
_COLUMN_MAJOR_VALUES = 2**20
_SPARE_BYTES = 2**30  # of the temporary folder, left for others


def streamed(values: Any, grid_ndim: int) -> Any:
    """`values`, with `chunks` that tell a search the order in which they are cheap to read."""
    shape = tuple(values.shape)
    lead, grid = shape[:-grid_ndim], shape[-grid_ndim:]
    if isinstance(values, np.memmap) and values.strides[-grid_ndim] < values.strides[-1]:
        return _Hinted(values, column_major_chunks(shape))
    if not isinstance(values, LazyArray):
        return values
    if values.chunks is None:
        return _Hinted(values, (1,) * (len(shape) - 1) + grid[-1:])
    if math.prod(lead) * math.prod(values.chunks[-grid_ndim:]) > MOST_VALUES_AT_ONE_PLACE:
        return Unpacked(values)
    return values


def column_major_chunks(shape: tuple[int, ...]) -> tuple[int, ...]:
    """Boxes that are contiguous in a file in Fortran order."""
    return largest_box(shape[::-1], _COLUMN_MAJOR_VALUES)[::-1]


class _Hinted(LazyArray):
    def __init__(self, source: Any, chunks: tuple[int, ...]) -> None:
        self.source, self.chunks = source, chunks
        self.shape, self.dtype = tuple(source.shape), working_dtype(source.dtype)

    def read(self, box: Box) -> NDArray[Any]:
        return as_floats(self.source[box])


class Unpacked(LazyArray):
    """An array whose chunks are decoded on first use into a temporary file, and read from there.

    The file has no name, so it goes with the process. If the disk has no room for a chunk, that
    chunk is decoded each time.
    """

    def __init__(self, source: LazyArray) -> None:
        self.source, self.shape, self.dtype = source, source.shape, source.dtype
        self.steps = storage_chunks(source) or source.shape
        self._owner: int | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return Unpacked, (self.source,)

    def read(self, box: Box) -> NDArray[Any]:
        out = np.empty([part.stop - part.start for part in box], self.dtype)
        if not out.size:
            return out
        starts = [
            range(part.start - part.start % step, part.stop, step)
            for part, step in zip(box, self.steps, strict=True)
        ]
        for corner in itertools.product(*starts):
            ends = map(min, np.add(corner, self.steps).tolist(), self.shape)
            chunk = tuple(map(slice, corner, ends))
            both = overlap(box, chunk)
            out[relative_to(both, box)] = self._decoded(corner, chunk)[relative_to(both, chunk)]
        return out

    def _decoded(self, corner: tuple[int, ...], chunk: Box) -> NDArray[Any]:
        if self._owner != os.getpid():  # a forked child must not append to its parent's file
            self._store, self._owner = _ChunkFile(), os.getpid()
        store = self._store
        values = store.get(corner, [part.stop - part.start for part in chunk], self.dtype)
        if values is None:
            values = np.ascontiguousarray(self.source.read(chunk), self.dtype)
            store.put(corner, values)
        return values


class _ChunkFile:
    def __init__(self) -> None:
        self.file: Any = None
        self.offsets: dict[tuple[int, ...], int] = {}
        self.lock = threading.Lock()

    def get(self, key: tuple[int, ...], shape: list[int], dtype: Any) -> NDArray[Any] | None:
        if key not in self.offsets:
            return None
        size = math.prod(shape) * dtype.itemsize
        view = mmap.mmap(
            self.file.fileno(), size, access=mmap.ACCESS_READ, offset=self.offsets[key]
        )
        return np.frombuffer(view, dtype).reshape(shape)

    def put(self, key: tuple[int, ...], values: NDArray[Any]) -> None:
        with self.lock:
            try:
                if shutil.disk_usage(tempfile.gettempdir()).free < values.nbytes + _SPARE_BYTES:
                    return
                if self.file is None:
                    self.file = tempfile.TemporaryFile(buffering=0)  # noqa: SIM115
                    weakref.finalize(self, self.file.close)
                end = self.file.seek(0, os.SEEK_END)
                offset = self.file.seek(end + -end % mmap.ALLOCATIONGRANULARITY)
                values.tofile(self.file)
            except OSError:
                return
            self.offsets[key] = offset
