"""A forecast as one NetCDF file, or as VTK files with a time series for ParaView."""

import os
from contextlib import ExitStack
from pathlib import Path
from typing import Any
from xml.sax.saxutils import quoteattr

import numpy as np
from numpy.typing import NDArray

from fastbilevel.dispersion.flow.transient.cloud import Cloud
from fastbilevel.errors import InputError
from fastbilevel.extras import require
from fastbilevel.inputs.boxes import largest_box, whole
from fastbilevel.inputs.grid import Grid
from fastbilevel.io.arrays.variables import (
    CONTENT_KEY,
    FORMAT_KEY,
    FORMAT_VERSION,
    Contents,
    Variable,
)
from fastbilevel.io.atomic import atomic_output, check_output
from fastbilevel.io.output.grid_variables import grid_variables
from fastbilevel.io.output.netcdf_output import Field, netcdf_writer
from fastbilevel.io.output.vtk_output import vtk_writer

_CHUNK = 2**18  # values
_LIBRARIES = {".nc": ("netCDF4", "io"), ".vtu": ("pyvista", "cfd")}
_ATTRS = {FORMAT_KEY: FORMAT_VERSION, CONTENT_KEY: "a forecast"}


def check_cloud_path(path: str | os.PathLike[str], inputs: object = (), count: int = 0) -> None:
    """Refuse files for `count` times that cannot be written or would replace an input."""
    target = Path(path).expanduser()
    suffix = target.suffix.lower()
    if suffix not in _LIBRARIES:
        raise InputError(f"cannot write a forecast to {path}: the name must end in .nc or .vtu")
    check_output(path, inputs)
    if suffix == ".vtu":
        for other in [target.with_suffix(".pvd"), *_frames(target, count)]:
            check_output(other, inputs)
    require(*_LIBRARIES[suffix])


def write_cloud(cloud: Cloud, path: str | os.PathLike[str], inputs: object = ()) -> None:
    check_cloud_path(path, inputs, len(cloud.times))
    target = Path(path).expanduser()
    if target.suffix.lower() == ".nc":
        with atomic_output(target) as scratch:
            _write_netcdf(cloud, scratch)
    else:
        _write_series(cloud, target)


def _frames(path: Path, count: int) -> list[Path]:
    return [path.with_name(f"{path.stem}_{k:04d}.vtu") for k in range(count)]


def _fields(cloud: Cloud) -> dict[str, dict[str, Any]]:
    """The attributes of each field that the cloud has."""
    units = {"concentration": cloud.concentration_units}
    if cloud.dose is not None:
        units["dose"] = cloud.dose_units
    return {name: {"units": unit} if unit else {} for name, unit in units.items()}


def _write_netcdf(cloud: Cloud, path: Path) -> None:
    """A steady source's own cloud has no axis of time."""
    grid = cloud.grid
    variables, ties = grid_variables(grid)
    attrs = {name: own | ties for name, own in _fields(cloud).items()}
    overall = {"Conventions": "CF-1.11", **_ATTRS, "comment": "; ".join(cloud.notes)}
    sizes = dict(zip(grid.dims, grid.shape, strict=True))
    chunks = largest_box(grid.shape, _CHUNK)
    if cloud.dose is None:
        fields = {"concentration": Field(np.float32, attrs["concentration"], grid.dims, chunks)}
        arrays: dict[str, NDArray[Any]] = {"concentration": cloud.concentration[0]}
    else:
        units = f"seconds since {cloud.epoch}" if cloud.epoch else "s"
        variables["time"] = Variable(("time",), cloud.seconds, {"units": units, "axis": "T"})
        dims = ("time", *grid.dims)
        fields = {
            "concentration": Field(np.float32, attrs["concentration"], dims, (1, *chunks)),
            "dose": Field(np.float64, attrs["dose"], grid.dims, chunks),
        }
        arrays = {"concentration": cloud.concentration, "dose": cloud.dose}
    with netcdf_writer(path, Contents(variables, overall), sizes, fields, compress=True) as write:
        for name, values in arrays.items():
            write(whole(values.shape), {name: values})


def _write_series(cloud: Cloud, path: Path) -> None:
    """`path` gets the dose, and a .pvd file beside it lists a file for each time.

    None of them appears until all are written.
    """
    attrs = _fields(cloud)
    with ExitStack() as files:

        def write(target: Path, name: str, values: NDArray[Any]) -> None:
            scratch = files.enter_context(atomic_output(target))
            _write_vtu(scratch, cloud.grid, name, values, attrs[name])

        if cloud.dose is None:
            write(path, "concentration", cloud.concentration[0])
            return
        index = files.enter_context(atomic_output(path.with_suffix(".pvd")))
        write(path, "dose", cloud.dose)
        lines = [
            '<?xml version="1.0"?>',
            '<VTKFile type="Collection" version="0.1">',
            "<Collection>",
        ]
        for k, frame in enumerate(_frames(path, len(cloud.seconds))):
            write(frame, "concentration", cloud.concentration[k])
            lines.append(
                f'<DataSet timestep="{cloud.seconds[k]:.15g}" file={quoteattr(frame.name)}/>'
            )
        index.write_text("\n".join([*lines, "</Collection>", "</VTKFile>\n"]), "utf-8")


def _write_vtu(
    path: Path, grid: Grid, name: str, values: NDArray[Any], attrs: dict[str, Any]
) -> None:
    with vtk_writer(path, grid, {name: Field(values.dtype, attrs)}, _ATTRS) as write:
        write(whole(grid.shape), {name: values})
