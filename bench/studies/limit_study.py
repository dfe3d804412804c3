"""Are leaks at the stated limit found nine times in ten? Run `python -m bench.studies.limit_study`.

Each trial takes a record, asks for its limit, adds a leak of that rate through another plume model
and searches for it; then one of a third of that rate, to show that the limit is not idle.
"""

import argparse
import warnings
from functools import partial

import numpy as np

import fastbilevel as fb
from bench.field import releases
from fastbilevel.sources.arguments import SearchInput
from fastbilevel.sources.limits import least_rates
from tests.support import added_leaks
from tests.support.added_leaks import fan, ring
from tests.support.array_trials import print_header, print_row
from tests.support.datasets import data_path

# The formula was chosen on lower seeds, and on these same releases in the town.
FIRST_SEED = 400
SHARES = (1, 1 / 3)
BY_LIMIT = added_leaks.leak_at_the_limit
STEADY = added_leaks.leak_at_the_detectable_rate


def gap(seed):
    gaps = added_leaks.metec_gaps()
    return added_leaks.metec(*gaps[seed % len(gaps)])


def leaking(seed):
    return ring(4, seed).with_leak(added_leaks.SITES["west"], 0.5, seed=seed + 1)


# The record, the kind of trial, and its options.
CASES = {
    "points, 20 min": (partial(ring, 1 / 3), STEADY, {}),
    "points, 2 h": (partial(ring, 2), BY_LIMIT, {}),
    "points, 2 h, no sites": (partial(ring, 2), BY_LIMIT, {"with_sites": False}),
    "points, 2 h, no sites, steady": (partial(ring, 2), STEADY, {"with_sites": False}),
    "points, 24 h": (partial(ring, 24), BY_LIMIT, {}),
    "points, 24 h, steady": (partial(ring, 24), STEADY, {}),
    "points, 3 h in 24": (partial(ring, 24), BY_LIMIT, {"duration": "3h"}),
    "points, 4 h, beside 0.5 g/s": (leaking, BY_LIMIT, {}),
    "beams": (fan, STEADY, {}),
    "beams, one wind": (partial(fan, steady=True), BY_LIMIT, {}),
    "beams, one wind, steady": (partial(fan, steady=True), STEADY, {}),
    "METEC's gaps": (gap, BY_LIMIT, {}),
    "METEC's gaps, steady": (gap, STEADY, {}),
    "METEC's gaps, no sites": (gap, BY_LIMIT, {"with_sites": False}),
}
TOWN = "stored plumes, another flow"


def survey_outcomes(name, trials):
    record_of, trial, options = CASES[name]
    for seed in range(FIRST_SEED, FIRST_SEED + trials):
        if leak := trial(record_of(seed), seed, **options):
            yield [leak.is_found(share) for share in SHARES]


def town_outcomes(trials):
    """Untimed readings from OpenFOAM in another flow, with noise of a third of the threshold."""
    rng = np.random.default_rng(0)
    for trial in list(releases.town())[: 5 * trials]:
        plumes, readings = trial.given
        clean = SearchInput(plumes, dict.fromkeys(readings, 0.0), selection=trial.options).model
        cells = clean.places.boxes(
            np.concatenate([np.asarray(ids) for ids, _ in clean.places.blocks()])
        )
        *place, rate = trial.truth[0]
        cell = cells[np.linalg.norm(cells.centres[:, :3] - [*place, 1], axis=1).argmin()]
        (limit,) = (
            least_rates(clean, clean.no_source(), cell, 0.9) * clean.places.problem.rate_scale
        )
        noise = rng.normal(0, releases.TOWN_LIMIT / 3, len(readings))
        if np.isfinite(limit):
            gas = limit / rate * np.array(list(readings.values()))
            added = (dict(zip(readings, share * gas + noise, strict=True)) for share in SHARES)
            yield [bool(fb.find_sources(plumes, each, **trial.options).sources) for each in added]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", help="by name (default: all)")
    parser.add_argument("--trials", type=int, default=20)
    args = parser.parse_args()
    warnings.simplefilter("ignore", fb.InputWarning)
    print("steady: find_sources and its detectable_rate; else find_emissions and detection_limit")
    print_header("record", "trials", "found at the limit", "at a third of it")
    for name in args.cases or [*CASES, TOWN]:
        if "METEC" in name and not data_path("metec_2022").is_dir():
            continue
        outcomes = (
            town_outcomes(args.trials) if name == TOWN else survey_outcomes(name, args.trials)
        )
        found = np.reshape(list(outcomes), (-1, len(SHARES)))
        print_row(name, len(found), *found.sum(axis=0))


if __name__ == "__main__":
    main()
