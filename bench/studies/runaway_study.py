"""How often does `reconstruct` give a rate that is far too high, and does it say so?

python -m bench.studies.runaway_study

Each release is solved with the default threshold and with its detection limit stated.
"""

import warnings

import numpy as np

import fastbilevel as fb
from bench.field import releases
from fastbilevel.problem.pose import pose
from fastbilevel.search.reconstruct import locate
from tests.support.array_trials import print_header, print_row
from tests.support.datasets import data_path

CENTRES = np.arange(-90.0, 91, 3)  # m, round a survey's sensors
SAMPLER_LIMIT = 0.005  # mg/m3, the least reading of Prairie Grass
# Each row's folder of data, and its releases.
DATA_SETS = {
    "town, another flow (simulated)": ("town", releases.town),
    "Prairie Grass, 12 posts": ("prairie_grass", lambda: releases.prairie_grass(posts=12)),
    "Prairie Grass, 4 posts": ("prairie_grass", lambda: releases.prairie_grass(posts=4)),
    "Ginninderra": ("ginninderra_2015", releases.ginninderra),
    "METEC": ("metec_2022", releases.metec),
}


def problems(trial):
    """The problem under the default threshold, and under the stated one."""
    if len(trial.given) == 1:
        (survey,) = trial.given
        plumes = fb.Plumes(np.asarray(survey.plumes(x=CENTRES, y=CENTRES).values))
        readings = survey.readings.values.clip(0)
        limit = survey.readings.thresholds
    else:
        plumes, readings = trial.given
        limit = trial.options.get("threshold", SAMPLER_LIMIT)
    bounds = trial.options.get("bounds")
    return [pose(plumes, readings, threshold=value, bounds=bounds) for value in (None, limit)]


def outcome(problem, true_rate):
    """The rate over the true one without the guard and with it, and whether there is a warning."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        rates = locate(problem, guard=False).rate, locate(problem).rate
    return *np.divide(rates, true_rate), any("run away" in str(w.message) for w in caught)


def counts(ratios):
    return f"{np.sum(ratios > 10)} ({np.sum(ratios > 100)})"


def main():
    print(
        "Rates over 10 (over 100) times the true one. A needless warning is on one under 3 times."
    )
    print_header(
        *("data", "releases", "threshold", "with no guard", "as returned"),
        *("of those, with no warning", "needless warnings"),
    )
    for name, (folder, trials) in DATA_SETS.items():
        if not data_path(folder).is_dir():
            print_row(name, "not in $FASTBILEVEL_DATA")
            continue
        found = [[outcome(p, trial.truth[0, 2]) for p in problems(trial)] for trial in trials()]
        for kind, table in zip(("default", "stated"), np.swapaxes(found, 0, 1), strict=True):
            plain, guarded = table.T[:2]
            warned = table[:, 2] > 0
            columns = counts(plain), counts(guarded), counts(guarded[~warned])
            print_row(name, len(table), kind, *columns, np.sum(guarded[warned] < 3))


if __name__ == "__main__":
    main()
