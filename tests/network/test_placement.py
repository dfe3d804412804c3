import json

import numpy as np
import pytest

import fastbilevel as fb
from fastbilevel.cli import main
from fastbilevel.network import best_cover
from tests.support.covers import KINDS, best_by_enumeration, cover_of, greedy_cover, small_problem

SEEN = {"threshold": 0.5, "rate": 1.0}
X, Y = np.arange(0.5, 12), np.arange(0.5, 8)
SITES = {f"P{x}_{y}": (x, y, 1.0) for x in (0, 4, 8, 12) for y in (1, 4, 7)}


def wedges(towards):
    """Plumes on a plan, for a wind that blows towards this angle."""
    places = np.array([*SITES.values()])
    offsets = (places[:, :2] @ [1, 1j])[:, None, None] - (X + 1j * Y[:, None])
    values = np.exp(-((np.angle(offsets / np.exp(1j * towards)) / 0.4) ** 2)) / np.abs(offsets)
    values[:, 3, 5] = np.nan
    return fb.Plumes(values, sensors=SITES, positions=places, coords={"y": Y, "x": X})


def share_by_coverage(plumes, plan, threshold, **options):
    limits = dict.fromkeys(plan.sensors, threshold)
    least = fb.coverage(plumes, limits, detections=plan.detections, **options)
    return np.mean(least[~np.isnan(least)] <= plan.rate)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(("count", "detections", "fixed"), [(4, 1, ()), (5, 3, ()), (6, 3, (7, 2))])
def test_the_cover_is_the_best_that_enumeration_finds(kind, count, detections, fixed):
    for seed in range(2):
        plumes = small_problem(kind, seed, candidates=14, cells=300)
        plan = fb.place_sensors(plumes, count, detections=detections, fixed=fixed, **SEEN)
        chosen = [int(name) for name in plan.sensors]
        assert (len(set(chosen)), tuple(chosen[: len(fixed)])) == (count, fixed)
        steps = [cover_of(plumes, chosen[: k + 1], detections) for k in range(count)]
        np.testing.assert_allclose([*plan.cumulative, plan.covered], [*steps, steps[-1]])
        assert plan.coverable == pytest.approx(cover_of(plumes, range(14), detections))
        assert plan.covered >= 0.98 * best_by_enumeration(plumes, count, detections, fixed)


def test_three_detections_where_greedy_choice_covers_nothing():
    seen = np.zeros((70, 100))
    seen[range(10), range(10)] = seen[[11, 40, 69], 99] = 1
    plumes = fb.Plumes(seen, volumes=np.r_[np.full(10, 5.0), np.ones(90)])
    assert greedy_cover(plumes, 3, 3) == 0
    assert set(fb.place_sensors(plumes, 3, detections=3, **SEEN).sensors) == {"11", "40", "69"}


def test_a_search_on_a_sample_of_the_cells_still_reports_the_exact_cover(monkeypatch):
    monkeypatch.setattr(best_cover, "_TABLE_VALUES", 1)
    monkeypatch.setattr(best_cover, "_LEAPS", (10, 10))
    plumes = small_problem("random", 0, candidates=22, cells=30_000)
    plan = fb.place_sensors(plumes, 3, detections=2, **SEEN)
    assert plan.covered == pytest.approx(cover_of(plumes, map(int, plan.sensors), 2))
    assert plan.covered >= 0.98 * best_by_enumeration(plumes, 3, 2)


@pytest.mark.parametrize("options", [{}, {"bounds": {"x": (2, 9)}}, {"mask": Y[:, None] < X}])
def test_the_plan_agrees_with_coverage(options):
    plan = fb.place_sensors(wedges(0), 4, threshold=0.1, rate=2, detections=2, **options)
    assert 0 < plan.covered == pytest.approx(share_by_coverage(wedges(0), plan, 0.1, **options))
    (seen_by,) = plan.seen_by
    assert np.mean(seen_by[~np.isnan(seen_by)] >= 2) == pytest.approx(plan.covered)
    assert plan.positions.tolist() == [list(SITES[name]) for name in plan.sensors]


