"""Count the cells in which the follower misses the global minimum that a dense scan finds.

python -m bench.studies.exactness
"""

import warnings

import numpy as np

import fastbilevel as fb
from tests.support import cells, reference, speed_cases
from tests.support.array_trials import print_header, print_row


def count(plumes, readings, weight, threshold):
    """The cells compared, those missed, and the greatest excess over the scan in tolerances."""
    misfit = fb.solve_follower(plumes, readings, weight=weight, threshold=threshold).misfit
    least = reference.follower(plumes, readings, weight, threshold)[1]
    assert np.array_equal(np.isfinite(misfit), np.isfinite(least))
    finite = np.isfinite(least)
    excess = (misfit[finite] - least[finite]) / (1e-7 * least[finite] + 1e-9)
    return np.count_nonzero(~np.isnan(least)), np.count_nonzero(excess > 1), excess.max(initial=0)


def problems(weight):
    if speed_cases.ARRAY.is_dir():
        plumes = speed_cases.coarse_plumes(4).reshape(4, -1)
        readings = speed_cases.case("strong").readings
        for threshold in (1e-6, 1e-3, 2e-2) if weight in ("smooth", "piecewise") else (1e-3,):
            yield f"cube array, threshold {threshold:g}", [(plumes, readings, weight, threshold)]
    dtypes = (np.float32, np.float64)
    sets = []
    for seed in range(200):
        sensors = (1, 2, 3, 4, 6, 12, 30)[seed % 7]
        sets.append((*cells.awkward(seed, sensors, 1500 // sensors, dtypes[seed % 2]), weight, 1.0))
    yield "random, 1 to 30 sensors", sets


def main():
    warnings.simplefilter("ignore", fb.InputWarning)
    print_header("weight", "cells from", "cells", "missed", "worst excess / tolerance")
    for weight in reference.WEIGHTS:
        for name, sets in problems(weight):
            sizes, missed, worst = zip(*(count(*one) for one in sets), strict=True)
            print_row(weight, name, sum(sizes), sum(missed), f"{max(worst):.0e}")


if __name__ == "__main__":
    main()
