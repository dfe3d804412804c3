"""The model's score against its plain twin, for sources that no search has chosen."""

from dataclasses import replace

import numpy as np
import pytest

import fastbilevel as fb
from fastbilevel.sources.arguments import SearchInput
from fastbilevel.sources.candidates.boxes import Boxes
from fastbilevel.sources.model.refit import refitted
from fastbilevel.sources.model.score import Fit
from tests.support import fences, score_reference
from tests.support.surveys import SOURCE, simulate

SITES = {"tank": SOURCE, "well": (-25, 20, 1), "shed": (30, 25)}
PLACES = [SOURCE, (14, -6, 2), (-90, 40, 14), (9, -7, 1)]


@pytest.fixture(scope="module")
def survey():
    """Part of a record with a calm, a sensor that steps and one that is noisy."""
    simulated = simulate(10, on=(2, 7), swing=120, noise=0.02, drift=0.03, seed=1)
    simulated.readings.loc[300:, "S4"] += 2
    simulated.readings["S3"] += np.random.default_rng(0).normal(0, 0.1, 600)
    simulated.weather.loc[200:289, "wind_speed"] *= 0.1
    with pytest.warns(fb.InputWarning, match="S4 steps"):
        return fb.read_survey(*simulated.tables, gas="CH4", period="10min").take(slice(6, -6))


def some_fit(model, rng, count):
    """The first source is at a site, if there are any."""
    boxes = Boxes.at(0, PLACES[:count])
    if model.places.sites and count:
        boxes.ids[0] = -1
    epochs = model.observations.epochs[-1] + 1
    boxes.centres[:, 3:] = rng.normal(0, (5, 0.2, 0.7), (1 if epochs == 1 else count, 3))
    rates = rng.lognormal(-1.5, 0.5, (count, 5))
    rates[:, 1::2] *= rng.random((count, 2)) < 0.4
    rates = rates[:, np.arange(epochs) * 5 // epochs] / model.places.problem.rate_scale
    plumes = model.places.values(boxes).T.astype(float) if count else model.no_source().plumes
    growth = model.background.growth
    states = np.cumsum(0.3 * np.sqrt(growth) * rng.normal(size=growth.shape), axis=0)
    return Fit(boxes, plumes, rates, states)


def assert_twins_agree(model, fit):
    assert model.score(fit) == pytest.approx(score_reference.score(model, fit), rel=1e-9, abs=1e-8)


@pytest.mark.parametrize("sites", [None, SITES], ids=["anywhere", "sites"])
@pytest.mark.parametrize("through_time", [False, True], ids=["steady", "in time"])
def test_a_surveys_score_is_its_twins(survey, through_time, sites):
    first = SearchInput(survey, sites=sites, through_time=through_time).model
    rng = np.random.default_rng(0)
    fitted = refitted(first, some_fit(first, rng, 1))
    anchored = first.anchored(fitted)
    assert any(anchored.background.size_steps)
    assert len(anchored.background.steps[0])
    fits = [fitted, *(some_fit(first, rng, count) for count in range(5))]
    fits.append(refitted(anchored, fits[-1]))
    fits.append(fits[-1].take([2, 0, 3, 1]))
    fits.append(refitted(anchored, fits[-1].without(1)))
    for fit in fits:
        assert_twins_agree(first, fit)
        assert_twins_agree(anchored, fit)
    # The comparison means little unless each part has had a say.
    parts = [score_reference.score_parts(anchored, fit) for fit in fits]
    idle = {name for name in parts[0] if not any(part[name] for part in parts)}
    assert idle == {
        *(() if sites else ["off site"]),
        *(() if through_time else ["switches", "twins"]),
    }


@pytest.mark.parametrize("noise", [0, 0.05, 0.5, 3])
@pytest.mark.parametrize("background", [False, True])
@pytest.mark.parametrize("model_error", [False, True])
def test_the_score_of_stored_plumes_is_its_twins(model_error, background, noise):
    readings = fences.readings((20, 4, 3.0), (44, -12, 1.0), noise=noise) + 0.1 * background
    model = SearchInput(fences.plumes(), readings, model_error, background).model
    cells = model.places.cells(np.ravel_multi_index(([12, 4, 0], [10, 22, 0]), (21, 30)))
    rates = np.array([[3.0], [1.0], [1e-7]]) / model.places.problem.rate_scale
    fit = model.no_source().plus(cells, model.places.values(cells).T, rates)
    if background:
        fit = replace(fit, background=np.array([[0.1 - model.background.level, 0]]))
    for count in range(4):
        assert_twins_agree(model, fit.take(slice(count)))
