"""The paper's tables of mean errors, on the simulated cube array.

    python -m bench.studies.error_study [DRAWS]

Three sources are each located from three sets of four sensors: once from the clean readings, and
DRAWS times with seeded noise. The paper's wind-tunnel data is not used, so its figures differ.
"""

import itertools
import sys
import warnings

import numpy as np

import fastbilevel as fb
from tests.support.array_trials import DETECTION_LIMIT, NOISE, PLUMES, print_header, print_row

WEIGHTS = ("smooth", "piecewise", "linear", "constant")
PENALTIES = (0.01, 1.0)
SENSOR_SETS = "ABC"
ERRORS = ("x", "y", "z", "log10 q")


def releases(draws):
    """The true source with a set of readings; clean ones if `draws` is 0."""
    rng = np.random.default_rng(0)
    for source in np.genfromtxt(
        PLUMES.with_name("truth.csv"), delimiter=",", names=True, dtype=None
    ):
        readings = fb.read_readings(PLUMES.with_name(f"readings_{source['source']}.csv"))
        clean = dict(zip(readings.sensors, readings.values, strict=True))
        for letter, _ in itertools.product(SENSOR_SETS, range(draws or 1)):
            names = [name for name in clean if name.startswith(letter)]
            factors = rng.lognormal(0, NOISE if draws else 0, len(names))
            yield source, {name: clean[name] * f for name, f in zip(names, factors, strict=True)}


def mean_errors(index, trials, **options):
    errors = []
    for source, readings in trials:
        best = fb.reconstruct(index, readings, threshold=DETECTION_LIMIT, **options)
        with np.errstate(divide="ignore"):
            in_rate = np.log10(best.rate / source["q"])
        errors.append([*(best.location[axis] - source[axis] for axis in "xyz"), in_rate])
    return np.abs(errors).mean(axis=0)


def print_table(index, trials):
    print_header("lambda", "search", "error", *WEIGHTS)
    for penalty, ground in itertools.product(PENALTIES, (False, True)):
        options = {"penalty": penalty, "ground": ground}
        columns = [mean_errors(index, trials, weight=weight, **options) for weight in WEIGHTS]
        labels = f"{penalty:g}", "ground" if ground else "3D"
        for error, row in zip(ERRORS, np.transpose(columns), strict=True):
            if not (ground and error == "z"):
                print_row(*labels, error, *(f"{value:.3f}" for value in row))
                labels = "", ""


def main(draws=50):
    warnings.filterwarnings("ignore", "a second rate", fb.InputWarning)
    index = fb.PlumeIndex(fb.open_plumes(PLUMES))
    print("Simulated data. Mean absolute errors; x, y and z in metres.")
    for title, count in (("Clean readings", 0), (f"With {NOISE:.0%} noise", draws)):
        trials = list(releases(count))
        print(f"\n{title}: {len(trials)} reconstructions an entry\n")
        print_table(index, trials)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
