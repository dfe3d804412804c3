"""The time and memory of `find_sources` on 18 million cells by 12 sensors, and on field data."""

import time
import tracemalloc

import numpy as np

import fastbilevel as fb
from bench.speed.baselines import read_once
from tests.support import speed_cases
from tests.support.array_trials import print_header, print_row
from tests.support.datasets import data_path


def least_seconds(call, repeats):
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        call()
        times.append(time.perf_counter() - start)
    return min(times)


def on_a_large_grid():
    print_header("plumes", "call", "seconds", "reads", "peak memory")
    for family in speed_cases.FAMILIES:
        values = speed_cases.plumes(12, family=family)
        readings = speed_cases.case("12 noisy", family).readings
        read = least_seconds(lambda values=values: read_once(values), 8)
        for name, options in (("`count=1`", {"count": 1}), ("defaults", {})):

            def call(values=values, readings=readings, options=options):
                return fb.find_sources(values, readings, **options)

            seconds = least_seconds(call, 3)
            tracemalloc.start()
            call()
            memory = f"{tracemalloc.get_traced_memory()[1] / 1e6:.0f} MB"
            tracemalloc.stop()
            print_row(family, name, f"{seconds:.2f}", f"{seconds / read:.0f}", memory)


def on_field_data():
    from bench.field import releases

    print_header("survey", "median seconds", "greatest")
    for name, trials in (("metec_2022", releases.metec), ("simulated_beams", releases.beams)):
        if data_path(name).is_dir():
            surveys = [trial.given[0] for trial in trials()]
            fb.find_sources(surveys[0], count=1)
            times = [least_seconds(lambda s=survey: fb.find_sources(s), 1) for survey in surveys]
            print_row(name, f"{np.median(times):.1f}", f"{max(times):.1f}")


if __name__ == "__main__":
    on_a_large_grid()
    print()
    on_field_data()
