"""A simulated fan of beams from one point, none of them ever sure to be in clean air.

The plumes are Briggs's for open country, under a wind that turns from minute to minute. No library
code makes them.
"""

import numpy as np
import pandas as pd

from tests.support.surveys import PPM, START, wander

BEAMS = 7
_ALONG = (np.arange(200) + 0.5) / 200


def plume(source, x, y, z, wind_from, speed):
    """In ppm for 1 g/s, with the shape (minute, point). The air is of class C."""
    east, north = (-f(np.radians(wind_from))[:, None] for f in (np.sin, np.cos))
    along = (x - source[0]) * east + (y - source[1]) * north
    across = (y - source[1]) * east - (x - source[0]) * north
    reach = np.maximum(along, 0.1)
    wide = 0.11 * reach / np.sqrt(1 + 1e-4 * reach) + 0.5
    deep = 0.08 * reach / np.sqrt(1 + 2e-4 * reach) + 0.3
    vertical = sum(np.exp(-0.5 * ((z + sign * source[2]) / deep) ** 2) for sign in (-1, 1))
    shape = np.exp(-0.5 * (across / wide) ** 2) * vertical * (along > 0.1)
    return shape / (2 * np.pi * wide * deep * speed[:, None]) / PPM


def fan(count, seed, minutes=90):
    """Three tables, and a row (x, y, rate) for each of `count` sources, the greatest first."""
    rng = np.random.default_rng([count, seed])
    angles = np.radians(np.linspace(25, 155, BEAMS))
    ends = rng.uniform(80, 110, BEAMS)[:, None] * np.column_stack([np.cos(angles), np.sin(angles)])
    places = np.zeros((0, 2))
    while len(places) < count:
        place = rng.uniform((-40, 20), (40, 65))
        if (np.linalg.norm(places - place, axis=1) > 25).all():
            places = np.vstack([places, place])
    rates = np.sort(rng.uniform(0.25, 0.6, count))[::-1]
    turning = rng.choice([-1, 1]) * np.linspace(-60, 60, minutes)
    wind_from = rng.uniform(0, 360) + turning + wander(rng, minutes, 12.0, 4)
    speed = 3.5 * np.exp(wander(rng, minutes, 0.15, 20))
    gas = np.zeros((minutes, BEAMS))
    for place, rate in zip(places, rates, strict=True):
        for k, (x, y) in enumerate(ends):
            values = plume((*place, 0.5), x * _ALONG, y * _ALONG, 1.6, wind_from, speed)
            gas[:, k] += rate * values.mean(axis=1)
    gas *= rng.lognormal(-0.03, 0.25, gas.shape)
    background = 1.95 + rng.normal(0, 0.02, BEAMS) + wander(rng, (minutes, 1), 0.03, 120)
    names = [f"B{k}" for k in range(BEAMS)]
    times = pd.date_range(START + pd.Timedelta("11h"), periods=minutes, freq="min")
    readings = pd.DataFrame(background + gas + rng.normal(0, 0.02, gas.shape), columns=names)
    readings.insert(0, "time", times)
    weather = pd.DataFrame({"time": times, "wind_from": wind_from % 360, "wind_speed": speed})
    sensors = pd.DataFrame({"sensor": names, "x": 0.0, "y": 0.0, "z": 1.6})
    sensors[["x_end", "y_end"]] = ends
    sensors["z_end"] = 1.6
    return (readings, weather, sensors), np.column_stack([places, rates])
