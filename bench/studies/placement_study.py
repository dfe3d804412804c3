"""How near `place_sensors` comes to the best cover, and how long it takes on a large site.

python -m bench.studies.placement_study [exactness] [speed]

Both parts run by default.
"""

import argparse
import time

import numpy as np
from scipy import optimize, sparse

import fastbilevel as fb
from bench.parts import chosen_parts
from tests.support.covers import KINDS, best_by_enumeration, greedy_cover, small_problem

SEEN = {"threshold": 0.5, "rate": 1.0}
_SEEDS = 10
_SOLVER_SECONDS = 10


def exactness():
    """18 candidates, against all their subsets."""
    print("| sensors | detections | cases | ours: worst | greedy: median | greedy: worst |")
    print("|---" * 6 + "|")
    for count, detections in [(5, 1), (4, 3), (6, 3)]:
        ours, greedy = [], []
        for plumes in (small_problem(kind, seed) for kind in KINDS for seed in range(_SEEDS)):
            best = best_by_enumeration(plumes, count, detections)
            ours.append(
                fb.place_sensors(plumes, count, detections=detections, **SEEN).covered / best
            )
            greedy.append(greedy_cover(plumes, count, detections) / best)
        shares = " | ".join(f"{x:.1%}" for x in (min(ours), np.median(greedy), min(greedy)))
        print(f"| {count} | {detections} | {len(ours)} | {shares} |", flush=True)
    print("\n| 10 of 60 candidates, 3 detections | ours | time | SciPy's `milp` | time |")
    print("|---" * 5 + "|")
    for kind in KINDS:
        plumes, start = small_problem(kind, 0, candidates=60), time.perf_counter()
        ours, middle = (
            fb.place_sensors(plumes, 10, detections=3, **SEEN).covered,
            time.perf_counter(),
        )
        theirs, proved = _mixed_integer(plumes, 10, 3)
        print(
            f"| {kind} | {ours:.1%} | {middle - start:.1f} s | {theirs:.1%}"
            f"{', proved best' * proved} | {time.perf_counter() - middle:.1f} s |"
        )


def _mixed_integer(plumes, count, detections):
    """The best cover that HiGHS finds in its time, and whether it proved it best."""
    seen, which = np.unique(plumes.values.T, axis=0, return_inverse=True)
    weights = np.bincount(which, plumes.grid.volumes / plumes.grid.volumes.sum())
    is_sensor = np.arange(sum(seen.shape)) < seen.shape[1]
    enough = sparse.hstack([sparse.csr_array(seen), -detections * sparse.eye_array(len(seen))])
    found = optimize.milp(
        np.r_[np.zeros(seen.shape[1]), -weights],
        integrality=1,
        bounds=(0, 1),
        constraints=[(enough, 0, np.inf), (is_sensor[None] * 1.0, count, count)],
        options={"time_limit": _SOLVER_SECONDS},
    )
    return weights @ (seen @ found.x[is_sensor].round() >= detections), found.success


def speed():
    """200 candidates on a million cells: Gaussian plumes in 16 winds, and the worst case."""
    rng, plan = np.random.default_rng(0), np.arange(250.0)
    places = np.c_[rng.uniform(-25, 275, (200, 2)), np.full(200, 2.0)]
    weather = {"wind_speed": 3, "wind_from": np.arange(0, 360, 22.5), "stability": "C"}
    gaussian = fb.gaussian_plumes(places, x=plan, y=plan, z=0.5, **weather)
    gaussian.values = np.asarray(gaussian.values)
    cases = {
        "Gaussian plumes in 16 winds": (gaussian, 2e-4),
        "noise, so that no two cells are alike": (rng.random((200, 10**6), np.float32), 0.9),
    }
    print("| plumes | sensors | detections | covered | time |")
    print("|---" * 5 + "|")
    for name, (plumes, limit) in cases.items():
        for count, detections in [(10, 1), (30, 3)]:
            start = time.perf_counter()
            found = fb.place_sensors(plumes, count, threshold=limit, rate=1, detections=detections)
            seconds = time.perf_counter() - start
            print(f"| {name} | {count} | {detections} | {found.covered:.1%} | {seconds:.1f} s |")


def main():
    for part in chosen_parts(argparse.ArgumentParser(description=__doc__), exactness, speed)[0]:
        part()
        print()


if __name__ == "__main__":
    main()
