"""`demo_data` and `fastbilevel demo --write`."""

import csv
import math
import shutil
import sys
import textwrap

import numpy as np
import pytest

import fastbilevel as fb
from fastbilevel.cli import main
from tests.support.examples import run_shell


def rows(path):
    with path.open() as file:
        return list(csv.DictReader(file))


def contents(folder):
    return {path: path.is_file() and path.read_bytes() for path in folder.rglob("*")}


def test_the_files_hold_what_is_returned(demo_folder):
    plumes, readings = fb.demo_data()
    assert np.array_equal(fb.open_plumes(demo_folder / "plumes.nc").values, plumes.values, True)
    written = fb.read_readings(demo_folder / "readings.csv")
    assert (written.sensors, written.units) == (readings.sensors, readings.units)
    assert np.array_equal(written.values, readings.values)


def test_the_listed_commands_run_and_lead_to_each_truth(demo_folder, tmp_path, monkeypatch):
    folder = shutil.copytree(demo_folder, tmp_path / "demo")
    monkeypatch.chdir(folder)
    lines = (folder / "README.txt").read_text().splitlines(keepends=True)
    run_shell("".join(map(textwrap.dedent, lines)))
    cases = [("mast.npz", "mast/readings.csv", 1e3), ("block.nc", "wind/sensors.csv", 1)]
    for plumes, table, per_gram in cases:
        best = fb.reconstruct(fb.open_plumes(plumes), fb.read_readings(table), ground=True)
        (truth,) = rows((folder / table).with_name("truth.csv"))
        assert math.hypot(*(best.location[name] - float(truth[name]) for name in "xy")) < 5
        assert best.rate / per_gram == pytest.approx(float(truth["rate_g_s"]), rel=0.2)


def test_the_survey_shows_gas_only_downwind_of_its_release(demo_folder):
    readings, weather, sensors, (truth,) = (
        rows(demo_folder / "survey" / f"{name}.csv")
        for name in ("readings", "weather", "sensors", "truth")
    )
    leaking = np.array([truth["start"] <= row["time"] < truth["end"] for row in readings])
    towards = np.radians([float(row["wind_from (deg)"]) + 180 for row in weather])
    detections = []
    for sensor in sensors:
        ppm = np.array([float(row[f"{sensor['sensor']} (ppm)"]) for row in readings])
        bearing = math.atan2(*(float(sensor[name]) - float(truth[name]) for name in "xy"))
        detected = ppm > np.median(ppm) + 0.3
        assert np.all((leaking & (np.cos(towards - bearing) > 0.8))[detected])
        detections.append(detected.sum())
    assert sorted(detections)[-3] > 20


def test_writing_again_restores_what_is_missing_and_replaces_nothing(demo_folder, tmp_path, capsys):
    folder = shutil.copytree(demo_folder, tmp_path / "demo")
    whole = contents(folder)
    shutil.rmtree(folder / "mast")
    assert main(["demo", "--write", str(folder)]) == 0
    assert contents(folder) == whole

    (folder / "readings.csv").write_text("mine")
    (folder / "plumes.nc").unlink()
    before = contents(folder)
    assert main(["demo", "--write", str(folder)]) == 2
    assert f"would replace {folder / 'readings.csv'}:" in capsys.readouterr().err
    assert contents(folder) == before


def test_without_the_io_extra_it_writes_what_it_can(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "xarray", None)
    folder = tmp_path / "new" / "demo"
    with pytest.warns(fb.InputWarning, match="wind/ and puff/ are left out.*'io' extra"):
        fb.demo_data(folder)
    assert fb.open_plumes(folder / "plumes.npz").values.shape == (6, 25, 53, 108)
    assert "plumes.nc" not in (folder / "README.txt").read_text()
    assert sorted(path.name for path in folder.iterdir() if path.is_dir()) == ["mast", "survey"]
