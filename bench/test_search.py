"""`reconstruct`, with its input checks, beside one read of the plumes."""

import contextlib
import functools

import pytest

import fastbilevel as fb
from bench.support import processes
from bench.support.baselines import read_once
from bench.support.timing import Each, extra_megabytes
from tests.support.speed_cases import REGIMES

_SEARCHES = 100


@pytest.mark.cases(
    *REGIMES, "shuffled", "12 noisy", "500 censored", full=("64 noisy", "179 million cells")
)
def test_search(compare, case):
    read = {"one read": lambda: read_once(case.plumes)}
    answers = compare("reconstruct", case.name, case.search, cost=read)
    compare.note({"extra MB": extra_megabytes(case.search)})
    case.check_search(answers["ours"])


@pytest.mark.cases("near", families=["cubes"])
@pytest.mark.parametrize("weight", ["piecewise", "linear", "constant"])
def test_search_with_another_weight(compare, case, weight):
    search = functools.partial(case.search, weight=weight)
    read = {"one read": lambda: read_once(case.plumes)}
    answers = compare("reconstruct", f"{case.name}, {weight}", search, cost=read)
    case.check_search(answers["ours"])


def search_often(plumes, readings, threshold):
    for _ in range(_SEARCHES):
        best = fb.reconstruct(plumes, readings, threshold=threshold)
    return best.index, best.rate


@pytest.mark.cases("4,096 cells")
def test_small_search(compare, case, earlier):
    """Nearly all its time is Python's, so the baseline is an earlier version."""
    if case.plumes.size > 1e6:
        pytest.skip("these plumes are not small")

    def job(version):
        call = workers.enter_context(processes.worker(version))
        arguments = case.plumes, case.readings, case.threshold
        return Each(_SEARCHES, lambda: call(search_often, *arguments))

    with contextlib.ExitStack() as workers:
        before = {"the earlier version": job(earlier)} if earlier else {}
        answers = compare("a small search", case.name, job(processes.ROOT), cost=before)
    best = case.search()
    case.check_search(best)
    for index, rate in answers.values():
        assert (index, rate) == (best.index, pytest.approx(best.rate, rel=1e-6))
