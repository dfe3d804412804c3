"""Files with named axes: NetCDF, Zarr and xarray objects."""

import itertools
import re

import netCDF4
import numpy as np
import pytest
import xarray as xr

import fastbilevel as fb
from fastbilevel.io.plumes.from_xarray import plumes_from_xarray
from tests.support.datasets import data_file
from tests.support.samples import (
    DIMS,
    SENSORS,
    VALUES,
    X,
    Y,
    Z,
    assert_is_sample,
    dataset,
    selected,
    written,
)

pytestmark = pytest.mark.filterwarnings("ignore:.*Zarr V3 specification")


@pytest.fixture
def reopened(tmp_path):
    count = itertools.count()
    return lambda data, **options: fb.open_plumes(
        written(data, tmp_path / f"{next(count)}.nc"), **options
    )


def with_times(data, count=3):
    times = np.datetime64("2020-01-01T00", "ns") + np.arange(count) * np.timedelta64(1, "h")
    return data.assign(chi=data.chi * xr.DataArray(np.arange(1.0, count + 1), {"time": times}))


@pytest.mark.parametrize(
    ("name", "settings"),
    [
        ("a.nc", {"format": "NETCDF4"}),
        ("a.nc", {"format": "NETCDF4_CLASSIC"}),
        ("a.nc", {"format": "NETCDF3_CLASSIC"}),
        ("a.nc", {"format": "NETCDF3_64BIT", "unlimited_dims": ["sensor"]}),
        ("a.nc", {"format": "NETCDF3_64BIT_DATA", "engine": "netcdf4"}),
        ("a.nc", {"group": "run/adjoint"}),
        ("no_suffix", {}),
        ("a [1] é.nc", {}),
        ("a.zarr", {"zarr_format": 2}),
        ("a.zarr", {"zarr_format": 3}),
        ("a.zarr", {"group": "run"}),
    ],
)
def test_containers(tmp_path, name, settings):
    plumes = fb.open_plumes(written(dataset(), tmp_path / name, **settings))
    assert_is_sample(plumes)
    assert (plumes.units, plumes.values.dtype) == ("s m-3", np.float32)


@pytest.mark.parametrize("order", list(itertools.permutations(DIMS)), ids="-".join)
def test_axes_in_any_order(reopened, order):
    assert_is_sample(reopened(dataset().transpose(*order)))


@pytest.mark.parametrize("name", ["receptor", "nstations", "Messstelle", "dim_0", "n", "id"])
@pytest.mark.parametrize("labelled", [True, False])
def test_sensor_axis_under_any_name(reopened, name, labelled):
    data = dataset().rename(sensor=name).transpose("z", name, "y", "x")
    plumes = reopened(data if labelled else data.drop_vars(name))
    assert_is_sample(plumes, SENSORS if labelled else None)


@pytest.mark.parametrize(
    "names",
    [
        ("X", "Y", "Z"),
        ("lon", "lat", "height"),
        ("longitude", "latitude", "altitude"),
        ("easting", "northing", "level"),
        ("xc", "yc", "zc"),
        ("x_m", "y_m", "z_m"),
        ("east", "north", "zlev"),
    ],
    ids="-".join,
)
def test_usual_coordinate_names(reopened, names):
    plumes = reopened(dataset().rename(dict(zip("xyz", names, strict=True))))
    assert_is_sample(plumes)
    assert tuple(plumes.grid.location((0, 0, 0))) == names


def test_roles_from_attributes(reopened):
    data = dataset().rename(x="a", y="b", z="c")
    data.a.attrs["axis"], data.b.attrs["standard_name"] = "X", "projection_y_coordinate"
    data.c.attrs["positive"] = "up"
    assert_is_sample(reopened(data))


def test_an_axis_in_metres_is_space_under_any_name(reopened):
    plumes = reopened(dataset().rename(sensor="who", x="downwind", z="hgt").drop_vars("who"))
    assert plumes.grid.dims == ("hgt", "y", "downwind")
    np.testing.assert_array_equal(plumes.values, VALUES)


@pytest.mark.parametrize("names", [("01", "NA", "1e5", "nan"), ("Süd", "北", "a b", "=1+1")])
@pytest.mark.parametrize("name", ["a.nc", "classic.nc", "a.zarr"])
def test_names_stay_text(tmp_path, names, name):
    settings = {"format": "NETCDF3_CLASSIC"} if name == "classic.nc" else {}
    path = written(dataset().assign_coords(sensor=list(names)), tmp_path / name, **settings)
    assert fb.open_plumes(path).sensors == names


