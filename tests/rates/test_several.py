"""Plumes with components, through solve_follower and reconstruct."""

import os
import subprocess
import sys

import numpy as np
import pytest

import fastbilevel as fb
from fastbilevel.search.rate_maps import Status
from fastbilevel_kernels.status import FILL_VALUE
from tests.support.rates_reference import WEIGHTS, brute_force, misfit


def random_case(n=2, shape=(7, 11), m=6, seed=0):
    rng = np.random.default_rng(seed)
    readings = rng.lognormal(2, 1, m) * (np.arange(m) != 1)
    return rng.lognormal(0, 2, (m, n, *shape)), readings


def solve(values, readings, **options):
    plumes = fb.Plumes(values, components=values.shape[1])
    return fb.solve_follower(plumes, readings, **{"threshold": 1.0, **options})


@pytest.mark.parametrize("weight", WEIGHTS)
def test_maps_match_brute_force(weight):
    values, readings = random_case(shape=(18,))
    thresholds = np.geomspace(0.3, 3, 6)
    maps = solve(values, readings, weight=weight, threshold=thresholds)
    assert (maps.status == Status.SOLVED).all()
    np.testing.assert_array_equal(maps.rate, maps.rates.sum(axis=0))
    for cell, found in enumerate(maps.misfit):
        matrix, rates = values[..., cell], maps.rates[:, cell]
        assert found == pytest.approx(
            misfit(matrix, readings, rates, weight, thresholds), rel=1e-11
        )
        assert found <= brute_force(matrix, readings, weight, thresholds) * (1 + 1e-9)


@pytest.mark.parametrize("weight", WEIGHTS[:3])
@pytest.mark.parametrize("n", [3, 8])
def test_each_cell_holds_a_local_minimum_over_forty_decades(weight, n):
    rng = np.random.default_rng(n)
    values, readings = 10 ** rng.uniform(-40, 0, (12, n, 40)), random_case(m=12)[1]
    maps = solve(values, readings, weight=weight)
    for cell, found in enumerate(maps.misfit):
        nearby = maps.rates[:, cell] * rng.lognormal(0, 1e-4, (100, n))
        assert misfit(values[..., cell], readings, nearby, weight, 1.0).min() >= found * (1 - 1e-11)


@pytest.mark.parametrize("weight", WEIGHTS)
def test_edge_cases_are_those_of_one_rate(weight):
    """A second component that no sensor sees changes nothing."""
    values, readings = random_case(shape=(9,), m=3)
    values[:, 1] = 0
    values[0, 0, 0], values[2, 0, 1], values[:, 0, 2] = np.nan, FILL_VALUE, 0
    values[0, 0, 3], values[1, 0, 4], values[2, 0, 5] = 0, 0, -1e-9
    values[[0, 2], 0, 6] = 0
    options = {"weight": weight, "threshold": 1.0, "mask": np.arange(9) != 8}
    maps = solve(values, readings, **options)
    single = fb.solve_follower(values[:, 0], readings, **options)
    np.testing.assert_array_equal(maps.status, single.status)
    np.testing.assert_allclose(maps.rate, single.rate, rtol=1e-7)
    np.testing.assert_allclose(maps.misfit, single.misfit, rtol=1e-10, atol=1e-20)
    assert set(maps.status) >= {Status.SOLID, Status.EXCLUDED, Status.SOLVED}


def test_a_gap_in_any_component_makes_the_cell_solid():
    values, readings = random_case(shape=(3,))
    values[4, 1, 1] = np.nan
    maps = solve(values, readings)
    assert maps.status.tolist() == [Status.SOLVED, Status.SOLID, Status.SOLVED]
    assert np.isnan([*maps.rates[:, 1], maps.misfit[1]]).all()


def test_a_cells_result_depends_on_its_values_alone():
    values, readings = random_case(n=3, shape=(700,))
    values = values.astype(np.float32)
    order = np.random.default_rng(0).permutation(700)[:333]
    maps, shuffled = solve(values, readings), solve(values[..., order].astype(float), readings)
    np.testing.assert_array_equal(maps.rates[:, order], shuffled.rates)
    np.testing.assert_array_equal(maps.misfit[order], shuffled.misfit)


