import itertools

import mpmath
import numpy as np
import pytest

import fastbilevel as fb
from tests.support.rates_reference import WEIGHTS, exact_misfit


def differences(matrix, readings, rates, weight, thresholds, **options):
    """The misfit, gradient and Hessian from differences at 60 digits."""
    n, orders = len(rates), np.eye(len(rates), dtype=int)
    with mpmath.workdps(60):

        def derivative(order):
            return float(
                mpmath.diff(
                    lambda *y: exact_misfit(matrix, readings, y, weight, thresholds),
                    list(rates),
                    order.tolist(),
                    **options,
                )
            )

        hessian = [derivative(j + k) for j, k in itertools.product(orders, repeat=2)]
        gradient = [derivative(j) for j in orders]
        return derivative(0 * orders[0]), np.array(gradient), np.reshape(hessian, (n, n))


@pytest.mark.parametrize("weight", WEIGHTS)
@pytest.mark.parametrize(("m", "n"), [(1, 1), (5, 1), (4, 3), (2, 3)])
@pytest.mark.parametrize("seed", range(3))
def test_agrees_with_high_precision_differences(weight, m, n, seed):
    rng = np.random.default_rng([seed, m, n])
    matrix, rates = rng.lognormal(-1, 2, (m, n)), rng.lognormal(0, 1, n)
    readings = rng.lognormal(0, 2, m) * (rng.random(m) > 0.2)
    thresholds = rng.lognormal(0, 1, m)
    found = fb.derivatives(matrix, readings, rates, weight=weight, threshold=thresholds)
    expected = differences(matrix, readings, rates, weight, thresholds)
    for value, reference in zip(found, expected, strict=True):
        np.testing.assert_allclose(value, reference, rtol=1e-11, atol=1e-14)


@pytest.mark.parametrize("weight", WEIGHTS)
def test_is_finite_at_a_perfect_fit(weight):
    matrix, rates = np.array([[1.0, 0.25], [0.125, 0.25], [2.0, 4.0]]), np.array([2.0, 1.0])
    f, gradient, hessian = fb.derivatives(matrix, matrix @ rates, rates, weight=weight)
    assert f == 0
    assert not gradient.any()
    expected = differences(matrix, matrix @ rates, rates, weight, np.ones(3))[2]
    np.testing.assert_allclose(hessian, expected, rtol=1e-13)


@pytest.mark.parametrize("rate", [3.0, 5.9, 1e12])
def test_keeps_its_digits_far_above_the_reading(rate):
    reading = 0.0 if rate < 6 else 1.0
    found = fb.derivatives([1.0], [reading], rate)
    expected = differences([[1.0]], [reading], [rate], "smooth", [1.0])
    for value, reference in zip(found, expected, strict=True):
        np.testing.assert_allclose(value, reference, rtol=1e-12)


def test_at_a_kink_takes_the_side_of_the_larger_prediction():
    found = fb.derivatives([0.5], [3.0], [2.0], weight="piecewise")
    expected = differences([[0.5]], [3.0], [2.0], "piecewise", [1.0], direction=1)
    for value, reference in zip(found, expected, strict=True):
        np.testing.assert_allclose(value, reference, rtol=1e-13)


def test_linear_weight_at_a_prediction_of_zero():
    f, gradient, hessian = fb.derivatives([1.0, 0.0], [2.0, 0.0], 2.0, weight="linear")
    assert (f, gradient[0], hessian[0, 0]) == (1.0, 0.0, 0.5)
    f, gradient, hessian = fb.derivatives([1.0, 0.0], [2.0, 1.0], 2.0, weight="linear")
    assert f == np.inf
    assert np.isnan([*gradient, *hessian[0]]).all()


def test_repairs_input_with_a_warning_and_leaves_it_unchanged():
    matrix = np.array([[1.0, -0.5], [np.nan, 1.0], [2.0, 3.0]])
    with pytest.warns(fb.InputWarning) as caught:
        found = fb.derivatives(matrix, [1.0, np.nan, -2.0], [1.0, 2.0])
    assert len(caught) == 3
    assert matrix[0, 1] == -0.5
    expected = fb.derivatives([[1.0, 0.0], [2.0, 3.0]], [1.0, 0.0], [1.0, 2.0])
    np.testing.assert_equal(found, expected)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"A": [[1.0, 2.0]]}, "a row for each of the 2 readings"),
        ({"A": np.ones((2, 0))}, "a row for each"),
        ({"A": np.ones((2, 1, 1))}, "a row for each"),
        ({"A": [[1.0], [1.0, 2.0]]}, "real numbers"),
        ({"A": [1j, 1.0]}, "real numbers"),
        ({"A": [1.0, np.inf]}, "infinite value for sensor 1"),
        ({"A": np.ma.masked_equal([1.0, 2.0], 1.0)}, "missing or infinite value for sensor 0"),
        ({"readings": {"north": 1.0, "south": np.inf}}, "south"),
        ({"rates": [1.0, 2.0]}, "one value per column"),
        ({"rates": [-1.0]}, "0 or more"),
        ({"rates": [np.nan]}, "finite"),
        ({"weight": "cubic"}, "weight must be"),
        ({"threshold": 0.0}, "threshold must be above 0"),
    ],
)
def test_refuses_bad_input(changes, message):
    with pytest.raises(fb.InputError, match=message):
        fb.derivatives(**{"A": [1.0, 2.0], "readings": [1.0, 1.0], "rates": [1.0], **changes})