def test_names_and_positions_beside_a_numbered_axis(reopened):
    data = dataset().assign_coords(sensor=[1, 2, 3, 4])
    assert reopened(data).sensors == ("1", "2", "3", "4")
    data["station_name"] = ("sensor", np.array([f"{name}  " for name in SENSORS], "S"))
    data["sensor_x"], data["sensor_y"] = ("sensor", X[:4]), ("sensor", Y[:4])
    plumes = reopened(data)
    assert_is_sample(plumes)
    np.testing.assert_array_equal(plumes.positions.T, [X[:4], Y[:4], [np.nan] * 4])


@pytest.mark.parametrize("pattern", ["{}", "chi_{}", "{}_adjoint", "C.{}"])
def test_a_variable_for_each_sensor_among_flow_fields(reopened, pattern):
    chi = dataset().chi
    data = xr.Dataset({pattern.format(name): chi.sel(sensor=name, drop=True) for name in SENSORS})
    data[pattern.format("B1")] = data[pattern.format("B1")].transpose("x", "z", "y")
    for name in ("u", "v", "p", "nut", "temperature", "mask"):
        data[name] = (DIMS[1:], np.ones(VALUES.shape[1:]))
    assert_is_sample(reopened(data))


def test_sensors_called_north_and_east_are_no_coordinates(reopened):
    names = ("east", "north", "south", "west")
    chi = dataset().chi.drop_vars("sensor")
    assert_is_sample(reopened(xr.Dataset(dict(zip(names, chi, strict=True)))), names)


def test_the_only_field_may_have_any_name(reopened):
    assert_is_sample(reopened(dataset().rename(chi="T")))


@pytest.mark.parametrize(
    ("coords", "names"),
    [
        ({"sensor": range(4), "tag": ("sensor", list(SENSORS))}, SENSORS),
        ({"sensor": range(4), "sensor_id": ("sensor", [3, 2, 1, 0])}, tuple("3210")),
        ({"sensor": [7, 8, 9, 5], "kind": ("sensor", [*"abcd"])}, tuple("7895")),
        ({"kind": ("sensor", [*"aabb"])}, None),
        ({"sensor_name": ("another", list(SENSORS))}, SENSORS),
    ],
)
def test_which_labels_name_the_sensors(reopened, coords, names):
    assert_is_sample(reopened(dataset().drop_vars("sensor").assign_coords(coords)), names)


def test_coordinates_that_repeat_in_time_survive_a_sum(reopened):
    plan = ("Time", "south_north", "west_east")
    lat, lon = (np.stack([c, c]) for c in np.meshgrid(Y, X + 175, indexing="ij"))
    stated = {"units": "degree_east", "valid_range": [-180.0, 180.0]}
    data = xr.Dataset({"XLAT": (plan, lat), "XLONG": (plan, lon, stated)})
    plumes = reopened(data.assign(chi=(("sensor", *plan), VALUES[:, 1:])), sum="Time")
    assert plumes.grid.location((1, 5)) == {"XLONG": 185, "XLAT": -1}


def test_two_candidates_need_the_variable(reopened):
    data = dataset().rename(chi="first")
    data["second"] = 2 * data["first"]
    with pytest.raises(fb.InputError, match=r"first, second.*variable='first' \(--variable first"):
        reopened(data)
    assert_is_sample(reopened(data, variable="first"))
    with pytest.raises(fb.InputError, match="no variable matches 'third'; there are"):
        reopened(data, variable="third")


def test_two_families_need_the_variable(reopened):
    chi = dataset().chi
    fields = {f"{p}_{n}": chi.sel(sensor=n, drop=True) for n in SENSORS for p in ("chi", "adj")}
    with pytest.raises(fb.InputError, match=r"adj_\*, chi_\*.*--variable"):
        reopened(xr.Dataset(fields))
    assert_is_sample(reopened(xr.Dataset(fields), variable="chi_*"))


def test_two_unknown_axes_need_the_sensor_axis(reopened):
    data = dataset().drop_vars("sensor").rename(sensor="a").expand_dims(b=2)
    with pytest.raises(fb.InputError, match=r"b or a.*--sensor-axis"):
        reopened(data)
    assert_is_sample(reopened(data, sensor_axis="a", select={"b": 1}), None)


