"""How often do the signs of a wrong answer appear? Run `python -m bench.studies.signs_study`."""

import warnings

import numpy as np

import fastbilevel as fb
from tests.support.array_trials import DETECTION_LIMIT, NOISE, Array, print_header, print_row

SETTINGS = {"threshold": DETECTION_LIMIT, "ground": True}


def sound(readings, others, rng):
    return readings


def one_sensor_high(readings, others, rng):
    factors = np.ones(len(readings))
    factors[rng.choice(np.flatnonzero(readings >= DETECTION_LIMIT))] = 10
    return readings * factors


def two_sources(readings, others, rng):
    return readings + others


def signs(array, trial, readings):
    """The error in m, whether the misfit is noted, and whether a sensor is flagged."""
    best = fb.reconstruct(array.plumes, readings, noise=NOISE, **SETTINGS)
    return (
        np.linalg.norm([best.location[axis] for axis in "xyz"] - array.centres[trial.cell]),
        any("misfit is too large" in note for note in best.notes),
        bool(fb.sensor_influence(array.plumes, readings, **SETTINGS).flagged),
    )


def main(count=500):
    array = Array()
    rng = np.random.default_rng(2)
    warnings.filterwarnings("ignore", "a second rate|the rate has probably")
    trials = list(array.trials(count + 1, 2, sensors=12, ground=True, detecting=6))
    values = [np.array([*trial.readings.values()]) for trial in trials]
    print_header("readings", "misfit noted", "a sensor flagged", "error if flagged", "error if not")
    for spoil in (sound, one_sensor_high, two_sources):
        rows = [signs(array, trials[k], spoil(*values[k : k + 2], rng)) for k in range(count)]
        errors, noted, flagged = np.transpose(rows)
        means = (f"{errors[flagged == flag].mean():.2f} m" for flag in (1, 0))
        name = spoil.__name__.replace("_", " ")
        print_row(name, f"{noted.mean():.1%}", f"{flagged.mean():.1%}", *means)


if __name__ == "__main__":
    main()
