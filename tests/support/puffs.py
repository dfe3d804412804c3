"""Simulated finite releases in the town, read through another flow and scheme than the plumes'."""

import functools
from typing import NamedTuple

import numpy as np
import pandas as pd

import fastbilevel as fb
from fastbilevel.dispersion.flow.transient.stepping import build_up
from fastbilevel.dispersion.flow.transport import adjoint_solvers
from fastbilevel.io.arrays.plume_options import PlumeOptions
from fastbilevel.io.plumes.openfoam import open_case
from tests.support.datasets import data_path

TOWN = data_path("town")
RECORD = 600  # s
PERIOD = 10  # s
FLOOR = 2e-5  # g/m3: smaller means read 0
_LEAST_SENSORS = 4  # that read a steady 2 g/s above FLOOR


class Puff(NamedTuple):
    """`series` has the layout of data/town/puffs/P1.csv. Times are in s, and the mass in g."""

    location: dict
    start: float
    end: float
    mass: float
    series: pd.DataFrame


def other_flow(turn=5.0, speed=1.1):
    """The town's flow, turned by so many degrees and sped up. The library mends its divergence."""
    blocks = open_case(TOWN / "case", PlumeOptions(), lambda *_: ["U", "nut"], patches=True).blocks
    cosine, sine = np.cos(np.radians(turn)), np.sin(np.radians(turn))
    rotation = speed * np.array([[cosine, sine, 0], [-sine, cosine, 0], [0, 0, 1]])
    for block in blocks.recursive_iterator():
        block.cell_data["U"] = block.cell_data["U"] @ rotation
    return blocks


@functools.cache
def _responses(turn, speed, schmidt, monotone):
    """The ground's centres and areas, and a lasting unit rate's readings (second, cell, sensor)."""
    transport = fb.TransportOperator(other_flow(turn, speed), schmidt=schmidt, monotone=monotone)
    grid = transport.grid
    ground = np.flatnonzero(grid.ground[transport.cells])
    solver = adjoint_solvers(transport)[0]
    seconds = np.arange(RECORD + 1)
    sensors = pd.read_csv(TOWN / "sensors.csv", index_col=0)
    responses = np.empty((len(seconds), len(ground), len(sensors)), np.float32)
    for k, place in enumerate(sensors.to_numpy()):
        weights = transport.point(place)[transport.cells]
        times = [0.0]
        values = [np.zeros(len(ground))]
        for time, field in build_up(
            solver, transport.volumes, weights, solver.solve(weights, 1e-8)
        ):
            times.append(time)
            values.append(field[ground])
            if time >= RECORD:
                break
        shares = np.array([np.interp(seconds, times, unit) for unit in np.eye(len(times))])
        responses[:, :, k] = shares.T @ np.array(values)
    cells = transport.cells[ground]
    centres = np.column_stack([grid.coordinates[name].values[cells] for name in "xyz"])
    return centres, grid.plan_areas[cells], responses, list(sensors.index)


def town_puffs(count, seed=0, noise=0.2, *, turn=5.0, speed=1.1, schmidt=0.5, monotone=True):
    """Releases of 100 to 1,000 g over 10 to 180 s, on the ground that four sensors see.

    Each mean over 10 s scatters by the factor exp(`noise`). The first call takes some seconds, and
    each puff then a millisecond.
    """
    centres, areas, responses, names = _responses(turn, speed, schmidt, monotone)
    rng = np.random.default_rng(seed)
    chances = areas * ((2 * responses[-1] > FLOOR).sum(axis=1) >= _LEAST_SENSORS)
    puffs = []
    for cell in rng.choice(len(centres), count, p=chances / chances.sum()):
        start = int(rng.integers(30, 150))
        end = start + round(10 * 18 ** rng.random())
        mass = 100 * 10 ** rng.random()
        seconds = np.arange(RECORD + 1)
        switched_on = responses[(seconds - start).clip(0), cell]
        switched_off = responses[(seconds - end).clip(0), cell]
        readings = mass / (end - start) * (switched_on - switched_off)
        means = ((readings[1:] + readings[:-1]) / 2).reshape(-1, PERIOD, len(names)).mean(axis=1)
        means = means * np.exp(noise * rng.standard_normal(means.shape))
        series = pd.DataFrame(np.where(means < FLOOR, 0, means), columns=names)
        series.insert(0, "time_s", seconds[:-1:PERIOD])
        location = dict(zip("xyz", centres[cell].tolist(), strict=True))
        puffs.append(Puff(location, float(start), float(end), mass, series))
    return puffs
