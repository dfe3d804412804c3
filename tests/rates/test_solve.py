import numpy as np
import pytest
from scipy.optimize import brentq, linprog, nnls

import fastbilevel as fb
from tests.support.rates_reference import WEIGHTS, brute_force, misfit, scanned_minima

ONE = [0.3, 0.8]
TWO = [[1, 0.1], [0.1, 1], [1, 1]]
RANDOM = [[0.0557, 0.8528], [0.3231, 0.6868], [0.9336, 0.1672]]
# fmt: off
# A, readings, weight, whether tied, and each minimum as its rates and misfit, best first.
TABLE = [
    (ONE, (1.05, 0), "smooth", False, [(0.478212, 0.957721), (3.494523, 0.999867)]),
    (ONE, (1.10, 0), "smooth", False, [(3.664056, 0.999942), (0.508223, 1.049899)]),
    (ONE, (1.07315437, 0), "smooth", True, [(0.491901, 0.999909), (3.573283, 0.999909)]),
    (ONE, (1.06800047, 0), "piecewise", True, [(0.438904, 1), (3.560002, 1)]),
    (TWO, (1, 1, 3), "linear", False, [(1.17621, 1.17621, 0.178931)]),
    (TWO, (1, 1, 5), "linear", True, [(0.73987, 3.35104, 0.555556), (3.35104, 0.73987, 0.555556)]),
    (TWO, (1.1, 0.9, 5), "smooth", False,
     [(3.42684, 0.65118, 0.526370), (0.89646, 3.19158, 0.583867)]),
    (TWO, (1.1, 0.9, 5), "piecewise", False,
     [(3.47596, 0.61298, 0.528069), (0.86899, 3.22825, 0.585222)]),
    (RANDOM, (1.3196, 0, 1.3499), "smooth", False, [(1.07639, 1.10675, 0.842103)]),
    (RANDOM, (1.3196, 0, 1.3499), "piecewise", False,
     [(1.18262, 1.47013, 1), (1.04488, 0.73937, 1.164750)]),
]
# fmt: on


def random_problem(rng, m, n, decades):
    matrix = 10 ** rng.uniform(-decades, 0, (m, n)) * (rng.random((m, n)) > 0.1)
    matrix[:, 0] += ~matrix.any(axis=1)
    readings = rng.lognormal(1, 1.5, m) * (rng.random(m) > 0.25)
    return matrix, readings, rng.lognormal(0, 0.5, m)


@pytest.mark.parametrize(("matrix", "readings", "weight", "tied", "minima"), TABLE)
def test_reference_values(matrix, readings, weight, tied, minima):
    fit = fb.solve_rates(matrix, readings, weight=weight)
    found = [(*minimum.rates, minimum.misfit) for minimum in fit.minima]
    assert (*fit.rates, fit.misfit) == found[0]
    assert fit.tied == tied
    digits = 6 if matrix is ONE else 5
    np.testing.assert_allclose(sorted(found) if tied else found, minima, atol=0.6 * 10**-digits)


def test_the_papers_jump():
    def best(t):
        return fb.solve_rates(ONE, [t, 0]).rates[0]

    t0 = brentq(lambda t: best(t) - 2, 1.05, 1.1, xtol=1e-10)
    assert t0 == pytest.approx(1.07315437, abs=1e-8)
    assert (round(best(t0 - 1e-9), 4), round(best(t0 + 1e-9), 4)) == (0.4919, 3.5733)


@pytest.mark.parametrize("weight", WEIGHTS)
@pytest.mark.parametrize("decades", [1, 4, 40])
@pytest.mark.filterwarnings("ignore:the rate has probably run away")
def test_one_rate_finds_every_minimum_of_a_dense_scan(weight, decades):
    rng = np.random.default_rng(decades)
    for _ in range(40):
        matrix, readings, threshold = random_problem(rng, rng.integers(1, 9), 1, decades)
        fit = fb.solve_rates(matrix, readings, weight=weight, threshold=threshold)
        for rate, value in scanned_minima(matrix[:, 0], readings, weight, threshold):
            nearest = min(fit.minima, key=lambda minimum: abs(minimum.rates[0] - rate))
            assert nearest.rates[0] == pytest.approx(rate, rel=1e-3)
            assert nearest.misfit == pytest.approx(value, rel=1e-10, abs=1e-13)
        for rates, value in fit.minima:
            around = misfit(
                matrix, readings, np.outer([1, 0.9999, 1.0001], rates), weight, threshold
            )
            assert around[0] == pytest.approx(value, rel=1e-12, abs=1e-20)
            assert around.min() >= around[0] * (1 - 1e-14)
        assert fit.proven


