"""Plumes that stay in their files, arranged so that a search decodes each chunk once."""

import contextlib
import math
import mmap
import os
import shutil
import sys
import tempfile
import threading
import weakref
from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fastbilevel.inputs.lazy import (
    Box,
    LazyArray,
    as_floats,
    box_shape,
    box_size,
    largest_box,
    relative_to,
    split,
    storage_chunks,
    working_dtype,
)

# A search holds the chunks of all sensors at one place together. Past this many values it cuts
# them, and every piece would decode them again.
MOST_VALUES_AT_ONE_PLACE = 2**24
# Larger chunks may wait in memory up to this many times that.
_WAITING_FACTOR = 3
_COLUMN_MAJOR_VALUES = 2**20
_UNPACKED_BYTES = 2**27  # of the chunks that are decoded side by side
_SPARE_BYTES = 2**30  # of the temporary folder, left for others


def streamed(values: Any, grid_ndim: int) -> Any:
    """`values`, with `chunks` that tell a search the order in which they are cheap to read."""
    shape = tuple(values.shape)
    lead = shape[:-grid_ndim]
    grid = shape[-grid_ndim:]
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


def on_all_threads(work: Callable[[Box], None], pieces: Sequence[Box]) -> None:
    """Do work that releases the GIL, such as decoding, on as many threads as the kernels use."""
    waiting = deque(pieces)

    def take_turns() -> None:
        try:
            while True:
                try:
                    piece = waiting.popleft()
                except IndexError:
                    return
                work(piece)
        finally:
            waiting.clear()  # after an error or Ctrl-C, the other threads stop too

    helpers = 0
    if len(pieces) > 1:
        helpers = min(_decoding_threads(), len(pieces)) - 1
    if helpers < 1:
        take_turns()
        return
    started = []
    with ThreadPoolExecutor(helpers, "fastbilevel-decoding") as pool:
        with contextlib.suppress(RuntimeError):  # no thread starts once Python is exiting
            for _ in range(helpers):
                started.append(pool.submit(take_turns))
        take_turns()
    for helper in started:
        helper.result()


def _decoding_threads() -> int:
    """The kernels' `thread_count` once they are loaded, and until then Numba's default.

    Importing Numba only to ask would slow down opening a file.
    """
    if "fastbilevel_kernels.runtime.layer" in sys.modules:
        from fastbilevel_kernels.runtime.layer import thread_count

        return thread_count()
    if (stated := os.environ.get("NUMBA_NUM_THREADS", "")).isdigit():
        return int(stated)
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class _Hinted(LazyArray):
    """`source` as it is, with `chunks` that it does not state itself."""

    def __init__(self, source: Any, chunks: tuple[int, ...]) -> None:
        self.source = source
        self.chunks = chunks
        self.shape = tuple(source.shape)
        self.dtype = working_dtype(source.dtype)

    def read(self, box: Box) -> NDArray[Any]:
        return as_floats(self.source[box])


class Unpacked(LazyArray):
    """An array whose chunks are decoded on first use, and kept for the reads that follow.

    A few chunks wait in memory until all their values have been read, which is all that one pass
    through thick layers needs. The others, and any that is wanted again, go into a temporary file.
    It has no name, so it goes with the process. If the disk has no room for a chunk, that chunk is
    decoded each time.
    """

    def __init__(self, source: LazyArray) -> None:
        self.source = source
        self.shape = source.shape
        self.dtype = source.dtype
        self.steps = storage_chunks(source) or source.shape
        self._owner: int | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return Unpacked, (self.source,)

    def read(self, box: Box) -> NDArray[Any]:
        if self._owner != os.getpid():  # a forked child must not append to its parent's file
            self._store = _ChunkFile()
            self._waiting = _WaitingChunks()
            self._owner = os.getpid()
        out = np.empty(box_shape(box), self.dtype)

        def fill(piece: Box) -> None:
            chunk = self._chunk_around(piece)
            out[relative_to(piece, box)] = self._chunk_values(chunk)[relative_to(piece, chunk)]
            self._waiting.note_read(_corner(chunk), box_size(piece))

        pieces = list(split(box, self.steps))
        at_once = max(_UNPACKED_BYTES // (math.prod(self.steps) * self.dtype.itemsize), 1)
        for first in range(0, len(pieces), at_once):
            on_all_threads(fill, pieces[first : first + at_once])
        return out

    def _chunk_around(self, piece: Box) -> Box:
        chunk = []
        for part, step, length in zip(piece, self.steps, self.shape, strict=True):
            start = part.start - part.start % step
            chunk.append(slice(start, min(start + step, length)))
        return tuple(chunk)

    def _chunk_values(self, chunk: Box) -> NDArray[Any]:
        corner = _corner(chunk)
        values = self._waiting.chunks.get(corner)
        if values is None:
            values = self._store.get(corner, box_shape(chunk), self.dtype)
        if values is None:
            values = np.ascontiguousarray(self.source.read(chunk), self.dtype)
            if not self._waiting.admit(corner, values):
                self._store.put(corner, values)
        return values


def _corner(box: Box) -> tuple[int, ...]:
    return tuple(part.start for part in box)


class _WaitingChunks:
    """Chunks in memory, each for one reading of its values."""

    def __init__(self) -> None:
        self.chunks: dict[tuple[int, ...], NDArray[Any]] = {}
        self.unread: dict[tuple[int, ...], int] = {}  # of every chunk that was ever here
        self.lock = threading.Lock()

    def admit(self, key: tuple[int, ...], values: NDArray[Any]) -> bool:
        with self.lock:
            size = values.size + sum(chunk.size for chunk in self.chunks.values())
            if key in self.unread or size > _WAITING_FACTOR * MOST_VALUES_AT_ONE_PLACE:
                return False
            self.chunks[key] = values
            self.unread[key] = values.size
            return True

    def note_read(self, key: tuple[int, ...], count: int) -> None:
        with self.lock:
            if key in self.chunks:
                self.unread[key] -= count
                if self.unread[key] <= 0:
                    del self.chunks[key]


class _ChunkFile:
    """Decoded chunks in a temporary file, by their first corners."""

    def __init__(self) -> None:
        self.file: Any = None
        self.offsets: dict[tuple[int, ...], int] = {}
        self.lock = threading.Lock()

    def get(self, key: tuple[int, ...], shape: tuple[int, ...], dtype: Any) -> NDArray[Any] | None:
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