def test_three_threads_give_the_same_bits(tmp_path):
    values, readings = random_case(shape=(1000,))
    np.savez(tmp_path / "case.npz", values=values, readings=readings)
    script = (
        "import numpy as np, fastbilevel as fb; case = np.load('case.npz');"
        "plumes = fb.Plumes(case['values'], components=2);"
        "np.save('rates.npy', fb.solve_follower(plumes, case['readings'], threshold=1.0).rates)"
    )
    environment = {**os.environ, "NUMBA_NUM_THREADS": "3"}
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, env=environment, check=True)
    np.testing.assert_array_equal(np.load(tmp_path / "rates.npy"), solve(values, readings).rates)


def test_solve_rates_is_never_worse_than_the_grid():
    values, readings = random_case(n=8, shape=(10,), m=20)
    for cell, found in enumerate(solve(values, readings).misfit):
        assert fb.solve_rates(values[..., cell], readings).misfit <= found * (1 + 1e-12)


@pytest.mark.parametrize("weight", WEIGHTS)
def test_reconstruct_finds_the_cell_and_each_rate(weight):
    values, _ = random_case(n=3, m=8)
    rates = np.array([2.0, 0.0, 0.5])
    plumes = fb.Plumes(values, components=["night", "morning", "noon"])
    best = fb.reconstruct(plumes, values[:, :, 4, 6] @ rates, weight=weight)
    assert best.index == (4, 6)
    np.testing.assert_allclose(best.rates, rates, rtol=1e-9, atol=1e-10)
    np.testing.assert_allclose(best.predicted, best.observed, rtol=1e-9)
    assert best.convex
    assert best.sensitivity.readings.shape == (3, 8)
    assert "noon: 0.5" in repr(best)


@pytest.mark.filterwarnings("ignore:a second rate")
@pytest.mark.parametrize("penalty", [0.0, 0.1, 10.0])
def test_the_penalty_is_on_the_sum_of_the_rates(penalty):
    values, readings = random_case()
    maps = solve(values, readings)
    best = fb.reconstruct(fb.Plumes(values, components=2), readings, threshold=1.0, penalty=penalty)
    objective = maps.misfit + penalty * maps.rates.sum(axis=0)
    assert best.index == np.unravel_index(objective.argmin(), objective.shape)
    assert best.objective == pytest.approx(objective.min(), rel=1e-14)


@pytest.mark.parametrize(
    ("matrix", "readings"),
    [([[0.3], [0.8]], [1.05, 0]), ([[1, 0.1], [0.1, 1], [1, 1]], [1.1, 0.9, 5])],
)
def test_reconstruct_warns_of_a_second_rate(matrix, readings):
    plumes = fb.Plumes(np.array(matrix)[..., None], components=len(matrix[0]))
    with pytest.warns(fb.InputWarning, match="a second rate"):
        best = fb.reconstruct(plumes, readings, threshold=1.0)
    np.testing.assert_allclose(best.rates, fb.solve_rates(matrix, readings).rates, rtol=1e-7)


@pytest.mark.parametrize("function", [fb.reconstruct, fb.solve_follower])
def test_refuses_nine_components_and_infinite_values(function):
    values, readings = random_case(n=9)
    with pytest.raises(fb.InputError, match=r"9 components.*at most 8"):
        function(fb.Plumes(values, components=9), readings)
    values[3, 1, 2, 2] = np.inf
    with pytest.raises(fb.InputError, match="sensor 3"):
        function(fb.Plumes(values[:, :2], components=2), readings)


@pytest.mark.parametrize("weight", WEIGHTS)
def test_zeros_of_later_time_windows_are_skipped_with_no_effect(weight):
    """Beside a cell with no zeros, none can be skipped."""
    values, readings = random_case(n=5, shape=(12,), m=10)
    values[..., 1:] *= np.tri(5).repeat(2, axis=0)[..., None]
    alone = solve(values[..., 1:], readings, weight=weight)
    beside = solve(values, readings, weight=weight)
    np.testing.assert_array_equal(alone.rates, beside.rates[:, 1:])
    np.testing.assert_array_equal(alone.misfit, beside.misfit[1:])
