"""The whole chain on real releases, and that the study's search is blind to the source."""

from dataclasses import replace

import numpy as np
import pytest

from bench.field.prairie_grass import locate
from bench.field.prairie_grass_runs import Search, load_runs
from tests.support.datasets import data_file


@pytest.fixture(scope="module")
def runs():
    data_file("prairie_grass")
    return {run.number: run for run in load_runs()}


def search_of(run):
    return Search(run, np.random.default_rng(0))


@pytest.mark.parametrize("number", [8, 21, 41], ids=["unstable", "neutral", "stable"])
def test_a_real_release_is_found(runs, number):
    search = search_of(runs[number].with_posts(slice(None, None, 3)))
    _, estimate = locate(search, search.surface_layer())
    assert estimate.distance < 20
    assert 0.5 < estimate.rate_ratio < 2


def test_the_truth_changes_the_score_and_nothing_else(runs):
    run = runs[21].with_posts(slice(None, None, 9))
    moved = replace(run, source=run.source + 100, rate=2 * run.rate)
    searches = search_of(run), search_of(moved)
    places, rates = [], []
    for search in searches:
        _, estimate = locate(search, search.surface_layer())
        places.append(search.source + estimate[:2])
        rates.append(search.run.rate * estimate.rate_ratio)
    np.testing.assert_allclose(*places)
    assert rates[0] == pytest.approx(rates[1])
    assert np.hypot(*(searches[0].source - searches[1].source)) == pytest.approx(100 * 2**0.5)


def test_the_source_is_far_from_every_edge_of_the_search(runs):
    assert len(runs) == 55
    for run in runs.values():
        search = search_of(run)
        for axis, place in zip("xy", search.source, strict=True):
            assert search.cells[axis][0] + 40 < place < search.cells[axis][-1] - 40