@pytest.mark.parametrize("name", ["a.nc", "a.zarr"])
@pytest.mark.parametrize(
    "packing",
    [
        {"dtype": "i2", "scale_factor": 2e-4, "add_offset": 4.0, "_FillValue": -32768},
        {"dtype": "u2", "scale_factor": 2e-4, "_FillValue": 65535},
        {"dtype": "i4", "scale_factor": 2e-4, "missing_value": -1},
        {"dtype": "f4", "_FillValue": -999.9},
        {"dtype": "f8", "_FillValue": 1e20},
    ],
)
def test_packed_integers_and_fill_values(tmp_path, name, packing):
    path = written(dataset(), tmp_path / name, encoding={"chi": packing})
    assert_is_sample(fb.open_plumes(path), tolerance=1.1e-4)


@pytest.mark.parametrize(
    ("dtype", "stored", "attrs", "expected"),
    [
        ("i1", [1, -56], {"_Unsigned": "true", "scale_factor": 0.5}, [0.5, 100]),
        ("f4", [1, 9.969209968386869e36], {}, [1, np.nan]),
        ("f4", [1, -999.9], {"missing_value": -999.9}, [1, np.nan]),
        ("f4", [1, 0], {"missing_value": 0.0}, [1, 0]),
        ("f4", [1, 1e30], {"valid_range": [0.0, 1e3]}, [1, np.nan]),
        ("i2", [-32767, 3], {"scale_factor": 1.0, "add_offset": 32767.0}, [0, 32770]),
        (">f8", [1, 2], {}, [1, 2]),
        ("i2", [2, -32767], {"scale_factor": 0.5}, [1, np.nan]),
        ("i2", [-32767, 0], {"scale_factor": 0.1, "add_offset": 3276.7}, [0, 3276.7]),
        ("u1", [2, 255], {"scale_factor": 0.5}, [1, np.nan]),
        ("u2", [1, 65535], {}, [1, np.nan]),
        ("u4", [2, 2**32 - 1], {"scale_factor": 0.5}, [1, np.nan]),
        ("i8", [1, 2 - 2**63], {}, [1, np.nan]),
        ("f4", [1, 9.969209968386869e36], {"scale_factor": 1e3}, [1e3, np.nan]),
        ("i2", [4, 101], {"scale_factor": 0.25, "valid_max": np.int16(100)}, [1, np.nan]),
        ("i2", [1, 3], {"scale_factor": 0.125, "add_offset": 6.5e6}, [6500000.125, 6500000.375]),
    ],
)
def test_decoding(tmp_path, dtype, stored, attrs, expected):
    with netCDF4.Dataset(tmp_path / "a.nc", "w") as file:
        file.createDimension("sensor", 1)
        file.createDimension("x", 2)
        endian = "big" if dtype[0] == ">" else "native"
        chi = file.createVariable("chi", dtype, ("sensor", "x"), endian=endian)
        chi.set_auto_maskandscale(False)
        chi.setncatts(attrs)
        chi[0] = np.array(stored, dtype)
    for route in (tmp_path / "a.nc", xr.load_dataset(tmp_path / "a.nc")):
        values = fb.open_plumes(route).values
        np.testing.assert_allclose(values, [expected], np.finfo(values.dtype).eps, 1e-12)


@pytest.mark.parametrize(("step", "offset"), [(0.125, 6.5e6), (0.01, 0.0)])
def test_packed_coordinates_are_exact(tmp_path, step, offset):
    x = np.arange(1, 7) * step + offset
    packing = {"dtype": "i2", "scale_factor": step, "add_offset": offset, "_FillValue": -1}
    path = written(dataset().assign_coords(x=x), tmp_path / "a.nc", encoding={"x": packing})
    np.testing.assert_array_equal(fb.open_plumes(path).coords["x"], x, strict=True)


def test_descending_coordinates(reopened):
    backwards = slice(None, None, -1)
    plumes = reopened(dataset().isel(z=backwards, y=backwards))
    assert_is_sample(plumes)
    assert selected(plumes, ground=True).all(axis=(1, 2)).tolist() == [False, False, True]


