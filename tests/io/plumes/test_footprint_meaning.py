"""Simulated files in the layouts of FLEXPART and OpenGHG, whose attributes decide the rate."""

import numpy as np
import pytest
import xarray as xr

import fastbilevel as fb
from tests.support.samples import written

RATE, METHANE, AIR = 1e-9, 16.04, 28.97
SENSITIVITY = np.random.default_rng(2).uniform(0.1, 9, (6, 3, 1, 5, 4)).astype("f4")
AT_SOURCE = SENSITIVITY[:, :, 0, 2, 2].sum(axis=1, dtype=float)
HOURS = np.datetime64("2020-06-01T00", "s") + np.arange(6) * 3600


def flexpart_run(label="s", kind=1, **attrs):
    dims = ("nageclass", "pointspec", "time", "height", "latitude", "longitude")
    data = {"spec001_mr": (dims, SENSITIVITY[None], {"units": label, "weightmolar": METHANE})}
    data |= {"RELCOM": ("numpoint", np.array([*"ABCDEF"], "S"))}
    data |= {"RELKINDZ": ("numpoint", np.broadcast_to(kind, 6))}
    data |= {f"RELZZ{end}": ("numpoint", [850.0] * 6) for end in "12"}
    data |= {f"RELLAT{end}": ("numpoint", [50.0] * 6) for end in "12"}
    coords = {"time": HOURS[:3], "height": [100.0]}
    coords |= {"latitude": 50 + np.arange(5) / 10, "longitude": 10 + np.arange(4) / 10}
    usual = {"ldirect": -1, "loutstep": -3600, "loutaver": -3600, "ind_source": 1}
    return xr.Dataset(data, coords, usual | {"ind_receptor": 1} | attrs)


@pytest.fixture(params=["file", "dataset", "saved"])
def opened(request, tmp_path):
    def open_run(data, **options):
        source = data if request.param == "dataset" else written(data, tmp_path / "run.nc")
        plumes = fb.open_plumes(source, sum="time", **options)
        if request.param == "saved":
            fb.save_plumes(plumes, tmp_path / "saved.npz")
            return fb.open_plumes(tmp_path / "saved.npz")
        return plumes

    return open_run


@pytest.mark.parametrize(
    ("run", "per_rate", "units", "rate_units"),
    [
        ({}, 1, "kg/m3", "kg/m3/s"),
        ({"label": "s m3 kg-1", "ind_receptor": 2}, 1, "kg/kg", "kg/m3/s"),
        ({"label": "s m3 kg-1", "ind_receptor": 2}, 1e9 * AIR / METHANE, "ppb", "kg/m3/s"),
        ({"label": "", "ind_receptor": 2}, 1e6 * AIR / METHANE, "umol/mol", "kg/m3/s"),
        ({"loutstep": -10800}, 3, "kg/m3", "kg/m3/s"),
        ({"loutstep": "-9000"}, 2.5, "kg/m3", "kg/m3/s"),
        ({"label": "s m3 kg-1", "ind_receptor": 3}, 1, "kg/m2/s", "kg/m3/s"),
        ({"label": "s m3 kg-1", "ind_receptor": 4, "loutstep": -7200}, 2, "kg/m2/s", "kg/m3/s"),
        ({"label": "s", "ind_source": 2, "ind_receptor": 3}, 1, "kg/m2/s", "kg/kg/s"),
        ({"label": "1", "ind_receptor": 3}, 1, "kg/m2/s", "kg/m2/s"),  # divided by the height
    ],
)
def test_flexpart_s_attributes_decide_the_rate(opened, run, per_rate, units, rate_units):
    readings = fb.Readings(RATE * per_rate * AT_SOURCE, units=units)
    best = fb.reconstruct(opened(flexpart_run(**run)), readings, penalty=0)
    assert (best.index, best.rate_units) == ((0, 2, 2), rate_units)
    assert best.rate == pytest.approx(RATE, rel=1e-5)


def test_a_mole_fraction_needs_the_molar_mass(opened):
    run = flexpart_run("s m3 kg-1", ind_receptor=2)
    run.spec001_mr.attrs["weightmolar"] = -9.99
    readings = fb.Readings(AT_SOURCE * AIR / 44, units="ppb")
    with pytest.warns(fb.InputWarning, match="--molar-mass"):
        assert fb.reconstruct(opened(run), readings).rate_units is None
    best = fb.reconstruct(opened(run, molar_mass=44), readings, penalty=0)
    assert best.rate == pytest.approx(RATE, rel=1e-5)


