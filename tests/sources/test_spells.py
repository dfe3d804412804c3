"""`find_emissions` for plumes with travel times, and for components that are times of release."""

import itertools
import json
import math

import numpy as np
import pandas as pd
import pytest

import fastbilevel as fb
from fastbilevel.errors import InputError
from fastbilevel.inputs.lazy import Stacked
from fastbilevel.sources.spells.arguments import timed_input
from fastbilevel.sources.spells.search import SpellLeader
from fastbilevel.sources.spells.windows import TIMES, all_windows, finer, timed, widths_of
from tests.support.datasets import data_file
from tests.support.long_range import continent
from tests.support.passing_puffs import plain_plumes, plain_series
from tests.support.travel_times import shares_passed

PUFF = (20, 5, 60, 100, 10.0)
PLUMES = plain_plumes()


def holds(interval, value):
    return interval[0] <= value <= interval[1]


def distance(source, x, y):
    return math.hypot(source.location["x"] - x, source.location["y"] - y)


def noted(found, words):
    return any(words in note for note in found.notes)


@pytest.fixture(scope="module")
def found():
    return fb.find_emissions(PLUMES, plain_series([PUFF]), series_options={"units": "g/m3"})


def test_windows_hold_every_spell_once():
    boxes = all_windows(0, 40, 9)
    while (widths_of(boxes) > 1).any():
        boxes = finer(boxes, 40)
    spells = sorted(map(tuple, boxes.centres[:, TIMES].round().astype(int).tolist()))
    assert spells == list(itertools.combinations(range(41), 2))
    np.testing.assert_allclose(boxes.sizes, 1)


def test_columns_from_travel_times_are_means_of_the_shares_passed():
    given = timed_input(PLUMES, plain_series([PUFF]), None)
    places = given.model.places
    samples = given.means.samples
    for cell, start, end in [(5, 30, 31), (400, 17, 90), (675, 0, samples.span)]:
        box = timed(places.cells(np.array([cell])), np.array([start, end]))
        expected = []
        for sensor, opens, closes in zip(given.means.sensors, *samples[:2], strict=True):
            times = PLUMES.travel_times[sensor].reshape(9, -1)[:, cell]
            ticks = np.arange(opens, closes) + 0.5
            on, off = (shares_passed(times, (ticks - at) * samples.tick) for at in (start, end))
            expected.append(PLUMES.values[sensor].flat[cell] * np.mean(on - off))
        expected = np.array(expected) * samples.span / (end - start)
        np.testing.assert_allclose(places.values(box)[:, 0], expected, atol=1e-3 * expected.max())


def test_the_follower_of_a_series_weighs_boxes_by_the_score():
    model = timed_input(PLUMES, plain_series([PUFF]), None).model
    none = model.no_source()
    boxes = timed(model.places.cells(np.array([400, 401, 430])), [[70, 90], [72, 91], [69, 88]])
    fits = model.follower(none, none).fit(boxes, fine=True)
    plumes = model.places.values(boxes).T
    for k in range(len(boxes)):
        fit = none.plus(boxes[k], plumes[k], fits.rates[:, k])
        unknowns = model.unknowns(boxes[k])
        score = model.doses.scores(fits.misfits[k], unknowns) + model.place_costs(boxes[k])
        score += model.passages.scores(fits.passage_misfits[k], unknowns)
        assert model.fit_score(fit) == pytest.approx(score[0], rel=1e-3)


@pytest.mark.parametrize("seed", range(3))
def test_the_search_finds_the_best_of_all_spells(seed):
    rng = np.random.default_rng(seed)
    values = rng.lognormal(0, 2, (40, 8, 5)) * (rng.random((40, 8, 5)) < 0.4)
    readings = values[:, 2:5, 3].sum(axis=1) * rng.lognormal(0, 0.7, 40)
    given = timed_input(fb.Plumes(values, components=8), readings, None)
    model = given.model
    none = model.no_source()
    scores = []
    for cell, (start, end) in itertools.product(range(5), itertools.combinations(range(9), 2)):
        box = timed(model.places.cells(np.array([cell])), np.array([start, end]))
        plume = values[:, start:end, cell].mean(axis=1) * 8
        fits = (none.plus(box, plume, np.array([rate])) for rate in np.geomspace(0.02, 3, 12))
        scores.append(model.score(model.refitted(min(fits, key=model.fit_score))))
    assert model.score(SpellLeader(given.steady.model).started(model)) < min(scores) + 0.05


