"""The zlib chunks of NetCDF 4 and HDF5, decoded on all threads.

The HDF5 library decodes one chunk at a time, under a lock. Here it only fetches the stored bytes.
A chunk that is unwritten, damaged or unusual in any way is left to the file's own library, so the
values and the errors are that library's.
"""

import contextlib
import math
import os
import threading
import uuid
import zlib
from collections import OrderedDict
from collections.abc import Callable
from functools import cache
from importlib.util import find_spec
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fastbilevel.extras import require
from fastbilevel.inputs.lazy import Box, box_shape, box_size, overlap, relative_to, split, whole
from fastbilevel.io.arrays.file_handles import hdf5_lock
from fastbilevel.io.arrays.streaming import on_all_threads

# HDF5's numbers for its filters.
_DEFLATE = 1
_SHUFFLE = 2
_FLETCHER32 = 3
_CHECKSUM_BYTES = 4
# With smaller chunks, Python's work for each costs more than the library's slower decoding.
LEAST_CHUNK_BYTES = 2**15
_CACHED_BYTES = 2**26


class _LeftToLibraryError(Exception):
    """A chunk is not as its filters say."""


class ZlibLayout(NamedTuple):
    """How a dataset is stored. `filters` are in the order of writing."""

    name: str
    shape: tuple[int, ...]
    chunks: tuple[int, ...]
    dtype: np.dtype[Any]
    filters: tuple[int, ...]


def zlib_layout(dataset: Any) -> ZlibLayout | None:
    """That of an h5py dataset; None if the library had better decode it."""
    if not dataset.chunks or dataset.dtype.kind not in "fiu":
        return None
    if math.prod(dataset.chunks) * dataset.dtype.itemsize < LEAST_CHUNK_BYTES:
        return None
    if dataset.id.get_type() != require("h5py", "io").h5t.py_create(dataset.dtype):
        return None  # numbers of an unusual width, which the library converts
    settings = dataset.id.get_create_plist()
    filters = tuple(settings.get_filter(k)[0] for k in range(settings.get_nfilters()))
    if filters.count(_DEFLATE) != 1 or not set(filters) <= {_DEFLATE, _SHUFFLE, _FLETCHER32}:
        return None
    return ZlibLayout(dataset.name, dataset.shape, dataset.chunks, dataset.dtype, filters)


