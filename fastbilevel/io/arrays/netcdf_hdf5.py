"""NetCDF and HDF5, opened without reading their arrays."""

import math
import tempfile
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from typing import IO, Any

from fastbilevel.errors import InputError
from fastbilevel.extras import MissingExtraError, require
from fastbilevel.io.arrays.file_handles import (
    h5py_handle,
    hdf5_lock,
    looking_through,
    netcdf_handle,
)
from fastbilevel.io.arrays.packing import netcdf_fill
from fastbilevel.io.arrays.variables import Contents, Variable, dims_in_attributes, stored_variable
from fastbilevel.io.arrays.zlib_chunks import ZlibChunks, zlib_layout

_AS_STORED = dict.fromkeys(
    ("mask_and_scale", "decode_times", "decode_timedelta", "concat_characters", "decode_coords"),
    False,
)
_TYPE_BYTES = (0, 1, 1, 2, 4, 4, 8, 1, 2, 4, 8, 8)  # by NetCDF 3's type code


def read_netcdf(
    path: Path, files: ExitStack, reader: Callable[[str, Any], Any] | None = None
) -> Contents:
    """A NetCDF file with its groups. `files` gets what must be closed; a later read reopens it.

    `reader(name, variable)` gives what to read in place of a variable.
    """
    handle = netcdf_handle(path)
    xarray = require("xarray", "io")
    groups = {}
    with looking_through(path, files):
        for place in _group_names(handle.acquire()):
            store = xarray.backends.NetCDF4DataStore(handle, group=place, mode="r")
            groups[place] = xarray.open_dataset(store, engine="store", cache=False, **_AS_STORED)
    variables = {}
    for place, group in groups.items():
        for name, v in group.variables.items():
            unwritten = netcdf_fill(name, v.dims, v.dtype)
            full_name = f"{place}/{name}".lstrip("/")
            raw = v if reader is None else reader(full_name, v)
            variables[full_name] = stored_variable(
                path, v.dims, raw, v.attrs, v.encoding.get("chunksizes"), unwritten
            )
    return Contents(variables, groups["/"].attrs)


def _group_names(group: Any) -> list[str]:
    return [group.path, *(name for child in group.groups.values() for name in _group_names(child))]


def read_classic_netcdf(path: Path, files: ExitStack) -> Contents:
    """NetCDF 3, whose library would read a missing end as zeros, without a word."""
    with path.open("rb") as stream:
        if path.stat().st_size < _declared_size(stream):
            raise InputError(f"{path} is cut short: it is smaller than its header says")
    return read_netcdf(path, files)


def read_hdf5(path: Path, files: ExitStack) -> Contents:
    """An HDF5 file, which is NetCDF 4 if it bears that library's marks."""
    h5py = require("h5py", "io")
    opener = h5py_handle(path)
    with looking_through(path, files), h5py.File(path, "r") as file:
        arrays: dict[str, Any] = {}
        file.visititems(lambda name, item: arrays.update({name: item}))
        arrays = {n: a for n, a in arrays.items() if isinstance(a, h5py.Dataset) and a.size}
        marks = ("_Netcdf4Dimid", "_Netcdf4Coordinates")
        netcdf = any(mark in a.attrs for a in arrays.values() for mark in marks)
        if not netcdf and "_NCProperties" not in file.attrs:
            variables = {n: _hdf5_variable(path, opener, a) for n, a in arrays.items()}
            return Contents(variables, _hdf5_attributes(file))
        layouts = {name: zlib_layout(array) for name, array in arrays.items()}

    def reader(name: str, variable: Any) -> Any:
        layout = layouts.get(name)
        # Along an unlimited axis, a variable may be longer than what is stored of it.
        if layout is None or layout.shape != variable.shape:
            return variable
        return ZlibChunks(variable, layout, opener)

    try:
        return read_netcdf(path, files, reader)
    except OSError:
        _check_netcdf_library()
        raise


