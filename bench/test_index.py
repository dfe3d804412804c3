"""A series of searches through a `PlumeIndex`, beside one read of the plumes."""

from dataclasses import replace

import numpy as np
import pytest

import fastbilevel as fb
from bench.support.baselines import read_once
from bench.support.timing import Each
from tests.support.cells import same_answer
from tests.support.speed_cases import REGIMES

_READINGS = 400  # in the whole series
_CHECKED_QUERIES = 8


@pytest.mark.cases(
    *REGIMES, "shuffled", "12 noisy", full=("64 noisy", "500 censored", "179 million cells")
)
def test_index(compare, case, small):
    """Each query adds 30% noise of its own to the readings, and so leads to other cells."""
    read = {"one read": lambda: read_once(case.plumes)}
    build = "building a PlumeIndex", case.name, lambda: fb.PlumeIndex(case.plumes)
    index = compare(*build, cost=read, rounds=1)["ours"]
    compare.note({"memory added, %": 100 * index.nbytes / case.plumes.nbytes})

    sensors = len(case.readings)
    count = 4 if small else max(_READINGS // sensors, 4)
    noises = np.random.default_rng(0).lognormal(0, 0.3, (count, sensors))
    queries = [replace(case, readings=case.readings * noise) for noise in noises]
    series = Each(count, lambda: [query.search(index) for query in queries])
    answers = compare("PlumeIndex", case.name, series, gain=read)["ours"]
    for query, answer in zip(queries[:_CHECKED_QUERIES], answers, strict=False):
        assert same_answer(answer, query.search())
