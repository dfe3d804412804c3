"""The file of a saved index: a zip archive of NumPy arrays, and a header in JSON.

The index holds no plume values. It names the plumes' files and how to open them, and records
enough about them to refuse any that differ.
"""

import io
import json
import os
import zipfile
import zlib
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.lib import format as npy

from fastbilevel.errors import InputError, warn
from fastbilevel.inputs.lazy import working_dtype
from fastbilevel.inputs.plumes import Plumes
from fastbilevel.io.arrays.file_stamps import Stamps, checksum_of, stamps_of
from fastbilevel.io.arrays.numpy_files import NPZ_HEADER
from fastbilevel.io.arrays.plume_options import PlumeOptions
from fastbilevel.io.arrays.variables import CONTENT_KEY, FORMAT_KEY
from fastbilevel.io.atomic import PathLike, atomic_output
from fastbilevel.io.plumes.opening import read_plumes
from fastbilevel.io.plumes.recipe import options_from_json, options_to_json
from fastbilevel.search.index_parts import Parts, read_part
from fastbilevel_kernels.leader.tree import finished_tree, new_table

INDEX_FORMAT = 1
_CONTENT = "an index"  # `open_plumes` words its refusal with this
_REBUILD = "build it again, with `fastbilevel index` or PlumeIndex(plumes).save"
# Files up to this size are compared byte for byte whatever their times, which may be coarse.
ALWAYS_CHECKED_BYTES = 1 << 24
# From this size on, that takes long enough to tell the user how to avoid it.
SLOW_CHECK_BYTES = 1 << 29


class IndexedFile(NamedTuple):
    """A file, store or case as it was when indexed. Only a saved index has its `checksum`."""

    path: Path
    stamps: Stamps
    checksum: str | None = None

    def confirmed(self, thorough: bool = False) -> "IndexedFile":
        """The same with its present stamps. It is an error if the contents differ."""
        try:
            now = stamps_of(self.path)
            if self.checksum is None:
                same = now.modified == self.stamps.modified
            elif now == self.stamps and not (thorough and now.size <= ALWAYS_CHECKED_BYTES):
                same = True
            else:
                same = now.size == self.stamps.size and self._has_same_bytes()
        except FileNotFoundError as error:
            raise InputError(f"the index's plumes are gone: there is no {error.filename}") from None
        except OSError as error:
            raise InputError(f"cannot read {self.path}: {error.strerror}") from error
        if not same:
            raise InputError(f"{self.path} has changed since its index was built: {_REBUILD}")
        return self if self.checksum is None else self._replace(stamps=now)

    def _has_same_bytes(self) -> bool:
        same = checksum_of(self.path) == self.checksum
        if same and self.stamps.size >= SLOW_CHECK_BYTES:
            warn(
                f"{self.path} was copied or touched after its index was built, so all of it was "
                "read to check that it is the same. To spare that, save the index again: "
                "`fastbilevel index INDEX`, or PlumeIndex.open(path).save(path)"
            )
        return same


class SavedIndex(NamedTuple):
    """What an index file stands for."""

    plumes: Plumes
    options: PlumeOptions
    files: tuple[IndexedFile, ...]
    parts: Parts


def write_index(path: PathLike, index: SavedIndex) -> None:
    parts = index.parts
    folder = Path(os.path.realpath(os.path.expanduser(path))).parent
    header = {
        "attrs": {FORMAT_KEY: INDEX_FORMAT, CONTENT_KEY: _CONTENT},
        "files": [_file_entry(file, folder) for file in index.files],
        "options": options_to_json(index.options),
        "sensors": index.plumes.sensors,
        "plumes": fingerprint(index.plumes, parts),
    }
    counts = np.bincount(parts.of_leaf, minlength=len(parts.ends))
    arrays = {"parts": parts.ends, "leaf_counts": counts, "extremes": parts.tree.extremes}
    arrays["leaves"] = np.ascontiguousarray(parts.leaves)
    inputs = [file.path for file in index.files]
    with atomic_output(path, inputs) as scratch, zipfile.ZipFile(scratch, "w") as archive:
        # With an array first, `open_plumes` reads the header too, and can say what this is.
        archive.writestr("format.npy", _npy_bytes(np.array(INDEX_FORMAT)))
        archive.writestr(NPZ_HEADER, json.dumps(header, indent=1))
        for name, array in arrays.items():
            archive.writestr(f"{name}.npy", _npy_bytes(array))


