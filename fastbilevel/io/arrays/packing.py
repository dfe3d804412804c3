"""How stored numbers stand for values: CF's scale, offset, fill values and valid range."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from fastbilevel.inputs.lazy import working_dtype

FILLS = ("_FillValue", "missing_value")
PACKING = (*FILLS, "scale_factor", "add_offset", "_Unsigned")
VALID = ("valid_range", "valid_min", "valid_max")

# What NetCDF leaves where nothing was written, unless _FillValue says otherwise.
_NETCDF_FILLS: dict[str, float] = dict.fromkeys(("f4", "f8"), 9.969209968386869e36)
_NETCDF_FILLS |= {f"i{size}": 1 - 2 ** (8 * size - 1) for size in (1, 2, 4)}
_NETCDF_FILLS |= {f"u{size}": 2 ** (8 * size) - 1 for size in (1, 2, 4)}
_NETCDF_FILLS |= {"i8": 2 - 2**63, "u8": 2**64 - 2}
_SINGLE_STEPS = 2**17  # an offset of up to this many steps leaves float32 six bits per step


def netcdf_fill(name: str, dims: tuple[str, ...], dtype: DTypeLike) -> float | None:
    """NetCDF's default fill value. An axis' own coordinate has no missing values."""
    return None if dims == (name,) else _NETCDF_FILLS.get(np.dtype(dtype).str[1:])


class Packing:
    """The rules of one variable. `unwritten` is the format's own fill value.

    Writers of sparse fields make zero the fill value. It means no signal, and not a solid cell.
    """

    def __init__(
        self, dtype: DTypeLike, attrs: Mapping[str, Any], unwritten: float | None = None
    ) -> None:
        self._written = np.dtype(dtype).newbyteorder("=")
        self.stored = self._written
        if "true" in str(attrs.get("_Unsigned", "")).lower() and self.stored.kind == "i":
            self.stored = np.dtype(f"u{self.stored.itemsize}")
            unwritten = None
        factors = {k: np.ravel(attrs[k])[0] for k in ("scale_factor", "add_offset") if k in attrs}
        self.scale = float(factors.get("scale_factor", 1))
        self.offset = float(factors.get("add_offset", 0))
        self.packed = (self.scale, self.offset) != (1, 0)
        marks = [attrs.get("_FillValue", unwritten), attrs.get("missing_value")]
        fills = [fill for mark in marks if mark is not None for fill in self._as_stored(mark)]
        self.fills = [fill for fill in fills if not (self._is_zero(fill) or np.isnan(fill))]
        self.fills_with_zero = any(map(self._is_zero, fills))
        ends = attrs.get("valid_range", [attrs.get("valid_min"), attrs.get("valid_max")])
        if "degree" in str(attrs.get("units", "")).lower():
            ends = [None, None]  # longitudes often run past their stated range
        self.low, self.high = (self._stored_limit(end) for end in ends)
        near = abs(self.offset) <= _SINGLE_STEPS * abs(self.scale)
        single = self.packed and near and (self.stored.itemsize <= 2 or self.stored == np.float32)
        unpacked = np.float32 if single else np.float64
        #: The least type that keeps all stored numbers apart, for plumes.
        self.dtype = working_dtype(unpacked if self.packed else self.stored)
        #: The type that the file means, for coordinates.
        doubles = self.packed and any(np.asarray(f).dtype != np.float32 for f in factors.values())
        self.full_dtype = np.dtype(np.float64) if doubles else self.dtype

    @property
    def marks_cells(self) -> bool:
        return bool(self.fills) or self.low is not None or self.high is not None

    def unpack(self, raw: Any, dtype: DTypeLike) -> NDArray[Any]:
        """The values of stored numbers, with NaN for those that are missing."""
        stored = np.asarray(raw).astype(self.stored, copy=False)
        with np.errstate(over="ignore"):  # of a fill value
            values = stored * np.float64(self.scale) + self.offset if self.packed else stored
            values = np.require(values, dtype, ["ALIGNED"])
        return self._with_nans(values, stored, [stored == fill for fill in self.fills])

    def mask(self, values: NDArray[Any]) -> NDArray[Any]:
        """Values that another library has unpacked, with NaN for those that are missing."""
        if not self.packed:
            return self._with_nans(values, values, [values == fill for fill in self.fills])
        stored = (values - np.float64(self.offset)) / self.scale
        stored = stored if self.stored.kind == "f" else np.rint(stored)
        return self._with_nans(values, stored, [np.isclose(stored, f, 1e-6, 0) for f in self.fills])

    def _with_nans(self, values: NDArray[Any], stored: Any, missing: list[Any]) -> NDArray[Any]:
        if self.low is not None:
            missing.append(stored < self.low)
        if self.high is not None:
            missing.append(stored > self.high)
        for cells in filter(np.any, missing):
            values = np.where(cells, values.dtype.type(np.nan), values)
        return values

    def _is_zero(self, fill: Any) -> bool:
        rounding = 0 if self.stored.kind == "f" else abs(self.scale) / 2
        return abs(float(fill) * self.scale + self.offset) <= rounding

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
        exact = self.stored.kind == "f" or self.stored.kind != self._written.kind
        return list(cast if exact else cast[cast == numbers])

    def _stored_limit(self, end: Any) -> Any:
        """An end of the valid range in stored numbers; floats beside packed data are unpacked."""
        if end is None:
            return None
        if self.packed and self.stored.kind != "f" and np.asarray(end).dtype.kind == "f":
            return np.round((np.ravel(end)[0] - self.offset) / self.scale)
        return next(iter(self._as_stored(end)), None)
