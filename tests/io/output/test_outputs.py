"""The files that the library writes: plumes and maps."""

import sys
from importlib import resources

import netCDF4
import numpy as np
import pytest
import pyvista as pv
import xarray as xr

import fastbilevel as fb
from fastbilevel.inputs.lazy import LazyArray, whole
from fastbilevel.io.output.map_output import map_writer
from fastbilevel.io.output.netcdf_output import Field
from tests.support.datasets import data_file
from tests.support.samples import VALUES, X, Y, Z, dataset, written

NAMES = ("01", "NA", "Süd 1", "=1+1")
FIELDS = {"rate": Field("f8", {"units": "mg/s"}), "status": Field("u1")}
CENTRES = dict(zip("zyx", np.meshgrid(Z, Y, X, indexing="ij"), strict=True))


def from_file(folder):
    data = dataset().rename(x="lon", z="lev").expand_dims(time=[np.datetime64("2020-01-01", "ns")])
    data.lev.attrs["units"] = "hPa"
    data["lon_bnds"] = (("lon", "nv"), np.column_stack([X - 0.1, X + 0.2]))
    return fb.open_plumes(written(data, folder / "in.nc"), keep="time")


PLUMES = {
    "bare": lambda _: fb.Plumes(VALUES),
    "one value": lambda _: fb.Plumes(np.ones((1, 1)), sensors=["7"]),
    "named": lambda _: fb.Plumes(
        VALUES.astype("f8") / 3,
        sensors=NAMES,
        coords={"z": Z, "y": Y, "x": X},
        units="s m-3",
        positions=[[0, 1, np.nan]] * 4,
    ),
    "components": lambda _: fb.Plumes(VALUES, coords={"y": Y, "x": X}, components=["1", "b", "c"]),
    "one component": lambda _: fb.Plumes(VALUES[:, :1], components=1),
    "odd axes": lambda _: fb.Plumes(VALUES, coords={"wind_from": Z, "t": [*"abcde"], "x": X}),
    "one layer": lambda _: fb.Plumes(VALUES[:, :1], coords={"z": Z[:1], "y": Y, "x": X}),
    "curvilinear": lambda _: fb.Plumes(VALUES, coords=CENTRES, volumes=1 + CENTRES["x"]),
    "cells": lambda _: fb.Plumes(
        VALUES.reshape(4, -1), coords={name: c.ravel() for name, c in CENTRES.items()}
    ),
    "text": lambda _: fb.Plumes(VALUES[:, 0], coords={"site": [*"abcde"], "name": [*"uvwxyz"]}),
    "text per cell": lambda _: fb.Plumes(
        VALUES[:, 0, 0], coords={"y": X, "station id": [*"uvwxyz"], "release_x": X, "x": X}
    ),
    "dates": lambda _: fb.Plumes(
        VALUES,
        coords={
            "lag": np.arange(3).astype("m8[h]"),
            "time": np.datetime64("2020-01-01T00:00:00.000000001") + np.arange(5),
            "day": np.datetime64("2020-01-01") + np.arange(6),
        },
    ),
    "plain names": lambda _: fb.Plumes(
        VALUES[:, :2],
        coords={"roof": [True, False], "depth": np.arange(5), "volume": X},
        units="s m3 kg-1",
        molar_mass=16.04,
    ),
    "terrain": lambda _: fb.Plumes(VALUES[:, 0], coords={k: c[0] for k, c in CENTRES.items()}),
    "file": from_file,
    "mesh": lambda _: fb.open_plumes(data_file("array", "tiny", "binary"), up="y"),
}


