"""`solve_follower` beside three plain solvers, with each one's share of wrong cells."""

import numpy as np

import fastbilevel as fb
from bench.speed import baselines
from bench.speed.tables import beside
from tests.support import reference

# The plain solvers are timed on so many plume values, of cells from all over the grid.
_SAMPLES = {"golden_search": 400_000, "find_minimum": 200_000, "minimize_scalar": 16_000}
_CHECKED_CELLS, _CHECKED_OF_MANY = 4000, 200
# Larger plumes are timed on every so many layers.
_MOST_VALUES = 1e8


def _sample(plumes, count):
    flat = plumes.reshape(len(plumes), -1)
    return np.ascontiguousarray(flat[:, np.random.default_rng(0).integers(0, flat.shape[1], count)])


def time_maps(tables, label, plumes, case, with_scipy):
    def solve(values):
        return fb.solve_follower(values, case.readings, threshold=case.threshold)

    def plain(name, values):
        return getattr(baselines, name)(values, np.asarray(case.readings, float), threshold)

    def percent_wrong(misfit):
        return 100 * np.mean(~(misfit <= least * (1 + 1e-7) + 1e-9))

    checked = _sample(plumes, _CHECKED_CELLS if case.sensors <= 12 else _CHECKED_OF_MANY)
    checked = np.ascontiguousarray(checked[:, ~np.isnan(checked).any(axis=0)])
    threshold = solve(checked).threshold
    least = reference.follower(checked, case.readings, "smooth", threshold)[1]
    assert percent_wrong(solve(checked).misfit) == 0, f"{label}: a cell misses its least misfit"

    timed = np.ascontiguousarray(plumes[:, :: int(plumes.size // _MOST_VALUES) + 1])
    sample = _sample(plumes, _SAMPLES["golden_search"] // case.sensors)
    rounds = 5 if case.sensors == 4 else 2
    own, golden = beside(lambda: solve(timed), lambda: plain("golden_search", sample), rounds)
    own, golden = own / timed[0].size, golden / sample.shape[1]
    figures = {
        "ns per cell": own * 1e9,
        "golden search, ns": golden * 1e9,
        "times slower": golden / own,
        "its wrong cells, %": percent_wrong(plain("golden_search", checked)),
    }
    tables.add("solve_follower; no sampled cell is wrong", label, figures)
    if with_scipy:
        figures = {}
        for name in ("find_minimum", "minimize_scalar"):
            sample = _sample(plumes, _SAMPLES[name] // case.sensors)
            base = beside(lambda n=name, s=sample: plain(n, s), lambda: None, 2)[0]
            figures[f"{name}, times slower"] = base / sample.shape[1] / own
            figures[f"{name}, wrong cells, %"] = percent_wrong(plain(name, checked))
        tables.add("SciPy's solvers, on one thread", label, figures)


def time_other_weights(tables, label, plumes, case):
    def solve(weight):
        return fb.solve_follower(plumes, case.readings, weight=weight, threshold=case.threshold)

    figures = {
        weight: beside(lambda w=weight: solve(w), lambda: None, 2)[0] / plumes[0].size * 1e9
        for weight in ("piecewise", "linear", "constant")
    }
    tables.add("solve_follower with the other weights, ns per cell", label, figures)
