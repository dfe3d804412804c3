"""`find_sources` with its defaults, on every data set with a known truth."""

import argparse
import warnings
from functools import partial
from itertools import permutations

import numpy as np
import pandas as pd

import fastbilevel as fb
from bench.field import releases
from tests.support.array_trials import print_header, print_row
from tests.support.datasets import data_path

CASES = {
    "METEC, anywhere": ("metec_2022", releases.metec),
    "METEC, five sites": ("metec_2022", releases.metec_sites),
    "Ginninderra": ("ginninderra_2015", releases.ginninderra),
    "Ginninderra, beams alone, 3 h": ("ginninderra_2015", releases.ginninderra_beams),
    **{
        f"barn, {layout.replace('_', ' ')}, {'site given' if site else 'anywhere'}": (
            "barn_2021",
            partial(releases.barn, layout, site),
        )
        for site in (True, False)
        for layout in releases.BARN_MASTS
    },
    "Prairie Grass, all posts": ("prairie_grass", releases.prairie_grass),
    "Prairie Grass, every third post": ("prairie_grass", partial(releases.prairie_grass, step=3)),
    "Prairie Grass, 12 posts": ("prairie_grass", partial(releases.prairie_grass, posts=12)),
    "Prairie Grass, 4 posts": ("prairie_grass", partial(releases.prairie_grass, posts=4)),
    "town, another flow (simulated)": ("town", releases.town),
    "beams, two sources (simulated)": ("simulated_beams", releases.beams),
    **{
        f"fan of beams, {k} at once (simulated)": ("town", partial(releases.fans, k))
        for k in (1, 2, 3, 4)
    },
    "a stack (simulated)": ("metec_2022", partial(releases.scenario, "stack")),
    "a far source (simulated)": ("metec_2022", partial(releases.scenario, "outside")),
    "cubes, `model_error=False` (simulated)": ("array", releases.cubes),
}


def scores(trial, sources):
    """A row for each true source. One that is not found is infinitely wrong."""

    def distance(source, truth):
        return np.hypot(source.location["x"] - truth[0], source.location["y"] - truth[1])

    greatest = [*sources[: len(trial.truth)], *[None] * (len(trial.truth) - len(sources))]
    matched = min(
        permutations(greatest),
        key=lambda order: sum(distance(s, t) for s, t in zip(order, trial.truth, strict=True) if s),
    )
    for source, (x, y, rate) in zip(matched, trial.truth, strict=True):
        row = {"counted": len(sources) == len(trial.truth)}
        row["total"] = sum(source.rate for source in sources) / trial.truth[:, 2].sum()
        if source is None:
            yield row | {"error": np.inf, "factor": np.inf, "held": False, "spanned": False}
            continue
        low, high = source.rate_interval
        yield row | {
            "error": distance(source, (x, y)),
            "factor": max(source.rate / rate, rate / source.rate),
            "held": source.region.contains(x=x, y=y),
            "area": source.region.area,
            "spanned": low <= rate <= high,
            "width": high / low,
            "named": source.site is not None and source.site == trial.site,
        }


def rounded(value, digits=2):
    return f"{float(f'{value:.{digits}g}'):,.10g}"


def share(flags):
    return f"{flags.sum()}" if len(flags) < 20 else f"{flags.mean():.0%}"


def scored(trials):
    found = ((trial, fb.find_sources(*trial.given, **trial.options)) for trial in trials)
    return pd.DataFrame(row for trial, answer in found for row in scores(trial, answer.sources))


def print_case(name, trials):
    rows = scored(trials)
    named = f"right site: {rows.named.sum()}" if "sites" in name else None
    print_row(
        *(name, len(rows), share(rows.counted), named or f"{rounded(rows.error.median())} m"),
        *(f"{rows.total.median():.2f}", f"{rows.factor.median():.2f}", share(rows.factor <= 2)),
        *(share(rows.held), f"{rounded(rows.area.median(), 3)} m2"),
        *(share(rows.spanned), rounded(rows.width.median())),
    )


def print_quiet_times():
    counts = [len(fb.find_sources(*trial.given).sources) for trial in releases.metec_gaps()]
    print(f"\nMETEC: no source in {counts.count(0)} of the {len(counts)} gaps between releases")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("words", nargs="*", help="run only the cases whose names hold one of these")
    words = parser.parse_args().words
    warnings.simplefilter("ignore", fb.InputWarning)
    print_header(
        *("data", "sources", "count right", "median error", "total / true", "median factor"),
        *("within 2", "region holds", "median region", "interval holds", "its top / bottom"),
    )
    for name, (folder, trials) in CASES.items():
        if words and not any(word in name for word in words):
            continue
        if data_path(folder).is_dir():
            print_case(name, trials())
        else:
            print_row(name, f"{folder} is not in $FASTBILEVEL_DATA")
    if data_path("metec_2022").is_dir() and (not words or "METEC" in words):
        print_quiet_times()


if __name__ == "__main__":
    main()
