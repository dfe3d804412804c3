"""How good are `threshold=None` and `penalty=None`? Run `python -m bench.studies.defaults_study`.

The first table compares them with the paper's settings. The second compares them with other
rules, also where the readings or the plumes are worse than that.
"""

import argparse
import warnings
from typing import NamedTuple

import numpy as np

import fastbilevel as fb
from fastbilevel.problem.pose import pose
from fastbilevel.search.best_cell import PenaltyRule
from fastbilevel.search.reconstruct import locate
from tests.support.array_trials import DETECTION_LIMIT, NOISE, Array, print_header, print_row

SENSOR_COUNTS = (4, 6, 12)
# Whether the source lies on the ground, and whether the search knows it.
SEARCHES = {"3D": (False, False), "3D, ground source": (True, False), "ground": (True, True)}
POSTS = 40
BACKGROUND_NOISE = 30 * DETECTION_LIMIT


class Release(NamedTuple):
    plumes: fb.Plumes
    readings: fb.Readings
    ground: bool
    source: np.ndarray
    rate: float


class Rule(NamedTuple):
    """A threshold, or its share of the greatest reading, and a penalty; None is the default."""

    threshold: float | None = None
    penalty: float | PenaltyRule | None = None
    share: float | None = None

    def errors(self, release):
        """The distance from the source, and the error in log10 of the rate."""
        threshold = self.share * release.readings.values.max() if self.share else self.threshold
        problem = pose(release.plumes, release.readings, threshold=threshold, ground=release.ground)
        best = locate(problem, self.penalty, guard=threshold is None)  # else it only warns
        offset = [best.location[axis] for axis in "xyz"] - release.source
        return np.linalg.norm(offset), abs(np.log10(best.rate / release.rate))


PAPER = [Rule(DETECTION_LIMIT, 0.01), Rule(DETECTION_LIMIT, 1.0)]
RULES = {
    "**the defaults**": Rule(),
    "threshold: the true limit, stated": Rule(DETECTION_LIMIT),
    "threshold: 1e-3 of the greatest": Rule(share=1e-3),
    "threshold: 1e-5 of the greatest": Rule(share=1e-5),
    "threshold: 1e-7 of the greatest": Rule(share=1e-7),
    "penalty: 0": Rule(penalty=0.0),
    "penalty: power 0.005, floor 0.01": Rule(penalty=PenaltyRule(0.005, 0.01)),
    "penalty: power 0.05, floor 0.1": Rule(penalty=PenaltyRule(0.05, 0.1)),
    "penalty: power 0.2, floor 0.3": Rule(penalty=PenaltyRule(0.2, 0.3)),
}


def exact(values, rng):
    return values


def censored(values, rng):
    return np.where(values < DETECTION_LIMIT, 0.0, values)


def over_background(values, rng):
    return np.maximum(values + rng.normal(0, BACKGROUND_NOISE, len(values)), 0)


def among_cubes(array, count, seed, search, sensors, instrument=exact):
    on_ground, ground = SEARCHES[search]
    limit = 3 * BACKGROUND_NOISE if instrument is over_background else DETECTION_LIMIT
    rng = np.random.default_rng([seed, sensors])
    trials = array.trials(count, seed, sensors=sensors, ground=on_ground, detecting=3, limit=limit)
    for trial in trials:
        values = instrument(np.array([*trial.readings.values()]), rng)
        readings = fb.Readings(values, sensors=list(trial.readings))
        yield Release(array.plumes, readings, ground, array.centres[trial.cell], trial.rate)


def in_open_country(count, seed, wrong):
    """Gaussian plumes. If `wrong`, the wind is off by 2 degrees and the stability by a class."""
    rng = np.random.default_rng(seed)
    cells = {"x": np.arange(-400.0, 0, 4), "y": np.arange(-100.0, 101, 2), "wind_from": 270}
    while count:
        posts = rng.uniform([0, -80, 1.5], [300, 80, 1.5], (POSTS, 3))
        source = rng.uniform([-200, -40, 0], [-20, 40, 0])
        rate = 10 ** rng.uniform(-1, 1)
        assumed = rng.integers(1, 5)
        slip = rng.integers(-1, 2)
        stability = "ABCDEF"[assumed]
        true_stability = "ABCDEF"[assumed + slip] if wrong else stability
        truth = {"x": source[:1], "y": source[1:2], "wind_from": rng.normal(270, 2 * wrong)}
        at_source = fb.gaussian_plumes(posts, z=0, wind_speed=4, stability=true_stability, **truth)
        values = censored(rate * at_source.values.ravel() * rng.lognormal(0, NOISE, POSTS), rng)
        if np.count_nonzero(values) >= 3:
            plumes = fb.gaussian_plumes(posts, z=0, wind_speed=4, stability=stability, **cells)
            yield Release(plumes, fb.Readings(values), False, source, rate)
            count -= 1


def errors_of(rules, releases):
    """The distances and the rates' errors, each with the axes (rule, release)."""
    return np.transpose([[rule.errors(release) for rule in rules] for release in releases])


def against_the_paper(array, count, seed):
    print("Mean error in m, then in log10 of the rate. The ratio has its standard error.")
    print_header("search", "sensors", "lambda 0.01", "lambda 1", "defaults", "ratio to the better")
    for search in SEARCHES:
        for sensors in SENSOR_COUNTS:
            releases = among_cubes(array, count, seed, search, sensors)
            distances, rates = errors_of([*PAPER, Rule()], releases)
            means = distances.mean(axis=1)
            better = means[:2].argmin()
            ratio = means[2] / means[better]
            spread = np.std(distances[2] - ratio * distances[better]) / means[better] / count**0.5
            pairs = (f"{d:.3f}, {r:.2f}" for d, r in zip(means, rates.mean(axis=1), strict=True))
            print_row(search, sensors, *pairs, f"{ratio:.2f} ± {spread:.2f}")


def against_other_rules(array, count, seed):
    def cubes(search, instrument):
        for sensors in SENSOR_COUNTS:
            yield from among_cubes(array, count, seed, search, sensors, instrument)

    instruments = {"exact": exact, "zeros": censored, "background": over_background}
    conditions = {
        f"{name}, {search}": cubes(search, instrument)
        for name, instrument in instruments.items()
        for search in ("3D", "ground")
    }
    conditions["open, right weather"] = in_open_country(count, seed, wrong=False)
    conditions["open, wrong weather"] = in_open_country(count, seed, wrong=True)
    columns = []
    for releases in conditions.values():
        means = errors_of([*PAPER, *RULES.values()], releases)[0].mean(axis=1)
        columns.append(means[2:] / means[:2].min())
    print("\nMean location error over that of the paper's better lambda.")
    print_header("rule", *conditions, "mean")
    for name, ratios in zip(RULES, np.transpose(columns), strict=True):
        print_row(name, *(f"{ratio:.2f}" for ratio in (*ratios, ratios.mean())))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=1000, help="for each row of the first table")
    parser.add_argument("--seed", type=int, default=2)
    options = parser.parse_args()
    array = Array()
    array.plumes = fb.PlumeIndex(array.plumes)
    warnings.simplefilter("ignore", fb.InputWarning)
    against_the_paper(array, options.trials, options.seed)
    against_other_rules(array, options.trials // 2, options.seed)


if __name__ == "__main__":
    main()
