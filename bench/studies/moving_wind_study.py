"""Among buildings, the plumes of every wind direction against those of any one. All is simulated.

python -m bench.studies.moving_wind_study [--sources COUNT]
"""

import argparse
import math
import warnings
from collections import defaultdict

import numpy as np
import pandas as pd

import fastbilevel as fb
from tests.support.array_trials import print_header, print_row
from tests.support.winds import wind_on

SENSORS = {
    f"S{k}": (44 * math.cos(k * math.pi / 3 + 0.3), 44 * math.sin(k * math.pi / 3 + 0.3), 3.0)
    for k in range(6)
}
BUILDINGS = [(-24, -8, -20, -4, 8), (4, 20, 4, 28, 6), (8, 24, -24, -12, 10)]  # x, y and top
SPEED = 3.0  # m/s
RATE = 1.0  # g/s
SCATTER = 0.3  # of the log
NOISE = 5e-5  # g/m3
TRUE_STEP = 10  # degrees between the winds that blow
KNOWN_STEP = 30  # and between those that the fit has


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


def simulated_survey(flows, cell, rng, steady=None):
    """Twelve hours of a source in `cell`. The wind goes once round, or is `steady` from there."""
    count = 144
    turning = rng.uniform(0, 360) + np.linspace(0, 360, count) + rng.normal(0, 10, count)
    turning = turning if steady is None else np.full(count, steady)
    directions = (TRUE_STEP * np.round(turning / TRUE_STEP)).astype(int) % 360
    speeds = SPEED * rng.lognormal(0, 0.3, count)
    plumes = np.array([flows[d].values[(slice(None), *cell)] for d in directions])
    values = RATE * plumes * (SPEED / speeds)[:, None] * rng.lognormal(0, SCATTER, plumes.shape)
    time = {"time": pd.date_range("2024-06-01", periods=count, freq="5min")}
    values += 1.3e-3 + rng.normal(0, NOISE, values.shape)
    readings = pd.DataFrame(time | dict(zip(SENSORS, values.T, strict=True)))
    weather = pd.DataFrame(time | {"wind_from": directions, "wind_speed": speeds})
    return fb.read_survey(readings, weather, SENSORS, units="g/m3")


def miss(survey, flows, within, truth):
    """The metres by which one source is off, and the factor on its rate."""
    plumes = survey.plumes(flows, within=within)
    for source in fb.find_sources(plumes, survey.readings, count=1, ground=True).sources:
        off = math.hypot(*(source.location[axis] - truth[axis] for axis in "xy"))
        return off, max(source.rate / RATE, RATE / source.rate)
    return math.inf, math.inf


def misses(sources, seed=0):
    """By the way of fitting and the flow's direction, each source's `miss`."""
    flows = {d: flow_from(d) for d in range(0, 360, TRUE_STEP)}
    known = {d: (flows[d], SPEED) for d in range(0, 360, KNOWN_STEP)}
    rng = np.random.default_rng(seed)
    grid = flows[0].grid
    places = {
        cell: grid.location(cell) for cell in zip(*np.nonzero(flows[0].values[0] >= 0), strict=True)
    }
    inside = [c for c, at in places.items() if at["z"] < 2 and math.hypot(at["x"], at["y"]) < 36]
    found = defaultdict(lambda: defaultdict(list))
    for cell in map(tuple, rng.choice(inside, sources, replace=False)):
        survey = simulated_survey(flows, cell, rng)
        truth = places[cell]
        found["all twelve flows"]["all"].append(miss(survey, known, None, truth))
        for d, flow in known.items():
            ways = {
                "one flow, for its own periods": (survey, KNOWN_STEP / 2),
                "one flow, for all periods": (survey, 180),
                "one flow, in a wind that keeps to it": (
                    simulated_survey(flows, cell, rng, d),
                    None,
                ),
            }
            for way, (readings, within) in ways.items():
                found[way][d].append(miss(readings, {d: flow}, within, truth))
    return found


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sources", type=int, default=20)
    warnings.simplefilter("ignore", fb.InputWarning)
    results = misses(parser.parse_args().sources)
    print("Of single directions, each column shows the one that does best in it.")
    print_header("plumes", "median error, m", "within 6 m", "rate within a factor of 2")
    for way, by_direction in results.items():
        off, factor = np.array(list(by_direction.values())).T
        near = (off <= 6).sum(axis=0).max()
        right = (factor <= 2).sum(axis=0).max()
        print_row(way, f"{np.median(off, axis=0).min():.1f}", near, right)


if __name__ == "__main__":
    main()
