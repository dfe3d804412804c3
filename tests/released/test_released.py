"""Programs and files of each release keep working. `tools/record_release.py` records one."""

import json
import pickle
from pathlib import Path

import numpy as np
import pytest
import pyvista
import xarray

import fastbilevel as fb
from tests.support import interface, released_samples

HERE = Path(__file__).parent


def recorded(pattern):
    paths = sorted(HERE.glob(f"*/{pattern}"))
    assert paths
    return pytest.mark.parametrize("path", paths, ids=lambda p: f"{p.parent.name}/{p.name}")


@recorded("interface.txt")
def test_the_interface_only_grows(path):
    released = set(path.read_text("utf-8").splitlines())
    names = [line.split()[0] for line in released if line.endswith(" is public")]
    assert set(names) <= set(fb.__all__)
    today = set(interface.describe_interface(names))

    assert sorted(line for line in released - today if interface.REQUIRES not in line) == []
    callables = {line.partition(" takes ")[0] for line in released}
    demands = [line for line in today - released if interface.REQUIRES in line]
    assert [line for line in demands if line.partition(interface.REQUIRES)[0] in callables] == []


@recorded("plumes_*")
def test_saved_plumes_open_whole(path):
    opened = fb.open_plumes(path)
    saved = released_samples.sample_plumes(path.stem.split("_")[1])
    np.testing.assert_array_equal(opened.values, saved.values, strict=True)
    for name in ("sensors", "components", "units", "positions", "coords"):
        np.testing.assert_equal(getattr(opened, name), getattr(saved, name), err_msg=name)
    for name in ("dims", "volumes", "ground", "plan_areas"):
        np.testing.assert_equal(getattr(opened.grid, name), getattr(saved.grid, name), name)
    if saved.grid.mesh is not None:
        np.testing.assert_array_equal(opened.grid.mesh.points, saved.grid.mesh.points)
        np.testing.assert_array_equal(opened.grid.mesh.cells, saved.grid.mesh.cells)


def map_contents(path):
    """A file's arrays by name, and their attributes, as another program would read them."""
    if path.suffix.startswith(".vt"):
        mesh = pyvista.read(path)
        return {"points": mesh.points, **mesh.cell_data}, {}
    zarr = {"engine": "zarr", "consolidated": False} if path.suffix == ".zarr" else {}
    dataset = xarray.load_dataset(path, **zarr)
    attrs = {("", key): value for key, value in dataset.attrs.items()}
    for name, variable in dataset.variables.items():
        attrs |= {(name, key): value for key, value in variable.attrs.items()}
    return {name: variable.values for name, variable in dataset.variables.items()}, attrs


@recorded("maps_*")
def test_maps_hold_all_that_they_held(path, tmp_path):
    released_samples.save_sample_maps(tmp_path / path.name)
    old, old_attrs = map_contents(path)
    new, new_attrs = map_contents(tmp_path / path.name)
    assert {"rate", "misfit", "status"} <= set(old) <= set(new)
    for name, values in old.items():
        np.testing.assert_allclose(new[name], values, rtol=1e-4, atol=1e-7, err_msg=name)
    assert set(old_attrs) <= set(new_attrs)
    for key, value in old_attrs.items():
        if key[1] != "long_name":
            np.testing.assert_equal(new_attrs[key], value, err_msg=str(key))


@recorded("*.pickle")
def test_a_pickled_result_says_all_that_it_said(path, tmp_path):
    result = pickle.loads(path.read_bytes())
    assert isinstance(result, getattr(fb, path.stem))
    said = json.loads((path.parent / "pickles.json").read_text("utf-8"))[path.stem]
    says = dict(interface.facts(path.stem, result))
    assert {key: says.get(key) for key in said} == said
    assert "object at" not in f"{result} {result!r}"
    if hasattr(result, "to_dict"):
        assert json.loads(json.dumps(result.to_dict()))
    if path.stem in ("FoundSources", "Release"):
        fb.plot([result] if path.stem == "Release" else result, path=tmp_path / "picture.png")
        assert (tmp_path / "picture.png").stat().st_size > 10_000
