"""The searches of METEC's week, beside those of an earlier version, and ten weeks beside one.

A worker may hold the earlier version, so this module imports nothing that only this one has.
"""

import contextlib
import functools
import warnings

import pandas as pd
import pytest

import fastbilevel as fb
from bench.support import processes
from tests.support.datasets import data_file, data_path

pytestmark = pytest.mark.full
_METERED = 17


def table(name, **options):
    return pd.read_csv(data_path("metec_2022", f"{name}.csv"), **options)


@functools.cache
def survey_of(weeks):
    warnings.simplefilter("ignore", fb.InputWarning)
    tables = []
    for name in ("readings", "weather"):
        week = table(name, parse_dates=["time"])
        copies = [week.assign(time=week["time"] + pd.Timedelta(weeks=k)) for k in range(weeks)]
        tables.append(pd.concat(copies).drop_duplicates("time"))
    return fb.read_survey(*tables, table("sensors"), gas="CH4", pressure=84_500)


def timeline(weeks, with_sites):
    """The count of releases, and the peak MB of this process."""
    sites = data_path("metec_2022", "sites.csv") if with_sites else None
    return len(fb.find_releases(survey_of(weeks), sites)), processes.megabytes("VmHWM")


def steady(weeks):
    return len(fb.find_sources(survey_of(weeks), count=1).sources), processes.megabytes("VmHWM")


def each_release():
    rows = table("releases", parse_dates=["start", "end"]).itertuples()
    return sum(bool(fb.find_sources(survey_of(1).during([(r.start, r.end)])).sources) for r in rows)


def prepare(weeks):
    """Read the tables and load the compiled code, which are not timed."""
    survey_of(weeks)
    fb.find_releases(survey_of(1).take(slice(200)))


@pytest.fixture
def job():
    data_file("metec_2022")
    with contextlib.ExitStack() as workers:

        def make(function, *arguments, version=processes.ROOT, weeks=1):
            call = workers.enter_context(processes.worker(version))
            call(prepare, weeks)
            return functools.partial(call, function, *arguments)

        yield make


def test_each_release(compare, earlier, job):
    before = {"the earlier version": job(each_release, version=earlier)} if earlier else {}
    row = "METEC's releases, each by find_sources"
    answers = compare("a survey", row, job(each_release), cost=before, rounds=1, warm_up=False)
    assert answers["ours"] == _METERED


@pytest.mark.parametrize("with_sites", [True, False], ids=["sites", "anywhere"])
def test_week(compare, earlier, job, with_sites):
    call = timeline, 1, with_sites
    before = {"the earlier version": job(*call, version=earlier)} if earlier else {}
    row = f"METEC's week, {'five sites' if with_sites else 'anywhere'}"
    answers = compare("a survey", row, job(*call), cost=before, rounds=1, warm_up=False)
    assert answers["ours"][0] == pytest.approx(_METERED, abs=6)


@pytest.mark.parametrize(
    ("search", "options"),
    [(timeline, [True]), (timeline, [False]), (steady, [])],
    ids=["sites", "anywhere", "steady"],
)
def test_ten_weeks(compare, job, request, search, options):
    one = {"one week": job(search, 1, *options)}
    row = f"ten weeks of METEC, {request.node.callspec.id}"
    ours = job(search, 10, *options, weeks=10)
    answers = compare("a survey's length", row, ours, cost=one, rounds=1, warm_up=False)
    compare.note({"peak MB": answers["ours"][1]})
    each = 10 if search is timeline else 1
    assert answers["ours"][0] == pytest.approx(each * answers["one week"][0], rel=0.5)
