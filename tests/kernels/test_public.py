"""The four public kernels, against a plain reference and high-precision derivatives."""

import doctest
import math

import mpmath
import numba
import numpy as np
import pytest

import fastbilevel as fb
import fastbilevel_kernels as fk
from fastbilevel_kernels.follower import public
from tests.support import cells, reference
from tests.support.processes import run

WEIGHTS = {name: getattr(fk, name.upper()) for name in reference.WEIGHTS}
FILL = 9.969209968386869e36


def awkward(seed, sensors, count):
    plumes, readings = cells.awkward(seed, sensors, count)
    return plumes, readings, np.random.default_rng(seed).uniform(0.3, 3, sensors)


def columns(plumes):
    return np.ascontiguousarray(plumes.T)


@pytest.mark.parametrize("weight", WEIGHTS)
def test_the_misfit_is_the_references(weight):
    plumes, readings, thresholds = awkward(0, 5, 200)
    rates = np.r_[0, 10 ** np.random.default_rng(1).uniform(-3, 3, 199)]
    found = [
        fk.misfit(rate, plume, readings, thresholds, WEIGHTS[weight])
        for rate, plume in zip(rates, columns(plumes), strict=True)
    ]
    with np.errstate(over="ignore"):
        expected = reference.misfit(plumes, readings, rates[:, None], weight, thresholds)[:, 0]
    np.testing.assert_allclose(found, expected, rtol=1e-12)


@pytest.mark.parametrize("weight", WEIGHTS)
@pytest.mark.parametrize("rate", [1e-3, 0.7, 2.0, 40.0])
def test_the_derivatives_match_high_precision_differences(weight, rate):
    # The second sensor fits perfectly at rate 2, where the theorem as printed divides by 0.
    plume, readings = np.array([0.3, 0.8, 2.0, 1e-3]), np.array([1.1, 1.6, 0.0, 4.0])
    thresholds = np.array([1.0, 0.5, 3.0, 0.1])

    def exact(q):
        total = 0
        for a, d, delta in zip(plume.tolist(), readings.tolist(), thresholds.tolist(), strict=True):
            t = q * a / delta
            sigma = {
                "smooth": delta * (t * mpmath.erf(t) + mpmath.exp(-t * t)),
                "piecewise": delta * max(t, 1),
                "linear": q * a,
                "constant": 1,
            }[weight]
            total += ((d - q * a) / sigma) ** 2
        return total

    with mpmath.workdps(50):
        expected = [float(value) for value in mpmath.diffs(exact, mpmath.mpf(rate), 2)]
    found = fk.derivatives(rate, plume, readings, thresholds, WEIGHTS[weight])
    np.testing.assert_allclose(found, expected, rtol=1e-10, atol=1e-13)


@pytest.mark.parametrize("weight", WEIGHTS)
@pytest.mark.parametrize("sensors", [1, 3, 9])
def test_best_rates_are_global_minima_and_those_of_the_maps(weight, sensors):
    plumes, readings, thresholds = awkward(sensors, sensors, 70)
    given = (readings, thresholds, WEIGHTS[weight])
    rates, misfits = fk.best_rates(plumes, *given)
    least = reference.follower(plumes, readings, weight, thresholds)[1]
    np.testing.assert_allclose(misfits, least, rtol=1e-7, atol=1e-9)
    one_by_one = [fk.best_rate(plume, *given) for plume in columns(plumes)]
    np.testing.assert_array_equal(np.transpose(one_by_one), [rates, misfits])
    maps = fb.solve_follower(plumes, readings, weight=weight, threshold=thresholds)
    np.testing.assert_array_equal([maps.rate, maps.misfit], [rates, misfits])


def test_best_rates_reads_strided_whole_numbers_as_their_floats():
    plumes = np.random.default_rng(0).integers(-2, 50, (37, 3)).T
    given = (np.array([30.0, 0.0, 4.0]), np.ones(3), fk.SMOOTH)
    expected = fk.best_rates(np.ascontiguousarray(plumes, float), *given)
    np.testing.assert_array_equal(fk.best_rates(plumes, *given), expected)


def test_many_sensors_with_tied_readings_are_summed_in_the_order_of_the_maps():
    generator = np.random.default_rng(0)
    readings = generator.integers(0, 40, 500).astype(float)
    plumes = generator.lognormal(0, 1, (500, 20))
    thresholds = np.resize([1.0, 2.0], 500)
    maps = fb.solve_follower(plumes, readings, threshold=thresholds)
    found = fk.best_rates(plumes, readings, thresholds, fk.SMOOTH)
    np.testing.assert_array_equal(found, [maps.rate, maps.misfit])


def test_the_papers_example_jumps_between_its_two_minima():
    plume, thresholds = np.array([0.3, 0.8]), np.ones(2)
    for reading, expected in (1.05, (0.478212, 0.957721)), (1.10, (3.664056, 0.999942)):
        found = fk.best_rate(plume, np.array([reading, 0.0]), thresholds, fk.SMOOTH)
        assert found == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("name", ["misfit", "derivatives", "best_rate", "best_rates"])
def test_the_example_in_each_docstring(name):
    parser = doctest.DocTestParser()
    example = parser.get_doctest(getattr(public, name).__doc__, {"np": np}, name, None, 0)
    failed, attempted = doctest.DocTestRunner().run(example)
    assert attempted > failed == 0


