"""`solve_follower` beside three plain solvers, with each one's share of wrong cells."""

import functools

import numba
import numpy as np
import pytest

import fastbilevel as fb
from bench.speed import baselines
from tests.support import reference, speed_cases

pytestmark = pytest.mark.filterwarnings("ignore::fastbilevel.errors.InputWarning")
TARGETS = {"strong": 500, "non-detect": 100, "near": 50}
# The plain solvers are timed on this many cells from all over the grid.
SAMPLES = {"golden_search": 100_000, "find_minimum": 50_000, "minimize_scalar": 4000}
CHECKED = 4000


def solve(plumes, case, weight="smooth"):
    return fb.solve_follower(plumes, case.readings, weight=weight, threshold=case.threshold)


def sample(case, count):
    flat = speed_cases.plumes(case.sensors).reshape(case.sensors, -1)
    return np.ascontiguousarray(flat[:, np.random.default_rng(0).integers(0, flat.shape[1], count)])


def threshold_of(case):
    return solve(sample(case, 1), case).threshold


@functools.cache
def dense_scan(name):
    case = speed_cases.case(name)
    cells = sample(case, CHECKED if case.sensors <= 12 else CHECKED // 20)
    cells = np.ascontiguousarray(cells[:, ~np.isnan(cells).any(axis=0)])
    return cells, reference.follower(cells, case.readings, "smooth", threshold_of(case))[1]


def wrong_share(name, solver):
    cells, least = dense_scan(name)
    return f"{np.mean(~(solver(cells) <= least * (1 + 1e-7) + 1e-9)):.1%}"


def plain(solver, case):
    run, threshold = getattr(baselines, solver), threshold_of(case)
    return lambda cells: run(cells, np.asarray(case.readings, float), threshold)


@pytest.mark.parametrize("name", [*speed_cases.REGIMES, "12 noisy", "64 noisy"])
def test_maps(name, beside, report):
    case = speed_cases.case(name)
    plumes, golden = speed_cases.plumes(case.sensors), plain("golden_search", case)
    cells = sample(case, SAMPLES["golden_search"] * 4 // case.sensors)
    rounds = 7 if case.sensors == 4 else 2
    own, base = beside(lambda: solve(plumes, case), lambda: golden(cells), rounds)
    own, base = own / plumes[0].size, base / cells.shape[1]
    report(
        f"solve_follower on {plumes[0].size / 1e6:.1f} million cells, smooth weight",
        case=name,
        ns_a_cell=f"{own * 1e9:.1f}",
        wrong=wrong_share(name, lambda cells: solve(cells, case).misfit),
        golden_ns=f"{base * 1e9:.0f}",
        golden_wrong=wrong_share(name, golden),
        times_faster=f"{base / own:.0f}",
        target=TARGETS.get(name, ""),
    )


@pytest.mark.parametrize("solver", ["find_minimum", "minimize_scalar"])
@pytest.mark.parametrize("name", TARGETS)
def test_scipy(name, solver, beside, report):
    case = speed_cases.case(name)
    plumes, run, cells = speed_cases.plumes(4), plain(solver, case), sample(case, SAMPLES[solver])
    base, own = beside(lambda: run(cells), lambda: solve(plumes, case), rounds=2)
    own, base = own / plumes[0].size, base / cells.shape[1]
    report(
        "SciPy's solvers, on one thread",
        case=name,
        solver=solver,
        ns_a_cell=f"{base * 1e9:.0f}",
        wrong=wrong_share(name, run),
        times_slower=f"{base / own:.0f}",
    )


@pytest.mark.parametrize("weight", ["piecewise", "linear", "constant"])
def test_other_weights(weight, beside, report):
    case, plumes = speed_cases.case("near"), speed_cases.plumes(4)
    own, read = beside(lambda: solve(plumes, case, weight), lambda: baselines.read_once(plumes), 5)
    report(
        "solve_follower with the other weights, near",
        weight=weight,
        ns_a_cell=f"{own / plumes[0].size * 1e9:.1f}",
        reads=f"{own / read:.0f}",
    )


@pytest.mark.skipif(numba.config.NUMBA_NUM_THREADS < 2, reason="there is one thread")
@pytest.mark.parametrize("name", ["non-detect", "near"])
def test_two_threads(name, beside, report):
    case, plumes = speed_cases.case(name), speed_cases.plumes(4)

    def on(threads):
        numba.set_num_threads(threads)
        solve(plumes, case)
        numba.set_num_threads(numba.config.NUMBA_NUM_THREADS)

    two, one = beside(lambda: on(2), lambda: on(1), rounds=7)
    report("solve_follower on two threads", case=name, over_one=f"{one / two:.2f}", target=1.8)
