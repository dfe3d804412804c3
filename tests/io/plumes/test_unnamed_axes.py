"""Files that do not name their axes: .npy, .npz, plain HDF5 and plain Zarr."""

import h5py
import numpy as np
import pytest
import zarr

import fastbilevel as fb
from tests.support.samples import SENSORS, VALUES, X, Y, Z, assert_is_sample

COORDS = {"x": X, "y": Y, "z": Z}


def npz(folder, arrays):
    np.savez(folder / "a.npz", **arrays)
    return folder / "a.npz"


def compressed_npz(folder, arrays):
    np.savez_compressed(folder / "a.npz", **arrays)
    return folder / "a.npz"


def hdf5(folder, arrays):
    with h5py.File(folder / "a.h5", "w") as file:
        for name, values in arrays.items():
            file[name] = values.astype("S") if values.dtype.kind == "U" else values
    return folder / "a.h5"


def plain_zarr(folder, arrays):
    root = zarr.create_group(folder / "a.zarr", zarr_format=2)
    for name, values in arrays.items():
        root.create_array(name, data=values)
    return folder / "a.zarr"


@pytest.fixture(params=[npz, compressed_npz, hdf5, plain_zarr])
def write(request, tmp_path):
    return lambda **arrays: request.param(tmp_path, arrays)


@pytest.mark.parametrize("order", [(0, 1, 2, 3), (3, 2, 1, 0), (0, 3, 2, 1), (1, 0, 3, 2)])
def test_lengths_tell_the_axes(write, order):
    path = write(data=VALUES.transpose(order), sensors=np.array(SENSORS), **COORDS)
    assert_is_sample(fb.open_plumes(path))


def test_an_array_for_each_sensor(write):
    fields = {f"chi_{name}": values for name, values in zip(SENSORS, VALUES, strict=True)}
    assert_is_sample(fb.open_plumes(write(**fields, p=VALUES[0], **COORDS)))


def test_coordinates_from_meshgrid(write):
    z, y, x = np.meshgrid(Z, Y, X, indexing="ij")
    assert_is_sample(fb.open_plumes(write(chi=np.moveaxis(VALUES, 0, -1), X=x, Y=y, Z=z)), None)


def test_a_list_of_points(write):
    z, y, x = (c.ravel() for c in np.meshgrid(Z, Y, X, indexing="ij"))
    assert_is_sample(fb.open_plumes(write(chi=VALUES.reshape(4, -1).T, x=x, y=y, z=z)), None)


def test_a_table_of_points(write):
    z, y, x = (c.ravel() for c in np.meshgrid(Z, Y, X, indexing="ij"))
    path = write(A=VALUES[:2].reshape(2, -1), centres=np.column_stack([x, y, z]))
    plumes = fb.open_plumes(path)
    assert plumes.values.shape == (2, 90)
    np.testing.assert_array_equal(plumes.coords["y"], y)


def test_faces_in_place_of_centres(write):
    plumes = fb.open_plumes(write(chi=VALUES[:2, 0], x=np.arange(7.0), y=np.arange(6.0)))
    assert plumes.grid.dims == ("y", "x")
    np.testing.assert_array_equal(plumes.coords["x"], np.arange(6) + 0.5)


def test_a_cube_needs_its_axes_named(write):
    path = write(chi=VALUES[:, :, :3, :3], x=X[:3], y=Y[:3], z=Z)
    with pytest.raises(fb.InputError, match="--axes sensor,z,y,x"):
        fb.open_plumes(path)
    plumes = fb.open_plumes(path, axes=["sensor", "x", "z", "y"])
    assert plumes.grid.location((2, 1, 0)) == {"x": X[2], "y": Y[0], "z": Z[1]}


def test_a_square_plan_below_z_is_read_with_a_warning(tmp_path):
    path = npz(tmp_path, {"chi": VALUES[..., :5], "x": X[:5], "y": Y, "z": Z})
    with pytest.warns(fb.InputWarning, match="usual order.*--axes sensor,z,y,x"):
        assert fb.open_plumes(path).grid.dims == ("z", "y", "x")


def test_coordinates_that_fit_no_axis(write):
    with pytest.raises(fb.InputError, match="do not fit"):
        fb.open_plumes(write(chi=VALUES, x=np.arange(11.0), y=Y, z=Z))


@pytest.mark.parametrize("dtype", ["f2", ">f4", "f8"])
@pytest.mark.parametrize("order", "CF")
def test_npy(tmp_path, dtype, order):
    stored = VALUES.astype(dtype, order=order)
    np.save(tmp_path / "x.npy", stored)
    plumes = fb.open_plumes(tmp_path / "x.npy", units="s m-3")
    np.testing.assert_array_equal(plumes.values, stored)
    assert (plumes.sensors, plumes.units, plumes.coords) == (None, "s m-3", {})


