"""Which files a path means, and what format each has."""

import glob
import os
from collections.abc import Iterable
from pathlib import Path

from fastbilevel.errors import InputError, join_names
from fastbilevel.inputs.origins import foam_case, is_zarr
from fastbilevel.io.arrays.plume_options import several
from fastbilevel.io.plumes.fields import check_sensor_count, in_natural_order
from fastbilevel.io.plumes.foreign_formats import remedy

PathLike = str | os.PathLike[str]

_HDF5_MARK = b"\x89HDF\r\n\x1a\n"
_SERIES_SUFFIXES = {".pvd", ".series"}
_VTK_SUFFIXES = {".vtk", ".vtu", ".vtr", ".vts", ".vti", ".vtm", ".vtp", *_SERIES_SUFFIXES}
_VTK_SUFFIXES |= {".pvtu", ".pvtr", ".pvts", ".pvti", ".vtkhdf"}
# Other makers' meshes that VTK reads, each with the suffix by which pyvista knows it.
MESH_SUFFIXES = {".case": ".case", ".encas": ".case", ".cgns": ".cgns"}
_VTK_SUFFIXES |= MESH_SUFFIXES.keys()
_ARRAY_SUFFIXES = {".nc", ".nc4", ".cdf", ".h5", ".hdf5", ".hdf", ".he5", ".npy", ".npz", ".mat"}


def plume_paths(path: PathLike | Iterable[PathLike]) -> list[Path]:
    """The files, stores and cases that paths and patterns stand for."""
    paths = []
    for given in several(path):
        if not isinstance(given, str | os.PathLike):
            raise InputError(f"open_plumes takes paths, not {type(given).__name__}: see Plumes")
        name = os.path.expanduser(given)
        found = [name] if os.path.exists(name) else in_natural_order(glob.glob(name))
        if not found:
            raise InputError(f"there is no file {name}")
        paths += [_within(Path(file)) for file in found]
    if not paths:
        raise InputError("the list of plume files is empty")
    check_sensor_count(len(paths))
    return paths


def plume_format(path: Path) -> str | None:
    """The format of a file or folder, by its content where that tells; None if it is no plume."""
    suffix = path.suffix.lower()
    if is_zarr(path):
        return "Zarr"
    if foam_case(path):
        return "OpenFOAM"
    if suffix in _VTK_SUFFIXES and not path.is_dir():
        return "VTK"
    if not path.is_file():  # a folder, or a pipe, whose start would be lost
        return None
    with path.open("rb") as stream:
        start = stream.read(2048 + len(_HDF5_MARK))
    if any(start.startswith(_HDF5_MARK, offset) for offset in (0, 512, 1024, 2048)):
        return "NetCDF 4 or HDF5"
    if start[:4] in (b"CDF\x01", b"CDF\x02", b"CDF\x05"):
        return "NetCDF 3"
    if start.startswith(b"\x93NUMPY"):
        return "NumPy .npy"
    if start.startswith(b"PK") and (suffix == ".npz" or b".npy" in start):
        return "NumPy .npz"
    inner = Path(path.stem).suffix.lower() if suffix == ".gz" else ""
    named_so = bool(_ARRAY_SUFFIXES & {suffix, inner})
    why = remedy(start, named_so)
    if named_so and not why:
        why = f"is not the {path.suffix} file that its name says" if start else "is empty"
    if why:
        raise InputError(f"{path} {why}")
    return None


def _within(path: Path) -> Path:
    """A plain folder stands for its one series, such as foamToVTK writes, or its one plume file."""
    if not path.is_dir() or plume_format(path) is not None:
        return path
    known = _VTK_SUFFIXES | _ARRAY_SUFFIXES | {".zarr"}
    files = sorted(file for file in path.iterdir() if file.suffix.lower() in known)
    files = [file for file in files if file.suffix.lower() in _SERIES_SUFFIXES] or files
    if len(files) > 1:
        raise InputError(
            f"{path} holds several files "
            f"({join_names((file.name for file in files), 4)}): name one, "
            f"or, if each holds its own sensors, all of them as '{path / f'*{files[0].suffix}'}'"
        )
    files = files or [file for file in [path / "header"] if file.is_file()]  # FLEXPART's binary
    return files[0] if files else path
