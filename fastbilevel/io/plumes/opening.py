"""Open plumes from files of any supported format."""

import shlex
from collections.abc import Iterable, Mapping, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING, Any, cast

import numpy as np

from fastbilevel.errors import InputError
from fastbilevel.inputs.lazy import LazyArray, as_floats
from fastbilevel.inputs.origins import record_input_files
from fastbilevel.inputs.plumes import Plumes
from fastbilevel.io.arrays import netcdf_hdf5, numpy_files, zarr_files
from fastbilevel.io.arrays.plume_options import PlumeOptions
from fastbilevel.io.arrays.streaming import streamed
from fastbilevel.io.arrays.variables import Contents, blaming_file, fits_in_memory
from fastbilevel.io.atomic import PathLike
from fastbilevel.io.plumes.coerce import is_xarray
from fastbilevel.io.plumes.fields import OnlyFlowError
from fastbilevel.io.plumes.file_kinds import plume_format, plume_paths
from fastbilevel.io.plumes.file_sets import combined
from fastbilevel.io.plumes.from_xarray import plumes_from_xarray
from fastbilevel.io.plumes.interpret import Opened, interpret
from fastbilevel.io.plumes.recipe import record_recipe

if TYPE_CHECKING:
    import xarray


def open_plumes(
    path: "PathLike | Iterable[PathLike] | xarray.Dataset | xarray.DataArray",
    *,
    variable: str | Sequence[str] | None = None,
    axes: Sequence[str] | None = None,
    sensor_axis: str | int | None = None,
    component_axis: str | int | None = None,
    select: Mapping[str | int, Any] | None = None,
    sum: str | Sequence[str] | None = None,
    keep: str | Sequence[str] | None = None,
    time: Any = None,
    up: str | None = None,
    region: str | None = None,
    units: str | None = None,
    molar_mass: float | None = None,
) -> Plumes:
    """Open adjoint plumes from NetCDF, HDF5, Zarr, .npy, .npz, VTK, EnSight, CGNS or OpenFOAM.

    Most files need no option. Where one is ambiguous, the error names the option that settles it.

    Parameters
    ----------
    path : path, pattern, list of paths, or xarray Dataset or DataArray
        A file, a Zarr store or an OpenFOAM case. Several files on one grid, given as a list or
        as a pattern such as ``"chi_*.nc"``, each hold one sensor or more.
    variable : str or sequence of str, optional
        The variable that holds the plumes, or those that hold one each; ``"chi_*"`` is a pattern.
    axes : sequence of str, optional
        Names for the variable's axes in their order, such as ``("sensor", "z", "y", "x")``.
        Vectors of the same names in the file are their coordinates.
    sensor_axis : str or int, optional
        The axis along which the sensors lie.
    component_axis : str or int, optional
        An axis of basic sources at one place, kept as `Plumes.components`.
    select : mapping, optional
        For each axis a label, a list of labels, or ``slice(low, high)`` with both ends included.
        An axis with no coordinate is labelled 0, 1, 2 and so on.
    sum : str or sequence of str, optional
        Axes to add up, after `select`.
    keep : str or sequence of str, optional
        Axes besides space to search along, such as the time of release.
    time : float, str or datetime, optional
        The one time to read, or ``"first"`` or ``"last"``. OpenFOAM and VTK default to the last.
    up : str, optional
        The vertical coordinate, such as ``"y"``; ``"-level"`` is one that grows downwards.
    region : str, optional
        The mesh region of an OpenFOAM case, or the block of a VTK file.
    units : str, optional
        Reading units over rate units, such as ``"s m-3"``, in place of what the file says.
    molar_mass : float, optional
        Of the gas, in g/mol, in place of what the file says. It converts readings in ppb, a mole
        fraction, for plumes that predict a mass fraction, and the other way round.

    Returns
    -------
    Plumes
        With NaN for fill values. Up to 256 MiB they are in memory; larger ones stay in their
        files and are read a block at a time. The same goes for their travel times.

    See Also
    --------
    Plumes : for arrays in memory.
    save_plumes

    Notes
    -----
    A value is the reading that a unit rate in the cell causes at the sensor, so a source of rate
    :math:`q` in cell :math:`j` gives the readings :math:`d_i = q a_{ij}`. It is also called the
    source-receptor sensitivity, or footprint. Axes, packing and missing values follow the CF
    conventions.

    Examples
    --------
    >>> plumes = fb.open_plumes("demo/plumes.nc")
    >>> plumes.units
    's m-3'
    """
    options = PlumeOptions(
        variable=variable,
        axes=axes,
        sensor_axis=sensor_axis,
        component_axis=component_axis,
        select=select,
        sum=sum,
        keep=keep,
        time=time,
        up=up,
        region=region,
        units=units,
        molar_mass=molar_mass,
    )
    if is_xarray(path):
        return plumes_from_xarray(path, options)
    return read_plumes(cast("PathLike | Iterable[PathLike]", path), options).plumes


