"""Accuracy and speed of `adjoint_plumes`.

python -m bench.studies.adjoint_study [--accuracy] [--timings]

Both run by default. All but the analytic case read the simulated flow in data/array.
"""

import argparse
import resource
import sys
import time

import numpy as np
import xarray as xr

import fastbilevel as fb
from fastbilevel_kernels.runtime.threads import thread_count
from tests.support.array_trials import Array
from tests.support.datasets import data_path

ARRAY = data_path("array")
SCHEMES = {"default": False, "monotone": True}


def analytic():
    """Converge to the point source over reflecting ground, in a wind oblique to a graded grid."""
    wind, diffusivity, sensor = np.array([-0.6, 0.8, 0.0]), 0.05, np.array([-0.6, 0.8, 0.25])
    print("Mean error against the analytic plume, 0.5 to 2 m from the sensor")
    print("| cells | cell Peclet number | default | order | monotone | order |")
    print("|---" * 6 + "|")
    before = None
    for count in (16, 32, 64, 128):
        plan, up = np.linspace(-2, 2, count + 1), 2 * np.linspace(0, 1, count // 2 + 1) ** 1.2
        fields = dict(zip(["u", "v", "w", "diffusivity"], [*wind, diffusivity], strict=True))
        dataset = _on_cells(xr.Dataset(fields), {"x": plan, "y": plan, "z": up})
        places = np.stack(np.meshgrid(dataset.z, dataset.y, dataset.x, indexing="ij")[::-1], -1)
        exact = 0
        for image in ([1, 1, 1], [1, 1, -1]):
            path = sensor - places * image
            distance = np.linalg.norm(path, axis=-1)
            lag = distance - path @ wind
            exact += np.exp(-lag / (2 * diffusivity)) / (4 * np.pi * diffusivity * distance)
        distance = np.linalg.norm(sensor - places, axis=-1)
        weights = ((distance > 0.5) & (distance < 2)) * np.diff(up)[:, None, None]
        errors = []
        for monotone in SCHEMES.values():
            transport = fb.TransportOperator(dataset, monotone=monotone)
            plume = transport.solve_adjoint(transport.point(sensor))
            errors.append(np.sum(weights * np.abs(plume - exact)) / np.sum(weights * exact))
        orders = ["", ""] if before is None else [f"{k:.1f}" for k in np.log2(before / errors)]
        columns = " | ".join(f"{e:.2%} | {k}" for e, k in zip(errors, orders, strict=True))
        print(f"| {exact.size:,} | {4 / count / diffusivity:.1f} | {columns} |", flush=True)
        before = np.array(errors)


def array():
    """Compare with OpenFOAM's plumes and releases, and with forward solves of the same operator."""
    truth = np.genfromtxt(ARRAY / "truth.csv", delimiter=",", names=True, dtype=None)
    readings = [fb.read_readings(ARRAY / f"readings_{name}.csv") for name in truth["source"]]
    columns = []
    for monotone in SCHEMES.values():
        plumes = fb.adjoint_plumes(ARRAY / "wind.nc", readings[0], monotone=monotone)
        transport = fb.TransportOperator(ARRAY / "wind.nc", monotone=monotone)
        columns.append(
            _against_openfoam(plumes.values)
            | _against_forward_solves(transport, plumes, truth)
            | _against_releases(plumes, readings, truth)
            | _against_random_releases(plumes)
        )
    print(f"| on the array | {' | '.join(SCHEMES)} |")
    print("|---" * 3 + "|")
    for measure in columns[0]:
        print(f"| {measure} | {' | '.join(column[measure] for column in columns)} |", flush=True)


def _against_openfoam(ours):
    theirs = np.asarray(fb.open_plumes(ARRAY / "moditic_like.nc").values)
    strong = theirs > 1e-3 * np.nanmax(theirs, axis=(1, 2, 3), keepdims=True)
    gaps = [np.abs(a[m] / b[m] - 1) for a, b, m in zip(ours, theirs, strong, strict=True)]
    return {
        "difference from OpenFOAM: median": f"{np.median(np.concatenate(gaps)):.1%}",
        "90th percentile": f"{np.quantile(np.concatenate(gaps), 0.9):.1%}",
        "median of the worst plume": f"{max(map(np.median, gaps)):.1%}",
    }


def _against_forward_solves(transport, plumes, truth):
    sensors = plumes.positions
    adjoint = np.array([transport.solve_adjoint(transport.point(place)) for place in sensors])
    undershoot = -np.nanmin(adjoint, axis=(1, 2, 3)) / np.nanmax(adjoint, axis=(1, 2, 3))
    strong = plumes.values > 1e-3 * np.nanmax(plumes.values, axis=(1, 2, 3), keepdims=True)
    raised = np.mean((plumes.values > adjoint)[strong])
    mismatch, loss = [], []
    for source in truth:
        rates = transport.point([source["x"], source["y"], source["z"]])
        field = transport.solve(rates)
        predicted = np.nansum(adjoint * rates, axis=(1, 2, 3))
        mismatch.extend(np.abs(predicted / transport.sample(field, sensors) - 1))
        loss.append(abs(transport.outflow(field) - 1))
    return {
        "cells above 1e-3 of the peak that the floor raises": f"{raised:.1%}",
        "deepest undershoot, over the plume's peak": f"{max(0, undershoot.max()):.1%}",
        f"reciprocity: worst relative gap of {len(mismatch)} readings": f"{max(mismatch):.1e}",
        "mass: worst relative gap between outflow and release": f"{max(loss):.1e}",
    }


def _against_releases(plumes, readings, truth):
    misses, factors = [], []
    for source, observed in zip(truth, readings, strict=True):
        best = fb.reconstruct(plumes, observed, ground=True, source_diameter=source["diameter"])
        misses.append(np.hypot(best.location["x"] - source["x"], best.location["y"] - source["y"]))
        factors.append(abs(np.log10(best.rate / source["q"])))
    return {
        "OpenFOAM's releases: mean location error": f"{np.mean(misses):.3f} m",
        "mean error in log10 of the rate": f"{np.mean(factors):.3f}",
    }


def _against_random_releases(plumes):
    """Noisy readings from OpenFOAM's plumes, located with ours."""
    site, misses = Array(), []
    for trial in site.trials(200, seed=7, sensors=12, ground=True, detecting=4):
        best = fb.reconstruct(plumes, trial.readings, ground=True)
        found = [best.location[axis] for axis in "xyz"]
        misses.append(np.linalg.norm(found - site.centres[trial.cell]))
    return {f"{len(misses)} random releases: mean location error": f"{np.mean(misses):.3f} m"}


def timings():
    """All 12 plumes with their set-up, on the array's grid and on ten times its cells."""
    wind, readings = xr.load_dataset(ARRAY / "wind.nc"), fb.read_readings(ARRAY / "readings_S1.csv")
    fb.adjoint_plumes(wind, readings.positions[0])  # compiles the kernels
    print(f"{len(readings)} plumes; threads: {thread_count()}")
    print("| cells | scheme | time | CPU time | peak memory of the process so far |")
    print("|---" * 5 + "|")
    for flow, scheme in [(wind, "default"), (wind, "monotone"), (_refined(wind), "default")]:
        wall, cpu = time.perf_counter(), time.process_time()
        cells = fb.adjoint_plumes(flow, readings, monotone=SCHEMES[scheme]).grid.size
        wall, cpu = time.perf_counter() - wall, time.process_time() - cpu
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
        peak /= 1e9 if sys.platform == "darwin" else 1e9 / 1024
        print(f"| {cells:,} | {scheme} | {wall:.1f} s | {cpu:.1f} s | {peak:.1f} GB |", flush=True)


def _refined(wind):
    """The same flow with each cell cut 2.5 by 2 by 2 ways."""
    cuts = {"x": np.resize([2, 3], wind.sizes["x"]), "y": 2, "z": 2}
    parents, edges = {}, {}
    for name, parts in cuts.items():
        bounds = wind[f"{name}_bnds"].values
        parents[name] = np.repeat(np.arange(len(bounds)), parts)
        widths = np.repeat(np.diff(bounds)[:, 0] / parts, parts)
        edges[name] = bounds[0, 0] + np.r_[0, np.cumsum(widths)]
    return _on_cells(wind.reset_coords(drop=True).isel(parents), edges)


def _on_cells(dataset, edges):
    for name, faces in edges.items():
        dataset.coords[name] = (faces[1:] + faces[:-1]) / 2
        dataset.coords[f"{name}_bnds"] = (name, "nv"), np.column_stack([faces[:-1], faces[1:]])
    return dataset


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--accuracy", action="store_true", help="measure the accuracy alone")
    parser.add_argument("--timings", action="store_true", help="measure time and memory alone")
    args = parser.parse_args()
    parts = [timings] if args.timings or not args.accuracy else []  # first, for the peak memory
    parts += [analytic, array] if args.accuracy or not args.timings else []
    for part in parts:
        if part is analytic or ARRAY.is_dir():
            part()
        else:
            print(f"Skipped {part.__name__}: data/array is not on this machine")


if __name__ == "__main__":
    main()
