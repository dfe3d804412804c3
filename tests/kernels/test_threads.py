"""Threads and forks give the same answers, whichever threading layer the user's own code starts."""

import os
import sys
from pathlib import Path

import pytest

from fastbilevel_kernels.runtime.threads import Threaded
from tests.support.processes import run

CONCURRENT = """
import multiprocessing, warnings
from concurrent.futures import ThreadPoolExecutor
import numba
import fastbilevel as fb
from tests.support import cells

warnings.simplefilter("ignore")
plumes, readings = cells.smooth(0, 12, (24, 64, 96))

def answers(_=None):
    best, maps = fb.reconstruct(plumes, readings), fb.solve_follower(plumes[:3], readings[:3])
    indexed = fb.reconstruct(fb.PlumeIndex(plumes), readings)
    return best.index, best.rate, indexed.index, maps.rate.tobytes(), maps.misfit.tobytes()

numba.set_num_threads(1)
alone = answers()
for threads in (2, 3):
    numba.set_num_threads(threads)
    assert answers() == alone
with ThreadPoolExecutor(4) as pool:
    assert all(found == alone for found in pool.map(answers, range(8)))
if "fork" in multiprocessing.get_all_start_methods():
    with multiprocessing.get_context("fork").Pool(2) as pool:
        assert pool.map_async(answers, range(2)).get(timeout=100) == [alone] * 2
assert answers() == alone
print(numba.threading_layer())
"""


@pytest.mark.parametrize("layer", ["workqueue", "omp", "tbb"])
def test_threads_and_forks_agree_under_every_layer(layer):
    environment = {"NUMBA_THREADING_LAYER": layer, "NUMBA_NUM_THREADS": "3"}
    # The tbb wheel puts its library where the loader does not look.
    folders = [str(Path(sys.prefix) / "lib"), os.environ.get("LD_LIBRARY_PATH")]
    environment["LD_LIBRARY_PATH"] = os.pathsep.join(filter(None, folders))
    probe = "import numba\ntry: print(numba.get_num_threads())\nexcept ValueError: pass"
    if not run(probe, **environment):
        pytest.skip(f"this machine has no {layer} layer")
    assert run(CONCURRENT, **environment) == layer


def test_an_error_in_any_task_reaches_the_caller():
    def task(k, bad):
        if k == bad:
            raise MemoryError(k)

    for bad in range(8):
        with pytest.raises(MemoryError, match=str(bad)):
            Threaded(task)(8, bad)


def test_each_task_runs_once():
    done = []
    Threaded(done.append)(1000)
    assert sorted(done) == list(range(1000))
