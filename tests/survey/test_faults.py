"""Sensors and vanes that fail are left out and named, and honest repeats are kept."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import fastbilevel as fb
from tests.support.datasets import data_file
from tests.support.surveys import PPM, simulate

NAMES = [f"S{k}" for k in range(8)]


@pytest.fixture
def series():
    return simulate(hours=8, swing=200, seed=3)


def read(series, **options):
    return fb.read_survey(*series.tables, **{"gas": "CH4", "period": "5min"} | options)


def doubted(series, match, **options):
    with pytest.warns(fb.InputWarning, match=match) as caught:
        survey = read(series, **options)
    assert [str(warning.message) for warning in caught] == list(survey.record.doubts)
    assert all(doubt in str(survey) for doubt in survey.record.doubts)
    return survey


def counts(survey):
    return dict(zip(survey.sensors, np.bincount(survey.sensor_index).tolist(), strict=True))


def with_values(series, values):
    return replace(series, readings=series.readings.assign(**dict(zip(NAMES, values.T))))  # noqa: B905


@pytest.mark.parametrize("decimals", [2, 3, 12])
@pytest.mark.parametrize("level", [0.0, 1.2, 2.0, 50.0])
@pytest.mark.parametrize("flat", [["S2"], ["S0", "S4", "S6"]])
def test_a_flat_sensor_is_as_if_it_were_not_there(series, flat, level, decimals):
    series = with_values(series, series.readings[NAMES].to_numpy().round(decimals))
    expected = read(series, sensor_names=[name for name in NAMES if name not in flat])
    series.readings[flat] = level
    survey = doubted(series, "sensor S. .* throughout")
    assert len(survey.record.doubts) == len(flat)
    assert survey.readings.sensors == expected.readings.sensors
    np.testing.assert_array_equal(survey.readings.values, expected.readings.values)


@pytest.mark.parametrize("step", [1e-9, 0.01, 0.1])
def test_a_sensor_that_freezes_in_a_plume_is_kept_until_then(series, step):
    series = with_values(series, step * (series.readings[NAMES].to_numpy() / step).round())
    series.readings.loc[200:, "S1"] = 7.3
    survey = doubted(series, "sensor S1 is frozen at one value from 2024-06-01 03:20 on")
    assert counts(survey) == dict.fromkeys(NAMES, 96) | {"S1": 40}


def test_a_sensor_that_freezes_again_and_again_loses_those_spells(series):
    for start in (50, 200, 400):
        series.readings.loc[start : start + 29, "S5"] = series.readings.loc[start, "S5"]
    assert counts(doubted(series, "S5 is frozen at one value in 3 spells"))["S5"] == 96 - 18


@pytest.mark.parametrize("dead", [["S1"], NAMES[:6]])
def test_zeros_are_faults_even_as_the_majority(series, dead):
    series.readings.loc[100:, dead] = 0.0
    survey = doubted(series, "far below clean air from 2024-06-01 01:40 on", units="ppm")
    assert counts(survey) == dict.fromkeys(NAMES, 96) | dict.fromkeys(dead, 20)


@pytest.mark.parametrize("count", [1, 2, 3])
def test_a_small_network_notices_a_sensor_that_sticks_low(count):
    series = simulate(hours=8, rate=0, count=count)
    series.readings.loc[100:, "S0"] = 1.0
    assert counts(doubted(series, "S0 is frozen", units="ppm"))["S0"] == 20


def test_zeros_are_faults_under_the_background_of_any_gas():
    series = simulate(hours=8, rate=0)
    series.readings.loc[100:, "S1"] = 0.0
    assert counts(doubted(series, "S1 reads far below", gas="NH3", units="ppb"))["S1"] == 20


@pytest.mark.parametrize("rate", [0, 0.3])
@pytest.mark.parametrize(("noise", "drift"), [(0.02, 0), (0.02, 0.05), (0.003, 0.02), (0.06, 0.1)])
@pytest.mark.parametrize("seed", range(3))
def test_coarse_rounding_is_no_fault(noise, drift, rate, seed):
    series = simulate(hours=24, rate=rate, noise=noise, drift=drift, shared=drift, seed=seed)
    survey = read(with_values(series, series.readings[NAMES].to_numpy().round(1)))
    assert survey.record.usable.all()
    assert survey.readings.noise.min() > 0.099 / 60**0.5 * PPM
    assert (survey.record.resolution > 0.099 / 5**0.5).all()
    assert (survey.record.resolution < 0.101).all()


@pytest.mark.parametrize("swing", [3, 90])
@pytest.mark.parametrize("kind", ["background", "offsets", "net", "clipped", "held"])
def test_honest_repeats_are_kept(kind, swing):
    series = simulate(hours=8, swing=swing, on=(2, 6), seed=4)
    noisy = series.readings[NAMES].to_numpy()
    values = {
        "background": 2 + series.plume,
        "offsets": series.background[0] + series.plume,
        "net": series.plume,
        "clipped": np.where(series.plume > 0.5, series.plume, 0),
        "held": noisy[::20].repeat(20, axis=0),
    }
    survey = read(with_values(series, values[kind]), units="ppm")
    assert survey.record.usable.all()
    assert not survey.record.doubts


def test_a_network_in_which_nothing_changes_is_doubted(series):
    series.readings[NAMES] = 2.0
    assert doubted(series, "no sensor's reading ever changes").record.usable.all()


@pytest.mark.parametrize("name", ["metec_2022", "ginninderra_2015", "barn_2021/spread"])
def test_real_campaigns_lose_nothing(name):
    tables = [data_file(name, f"{table}.csv") for table in ("readings", "weather", "sensors")]
    assert fb.read_survey(*tables, gas="CH4").record.doubts == ()


@pytest.mark.parametrize(("column", "name"), [("wind_from", "vane"), ("wind_speed", "anemometer")])
def test_the_periods_of_a_frozen_wind_are_left_out(series, column, name):
    series.weather.loc[100:199, column] = series.weather.loc[100, column]
    survey = doubted(series, f"{name} is frozen .* 2024-06-01 01:40 to 2024-06-01 03:19")
    assert survey.left_out == {"with a frozen wind": 20}


def test_a_vane_that_never_moves_is_doubted():
    series = simulate(hours=8, rate=0)
    series.weather["wind_from"] = 0.0
    doubted(series, "if the vane is frozen")
    series.weather["wind_speed"] = 3.0
    assert not read(series).record.doubts


def test_compass_points_and_calm_spells_are_no_frozen_vane():
    series = simulate(hours=24, swing=10, rate=0)
    series.weather.loc[100:199, ["wind_from", "wind_speed"]] = (0.0, 0.3)
    assert read(series).left_out == {"calm (under 1 m/s)": 20}
    series.weather["wind_from"] = 45 * (series.weather["wind_from"] / 45).round()
    series.weather["wind_speed"] = series.weather["wind_speed"].round()
    assert read(series).left_out == {"calm (under 1 m/s)": 20}


def test_a_listed_sensor_without_readings_is_named(series):
    doubted(replace(series, readings=series.readings.drop(columns="S3")), "no readings from S3")


def test_the_resolution_is_that_of_a_mean(series):
    assert not read(series).record.resolution.any()
    rounded = with_values(series, series.readings[NAMES].to_numpy().round(3))
    np.testing.assert_allclose(read(rounded).record.resolution, 0.001 / 5**0.5, rtol=0.02)


@pytest.mark.parametrize("form", ["number", "mapping", "series", "column"])
def test_a_given_background_is_believed(series, form):
    series = with_values(series, 2 + 0.5 + series.plume)
    if form == "column":
        survey = read(replace(series, readings=series.readings.assign(background=2)), units="ppm")
    else:
        levels = dict.fromkeys(NAMES, 2)
        given = {"number": 2, "mapping": levels, "series": pd.Series(levels)}
        survey = read(series, background=given[form])
    expected = 0.5 + series.plume.reshape(-1, 5, 8).mean(axis=1)
    np.testing.assert_allclose(survey.readings.values / PPM, expected.ravel())
    assert survey.record.background_given
    assert not read(series).record.background_given


def test_a_bad_background_is_refused_or_doubted(series):
    for background, message in [({"S0": 2}, "no level for S1"), ("2", "must be a number")]:
        with pytest.raises(fb.InputError, match=message):
            read(series, background=background)
    doubted(series, "given background is above nearly all readings", background=1900)


@pytest.mark.parametrize("period", ["1min", "5min"])
@pytest.mark.parametrize(("minute", "size"), [(300, 0.3), (402, -0.5), (133, 2.0)])
def test_a_step_in_one_sensor_is_a_new_offset(minute, size, period):
    series = simulate(hours=12, rate=0, noise=0.02, drift=0.03, seed=minute)
    series.readings.loc[minute:, "S7"] += size
    survey = doubted(series, "sensor S7 steps by .* taken as a new offset", period=period)
    readings = survey.readings
    assert len(survey.record.doubts) == 1
    assert set(readings.stations[readings.stepped]) == {7}
    minutes = (readings.times[readings.stepped] - readings.times[0]) / np.timedelta64(1, "m")
    assert np.abs(minutes - minute).max() <= 5
    assert np.abs(readings.values).max() / PPM < 0.12
    # The flag passes on to the sensor's next reading, where its own is dropped.
    assert readings.take(~readings.stepped).stepped.sum() == 1


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(("rate", "swing"), [(0.02, 3), (0.02, 30), (0.3, 3), (0.005, 10)])
def test_a_release_that_starts_is_no_step(rate, swing, seed):
    series = simulate(hours=12, on=(3, 8), rate=rate, swing=swing, noise=0.01, seed=seed)
    assert not read(series, period=None).readings.stepped.any()


def test_a_step_that_all_sensors_share_is_the_airs():
    series = simulate(hours=12, rate=0, noise=0.02)
    series.readings.loc[300:, NAMES] += 0.4
    assert not read(series).readings.stepped.any()


def test_readings_keep_the_background_that_was_taken_off(series):
    survey = read(series)
    readings = survey.readings.take(survey.sensor_index == 2)
    np.testing.assert_allclose(
        readings.values + readings.background, survey.record.values[:, 2] * PPM
    )
    assert readings.ambient == pytest.approx(1.9 * PPM)
    assert not readings.background_given