GOOD = {"plume": [1.0, 2.0], "readings": [3.0, 0.0], "thresholds": [1.0, 1.0], "weight": 0}
BAD = {
    "plume": [
        [1.0],
        [1, 2, 3],
        [],
        *([1, x] for x in (math.nan, math.inf, -math.inf, 1e101, -1e101, FILL)),
    ],
    "readings": [[1.0], [], [1, math.nan], [1, math.inf], [1, -math.inf], [1e60, 1], [1e-60, 0]],
    "thresholds": [[1.0], [], *([1, x] for x in (0, -1, math.nan, math.inf, 1e-60, 1e60))],
    "weight": [-1, 4],
}


@pytest.mark.parametrize(
    "change",
    [{name: value} for name, values in BAD.items() for value in values]
    + [{"plume": [], "readings": [], "thresholds": []}],
    ids=str,
)
def test_bad_input_gives_nan(change):
    *vectors, weight = (GOOD | change).values()
    plume, *rest = (*(np.array(vector, float) for vector in vectors), weight)
    assert np.isnan(fk.misfit(1.0, plume, *rest))
    assert np.isnan(fk.derivatives(1.0, plume, *rest)).all()
    assert np.isnan(fk.best_rate(plume, *rest)).all()
    assert np.isnan(fk.best_rates(np.repeat(plume[:, None], 5000, axis=1), *rest)).all()


def test_the_edges_of_good_input():
    ones = np.ones(2)
    for rate in (-1.0, math.nan, math.inf):
        assert math.isnan(fk.misfit(rate, ones, ones, ones, fk.SMOOTH))
    assert fk.misfit(1e300, 1e100 * ones, ones, ones, fk.SMOOTH) == 2
    assert fk.best_rate(-ones, ones, ones, fk.SMOOTH) == (0, 2)
    assert fk.best_rate(ones, -ones, ones, fk.SMOOTH) == (0, 0)
    assert fk.best_rate(np.array([1.0, 0.0]), ones, ones, fk.LINEAR) == (0, math.inf)
    assert fk.best_rate(ones, 2 * ones, np.full(2, math.nan), fk.CONSTANT) == (2, 0)
    assert fk.best_rates(np.ones((2, 0)), ones, ones, fk.SMOOTH)[0].shape == (0,)
    assert fk.misfit(1.0, np.ones(2, "f4"), np.array([3, 1]), 2, fk.PIECEWISE) == 1


@numba.njit(parallel=True)
def own_loop(plumes, readings, thresholds):
    found = np.empty((len(plumes), 5))
    for cell in numba.prange(len(plumes)):
        rate, least = fk.best_rate(plumes[cell], readings, thresholds, fk.SMOOTH)
        _, slope, curvature = fk.derivatives(rate, plumes[cell], readings, thresholds, fk.SMOOTH)
        again = fk.misfit(rate, plumes[cell], readings, thresholds, fk.SMOOTH)
        found[cell] = rate, least, again, slope * rate, curvature
    return found


def test_they_work_inside_a_users_prange():
    plumes, readings = cells.smooth(0, 4, (9001,), float)
    thresholds = np.full(4, readings.max() / 3)
    rate, least, again, slope, curvature = own_loop(columns(plumes), readings, thresholds).T
    expected = fk.best_rates(plumes, readings, thresholds, fk.SMOOTH)
    np.testing.assert_array_equal([rate, least], expected)
    np.testing.assert_allclose(again, least, rtol=1e-10)
    fluid = ~np.isnan(plumes[0])
    assert np.abs(slope[fluid]).max() < 1e-8
    assert (curvature[fluid] > 0).all()


def test_best_rates_can_be_first_called_inside_a_users_cached_prange(tmp_path):
    # The solver's address is then found on a worker thread, and anew in the second process.
    (tmp_path / "own.py").write_text("""
import numba, numpy as np
import fastbilevel_kernels as fk

@numba.njit(parallel=True, cache=True)
def totals(plumes, readings):
    found = np.empty(len(readings))
    for k in numba.prange(len(readings)):
        found[k] = fk.best_rates(plumes, readings[k], readings[0], fk.LINEAR)[0][0]
    return found
""")
    script = f"""
import sys, numpy as np
sys.path.insert(0, {str(tmp_path)!r})
import own
print(*own.totals(np.ones((2, 3)), np.array([[1.0, 1.0], [2.0, 2.0], [4.0, 4.0]])))
"""
    assert [run(script), run(script)] == ["1.0 2.0 4.0"] * 2


@pytest.mark.parametrize("layer", ["workqueue", "default"])
def test_best_rates_is_safe_from_threads_and_after_a_fork(layer):
    script = """
import multiprocessing, os, sys
from concurrent.futures import ThreadPoolExecutor
import fastbilevel_kernels as fk
assert fk.LINEAR == 2 and "best_rate" in dir(fk) and "numba" not in sys.modules
import numpy as np

plumes = np.random.default_rng(0).random((2, 200_000))
total = lambda _=None: fk.best_rates(plumes, np.ones(2), np.ones(2), fk.SMOOTH)[1].sum()
first = total()
assert multiprocessing.get_start_method(allow_none=True) is None
with ThreadPoolExecutor(4) as pool:
    assert set(pool.map(total, range(8))) == {first}
if hasattr(os, "fork"):
    if not (child := os.fork()):
        os._exit(int(total() != first))
    assert os.waitpid(child, 0)[1] == 0
"""
    run(script, NUMBA_THREADING_LAYER=layer, NUMBA_NUM_THREADS="2")
