"""Threads, Dask and forks give the same answers on every threading layer, and none is harmed."""

import os
import sys
from pathlib import Path

import numpy as np
import pytest

from fastbilevel_kernels.jit import kernel
from fastbilevel_kernels.runtime import threads
from fastbilevel_kernels.runtime.threads import Threaded
from tests.support.processes import run

PRELUDE = """
import multiprocessing, os, threading, warnings
import numba, numpy as np
import fastbilevel as fb
from fastbilevel_kernels.runtime import threads
from tests.support import cells

warnings.simplefilter("ignore")
plumes, readings = cells.smooth(0, 12, (24, 64, 96))
threads._LONGEST_PAUSE = 0  # or a busy machine would get the pool
drives, driver = [], threads._run_in_parallel
threads._run_in_parallel = lambda *args: (drives.append(1), driver(*args))

def answers(_=None):
    best, maps = fb.reconstruct(plumes, readings), fb.solve_follower(plumes[:3], readings[:3])
    return best.index, best.rate, maps.rate.tobytes(), maps.misfit.tobytes()

def layer():
    try:
        return numba.threading_layer()
    except ValueError:
        return None

def works_in_a_fork(job):
    if not (child := os.fork()):
        os._exit(0 if job() else 1)
    return os.waitpid(child, 0)[1] == 0

@numba.njit(parallel=True, nogil=True)
def own_loop(count):
    total = 0
    for k in numba.prange(count):
        total += k % 2
    return total
"""
CONCURRENT = """
from concurrent.futures import ThreadPoolExecutor
import dask.array

first = answers()
assert len(drives) >= 2 if layer() != "workqueue" else not drives
assert multiprocessing.get_start_method(allow_none=True) is None
for count in (1, 2, 3):
    numba.set_num_threads(count)
    assert answers() == first
chunked = dask.array.from_array(plumes, chunks=(12, 6, 64, 96))
assert fb.reconstruct(chunked, readings).index == first[0]
with ThreadPoolExecutor(4) as pool:
    found = pool.map(answers, range(8))
    assert all(own_loop(10**6) == 500_000 for _ in range(20))
    assert list(found) == [first] * 8
assert works_in_a_fork(lambda: answers() == first)
assert answers() == first
print(layer())
"""
needs_fork = pytest.mark.skipif(not hasattr(os, "fork"), reason="this system cannot fork")


@needs_fork
@pytest.mark.parametrize("layer", ["workqueue", "omp", "tbb"])
def test_threads_dask_and_forks_agree_under_every_layer(layer):
    environment = {"NUMBA_THREADING_LAYER": layer, "NUMBA_NUM_THREADS": "3"}
    # The tbb wheel puts its library where the loader does not look.
    folders = [str(Path(sys.prefix) / "lib"), os.environ.get("LD_LIBRARY_PATH")]
    environment["LD_LIBRARY_PATH"] = os.pathsep.join(filter(None, folders))
    probe = "import numba\ntry: print(numba.get_num_threads())\nexcept ValueError: pass"
    if not run(probe, **environment):
        pytest.skip(f"this machine has no {layer} layer")
    printed = run(PRELUDE + CONCURRENT, FASTBILEVEL_THREADS="", **environment)
    assert printed.splitlines()[-1] == layer  # tbb may first print a warning about the fork


@needs_fork
def test_small_searches_and_the_pool_start_no_layer():
    script = """
fb.reconstruct(plumes[:4, :2], readings[:4])
fb.solve_follower(plumes[:4, :2], readings[:4])
assert layer() is None
os.environ["FASTBILEVEL_THREADS"] = "pool"
first = answers()
assert layer() is None and threading.active_count() > 1
assert works_in_a_fork(lambda: own_loop(10) == 5)

os.environ["FASTBILEVEL_THREADS"] = "prange"
os.environ.pop("OMP_WAIT_POLICY", None)
assert answers() == first
assert layer() and "OMP_WAIT_POLICY" not in os.environ
multiprocessing.set_start_method("spawn")
"""
    run(PRELUDE + script, NUMBA_NUM_THREADS="2", FASTBILEVEL_THREADS="")


@needs_fork
def test_a_child_that_imports_the_library_after_its_fork_is_safe():
    script = """
import os, numba
numba.get_num_threads()
if not (child := os.fork()):
    import numpy as np, fastbilevel as fb
    fb.solve_follower(np.ones((2, 10**5)), [1.0, 2.0])
    os._exit(0)
print(os.waitpid(child, 0)[1])
"""
    assert run(script, NUMBA_NUM_THREADS="2") == "0"


@Threaded
@kernel
def _add_step(k, totals, settings, bad):
    if k == bad:
        raise IndexError("the bad task")
    step, (wanted, column) = settings
    if wanted:
        totals[k] += step + column[k]


@pytest.fixture(params=["prange", "pool"])
def _either_way(request, monkeypatch):
    monkeypatch.setenv("FASTBILEVEL_THREADS", request.param)
    monkeypatch.setattr(threads, "_busy_until", 0.0)
    monkeypatch.setattr(threads, "_LONGEST_PAUSE", 0.0)


@pytest.mark.usefixtures("_either_way")
@pytest.mark.parametrize("count", [0, 1, 2, 1000])
def test_each_task_runs_once_with_its_arguments(count):
    totals, table = np.zeros(1000), np.arange(2000.0).reshape(1000, 2)
    _add_step(count, totals, (0.5, (True, table[:, 1])), -1)
    np.testing.assert_array_equal(totals, np.where(np.arange(1000) < count, table[:, 1] + 0.5, 0))


@pytest.mark.usefixtures("_either_way")
def test_each_task_can_have_arguments_of_its_own():
    totals, zeros = np.zeros(3), np.zeros(6)[::2]
    _add_step.each([(totals, (step, (step > 1, zeros)), -1) for step in (1.0, 2.0, 3.0)])
    assert totals.tolist() == [0, 2, 3]


@pytest.mark.usefixtures("_either_way")
def test_an_error_in_any_task_reaches_the_caller():
    for bad in range(8):
        with pytest.raises(IndexError, match="the bad task"):
            _add_step(8, np.zeros(8), (1.0, (True, np.zeros(16)[::2])), bad)


@pytest.mark.parametrize(
    ("seconds", "worked", "paused"),
    [(0.03, 0.001, True), (0.011, 0.01, False), (0.0005, 0.0001, False), (3.0, 1.0, False)],
)
def test_the_pool_stands_in_after_a_short_job_has_waited(seconds, worked, paused, monkeypatch):
    drives = []
    monkeypatch.setattr(threads, "_busy_until", 0.0)
    monkeypatch.setattr(threads, "_PAUSE_PER_WAIT", 1e9)
    monkeypatch.setattr(threads, "_LONGEST_PAUSE", 1e9)
    monkeypatch.setattr(threads, "thread_count", lambda: 2)
    monkeypatch.setattr(threads, "can_use_prange", lambda: True)
    monkeypatch.setattr(Threaded, "_run_in_batches", lambda *args: drives.append(1))
    threads._note_wait(seconds, worked)
    totals = np.zeros(2)
    _add_step(2, totals, (1.0, (True, np.zeros(4)[::2])), -1)
    assert (totals.tolist(), drives) == (([1, 1], []) if paused else ([0, 0], [1]))


def test_a_python_function_can_be_a_task():
    done = []
    Threaded(done.append)(1000)
    assert sorted(done) == list(range(1000))
