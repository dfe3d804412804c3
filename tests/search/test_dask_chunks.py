"""Dask arrays give the local answers, on a real cluster too."""

import os
import signal

import dask
import dask.array as da
import numpy as np
import pytest
import xarray as xr
from distributed import Client, LocalCluster

import fastbilevel as fb
from tests.support import cells

pytestmark = pytest.mark.filterwarnings("ignore:a second rate")
PLUMES, READINGS = cells.smooth(0, 4, (9, 20, 30))
COORDS = {"z": np.arange(9.0), "y": np.arange(20.0), "x": np.arange(30.0)}
MASK = np.random.default_rng(0).random((20, 30)) < 0.3


def assert_local_answers(values, **options):
    local, lazy = fb.Plumes(PLUMES, coords=COORDS), fb.Plumes(values, coords=COORDS)
    best = fb.reconstruct(lazy, READINGS, **options)
    assert cells.same_answer(best, fb.reconstruct(local, READINGS, **options))
    maps = fb.solve_follower(lazy, READINGS, **options)
    assert isinstance(maps.rate, da.Array)
    assert cells.same_maps(maps, fb.solve_follower(local, READINGS, **options))


@pytest.mark.parametrize(
    "chunks", [-1, (1, -1, -1, -1), (3, 4, 7, 11), (4, (1, 0, 8), (19, 1), -1)]
)
@pytest.mark.parametrize(
    "options", [{}, {"ground": True, "mask": MASK}, {"bounds": {"x": (4, 17), "z": (2, 5)}}]
)
def test_any_chunks(chunks, options):
    assert_local_answers(da.from_array(PLUMES, chunks), **options)


def test_a_data_array_is_matched_by_name():
    coords = {"sensor": list("abcd"), **COORDS}
    labelled = xr.DataArray(PLUMES, coords, list(coords)).transpose("z", "y", "sensor", "x")
    readings = dict(zip("dba", READINGS[[3, 1, 0]], strict=True))
    best = fb.reconstruct(labelled.chunk({"sensor": 1, "x": 8}), readings)
    assert cells.same_answer(best, fb.reconstruct(labelled, readings))


def test_components_and_an_index_work_on_chunks():
    lazy = da.from_array(PLUMES, (2, 5, 10, 30))
    assert cells.same_answer(
        fb.reconstruct(fb.PlumeIndex(lazy), READINGS), fb.reconstruct(PLUMES, READINGS)
    )
    paired = np.stack([PLUMES[:, 4], PLUMES[:, 8]], axis=1)
    local, lazy = (
        fb.Plumes(v, components=2) for v in (paired, da.from_array(paired, (2, 1, 9, 9)))
    )
    assert cells.same_answer(fb.reconstruct(lazy, READINGS), fb.reconstruct(local, READINGS))
    assert cells.same_maps(fb.solve_follower(lazy, READINGS), fb.solve_follower(local, READINGS))


def test_maps_compute_nothing_until_asked():
    def refuse(*_, **__):
        raise AssertionError("computed too early")

    with dask.config.set(scheduler=refuse):
        maps = fb.solve_follower(da.from_array(PLUMES, 5), READINGS)
    assert maps.status.shape == PLUMES.shape[1:]


def test_ties_between_chunks_go_to_the_first_cell():
    plumes = np.ones((2, 4, 4))
    plumes[1, 1, 0] = plumes[1, 0, 3] = 2
    assert fb.reconstruct(da.from_array(plumes, 2), [1, 2]).index == (0, 3)


def test_an_infinite_value_in_a_chunk_is_an_error():
    plumes = PLUMES.copy()
    plumes[2, 8, 3, 3] = np.inf
    with pytest.raises(fb.InputError, match="sensor 2 holds an infinite"):
        fb.reconstruct(da.from_array(plumes, 5), READINGS)


@pytest.fixture(scope="module")
def client():
    # Compiled here first, so that the workers find the kernels in the cache.
    assert_local_answers(da.from_array(PLUMES))
    settings = {"n_workers": 2, "threads_per_worker": 3, "host": "127.0.0.1"}
    with (
        LocalCluster(**settings, dashboard_address="127.0.0.1:0") as cluster,
        Client(cluster) as client,
    ):
        yield client


def test_a_cluster_with_several_threads_a_worker(client):
    values = da.from_array(PLUMES, (2, 3, 7, 30)).persist()
    assert_local_answers(values)
    assert_local_answers(values, mask=MASK, ground=True)
    done = client.run(lambda dask_worker: dask_worker.state.executed_count)
    assert len(done) == 2
    assert all(done.values())


def test_a_worker_lost_midway(client, tmp_path):
    marker = tmp_path / "lost"

    def die_once(chunk, block_id=None):
        if block_id == (0, 1, 1, 0) and not marker.exists():
            marker.touch()
            os.kill(os.getpid(), signal.SIGKILL)
        return chunk

    values = da.from_array(PLUMES, (4, 3, 7, 30)).map_blocks(die_once, meta=PLUMES[:0])
    best = fb.reconstruct(values, READINGS)
    assert marker.exists()
    assert cells.same_answer(best, fb.reconstruct(PLUMES, READINGS))
