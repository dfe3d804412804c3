"""`find_emissions` with its defaults: METEC's week, simulated leaks and clean air."""

import argparse
import warnings
from functools import cache

import numpy as np
import pandas as pd

import fastbilevel as fb
from bench.field import releases, scenarios
from tests.support.array_trials import print_header, print_row
from tests.support.datasets import data_path
from tests.support.surveys import simulate

SIMULATED = ("overlap", "varying", "intermittent", "continuous")
ON_REAL = ("overlap_real", "continuous_under_real")
SEEDS = 3
DAYS = ("2022-05-12 10:00", "2022-05-13 12:00", "2022-05-14 20:00")


@cache
def sites():
    return pd.read_csv(data_path("metec_2022", "sites.csv")).set_index("site")


def nearest_site(x, y):
    return np.hypot(sites().x - x, sites().y - y).idxmin()


def found_in(tables, **options):
    return fb.find_emissions(fb.read_survey(*tables, **scenarios.OPTIONS), **options)


def kilograms(emissions, truth):
    """By site: the true mass, and the found one with its interval."""
    table = emissions.totals().assign(
        site=[nearest_site(s.location["x"], s.location["y"]) for s in emissions.sources]
    )
    found = table.groupby("site")[["mass", "low", "high"]].sum().astype(float) / 1000
    true = truth.groupby(list(map(nearest_site, truth.x, truth.y))).kg.sum()
    return found.join(true, how="outer").fillna(0.0)


def print_week():
    print_header(
        *("METEC's week: 186 kg", "total, kg", "its interval", "sum of the sites' errors"),
        *("releases at the right site", "within 2", "other releases", "sites within 8 m"),
    )
    metered = releases.metered("metec_2022")
    truth = scenarios.metec_week()[3]
    for name, given in (("five sites", data_path("metec_2022", "sites.csv")), ("anywhere", None)):
        emissions = fb.find_emissions(releases.metec_survey(), sites=given)
        table = kilograms(emissions, truth)
        found = emissions.releases
        right = within = 0
        for row in metered.itertuples():
            during = [r for r in found if r.start < row.end and row.start < r.end]
            if during:
                overlaps = [min(r.end, row.end) - max(r.start, row.start) for r in during]
                masses = [r.source.rate * time for r, time in zip(during, overlaps, strict=True)]
                best = during[int(np.argmax(masses))].source
                right += nearest_site(best.location["x"], best.location["y"]) == row.site
                within += 0.5 <= best.rate / row.rate_g_s <= 2
        others = sum(not ((metered.start < r.end) & (r.start < metered.end)).any() for r in found)
        places = np.array([[s.location["x"], s.location["y"]] for s in emissions.sources])
        gaps = np.linalg.norm(places - sites()[["x", "y"]].to_numpy()[:, None], axis=2).min(axis=1)
        low, high = np.divide(emissions.total_interval, 1000)
        print_row(
            *(name, f"{emissions.total_mass / 1000:.0f}", f"{low:.0f} to {high:.0f}"),
            *(
                f"{(table.mass - table.kg).abs().sum():.0f} kg",
                right,
                within,
                others,
                (gaps <= 8).sum(),
            ),
        )


def print_scenarios():
    """Simulated masses are divided by the bias between the plume models, which `control` shows."""
    print_header("scenario", "runs", "sites' errors / mass", "intervals that hold")
    listed = data_path("metec_2022", "sites.csv")
    *tables, truth = scenarios.control()
    (release,) = found_in(tables, sites=listed).releases
    bias = release.source.rate / truth.rate_g_s[0]
    for name in (*SIMULATED, *ON_REAL):
        errors = []
        held = []
        for seed in range(SEEDS):
            scenarios.T0 = pd.Timestamp(DAYS[seed])
            *tables, truth = getattr(scenarios, name)(seed)
            table = kilograms(found_in(tables, sites=listed), truth)
            masses = table.mass / (bias if name in SIMULATED else 1.0)
            errors.append((masses - table.kg).abs().sum() / table.kg.sum())
            held += table.kg.between(table.low, table.high)[table.kg > 0].tolist()
        print_row(name, SEEDS, f"{np.mean(errors):.0%}", f"{sum(held)} of {len(held)}")
    scenarios.T0 = pd.Timestamp(DAYS[0])
    print(f"\ncontrol: {bias:.2f} of the true rate")


def print_rolling():
    hours = []
    for now in ("16:45", "17:00", "17:15"):
        tables = scenarios.rolling(now=f"2022-05-14 {now}")[:3]
        totals = found_in(tables, sites=data_path("metec_2022", "sites.csv")).totals("1h")
        hours.append(
            totals.mass[totals.start.between("2022-05-13 18:00", "2022-05-14 12:00")].sum()
        )
    print(
        "rolling: the same hours hold " + ", ".join(f"{mass / 1000:.1f}" for mass in hours) + " kg"
    )


def print_other_shapes():
    for drone in (False, True):
        *tables, truth = scenarios.mobile(drone=drone)
        source = fb.find_sources(fb.read_survey(*tables, **scenarios.OPTIONS)).sources[0]
        gap = np.hypot(source.location["x"] - truth.x[0], source.location["y"] - truth.y[0])
        share = source.rate / truth.rate_g_s[0]
        print(f"{'drone' if drone else 'car'}: {gap:.1f} m off, {share:.2f} of the rate")
    *tables, truth = scenarios.lagoon()
    points = {site: tuple(row[["x", "y", "z"]]) for site, row in sites().iterrows()}
    emissions = found_in(tables, sites=points | {"lagoon": scenarios.LAGOON})
    shares = emissions.totals().set_index("source").mass / 1000 / truth.kg[0]
    print(
        "lagoon: "
        + ", ".join(f"{share:.2f} of the mass at {name}" for name, share in shares.items())
    )


def troubled_day(seed):
    """Simulated clean air with drift, a daily cycle, a step in one sensor, and five spikes."""
    rng = np.random.default_rng(seed)
    readings, weather, sensors = simulate(24, rate=0.0, noise=0.02, seed=seed).tables
    values = readings.iloc[:, 1:].to_numpy(copy=True)
    minutes, count = values.shape
    phase = 2 * np.pi * (np.arange(minutes) / minutes + rng.random())
    values += 0.3 * np.outer(np.cos(phase), rng.uniform(0.7, 1.3, count))
    values += np.cumsum(rng.normal(0, 0.003, values.shape), axis=0)
    values[rng.integers(minutes) :, rng.integers(count)] += rng.choice([-0.3, 0.3])
    values[rng.integers(minutes, size=5), rng.integers(count, size=5)] += rng.uniform(1, 20, 5)
    readings.iloc[:, 1:] = values
    return fb.read_survey(readings, weather, sensors, gas="CH4")


def print_clean_air(days=20):
    surveys = [troubled_day(seed) for seed in range(days)]
    for finder in (fb.find_emissions, fb.find_sources):
        false = sum(bool(finder(survey).sources) for survey in surveys)
        print(f"clean air, {finder.__name__}: a false source on {false} of {days} simulated days")


PARTS = {
    "week": print_week,
    "scenarios": print_scenarios,
    "rolling": print_rolling,
    "shapes": print_other_shapes,
    "clean": print_clean_air,
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"of {', '.join(PARTS)}; by default all")
    warnings.simplefilter("ignore", fb.InputWarning)
    for name in parser.parse_args().parts or PARTS:
        if name == "clean" or data_path("metec_2022").is_dir():
            PARTS[name]()
        else:
            print(f"{name}: metec_2022 is not in $FASTBILEVEL_DATA")


if __name__ == "__main__":
    main()
