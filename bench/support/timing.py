"""Times a job in turns with its baselines, each as an entry of pytest-benchmark in one group."""

import copy
import time
import tracemalloc
from collections.abc import Callable
from dataclasses import dataclass, field

# A ratio is steady if the odd rounds and the even rounds give it to within this factor.
_STEADY = 1.15
# An unsteady one is timed for up to so many times as long.
_PATIENCE = 3
_FEWEST_ROUNDS = 3
_MOST_ROUNDS = 100
# After a parallel job, idle threads may spin for a while, and would slow the next.
_SETTLE = 0.02


@dataclass(frozen=True)
class Each:
    """A job that does `count` things, such as cells or queries. Its time is given for one."""

    count: int
    job: Callable

    def __call__(self):
        return self.job()


@dataclass
class Row:
    """One line of the report. `unsteady` names the figures that the machine's noise moved."""

    table: str
    name: str
    seconds: float | None = None
    figures: dict[str, float] = field(default_factory=dict)
    unsteady: set[str] = field(default_factory=set)


class Comparison:
    """The `compare` fixture."""

    def __init__(self, benchmark, budget):
        self.rows = []
        self.entries = []
        self._benchmark = benchmark
        self._unused = copy.copy(benchmark)
        self._budget = budget

    def __call__(self, table, row, ours, *, gain=None, cost=None, rounds=None, warm_up=True):
        """Time `ours` beside its baselines, and return each one's answer by name.

        Parameters
        ----------
        table, row : str
            Where the ratios are printed. Together they name the group.
        ours : callable
            It takes no arguments, and its answer is named "ours".
        gain, cost : dict of callables by name
            Baselines. The report says how many times faster ours is than each in `gain`, and how
            many times as long it takes as each in `cost`.
        rounds : int, optional
            By default, as many as fit in `--benchmark-max-time`, and more on a noisy machine.
        warm_up : bool
            Whether to leave out the first round, which compiles.
        """
        gain = gain or {}
        cost = cost or {}
        jobs = {"ours": ours, **gain, **cost}
        entries = {name: self._entry(table, row, name) for name in jobs}
        answers = {name: entries[name].pedantic(job) for name, job in jobs.items()}
        self.rows.append(Row(table, row))
        entries["ours"].extra_info = self.rows[-1].figures
        if self._benchmark.disabled:
            return answers

        times = {}
        for name, job in jobs.items():
            stats = entries[name].stats
            first = stats.stats.data.pop()
            stats.extra_info = entries[name].extra_info
            stats.iterations = job.count if isinstance(job, Each) else 1
            if not warm_up:
                stats.update(first)
            times[name] = stats.stats.data
        started = time.perf_counter()
        while not self._enough(times, rounds, time.perf_counter() - started):
            for name, job in jobs.items():
                time.sleep(_SETTLE)
                entries[name].stats.update(_seconds(job))
        self._note_ratios(times, gain, cost)
        return answers

    def note(self, figures):
        """Add figures, by the heading of their column, to the row that was last compared."""
        self.rows[-1].figures.update({name: float(value) for name, value in figures.items()})

    def _entry(self, table, row, name):
        # pytest-benchmark gives a test one entry. Jobs can take turns only within one test.
        entry = copy.copy(self._unused) if self.entries else self._benchmark
        entry.group = f"{table}: {row}"
        entry.name = name
        entry.fullname = f"{entry.group}: {name}"
        entry.extra_info = {}
        self.entries.append(entry)
        return entry

    def _enough(self, times, rounds, elapsed):
        done = len(times["ours"])
        if rounds is not None:
            return done >= rounds
        if done < _FEWEST_ROUNDS:
            return False
        if done >= _MOST_ROUNDS or elapsed > _PATIENCE * self._budget:
            return True
        return elapsed > self._budget and all(_steady(times["ours"], t) for t in times.values())

    def _note_ratios(self, times, gain, cost):
        """Other work on the machine only ever adds time, so the least of each counts."""
        row = self.rows[-1]
        row.seconds = min(times["ours"])
        for name in (*gain, *cost):
            ratio = min(times[name]) / row.seconds
            column = gain_column(name) if name in gain else cost_column(name)
            row.figures[column] = ratio if name in gain else 1 / ratio
            if not _steady(times["ours"], times[name]):
                row.unsteady.add(column)


def gain_column(baseline):
    return f"times faster than {baseline}"


def cost_column(baseline):
    return f"times as long as {baseline}"


def _steady(ours, theirs):
    if len(ours) < 2:
        return True
    odd, even = (min(ours[k::2]) / min(theirs[k::2]) for k in (0, 1))
    return max(odd, even) <= _STEADY * min(odd, even)


def _seconds(job):
    start = time.perf_counter()
    job()
    return time.perf_counter() - start


def extra_megabytes(job):
    """The most that Python and NumPy hold during the job, beyond what they held before."""
    tracemalloc.start()
    try:
        job()
        return tracemalloc.get_traced_memory()[1] / 1e6
    finally:
        tracemalloc.stop()
