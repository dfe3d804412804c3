"""`find_sources` on stored plumes."""

import json
import pickle

import numpy as np
import pytest

import fastbilevel as fb
from tests.support import fences, robust_reference, scenes

PLUMES = fences.plumes()
ONE, OTHER, THIRD = (20, 4, 3.0), (44, -12, 1.0), (40, 16, 0.7)


def summary(found):
    return [(s.location["x"], s.location["y"], pytest.approx(s.rate, 0.02)) for s in found.sources]


@pytest.mark.parametrize("model_error", [True, False])
@pytest.mark.parametrize("truth", [[ONE], [ONE, OTHER], [ONE, OTHER, THIRD]])
def test_exact_readings_give_their_sources(truth, model_error):
    readings = fences.readings(*truth)
    found = fb.find_sources(PLUMES, readings, model_error=model_error)
    assert summary(found) == truth
    assert found.total_rate == pytest.approx(sum(rate for *_, rate in truth), rel=0.02)
    np.testing.assert_allclose(found.predicted, readings, atol=0.01 * readings.max())


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("truth", [[ONE], [ONE, OTHER]])
def test_noisy_readings_give_the_count_and_regions_that_hold(truth, seed):
    found = fb.find_sources(PLUMES, fences.readings(*truth, noise=0.2, seed=seed))
    for source, (x, y, rate) in zip(found.sources, truth, strict=True):
        assert source.region.contains(x=x, y=y)
        assert source.rate_interval[0] < rate < source.rate_interval[1]


@pytest.mark.parametrize("factor", [0, -1, 1e3, 1e9])
@pytest.mark.parametrize("which", [0, 19])
def test_a_stray_reading_neither_hijacks_nor_vetoes(which, factor):
    readings = fences.readings(ONE, noise=0.1)
    readings[which] = factor * readings.max()
    (source,) = fb.find_sources(PLUMES, readings, threshold=1e-4).sources
    assert source.region.contains(x=20, y=4)
    assert source.rate == pytest.approx(3, rel=0.3)


@pytest.mark.parametrize("rows", [[6], [6, 19]])
def test_too_few_readings_give_a_middling_rate_and_a_note(rows):
    found = fb.find_sources(PLUMES.values[rows], fences.readings((20, 0, 3.0))[rows])
    low, high = found.sources[0].rate_interval
    assert low < min(found.total_rate, 3) <= max(found.total_rate, 3) < high < 100
    assert "fewer readings" in found.notes[0]


def test_notes_tell_of_a_background_and_of_too_high_a_count():
    assert "background=True" in str(fb.find_sources(PLUMES, 2 + fences.readings(ONE)))
    assert "do not call for" in str(fb.find_sources(PLUMES, fences.readings(ONE), count=2))


def test_a_reading_that_no_plume_explains_buys_no_rate():
    found = fb.find_sources(np.r_[np.ones(20), 1e-9][:, None], np.ones(21), threshold=0.1)
    assert found.total_rate == pytest.approx(1, rel=0.01)


@pytest.mark.parametrize("seed", range(3))
def test_a_given_count_matches_an_exhaustive_search(seed):
    rng = np.random.default_rng(seed)
    table = rng.lognormal(0, 1.5, (14, 9))
    readings = table[:, :2] @ [1.0, 2.0] * rng.lognormal(0, 0.6, 14)
    knees = np.full(14, 0.1)
    least, cells = robust_reference.best_cells(readings, knees, table, 2)
    found = fb.find_sources(table, readings, count=2, threshold=0.1, model_error=False)
    assert sorted(source.index[0] for source in found.sources) == list(cells)
    assert robust_reference.misfit(readings, knees, found.predicted) == pytest.approx(least, 1e-3)


@pytest.mark.parametrize("readings", [np.zeros(39), np.random.default_rng(0).normal(0, 1e-3, 39)])
def test_nothing_gives_no_source_and_the_rate_that_would_have_shown(readings):
    found = fb.find_sources(PLUMES, readings, threshold=0.004)
    assert (found.sources, found.total_rate) == ((), 0)
    least = 0.004 / PLUMES.values.max(axis=0)
    assert 1 < found.detectable_rate / np.median(least) < 3  # a threshold is met only half the time
    assert f"{found.detectable_rate:.2g}" in str(found)
    assert fb.find_sources(PLUMES, readings).sources == ()


def test_a_background_is_fitted_with_the_sources():
    found = fb.find_sources(PLUMES, 2.0 + fences.readings(ONE, OTHER), background=True)
    assert summary(found) == [ONE, OTHER]
    assert found.background == pytest.approx(2, abs=1e-4)
    flat = fb.find_sources(PLUMES, np.random.default_rng(1).normal(2, 0.01, 39), background=True)
    assert (flat.sources, flat.background) == ((), pytest.approx(2, abs=0.01))