def test_a_puff_has_its_place_its_times_and_its_mass(found):
    (release,) = found.releases
    assert distance(release.source, 20, 5) < 8
    assert release.source.region.contains(x=20, y=5)
    assert holds(release.start_interval, 60)
    assert holds(release.end_interval, 100)
    assert np.ptp(release.start_interval) < 30
    assert release.mass == pytest.approx(400, rel=0.3)
    assert holds(found.total_interval, 400)
    assert found.total_mass == pytest.approx(release.mass)
    assert (found.mass_units, found.period, release.ongoing) == ("g", 10, False)
    assert json.loads(json.dumps(found.to_dict()))["releases"][0]["start"] == release.start


def test_a_step_in_the_rate_is_one_release():
    found = fb.find_emissions(PLUMES, plain_series([(20, 5, 40, 130, 1), (20, 5, 130, 220, 4)]))
    rates = found.rates["source 1"]
    assert len(found.sources) == len(found.releases) == 1
    assert 2.5 < rates.loc[150:200].mean() / rates.loc[60:110].mean() < 6


@pytest.mark.parametrize(("again", "count"), [((20, 5), 1), ((40, -18), 2)])
def test_a_second_puff_is_from_the_same_source_or_from_another(again, count):
    found = fb.find_emissions(PLUMES, plain_series([PUFF, (*again, 400, 430, 6)], record=700))
    assert len(found.sources) == count
    assert [release.start for release in found.releases] == pytest.approx([60, 400], abs=12)
    assert distance(found.releases[1].source, *again) < 12


def test_two_sources_at_once_are_told_apart():
    found = fb.find_emissions(PLUMES, plain_series([(20, 15, 60, 100, 10), (40, -18, 80, 200, 3)]))
    assert sorted(source.location["y"] for source in found.sources) == pytest.approx(
        [-18, 15], abs=6
    )


def test_plain_detections_are_never_an_all_clear():
    case = continent(5, stations=20, sampled=12, error=3)
    assert fb.find_emissions(fb.Plumes(case.plumes[..., 0], components=120), case.readings).sources


def test_gas_that_passes_at_either_end_of_the_series_leaves_that_end_open():
    found = fb.find_emissions(PLUMES, plain_series([(20, 5, 200, 900, 2)]))
    (release,) = found.releases
    assert (release.ongoing, release.end, release.end_interval[1]) == (True, 400, math.inf)
    assert release.mass == pytest.approx(400, rel=0.3)
    assert noted(found, "its end is open")
    (release,) = fb.find_emissions(PLUMES, plain_series([(20, 5, -900, 100, 2)])).releases
    assert (release.ongoing, release.start_interval[0]) == (False, -math.inf)
    assert release.end == pytest.approx(100, abs=12)


def test_dates_come_back_in_their_zone(found, tmp_path):
    series = plain_series([PUFF])
    zero = pd.Timestamp("2024-06-01 12:00+02:00")
    series.insert(0, "time", zero + pd.to_timedelta(series.pop("time_s"), "s"))
    series.to_csv(tmp_path / "series.csv", index=False)
    dated = fb.find_emissions(PLUMES, tmp_path / "series.csv")
    assert dated.releases[0].start == zero + pd.Timedelta(seconds=found.releases[0].start)
    assert dated.rates.index[0].utcoffset() == zero.utcoffset()
    assert dated.totals("1min").mass.sum() == pytest.approx(found.total_mass, rel=1e-3)


def test_fine_samples_with_gaps_noise_and_a_background():
    series = plain_series([PUFF], step=1)
    rng = np.random.default_rng(0)
    noise = 0.003 * series.iloc[:, 1:].to_numpy().max()
    series.iloc[:, 1:] += 2 + noise * rng.standard_normal((400, 8))
    series.iloc[100:125, 3] = np.nan
    found = fb.find_emissions(PLUMES, series.drop(columns="D"), background=True)
    (release,) = found.releases
    assert found.period > 1
    assert [release.start, release.end] == pytest.approx([60, 100], abs=12)
    assert release.mass == pytest.approx(400, rel=0.4)
    assert release.found.background == pytest.approx(2, abs=noise)


@pytest.mark.parametrize("noise", [0, 1e-4])
def test_clean_air_gives_no_source_and_a_limit(noise):
    series = plain_series([])
    series.iloc[:, 1:] = noise * np.random.default_rng(0).standard_normal((40, 8))
    found = fb.find_emissions(PLUMES, series, threshold=3e-4)
    assert (found.sources, found.releases, found.total_mass) == ((), (), 0)
    assert 0 < found.detectable_rate < 1


def test_sites_and_gas_from_none_of_them():
    sites = {"tank": (20, 5), "pump": (10, -20), "yard": [(35, -10), (45, -10), (45, -20)]}
    found = fb.find_emissions(PLUMES, plain_series([PUFF]), sites=sites)
    assert found.rates.columns.tolist() == ["tank"]
    astray = plain_series([(45, 22, 60, 100, 10)])
    found = fb.find_emissions(PLUMES, astray, sites=sites)
    assert noted(found, "none of the sites")
    found = fb.find_emissions(PLUMES, astray, sites={"pump": sites["pump"]})
    assert not found.sources
    assert distance(found.elsewhere[0], 45, 22) < 12


