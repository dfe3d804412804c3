"""Simulated puffs over a plain, with a lognormal passage that is stepped by the second."""

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

import fastbilevel as fb
from tests.support.travel_times import SHARES

_PLACES = [(70, -12), (75, 10), (100, 0), (110, -25), (120, 22), (150, -8), (160, 14), (60, 0)]
SENSORS = dict(zip("ABCDEFGH", _PLACES, strict=True))
_SPREAD = 0.35  # of the log of the travel time


def _steady_and_median(x, y, speed):
    """Each of the shape (sensor, *x.shape)."""
    east, north = np.array(list(SENSORS.values()), float).T.reshape(2, -1, *[1] * np.ndim(x))
    along = (east - x).clip(1)
    width = 2 + 0.2 * along
    steady = (east > x) * np.exp(-(((north - y) / width) ** 2) / 2) / (speed * width**2)
    return steady, 2 + np.hypot(along, north - y) / speed


def plain_plumes(side=26):
    """On a square from x = 0 and y = -25 that is 50 m wide."""
    x = np.linspace(0, 50, side)
    y = np.linspace(-25, 25, side)
    steady, medians = _steady_and_median(*np.meshgrid(x, y), speed=2.0)
    factors = np.exp(_SPREAD * ndtri(SHARES)).astype(np.float32)
    return fb.Plumes(
        steady.astype(np.float32),
        sensors=list(SENSORS),
        coords={"y": y, "x": x},
        units="s m-3",
        positions=[(*place, 0) for place in SENSORS.values()],
        travel_times=medians[:, None].astype(np.float32) * factors[:, None, None],
    )


def plain_series(spells, *, record=400, step=10, noise=0.15, speed=2.1, seed=0):
    """Means in g/m3, for spells of (x, y, start, end, rate) in m, s and g/s."""
    seconds = np.arange(record) + 0.5
    readings = np.zeros((len(SENSORS), record))
    for x, y, start, end, rate in spells:
        steady, medians = _steady_and_median(x, y, speed)
        for sign, switched in ((1, start), (-1, end)):
            lags = (seconds - switched).clip(1e-9)
            readings += (
                sign * rate * steady[:, None] * ndtr(np.log(lags / medians[:, None]) / _SPREAD)
            )
    means = readings.reshape(len(SENSORS), -1, step).mean(axis=2).T.clip(0)
    means *= np.exp(noise * np.random.default_rng(seed).standard_normal(means.shape))
    series = pd.DataFrame(means, columns=list(SENSORS))
    series.insert(0, "time_s", np.arange(0, record, step))
    return series
