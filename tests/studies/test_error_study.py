import numpy as np
import pytest

import fastbilevel as fb
from bench.studies.error_study import mean_errors, releases
from tests.support.datasets import data_file


def test_the_linear_column_follows_from_the_proposition():
    pytest.importorskip("xarray")
    plumes = fb.open_plumes(data_file("array", "moditic_like.nc"))
    trials, errors = list(releases(0)), []
    for source, readings in trials:
        values = np.array([plumes.values[plumes.sensors.index(name)] for name in readings], float)
        with np.errstate(all="ignore"):
            fits = np.reshape(list(readings.values()), (4, 1, 1, 1)) / np.maximum(values, 0)
            alpha, beta = fits.sum(axis=0), (fits**2).sum(axis=0)
            objective = 4 - alpha**2 / beta + 0.01 * beta / alpha
            cell = np.unravel_index(np.nanargmin(objective), objective.shape)
        offsets = [plumes.coords[a][k] - source[a] for a, k in zip("xyz", cell[::-1], strict=True)]
        errors.append([*offsets, np.log10(beta[cell] / alpha[cell] / source["q"])])
    found = mean_errors(plumes, trials, weight="linear", penalty=0.01)
    assert len(trials) == 9
    np.testing.assert_allclose(found, np.abs(errors).mean(axis=0), rtol=1e-9)
