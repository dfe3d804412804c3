"""Arrays that are read a box at a time."""

import abc
import sys
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

Box = tuple[slice, ...]


class LazyArray(abc.ABC):
    """An array on disk or computed on demand. Subclasses give `shape`, `dtype` and `read`.

    `chunks`, where set, is the shape of the pieces that the storage decodes whole.
    """

    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    chunks: tuple[int, ...] | None = None

    @abc.abstractmethod
    def read(self, box: Box) -> NDArray[Any]:
        """The values in `box`: one slice per axis, each with a start, a stop and no step."""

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
        at = parts.index(...) if ... in parts else len(parts)
        parts[at : at + 1] = [slice(None)] * (self.ndim - len(parts) + (at < len(parts)))
        if len(parts) > self.ndim:
            raise IndexError(f"too many indices for an array of shape {self.shape}")
        box: list[slice] = []
        within: list[int | slice] = []
        for part, length in zip(parts, self.shape, strict=True):
            picked = range(length)[part]
            if isinstance(picked, range):
                ends = (picked[0], picked[-1]) if picked else (0, -1)
                box.append(slice(min(ends), max(ends) + 1) if picked else slice(0, 0))
                within.append(slice(None, None, picked.step))
            else:
                box.append(slice(picked, picked + 1))
                within.append(0)
        return self.read(tuple(box))[tuple(within)]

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
        out = np.empty([part.stop - part.start for part in box], self.dtype)
        for row, layer in enumerate(self.layers[box[0]]):
            out[row] = as_floats(layer[box[1:]])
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
