"""Plumes from xarray objects, as their file would give them."""

from collections.abc import Callable, Sequence
from contextlib import ExitStack, suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fastbilevel.errors import warn
from fastbilevel.inputs.lazy import Box, LazyArray, as_floats, working_dtype
from fastbilevel.inputs.origins import files_of, record_input_files
from fastbilevel.inputs.plumes import Plumes
from fastbilevel.io.arrays.cf_times import UNIT_CODES, as_meant
from fastbilevel.io.arrays.netcdf_hdf5 import read_netcdf
from fastbilevel.io.arrays.packing import FILLS, PACKING, VALID, Packing, netcdf_fill
from fastbilevel.io.arrays.plume_options import PlumeOptions
from fastbilevel.io.arrays.streaming import streamed
from fastbilevel.io.arrays.variables import (
    ORDER_KEY,
    Contents,
    Decoded,
    Variable,
    blaming_file,
    fits_in_memory,
)
from fastbilevel.io.plumes import flexpart
from fastbilevel.io.plumes.interpret import interpret


def plumes_from_xarray(labelled: Any, options: PlumeOptions | None = None) -> Plumes:
    """A DataArray or Dataset as `Plumes`.

    Values in memory are not copied, Dask arrays stay Dask arrays, and large values in a file are
    read a box at a time. Every axis of a DataArray besides the sensors' is an axis of the grid.
    """
    options = options or PlumeOptions()
    dataset = labelled
    if is_array := not hasattr(labelled, "data_vars"):
        options = replace(options, variable="the array")
        dataset = labelled.to_dataset(name="the array")
    variables = {str(name): _as_variable(dataset, name) for name in dataset.variables}
    contents = Contents(variables, dataset.attrs)
    if any(map(flexpart.is_output, variables.values())):
        contents = _with_flexpart_run(contents, files_of(labelled))
    plumes = interpret(contents, options, shaped=is_array).plumes
    if isinstance(plumes.values, LazyArray) and fits_in_memory(plumes.values):
        plumes.values = plumes.values[...]
    plumes.values = streamed(plumes.values, len(plumes.grid.shape))
    return record_input_files(plumes, labelled)


def _with_flexpart_run(extract: Contents, files: Sequence[Path]) -> Contents:
    with ExitStack() as opened, suppress(OSError, ValueError):  # the file may have gone
        return flexpart.with_run(extract, read_netcdf(files[0], opened)) if files else extract
    return extract


def _as_variable(dataset: Any, name: Any) -> Variable:
    """xarray moves the attributes that it has acted on to `encoding`."""
    v = dataset.variables[name]
    moved = ["bounds", "cell_measures"]
    if v.dtype == object:
        moved += ["units", "calendar"]
    attrs = v.attrs | {key: v.encoding[key] for key in moved if key in v.encoding}
    if name in dataset.data_vars:
        attrs["coordinates"] = " ".join([*map(str, dataset.coords), attrs.get("coordinates", "")])
    if v.dtype.kind in "fiu":
        values = _numeric_values(str(name), v)
    elif v.dtype.kind == "M" and "units" in v.encoding:
        values = as_meant(v.values, v.encoding.get("dtype"), v.encoding["units"])
    elif v.dtype.kind == "m" and v.encoding.get("units") in UNIT_CODES and ORDER_KEY not in attrs:
        attrs |= {"units": v.encoding["units"], "dtype": v.dtype.name}
        values = v.values / np.timedelta64(1, UNIT_CODES[attrs["units"]])
    else:
        values = v.values
    return Variable(tuple(map(str, v.dims)), values, attrs)


def _numeric_values(name: str, v: Any) -> Any:
    """The values of an xarray variable, fully decoded: in memory, lazy or Dask's, as they came."""
    source = v.encoding.get("source", "the array")
    stored = v.encoding.get("dtype", v.dtype)
    from_netcdf = "source" in v.encoding and "compressors" not in v.encoding  # which Zarr has
    unwritten = netcdf_fill(name, v.dims, stored) if from_netcdf else None
    preferred = v.encoding.get("preferred_chunks", {})
    chunks = tuple(preferred[dim] for dim in v.dims) if set(v.dims) <= set(preferred) else None
    decode: Callable[[Any], NDArray[Any]] | None
    if any(key in v.attrs for key in PACKING):
        packing = Packing(v.dtype, v.attrs, unwritten)
        if v.chunks is None:
            return Decoded(source, v, packing, chunks)
        decode = partial(packing.unpack, dtype=packing.dtype)
        dtype = packing.dtype
    else:
        completion = _RemainingDecoding(name, v, unwritten)
        dtype = working_dtype(v.dtype)
        decode = completion if completion.needed else None
    if v.chunks is not None:
        return v.data if decode is None else v.data.map_blocks(decode, dtype=dtype)
    if v._in_memory and decode is None:  # xarray has no public way to ask this
        return v.values
    return _XarrayValues(source, v, decode or as_floats, chunks)


class _RemainingDecoding:
    """What xarray's decoding leaves to do.

    It ignores the valid range and NetCDF's default fill, and makes a fill value of zero NaN.
    """

    def __init__(self, name: str, v: Any, unwritten: float | None) -> None:
        applied = {key: v.encoding[key] for key in PACKING if v.encoding.get(key) is not None}
        stored = v.encoding.get("dtype", v.dtype)
        # It also misses -999.9 in single precision, if the attribute has double.
        masked = [
            key for key in FILLS if key in applied and np.asarray(applied[key]).dtype == stored
        ]
        left = v.attrs | {key: a for key, a in applied.items() if key not in masked}
        self.name = name
        self.done = Packing(stored, applied)
        self.left = Packing(stored, left, None if "_FillValue" in applied else unwritten)
        self.needed = self.done.fills_with_zero or self.left.marks_cells
        # Arithmetic drops the encoding but keeps the attributes, which may then no longer hold.
        self.stale = [key for key in VALID if key in v.attrs and "dtype" not in v.encoding]

    def __call__(self, block: Any) -> NDArray[Any]:
        values = as_floats(block)
        if self.done.fills_with_zero and not self.done.fills:
            values = np.where(np.isnan(values), values.dtype.type(0), values)
        elif self.done.fills_with_zero and np.isnan(values).any():
            warn(
                f"xarray has made both the zeros and the missing values of {self.name} NaN, so "
                "both count as solid cells: give open_plumes the file itself"
            )
        masked = self.left.mask(values)
        if self.stale and masked is not values:
            warn(
                f"values of {self.name} lie outside its attribute {self.stale[0]}, and count as "
                "solid cells: delete the attribute if it no longer holds"
            )
        return masked


class _XarrayValues(LazyArray):
    def __init__(
        self,
        path: object,
        source: Any,
        complete: Callable[[Any], NDArray[Any]],
        chunks: tuple[int, ...] | None,
    ) -> None:
        self.path = path
        self.source = source
        self.complete = complete
        self.shape = tuple(source.shape)
        self.dtype = working_dtype(source.dtype)
        self.chunks = tuple(map(min, chunks, self.shape)) if chunks else None

    def read(self, box: Box) -> NDArray[Any]:
        with blaming_file(self.path):
            block = self.source[box].values
        return self.complete(block)
