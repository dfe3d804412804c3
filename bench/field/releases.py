"""Releases whose truth is known, each with the call that a user would make to find it."""

from dataclasses import dataclass, field
from functools import cache
from itertools import pairwise

import numpy as np
import pandas as pd

import fastbilevel as fb
from bench.field import scenarios
from bench.field.prairie_grass_runs import Search, load_runs
from tests.support.array_trials import DETECTION_LIMIT, Array
from tests.support.datasets import data_path
from tests.support.fans import fan

HOUR = pd.Timedelta("1h")
METEC_PRESSURE = 84_500  # Pa; the site is 1,500 m above the sea
UNLOGGED = pd.Timestamp("2022-05-11 06:00")  # METEC's log seems to lack a release then
BARN_MASTS = {"spread": 2.16, "side_by_side": 3.0}  # m
TOWN_LIMIT = 2e-5  # g/m3


@dataclass(frozen=True)
class Trial:
    """`truth` has a row (x, y, rate) per source, and serves only to score the answer."""

    given: tuple
    truth: np.ndarray
    options: dict = field(default_factory=dict)
    site: str | None = None


@cache
def survey_of(name, **options):
    tables = {table: data_path(name, f"{table}.csv") for table in ("weather", "sensors")}
    return fb.read_survey(data_path(name, "readings.csv"), **tables, gas="CH4", **options)


def metec_survey():
    return survey_of("metec_2022", pressure=METEC_PRESSURE)


def metered(name):
    return pd.read_csv(data_path(name, "releases.csv"), parse_dates=["start", "end"])


def metec(**options):
    for row in metered("metec_2022").itertuples():
        truth = np.array([[row.x, row.y, row.rate_g_s]])
        yield Trial((metec_survey().during([(row.start, row.end)]),), truth, options, row.site)


def metec_sites():
    return metec(sites=data_path("metec_2022", "sites.csv"))


def metec_gaps():
    rows = metered("metec_2022")
    for start, end in zip(rows.end[:-1], rows.start[1:], strict=True):
        if not start < UNLOGGED < end:
            yield Trial((metec_survey().during([(start, end)]),), np.zeros((0, 3)))


def ginninderra():
    """Each steady release of an hour or more, cut into the fewest equal windows of up to three."""
    survey = survey_of("ginninderra_2015")
    for row in metered("ginninderra_2015").itertuples():
        hours = (row.end - row.start) / HOUR
        ends = pd.date_range(row.start, row.end, periods=int(np.ceil(hours / 3)) + 1)
        for start, end in pairwise(ends) if hours >= 1 else ():
            windy = (survey.starts >= start) & (survey.starts < end)
            if windy.sum() * survey.period >= HOUR:
                truth = np.array([[row.x, row.y, row.rate_g_s]])
                yield Trial((survey.during([(start, end)]),), truth)


def ginninderra_beams():
    """The beams alone, with the tables cut to the first three hours of one release."""
    readings, weather = (
        pd.read_csv(data_path("ginninderra_2015", f"{name}.csv"), parse_dates=["time"])
        for name in ("readings", "weather")
    )
    sensors = pd.read_csv(data_path("ginninderra_2015", "sensors.csv")).dropna(subset="x_end")
    readings = readings[readings.sensor.isin(sensors.sensor)]
    for row in metered("ginninderra_2015").itertuples():
        span = row.start, min(row.end, row.start + 3 * HOUR)
        own, wind = (t[t.time.between(*span, inclusive="left")] for t in (readings, weather))
        if ((wind.wind_speed >= 1) & wind.time.isin(own.time)).sum() >= 12:
            survey = fb.read_survey(own, wind, sensors[sensors.sensor.isin(own.sensor)], gas="CH4")
            yield Trial((survey,), np.array([[row.x, row.y, row.rate_g_s]]))


def barn(layout, site=False):
    """All the releases of one layout together, but for a short trial that has no wind."""
    folder = data_path("barn_2021", layout)
    tables = (folder / f"{name}.csv" for name in ("readings", "weather", "sensors"))
    survey = fb.read_survey(*tables, gas="CH4", wind_height=BARN_MASTS[layout])
    rows = pd.read_csv(folder / "releases.csv", parse_dates=["start", "end"])
    rows = rows[rows.end - rows.start > 0.75 * HOUR]
    truth = rows[["x", "y", "rate_g_s"]].mean().to_numpy()[None]
    options = {"sites": folder / "sites.csv"} if site else {}
    yield Trial((survey.during(list(zip(rows.start, rows.end, strict=True))),), truth, options)


def fans(count, seeds=10):
    for seed in range(seeds):
        tables, truth = fan(count, seed)
        yield Trial((fb.read_survey(*tables, gas="CH4", wind_height=2),), truth)


def scenario(name, seeds=5):
    """The hours of one simulated release under METEC's wind."""
    for seed in range(seeds):
        *tables, truth = getattr(scenarios, name)(seed)
        survey = fb.read_survey(*tables, **scenarios.OPTIONS).during(
            [(truth.start[0], truth.end[0])]
        )
        yield Trial((survey,), truth[["x", "y", "rate_g_s"]].to_numpy())


def beams():
    truth = pd.read_csv(data_path("simulated_beams", "releases.csv"))[["x", "y", "rate_g_s"]]
    yield Trial((survey_of("simulated_beams"),), truth.to_numpy())


def prairie_grass(step=1, posts=None, draws=1):
    """Every `step`th post, or so many `posts` drawn from those that detected gas."""
    for run in load_runs():
        rng = np.random.default_rng([run.number, posts or 0])
        for _ in range(draws):
            chosen = slice(None, None, step)
            if posts:
                chosen = rng.choice(np.flatnonzero(run.readings > 0), posts, replace=False)
            search = Search(run.with_posts(chosen), rng, vane_errors=None)
            truth = np.array([[*search.source, run.rate]])
            yield Trial((search.surface_layer(), search.run.readings), truth)


def town():
    with np.load(data_path("town", "openfoam_plumes.npz")) as file:
        coords = {axis: file[axis] for axis in "xyz"}
        plumes = fb.Plumes(
            file["chi"], sensors=file["sensor"], coords=coords, volumes=file["volume"]
        )
    options = {"threshold": TOWN_LIMIT, "bounds": {"z": (None, 1.6)}}
    for _, row in pd.read_csv(data_path("town", "other_flow.csv")).iterrows():
        truth = np.array([[row.x, row.y, row.rate_g_s]])
        yield Trial((plumes, row[list(plumes.sensors)].to_dict()), truth, options)


def cubes(count=200):
    array = Array()
    options = {"threshold": DETECTION_LIMIT, "model_error": False}
    for sensors, ground in ((12, True), (6, True), (12, False), (6, False)):
        for trial in array.trials(count // 4, 0, sensors=sensors, ground=ground, detecting=4):
            truth = np.array([[*array.centres[trial.cell, :2], trial.rate]])
            yield Trial((array.plumes, trial.readings), truth, options | {"ground": ground})
