"""Files that are cut short, of another format, or pickled."""

import errno
import gzip
import json
import pickle
import sys

import h5py
import numpy as np
import pytest
import pyvista as pv

import fastbilevel as fb
from fastbilevel.cli import main
from fastbilevel.extras import MissingExtraError
from fastbilevel.io.plumes.fields import MOST_SENSORS
from tests.support.samples import VALUES, X, Y, Z, dataset, written


def hdf5(path):
    with h5py.File(path, "w") as file:
        file["chi"] = VALUES


def vtk(path, cast="copy", **settings):
    mesh = pv.RectilinearGrid(X, Y, Z)
    for n, values in enumerate(VALUES):
        mesh.point_data[f"chi_{n}"] = values.ravel()
    getattr(mesh, cast)().save(path, **settings)


WRITERS = {
    "a.nc": lambda path: written(dataset(), path),
    "classic.nc": lambda path: written(dataset(), path, format="NETCDF3_CLASSIC"),
    "record.nc": lambda path: written(
        dataset(), path, format="NETCDF3_64BIT", unlimited_dims=["sensor"]
    ),
    "cdf5.nc": lambda path: written(dataset(), path, format="NETCDF3_64BIT_DATA", engine="netcdf4"),
    "a.h5": hdf5,
    "a.npy": lambda path: np.save(path, VALUES),
    "a.npz": lambda path: np.savez(path, chi=VALUES),
    "a.vtr": vtk,
    "a.vtu": lambda path: vtk(path, "cast_to_unstructured_grid"),
    "a.vtk": vtk,
    "text.vtk": lambda path: vtk(path, binary=False),
    "cells.vtk": lambda path: vtk(path, "cast_to_unstructured_grid"),
}