def read_plumes(
    path: PathLike | Iterable[PathLike], options: PlumeOptions, load: bool = True
) -> Opened:
    """`open_plumes`, with the choices that it made. Without `load`, small plumes stay unread."""
    paths = plume_paths(path)
    with ExitStack() as files:
        each = (_open_file(file, options, files, len(paths) > 1) for file in paths)
        opened = combined(paths, each) if len(paths) > 1 else next(each)
        plumes = opened.plumes
        plumes.values = _loaded_or_streamed(plumes.values, plumes, load)
        if plumes.travel_times is not None:
            plumes.travel_times = _loaded_or_streamed(plumes.travel_times, plumes, load)
    record_input_files(plumes, paths)
    if isinstance(plumes.values, LazyArray):  # which may be passed on by itself
        record_input_files(plumes.values, plumes)
    record_recipe(plumes, paths, options)
    return opened


def _loaded_or_streamed(values: Any, plumes: Plumes, load: bool) -> Any:
    """An array in memory if it is small, and otherwise one that outlives the open files."""
    if not (load and fits_in_memory(values)):
        return streamed(values, len(plumes.grid.shape))
    return np.require(as_floats(values[...]), requirements=["C", "ALIGNED", "WRITEABLE", "E"])


def _open_file(path: Path, options: PlumeOptions, files: ExitStack, many: bool) -> Opened:
    whole = path.absolute()  # later reads must survive a change of directory
    try:
        with blaming_file(path):
            kind = plume_format(path)
            if kind is None and path.suffix.lower() in (".csv", ".tsv", ".xlsx"):
                raise InputError(f"{path} is a table, not plumes: the plumes come first")
            if kind is None:
                raise InputError(
                    f"{path} is in no format that plumes are read from: NetCDF, HDF5, Zarr, "
                    ".npy, .npz, VTK, EnSight, CGNS or an OpenFOAM case; "
                    "ParaView saves other meshes as .vtu"
                )
            if kind in ("VTK", "OpenFOAM"):
                return _read_mesh(whole, kind, options).noting(format=kind)
            contents = _read_arrays(whole, kind, files, many)
            return interpret(contents, options, one_of_many=many).noting(format=kind)
    except OnlyFlowError:
        other = "if it has plumes too, give their --variable or --time"
        raise InputError(f"{how_to_make_plumes(path)}; {other}") from None
    except InputError as error:
        if str(path) in str(error):
            raise
        raise InputError(f"{path}: {error}") from error


def how_to_make_plumes(flow: PathLike) -> str:
    command = f"fastbilevel plumes wind {shlex.quote(str(flow))} SENSORS.csv -o plumes.nc"
    return f"{flow} holds a flow: make its plumes with `{command}`, or adjoint_plumes"


def _read_mesh(path: Path, kind: str, options: PlumeOptions) -> Opened:
    from fastbilevel.io.plumes import openfoam, vtk_files

    if kind == "VTK":
        return vtk_files.read_vtk(path, options)
    return openfoam.read_openfoam(path, options)


def _read_arrays(path: Path, kind: str, files: ExitStack, many: bool) -> Contents:
    match kind:
        case "NumPy .npy":
            return numpy_files.read_npy(path, many)
        case "NumPy .npz":
            return numpy_files.read_npz(path, many)
        case "NetCDF 3":
            return netcdf_hdf5.read_classic_netcdf(path, files)
        case "NetCDF 4 or HDF5":
            return netcdf_hdf5.read_hdf5(path, files)
        case _:
            return zarr_files.read_zarr(path)
