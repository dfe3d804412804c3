"""`fastbilevel inspect`, and the flags that say how plumes are read."""

import json

import numpy as np
import pytest
import pyvista as pv

import fastbilevel as fb
from fastbilevel.cli import main
from fastbilevel.io.arrays import variables
from tests.support.datasets import data_file
from tests.support.foam_cases import write_field, write_mesh
from tests.support.samples import SENSORS, VALUES, dataset, written


@pytest.fixture
def run(capsys):
    def run(*words, status=0):
        assert main([str(word) for word in words]) == status
        out, err = capsys.readouterr()
        assert not (out if status else err)
        return err if status else out

    return run


def test_a_netcdf_file(run):
    out = " ".join(run("inspect", data_file("array", "moditic_like.nc")).split())
    assert "12 sensors on 143,100 cells" in out
    assert "variable: chi (sensor: 12, z: 25, y: 53, x: 108)" in out
    assert "units: s m-3 solid cells: 3,240" in out
    assert "B1 0, 0, 0.0275 1.015e+04 x 0, y 0, z 0.0275" in out


def test_an_openfoam_case(run):
    out = run("inspect", data_file("array", "tiny", "decomposed"))
    for words in ("case: decomposed", "time: 400 (of 0, 400)", "in cells", "ground: 553 cells"):
        assert words in out


def test_fields_that_are_left_out_are_listed(run, tmp_path):
    write_mesh(tmp_path)
    for name in ("N", "S", "W", "p"):
        write_field(tmp_path / "1" / name, 1.0)
    assert "left out: W, p\n" in run("inspect", tmp_path)
    path = written(dataset().assign(T=dataset().chi), tmp_path / "a.nc")
    assert "left out: T\n" in run("inspect", path)


def test_a_table_of_readings(run):
    assert "C4" in run("inspect", data_file("array", "readings_S1.csv"))


def test_flags(run, tmp_path):
    path = written(dataset().expand_dims(age=2), tmp_path / "a.nc")
    flags = [
        "--variable",
        "chi",
        "--sum",
        "age",
        "--select",
        "sensor=B2,A1",
        "--select",
        "y=-1..1.5",
        "--up=-z",
    ]
    out = run("inspect", path, *flags, "--sensor-axis", "1", "--plume-units", "h m-3")
    for words in ("sensor = B2, A1; y = -1, 0, 1.5", "summed: age", "grows downwards", "h m-3"):
        assert words in out


def test_a_large_file_is_not_read(run, tmp_path, monkeypatch):
    monkeypatch.setattr(variables, "IN_MEMORY_BYTES", 0)
    np.save(tmp_path / "a.npy", VALUES)
    out = run("inspect", tmp_path / "a.npy")
    assert "a block at a time" in out
    assert "matched by order" in out
    assert "peak" not in out


def test_an_ambiguous_file_is_one_line_that_names_the_flag(run):
    err = run("inspect", data_file("footprints", "r_foot.nc"), status=2)
    assert err.count("\n") == 1
    assert "--sum time" in err


def test_a_file_for_each_sensor_from_the_shell(run, tmp_path):
    data = dataset().drop_vars("sensor")
    paths = [written(data.isel(sensor=n), tmp_path / f"{s}.nc") for n, s in enumerate(SENSORS)]
    rows = [f"{name},{3 * value}" for name, value in zip(SENSORS, VALUES[:, 1, 2, 3], strict=True)]
    (tmp_path / "r.csv").write_text("\n".join(["sensor,value", *rows[::-1]]))
    best = json.loads(run("reconstruct", *paths, tmp_path / "r.csv", "--penalty", "0", "--json"))
    assert (best["index"], best["rate"]) == ([1, 2, 3], pytest.approx(3))


def test_name_footprints_with_readings_by_time(run, tmp_path):
    path = data_file("footprints", "TAC-100magl_UKV_TEST_201607.nc")
    values = 1e-8 * fb.open_plumes(path, sensor_axis="time").values[:, 4, 2].astype(float)
    rows = [f"2016-07-01 0{hour}:00,{value}" for hour, value in enumerate(values)]
    (tmp_path / "r.csv").write_text("\n".join(["sensor,value", *rows]))
    flags = ["--sensor-axis", "time", "--penalty", "0", "--json"]
    best = json.loads(run("reconstruct", path, tmp_path / "r.csv", *flags))
    assert (best["index"], best["rate"]) == ([4, 2], pytest.approx(1e-8))


def test_maps_on_the_mesh_for_paraview(run, tmp_path):
    case, out = data_file("array", "tiny", "decomposed"), tmp_path / "maps.vtu"
    flags = ["--ground", "--penalty", "0", "--json", "--maps", out]
    best = json.loads(run("reconstruct", case, case / "readings_S1.csv", *flags))
    maps = pv.read(out)
    cell = np.nanargmin(maps.cell_data["misfit"])
    assert maps.cell_centers().points[cell] == pytest.approx(
        list(best["location"].values()), abs=1e-6
    )
    assert maps.cell_data["rate"][cell] == pytest.approx(best["rate"])


def test_a_survey(run, demo_folder):
    readings, weather, sensors = (
        demo_folder / "survey" / f"{name}.csv" for name in ("readings", "weather", "sensors")
    )
    out = run("inspect", readings, "--weather", weather, "--sensors", sensors, "--gas", "CH4")
    assert out.strip() == str(fb.read_survey(readings, weather, sensors=sensors, gas="CH4"))
    assert "needs --weather" in run("inspect", readings, "--gas", "CH4", status=2)


def test_a_folder_names_the_file_that_it_stands_for(run, tmp_path):
    assert str(written(dataset(), tmp_path / "a.nc")) in run("inspect", tmp_path)
