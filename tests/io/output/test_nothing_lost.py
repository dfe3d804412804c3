"""No output replaces an input, and a write that fails leaves things as they were."""

import os
import signal
import subprocess
import sys
import textwrap
from pathlib import Path

import dask.array
import h5py
import numpy as np
import pytest
import pyvista as pv
import xarray as xr

import fastbilevel as fb
from fastbilevel.cli import main
from fastbilevel.io.atomic import atomic_output, check_output
from tests.support.foam_cases import write_field, write_mesh
from tests.support.samples import SENSORS, VALUES, dataset, written

pytestmark = pytest.mark.skipif(os.name != "posix", reason="needs links, modes and signals")
READINGS = VALUES[:, 1, 2, 3]
NESTED = {"combine": "nested", "concat_dim": "sensor"}


def other_sensors(data):
    return data.isel(sensor=[1, 2, 3]) if "sensor" in data.dims else data.expand_dims("sensor")


def snapshot(folder):
    return {path: path.is_file() and path.read_bytes() for path in folder.rglob("*")}


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in SENSORS:
        written(dataset().sel(sensor=name), tmp_path / f"chi_{name}.nc")
    written(dataset(), tmp_path / "p.nc")
    Path("r.csv").write_text("sensor,value\nA1,1\nA2,2\nB1,3\nB2,4\n")
    Path("here").symlink_to(".")
    Path("soft.nc").symlink_to("chi_A1.nc")
    Path("soft.png").symlink_to("r.csv")
    os.link("chi_A1.nc", "hard.nc")
    return tmp_path


@pytest.mark.parametrize(
    "output", ["chi_A1.nc", "./here/chi_B2.nc", "~/chi_A2.nc", "soft.nc", "hard.nc", "soft.png"]
)
def test_the_command_replaces_no_input(folder, capsys, monkeypatch, output):
    monkeypatch.setenv("HOME", str(folder))
    before, flag = snapshot(folder), "--plot" if output.endswith("png") else "--maps"
    assert main(["reconstruct", "chi_*.nc", "r.csv", flag, output]) == 2
    shown = capsys.readouterr()
    assert "one of the inputs" in shown.err
    assert not shown.out
    assert snapshot(folder) == before


@pytest.mark.parametrize(
    "source",
    [
        fb.open_plumes,
        xr.load_dataset,
        lambda path: 2 * xr.load_dataset(path).chi,
        lambda path: h5py.File(path)["chi"],
        lambda path: dask.array.from_array(h5py.File(path)["chi"]) * 2,
        lambda path: xr.open_mfdataset(["chi_A1.nc", path], preprocess=other_sensors, **NESTED).chi,
    ],
)
def test_no_function_replaces_its_plumes(folder, source):
    before, plumes = snapshot(folder), source("p.nc")
    with pytest.raises(fb.InputError, match="one of the inputs"):
        fb.solve_follower(plumes, READINGS, out="here/p.nc")
    with pytest.raises(fb.InputError, match="one of the inputs"):
        fb.save_plumes(plumes, folder / "p.nc")
    assert snapshot(folder) == before


def test_a_disc_does_not_hide_the_input(folder):
    with pytest.raises(fb.InputError, match="one of the inputs"):
        fb.solve_follower(fb.open_plumes("p.nc"), READINGS, source_diameter=2, out="p.nc")


def test_the_parts_of_an_input_are_inputs(tmp_path):
    block = pv.ImageData(dimensions=(2, 2, 2))
    pv.MultiBlock([block.cast_to_unstructured_grid()]).save(tmp_path / "a.vtm")
    write_mesh(tmp_path / "case")
    write_field(tmp_path / "case" / "1" / "chi", 1.0)
    store = written(dataset().drop_vars("sensor"), tmp_path / "a.zarr")
    for source, output in [
        (tmp_path / "a.vtm", next((tmp_path / "a").iterdir())),
        (tmp_path / "case", tmp_path / "case" / "1" / "maps.vtu"),
        (store, store / "maps.nc"),
    ]:
        with pytest.raises(fb.InputError, match="input"):
            check_output(output, source)
    assert check_output(tmp_path / "case" / "maps.vtu", tmp_path / "case").name == "maps.vtu"


def test_a_mode_and_a_link_are_kept(tmp_path):
    target, link = tmp_path / "private.npz", tmp_path / "link.npz"
    target.touch(0o600)
    link.symlink_to(target.name)
    fb.save_plumes(VALUES, link)
    assert (link.is_symlink(), target.stat().st_mode & 0o777) == (True, 0o600)
    np.testing.assert_array_equal(fb.open_plumes(target).values, VALUES)


def test_a_pipe_is_not_replaced(tmp_path):
    os.mkfifo(tmp_path / "pipe.nc")
    with pytest.raises(fb.InputError, match="pipe"), atomic_output(tmp_path / "pipe.nc"):
        pass


WRITER = """
    import os, resource, signal, sys, threading
    import numpy as np
    import fastbilevel as fb
    from fastbilevel.inputs.lazy import whole
    from fastbilevel.io.output.map_output import Field, map_writer

    values = np.random.default_rng(0).random((1, 200, 200))
    grid = fb.Plumes(values).grid

    def write_maps(name):
        with map_writer(name, grid, {"rate": Field("f8")}, {}) as write:
            write(whole(grid.shape), {"rate": values[0]})
"""


def run(folder, script):
    code = textwrap.dedent(WRITER) + textwrap.dedent(script)
    return subprocess.run([sys.executable, "-c", code], cwd=folder, capture_output=True, text=True)


def test_a_full_disk_gives_one_line_and_leaves_the_old_file(tmp_path):
    names = ["m.nc", "m.zarr", "m.vtu", "m.vtk", "p.nc", "p.npz"]
    for name in set(names) - {"m.zarr"}:
        (tmp_path / name).write_text("old")
    before = snapshot(tmp_path)
    script = f"""
        sys.dont_write_bytecode = True
        resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, 20_000))
        for name in {names}:
            try:
                write_maps(name) if name[0] == "m" else fb.save_plumes(values, name)
            except OSError as error:
                print(error)
    """
    done = run(tmp_path, script)
    assert (done.returncode, done.stderr) == (0, "")
    for name, line in zip(names, done.stdout.splitlines(), strict=True):
        assert line.startswith(f"cannot write {name}: ")
    assert snapshot(tmp_path) == before


@pytest.mark.parametrize(("name", "stop"), [("m.nc", "SIGTERM"), ("m.zarr", "SIGINT")])
def test_an_interrupted_write_leaves_nothing(tmp_path, name, stop):
    script = f"""
        signal.signal(signal.SIGINT, signal.default_int_handler)
        stop = threading.Timer(0.02, os.kill, (os.getpid(), signal.{stop}))
        with map_writer({name!r}, grid, {{"rate": Field("f8")}}, {{}}, (20, 20)) as write:
            stop.start()
            while True:
                write(whole(grid.shape), {{"rate": values[0]}})
    """
    assert run(tmp_path, script).returncode == -getattr(signal, stop)
    assert not list(tmp_path.iterdir())
