"""The leader, which skips most cells, against the argmin of the full maps."""

import json

import numpy as np
import pytest

import fastbilevel as fb
from fastbilevel.search import block_solver
from tests.support import cells, reference
from tests.support.reference import WEIGHTS

pytestmark = pytest.mark.filterwarnings("ignore:a second rate", "ignore:the rate has probably run")


def assert_argmin(plumes, readings, penalties, **options):
    maps = fb.solve_follower(plumes, readings, **options)
    options.setdefault("threshold", maps.threshold)  # a default one may be raised
    for penalty in penalties:
        best = fb.reconstruct(plumes, readings, penalty=penalty, **options)
        index = reference.leader(maps.rate, maps.misfit, best.penalty)
        assert (best.index, best.rate, best.misfit) == (index, maps.rate[index], maps.misfit[index])
        assert best.objective == best.misfit + best.penalty * best.rate


@pytest.mark.parametrize("weight", WEIGHTS)
@pytest.mark.parametrize("sensors", [1, 2, 4, 5, 13, 40])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_awkward_cells(weight, sensors, dtype):
    for seed in range(4):
        plumes, readings = cells.awkward([seed, sensors], sensors, 9001, dtype)
        assert_argmin(plumes, readings, (None, 0, 1e-3, 1, 1e4), weight=weight, threshold=1.0)


@pytest.mark.parametrize("weight", WEIGHTS)
@pytest.mark.parametrize(("sensors", "noise"), [(4, 0), (4, 0.3), (12, 0.3), (64, 0.3), (64, 1)])
def test_smooth_plumes(weight, sensors, noise):
    plumes, readings = cells.smooth(sensors, sensors, (12, 30, 50), noise=noise)
    for share in (1e-9, 1e-3, 0.3):
        threshold = share * readings.max()
        assert_argmin(plumes, readings, (None, 0, 0.1), weight=weight, threshold=threshold)


@pytest.mark.parametrize("weight", WEIGHTS)
@pytest.mark.parametrize("sensors", [2, 4, 30])
def test_readings_of_which_none_stands_out(weight, sensors):
    for seed, top in enumerate((0.01, 0.5, 1, 3)):
        readings = top * np.random.default_rng(seed).uniform(0.7, 1, sensors)
        readings[3::4] = 0
        for plumes, _ in (
            cells.smooth(seed, sensors, (12, 30, 50)),
            cells.awkward(seed, sensors, 9001),
        ):
            assert_argmin(plumes, readings, (None, 0, 1e-9), weight=weight, threshold=1.0)


def test_faint_readings_still_spare_most_cells(monkeypatch):
    plumes, solved, search = cells.cube_array()[0][:4], [], block_solver.search_cells

    def counting(*args):
        found = search(*args)
        solved.append(found[0].solved)
        return found

    monkeypatch.setattr(block_solver, "search_cells", counting)
    fb.reconstruct(plumes, [0.018, 3.5e-5, 0.0072, 0.0184], threshold=0.019)
    assert 0 < sum(solved) < plumes[0].size / 10


@pytest.mark.parametrize("threshold", [1e-6, 1e-3, 2e-2])
@pytest.mark.parametrize("sensors", [4, 12])
def test_the_cube_array(threshold, sensors):
    plumes, readings = cells.cube_array()
    for ground in (False, True):
        options = {"threshold": threshold, "ground": ground}
        assert_argmin(plumes[:sensors], readings[:sensors], (None, 0.01, 1), **options)


def test_the_slow_reference_picks_the_same_cell():
    plumes, readings = cells.smooth(1, 4, (20, 30))
    rate, misfit = reference.follower(plumes.reshape(4, -1), readings, "smooth", 1e-2)
    best = fb.reconstruct(plumes, readings, threshold=1e-2, penalty=0.01)
    assert best.index == reference.leader(rate.reshape(20, 30), misfit.reshape(20, 30), 0.01)
    np.testing.assert_allclose(best.predicted, best.rate * plumes[:, *best.index].astype(float))


