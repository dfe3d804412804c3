"""What a survey costs: a beam against a point sensor, and a long record in time and memory.

python -m bench.speed.survey_speed [beams] [record] [--search NAME] [--weeks N ...] [--side CELLS]

`record` needs the METEC data, and Linux or macOS.
"""

import argparse
import multiprocessing
import resource
import sys
import tempfile
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd

import fastbilevel as fb
from tests.support.datasets import data_path

SIDE = 200
WINDS = np.arange(0, 360, 5.0)[:, None]
VALUES = len(WINDS) * SIDE**2
MODELS = {
    "surface layer": lambda sensors, **where: fb.surface_layer_plumes(
        sensors, friction_velocity=0.3, obukhov_length=-50, roughness=0.03, sigma_theta=12, **where
    ),
    "Gaussian": lambda sensors, **where: fb.gaussian_plumes(
        sensors, wind_speed=3, stability="D", **where
    ),
}
# From (-length / 2, 0, 2), by its length and the height of its far end.
BEAMS = {"level, 30 m": (30, 2), "level, 100 m": (100, 2), "level, 200 m": (200, 2)}
BEAMS |= {"100 m, rising from 2 to 2.2 m": (100, 2.2), "100 m, rising from 2 to 6 m": (100, 6)}


def cells(side):
    return {"x": np.linspace(-120, 120, side), "y": np.linspace(-100, 100, side), "z": 1.0}


def seconds(job):
    """Of processor time over all threads, which other work on the machine disturbs least."""
    start = time.process_time()
    job()
    return time.process_time() - start


def beams():
    """Each sensor is read in 72 winds, on 40,000 cells. The best of five turns counts."""
    print("| model | sensor | ns per value | over a point sensor |\n|---|---|---|---|")
    for model, plumes in MODELS.items():

        def job(length, height, plumes=plumes):
            starts, ends = (
                np.tile(end, (len(WINDS), 1))
                for end in [(-length / 2, 0, 2), (length / 2, 0, height)]
            )
            return lambda: plumes(starts, path_ends=ends, wind_from=WINDS, **cells(SIDE))

        jobs = {name: job(*beam) for name, beam in {"point": (0, 2), **BEAMS}.items()}
        best = np.min([[seconds(job) for job in jobs.values()] for _ in range(5)], axis=0)
        for name, taken in zip(jobs, best, strict=True):
            print(f"| {model} | {name} | {taken / VALUES * 1e9:.1f} | {taken / best[0]:.1f} |")


def repeated(folder, weeks):
    """METEC's week, so many times in a row."""
    for name in ("readings.csv", "weather.csv"):
        week = pd.read_csv(data_path("metec_2022", name), parse_dates=["time"])
        copies = [week.assign(time=week["time"] + pd.Timedelta(weeks=k)) for k in range(weeks)]
        pd.concat(copies).to_csv(folder / name, index=False)


def searched(folder, search, side):
    """Readings, seconds to read them and to search, and the peak MB of this process."""
    warnings.simplefilter("ignore", fb.InputWarning)
    tables = folder / "readings.csv", folder / "weather.csv", data_path("metec_2022", "sensors.csv")
    solve = getattr(fb, search)
    first = fb.read_survey(data_path("metec_2022", "readings.csv"), *tables[1:], gas="CH4")
    first = first.take(slice(30, 80))
    solve(first.plumes(x=[0, 20, 40], y=[0, 20]), first.readings)  # loads the compiled code
    start = time.process_time()
    survey = fb.read_survey(*tables, gas="CH4", period="10min")
    reading = time.process_time() - start
    options = {"count": 1} if search == "find_sources" else {}
    searching = seconds(lambda: solve(survey.plumes(**cells(side)), survey.readings, **options))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return (
        len(survey.readings),
        reading,
        searching,
        peak / (1e6 if sys.platform == "darwin" else 1e3),
    )


def record(search, lengths, side):
    print("| weeks | readings | reading, s | search, s | over one week | peak MB |")
    print("|---|---|---|---|---|---|")
    totals = []
    for weeks in lengths:
        context = multiprocessing.get_context("spawn")
        with tempfile.TemporaryDirectory() as folder, ProcessPoolExecutor(1, context) as pool:
            repeated(Path(folder), weeks)
            count, reading, searching, peak = pool.submit(
                searched, Path(folder), search, side
            ).result()
        totals.append(reading + searching)
        print(
            f"| {weeks} | {count:,} | {reading:.1f} | {searching:.1f} | "
            f"{totals[-1] / totals[0]:.1f} | {peak:.0f} |",
            flush=True,
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["beams", "record"])
    parser.add_argument("--search", choices=["reconstruct", "find_sources"], default="find_sources")
    parser.add_argument("--weeks", type=int, nargs="+", default=[1, 10])
    parser.add_argument("--side", type=int, default=SIDE, help="cells along a side")
    args = parser.parse_args()
    if "beams" in args.parts:
        beams()
    if "record" in args.parts:
        record(args.search, args.weeks, args.side)
