"""Save plumes so that `open_plumes` reads them back whole."""

import math
import os
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fastbilevel.errors import InputError
from fastbilevel.extras import require
from fastbilevel.inputs.lazy import Box, as_floats, boxes, largest_box, working_dtype
from fastbilevel.inputs.plumes import Plumes
from fastbilevel.io.arrays.numpy_files import write_npz
from fastbilevel.io.arrays.side_variables import (
    LEVEL_AXIS,
    MESH_VARIABLE,
    TIMES_VARIABLE,
    level_variable,
    mesh_variable,
    times_variable,
)
from fastbilevel.io.arrays.variables import (
    CONTENT_KEY,
    FORMAT_KEY,
    FORMAT_VERSION,
    MOLAR_MASS_KEY,
    Contents,
    Variable,
)
from fastbilevel.io.atomic import atomic_output, check_output
from fastbilevel.io.output.grid_variables import grid_variables
from fastbilevel.io.output.netcdf_output import Field, netcdf_writer
from fastbilevel.io.plumes.coerce import as_plumes
from fastbilevel.progress import progress

_CHUNK = 2**18  # values
_BLOCK = 2**22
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
    contents, dims, attrs = _description(plumes)
    arrays = {"plumes": Variable(dims, plumes.values, attrs)}
    if plumes.travel_times is not None:
        arrays[TIMES_VARIABLE] = times_variable(plumes.travel_times, dims, attrs)
    total = sum(math.prod(array.shape) for array in arrays.values())
    with atomic_output(path) as scratch, progress(total, "saving", "value") as advance:
        write = _write_npz if Path(path).suffix.lower() == ".npz" else _write_netcdf
        write(scratch, contents, arrays, advance)


def _blocks(
    array: Variable, shape: tuple[int, ...], advance: Callable[[int], object]
) -> Iterator[tuple[Box, NDArray[Any]]]:
    for box in boxes(array.shape, shape):
        values = as_floats(array.data[box])
        advance(values.size)
        yield box, values


def _write_npz(
    path: Path, contents: Contents, arrays: dict[str, Variable], advance: Callable[[int], object]
) -> None:
    outlines = {}
    pieces = {}
    for name, array in arrays.items():
        zero = working_dtype(array.data.dtype).type(0)
        outlines[name] = replace(array, data=np.broadcast_to(zero, array.shape))
        blocks = _blocks(array, largest_box(array.shape, _BLOCK), advance)
        pieces[name] = (values for _, values in blocks)
    write_npz(path, Contents({**outlines, **contents.variables}, contents.attrs), pieces)


def _write_netcdf(
    path: Path, contents: Contents, arrays: dict[str, Variable], advance: Callable[[int], object]
) -> None:
    """A chunk is a piece of one sensor's plume, or of one level of its travel times."""
    sizes: dict[str, int] = {}
    fields = {}
    chunks = {"plumes": (1, *largest_box(arrays["plumes"].shape[1:], _CHUNK))}
    chunks[TIMES_VARIABLE] = (1, *chunks["plumes"])
    for name, array in arrays.items():
        sizes.update(zip(array.dims or (), array.shape, strict=True))
        fields[name] = Field(working_dtype(array.data.dtype), array.attrs, array.dims, chunks[name])
    with netcdf_writer(path, contents, sizes, fields, compress=True) as write:
        for name, array in arrays.items():
            shape = (_BLOCK // math.prod(chunks[name]), *chunks[name][1:])
            for box, values in _blocks(array, shape, advance):
                write(box, {name: values})


def check_plumes_path(path: str | os.PathLike[str], inputs: object = ()) -> None:
    """Refuse a plume file that cannot be written or would replace an input, before any work."""
    suffix = Path(path).suffix.lower()
    check_output(path, inputs)
    if suffix not in (".nc", ".npz"):
        raise InputError(f"cannot write plumes to {path}: the name must end in .nc or .npz")
    if suffix == ".nc":
        require("netCDF4", "io")


def _description(plumes: Plumes) -> tuple[Contents, tuple[str, ...], dict[str, Any]]:
    """All but the values: the other variables, and the axes and attributes of the values."""
    variables, attrs = grid_variables(plumes.grid)
    overall = {"Conventions": "CF-1.11", FORMAT_KEY: FORMAT_VERSION, CONTENT_KEY: "plumes"}
    dims = ("sensor", *(["component"] if plumes.components else []), *plumes.grid.dims)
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
    return Contents(variables, overall), dims, attrs
