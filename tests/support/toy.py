"""Small analytic plumes: the wind blows along x."""

import numpy as np

import fastbilevel as fb

SENSORS = np.array(
    [[10, -1, 0.5], [12, 1, 1], [9, 0.3, 2], [14, -2, 0.5], [11, 2.5, 1.5], [13, 0, 3]]
)


def values_at(x, y, z, sensors=SENSORS):
    values = []
    for east, north, height in sensors:
        spread = 0.3 + 0.15 * np.abs(east - x)
        vertical = sum(np.exp(-0.5 * ((z - h) / spread) ** 2) for h in (height, -height))
        values.append(
            (x < east) * vertical * np.exp(-0.5 * ((y - north) / spread) ** 2) / spread**2
        )
    return np.array(values)


def box_plumes(x=None, y=None, z=None, sensors=SENSORS, **options):
    x = np.linspace(-10, 8, 37) if x is None else x
    y = np.linspace(-5, 5, 21) if y is None else y
    z = np.linspace(0.25, 4.75, 10) if z is None else z
    values = values_at(*np.meshgrid(z, y, x, indexing="ij")[::-1], sensors)
    return fb.Plumes(values, coords={"z": z, "y": y, "x": x}, positions=sensors, **options)


def as_mesh(plumes, seed=0):
    """The same cells in a random order, and that order."""
    order = np.random.default_rng(seed).permutation(plumes.grid.size)
    axes = plumes.coords
    centres = np.meshgrid(*axes.values(), indexing="ij")
    volumes = np.einsum("k,j,i->kji", *(np.gradient(axis) for axis in axes.values()))
    coords = {name: values.ravel()[order] for name, values in zip(axes, centres, strict=True)}
    values = plumes.values.reshape(len(plumes.values), -1)[:, order]
    return fb.Plumes(values, coords=coords, volumes=volumes.ravel()[order]), order


READINGS = 2.0 * values_at(2.0, 0.5, 0.75)
