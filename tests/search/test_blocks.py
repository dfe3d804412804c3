"""Plumes on disk stream through the same search, in bounded memory."""

import io
import signal
import sys
import tracemalloc

import numpy as np
import pytest
import xarray as xr
import zarr

import fastbilevel as fb
from fastbilevel.problem import blocks
from fastbilevel.progress import progress
from fastbilevel.search import best_cell, block_solver
from tests.support import cells

pytestmark = pytest.mark.filterwarnings("ignore:a second rate")
PLUMES, READINGS = cells.smooth(0, 4, (12, 30, 40))


@pytest.fixture
def small_blocks(monkeypatch):
    monkeypatch.setattr(blocks, "COPIED_VALUES", 4000)
    monkeypatch.setattr(blocks, "IN_PLACE_VALUES", 9000)
    monkeypatch.setattr(best_cell, "IN_PLACE_VALUES", 9000)
    monkeypatch.setattr(block_solver, "_STEP_VALUES", 7000)


def stored(kind, folder):
    path = folder / f"plumes.{kind}"
    labelled = xr.DataArray(PLUMES, dims=("sensor", "z", "y", "x"), name="chi")
    if kind == "npy":
        np.save(path, PLUMES)
    elif kind == "nc":
        labelled.to_netcdf(path, encoding={"chi": {"zlib": True, "chunksizes": (1, 5, 7, 16)}})
    else:
        labelled.to_zarr(path, encoding={"chi": {"chunks": (3, 5, 7, 16)}}, consolidated=False)
    return fb.open_plumes(path)


@pytest.mark.parametrize("kind", ["npy", "nc", "zarr"])
@pytest.mark.parametrize("options", [{}, {"mask": np.arange(40) % 3 == 0}, {"weight": "linear"}])
def test_files_give_the_answers_of_memory(kind, options, tmp_path, request):
    best, maps = (f(PLUMES, READINGS, **options) for f in (fb.reconstruct, fb.solve_follower))
    request.getfixturevalue("small_blocks")
    plumes = stored(kind, tmp_path)
    assert cells.same_answer(fb.reconstruct(plumes, READINGS, **options), best)
    assert cells.same_answer(fb.reconstruct(fb.PlumeIndex(plumes), READINGS, **options), best)
    assert cells.same_maps(fb.solve_follower(plumes, READINGS, **options), maps)


@pytest.mark.usefixtures("small_blocks")
@pytest.mark.parametrize("name", ["maps.nc", "maps.zarr"])
def test_maps_stream_to_disk(name, tmp_path):
    fb.solve_follower(PLUMES, READINGS, ground=True, out=tmp_path / name)
    with xr.open_dataset(
        tmp_path / name, **({"consolidated": False} if "zarr" in name else {})
    ) as file:
        assert cells.same_maps(file, fb.solve_follower(PLUMES, READINGS, ground=True))


@pytest.fixture
def ctrl_c():
    """A job that a shell starts in the background ignores SIGINT."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


@pytest.mark.usefixtures("small_blocks", "ctrl_c")
def test_ctrl_c_stops_the_job_and_leaves_no_file(tmp_path):
    class Interrupting:
        shape, dtype, reads = PLUMES.shape, PLUMES.dtype, 0

        def __getitem__(self, key):
            self.reads += 1
            if self.reads == 3:
                signal.raise_signal(signal.SIGINT)
            return PLUMES[key]

    plumes = Interrupting()
    with pytest.raises(KeyboardInterrupt):
        fb.solve_follower(plumes, READINGS, out=tmp_path / "maps.nc")
    assert plumes.reads == 3
    assert not list(tmp_path.iterdir())


@pytest.mark.usefixtures("small_blocks")
def test_an_index_leaves_most_of_a_file_unread():
    class Counting:
        shape, dtype, chunks, values = PLUMES.shape, PLUMES.dtype, (4, 4, 8, 16), 0

        def __getitem__(self, key):
            self.values += PLUMES[key].size
            return PLUMES[key]

    index = fb.PlumeIndex(Counting())
    index.values.values = 0
    assert fb.reconstruct(index, PLUMES[:, 8, 20, 30], penalty=0).index == (8, 20, 30)
    assert 0 < index.values.values < PLUMES.size / 2


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_the_search_builds_no_array_of_the_grids_size(dtype):
    plumes, readings = cells.smooth(0, 2, (100, 200, 200), dtype)
    fb.reconstruct(plumes, readings)
    tracemalloc.start()
    fb.reconstruct(plumes, readings)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < plumes[0].size / 2  # less than a byte a cell


def test_a_bare_zarr_array_serves(tmp_path):
    array = zarr.create_array(tmp_path / "a.zarr", data=PLUMES, chunks=(1, 6, 30, 40))
    assert cells.same_answer(fb.reconstruct(array, READINGS), fb.reconstruct(PLUMES, READINGS))


@pytest.mark.parametrize("terminal", [True, False])
def test_progress_shows_on_a_terminal_alone(terminal, monkeypatch):
    screen, clock = io.StringIO(), iter(range(0, 1000, 5))
    screen.isatty = lambda: terminal
    monkeypatch.setattr(sys, "stderr", screen)
    monkeypatch.setattr("tqdm.std.time", lambda: next(clock))
    with progress(100, "searching") as advance:
        advance(50)
    assert ("searching:  50%" in screen.getvalue()) == terminal
