"""What NetCDF, HDF5, Zarr, NumPy files and xarray have in common: arrays with named axes."""

import math
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fastbilevel.errors import InputError
from fastbilevel.extras import require
from fastbilevel.inputs.lazy import Box, LazyArray, working_dtype

FORMAT_VERSION = 1
FORMAT_KEY, CONTENT_KEY = "fastbilevel_format", "fastbilevel_content"
IN_MEMORY_BYTES = 2**28
PACKING = ("_FillValue", "missing_value", "scale_factor", "add_offset", "_Unsigned")
_VALID = ("valid_range", "valid_min", "valid_max")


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

    def load(self) -> NDArray[Any]:
        """All the values, with text as `str` and CF times as dates."""
        values = np.asarray(self.data[...])
        if values.dtype.kind in "SOT":
            return np.array([as_text(item) for item in values.flat]).reshape(values.shape)
        if self.numeric and " since " in self.text("units"):
            return _dates(values, self.text("units"), self.text("calendar") or "standard")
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


def dims_in_attributes(attrs: Mapping[str, Any], ndim: int) -> tuple[str, ...] | None:
    """Axis names that an attribute gives, as a list or as "sensor, z, y, x"."""
    for key in ("dims", "dimensions", "axes"):
        given = np.ravel(attrs.get(key, []))
        names = re.findall(r"[^\W\d]\w*", " ".join(map(as_text, given)))
        if names and len(set(names)) == len(names) == ndim:
            return tuple(names)
    return None


def _dates(values: NDArray[Any], units: str, calendar: str) -> NDArray[Any]:
    xarray = require("xarray", "io")
    stored = xarray.Dataset({"t": ("n", values.ravel(), {"units": units, "calendar": calendar})})
    try:
        dates = xarray.decode_cf(stored)["t"].values
    except (ValueError, OverflowError):  # such as "seconds since release"
        return values
    return (dates if dates.dtype.kind == "M" else dates.astype(str)).reshape(values.shape)


@contextmanager
def blaming_file(path: object) -> Iterator[None]:
    """Turn whatever a format's library raises on a bad file into one line."""
    try:
        yield
    except (InputError, ImportError, MemoryError, Warning):
        raise
    except PermissionError as error:
        raise InputError(f"cannot read {path}: {error.strerror or error}") from error
    except Exception as error:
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
    plain = {key: value for key, value in attrs.items() if key not in PACKING + _VALID}
    return Variable(dims, Decoded(path, raw, attrs, chunks, unwritten), plain)


class Decoded(LazyArray):
    """Stored numbers, unpacked and with NaN for fill values, as the CF conventions say."""

    def __init__(
        self,
        path: object,
        raw: Any,
        attrs: Mapping[str, Any],
        chunks: tuple[int, ...] | None = None,
        unwritten: float | None = None,
    ) -> None:
        self.path, self.raw, self.shape = path, raw, tuple(raw.shape)
        self.chunks = tuple(map(min, chunks, self.shape)) if chunks else None
        self.stored = np.dtype(raw.dtype).newbyteorder("=")
        if as_text(attrs.get("_Unsigned", "")).lower() == "true" and self.stored.kind == "i":
            self.stored = np.dtype(f"u{self.stored.itemsize}")
        self.scale = float(np.ravel(attrs.get("scale_factor", 1))[0])
        self.offset = float(np.ravel(attrs.get("add_offset", 0))[0])
        self.packed = (self.scale, self.offset) != (1, 0)
        marks = [attrs.get("_FillValue", unwritten), attrs.get("missing_value")]
        fills = [fill for mark in marks if mark is not None for fill in self._as_stored(mark)]
        # Writers of sparse fields make zero the fill value; it means no signal, not a solid cell.
        self.fills = [f for f in fills if f * self.scale + self.offset != 0 and not np.isnan(f)]
        ends = attrs.get("valid_range", [attrs.get("valid_min"), attrs.get("valid_max")])
        if "degree" in as_text(attrs.get("units", "")).lower():
            ends = [None, None]  # longitudes often run past their stated range
        self.valid = [self._limit(end) for end in ends]
        small = self.packed and self.stored.itemsize <= 2
        self.dtype = np.dtype(np.float32) if small else working_dtype(self.stored)

    def _as_stored(self, mark: Any) -> list[Any]:
        """The numbers of an attribute that the stored type can hold, in that type."""
        numbers = np.ravel(mark)
        if numbers.dtype.kind not in "fiu":
            try:
                numbers = numbers.astype(np.float64)
            except ValueError:
                return []
        with np.errstate(all="ignore"):
            cast = numbers.astype(self.stored)
        exact = self.stored.kind == "f" or self.stored.kind != np.dtype(self.raw.dtype).kind
        return list(cast if exact else cast[cast == numbers])

    def _limit(self, end: Any) -> Any:
        """An end of the valid range in stored numbers; floats beside packed data are unpacked."""
        if end is None:
            return None
        if self.packed and self.stored.kind != "f" and np.asarray(end).dtype.kind == "f":
            return np.round((np.ravel(end)[0] - self.offset) / self.scale)
        return next(iter(self._as_stored(end)), None)

    def read(self, box: Box) -> NDArray[Any]:
        with blaming_file(self.path):
            stored = np.asarray(self.raw[box]).astype(self.stored, copy=False)
        values = stored * np.float64(self.scale) + self.offset if self.packed else stored
        values = np.require(values, self.dtype, ["ALIGNED"])
        low, high = self.valid
        tests = [(np.equal, fill) for fill in self.fills] + [(np.less, low), (np.greater, high)]
        for test, mark in tests:
            if mark is not None and (missing := test(stored, mark)).any():
                values = np.where(missing, self.dtype.type(np.nan), values)
        return values


def fits_in_memory(values: Any) -> bool:
    return math.prod(values.shape) * working_dtype(values.dtype).itemsize <= IN_MEMORY_BYTES
