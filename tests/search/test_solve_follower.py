"""The follower against a dense scan, and against the paper's figures."""

import numpy as np
import pytest

import fastbilevel as fb
from tests.support import cells, reference
from tests.support.reference import WEIGHTS


def assert_global(plumes, readings, weight, threshold):
    """No scanned rate fits better, and the misfit stated is the one at the rate stated."""
    maps = fb.solve_follower(plumes, readings, weight=weight, threshold=threshold)
    _, least = reference.follower(plumes, readings, weight, threshold)
    assert np.array_equal(np.isnan(maps.misfit), np.isnan(least))
    assert not (maps.misfit > least * (1 + 1e-7) + 1e-9).any()
    solved = np.isin(maps.status, (fb.Status.SOLVED, fb.Status.UNSEEN))
    at_rate = reference.misfit(
        plumes[:, solved].astype(float), readings, maps.rate[solved, None], weight, threshold
    )
    np.testing.assert_allclose(maps.misfit[solved], at_rate[:, 0], rtol=1e-7, atol=1e-9)
    assert np.isinf(least[maps.status == fb.Status.UNEXPLAINED]).all()


@pytest.mark.parametrize("weight", WEIGHTS)
@pytest.mark.parametrize("sensors", [1, 2, 3, 4, 7, 20])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_awkward_cells_reach_the_global_minimum(weight, sensors, dtype):
    for seed in range(3):
        plumes, readings = cells.awkward([seed, sensors], sensors, 600 // (sensors + 1), dtype)
        assert_global(plumes, readings, weight, 1.0)


@pytest.mark.parametrize("weight", ["smooth", "piecewise"])
def test_each_sensor_may_have_its_own_threshold(weight):
    plumes, readings = cells.awkward(5, 5, 300)
    assert_global(plumes, readings, weight, np.array([1e-3, 0.1, 1, 7, 300]))


@pytest.mark.parametrize("weight", WEIGHTS)
@pytest.mark.parametrize("threshold", [1e-6, 1e-3, 2e-2])
def test_cells_of_the_cube_array_reach_the_global_minimum(weight, threshold):
    plumes, readings = cells.cube_array()
    assert_global(plumes[:4].reshape(4, -1)[:, ::97], readings[:4], weight, threshold)


def test_thousands_of_sensors():
    generator = np.random.default_rng(0)
    readings = generator.lognormal(0, 2, 3000) * (generator.random(3000) < 0.8)
    plumes = (readings + 0.1)[:, None] * generator.lognormal(0, 0.5, (3000, 20))
    maps = fb.solve_follower(plumes, readings, threshold=1.0)
    scan = reference.misfit(plumes, readings, np.geomspace(0.01, 100, 200)[None], "smooth", 1.0)
    at_rate = reference.misfit(plumes, readings, maps.rate[:, None], "smooth", 1.0)
    np.testing.assert_allclose(maps.misfit, at_rate[:, 0], rtol=1e-10)
    assert (maps.misfit <= scan.min(axis=1)).all()


@pytest.mark.parametrize(
    ("weight", "reading", "rate", "misfit"),
    [
        ("smooth", 1.05, 0.478212, 0.957721),
        ("smooth", 1.10, 3.664056, 0.999942),
        ("smooth", 1.0731543, 0.491901, 0.999909),
        ("smooth", 1.0731545, 3.573283, 0.999909),
        ("piecewise", 1.0680004, 0.438904, 1.0),
        ("piecewise", 1.0680006, 3.560002, 1.0),
    ],
)
def test_the_papers_jump(weight, reading, rate, misfit):
    maps = fb.solve_follower([[0.3], [0.8]], [reading, 0], weight=weight, threshold=1.0)
    assert (maps.rate[0], maps.misfit[0]) == pytest.approx((rate, misfit), abs=2e-6)


@pytest.mark.parametrize(("weight", "tie"), [("smooth", 1.07315437), ("piecewise", 1.06800047)])
def test_near_ties_between_two_minima(weight, tie):
    nudges = np.geomspace(1e-12, 1e-2, 100)
    plumes = np.array([np.full(200, 0.3), 0.8 * (1 + np.r_[nudges, -nudges])])
    assert_global(plumes, np.array([tie, 0]), weight, 1.0)


@pytest.mark.parametrize("weight", WEIGHTS)
def test_a_perfect_fit_has_misfit_0(weight):
    plumes = np.array([[0.5], [3.0], [40.0], [1e-3]])
    maps = fb.solve_follower(plumes, 7 * plumes[:, 0], weight=weight, threshold=1.0)
    assert maps.rate[0] == pytest.approx(7, rel=1e-12)
    assert maps.misfit[0] == 0


@pytest.mark.parametrize("weight", WEIGHTS)
def test_a_cell_does_not_depend_on_its_neighbours(weight):
    plumes, readings = cells.awkward(2, 5, 3001)
    order = np.random.default_rng(0).permutation(3001)
    straight = fb.solve_follower(plumes, readings, weight=weight, threshold=1.0)
    shuffled = fb.solve_follower(plumes[:, order], readings, weight=weight, threshold=1.0)
    np.testing.assert_array_equal(shuffled.rate, straight.rate[order])
    np.testing.assert_array_equal(shuffled.misfit, straight.misfit[order])


def test_float32_gives_what_the_same_numbers_give_as_float64():
    plumes, readings = cells.awkward(3, 4, 1000, np.float32)
    single = fb.solve_follower(plumes, readings)
    assert cells.same_maps(single, fb.solve_follower(plumes.astype(float), readings))
    assert single.rate.dtype == single.misfit.dtype == np.float64


def test_excluded_cells_are_blank_and_the_rest_unchanged():
    plumes, readings = cells.smooth(0, 3, (5, 9, 11))
    mask = np.random.default_rng(0).random((9, 11)) < 0.5
    everywhere = fb.solve_follower(plumes, readings)
    maps = fb.solve_follower(plumes, readings, mask=mask, ground=True)
    chosen = np.zeros((5, 9, 11), bool)
    chosen[0] = mask
    np.testing.assert_array_equal(maps.rate, np.where(chosen, everywhere.rate, np.nan))
    np.testing.assert_array_equal(
        maps.status, np.where(chosen, everywhere.status, fb.Status.EXCLUDED)
    )


def test_of_two_minima_that_tie_the_lesser_rate_wins():
    """The paper's example: the misfits are 0.64 / 0.73 of the reading squared, and 1."""
    tie = (0.73 / 0.64) ** 0.5
    for excess, rate in (2e-13, tie * 0.3 / 0.73), (1e-10, tie / 0.3):
        maps = fb.solve_follower([[0.3], [0.8]], [tie + excess, 0], weight="piecewise", threshold=1)
        assert maps.rate[0] == pytest.approx(rate)
