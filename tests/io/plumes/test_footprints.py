"""FLEXPART, STILT and NAME files, against the same arithmetic in xarray."""

import numpy as np
import pytest
import xarray as xr

import fastbilevel as fb
from fastbilevel.io.plumes.from_xarray import plumes_from_xarray
from tests.support.datasets import data_file
from tests.support.samples import written

FLEXPART = "grid_time_20091130210000.nc"
NAME_OLD = "TAC-100magl_UKV_TEST_201607.nc"
NAME_PARIS = "MHD-10magl_NAME_UKV_TEST_inert_PARIS-format_201301.nc"


@pytest.fixture(scope="module")
def flexpart():
    return xr.load_dataset(data_file("footprints", FLEXPART), decode_timedelta=False)


@pytest.fixture
def short_run(flexpart):
    return flexpart.isel(time=[0, 1], pointspec=[0, 1], numpoint=[0, 1]).drop_encoding()


def test_flexpart(flexpart):
    plumes = fb.open_plumes(data_file("footprints", FLEXPART), sum="time")
    expected = flexpart.spec001_mr[0].sum("time", dtype=float)
    np.testing.assert_allclose(plumes.values, expected, rtol=1e-6)
    assert plumes.grid.dims == ("height", "latitude", "longitude")
    assert (plumes.units, plumes.sensors) == ("s m3 kg-1", None)
    assert plumes.grid.spatial("z").bounds.tolist() == [[0, 100]]
    np.testing.assert_allclose(plumes.positions[1], [150.87897, -34.406, 750])


def test_flexpart_names_its_releases(tmp_path, short_run):
    short_run["RELCOM"] = ("numpoint", np.array([b"Cape Grim   ", b"01"]))
    plumes = fb.open_plumes(written(short_run, tmp_path / "a.nc"), sum="time")
    assert plumes.sensors == ("Cape Grim", "01")


def test_flexpart_with_two_species_needs_the_variable(tmp_path, short_run):
    path = written(short_run.assign(spec002_mr=short_run.spec001_mr), tmp_path / "a.nc")
    with pytest.raises(fb.InputError, match="--variable spec001_mr"):
        fb.open_plumes(path, sum="time")


def test_a_forward_flexpart_run_is_refused(tmp_path, short_run):
    path = written(short_run.assign_attrs(ldirect=1), tmp_path / "a.nc")
    with pytest.raises(fb.InputError, match=r"forward FLEXPART run.*LDIRECT = -1"):
        fb.open_plumes(path, variable="spec001_mr", sum="time")
    with pytest.raises(fb.InputError, match=r"forward FLEXPART run \(values in ng m-3"):
        plumes_from_xarray(short_run.spec001_mr.assign_attrs(units="ng m-3"))


def test_stilt_with_a_file_for_each_receptor(tmp_path):
    whole = xr.load_dataset(data_file("footprints", "r_foot.nc"))
    runs = {
        "201512100000_-112_40.5_5": whole,
        "201512092100_-111.9_40.7_5": whole.isel(time=[0, 1]),
    }
    for name, run in runs.items():
        (tmp_path / name).mkdir()
        written(run, tmp_path / name / f"{name}_foot.nc")
    plumes = fb.open_plumes(tmp_path / "*" / "*_foot.nc", sum="time")
    assert plumes.sensors == tuple(sorted(runs))
    for name, values in zip(plumes.sensors, plumes.values, strict=True):
        np.testing.assert_allclose(values, runs[name].foot.sum("time"), rtol=1e-6)


@pytest.mark.parametrize(("file", "variable"), [(NAME_OLD, "fp"), (NAME_PARIS, "srr")])
def test_name(file, variable):
    path = data_file("footprints", file)
    with pytest.raises(fb.InputError, match="--sensor-axis time"):
        fb.open_plumes(path)
    plumes, data = fb.open_plumes(path, sensor_axis="time"), xr.load_dataset(path)
    np.testing.assert_array_equal(plumes.values, data[variable].transpose("time", ...))
    assert plumes.sensors == tuple(data.time.values.astype("datetime64[s]").astype(str))
    assert plumes.grid.spatial("z") is None


def test_name_at_two_sites(tmp_path):
    path = data_file("footprints", NAME_OLD)
    other = written(xr.load_dataset(path).assign_attrs(site="RGL"), tmp_path / "a.nc")
    plumes = fb.open_plumes([path, other], sensor_axis="time")
    assert plumes.sensors[2:4] == ("TAC 2016-07-01T02:00:00", "RGL 2016-07-01T00:00:00")
