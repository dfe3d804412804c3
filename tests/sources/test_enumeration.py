"""The searches of the source model against enumeration, on cases small enough for it."""

import itertools

import numpy as np
import pytest
from scipy.optimize import minimize

import fastbilevel as fb
from fastbilevel.sources.arguments import SearchInput
from fastbilevel.sources.model.priors import PRIORS
from fastbilevel.sources.model.refit import refitted
from fastbilevel.sources.search.in_time import LeaderInTime
from fastbilevel.sources.search.schedule import COARSE, FINE, TrialRates
from fastbilevel.sources.search.steady import Leader, fit_with_errors
from tests.support import score_reference
from tests.support.surveys import simulate

SITES = {"north": (0, 22, 1), "south": (5, -22, 1)}


def searched(model, leader):
    return fit_with_errors(model, leader.started, leader.improved)[1]


def best_at(model, cells):
    """The least score of sources in these cells, by a simplex."""
    boxes = model.places.cells(np.array(cells, np.int64))
    plumes = model.places.values(boxes).T

    def score(logs):
        return model.score(model.no_source().plus(boxes, plumes, np.exp(logs)[:, None]))

    start = np.full(len(cells), -np.log(model.places.problem.rate_scale * len(cells)))
    simplex = start + np.eye(len(cells) + 1, len(cells))
    options = {"xatol": 0.05, "fatol": 0.01, "initial_simplex": simplex}
    return minimize(score, start, method="Nelder-Mead", options=options).fun


@pytest.mark.parametrize("model_error", [False, True])
@pytest.mark.parametrize("count", range(4))
def test_the_leader_finds_the_best_of_all_sets_of_any_size(count, model_error):
    rng = np.random.default_rng(count)
    table = rng.lognormal(0, 0.5, (30, 4)) * (rng.random((30, 4)) < 0.35)
    readings = table[:, :count].sum(axis=1) * rng.lognormal(0, 0.3, 30) + rng.normal(0, 0.05, 30)
    model = SearchInput(table, readings, model_error, selection={"threshold": 0.1}).model
    sets = [cells for size in (1, 2, 3, 4) for cells in itertools.combinations(range(4), size)]
    scores = {(): model.score(model.no_source())} | {c: best_at(model, c) for c in sets}
    best = min(scores, key=scores.get)
    assert len(best) == count
    fit = searched(model, Leader())
    assert tuple(sorted(fit.places.ids)) == best
    assert score_reference.score(model, fit) == pytest.approx(scores[best], abs=0.1)


def model_in_time(rates, seed=0):
    """Two sites in a ring of sensors. `rates` is (site, half hour), and the background is known."""
    simulated = simulate(
        len(rates[0]) / 2, rate=0, swing=10, drift=0, shared=0, count=24, seed=seed
    )
    survey = fb.read_survey(*simulated.tables, gas="CH4", period="30min", background=1.5)
    rng = np.random.default_rng(seed)
    gas = survey.model.at(list(SITES.values())) * np.transpose(rates)[survey.period_index]
    readings = survey.readings
    readings.values[:] = gas.sum(axis=1) * rng.lognormal(0, 0.2, len(gas))
    readings.values[:] += rng.normal(0, readings.thresholds / 4)
    return SearchInput(survey, model_error=False, sites=SITES, through_time=True).model


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(("count", "rate_count"), [(1, FINE), (2, COARSE)])
def test_the_cheapest_path_is_the_cheapest_of_all_paths(count, rate_count, seed, monkeypatch):
    monkeypatch.setattr("fastbilevel.sources.search.schedule._COSTS_AT_ONCE", 3 * FINE)
    rng = np.random.default_rng(seed)
    model = model_in_time(rng.choice([0, 0, 0.05, 0.3], (2, 4)), seed)
    trial_rates = TrialRates(model, model.places.listed[:count], rate_count=rate_count)
    opening = rng.uniform(0, 2, trial_rates.rates.shape)
    none = model.no_source()
    weights = model.weights(none)
    found = trial_rates.cheapest(model.predicted(none), weights, opening, 0.5)

    # State 0 is off, and each other is a place with a rate.
    states = np.vstack([np.zeros(count), np.repeat(np.eye(count), rate_count, axis=0)])
    states *= np.append(0, trial_rates.rates)[:, None]
    knees = model.likelihood.knees
    gas = states @ model.places.values(trial_rates.boxes).T
    misfits = np.log1p(
        (np.arcsinh(model.observations.values / knees) - np.arcsinh(gas / knees)) ** 2
    )
    costs = (
        np.maximum(weights * (misfits - misfits[0]), -2.4).reshape(len(states), 4, -1).sum(axis=2)
    )
    on = states.any(axis=1).astype(int)
    opening = np.append(0, opening)
    switches = 1 if count == 1 else np.add.outer(on, on)
    moves = (1 - np.eye(len(states))) * ((PRIORS.switch - 0.5) * switches + opening)
    totals = opening + costs[:, 0]
    for epoch in (1, 2, 3):
        totals = totals[..., None] + moves + costs[:, epoch]
    path = tuple((states == rates).all(axis=1).argmax() for rates in found.T)
    np.testing.assert_array_equal(states[list(path)], found.T)
    assert totals[path] == pytest.approx(totals.min(), abs=1e-3)


@pytest.mark.parametrize(
    "schedules",
    ["00000 00000", "01100 00000", "11000 00011", "11100 01111", "11011 00000", "11111 00110"],
)
def test_the_leader_in_time_finds_the_best_of_all_schedules(schedules):
    truth = np.array([[int(on) for on in own] for own in schedules.split()])
    model = model_in_time(0.3 * truth)
    boxes = model.places.listed
    plumes = model.places.values(boxes).T
    fits = []
    for on in itertools.product((0, 1), repeat=truth.size):
        rates = 0.3 * np.reshape(on, truth.shape) / model.places.problem.rate_scale
        fits.append(model.no_source().plus(boxes, plumes, rates).take(rates.any(axis=1)))
    best = min((refitted(model, fit) for fit in sorted(fits, key=model.score)[:8]), key=model.score)

    def schedules_of(fit):
        return dict(zip(fit.places.ids.tolist(), (fit.rates > 0).tolist(), strict=True))

    fit = searched(model, LeaderInTime())
    assert schedules_of(best) == {-1 - k: own.tolist() for k, own in enumerate(truth) if own.any()}
    assert schedules_of(fit) == schedules_of(best)
    assert score_reference.score(model, fit) < score_reference.score(model, best) + 0.5
