"""Seeded random releases among the simulated cubes of data/array."""

import sys
from dataclasses import dataclass

import numpy as np

import fastbilevel as fb
from tests.support.datasets import data_path

PLUMES = data_path("array", "moditic_like.nc")
DETECTION_LIMIT = 1e-6  # the paper's threshold
RATES = (1e-4, 1e-2)  # m3/s, around the paper's 8.33e-4
NOISE = 0.3


@dataclass(frozen=True)
class Trial:
    """A point source in the flat `cell`, read by the sensors `rows`."""

    cell: int
    rate: float
    rows: np.ndarray
    readings: dict[str, float]


class Array:
    """The plumes, with each cell's centre and volume in flat order."""

    def __init__(self):
        if not PLUMES.exists():
            sys.exit("this study needs data/array")
        import xarray

        self.plumes = fb.open_plumes(PLUMES)
        self.values = np.maximum(self.plumes.values, 0).reshape(12, -1).astype(np.float64)
        with xarray.open_dataset(PLUMES) as file:
            dz, dy, dx = (np.diff(file[f"{axis}_bnds"].values).ravel() for axis in "zyx")
            centres = np.meshgrid(*(file[axis].values for axis in "zyx"), indexing="ij")
        self.centres = np.stack(centres[::-1], axis=-1).reshape(-1, 3)
        self.volumes = np.einsum("k,j,i->kji", dz, dy, dx).ravel()
        self.fluid = np.isfinite(self.values).all(axis=0)
        self.on_ground = self.centres[:, 2] == self.centres[0, 2]

    def trials(self, count, seed, *, sensors, ground, detecting, limit=DETECTION_LIMIT):
        """Sources uniform in space and in log rate, each with its own random sensors.

        A release is drawn again until at least `detecting` sensors reach the `limit`.
        """
        rng = np.random.default_rng([seed, sensors, ground, detecting])
        shares = np.cumsum(self.volumes * self.fluid * (self.on_ground | (not ground)))
        while count:
            cell = int(np.searchsorted(shares, rng.random() * shares[-1]))
            rate = float(np.exp(rng.uniform(*np.log(RATES))))
            rows = np.sort(rng.choice(12, sensors, replace=False))
            values = rate * self.values[rows, cell] * rng.lognormal(0, NOISE, sensors)
            if (values >= limit).sum() >= detecting:
                names = [self.plumes.sensors[row] for row in rows]
                yield Trial(cell, rate, rows, dict(zip(names, values.tolist(), strict=True)))
                count -= 1


def print_row(*cells):
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def print_header(*names):
    print_row(*names)
    print("|---" * len(names) + "|")