@pytest.mark.parametrize("suffix", [".nc", ".npz"])
@pytest.mark.parametrize("kind", PLUMES)
def test_saved_plumes_come_back_whole(tmp_path, kind, suffix):
    plumes = PLUMES[kind](tmp_path)
    fb.save_plumes(plumes, tmp_path / f"a{suffix}")
    back = fb.open_plumes(tmp_path / f"a{suffix}")
    np.testing.assert_array_equal(back.values, plumes.values, strict=True)
    for name in ("sensors", "components", "units", "positions", "molar_mass"):
        np.testing.assert_equal(getattr(back, name), getattr(plumes, name), name)
    for name in ("shape", "dims", "volumes", "ground", "plan_areas"):
        np.testing.assert_equal(getattr(back.grid, name), getattr(plumes.grid, name), name)
    np.testing.assert_equal(
        *({name: vars(c) for name, c in p.grid.coordinates.items()} for p in (back, plumes))
    )
    assert [(n, c.dtype) for n, c in back.coords.items()] == [
        (n, c.dtype) for n, c in plumes.coords.items()
    ]
    assert back.grid.mesh == plumes.grid.mesh


def test_an_npz_that_numpy_saved_again_keeps_its_description(tmp_path):
    fb.save_plumes(PLUMES["file"](tmp_path), tmp_path / "a.npz")
    with np.load(tmp_path / "a.npz") as stored:
        np.savez_compressed(tmp_path / "b.npz", **stored)
    first, again = (fb.open_plumes(tmp_path / name) for name in ("a.npz", "b.npz"))
    assert (again.units, again.grid.dims) == (first.units, first.grid.dims)
    assert again.grid.coordinates["lev"].units == "hPa"


def test_the_demo_s_plumes_state_their_units():
    with resources.as_file(resources.files("fastbilevel") / "data" / "demo_plumes.npz") as path:
        plumes = fb.open_plumes(path)
    assert plumes.units == "s m-3"
    assert [plumes.grid.coordinates[name].units for name in "xyz"] == ["m"] * 3


def test_saved_netcdf_is_plain_cf(tmp_path):
    fb.save_plumes(PLUMES["named"](tmp_path), tmp_path / "a.nc")
    data = xr.load_dataset(tmp_path / "a.nc")
    assert data.attrs["fastbilevel_format"] == 1
    assert (
        data.plumes.sel(sensor="NA", x=X[2], y=Y[0], z=Z[1]) == np.float64(VALUES[1, 1, 0, 2]) / 3
    )


def test_a_newer_format_is_refused(tmp_path):
    fb.save_plumes(VALUES, tmp_path / "a.nc")
    with netCDF4.Dataset(tmp_path / "a.nc", "a") as file:
        file.fastbilevel_format = 2
    with pytest.raises(fb.InputError, match=r"format version 2.*upgrade"):
        fb.open_plumes(tmp_path / "a.nc")


@pytest.mark.parametrize("name", ["a.nc", "a.npz"])
def test_a_failed_save_leaves_the_old_file(tmp_path, name):
    class Failing(LazyArray):
        shape, dtype = VALUES.shape, VALUES.dtype

        def read(self, box):
            raise KeyboardInterrupt

    (tmp_path / name).write_text("old")
    with pytest.raises(KeyboardInterrupt):
        fb.save_plumes(Failing(), tmp_path / name)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]


def write_maps(path, grid, rate, sensors=NAMES):
    attrs = {"sensors": sensors, "ground": True, "threshold": np.array([1.0, 2]), "none": None}
    half, (first, *rest) = grid.shape[0] // 2, whole(grid.shape)
    with map_writer(path, grid, FIELDS, attrs) as write:
        for box in ((slice(half, first.stop), *rest), (slice(0, half), *rest)):
            write(box, {"rate": rate[box], "status": np.isnan(rate[box]).astype("u1")})
    return path


