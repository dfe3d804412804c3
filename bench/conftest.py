"""Options and fixtures of the benchmarks. See docs/evidence.md.

A benchmark is a test that takes `compare`, and asserts that the answer is right:

    def test_something(compare, small):
        data = make(10**3 if small else 10**7)
        answers = compare("table", "row", lambda: ours(data), gain={"plain": lambda: plain(data)})
        assert answers["ours"] == answers["plain"]

Mark it `full` if it takes over ten seconds. With `@pytest.mark.cases("near", ...)` it takes `case`
too, and runs on both families of plumes, or on the user's own.
"""

import os
from pathlib import Path

import pytest

pytest.register_assert_rewrite("bench.support")

from bench.support import cases, processes  # noqa: E402
from bench.support.report import report  # noqa: E402
from bench.support.timing import Comparison  # noqa: E402
from tests.support.speed_cases import FAMILIES  # noqa: E402

_EARLIER = "ae6593f"
_ROWS = pytest.StashKey[list]()


def pytest_addoption(parser):
    add = parser.getgroup("fastbilevel").addoption
    add("--small", action="store_true", help="tiny cases, to check that the benchmarks work")
    add("--full", action="store_true", help="also the slow cases, which hold up to 7 GB")
    add(
        "--billion",
        type=Path,
        metavar="FILE.nc",
        help="search 10^9 cells in this file, which is written if it is not there (11 GB)",
    )
    add(
        "--earlier",
        metavar="VERSION",
        help=f"a commit or a checkout to compare with (default: {_EARLIER}, if git has it)",
    )
    add("--plumes", type=Path, metavar="FILE", help="your own plumes, with --readings")
    add("--readings", type=Path, metavar="TABLE", help="your own readings")


def pytest_configure(config):
    # Threads that spin when idle would slow the job that has the next turn.
    os.environ.setdefault("OMP_WAIT_POLICY", "passive")
    config.addinivalue_line("markers", "full: runs only with --full")
    config.addinivalue_line("markers", "own: runs only with --plumes")
    config.addinivalue_line("markers", "cases(*names, full=()): what `case` runs through")
    config.addinivalue_line("filterwarnings", "ignore::fastbilevel.errors.InputWarning")
    config.stash[_ROWS] = []
    option = config.option
    option.benchmark_columns = option.benchmark_columns or ["min", "median", "rounds"]
    if (option.plumes is None) != (option.readings is None):
        raise pytest.UsageError("give both --plumes and --readings")
    for path in (option.plumes, option.readings, option.billion and option.billion.parent):
        if path and not path.exists():
            raise pytest.UsageError(f"there is no {path}")
    if option.earlier and processes.checkout(option.earlier) is None:
        raise pytest.UsageError(f"--earlier {option.earlier} is neither a checkout nor a commit")


def pytest_generate_tests(metafunc):
    marker = metafunc.definition.get_closest_marker("cases")
    if marker is None:
        return
    if metafunc.config.option.plumes:
        metafunc.parametrize("case", [None], ids=["own"], indirect=True)
        return
    slow = marker.kwargs.get("full", ())
    params = [
        pytest.param(
            (family, name),
            id=f"{family}-{name.replace(' ', '_').replace(',', '')}",
            marks=[pytest.mark.full] if name in slow else [],
        )
        for family in marker.kwargs.get("families", FAMILIES)
        for name in (*marker.args, *slow)
    ]
    metafunc.parametrize("case", params, indirect=True)


def pytest_collection_modifyitems(config, items):
    def wanted(item):
        if not item.path.is_relative_to(Path(__file__).parent):
            return True
        markers = {marker.name for marker in item.iter_markers()}
        if "full" in markers and not config.option.full:
            return False
        return bool(markers & {"own", "cases"}) if config.option.plumes else "own" not in markers

    config.hook.pytest_deselected(items=[item for item in items if not wanted(item)])
    items[:] = filter(wanted, items)


@pytest.fixture(scope="session")
def small(pytestconfig):
    return pytestconfig.option.small


@pytest.fixture(scope="session")
def earlier(pytestconfig, small):
    """The folder of the version to compare with, or None."""
    version = pytestconfig.option.earlier or (None if small else _EARLIER)
    return version and processes.checkout(version)


@pytest.fixture
def case(request, small):
    option = request.config.option
    if option.plumes:
        return cases.from_files(option.plumes, option.readings)
    return cases.simulated(*request.param, small)


@pytest.fixture
def compare(benchmark, pytestconfig):
    return Comparison(benchmark, budget=float(pytestconfig.option.benchmark_max_time))


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call(item):
    """The time of a wrong answer is neither printed nor saved."""
    comparison = item.funcargs.get("compare")
    if comparison is None:
        return (yield)
    try:
        result = yield
    except BaseException:
        for entry in comparison.entries:
            entry.has_error = True
            if entry.stats is not None:
                entry.stats.stats.data.clear()
        raise
    item.config.stash[_ROWS] += [row for row in comparison.rows if row.seconds is not None]
    return result


@pytest.hookimpl(trylast=True)
def pytest_terminal_summary(terminalreporter, config):
    if rows := config.stash[_ROWS]:
        terminalreporter.section("ratios")
        for line in report(rows, with_headlines=not config.option.small):
            terminalreporter.write_line(line)
