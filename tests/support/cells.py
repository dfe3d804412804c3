"""Seeded plumes and readings for the tests of the solvers."""

import numpy as np

import fastbilevel as fb
from tests.support.datasets import data_file


def awkward(seed, sensors, cells, dtype=np.float64):
    """Cells with zeros, subnormals, undershoot and near ties; readings with non-detects."""
    generator = np.random.default_rng(seed)
    readings = 10 ** generator.uniform(-1.5, generator.choice([0.5, 1.5, 4]), sensors)
    readings[1:][generator.random(sensors - 1) < 0.25] = 0
    spread = generator.choice([0.1, 0.5, 2, 8], cells)
    plumes = 10 ** (generator.normal(size=(sensors, cells)) * spread).clip(-30, 30)
    alike = generator.random(cells) < 0.3  # these fit well, so their minima lie close together
    plumes[:, alike] *= (readings + 0.3)[:, None]
    kind = generator.random(plumes.shape)
    plumes[kind < 0.08] = 0
    tiny = (kind > 0.08) & (kind < 0.11)
    plumes[tiny] = np.finfo(dtype).smallest_subnormal * generator.integers(1, 999, tiny.sum())
    plumes[(kind > 0.11) & (kind < 0.12)] = -1e-12
    return plumes.astype(dtype), readings


def smooth(seed, sensors, shape, dtype=np.float32, noise=0.3):
    """Bell-shaped plumes around a solid block, and noisy readings of a release at rate 2."""
    generator = np.random.default_rng(seed)
    axes = np.meshgrid(*(np.linspace(0, 1, length) for length in shape), indexing="ij", sparse=True)
    plumes = np.array(
        [
            np.exp(-sum((axis - generator.random()) ** 2 for axis in axes) / width)
            for width in generator.uniform(0.02, 0.3, sensors)
        ],
        dtype,
    )
    plumes[(slice(None), *(slice(n // 5, n // 3) for n in shape))] = np.nan
    source = tuple(int(generator.integers(n // 3, n)) for n in shape)
    readings = 2.0 * plumes[(slice(None), *source)] * generator.lognormal(0, noise, sensors)
    return plumes, readings


def cube_array(source="S1"):
    """The simulated cube array's twelve plumes, and their readings."""
    plumes = fb.open_plumes(data_file("array", "moditic_like.nc"))
    return np.asarray(plumes.values), fb.read_readings(
        data_file("array", f"readings_{source}.csv")
    ).values


def same_answer(first, second):
    keys = ("index", "rate", "misfit", "objective", "penalty")
    return [getattr(first, key) for key in keys] == [getattr(second, key) for key in keys]


def same_maps(first, second):
    return all(
        np.array_equal(np.asarray(getattr(first, key)), getattr(second, key), equal_nan=True)
        for key in ("rate", "misfit", "status")
    )
