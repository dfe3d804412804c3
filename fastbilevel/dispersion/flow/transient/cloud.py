"""The `Cloud` that a forecast returns: as text, as NetCDF, and as a VTK series for ParaView."""

import math
import os
from contextlib import ExitStack
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any
from xml.sax.saxutils import quoteattr

import numpy as np
from numpy.typing import NDArray

from fastbilevel.errors import InputError
from fastbilevel.extras import require
from fastbilevel.inputs.arrays import Floats
from fastbilevel.inputs.grid import Grid
from fastbilevel.inputs.lazy import largest_box, whole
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

_MOST_PRINTED = 20

_CHUNK = 2**18  # values
_LIBRARIES = {".nc": ("netCDF4", "io"), ".vtu": ("pyvista", "cfd")}
_ATTRS = {FORMAT_KEY: FORMAT_VERSION, CONTENT_KEY: "a forecast"}


@dataclass(frozen=True, eq=False, repr=False)
class Cloud:
    """Where the gas goes. No value is negative, and solid cells are NaN.

    Attributes
    ----------
    times : ndarray
        As they were given. A steady source's own cloud has the one time ``inf``.
    concentration : ndarray of shape (time, *grid)
        In single precision, in `concentration_units`.
    dose : ndarray of the grid's shape, or None
        The concentration's integral over time, in `dose_units`. For a release that ends it is that
        of the whole passage, and for a steady source that up to the last time. A steady source's
        own cloud has none.
    concentration_units, dose_units : str or None
        Such as ``"g/m3"`` and ``"g s/m3"``. None if the rates had no units.
    places : ndarray of shape (source, 3)
    grid
        The wind's grid.
    notes : tuple of str
        Reasons for care.
    """

    times: NDArray[Any]
    concentration: NDArray[np.float32]
    dose: Floats | None
    concentration_units: str | None
    dose_units: str | None
    places: Floats
    grid: Grid
    notes: tuple[str, ...]
    # What files and pictures need; not public. `seconds` are the times on the release's clock,
    # which starts at `epoch` if it has dates. `floors` are the cells on the ground or a roof.
    seconds: Floats = field(kw_only=True)
    epoch: str | None = field(kw_only=True)
    floors: NDArray[np.integer] = field(kw_only=True)

    def __repr__(self) -> str:
        rows = [("time", _column_heading("greatest concentration", self.concentration_units), "at")]
        step = math.ceil(len(self.times) / _MOST_PRINTED)
        worst = int(np.argmax([np.nanmax(values) for values in self.concentration]))
        for k in sorted({*range(0, len(self.times), step), worst}):
            rows.append((time_label(self.times[k]), *self._peak(self.concentration[k])))
        if self.dose is not None:
            rows += [("", "", ""), ("", _column_heading("greatest dose", self.dose_units), "")]
            rows.append(("", *self._peak(self.dose)))
        first, second = (max(len(row[k]) for row in rows) for k in range(2))
        lines = [f"{a:<{first}}  {b:>{second}}  {c}".rstrip() for a, b, c in rows]
        return "\n".join([*lines, *(f"\nnote: {note}" for note in self.notes)])

    def _peak(self, values: NDArray[Any]) -> tuple[str, str]:
        index = np.unravel_index(np.nanargmax(values), values.shape)
        if not values[index] > 0:
            return "0", ""
        place = self.grid.location([int(k) for k in index])
        return f"{values[index]:.3g}", ", ".join(f"{name} = {at:.4g}" for name, at in place.items())


def _column_heading(name: str, units: str | None) -> str:
    return f"{name} ({units})" if units else name


def time_label(time: Any) -> str:
    """One of a cloud's `times`, in the form in which it was given."""
    if isinstance(time, np.timedelta64) or not isinstance(time, float | int | np.number):
        return str(time).removesuffix(".000000")
    return "steady" if np.isinf(time) else f"{time:.10g} s"


def check_cloud_path(path: str | os.PathLike[str], inputs: object = (), count: int = 0) -> None:
    """Refuse files for `count` times that cannot be written or would replace an input."""
    target = Path(path).expanduser()
    suffix = target.suffix.lower()
    if suffix not in _LIBRARIES:
        raise InputError(f"cannot write a forecast to {path}: the name must end in .nc or .vtu")
    check_output(path, inputs)
    if suffix == ".vtu":
        for other in [target.with_suffix(".pvd"), *_frame_paths(target, count)]:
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


def _frame_paths(path: Path, count: int) -> list[Path]:
    return [path.with_name(f"{path.stem}_{k:04d}.vtu") for k in range(count)]


def _field_attributes(cloud: Cloud) -> dict[str, dict[str, Any]]:
    """The attributes of each field that the cloud has."""
    units = {"concentration": cloud.concentration_units}
    if cloud.dose is not None:
        units["dose"] = cloud.dose_units
    return {name: {"units": unit} if unit else {} for name, unit in units.items()}


def _write_netcdf(cloud: Cloud, path: Path) -> None:
    """A steady source's own cloud has no axis of time."""
    grid = cloud.grid
    variables, ties = grid_variables(grid)
    attrs = {name: own | ties for name, own in _field_attributes(cloud).items()}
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
    attrs = _field_attributes(cloud)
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
        for k, frame in enumerate(_frame_paths(path, len(cloud.seconds))):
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