def test_a_background_below_every_reading_is_found():
    table = np.random.default_rng(2).uniform(1, 3, (15, 40))
    found = fb.find_sources(table, 5 + 2 * table[:, 7], background=True)
    assert [(s.index, s.rate) for s in found.sources] == [((7,), pytest.approx(2, rel=0.01))]
    assert found.background == pytest.approx(5, rel=0.01)


def test_sites_are_the_only_places(tmp_path):
    sites = {"tank": (20.3, 4.2, 0), "well": (44, -12), "shed": (6, -10, 0)}
    found = fb.find_sources(PLUMES, fences.readings(ONE, OTHER, noise=0.1), sites=sites)
    assert [source.site for source in found.sources] == ["tank", "well"]
    (tmp_path / "sites.csv").write_text("site,name,x,y\nT,tank,20,4\nS,shed,6,-10\n")
    found = fb.find_sources(PLUMES, fences.readings(ONE), sites=tmp_path / "sites.csv")
    assert [source.site for source in found.sources] == ["T"]


def test_every_store_and_layout_gives_one_answer(tmp_path, monkeypatch):
    import dask.array

    monkeypatch.setattr("fastbilevel.sources.search.scan._MOST_KEPT", 64)
    readings = fences.readings(ONE, noise=0.3)
    fb.save_plumes(PLUMES, tmp_path / "p.nc")
    expected = fb.find_sources(PLUMES, readings).to_dict()
    monkeypatch.setattr("fastbilevel.sources.candidates.response.BLOCK_CELLS", 50)
    monkeypatch.setattr("fastbilevel.sources.candidates.response._KEPT_VALUES", 0)
    chunked = fences.plumes(dask.array.from_array(PLUMES.values, chunks=(7, 5, 11)))
    for plumes in (PLUMES, chunked, fb.open_plumes(tmp_path / "p.nc")):
        assert fb.find_sources(plumes, readings).to_dict() == expected


@pytest.mark.parametrize("noise", [0.05, 0.5])
def test_the_screen_of_large_grids_changes_nothing(noise, monkeypatch):
    monkeypatch.setattr("fastbilevel.sources.search.scan._MOST_KEPT", 4)
    monkeypatch.setattr("fastbilevel.sources.candidates.response.BLOCK_CELLS", 60)
    readings = fences.readings(ONE, noise=noise)
    options = {"count": 1, "mask": fences.Y[:, None] < fences.X}
    expected = fb.find_sources(PLUMES, readings, **options).to_dict()
    monkeypatch.setattr("fastbilevel.sources.search.scan._WORTH_A_SCREEN", 0)
    assert fb.find_sources(PLUMES, readings, **options).to_dict() == expected


def test_a_thinned_sample_gives_the_region_of_all_cells(monkeypatch):
    readings = fences.readings(ONE, noise=0.5) * (np.arange(39) % 13 == 7)
    options = {"count": 1, "model_error": False}
    readings[readings == 0] = np.nan
    with pytest.warns(fb.InputWarning, match="missing"):
        whole = fb.find_sources(PLUMES, readings, **options).sources[0]
    monkeypatch.setattr("fastbilevel.sources.search.scan._MOST_KEPT", 16)
    with pytest.warns(fb.InputWarning, match="missing"):
        thinned = fb.find_sources(PLUMES, readings, **options).sources[0]
    np.testing.assert_allclose(thinned.rate_interval, whole.rate_interval, rtol=0.2)
    assert whole.region.area > 4 * 16  # more cells than are kept
    assert thinned.region.area == pytest.approx(whole.region.area, rel=0.25)


def test_regions_of_trusted_plumes_hold_at_their_level():
    rng, held = np.random.default_rng(3), []
    for seed in range(60):
        x, y = rng.choice(fences.X), rng.choice(fences.Y)
        readings = fences.readings((x, y, 1.0), noise=0.3, seed=seed)
        options = {"count": 1, "model_error": False, "threshold": 1e-4, "level": 0.8}
        (source,) = fb.find_sources(PLUMES, readings, **options).sources
        held.append(source.region.contains(x=x, y=y))
    assert 0.7 < np.mean(held) < 0.99


