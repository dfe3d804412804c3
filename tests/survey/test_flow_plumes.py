"""A survey's plumes from steady flows of a few directions."""

import math

import numpy as np
import pytest

import fastbilevel as fb
from tests.support.surveys import SOURCE, simulate

COORDS = {"y": np.arange(3.0), "x": np.arange(4.0)}


@pytest.fixture(scope="module")
def survey():
    return fb.read_survey(*simulate(hours=8, swing=200, seed=3).tables, gas="CH4")


def flow(seed, names=None, coords=COORDS):
    names = names or [f"S{k}" for k in (8, 7, 6, 5, 4, 3, 2, 1, 0)]
    values = np.random.default_rng(seed).random((len(names), 3, 4))
    return fb.Plumes(values, sensors=names, coords=coords)


def test_each_period_has_its_directions_plumes_over_its_speed(survey):
    flows = {direction: (flow(direction), 1 + direction / 100) for direction in (0, 30, 330, 300)}
    plumes, expected, unserved = survey.plumes(flows), {}, 0
    for start, row in survey.weather.iterrows():
        near = [d for d in flows if abs((row["wind_from"] - d + 180) % 360 - 180) <= 15]
        unserved += not near
        for name in survey.sensors if near else ():
            steady, speed = flows[near[0]]
            values = steady.values[steady.sensors.index(name)]
            expected[f"{name} {start.isoformat()}"] = values * speed / row["wind_speed"]
    assert 0 < plumes.left_out == unserved < len(survey.starts)
    assert plumes.sensors == tuple(expected)
    np.testing.assert_allclose(np.asarray(plumes.values), list(expected.values()))
    np.testing.assert_allclose(plumes.values[3:20, 1, 2:], np.asarray(plumes.values)[3:20, 1, 2:])
    assert survey.plumes(flows, within=180).left_out == 0
    with pytest.warns(fb.InputWarning):
        assert fb.reconstruct(plumes, survey.readings).problem.sensors == plumes.sensors


def test_several_directions_place_a_source_better_than_any_one(survey):
    places = dict(zip(survey.sensors, survey.layout.starts, strict=True))
    cells = {"x": np.arange(-48, 49, 4), "y": np.arange(-48, 49, 4), "z": 1}
    weather = {"wind_speed": 3, "stability": "B", **cells}
    flows = {d: (fb.gaussian_plumes(places, wind_from=d, **weather), 3) for d in range(0, 350, 10)}

    def metres_off(flows, within):
        plumes = survey.plumes(flows, within=within)
        found = fb.find_sources(plumes, survey.readings, count=1).sources
        places = [[source.location[axis] for axis in "xy"] for source in found]
        return math.dist(places[0], SOURCE[:2]) if places else math.inf

    alone = [metres_off({d: flows[d]}, 180) for d in range(0, 350, 60)]
    assert metres_off(flows, 5) <= 6 < min(alone)


@pytest.mark.parametrize(
    ("flows", "options", "message"),
    [
        ([flow(0)], {}, "give the flows as"),
        ({0: flow(0)}, {}, "needs its wind speed"),
        ({"north": (flow(0), 3)}, {}, "must be numbers"),
        ({0: (flow(0), 0)}, {}, "above 0"),
        ({0: (flow(0), 3), 360: (flow(1), 3)}, {}, "same direction"),
        ({0: (flow(0, ["S0", "S1"]), 3)}, {}, "no plume for S2"),
        ({0: (flow(0), 3), 9: (flow(0, None, COORDS | {"y": [1, 2, 3]}), 3)}, {}, "one mesh"),
        ({0: (flow(0), 3)}, {"within": 1e-6}, "no period's wind"),
        ({0: (flow(0), 3)}, {"z": 1}, "their own cells"),
        (None, {"within": 10}, "goes with flows"),
    ],
)
def test_bad_flows_are_refused(survey, flows, options, message):
    with pytest.raises(fb.InputError, match=message):
        survey.plumes(flows, **options)
