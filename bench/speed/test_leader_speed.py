"""`reconstruct`, with its input checks, and `PlumeIndex`, beside one read of the plumes."""

import os
import subprocess
import sys
import timeit
import tracemalloc

import numpy as np
import pytest

import fastbilevel as fb
from bench.speed.baselines import read_once
from tests.support import speed_cases

pytestmark = pytest.mark.filterwarnings("ignore::fastbilevel.errors.InputWarning")
SMOOTH = [(name, "smooth") for name in (*speed_cases.REGIMES, "12 noisy", "64 noisy")]
OTHERS = [("near", weight) for weight in ("piecewise", "linear", "constant")]
TENFOLD = speed_cases.FINE * 10 ** (1 / 3)


def search(plumes, case, weight="smooth"):
    return fb.reconstruct(plumes, case.readings, weight=weight, threshold=case.threshold)


def extra_megabytes(function):
    tracemalloc.start()  # it sees Numba's arrays too
    function()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


@pytest.mark.parametrize(("name", "weight"), SMOOTH + OTHERS)
def test_reconstruct(name, weight, beside, report):
    case = speed_cases.case(name)
    plumes = speed_cases.plumes(case.sensors)
    own, read = beside(lambda: search(plumes, case, weight), lambda: read_once(plumes))
    report(
        f"reconstruct on {plumes[0].size / 1e6:.1f} million cells",
        case=name,
        weight=weight,
        ms=f"{own * 1e3:.1f}",
        read_ms=f"{read * 1e3:.1f}",
        reads=f"{own / read:.2f}",
        target={4: "2, aim 1.25", 64: "5"}.get(case.sensors, ""),
        extra_MB=f"{extra_megabytes(lambda: search(plumes, case, weight)):.1f}",
    )


def mean_in_a_row(index, case):
    """Seconds a query, for readings that each differ by 30% noise and so lead to other cells."""
    count = 400 // case.sensors
    noises = np.random.default_rng(0).lognormal(0, 0.3, (count, case.sensors))
    series = [case._replace(readings=case.readings * noise) for noise in noises]
    return min(timeit.repeat(lambda: [search(index, c) for c in series], number=1)) / count


@pytest.mark.parametrize(
    ("name", "factor"), [*((name, speed_cases.FINE) for name, _ in SMOOTH), ("near", TENFOLD)]
)
def test_index(name, factor, beside, report):
    case = speed_cases.case(name)
    plumes = speed_cases.plumes(case.sensors, factor)
    index = fb.PlumeIndex(plumes)
    assert search(index, case).index == search(plumes, case).index
    # Each read empties the processor's caches, of the interpreter's code too.
    cold, read = beside(lambda: search(index, case), lambda: read_once(plumes))
    warm = mean_in_a_row(index, case)
    report(
        "reconstruct through a PlumeIndex: ms, and times faster than a read",
        case=name,
        million_cells=f"{plumes[0].size / 1e6:.1f}",
        in_a_row_ms=f"{warm * 1e3:.2f}",
        in_a_row=f"{read / warm:.1f}",
        cold_ms=f"{cold * 1e3:.2f}",
        cold=f"{read / cold:.1f}",
        target="10" if case.sensors == 4 else "",
    )


def test_index_build(beside, report):
    plumes = speed_cases.plumes(4)
    own, read = beside(lambda: fb.PlumeIndex(plumes), lambda: read_once(plumes), rounds=10)
    added = f"{fb.PlumeIndex(plumes).nbytes / plumes.nbytes:.1%}"
    report("building a PlumeIndex", reads=f"{own / read:.1f}", added_memory=added, target="5%")


def test_batch(beside, report):
    case, plumes = speed_cases.case("strong"), speed_cases.plumes(4)
    sets = case.readings * np.random.default_rng(0).lognormal(0, 0.3, (200, 4))
    own, read = beside(lambda: fb.reconstruct_many(plumes, sets), lambda: read_once(plumes), 5)
    report(
        "reconstruct_many, 200 sets with 30% noise, index included",
        ms_a_set=f"{own / len(sets) * 1e3:.2f}",
        times_faster_than_a_read_a_set=f"{read * len(sets) / own:.1f}",
    )


def test_ten_times_the_cells(beside, report):
    case, small = speed_cases.case("near"), speed_cases.plumes(4)
    large = speed_cases.plumes(4, TENFOLD)
    own, base = beside(lambda: search(large, case), lambda: search(small, case), rounds=10)
    report(
        "reconstruct on a larger grid",
        times_the_cells=f"{large.size / small.size:.1f}",
        times_the_time=f"{own / base:.1f}",
        target="11",
        extra_MB=f"{extra_megabytes(lambda: search(large, case)):.1f}",
    )


def test_demo(beside, report, tmp_path):
    def demo(cache):
        environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / cache)}
        command = [sys.executable, "-m", "fastbilevel", "demo"]
        subprocess.run(command, env=environment, check=True, stdout=subprocess.DEVNULL)

    empty = (f"empty {k}" for k in range(9))
    later, first = beside(lambda: demo("kept"), lambda: demo(next(empty)), rounds=2)
    report("fastbilevel demo", first_run_s=f"{first:.1f}", later_s=f"{later:.2f}", targets="30, 2")