def test_npy_with_the_sensors_last(tmp_path):
    np.save(tmp_path / "a.npy", np.moveaxis(VALUES, 0, -1))
    for options in ({"sensor_axis": -1}, {"axes": ["z", "y", "x", "sensor"]}):
        np.testing.assert_array_equal(fb.open_plumes(tmp_path / "a.npy", **options).values, VALUES)


def test_a_bare_zarr_array(tmp_path):
    zarr.create_array(tmp_path / "a.zarr", data=VALUES, chunks=(1, 1, 5, 3), shards=(2, 3, 5, 6))
    np.testing.assert_array_equal(fb.open_plumes(tmp_path / "a.zarr").values, VALUES)


def test_hdf5_groups(tmp_path):
    arrays = {f"grid/{name}": c for name, c in COORDS.items()} | {"fields/chi": VALUES}
    arrays |= {"sensors/name": np.array(SENSORS), "sensors/x": X[:4], "sensors/y": Y[:4]}
    plumes = fb.open_plumes(hdf5(tmp_path, arrays))
    assert_is_sample(plumes)
    np.testing.assert_array_equal(plumes.positions[:, 1], Y[:4])


def test_hdf5_with_a_group_for_each_sensor(tmp_path):
    arrays = {}
    for name, values in zip(SENSORS, VALUES, strict=True):
        arrays |= {f"runs/{name}/{key}": a for key, a in {"chi": values, **COORDS}.items()}
    assert_is_sample(fb.open_plumes(hdf5(tmp_path, arrays)))
    with pytest.raises(fb.InputError, match="grids differ"):
        fb.open_plumes(hdf5(tmp_path, arrays | {"runs/B1/x": X + 1}))


@pytest.mark.parametrize("key", ["sensors", "sensor_names"])
@pytest.mark.parametrize("owner", ["/", "chi"])
def test_hdf5_names_in_an_attribute(tmp_path, owner, key):
    path = hdf5(tmp_path, {"chi": VALUES, **COORDS})
    with h5py.File(path, "a") as file:
        file[owner].attrs[key] = SENSORS
    assert_is_sample(fb.open_plumes(path))


def test_hdf5_axes_in_an_attribute(tmp_path):
    path = hdf5(tmp_path, {"chi": VALUES[:, :, :3, :3].T, "x": X[:3], "y": Y[:3], "z": Z})
    with h5py.File(path, "a") as file:
        file["chi"].attrs.update({"dims": "x, y, z, sensor", "_FillValue": h5py.Empty("f")})
    assert fb.open_plumes(path).grid.dims == ("x", "y", "z")


def test_names_that_do_not_fit_are_not_dropped(write):
    with pytest.raises(fb.InputError, match="lists 2 sensors, but the sensor axis has 4"):
        fb.open_plumes(write(chi=VALUES, sensors=np.array(SENSORS[:2]), **COORDS))


def test_npz_with_units_and_unnamed_arrays(tmp_path):
    np.savez(tmp_path / "a.npz", *VALUES, units="s m-3", **COORDS)
    plumes = fb.open_plumes(tmp_path / "a.npz")
    assert_is_sample(plumes, None)
    assert plumes.units == "s m-3"
    np.savez(tmp_path / "b.npz", *VALUES, sensors=SENSORS, **COORDS)
    assert_is_sample(fb.open_plumes(tmp_path / "b.npz"))


def test_hdf5_dimension_scales(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        chi = file.create_dataset("chi", data=VALUES[:, :, :3, :3].transpose(3, 0, 2, 1))
        chi.attrs["units"] = np.bytes_("s m-3")
        for axis, name in ((0, "x"), (2, "y"), (3, "z")):
            file.create_dataset(name, data=COORDS[name][:3]).make_scale(name)
            chi.dims[axis].attach_scale(file[name])
        file["names"] = SENSORS
    plumes = fb.open_plumes(tmp_path / "a.h5")
    assert (plumes.grid.dims, plumes.sensors, plumes.units) == (("x", "y", "z"), SENSORS, "s m-3")


def test_matlab_hdf5(tmp_path):
    with h5py.File(tmp_path / "a.mat", "w", userblock_size=512) as file:
        file["chi"] = VALUES.T
        for name, c in COORDS.items():
            file[name] = c[:, None]
        file["dt"] = [[0.1]]
    assert_is_sample(fb.open_plumes(tmp_path / "a.mat"), None)
