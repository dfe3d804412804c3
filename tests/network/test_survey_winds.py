"""Coverage and placement under a survey's winds, against loops over its periods."""

import itertools
import json
from dataclasses import replace

import numpy as np
import pytest

import fastbilevel as fb
from fastbilevel.cli import main
from tests.support.surveys import simulate

CELLS = {"x": np.arange(-40.0, 41, 10), "y": np.arange(-40.0, 41, 10), "z": 1.0}
PLACES = {"near": (30, 20, 2), "beam": [(50, -50, 2), (50, 50, 2)]}


def read(series, **options):
    return fb.read_survey(*series.tables, gas="CH4", period="10min", **options)


@pytest.fixture(scope="module")
def series():
    return simulate(hours=8, swing=200, seed=3, rate=0)


@pytest.fixture(scope="module")
def survey(series):
    return read(series)


def by_period(survey, plumes):
    """The survey's own plumes, in the shape (period, sensor, cell)."""
    return np.asarray(plumes.values).reshape(len(survey.starts), len(survey.sensors), -1)


@pytest.mark.parametrize(("share", "detections"), [(0.1, 1), (0.3, 1), (0.2, 2)])
def test_coverage_is_the_least_rate_seen_in_a_share_of_the_periods(survey, share, detections):
    plumes = survey.plumes(**CELLS)
    rates = fb.coverage(plumes, 1e-4, share=share, detections=detections).ravel()
    values = by_period(survey, plumes)
    seen = np.isfinite(rates)

    def share_seen(factor):
        hits = factor * rates[seen] * values[:, :, seen] >= 1e-4
        return (hits.sum(axis=1) >= detections).mean(axis=0)

    assert seen.mean() > 0.5
    assert (share_seen(1.001) >= share).all()
    assert (share_seen(0.999) < share).all()


def test_a_survey_has_its_own_cells_and_limits(survey):
    part = survey.take(slice(6))
    limits = np.median(part.readings.thresholds.reshape(6, 8), axis=0)
    expected = fb.coverage(part.plumes(), limits, share=0.1)
    np.testing.assert_array_equal(fb.coverage(part), expected)


def test_the_chosen_places_are_the_best_under_the_surveys_winds(survey):
    plumes = survey.plumes(**CELLS)
    plan = fb.place_sensors(plumes, 3, threshold=1e-4, rate=0.05)
    seen = 0.05 * by_period(survey, plumes) >= 1e-4
    covers = {c: seen[:, c].any(axis=1).mean() for c in itertools.combinations(range(8), 3)}
    best = max(covers, key=covers.get)
    assert sorted(plan.sensors) == [survey.sensors[k] for k in best]
    assert plan.covered == pytest.approx(covers[best])
    assert plan.covered < plan.coverable < 0.9


def test_some_periods_stand_for_a_long_survey():
    survey = read(simulate(hours=100, swing=200, rate=0))
    plumes = survey.plumes(**CELLS)
    plan = fb.place_sensors(plumes, 8, threshold=1e-4, rate=0.05)
    expected = (0.05 * by_period(survey, plumes) >= 1e-4).any(axis=1).mean()
    assert plan.covered == pytest.approx(expected, abs=0.02)
    assert "144 periods stand for the survey's 600" in plan.notes[0]


def test_new_places_count_as_sensors_there_would(series, survey):
    options = {"threshold": 1e-4, "rate": 0.05}
    plumes = survey.plumes(**CELLS)
    plan = fb.place_sensors(plumes, 3, places=PLACES, fixed=["S4", *PLACES], **options)
    moved = {"S0": PLACES["near"], "S1": PLACES["beam"], "S4": (-60, 0, 2)}
    readings = series.readings[["time", *moved]]
    built = read(replace(series, readings=readings, sensors=moved))
    assert plan.covered == pytest.approx(
        fb.place_sensors(built.plumes(**CELLS), 3, **options).covered
    )


def test_with_flows_every_sensor_that_has_a_plume_is_a_candidate(series):
    names = [*series.sensors["sensor"], "new"]
    values = np.zeros((2, 9, 4))
    values[0, 8] = values[1, 2, :1] = 1.0
    flows = {
        direction: (fb.Plumes(each, sensors=names), 3)
        for direction, each in zip((0, 300), values, strict=True)
    }
    survey = read(series, flows=flows, within=30)
    from_north = np.mean(np.abs(survey.weather["wind_from"] - 300) > 30)
    plan = fb.place_sensors(survey, 1, threshold=0.1, rate=1)
    assert plan.sensors == ("new",)
    assert plan.covered == pytest.approx(from_north)
    assert np.isfinite(fb.coverage(survey, 0.1, share=0.01)).tolist() == [True, False, False, False]


def test_the_command_takes_a_survey_and_draws_the_plan(series, tmp_path, capsys):
    paths = [str(tmp_path / f"{name}.csv") for name in ("readings", "weather", "sensors", "places")]
    places = series.sensors[:2].assign(sensor=["A", "B"], x=[10, 20])
    for table, path in zip([*series.tables, places], paths, strict=True):
        table.to_csv(path, index=False)
    words = ["place", paths[0], "--weather", paths[1], "--sensors", paths[2], "--places", paths[3]]
    words += ["--gas", "CH4", "--period", "48min", "--count", "10", "--rate", "0.1", "--json"]
    assert main([*words, "--bounds", "x=-50..50", "--plot", str(tmp_path / "plan.png")]) == 0
    assert {"A", "B", "S0"} < set(json.loads(capsys.readouterr().out)["sensors"])
    assert (tmp_path / "plan.png").exists()


def test_options_of_the_wrong_kind_of_input_are_refused(survey):
    plain = np.ones((2, 3))
    for job, message in [
        (lambda: fb.coverage(plain), "give threshold"),
        (lambda: fb.coverage(plain, 1, share=0.5), "not a survey's plumes"),
        (lambda: fb.coverage(survey, share=10), "at most 1"),
        (lambda: fb.place_sensors(plain, 1, threshold=1, rate=1, places=PLACES), "with a survey"),
        (lambda: fb.place_sensors(survey, 1, rate=1, frequencies=[1]), "their own frequencies"),
    ]:
        with pytest.raises(fb.InputError, match=message):
            job()