def read_index(path: PathLike) -> SavedIndex:
    """The index and its plumes, which stay unread but for one part."""
    name = os.path.expanduser(path)
    try:
        with zipfile.ZipFile(name) as archive:
            header = _checked_header(name, archive)
            recorded = header["plumes"]
            parts = _read_parts(archive, recorded)
        folder = Path(os.path.realpath(name)).parent
        files = [_listed_file(entry, folder) for entry in header["files"]]
        options = options_from_json(header["options"])
        sensors = header["sensors"] and tuple(header["sensors"])
    except (InputError, MemoryError):
        raise
    except FileNotFoundError:
        raise InputError(f"there is no file {name}") from None
    except (PermissionError, IsADirectoryError) as error:
        raise InputError(f"cannot read {name}: {error.strerror}") from error
    except Exception as error:  # damage makes zipfile, JSON and NumPy fail in any number of ways
        raise InputError(f"{name} is damaged, cut short or no index: {_REBUILD}") from error
    files = [file.confirmed(thorough=True) for file in files]
    plumes = read_plumes([file.path for file in files], options, load=False).plumes
    if list(plumes.values.shape) != recorded["shape"] or fingerprint(plumes, parts) != recorded:
        raise InputError(f"the plumes of {name} no longer read as they did: {_REBUILD}")
    plumes.sensors = sensors  # they may come from the names of folders, which may have changed
    return SavedIndex(plumes, options, tuple(files), parts)


def is_index(path: PathLike) -> bool:
    """Whether a file says that it is an index, by its name or its start. It may be damaged."""
    name = Path(os.path.expanduser(path))
    if not name.is_file():
        return False
    with name.open("rb") as stream:
        start = stream.read(1024)
    marked = start.startswith(b"PK") and f'"{CONTENT_KEY}": "{_CONTENT}"'.encode() in start
    return marked or name.suffix.lower() == ".index"


def fingerprint(plumes: Plumes, parts: Parts) -> dict[str, Any]:
    """What shows that files are still understood in the same way, with a CRC of one part."""
    strongest = 0
    if len(parts.of_leaf):
        strongest = int(parts.of_leaf[parts.leaves[-1].argmax()])
    values = read_part(plumes, parts.box(strongest)).values
    values = np.where(np.isnan(values), -1, values).astype("<f8")  # NaN has many spellings
    return {
        "shape": [int(length) for length in plumes.values.shape],
        "axes": list(plumes.grid.dims),
        "type": working_dtype(plumes.values.dtype).name,
        "sample": zlib.crc32(values.data),
    }


def _npy_bytes(array: Any) -> Any:
    stream = io.BytesIO()
    np.save(stream, array, allow_pickle=False)
    return stream.getbuffer()


def _file_entry(file: IndexedFile, folder: Path) -> dict[str, Any]:
    # A link to the plumes is recorded as the link, since its name may be a sensor's.
    absolute = os.path.normpath(Path(os.path.realpath(file.path.parent), file.path.name))
    try:
        relative = Path(os.path.relpath(absolute, folder)).as_posix()
    except ValueError:  # on another drive
        relative = absolute
    stamps = file.stamps._asdict()
    return {"relative": relative, "absolute": absolute, **stamps, "sha256": file.checksum}


def _listed_file(entry: dict[str, Any], folder: Path) -> IndexedFile:
    """The plumes are sought where they lay as seen from the index, and then where they lay."""
    places = [Path(os.path.normpath(folder / entry["relative"])), Path(entry["absolute"])]
    stamps = Stamps(*(entry[name] for name in Stamps._fields))
    return IndexedFile(next(filter(os.path.exists, places), places[0]), stamps, entry["sha256"])


def _checked_header(name: str, archive: zipfile.ZipFile) -> Any:
    header = json.loads(archive.read(NPZ_HEADER))
    attrs = header["attrs"]
    if attrs[CONTENT_KEY] != _CONTENT:
        raise InputError(f"{name} holds {attrs[CONTENT_KEY]}, not an index: see open_plumes")
    if attrs[FORMAT_KEY] > INDEX_FORMAT:
        raise InputError(
            f"{name} has format version {attrs[FORMAT_KEY]}, and this fastbilevel reads up to "
            f"{INDEX_FORMAT}: upgrade fastbilevel, or {_REBUILD}"
        )
    return header


def _read_parts(archive: zipfile.ZipFile, recorded: Any) -> Parts:
    """Reading a member to its end checks its CRC. The kernels trust the shapes, so check those."""
    ends, counts, extremes = (
        np.load(io.BytesIO(archive.read(f"{name}.npy")))
        for name in ("parts", "leaf_counts", "extremes")
    )
    sensors, *grid = recorded["shape"]
    of_leaf = np.repeat(np.arange(len(counts), dtype=np.int32), counts)
    table = new_table(2 * sensors + 1, len(of_leaf), recorded["type"])
    with archive.open("leaves.npy") as stream:
        npy.read_magic(stream)
        shape, _, dtype = npy.read_array_header_1_0(stream)
        wanted = ((len(counts), len(grid), 2), (2, sensors), (len(table), len(of_leaf)))
        if (ends.shape, extremes.shape, shape) != wanted:
            raise ValueError("the arrays do not fit each other")
        for row in table[:, : len(of_leaf)]:  # straight into place, since fresh memory is slow
            row[:] = np.frombuffer(stream.read(len(row) * dtype.itemsize), dtype)
        if stream.read(1):
            raise ValueError("there are more leaves than stated")
    return Parts(ends.astype(np.int64), of_leaf, finished_tree(table, extremes.astype(np.float64)))
