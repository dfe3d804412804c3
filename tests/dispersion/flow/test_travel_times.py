import pickle

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import linalg, stats

import fastbilevel as fb
from fastbilevel.inputs.lazy import LazyArray
from fastbilevel.inputs.plumes import TRAVEL_LEVELS
from fastbilevel.io.arrays import variables
from tests.support.datasets import data_file
from tests.support.travel_times import SHARES, shares_passed
from tests.support.winds import gusty_block, naive_matrix, wind_on

SENSORS = {"low": (1.3, 5.2, 0.2), "high": (6.1, 1.4, 3.3), "beam": (0.5, 6, 1, 7, 6, 1)}


@pytest.fixture(scope="module")
def plumes():
    return fb.adjoint_plumes(gusty_block(), SENSORS, travel_times=True)


def test_shares_pass_through_their_levels_and_rise_without_a_jump():
    times = np.cumsum(np.random.default_rng(0).uniform(0.5, 5, (TRAVEL_LEVELS, 20)), axis=0)
    np.testing.assert_allclose(shares_passed(times[:, 3], times[:, 3]), SHARES)
    shares = shares_passed(times, np.linspace(-1, 150, 30_001))
    assert not shares[0].any()
    np.testing.assert_allclose(shares[-1], 1)
    assert 0 <= np.diff(shares, axis=0).min() <= np.diff(shares, axis=0).max() < 0.02


def test_shares_of_equal_and_of_missing_times():
    np.testing.assert_array_equal(shares_passed(np.full(9, 5.0), [0, 4, 6, np.inf]), [0, 0, 1, 1])
    assert np.isnan(shares_passed(np.full(9, np.nan), [0, 4])).all()
    with pytest.raises(fb.InputError, match="9 levels"):
        shares_passed(np.ones(7), 1)


@pytest.mark.parametrize("diffusivity", [0.25, 1.0])
def test_travel_times_are_those_of_the_analytic_puff(diffusivity):
    """In a uniform wind they have the inverse Gaussian distribution, whatever the bearing."""
    edges = [np.linspace(-44, 8, 105), np.linspace(-9, 9, 19), np.linspace(0, 9, 10)]
    wind = wind_on(edges, 2.0, 0, 0, diffusivity)
    found = fb.adjoint_plumes(wind, [(0.25, 0.5, 0.5)], travel_times=True)
    for x, y in [(-9.75, 0.5), (-19.75, 2.5), (-34.75, 0.5)]:
        distance = np.hypot(x - 0.25, y - 0.5)
        shape = distance**2 / (2 * diffusivity)
        exact = stats.invgauss(distance / 2.0 / shape, scale=shape).ppf(SHARES)
        cell = wind.indexes["x"].get_loc(x), wind.indexes["y"].get_loc(y), 0
        np.testing.assert_allclose(found.travel_times[0, :, *cell], exact, rtol=0.06)


def test_travel_times_are_those_of_plain_stepping(plumes):
    wind = gusty_block()
    transport = fb.TransportOperator(wind)
    air = ~np.isnan(wind.u.values.ravel())
    widths = np.ix_(*(np.ptp(wind[f"{name}_bnds"].values, axis=1) for name in "xyz"))
    volumes = (widths[0] * widths[1] * widths[2]).ravel()[air]
    matrix = naive_matrix(wind)[np.ix_(air, air)]
    one_step = linalg.expm(-0.1 * matrix / volumes[:, None])
    weights = np.array([transport.point(place).ravel()[air] for place in SENSORS.values()])
    steady = np.linalg.inv(matrix)  # a column for each source
    whole = weights @ steady
    clear = whole > 1e-3 * whole.max(axis=1, keepdims=True)
    clear &= np.isclose(whole, plumes.values.reshape(3, -1)[:, air])
    times = plumes.travel_times.reshape(3, TRAVEL_LEVELS, -1)[:, :, air].transpose(1, 0, 2)
    errors = np.zeros(whole.shape)
    for step in range(1, 300):
        weights = weights @ one_step
        exact = 1 - weights @ steady / whole
        errors = np.maximum(errors, np.abs(shares_passed(times, 0.1 * step) - exact))
    assert clear.mean() > 0.3
    assert np.median(errors[clear]) < 0.02
    assert np.percentile(errors[clear], 99) < 0.06
    assert errors[clear].max() < 0.1  # at a plume's edge, where the scheme's shares also fall


