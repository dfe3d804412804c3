"""`fastbilevel demo` with an empty cache, while it compiles, and with a full one."""

import functools
import re
import tempfile

import pytest

from bench.support import processes


def first_run(version):
    with tempfile.TemporaryDirectory() as cache:
        return processes.command("demo", version=version, env={"NUMBA_CACHE_DIR": cache})


def later_run(version):
    return processes.command("demo", version=version)


@pytest.mark.parametrize("run", [first_run, later_run])
def test_demo(compare, earlier, small, run):
    if small and run is first_run:
        pytest.skip("compiling has no small case")
    before = {"the earlier version": functools.partial(run, earlier)} if earlier else {}
    answers = compare(
        "fastbilevel demo",
        run.__name__.replace("_", " "),
        functools.partial(run, processes.ROOT),
        cost=before,
        rounds=1 if run is first_run else 3,
        warm_up=run is later_run,
    )
    for finished in answers.values():
        assert float(re.search(r"estimate is ([\d.]+) m from", finished.output)[1]) < 0.1
