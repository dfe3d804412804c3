"""Several rates in each cell: solve_follower beside SciPy's L-BFGS-B.

    python -m bench.speed.rates_speed [CELLS]

solve_follower takes the whole grid, and SciPy a sample of CELLS cells. Each case has two seeds.
"""

import sys
import time

import numba
import numpy as np

import fastbilevel as fb
from bench.speed.rates_baseline import lbfgsb
from tests.support.rates_cases import cases

SEEDS = (0, 1)


def compare(values, readings, threshold, sample):
    """Seconds a cell for SciPy, one thread and all threads; and the two misfits on the sample."""
    plumes = fb.Plumes(values, components=values.shape[1])
    start = time.perf_counter()
    theirs = np.array([lbfgsb(values[..., cell], readings, threshold)[1] for cell in sample])
    seconds = {"scipy": (time.perf_counter() - start) / len(sample)}
    most = numba.config.NUMBA_NUM_THREADS
    for threads in sorted({1, most}):
        numba.set_num_threads(threads)
        start = time.perf_counter()
        maps = fb.solve_follower(plumes, readings, threshold=threshold)
        seconds[threads] = (time.perf_counter() - start) / values.shape[-1]
    return [seconds["scipy"], seconds[1], seconds[most]], maps.misfit[sample], theirs


def main(cells=5000):
    fb.solve_follower(fb.Plumes(np.ones((2, 2, 1000)), components=2), [1.0, 2.0])
    threads = numba.config.NUMBA_NUM_THREADS
    print("| case | rates | readings | L-BFGS-B, us a cell | ours, 1 thread | ratio |", end="")
    print(f" ratio, {threads} threads | no worse | better |\n|{'---|' * 9}")
    for name, make in cases().items():
        for n in (2, 4, 8):
            runs = []
            for seed in SEEDS:
                values, readings, threshold = make(n, seed)
                rng = np.random.default_rng(seed)
                sample = rng.choice(values.shape[-1], cells // len(SEEDS), replace=False)
                runs.append(compare(values, readings, threshold, sample))
            seconds, ours, theirs = map(np.array, zip(*runs, strict=True))
            scipy, serial, parallel = seconds.mean(axis=0) * 1e6
            margin = 1e-7 * theirs + 1e-9
            no_worse, better = np.mean(ours <= theirs + margin), np.mean(ours < theirs - margin)
            print(
                f"| {name} | {n} | {len(readings)} | {scipy:.0f} | {serial:.1f} "
                f"| {scipy / serial:.0f} | {scipy / parallel:.0f} "
                f"| {no_worse:.2%} | {better:.0%} |",
                flush=True,
            )


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
