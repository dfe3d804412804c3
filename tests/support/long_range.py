"""Simulated releases over a continent, for plumes whose components are hours of release.

Each hour's puff drifts with a wind that meanders. Nature and the model have different errors in
that wind, so the model's cloud is displaced, as a weather model's is.
"""

from typing import NamedTuple

import numpy as np

LIMIT = 0.003  # of the greatest reading: smaller ones read 0


class Case(NamedTuple):
    """`plumes` is (reading, hour, place), and `truth` the mass of each hour at `place`."""

    plumes: np.ndarray
    readings: np.ndarray
    truth: np.ndarray
    place: int


def _wander(rng, hours, memory):
    """A complex series of unit variance that forgets in `memory` hours."""
    steps = rng.standard_normal((hours + 4 * memory, 2)) @ [1, 1j]
    kernel = np.exp(-np.arange(4 * memory) / memory)
    return np.convolve(steps, kernel / np.linalg.norm(kernel), "valid")[:hours]


def _plumes(wind, local, spread, stations, places, hours, opens, sampled):
    """Places are in km as complex numbers. `local` winds act on one hour's puff only."""
    ages = (np.arange(len(wind))[:, None] - np.arange(hours)).clip(0)
    path = np.cumsum(wind)
    centres = path[:, None] - path[:hours] + local[:hours] * ages
    widths = 10 + spread * ages
    out = np.zeros((len(stations), len(opens), hours, len(places)))
    for k, place in enumerate(places):
        gaps = np.abs(stations[:, None, None] - place - centres) / widths
        values = np.cumsum((ages > 0) * np.exp(-(gaps**2) / 2) / widths**2, axis=1)
        out[..., k] = (values[:, opens + sampled] - values[:, opens]) / sampled
    return out.reshape(-1, hours, len(places))


def profile(rng, hours, kind):
    """Of unit mass, in the second half of the time: one spell, a smooth peak, or two spells."""
    time = np.arange(hours)
    start = int(rng.integers(hours // 2, 2 * hours // 3))
    length = int(rng.integers(3, hours // 6))
    rates = 1.0 * ((time >= start) & (time < start + length))
    if kind == "peak":
        rates = np.exp(-(((time - start - length / 2) / (length / 2)) ** 2))
    if kind == "two":
        again = start + length + int(rng.integers(6, 12))
        rates += rng.uniform(0.5, 2) * ((time >= again) & (time < again + length // 2 + 2))
    return rates / rates.sum()


def continent(seed, kind="spell", *, stations=60, sampled=3, hours=120, places=(0j,), error=1.5):
    """The model's wind is off by `error` km/h, and one row in 20 of it by a factor of up to 1,000.

    Sampling starts late, so that the gas of the first hours has left unseen.
    """
    rng = np.random.default_rng(seed)
    total = hours + 40
    wind = 22 + 9 * _wander(rng, total, 24)
    where = rng.uniform(100, 1300, stations) + 1j * rng.normal(0, 350, stations)
    opens = np.arange(hours // 2, total - sampled, sampled)
    nature, model = (
        _plumes(
            wind + error * _wander(rng, total, 24),
            error / 2 * _wander(rng, total, 4),
            3 * np.exp(0.2 * rng.standard_normal()),
            where,
            places,
            hours,
            opens,
            sampled,
        )
        for _ in range(2)
    )
    truth = 100 * profile(rng, hours, kind)
    place = int(rng.integers(len(places)))
    readings = nature[..., place] @ truth * np.exp(0.5 * rng.standard_normal(len(nature)))
    readings[readings < LIMIT * readings.max()] = 0
    wild = rng.random(len(model)) < 0.05
    model[wild] *= 10 ** rng.uniform(-3, 3, (wild.sum(), 1, 1))
    return Case(model, readings, truth, place)
