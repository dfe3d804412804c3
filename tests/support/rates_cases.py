"""Simulated sources with several rates, for the benchmark and the miss-rate study."""

import numpy as np
from scipy.special import ndtr

import fastbilevel as fb
from tests.support.datasets import data_path

ARRAY = data_path("array")
WIND_SPEED = 0.6  # m/s, near the height of the buildings
WINDOW = 2.0  # s, both a release window and a sampling period
NOISE = 0.3
SOURCE, RATE = (-0.88, 0.0, 0.0), 8.33e-4


def time_windows(windows, seed=0):
    """Plumes (sensor, window, cell), readings and a threshold for a release that varies in time.

    The sensors A1 to A4 each average over `windows` + 1 periods. A window's share of the steady
    plume reaches a period by a travel time with a spread of 30%. The readings come from the cell
    at S2, with random rates and 30% noise. The cells are all the open ones, in the grid's order.
    """
    rng = np.random.default_rng(seed)
    plumes = fb.open_plumes(ARRAY / "moditic_like.nc")
    rows = [k for k, name in enumerate(plumes.sensors) if name.startswith("A")]
    steady = np.asarray(plumes.values)[rows]
    is_open = np.isfinite(steady[0])
    z, y, x = np.meshgrid(*(plumes.coords[axis] for axis in "zyx"), indexing="ij")
    centres = np.stack([x[is_open], y[is_open], z[is_open]], axis=1)

    distance = np.linalg.norm(plumes.positions[rows][:, None] - centres, axis=-1)
    travel = distance / WIND_SPEED / WINDOW + 1e-3
    values = np.zeros((len(rows), windows + 1, windows, len(centres)), np.float32)
    for lag in range(windows + 1):
        ends = (np.array([lag - 0.5, lag + 0.5])[:, None, None] - travel) / (0.3 * travel)
        share = ndtr(ends[1]) - ndtr(ends[0])
        for window in range(min(windows, windows + 1 - lag)):
            values[:, window + lag, window] = steady[:, is_open] * share
    values = values.reshape(-1, windows, len(centres))

    source = np.linalg.norm(centres - SOURCE, axis=1).argmin()
    rates = RATE * rng.lognormal(0.0, 1.0, windows)
    readings = values[:, :, source] @ rates * rng.lognormal(0.0, NOISE, len(values))
    return values, readings, 1e-3 * readings.max()


def random_matrices(components, seed=0, cells=20_000):
    """The same for unrelated entries over several decades, with readings that no cell explains."""
    rng = np.random.default_rng(seed)
    sensors = 2 * components + 4
    values = rng.lognormal(0.0, 2.0, (sensors, components, cells)).astype(np.float32)
    readings = rng.lognormal(0.0, 1.5, sensors)
    readings[0] = 0.0
    return values, readings, 1e-2 * readings.max()


def cases():
    """The generators by name; the one from CFD only where its data is at hand."""
    return {**({"time windows": time_windows} if ARRAY.exists() else {}), "random": random_matrices}