def test_only_a_release_above_the_ground_has_a_height(opened):
    plumes = opened(flexpart_run(kind=[1, 2, 3] * 2))
    np.testing.assert_array_equal(plumes.positions[:3, 1:].T, [[50] * 3, [850, np.nan, np.nan]])


@pytest.mark.parametrize("layer", [1, [1]])
def test_an_extract_keeps_what_its_run_says(tmp_path, layer):
    run = flexpart_run(loutstep=-10800).isel(height=[0, 0, 0]).assign_coords(height=[50, 200, 900])
    whole = xr.load_dataset(written(run, tmp_path / "run.nc"))
    plumes = fb.open_plumes(whole.spec001_mr.isel(nageclass=0, height=layer).sum("time"))
    assert (plumes.units, plumes.grid.spatial("z").bounds.tolist()) == ("3 s", [[50, 200]])


def footprints():
    coords = {"time": HOURS, "lat": 50 + np.arange(5) / 4, "lon": np.arange(4) / 4}
    return xr.Dataset({"fp": (("time", "lat", "lon"), SENSITIVITY[:, 0, 0])}, coords)


@pytest.mark.parametrize(("name", "resolved"), [("fp", "fp_HiTRes"), ("srr", "srr_time_resolved")])
def test_the_whole_footprint_comes_before_its_parts_in_time(tmp_path, name, resolved):
    data = footprints().rename(fp=name)
    data[resolved] = data[name].expand_dims(H_back=3) / 4
    plumes = fb.open_plumes(written(data, tmp_path / "a.nc"), sensor_axis="time")
    np.testing.assert_array_equal(plumes.values, data[name])


@pytest.mark.parametrize(
    "names", [("index_lons", "index_lats"), ("lon_centre", "lat_centre"), ("cell_x", "cell_y")]
)
def test_a_nested_footprint_keeps_its_places(tmp_path, names):
    data = footprints().stack(index=("lat", "lon")).reset_index("index").reset_coords()
    data = data.rename(lon=names[0], lat=names[1])
    data["wind_x"] = data["wind_y"] = data[names[0]] * 0
    plumes = fb.open_plumes(written(data, tmp_path / "a.nc"), sensor_axis="time")
    assert plumes.grid.location((14,)) == dict(zip(names, (0.5, 50.75), strict=True))
    assert plumes.grid.spatial("y").units == (None if "cell_y" in names else "degrees_north")


def test_a_thick_layer_is_no_cheaper_than_a_thin_one(opened):
    """Residence time grows with depth, so a thick layer needs a lower rate per volume."""
    run = flexpart_run().isel(height=[0, 0, 0]).assign_coords(height=[50.0, 200, 1000])
    dilution = xr.DataArray([1, 0.9, 0.8], dims="height")
    run["spec001_mr"] *= dilution * xr.DataArray([1, 3, 16], dims="height")
    best = fb.reconstruct(opened(run), fb.Readings(RATE * AT_SOURCE, units="kg/m3"))
    assert (best.index, best.total_units) == ((0, 2, 2), "kg/s")
    side = 6_371_000 * np.radians(0.1)
    assert best.total_rate == pytest.approx(RATE * 50 * side**2 * np.cos(np.radians(50.2)), 1e-3)


def test_the_molar_mass_of_flexpart_s_air_tracer_is_not_the_gas_s(opened):
    run = flexpart_run("s m3 kg-1", ind_receptor=2)
    run.spec001_mr.attrs |= {"long_name": "AIRTRACER", "weightmolar": 29.0}
    assert opened(run).molar_mass is None
    with pytest.raises(fb.InputError, match="g/mol"):
        opened(run, molar_mass=0.01604)


def test_a_factor_in_the_units_is_not_lost_in_silence(opened):
    run = flexpart_run(loutstep=-10800)
    del run.attrs["ldirect"]
    with pytest.warns(fb.InputWarning, match="not divided by 3"):
        fb.reconstruct(opened(run), AT_SOURCE)
