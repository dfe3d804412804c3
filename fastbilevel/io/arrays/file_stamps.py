"""Whether files are as they were: at a glance by their stamps, and surely by their bytes."""

import hashlib
import os
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from fastbilevel.inputs.origins import files_of
from fastbilevel.progress import progress

# Left in folders by file managers.
_IGNORED_FILES = (".DS_Store", "Thumbs.db", "desktop.ini")
_READ_BYTES = 2**22


class Stamp(NamedTuple):
    """No write leaves these as they were. A program can set the second, but not the third."""

    size: int
    modified: int
    changed: int


def stamp(path: Path | str) -> Stamp:
    status = os.stat(path)
    return Stamp(status.st_size, status.st_mtime_ns, status.st_ctime_ns)


class Stamps(NamedTuple):
    """Of all that a file, store or case rests on: the bytes in all, and digests of the times."""

    size: int
    modified: str
    changed: str


def stamps_of(path: Path) -> Stamps:
    size = 0
    modified = hashlib.sha256()
    changed = hashlib.sha256()
    for name, file in _named_files(path):
        found = stamp(file)
        size += found.size
        modified.update(f"{name}\0{found.size}\0{found.modified}\0".encode(errors="replace"))
        changed.update(b"%d\0" % found.changed)
    return Stamps(size, modified.hexdigest(), changed.hexdigest())


def checksum_of(path: Path) -> str:
    """A SHA-256 of all that a file, store or case rests on. It stays if that is renamed."""
    digest = hashlib.sha256()
    files = [(name, file, os.path.getsize(file)) for name, file in _named_files(path)]
    with progress(sum(size for *_, size in files), "checking", "B") as advance:
        for name, file, size in files:
            digest.update(f"{name}\0{size}\0".encode(errors="replace"))
            with open(file, "rb", buffering=0) as stream:
                while data := stream.read(min(_READ_BYTES, size + 1)):
                    digest.update(data)
                    advance(len(data))
    return digest.hexdigest()


def _named_files(path: Path) -> Iterator[tuple[str, str]]:
    """Each file's name as seen from `path`, and its whole path, in a fixed order."""
    os.stat(path)  # raises if it is gone
    parts = {Path(os.path.relpath(part, path)).as_posix(): part for part in files_of(path)}
    for name in sorted(parts):
        yield from _walk(name, str(parts[name]), parts[name].is_dir())


def _walk(name: str, path: str, is_folder: bool) -> Iterator[tuple[str, str]]:
    if not is_folder:
        yield name, path
        return
    with os.scandir(path) as listing:
        entries = sorted(listing, key=lambda entry: entry.name)
    for entry in entries:
        if entry.name not in _IGNORED_FILES:
            yield from _walk(f"{name}/{entry.name}", entry.path, entry.is_dir())
