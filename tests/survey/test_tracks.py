"""Sensors that move: each reading keeps its own place."""

import math

import numpy as np
import pandas as pd
import pytest

import fastbilevel as fb
from tests.support.surveys import PPM, START

SOURCE = (-30.0, 15.0, 2.0)


def laps(drone=False, seconds=1800):
    """Laps at 5 m/s round a source of 1 g/s, under a simulated Gaussian plume."""
    rng = np.random.default_rng(1)
    second = np.arange(seconds)
    wind_from = 250 + np.cumsum(rng.normal(0, 8, seconds // 60))
    angle = 5 * second / 70
    x = 70 * np.sin(angle)
    y = 70 * np.cos(angle)
    z = 2 + drone * second / seconds * 8
    turned = (x - SOURCE[0] + 1j * (y - SOURCE[1])) * np.exp(1j * np.radians(wind_from + 90))[
        second // 60
    ]
    along = np.maximum(turned.real, 1e-3)
    wide = 0.14 * along
    deep = 0.06 * along
    vertical = sum(np.exp(-0.5 * ((z + sign * SOURCE[2]) / deep) ** 2) for sign in (-1, 1))
    plume = np.exp(-0.5 * (turned.imag / wide) ** 2) * vertical / (2 * np.pi * wide * deep * 4)
    ppm = 2 + rng.normal(0, 0.02, seconds) + plume / PPM * rng.lognormal(-0.08, 0.4, seconds)
    times = START + pd.to_timedelta(second, "s")
    readings = pd.DataFrame(
        {"time": times, "sensor": "car", "x": x, "y": y, "z": z, "ch4_ppm": ppm}
    )
    weather = pd.DataFrame({"time": times[::60], "wind_from": wind_from % 360})
    return readings, weather.assign(wind_speed=rng.normal(4, 0.1, len(weather)))


def read(readings, weather, sensors=None, **options):
    return fb.read_survey(readings, weather, sensors, gas="CH4", **options)


def in_degrees(readings):
    # On WGS 84 at 45 degrees north, a degree is 78,847 m east and 111,132 m north.
    degrees = {"longitude": 7 + readings["x"] / 78_847, "latitude": 45 + readings["y"] / 111_132}
    return readings.drop(columns=["x", "y"]).assign(**degrees)


@pytest.mark.parametrize("named", [True, False])
def test_each_reading_is_at_the_mean_of_its_samples_places(named):
    readings, weather = laps(drone=True)
    shuffled = readings.sample(frac=1, random_state=0)
    survey = read(shuffled if named else readings.drop(columns="sensor"), weather)
    assert survey.period == pd.Timedelta("2s")
    expected = readings[["x", "y", "z"]].to_numpy().reshape(-1, 2, 3).mean(axis=1)
    np.testing.assert_allclose(survey.readings.positions, expected, atol=1e-6)
    np.testing.assert_allclose(survey.weather["wind_from"], weather["wind_from"].repeat(30))
    air = survey.weather
    each = fb.surface_layer_plumes(
        expected[::9],
        wind_from=air[["wind_from"]].to_numpy()[::9],
        **{name: air[name].to_numpy()[::9] for name in air.columns[2:6]},
        **dict(zip("xyz", SOURCE, strict=True)),
    ).values.ravel()
    np.testing.assert_allclose(survey.model.at(SOURCE)[::9, 0], each, atol=0.02 * each.max())


@pytest.mark.parametrize(
    ("drone", "search"),
    [(False, fb.find_sources), (True, fb.find_sources), (False, fb.find_emissions)],
)
def test_a_car_or_a_drone_finds_the_source(drone, search):
    (source,) = search(read(*laps(drone))).sources
    assert math.dist([source.location[axis] for axis in "xy"], SOURCE[:2]) < 8
    assert 0.5 < source.rate < 2


def test_a_track_in_degrees_is_bridged_where_it_has_no_fix():
    readings, weather = laps()
    expected = read(readings, weather).readings.positions
    gps = in_degrees(readings)
    gps.loc[gps.index % 3 == 1, ["longitude", "latitude"]] = np.nan
    gps.loc[600:659, ["longitude", "latitude"]] = 0.0
    survey = read(gps, weather)
    assert "left out: 60 samples with no position" in survey.notes
    longitude, latitude = survey.layout.origin.to_degrees(*survey.readings.positions.T[:2])
    found = np.column_stack([(longitude - 7) * 78_847, (latitude - 45) * 111_132])
    np.testing.assert_allclose(found, np.delete(expected, np.s_[300:330], axis=0)[:, :2], atol=0.2)


def test_a_gps_that_wanders_is_no_track():
    readings, weather = laps()
    readings[["x", "y"]] = np.random.default_rng(0).normal([40, 10], 0.7, (1800, 2))
    readings["ch4_ppm"] = np.random.default_rng(0).normal(2, 0.02, 1800)
    survey = read(readings, weather)
    assert survey.period == pd.Timedelta("1min")
    np.testing.assert_allclose(survey.readings.positions, [[40, 10, 2]] * 30, atol=0.1)


def test_a_sensor_that_is_carried_to_a_new_place_has_both():
    readings, weather = laps()
    readings["x"] = np.interp(readings.index, [900, 950], [-50, 50])
    readings["y"] = 0.0
    readings["ch4_ppm"] = np.random.default_rng(0).normal(2, 0.02, 1800)
    survey = read(readings, weather, period="1min")
    assert survey.readings.positions[:, 0].tolist() == [-50] * 15 + [50] * 14


def test_listed_sensors_stand_beside_one_that_moves():
    readings, weather = laps()
    ppm = np.random.default_rng(0).normal(2, 0.02, 30)
    mast = pd.DataFrame({"time": weather["time"], "sensor": "mast", "ch4_ppm": ppm})
    survey = read(pd.concat([readings, mast]), weather, {"mast": (-90, 0, 3)})
    assert survey.sensors == ("mast", "car")
    assert survey.readings.positions[survey.sensor_index == 0].tolist() == [[-90, 0, 3]] * 30
    assert "moves" in str(survey)


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({"x": lambda t: t["x"].mask(t.index == 70, 900)}, {}, "car jumps by 968 m in 1 s at"),
        ({"z": lambda t: t["z"] + t.index / 5}, {}, "not above the sea"),
        ({}, {"period": "1min"}, "move too far in 1 min.*shorter period="),
    ],
)
def test_a_bad_track_is_refused(change, options, message):
    readings, weather = laps()
    with pytest.raises(fb.InputError, match=message):
        read(readings.assign(**change), weather, **options)


def test_the_picture_has_the_track():
    readings, weather = laps()
    track = fb.plot(read(readings, weather)).axes[-1].lines[0]
    np.testing.assert_allclose(track.get_xydata(), readings[["x", "y"]])
