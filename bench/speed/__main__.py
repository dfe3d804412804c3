"""The speed of the search, the index, the maps and the first run. It holds up to 7 GB.

python -m bench.speed [PART ...] [--save RUN.json] [--compare RUN.json] [--released FOLDER]

FOLDER is a checkout of an earlier version, whose demo is timed too.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import warnings
from functools import partial
from pathlib import Path

import numpy as np

import fastbilevel as fb
from bench.parts import chosen_parts
from bench.speed.maps import time_maps, time_other_weights
from bench.speed.searches import time_index, time_search
from bench.speed.tables import Tables, seconds
from tests.support import speed_cases

_FINE = speed_cases.FINE
# Each case's label, readings, and cells along an axis for each one of the simulation's.
_CASES = [
    *((name, name, _FINE) for name in speed_cases.REGIMES),
    ("near, shuffled", "near", _FINE),
    ("near, 4,096 cells", "near", 0.3),
    ("near, 10 times the cells", "near", _FINE * 10 ** (1 / 3)),
    ("12 noisy", "12 noisy", _FINE),
    ("64 noisy", "64 noisy", _FINE),
    ("500 censored", "500 censored", 2),
]


def search(tables, family, label, plumes, case):
    time_search(tables, f"{family}, {label}", plumes, case)
    for weight in (
        ("piecewise", "linear", "constant") if (family, label) == ("cubes", "near") else ()
    ):
        time_search(tables, f"{family}, {label}, {weight}", plumes, case, weight)


def index(tables, family, label, plumes, case):
    time_index(tables, f"{family}, {label}", plumes, case)


def maps(tables, family, label, plumes, case):
    if label in speed_cases.REGIMES or label.endswith("noisy"):
        with_scipy = family == "cubes" and label in speed_cases.REGIMES
        time_maps(tables, f"{family}, {label}", plumes, case, with_scipy)
    if label == "near":
        time_other_weights(tables, f"{family}, {label}", plumes, case)


def demo(tables, released):
    versions = {"this version": Path(fb.__file__).parents[1]}
    if released:
        versions["the earlier version"] = released.resolve()
    runs = [[_demo_seconds(folder) for folder in versions.values()] for _ in range(2)]
    for name, (first, later) in zip(versions, np.min(runs, axis=0), strict=True):
        tables.add("fastbilevel demo, seconds", name, {"first run": first, "later": later})


def _demo_seconds(folder):
    """With an empty cache, and then with a full one."""
    with tempfile.TemporaryDirectory() as cache:
        env = os.environ | {"NUMBA_CACHE_DIR": cache, "PYTHONPATH": str(folder / "kernels")}
        command = [sys.executable, "-m", "fastbilevel", "demo"]
        run = partial(subprocess.check_output, command, env=env, cwd=folder)
        return seconds(run), seconds(run)


def _plumes(label, sensors, factor, family):
    plumes = speed_cases.plumes(sensors, factor, family)
    if "shuffled" in label:  # as a mesh whose cells are in no order
        order = np.random.default_rng(0).permutation(plumes[0].size)
        return plumes.reshape(sensors, -1).take(order, axis=1)
    return plumes


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--save", type=Path, metavar="RUN.json", help="keep the figures")
    parser.add_argument("--compare", metavar="RUN.json", help="show saved ones beside them")
    parser.add_argument("--released", type=Path, metavar="FOLDER")
    parts, args = chosen_parts(parser, search, index, maps, demo)
    try:
        earlier = args.compare and Tables.load(args.compare)
    except (OSError, ValueError) as error:
        parser.error(f"cannot compare with {args.compare}: {error}")
    if args.save and not args.save.parent.is_dir():
        parser.error(f"there is no folder {args.save.parent}")
    warnings.simplefilter("ignore", fb.InputWarning)
    tables, on_plumes = Tables(), [part for part in parts if part is not demo]
    for family in speed_cases.FAMILIES if on_plumes else ():
        for label, name, factor in _CASES:
            print(f"{family}, {label}", file=sys.stderr)
            case = speed_cases.case(name, family)
            plumes = _plumes(label, case.sensors, factor, family)
            for part in on_plumes:
                part(tables, family, label, plumes, case)
            del plumes
    if demo in parts:
        demo(tables, args.released)
    print(tables.markdown(earlier))
    if args.save:
        tables.save(args.save)


if __name__ == "__main__":
    main()
