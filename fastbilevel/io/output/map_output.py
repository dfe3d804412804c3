"""Maps of the grid, streamed to NetCDF or Zarr, or written as VTK for ParaView."""

import json
import os
import warnings
from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fastbilevel.errors import InputError, join_names
from fastbilevel.extras import require
from fastbilevel.inputs.grid import Grid
from fastbilevel.inputs.lazy import Box, boxes, largest_box
from fastbilevel.io.arrays.variables import (
    CONTENT_KEY,
    Contents,
    own_file_attrs,
    stated_attrs,
)
from fastbilevel.io.atomic import atomic_output, check_output, uninterrupted
from fastbilevel.io.output.grid_variables import grid_variables
from fastbilevel.io.output.netcdf_output import Field, Write, netcdf_writer
from fastbilevel.io.output.vtk_output import vtk_dataset, vtk_writer

_VTK_SUFFIXES = (".vtu", ".vtk", ".vtr", ".vts")
_LIBRARIES = {".nc": ("netCDF4", "io"), ".zarr": ("zarr", "io")}
_LIBRARIES |= dict.fromkeys(_VTK_SUFFIXES, ("pyvista", "cfd"))
_CHUNK_CELLS = 2**20


def check_maps_path(
    path: str | os.PathLike[str], inputs: object = (), grid: Grid | None = None
) -> None:
    """Refuse maps that cannot be written or would replace an input, before any long search."""
    suffix = Path(path).suffix.lower()
    check_output(path, inputs, replace_folder=_is_zarr_of_maps(Path(path)))
    if suffix not in _LIBRARIES:
        known = join_names(_LIBRARIES)
        raise InputError(f"cannot write maps to {path}: the name must end in one of {known}")
    require(*_LIBRARIES[suffix])
    if grid is not None and suffix in _VTK_SUFFIXES:
        vtk_dataset(grid, suffix)


@contextmanager
def map_writer(
    path: str | os.PathLike[str],
    grid: Grid,
    fields: Mapping[str, Field],
    attrs: Mapping[str, Any],
    chunks: tuple[int, ...] | None = None,
    inputs: object = (),
) -> Iterator[Write]:
    """Yield `write(box, {name: array})`, which fills `fields` in a box of the grid.

    The file appears when the block ends without an error. `chunks` is the shape of the boxes to
    come, which then never share a piece of the file. Attributes that are None are left out.
    """
    check_maps_path(path, inputs)
    suffix = Path(path).suffix.lower()
    variables, ties = grid_variables(grid)
    if taken := set(fields) & {*variables, *grid.dims}:
        raise InputError(f"cannot write maps: the grid has a coordinate named {join_names(taken)}")
    contents = Contents(variables, _portable_attrs(attrs) | own_file_attrs("maps"))
    fields = {name: Field(f.dtype, {**stated_attrs(f.attrs), **ties}) for name, f in fields.items()}
    sizes = dict(zip(grid.dims, grid.shape, strict=True))
    chunks = None if chunks is None else tuple(map(min, chunks, grid.shape))
    writer: AbstractContextManager[Write]
    with atomic_output(path, replace_folder=_is_zarr_of_maps(Path(path))) as scratch:
        if suffix == ".nc":
            writer = netcdf_writer(scratch, contents, sizes, fields, chunks)
        elif suffix == ".zarr":
            writer = _zarr_writer(scratch, contents, sizes, fields, chunks)
        else:
            writer = vtk_writer(scratch, grid, fields, contents.attrs)
        with writer as write:
            yield write


def _is_zarr_of_maps(path: Path) -> bool:
    """Only a folder that an earlier run wrote is ever replaced."""
    try:
        described = json.loads((path.expanduser() / "zarr.json").read_bytes())
        return path.suffix.lower() == ".zarr" and described["attributes"][CONTENT_KEY] == "maps"
    except (OSError, ValueError, LookupError, TypeError):
        return False


def _portable_attrs(attrs: Mapping[str, Any]) -> dict[str, Any]:
    """Attributes as the numbers, text and lists of them that every format holds."""
    arrays = {key: np.asarray(value) for key, value in stated_attrs(attrs).items()}
    return {key: (a.astype(int) if a.dtype == bool else a).tolist() for key, a in arrays.items()}


@contextmanager
def _zarr_writer(
    path: Path,
    contents: Contents,
    sizes: Mapping[str, int],
    fields: Mapping[str, Field],
    chunks: tuple[int, ...] | None,
) -> Iterator[Write]:
    """Zarr writes from threads of its own, which an interruption must not leave running."""
    with uninterrupted():
        arrays = _zarr_arrays(path, contents, sizes, fields, chunks)

    def write(box: Box, values: Mapping[str, NDArray[Any]]) -> None:
        with uninterrupted():
            for name, block in values.items():
                arrays[name][box] = block

    yield write
    with uninterrupted(), warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # that format 3 does not yet specify this
        require("zarr", "io").consolidate_metadata(str(path))  # xarray warns where it is missing


def _zarr_arrays(
    path: Path,
    contents: Contents,
    sizes: Mapping[str, int],
    fields: Mapping[str, Field],
    chunks: tuple[int, ...] | None,
) -> dict[str, Any]:
    """Write `contents`, and make the empty arrays of `fields`."""
    zarr = require("zarr", "io")
    root = zarr.create_group(path, attributes=dict(contents.attrs))
    for name, v in contents.variables.items():
        array = root.create_array(
            name,
            shape=v.shape,
            dtype=v.data.dtype if v.numeric else str,
            dimension_names=v.dims,
            attributes=_portable_attrs(v.attrs),
        )
        # A chunk at a time: where one of several fails, Zarr goes on writing the others.
        for box in boxes(v.shape, array.chunks):
            array[box] = v.data[box]
    shape = tuple(sizes.values())
    return {
        name: root.create_array(
            name,
            shape=shape,
            dtype=kind.dtype,
            chunks=chunks or largest_box(shape, _CHUNK_CELLS),
            fill_value=np.nan if np.dtype(kind.dtype).kind == "f" else 0,
            dimension_names=tuple(sizes),
            attributes=_portable_attrs(kind.attrs),
        )
        for name, kind in fields.items()
    }
