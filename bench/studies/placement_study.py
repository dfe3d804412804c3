"""How near `place_sensors` comes to the best cover.

python -m bench.studies.placement_study
"""

import numpy as np
from scipy import optimize, sparse

import fastbilevel as fb
from tests.support.array_trials import print_header, print_row
from tests.support.covers import KINDS, best_by_enumeration, greedy_cover, small_problem

SEEN = {"threshold": 0.5, "rate": 1.0}
_SEEDS = 10
_SOLVER_SECONDS = 10


def against_every_subset():
    """Of 18 candidates."""
    print_header("sensors", "detections", "cases", "ours: worst", "greedy: median", "greedy: worst")
    for count, detections in [(5, 1), (4, 3), (6, 3)]:
        ours = []
        greedy = []
        for plumes in (small_problem(kind, seed) for kind in KINDS for seed in range(_SEEDS)):
            best = best_by_enumeration(plumes, count, detections)
            plan = fb.place_sensors(plumes, count, detections=detections, **SEEN)
            ours.append(plan.covered / best)
            greedy.append(greedy_cover(plumes, count, detections) / best)
        shares = (f"{share:.1%}" for share in (min(ours), np.median(greedy), min(greedy)))
        print_row(count, detections, len(ours), *shares)


def against_an_integer_program():
    print_header(
        "10 of 60 candidates, 3 detections", "ours", f"SciPy's `milp` in {_SOLVER_SECONDS} s"
    )
    for kind in KINDS:
        plumes = small_problem(kind, 0, candidates=60)
        ours = fb.place_sensors(plumes, 10, detections=3, **SEEN).covered
        theirs, proved = _mixed_integer(plumes, 10, 3)
        print_row(kind, f"{ours:.1%}", f"{theirs:.1%}, proved best" if proved else f"{theirs:.1%}")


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


def main():
    against_every_subset()
    print()
    against_an_integer_program()


if __name__ == "__main__":
    main()
