"""Simulated plumes of a fence of sensors under three winds, on a plan of square cells."""

import numpy as np

import fastbilevel as fb

X, Y = np.arange(0.0, 60, 2), np.arange(-20.0, 21, 2)
POSTS = np.array([(80.0, y, 1.0) for y in np.linspace(-45, 45, 13)] * 3)
WINDS = np.repeat(np.radians([-18, 0, 18]), 13)
NAMES = [f"P{k}" for k in range(len(POSTS))]


def values_at(x, y, turn=0.0, widen=1.0):
    """Of shape (reading, *shape of x). The winds are turned by `turn` degrees."""
    shape = (-1,) + (1,) * np.ndim(x)
    east, north = POSTS[:, 0].reshape(shape) - x, POSTS[:, 1].reshape(shape) - y
    winds = (WINDS + np.radians(turn)).reshape(shape)
    cos, sin = np.cos(winds), np.sin(winds)
    spread = 0.12 * widen * (east * cos + north * sin)
    return np.exp(-0.5 * ((north * cos - east * sin) / spread) ** 2) / spread**2


def plumes(values=None, **options):
    values = values_at(*np.meshgrid(X, Y)) if values is None else values
    options = {"sensors": NAMES, "positions": POSTS, "coords": {"y": Y, "x": X}} | options
    return fb.Plumes(values, **options)


def readings(*sources, noise=0.0, seed=0):
    """Each source is (x, y, rate)."""
    total = sum(rate * values_at(x, y) for x, y, rate in sources)
    return total * np.random.default_rng(seed).lognormal(0, noise, len(POSTS))
