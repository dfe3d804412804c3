"""Small plumes whose axes all differ in length, so that any mix-up of axes shows."""

import numpy as np
import xarray as xr

SENSORS = ("A1", "A2", "B1", "B2")
X = np.array([0.0, 1.0, 2.5, 4.5, 7.0, 10.0])
Y = np.array([-2.0, -1.0, 0.0, 1.5, 3.5])
Z = np.array([0.25, 1.0, 3.0])
VALUES = np.random.default_rng(5).uniform(0.1, 9.0, (4, 3, 5, 6)).astype(np.float32)
VALUES[:, 0, 1, 2] = np.nan
VALUES.flags.writeable = False
DIMS = ("sensor", "z", "y", "x")


def dataset():
    coords = {"sensor": list(SENSORS)}
    coords |= {name: (name, c, {"units": "m"}) for name, c in {"z": Z, "y": Y, "x": X}.items()}
    return xr.Dataset({"chi": (DIMS, VALUES.copy(), {"units": "s m-3"})}, coords)


def written(data, path, **settings):
    if path.suffix == ".zarr":
        data.to_zarr(path, consolidated=False, **settings)
    else:
        data.to_netcdf(path, **settings)
    return path


def assert_is_sample(plumes, sensors=SENSORS, tolerance=0.0):
    """Each value lies at its own x, y and z, in whatever order the cells come."""
    assert plumes.sensors == sensors
    grid = plumes.grid
    assert grid.size == VALUES[0].size
    index = []
    for role, centres in zip("zyx", (Z, Y, X), strict=True):
        places = np.broadcast_to(grid.spatial(role).values, grid.shape)
        index.append(np.abs(places[..., None] - centres).argmin(axis=-1))
        np.testing.assert_allclose(places, centres[index[-1]], atol=1e-6)
    expected = VALUES[(slice(None), *index)]
    np.testing.assert_allclose(np.asarray(plumes.values), expected, rtol=0, atol=tolerance)


def selected(plumes, ground=False, bounds=None):
    """The cells that a search would visit."""
    from fastbilevel.inputs.lazy import whole
    from fastbilevel.problem.selection import select

    shape = plumes.grid.shape
    allowed = select(plumes.grid, None, ground, bounds).allowed(whole(shape))
    return np.ones(shape, bool) if allowed is None else allowed
