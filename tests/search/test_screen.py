"""The screen never loses the winner, and spares most cells, with and without an index."""

from functools import partial

import numpy as np
import pytest
from scipy.special import erf

import fastbilevel as fb
from fastbilevel.problem import blocks
from fastbilevel.problem.pose import pose
from fastbilevel.search import block_solver, plume_index
from fastbilevel.search.best_cell import best_cell
from fastbilevel_kernels.leader import indexed, search_cells
from fastbilevel_kernels.leader.goal import Goal
from fastbilevel_kernels.leader.sum_test import SMOOTH_CHORDS
from fastbilevel_kernels.status import FILL_VALUE
from tests.support import cells, reference
from tests.support.reference import WEIGHTS

pytestmark = pytest.mark.filterwarnings("ignore::fastbilevel.errors.InputWarning")


def test_the_chords_lie_just_above_the_smooth_variance():
    t, (k1, c2, k2, c3) = np.linspace(0, 8, 8001), SMOOTH_CHORDS
    chords = np.max([1 + k1 * t**2, c2 + k2 * t**2, c3 + t**2], axis=0)
    ratio = chords / (t * erf(t) + np.exp(-t * t)) ** 2
    assert 1 <= ratio.min() <= ratio.max() < 1.04


def hard_case(generator, dtype):
    """Smooth plumes at any scale, with near ties, tails that underflow, and any thresholds."""
    sensors, reach = generator.choice([1, 2, 3, 5, 9, 20, 70]), 30 if dtype == np.float32 else 90
    seed, noise = generator.integers(2**31), generator.choice([0, 0.02, 0.3, 1])
    plumes, readings = cells.smooth(seed, sensors, (5, 11, 47), float, noise)
    power = generator.choice([0.01, 0.3, 1, 8])
    own = 10 ** generator.uniform(-1, 1, sensors) ** generator.choice([1, 3])
    readings = own * readings**power * 10 ** generator.uniform(-8, 8)
    plumes = (plumes.T**power * own).T * 10 ** generator.uniform(-reach - 10, reach)
    readings[readings < np.quantile(readings, generator.choice([0, 0, 0.6]))] = 0
    plumes[generator.integers(sensors), 2, 3:5] = generator.choice([0, FILL_VALUE, np.nan])
    threshold = readings.max() * 10 ** generator.uniform(generator.choice([-9, -1]), 0.5)
    threshold = threshold * 10 ** generator.uniform(-1, 1, sensors if generator.integers(2) else ())
    return plumes.astype(dtype), readings, threshold


def assert_winners(plumes, readings, **options):
    maps, index = fb.solve_follower(plumes, readings, **options), fb.PlumeIndex(plumes)
    if not (np.isfinite(maps.misfit) & (maps.rate > 0) & (maps.rate < np.inf)).any():
        return 0
    typical = np.median(maps.rate[(maps.rate > 0) & (maps.rate < np.inf)])
    for penalty in (None, 0, np.nanmin(maps.misfit) / typical):
        best = fb.reconstruct(plumes, readings, penalty=penalty, **options)
        assert cells.same_answer(fb.reconstruct(index, readings, penalty=penalty, **options), best)
        if np.array_equal(best.threshold, maps.threshold):  # unless a runaway rate raised it
            assert best.index == reference.leader(maps.rate, maps.misfit, best.penalty)
    return 1


@pytest.mark.parametrize("weight", WEIGHTS)
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_hard_cases(weight, dtype):
    generator = np.random.default_rng(WEIGHTS.index(weight))
    cases = (hard_case(generator, dtype) for _ in range(40))
    assert sum(assert_winners(a, d, weight=weight, threshold=t) for a, d, t in cases) > 30


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_power_law_with_a_penalty_finds_what_lies_within_a_bound(dtype):
    generator, checked = np.random.default_rng(5), 0
    for _ in range(30):
        plumes, readings, _ = hard_case(generator, dtype)
        threshold, cap = readings.max() / 3, 2.0 * len(readings)
        maps = fb.solve_follower(plumes, readings, threshold=threshold)
        fits = (maps.misfit <= cap) & (maps.rate > 0) & (maps.rate < np.inf)
        if not fits.any():
            continue
        misfit, rate = maps.misfit[fits], maps.rate[fits]
        penalty = np.quantile(rate, 0.1) ** -0.9
        least = ((misfit + 0.1) * rate**0.1 + penalty * rate).min()
        for given in (plumes, fb.PlumeIndex(plumes)):
            search = partial(best_cell, pose(given, readings, threshold=threshold))
            goal = Goal(penalty, 0.1, 0.1, cap)
            assert search(goal, "linear", bound=1.001 * least).score == pytest.approx(
                least, 1e-12, 0
            )
            assert search(goal, "linear", bound=0.999 * least) is None
        checked += 1
    assert checked > 20


