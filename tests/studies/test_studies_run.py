"""The studies still fit the library. Their figures need whole runs, which take minutes."""

import importlib
import pkgutil
import re
import sys

import pytest

import bench.studies
from bench.field import releases
from bench.studies import runaway_study

pytestmark = pytest.mark.filterwarnings("ignore::fastbilevel.errors.InputWarning")


@pytest.mark.parametrize("name", [m.name for m in pkgutil.iter_modules(bench.studies.__path__)])
def test_a_study_loads_and_says_how_to_run_it(name):
    study = importlib.import_module(f"bench.studies.{name}")
    assert f"python -m bench.studies.{name}" in study.__doc__


@pytest.mark.parametrize(
    ("name", "words", "rows"),
    [
        ("defaults_study", "--trials 2", 18),
        ("disc_study", "", 4),
        ("region_study", "--trials 1 --compared 1", 12),
    ],
)
def test_a_short_run_fills_its_tables(name, words, rows, monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", [name, *words.split()])
    importlib.import_module(f"bench.studies.{name}").main()
    printed = capsys.readouterr().out
    assert len(re.findall(r"(?m)\d.* \|\n(?!\|---)", printed)) == rows
    assert "nan" not in printed


def test_the_runaway_study_solves_with_the_guard_and_without():
    trial = next(iter(releases.town()))
    for problem in runaway_study.problems(trial):
        plain, guarded, _ = runaway_study.outcome(problem, trial.truth[0, 2])
        assert 0 < guarded <= plain
