"""Save plumes so that `open_plumes` reads them back whole."""

import math
import os
from pathlib import Path
from typing import Any

import numpy as np

from fastbilevel.errors import InputError
from fastbilevel.extras import require
from fastbilevel.inputs.boxes import boxes, largest_box
from fastbilevel.inputs.lazy import as_floats, working_dtype
from fastbilevel.inputs.plumes import Plumes
from fastbilevel.io.arrays.numpy_files import write_npz
from fastbilevel.io.arrays.stored_mesh import MESH_VARIABLE, mesh_variable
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

_CHUNK, _BLOCK = 2**18, 2**22  # values
_OWN_NAMES = {"plumes", "sensor", "component", "components", MESH_VARIABLE}
_OWN_NAMES |= {f"sensor_{role}" for role in "xyz"}


def save_plumes(plumes: Any, path: str | os.PathLike[str]) -> None:
    """Write plumes with their sensors, units and grid, compressed and without loss.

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
    plumes, suffix = as_plumes(plumes), Path(path).suffix.lower()
    check_plumes_path(path, plumes)
    contents, dims, attrs = _description(plumes)
    shape, dtype = tuple(plumes.values.shape), working_dtype(plumes.values.dtype)
    with atomic_output(path) as scratch, progress(math.prod(shape), "saving", "value") as advance:

        def block(box: Any) -> Any:
            values = as_floats(plumes.values[box])
            advance(values.size)
            return values

        if suffix == ".npz":
            outline = Variable(dims, np.broadcast_to(dtype.type(0), shape), attrs)
            whole = Contents({"plumes": outline, **contents.variables}, contents.attrs)
            write_npz(
                scratch, whole, {"plumes": map(block, boxes(shape, largest_box(shape, _BLOCK)))}
            )
            return
        chunks = (1, *largest_box(shape[1:], _CHUNK))
        sizes, fields = dict(zip(dims, shape, strict=True)), {"plumes": Field(dtype, attrs)}
        with netcdf_writer(scratch, contents, sizes, fields, chunks, compress=True) as write:
            for box in boxes(shape, (_BLOCK // math.prod(chunks), *chunks[1:])):
                write(box, {"plumes": block(box)})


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