def test_series_are_those_of_openfoam():
    with pytest.warns(fb.InputWarning, match="too coarse"):
        town = fb.adjoint_plumes(
            data_file("town", "case"), data_file("town", "sensors.csv"), travel_times=True
        )
    centres = np.column_stack([town.coords[name] for name in "xyz"])
    changes = [{60: 20, 90: -20}, {125: 2, 305: -2}, {40: 1, 130: 3, 220: -4}]
    errors = []
    for k, truth in pd.read_csv(data_file("town", "puffs/truth.csv")).iterrows():
        cell = np.linalg.norm(centres - [truth.x, truth.y, truth.z], axis=1).argmin()
        times = town.travel_times[:, :, cell].T
        seconds = np.arange(600) + 0.5
        ours = sum(rise * shares_passed(times, seconds - at) for at, rise in changes[k].items())
        ours = ours.reshape(60, 10, -1).mean(axis=1)
        theirs = pd.read_csv(data_file("town", f"puffs/{truth['name']}.csv"))[list(town.sensors)]
        errors.extend(np.abs(ours / ours.sum(axis=0) - theirs / theirs.sum()).sum())
    assert np.median(errors) < 0.1
    assert max(errors) < 0.25


@pytest.mark.filterwarnings("ignore:the grid is too coarse")
@pytest.mark.parametrize("monotone", [False, True])
def test_every_cell_of_air_has_rising_times_and_the_plumes_are_unchanged(monotone):
    wind = gusty_block(1)
    wind["diffusivity"] /= 100  # so that most cells are never seen, and some undershoot
    sensors = np.random.default_rng(0).uniform([0.5, 5, 0.5], [7, 6.5, 4], (9, 3))
    timed = fb.adjoint_plumes(wind, sensors, travel_times=True, monotone=monotone)
    steady = fb.adjoint_plumes(wind, sensors, monotone=monotone)
    np.testing.assert_array_equal(timed.values, steady.values)
    assert steady.travel_times is None
    air = ~np.isnan(wind.u.values)
    assert np.isnan(timed.travel_times[:, :, ~air]).all()
    times = timed.travel_times[:, :, air]
    assert 0 < times.min() <= times.max() < np.inf
    assert np.diff(times, axis=1).min() >= 0


@pytest.mark.parametrize("suffix", [".nc", ".npz"])
@pytest.mark.parametrize("lazy", [False, True])
def test_travel_times_are_saved_and_follow_a_selection(plumes, tmp_path, monkeypatch, suffix, lazy):
    path = tmp_path / f"plumes{suffix}"
    fb.save_plumes(plumes, path)
    if lazy:
        monkeypatch.setattr(variables, "IN_MEMORY_BYTES", 0)
    opened = fb.open_plumes(path)
    assert isinstance(opened.travel_times, LazyArray) or not lazy or suffix == ".npz"
    assert repr(opened) == repr(plumes)
    assert opened.coords.keys() == plumes.coords.keys()
    np.testing.assert_array_equal(opened.travel_times[...], plumes.travel_times)
    part = fb.open_plumes(path, select={"sensor": ["beam", "low"], "z": plumes.coords["z"][1]})
    np.testing.assert_array_equal(part.values[...], plumes.values[[2, 0]][..., 1:2])
    np.testing.assert_array_equal(part.travel_times[...], plumes.travel_times[[2, 0]][..., 1:2])
    assert fb.open_plumes(path, sum="z").travel_times is None
    fb.save_plumes(opened, tmp_path / "again.nc")
    again = fb.open_plumes(tmp_path / "again.nc")
    np.testing.assert_array_equal(again.travel_times[...], plumes.travel_times)


def test_travel_times_come_through_xarray_and_from_several_files(plumes, tmp_path):
    fb.save_plumes(plumes, tmp_path / "all.nc")
    with xr.open_dataset(tmp_path / "all.nc") as dataset:
        chosen = fb.open_plumes(dataset.sel(sensor=["high", "low"]))
        assert chosen.coords.keys() == plumes.coords.keys()
        np.testing.assert_array_equal(chosen.travel_times[...], plumes.travel_times[[1, 0]])
    for name in SENSORS:
        one = fb.open_plumes(tmp_path / "all.nc", select={"sensor": name})
        fb.save_plumes(one, tmp_path / f"{name}.nc")
    joined = fb.open_plumes([tmp_path / f"{name}.nc" for name in SENSORS])
    np.testing.assert_array_equal(joined.travel_times, plumes.travel_times)


def test_plumes_with_travel_times_serve_the_steady_search(plumes):
    readings = 3.0 * plumes.values[:, 1, 1, 0]
    steady = fb.Plumes(plumes.values, grid=plumes.grid)
    copied = pickle.loads(pickle.dumps(plumes))
    assert fb.reconstruct(copied, readings).index == fb.reconstruct(steady, readings).index


def test_travel_times_of_the_wrong_shape_are_refused():
    with pytest.raises(fb.InputError, match=r"here \(2, 9, 4\)"):
        fb.Plumes(np.ones((2, 4)), travel_times=np.ones((2, 7, 4)))
    with pytest.raises(fb.InputError, match="not both"):
        fb.Plumes(np.ones((2, 3, 4)), components=3, travel_times=np.ones((2, 9, 4)))
