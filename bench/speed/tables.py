"""Times a job beside its baseline, and keeps, prints, saves and compares the figures."""

import json
import os
import platform
import time
from pathlib import Path

import llvmlite.binding
import numba
import numpy as np

_FORMAT = 1
# After a parallel baseline, its idle threads spin for a while and would slow the job.
_SETTLE = 0.02


def seconds(job):
    start = time.perf_counter()
    job()
    return time.perf_counter() - start


def beside(job, baseline, rounds):
    """The best time of each. Taking turns evens out noise, and the best leaves out compiling."""
    times = []
    for _ in range(rounds):
        times.append((seconds(job), seconds(baseline)))
        time.sleep(_SETTLE)
    return np.min(times, axis=0)


class Tables:
    """Figures by table, row and column."""

    def __init__(self):
        self.figures = {}
        self.machine = (
            f"{numba.get_num_threads()} threads on {os.cpu_count()} cores, code for "
            f"{numba.config.CPU_NAME or llvmlite.binding.get_host_cpu_name()}, "
            f"Python {platform.python_version()}, Numba {numba.__version__}"
        )

    def add(self, table, row, figures):
        self.figures.setdefault(table, {})[row] = {k: float(v) for k, v in figures.items()}

    def save(self, path):
        run = {"format": _FORMAT, "machine": self.machine, "figures": self.figures}
        Path(path).write_text(json.dumps(run, indent=1))

    @classmethod
    def load(cls, path):
        run, tables = json.loads(Path(path).read_text()), cls()
        if not isinstance(run, dict) or run.get("format") != _FORMAT:
            raise ValueError("it is not a run saved by this benchmark")
        tables.machine, tables.figures = run["machine"], run["figures"]
        return tables

    def markdown(self, earlier=None):
        """Each figure is followed by that of an `earlier` run, in brackets."""
        lines = []
        for table, rows in self.figures.items():
            before = earlier.figures.get(table, {}) if earlier else {}
            columns = list(next(iter(rows.values())))
            cells = [["case", *columns]] + [
                [row, *(_text(figures[c], before.get(row, {}).get(c)) for c in columns)]
                for row, figures in rows.items()
            ]
            widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
            cells.insert(1, ["-" * width for width in widths])
            lines += [table, ""]
            lines += ["| " + " | ".join(map(str.ljust, row, widths)) + " |" for row in cells]
            lines.append("")
        lines.append(self.machine)
        return "\n".join(lines + ([f"In brackets: {earlier.machine}"] if earlier else []))


def _text(figure, earlier=None):
    text = f"{figure:,.0f}" if figure >= 100 else f"{figure:.3g}"
    return text if earlier is None else f"{text} ({_text(earlier)})"
