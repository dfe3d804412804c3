"""`fastbilevel demo`: a simulated release among four cubes, located from six sensors."""

import argparse
import json
import math
from importlib import resources

import fastbilevel as fb

_NOISE = 0.3


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--plot", metavar="OUT.png", help="also draw the fit and its 90%% region")


def run(args: argparse.Namespace) -> None:
    if args.plot:
        from fastbilevel.plots.report import check_picture_path

        check_picture_path(args.plot)
    data = resources.files("fastbilevel") / "data"
    case = json.loads((data / "demo.json").read_text("utf-8"))
    values = case["readings"]
    readings = fb.Readings(list(values.values()), sensors=values, units="m3/m3")
    with resources.as_file(data / "demo_plumes.npz") as path:
        plumes = fb.open_plumes(path)
        print(
            case["description"],
            "The first run compiles the kernels.",
            sep="\n",
            end="\n\n",
            flush=True,
        )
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
