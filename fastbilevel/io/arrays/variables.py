"""What NetCDF, HDF5, Zarr, NumPy files and xarray have in common: arrays with named axes."""

import errno
import math
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fastbilevel.errors import InputError
from fastbilevel.extras import MissingExtraError, broken_library, failed_import
from fastbilevel.inputs.lazy import Box, LazyArray, working_dtype
from fastbilevel.io.arrays.cf_times import decoded_times
from fastbilevel.io.arrays.packing import PACKING, VALID, Packing

FORMAT_VERSION = 1
FORMAT_KEY = "fastbilevel_format"
CONTENT_KEY = "fastbilevel_content"
# On a coordinate that we wrote: its place among the grid's coordinates, and its NumPy type.
ORDER_KEY = "fastbilevel_coordinate"
DTYPE_KEY = "fastbilevel_dtype"
MOLAR_MASS_KEY = "molar_mass_g_per_mol"
IN_MEMORY_BYTES = 2**28


@dataclass(frozen=True, eq=False)
class Variable:
    """An array that takes slices. `dims` is None where the file does not name the axes."""

    dims: tuple[str, ...] | None
    data: Any
    attrs: Mapping[str, Any] = field(default_factory=dict)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.data.shape)

    @property
    def numeric(self) -> bool:
        return self.data.dtype.kind in "fiu"

    @property
    def textual(self) -> bool:
        return self.data.dtype.kind in "SUOT"

    def text(self, key: str) -> str:
        """An attribute as text; empty where it is absent."""
        return as_text(self.attrs.get(key, ""))

    def numbers(self) -> NDArray[Any]:
        """All the values, in the full precision of the file."""
        return self.data.in_full() if isinstance(self.data, Decoded) else np.asarray(self.data[...])

    def load(self) -> NDArray[Any]:
        """All the values, with text as `str` and CF times as dates."""
        values = self.numbers()
        if values.dtype.kind in "SOT":
            return np.array([as_text(item) for item in values.flat]).reshape(values.shape)
        if self.numeric and " since " in self.text("units"):
            return decoded_times(values, self.text("units"), self.text("calendar") or "standard")
        return values


@dataclass(frozen=True, eq=False)
class Contents:
    """The variables and the global attributes of a file."""

    variables: Mapping[str, Variable]
    attrs: Mapping[str, Any] = field(default_factory=dict)


def as_text(value: Any) -> str:
    if isinstance(value, np.ndarray) and value.size == 1:
        value = value.item()
    if isinstance(value, bytes):
        try:
            value = value.decode()
        except UnicodeDecodeError:
            value = value.decode("latin-1")
    return str(value).split("\0")[0].strip()


def as_number(value: Any) -> float | None:
    """An attribute as one finite number, even if it is written as text; else None."""
    try:
        number = float(as_text(value))
    except ValueError:
        return None
    return number if math.isfinite(number) else None


def dims_in_attributes(attrs: Mapping[str, Any], ndim: int) -> tuple[str, ...] | None:
    """Axis names that an attribute gives, as a list or as "sensor, z, y, x"."""
    for key in ("dims", "dimensions", "axes"):
        given = np.ravel(attrs.get(key, []))
        names = re.findall(r"[^\W\d]\w*", " ".join(map(as_text, given)))
        if names and len(set(names)) == len(names) == ndim:
            return tuple(names)
    return None


@contextmanager
def blaming_file(path: object) -> Iterator[None]:
    """Turn whatever a format's library raises on a bad file into one line."""
    try:
        yield
    except (InputError, MissingExtraError, MemoryError, Warning):
        raise
    except PermissionError as error:
        raise InputError(f"cannot read {path}: {error.strerror or error}") from error
    except Exception as error:
        if library := failed_import(error):
            raise broken_library(library, error) from error
        if getattr(error, "errno", None) in (errno.ENOSPC, errno.EFBIG, errno.EDQUOT):
            raise InputError(
                f"cannot unpack {path}: the temporary folder has no room; set TMPDIR to another"
            ) from error
        cause = getattr(error, "strerror", None) or str(error).strip() or type(error).__name__
        raise InputError(
            f"cannot read {path}, which may be damaged or cut short: {cause.splitlines()[0]}"
        ) from error


def stored_variable(
    path: object,
    dims: tuple[str, ...] | None,
    raw: Any,
    attrs: Mapping[str, Any],
    chunks: tuple[int, ...] | None = None,
    unwritten: float | None = None,
) -> Variable:
    """A variable of a file, decoded as it is read. `unwritten` is the format's own fill value."""
    in_rows = len(raw.shape) > 1 or bool(dims and re.search("str|char|len", dims[-1].lower()))
    if raw.dtype == "S1" and in_rows:  # NetCDF 3 keeps text as rows of characters
        rows = np.ascontiguousarray(raw[...])
        return Variable(dims and dims[:-1], rows.view(f"S{raw.shape[-1]}")[..., 0], attrs)
    if raw.dtype.kind not in "fiu":
        return Variable(dims, raw, attrs)
    plain = {key: value for key, value in attrs.items() if key not in PACKING + VALID}
    return Variable(dims, Decoded(path, raw, Packing(raw.dtype, attrs, unwritten), chunks), plain)


class Decoded(LazyArray):
    """Stored numbers, unpacked as they are read."""

    def __init__(
        self, path: object, raw: Any, packing: Packing, chunks: tuple[int, ...] | None = None
    ) -> None:
        self.path = path
        self.raw = raw
        self.packing = packing
        self.shape = tuple(raw.shape)
        self.dtype = packing.dtype
        self.chunks = tuple(map(min, chunks, self.shape)) if chunks else None

    def read(self, box: Box) -> NDArray[Any]:
        with blaming_file(self.path):
            return self.packing.unpack(self.raw[box], self.dtype)

    def in_full(self) -> NDArray[Any]:
        with blaming_file(self.path):
            return self.packing.unpack(self.raw[...], self.packing.full_dtype)


def fits_in_memory(values: Any) -> bool:
    return math.prod(values.shape) * working_dtype(values.dtype).itemsize <= IN_MEMORY_BYTES


def own_file_attrs(content: str) -> dict[str, Any]:
    """The global attributes of a CF file that we write, which holds such `content` as "maps"."""
    return {"Conventions": "CF-1.11", FORMAT_KEY: FORMAT_VERSION, CONTENT_KEY: content}


def stated_attrs(attrs: Mapping[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in attrs.items() if value is not None}
