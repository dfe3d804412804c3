"""Search and map plumes on disk, and watch how much memory the process allocates. Linux only.

python -m bench.speed.beyond_memory [--cells MILLIONS] [--only WORD] [--folder DIR]
"""

import argparse
import multiprocessing
import re
import shutil
import tempfile
import time
from pathlib import Path

import numpy as np

import fastbilevel as fb
from bench.speed.streaming_files import RATE, SENSORS, SIDE, open_array, plume, slabs

LAYOUTS = {
    "memory-mapped .npy": ("plumes.npy", None),
    "NetCDF, zlib, chunks of 8 x 125 x 125": ("plumes.nc", (1, 8, 125, 125)),
    "Zarr, zstd, chunks of 32 x 125 x 125": ("plumes.zarr", (1, 32, 125, 125)),
}
_MAP_BYTES = 17


def write(path, layers, chunks):
    shape = SENSORS, layers, SIDE, SIDE
    if path.suffix == ".npy":
        array = np.lib.format.open_memmap(path, "w+", np.float32, shape)
        close = array.flush
    else:
        array, close = open_array(path, shape, chunks)
    for sensor, part in slabs(shape, chunks):
        array[sensor, part] = plume(sensor, layers, part)
    close()


def job(path, layers, out, seconds):
    z, y, x = layers // 8, SIDE // 2, SIDE // 4
    readings = [RATE * float(plume(sensor, layers, [z])[0, y, x]) for sensor in range(SENSORS)]
    start = time.perf_counter()
    if out:
        fb.solve_follower(fb.open_plumes(path), readings, out=out)
    else:
        assert fb.reconstruct(fb.open_plumes(path), readings, penalty=0).index == (z, y, x)
    seconds.value = time.perf_counter() - start


def watched(*case):
    """Seconds for the job in a fresh process, and its peak MB, less pages mapped from files."""
    context = multiprocessing.get_context("spawn")
    seconds = context.Value("d")
    process, peak = context.Process(target=job, args=(*case, seconds)), 0
    process.start()
    while process.is_alive():
        status = Path(f"/proc/{process.pid}/status").read_text()
        peak = max([peak, *map(int, re.findall(r"RssAnon:\s*(\d+)", status))])
        process.join(0.01)
    assert process.exitcode == 0
    return f"{seconds.value:.1f} | {peak * 1024 / 1e6:.0f}"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cells", type=float, default=1000, help="millions")
    parser.add_argument("--only", default="", help="the layouts whose name holds this word")
    parser.add_argument("--folder", help="where the files are made, and then removed")
    args = parser.parse_args()
    layers = round(args.cells * 1e6 / SIDE**2)
    cells = layers * SIDE**2
    needed = cells * (4 * SENSORS + _MAP_BYTES)
    if shutil.disk_usage(args.folder or tempfile.gettempdir()).free < 1.1 * needed:
        parser.error(f"the files need {needed / 1e9:.0f} GB: give a --folder with room")
    print(f"{cells:,} cells by {SENSORS} sensors, float32\n")
    print("| plumes | job | seconds | allocated (MB) |\n|---|---|---|---|")
    for label, (name, chunks) in LAYOUTS.items():
        if args.only not in label:
            continue
        with tempfile.TemporaryDirectory(dir=args.folder) as folder:
            path = Path(folder) / name
            write(path, layers, chunks)
            print(f"| {label} | `reconstruct` | {watched(path, layers, None)} |", flush=True)
            if chunks is None:
                maps = watched(path, layers, Path(folder) / "maps.nc")
                print(f"| {label} | maps to NetCDF | {maps} |", flush=True)


if __name__ == "__main__":
    main()