@pytest.mark.parametrize(
    ("name", "attrs", "options"),
    [
        ("z", {"positive": "down"}, {}),
        ("depth", {}, {}),
        ("lev", {"units": "hPa"}, {}),
        ("lev", {"units": "hPa", "positive": "up"}, {}),
        *[("v", {"axis": "Z", "units": u}, {}) for u in ("hectopascal", "Pascal", "mbars", "atm")],
        ("lev", {"axis": "Z"}, {"up": "-lev"}),
        ("lev", {"standard_name": "atmosphere_sigma_coordinate", "axis": "Z"}, {}),
        ("lev", {}, {"up": "-lev"}),
        ("whatever", {}, {"up": "-whatever"}),
    ],
)
def test_a_vertical_axis_that_points_down(reopened, name, attrs, options):
    data = dataset().rename(z=name).assign_coords({name: (name, Z, attrs)})
    ground = selected(reopened(data, **options), ground=True)
    assert ground.any(axis=(1, 2)).tolist() == [False, False, True]


@pytest.mark.parametrize("attrs", [{}, {"axis": "Z"}, {"axis": "Z", "units": "level"}])
def test_levels_of_unknown_direction_have_no_ground(reopened, attrs):
    plumes = reopened(dataset().rename(z="lev").assign_coords(lev=("lev", [1, 2, 3], attrs)))
    assert plumes.grid.unoriented_axis() == "lev"
    with pytest.raises(fb.InputError, match="up="):
        selected(plumes, ground=True)


def test_the_vertical_is_found_by_name_without_coordinates(reopened):
    data = dataset().transpose("sensor", "x", "y", "z").drop_vars([*"xyz"]).rename(z="height")
    assert selected(reopened(data), ground=True).any(axis=(0, 1)).tolist() == [True, False, False]


def test_curvilinear_and_terrain_following_coordinates(reopened):
    j, i = np.indices((5, 6))
    lon, lat = 10 + 0.1 * i + 0.02 * j, 50 + 0.1 * j - 0.02 * i
    height = Z[::-1, None, None] + 5.0 * i
    data = xr.Dataset(
        {"chi": (("sensor", "k", "j", "i"), VALUES)},
        {
            "XLONG": (("i", "j"), lon.T, {"units": "degrees_east"}),
            "XLAT": (("j", "i"), lat, {"units": "degrees_north"}),
            "altitude": (("k", "j", "i"), height),
        },
    )
    plumes = reopened(data)
    expected = {"XLONG": lon[3, 4], "XLAT": lat[3, 4], "altitude": height[1, 3, 4]}
    assert plumes.grid.location((1, 3, 4)) == expected
    np.testing.assert_array_equal(selected(plumes, ground=True), np.indices((3, 5, 6))[0] == 2)
    np.testing.assert_array_equal(selected(plumes, bounds={"x": (10.3, None)})[0], lon >= 10.3)


def test_a_list_of_cells(reopened):
    z, y, x = (c.ravel() for c in np.meshgrid(Z, Y, X, indexing="ij"))
    columns = {"x": x, "y": y, "z": z, "volume": 1 + x}
    data = xr.Dataset({name: ("n", c) for name, c in columns.items()}, {"who": list(SENSORS)})
    plumes = reopened(data.assign(chi=(("n", "who"), VALUES.reshape(4, -1).T)))
    assert_is_sample(plumes)
    np.testing.assert_array_equal(plumes.grid.volumes, 1 + x)


def test_a_surplus_axis_is_never_guessed(reopened):
    with pytest.raises(fb.InputError, match=r"3 entries along time.*--sum time.*--select.*--keep"):
        reopened(with_times(dataset()))
    assert_is_sample(reopened(with_times(dataset(), 1)))


@pytest.mark.parametrize(
    ("options", "factor"),
    [
        ({"sum": "time"}, 6),
        ({"time": "last"}, 3),
        ({"time": np.datetime64("2020-01-01T01:00")}, 2),
        ({"select": {"time": "2020-01-01 01:00"}}, 2),
        ({"select": {"time": slice("2020-01-01T01", None)}, "sum": "time"}, 5),
        ({"select": {"time": ["2020-01-01T02", "2020-01-01T00"]}, "sum": ["time"]}, 4),
    ],
)
def test_select_and_sum(reopened, options, factor):
    plumes = reopened(with_times(dataset()), **options)
    np.testing.assert_allclose(plumes.values, factor * VALUES, rtol=1e-6)


