import numpy as np
import pytest

import fastbilevel as fb
from fastbilevel.rates.cell import Cell
from fastbilevel.rates.diagnostics import locally_convex, sensitivity
from fastbilevel.rates.minima import rival_rate
from tests.support.rates_reference import WEIGHTS


def solved(matrix, readings, weight, thresholds=None):
    """The diagnostics' arguments at the follower's answer."""
    readings = np.array(readings, float)
    matrix = np.array(matrix, float).reshape(len(readings), -1)
    if thresholds is None or weight in ("linear", "constant"):
        thresholds = np.ones(len(readings))
    rates = fb.solve_rates(matrix, readings, weight=weight, threshold=thresholds).rates
    return Cell(matrix, readings, thresholds, weight), rates


@pytest.mark.parametrize("weight", WEIGHTS)
@pytest.mark.parametrize("n", [1, 3])
def test_sensitivity_agrees_with_solving_again(weight, n):
    rng = np.random.default_rng(n)
    matrix, thresholds = rng.lognormal(0, 1, (5, n)), rng.lognormal(1, 0.5, 5)
    readings = matrix @ [1.0, 2.0, 0.0][:n] * rng.lognormal(0, 0.2, 5)
    problem = solved(matrix, readings, weight, thresholds)
    found = sensitivity(*problem)

    def difference(matrix_step, reading_step):
        up = solved(matrix + matrix_step, readings + reading_step, weight, thresholds)[-1]
        down = solved(matrix - matrix_step, readings - reading_step, weight, thresholds)[-1]
        return (up - down) / 2e-5

    to_readings = np.transpose([difference(0, step) for step in 1e-5 * np.eye(5)])
    to_plumes = np.transpose([difference(s.reshape(5, n), 0) for s in 1e-5 * np.eye(5 * n)])
    np.testing.assert_allclose(found.readings, to_readings.squeeze(), rtol=1e-5, atol=1e-7)
    np.testing.assert_allclose(
        found.plumes, to_plumes.reshape(n, 5, n).squeeze(), rtol=1e-5, atol=1e-7
    )
    assert locally_convex(*problem)


def test_linear_sensitivity_is_the_papers_corrected_formula():
    a, b = np.array([2e-30, 5e-29, 7e-33, 1e-31]), np.array([1e-3, 4e-2, 2e-6, 0.0])
    chi = b / a
    y = (chi @ chi) / chi.sum()
    found = sensitivity(*solved(a, b, "linear"), rate_scale=10.0)
    np.testing.assert_allclose(found.plumes / 10, (y - 2 * chi) * chi / (a * chi.sum()), rtol=1e-12)
    np.testing.assert_allclose(found.readings / 10, (2 * chi - y) / (a * chi.sum()), rtol=1e-12)


def test_a_rate_held_at_zero_does_not_respond():
    problem = solved([[1, 0], [1, 1], [0, 1]], [9, 8, 0], "constant")
    found = sensitivity(*problem)
    assert problem[-1][1] == 0
    np.testing.assert_allclose(found.readings, [[0.5, 0.5, 0], [0, 0, 0]])
    assert not found.plumes[1].any()
    assert not found.plumes[:, :, 1].any()


def test_no_derivative_in_a_level_valley_or_at_a_kink():
    valley = solved([[1, 1], [2, 2]], [3, 5], "smooth")
    kink = Cell(np.ones((1, 1)), np.array([1.2]), np.ones(1), "piecewise"), np.ones(1)
    for problem in (valley, kink):
        assert not locally_convex(*problem)
        assert np.isnan(sensitivity(*problem).readings).all()
        assert np.isnan(sensitivity(*problem).plumes).all()


def test_a_maximum_is_not_convex():
    cell, _ = solved([0.3, 0.8], [1.05, 0], "smooth")
    assert not locally_convex(cell, np.array([1.8]))


@pytest.mark.parametrize(
    ("matrix", "readings", "weight", "rival"),
    [
        ([0.3, 0.8], [1.05, 0], "smooth", [3.494523]),
        ([0.3, 0.8], [1.10, 0], "smooth", [0.508223]),
        ([0.3, 0.8], [1.068, 0], "piecewise", [3.56]),
        ([0.3, 0.8], [1.3, 0], "smooth", None),
        ([0.3, 0.8], [1.05, 0], "linear", None),
        ([0.3, 0.8], [1.05, 0], "constant", None),
        ([[1, 0.1], [0.1, 1], [1, 1]], [1, 1, 5], "linear", [3.35104, 0.73987]),
        ([[1, 0.1], [0.1, 1], [1, 1]], [1, 1, 3], "linear", None),
    ],
)
def test_rival_rate(matrix, readings, weight, rival):
    found = rival_rate(*solved(matrix, readings, weight))
    if rival is None:
        assert found is None
    else:
        np.testing.assert_allclose(found.rates, rival, atol=1e-5)
        assert found.misfit == pytest.approx(
            fb.derivatives(matrix, readings, rival, weight=weight)[0]
        )
