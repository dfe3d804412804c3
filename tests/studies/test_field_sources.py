"""`find_sources` on evenly spaced trials of each campaign, scored as the study scores them.

A share that falls short here is a reason to run the whole study.
"""

from functools import partial
from itertools import islice

import pandas as pd
import pytest

import fastbilevel as fb
from bench.field import releases
from bench.field.sources_study import scores
from tests.support.datasets import data_file


def scored(trials):
    answers = ((trial, fb.find_sources(*trial.given, **trial.options)) for trial in trials)
    return pd.DataFrame(row for trial, found in answers for row in scores(trial, found.sources))


@pytest.mark.parametrize(
    ("folder", "trials", "step", "share", "metres", "area"),
    [
        ("metec_2022", releases.metec, 3, 0.8, 8, 650),
        ("metec_2022", releases.metec_sites, 3, 0.8, 5, 300),
        ("ginninderra_2015", releases.ginninderra, 2, 0.8, 6, 600),
        ("prairie_grass", partial(releases.prairie_grass, step=3), 10, 0.8, 12, 800),
        ("simulated_beams", releases.beams, 1, 1.0, 15, 1000),
    ],
    ids=["METEC", "METEC's sites", "Ginninderra", "Prairie Grass", "beams"],
)
def test_most_releases_are_counted_held_and_measured(folder, trials, step, share, metres, area):
    data_file(folder)
    rows = scored(islice(trials(), 0, None, step))
    for column in ("counted", "held", "spanned"):
        assert rows[column].mean() >= share, column
    assert rows["error"].median() < metres
    assert rows["area"].median() < area
    assert rows["factor"].median() < 2
    if trials is releases.metec_sites:
        assert rows["named"].all()


def test_another_flow_widens_the_answers_and_no_rate_runs_away():
    rows = scored(islice(releases.town(), 20))
    assert rows["counted"].all()
    assert rows["factor"].max() < 10
    assert rows["held"].mean() >= 0.8
    assert rows["spanned"].mean() >= 0.8
