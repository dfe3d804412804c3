"""What the search over places and times costs, beside a steady search and SciPy's `nnls`."""

import functools

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import nnls

import fastbilevel as fb
from tests.support.datasets import data_file, data_path
from tests.support.passing_puffs import plain_plumes, plain_series

_TABLE = "times of release"
_PUFF = (20, 5, 60, 100, 10.0)


def _beside_the_doses(compare, row, plumes, series, **options):
    ours = functools.partial(fb.find_emissions, plumes, series, **options)
    steady = functools.partial(fb.find_sources, plumes, series.iloc[:, 1:].mean(), **options)
    return compare(_TABLE, row, ours, cost={"find_sources on the doses": steady}, rounds=3)["ours"]


def test_town(compare, small):
    if small:
        pytest.skip("the town's travel times take some seconds")
    town = data_path("town")
    plumes = fb.adjoint_plumes(town / "case", town / "sensors.csv", travel_times=True)
    series = pd.read_csv(town / "puffs" / "P1.csv")
    found = _beside_the_doses(compare, "town, all cells", plumes, series)
    assert found.total_mass == pytest.approx(600, rel=0.5)


def test_ten_times_the_cells(compare, small):
    series = plain_series([_PUFF])
    few, many = (plain_plumes(side) for side in ((10, 32) if small else (316, 1000)))
    _beside_the_doses(compare, f"{many.grid.size:,} cells", many, series)
    ours, tenth = (functools.partial(fb.find_emissions, plumes, series) for plumes in (many, few))
    answers = compare(_TABLE, "ten times the cells", ours, cost={"a tenth": tenth}, rounds=3)
    assert answers["ours"].total_mass == pytest.approx(400, rel=0.4)


def test_ten_times_the_record(compare, small):
    plumes = plain_plumes(10 if small else 100)
    ours, tenth = (
        functools.partial(fb.find_emissions, plumes, plain_series([_PUFF], record=record))
        for record in ((600, 300) if small else (6000, 600))
    )
    answers = compare(_TABLE, "ten times the record", ours, cost={"a tenth": tenth}, rounds=3)
    assert answers["ours"].total_mass == pytest.approx(400, rel=0.4)


def test_etex(compare):
    data = np.load(data_file("etex_1", "etex_1.npz"))
    matrix = data["matrix_era40"].astype(float)
    ours = functools.partial(fb.find_emissions, matrix, data["readings"])
    plain = functools.partial(nnls, matrix, data["readings"])
    answers = compare(_TABLE, "ETEX-1", ours, cost={"nnls": plain}, rounds=3)
    assert answers["ours"].total_mass == pytest.approx(340, rel=0.25)
