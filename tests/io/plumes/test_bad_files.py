"""Files that are cut short, of another format, or pickled."""

import json
import pickle

import h5py
import numpy as np
import pytest
import pyvista as pv

import fastbilevel as fb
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
