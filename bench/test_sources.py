"""`find_sources` on a large grid, beside one read of its plumes, and on field data."""

import numpy as np
import pytest

import fastbilevel as fb
from bench.field import releases
from bench.support.baselines import read_once
from bench.support.timing import Each, extra_megabytes
from tests.support import speed_cases
from tests.support.datasets import data_file


@pytest.mark.parametrize("count", [None, pytest.param(1, marks=pytest.mark.full)])
@pytest.mark.parametrize("family", speed_cases.FAMILIES)
def test_sources_on_a_grid(compare, small, family, count):
    plumes = speed_cases.plumes(12, 1 if small else speed_cases.FINE, family)
    readings = speed_cases.case("12 noisy", family).readings

    def find():
        return fb.find_sources(plumes, readings, count=count)

    row = f"{family}, 12 noisy{', count=1' if count else ''}"
    found = compare("find_sources", row, find, cost={"one read": lambda: read_once(plumes)})["ours"]
    if not small:
        compare.note({"extra MB": extra_megabytes(find)})
    (source,) = found.sources
    assert abs(np.log(source.rate / speed_cases.SOURCE_RATE)) < np.log(3)


@pytest.mark.full
@pytest.mark.parametrize(
    ("name", "trials"), [("metec_2022", "metec"), ("simulated_beams", "beams")]
)
def test_sources_in_the_field(compare, small, name, trials):
    """`bench.field.sources_study` scores these answers."""
    data_file(name)
    surveys = [trial.given[0] for trial in getattr(releases, trials)()][: 1 if small else None]
    series = Each(len(surveys), lambda: [fb.find_sources(survey) for survey in surveys])
    answers = compare("find_sources", f"{name}, a survey", series, rounds=1)["ours"]
    assert np.mean([bool(found.sources) for found in answers]) > 0.8
