"""The files of an OpenFOAM case: the names, headers and units of fields, and dictionaries."""

import gzip
import re
import shutil
import tempfile
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from io import BufferedIOBase
from pathlib import Path

from fastbilevel.errors import InputError
from fastbilevel.units.parsing import parse

Entry = dict[str, str]

_HEADER_BYTES = 4096
_BACKUP = re.compile(r"\..*|.*(~|\.(orig|org|bak|old|save))", re.IGNORECASE)
_DIMENSIONS = re.compile(rb"\bdimensions\s*\[([^\]]*)\]")
_EXPONENTS = re.compile(r"(\s*[-+]?[\d.]+\b){5,7}\s*")
# The named dimensions that a plume may have, and the symbols of SI units.
_NAMED = {"mass": "kg", "length": "m", "time": "s", "moles": "mol", "rate": "s-1"}
_NAMED |= {"area": "m2", "volume": "m3", "density": "kg m-3", "velocity": "m s-1"}
_NAMED |= {"volumetricFlux": "m3 s-1", "massFlux": "kg s-1"}
_NAMED |= {"kg": "kg", "m": "m", "s": "s", "mol": "mol"}
_OTHER_SI = ("K", "A", "cd", "kmol", "N", "Pa", "J", "W", "Hz")
_SHORTEST_NAME = 5  # of any other dimension; a shorter word is a unit
# A word holds anything but spaces, quotes, slashes, semicolons and braces.
_ENTRY = re.compile(
    rb"""(?<![^\s;{}])(?:\d*\()?("[^"\n]+"|[^\s"'/;{}]+)"""
    rb"""\s*\{(\s*(?:\w+\s[^;{}]{0,200};\s*)+)"""
)
_COMMENT = re.compile(rb"(?:^|(?<=[;{}\s]))(?://[ -~\t]*(?=\r?$)|/\*[ -~\s]*?\*/)", re.MULTILINE)
_OBJECT = re.compile(rb'(FoamFile\s*\{[^}]*?\bobject\s+)"?([^;"]*?)"?\s*;')


def field_names(folder: Path) -> set[str]:
    return {name for name in _file_names(folder) if not _BACKUP.fullmatch(name)}


def start_of(path: Path, size: int = _HEADER_BYTES) -> bytes:
    """The first bytes of a file, or of its gzipped form; empty if there is neither."""
    if not path.exists() and not _gzip_path(path).exists():
        return b""
    with _open_plain_or_gzip(path) as stream:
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
    mass, length, time, temperature, amount = _exponents(field)
    if time != 1 or temperature:  # a solver's own tracer keeps units that mean nothing here
        return ""
    parts = {"s": time, "m": length, "kg": mass, "mol": amount}
    return " ".join(unit + (f"{n:g}" if n != 1 else "") for unit, n in parts.items() if n)


def entries_in(text: bytes) -> dict[str, Entry]:
    """The short entries at the head of each `name { key value; ... }`."""
    return {
        name.decode(errors="replace"): dict(
            re.findall(r"(\w+)\s+([^;]*?)\s*;", body.decode(errors="replace"))
        )
        for name, body in _ENTRY.findall(_COMMENT.sub(b"", text))
    }


def _dimensions(field: Path) -> str:
    found = _DIMENSIONS.search(start_of(field))
    return found[1].decode(errors="replace") if found else "0 0 0 0 0"


def _exponents(field: Path) -> list[float]:
    """Of mass, length, time, temperature and moles; all 0 for names that no plume would have."""
    text = _dimensions(field)
    if _EXPONENTS.fullmatch(text):
        return [float(number) for number in text.split()[:5]]
    others = [word for word in re.findall("[A-Za-z]+", text) if word not in _NAMED]
    if scaled := [word for word in others if len(word) < _SHORTEST_NAME and word not in _OTHER_SI]:
        raise InputError(
            f"the field {field.name} has the dimensions [{text}], and {scaled[0]} is no SI unit: "
            "write the field in SI units, as foamFormatConvert does"
        )
    if others or not text.strip():
        return [0] * 5
    powers = parse(re.sub("[A-Za-z]+", lambda word: f"({_NAMED[word[0]]})", text)).powers
    return [powers["kg"], powers["m"], powers["s"], 0, powers["mol"]]


@contextmanager
def readable_by_vtk(case: Path, folders: Sequence[Path], wanted: Collection[str]) -> Iterator[Path]:
    """`case`, or a stand-in for it in which the fields of `folders` have headers that suit VTK.

    OpenFOAM knows a field by its file, and VTK by its header. The two differ once a field is
    copied or renamed, and VTK then lets one field overwrite another. Nor can VTK read named
    dimensions, such as [velocity].
    """
    misnamed = any(
        _is_misnamed(folder / name) for folder in folders for name in _file_names(folder)
    )
    dimensions = (_dimensions(folder / name) for folder in folders for name in wanted)
    if not misnamed and all(map(_EXPONENTS.fullmatch, dimensions)):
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
    if source not in folders:
        return
    for name in wanted:
        with _open_plain_or_gzip(source / name) as stream, (target / name).open("wb") as copy:
            start = stream.read(_HEADER_BYTES)
            if own := _OBJECT.search(start):
                start = start.replace(own[0], own[1] + name.encode() + b";", 1)
            exponents = " ".join(f"{power:g}" for power in _exponents(source / name))
            copy.write(_DIMENSIONS.sub(f"dimensions [{exponents} 0 0]".encode(), start, 1))
            shutil.copyfileobj(stream, copy)


def _is_misnamed(field: Path) -> bool:
    own = _OBJECT.search(start_of(field))
    return own is not None and own[2] != field.name.encode()


def _file_names(folder: Path) -> set[str]:
    return {file.name.removesuffix(".gz") for file in folder.glob("*") if file.is_file()}


def _gzip_path(path: Path) -> Path:
    return path.with_name(f"{path.name}.gz")


def _open_plain_or_gzip(path: Path) -> BufferedIOBase:
    return path.open("rb") if path.exists() else gzip.open(_gzip_path(path))
