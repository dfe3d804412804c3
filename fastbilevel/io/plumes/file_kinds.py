"""Which files a path means, what format each has, and how to convert those that are not read."""

import glob
import os
import re
import zlib
from collections.abc import Iterable
from pathlib import Path

from fastbilevel.errors import InputError, join_names
from fastbilevel.inputs.origins import foam_case, is_zarr
from fastbilevel.io.arrays.plume_options import several
from fastbilevel.io.atomic import PathLike
from fastbilevel.io.plumes.fields import check_sensor_count, in_natural_order

_HDF5_MARK = b"\x89HDF\r\n\x1a\n"
_SERIES_SUFFIXES = {".pvd", ".series"}
_VTK_SUFFIXES = {".vtk", ".vtu", ".vtr", ".vts", ".vti", ".vtm", ".vtp", *_SERIES_SUFFIXES}
_VTK_SUFFIXES |= {".pvtu", ".pvtr", ".pvts", ".pvti", ".vtkhdf"}
# Other makers' meshes that VTK reads, each with the suffix by which pyvista knows it.
MESH_SUFFIXES = {".case": ".case", ".encas": ".case", ".cgns": ".cgns"}
_VTK_SUFFIXES |= MESH_SUFFIXES.keys()
_ARRAY_SUFFIXES = {".nc", ".nc4", ".cdf", ".h5", ".hdf5", ".hdf", ".he5", ".npy", ".npz", ".mat"}
_ADVICE_BY_START = {
    rb"MATLAB 5\.0 MAT": "is in MATLAB's old format: save it with -v7.3",
    rb"\x0e\x03\x13\x01": "is HDF4: convert it to HDF5 or NetCDF",
    rb"GRIB...[\x01\x02]": "is GRIB: convert it to NetCDF",
    rb"version https://git-lfs": "is a Git LFS pointer: fetch the file with git lfs pull",
    rb"\s*NAME III": "is NAME's text output: convert it to NetCDF, as Iris does",
    # The station's place, the start and the end of its sample, six numbers or more, and its name.
    rb"\s*(\S+[ \t]+){2}(\d{8}[ \t]+\d+[ \t]+){2}([-+.\dEe]+[ \t]+){6,}[\"'A-Z]": (
        "is SRS text (source-receptor sensitivities): have the model write NetCDF, or put its "
        "rows into an array of (sensor, lat, lon) and pass that to Plumes and save_plumes"
    ),
}
_FORTRAN_ADVICE = (
    "is Fortran binary output, as of HYSPLIT or FLEXPART: convert it to NetCDF with HYSPLIT's "
    "con2cdf4, or run FLEXPART with NetCDF output (IOUT = 9)"
)
_GZIP = b"\x1f\x8b"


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
        paths += [_plume_file_in(Path(file)) for file in found]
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
    why = _conversion_advice(start, named_so)
    if named_so and not why:
        why = f"is not the {path.suffix} file that its name says" if start else "is empty"
    if why:
        raise InputError(f"{path} {why}")
    return None


def _plume_file_in(path: Path) -> Path:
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
    if files:
        return files[0]
    header = path / "header"  # of FLEXPART's binary output
    return header if header.is_file() else path


def _conversion_advice(start: bytes, meant_as_plumes: bool) -> str | None:
    """What a file that begins with `start` is and what to do with it, if that is known.

    Tables may be compressed too, so that counts only for a file that is `meant_as_plumes`.
    """
    text = _gunzipped_start(start) if start.startswith(_GZIP) else start
    for mark, advice in _ADVICE_BY_START.items():
        if re.match(mark, text, re.DOTALL):
            return advice
    if _is_fortran(text):
        return _FORTRAN_ADVICE
    if meant_as_plumes and start.startswith(_GZIP):
        return "is compressed with gzip: unpack it first"
    if meant_as_plumes and start.startswith(b"\x80"):
        return "looks like a pickle, which is never loaded: save the plumes with numpy.save"
    return None


def _gunzipped_start(start: bytes) -> bytes:
    try:
        return zlib.decompressobj(zlib.MAX_WBITS | 16).decompress(start, len(start) * 8)
    except zlib.error:
        return b""


def _is_fortran(start: bytes) -> bool:
    """Fortran writes the length of a record before it and after it."""
    for size in (4, 8):
        mark = start[:size]
        for length in (int.from_bytes(mark, "big"), int.from_bytes(mark, "little")):
            if length and start[size + length :].startswith(mark):
                return True
    return False
