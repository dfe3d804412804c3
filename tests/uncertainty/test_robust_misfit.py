"""The vectorised robust fit against a scan of the rates."""

from dataclasses import replace

import numpy as np
import pytest

import fastbilevel as fb
from fastbilevel.uncertainty.robust_misfit import RobustMisfit, table_block
from tests.support import fences, robust_reference


def case(seed, sources=1, cells=37):
    rng = np.random.default_rng(seed)
    count = int(rng.integers(6, 30))
    table = rng.lognormal(0, 1, (count, 1)) * rng.lognormal(0, 0.7, (count, cells))
    readings = table[:, :sources] @ rng.lognormal(0, 1, sources) * rng.lognormal(0, 0.3, count)
    readings[0] *= rng.choice([-0.01, 0, 1, 1e4])
    return table, RobustMisfit(readings, np.full(count, rng.choice([0.05, 1.0])))


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("seed", range(4))
def test_one_rate_matches_the_reference(seed, dtype):
    table, misfit = case(seed)
    fits = misfit.fit_table(table.astype(dtype))
    expected = [
        robust_reference.best_rates(misfit.observed, misfit.knees, a[None]) for a in table.T
    ]
    np.testing.assert_allclose(fits.misfits, [least for least, _ in expected], rtol=1e-3)
    np.testing.assert_allclose(fits.rates[0], [rates[0] for _, rates in expected], rtol=0.05)


@pytest.mark.parametrize("scale", [0.7, 3.0])
@pytest.mark.parametrize("seed", range(3))
def test_censored_readings_and_a_scale_match_the_reference(seed, scale):
    table, misfit = case(seed, cells=12)
    censored = np.arange(len(table)) % 3 == 1
    fits = replace(misfit, censored=censored, scale=scale).fit_table(table)
    expected = [
        robust_reference.best_rates(misfit.observed, misfit.knees, a[None], censored, scale)[0]
        for a in table.T
    ]
    np.testing.assert_allclose(fits.misfits, expected, rtol=2e-3)


@pytest.mark.parametrize("seed", range(3))
def test_a_partner_is_fitted_along(seed):
    table, misfit = case(seed, sources=2, cells=8)
    fits = replace(misfit, partners=table[:, :1].T).fit_table(table, first=1)
    for k, least in enumerate(fits.misfits):
        pair = table[:, [0, k + 1]].T
        expected, _ = robust_reference.best_rates(misfit.observed, misfit.knees, pair)
        assert least == pytest.approx(expected, rel=5e-3)
        assert robust_reference.misfit(
            misfit.observed, misfit.knees, fits.rates[:, k] @ pair
        ) == pytest.approx(least, rel=1e-4)


def test_a_cell_does_not_depend_on_its_neighbours_or_on_the_units():
    table, misfit = case(5)
    whole = misfit.fit_table(table)
    np.testing.assert_array_equal(misfit.fit_table(table, first=7).rates, whole.rates[:, 7:])
    scaled = RobustMisfit(misfit.observed * 1e-30, misfit.knees * 1e-30)
    np.testing.assert_allclose(scaled.fit_table(table * 1e40).rates, whole.rates * 1e-70, 1e-3)


@pytest.mark.parametrize("seed", range(5))
def test_the_screen_rejects_only_cells_that_cannot_beat_the_limit(seed):
    rng = np.random.default_rng(seed)
    table = rng.lognormal(0, 1.5, (4, 500)) * (rng.random((4, 500)) < 0.9)
    misfit = RobustMisfit(np.array([3.0, 1.0, 0.2, -0.01]), np.full(4, 0.1))
    if seed % 2:
        misfit = replace(misfit, censored=np.arange(4) == 1, scale={1: 0.5, 3: 2.0}[seed])
    misfits, limit = misfit.fit_table(table).misfits, rng.uniform(0.2, 1.5)
    limits, levels = np.array([0.5 * limit, limit, np.inf]), rng.integers(0, 3, 500, np.uint8)
    block, cells = misfit.could_beat(table_block(table), limits, levels)
    assert set(np.flatnonzero((misfits < limits[levels]) | (levels == 2))) <= set(cells)
    np.testing.assert_array_equal(block.values, table[:, cells])
    assert np.sum(levels[cells] == 0) <= np.sum(levels[cells] == 1) < np.sum(levels == 1)


def test_solid_and_unseen_cells_have_no_fit():
    table, misfit = case(6, cells=5)
    table[1, 0], table[2, 1], table[:, 2], table[3, 3] = np.nan, 9.969209968386869e36, 0, -1
    assert np.isfinite(misfit.fit_table(table).misfits).tolist() == [0, 0, 0, 1, 1]


@pytest.mark.parametrize("stray", ["spike", "dead", "unreachable"])
def test_one_reading_does_not_veto_the_plausible_region(stray):
    values, readings = fences.plumes().values.copy(), fences.readings((20, 4, 3.0), noise=0.2)
    k = 0 if stray != "dead" else int(readings.argmax())
    readings[k] = 0 if stray == "dead" else 50 * readings.max()
    values[0] *= stray != "unreachable"
    region = fb.plausible_region(fences.plumes(values), readings, threshold=1e-5)
    assert region.mask[list(fences.Y).index(4), list(fences.X).index(20)]
    assert region.rate == pytest.approx(3, rel=0.3)
    assert any(f"agree on: P{k};" in note for note in region.notes)
