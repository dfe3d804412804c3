"""The Gaussian plume, and through it the geometry that both open-terrain models share."""

import cmath
import math

import numpy as np
import pytest

import fastbilevel as fb

SPREADS = {
    "A": lambda x: (0.22 * x, 0.20 * x),
    "B": lambda x: (0.16 * x, 0.12 * x),
    "C": lambda x: (0.11 * x, 0.08 * x / math.sqrt(1 + 0.0002 * x)),
    "D": lambda x: (0.08 * x, 0.06 * x / math.sqrt(1 + 0.0015 * x)),
    "E": lambda x: (0.06 * x, 0.03 * x / (1 + 0.0003 * x)),
    "F": lambda x: (0.04 * x, 0.016 * x / (1 + 0.0003 * x)),
}


def textbook(sensor, source, wind_from, speed, stability):
    towards = cmath.exp(1j * math.radians(270 - wind_from))
    offset = complex(sensor[0] - source[0], sensor[1] - source[1]) / towards
    if offset.real < 0.1:
        return 0.0
    sigma_y, sigma_z = SPREADS[stability](offset.real)
    sigma_y /= math.sqrt(1 + 0.0001 * offset.real)
    vertical = sum(
        math.exp(-0.5 * ((sensor[2] - h) / sigma_z) ** 2) for h in (source[2], -source[2])
    )
    lateral = math.exp(-0.5 * (offset.imag / sigma_y) ** 2)
    return vertical * lateral / (2 * math.pi * speed * sigma_y * sigma_z)


@pytest.mark.parametrize("stability", SPREADS)
def test_every_cell_matches_the_textbook_formula(stability):
    rng = np.random.default_rng(ord(stability))
    sensors = rng.uniform((-50, -50, 0), (50, 50, 5), (3, 3))
    directions, speeds = rng.uniform(0, 360, 3), rng.uniform(1, 8, 3)
    x, y, z = np.linspace(-900, 900, 23), np.linspace(700, -700, 37), [0.0, 7.0]
    plumes = fb.gaussian_plumes(
        sensors,
        x=x,
        y=y,
        z=z,
        wind_from=directions[:, None],
        wind_speed=speeds,
        stability=stability,
    )
    expected = [
        [[[textbook(s, (a, b, c), w, u, stability) for a in x] for b in y] for c in z]
        for s, w, u in zip(sensors, directions, speeds, strict=True)
    ]
    assert np.count_nonzero(np.greater(expected, 1e-7)) > 20
    np.testing.assert_allclose(plumes.values, expected, rtol=2e-3, atol=1e-11)


def test_a_north_wind_carries_gas_south():
    plumes = fb.gaussian_plumes(
        [0, 0, 1], x=[-100, 0, 100], y=[-100, 0, 100], z=0, wind_from=0, wind_speed=3, stability="D"
    )
    assert np.argwhere(plumes.values[0, 0]).tolist() == [[2, 1]]


@pytest.mark.parametrize(
    ("start", "end"),
    [
        pytest.param((100, -300, 2), (100, 300, 2), id="across"),
        pytest.param((300, 1, 2), (-40, 1, 2), id="along, past the source"),
        pytest.param((-20, -80, 1), (150, 90, 1), id="oblique"),
        pytest.param((60, -50, 1), (90, 70, 9), id="slanted"),
        pytest.param((80, 0, 0), (80, 0, 10), id="vertical"),
    ],
)
def test_a_beam_is_the_mean_of_point_sensors_along_it(start, end):
    options = {"x": [-15, 40], "y": [-3, 0, 4], "z": [0, 3], "wind_from": [262, 270]}
    options |= {"wind_speed": 3, "stability": "E"}
    points = np.linspace(start, end, 4001)[1::2]
    expected = fb.gaussian_plumes(points, **options).values.mean(axis=0, dtype=float)
    for a, b in [(start, end), (end, start)]:
        beam = fb.gaussian_plumes(a, path_ends=b, **options).values[0]
        np.testing.assert_allclose(beam, expected, rtol=0.01, atol=1e-4 * expected.max())


def test_a_beam_sees_a_plume_far_narrower_than_itself():
    plumes = fb.gaussian_plumes(
        [1, -500, 0],
        path_ends=[1, 500, 0],
        x=0,
        y=np.linspace(-3, 3, 50),
        z=0,
        wind_from=270,
        wind_speed=2,
        stability="F",
    )
    across = 2 / (math.sqrt(2 * math.pi) * SPREADS["F"](1)[1] * 2)
    np.testing.assert_allclose(plumes.values, across / 1000, rtol=1e-3)


def test_classes_may_differ_by_reading_and_be_lower_case():
    options = {"x": -100, "y": 0, "z": 0, "wind_from": 270, "wind_speed": 2}
    plumes = fb.gaussian_plumes([[0, 0, 1]] * 2, stability=["a", "F"], **options)
    expected = [textbook((0, 0, 1), (-100, 0, 0), 270, 2, letter) for letter in "AF"]
    np.testing.assert_allclose(plumes.values.ravel(), expected, rtol=1e-3)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"wind_speed": 0}, "calm"),
        ({"wind_speed": [3, 0.2]}, "calm .* for reading 1"),
        ({"stability": "G"}, "Pasquill"),
        ({"stability": 4}, "Pasquill"),
        ({"stability": None}, "Pasquill"),
        ({"stability": ["A", "B", "C"]}, "each of the 2 readings"),
    ],
)
def test_bad_weather_is_refused(change, message):
    options = {"x": 0, "y": 0, "z": 0, "wind_from": 270, "wind_speed": 2, "stability": "D"}
    with pytest.raises(fb.InputError, match=message):
        fb.gaussian_plumes([[9, 0, 1], [9, 1, 1]], **options | change)
