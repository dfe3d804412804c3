"""Chooses two constants of open terrain with one campaign left out, and scores that one.

The rule: take the least displacement whose regions, and the least common noise whose intervals,
hold the truth in 85% of each other campaign; or else those that come nearest.
"""

import warnings
from dataclasses import replace
from itertools import chain

import pandas as pd

import fastbilevel as fb
from bench.field import releases
from bench.field.sources_study import rounded, scores
from fastbilevel.sources.arguments import SearchInput
from fastbilevel.sources.search.follower import STEADY, Follower
from fastbilevel.sources.search.steady import Leader, fit_with_errors
from fastbilevel.sources.summary import SourceSummary
from tests.support.array_trials import print_header, print_row

CAMPAIGNS = {
    "METEC": releases.metec,
    "Ginninderra": lambda: chain(releases.ginninderra(), releases.ginninderra_beams()),
    "Prairie Grass": lambda: releases.prairie_grass(3),
}
DISPLACEMENTS = (2.0, 2.5, 3.0, 4.0)
COMMON_NOISES = (0.2, 0.25, 0.3, 0.4)
ENOUGH = 0.85


def rescored(trial):
    """One search, summed up under each setting. The two act on different parts of the answer."""
    given = SearchInput(*trial.given)
    leader = Leader(1)
    model, fit = fit_with_errors(given.model, leader.started, leader.improved)
    posterior = leader.own_posterior(Follower(model, fit, fit.without(0), STEADY), fit.places)
    fit = posterior.central
    for displacement, common in zip(DISPLACEMENTS, COMMON_NOISES, strict=True):
        errors = replace(model.errors, least_displacement=displacement, common_noise=common)
        other = replace(model, likelihood=replace(model.likelihood, errors=errors))
        summary = SourceSummary(given, other, fit, 0, posterior, 0.9)
        (row,) = scores(trial, [summary.source(fit.rates[0, 0], summary.factor_interval)])
        yield row | {"displacement": displacement, "common": common}


def choose(rows, setting, holds):
    least_held = rows.groupby([setting, "campaign"])[holds].mean().groupby(setting).min()
    return least_held.index[least_held >= min(ENOUGH, least_held.max())].min()


def main():
    warnings.simplefilter("ignore", fb.InputWarning)
    rows = pd.DataFrame(
        row | {"campaign": name}
        for name, trials in CAMPAIGNS.items()
        for trial in trials()
        for row in rescored(trial)
    )
    print_header(
        *("left out", "least displacement", "common noise"),
        *("region holds", "median region", "interval holds"),
    )
    for name in CAMPAIGNS:
        others = rows[rows.campaign != name]
        own = rows[rows.campaign == name]
        displacement = choose(others, "displacement", "held")
        common = choose(others, "common", "spanned")
        regions = own[own.displacement == displacement]
        print_row(
            *(name, f"{displacement} m", common, f"{regions.held.mean():.0%}"),
            f"{rounded(regions.area.median(), 3)} m2",
            f"{own.spanned[own.common == common].mean():.0%}",
        )
    print("\n", rows.groupby(["campaign", "displacement"]).agg({"held": "mean", "area": "median"}))


if __name__ == "__main__":
    main()
