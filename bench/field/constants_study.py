"""Chooses the constants of open terrain's regions with one campaign left out, and scores that one.

The rule: of the settings whose regions and intervals hold the truth in 85% of each other campaign,
take that with the smallest regions, then that with the narrowest intervals.
"""

from dataclasses import replace
from itertools import chain, product

import numpy as np
import pandas as pd

from bench.field import releases
from bench.field.sources_study import rounded, scores
from fastbilevel.sources.count import fit_sources
from fastbilevel.sources.describe import describe
from fastbilevel.sources.inquire import Given
from tests.support.array_trials import print_header, print_row

CAMPAIGNS = {
    "METEC": releases.metec,
    "Ginninderra": releases.ginninderra,
    "Prairie Grass": lambda: chain(releases.prairie_grass(3), releases.prairie_grass(posts=12)),
}
CORRELATIONS, DISPLACEMENTS, COMMON_NOISES = (0.02, 0.05, 0.1), (0.015, 0.03, 0.06), (0.2, 0.3, 0.4)
ENOUGH = 0.85


def rescored(trial):
    """One search, weighed again under each setting."""
    plumes, readings = (*trial.given, None)[:2]
    usual = {"model_error": True, "sites": None, "source_diameter": None}
    inquiry = Given.of(plumes, readings, **usual, ground=False, bounds=None).inquiry()
    found = fit_sources(inquiry, 1)
    # The displacement acts on the region alone and the common noise on the interval alone.
    pairs = zip(DISPLACEMENTS, COMMON_NOISES, strict=True)
    for shared, (displacement, common) in product(CORRELATIONS, pairs):
        errors = replace(inquiry.errors, by_sensor=shared, by_stretch=shared, by_model=shared / 5)
        errors = replace(errors, displacement=displacement, common_noise=common)
        other = replace(inquiry, errors=errors)
        again = replace(found, weighed=(replace(found.weighed[0], inquiry=other),))
        source = describe(other, replace(again, best=again.reported), 0, 0.9, own_grid=True)
        (row,) = scores(trial, [source])
        yield row | {"shared": shared, "displacement": displacement, "common": common}


def choose(rows, settings, holds, size):
    table = rows.groupby([*settings, "campaign"]).agg({holds: "mean", size: "median"})
    least_held = table[holds].groupby(settings).min()
    typical = np.log(table[size]).groupby(settings).mean()
    return typical[least_held >= min(ENOUGH, least_held.max())].idxmin()


def main():
    rows = pd.DataFrame(
        row | {"campaign": name}
        for name, trials in CAMPAIGNS.items()
        for trial in trials()
        for row in rescored(trial)
    )
    print_header(
        *("left out", "correlation", "displacement", "common noise", "median error"),
        *("region holds", "median region", "interval holds"),
    )
    for name in CAMPAIGNS:
        others, own = rows[rows.campaign != name], rows[rows.campaign == name]
        shared, displacement = choose(others, ["shared", "displacement"], "held", "area")
        common = choose(others[others.shared == shared], ["common"], "spanned", "width")
        regions = own[(own.shared == shared) & (own.displacement == displacement)]
        intervals = own[(own.shared == shared) & (own.common == common)]
        print_row(
            *(name, shared, displacement, common, f"{rounded(regions.error.median())} m"),
            *(f"{regions.held.mean():.0%}", f"{rounded(regions.area.median(), 3)} m2"),
            f"{intervals.spanned.mean():.0%}",
        )


if __name__ == "__main__":
    main()
