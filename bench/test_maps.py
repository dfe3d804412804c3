"""The best rate in every cell, beside three plain solvers, with each one's share of wrong cells."""

import functools

import numpy as np
import pytest
from numba import njit, prange

import fastbilevel as fb
import fastbilevel_kernels as fk
from bench.support import baselines
from bench.support.timing import Each
from tests.support import reference
from tests.support.speed_cases import REGIMES

# Each plain solver, and how many plume values it is timed on, of cells from all over the grid.
_GOLDEN = {"golden search": (baselines.golden_search, 400_000)}
_SCIPY = {
    "find_minimum": (baselines.find_minimum, 100_000),
    "minimize_scalar": (baselines.minimize_scalar, 4000),
}
# Larger plumes are timed on every so many layers.
_MOST_VALUES = 1e8


class Checked:
    """Random open cells of a case, and the least misfit of each by a dense scan."""

    def __init__(self, case, small, weight="smooth"):
        # The scan's cost grows with the square of the number of sensors.
        count = np.clip(8e5 / len(case.readings) ** 2, 8, 200 if small else 4000)
        cells = case.sample(count)
        self.cells = np.ascontiguousarray(cells[:, ~np.isnan(cells).any(axis=0)])
        self.solve = functools.partial(
            fb.solve_follower, readings=case.readings, weight=weight, threshold=case.threshold
        )
        threshold = self.solve(self.cells).threshold
        self.thresholds = np.full(len(case.readings), 1.0 if threshold is None else threshold)
        self._least = reference.follower(self.cells, case.readings, weight, self.thresholds)[1]

    def percent_wrong(self, misfits):
        return 100 * np.mean(~(misfits <= self._least * (1 + 1e-7) + 1e-9))

    def assert_right(self, misfits):
        np.testing.assert_allclose(misfits, self._least, rtol=1e-3, atol=1e-6)
        assert self.percent_wrong(misfits) == 0


def on_a_sample(solver, values, case, checked, small):
    cells = case.sample(values / len(case.readings) / (100 if small else 1))
    return Each(cells.shape[1], lambda: solver(cells, case.readings, checked.thresholds))


def compare_solvers(compare, table, case, checked, ours, solvers, small):
    jobs = {name: on_a_sample(*solver, case, checked, small) for name, solver in solvers.items()}
    compare(table, case.name, ours, gain=jobs)
    for name, (solver, _) in solvers.items():
        misfits = solver(checked.cells, case.readings, checked.thresholds)
        compare.note({f"wrong cells of {name}, %": checked.percent_wrong(misfits)})


def whole_map(case, checked):
    plumes = np.ascontiguousarray(case.plumes[:, :: int(case.plumes.size // _MOST_VALUES) + 1])

    def solve():
        checked.solve(plumes)  # the maps are not kept

    return Each(plumes[0].size, solve)


@pytest.mark.cases(*REGIMES, "12 noisy", full=["64 noisy"])
def test_maps(compare, case, small):
    checked = Checked(case, small)
    checked.assert_right(checked.solve(checked.cells).misfit)
    ours = whole_map(case, checked)
    compare_solvers(compare, "solve_follower", case, checked, ours, _GOLDEN, small)


@pytest.mark.cases("near", full=("strong", "non-detect", "faint"), families=["cubes"])
def test_maps_beside_scipy(compare, case, small):
    checked = Checked(case, small)
    checked.assert_right(checked.solve(checked.cells).misfit)
    table = "solve_follower, beside SciPy on one thread"
    compare_solvers(compare, table, case, checked, whole_map(case, checked), _SCIPY, small)


@pytest.mark.cases("near", families=["cubes"])
@pytest.mark.parametrize("weight", ["piecewise", "linear", "constant"])
def test_maps_with_another_weight(compare, case, small, weight):
    checked = Checked(case, small, weight)
    checked.assert_right(checked.solve(checked.cells).misfit)
    compare("solve_follower", f"{case.name}, {weight}", whole_map(case, checked))


@njit(parallel=True)
def cell_by_cell(plumes, readings, thresholds):
    """As a user would build on the kernel."""
    misfits = np.empty(plumes.shape[1])
    for cell in prange(plumes.shape[1]):
        misfits[cell] = fk.best_rate(plumes[:, cell], readings, thresholds, fk.SMOOTH)[1]
    return misfits


@pytest.mark.cases(*REGIMES, "12 noisy")
def test_best_rate(compare, case, small):
    """On the very cells that the golden search is timed on."""
    checked = Checked(case, small)
    checked.assert_right(cell_by_cell(checked.cells, case.readings, checked.thresholds))
    ours = on_a_sample(cell_by_cell, _GOLDEN["golden search"][1], case, checked, small)
    compare_solvers(compare, "best_rate in a prange", case, checked, ours, _GOLDEN, small)