def test_the_defaults_hold_at_their_level_under_wrong_plumes():
    """The true wind is turned, the plumes have another width, and all readings share a factor."""
    rng = np.random.default_rng(4)
    rows = []
    for _ in range(100):
        x, y = rng.uniform((4, -16), (54, 16))
        values = fences.values_at(x, y, turn=rng.normal(0, 3), widen=rng.lognormal(0, 0.25))
        readings = values * rng.lognormal(0, 0.3) * rng.lognormal(0, 0.4, len(values))
        sources = fb.find_sources(PLUMES, readings, threshold=1e-4).sources
        low, high = sources[0].rate_interval
        region = sources[0].region
        rows.append((len(sources) == 1, region.contains(x=x, y=y), low < 1 < high, region.area))
    counted, held, spanned, area = np.mean(rows, axis=0)
    assert counted >= 0.95
    # Two standard errors of 100 trials are 0.06.
    assert held >= 0.84
    assert 0.84 <= spanned <= 0.98
    assert area < 350  # of 2,520 m2, so that no region holds by its size alone


def test_selections_solid_cells_and_meshes():
    grid, readings = scenes.grid_plumes(), scenes.readings()
    x, y, z = (values.ravel() for values in scenes.centres())
    coords, values = {"x": x, "y": y, "z": z}, grid.values.reshape(6, -1)
    mesh = fb.Plumes(values, coords=coords, volumes=np.full(len(x), 4.0))
    on_grid, on_mesh = (fb.find_sources(p, readings).sources[0] for p in (grid, mesh))
    assert on_grid.location == on_mesh.location
    assert on_grid.region.area == pytest.approx(on_mesh.region.area, rel=0.1)
    assert fb.find_sources(grid, readings, ground=True).sources[0].location["z"] == 0.5
    bounded = fb.find_sources(
        grid, readings, bounds={"x": (15, None)}, mask=scenes.centres()[1] > 0
    )
    assert bounded.sources[0].location["x"] >= 15
    assert bounded.sources[0].location["y"] > 0
    assert fb.find_sources(grid, readings, source_diameter=4).sources[0].region.contains(x=5, y=1)


def test_a_footprint_has_a_flux_and_a_total_and_lies_on_the_earth():
    lon, lat = (179.9 + fences.X / 200 + 180) % 360 - 180, 50 + fences.Y / 200
    options = {"coords": {"lat": lat, "lon": lon}, "units": "m2 s mol-1", "positions": None}
    readings = fb.Readings(fences.readings(ONE), units="mol/mol")
    found = fb.find_sources(fences.plumes(**options), readings)
    (source,) = found.sources
    area = (111_195 / 100) ** 2 * np.cos(np.radians(50.02))
    assert (source.rate, found.total_rate) == pytest.approx((3, 3 * area), rel=0.01)
    assert source.region.contains(lon=180, lat=50.02)
    assert source.region.contains(lon=-180, lat=50.02)
    assert area < source.region.area < 630 * area
    point, region = json.loads(json.dumps(found.to_geojson()))["features"]
    assert abs(point["geometry"]["coordinates"][0]) == pytest.approx(180)
    assert region["geometry"]["type"] == "MultiPolygon"


def test_a_result_is_small_plain_and_leaves_its_input_alone():
    readings = fences.readings(ONE, noise=0.2)
    kept = readings.copy()
    found = fb.find_sources(fences.plumes(np.repeat(PLUMES.values, 20, 2), coords=None), readings)
    np.testing.assert_array_equal(readings, kept)
    assert len(pickle.dumps(found)) < 100_000
    assert pickle.loads(pickle.dumps(found)).to_dict() == json.loads(json.dumps(found.to_dict()))
    with pytest.raises(fb.InputError, match="latitude"):
        found.to_geojson()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"readings": None}, "plumes and readings, or a survey"),
        ({"count": 1.5}, "count must be"),
        ({"count": -1}, "count must be"),
        ({"level": 90}, "level must be"),
        ({"background": 1.9}, "True or False"),
        ({"readings": np.full(39, np.inf)}, "infinite"),
        ({"plumes": np.zeros((39, 4))}, "see none"),
        ({"plumes": np.full((39, 4), np.inf)}, "infinite"),
        ({"plumes": fb.Plumes(np.ones((39, 2, 4)), components=2)}, "without components"),
        ({"sites": {}}, "empty"),
        ({"sites": {"a": "here"}}, "must be"),
        ({"sites": {"a": (500, 0, 0)}}, "outside"),
        ({"sites": {"a": (20, 4), "b": (20.1, 4)}}, "share a cell"),
        ({"sites": {"a": (20, 4)}, "count": 2}, "only 1"),
    ],
)
def test_bad_input_is_refused(options, message):
    with pytest.raises(fb.InputError, match=message):
        fb.find_sources(**{"plumes": PLUMES, "readings": fences.readings(ONE)} | options)
