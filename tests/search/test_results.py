"""Results as they print, pickle and turn into xarray."""

import copy
import pickle
import tracemalloc

import numpy as np
import pytest
import xarray

import fastbilevel as fb
from tests.support import scenes


def large(mesh):
    values = np.random.default_rng(0).lognormal(size=(6, 100, 200))
    y, x = np.arange(100.0), np.arange(200.0)
    if mesh:
        coords = {"x": np.tile(x, 100), "y": np.repeat(y, 200)}
        return fb.Plumes(values.reshape(6, -1), coords=coords, volumes=np.ones(20_000))
    return fb.Plumes(values, coords={"y": y, "x": x})


@pytest.mark.parametrize("mesh", [False, True])
@pytest.mark.parametrize("function", [fb.reconstruct, fb.sensor_influence])
def test_a_pickle_holds_the_answer_and_nothing_of_the_grids_size(function, mesh):
    plumes = large(mesh)
    mask = np.ones(plumes.grid.shape, bool)
    result = function(fb.PlumeIndex(plumes), plumes.values.reshape(6, -1)[:, 7], mask=mask)
    stored = pickle.dumps(result)
    assert len(stored) < 5000
    again = pickle.loads(pickle.dumps(pickle.loads(stored)))
    assert (again.to_dict(), repr(again)) == (result.to_dict(), repr(result))


def test_a_pickled_region_keeps_its_maps():
    plumes = large(mesh=False)
    region = fb.plausible_region(plumes, plumes.values[:, 5, 7], noise=0.05)
    expected = region.to_xarray()
    stored = pickle.dumps(region)
    assert len(stored) < plumes.values.nbytes / 2
    assert pickle.loads(stored).to_xarray().identical(expected)
    assert repr(pickle.loads(stored)) == repr(region)


def test_a_pickled_result_draws_its_curves_but_no_map(tmp_path):
    from matplotlib.figure import Figure

    best = fb.reconstruct(scenes.grid_plumes(), scenes.readings())
    again = pickle.loads(pickle.dumps(best))
    with pytest.raises(fb.InputError, match="was pickled"):
        fb.plot(again, path=tmp_path / "fit.png")
    ax = Figure().add_subplot()
    fb.plot(again, axes={"rate": ax})
    assert ax.lines
    assert copy.copy(best).problem is best.problem


@pytest.mark.parametrize("components", [None, ["day", "night"]])
def test_maps_in_xarray_are_those_of_the_file(tmp_path, components):
    values = scenes.grid_values()
    values = np.stack([values, values[::-1]], axis=1) if components else values
    coords = {"z": scenes.Z, "y": scenes.Y, "x": scenes.X}
    plumes = fb.Plumes(values, coords=coords, components=components, units="s/m3")
    readings = scenes.readings(units="g/m3")
    maps = fb.solve_follower(plumes, readings, ground=True).to_xarray()
    fb.solve_follower(plumes, readings, ground=True, out=tmp_path / "maps.nc")
    xarray.testing.assert_equal(maps, xarray.load_dataset(tmp_path / "maps.nc"))
    assert maps.rate.attrs["units"] == "g/s"
    maps.to_netcdf(tmp_path / "again.nc")


def test_a_region_in_xarray_has_the_coordinates_of_a_mesh(tmp_path):
    plumes = large(mesh=True)
    dataset = fb.plausible_region(plumes, plumes.values[:, 407], noise=0.05).to_xarray()
    likeliest = dataset.isel(cell=dataset.probability.argmax("cell"))
    assert (likeliest.x, likeliest.y, likeliest["mask"]) == (7, 2, True)
    dataset.to_netcdf(tmp_path / "region.nc")


def test_dask_maps_stay_lazy_in_xarray():
    import dask.array as da

    maps = fb.solve_follower(da.from_array(scenes.grid_values()), scenes.readings())
    assert isinstance(maps.to_xarray().misfit.data, da.Array)


def test_many_readings_print_as_a_screenful_of_the_greatest():
    plumes = np.random.default_rng(0).lognormal(size=(462, 3))
    lines = repr(fb.reconstruct(plumes, plumes[:, 1])).splitlines()
    assert len(lines) < 24
    assert any(line.startswith(f"{plumes[:, 1].argmax()} ") for line in lines)
    assert "and 446 lower readings" in lines[-1]


def test_the_memory_of_sensor_influence_grows_as_the_readings():
    plumes = np.random.default_rng(0).lognormal(size=(200, 4, 4))
    fb.reconstruct(plumes, plumes[:, 1, 2])
    tracemalloc.start()
    try:
        fb.reconstruct(plumes, plumes[:, 1, 2])
        one_search = tracemalloc.get_traced_memory()[1]
        fb.sensor_influence(plumes, plumes[:, 1, 2])
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak - one_search < 200 * 200 * 8 * 3  # a result for each sensor holds ten such tables
