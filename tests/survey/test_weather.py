"""The sun, the stability's uncertainty, and the state of the air in short periods."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import fastbilevel as fb
from fastbilevel.survey.layout import Origin
from fastbilevel.survey.weather import sun_heights
from tests.support.surveys import START, simulate


@pytest.fixture(scope="module")
def series():
    series = simulate(hours=6, swing=200, rate=0, seed=3)
    series.weather["wind_speed"] *= 2 / series.weather["wind_speed"].mean()
    return series


def read(series, options=None, **columns):
    series = replace(series, weather=series.weather.assign(**columns))
    return fb.read_survey(*series.tables, gas="CH4", **options or {"period": "5min"})


def strength(model):
    """The sum of all readings for a source on the ground in the middle."""
    return float(model.at([0, 0, 0.5]).sum())


@pytest.mark.parametrize(
    ("latitude", "time", "elevation"),
    [
        (0, "2024-11-03 08:00", 32.77),
        (40, "2024-02-12 16:00", 15.01),
        (52, "2024-10-20 07:30", 7.13),
    ],
)
def test_the_sun_stands_where_noaas_equations_put_it(latitude, time, elevation):
    found, _ = sun_heights(pd.DatetimeIndex([time], tz="UTC"), Origin(0, latitude), pd.DataFrame())
    assert found[0] == pytest.approx(elevation, abs=0.1)


def test_the_less_is_known_of_the_stability_the_wider_it_is_shifted(series):
    surveys = [
        read(series, L=1e6),
        read(series, stability="D"),
        read(series),
    ]
    assert [survey.record.stability_guessed for survey in surveys] == [False, False, True]
    widths = [np.log(strength(s.model_with(1)) / strength(s.model_with(-1))) for s in surveys]
    assert 0.05 < widths[0] < widths[1] < widths[2] / 1.5


def test_a_measured_vertical_turbulence_is_no_guess(series):
    survey = read(series, sigma_phi=6.0)
    assert not survey.record.stability_guessed
    assert 1.05 < strength(survey.model_with(1)) / strength(survey.model_with(-1)) < 1.5


def test_a_shift_of_a_stated_class_is_half_a_class(series):
    shifted = read(series, stability="D").take(slice(5, 20)).model_with(2)
    stated = read(series, stability="E").take(slice(5, 20)).model
    np.testing.assert_allclose(shifted.at([5, 9, 1]), stated.at([5, 9, 1]), rtol=1e-5)


@pytest.mark.parametrize("zone", ["+11:00", "-01:00"])
def test_day_and_night_lie_within_the_doubt_of_a_clock_without_a_zone(series, zone):
    unknown = read(series)
    times = series.readings["time"].dt.tz_localize("UTC").dt.tz_convert(zone)
    known = read(replace(series, readings=series.readings.assign(time=times)), time=times)
    assert strength(known.model) != pytest.approx(strength(unknown.model), rel=0.15)
    assert strength(unknown.model_with(-1.5)) < strength(known.model)
    assert strength(known.model) < strength(unknown.model_with(1.5))


def test_samples_and_a_loggers_means_give_one_speed(series):
    swinging = 270 + 35.0 * (-1) ** np.arange(360)
    survey = read(series, {"period": "10min"}, wind_from=swinging, wind_speed=3.0)
    np.testing.assert_allclose(survey.weather["wind_speed"], 3)


def test_a_short_period_has_its_own_wind_and_the_turbulence_of_five_minutes(series):
    inverse = np.random.default_rng(0).normal(0.05, 0.05, 360)
    weather = read(series, {"period": "1min"}, L=1 / inverse).weather
    np.testing.assert_allclose(weather["wind_from"], series.weather["wind_from"])
    np.testing.assert_allclose(weather["wind_speed"], series.weather["wind_speed"])
    expected = pd.Series(inverse).rolling(5, center=True, min_periods=1).mean()
    np.testing.assert_allclose(1 / weather["obukhov_length"], expected, rtol=0.14, atol=0.002)


def test_periods_of_seconds_take_the_wind_of_a_minute(series):
    rng = np.random.default_rng(0)
    times = pd.date_range(START, periods=600, freq="s")
    readings = pd.DataFrame({"time": times, "A (ppm)": rng.normal(2, 0.01, 600)})
    weather = pd.DataFrame({"time": times, "wind_from": rng.normal(90, 10, 600)})
    weather["wind_speed"] = rng.uniform(2, 4, 600)
    survey = fb.read_survey(readings, weather, {"A": (0, 0, 2)}, gas="CH4", period="4s")
    minute = weather[202 - 30 : 202 + 30]
    assert survey.weather["wind_speed"].iloc[50] == pytest.approx(minute["wind_speed"].mean())
    assert survey.weather["sigma_theta"].iloc[50] > 0.97 * minute["wind_from"].std()


def test_a_period_within_a_long_sample_of_wind_has_all_its_spread(series):
    coarse = replace(series, weather=series.weather[::30])
    short, long = (read(coarse, {"period": p}).weather["sigma_theta"] for p in ("1min", "30min"))
    np.testing.assert_allclose(short[::30], long, atol=1e-4)
