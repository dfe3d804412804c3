"""The detection limit, against leaks that are added through another model and then searched for."""

import json
import pickle

import numpy as np
import pytest
from scipy.stats import norm

import fastbilevel as fb
from fastbilevel.sources.limits import _quantiles
from tests.support import added_leaks
from tests.support.added_leaks import SITES, fan, ring


@pytest.mark.filterwarnings("ignore::fastbilevel.errors.InputWarning")
@pytest.mark.parametrize(
    ("record_of", "trial", "options"),
    [
        (lambda seed: ring(2, seed), added_leaks.leak_at_the_limit, {}),
        (lambda seed: ring(6, seed), added_leaks.leak_at_the_limit, {"duration": "3h"}),
        (lambda seed: fan(seed, steady=True), added_leaks.leak_at_the_detectable_rate, {}),
    ],
    ids=["points", "brief", "beams"],
)
def test_leaks_at_the_limit_are_found_and_far_smaller_ones_are_not(record_of, trial, options):
    leaks = [leak for seed in range(5) if (leak := trial(record_of(seed), seed, **options))]
    assert len(leaks) >= 4
    assert sum(not leak.is_found() for leak in leaks) <= 1
    assert not all(leak.is_found(0.02) for leak in leaks)


@pytest.fixture(scope="module")
def record():
    record = ring(4, seed=0)
    record.weather["wind_from"] = 270 + 40 * np.sin(np.arange(240) / 6)
    return record


def test_the_limit_rises_with_the_probability_and_for_a_brief_leak(record):
    survey = record.survey()
    usual = fb.detection_limit(survey, SITES).rate
    assert list(usual.index) == list(SITES)
    assert (fb.detection_limit(survey, SITES, 0.5).rate < usual).all()
    assert (fb.detection_limit(survey, SITES, duration="1h").rate > usual).all()
    assert fb.find_emissions(survey, SITES).detectable_rate == pytest.approx(usual.max(), rel=1e-3)


def test_no_limit_is_claimed_for_a_leak_that_may_fall_in_a_calm(record):
    hour = record.weather.time.dt.hour
    weather = record.weather.assign(wind_speed=record.weather.wind_speed.mask(hour.isin([1, 2]), 0))
    survey = fb.read_survey(record.readings, weather, record.sensors, gas="CH4")
    limits = fb.detection_limit(survey, SITES, duration=3600)
    assert np.isinf(limits.rate).all()
    assert "none, at any rate" in str(limits)
    assert json.loads(json.dumps(limits.to_dict()))["rate"]["tank"] is None
    assert np.isfinite(fb.detection_limit(survey, SITES, duration="3h").rate).all()


def test_the_map_is_blind_downwind_and_draws(record, tmp_path):
    limits = pickle.loads(pickle.dumps(fb.detection_limit(record.survey())))
    rate = limits.rate
    assert np.isinf(rate.loc[-10:10, 100:]).all(axis=None)
    assert (rate.loc[-10:10, -10:10] < 0.1).all(axis=None)
    (mesh,) = fb.plot(limits, path=tmp_path / "map.png").axes[0].collections
    assert mesh.get_array().min() == rate.min(axis=None)


def test_a_quantile_of_a_mixture_counts_what_is_never_found():
    middles = np.array([[1.0] * 19 + [np.inf], [1.0] * 17 + [np.inf] * 3])
    found = _quantiles(middles, np.full(middles.shape, 0.5), 0.9)
    np.testing.assert_allclose(found, [norm(1, 0.5).ppf(0.9 / 0.95), np.inf], atol=1e-3)


@pytest.mark.parametrize(
    "options",
    [
        *({"probability": value} for value in (0, 1, 90, -0.1, np.nan, "often", None)),
        *({"duration": value} for value in (0, "-1h", "soon", "1s", "2D", "MS")),
    ],
)
def test_bad_options_are_refused(options, record):
    with pytest.raises(fb.InputError, match=next(iter(options))):
        fb.detection_limit(record.survey(), SITES, **options)


def test_only_a_survey_has_a_limit():
    with pytest.raises(fb.InputError, match="takes a survey"):
        fb.detection_limit(np.ones((3, 4)))
