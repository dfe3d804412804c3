"""How well `find_emissions` tells where, when and how much, from plumes that know time.

    python -m bench.studies.release_times_study [town] [puffs] [continent] [etex] [--count 200]

The town's data are ours and simulated. ETEX needs $FASTBILEVEL_DATA.
"""

import argparse
import functools

import numpy as np
import pandas as pd

import fastbilevel as fb
from tests.support.datasets import data_path
from tests.support.long_range import continent
from tests.support.puffs import TOWN, town_puffs

_NOISE = 0.2
_SEEDS = 10


@functools.cache
def _town_plumes():
    return fb.adjoint_plumes(TOWN / "case", TOWN / "sensors.csv", travel_times=True)


def _noisy(name, seed):
    series = pd.read_csv(TOWN / "puffs" / f"{name}.csv").astype(float)
    values = series.iloc[:, 1:]
    series.iloc[:, 1:] *= np.exp(_NOISE * np.random.default_rng(seed).standard_normal(values.shape))
    return series


def _distance(source, place):
    return np.hypot(source.location["x"] - place["x"], source.location["y"] - place["y"])


def _holds(interval, value):
    return interval[0] <= value <= interval[1]


def town(_):
    print(
        f"\nOpenFOAM's puffs with {_NOISE:.0%} noise: the median (and the worst) of {_SEEDS} seeds"
    )
    print("| puff | place, m | start, s | end, s | mass, factor | late over early rate |")
    for name, true in pd.read_csv(TOWN / "puffs" / "truth.csv", index_col=0).iterrows():
        rows = []
        for seed in range(_SEEDS):
            found = fb.find_emissions(_town_plumes(), _noisy(name, seed), ground=True)
            rates = found.rates.iloc[:, 0]
            middle = (true.start_s + true.end_s) / 2
            early = rates.loc[true.start_s : middle - 1].mean()
            late = rates.loc[middle : true.end_s - 1].mean()
            rows.append(
                [
                    _distance(found.sources[0], true),
                    abs(found.releases[0].start - true.start_s),
                    abs(max(release.end for release in found.releases) - true.end_s),
                    np.exp(abs(np.log(found.total_mass / true.total_mass_g))),
                    late / early,
                ]
            )
        cells = [f"{np.median(v):.3g} ({max(v):.3g})" for v in zip(*rows, strict=True)]
        cells[-1] = f"{min(row[-1] for row in rows):.2g} to {max(row[-1] for row in rows):.2g}"
        print("| " + " | ".join([name, *cells]) + " |")
    found = fb.find_emissions(_town_plumes(), _noisy("P1", 0), ground=True)
    transport = fb.TransportOperator(TOWN / "case")
    doses = transport.sample(transport.forecast(found, times=[120]).dose, TOWN / "sensors.csv")
    true = 10 * pd.read_csv(TOWN / "puffs" / "P1.csv", index_col=0).sum()
    factors = np.exp(np.abs(np.log(doses / true.to_numpy())))
    print(
        f"The forecast from P1's fit has the doses within {np.median(factors):.2f} times (median)"
    )


def puffs(count, seed=0):
    rows = []
    for puff in town_puffs(count, seed=seed, noise=_NOISE):
        found = fb.find_emissions(_town_plumes(), puff.series, ground=True)
        steady = fb.find_sources(
            _town_plumes(), puff.series.iloc[:, 1:].mean(), ground=True, count=1
        )
        if not found.sources:
            rows.append({"none": True})
            continue
        first = found.releases[0]
        last = max(found.releases, key=lambda release: release.end)
        rows.append(
            {
                "none": False,
                "several sources": len(found.sources) > 1,
                "several rates": found.rates.iloc[:, 0].round(9).nunique() > 4,
                "region holds": found.sources[0].region.contains(**puff.location),
                "start holds": _holds(first.start_interval, puff.start),
                "end holds": _holds(last.end_interval, puff.end),
                "mass holds": _holds(found.total_interval, puff.mass),
                "place, m": _distance(found.sources[0], puff.location),
                "place from the doses, m": _distance(steady.sources[0], puff.location),
                "region, m2": found.sources[0].region.area,
                "region from the doses, m2": steady.sources[0].region.area,
                "start, s": abs(first.start - puff.start),
                "end, s": abs(last.end - puff.end),
                "mass, factor": np.exp(abs(np.log(found.total_mass / puff.mass))),
                "mass over the true": found.total_mass / puff.mass,
            }
        )
    print(f"\n{count} simulated puffs through another flow and scheme, at the level of 90%")
    print(pd.DataFrame(rows).astype(float).agg(["mean", "median"]).T.round(2).to_string())


def _hourly(found, truth):
    rates = found.rates.sum(axis=1).to_numpy()
    return {
        "mass over the true": found.total_mass / truth.sum(),
        "mass holds": _holds(found.total_interval, truth.sum()),
        "error by hour": np.abs(rates - truth).sum() / truth.sum(),
    }


def continents(count):
    print("\nSimulated hours of release, with displaced plumes and wild rows: medians, and shares")
    rows = {}
    networks = {"dense": {}, "sparse": {"stations": 25, "sampled": 12}}
    for network, options in networks.items():
        for kind in ("spell", "peak", "two"):
            results = []
            for seed in range(100, 100 + count // 8):
                case = continent(seed, kind, **options)
                found = fb.find_emissions(case.plumes[..., 0], case.readings)
                result = _hourly(found, case.truth)
                result["within 2 times"] = 0.5 < result["mass over the true"] < 2
                if kind == "spell" and found.releases:
                    start = np.flatnonzero(case.truth)[0]
                    interval = [int(name) for name in found.releases[0].start_interval]
                    result["start holds"] = _holds(interval, start)
                results.append(result)
            table = pd.DataFrame(results).astype(float)
            shares = [name for name in table if name.endswith(("holds", "times"))]
            rows[network, kind] = table.median().to_dict() | table[shares].mean().to_dict()
    print(pd.DataFrame(rows).T.round(2).to_string())


def etex(_):
    path = data_path("etex_1", "etex_1.npz")
    if not path.exists():
        print("\nETEX-1 is not in $FASTBILEVEL_DATA")
        return
    print("\nETEX-1: 340 kg in the hours 64 to 75")
    data = np.load(path)
    for name in ("matrix_era40", "matrix_era_interim"):
        found = fb.find_emissions(data[name], data["readings"])
        low, high = found.total_interval
        hours = ", ".join(f"{release.start} to {release.end}" for release in found.releases)
        error = _hourly(found, data["truth"])["error by hour"]
        print(
            f"{name}: {found.total_mass:.0f} kg ({low:.0f} to {high:.0f}) in the hours {hours}; "
            f"error by hour {error:.2f}"
        )


def main():
    parts = {"town": town, "puffs": puffs, "continent": continents, "etex": etex}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="part", help=", ".join(parts))
    parser.add_argument("--count", type=int, default=200, help="of simulated puffs")
    args = parser.parse_args()
    for name in args.parts or parts:
        parts[name](args.count)


if __name__ == "__main__":
    main()
