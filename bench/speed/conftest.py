"""Times each case beside its baseline, turn by turn, and prints the ratios as one table."""

import os
import platform
import time
from collections import defaultdict

import numba
import pytest

_SECTIONS = defaultdict(list)


def _seconds(function):
    start = time.perf_counter()
    function()
    return time.perf_counter() - start


@pytest.fixture
def beside(benchmark):
    """`beside(case, baseline)` gives the best time of each. Taking turns evens out the noise."""

    def measure(case, baseline, rounds=25):
        baseline()
        times = []
        benchmark.pedantic(
            case, setup=lambda: times.append(_seconds(baseline)), rounds=rounds, warmup_rounds=1
        )
        return benchmark.stats.stats.min, min(times)

    return measure


@pytest.fixture
def report():
    """`report(section, column=text, ...)` adds a row to the table."""
    return lambda section, **row: _SECTIONS[section].append(row)


def pytest_terminal_summary(terminalreporter):
    write = terminalreporter.write_line
    for section, rows in _SECTIONS.items():
        terminalreporter.section(section)
        columns = list(rows[0])
        table = [[name.replace("_", " ") for name in columns]]
        table += [[str(row[name]) for name in columns] for row in rows]
        widths = [max(map(len, column)) for column in zip(*table, strict=True)]
        for line in table:
            write("  ".join(text.ljust(n) for text, n in zip(line, widths, strict=True)).rstrip())
    write(
        f"\n{numba.get_num_threads()} threads on {os.cpu_count()} {platform.machine()} cores, "
        f"Python {platform.python_version()}, Numba {numba.__version__}"
    )
