"""The Prairie Grass releases, and the search that is made for each without knowing its source."""

import copy
import csv
import math
from collections import defaultdict
from dataclasses import dataclass, replace

import numpy as np

import fastbilevel as fb
from tests.support.datasets import data_path

DATA = data_path("prairie_grass")
VANE_ERRORS = np.arange(-10.0, 11.0)  # degrees


@dataclass(frozen=True)
class Run:
    """One release. `source` (m) and `rate` (mg/s) serve only to score the answer."""

    number: int
    posts: np.ndarray
    readings: np.ndarray
    wind_from: float
    mast: dict[str, float]
    wind_speed: float
    stability: str
    source: np.ndarray
    rate: float

    def with_posts(self, chosen):
        return replace(self, posts=self.posts[chosen], readings=self.readings[chosen])


def load_runs():
    """Every run, with all its posts but those whose sample was lost."""
    samples = defaultdict(list)
    for row in _rows("samplers.csv"):
        if row["status"] != "missing":
            columns = ("x_m", "y_m", "z_m", "concentration_mg_m3")
            samples[row["run"]].append([float(row[name]) for name in columns])
    return [
        Run(
            number=int(row["run"]),
            posts=np.array(samples[row["run"]])[:, :3],
            readings=np.array(samples[row["run"]])[:, 3],
            wind_from=float(row["wind_from_deg"]),
            mast={
                "friction_velocity": float(row["ustar_m_s"]),
                "obukhov_length": float(row["L_m"]),
                "roughness": float(row["z0_m"]),
                "sigma_theta": float(row["sigma_theta_deg"]),
            },
            wind_speed=float(row["wind_speed_m_s"]),
            stability=row["stability"],
            source=np.array([float(row["source_x_m"]), float(row["source_y_m"])]),
            rate=1e3 * float(row["true_q_g_s"]),
        )
        for row in _rows("runs.csv")
    ]


def _rows(name):
    with open(DATA / name, newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


class Search:
    """Ground cells up to 2 km upwind of the post that read most, and 600 m to each side.

    That post is the origin and the vane's wind blows along x. Cells grow with distance, and a
    random shift keeps the source from falling at the same place among them in every run.
    """

    def __init__(self, run, rng, vane_errors=VANE_ERRORS):
        self.run = run
        angle = math.radians(run.wind_from)
        east, north = -math.sin(angle), -math.cos(angle)
        turn = np.array([[east, -north], [north, east]])
        origin = run.posts[np.argmax(run.readings), :2]
        self.source = (run.source - origin) @ turn
        self.sensors = np.column_stack([(run.posts[:, :2] - origin) @ turn, run.posts[:, 2]])
        upwind = _graded(2000, 1.0, 0.025, rng.random())
        left, right = (_graded(600, 0.5, 0.1, shift) for shift in np.diff([0, rng.random(), 1]))
        self.cells = {
            "x": -upwind[::-1],
            "y": np.concatenate([-right[::-1], left]),
            "z": 0,
            "wind_from": 270,
            "wind_offsets": vane_errors,
        }

    def around(self, index):
        """The same search on cells four times finer, near the cell `index` of this one."""
        finer = copy.copy(self)
        offset, _, row, column = index
        finer.cells = self.cells | {
            "wind_offsets": _finer(self.cells["wind_offsets"], offset, 1),
            "y": _finer(self.cells["y"], row, 5),
            "x": _finer(self.cells["x"], column, 5),
        }
        return finer

    def surface_layer(self):
        return fb.surface_layer_plumes(self.sensors, **self.cells, **self.run.mast)

    def gaussian(self):
        weather = {"wind_speed": self.run.wind_speed, "stability": self.run.stability}
        return fb.gaussian_plumes(self.sensors, **self.cells, **weather)

    def source_cell(self):
        """The row and column of the cell that holds the true source."""
        return tuple(
            np.abs(self.cells[axis] - self.source[k]).argmin() for k, axis in ((1, "y"), (0, "x"))
        )


def _graded(reach, first_step, growth, shift):
    """Distances from 0 to `reach` whose step is `first_step` plus `growth` times the distance."""
    count = math.log1p(reach * growth / first_step) / growth
    return first_step / growth * np.expm1(growth * (np.arange(math.ceil(count) + 1) + shift))


def _finer(centres, middle, reach):
    """Quarter steps between the centres that lie within `reach` steps of number `middle`."""
    places = np.arange(4 * max(middle - reach, 0), 4 * min(middle + reach, len(centres) - 1) + 1)
    return np.interp(places / 4, np.arange(len(centres)), centres)