class ZlibChunks:
    """A faster twin of `stored`, which is some library's view of a dataset.

    `opener.acquire()` gives the h5py file, also after that has been closed.
    """

    def __init__(self, stored: Any, layout: ZlibLayout, opener: Any) -> None:
        self.stored = stored
        self.layout = layout
        self.opener = opener
        self.shape = layout.shape
        self.chunks = layout.chunks
        self.dtype = layout.dtype.newbyteorder("=")
        self._token = uuid.uuid4()

    def __getitem__(self, key: Any) -> Any:
        box = whole(self.shape) if key is ... else key
        if not self._is_box(box) or (dataset := self._dataset()) is None:
            return self.stored[key]
        pieces = list(split(box, self.chunks))
        if len(pieces) == 1 and box_shape(box) == self.chunks:
            with contextlib.suppress(_LeftToLibraryError):  # spare a copy of a chunk that is whole
                values = self._decode_chunk(dataset, tuple(int(part.start) for part in box))
                return values.astype(self.dtype, copy=False)
        out = np.empty(box_shape(box), self.dtype)
        undecoded = []

        def fill(piece: Box) -> None:
            try:
                out[relative_to(piece, box)] = self._piece(dataset, piece)
            except _LeftToLibraryError:
                undecoded.append(piece)

        on_all_threads(fill, pieces)
        for piece in undecoded:
            out[relative_to(piece, box)] = self.stored[piece]
        return out

    def _is_box(self, key: Any) -> bool:
        if not isinstance(key, tuple) or len(key) != len(self.shape):
            return False
        for part, length in zip(key, self.shape, strict=True):
            if not isinstance(part, slice):
                return False
            start, stop, _ = part.indices(length)
            if part != slice(start, stop) or start >= stop:
                return False
        return True

    def _dataset(self) -> Any:
        """None if h5py cannot open it now, or finds it changed."""
        try:
            with hdf5_lock():
                dataset = self.opener.acquire()[self.layout.name]
                return dataset if zlib_layout(dataset) == self.layout else None
        except (OSError, KeyError):
            return None

    def _piece(self, dataset: Any, piece: Box) -> NDArray[Any]:
        """The values in a box that lies within one chunk."""
        steps = list(zip(piece, self.chunks, strict=True))
        corner = tuple(int(part.start - part.start % step) for part, step in steps)
        chunk = tuple(slice(at, at + step) for at, step in zip(corner, self.chunks, strict=True))
        values = _recent_chunks.get((self._token, corner))
        if values is None:
            values = self._decode_chunk(dataset, corner)
            if box_size(piece) < box_size(overlap(chunk, whole(self.shape))):
                _recent_chunks.put((self._token, corner), values)
        return values[relative_to(piece, chunk)]

    def _decode_chunk(self, dataset: Any, corner: tuple[int, ...]) -> NDArray[Any]:
        size = math.prod(self.chunks) * self.dtype.itemsize
        # Deflating may make a chunk a little longer. NumPy's memory is the quickest to fill.
        room = np.empty(size + size // 8 + 1024, np.uint8)
        try:
            with hdf5_lock():
                skipped, data = dataset.id.read_direct_chunk(corner, out=room.data)
        except (OSError, RuntimeError, ValueError) as error:  # such as unwritten
            raise _LeftToLibraryError from error
        filters = [code for k, code in enumerate(self.layout.filters) if not skipped >> k & 1]
        while filters:
            code = filters.pop()
            if code == _DEFLATE:
                data = _inflate(data, size + _CHECKSUM_BYTES * filters.count(_FLETCHER32))
            elif code == _SHUFFLE:
                data = _unshuffle(data, self.dtype.itemsize)
            else:
                data = _without_checksum(data)
        if len(data) != size:
            raise _LeftToLibraryError
        return np.frombuffer(data, self.layout.dtype).reshape(self.chunks)


@cache
def _inflater() -> tuple[Callable[[Any, int], Any], type[Exception]]:
    """A function of the bytes and their inflated size, and its error. libdeflate is the faster."""
    if find_spec("deflate") is None:
        return lambda data, size: zlib.decompress(data, bufsize=size), zlib.error
    deflate = require("deflate", "io")
    return deflate.zlib_decompress, deflate.DeflateError


def _inflate(data: Any, size: int) -> Any:
    inflate, failure = _inflater()
    try:
        return inflate(data, size)
    except (failure, ValueError) as error:
        raise _LeftToLibraryError from error


def _unshuffle(data: Any, width: int) -> Any:
    """Shuffling stores all first bytes of the numbers, then all second ones, then what is left."""
    shuffled = np.frombuffer(data, np.uint8)
    count = len(shuffled) // width
    end = count * width
    out = np.empty_like(shuffled)
    for byte in range(width):
        out[byte:end:width] = shuffled[byte * count : (byte + 1) * count]
    out[end:] = shuffled[end:]
    return out.data


def _without_checksum(data: Any) -> Any:
    """Check the last four bytes: two sums of the big-endian 16-bit words before them."""
    modulus = 65535
    row = 256
    if len(data) < _CHECKSUM_BYTES:
        raise _LeftToLibraryError
    body = memoryview(data)[:-_CHECKSUM_BYTES]
    # Zeros in front change neither sum, and fill the first row.
    count = math.ceil(len(body) / 2)
    padded = np.zeros(2 * (count + -count % row), np.uint8)
    start = len(padded) - 2 * count
    padded[start : start + len(body)] = body
    words = padded.view(">u2").reshape(-1, row).astype(np.uint32)
    by_row = words.sum(axis=1, dtype=np.uint32).astype(np.int64) % modulus
    by_column = words.sum(axis=0, dtype=np.int64) % modulus
    # The second sum weighs each word by its distance from the end.
    rows_after = np.arange(len(words))[::-1] * row % modulus
    second = rows_after @ by_row + np.arange(row, 0, -1) @ by_column
    stated = np.frombuffer(data[-_CHECKSUM_BYTES:], "<u2") % modulus
    if stated.tolist() != [by_row.sum() % modulus, second % modulus]:
        raise _LeftToLibraryError
    return body


class _RecentChunks:
    """The chunks of all files that were last read in part, whose rest may be wanted next."""

    def __init__(self) -> None:
        self.clear()

    def clear(self) -> None:
        self._chunks: OrderedDict[Any, NDArray[Any]] = OrderedDict()
        self._bytes = 0
        self._lock = threading.Lock()

    def get(self, key: Any) -> NDArray[Any] | None:
        with self._lock:
            if key in self._chunks:
                self._chunks.move_to_end(key)
            return self._chunks.get(key)

    def put(self, key: Any, values: NDArray[Any]) -> None:
        with self._lock:
            if key not in self._chunks:
                self._chunks[key] = values
                self._bytes += values.nbytes
            while self._bytes > _CACHED_BYTES:
                self._bytes -= self._chunks.popitem(last=False)[1].nbytes


_recent_chunks = _RecentChunks()
if hasattr(os, "register_at_fork"):  # another thread of the parent may hold the lock
    os.register_at_fork(after_in_child=_recent_chunks.clear)
