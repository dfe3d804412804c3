"""The ratios of a run as tables in Markdown, and last the one of docs/evidence.md."""

import os
import platform
from typing import NamedTuple

import llvmlite.binding
import numba

from bench.support.timing import cost_column, gain_column
from tests.support.speed_cases import FAMILIES, REGIMES


class Headline(NamedTuple):
    """A line of the main table: the range of one `column` over some `cases` of a `table`."""

    title: str
    table: str
    cases: tuple[str, ...]
    column: str
    target: str = ""


_READS = cost_column("one read")
_OVER_A_READ = gain_column("one read")
_OVER_GOLDEN = gain_column("golden search")
_ZLIB = ("NetCDF, zlib, thin chunks", "NetCDF, zlib, deep chunks")
HEADLINES = [
    Headline("search, 4 sensors", "reconstruct", REGIMES, _READS),
    Headline("search, cells in no order", "reconstruct", ("shuffled",), _READS, "1.6"),
    Headline("search, 500 censored readings", "reconstruct", ("500 censored",), _READS, "1.7"),
    Headline(
        "search of 4,096 cells",
        "a small search",
        ("4,096 cells",),
        cost_column("the earlier version"),
        "0.33",
    ),
    Headline("search of zlib NetCDF", "a file", _ZLIB, cost_column("decoding it"), "0.6"),
    Headline("index, 4 sensors", "PlumeIndex", REGIMES, _OVER_A_READ, "20"),
    Headline("index, cells in no order", "PlumeIndex", ("shuffled",), _OVER_A_READ, "15"),
    Headline(
        "saved index, 10^9 cells",
        "a saved index, from a fresh process",
        ("1,000 million cells",),
        gain_column("the earlier version"),
        "20",
    ),
    Headline("maps, clear readings", "solve_follower", REGIMES[:3], _OVER_GOLDEN),
    Headline("maps, faint readings", "solve_follower", ("faint",), _OVER_GOLDEN, "150"),
    Headline("`best_rate`, cell by cell", "best_rate in a prange", REGIMES, _OVER_GOLDEN, "2"),
]
_NOT_RUN = "-"


def report(rows, with_headlines):
    """Lines of text."""
    lines = []
    for table in dict.fromkeys(row.table for row in rows):
        lines += [table, "", *_table([row for row in rows if row.table == table]), ""]
    if with_headlines and (headlines := _headlines(rows)):
        lines += ["In short", "", *headlines, ""]
    if any(row.unsteady for row in rows):
        lines.append("~ marks a ratio that the machine's noise moved between rounds.")
    return [*lines, _machine()]


def _table(rows):
    columns = list(dict.fromkeys(column for row in rows for column in row.figures))
    body = [
        [row.name, _time(row.seconds), *(_range([row], column) for column in columns)]
        for row in rows
    ]
    return _markdown(["case", "time", *columns], body)


def _headlines(rows):
    body = []
    for line in HEADLINES:
        ranges = []
        for family in FAMILIES:
            names = [f"{family}, {case}" for case in line.cases]
            chosen = [row for row in rows if row.table == line.table and row.name in names]
            ranges.append(_range(chosen, line.column))
        body.append([line.title, line.column, *ranges, line.target])
    if all(set(line[2:-1]) == {_NOT_RUN} for line in body):
        return []
    return _markdown(["case", "ratio", *FAMILIES, "target"], body)


def _range(rows, column):
    figures = sorted(row.figures[column] for row in rows if column in row.figures)
    if not figures:
        return _NOT_RUN
    ends = dict.fromkeys([_number(figures[0]), _number(figures[-1])])
    mark = "~" if any(column in row.unsteady for row in rows) else ""
    return mark + " to ".join(ends)


def _number(figure):
    return f"{figure:,.0f}" if figure >= 10 else f"{figure:.2g}" if figure < 1 else f"{figure:.3g}"


def _time(seconds):
    for unit, size in (("s", 1), ("ms", 1e-3), ("us", 1e-6)):
        if seconds >= size:
            return f"{_number(seconds / size)} {unit}"
    return f"{_number(seconds / 1e-9)} ns"


def _markdown(headings, body):
    widths = [max(map(len, column)) for column in zip(headings, *body, strict=True)]
    cells = [headings, ["-" * width for width in widths], *body]
    return ["| " + " | ".join(map(str.ljust, line, widths)) + " |" for line in cells]


def _machine():
    processor = numba.config.CPU_NAME or llvmlite.binding.get_host_cpu_name()
    return (
        f"{numba.config.NUMBA_NUM_THREADS} threads on {os.cpu_count()} cores, "
        f"code for {processor}, Python {platform.python_version()}, Numba {numba.__version__}"
    )
