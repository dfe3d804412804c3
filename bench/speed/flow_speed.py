"""Speed and memory of `adjoint_plumes`, beside OpenFOAM, an earlier version and PyAMG.

python -m bench.speed.flow_speed [town] [array] [scaling] [pyamg] [--released FOLDER]

All parts run by default. `town` needs OpenFOAM's simpleFoam, and `pyamg` that package. FOLDER is a
checkout of the version to compare with, such as from `git worktree add FOLDER a3da670`.
"""

import argparse
import importlib.util
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import xarray as xr
from scipy.sparse import linalg

import fastbilevel as fb
from bench.parts import chosen_parts
from bench.speed import openfoam_baseline
from fastbilevel.dispersion.flow.multigrid import Multigrid
from fastbilevel.dispersion.flow.transport import adjoint_solvers, sensor_weights
from tests.support.datasets import data_path
from tests.support.flow_meshes import hexahedra

ARRAY, TOWN = data_path("array"), data_path("town")
WIND, READINGS = ARRAY / "wind.nc", ARRAY / "readings_S1.csv"


def measure(*arguments, threads=2, version=None):
    """Seconds and bytes from time_plumes.py."""
    env = os.environ | {"NUMBA_NUM_THREADS": str(threads), "OPENBLAS_NUM_THREADS": "1"}
    if version is not None:
        env["PYTHONPATH"] = os.pathsep.join(map(str, (version, version / "kernels")))
    command = [sys.executable, Path(__file__).with_name("time_plumes.py"), *map(str, arguments)]
    done = subprocess.run(command, env=env, check=True, stdout=subprocess.PIPE)
    return tuple(map(float, done.stdout.split()))


def seconds_of(call, *args, **options):
    start = time.perf_counter()
    call(*args, **options)
    return time.perf_counter() - start


def table(*rows):
    for row in (rows[0], ["---"] * len(rows[0]), *rows[1:]):
        print(f"| {' | '.join(row)} |")
    print(flush=True)


def town(scratch, _):
    """The 10 plumes, from reading the case."""
    if not openfoam_baseline.installed():
        print("Skipped the town: OpenFOAM's simpleFoam is not installed\n")
        return
    case, readings, copy = TOWN / "case", TOWN / "readings_T1.csv", scratch / "town"
    openfoam_baseline.prepare(case, copy, fb.read_readings(readings))
    baseline = seconds_of(openfoam_baseline.run, copy)
    command = [sys.executable, "-m", "fastbilevel", "plumes", "wind", case, readings]
    command += ["-o", scratch / "town.npz"]
    times = {
        "OpenFOAM's `scalarTransport`, one core": baseline,
        "`adjoint_plumes`, one thread": measure(case, readings, 3, threads=1)[0],
        "`adjoint_plumes`, two threads": measure(case, readings, 3)[0],
        "`fastbilevel plumes wind`, with Python's start and the saving": min(
            seconds_of(subprocess.run, command, check=True, capture_output=True) for _ in range(3)
        ),
    }
    rows = [(name, f"{own:.2f} s", f"{baseline / own:.1f}") for name, own in times.items()]
    table(("the town's 10 plumes", "time", "times as fast"), *rows)
    solved = fb.open_plumes(copy, variable="chi_*")
    stored = fb.open_plumes(TOWN / "openfoam_plumes.npz")
    expected = stored.values[[stored.sensors.index(name) for name in solved.sensors]]
    strong = expected > 1e-3 * expected.max(axis=1, keepdims=True)
    gap = np.median(np.abs(solved.values[strong] / expected[strong] - 1))
    print(f"OpenFOAM's plumes differ from those in data/town by {gap:.2%} in the median\n")


def array(_, released):
    """The 12 plumes on one thread and on two."""
    times = {"this version": [measure(WIND, READINGS, 5, threads=n)[0] for n in (1, 2)]}
    if released is not None:
        times["the earlier version"] = [
            measure(WIND, READINGS, 1, threads=n, version=released.resolve())[0] for n in (1, 2)
        ]
    rows = [(name, f"{a:.2f} s", f"{b:.2f} s", f"{a / b:.2f}") for name, (a, b) in times.items()]
    if released is not None:
        gains = np.divide(times["the earlier version"], times["this version"])
        rows.append(("times as fast", *(f"{gain:.1f}" for gain in gains), ""))
    table(("the array's 12 plumes", "one thread", "two threads", "gain from the second"), *rows)