@pytest.mark.parametrize("name", ["a.nc", "a.zarr"])
@pytest.mark.parametrize(
    "kind", ["bare", "named", "odd axes", "dates", "curvilinear", "file", "mesh"]
)
def test_maps_open_in_xarray(tmp_path, kind, name):
    plumes = PLUMES[kind](tmp_path)
    maps = xr.load_dataset(write_maps(tmp_path / name, plumes.grid, plumes.values[0]))
    np.testing.assert_array_equal(maps.rate, plumes.values[0])
    np.testing.assert_array_equal(maps.status, np.isnan(plumes.values[0]).astype("u1"), strict=True)
    for coordinate, values in plumes.coords.items():
        np.testing.assert_array_equal(maps.rate[coordinate], values)
    assert (tuple(maps.attrs["sensors"]), maps.rate.units) == (NAMES, "mg/s")
    assert maps.attrs["fastbilevel_format"] == 1


@pytest.mark.parametrize(
    ("kind", "suffix"),
    [
        *[("named", suffix) for suffix in (".vtr", ".vts", ".vtu", ".vtk")],
        *[
            (kind, suffix)
            for kind in ("curvilinear", "cells", "mesh")
            for suffix in (".vtu", ".vtk")
        ],
    ],
)
def test_vtk_maps_put_each_value_at_its_place(tmp_path, kind, suffix):
    grid = PLUMES[kind](tmp_path).grid
    places = np.stack([np.broadcast_to(grid.coordinates[c].values, grid.shape) for c in "xyz"], -1)
    maps = pv.read(
        write_maps(tmp_path / f"a{suffix}", grid, np.arange(grid.size).reshape(grid.shape))
    )
    expected = places.reshape(-1, 3)[maps["rate"].astype(int)]
    if kind in ("named", "mesh"):
        np.testing.assert_array_equal(maps.find_containing_cell(expected), np.arange(grid.size))
    else:
        np.testing.assert_array_equal(maps.points, expected)
    assert tuple(maps.field_data["sensors"]) == NAMES
    assert maps.field_data["fastbilevel_format"] == 1


@pytest.mark.parametrize("name", ["a.nc", "a.zarr", "a.vtr"])
def test_maps_appear_whole_or_not_at_all(tmp_path, name):
    grid = fb.Plumes(VALUES).grid
    with pytest.raises(KeyboardInterrupt), map_writer(tmp_path / name, grid, FIELDS, {}):
        raise KeyboardInterrupt
    assert not list(tmp_path.iterdir())
    for _ in range(2):
        write_maps(tmp_path / name, grid, VALUES[0])
    assert [file.name for file in tmp_path.iterdir()] == [name]
    with pytest.raises(fb.InputError, match="holds maps"):
        fb.open_plumes(tmp_path / name)


@pytest.mark.parametrize(
    ("name", "kind", "message"),
    [
        ("a.txt", "bare", "must end in"),
        ("nowhere/a.nc", "bare", "cannot write"),
        ("folder.zarr", "bare", "is a folder"),
        ("a.vtr", "curvilinear", r"end the name in \.vtu"),
        ("a.vtu", "odd axes", r"end the name in \.nc"),
    ],
)
def test_maps_that_cannot_be_written(tmp_path, name, kind, message):
    written(dataset().drop_vars("sensor"), tmp_path / "folder.zarr")
    with pytest.raises(fb.InputError, match=message):
        write_maps(tmp_path / name, PLUMES[kind](tmp_path).grid, VALUES[0])


def test_npz_needs_no_extra(tmp_path, monkeypatch):
    plumes = PLUMES["mesh"](tmp_path)
    fb.save_plumes(plumes, tmp_path / "a.npz")
    fb.save_plumes(plumes, tmp_path / "a.nc")
    for module in ("xarray", "netCDF4", "h5py", "zarr", "pyvista"):
        monkeypatch.setitem(sys.modules, module, None)
    fb.save_plumes(fb.open_plumes(tmp_path / "a.npz"), tmp_path / "b.npz")
    np.testing.assert_array_equal(
        fb.open_plumes(tmp_path / "b.npz").grid.ground, plumes.grid.ground
    )
    with pytest.raises(ImportError, match=r"pip install.*\[io\]"):
        fb.open_plumes(tmp_path / "a.nc")
