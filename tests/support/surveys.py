"""Simulated surveys whose backgrounds, noise and plumes are known. No library code makes them."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.signal import lfilter

START = pd.Timestamp("2024-06-01")
SOURCE = (12.0, -8.0, 1.0)
PPM = 1e-6 * 16.043 * 101_325 / (8.314462618 * 288.15)  # g/m3 of methane in standard air


@dataclass
class Simulated:
    """Three tables, and by minute and sensor the true `background` and `plume` in ppm."""

    readings: pd.DataFrame
    weather: pd.DataFrame
    sensors: pd.DataFrame
    background: np.ndarray
    plume: np.ndarray

    @property
    def tables(self):
        return self.readings, self.weather, self.sensors


def wander(rng, shape, size, steps):
    """Red noise of standard deviation `size`, which forgets over so many `steps`."""
    keep = np.exp(-1 / steps)
    kicks = rng.normal(size=shape) * size * np.sqrt(1 - keep**2)
    kicks[0] = rng.normal(size=kicks[0].shape) * size
    return lfilter([1], [1, -keep], kicks, axis=0)


def simulate(
    hours=48, *, on=None, rate=0.3, swing=90.0, noise=0.05, drift=0.05, shared=0.05, count=8, seed=0
):
    """A ring of sensors round a source that is on during the hours `on`, or always.

    The wind wanders by `swing` degrees about the west. `noise` is that of one minute's reading.
    """
    rng, minutes = np.random.default_rng(seed), round(60 * hours)
    angles = 2 * np.pi * np.arange(count) / count
    x, y = 60 * np.cos(angles), 60 * np.sin(angles)
    wind_from = 270 + wander(rng, minutes, swing, 600) + wander(rng, minutes, 8.0, 3)
    speed = 3.0 * np.exp(wander(rng, minutes, 0.25, 300))
    east, north = (-f(np.radians(wind_from))[:, None] for f in (np.sin, np.cos))
    along = np.maximum((x - SOURCE[0]) * east + (y - SOURCE[1]) * north, 1e-3)
    across = (y - SOURCE[1]) * east - (x - SOURCE[0]) * north
    wide, deep = 0.17 * along, 0.06 * along
    shape = np.exp(-0.5 * (across / wide) ** 2 - 0.5 * (2.0 / deep) ** 2)
    plume = rate * shape / (np.pi * wide * deep * speed[:, None]) / PPM
    plume *= np.exp(0.3 * rng.normal(size=plume.shape) - 0.045)
    if on is not None:
        hour = np.arange(minutes) / 60
        plume *= ((on[0] <= hour) & (hour < on[1]))[:, None]
    background = 1.9 + rng.uniform(-0.2, 0.2, count) + wander(rng, plume.shape, drift, 600)
    background += wander(rng, (minutes, 1), shared, 200)
    names = [f"S{k}" for k in range(count)]
    times = pd.date_range(START, periods=minutes, freq="min")
    readings = pd.DataFrame(
        background + plume + noise * rng.normal(size=plume.shape), columns=names
    )
    readings.insert(0, "time", times)
    return Simulated(
        readings,
        pd.DataFrame({"time": times, "wind_from": wind_from % 360, "wind_speed": speed}),
        pd.DataFrame({"sensor": names, "x": x, "y": y, "z": 2.0}),
        background,
        plume,
    )
