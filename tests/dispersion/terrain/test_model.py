"""The model that open-terrain plumes keep, and its beams against many point sensors."""

import math
import pickle
from pathlib import Path

import numpy as np
import pytest

import fastbilevel as fb
from fastbilevel.dispersion.terrain.gaussian import angle_air
from fastbilevel.dispersion.terrain.model import PlumeModel
from fastbilevel.dispersion.terrain.open_terrain import model_of

SENSORS = [(80, -20, 1.5), (80, 5, 3), (120, 20, 1.5)]
CELLS = {"x": [-10.0, 0, 30], "y": [-5.0, 4], "z": [0.0, 2]}
MAST = {"friction_velocity": 0.3, "obukhov_length": -40, "roughness": 0.02}
POINTS = [(x, y, z) for z in CELLS["z"] for y in CELLS["y"] for x in CELLS["x"]]


def test_a_turned_and_widened_model_gives_the_plumes_of_that_weather():
    ends = [[math.nan] * 3, (90, 40, 4), (100, -30, 1.5)]

    def plumes(wind_from, sigma_theta):
        wind = {"wind_from": wind_from, "sigma_theta": sigma_theta}
        return fb.surface_layer_plumes(SENSORS, path_ends=ends, **wind, **CELLS, **MAST)

    model, expected = model_of(plumes(265, 10)), plumes(272, 13).values.reshape(3, -1)
    np.testing.assert_allclose(model.at(POINTS, turn=7, widen=1.3), expected, rtol=1e-4)
    order = np.random.default_rng(0).permutation(len(POINTS))
    part = model.take([2, 0]).at(np.array(POINTS)[order], [0], turn=7, widen=1.3)
    np.testing.assert_allclose(part[0], expected[2, order], rtol=2e-3)


def test_each_point_may_have_its_own_turn_and_width():
    ends = [[math.nan] * 3, (81, 40, 4), (100, -30, 1.5)]  # turns reverse the first beam's run
    wind = {"wind_from": 265, "sigma_theta": 10}
    model = model_of(fb.surface_layer_plumes(SENSORS, path_ends=ends, **wind, **CELLS, **MAST))
    rng = np.random.default_rng(0)
    points = np.column_stack([rng.uniform(-30, 30, (70, 2)), rng.choice([0, 1, 2.5], 70)])
    turns = rng.uniform(-20, 20, 70)
    widths = rng.uniform(0.6, 1.8, 70)
    singly = [model.at(p, turn=t, widen=w) for p, t, w in zip(points, turns, widths, strict=True)]
    # A beam's nodes are as many as the neediest of a group of points asks for.
    together = model.at(points, turn=turns, widen=widths)
    np.testing.assert_allclose(together[0], np.hstack(singly)[0], rtol=1e-5)
    np.testing.assert_allclose(together, np.hstack(singly), rtol=0.01, atol=1e-7)


def test_a_candidate_direction_is_a_turn_of_the_model():
    plumes = fb.surface_layer_plumes(SENSORS, wind_from=[260, 275], sigma_theta=9, **CELLS, **MAST)
    expected = plumes.values[:, 1].reshape(3, -1)
    np.testing.assert_allclose(model_of(plumes).at(POINTS, turn=275), expected, rtol=1e-4)
    assert model_of(fb.Plumes(plumes.values)) is None


@pytest.mark.parametrize("rise", [0, 0.3, 3])
@pytest.mark.parametrize("seed", range(4))
def test_any_beam_is_the_mean_of_point_sensors_along_it(seed, rise):
    rng = np.random.default_rng(seed)
    start = np.append(rng.uniform(-50, 50, 2), rng.uniform(1, 4))
    end = np.append(rng.uniform(-50, 50, 2), start[2] + rise)
    side = np.linspace(-80, 80, 12)
    options = MAST | {"obukhov_length": [-10, 20, math.inf, 100][seed], "x": side, "y": side}
    options |= {"z": 1, "wind_from": rng.uniform(0, 360), "sigma_theta": rng.uniform(4, 25)}
    points = np.linspace(start, end, 2001)[1::2]
    expected = fb.surface_layer_plumes(points, **options).values.mean(axis=0, dtype=float)[0]
    x, y = np.meshgrid(side, side)
    # Nearer than this the points are too few to be a reference.
    apart = np.hypot(x[..., None] - points[:, 0], y[..., None] - points[:, 1]).min(axis=2) > 3
    beam = fb.surface_layer_plumes(start, path_ends=end, **options).values[0, 0]
    np.testing.assert_allclose(beam[apart], expected[apart], 0.01, 1e-4 * expected.max())


@pytest.mark.parametrize("stable", [False, True])
def test_measured_angles_give_draxlers_plume(stable):
    speed, across, up = math.exp(1.2), math.radians(9), math.exp(-2.4)
    weather = (np.array([value]) for value in (speed, 9.0, math.degrees(up), stable))
    sensor = np.array([[70.0, 6, 3]])
    model = PlumeModel(sensor, sensor, np.array([270.0]), angle_air(*weather))
    time = 70 / speed
    wide = across * 70 / (1 + 0.9 * math.sqrt(time / 1000))
    deep = up * 70 / (1 + (0.945 * (time / 100) ** 0.806 if stable else 0.9 * (time / 500) ** 0.5))
    images = sum(math.exp(-0.5 * (height / deep) ** 2) for height in (2, 4))
    expected = images * math.exp(-0.5 * (6 / wide) ** 2) / (2 * math.pi * wide * deep * speed)
    assert model.at([0, 0, 1])[0, 0] == pytest.approx(expected, rel=2e-3)


def test_a_model_that_an_earlier_version_pickled_gives_the_values_that_it_gave():
    model = pickle.loads((Path(__file__).parent / "model_of_ae6593f.pickle").read_bytes())
    gave = [[0.004093813, 0.002284068], [0.002710870, 0.002182039]]
    np.testing.assert_allclose(model.at([[0, 0, 1], [-20, -10, 0.5]]), gave, rtol=1e-4)