def test_masks_and_bounds():
    values, readings = cells.smooth(2, 4, (8, 20, 30))
    coords = {"z": np.arange(8.0), "y": np.arange(20.0), "x": np.arange(30.0)[::-1]}
    plumes = fb.Plumes(values, coords=coords)
    mask = np.random.default_rng(0).random(values.shape[1:]) < 0.01
    assert_argmin(plumes, readings, (None, 0.1), mask=mask)
    assert_argmin(plumes, readings, (None, 0.1), bounds={"x": (3, 9), "z": (None, 4)})
    best = fb.reconstruct(plumes, readings, bounds={"x": (3, 9)}, ground=True)
    assert best.location["z"] == 0
    assert 3 <= best.location["x"] <= 9


@pytest.mark.parametrize("weight", WEIGHTS)
@pytest.mark.parametrize(("of_readings", "of_plumes"), [(1e6, 1), (1, 1e-9), (3e-20, 7e11)])
def test_units_do_not_move_the_source(weight, of_readings, of_plumes):
    plumes, readings = cells.smooth(3, 5, (10, 20, 30), float)
    best = fb.reconstruct(plumes, readings, weight=weight)
    scaled = fb.reconstruct(plumes * of_plumes, readings * of_readings, weight=weight)
    assert scaled.index == best.index
    assert scaled.rate == pytest.approx(best.rate * of_readings / of_plumes, rel=1e-8)


def test_the_settings_on_a_result_pin_it():
    plumes, readings = cells.smooth(4, 4, (10, 20, 30))
    best = fb.reconstruct(plumes, readings)
    again = fb.reconstruct(plumes, readings, threshold=best.threshold, penalty=best.penalty)
    assert cells.same_answer(best, again)


@pytest.mark.parametrize(
    ("leader", "objective"),
    [
        ("linear", lambda f, q: f + 0.5 * q),
        ("exponential", lambda f, q: f + np.exp(-0.5 * q)),
        ("product", lambda f, q: f * np.exp(-0.5 * q)),
    ],
)
def test_the_three_printed_forms(leader, objective):
    generator = np.random.default_rng(0)
    plumes, readings = generator.uniform(0.2, 2, (4, 500)), generator.uniform(1, 2, 4)
    rate, misfit = reference.follower(plumes, readings, "smooth", 0.1)
    best = fb.reconstruct(plumes, readings, threshold=0.1, penalty=0.5, leader=leader)
    assert best.index == (objective(misfit, rate).argmin(),)
    assert best.objective == pytest.approx(objective(misfit, rate).min())


def test_a_result_prints_and_serialises():
    values = np.array([[1.0, 2.0, 1.0], [1.0, 6.0, 9.0]])
    plumes = fb.Plumes(values, sensors=["north", "south"], coords={"x": [10.0, 20.0, 30.0]})
    best = fb.reconstruct(plumes, {"south": 12.0, "north": 4.0}, penalty=0)
    lines = [line.split() for line in repr(best).splitlines()]
    assert lines[0][:4] == ["location", "x", "=", "20"]
    assert lines[1][:2] == ["rate", "2"]
    assert ["south", "12", "12"] in lines
    stored = json.loads(json.dumps(best.to_dict()))
    assert all(hasattr(best, key) for key in stored)
    assert (stored["index"], stored["location"]) == ([1], {"x": 20.0})


def test_a_tie_between_blocks_goes_to_the_first_cell(monkeypatch):
    monkeypatch.setattr("fastbilevel.search.best_cell.COPIED_VALUES", 0)
    monkeypatch.setattr("fastbilevel.problem.blocks.IN_PLACE_VALUES", 200)
    plumes = np.tile(np.random.default_rng(0).uniform(1, 2, (2, 100)), 5)
    for leader in ("linear", "exponential"):
        assert fb.reconstruct(plumes, [1.0, 1.2], leader=leader).index[0] < 100
