"""Accuracy of `adjoint_plumes`: against an analytic plume, and against OpenFOAM's simulations.

python -m bench.studies.adjoint_study [analytic | array | town]

All parts run by default.
"""

import argparse
import warnings

import numpy as np

import fastbilevel as fb
from tests.support import flow_meshes
from tests.support.array_trials import Array, print_header, print_row
from tests.support.datasets import data_path

ARRAY = data_path("array")
TOWN = data_path("town")
SCHEMES = {"default": False, "monotone": True}
_RESOLVED = 1e-8  # of a plume's peak: less is too near the solver's tolerance for a relative gap
MESHES = {
    "graded grid": (flow_meshes.graded, (12, 24, 48)),
    "distorted hexahedra": (flow_meshes.distorted, (12, 24, 48)),
    "hanging nodes": (flow_meshes.hanging_nodes, (8, 16, 32)),
    "tetrahedra": (flow_meshes.tetrahedra, (8, 16, 32)),
}


def analytic():
    """Converge to the point source over reflecting ground, in a wind oblique to the cells."""
    print_header("mesh", "cells", "default", "order", "monotone", "order")
    for name, (build, counts) in MESHES.items():
        before = None
        for mesh in (flow_meshes.with_wind(build(count)) for count in counts):
            operators = (fb.TransportOperator(mesh, monotone=flag) for flag in SCHEMES.values())
            errors = np.array([flow_meshes.plume_error(operator) for operator in operators])
            orders = ["", ""] if before is None else [f"{k:.1f}" for k in np.log2(before / errors)]
            pairs = (f"{error:.1%} | {order}" for error, order in zip(errors, orders, strict=True))
            print_row(name if before is None else "", f"{mesh.n_cells:,}", *pairs)
            before = errors


def town():
    """Compare with OpenFOAM's forward runs and plumes, and with our own forward solves."""
    truth, readings = _releases(TOWN)
    theirs = fb.open_plumes(TOWN / "openfoam_plumes.npz").values
    columns = []
    for monotone in SCHEMES.values():
        plumes = fb.adjoint_plumes(TOWN / "case", readings[0], monotone=monotone)
        transport = fb.TransportOperator(TOWN / "case", monotone=monotone)
        centres = flow_meshes.centres_of(plumes.grid)
        gaps = []
        for source, observed in zip(truth, readings, strict=True):
            cell = np.linalg.norm(centres - [source[axis] for axis in "xyz"], axis=1).argmin()
            gaps.extend(np.abs(source["rate_g_s"] * plumes.values[:, cell] / observed.values - 1))
        columns.append(
            {
                f"difference from {len(gaps)} forward readings: median": f"{np.median(gaps):.1%}",
                "greatest": f"{max(gaps):.0%}",
            }
            | _against_openfoam(plumes.values, theirs)
            | _against_forward_solves(transport, plumes, truth)
            | _against_releases(plumes, readings, truth)
        )
    _print_columns("in the town", columns)


def _releases(folder):
    truth = np.genfromtxt(folder / "truth.csv", delimiter=",", names=True, dtype=None)
    return truth, [fb.read_readings(folder / f"readings_{name}.csv") for name in truth["source"]]


def _print_columns(title, columns):
    print_header(title, *SCHEMES)
    for measure in columns[0]:
        print_row(measure, *(column[measure] for column in columns))


def array():
    """Compare with OpenFOAM's plumes and releases, and with forward solves of the same operator."""
    truth, readings = _releases(ARRAY)
    theirs = np.asarray(fb.open_plumes(ARRAY / "moditic_like.nc").values)
    columns = []
    for monotone in SCHEMES.values():
        plumes = fb.adjoint_plumes(ARRAY / "wind.nc", readings[0], monotone=monotone)
        transport = fb.TransportOperator(ARRAY / "wind.nc", monotone=monotone)
        columns.append(
            _against_openfoam(plumes.values, theirs)
            | _against_forward_solves(transport, plumes, truth)
            | _against_releases(plumes, readings, truth)
            | _against_random_releases(plumes)
        )
    _print_columns("on the array", columns)


def _strong(plumes):
    return np.array([plume > 1e-3 * np.nanmax(plume) for plume in plumes])


def _against_openfoam(ours, theirs):
    strong = _strong(theirs)
    gaps = [np.abs(a[m] / b[m] - 1) for a, b, m in zip(ours, theirs, strong, strict=True)]
    return {
        "difference from OpenFOAM's plumes: median": f"{np.median(np.concatenate(gaps)):.1%}",
        "90th percentile": f"{np.quantile(np.concatenate(gaps), 0.9):.1%}",
        "median of the worst plume": f"{max(map(np.median, gaps)):.1%}",
    }


def _against_forward_solves(transport, plumes, truth):
    sensors = plumes.positions
    adjoint = np.array([transport.solve_adjoint(transport.point(place)) for place in sensors])
    undershoot = max(-np.nanmin(plume) / np.nanmax(plume) for plume in adjoint)
    raised = np.mean((plumes.values > adjoint * (1 + 1e-6))[_strong(plumes.values)])
    mismatch = []
    loss = []
    for source in truth:
        rates = transport.point([source["x"], source["y"], source["z"]])
        field = transport.solve(rates)
        predicted = np.array([np.nansum(plume * rates) for plume in adjoint])
        resolved = np.abs(predicted) > [_RESOLVED * np.nanmax(plume) for plume in adjoint]
        mismatch.extend(np.abs(predicted / transport.sample(field, sensors) - 1)[resolved])
        loss.append(abs(transport.outflow(field) - 1))
    return {
        "cells above 1e-3 of the peak that the floor raises": f"{raised:.1%}",
        "deepest undershoot, over the plume's peak": f"{max(0, undershoot):.1%}",
        f"reciprocity: worst relative gap of {len(mismatch)} readings": f"{max(mismatch):.1e}",
        "mass: worst relative gap between outflow and release": f"{max(loss):.1e}",
    }


def _against_releases(plumes, readings, truth):
    misses = []
    factors = []
    for source, observed in zip(truth, readings, strict=True):
        source = dict(zip(truth.dtype.names, source, strict=True))
        best = fb.reconstruct(plumes, observed, ground=True, source_diameter=source.get("diameter"))
        misses.append(np.hypot(best.location["x"] - source["x"], best.location["y"] - source["y"]))
        factors.append(abs(np.log10(best.rate / (source.get("q") or source["rate_g_s"]))))
    return {
        "OpenFOAM's releases: mean location error": f"{np.mean(misses):.2g} m",
        "mean error in log10 of the rate": f"{np.mean(factors):.3f}",
    }


def _against_random_releases(plumes):
    """Noisy readings from OpenFOAM's plumes, located with ours."""
    site = Array()
    misses = []
    for trial in site.trials(200, seed=7, sensors=12, ground=True, detecting=4):
        best = fb.reconstruct(plumes, trial.readings, ground=True)
        found = [best.location[axis] for axis in "xyz"]
        misses.append(np.linalg.norm(found - site.centres[trial.cell]))
    return {f"{len(misses)} random releases: mean location error": f"{np.mean(misses):.3f} m"}


def main():
    warnings.simplefilter("ignore", fb.InputWarning)  # the tables give the undershoot
    parts = {"analytic": analytic, "array": array, "town": town}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", nargs="?", choices=parts)
    chosen = parser.parse_args().part
    for name in [chosen] if chosen else parts:
        parts[name]()
        print()


if __name__ == "__main__":
    main()
