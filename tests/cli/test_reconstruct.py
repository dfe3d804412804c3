"""`fastbilevel reconstruct` and `fastbilevel demo`."""

import json
import os
import subprocess
import sys
import warnings
from importlib import resources

import numpy as np
import pytest
import xarray as xr

import fastbilevel as fb
from fastbilevel.cli import main
from tests.support import cells
from tests.support.foam_cases import write_field, write_mesh

pytestmark = pytest.mark.filterwarnings("ignore:a second rate")


@pytest.fixture
def files(tmp_path):
    values, readings = cells.smooth(0, 5, (6, 12, 14))
    coords = {"z": np.arange(6.0), "y": np.arange(12.0), "x": np.arange(14.0)}
    fb.save_plumes(fb.Plumes(values, sensors="abcde", coords=coords), tmp_path / "plumes.nc")
    rows = "".join(f"{name},{value}\n" for name, value in zip("abcde", readings, strict=True))
    (tmp_path / "readings.csv").write_text("sensor,value\n" + rows)
    return [str(tmp_path / "plumes.nc"), str(tmp_path / "readings.csv")]


def opened(files):
    return fb.open_plumes(files[0]), fb.read_readings(files[1])


@pytest.mark.parametrize(
    ("flags", "options"),
    [
        ("", {}),
        ("--weight piecewise --threshold 0.1", {"weight": "piecewise", "threshold": 0.1}),
        ("--penalty 2 --ground", {"penalty": 2, "ground": True}),
        ("--threshold a=0.1,b=2", {"threshold": {"a": 0.1, "b": 2}}),
        ("--bounds x=-1..5 --bounds z=..2", {"bounds": {"x": (-1, 5), "z": (None, 2)}}),
        pytest.param(
            "--leader product --source-diameter 3",
            {"leader": "product", "source_diameter": 3},
            # It does run away here, to 10^5 times the true rate.
            marks=pytest.mark.filterwarnings("ignore:the rate has probably run away"),
        ),
    ],
)
def test_json_holds_the_results_attributes(files, flags, options, capsys):
    assert main(["reconstruct", *files, "--json", *flags.split()]) == 0
    assert (
        json.loads(capsys.readouterr().out) == fb.reconstruct(*opened(files), **options).to_dict()
    )


def test_text_and_maps(files, tmp_path, capsys):
    assert main(["reconstruct", *files, "--maps", str(tmp_path / "maps.nc")]) == 0
    assert capsys.readouterr().out.strip() == repr(fb.reconstruct(*opened(files)))
    with xr.open_dataset(tmp_path / "maps.nc") as file:
        assert cells.same_maps(file, fb.solve_follower(*opened(files)))


def test_a_closed_pipe_does_not_lose_the_maps(files, tmp_path, monkeypatch):
    reader, writer = os.pipe()
    os.close(reader)
    with open(writer, "w") as pipe:
        monkeypatch.setattr("sys.stdout", pipe)
        assert main(["reconstruct", *files, "--maps", str(tmp_path / "maps.nc")]) == 0
    assert (tmp_path / "maps.nc").exists()


def test_noise_adds_the_region(files, capsys):
    flags = "--noise 0.3 --level 0.8 --common-noise 0.2 --influence --json"
    assert main(["reconstruct", *files, *flags.split()]) == 0
    printed = json.loads(capsys.readouterr().out)
    region = fb.plausible_region(*opened(files), noise=0.3, level=0.8, common_noise=0.2)
    assert printed["region"] == region.to_dict()
    assert printed["influence"]


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--penalty -1", "penalty must be"),
        ("--threshold much", "write a number"),
        ("--bounds x=1", "NAME=LOW..HIGH"),
        ("--bounds x=50..60", "no cell centre"),
        ("--level 0.5", "needs --noise"),
        ("--noise 0.3 --level 90", "level must be"),
        ("--maps m.csv", "must end in"),
        ("--plot nowhere/a.png", "no folder"),
        ("--maps PLUMES", "one of the inputs"),
        ("--weight heavy", "invalid choice"),
    ],
)
def test_bad_input_is_one_line_and_status_2(files, flags, message, capsys):
    words = ["reconstruct", *files, *(files[0] if w == "PLUMES" else w for w in flags.split())]
    try:
        status = main(words)
    except SystemExit as stop:
        status = stop.code
    shown = capsys.readouterr()
    (line,) = shown.err.splitlines()
    assert (status, shown.out) == (2, "")
    assert message in line


