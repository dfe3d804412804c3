"""One handle on a file for netCDF4 and one for h5py, which all plumes from that file share.

With two handles on a file that holds strings, HDF5 crashes once the later one has been closed.
A handle's `acquire()` gives the open file, and opens it again if it has been closed.
"""

import os
import threading
import weakref
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

from fastbilevel.extras import require

_handles: weakref.WeakValueDictionary[tuple[str, str], Any] = weakref.WeakValueDictionary()
# While one thread looks through a file, no other may close it.
_closing_lock = threading.RLock()


def hdf5_lock() -> Any:
    """netCDF4 and h5py may share one HDF5 library, which is not safe for threads."""
    return require("xarray.backends.locks", "io").HDF5_LOCK


def netcdf_lock() -> Any:
    """NetCDF's C library is not safe for threads either, and xarray may be reading through it."""
    return require("xarray.backends.netCDF4_", "io").NETCDF4_PYTHON_LOCK


@contextmanager
def looking_through(path: Path, files: ExitStack) -> Iterator[None]:
    """Close the file's handles now, as they may show it as it was; and again with `files`."""
    name = os.path.realpath(path)
    with _closing_lock:
        _close(name)
        files.callback(_close, name)
        yield


def netcdf_handle(path: Path) -> Any:
    lock = netcdf_lock()
    return _shared_handle("netCDF4", require("netCDF4", "io").Dataset, path, lock)


def h5py_handle(path: Path) -> Any:
    """Use it under `hdf5_lock`."""
    return _shared_handle("h5py", require("h5py", "io").File, path, None)


def _shared_handle(library: str, open_file: Any, path: Path, lock: Any) -> Any:
    name = os.path.realpath(path)
    handle = require("xarray.backends", "io").CachingFileManager(
        open_file, name, mode="r", lock=lock
    )
    return _handles.setdefault((library, name), handle)


def _close(name: str) -> None:
    with _closing_lock:
        if (handle := _handles.get(("netCDF4", name))) is not None:
            handle.close()
        if (handle := _handles.get(("h5py", name))) is not None:
            with hdf5_lock():
                handle.close()