def assert_refused(path, capfd, words=""):
    with pytest.raises(fb.InputError) as caught:
        fb.open_plumes(path)
    assert path.name in str(caught.value)
    assert words in str(caught.value)
    assert "\n" not in str(caught.value)
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize("name", WRITERS)
def test_cut_short(tmp_path, capfd, name):
    WRITERS[name](tmp_path / name)
    content = (tmp_path / name).read_bytes()
    for size in [0, 3, 40, *(len(content) * n // 7 for n in range(1, 7)), len(content) - 40]:
        path = tmp_path / f"{size}-{name}"
        path.write_bytes(content[:size])
        assert_refused(path, capfd)


@pytest.mark.parametrize(
    "suffix", [".nc", ".h5", ".npy", ".npz", ".vtk", ".vtu", ".vtm", ".pvd", ".csv"]
)
def test_another_format(tmp_path, capfd, suffix):
    (tmp_path / f"a{suffix}").write_text("sensor,value\nA1,2\n")
    assert_refused(tmp_path / f"a{suffix}", capfd)


def fortran(order, size):
    records = (b"GDAS" + bytes(28), bytes(32))
    return b"".join(
        len(r).to_bytes(size, order) + r + len(r).to_bytes(size, order) for r in records
    )


SRS = b'45.00 -75.00 20240430 12 20240501 12 1.0E+15 48 3 3 0.50 0.50 "AAA01"\n 45 285 1 1E-03\n'


@pytest.mark.parametrize(
    ("name", "content", "words"),
    [
        ("cdump", fortran("big", 4), "con2cdf4"),
        ("grid_time_20200101000000_001", fortran("little", 4), "IOUT = 9"),
        ("old.nc", fortran("little", 8), "Fortran binary"),
        ("a.srs.gz", gzip.compress(SRS), "SRS text"),
        ("a.txt", SRS, "SRS text"),
        ("a.srm", SRS.replace(b" ", b"\t").replace(b'"', b""), "SRS text"),
        ("a.grb2", b"GRIB\0\0\0\2" + bytes(20), "GRIB: convert"),
        ("Fields_grid1.txt", b"NAME III (version 7.2)\nRun name: a\n", "NAME's text"),
    ],
)
def test_formats_that_are_not_read_are_named(tmp_path, capfd, name, content, words):
    (tmp_path / name).write_bytes(content)
    assert_refused(tmp_path / name, capfd, words)
    assert main(["inspect", str(tmp_path / name)]) == 2
    assert words in capfd.readouterr().err


def test_the_folder_of_a_binary_flexpart_run(tmp_path, capfd):
    (tmp_path / "header").write_bytes(fortran("little", 4))
    assert_refused(tmp_path, capfd, "Fortran binary")


@pytest.mark.parametrize("direct", [True, False])
def test_a_library_that_fails_to_load_is_not_blamed_on_the_file(tmp_path, monkeypatch, direct):
    path, library = written(dataset(), tmp_path / "a.nc"), "h5py" if direct else "helper"
    (tmp_path / library).mkdir()
    (tmp_path / library / "__init__.py").write_text("raise ValueError('dtype size changed')")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.delitem(sys.modules, library, raising=False)
    monkeypatch.setattr("xarray.open_dataset", lambda *_, **__: __import__(library))
    with pytest.raises(MissingExtraError, match=f"^{library} fails to load.*dtype size changed"):
        fb.open_plumes(path)


def test_a_netcdf_library_that_opens_nothing_is_not_blamed_on_the_file(tmp_path, monkeypatch):
    def fail(*_, **__):
        raise OSError(-101, "NetCDF: HDF error")

    path = written(dataset(), tmp_path / "a.nc")
    monkeypatch.setattr("xarray.open_dataset", fail)
    with pytest.raises(fb.InputError, match="damaged"):
        fb.open_plumes(path)
    monkeypatch.setattr("netCDF4.Dataset", fail)
    with pytest.raises(MissingExtraError, match="upgrade h5py netCDF4"):
        fb.open_plumes(path)


def test_a_full_temporary_folder_is_not_blamed_on_the_file(tmp_path, monkeypatch):
    def fail(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    np.savez_compressed(tmp_path / "a.npz", chi=VALUES)
    monkeypatch.setattr("fastbilevel.io.arrays.numpy_files.IN_MEMORY_BYTES", 0)
    monkeypatch.setattr("shutil.copyfileobj", fail)
    with pytest.raises(fb.InputError, match="set TMPDIR"):
        fb.open_plumes(tmp_path / "a.npz")


def test_the_content_counts_and_not_the_suffix(tmp_path):
    np.save(tmp_path / "a.npy", VALUES)
    np.testing.assert_array_equal(
        fb.open_plumes((tmp_path / "a.npy").rename(tmp_path / "a.nc")).values, VALUES
    )


def test_a_damaged_zarr_chunk(tmp_path, capfd):
    path = written(dataset().drop_vars("sensor"), tmp_path / "a.zarr", zarr_format=2)
    chunk = path / "chi" / "0.0.0.0"
    chunk.write_bytes(chunk.read_bytes()[:100])
    assert_refused(path, capfd, "damaged")


@pytest.mark.parametrize("version", [2, 3])
def test_a_missing_zarr_chunk(tmp_path, version):
    data = dataset().drop_vars("sensor").chunk(sensor=1)
    path = written(data, tmp_path / "a.zarr", zarr_format=version)
    (path / "chi" / ("2.0.0.0" if version == 2 else "c/2/0/0/0")).unlink()
    with pytest.warns(fb.InputWarning, match="lacks 1 of its 4 chunks"):
        fb.open_plumes(path)


def test_a_missing_block(tmp_path, capfd):
    blocks = [pv.ImageData(dimensions=(2, 2, 2), origin=(n, 0, 0)) for n in range(2)]
    for block in blocks:
        block.cell_data["chi"] = [1.0]
    pv.MultiBlock(blocks).save(tmp_path / "a.vtm")
    max((tmp_path / "a").iterdir()).unlink()
    assert_refused(tmp_path / "a.vtm", capfd)


@pytest.mark.parametrize(
    "values", [VALUES.astype(complex), np.array(["a", "b"]), np.empty((0, 3)), 1.0]
)
def test_arrays_that_are_no_plumes(tmp_path, capfd, values):
    np.save(tmp_path / "a.npy", values)
    assert_refused(tmp_path / "a.npy", capfd)


def test_no_such_file(tmp_path, capfd):
    assert_refused(tmp_path / "a*.nc", capfd, "there is no file")
    assert_refused(tmp_path, capfd, "no format")


class Recorder:
    """Notes in `loaded` that it was unpickled."""

    def __reduce__(self):
        return record, ()


loaded = []


def record():
    loaded.append(True)


def test_nothing_is_unpickled(tmp_path, capfd):
    objects = np.array([Recorder()] * 4)
    np.save(tmp_path / "a.npy", objects)
    np.savez(tmp_path / "values.npz", chi=objects)
    np.savez(tmp_path / "names.npz", chi=VALUES, sensors=objects)
    (tmp_path / "plain.npy").write_bytes(pickle.dumps(objects))
    store = written(dataset(), tmp_path / "a.zarr", zarr_format=2)
    described = json.loads((store / "chi" / ".zarray").read_text())
    (store / "chi" / ".zarray").write_text(json.dumps(described | {"compressor": {"id": "pickle"}}))
    (store / "chi" / "0.0.0.0").write_bytes(pickle.dumps(objects))
    for path in tmp_path.iterdir():
        assert_refused(path, capfd, "never loaded")
    np.savez(tmp_path / "beside.npz", chi=VALUES, notes=Recorder())
    np.testing.assert_array_equal(fb.open_plumes(tmp_path / "beside.npz").values, VALUES)
    assert not loaded


def test_too_many_sensors(tmp_path, capfd):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("chi", (10**9, 4), "f4", chunks=(1024, 4))
    assert_refused(tmp_path / "a.h5", capfd, f"limit of {MOST_SENSORS:,}")
    assert fb.open_plumes(tmp_path / "a.h5", sensor_axis=1).values.shape == (4, 10**9)
