"""Reconstruct the Prairie Grass releases.

python -m bench.field.prairie_grass [--runs N ...] [--each]

Every option of the library is at its default unless a row says otherwise. The true source and
rate serve only to score the answers.
"""

import argparse
import math
import sys
import warnings
from collections import defaultdict
from typing import NamedTuple

import numpy as np

import fastbilevel as fb
from bench.field.prairie_grass_runs import DATA, Search, load_runs
from fastbilevel.problem.pose import WEIGHTS
from fastbilevel.progress import progress

DEFAULTS = "all posts, defaults"
SUBSET_SIZES, DRAWS = (12, 4), 4


class Estimate(NamedTuple):
    """Errors in m, downwind and to the left, and the rate over the true one."""

    along: float
    across: float
    rate_ratio: float

    @property
    def distance(self):
        return math.hypot(self.along, self.across)


class Coverage(NamedTuple):
    holds_source: bool
    holds_rate: bool
    length: float
    width: float
    rate_span: float


def scored(search, best):
    error = np.subtract([best.location["x"], best.location["y"]], search.source)
    return Estimate(*error, best.rate / search.run.rate)


def locate(search, plumes, model=Search.surface_layer, **options):
    """The estimates on the whole grid, and then on finer cells around that answer."""
    first = fb.reconstruct(plumes, search.run.readings, **options)
    finer = search.around(first.index)
    second = fb.reconstruct(model(finer), search.run.readings, **options)
    return scored(search, first), scored(finer, second)


def coverage(search, plumes):
    region = fb.plausible_region(plumes, search.run.readings, level=0.9)
    low, high = region.rate_interval
    return Coverage(
        region.mask.any(axis=(0, 1))[search.source_cell()],
        low <= search.run.rate <= high,
        np.ptp(region.extent["x"]),
        np.ptp(region.extent["y"]),
        high / low,
    )


def trials(run):
    """Yield (row of a table, Estimate or Coverage) for everything that is tried on one run."""
    rng = np.random.default_rng(run.number)
    search = Search(run, rng)
    plumes = search.surface_layer()
    coarse, fine = locate(search, plumes)
    yield DEFAULTS, fine
    yield "all posts", coverage(search, plumes)
    for weight in WEIGHTS[1:]:
        yield f"{weight} weight", locate(search, plumes, weight=weight)[1]
    least = run.readings[run.readings > 0].min()
    yield "threshold at the least reading", locate(search, plumes, threshold=least)[1]
    yield "no finer second grid", coarse
    del plumes
    search = Search(run, rng, vane_errors=[0.0])
    yield "the vane taken as exact", locate(search, search.surface_layer())[1]

    search = Search(run.with_posts(slice(None, None, 3)), rng)
    yield from subset_trials("every third post", search)
    yield "every third post, Gaussian plume", locate(search, search.gaussian(), Search.gaussian)[1]
    detecting = np.flatnonzero(run.readings > 0)
    for size in SUBSET_SIZES:
        for _ in range(DRAWS):
            chosen = rng.choice(detecting, size, replace=False)
            yield from subset_trials(f"{size} detecting posts", Search(run.with_posts(chosen), rng))


def subset_trials(name, search):
    plumes = search.surface_layer()
    yield name, locate(search, plumes)[1]
    yield name, coverage(search, plumes)


def estimate_cells(estimates):
    distances = np.array([estimate.distance for estimate in estimates])
    ratios = np.array([estimate.rate_ratio for estimate in estimates])
    return {
        "trials": len(estimates),
        "median error": f"{np.median(distances):.1f} m",
        "90th percentile": f"{np.percentile(distances, 90):.0f} m",
        "within 20 m": f"{np.mean(distances <= 20):.0%}",
        "rate within a factor of 2": f"{np.mean((ratios >= 0.5) & (ratios <= 2)):.0%}",
        "median rate / true": f"{np.median(ratios):.2f}",
    }


def coverage_cells(coverages):
    source, rate, length, width, span = np.transpose(coverages)
    return {
        "trials": len(coverages),
        "region holds the source": f"{source.mean():.0%}",
        "interval holds the rate": f"{rate.mean():.0%}",
        "median length and width": f"{np.median(length):.0f} m by {np.median(width):.0f} m",
        "median top / bottom of the interval": f"{np.median(span):.1f}",
    }


def error_cells(estimates):
    along, across, ratio = np.median(estimates, axis=0)
    return {
        "runs": len(estimates),
        "median error": f"{np.median([estimate.distance for estimate in estimates]):.1f} m",
        "downwind": f"{along:+.1f} m",
        "to the left": f"{across:+.1f} m",
        "rate / true": f"{ratio:.2f}",
    }


def print_table(corner, rows, cells_of):
    table = [{corner: name} | cells_of(results) for name, results in rows.items()]
    for line in (table[0], ["---"] * len(table[0]), *(row.values() for row in table)):
        print("|", " | ".join(map(str, line)), "|")
    print()


def print_median_interval(estimates):
    """How far the median of so few runs may lie from that of many."""
    distances = [estimate.distance for estimate in estimates]
    resampled = np.random.default_rng(0).choice(distances, (10_000, len(distances)))
    low, high = np.percentile(np.median(resampled, axis=1), [5, 95])
    print(f"90% bootstrap interval of the first median: {low:.1f} to {high:.1f} m\n")


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, nargs="+", metavar="N", help="only these runs")
    parser.add_argument("--each", action="store_true", help="also print each run's error")
    args = parser.parse_args(argv)
    if not DATA.is_dir():
        sys.exit(f"the Prairie Grass data is not in {DATA}")
    runs = [run for run in load_runs() if not args.runs or run.number in args.runs]
    if unknown := sorted(set(args.runs or ()) - {run.number for run in runs}):
        parser.error(f"there is no run {unknown[0]}")

    warnings.filterwarnings("ignore", "a second rate fits|the rate has probably", fb.InputWarning)
    results = {Estimate: defaultdict(list), Coverage: defaultdict(list)}
    with progress(len(runs), "runs", "run") as advance:
        for run in runs:
            for name, result in trials(run):
                results[type(result)][name].append(result)
            advance(1)
    defaults = results[Estimate][DEFAULTS]
    by_class, by_run = defaultdict(list), {}
    for run, estimate in zip(runs, defaults, strict=True):
        by_class[run.stability].append(estimate)
        by_run[f"{run.number} ({run.stability})"] = [estimate]

    print_table("case", results[Estimate], estimate_cells)
    print_median_interval(defaults)
    print_table("class", dict(sorted(by_class.items())), error_cells)
    print_table("posts", results[Coverage], coverage_cells)
    if args.each:
        print_table("run", by_run, error_cells)


if __name__ == "__main__":
    main()
