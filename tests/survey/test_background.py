"""Backgrounds and noise, on simulated series whose truth is known."""

import numpy as np
import pytest

import fastbilevel as fb
from fastbilevel.survey.background import DRIFT_HOURS, estimate_background
from tests.support.surveys import PPM, simulate


def by_period(minutes):
    return minutes.reshape(-1, 5, minutes.shape[1]).mean(axis=1)


def estimated(series):
    values = by_period(series.readings.iloc[:, 1:].to_numpy())
    hours, wind_from = np.arange(len(values)) / 12, series.weather["wind_from"].to_numpy()[2::5]
    return values, estimate_background(values, hours, wind_from, np.zeros(len(values), bool))


CASES = {
    "no source": {"rate": 0},
    "drift far above the noise": {"rate": 0, "drift": 0.15, "noise": 0.01},
    "a source that never stops": {},
    "eight hours in a steady wind": {"on": (20, 28), "swing": 5},
    "a swinging regional background": {"shared": 0.3},
    "three hours of record": {"hours": 3},
    "one sensor": {"count": 1},
    "three sensors": {"count": 3},
    "thirty sensors": {"count": 30, "hours": 12},
}


@pytest.mark.parametrize("case", CASES.values(), ids=CASES)
def test_the_noise_describes_the_error_and_the_plume_is_kept(case):
    series = simulate(**case, seed=5)
    (values, background), plume = estimated(series), by_period(series.plume)
    errors = (values - plume - background.level) / background.sigma
    assert abs(errors.mean()) < 0.3
    assert 0.8 < errors.std() < 1.25
    assert np.mean(errors[plume < 0.005] > 3) < 0.02
    if (plume > 0.1).any():
        kept = (values - background.level)[plume > 0.1].sum() / plume[plume > 0.1].sum()
        assert kept == pytest.approx(1, abs=0.08)


def test_it_is_nearly_as_good_as_a_slow_mean_that_knows_which_air_is_clean():
    series = simulate(on=(20, 28), swing=5, seed=6)
    (values, background), truth = estimated(series), by_period(series.background)
    clean, reference = by_period(series.plume) < 0.005, np.empty(values.shape)
    for period, sensor in np.ndindex(values.shape):
        weights = np.exp(-np.abs(np.arange(len(values)) - period) / 6) * clean[:, sensor]
        reference[period, sensor] = weights @ values[:, sensor] / weights.sum()
    assert np.std(background.level - truth) < np.std(reference - truth)
    assert np.abs(background.level - reference).mean() < 0.02


def test_one_sensors_level_is_the_dense_least_squares_fit_to_its_clean_periods():
    values, background = estimated(simulate(hours=12, count=1, on=(4, 6), seed=1))
    clean, steps = background.clean[:, 0], np.diff(np.eye(len(values)), axis=0)
    matrix = np.diag(clean * 1.0) + (12 * DRIFT_HOURS) ** 2 * steps.T @ steps
    expected = np.linalg.solve(matrix, clean * values[:, 0])
    np.testing.assert_allclose(background.level[:, 0], expected, rtol=1e-9)


def test_white_noise_becomes_the_threshold_and_negative_readings_stay():
    survey = fb.read_survey(*simulate(rate=0, drift=0, shared=0).tables, gas="CH4", period="5min")
    readings = survey.readings
    assert np.median(readings.thresholds) / PPM == pytest.approx(3 * 0.05 / 5**0.5, rel=0.12)
    assert np.mean(readings.values < 0) == pytest.approx(0.5, abs=0.04)


def test_a_sensor_that_is_always_in_the_plume_takes_the_others_background():
    series = simulate(hours=4, rate=0)
    series.readings["S2"] += np.random.default_rng(0).lognormal(1.5, 0.8, 240)
    with pytest.warns(fb.InputWarning, match="never in clean air.*: S2$"):
        survey = fb.read_survey(*series.tables, gas="CH4", period="5min")
    own = survey.sensor_index == 2
    assert survey.readings.values[own].mean() / PPM == pytest.approx(np.exp(1.82), rel=0.15)
    offsets = np.delete(series.background, 2, axis=1).std(axis=1).mean()
    assert survey.readings.noise[own].mean() / PPM > offsets


def test_a_dead_spell_is_a_gap_and_not_the_background():
    series = simulate(hours=12, rate=0)
    series.readings.loc[100:219, "S1"] = 0.0
    with pytest.warns(fb.InputWarning, match="S1 reads far below clean air"):
        survey = fb.read_survey(*series.tables, gas="CH4", period="5min")
    assert np.bincount(survey.sensor_index)[:3].tolist() == [144, 120, 144]
    assert np.abs(survey.readings.values).max() / PPM < 0.2
    assert "left out: 120 samples far below clean air, as faults" in survey.notes


def test_non_detects_of_a_tracer_are_zero_under_their_limit():
    series = simulate(hours=12, seed=2)
    table = series.readings.copy()
    table[table.columns[1:]] = np.where(series.plume < 0.2, "<0.2", series.plume.astype(str))
    survey = fb.read_survey(table, *series.tables[1:], units="g/m3", period="5min")
    expected = by_period(np.where(series.plume < 0.2, 0, series.plume)).ravel()
    np.testing.assert_allclose(survey.readings.values, expected, atol=0.02)
    assert survey.readings.thresholds[expected == 0] == pytest.approx(0.2, abs=0.02)


def test_readings_without_any_noise_get_a_threshold():
    series = simulate(hours=12, noise=0, drift=0, shared=0, seed=2)
    readings = fb.read_survey(*series.tables, gas="CH4", period="5min").readings
    np.testing.assert_allclose(readings.values / PPM, by_period(series.plume).ravel(), atol=0.01)
    assert readings.thresholds.min() > 0
