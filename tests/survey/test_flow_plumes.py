"""A survey's plumes from steady flows of a few directions."""

import math

import numpy as np
import pytest

import fastbilevel as fb
from fastbilevel.cli import main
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
    assert metres_off(flows, 5) < min(*alone, 6)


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


def test_a_survey_carries_its_flows(survey, tmp_path):
    flows = {direction: (flow(direction), 2.0) for direction in (0, 30, 330, 300)}
    expected = survey.plumes(flows)
    fb.save_plumes(flows[30][0], tmp_path / "flow.npz")
    flows[30] = (tmp_path / "flow.npz", 2.0)
    carrying = fb.read_survey(*simulate(hours=8, swing=200, seed=3).tables, gas="CH4", flows=flows)
    plumes = carrying.plumes()
    assert carrying.left_out == {"with no flow for their wind": expected.left_out}
    assert plumes.sensors == carrying.readings.sensors == expected.sensors
    np.testing.assert_allclose(np.asarray(plumes.values), np.asarray(expected.values), rtol=1e-6)
    assert len(carrying.take(slice(3, 8)).plumes().sensors) == 5 * 8
    assert "the flows from 0, 30, 330, 300 degrees" in str(carrying)
    with pytest.raises(fb.InputError, match="has flows"):
        carrying.model_with(1)


def test_flows_come_as_flags_and_bring_their_sensors_places(tmp_path, capsys):
    series = simulate(hours=8, swing=200, seed=3)
    places = {row.sensor: (row.x, row.y, row.z) for row in series.sensors.itertuples()}
    words = ["inspect", str(tmp_path / "r.csv"), "--weather", str(tmp_path / "w.csv")]
    series.readings.to_csv(words[1], index=False)
    series.weather.to_csv(words[3], index=False)
    for direction in (0, 300):
        air = {"wind_from": direction, "wind_speed": 3, "stability": "C"}
        path = str(tmp_path / f"{direction}.npz")
        fb.save_plumes(fb.gaussian_plumes(places, x=[0, 5], y=[0, 5], z=1, **air), path)
        words += ["--flow", str(direction), "3", path]
    assert main([*words, "--gas", "CH4", "--flow-within", "20"]) == 0
    printed = capsys.readouterr().out
    assert "with no flow for their wind" in printed
    assert "flows from 0, 300 degrees, each for the winds within 20 degrees" in printed
    assert main([*words, "--flow", "west", "3", path]) == 2