def test_a_kept_axis_is_part_of_the_location(reopened):
    plumes = reopened(with_times(dataset()).isel(z=0), keep="time")
    place = {"x": X[2], "y": Y[1], "z": Z[0], "time": "2020-01-01T02:00:00"}
    assert plumes.grid.location((1, 2, 2)) == place
    assert selected(plumes, ground=True).all()


def test_select_sensors_and_space(reopened):
    plumes = reopened(dataset(), select={"sensor": ["B2", "A1"], "x": slice(1, 4.5)})
    assert plumes.sensors == ("B2", "A1")
    np.testing.assert_array_equal(plumes.values, VALUES[[3, 0], :, :, 1:4])
    np.testing.assert_array_equal(plumes.coords["x"], X[1:4])


@pytest.mark.parametrize(
    ("start", "wanted", "expected"),
    [
        (0, slice(-60, 60), [300, 0, 60]),
        (-180, slice(120, -120), [120, -180, -120]),
        (-180, slice("200", "310"), [-120, -60]),
        (0, slice(-180, 180), [0, 60, 120, 180, 240, 300]),
        (0, slice(200, None), [240, 300]),
    ],
)
def test_a_range_of_longitudes_wraps(reopened, start, wanted, expected):
    data = dataset().rename(x="lon").assign_coords(lon=start + 60.0 * np.arange(6))
    plumes = reopened(data, select={"lon": wanted})
    assert plumes.coords["lon"].tolist() == expected
    np.testing.assert_array_equal(plumes.values, data.chi.sel(lon=expected))


def test_components(reopened):
    data = with_times(dataset(), 2)
    plumes = reopened(data, component_axis="time")
    assert plumes.components == ("2020-01-01T00:00:00", "2020-01-01T01:00:00")
    np.testing.assert_allclose(plumes.values[:, 1], 2 * VALUES)
    assert reopened(data.drop_vars("time").rename(time="component")).components == ("0", "1")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"sensor_axis": "t"}, "no axis 't': its axes are sensor, z, y, x"),
        ({"sum": "z", "keep": "z"}, "two uses"),
        ({"select": {"z": 2}}, "no z 2: the choices are 0.25, 1, 3"),
        ({"select": {"z": "low"}}, "no z low"),
        ({"select": "z=1"}, "select must map"),
        ({"time": 0}, "no axis 'time'"),
        ({"up": "w"}, "up must name"),
        ({"up": 2}, "up must be text"),
        ({"region": "air"}, "region applies only"),
        ({"axes": ["a", "b"]}, "axes must give 4"),
    ],
)
def test_options_that_do_not_fit(reopened, options, message):
    with pytest.raises(fb.InputError, match=re.escape(message)):
        reopened(dataset(), **options)


def test_repeated_names_are_refused(reopened):
    with pytest.raises(fb.InputError, match="repeat a name: A"):
        reopened(dataset().assign_coords(sensor=[*"ABCA"]))


def test_arrays_in_memory_are_not_copied():
    chi = dataset().chi.transpose("y", "x", "sensor", "z")
    plumes = plumes_from_xarray(chi)
    assert_is_sample(plumes)
    assert np.shares_memory(plumes.values, chi.values)


@pytest.mark.parametrize("decode", [True, False])
def test_dask_stays_dask(tmp_path, decode):
    packing = {"chi": {"dtype": "i2", "scale_factor": 1e-3, "_FillValue": -1}}
    path = written(dataset().transpose("z", "y", "x", ...), tmp_path / "a.nc", encoding=packing)
    with xr.open_dataset(path, chunks={"x": 4, "sensor": 3}, mask_and_scale=decode) as data:
        for labelled in (data, data.chi):
            plumes = plumes_from_xarray(labelled)
            assert plumes.values.chunksize == (3, 3, 5, 4)
            assert_is_sample(plumes, tolerance=6e-4)


def test_the_cfd_array_equals_what_xarray_reads():
    path = data_file("array", "moditic_like.nc")
    plumes, data = fb.open_plumes(path), xr.load_dataset(path)
    np.testing.assert_array_equal(plumes.values, data.chi)
    np.testing.assert_array_equal(plumes.grid.spatial("y").bounds, data.y_bnds)
    np.testing.assert_array_equal(plumes.positions[:, 2], data.sensor_z)
    assert plumes.sensors == tuple(data.sensor.values)
