"""`reconstruct`, with its input checks, and `PlumeIndex`, beside one read of the plumes."""

import tracemalloc

import numpy as np

import fastbilevel as fb
from bench.speed.baselines import read_once
from bench.speed.tables import beside, seconds
from tests.support import cells

# Plume values to read in each timing, and the range of its rounds.
_VALUES, _FEWEST_ROUNDS, _MOST_ROUNDS = 4e9, 4, 25
# Readings in a series of queries, and the queries that are also made without the index.
_SERIES, _COMPARED = 400, 3


def _rounds(plumes):
    return int(np.clip(_VALUES // plumes.size, _FEWEST_ROUNDS, _MOST_ROUNDS))


def _search(plumes, case, weight="smooth"):
    return fb.reconstruct(plumes, case.readings, weight=weight, threshold=case.threshold)


def _extra_megabytes(job):
    tracemalloc.start()
    job()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def time_search(tables, label, plumes, case, weight="smooth"):
    def job():
        return _search(plumes, case, weight)

    own, read = beside(job, lambda: read_once(plumes), _rounds(plumes))
    figures = {"ms": own * 1e3, "one read, ms": read * 1e3, "reads": own / read}
    tables.add("reconstruct", label, figures | {"extra MB": _extra_megabytes(job)})


def time_index(tables, label, plumes, case):
    """Each query of the series adds 30% noise of its own, and so leads to other cells."""
    index, build = fb.PlumeIndex(plumes), seconds(lambda: fb.PlumeIndex(plumes))
    count = max(_SERIES // case.sensors, 4)
    noises = np.random.default_rng(0).lognormal(0, 0.3, (count, case.sensors))
    series = [case._replace(readings=case.readings * noise) for noise in noises]
    for query in series[:_COMPARED]:
        same = cells.same_answer(_search(index, query), _search(plumes, query))
        assert same, f"{label}: the index changes the answer"
    plain = seconds(lambda: [_search(plumes, query) for query in series[:_COMPARED]])
    # Each read empties the processor's caches, of the interpreter's code too.
    cold, read = beside(lambda: _search(index, case), lambda: read_once(plumes), _rounds(plumes))
    times = np.min([[seconds(lambda q=q: _search(index, q)) for q in series] for _ in range(3)], 0)
    figures = {
        "ms": times.mean() * 1e3,
        "times faster than a read": read / times.mean(),
        "than the plain search": plain / times[:_COMPARED].sum(),
        "cold, ms": cold * 1e3,
        "reads to build": build / read,
        "memory added, %": 100 * index.nbytes / plumes.nbytes,
    }
    tables.add("reconstruct through a PlumeIndex", label, figures)