@pytest.mark.filterwarnings("ignore:the rate has probably run away")
def test_one_rate_with_a_minimum_for_each_of_many_sensors():
    fit = fb.solve_rates(1e-6 ** np.arange(40), np.full(40, 3.0))
    rates = [minimum.rates[0] for minimum in fit.minima]
    np.testing.assert_allclose(rates, 3 * 1e6 ** np.arange(40)[::-1], rtol=1e-3)


def test_one_rate_finds_a_minimum_that_is_about_to_vanish():
    """A scan misses it: the dip is far narrower than any practical step."""

    def count(t):
        return len(fb.solve_rates(ONE, [t, 0]).minima)

    t = brentq(lambda t: count(t) - 1.5, 1.1, 3, xtol=1e-13) - 1e-12
    rates = fb.solve_rates(ONE, [t, 0]).minima[1].rates
    assert 0 < fb.derivatives(ONE, [t, 0], rates)[2][0, 0] < 1e-5


@pytest.mark.parametrize("weight", WEIGHTS[:3])
@pytest.mark.parametrize(("n", "decades"), [(2, 2), (2, 20), (3, 3)])
@pytest.mark.filterwarnings("ignore:the rate has probably run away")
def test_several_rates_match_brute_force(weight, n, decades):
    rng = np.random.default_rng([n, decades])
    for _ in range(6):
        matrix, readings, threshold = random_problem(rng, 7, n, decades)
        fit = fb.solve_rates(matrix, readings, weight=weight, threshold=threshold)
        assert fit.misfit <= brute_force(matrix, readings, weight, threshold) * (1 + 1e-9)
        for rates, value in fit.minima:
            nearby = rates * rng.lognormal(0, 1e-4, (50, n))
            assert misfit(matrix, readings, rates, weight, threshold) == pytest.approx(value)
            assert misfit(matrix, readings, nearby, weight, threshold).min() >= value * (1 - 1e-11)


@pytest.mark.parametrize("n", [2, 5, 12])
@pytest.mark.parametrize("unit", [1e-20, 1.0, 1e20])
def test_constant_weight_is_non_negative_least_squares(n, unit):
    rng = np.random.default_rng(n)
    for _ in range(20):
        matrix, readings, _ = random_problem(rng, 2 * n, n, 3)
        fit = fb.solve_rates(matrix, readings * unit, weight="constant")
        rates, norm = nnls(matrix, readings)
        np.testing.assert_allclose(fit.rates / unit, rates, rtol=1e-8, atol=1e-10)
        assert fit.misfit / unit**2 == pytest.approx(norm**2, rel=1e-10)
        assert fit.proven


@pytest.mark.parametrize("weight", WEIGHTS[:2])
@pytest.mark.parametrize("n", [1, 4])
def test_readings_far_below_the_threshold_give_least_squares(weight, n):
    matrix, readings, _ = random_problem(np.random.default_rng(0), 8, n, 2)
    fit = fb.solve_rates(matrix, readings * 1e-20, weight=weight)
    rates, norm = nnls(matrix, readings)
    np.testing.assert_allclose(fit.rates * 1e20, rates, rtol=1e-8)
    assert fit.misfit * 1e40 == pytest.approx(norm**2)


@pytest.mark.parametrize("weight", WEIGHTS)
def test_recovers_exact_rates_and_proves_it(weight):
    rng = np.random.default_rng(0)
    matrix, rates = rng.lognormal(0, 1, (16, 8)), rng.lognormal(0, 1, 8) * (np.arange(8) != 3)
    fit = fb.solve_rates(matrix, matrix @ rates, weight=weight)
    np.testing.assert_allclose(fit.rates, rates, rtol=1e-9, atol=1e-11)
    assert fit.proven
    assert not fit.tied


