"""Several rates in each cell: `solve_follower` on the whole grid, and L-BFGS-B on a sample."""

import numpy as np
import pytest

import fastbilevel as fb
from bench.support.rates_baseline import lbfgsb
from bench.support.timing import Each
from tests.support.rates_cases import cases

_SAMPLE = 500
# Neither solver is sure of the global minimum, so ours may lose in a few cells.
_MOST_WORSE = 0.01


@pytest.mark.parametrize("rates", [2, *(pytest.param(n, marks=pytest.mark.full) for n in (4, 8))])
@pytest.mark.parametrize("name", cases(), ids=lambda name: name.replace(" ", "_"))
def test_several_rates(compare, small, name, rates):
    values, readings, threshold = cases()[name](rates)
    if small:
        values = np.ascontiguousarray(values[..., ::100])
    plumes = fb.Plumes(values, components=rates)
    cells = values.shape[-1]
    sample = np.random.default_rng(0).choice(cells, 100 if small else _SAMPLE, replace=False)

    def ours():
        return fb.solve_follower(plumes, readings, threshold=threshold).misfit[sample]

    def scipy():
        return np.array([lbfgsb(values[..., cell], readings, threshold)[1] for cell in sample])

    baseline = {"L-BFGS-B": Each(len(sample), scipy)}
    row = f"{name}, {rates} rates"
    answers = compare("several rates a cell", row, Each(cells, ours), gain=baseline)
    excess = answers["ours"] - answers["L-BFGS-B"]
    margin = 1e-7 * answers["L-BFGS-B"] + 1e-9
    worse = np.mean(~(excess <= margin))
    compare.note(
        {"worse cells, %": 100 * worse, "better cells, %": 100 * np.mean(excess < -margin)}
    )
    assert worse <= _MOST_WORSE
