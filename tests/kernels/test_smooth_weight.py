"""The facts about the smooth weight on which the branch and bound rests."""

import mpmath
import numba
import numpy as np
import pytest
from scipy.special import erf

from fastbilevel_kernels.follower.bend import RANGE_MARGIN
from fastbilevel_kernels.follower.misfit_lanes import Cells, derivatives_at
from fastbilevel_kernels.follower.newton import convex_bracket
from fastbilevel_kernels.follower.predictions import prediction_range
from fastbilevel_kernels.follower.sensor_table import sensor_table
from fastbilevel_kernels.runtime import lanes
from fastbilevel_kernels.runtime.smooth_lanes import sigma_excess
from fastbilevel_kernels.weights import SMOOTH
from tests.support import reference


def exact_sigma(t):
    return t * mpmath.erf(t) + mpmath.exp(-t * t)


@numba.njit
def from_the_table(t, out):
    for row in range(len(t)):
        parts = sigma_excess(lanes.get(t, row))
        for k in range(3):
            lanes.put(out[k], row, parts[k])


def test_the_table_gives_sigma_and_its_derivatives():
    t = np.r_[np.geomspace(1e-8, 0.1, 32), np.linspace(0.1, 6, 160)].reshape(-1, lanes.WIDTH)
    excess, lag, curvature = out = np.empty((3, *t.shape))
    from_the_table(t, out)
    with mpmath.workdps(40):
        exact = [[float(d) for d in mpmath.diffs(exact_sigma, x, 2)] for x in t.ravel()]
    found = np.stack([t + excess, 1 - lag, curvature], axis=-1).reshape(-1, 3)
    assert (np.abs(found - exact).max(axis=0) < 1e-13).all()


@numba.njit
def scaled_derivatives(model, t, out):
    ones = np.ones((1, lanes.WIDTH))
    parts = derivatives_at(
        model, Cells(lanes.splat(0.0), lanes.splat(0.0), ones, ones), lanes.get(t, 0)
    )
    for k in range(3):
        lanes.put(out, k, parts[k])


@pytest.mark.parametrize("b", [0.0, 0.4, 1.0, 3.0, 11.0])
def test_newtons_derivatives_match_high_precision_differences(b):
    t, found = np.r_[np.geomspace(1e-9, 50, 15), b or 1.0], np.empty((3, lanes.WIDTH))
    model, _ = sensor_table(SMOOTH, np.array([b]), np.ones(1), 1.0)
    scaled_derivatives(model, t[None], found)
    with mpmath.workdps(60):
        # In u = 1 / t, as a multiple of its value at the point.
        exact = [
            [
                float(d)
                for d in mpmath.diffs(lambda u, x=x: ((b - x / u) / exact_sigma(x / u)) ** 2, 1, 2)
            ]
            for x in map(mpmath.mpf, t)
        ]
    np.testing.assert_allclose(found.T, exact, rtol=1e-9, atol=1e-11)


def bend(b, t):
    """t^4 h'' + 2 t^3 h' for the term h, written out from the definitions."""
    bell, c = np.exp(-t * t), 2 - 2 / np.sqrt(np.pi)
    sigma, sigma1 = t * erf(t) + bell, erf(t) - c * t * bell
    sigma2 = bell * (2 / np.sqrt(np.pi) - c + 2 * c * t * t)
    g = (b - t) / sigma
    g1 = -(1 + g * sigma1) / sigma
    g2 = -(2 * g1 * sigma1 + g * sigma2) / sigma
    return t**4 * 2 * (g1 * g1 + g * g2) + 4 * t**3 * g * g1


@pytest.mark.parametrize(
    "readings", [np.r_[0, np.geomspace(1e-6, 300, 300)], np.linspace(0.01, 12, 600)]
)
def test_the_bend_falls_only_where_the_model_says(readings):
    padded = np.r_[readings, np.zeros(2500)]  # with so many sensors, all of these are weak
    model, _ = sensor_table(SMOOTH, padded, np.ones(len(padded)), 1.0)
    assert model.strong == len(padded)
    for sensor in model.sensors[2500:]:
        turns = [sensor[name] for name in ("well_t", "crest_t", "trough_t")]
        t = np.sort(np.r_[np.geomspace(1e-7, 0.01, 300), np.linspace(0.01, 7, 3000), turns])
        t = t[np.isfinite(t)]
        values = bend(sensor["b"], t)
        falling = (t[1:] <= turns[0]) | ((t[:-1] >= turns[1]) & (t[1:] <= turns[2]))
        against = np.where(falling, np.diff(values), -np.diff(values)).clip(0)
        assert against.sum() < 1e-9 * (1 + sensor["b"] ** 2)
        assert sensor["well"] == pytest.approx(bend(sensor["b"], turns[0]), rel=1e-12, abs=1e-12)