@pytest.mark.parametrize("weight", WEIGHTS)
def test_the_first_small_searches_need_no_screen_and_give_its_answers(weight, monkeypatch):
    monkeypatch.setattr("fastbilevel.search.best_cell._values_before_screening", 10**9)
    monkeypatch.delattr(block_solver, "search_cells")
    generator = np.random.default_rng(7)
    cases = (hard_case(generator, dtype) for dtype in [np.float32, np.float64] * 10)
    assert sum(assert_winners(a, d, weight=weight, threshold=t) for a, d, t in cases) > 14


@pytest.mark.parametrize("sensors", [2, 4, 12])
def test_cells_in_no_order(sensors):
    plumes, readings = cells.smooth(1, sensors, (40, 100, 150))
    order = np.random.default_rng(0).permutation(plumes[0].size)
    assert assert_winners(plumes.reshape(sensors, -1).take(order, axis=1), readings)


def test_threads_and_blocks_change_nothing(monkeypatch):
    plumes, readings = cells.smooth(2, 20, (30, 100, 120), noise=0.6)
    index, first = fb.PlumeIndex(plumes), fb.reconstruct(plumes, readings)
    monkeypatch.setattr(indexed, "_SERIAL_VALUES", 1)
    assert cells.same_answer(fb.reconstruct(index, readings), first)
    monkeypatch.setattr(blocks, "IN_PLACE_VALUES", 1 << 18)
    monkeypatch.setattr(search_cells, "thread_count", lambda: 1)
    assert cells.same_answer(fb.reconstruct(plumes, readings), first)


@pytest.mark.parametrize("module", [block_solver, plume_index])
@pytest.mark.parametrize(("sensors", "censored"), [(12, 0), (64, 0), (200, 0.5)])
def test_many_noisy_readings_leave_few_cells_to_solve(module, sensors, censored, monkeypatch):
    plumes, readings = cells.smooth(0, sensors, (16, 40, 64))
    readings[readings < np.quantile(readings, censored)] = 0
    name = "search_cells" if module is block_solver else "search_bricks"
    solved, search = [], getattr(module, name)

    def counting(*args):
        found = search(*args)
        solved.append((found[0] if module is block_solver else found).solved)
        return found

    monkeypatch.setattr(module, name, counting)
    fb.reconstruct(plumes if module is block_solver else fb.PlumeIndex(plumes), readings)
    assert 0 < max(solved) < plumes[0].size / 50


@pytest.mark.parametrize("sensors", [3, 6])
def test_cells_in_no_order_are_all_checked_and_a_late_peak_can_win(sensors, monkeypatch):
    """Long after the runs have been given up, come a winner far above the rest and bad values."""
    monkeypatch.setattr(search_cells, "thread_count", lambda: 1)
    monkeypatch.setattr(search_cells, "_PIECES", 1)
    monkeypatch.setattr(search_cells, "_LONGEST_PIECE", 1 << 30)
    generator = np.random.default_rng(sensors)
    plumes = generator.lognormal(0, 1, (sensors, 400_003)).astype("f4")
    plumes[:, generator.integers(0, 400_000, 50)] = [[np.nan] * 25 + [9.969209968386869e36] * 25]
    readings = generator.uniform(1, 2, sensors)
    assert assert_winners(plumes, readings)
    undershot = plumes.copy()
    undershot[1, 250_001] = -10  # which no fill value may dwarf
    with pytest.warns(fb.InputWarning, match="sensor 1 falls below 0"):
        fb.reconstruct(undershot, readings)
    for cell in (200_000, 250_001, 400_002):
        # It fits far worse than others, and wins by its rate alone.
        late = plumes.copy()
        late[:, cell] = 1e30 * readings * np.r_[1.4, np.ones(sensors - 1)]
        assert fb.reconstruct(late, readings).index == (cell,)
        late[-1, cell] = -np.inf
        with pytest.raises(fb.InputError, match=f"sensor {sensors - 1} holds an infinite"):
            fb.reconstruct(late, readings)


@pytest.mark.parametrize("seed", range(3))
def test_a_repeated_search_that_reads_few_plumes_finds_the_same_cell(seed):
    plumes, readings = cells.smooth(seed, 150, (10, 40, 64))
    readings[np.argsort(-readings)[20:]] *= 0.05
    problem = pose(plumes, readings, threshold=readings.max() / 3)
    goal = Goal.power_law(0.1, 0.1, 0.5 * np.sum((readings / problem.thresholds) ** 2))
    assert search_cells._enough_plumes(block_solver.Solver(problem).model, goal) < 50
    best = best_cell(problem, goal, "linear")
    for slack in (1.001, 1.5):
        assert best_cell(problem, goal, "linear", check=False, bound=slack * best.score) == best
    assert best_cell(problem, goal, "linear", check=False, bound=0.999 * best.score) is None
