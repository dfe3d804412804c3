"""Surveys that an earlier version pickled. A stored one would tie the test to one pandas."""

import pickle

import numpy as np

import fastbilevel as fb
from tests.support.surveys import simulate

LATER = ("spells", "background_given", "ambient")


def forget(thing, *names):
    for name in names:
        del vars(thing)[name]


def test_a_survey_without_the_later_fields_has_its_readings_and_plumes():
    survey = fb.read_survey(*simulate(hours=6, seed=3).tables, gas="CH4")
    values = survey.readings.values
    plumes = survey.model.at([[0, 0, 1]])
    forget(survey.readings, "background", *LATER)
    forget(survey.layout, "tracks")
    forget(survey.record, "doubts", "resolution", "observed", "positions", "flows", *LATER)

    opened, readings = pickle.loads(pickle.dumps((survey, survey.readings)))
    assert all(name in str(opened) for name in survey.sensors)
    np.testing.assert_array_equal(opened.readings.values, values)
    np.testing.assert_array_equal(readings.take(values > 0).values, values[values > 0])
    assert not opened.readings.background_given
    assert readings.background_given
    np.testing.assert_allclose(opened.model_with(1.0).at([[0, 0, 1]]), plumes, rtol=1e-5)


def test_the_observed_weather_is_found_under_its_earlier_module():
    survey = fb.read_survey(*simulate(hours=6, seed=3).tables, gas="CH4")
    today = b"cfastbilevel.survey.weather\n"
    stored = pickle.dumps(survey.record.observed.mast, protocol=2)
    assert today in stored
    earlier = stored.replace(today, b"cfastbilevel.survey.weather.turbulence\n")
    assert pickle.loads(earlier) == survey.record.observed.mast
