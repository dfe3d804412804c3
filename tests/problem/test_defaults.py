import numpy as np
import pytest

import fastbilevel as fb
from fastbilevel.search.best_cell import default_penalty
from tests.support.array_trials import DETECTION_LIMIT, Array
from tests.support.datasets import data_file
from tests.support.toy import READINGS, box_plumes

PLUMES = box_plumes()
NOISY = READINGS * [1, 1.3, 0.7, 1.2, 0, 1.4]

pytestmark = pytest.mark.filterwarnings("ignore:a second rate")


@pytest.mark.parametrize(
    ("readings", "threshold"),
    [
        ([50, 0.02, 0], 0.02),
        ([50, 0.02, 3], 0.002),
        ([50, 40, 0], 0.5),
        ([50, 40, 30], 0.5),
        ([50, 1e-16, 0], 5e-6),
        ([50, 0, 0], 0.5),
        ([50] * 11 + [0.3, 0.2, 0.001, 0], 0.2),
        ([50] * 13 + [0.3, 0.2, 0.001, 0], 0.5),
    ],
)
def test_the_threshold_is_a_guess_at_the_detection_limit(readings, threshold):
    best = fb.reconstruct(np.ones((len(readings), 2)), readings)
    assert best.threshold == pytest.approx(threshold)


@pytest.mark.parametrize("weight", ["smooth", "piecewise", "linear", "constant"])
@pytest.mark.parametrize(("reading_unit", "plume_unit"), [(1e9, 1), (1, 1e-7), (3e-12, 7e4)])
def test_units_change_only_the_rate(weight, reading_unit, plume_unit):
    best = fb.reconstruct(PLUMES, NOISY, weight=weight)
    other = fb.reconstruct(PLUMES.values * plume_unit, NOISY * reading_unit, weight=weight)
    assert other.index == best.index
    assert other.rate == pytest.approx(best.rate * reading_unit / plume_unit, rel=1e-6)


@pytest.mark.parametrize("seed", range(5))
def test_the_rule_picks_the_cell_and_the_stated_settings_pin_it(seed):
    readings = NOISY * np.random.default_rng(seed).lognormal(0, 0.3, len(NOISY))
    best, maps = fb.reconstruct(PLUMES, readings), fb.solve_follower(PLUMES, readings)
    power, floor = default_penalty("smooth")
    scores = np.where(maps.rate > 0, (maps.misfit + floor) * maps.rate**power, np.inf)
    assert scores[best.index] == pytest.approx(scores.min(), rel=1e-9)
    pinned = fb.reconstruct(PLUMES, readings, threshold=best.threshold, penalty=best.penalty)
    assert pinned.index == best.index


def test_a_huge_source_does_not_win_by_a_hair():
    plumes = np.array([[1e-6, 1.0], [2e-6, 2.1]])
    assert fb.reconstruct(plumes, [1, 2], penalty=0).index == (0,)
    assert fb.reconstruct(plumes, [1, 2]).index == (1,)


@pytest.mark.parametrize("ground", [False, True])
def test_no_worse_than_the_papers_settings(ground):
    data_file("array")
    array = Array()
    settings = [{}, *({"threshold": DETECTION_LIMIT, "penalty": value} for value in (0.01, 1))]
    totals = np.zeros(3)
    for trial in array.trials(150, 7, sensors=6, ground=ground, detecting=3):
        for k, options in enumerate(settings):
            best = fb.reconstruct(array.plumes, trial.readings, ground=ground, **options)
            totals[k] += np.linalg.norm([*best.location.values()] - array.centres[trial.cell])
    assert totals[0] <= totals[1:].min()
