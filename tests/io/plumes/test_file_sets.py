import os

import numpy as np
import pytest

import fastbilevel as fb
from fastbilevel.inputs.matching import plume_rows
from tests.support.samples import SENSORS, VALUES, assert_is_sample, dataset, written


def one_each(folder, pattern, change=lambda data, name: data.drop_vars("sensor"), **settings):
    paths = [folder / pattern.format(name=name, n=n) for n, name in enumerate(SENSORS, 8)]
    for path, name in zip(paths, SENSORS, strict=True):
        path.parent.mkdir(parents=True, exist_ok=True)
        written(change(dataset().sel(sensor=name), name), path, **settings)
    return paths


@pytest.mark.parametrize(
    "pattern",
    ["{name}.nc", "chi_{name}.nc", "{name}/out.nc", "{name}/{name}_foot.nc", "{name}.zarr"],
)
def test_names_from_the_paths(tmp_path, pattern):
    paths = one_each(tmp_path, pattern)
    assert_is_sample(fb.open_plumes(paths))
    assert_is_sample(fb.open_plumes(tmp_path / pattern.format(name="*")))


@pytest.mark.parametrize(
    "change",
    [
        lambda data, name: data,
        lambda data, name: data.expand_dims("sensor"),
        lambda data, name: data.drop_vars("sensor").rename(chi=f"chi_{name}"),
        lambda data, name: data.drop_vars("sensor").assign_attrs(sensor=name),
    ],
    ids=["scalar", "axis", "variable", "attribute"],
)
@pytest.mark.parametrize("kind", ["NETCDF4", "NETCDF3_CLASSIC"])
def test_names_from_the_contents(tmp_path, change, kind):
    one_each(tmp_path, "run{n}.nc", change, format=kind)
    assert_is_sample(fb.open_plumes(tmp_path / "run*.nc"))


def test_npy_files_in_natural_order(tmp_path):
    for n, values in enumerate(VALUES, 8):
        np.save(tmp_path / f"plume_{n}.npy", values)
    plumes = fb.open_plumes(tmp_path / "*.npy")
    assert plumes.sensors == ("8", "9", "10", "11")
    np.testing.assert_array_equal(plumes.values, VALUES)


def test_several_sensors_in_each_file(tmp_path):
    parts = [dataset().isel(sensor=rows) for rows in ([0], [1, 2, 3])]
    paths = [written(part, tmp_path / f"{n}.nc") for n, part in enumerate(parts)]
    assert_is_sample(fb.open_plumes(paths))
    written(parts[0].drop_vars("sensor"), paths[0])
    with pytest.raises(fb.InputError, match=r"0\.nc does not name its sensors"):
        fb.open_plumes(paths)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda data: data.isel(x=slice(1, None)), "grids"),
        (lambda data: data.assign_coords(x=data.x.copy(data=data.x + 0.01)), "coordinate x"),
        (lambda data: data.isel(y=[1, 0, 2, 3, 4]), "coordinate y"),
        (lambda data: data.assign_coords(x=data.x.assign_attrs(units="km")), "coordinate x"),
        (lambda data: data.drop_vars("z").rename(z="k"), "grids"),
        (lambda data: data.assign(chi=data.chi.assign_attrs(units="h m-3")), "units"),
    ],
)
def test_files_that_differ_are_refused(tmp_path, change, message):
    paths = one_each(tmp_path, "{name}.nc", lambda d, name: change(d) if name == "B1" else d)
    with pytest.raises(fb.InputError, match=rf"A1\.nc and .*B1\.nc differ in .*{message}"):
        fb.open_plumes(paths)


@pytest.mark.parametrize(
    "change",
    [
        lambda data: data.isel(y=slice(None, None, -1), z=slice(None, None, -1)),
        lambda data: data.transpose("x", "z", "y").isel(x=slice(None, None, -1)),
        lambda data: data.rename(chi="srr", x="easting", y="northing", z="height"),
        lambda data: data.assign_coords(x=(data.x / 1000).assign_attrs(units="kilometres")),
        lambda data: data.assign(chi=data.chi.assign_attrs(units="s/m3")),
    ],
)
def test_one_grid_under_two_spellings(tmp_path, monkeypatch, change):
    paths = one_each(tmp_path, "{name}.nc", lambda d, name: change(d) if name == "B1" else d)
    assert_is_sample(fb.open_plumes(paths))
    monkeypatch.setattr("fastbilevel.io.arrays.variables.IN_MEMORY_BYTES", 0)
    box = np.s_[1:3, 1:, 1:3, 2:5]
    np.testing.assert_array_equal(fb.open_plumes(paths).values[box], VALUES[box])


def test_longitudes_on_another_turn(tmp_path):
    def change(data, name):
        turn, units = (360, "Degrees_east") if name == "B1" else (0, "degrees_east")
        lon = (data.x.values / 3 - 20 + turn).astype("f4")
        return data.assign_coords(x=("x", lon, {"units": units}))

    np.testing.assert_array_equal(
        fb.open_plumes(one_each(tmp_path, "{name}.nc", change)).values, VALUES
    )


def test_a_folder_of_several_files_suggests_the_pattern(tmp_path):
    paths = one_each(tmp_path, "{name}.nc")
    with pytest.raises(fb.InputError, match=rf"several files.*{os.sep}\*\.nc"):
        fb.open_plumes(tmp_path)
    with pytest.raises(fb.InputError, match="a file twice"):
        fb.open_plumes([paths[0], paths[0]])


@pytest.mark.parametrize(
    ("plumes", "readings", "rows"),
    [
        (["A1", "A2"], ["A2", "A1"], [1, 0]),
        (["A1", "A2"], ["chi_A2", "chi_A1"], [1, 0]),
        (["run_A1_x", "run_A12_x", "p"], ["A12", "A1"], [1, 0]),
        (["1", "2"], ["02", "01"], [1, 0]),
        (["01", "1"], ["1", "01"], [1, 0]),
        (["2016-07-01T00:00:00", "2016-07-01T01:00:00"], ["2016-07-01 02:00+01:00"], [1]),
        (["TAC 2016-07-01T00:00:00", "MHD 2016-07-01T00:00:00"], ["MHD_2016-07-01 00:00"], [1]),
        (["A1", "A2"], ["A1", "A3"], [0, None]),
        (["BA1", "BA2"], ["A1", "A2"], [None, None]),
        (["old_A1", "new_A1"], ["A1"], [None]),
    ],
)
def test_names_match_only_where_there_is_no_doubt(plumes, readings, rows):
    assert plume_rows(plumes, readings) == rows
