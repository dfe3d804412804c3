"""What a survey costs: a beam beside a point sensor, and a long record in time and memory."""

import contextlib
import functools
import warnings

import numpy as np
import pandas as pd
import pytest

import fastbilevel as fb
from bench.support import processes
from bench.support.timing import Each
from tests.support.datasets import data_file, data_path

_WINDS = np.arange(0, 360, 5.0)[:, None]
_MODELS = {
    "surface layer": functools.partial(
        fb.surface_layer_plumes,
        friction_velocity=0.3,
        obukhov_length=-50,
        roughness=0.03,
        sigma_theta=12,
    ),
    "Gaussian": functools.partial(fb.gaussian_plumes, wind_speed=3, stability="D"),
}
_HEIGHT = 2.0
_POINTS_A_METRE = 20


def cells(side):
    return {"x": np.linspace(-120, 120, side), "y": np.linspace(-100, 100, side), "z": 1.0}


@pytest.mark.parametrize(
    ("length", "far_height"),
    [
        (100, 2),
        (100, 6),
        *(pytest.param(*beam, marks=pytest.mark.full) for beam in [(30, 2), (200, 2), (100, 2.2)]),
    ],
)
@pytest.mark.parametrize("model", _MODELS, ids=lambda name: name.replace(" ", "_"))
def test_beam(compare, small, model, length, far_height):
    """A sensor in 72 winds, on 40,000 cells. The time is that of one plume value."""
    side = 10 if small else 200
    start = np.array([-length / 2, 0, _HEIGHT])
    end = np.array([length / 2, 0, far_height])

    def job(far_end):
        starts, ends = (np.tile(point, (len(_WINDS), 1)) for point in (start, far_end))
        options = {"path_ends": ends, "wind_from": _WINDS, **cells(side)}
        return Each(
            len(_WINDS) * side**2, lambda: np.asarray(_MODELS[model](starts, **options).values)
        )

    row = f"{model}, {length} m, from {_HEIGHT:g} to {far_height:g} m high"
    beam = compare("a beam's plumes", row, job(end), cost={"a point sensor": job(start)})["ours"]

    # In one wind, the beam reads the mean of the points along it.
    count = _POINTS_A_METRE * length
    points = start + (np.arange(count)[:, None] + 0.5) / count * (end - start)
    every = np.s_[:: side // 10]
    coarse = cells(side) | {axis: cells(side)[axis][every] for axis in "xy"}
    mean = np.mean(_MODELS[model](points, wind_from=_WINDS[4, 0], **coarse).values, axis=0)
    np.testing.assert_allclose(beam[4][..., every, every], mean, rtol=0.05, atol=0.01 * mean.max())


def write_weeks(folder, weeks):
    """METEC's week, so many times in a row."""
    folder.mkdir()
    for name in ("readings.csv", "weather.csv"):
        week = pd.read_csv(data_file("metec_2022", name), parse_dates=["time"])
        copies = [week.assign(time=week["time"] + pd.Timedelta(weeks=k)) for k in range(weeks)]
        pd.concat(copies).to_csv(folder / name, index=False)


def read_and_search(folder, search, side):
    """The number of readings, the place found, and the peak MB of this process."""
    warnings.simplefilter("ignore", fb.InputWarning)
    tables = folder / "readings.csv", folder / "weather.csv", data_path("metec_2022", "sensors.csv")
    survey = fb.read_survey(*tables, gas="CH4", period="10min")
    plumes = survey.plumes(**cells(side))
    if search == "find_sources":
        (best,) = fb.find_sources(plumes, survey.readings, count=1).sources
    else:
        best = fb.reconstruct(plumes, survey.readings)
    return (
        len(survey.readings),
        [best.location[axis] for axis in "xy"],
        processes.megabytes("VmHWM"),
    )


@pytest.mark.full
@pytest.mark.parametrize("search", ["reconstruct", "find_sources"])
def test_long_record(compare, small, tmp_path, search):
    weeks = 2 if small else 10
    side = 20 if small else 200

    def job(count):
        write_weeks(tmp_path / str(count), count)
        call = workers.enter_context(processes.worker())
        call(read_and_search, tmp_path / "1", search, 10)  # loads the compiled code
        return functools.partial(call, read_and_search, tmp_path / str(count), search, side)

    with contextlib.ExitStack() as workers:
        one_week = {"one week": job(1)}
        row = f"{weeks} weeks of METEC, {search}"
        answers = compare("a long record", row, job(weeks), cost=one_week, rounds=1, warm_up=False)
    readings, place, peak = answers["ours"]
    week_readings, week_place, week_peak = answers["one week"]
    compare.note({"readings": readings, "peak MB": peak, "peak MB for one week": week_peak})
    assert readings == pytest.approx(weeks * week_readings, rel=0.02)
    assert place == pytest.approx(week_place, abs=15)
