"""The field files of an OpenFOAM time folder: their names, headers and units."""

import gzip
import re
import shutil
import tempfile
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from io import BufferedIOBase
from pathlib import Path

_HEADER_BYTES = 4096
_BACKUP = re.compile(r"\..*|.*(~|\.(orig|org|bak|old|save))", re.IGNORECASE)
_DIMENSIONS = re.compile(rb"dimensions\s*\[([-\d\s]+)\]")
_OBJECT = re.compile(rb'(FoamFile\s*\{[^}]*?\bobject\s+)"?([^;"]*?)"?\s*;')


def field_names(folder: Path) -> set[str]:
    return {name for name in _file_names(folder) if not _BACKUP.fullmatch(name)}


def start_of(path: Path, size: int = _HEADER_BYTES) -> bytes:
    """The first bytes of a file, or of its gzipped twin; empty if there is neither."""
    if not path.exists() and not _packed(path).exists():
        return b""
    with _opened(path) as stream:
        return stream.read(size)


def is_unfinished(field: Path) -> bool:
    """Whether a field is missing or ends within its header: VTK would pass over it."""
    start = start_of(field)
    begun = not start or start.lstrip().startswith((b"/*", b"FoamFile"))
    return begun and len(start) < _HEADER_BYTES and b"}" not in start


def is_cell_scalar(field: Path) -> bool:
    return bool(re.search(rb"\bclass\s+volScalarField\s*;", start_of(field)))


def field_units(field: Path) -> str:
    """The units of a field, if they are those of a plume: something per rate."""
    found = _DIMENSIONS.search(start_of(field))
    powers = [int(power) for power in found[1].split()] if found else [0] * 5
    mass, length, time, temperature, amount = (powers + [0] * 5)[:5]
    if time != 1 or temperature:  # a solver's own tracer keeps units that mean nothing here
        return ""
    parts = {"s": time, "m": length, "kg": mass, "mol": amount}
    return " ".join(unit + (str(n) if n != 1 else "") for unit, n in parts.items() if n)


@contextmanager
def named_by_file(case: Path, folders: Sequence[Path], wanted: Collection[str]) -> Iterator[Path]:
    """`case`, or a stand-in for it in which the fields of `folders` bear their files' names.

    OpenFOAM knows a field by its file, and VTK by its header. The two differ once a field is
    copied or renamed, and VTK then lets one field overwrite another.
    """
    if not any(_misnamed(folder / name) for folder in folders for name in _file_names(folder)):
        yield case
        return
    with tempfile.TemporaryDirectory(prefix="fastbilevel-") as scratch:
        _mirror(case, Path(scratch), folders, wanted)
        yield Path(scratch)


def _mirror(source: Path, target: Path, folders: Sequence[Path], wanted: Collection[str]) -> None:
    for entry in source.iterdir():
        if any(folder.is_relative_to(entry) for folder in folders):
            (target / entry.name).mkdir()
            _mirror(entry, target / entry.name, folders, wanted)
        elif entry.is_dir():
            (target / entry.name).symlink_to(entry, target_is_directory=True)
    for name in wanted if source in folders else ():
        with _opened(source / name) as stream, (target / name).open("wb") as copy:
            own = _OBJECT.search(start := stream.read(_HEADER_BYTES))
            copy.write(start.replace(own[0], own[1] + name.encode() + b";", 1) if own else start)
            shutil.copyfileobj(stream, copy)


def _misnamed(field: Path) -> bool:
    own = _OBJECT.search(start_of(field))
    return own is not None and own[2] != field.name.encode()


def _file_names(folder: Path) -> set[str]:
    return {file.name.removesuffix(".gz") for file in folder.glob("*") if file.is_file()}


def _packed(path: Path) -> Path:
    return path.with_name(f"{path.name}.gz")


def _opened(path: Path) -> BufferedIOBase:
    return path.open("rb") if path.exists() else gzip.open(_packed(path))
