"""NumPy's .npy and .npz files, read with NumPy alone and never through pickle."""

import json
import math
import os
import shutil
import struct
import tempfile
import weakref
import zipfile
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy
from numpy.typing import NDArray

from fastbilevel.errors import InputError
from fastbilevel.inputs.lazy import Box, LazyArray, working_dtype
from fastbilevel.io.arrays.streaming import column_major_chunks
from fastbilevel.io.arrays.variables import IN_MEMORY_BYTES, Contents, Variable, blaming_file

NPZ_HEADER = "fastbilevel.json"  # the axis names and attributes, for which .npz has no place
_ZIP_ENTRY = struct.Struct("<26xHH")  # ends with the lengths of the name and the extra field
_LOADED_BYTES_OF_MANY = 2**16  # from each of several files


def read_npy(path: Path, one_of_many: bool) -> Contents:
    with path.open("rb") as stream:
        shape, order, dtype = _read_npy_header(stream)
        if dtype.hasobject:
            raise InputError(f"{path} holds pickled objects, which are never loaded: save numbers")
        if path.stat().st_size < stream.tell() + math.prod(shape) * dtype.itemsize:
            raise InputError(f"{path} is cut short: it is too small for an array of shape {shape}")
        values = _Mapped(path, stream.tell(), shape, order, dtype)
    return Contents({"array": Variable(None, values if one_of_many else values.mapped())})


def read_npz(path: Path, one_of_many: bool) -> Contents:
    with zipfile.ZipFile(path) as archive:
        header = _own_header(archive)
        room = _LOADED_BYTES_OF_MANY if one_of_many else IN_MEMORY_BYTES
        variables = {}
        for member in sorted(archive.infolist(), key=lambda member: member.file_size):
            name = member.filename.removesuffix(".npy")
            if name not in (member.filename, NPZ_HEADER):
                room -= member.file_size
                dims, attrs = header.get("variables", {}).get(name, (None, {}))
                values = _read_member(path, archive, member, load=room >= 0)
                variables[name] = Variable(None if dims is None else tuple(dims), values, attrs)
        names = (name.removesuffix(".npy") for name in archive.namelist())
        in_order = {name: variables[name] for name in names if name in variables}
    return Contents(in_order, header.get("attrs", {}))


def _own_header(archive: zipfile.ZipFile) -> Any:
    """Our header; a file that went through numpy.load and numpy.savez holds it as an array."""
    if NPZ_HEADER in archive.namelist():
        return json.loads(archive.read(NPZ_HEADER))
    if f"{NPZ_HEADER}.npy" not in archive.namelist():
        return {}
    with archive.open(f"{NPZ_HEADER}.npy") as stream:
        return json.loads(npy.read_array(stream, allow_pickle=False).item())


def _read_npy_header(stream: IO[bytes]) -> tuple[tuple[int, ...], Any, np.dtype[Any]]:
    if npy.read_magic(stream) == (1, 0):
        shape, fortran, dtype = npy.read_array_header_1_0(stream)
    else:
        shape, fortran, dtype = npy.read_array_header_2_0(stream)
    return shape, "F" if fortran else "C", dtype


def _read_member(path: Path, archive: zipfile.ZipFile, member: zipfile.ZipInfo, load: bool) -> Any:
    with archive.open(member) as stream:
        shape, order, dtype = _read_npy_header(stream)
        if dtype.hasobject:
            return _Pickled(path, member.filename, shape)
        if member.file_size < stream.tell() + math.prod(shape) * dtype.itemsize:
            raise InputError(f"{path} is cut short: {member.filename} lacks part of its values")
        if load or dtype.kind not in "fiu":
            stream.seek(0)
            return npy.read_array(stream, allow_pickle=False)
        if member.compress_type != zipfile.ZIP_STORED:  # a deflated stream cannot be entered midway
            handle, name = tempfile.mkstemp(prefix="fastbilevel-")
            values = _Mapped(Path(name), 0, shape, order, dtype)
            weakref.finalize(values, _remove, values.path, os.getpid())
            with os.fdopen(handle, "wb") as unpacked:
                shutil.copyfileobj(stream, unpacked)
            return values
        offset = member.header_offset + _ZIP_ENTRY.size + stream.tell()
    with path.open("rb") as file:
        file.seek(member.header_offset)
        offset += sum(_ZIP_ENTRY.unpack(file.read(_ZIP_ENTRY.size)))
    return _Mapped(path, offset, shape, order, dtype)


def _remove(path: Path, owner: int) -> None:
    if os.getpid() == owner:  # not a forked child, whose parent still reads the file
        path.unlink(missing_ok=True)


class _Mapped(LazyArray):
    """An array in a file that is open only during a read, as there may be thousands of files."""

    def __init__(
        self, path: Path, offset: int, shape: tuple[int, ...], order: Any, dtype: np.dtype[Any]
    ) -> None:
        self.path = path
        self.offset = offset
        self.order = order
        self.stored = dtype
        self.shape = shape
        self.dtype = working_dtype(dtype) if dtype.kind in "fiu" else dtype
        self.chunks = column_major_chunks(shape) if order == "F" else None

    def mapped(self) -> NDArray[Any]:
        return np.memmap(self.path, self.stored, "r", self.offset, self.shape, self.order)

    def read(self, box: Box) -> NDArray[Any]:
        with blaming_file(self.path):
            return np.array(self.mapped()[box], self.dtype)


class _Pickled:
    """An array of objects: harmless beside the plumes, and an error once it is needed."""

    dtype = np.dtype(object)

    def __init__(self, path: Path, name: str, shape: tuple[int, ...]) -> None:
        self.path = path
        self.name = name
        self.shape = shape

    def __getitem__(self, key: Any) -> Any:
        raise InputError(
            f"{self.name} in {self.path} holds pickled objects, which are never loaded: "
            "save names as numpy.array(names, dtype=str)"
        )
