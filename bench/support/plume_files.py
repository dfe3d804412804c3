"""Writes and reads plumes through each format's own library."""

import contextlib

import h5py
import netCDF4
import numpy as np
import zarr

# The plumes of the largest files are written a slab at a time, from this formula.
SENSORS = 4
SIDE = 500
RATE = 2.5


def smooth_plume(sensor, layers, part):
    """Some layers of a plume that reaches upwind from a sensor."""
    z, y, x = np.ogrid[0 : 1 : layers * 1j, 0 : 1 : SIDE * 1j, 0 : 1 : SIDE * 1j]
    variance = (0.05 + 0.15 * (1.1 + 0.1 * sensor - x)) ** 2
    sideways = np.exp(-((y - 0.35 - 0.1 * sensor) ** 2) / (2 * variance)) / variance
    upwards = np.exp(-((z[part] - 0.1 * (sensor % 3)) ** 2) / (2 * variance))
    return np.multiply(upwards, sideways, dtype=np.float32)


def smooth_source(layers):
    """A cell, and the exact readings of a release there."""
    z, y, x = layers // 8, SIDE // 2, SIDE // 4
    plumes = [smooth_plume(sensor, layers, [z])[0, y, x] for sensor in range(SENSORS)]
    return (z, y, x), RATE * np.array(plumes, float)


def write(path, shape, chunks, slab):
    """`slab(sensor, part)` gives some layers. A file is compressed if it has `chunks`."""
    with _opened(path, shape, chunks) as array:
        for sensor, part in _slabs(shape, chunks):
            array[sensor, part] = slab(sensor, part)


def decode(path, chunks):
    """Read every value once, in whole chunks."""
    with _opened(path) as array:
        for key in _slabs(array.shape, chunks):
            array[key]


def _slabs(shape, chunks):
    depth = max(chunks[1], 8) if chunks else 8
    return [np.s_[s, k : k + depth] for s in range(shape[0]) for k in range(0, shape[1], depth)]


@contextlib.contextmanager
def _opened(path, shape=None, chunks=None):
    """The array in a file, which is made anew if a `shape` is given."""
    mode = "r" if shape is None else "w"
    if path.suffix == ".npy":
        array = np.lib.format.open_memmap(path, "w+", np.float32, shape)
        yield array
        array.flush()
    elif path.suffix == ".zarr" and shape:
        yield zarr.create_array(path, shape=shape, dtype="f4", chunks=chunks)
    elif path.suffix == ".zarr":
        yield zarr.open_array(path, mode="r")
    elif path.suffix == ".h5":
        with h5py.File(path, mode) as file:
            if shape:
                file.create_dataset("chi", shape, "f4", chunks=chunks, compression="lzf")
            yield file["chi"]
    else:
        with netCDF4.Dataset(path, mode, format="NETCDF4") as file:
            if shape:
                dims = ("sensor", "z", "y", "x")
                for dim, length in zip(dims, shape, strict=True):
                    file.createDimension(dim, length)
                options = {"zlib": bool(chunks), "complevel": 1, "chunksizes": chunks}
                file.createVariable("chi", "f4", dims, **options)
            file.set_auto_mask(False)
            yield file["chi"]
