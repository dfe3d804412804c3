"""Odd input gets a stated result or a clear error, and is never changed."""

import math

import numpy as np
import pytest

import fastbilevel as fb
from fastbilevel_kernels.status import FILL_VALUE
from tests.support import cells
from tests.support.reference import WEIGHTS


def plumes_fitting(cell, length=40, dtype=np.float64):
    """Three plumes whose `cell` alone explains READINGS, at rate 2."""
    plumes = np.random.default_rng(0).uniform(4, 5, (3, length)).astype(dtype)
    plumes.T[cell] = 0.5, 1.0, 1.5
    return plumes


READINGS = [1.0, 2.0, 3.0]


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("sensor", range(3))
@pytest.mark.parametrize("mark", [np.nan, FILL_VALUE, np.ma.masked])
def test_a_solid_cell_is_never_chosen(mark, sensor, dtype):
    plumes = np.ma.array(plumes_fitting(7, dtype=dtype))
    plumes[sensor, 7] = mark
    maps = fb.solve_follower(plumes, READINGS)
    assert np.flatnonzero(maps.status == fb.Status.SOLID).tolist() == [7]
    assert np.isnan([maps.rate[7], maps.misfit[7]]).all()
    assert fb.reconstruct(plumes, READINGS, penalty=0).index == (np.nanargmin(maps.misfit),)


@pytest.mark.parametrize("solve", [fb.reconstruct, fb.solve_follower])
def test_a_deep_undershoot_warns_once(solve):
    plumes = plumes_fitting(7)
    plumes[1, 3] = -1e-3
    solve(plumes, READINGS)
    plumes[1:, 3] = -0.1
    plumes[1, 4] = FILL_VALUE  # which is no peak
    with pytest.warns(fb.InputWarning, match="sensor 1, 2 falls below 0") as caught:
        solve(plumes, READINGS)
    assert len(caught) == 1
    assert caught[0].filename == __file__


def test_undershoot_counts_as_0_and_is_judged_by_the_whole_plume():
    plumes = np.stack([plumes_fitting(7), np.full((3, 40), 1e3)], axis=1)[:, :, None]
    plumes[1, 0, 0, 3] = -0.1
    maps = fb.solve_follower(plumes, READINGS, ground=True)
    assert cells.same_maps(maps, fb.solve_follower(plumes.clip(0), READINGS, ground=True))


@pytest.mark.parametrize("solve", [fb.reconstruct, fb.solve_follower])
@pytest.mark.parametrize("value", [np.inf, -np.inf])
@pytest.mark.parametrize("cell", [0, 17, 39])
def test_infinity_names_the_sensor(solve, value, cell):
    plumes = fb.Plumes(plumes_fitting(7), sensors=["a", "b", "c"])
    with pytest.raises(ValueError, match="infinite at sensor c"):
        solve(plumes, [1, 2, value])
    plumes.values[0, cell] = value
    with pytest.raises(ValueError, match="sensor a holds an infinite"):
        solve(plumes, READINGS[::-1])


def test_a_missing_reading_is_left_out():
    plumes = plumes_fitting(7)
    plumes[1] = np.nan
    with pytest.warns(fb.InputWarning, match="missing reading: sensor 1"):
        best = fb.reconstruct(plumes, [1, np.nan, 3], penalty=0)
    assert (best.index, best.sensors) == ((7,), ("0", "2"))


def test_a_negative_reading_counts_as_0():
    with pytest.warns(fb.InputWarning, match="negative reading counts as 0: sensor 0"):
        maps = fb.solve_follower(plumes_fitting(7), [-1, 2, 3])
    assert cells.same_maps(maps, fb.solve_follower(plumes_fitting(7), [0, 2, 3]))


@pytest.mark.parametrize("weight", WEIGHTS)
@pytest.mark.parametrize("penalty", [None, 0, 1])
def test_nothing_to_find(weight, penalty):
    options = {"weight": weight, "penalty": penalty}
    with pytest.raises(ValueError, match="no reading is above 0"):
        fb.reconstruct(plumes_fitting(7), [0, 0, 0], **options)
    for plumes in ([[0.0, 0.0], [1.0, 2.0]], np.full((2, 3), np.nan)):
        with pytest.raises(ValueError, match="no cell can explain"):
            fb.reconstruct(plumes, [1, 0], **options)
    with pytest.raises(ValueError, match="mask selects no cell"):
        fb.reconstruct(plumes_fitting(7), READINGS, mask=np.zeros(40, bool), **options)


@pytest.mark.parametrize("weight", WEIGHTS)
def test_without_a_detection_the_rate_is_0(weight):
    assert not fb.solve_follower(plumes_fitting(7), [0, 0, 0], weight=weight).rate.any()


@pytest.mark.parametrize(("weight", "misfit"), [("smooth", 20), ("piecewise", 20), ("constant", 5)])
def test_a_cell_that_no_sensor_sees(weight, misfit):
    maps = fb.solve_follower(np.zeros((2, 1)), [1, 2], weight=weight, threshold=0.5)
    assert (maps.rate[0], maps.misfit[0], maps.status[0]) == (0, misfit, fb.Status.UNSEEN)


