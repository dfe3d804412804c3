"""Each move of the searches mends the fault that it is for, in a fit that is wrong on purpose."""

from dataclasses import replace

import numpy as np
import pytest

import fastbilevel as fb
from fastbilevel.sources.arguments import SearchInput
from fastbilevel.sources.candidates.boxes import Boxes, joined
from fastbilevel.sources.model.refit import refitted
from fastbilevel.sources.search import in_time
from fastbilevel.sources.search.schedule import TrialRates
from fastbilevel.sources.search.steady import Leader
from tests.support import fences
from tests.support.surveys import SOURCE, simulate

SITES = {"tank": SOURCE, "well": (-10, 5, 1)}
HOURS = np.arange(48) / 6
EARLY = 1.0 * ((HOURS >= 1) & (HOURS < 3))
LATE = 1.0 * ((HOURS >= 5) & (HOURS < 7))


def with_sources(model, boxes, rates):
    rates = np.array(rates) / model.places.problem.rate_scale
    return model.no_source().plus(boxes, model.places.values(boxes).T, rates)


def cells(model, *places):
    ids = [np.flatnonzero(y == fences.Y)[0] * len(fences.X) + x // 2 for x, y in places]
    return model.places.cells(np.array(ids))


@pytest.mark.parametrize(
    ("start", "count"), [([(20, 4), (44, -12)], None), ([(44, -12)], 1)], ids=["needless", "astray"]
)
def test_a_steady_source_is_removed_or_moved(start, count):
    model = SearchInput(fences.plumes(), fences.readings((20, 4, 3.0), noise=0.05)).model
    wrong = with_sources(model, cells(model, *start), [[1.0]] * len(start))
    fit = Leader(count).improved(model, wrong)
    np.testing.assert_allclose(fit.places.centres[:, :2], [(20, 4)], atol=2)


def model_of(rates, sites=None):
    """Of a release at the tank through the model's own plumes, with a background of 0."""
    simulated = simulate(8, rate=0, swing=150, count=16, seed=2)
    survey = fb.read_survey(*simulated.tables, gas="CH4", period="10min", background=1.0)
    gas = survey.model.with_wide_share(0.2).at([SOURCE])[:, 0] * rates[survey.period_index]
    survey.readings.values[:] = gas * np.random.default_rng(0).lognormal(0, 0.1, len(gas))
    return SearchInput(survey, sites=sites, through_time=True).model


def test_each_spell_has_a_rate_of_its_own():
    truth = 0.3 * EARLY + 0.6 * LATE
    model = model_of(truth)
    fit = refitted(model, with_sources(model, Boxes.at(0, [SOURCE]), [0.4 * (EARLY + LATE)]))
    np.testing.assert_allclose(fit.rates[0] * model.places.problem.rate_scale, truth, rtol=0.1)


def test_two_sources_at_one_place_are_joined():
    model = model_of(0.3 * (EARLY + LATE))
    boxes = Boxes.at(0, np.add(SOURCE, [(1, 0, 0), (-1, 0, 0)]))
    fit = in_time._simplified(model, with_sources(model, boxes, [0.3 * EARLY, 0.3 * LATE]))
    np.testing.assert_array_equal(fit.rates > 0, [EARLY + LATE])


def test_spells_at_the_wrong_site_are_handed_over():
    model = model_of(0.3 * (EARLY + LATE), SITES)
    fit = in_time._simplified(
        model, with_sources(model, model.places.listed[1], [0.3 * (EARLY + LATE)])
    )
    assert fit.places.ids.tolist() == [-1]
    np.testing.assert_array_equal(fit.rates > 0, [EARLY + LATE])


def test_a_spell_that_no_reading_calls_for_is_pruned():
    model = model_of(0.3 * EARLY)
    wrong = with_sources(model, Boxes.at(0, [SOURCE]), [0.3 * EARLY + 1e-4 * LATE])
    np.testing.assert_array_equal(in_time._simplified(model, wrong).rates > 0, [EARLY])


def test_a_source_in_time_is_moved_to_its_place():
    model = model_of(0.3 * (EARLY + LATE))
    wrong = with_sources(model, Boxes.at(0, [(20, -2, 1)]), [0.3 * (EARLY + LATE)])
    fit = in_time.LeaderInTime(has_sources=True).improved(model, wrong)
    np.testing.assert_allclose(fit.places.centres[:, :2], [SOURCE[:2]], atol=3)


def test_a_site_is_preferred_to_a_free_place_that_fits_a_little_better():
    model = model_of(0.3 * EARLY, {"tank": np.add(SOURCE, (2, 2, 0))})
    none = model.no_source()
    trial_rates = TrialRates(model, joined([Boxes.at(0, [SOURCE]), model.places.listed]))
    given = model.predicted(none), model.weights(none)
    assert trial_rates.cheapest(*given).any(axis=1).tolist() == [False, True]
    unbiased = replace(trial_rates, model=replace(model, elsewhere=None))
    assert unbiased.cheapest(*given)[0].any()


def test_the_readings_around_a_window_may_hold_the_gas_of_its_source():
    simulated = simulate(8, swing=150, seed=2)
    survey = fb.read_survey(*simulated.tables, gas="CH4", period="10min")
    model = SearchInput(survey.take(slice(24))).model
    possible_gas = model.anchored(
        with_sources(model, Boxes.at(0, [SOURCE]), [[0.3]])
    ).background.context.possible_gas
    gas = 0.3 * survey.take(slice(24, None)).model.at([SOURCE])[:, 0]
    plain = gas > 0.1 * gas.max()
    assert (possible_gas[plain] > gas[plain]).all()
    assert np.median(possible_gas[~plain]) < 0.01 * gas.max()


def test_a_site_in_time_is_turned_to_the_wind():
    model = model_of(0.3 * (EARLY + LATE), SITES)
    turned = model.places.listed[0].adjusted(np.array([6.0, 0, 0]))
    wrong = with_sources(model, turned, [0.3 * (EARLY + LATE)])
    fit = in_time.LeaderInTime(has_sources=True).improved(model, wrong)
    assert fit.places.ids.tolist() == [-1]
    assert abs(fit.adjustment[0]) < 2


def test_a_source_that_only_makes_up_for_a_low_background_is_pruned():
    survey = fb.read_survey(*simulate(8, rate=0, swing=0).tables, gas="CH4", period="10min")
    model = SearchInput(survey, through_time=True).model
    clean = refitted(model, model.no_source())
    model = model.anchored(clean)
    wrong = with_sources(model, Boxes.at(0, [SOURCE]), [np.full(48, 0.03)])
    states = clean.background.copy()
    states[:, 1:] -= model.shares(wrong).reshape(48, -1).mean(axis=0)
    assert not len(in_time._simplified(model, replace(wrong, background=states)))
