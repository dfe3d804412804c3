"""A small simulated release, on whatever cells a test likes."""

import numpy as np

import fastbilevel as fb

SENSORS = np.array(
    [(30, 0, 2), (35, 4, 2), (28, -3, 4), (38, 3, 1), (33, -5, 3), (20, 11, 2)], float
)
NAMES = ("A", "B", "C", "D", "E", "F")
SOURCE = {"x": 5.0, "y": 1.0, "z": 1.5}
X, Y, Z = np.arange(1.0, 40, 2), np.arange(-11.0, 12, 2), np.arange(0.5, 6)
# The faces of the one building, as (least, greatest) along x, y and z.
BUILDING = (14, 20), (-10, -6), (0, 3)


def plume_values(x, y, z):
    downwind = np.array([a - x for a in SENSORS[:, 0]])
    spread = 0.15 * np.abs(downwind) + 0.3
    offsets = np.array([(y - b) ** 2 + (z - c) ** 2 + 0 * x for _, b, c in SENSORS])
    return np.where(downwind > 0, np.exp(-offsets / (2 * spread**2)) / spread**2, 0.0)


def in_building(x, y, z):
    return np.all(
        [(low < v) & (v < high) for v, (low, high) in zip((x, y, z), BUILDING, strict=True)], axis=0
    )


def readings(**options):
    values = 3 * plume_values(*map(np.array, SOURCE.values())) * [1.1, 0.9, 1, 1.05, 1, 0]
    return fb.Readings(values, **{"sensors": NAMES, "positions": SENSORS, **options})


def centres():
    z, y, x = np.meshgrid(Z, Y, X, indexing="ij")
    return x, y, z


def grid_values():
    return np.where(in_building(*centres()), np.nan, plume_values(*centres()))


def grid_plumes(**options):
    return fb.Plumes(grid_values(), coords={"z": Z, "y": Y, "x": X}, **options)
