"""Zarr stores, opened without reading their arrays and never through pickle."""

import base64
import json
import struct
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from fastbilevel.errors import InputError, warn
from fastbilevel.extras import require
from fastbilevel.io.arrays.variables import (
    Contents,
    Variable,
    as_text,
    dims_in_attributes,
    stored_variable,
)


def read_zarr(path: Path) -> Contents:
    """A Zarr array or group, of format 2 or 3."""
    zarr = require("zarr", "io")
    for description in _metadata_files(path):
        json.loads(description.read_bytes(), object_hook=_refusing_pickle(path))
    if (path / ".zarray").exists() or _is_zarr3_array(path):
        return Contents({"array": _zarr_variable(path, zarr.open_array(path, mode="r"))})
    root = zarr.open_group(path, mode="r", use_consolidated=False)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # about stray files in the folder
        members = sorted(root.members(max_depth=None), key=lambda member: member[0])
    arrays = {n: _zarr_variable(path, a) for n, a in members if isinstance(a, zarr.Array)}
    return Contents(arrays, dict(root.attrs))


def _is_zarr3_array(folder: Path) -> bool:
    description = folder / "zarr.json"
    return description.exists() and json.loads(description.read_bytes())["node_type"] == "array"


def _metadata_files(folder: Path) -> Iterator[Path]:
    """The metadata files of a store, found without listing its chunks."""
    yield from (file for name in (".zarray", "zarr.json") if (file := folder / name).exists())
    if not (folder / ".zarray").exists() and not _is_zarr3_array(folder):
        for child in folder.iterdir():
            if child.is_dir():
                yield from _metadata_files(child)


def _refusing_pickle(path: Path) -> Callable[[dict[str, Any]], dict[str, Any]]:
    def check(entry: dict[str, Any]) -> dict[str, Any]:
        if str(entry.get("id", entry.get("name"))).lower() in ("pickle", "numcodecs.pickle"):
            raise InputError(f"{path} holds pickled objects, which are never loaded: save numbers")
        return entry

    return check


def _zarr_variable(path: Path, array: Any) -> Variable:
    attrs = dict(array.attrs)
    names = attrs.pop("_ARRAY_DIMENSIONS", getattr(array.metadata, "dimension_names", None))
    named = names is not None and None not in names
    dims = tuple(map(as_text, names or ())) if named else dims_in_attributes(attrs, array.ndim)
    if isinstance(attrs.get("_FillValue"), str) and array.dtype.kind == "f":  # xarray's spelling
        fill = attrs["_FillValue"]
        if "=" in fill:
            (attrs["_FillValue"],) = struct.unpack("<d", base64.b64decode(fill))
    fill = array.metadata.fill_value
    chosen = array.dtype.kind in "fiu" and (fill or array.metadata.zarr_format == 2)
    unwritten = fill if chosen and not isinstance(fill, np.bool_) else None
    return stored_variable(path, dims, _ZarrArray(path, array), attrs, array.chunks, unwritten)


class _ZarrArray:
    """Zarr reads an absent chunk as its fill value, so a broken copy has to be looked for."""

    def __init__(self, path: Path, array: Any) -> None:
        self.folder = path / array.path
        self.array = array
        self.counted = False
        self.shape = array.shape
        self.dtype = array.dtype

    def __getitem__(self, key: Any) -> Any:
        if not self.folder.is_dir():
            raise FileNotFoundError(f"{self.folder} is gone")
        if not self.counted:
            self.counted = True
            self._note_absent_chunks()
        return self.array[key]

    def _note_absent_chunks(self) -> None:
        """Writers leave out chunks of zeros as a matter of course, but solid ones are rare."""
        array = self.array
        if (
            self.dtype.kind not in "fiu"
            or not self.shape
            or not array.metadata.fill_value
            or array.shards
        ):
            return
        if absent := array.nchunks - array.nchunks_initialized:
            warn(
                f"{self.folder} lacks {absent} of its {array.nchunks} chunks, whose cells count as "
                "solid: if they are not, the store is incomplete"
            )