def test_plumes_on_disk_give_the_same_and_bounds_hold(found):
    lazy = fb.Plumes(
        Stacked(list(PLUMES.values)),
        sensors=PLUMES.sensors,
        grid=PLUMES.grid,
        positions=PLUMES.positions,
        travel_times=Stacked(list(PLUMES.travel_times)),
    )
    assert fb.find_emissions(lazy, plain_series([PUFF])).total_mass == pytest.approx(
        found.total_mass
    )
    bounded = fb.find_emissions(lazy, plain_series([PUFF]), bounds={"x": (30, 50)})
    assert bounded.sources[0].location["x"] >= 30


def test_exact_hours_are_found_exactly():
    case = continent(0)
    matrix = case.plumes[..., 0]
    found = fb.find_emissions(matrix, matrix @ case.truth, model_error=False)
    np.testing.assert_allclose(found.rates["source 1"], case.truth, rtol=0.01)
    assert found.period is None
    assert found.total_mass == pytest.approx(found.rates.to_numpy().sum())


@pytest.mark.parametrize("seed", range(4))
def test_hours_that_are_hardly_seen_collect_no_mass(seed):
    case = continent(seed)
    matrix = case.plumes[..., 0].copy()
    matrix[:, :40] = (
        1e-6 * matrix.mean() * np.random.default_rng(seed).random((len(matrix), 40)) ** 20
    )
    found = fb.find_emissions(matrix, case.readings)
    assert not found.rates.iloc[:40].to_numpy().any()
    assert not found.watched.iloc[:40].to_numpy().any()
    assert noted(found, "no all-clear")
    assert 50 < found.total_mass < 200


@pytest.mark.parametrize("lazy", [False, True])
def test_hours_of_release_on_a_grid(lazy):
    x, y = np.meshgrid([-300.0, -150, 0], [-300.0, 0, 300])
    case = continent(3, places=(x + 1j * y).ravel(), error=0.3, stations=30)
    values = case.plumes.reshape(-1, 120, 3, 3)
    coords = {"y": y[:, 0], "x": x[0]}
    plumes = fb.Plumes(Stacked(list(values)) if lazy else values, components=120, coords=coords)
    found = fb.find_emissions(plumes, case.readings)
    assert found.sources[0].index[0] == case.place // 3  # along the wind, later is like nearer
    assert holds(found.total_interval, 100)


def test_times_of_release_may_run_backwards_but_not_in_disorder():
    case = continent(0)
    names = pd.date_range("2024-01-01", periods=120, freq="h").astype(str)
    frame = pd.DataFrame(case.plumes[..., 0], columns=names)
    readings = frame.to_numpy() @ case.truth
    hours = np.flatnonzero(case.truth)
    (release,) = fb.find_emissions(frame.iloc[:, ::-1], readings).releases
    assert (release.start, release.end) == (names[hours[0]], names[hours[-1]])
    with pytest.raises(InputError, match="out of order"):
        fb.find_emissions(frame.iloc[:, [0, 2, 1]], readings)


@pytest.mark.parametrize("name", ["matrix_era40", "matrix_era_interim"])
def test_etex(name):
    data = np.load(data_file("etex_1", "etex_1.npz"))
    found = fb.find_emissions(data[name], data["readings"])
    assert found.total_mass == pytest.approx(340, rel=0.25)
    assert holds(found.total_interval, 340)
    assert np.abs(found.rates["source 1"].to_numpy() - data["truth"]).sum() < 0.7 * 340  # LS-APC's


def test_bad_input():
    series = plain_series([PUFF])
    steady = fb.Plumes(PLUMES.values, sensors=PLUMES.sensors, grid=PLUMES.grid)
    for plumes, readings, words in [
        (steady, series, "no travel times"),
        (PLUMES, series.iloc[[0, 2, 1, 3]], "out of order: 10.0 follows 20.0"),
        (PLUMES, series.iloc[[0, 1, 1, 2]], "out of order"),
        (PLUMES, series.iloc[:1], "one time only"),
        (PLUMES, series.rename(columns={"A": "Z"}), "no plume for"),
        (PLUMES, np.ones(8), "take a series"),
        (PLUMES, None, "give plumes and readings"),
        (np.ones((40, 3)), series, "one reading a plume"),
        (np.zeros((4, 3)), np.ones(4), "see none"),
    ]:
        with pytest.raises(InputError, match=words):
            fb.find_emissions(plumes, readings)
    with pytest.raises(InputError, match="source_diameter"):
        fb.find_emissions(PLUMES, series, source_diameter=5)
