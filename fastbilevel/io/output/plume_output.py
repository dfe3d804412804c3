"""Save plumes so that `open_plumes` reads them back whole."""

import json
import math
import os
import zipfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
from numpy.lib import format as npy
from numpy.typing import NDArray

from fastbilevel.errors import InputError
from fastbilevel.extras import require
from fastbilevel.inputs.lazy import Box, as_floats, boxes, largest_box, working_dtype
from fastbilevel.inputs.plumes import Plumes
from fastbilevel.io.arrays.numpy_files import NPZ_HEADER
from fastbilevel.io.arrays.side_variables import (
    LEVEL_AXIS,
    MESH_VARIABLE,
    TIMES_VARIABLE,
    level_variable,
    mesh_variable,
    times_variable,
)
from fastbilevel.io.arrays.variables import (
    MOLAR_MASS_KEY,
    Contents,
    Variable,
    own_file_attrs,
)
from fastbilevel.io.atomic import atomic_output, check_output
from fastbilevel.io.output.grid_variables import grid_variables
from fastbilevel.io.output.netcdf_output import Field, netcdf_writer
from fastbilevel.io.plumes.coerce import as_plumes
from fastbilevel.progress import progress

_CHUNK_VALUES = 2**18
_BLOCK_VALUES = 2**22
_OWN_NAMES = {"plumes", "sensor", "component", "components", MESH_VARIABLE}
_OWN_NAMES |= {TIMES_VARIABLE, LEVEL_AXIS}
_OWN_NAMES |= {f"sensor_{role}" for role in "xyz"}


def save_plumes(plumes: Any, path: str | os.PathLike[str]) -> None:
    """Write plumes with their sensors, units, grid and travel times, compressed and without loss.

    Parameters
    ----------
    plumes : Plumes, or anything that `reconstruct` takes as plumes
        Read and written a block at a time.
    path : path
        Ending in .nc for CF NetCDF, or in .npz, which needs no optional package. The file appears
        whole or not at all, and never replaces a file that the plumes were read from.

    See Also
    --------
    open_plumes

    Examples
    --------
    >>> fb.save_plumes(fb.Plumes(np.ones((2, 5)), sensors=["A", "B"]), "two.npz")
    >>> fb.open_plumes("two.npz").sensors
    ('A', 'B')
    """
    plumes = as_plumes(plumes)
    check_plumes_path(path, plumes)
    contents, dims, attrs = _all_but_values(plumes)
    arrays = {"plumes": Variable(dims, plumes.values, attrs)}
    if plumes.travel_times is not None:
        arrays[TIMES_VARIABLE] = times_variable(plumes.travel_times, dims, attrs)
    total = sum(math.prod(array.shape) for array in arrays.values())
    with atomic_output(path) as scratch, progress(total, "saving", "value") as advance:
        write = _write_npz if Path(path).suffix.lower() == ".npz" else _write_netcdf
        write(scratch, contents, arrays, advance)


def _read_blocks(
    array: Variable, shape: tuple[int, ...], advance: Callable[[int], object]
) -> Iterator[tuple[Box, NDArray[Any]]]:
    for box in boxes(array.shape, shape):
        values = as_floats(array.data[box])
        advance(values.size)
        yield box, values


def _write_npz(
    path: Path, contents: Contents, arrays: dict[str, Variable], advance: Callable[[int], object]
) -> None:
    """The large `arrays` are written a block at a time, and come before `contents`."""
    variables = {**arrays, **contents.variables}
    descriptions = {name: (v.dims, dict(v.attrs)) for name, v in variables.items()}
    header = json.dumps({"attrs": contents.attrs, "variables": descriptions})
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr(zipfile.ZipInfo(NPZ_HEADER), header)
        for name, v in variables.items():
            dtype = working_dtype(v.data.dtype) if name in arrays else v.data.dtype
            layout = {"descr": dtype.str, "shape": v.shape, "fortran_order": False}
            with archive.open(f"{name}.npy", "w", force_zip64=True) as stream:
                npy.write_array_header_1_0(stream, layout)
                if name in arrays:
                    for _, values in _read_blocks(v, largest_box(v.shape, _BLOCK_VALUES), advance):
                        stream.write(values.tobytes())
                else:
                    stream.write(v.data.tobytes())


def _write_netcdf(
    path: Path, contents: Contents, arrays: dict[str, Variable], advance: Callable[[int], object]
) -> None:
    """A chunk is a piece of one sensor's plume, or of one level of its travel times."""
    sizes: dict[str, int] = {}
    fields = {}
    chunks = {"plumes": (1, *largest_box(arrays["plumes"].shape[1:], _CHUNK_VALUES))}
    chunks[TIMES_VARIABLE] = (1, *chunks["plumes"])
    for name, array in arrays.items():
        sizes.update(zip(array.dims or (), array.shape, strict=True))
        fields[name] = Field(working_dtype(array.data.dtype), array.attrs, array.dims, chunks[name])
    with netcdf_writer(path, contents, sizes, fields, compress=True) as write:
        for name, array in arrays.items():
            shape = (_BLOCK_VALUES // math.prod(chunks[name]), *chunks[name][1:])
            for box, values in _read_blocks(array, shape, advance):
                write(box, {name: values})


def check_plumes_path(path: str | os.PathLike[str], inputs: object = ()) -> None:
    """Refuse a plume file that cannot be written or would replace an input, before any work."""
    suffix = Path(path).suffix.lower()
    check_output(path, inputs)
    if suffix not in (".nc", ".npz"):
        raise InputError(f"cannot write plumes to {path}: the name must end in .nc or .npz")
    if suffix == ".nc":
        require("netCDF4", "io")


def _all_but_values(plumes: Plumes) -> tuple[Contents, tuple[str, ...], dict[str, Any]]:
    """The other variables of the file, and the axes and attributes of the values."""
    variables, attrs = grid_variables(plumes.grid)
    leading = ("sensor", "component") if plumes.components else ("sensor",)
    dims = (*leading, *plumes.grid.dims)
    if taken := {*plumes.grid.dims, *variables} & _OWN_NAMES:
        raise InputError(f"cannot save plumes with a coordinate named {min(taken)}: rename it")
    if plumes.sensors is not None:
        variables["sensor"] = Variable(("sensor",), np.array(plumes.sensors))
    if plumes.components is not None:
        variables["component"] = Variable(("component",), np.array(plumes.components))
    if plumes.travel_times is not None:
        variables[LEVEL_AXIS] = level_variable()
    if plumes.grid.mesh is not None:
        variables[MESH_VARIABLE] = mesh_variable(plumes.grid.mesh)
    if plumes.positions is not None:
        for role, values in zip("xyz", plumes.positions.T, strict=True):
            variables[f"sensor_{role}"] = Variable(("sensor",), values)
        attrs["coordinates"] = f"{attrs.get('coordinates', '')} sensor_x sensor_y sensor_z".strip()
    attrs["long_name"] = "adjoint plume: the reading that a unit rate in the cell causes"
    if plumes.units:
        attrs["units"] = plumes.units
    if plumes.molar_mass:
        attrs[MOLAR_MASS_KEY] = plumes.molar_mass
    return Contents(variables, own_file_attrs("plumes")), dims, attrs
