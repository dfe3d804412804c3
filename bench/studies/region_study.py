"""Is the 90% region calibrated and small? Run `python -m bench.studies.region_study`."""

import argparse

import numpy as np
from scipy.special import log_ndtr

import fastbilevel as fb
from tests.support.array_trials import DETECTION_LIMIT, NOISE, RATES, Array, print_header, print_row

LEVEL = 0.9
WIDE_RATES = (1e-9, 1e3)


def brute_force_volumes(array, trial, ground):
    """The region's volume by Bayes' rule with the exact likelihood, on a table of cells and rates.

    The first is for a rate known only to 12 decades. The second is for the true range of rates,
    so no calibrated region can be smaller on average.
    """
    cells = np.flatnonzero(array.fluid & (array.on_ground | (not ground)))
    readings = np.array(list(trial.readings.values()))
    detected = readings >= DETECTION_LIMIT
    logs = np.log(np.maximum(array.values[trial.rows][:, cells], 1e-300))
    exact = np.log(readings[detected])[:, None] - logs[detected]
    log_rates = exact.mean(axis=0)
    deviation = NOISE / np.sqrt(detected.sum())
    costs = exact.var(axis=0) / (2 * deviation**2)
    margins = (np.log(DETECTION_LIMIT) - log_rates - logs[~detected]) / NOISE
    live = (costs < 40) & (margins > -14).all(axis=0)
    cells, log_rates, costs, margins = (x[..., live] for x in (cells, log_rates, costs, margins))
    densities = np.zeros((2, len(cells)))
    for z in np.linspace(-6, 5, 45):
        silent = log_ndtr(margins - z * deviation / NOISE).sum(axis=0)
        likelihood = np.exp(silent - costs - z * z / 2)
        rates = log_rates + z * deviation
        for density, (low, high) in zip(densities, np.log([WIDE_RATES, RATES]), strict=True):
            density += likelihood * ((low <= rates) & (rates <= high))
    found = []
    for density in densities:
        order = np.argsort(-density)
        volumes = array.volumes[cells[order]]
        held = np.cumsum(density[order] * volumes)
        found.append(volumes[: np.searchsorted(held, LEVEL * held[-1]) + 1].sum())
    return found


def row(array, options, *, sensors, ground, detecting):
    """The table's figures without and with `rate_bounds`, and with the threshold left open."""
    hits = []
    own = []
    best = []
    settings = {"level": LEVEL, "noise": NOISE, "ground": ground, "threshold": DETECTION_LIMIT}
    trials = array.trials(
        options.trials, options.seed, sensors=sensors, ground=ground, detecting=detecting
    )
    for trial in trials:
        regions = [
            fb.plausible_region(array.plumes, trial.readings, rate_bounds=rates, **settings)
            for rates in (None, RATES)
        ]
        zeroed = {name: d * (d >= DETECTION_LIMIT) for name, d in trial.readings.items()}
        unstated = fb.plausible_region(array.plumes, zeroed, **settings | {"threshold": None})
        hits.append([_holds(region, trial) for region in (*regions, unstated)])
        if len(own) < options.compared:
            own.append([array.volumes[r.mask.ravel()].sum() for r in regions])
            best.append(brute_force_volumes(array, trial, ground))
    medians = np.median(np.divide(own, best), axis=0)
    sums = np.sum(own, axis=0) / np.sum(best, axis=0)
    held = [f"{place:.1%}, {rate:.1%}" for place, rate in np.mean(hits, axis=0)]
    sizes = [f"{median:.2f}, {total:.2f}" for median, total in zip(medians, sums, strict=True)]
    return held[0], sizes[0], held[1], sizes[1], held[2]


def _holds(region, trial):
    low, high = region.rate_interval
    return region.mask.flat[trial.cell], low <= trial.rate <= high


def calibration(options):
    array = Array()
    print("Held: the source, then its rate.")
    print("Size: the volume over that by brute force; the median, then the ratio of the sums.")
    figures = ("held", "size", "held, `rate_bounds`", "size, `rate_bounds`")
    print_header("search", "sensors", "least detecting", *figures, "held, default threshold")
    for detecting in (3, 1):
        for ground in (True, False):
            for sensors in (4, 6, 12):
                cells = row(array, options, sensors=sensors, ground=ground, detecting=detecting)
                print_row("ground" if ground else "3D", sensors, detecting, *cells)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=600, help="trials a row")
    parser.add_argument("--compared", type=int, default=100, help="of them, by brute force too")
    parser.add_argument("--seed", type=int, default=2)
    calibration(parser.parse_args())


if __name__ == "__main__":
    main()