def scaling(scratch, _):
    """The array's flow on its own cells and on ten times as many, as a grid and as a mesh."""
    wind, rows = xr.load_dataset(WIND), []
    small = wind.isel(x=slice(20, -15), y=slice(10, -10), z=slice(15))  # holds the sensors
    for form, suffix, save in [
        ("rectilinear", "nc", xr.Dataset.to_netcdf),
        ("mesh", "vtu", _as_mesh),
    ]:
        save(small, first := scratch / f"small.{suffix}")
        times = []
        for flow, repeats in [(wind, 5), (_refined(wind), 2)]:
            save(flow, path := scratch / f"wind.{suffix}")
            (seconds, grown), cells = measure(path, READINGS, repeats, first), int(flow.u.count())
            times.append(seconds)
            ratio = f"{seconds / times[0]:.1f}"
            rows.append(
                (form, f"{cells:,}", f"{seconds:.2f} s", ratio, f"{grown / cells / 1e3:.2f} kB")
            )
    table(("12 plumes", "cells of air", "time", "ratio", "peak memory per cell"), *rows)


def _refined(wind):
    """The same flow with each cell cut 2.5 by 2 by 2 ways."""
    cuts = {"x": np.resize([2, 3], wind.sizes["x"]), "y": 2, "z": 2}
    parents = {name: np.repeat(np.arange(wind.sizes[name]), parts) for name, parts in cuts.items()}
    fine = wind.reset_coords(drop=True).isel(parents)
    for name, parts in cuts.items():
        bounds = wind[f"{name}_bnds"].values
        widths = np.repeat(np.diff(bounds)[:, 0] / parts, parts)
        faces = bounds[0, 0] + np.r_[0, np.cumsum(widths)]
        fine.coords[name] = (faces[1:] + faces[:-1]) / 2
        fine.coords[f"{name}_bnds"] = (name, "nv"), np.column_stack([faces[:-1], faces[1:]])
    return fine


def _as_mesh(wind, path):
    """Unstructured hexahedra, with holes for the buildings and no patches."""
    mesh = hexahedra([np.r_[wind[f"{a}_bnds"][:, 0], wind[f"{a}_bnds"][-1, 1]] for a in "xyz"])
    for name in ("u", "v", "w", "diffusivity"):
        mesh.cell_data[name] = wind[name].transpose("z", "y", "x").values.ravel()
    mesh.extract_cells(np.isfinite(mesh["u"])).save(path)


def pyamg(*_):
    """One second-order solve on the array, by BiCGSTAB with each multigrid of the M-matrix."""
    if importlib.util.find_spec("pyamg") is None:
        print("Skipped PyAMG: it is not installed\n")
        return
    import pyamg

    sharp, smeared = (fb.TransportOperator(WIND, monotone=flag) for flag in (False, True))
    matrix, similar = sharp.matrix.T.tocsr(), smeared.matrix.T.tocsr()
    similar.indices, similar.indptr = similar.indices.astype("i4"), similar.indptr.astype("i4")
    sensors = fb.read_readings(READINGS).positions[:8]
    source, rows = sharp.point(sensors[0]).flat[sharp.cells], []
    for name, options in {
        "ruge_stuben_solver": {},
        "air_solver": {},
        "smoothed_aggregation_solver": {"symmetry": "nonsymmetric"},
        "pairwise_solver": {},
    }.items():
        start = time.process_time()
        cycle = getattr(pyamg, name)(similar, **options).aspreconditioner()
        ready = time.process_time()
        failed = linalg.bicgstab(matrix, source, rtol=1e-10, maxiter=100, M=cycle)[1]
        solve = f"{'over ' * bool(failed)}{time.process_time() - ready:.2f} s"
        rows.append((f"PyAMG's `{name}`", f"{ready - start:.2f} s", solve))
    start = time.process_time()
    Multigrid(sharp._scheme.monotone)
    setup, solver = time.process_time() - start, adjoint_solvers(sharp)[0]
    sources = sensor_weights(sharp, None, sensors, sensors).T
    solver.solve(sources, 0.5)  # loads the kernels
    start = time.process_time()
    solver.solve(sources, 1e-10)
    rows.append(
        ("ours, eight at once", f"{setup:.2f} s", f"{(time.process_time() - start) / 8:.2f} s")
    )
    table(("multigrid", "set-up", "CPU time per solve"), *rows)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--released", type=Path, metavar="FOLDER")
    parts, args = chosen_parts(parser, town, array, scaling, pyamg)
    with tempfile.TemporaryDirectory() as scratch:
        for part in parts:
            part(Path(scratch), args.released)


if __name__ == "__main__":
    main()
