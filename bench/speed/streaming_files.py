"""How a search of plumes in a file compares with decoding that file once.

python -m bench.speed.streaming_files [--cells MILLIONS] [--only WORD] [--folder DIR]
"""

import argparse
import multiprocessing
import re
import shutil
import tempfile
import time
from pathlib import Path

import h5py
import netCDF4
import numpy as np
import zarr

import fastbilevel as fb

SENSORS, SIDE = 4, 500
RATE = 2.5


def plume(sensor, layers, part):
    """Some layers of a smooth plume that reaches upwind from a sensor."""
    z, y, x = np.ogrid[0 : 1 : layers * 1j, 0 : 1 : SIDE * 1j, 0 : 1 : SIDE * 1j]
    variance = (0.05 + 0.15 * (1.1 + 0.1 * sensor - x)) ** 2
    sideways = np.exp(-((y - 0.35 - 0.1 * sensor) ** 2) / (2 * variance)) / variance
    upwards = np.exp(-((z[part] - 0.1 * (sensor % 3)) ** 2) / (2 * variance))
    return np.multiply(upwards, sideways, dtype=np.float32)


def slabs(shape, chunks):
    """Keys that cover an array in whole chunks."""
    depth = max(chunks[1], 8) if chunks else 8
    return [np.s_[s, k : k + depth] for s in range(shape[0]) for k in range(0, shape[1], depth)]


def open_array(path, shape=None, chunks=None):
    """The array in a file and what closes it, through the format's own library."""
    if path.suffix == ".zarr":
        if shape is not None:
            zarr.create_array(path, shape=shape, dtype="f4", chunks=chunks)
        return zarr.open_array(path, mode="r+"), lambda: None
    mode = "r" if shape is None else "w"
    if path.suffix == ".h5":
        file = h5py.File(path, mode)
        if shape is not None:
            file.create_dataset("chi", shape, "f4", chunks=chunks, compression="lzf")
        return file["chi"], file.close
    file = netCDF4.Dataset(path, mode)
    if shape is not None:
        dims = ("sensor", "z", "y", "x")
        for dim, length in zip(dims, shape, strict=True):
            file.createDimension(dim, length)
        file.createVariable("chi", "f4", dims, zlib=bool(chunks), complevel=1, chunksizes=chunks)
    file.set_auto_mask(False)
    return file["chi"], file.close


def timed(job):
    start = time.perf_counter()
    job()
    return time.perf_counter() - start


def search(path, readings, source):
    assert fb.reconstruct(fb.open_plumes(path), readings, penalty=0).index == source


def peak_of_search(*case):
    """The most MB that this process has held, with its libraries; NaN where Linux cannot tell."""
    search(*case)
    status = Path("/proc/self/status")
    if not status.exists():
        return np.nan
    return int(re.search(r"VmHWM:\s*(\d+)", status.read_text())[1]) * 1024 / 1e6


def measure(path, layers, chunks):
    """Seconds to decode the file, seconds to open and search it, and the search's peak MB."""
    shape = SENSORS, layers, SIDE, SIDE
    keys = slabs(shape, chunks)
    array, close = open_array(path, shape, chunks)
    for sensor, part in keys:
        array[sensor, part] = plume(sensor, layers, part)
    close()

    def decode():
        array, close = open_array(path)
        for key in keys:
            array[key]
        close()

    z, y, x = layers // 8, SIDE // 2, SIDE // 4
    readings = [RATE * float(plume(sensor, layers, [z])[0, y, x]) for sensor in range(SENSORS)]
    case = path, readings, (z, y, x)
    times = [(timed(decode), timed(lambda: search(*case))) for _ in range(2)]
    with multiprocessing.get_context("spawn").Pool(1) as fresh:
        return *np.min(times, axis=0), fresh.apply(peak_of_search, case)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cells", type=float, default=32, help="millions, 17 or more")
    parser.add_argument("--only", default="", help="a part of a row's label, such as Zarr")
    parser.add_argument("--folder", help="where the files are made, and then removed")
    args = parser.parse_args()
    layers = round(args.cells * 1e6 / SIDE**2)
    layouts = {
        "NetCDF, contiguous": ("a.nc", None),
        "NetCDF, zlib, chunks of 1 x 500 x 500": ("b.nc", (1, 1, SIDE, SIDE)),
        "NetCDF, zlib, chunks of 32 x 500 x 500": ("c.nc", (1, 32, SIDE, SIDE)),
        "HDF5, lzf, chunks of 32 x 50 x 50": ("a.h5", (1, 32, 50, 50)),
        "Zarr, zstd, chunks of 32 x 125 x 125": ("a.zarr", (1, 32, 125, 125)),
    }
    layouts = {label: layout for label, layout in layouts.items() if args.only in label}
    if not layouts:
        parser.error(f"no row's label holds {args.only!r}")
    needed = len(layouts) * SENSORS * layers * SIDE**2 * 4
    if shutil.disk_usage(args.folder or tempfile.gettempdir()).free < needed:
        parser.error(f"the files need up to {needed / 1e9:.0f} GB: give a --folder with room")
    print(f"{layers * SIDE**2:,} cells by {SENSORS} sensors, float32\n")
    print("| file | decoding once (s) | search over decoding | peak of the process (MB) |")
    print("|---|---|---|---|")
    with tempfile.TemporaryDirectory(dir=args.folder) as folder:
        for label, (name, chunks) in layouts.items():
            decoding, searching, peak = measure(Path(folder) / name, layers, chunks)
            print(f"| {label} | {decoding:.2f} | {searching / decoding:.2f} | {peak:.0f} |")


if __name__ == "__main__":
    main()