def test_terms_below_a_tenth_are_convex_which_the_proof_rests_on():
    t = np.linspace(1e-3, 8, 4000)
    sigma = 1 / np.sqrt([fb.derivatives([1.0], [x + 1], x)[0] for x in t[::10]])
    for g in np.linspace(-(0.1**0.5), 0.1**0.5, 20):
        readings = np.maximum(t[::10] + g * sigma, 0)
        assert fb.convexity(t[::10], readings, 1.0).theorem == "convex"


def test_a_poor_fit_or_a_kink_within_reach_is_not_proven():
    assert not fb.solve_rates(TWO, [1, 1, 5]).proven
    assert not fb.solve_rates(TWO, [1.05, 2, 3.2], weight="piecewise").proven
    assert fb.solve_rates(TWO, [1.5, 2, 3.3], weight="piecewise").proven


@pytest.mark.parametrize("weight", WEIGHTS)
def test_too_few_sensors_give_the_least_total_rate_and_a_tie(weight):
    rng = np.random.default_rng(0)
    for _ in range(5):
        matrix = rng.lognormal(0, 1, (3, 6))
        readings = matrix @ rng.random(6)
        fit = fb.solve_rates(matrix, readings, weight=weight)
        least = linprog(np.ones(6), A_eq=matrix, b_eq=readings).x
        np.testing.assert_allclose(fit.rates, least, rtol=1e-7, atol=1e-9)
        assert fit.tied


def test_dependent_columns_that_the_bounds_pin_down_are_no_tie():
    fit = fb.solve_rates([[1, 1, 1], [0, 1, 2]], [2, 0])
    np.testing.assert_allclose(fit.rates, [2, 0, 0], rtol=1e-12, atol=0)
    assert not fit.tied


@pytest.mark.parametrize("weight", WEIGHTS)
@pytest.mark.parametrize("n", [1, 2])
def test_nothing_seen_or_nothing_read_gives_rates_of_zero(weight, n):
    unseen = fb.solve_rates(np.zeros((2, n)), [3.0, 0.0], weight=weight)
    assert not unseen.rates.any()
    assert (unseen.misfit, unseen.tied) == (np.inf if weight == "linear" else 9, True)
    unread = fb.solve_rates(np.ones((2, n)), [0.0, 0.0], weight=weight)
    assert not unread.rates.any()
    assert (unread.misfit, unread.tied) == ((2, True) if weight == "linear" else (0, False))


@pytest.mark.parametrize("weight", WEIGHTS)
@pytest.mark.parametrize("matrix", [np.array(TWO)[:, :1], np.array(TWO)])
@pytest.mark.parametrize(("reading_unit", "plume_unit"), [(1e-30, 1e30), (1e30, 1e-30)])
def test_units_do_not_matter(weight, matrix, reading_unit, plume_unit):
    readings = np.array([1.1, 0.9, 5])
    plain = fb.solve_rates(matrix, readings, weight=weight)
    scaled = fb.solve_rates(
        matrix * plume_unit, readings * reading_unit, weight=weight, threshold=reading_unit
    )
    np.testing.assert_allclose(scaled.rates * plume_unit / reading_unit, plain.rates, rtol=1e-9)
    assert (len(scaled.minima), scaled.tied) == (len(plain.minima), plain.tied)


@pytest.mark.parametrize("weight", WEIGHTS)
def test_a_rate_beyond_the_floats_is_refused(weight):
    with pytest.raises(fb.InputError, match="use units"):
        fb.solve_rates([1e-320], [10.0], weight=weight)


def test_prints_its_minima_and_the_tie():
    assert repr(fb.solve_rates(TWO, [1, 1, 5], weight="linear")).splitlines() == [
        "      misfit  rates",
        "    0.555556  0.739872, 3.35104",
        "    0.555556  3.35104, 0.739872",
        "note: the best fit is tied, so the problem is ill-posed",
    ]
