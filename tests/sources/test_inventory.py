"""The arithmetic of `Emissions`, on made-up rates and on what the search finds."""

import csv
import json
import pickle
from collections import defaultdict

import numpy as np
import pandas as pd
import pytest

import fastbilevel as fb
from fastbilevel.sources import inventory_tables
from fastbilevel.sources.inventory import Draws
from fastbilevel.sources.timeline import plain_time
from tests.support.added_leaks import SITES, ring

MINUTE = pd.Timedelta("1min")


def made_up(index, period, names=("A", "B")):
    """Random rates, whose draws are 0.5 to 1.5 times as great."""
    rng = np.random.default_rng(0)
    rates = pd.DataFrame(rng.random((len(index), len(names))), index, list(names))
    watched = pd.DataFrame(rng.random(rates.shape) < 0.7, index, list(names))
    drawn = rates.to_numpy().T[:, None] * np.linspace(0.5, 1.5, 21)[:, None]
    seconds = period.total_seconds() if isinstance(period, pd.Timedelta) else period or 1.0
    draws = Draws(drawn.astype(np.float32), seconds, 0.9)
    return fb.Emissions((), rates, watched, period, (), "g/s", "g", (), _draws=draws)


def by_the_minute(emissions, bin_of):
    """The mass and the watched share of each source in each bin, by a plain loop."""
    minutes = defaultdict(list)
    for name in emissions.rates:
        rows = zip(emissions.rates[name].items(), emissions.watched[name], strict=True)
        for (start, rate), watched in rows:
            for k in range(emissions.period // MINUTE):
                minutes[name, bin_of(start + k * MINUTE)].append((60 * rate, watched))
    return {key: (np.sum(rows, 0)[0], np.mean(rows, 0)[1]) for key, rows in minutes.items()}


def day(time):
    return time.normalize()


@pytest.mark.parametrize(
    ("first", "zone", "every", "bin_of"),
    [
        ("2024-05-30 21:03", None, "1D", day),
        ("2024-05-30 21:03", None, "1d", day),
        ("2024-05-30 21:03", None, "6h", lambda time: time.floor("6h")),
        ("2024-05-30 21:03", None, 3600, lambda time: time.floor("h")),
        ("2024-05-30 21:03", None, np.int64(120), lambda time: time.floor("2min")),
        ("2024-05-30 21:03", None, pd.Timedelta("8h"), lambda time: time.floor("8h")),
        ("2024-05-30 21:03", None, "MS", lambda time: day(time).replace(day=1)),
        ("2024-05-30 21:03", None, "ME", lambda time: day(time).replace(day=1)),
        ("2024-06-01 21:03", None, "W", lambda time: day(time) - time.weekday() * 1440 * MINUTE),
        ("2024-03-30 09:00", "Europe/Berlin", "1D", day),
        ("2024-11-02 09:00", "America/Denver", "1D", day),
        ("2024-11-02 09:00", "America/Denver", "1 day", day),
        ("2024-05-30 21:03", "Asia/Kolkata", "1h", lambda time: time.floor("h")),
    ],
)
def test_totals_match_a_loop_though_periods_straddle_the_bins(first, zone, every, bin_of):
    index = pd.date_range(first, periods=260, freq="11min", tz=zone).delete(slice(20, 70))
    emissions = made_up(index, 11 * MINUTE)
    totals = emissions.totals(every)
    expected = by_the_minute(emissions, bin_of)
    assert list(zip(totals.source, totals.start, strict=True)) == list(expected)
    np.testing.assert_allclose(totals[["mass", "watched"]], list(expected.values()), atol=1e-9)
    np.testing.assert_allclose(totals[["low", "high"]], np.outer(totals.mass, [0.55, 1.45]), 1e-5)
    assert totals.mass.sum() == pytest.approx(emissions.total_mass)


def test_totals_by_seconds_and_by_components():
    emissions = made_up(pd.Index(np.arange(-7.5, 30, 5)), 5.0, ["A"])
    rates = emissions.rates["A"].to_numpy()
    totals = emissions.totals(20)
    assert totals.start.tolist() == [-20, 0, 20]
    assert totals.mass[0] == pytest.approx(5 * rates[0] + 2.5 * rates[1])
    pd.testing.assert_frame_equal(totals, emissions.totals("20s"))
    emissions = made_up(pd.Index(list("abcde")), None, ["A"])
    totals = emissions.totals(2)
    assert totals.start.tolist() == ["a", "c", "e"]
    assert totals.mass[1] == pytest.approx(emissions.rates["A"][["c", "d"]].sum())
    for every in ("1D", 1.5):
        with pytest.raises(fb.InputError, match="count of components"):
            emissions.totals(every)


@pytest.mark.parametrize(
    "every", ["soon", "", "0h", "-1D", 0, -5, np.nan, np.inf, True, [1], "1ms"]
)
def test_a_bad_length_is_refused(every):
    emissions = made_up(pd.date_range("2024-06-01", periods=9, freq="h"), 60 * MINUTE)
    with pytest.raises(fb.InputError, match="every"):
        emissions.totals(every)


def test_open_ends_are_null_in_json():
    assert [plain_time(end) for end in (pd.NaT, None, np.inf, -np.inf)] == [None] * 4


@pytest.mark.parametrize(
    "name",
    [
        "4E5",
        "007",
        "1-2",
        "=A1",
        "+1",
        "-x",
        "@a",
        "3/4",
        "MAR1",
        "1 pm",
        "5%",
        "TRUE",
        "\t=1",
        "NA",
    ],
)
def test_a_name_that_looks_like_a_value_stays_text(name, tmp_path):
    plain = ["4W", "tank 2", "T1", 'Süd, "alt"']
    emissions = made_up(pd.Index([-5.0, 0.0]), 5.0, [name, *plain])
    inventory_tables.write_totals(emissions, emissions.totals(), tmp_path / "t.csv", ())
    with (tmp_path / "t.csv").open(encoding="utf-8-sig", newline="") as file:
        rows = list(csv.DictReader(file))
    assert [row["source"] for row in rows] == [f"'{name}", *plain]
    assert {(row["start"], row["fastbilevel_format"]) for row in rows} == {("-5", "1")}


@pytest.fixture(scope="module")
def record():
    return ring(6, seed=0)


@pytest.fixture(scope="module")
def found(record):
    """A leak of 0.5 g/s for four hours, in the second of which the air is calm."""
    times = record.weather.time
    leaking = record.with_leak(SITES["west"], 0.5, (times[60], times[300]))
    weather = record.weather.assign(
        wind_speed=record.weather.wind_speed.mask(times.dt.hour == 2, 0)
    )
    survey = fb.read_survey(leaking.readings, weather, record.sensors, gas="CH4", timezone="+02:00")
    return fb.find_emissions(survey, sites=SITES)


def test_a_calm_is_unwatched_and_filled(found):
    hours = found.totals("1h").query("source == 'west'").set_index("start")
    calm = hours.loc[pd.Timestamp("2024-06-01 02:00+02:00")]
    assert calm.watched == 0
    assert calm.mass > 0.3 * hours.mass.max()
    low, high = found.rate_intervals()
    assert ((low <= found.rates) & (found.rates <= high)).all(axis=None)
    assert found.total_interval[0] < 0.5 * 4 * 3600 < found.total_interval[1]


def test_json_and_pickles_keep_the_answer(found):
    values = json.loads(json.dumps(found.to_dict(), allow_nan=False))
    assert values["starts"][0].endswith("+02:00")
    assert np.sum(values["rates"]) * values["period_seconds"] == pytest.approx(found.total_mass)
    copy = pickle.loads(pickle.dumps(found))
    assert (copy.to_dict(), str(copy)) == (found.to_dict(), str(found))


def test_kilograms_are_the_same_answer(found):
    kg = inventory_tables.in_kilograms(found)
    assert (kg.rate_units, kg.mass_units) == ("kg/h", "kg")
    masses = ["mass", "low", "high"]
    np.testing.assert_allclose(kg.totals("2h")[masses], found.totals("2h")[masses] / 1e3, 1e-5)
    np.testing.assert_allclose(kg.rates, 3.6 * found.rates)
    new, old = kg.releases[0], found.releases[0]
    assert new.mass_interval == pytest.approx(np.divide(old.mass_interval, 1e3))
    assert new.source.rate_interval == pytest.approx(np.multiply(old.source.rate_interval, 3.6))


def test_the_picture_has_a_band_and_shades_the_unwatched_time(found, tmp_path):
    figure = fb.plot(pickle.loads(pickle.dumps(found)), path=tmp_path / "rates.png")
    panel = next(ax for ax in figure.axes if ax.get_title("left").startswith("west"))
    shade, _ = panel.collections
    days = sum(np.ptp(path.vertices[:, 0]) for path in shade.get_paths())
    assert days * 1440 * MINUTE / found.period == pytest.approx((~found.watched["west"]).sum())
    assert np.nanmax(panel.lines[0].get_ydata()) == found.rates["west"].max()
    assert len(fb.plot(list(found.releases), path=tmp_path / "releases.png").axes) == 2


def test_no_source_has_empty_tables_and_a_limit(record, tmp_path):
    nothing = fb.find_emissions(record.survey(), sites=SITES)
    assert (nothing.total_mass, nothing.total_interval, nothing.releases) == (0, (0, 0), ())
    assert nothing.totals("1h").empty
    assert json.loads(json.dumps(nothing.to_dict()))["detectable_rate"] > 0
    inventory_tables.write_totals(nothing, nothing.totals(), tmp_path / "t.csv", ())
    assert "would have been seen" in pd.read_csv(tmp_path / "t.csv").notes[0]
    assert fb.plot(nothing, path=tmp_path / "none.png").get_suptitle() == "no source"


@pytest.mark.parametrize("search", [fb.find_emissions, fb.detection_limit])
@pytest.mark.parametrize(
    ("place", "message"),
    [
        ([(0, 0), (10, 10), (10, 0), (0, 10)], "crosses itself"),
        ([(0, 0), (5, 5), (10, 10)], "has no size"),
        ((400, 0, 1), "watched nothing"),
    ],
)
def test_bad_sites_are_refused(search, place, message, record):
    from_the_west = record.weather.assign(wind_from=270 + np.sin(np.arange(360)))
    survey = fb.read_survey(record.readings, from_the_west, record.sensors, gas="CH4")
    with pytest.raises(fb.InputError, match=message):
        search(survey, sites={"pond": place})