def test_the_linear_weight_at_zero():
    maps = fb.solve_follower([[1, 1, 0], [1, 0, 1]], [2, 0], weight="linear")
    assert maps.misfit.tolist() == [1, 1, math.inf]
    assert maps.rate[:2].tolist() == [2, 2]
    assert maps.status.tolist() == [fb.Status.SOLVED, fb.Status.SOLVED, fb.Status.UNEXPLAINED]


def test_a_rate_beyond_float64():
    maps = fb.solve_follower([[5e-324]], [1.0])
    assert (maps.rate[0], maps.misfit[0], maps.status[0]) == (math.inf, 0, fb.Status.OVERFLOW)


def test_names_match_by_name():
    plumes = fb.Plumes(
        np.vstack([plumes_fitting(7), np.ones(40)]), sensors=["a", "b", "c", "spare"]
    )
    best = fb.reconstruct(plumes, {"c": 3, "a": 1, "b": 2}, penalty=0)
    assert (best.index, best.sensors) == ((7,), ("c", "a", "b"))
    np.testing.assert_allclose(best.predicted, [3, 1, 2])
    with pytest.raises(ValueError, match="no plume for the reading of d"):
        fb.reconstruct(plumes, {"a": 1, "d": 2})


@pytest.mark.parametrize("wrap", [np.asarray, np.asfortranarray, fb.PlumeIndex])
def test_of_tied_cells_the_first_wins(wrap):
    plumes = plumes_fitting(slice(123_456, None, 1001), 800_000, np.float32).reshape(3, 100, -1)
    best = fb.reconstruct(wrap(plumes), READINGS)
    assert best.index == np.unravel_index(123_456, plumes.shape[1:])


def test_of_tied_rates_the_least_wins():
    # With the reading at the exact tie, both minima have misfit 1.
    tie = math.sqrt(0.73 / 0.64)
    maps = fb.solve_follower([[0.3], [0.8]], [tie, 0], weight="piecewise", threshold=1.0)
    assert maps.rate[0] == pytest.approx(0.3 * tie / 0.73)


@pytest.mark.parametrize(
    ("cell", "at_edge"),
    [((0, 2, 2), False), ((2, 2, 2), False), ((4, 2, 2), True), ((1, 0, 2), True)],
)
def test_a_source_at_the_edge_gets_a_note(cell, at_edge):
    values = plumes_fitting(np.ravel_multi_index(cell, (5, 5, 5)), 125).reshape(3, 5, 5, 5)
    plumes = fb.Plumes(values, coords=dict.fromkeys("zyx", np.arange(5.0)))
    best = fb.reconstruct(plumes, READINGS, penalty=0)
    assert any("outside" in note for note in best.notes) == at_edge


@pytest.mark.parametrize(
    "convert",
    [
        list,
        np.ndarray.tolist,
        np.asfortranarray,
        lambda values: values.astype(">f4"),
        lambda values: values.astype(np.int16),
        lambda values: values.astype(np.float16),
        lambda values: np.repeat(values, 2, axis=2)[:, :, ::2],
    ],
)
def test_any_layout_gives_the_same_answer_and_stays_unchanged(convert):
    values = np.random.default_rng(0).integers(0, 99, (3, 8, 9)).astype(float)
    given, readings = convert(values), np.array(READINGS)
    before = np.array(given)
    assert cells.same_answer(fb.reconstruct(given, readings), fb.reconstruct(values, readings))
    assert cells.same_maps(fb.solve_follower(given, readings), fb.solve_follower(values, readings))
    assert np.array_equal(given, before)
    assert readings.tolist() == READINGS


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"weight": "Smooth"}, "weight must be one of"),
        ({"leader": "sum"}, "leader must be one of"),
        ({"threshold": 0}, "threshold must be above 0"),
        ({"threshold": -1, "weight": "linear"}, "threshold must be above 0"),
        ({"threshold": np.nan}, "not NaN"),
        ({"threshold": [1, 2]}, "one value or 3"),
        ({"threshold": {"x": 1}}, "no reading: x"),
        ({"penalty": -1}, "penalty must be"),
        ({"penalty": np.inf}, "penalty must be"),
        ({"noise": 0}, "noise must be between"),
        ({"mask": np.ones(39, bool)}, "mask has shape"),
        ({"mask": np.arange(40)}, "true or false"),
        ({"ground": "yes"}, "True or False"),
        ({"ground": True}, "vertical coordinate"),
        ({"bounds": {"x": (0, 1)}}, "coordinates are: none"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(fb.InputError, match=message):
        fb.reconstruct(plumes_fitting(7), READINGS, **options)


@pytest.mark.parametrize(
    ("plumes", "message"),
    [
        ("plumes.nc", "open it first"),
        (np.ones(3), "need the shape"),
        (np.ones((3, 0)), "no empty axis"),
        (np.ones((40, 3)), "sensor axis first"),
        (np.ones((3, 4), complex), "real numbers"),
        ([np.ones(4), np.ones(4), np.ones(5)], "differ in shape"),
    ],
)
def test_bad_plumes(plumes, message):
    with pytest.raises(fb.InputError, match=message):
        fb.reconstruct(plumes, READINGS)
