import mpmath
import numpy as np
import pytest

import fastbilevel as fb
from tests.support.rates_reference import WEIGHTS, exact_sigma

EXAMPLE = [[1, 0], [0, 1], [1, 1]], [1, 1, 5 / 3]


@pytest.mark.parametrize("weight", WEIGHTS)
def test_eta_alpha_and_beta_are_the_papers(weight):
    rng = np.random.default_rng(0)
    predicted, readings, thresholds = rng.lognormal(0, 1, (3, 12))
    found = fb.convexity(predicted, readings, 1.0, weight=weight, threshold=thresholds)
    for i, (mu, reading, delta) in enumerate(zip(predicted, readings, thresholds, strict=True)):
        with mpmath.workdps(40):
            s, s1, s2 = mpmath.diffs(lambda x, d=delta: exact_sigma(x, weight, d), mu, 2)
            square = (s1 / s) ** 2 + s2 / s
            eta = (1 / (reading - mu) + 2 * s1 / s) ** 2 - square
            expected = eta, -2 * s1 / s - square**0.5, -2 * s1 / s + square**0.5
        values = found.eta[i], found.alpha[i], found.beta[i]
        assert values == pytest.approx([float(x) for x in expected], rel=1e-10)


def test_the_papers_regions():
    for rates in np.random.default_rng(0).uniform(0.1, 3, (300, 2)):
        convex = max(rates) < 1.5 and rates.sum() < 2.5
        expected = "convex" if convex else "concave" if min(rates) > 1.5 else "undecided"
        assert fb.convexity(*EXAMPLE, rates, weight="linear").theorem == expected


@pytest.mark.parametrize("weight", WEIGHTS[:3])
def test_the_hessians_verdict_is_right_and_bears_out_the_theorem(weight):
    rng, seen = np.random.default_rng(1), set()
    for _ in range(200):
        problem = rng.random((3, 2)), 3 * rng.random(3), rng.lognormal(0.5, 1, 2)
        found = fb.convexity(*problem, weight=weight)
        low, high = np.linalg.eigvalsh(fb.derivatives(*problem, weight=weight)[2])
        assert found.hessian == ("convex" if low > 0 else "concave" if high < 0 else "saddle")
        assert found.theorem in (found.hessian, "undecided")
        seen.add((found.theorem, found.hessian))
    assert len(seen) == 5


def test_a_perfect_fit_is_convex_in_any_units():
    matrix = np.array([[2.0**-100, 2.0**90], [2.0**-160, 2.0**32]])
    rates = np.array([2.0**100, 2.0**-90])
    found = fb.convexity(matrix, matrix @ rates, rates, weight="linear")
    assert (found.theorem, found.hessian, found.full_rank) == ("convex", "convex", True)
    assert (found.eta == np.inf).all()


@pytest.mark.parametrize("matrix", [[[1, 2], [2, 4], [3, 6]], [[1, 0], [2, 0], [3, 0]]])
def test_the_theorem_needs_full_rank(matrix):
    found = fb.convexity(matrix, [3, 6, 9], [1, 1])
    assert (found.eta > 0).all()
    assert (found.theorem, found.hessian, found.full_rank) == ("undecided", "undecided", False)


@pytest.mark.parametrize(("reading", "hessian"), [(1.2, "undecided"), (1.0, "convex")])
def test_at_a_kink(reading, hessian):
    found = fb.convexity([0.5, 2.0], [reading, 4.0], 2.0, weight="piecewise")
    assert (found.theorem, found.hessian) == ("undecided", hessian)
    assert found.kinks.tolist() == [True, False]
    for values in (found.eta, found.alpha, found.beta):
        assert np.isnan(values).tolist() == [True, False]


def test_a_sigma_of_zero_decides_nothing():
    found = fb.convexity([0.0, 1.0], [1.0, 1.0], 1.0, weight="linear")
    assert (found.theorem, found.hessian) == ("undecided", "undecided")


def test_a_missing_reading_keeps_its_place():
    with pytest.warns(fb.InputWarning, match="left out"):
        found = fb.convexity([1.0, 1.0], [np.nan, 3.0], 2.0, weight="linear")
    np.testing.assert_equal(found.alpha, [np.nan, -1.5])
    assert found.theorem == "convex"