@pytest.mark.parametrize("count", [2, 4, 30, 3000])
def test_the_least_bend_is_a_lower_bound(count):
    for b in np.r_[0, np.geomspace(1e-5, 5 * (1 + count**0.5), 120)]:
        model, _ = sensor_table(SMOOTH, np.r_[b, np.full(count - 1, 1e4)], np.ones(count), 1.0)
        sensor = model.sensors[0]
        t = np.geomspace(max(sensor["least_t"] / RANGE_MARGIN, 1e-7), 400, 4000)
        assert bend(b, t).min() >= sensor["least_bend"] - 1e-9 * (1 + b * b)
        assert (bend(b, t) / t**2).min() >= sensor["least_curvature"] - 1e-9
        early = t[t < sensor["crest_t"]]
        assert (bend(b, early) / early**2 >= sensor["early_curvature"] - 1e-9).all()


@numba.njit
def range_of(weight, b, level):
    return prediction_range(weight, b, level)


@pytest.mark.parametrize("weight", range(4))
def test_no_prediction_outside_its_range_meets_the_level(weight):
    t = np.geomspace(1e-9, 1e9, 4001)
    for b in (1e-3, 0.5, 1, 2.5, 7, 1e4, *([0] if weight != 2 else [])):
        terms = reference.misfit(np.ones((1, 1)), [b], t[None], reference.WEIGHTS[weight], 1.0)[0]
        for level in (1e-6, 0.01, 0.5, 0.999, 1, 3, 1e3):
            least, most = range_of(weight, float(b), float(level))
            assert (terms[(t < least) | (t > most)] > level).all()
            assert (terms[(t > 1.1 * least + 0.01) & (t < 0.9 * most - 0.01)] <= level).all()


def term(b, t):
    return reference.misfit(np.ones((1, 1)), [b], t[None], "smooth", 1.0)[0]


def log_slope(b, t):
    """t h' for the term h, by differences."""
    return (term(b, t * (1 + 1e-6)) - term(b, t * (1 - 1e-6))) / 2e-6


READINGS = np.r_[0, np.geomspace(1e-3, 60, 90)]


def test_no_term_rises_faster_than_its_limit():
    t = np.geomspace(1e-3, 1e3, 3000)
    for b in READINGS:
        model, _ = sensor_table(SMOOTH, np.array([b]), np.ones(1), 1.0)
        assert 0.6 * model.sensors[0].rise < log_slope(b, t).max() <= model.sensors[0].rise + 1e-8


@pytest.mark.parametrize("others", [[0], [0, 0, 0], [0.7, 0.3], [0.2, 9, 9], [0.1] * 30, [40] * 30])
def test_no_minimum_lies_outside_the_limits_on_a_prediction(others):
    for b in READINGS[1:]:
        readings = np.r_[b, others]
        model, order = sensor_table(SMOOTH, readings, np.ones(len(readings)), 1.0)
        sensor = model.sensors[order.argmin()]
        if sensor.least_t > 0:
            t = np.geomspace(1e-4, 1, 500) * sensor.least_t
            too_high = term(b, t) > len(others)
            assert (too_high | (log_slope(b, t) < sensor.rise - model.sensors["rise"].sum())).all()
        if sensor.reach_t > 0:
            faint = model.sensors["b"][model.sensors["reach_t"] == 0]
            fall = sum(-log_slope(x, np.linspace(1e-6, 1, 200)).min() for x in faint[faint > 0])
            t = np.geomspace(1.001, 1e3, 500) * sensor.reach_t
            too_high = term(b, t) > faint @ faint
            assert (too_high | (log_slope(b, t) > fall)).all()


@numba.njit
def lanes_held_convex(model, t_per_rate, rate_per_t, low, high):
    cells = Cells(lanes.splat(0.0), lanes.splat(0.0), t_per_rate, rate_per_t)
    return lanes.bits(convex_bracket(model, cells, lanes.splat(low), lanes.splat(high))[1])


@pytest.mark.parametrize("readings", [[0, 2.0], [0, 0, 0, 3.0], [0.3, 0.7, 2.5], [0, 0, 0, 0, 4.0]])
def test_the_misfit_is_convex_wherever_that_is_claimed(readings):
    model, _ = sensor_table(SMOOTH, np.array(readings), np.ones(len(readings)), 1.0)
    generator, claims = np.random.default_rng(0), 0
    low = model.sensors[-1].least_t
    for high in low * np.geomspace(1.1, 8, 30):
        t_per_rate = generator.lognormal(np.log(1.5 / high), 1, (len(readings), lanes.WIDTH))
        t_per_rate[-1] = 1
        held = lanes_held_convex(model, t_per_rate, 1 / t_per_rate, low, high)
        t = t_per_rate[:, :, None] * np.geomspace(low, high, 60)
        curvatures = (bend(np.array(readings)[:, None, None], t) / t**2).sum(axis=0)
        claimed = [lane for lane in range(lanes.WIDTH) if held >> lane & 1]
        assert (curvatures[claimed] > 0).all()
        claims += len(claimed)
    assert claims > 30
