"""Speed and memory of `adjoint_plumes`, beside OpenFOAM, an earlier version and PyAMG."""

import contextlib
import functools
import shutil
import warnings

import numba
import numpy as np
import pytest
import xarray as xr
from scipy.sparse import linalg

import fastbilevel as fb
from bench.support import openfoam_baseline, processes
from bench.support.timing import Each
from tests.support.datasets import data_path
from tests.support.flow_meshes import hexahedra

_ARRAY = data_path("array")
_TOWN = data_path("town")
_WIND = _ARRAY / "wind.nc"
_READINGS = _ARRAY / "readings_S1.csv"


def median_gap(values, expected):
    """The median relative difference, where the expected plumes are strong."""
    values, expected = (np.reshape(plumes, (len(plumes), -1)) for plumes in (values, expected))
    strong = expected > 1e-3 * np.nanmax(expected, axis=1, keepdims=True)
    return np.median(np.abs(values[strong] / expected[strong] - 1))


def stored_values(path, sensors):
    stored = fb.open_plumes(path)
    return np.asarray(stored.values)[[stored.sensors.index(name) for name in sensors]]


def solve(wind, readings, threads=None):
    warnings.simplefilter("ignore", fb.InputWarning)
    if threads:
        numba.set_num_threads(threads)
    return np.asarray(fb.adjoint_plumes(wind, fb.read_readings(readings)).values)


def around_the_sensors(wind):
    return wind.sel(x=slice(-0.8, 1.2), y=slice(-0.5, 0.4), z=slice(0.2))


def test_array(compare, small, earlier):
    """The baselines run in processes of their own, and so does ours."""

    def job(version, threads=None):
        call = workers.enter_context(processes.worker(version))
        return functools.partial(call, solve, _WIND, _READINGS, threads)

    with contextlib.ExitStack() as workers:
        baselines = {} if small else {"one thread": job(processes.ROOT, 1)}
        if earlier:
            baselines["the earlier version"] = job(earlier)
        row = "the array's 12 plumes"
        answers = compare("adjoint_plumes", row, job(processes.ROOT), gain=baselines, rounds=2)
    expected = stored_values(_ARRAY / "moditic_like.nc", fb.read_readings(_READINGS).sensors)
    assert median_gap(answers["ours"], expected) < 0.15


@pytest.mark.full
@pytest.mark.skipif(not openfoam_baseline.installed(), reason="needs OpenFOAM's simpleFoam")
def test_town_beside_openfoam(compare, tmp_path):
    """From reading the case. OpenFOAM's `scalarTransport` runs on one core."""
    readings = _TOWN / "readings_T1.csv"
    sensors = fb.read_readings(readings)
    copy = tmp_path / "town"

    def openfoam():
        shutil.rmtree(copy, ignore_errors=True)  # or it would start from its own answer
        openfoam_baseline.prepare(_TOWN / "case", copy, sensors)
        openfoam_baseline.run(copy)

    ours = functools.partial(solve, _TOWN / "case", readings)
    ours()  # compiles
    options = {"gain": {"OpenFOAM": openfoam}, "rounds": 1, "warm_up": False}
    values = compare("adjoint_plumes", "the town's 10 plumes", ours, **options)["ours"]
    theirs = fb.open_plumes(copy, variable="chi_*")
    assert (
        median_gap(theirs.values, stored_values(_TOWN / "openfoam_plumes.npz", theirs.sensors))
        < 0.01
    )
    assert median_gap(values, stored_values(_TOWN / "openfoam_plumes.npz", sensors.sensors)) < 0.15


def refined(wind):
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


def save_as_mesh(wind, path):
    """Unstructured hexahedra, with holes for the buildings and no patches."""
    mesh = hexahedra([np.r_[wind[f"{a}_bnds"][:, 0], wind[f"{a}_bnds"][-1, 1]] for a in "xyz"])
    for name in ("u", "v", "w", "diffusivity"):
        mesh.cell_data[name] = wind[name].transpose("z", "y", "x").values.ravel()
    mesh.extract_cells(np.isfinite(mesh["u"])).save(path)


def solve_and_weigh(wind):
    """Each plume's mean over the cells, and by how many MB this process has grown at its peak."""
    before = processes.megabytes("VmRSS")
    values = solve(wind, _READINGS)
    means = np.nanmean(values.reshape(len(values), -1), axis=1)
    return means, processes.megabytes("VmHWM") - before


@pytest.mark.full
@pytest.mark.parametrize("form", ["rectilinear", "mesh"])
def test_ten_times_the_cells(compare, small, tmp_path, form):
    suffix, save = (".vtu", save_as_mesh) if form == "mesh" else (".nc", xr.Dataset.to_netcdf)
    wind = xr.load_dataset(_WIND)
    save(around_the_sensors(wind), first := tmp_path / f"first{suffix}")
    coarse = around_the_sensors(wind) if small else wind
    fine = refined(coarse)

    def job(flow, name):
        save(flow, path := tmp_path / f"{name}{suffix}")
        call = workers.enter_context(processes.worker())
        call(solve_and_weigh, first)  # imports and compiles
        return functools.partial(call, solve_and_weigh, path)

    cells = int(fine.u.count())
    with contextlib.ExitStack() as workers:
        options = {
            "cost": {"a tenth of them": job(coarse, "coarse")},
            "rounds": 2,
            "warm_up": False,
        }
        answers = compare(
            "adjoint_plumes", f"{form}, {cells:,} cells", job(fine, "fine"), **options
        )
    means, megabytes = answers["ours"]
    compare.note({"peak kB a cell": 1e3 * megabytes / cells})
    np.testing.assert_allclose(means, answers["a tenth of them"][0], rtol=0.25)


@pytest.mark.full
@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("ruge_stuben_solver", {}),
        ("air_solver", {}),
        ("smoothed_aggregation_solver", {"symmetry": "nonsymmetric"}),
        ("pairwise_solver", {}),
    ],
)
def test_beside_pyamg(compare, name, options):
    """One second-order solve by BiCGSTAB, on a multigrid of the M-matrix. Only ours sets it up."""
    pyamg = pytest.importorskip("pyamg")
    sharp, smeared = (fb.TransportOperator(_WIND, monotone=flag) for flag in (False, True))
    matrix = sharp.matrix.T.tocsr()
    similar = smeared.matrix.T.tocsr()
    similar.indices = similar.indices.astype("i4")
    similar.indptr = similar.indptr.astype("i4")
    cycle = getattr(pyamg, name)(similar, **options).aspreconditioner()
    positions = fb.read_readings(_READINGS).positions
    source = sharp.point(positions[0]).flat[sharp.cells]

    def theirs():
        return linalg.bicgstab(matrix, source, rtol=1e-10, maxiter=100, M=cycle)

    ours = Each(len(positions), functools.partial(solve, _WIND, _READINGS))
    ours()  # compiles
    table = "a plume of the array, beside PyAMG on one thread"
    answers = compare(table, name, ours, gain={"PyAMG": theirs}, rounds=1, warm_up=False)
    solution, unfinished = answers["PyAMG"]
    compare.note({"PyAMG converged": not unfinished})
    if not unfinished:
        assert median_gap([answers["ours"][0].flat[sharp.cells]], [solution]) < 0.01
