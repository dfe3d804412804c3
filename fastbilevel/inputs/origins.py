"""Which files an input was read from, so that no output replaces one of them."""

import glob
import json
import os
import re
from collections.abc import Iterator, Mapping
from html import unescape
from pathlib import Path
from typing import Any, TypeVar

Thing = TypeVar("Thing")

FOAM_TIME = re.compile(r"-?\d+(\.\d*)?(e[-+]?\d+)?")
_FOAM_FOLDER = re.compile(rf"constant|system|processor.*|{FOAM_TIME.pattern}")
_VTK_INDEXES = (".pvd", ".vtm", ".pvtu", ".pvtr", ".pvts", ".pvti")
# The attributes that lead from a wrapper to the array in its file.
_WRAPPED = ("base", "source", "layers", "parts", "raw")
_XARRAY_WRAPPED = ("array", "_array", "datastore", "_filename")


def record_input_files(thing: Thing, *origins: object) -> Thing:
    """Mark `thing` as read from `origins`, which are as in `files_of`, and return it."""
    object.__setattr__(thing, "_files", files_of(thing, *origins))  # frozen dataclasses too
    return thing


def files_of(*origins: object) -> tuple[Path, ...]:
    """The files and folders that `origins` rest on.

    Each is a path, a pattern, an object marked by `record_input_files`, an array that stays in a
    file (memory-mapped, xarray, Dask, h5py, Zarr), or a list of these. Others rest on none.
    """
    return tuple(dict.fromkeys(_origin_files(origins)))


def is_zarr(path: Path) -> bool:
    return any((path / name).exists() for name in ("zarr.json", ".zgroup", ".zarray"))


def foam_case(path: Path) -> Path | None:
    """The OpenFOAM case that its folder, a .foam file in it or its controlDict stands for."""
    if path.is_dir():
        marks = ("constant", "system", "processor0")
        return path if any((path / name).is_dir() for name in marks) else None
    if path.name == "controlDict":
        return path.absolute().parents[1]
    return path.parent if path.suffix.lower() in (".foam", ".openfoam") else None


def series_steps(path: Path) -> list[tuple[float, str]]:
    """The times and the files that ParaView's .series file lists."""
    files = json.loads(path.read_bytes())["files"]
    # foamToVTK -legacy lists case_400.vtk as _400.
    stem = Path(path.stem).stem
    suffix = Path(path.stem).suffix
    return [
        (float(f["time"]), f["name"] if Path(f["name"]).suffix else stem + f["name"] + suffix)
        for f in files
    ]


def _origin_files(origin: Any) -> Iterator[Path]:
    if origin is None or isinstance(origin, float | int):
        return
    if isinstance(origin, str | os.PathLike):
        name = os.path.expanduser(origin)
        for found in [name] if os.path.exists(name) else glob.glob(name):
            yield from _files_at(Path(found).absolute(), set())
    elif isinstance(origin, list | tuple):
        for item in origin:
            yield from _origin_files(item)
    elif marked := getattr(origin, "__dict__", {}).get("_files"):
        yield from marked
    else:
        yield from _origin_files(_wrapped_origins(origin))


def _wrapped_origins(thing: Any) -> list[Any] | None:
    """The paths that an object of another library names, or the arrays that it wraps."""
    match type(thing).__module__.partition(".")[0]:
        case "xarray" if hasattr(thing, "coords"):
            parts = [thing, *getattr(thing, "variables", thing.coords.variables).values()]
            lazy = [part.data for part in parts if not hasattr(part, "data_vars") and part.chunks]
            return [*(part.encoding.get("source") for part in parts), *lazy]
        case "xarray":  # a layer between Dask and a file; only these tell of open_mfdataset's files
            return [getattr(thing, name, None) for name in _XARRAY_WRAPPED]
        case "dask" if hasattr(getattr(thing, "dask", None), "layers"):
            layers = thing.dask.layers.items()
            return [[*layer.values()] for name, layer in layers if name.startswith("original-")]
        case "h5py":
            return [thing.file.filename]
        case "zarr":
            return [getattr(thing.store, "root", None) or getattr(thing.store, "path", None)]
        case "numpy" | "fastbilevel":
            return [getattr(thing, name, None) for name in ("filename", "values", *_WRAPPED)]
    return list(thing.values()) if isinstance(thing, Mapping) else None


def _files_at(path: Path, seen: set[Path]) -> Iterator[Path]:
    """Of a case, only the folders that OpenFOAM reads: its top is a usual place for results."""
    if not path.exists() or path.resolve() in seen:
        return
    seen.add(path.resolve())
    if case := foam_case(path):
        yield from (entry for entry in case.iterdir() if _FOAM_FOLDER.fullmatch(entry.name))
    if not (case and path.is_dir()):
        yield path
    for name in _files_listed_in(path):
        yield from _files_at(path.parent / name, seen)


def _files_listed_in(path: Path) -> list[str]:
    """The files that a VTK file of blocks, pieces or times only points to."""
    try:
        if path.suffix.lower() == ".series":
            return [name for _, name in series_steps(path)]
        if path.suffix.lower() in _VTK_INDEXES:
            found = re.findall(
                r"""\b(?:file|Source)\s*=\s*(["'])(.*?)\1""", path.read_text("utf-8")
            )
            return [unescape(name) for _, name in found]
    except (OSError, ValueError, LookupError, TypeError):  # its reader will say what is wrong
        pass
    return []
