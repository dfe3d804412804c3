"""`fastbilevel demo`: locate a simulated release among four cubes, or write files to try."""

import argparse
import math
from pathlib import Path

import fastbilevel as fb
from fastbilevel.samples.demo import shipped_case

_NOISE = 0.3


def add_arguments(parser: argparse.ArgumentParser) -> None:
    jobs = parser.add_mutually_exclusive_group()
    jobs.add_argument("--plot", metavar="OUT.png", help="also draw the fit and its 90%% region")
    jobs.add_argument(
        "--write",
        metavar="FOLDER",
        type=Path,
        help="only write simulated files to try every command on; no file is replaced",
    )


def run(args: argparse.Namespace) -> None:
    if args.write:
        fb.demo_data(args.write)
        print(f"Wrote simulated data. {args.write / 'README.txt'} lists commands to try on it.")
        return
    if args.plot:
        from fastbilevel.plots.report import check_picture_path

        check_picture_path(args.plot)
    case = shipped_case()
    print(f"{case['description']}\nThe first run compiles the kernels.\n", flush=True)
    plumes, readings = fb.demo_data()
    best = fb.reconstruct(plumes, readings, ground=True)
    print(best, _beside_truth(best.location, best.rate, case["source"]), sep="\n\n")
    if args.plot:
        region = fb.plausible_region(plumes, readings, noise=_NOISE, ground=True)
        place = {name: case["source"][name] for name in "xyz"}
        fb.plot(best, region, source=place, path=args.plot)
        print(f"\n{region}\n\nThe picture is in {args.plot}")


def _beside_truth(location: dict[str, float], rate: float, source: dict[str, float]) -> str:
    miss = math.dist((location["x"], location["y"]), (source["x"], source["y"]))
    rows = [("x (m)", location["x"], source["x"]), ("y (m)", location["y"], source["y"])]
    rows.append(("rate (m3/s)", rate, source["rate"]))
    return "\n".join(
        [
            f"{'':<11}  {'estimate':>10}  {'truth':>10}",
            *(f"{name:<11}  {found:>10.3g}  {true:>10.3g}" for name, found, true in rows),
            f"The estimate is {miss:.2f} m from the centre of the true source, "
            f"a disc {source['diameter']} m across.",
        ]
    )
