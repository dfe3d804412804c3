"""Among buildings, the plumes of every wind direction against those of any one. All is simulated.

python -m bench.studies.moving_wind_study [--sources COUNT]
"""

import argparse
import math
import warnings

import numpy as np
import pandas as pd

import fastbilevel as fb
from tests.support.winds import wind_on

SENSORS = {
    f"S{k}": (44 * math.cos(k * math.pi / 3 + 0.3), 44 * math.sin(k * math.pi / 3 + 0.3), 3.0)
    for k in range(6)
}
BUILDINGS = [(-24, -8, -20, -4, 8), (4, 20, 4, 28, 6), (8, 24, -24, -12, 10)]  # x, y and top
SPEED, RATE, SCATTER, NOISE = 3.0, 1.0, 0.3, 5e-5  # m/s, g/s, of the log, g/m3
TRUE_STEP, KNOWN_STEP = 10, 30  # degrees between the winds that blow, and those that the fit has


def flow_from(direction):
    """Plumes in a logarithmic wind, which the solver turns round the buildings."""
    faces = [np.arange(-60, 61, 4.0)] * 2 + [np.array([0, 2, 4, 6, 8, 10, 14, 20, 30.0])]
    x, y, z = np.meshgrid(*((f[1:] + f[:-1]) / 2 for f in faces), indexing="ij")
    speed = SPEED * np.log(z / 0.1) / math.log(3 / 0.1)
    for west, east, south, north, top in BUILDINGS:
        speed[(west < x) & (x < east) & (south < y) & (y < north) & (z < top)] = np.nan
    angle = math.radians(direction)
    wind = wind_on(faces, -speed * math.sin(angle), -speed * math.cos(angle), 0.0, 1 + 0.15 * z)
    return fb.adjoint_plumes(wind, SENSORS, monotone=True)


def simulated_survey(flows, cell, rng):
    """Twelve hours in which the wind goes once round, with a source in `cell`."""
    count = 144
    turning = rng.uniform(0, 360) + np.linspace(0, 360, count) + rng.normal(0, 10, count)
    directions = (TRUE_STEP * np.round(turning / TRUE_STEP)).astype(int) % 360
    speeds = SPEED * rng.lognormal(0, 0.3, count)
    plumes = np.array([flows[d].values[(slice(None), *cell)] for d in directions])
    values = RATE * plumes * (SPEED / speeds)[:, None] * rng.lognormal(0, SCATTER, plumes.shape)
    time = {"time": pd.date_range("2024-06-01", periods=count, freq="5min")}
    values += 1.3e-3 + rng.normal(0, NOISE, values.shape)
    readings = pd.DataFrame(time | dict(zip(SENSORS, values.T, strict=True)))
    weather = pd.DataFrame(time | {"wind_from": directions, "wind_speed": speeds})
    return fb.read_survey(readings, weather, SENSORS, units="g/m3")


def errors(sources, seed=0):
    """For each way of fitting, by source: the metres off, and the factor on the rate."""
    flows = {d: flow_from(d) for d in range(0, 360, TRUE_STEP)}
    known = {d: (flows[d], SPEED) for d in range(0, 360, KNOWN_STEP)}
    ways = {"every direction": (known, None)}
    for d, flow in known.items():
        ways[f"{d} alone, in its own periods"] = {d: flow}, KNOWN_STEP / 2
        ways[f"{d} alone, in all periods"] = {d: flow}, 180
    rng, grid, found = np.random.default_rng(seed), flows[0].grid, {way: [] for way in ways}
    places = {
        cell: grid.location(cell) for cell in map(tuple, np.argwhere(flows[0].values[0] >= 0))
    }
    inside = [c for c, at in places.items() if at["z"] < 2 and math.hypot(at["x"], at["y"]) < 36]
    for cell in rng.choice(inside, sources, replace=False):
        survey, truth = simulated_survey(flows, cell, rng), places[tuple(cell)]
        for way, (given, within) in ways.items():
            plumes = survey.plumes(given, within=within)
            best = fb.find_sources(plumes, survey.readings, count=1, ground=True).sources
            off = [math.dist(*([at[k] for k in "xy"] for at in (s.location, truth))) for s in best]
            factor = [max(s.rate / RATE, RATE / s.rate) for s in best]
            found[way].append((*off, *factor) if best else (math.inf, math.inf))
    return {way: np.array(rows) for way, rows in found.items()}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sources", type=int, default=15)
    warnings.simplefilter("ignore", fb.InputWarning)
    results = errors(parser.parse_args().sources)
    print("| plumes | no source found | median error, m | within 6 m | rate within a factor of 2 |")
    print("|---|---|---|---|---|")
    for way, rows in results.items():
        off, factor = rows.T
        counts = (np.isinf(off).sum(), (off <= 6).sum(), (factor <= 2).sum())
        print(f"| {way} | {counts[0]} | {np.median(off):.1f} | {counts[1]} | {counts[2]} |")


if __name__ == "__main__":
    main()
