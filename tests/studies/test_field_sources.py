"""`find_sources` on a few real releases, scored as the study scores them."""

from itertools import islice

import pytest

import fastbilevel as fb
from bench.field import releases
from bench.field.sources_study import scores
from tests.support.datasets import data_file


@pytest.mark.parametrize(
    ("folder", "trials", "number"),
    [
        ("metec_2022", releases.metec, 14),
        ("metec_2022", releases.metec_sites, 1),
        ("ginninderra_2015", releases.ginninderra, 5),
        ("prairie_grass", lambda: releases.prairie_grass(step=3), 2),
        ("simulated_beams", releases.beams, 0),
    ],
)
def test_a_release_is_counted_held_and_measured(folder, trials, number):
    data_file(folder)
    trial = next(islice(trials(), number, None))
    for row in scores(trial, fb.find_sources(*trial.given, **trial.options).sources):
        assert row["counted"]
        assert row["error"] < 15
        assert row["factor"] < 2
        assert row["spanned"]


def test_no_rate_runs_away_through_another_flow():
    for trial in islice(releases.town(), 20):
        (row,) = scores(trial, fb.find_sources(*trial.given, **trial.options).sources)
        assert row["factor"] < 20