def test_limits_give_their_units_to_the_rate_and_pick_the_candidates():
    plumes, names = wedges(0), ["P12_1", "P8_4", "P12_7"]
    plumes.units = "s cm-3"
    limits = fb.Readings([0] * 3, sensors=names, thresholds=[1e5] * 3, units="g/m3")
    plan = fb.place_sensors([plumes, plumes], 2, threshold=limits, rate=2)
    same = fb.place_sensors(plumes, 2, threshold=dict.fromkeys(names, 0.1), rate=2)
    assert (plan.sensors, plan.covered) == (same.sensors, pytest.approx(same.covered))
    assert set(plan.sensors) < set(names)


def several_winds(form):
    west, east = wedges(0), wedges(np.pi)
    if form == "axis":
        values, coords = (
            np.stack([west.values, east.values], 1),
            {"wind_from": [270, 90], **west.coords},
        )
        return fb.Plumes(values, sensors=SITES, positions=west.positions, coords=coords), [1, 4]
    east = fb.Plumes(east.values[::-1], sensors=east.sensors[::-1], grid=east.grid)
    return ([west, east], [1, 4]) if form == "list" else ({270: west, 90: east}, {90: 8, 270: 2})


@pytest.mark.parametrize("form", ["list", "mapping", "axis"])
def test_winds_count_by_their_frequencies(form):
    winds, frequencies = several_winds(form)
    plan = fb.place_sensors(winds, 2, threshold=0.1, rate=2, frequencies=frequencies)
    shares = [share_by_coverage(wedges(angle), plan, 0.1) for angle in (0, np.pi)]
    assert plan.covered == pytest.approx(0.2 * shares[0] + 0.8 * shares[1])
    assert plan.positions[0, 0] == 0  # downwind of the site, in the commoner wind
    image = fb.plot(plan).axes[0].collections[0].get_array()
    assert image.mean() == pytest.approx(plan.covered)


def test_notes_say_when_sensors_are_idle():
    assert "nothing is covered" in str(fb.place_sensors(wedges(0), 2, threshold=1e9, rate=1))
    assert "the first 1 of" in fb.place_sensors(np.ones((3, 5)), 2, **SEEN).notes[0]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"count": 13}, "count must be from 1 to 12"),
        ({"count": 2.5}, "count must be"),
        ({"detections": 3}, "count must be from 3"),
        ({"fixed": ["P0_1", "P0_4", "P0_7"]}, "count must be from 3"),
        ({"fixed": "Q"}, "fixed names Q"),
        ({"rate": 0}, "rate must be"),
        ({"threshold": -1}, "detection limit"),
        ({"frequencies": [1, 2]}, "one number per wind"),
        ({"bounds": {"x": (5.4, 5.6), "y": (3.4, 3.6)}}, "nothing to cover"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(fb.InputError, match=message):
        fb.place_sensors(wedges(0), **{"count": 2, **SEEN, **options})


def test_the_command_prints_and_draws_the_plan(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    winds = [wedges(0), wedges(2)]
    for name, plumes in zip(("a.npz", "b.npz"), winds, strict=True):
        fb.save_plumes(plumes, name)
    flags = "--count 3 --threshold 0.1 --rate 2 --fixed P4_4 --frequencies 3,1 --json --plot p.png"
    assert main(["place", "a.npz", "b.npz", *flags.split()]) == 0
    plan = fb.place_sensors(winds, 3, threshold=0.1, rate=2, fixed="P4_4", frequencies=[3, 1])
    assert json.loads(capsys.readouterr().out) == plan.to_dict()
    assert (tmp_path / "p.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize("shape", [(6,), (3, 4), (2, 3, 4)])
def test_plumes_without_coordinates_can_be_drawn(shape):
    plan = fb.place_sensors(np.random.default_rng(0).random((4, *shape)), 2, **SEEN)
    np.testing.assert_array_equal(fb.plot(plan).axes[1].lines[0].get_ydata(), plan.cumulative)
