"""A rate that a few readings drive far up is prevented, or else comes with a warning."""

import csv
import warnings

import numpy as np
import pytest

import fastbilevel as fb
from fastbilevel.cli import main
from tests.support.datasets import data_path

pytestmark = pytest.mark.filterwarnings("ignore:a second rate")


def with_strays(sound, strays, faint=1e-9):
    """A unit rate explains `sound` readings, and the cell barely sees the other sensors."""
    return np.r_[np.ones(sound), np.full(strays, faint)][:, None], np.ones(sound + strays)


def test_a_stated_threshold_keeps_the_exact_answer_and_names_the_reading():
    with pytest.warns(fb.InputWarning, match=r"run away.*of sensor 20\..*find_sources") as caught:
        best = fb.reconstruct(*with_strays(20, 1), threshold=0.1)
    assert best.rate == pytest.approx(1e9)
    assert str(caught[0].message) in best.notes


@pytest.mark.parametrize(("sound", "strays"), [(20, 1), (20, 10), (3, 1), (2, 2), (400, 1)])
@pytest.mark.parametrize("faint", [1e-3, 1e-9, 1e-30])
@pytest.mark.parametrize("weight", ["smooth", "piecewise"])
def test_the_default_threshold_prevents_it_and_says_so(sound, strays, faint, weight):
    plumes, readings = with_strays(sound, strays, faint)
    best = fb.reconstruct(plumes, readings, weight=weight)
    assert 0.5 < best.rate < 2
    assert any("threshold was raised" in note and f"sensor {sound}" in note for note in best.notes)
    pinned = {"weight": weight, "threshold": best.threshold, "penalty": best.penalty}
    assert fb.reconstruct(plumes, readings, **pinned).rate == best.rate


def test_a_reading_that_is_predicted_too_high_is_no_runaway():
    best = fb.reconstruct(np.r_[np.ones(20), 1e9][:, None], np.ones(21))
    assert best.rate == pytest.approx(1)
    assert (best.threshold, best.notes) == (0.01, ())


def test_the_linear_weight_has_no_threshold_to_raise():
    with pytest.warns(fb.InputWarning, match="run away.*sensor 20"):
        assert fb.reconstruct(*with_strays(20, 1), weight="linear").rate > 1e8


def test_only_the_thresholds_that_nobody_stated_are_raised():
    plumes, values = with_strays(20, 1)
    best = fb.reconstruct(plumes, fb.Readings(values, thresholds=[0.1] * 20 + [np.nan]))
    assert best.rate == pytest.approx(1, rel=0.01)
    assert best.threshold.tolist() == pytest.approx([0.1] * 20 + [1 / 3])
    with pytest.warns(fb.InputWarning, match="run away"):
        best = fb.reconstruct(plumes, fb.Readings(values, thresholds=[np.nan] * 20 + [0.1]))
    assert best.rate > 1e8


def test_every_route_guards_alike(tmp_path, capsys):
    import dask.array as da

    plumes, readings = with_strays(20, 1)
    rate = fb.reconstruct(plumes, readings).rate
    assert fb.reconstruct(fb.PlumeIndex(plumes), readings).rate == rate
    assert fb.reconstruct(da.from_array(plumes), readings).rate == rate
    assert fb.reconstruct_many(plumes, [readings])[0].rate == rate
    with pytest.warns(fb.InputWarning, match="run away"):
        fb.reconstruct_many(plumes, [readings], threshold=0.1)

    names = [f"S{k}" for k in range(21)]
    fb.save_plumes(fb.Plumes(plumes, sensors=names), tmp_path / "p.npz")
    (tmp_path / "r.csv").write_text("sensor,value\n" + "".join(f"{name},1\n" for name in names))
    files = [str(tmp_path / "p.npz"), str(tmp_path / "r.csv")]
    with warnings.catch_warnings(action="default"):
        assert not main(["reconstruct", *files, "--threshold", "0.1"])
    assert "sensor S20" in capsys.readouterr().err


def test_plumes_of_another_flow_seldom_give_a_quiet_runaway():
    plumes = fb.open_plumes(data_path("town", "openfoam_plumes.npz"))
    with open(data_path("town", "other_flow.csv"), newline="") as file:
        rows = [{name: float(text) for name, text in row.items()} for row in csv.DictReader(file)]
    far_off = {None: 0, 2e-5: 0}
    for row in rows:
        readings = {name: row[name] for name in plumes.sensors}
        for threshold in far_off:
            with warnings.catch_warnings(record=True, action="always") as caught:
                best = fb.reconstruct(plumes, readings, threshold=threshold, bounds={"z": (0, 1.6)})
            warned = any("run away" in str(warning.message) for warning in caught)
            far_off[threshold] += best.rate > 100 * row["rate_g_s"] and not warned
    assert max(far_off.values()) <= 2  # of 100; a seventh are that far off without the guard


def test_a_raised_threshold_leaves_enough_detections_to_fix_a_place():
    # Each sensor has a cell of its own, which explains its reading alone at next to no rate.
    plumes = np.full((6, 3, 3), np.nan)
    plumes[:, 0, 0] = [1e3, 1e-6, 1e-6, 1e-6, 1e-6, 1e-6]
    plumes[:, 1, 1] = [1, 0.1, 0.08, 0.06, 0.04, 0.02]
    plumes[:, 2, 2] = [1, 0.1, 0.08, 0.06, 0.04, 1e-9]
    readings = np.array([1, 0.1, 0.08, 0.06, 0.04, 0.02])
    plumes[4:, 1, 1] *= [20, 0.02]
    with warnings.catch_warnings(action="ignore"):
        best = fb.reconstruct(plumes, readings)
    assert best.threshold == 0.08  # raised, but three sensors detect, for three unknowns
    assert best.index != (0, 0)
    assert 0.1 < best.rate < 10


def test_solve_rates_warns_as_reconstruct_does():
    plumes, values = with_strays(20, 1)
    with pytest.warns(fb.InputWarning, match="run away"):
        note = fb.reconstruct(plumes, values, threshold=0.1).notes[0]
    with pytest.warns(fb.InputWarning, match="run away") as caught:
        fit = fb.solve_rates(plumes, values, threshold=0.1)
    assert fit.rates[0] == pytest.approx(1e9)
    assert fit.notes == (note,) == (str(caught[0].message),)
    assert f"note: {note}" in repr(fit)
    assert fb.solve_rates(np.r_[np.ones(20), 1e9], values, threshold=0.1).notes == ()


def test_solve_rates_names_the_sensor_for_several_rates_and_after_a_gap():
    matrix = np.r_[np.ones((1, 2)), np.tile(np.eye(2), (10, 1)), [[1e-9, 0]]]
    readings = fb.Readings(np.r_[np.nan, np.ones(21)], sensors=[f"S{k}" for k in range(22)])
    with pytest.warns(fb.InputWarning, match="missing|run away"):
        fit = fb.solve_rates(matrix, readings, threshold=0.1)
    assert "5e+08 times less gas" in fit.notes[0]
    assert "of sensor S21." in fit.notes[0]


def test_a_runaway_into_another_cell_is_seen_though_its_own_fits_the_strong_readings():
    plumes = np.array([[1, 1, 0.02, 0.07], [20, 20, 1e-9, 0.4]]).T
    with pytest.warns(fb.InputWarning, match="run away.*of sensor 2"):
        assert fb.reconstruct(plumes, [1, 1, 0.02, 0.02], threshold=0.002).index == (0,)
