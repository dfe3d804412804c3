"""The plumes and readings that the speed benchmarks run on.

There are two families, both interpolated to a finer grid: the simulated cube array in data/array,
and analytic plumes of the same shape, whose tails fall through the subnormals to 0.
"""

import functools
from typing import NamedTuple

import numpy as np
from scipy import ndimage

import fastbilevel as fb
from tests.support.datasets import data_path

ARRAY = data_path("array")
FAMILIES = ("cubes", "analytic")
# Five times finer along each axis gives 17.9 million cells.
FINE = 5
# Where the threshold lies among the readings of four sensors; see `case`.
REGIMES = ("strong", "non-detect", "near", "faint")
_COARSE_SHAPE = (25, 53, 108)
_SOURCE_CELL = (0, 39, 15)
SOURCE_RATE = 8.33e-4
_NOISE = 0.3


class Case(NamedTuple):
    sensors: int
    readings: np.ndarray
    threshold: float | None


@functools.lru_cache(2)
def coarse_plumes(sensors, family="cubes"):
    """The array's 12 plumes; more are copies of them, mirrored and moved by some cells."""
    if family == "analytic":
        return _analytic(sensors)
    real = np.asarray(fb.open_plumes(ARRAY / "moditic_like.nc").values)
    solid = np.isnan(real[0])
    nearest = ndimage.distance_transform_edt(solid, return_distances=False, return_indices=True)
    generator = np.random.default_rng(1)
    plumes = list(real[:sensors])
    for k in range(len(real), sensors):
        filled = real[k % len(real)][tuple(nearest)][:, :: generator.choice((-1, 1))]
        shift = (0, generator.integers(-4, 5), generator.integers(-8, 9))
        plumes.append(
            np.where(solid, np.nan, ndimage.shift(filled, shift, order=0, mode="nearest"))
        )
    return np.array(plumes, np.float32)


def _analytic(sensors):
    generator = np.random.default_rng(1)
    z, y, x = np.ogrid[0:0.6:25j, -0.7:0.7:53j, -1.5:1.8:108j]
    plumes = []
    for x0, y0 in zip(
        generator.uniform(0, 1, sensors), generator.uniform(0, 0.6, sensors), strict=True
    ):
        spread = (0.02 + 0.08 * np.abs(x0 - x)) ** 2
        exponent = ((y - y0) ** 2 + (z - 0.03) ** 2) / (2 * spread) + 40 * np.maximum(x - x0, 0)
        plumes.append(np.exp(-exponent) / (np.pi * 0.6 * spread))
    return np.array(plumes, np.float32)


def _stretch(values, axis, length):
    at = np.linspace(0, values.shape[axis] - 1, length)
    below = np.minimum(at.astype(int), values.shape[axis] - 2)
    share = (at - below).astype(np.float32).reshape([-1] + [1] * (values.ndim - axis - 1))
    return values.take(below, axis) * (1 - share) + values.take(below + 1, axis) * share


def layers(sensors, factor=FINE, family="cubes"):
    """The shape at `factor` times the cells along each axis, and its (sensor, z, layer) pieces."""
    shape = tuple(round(length * factor) for length in _COARSE_SHAPE)

    def pieces():
        for sensor, plume in enumerate(coarse_plumes(sensors, family)):
            for z, layer in enumerate(_stretch(plume, 0, shape[0])):
                yield sensor, z, _stretch(_stretch(layer, 1, shape[2]), 0, shape[1])

    return (sensors, *shape), pieces()


def plumes(sensors, factor=FINE, family="cubes"):
    """Linearly interpolated float32 plumes of shape (sensor, z, y, x)."""
    return _interpolated(sensors, factor, family)  # one cache key, whichever defaults are used


@functools.lru_cache(1)
def _interpolated(sensors, factor, family):
    _interpolated.cache_clear()  # before the next are made: both may not fit in memory
    shape, pieces = layers(sensors, factor, family)
    values = np.empty(shape, np.float32)
    for sensor, z, layer in pieces:
        values[sensor, z] = layer
    return values


def _exact_readings(sensors, family):
    return SOURCE_RATE * np.maximum(coarse_plumes(sensors, family)[:, *_SOURCE_CELL], 0)


def case(name, family="cubes"):
    """Four sensors in a named regime of the threshold, or so many "noisy" or "censored" ones.

    Censored readings are noisy too, and the lower half of them are non-detects.
    """
    if name not in REGIMES:
        sensors = int(name.split()[0])
        noise = np.random.default_rng(3).lognormal(0, _NOISE, sensors)
        readings = _exact_readings(sensors, family) * noise
        if name.endswith("censored"):
            readings[readings < np.median(readings)] = 0.0
        return Case(sensors, readings, None)
    readings = _exact_readings(4, family).astype(float)
    if family == "cubes":
        readings = fb.read_readings(ARRAY / "readings_S1.csv").values[:4]
    least, second, _, greatest = np.sort(readings)
    threshold = {
        "strong": least / 100,
        "non-detect": np.sqrt(least * second) / 4,
        "near": greatest / 100,
        "faint": greatest / 3,
    }[name]
    return Case(4, readings, float(threshold))
