"""Plumes in memory with their readings, simulated or a user's own, and checks of the answers."""

import functools
from dataclasses import dataclass, replace

import numpy as np
import pytest

import fastbilevel as fb
from tests.support import reference, speed_cases

# By a case's name: its readings, and its cells along an axis for each one of the simulation's.
_SIMULATED = {name: (name, speed_cases.FINE) for name in speed_cases.REGIMES} | {
    "shuffled": ("near", speed_cases.FINE),
    "4,096 cells": ("near", 0.3),
    "179 million cells": ("near", speed_cases.FINE * 10 ** (1 / 3)),
    "12 noisy": ("12 noisy", speed_cases.FINE),
    "64 noisy": ("64 noisy", speed_cases.FINE),
    "500 censored": ("500 censored", 2),
}
_SMALL_FACTOR = 0.4
# A search is checked against every cell, or against as many as hold about so many values.
_MAPPED_VALUES = 1e8


@dataclass(frozen=True, eq=False)
class Case:
    name: str
    plumes: np.ndarray  # (sensor, *grid)
    readings: np.ndarray
    threshold: float | np.ndarray | None

    @property
    def flat(self):
        return self.plumes.reshape(len(self.plumes), -1)

    def sample(self, count):
        """So many random cells, as an array of shape (sensor, cell)."""
        cells = np.random.default_rng(0).integers(0, self.flat.shape[1], max(int(count), 1))
        return np.ascontiguousarray(self.flat[:, cells])

    def search(self, plumes=None, **options):
        plumes = self.plumes if plumes is None else plumes
        return fb.reconstruct(plumes, self.readings, threshold=self.threshold, **options)

    def check_search(self, best):
        """The answer is the slow reference's in its cell, and no cell of the maps beats it."""
        cell = self.plumes[:, *best.index][:, None]
        threshold = 1.0 if best.threshold is None else best.threshold
        _, (misfit,) = reference.follower(cell, self.readings, best.weight, threshold)
        assert best.misfit == pytest.approx(misfit, rel=1e-6, abs=1e-9)
        step = int(self.plumes.size // _MAPPED_VALUES) + 1
        cells = np.ascontiguousarray(self.flat[:, ::step])
        maps = fb.solve_follower(cells, self.readings, weight=best.weight, threshold=best.threshold)
        with np.errstate(over="ignore", invalid="ignore"):
            least = np.nanmin(maps.misfit + best.penalty * maps.rate)
        assert best.objective <= least * (1 + 1e-6) + 1e-9


def simulated(family, name, small):
    readings, factor = _SIMULATED[name]
    case = speed_cases.case(readings, family)
    plumes = speed_cases.plumes(
        case.sensors, min(factor, _SMALL_FACTOR) if small else factor, family
    )
    if name == "shuffled":  # as a mesh whose cells are in no order
        order = np.random.default_rng(0).permutation(plumes[0].size)
        plumes = plumes.reshape(case.sensors, -1).take(order, axis=1)
    return Case(f"{family}, {name}", plumes, np.asarray(case.readings, float), case.threshold)


@functools.cache
def from_files(plume_file, table):
    """A user's own. The library matches the sensors and chooses the thresholds, once."""
    plumes = fb.open_plumes(plume_file)
    if plumes.components is not None:
        pytest.skip("the baselines take one rate a cell, and these plumes have components")
    best = fb.reconstruct(plumes, fb.read_readings(table))
    rows = [plumes.sensors.index(name) for name in best.sensors]
    values = np.ascontiguousarray(np.asarray(plumes.values)[rows])
    return Case(plume_file.name, values, np.asarray(best.observed, float), best.threshold)


def as_mesh(values):
    """Plumes on a grid of unit cubes as a list of cells, with the measures of a mesh from VTK."""
    centres = np.indices(values.shape[1:], np.float32).reshape(3, -1)
    coords = dict(zip("zyx", centres, strict=True))
    sizes = np.ones(centres.shape[1], np.float32)
    flat = values.reshape(len(values), -1)
    grid = fb.Plumes(flat, coords=coords, volumes=sizes).grid
    return fb.Plumes(flat, grid=replace(grid, ground=coords["z"] == 0, plan_areas=sizes))