@pytest.mark.parametrize("others", [[], ["Lambda2"], ["Lambda2", "age"]])
def test_a_flow_names_the_command_that_makes_its_plumes(files, tmp_path, capsys, others):
    write_mesh(case := tmp_path / "my case")
    for name in ("U", "nut", *others):
        write_field(case / "5" / name, 1.0)
    assert main(["reconstruct", str(case), files[1]]) == 2
    assert f"fastbilevel plumes wind '{case}' SENSORS.csv -o plumes.nc" in capsys.readouterr().err


def test_readings_in_the_place_of_plumes(files, capsys):
    assert main(["reconstruct", *files[::-1]]) == 2
    assert "the plumes come first" in capsys.readouterr().err


def test_a_missing_file_is_named(files, capsys):
    assert main(["reconstruct", "absent.nc", files[1]]) == 2
    assert "absent.nc" in capsys.readouterr().err


def test_the_demo_finds_its_simulated_source(tmp_path, capsys):
    assert main(["demo", "--plot", str(tmp_path / "demo.png")]) == 0
    printed = capsys.readouterr().out
    assert "simulated" in printed.lower()
    assert float(printed.split("The estimate is ")[1].split()[0]) < 0.1
    assert (tmp_path / "demo.png").read_bytes().startswith(b"\x89PNG")


def test_the_demos_data_is_small():
    data = resources.files("fastbilevel") / "data"
    assert sum(len(file.read_bytes()) for file in data.iterdir()) < 2e6


@pytest.mark.skipif(os.name != "posix", reason="closed pipes fail differently elsewhere")
@pytest.mark.parametrize("unbuffered", ["", "1"])
def test_a_closed_pipe_ends_the_command_quietly(unbuffered, tmp_path):
    (tmp_path / "r.csv").write_text("sensor,value\nA,1\n")
    reader, writer = os.pipe()
    os.close(reader)
    command = [sys.executable, "-m", "fastbilevel", "inspect", tmp_path / "r.csv"]
    environment = os.environ | {"PYTHONUNBUFFERED": unbuffered}
    done = subprocess.run(command, stdout=writer, stderr=subprocess.PIPE, env=environment)
    os.close(writer)
    assert (done.returncode, done.stderr) == (141, b"")


def test_a_footprint_s_total_and_a_runaway_rate_are_shown(tmp_path, capsys):
    values = np.r_[np.ones(20), 1e-9][:, None, None] * np.ones((2, 2))
    plumes = fb.Plumes(values, coords={"y": [0, 10], "x": [0, 10]}, units="s/m")
    fb.save_plumes(plumes, tmp_path / "p.npz")
    (tmp_path / "r.csv").write_text("value (g/m3)\n" + "1\n" * 21)
    files = [str(tmp_path / name) for name in ("p.npz", "r.csv")]
    with warnings.catch_warnings(action="always"):
        assert main(["reconstruct", *files, "--threshold", "0.1"]) == 0
    shown = capsys.readouterr()
    assert "rate 1e+09 g/m2/s total 1e+11 g/s" in " ".join(shown.out.split())
    assert "warning: the rate has probably run away" in shown.err


def test_the_region_is_written_as_a_map(files, tmp_path, capsys):
    path = str(tmp_path / "region.nc")
    assert main(["reconstruct", *files, "--region-map", path]) == 2
    assert "needs --noise" in capsys.readouterr().err
    assert main(["reconstruct", *files, "--noise", "0.3", "--region-map", path]) == 0
    with xr.open_dataset(path) as written:
        assert {"z": 6, "y": 12, "x": 14}.items() <= dict(written.sizes).items()


@pytest.mark.parametrize("words", [["--ground", "surfaces"], ["--ground=surfaces"]])
def test_ground_surfaces_is_another_spelling_of_surfaces(files, capsys, words):
    assert main(["reconstruct", *files, "--surfaces"]) == 0
    expected = capsys.readouterr().out
    assert main(["reconstruct", *words, *files]) == 0
    assert capsys.readouterr().out == expected
