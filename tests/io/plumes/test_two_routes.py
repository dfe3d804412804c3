"""A file and its xarray Dataset give the same plumes, and so do an array and its DataFrame."""

import pickle

import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import fastbilevel as fb
from tests.support.samples import VALUES, dataset, written

ROUTES = [
    xr.load_dataset,
    xr.open_dataset,
    lambda path: xr.open_dataset(path, chunks={}),
    lambda path: xr.load_dataset(path, decode_cf=False),
    lambda path: xr.open_dataset(path, chunks={}, mask_and_scale=False),
    lambda path: xr.load_dataset(path, decode_coords="all"),
]
TIMES = [
    ("f4", "days since 2020-01-01", 152 + np.arange(4) / 24),
    ("f4", "seconds since 1970-01-01", 1590969600 + np.arange(4) * 3600),
    ("f8", "days since 1900-01-01", 43981 + np.arange(4) / 24),
    ("i4", "minutes since 2020-06-01 02:00 +02:00", np.arange(4) * 60),
]


def random_file(path, rng):
    """Write plumes in a random encoding, and return them as (time, lev, lat, lon)."""

    def pick(*choices):
        return choices[rng.integers(len(choices))]

    dtype = np.dtype(pick("f4", "f8", "i2", "i4", "u1", "u2"))
    stored = rng.integers(1, 100, (4, 3, 5, 6)).astype(dtype)
    step = pick(1, np.float32(0.25), np.float64(1e-3))
    attrs = {"units": "s m-3"} | ({} if step == 1 else {"scale_factor": step})
    expected = stored * np.float64(step)
    default = netCDF4.default_fillvals[dtype.str[1:]]
    key, mark = pick(
        *[(key, mark) for key in ("_FillValue", "missing_value") for mark in (0, 120)],
        ("valid_max", 120),
        ("valid_range", 120),
        (None, default),
    )
    special = rng.random(stored.shape) < 0.2
    stored[special], expected[special] = mark, np.nan if mark else 0
    stated = {"valid_max": 100, "valid_range": [0, 100], "missing_value": mark}
    attrs |= {key: np.array(stated[key], dtype)} if key in stated else {}
    order = rng.permutation(4)
    with netCDF4.Dataset(path, "w") as file:
        for name, (kind, units, values) in {
            "time": pick(*TIMES),
            "lev": pick(("f4", "hectopascal", [800, 900, 1000]), ("i2", "m", [5, 20, 80])),
            "lat": (pick("f4", "f8"), "degrees_north", 50 + np.arange(5) / 10),
            "lon": (pick("f4", "i4"), "degrees_east", np.arange(6)),
        }.items():
            file.createDimension(name, len(values))
            file.createVariable(name, kind, name)[:] = values
            file[name].units = units
        file.createDimension("nv", 2)
        file.createVariable("edges", "f8", ("lon", "nv"))[:] = np.arange(6)[:, None] + [-0.5, 0.5]
        file["lon"].bounds = "edges"
        dims = [("time", "lev", "lat", "lon")[axis] for axis in order]
        fp = file.createVariable(
            "fp", dtype, dims, fill_value=mark if key == "_FillValue" else None
        )
        fp.set_auto_maskandscale(False)
        fp.setncatts(attrs)
        fp[:] = stored.transpose(order)
    return xr.DataArray(expected, dims=("time", "lev", "lat", "lon"))


@pytest.mark.parametrize("seed", range(40))
def test_a_file_and_its_dataset(tmp_path, seed):
    expected = random_file(tmp_path / "a.nc", np.random.default_rng(seed))
    plumes = fb.open_plumes(tmp_path / "a.nc", sensor_axis="time")
    np.testing.assert_allclose(plumes.values, expected.transpose("time", *plumes.grid.dims), 1e-6)
    assert plumes.sensors == tuple(f"2020-06-01T0{hour}:00:00" for hour in range(4))
    for route in ROUTES:
        with route(tmp_path / "a.nc") as data:
            other = fb.open_plumes(data, sensor_axis="time")
            np.testing.assert_allclose(np.asarray(other.values), plumes.values, 1e-6)
        assert (other.sensors, other.units) == (plumes.sensors, plumes.units)
        np.testing.assert_equal(
            *({n: vars(c) for n, c in p.grid.coordinates.items()} for p in (other, plumes))
        )


@pytest.mark.parametrize("array", [False, True])
def test_a_fill_value_of_zero_is_no_solid_cell(tmp_path, monkeypatch, array):
    data = dataset().fillna(1.0)
    data.chi[0, :, 1, 1] = 0
    loaded = xr.load_dataset(written(data, tmp_path / "a.nc", encoding={"chi": {"_FillValue": 0}}))
    loaded = loaded.chi if array else loaded
    assert fb.reconstruct(loaded, data.chi.values[:, 0, 1, 1], penalty=0).index == (0, 1, 1)
    monkeypatch.setattr("fastbilevel.io.arrays.variables.IN_MEMORY_BYTES", 0)
    large = pickle.loads(pickle.dumps(fb.open_plumes(loaded)))
    np.testing.assert_array_equal(large.values[...], data.chi)


def test_durations_keep_the_units_of_the_file(tmp_path):
    path = written(
        dataset().expand_dims(lag=np.array([0, 3600], "m8[s]")),
        tmp_path / "a.nc",
        encoding={"lag": {"units": "hours"}},
    )
    for route in (path, xr.load_dataset(path, decode_timedelta=True)):
        assert fb.open_plumes(route, keep="lag").grid.location((1, 0, 0, 0))["lag"] == 1


def test_a_range_that_arithmetic_has_outdated_warns():
    chi = dataset().chi.assign_attrs(valid_range=[0, 10])
    np.testing.assert_array_equal(fb.open_plumes(chi).values, VALUES)
    with pytest.warns(fb.InputWarning, match="outside its attribute valid_range"):
        fb.open_plumes((chi * 2).assign_attrs(chi.attrs))


def test_a_dataframe_keeps_its_names():
    values = [[0.9, 0.1, 0.2], [0.2, 0.8, 0.3], [0.05, 0.3, 0.7]]
    frame = pd.DataFrame(values, [*"ABC"], ["tank", "flare", "pump"])
    best = fb.reconstruct(frame, {"C": 0.5, "B": 2.0, "A": 9.0})
    assert (best.index, best.location) == ((0,), {"site": "tank"})
    assert best.rate == pytest.approx(10)
    assert fb.Plumes(frame).sensors == ("A", "B", "C")
    assert fb.reconstruct(pd.DataFrame(values), [9.0, 2.0, 0.5]).rate == best.rate
    with pytest.raises(fb.InputError, match="sensor holds no numbers"):
        fb.reconstruct(frame.reset_index(names="sensor"), [9.0, 2.0, 0.5])