def _check_netcdf_library() -> None:
    """Some builds of netCDF4 and h5py clash, so that the later one to load opens no file at all."""
    netcdf = require("netCDF4", "io")
    with tempfile.TemporaryDirectory(prefix="fastbilevel-") as folder:
        sound = Path(folder, "sound.nc")
        with require("h5py", "io").File(sound, "w") as file:
            file["x"] = [1.0]
        try:
            netcdf.Dataset(sound).close()
        except OSError as error:
            raise MissingExtraError(
                f"netCDF4 {netcdf.__version__} cannot open any file beside this h5py "
                f"({error.strerror}): run pip install --upgrade h5py netCDF4"
            ) from error


def _hdf5_attributes(item: Any) -> dict[str, Any]:
    stored = {key: item.attrs[key] for key in item.attrs if not key.endswith("_LIST")}
    return {key: a for key, a in stored.items() if not isinstance(a, require("h5py", "io").Empty)}


def _hdf5_variable(path: Path, opener: Any, array: Any) -> Variable:
    attrs = _hdf5_attributes(array)
    names = [
        dim[0].name.rpartition("/")[2] if len(dim) else dim.label or f"axis_{axis}"
        for axis, dim in enumerate(array.dims)
    ]
    named = any(len(dim) or dim.label for dim in array.dims)
    dims = tuple(names) if named else dims_in_attributes(attrs, array.ndim)
    unwritten = array.fillvalue if array.dtype.kind in "fiu" else None
    raw: Any = _Hdf5Array(opener, array)
    if layout := zlib_layout(array):
        raw = ZlibChunks(raw, layout, opener)
    return stored_variable(path, dims, raw, attrs, array.chunks, unwritten)


class _Hdf5Array:
    """A dataset that survives the closing of its file, and pickling for Dask."""

    def __init__(self, opener: Any, array: Any) -> None:
        self.opener = opener
        self.name = array.name
        self.shape = array.shape
        self.dtype = array.dtype

    def __getitem__(self, key: Any) -> Any:
        with hdf5_lock():
            return self.opener.acquire()[self.name][key]


def _declared_size(stream: IO[bytes]) -> int:
    """Where the last value ends, by the header of a classic, 64-bit offset or CDF-5 file."""
    header = _ClassicHeader(stream)
    records = header.count()
    lengths = [header.named_count() for _ in header.entries()]
    header.skip_attributes()
    fixed_ends = []
    record_ends = []
    record_sizes = []
    for _ in header.entries():
        shape = [lengths[header.count()] for _ in range(header.named_count())]
        header.skip_attributes()
        size = _TYPE_BYTES[header.number(4)] * math.prod(filter(None, shape))
        header.count()  # the padded size, which overflows for large variables
        end = header.number(header.offset_bytes) + size
        if shape[:1] == [0]:  # the record axis has length 0 here
            record_ends.append(end)
            record_sizes.append(size)
        else:
            fixed_ends.append(end)
    stride = sum(map(_padded, record_sizes) if len(record_sizes) > 1 else record_sizes)
    ends = fixed_ends
    if 0 < records < 256**header.count_bytes - 1:  # all ones: still being streamed
        ends += [end + (records - 1) * stride for end in record_ends]
    return max(ends, default=0)


def _padded(size: int) -> int:
    return size + -size % 4


class _ClassicHeader:
    def __init__(self, stream: IO[bytes]) -> None:
        self.stream = stream
        version = self.number(4) % 256
        self.count_bytes = 8 if version == 5 else 4
        self.offset_bytes = 4 if version == 1 else 8

    def number(self, size: int) -> int:
        if len(data := self.stream.read(size)) < size:
            raise EOFError("it ends within its header")
        return int.from_bytes(data, "big")

    def count(self) -> int:
        return self.number(self.count_bytes)

    def entries(self) -> range:
        self.number(4)  # what kind of list follows
        return range(self.count())

    def named_count(self) -> int:
        self._skip(self.count())
        return self.count()

    def skip_attributes(self) -> None:
        for _ in self.entries():
            self._skip(self.count())
            self._skip(_TYPE_BYTES[self.number(4)] * self.count())

    def _skip(self, size: int) -> None:
        self.stream.seek(_padded(size), 1)
