"""Clocks and periods, against loops over the samples."""

import datetime as dt
import math
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import fastbilevel as fb
from tests.support.surveys import START, simulate


@pytest.fixture(scope="module")
def series():
    return simulate(hours=6, seed=3)


def read(series, readings=None, weather=None, **options):
    readings = series.readings if readings is None else readings
    weather = series.weather if weather is None else weather
    return fb.read_survey(
        readings, weather, series.sensors, gas="CH4", **{"period": "5min"} | options
    )


def test_means_and_the_scatter_match_a_loop_over_the_samples(series):
    rng = np.random.default_rng(0)
    seconds = np.arange(0, 6 * 3600, 10)
    angles, speeds = rng.normal(355, 15, len(seconds)) % 360, rng.uniform(1, 5, len(seconds))
    weather = pd.DataFrame({"time": START + pd.to_timedelta(seconds, "s"), "wind_from": angles})
    weather = weather.assign(wind_speed=speeds, sigma_theta=4.0).sample(frac=1, random_state=0)
    readings = series.readings.copy()
    readings.loc[[3, 4, 57], "S1"] = np.nan
    survey = read(series, readings, weather, period="10min")
    assert list(survey.starts) == [START + dt.timedelta(minutes=10 * k) for k in range(36)]
    for k, row in enumerate(survey.weather.itertuples()):
        inside = [i for i, second in enumerate(seconds) if 600 * k <= second < 600 * (k + 1)]
        east = sum(speeds[i] * math.sin(math.radians(angles[i])) for i in inside) / len(inside)
        north = sum(speeds[i] * math.cos(math.radians(angles[i])) for i in inside) / len(inside)
        assert row.wind_from == pytest.approx(math.degrees(math.atan2(east, north)) % 360)
        assert row.wind_speed == pytest.approx(np.mean(speeds[inside]))
        scatter = np.std([(angles[i] + 180) % 360 for i in inside])
        assert row.sigma_theta == pytest.approx(math.hypot(scatter, 4), rel=0.01)
        samples = [value for value in readings["S1"][10 * k : 10 * k + 10] if value == value]
        assert survey.record.values[k, 1] == pytest.approx(sum(samples) / len(samples))


@pytest.mark.parametrize(
    ("readings_step", "weather_step", "minutes"), [(1, 1, 2), (5, 1, 5), (1, 15, 15), (7, 1, 7)]
)
def test_the_period_suits_both_tables(series, readings_step, weather_step, minutes):
    survey = read(
        series, series.readings[::readings_step], series.weather[::weather_step], period=None
    )
    assert survey.period == dt.timedelta(minutes=minutes)


def test_wide_networks_get_longer_periods_and_short_records_shorter(series):
    wide = replace(series, sensors=series.sensors.assign(x=5 * series.sensors["x"]))
    assert read(wide, period=None).period == dt.timedelta(minutes=10)
    assert read(wide, series.readings[:50], period=None).period == dt.timedelta(minutes=3)


def test_hourly_weather_sets_the_periods_or_serves_several(series):
    weather = series.weather[23::30]
    assert read(series, weather=weather, period=None).starts[0] == START + dt.timedelta(minutes=23)
    survey = read(series, weather=weather, period="10min")
    np.testing.assert_allclose(survey.weather["wind_from"][:6], weather["wind_from"][:2].repeat(3))
    assert survey.left_out == {"without weather": 3}


def test_calm_periods_and_gaps_in_the_weather_are_left_out_and_counted(series):
    weather = series.weather.copy()
    weather.loc[10:24, "wind_speed"] = np.linspace(0.3, 0.4, 15)
    weather.loc[25:29, ["wind_from", "wind_speed"]] = (np.nan, 0.0)
    survey = read(series, weather=weather.drop(range(100, 110)))
    assert survey.left_out == {"calm (under 1 m/s)": 4, "without weather": 2}
    assert len(survey.readings) == 8 * (72 - 6)
    assert "left out: 4 calm (under 1 m/s), 2 without weather" in str(survey)
    assert read(series, weather=weather, calm=0.2).left_out == {"calm (under 0.2 m/s)": 1}


def test_tables_in_different_zones_are_joined(series):
    plain = read(series)
    utc = series.readings.assign(time=series.readings["time"].dt.tz_localize("UTC"))
    local = series.weather.assign(time=series.weather["time"] - dt.timedelta(hours=6))
    zoned = local.assign(time=local["time"].dt.strftime("%Y-%m-%dT%H:%M-06:00"))
    for survey in (read(series, utc, zoned), read(series, utc, local, timezone="America/Denver")):
        np.testing.assert_allclose(survey.readings.values, plain.readings.values)
        np.testing.assert_allclose(survey.weather["wind_from"], plain.weather["wind_from"])
        assert survey.starts[0] == START.tz_localize("UTC")
        assert len(survey.during([("2024-05-31T19:00-06:00", "2024-06-01T02:00Z")]).starts) == 12
    with pytest.warns(fb.InputWarning, match="weather state no zone.*timezone="):
        read(series, utc)


def test_the_hour_that_comes_twice_is_left_out(series):
    times = pd.date_range("2024-10-26 22:00", periods=360, freq="min", tz="UTC")
    local = times.tz_convert("Europe/Berlin").tz_localize(None)
    tables = series.readings.assign(time=local), series.weather.assign(time=times)
    survey = read(series, *tables, timezone="Europe/Berlin")
    assert len(survey.starts) == 48
    assert "left out: 960 samples in the hour that the clocks change" in survey.notes


def test_a_part_keeps_the_backgrounds_of_the_whole(series):
    survey = read(series)
    spans = [("2024-06-01T01:00", "2024-06-01 01:30"), (dt.datetime(2024, 6, 1, 5, 50), None)]
    part, periods = survey.during(spans), [*range(12, 18), 70, 71]
    assert list(part.starts) == list(survey.starts[periods]) == list(survey.take(periods).starts)
    rows = np.isin(survey.period_index, periods)
    np.testing.assert_array_equal(part.readings.values, survey.readings.values[rows])
    np.testing.assert_array_equal(part.readings.stations, survey.sensor_index[rows])
    np.testing.assert_array_equal(part.model.at([0, 0, 1]), survey.model.at([0, 0, 1])[rows])
    assert len(part.during([(None, "2024-06-01")]).starts) == 8
    assert list(read(series, window=("01:00", "01:30")).starts) == list(part.starts[:6])


@pytest.mark.parametrize(
    ("spans", "message"),
    [
        ([("2024-07-01", "2024-07-02")], "runs from 2024-06-01 00:00 to 2024-06-01 06:00"),
        ([("03:00", "02:00")], "does not end after it starts"),
        ([("1/6/2024", None)], "as 2024-02-01T12:30"),
        ([(3, 4)], "as 2024-02-01T12:30"),
        ([("2024-06-01T01:00Z", None)], "states none"),
        ("2024-06-01", "list of pairs"),
        ([], "no period lies"),
    ],
)
def test_bad_spans_are_refused(series, spans, message):
    with pytest.raises(fb.InputError, match=message):
        read(series).during(spans)
