"""The accuracy of `source_diameter`, on the simulated releases in data/array.

python -m bench.studies.disc_study
"""

import numpy as np

import fastbilevel as fb
from tests.support.array_trials import print_header, print_row
from tests.support.datasets import data_path

ARRAY = data_path("array")


def main():
    """Locate three discs of 0.1 m on the ground, from all 12 sensors, with the defaults."""
    plumes = fb.open_plumes(ARRAY / "moditic_like.nc")
    truth = np.genfromtxt(ARRAY / "truth.csv", delimiter=",", names=True, dtype=None)
    readings = [fb.read_readings(ARRAY / f"readings_{name}.csv") for name in truth["source"]]
    print("Horizontal error (m), and error in log10 of the rate")
    print_header("source_diameter", *truth["source"], "mean")
    for diameter in (None, 0.05, 0.1, 0.2):
        errors = []
        for source, observed in zip(truth, readings, strict=True):
            best = fb.reconstruct(plumes, observed, ground=True, source_diameter=diameter)
            miss = np.hypot(best.location["x"] - source["x"], best.location["y"] - source["y"])
            errors.append((miss, abs(np.log10(best.rate / source["q"]))))
        pairs = (f"{miss:.3f}, {rate:.3f}" for miss, rate in [*errors, np.mean(errors, axis=0)])
        print_row(diameter or "none (a point)", *pairs)


if __name__ == "__main__":
    main()
