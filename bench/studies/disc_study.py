"""Accuracy and cost of `source_diameter`.

python -m bench.studies.disc_study [--accuracy] [--timings]

Both run by default. The accuracy is that on the simulated releases in data/array.
"""

import argparse
import time
import tracemalloc
from dataclasses import replace

import numpy as np

import fastbilevel as fb
from fastbilevel_kernels.runtime.threads import thread_count
from tests.support.datasets import data_path

ARRAY = data_path("array")


def accuracy():
    """Locate three discs of 0.1 m on the ground, from all 12 sensors, with the defaults."""
    plumes = fb.open_plumes(ARRAY / "moditic_like.nc")
    truth = np.genfromtxt(ARRAY / "truth.csv", delimiter=",", names=True, dtype=None)
    readings = [fb.read_readings(ARRAY / f"readings_{name}.csv") for name in truth["source"]]
    print("Horizontal error (m), and error in log10 of the rate")
    print(f"| source_diameter | {' | '.join(truth['source'])} | mean |")
    print("|---" * (len(truth) + 2) + "|")
    for diameter in (None, 0.05, 0.1, 0.2):
        errors = []
        for source, observed in zip(truth, readings, strict=True):
            best = fb.reconstruct(plumes, observed, ground=True, source_diameter=diameter)
            miss = np.hypot(best.location["x"] - source["x"], best.location["y"] - source["y"])
            errors.append((miss, abs(np.log10(best.rate / source["q"]))))
        columns = " | ".join(f"{m:.3f}, {r:.3f}" for m, r in [*errors, np.mean(errors, axis=0)])
        print(f"| {diameter or 'none (a point)'} | {columns} |", flush=True)


def timings():
    """A whole reconstruction from four random plumes, with discs of 8 and 40 cells across."""
    grid, mesh = _rectilinear((64, 500, 500)), _mesh((16, 250, 250))
    print(f"Threads: {thread_count()}")
    print("| grid | cells | diameter in cells | search | time | CPU time | extra memory |")
    print("|---" * 7 + "|")
    for name, plumes, diameter in [
        ("rectilinear", grid, 8),
        ("rectilinear", grid, 40),
        ("mesh", mesh, 8),
    ]:
        for ground in (True, False):
            options = {"ground": ground, "source_diameter": diameter}
            small = (_mesh if name == "mesh" else _rectilinear)((4, 30, 30))
            fb.reconstruct(small, np.ones(4), **options)  # compiles the kernels
            tracemalloc.start()
            wall, cpu = time.perf_counter(), time.process_time()
            fb.reconstruct(plumes, [1.0, 1.1, 0.9, 1.2], **options)
            wall, cpu = time.perf_counter() - wall, time.process_time() - cpu
            peak = tracemalloc.get_traced_memory()[1]
            tracemalloc.stop()
            print(
                f"| {name} | {plumes.grid.size:,} | {diameter} | {'ground' if ground else '3D'} | "
                f"{wall:.2f} s | {cpu:.2f} s | {peak / 1e6:.0f} MB |",
                flush=True,
            )


def _rectilinear(shape):
    values = np.random.default_rng(0).random((4, *shape), dtype=np.float32)
    return fb.Plumes(values, coords=dict(zip("zyx", map(np.arange, shape), strict=True)))


def _mesh(shape):
    """The same cells as a list, with the measures that a mesh read from VTK has."""
    values = _rectilinear(shape).values.reshape(4, -1)
    coords = dict(zip("zyx", np.indices(shape, float).reshape(3, -1), strict=True))
    sizes = np.ones(values.shape[1])
    grid = fb.Plumes(values, coords=coords, volumes=sizes).grid
    return fb.Plumes(values, grid=replace(grid, ground=coords["z"] == 0, plan_areas=sizes))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--accuracy", action="store_true", help="measure the accuracy alone")
    parser.add_argument("--timings", action="store_true", help="measure time and memory alone")
    args = parser.parse_args()
    if args.accuracy or not args.timings:
        if ARRAY.is_dir():
            accuracy()
        else:
            print("Skipped accuracy: data/array is not on this machine")
    if args.timings or not args.accuracy:
        timings()


if __name__ == "__main__":
    main()
