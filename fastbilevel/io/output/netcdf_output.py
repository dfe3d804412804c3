"""NetCDF 4 files whose large variables are written a box at a time."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from fastbilevel.extras import require
from fastbilevel.inputs.lazy import Box
from fastbilevel.io.arrays.file_handles import netcdf_lock
from fastbilevel.io.arrays.variables import Contents

Write = Callable[[Box, Mapping[str, NDArray[Any]]], None]


@dataclass(frozen=True)
class Field:
    """The type and the attributes of an array that is still to be written.

    `dims` names its axes, and `chunks` the shape of its pieces, where they are not the writer's.
    """

    dtype: DTypeLike
    attrs: Mapping[str, Any] = field(default_factory=dict)
    dims: tuple[str, ...] | None = None
    chunks: tuple[int, ...] | None = None


@contextmanager
def netcdf_writer(
    path: Path,
    contents: Contents,
    sizes: Mapping[str, int],
    fields: Mapping[str, Field],
    chunks: tuple[int, ...] | None = None,
    compress: bool = False,
) -> Iterator[Write]:
    """Write `contents`, and yield the function that fills `fields`, which have the axes `sizes`."""
    netcdf = require("netCDF4", "io")
    lock = netcdf_lock()

    @contextmanager
    def access() -> Iterator[None]:
        with lock:
            try:
                yield
            except RuntimeError as error:  # how the library reports a full disk
                raise OSError(f"cannot write {path.name}: {error}") from error

    def write(box: Box, values: Mapping[str, NDArray[Any]]) -> None:
        with access():
            for name, block in values.items():
                file[name][box] = block

    with access():
        file = netcdf.Dataset(path, "w")
    try:
        with access():
            _write_contents(file, contents, sizes)
            for name, kind in fields.items():
                dtype = np.dtype("i1" if np.dtype(kind.dtype) == bool else kind.dtype)
                array = file.createVariable(
                    name,
                    dtype,
                    kind.dims or tuple(sizes),
                    compression="zlib" if compress else None,
                    complevel=1,
                    chunksizes=kind.chunks or chunks,
                    fill_value=np.nan if dtype.kind == "f" else False,
                )
                array.setncatts(dict(kind.attrs))
                array.set_auto_maskandscale(False)
        yield write
    finally:
        with access():
            file.close()


def _write_contents(file: Any, contents: Contents, sizes: Mapping[str, int]) -> None:
    file.setncatts(dict(contents.attrs))
    lengths = dict(sizes)
    for v in contents.variables.values():
        lengths.update(zip(v.dims or (), v.shape, strict=True))
    for dim, length in lengths.items():
        file.createDimension(dim, length)
    for name, v in contents.variables.items():
        dtype = v.data.dtype.newbyteorder("=") if v.numeric else str
        array = file.createVariable(name, dtype, v.dims, fill_value=False)
        array.setncatts(dict(v.attrs))
        array[...] = v.data if v.numeric else v.data.astype(object)
