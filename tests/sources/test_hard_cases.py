"""Sources that are hard to tell from a background or a rival, under plumes that are not ours."""

import math
import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import fastbilevel as fb
from tests.support import added_leaks, fans
from tests.support.added_leaks import SITES
from tests.support.surveys import SOURCE, START, simulate, wander

SEARCHES = pytest.mark.parametrize("search", [fb.find_sources, fb.find_emissions])


def metres_off(source, place):
    return math.dist((source.location["x"], source.location["y"]), place[:2])


def holds(interval, value):
    return interval[0] <= value <= interval[1]


def ring(hours, seed=0, wind_from=None):
    """Clean air by day, under a wind that goes once round unless its direction is given."""
    record = added_leaks.ring(hours, seed)
    minutes = np.arange(len(record.weather))
    wind_from = 360 * minutes / len(minutes) if wind_from is None else wind_from
    wind_from = wind_from + wander(np.random.default_rng(seed), len(minutes), 8.0, 3)
    times = START + pd.to_timedelta(minutes + 8 * 60, "min")
    weather = record.weather.assign(time=times, wind_from=wind_from % 360)
    readings = record.readings.assign(time=times)
    return replace(record, readings=readings, weather=weather, options={"period": "5min"})


def hours(start, end):
    return tuple(START + pd.Timedelta(hours=8 + hour) for hour in (start, end))


@pytest.mark.parametrize(("count", "seeds", "misses"), [(1, 2, 0), (2, 5, 2)])
def test_a_fan_of_beams_with_no_clean_air_gives_its_sources(count, seeds, misses):
    gaps = []
    for seed in range(seeds):
        tables, truth = fans.fan(count, seed)
        found = fb.find_sources(fb.read_survey(*tables, gas="CH4"))
        assert holds(found.total_interval, truth[:, 2].sum())
        gap = max(min(metres_off(source, place) for source in found.sources) for place in truth)
        factor = found.total_rate / truth[:, 2].sum()
        gaps.append(gap if len(found.sources) == count and 1 / 1.5 < factor < 1.5 else math.inf)
    assert max(gaps) < 12, gaps
    assert sum(gap > 8 for gap in gaps) <= misses, gaps


def one_sensor_in_the_plume(**options):
    record = ring(0.25, wind_from=270)
    record = replace(record, readings=record.readings[["time", "S0"]], sensors=record.sensors[:1])
    return replace(record.with_leak((0, 0, 2), 0.3), options=options).survey()


@SEARCHES
def test_one_sensor_in_the_plume_for_a_quarter_of_an_hour_gives_the_rate(search):
    (source,) = search(one_sensor_in_the_plume(), sites={"vent": (0, 0, 2)}).sources
    assert 0.15 < source.rate < 0.6
    assert holds(source.rate_interval, 0.3)


def test_one_sensor_in_the_plume_gives_no_all_clear_without_a_site():
    (source,) = fb.find_sources(one_sensor_in_the_plume()).sources
    assert source.region.contains(x=0, y=0)


@SEARCHES
def test_a_given_background_is_believed(search):
    """The gas is so steady that it could pass for a background, and its rate follows the excess."""
    record = ring(1, wind_from=270)
    rng = np.random.default_rng(0)
    record = replace(
        record,
        readings=record.readings[["time"]].assign(S0=rng.normal(6, 0.05, 60)),
        weather=record.weather.assign(
            wind_from=rng.normal(270, 2, 60), wind_speed=rng.normal(3, 0.05, 60)
        ),
        sensors=record.sensors[:1],
    )
    rates = []
    for background in (2, 4):
        survey = replace(record, options={"background": background, "units": "ppm"}).survey()
        (source,) = search(survey, sites={"vent": (0, 0, 2)}).sources
        rates.append(source.rate)
    assert rates[0] / rates[1] == pytest.approx(2, rel=0.15)


@pytest.mark.parametrize("seed", range(2))
def test_a_far_source_gets_an_interval_that_holds_and_a_note(seed):
    record = ring(4, seed, np.linspace(230, 310, 240)).with_leak((-290, 20, 2), 10, seed=seed)
    found = fb.find_sources(record.survey())
    assert holds(found.total_interval, 10)
    assert found.sources[0].region.contains(x=-290, y=20)
    assert "far beyond the sensors" in str(found)


@pytest.fixture(scope="module")
def stacks():
    """Answers for 10 g/s at a height of 12 m."""
    records = (ring(4, seed).with_leak((0, 5, 12), 10, seed=seed) for seed in range(5))
    return [fb.find_sources(record.survey()) for record in records]


def test_a_stack_is_placed_and_gets_a_note(stacks):
    for found in stacks:
        assert found.sources[0].region.contains(x=0, y=5)
        assert "a roof or a stack" in str(found)


def test_the_intervals_of_a_stack_hold(stacks):
    assert sum(holds(found.total_interval, 10) for found in stacks) >= 4
    assert sum(holds(found.sources[0].height_interval, 12) for found in stacks) >= 4


@SEARCHES
def test_a_neighbours_gas_is_from_none_of_the_sites_and_has_a_bearing(search):
    record = ring(6).with_leak((-200, 200, 2), 10)
    found = search(record.survey(), sites=SITES)
    assert found.sources == ()
    assert len(found.elsewhere) == 1
    bearing = re.search(r"none of the sites, but from a bearing of (\d+)", str(found))[1]
    assert float(bearing) == pytest.approx(315, abs=12)


def test_the_intervals_of_the_total_and_of_the_heights_hold():
    record = ring(6).with_leak(SITES["west"], 0.5).with_leak(SITES["pit"], 0.25, seed=1)
    found = fb.find_sources(record.survey())
    for source, name in zip(found.sources, ("west", "pit"), strict=True):
        assert metres_off(source, SITES[name]) < 6
        assert holds(source.height_interval, SITES[name][2])
        assert source.height_interval[1] < 8
    assert holds(found.total_interval, 0.75)
    lows, highs = np.transpose([source.rate_interval for source in found.sources])
    assert (
        0.95 * lows.sum() < found.total_interval[0] < found.total_interval[1] < 1.05 * highs.sum()
    )


@SEARCHES
def test_an_areas_rate_is_its_total(search):
    record = ring(3)
    for k, (x, y) in enumerate(np.ndindex(5, 4)):
        record = record.with_leak((8 * x - 26, 8 * y - 7, 0), 1 / 20, seed=k)
    sites = {"lagoon": [(-30, -11), (10, -11), (10, 21), (-30, 21)], "east": SITES["east"]}
    found = search(record.survey(), sites=sites)
    assert [source.site for source in (*found.sources, *found.elsewhere)] == ["lagoon"]
    assert 1 / 1.5 < found.sources[0].rate < 1.5


@pytest.mark.parametrize("on", [None, (2, 6)], ids=["steady", "in time"])
def test_a_survey_with_flows_gives_its_source(on):
    simulated = simulate(8, on=on, swing=200, seed=3)
    places = {row.sensor: (row.x, row.y, row.z) for row in simulated.sensors.itertuples()}
    cells = {"x": np.arange(-48, 49, 4), "y": np.arange(-48, 49, 4), "z": 1}
    weather = {"wind_speed": 3, "stability": "C", **cells}
    flows = {d: (fb.gaussian_plumes(places, wind_from=d, **weather), 3) for d in range(0, 360, 5)}
    survey = fb.read_survey(*simulated.tables, gas="CH4", flows=flows)
    found = fb.find_emissions(survey) if on else fb.find_sources(survey)
    (source,) = found.sources
    assert metres_off(source, SOURCE) < 9
    assert holds(source.rate_interval, 0.3)
    if on:
        assert holds(found.total_interval, 0.3 * 4 * 3600)
        assert found.rates.iloc[[0, -1], 0].max() < 0.3 / 2


@pytest.mark.parametrize(("rate", "period"), [(1, "1min"), (1, None), (10, "5min")])
@pytest.mark.parametrize("sites", [None, SITES], ids=["anywhere", "sites"])
def test_a_lone_release_of_ten_minutes_is_found(sites, rate, period):
    """One sensor sees it, at 30 times its noise for each g/s, and so cannot tell how far it is."""
    start, end = hours(3, 3 + 1 / 6)
    record = ring(6, wind_from=np.linspace(239, 319, 360))
    record = replace(record, options={"period": period}).with_leak(
        SITES["west"], rate, (start, end)
    )
    (release,) = fb.find_releases(record.survey(), sites)
    assert abs(release.start - start) <= pd.Timedelta("5min")
    assert abs(release.end - end) <= pd.Timedelta("5min")
    assert holds(release.mass_interval, 600 * rate)
    if sites:  # the tank is on the same line
        assert "at west" in str(release)


@pytest.mark.parametrize("sites", [None, SITES], ids=["anywhere", "sites"])
@pytest.mark.parametrize(
    "releases",
    [
        [("west", 1, 4), ("pit", 5, 8)],
        [("west", 1, 6), ("pit", 3, 8)],
        [("west", 1, 3.5), ("west", 5.5, 8)],
    ],
    ids=["in turn", "overlapping", "resumed"],
)
def test_a_timeline_has_each_release(releases, sites):
    record = ring(9, wind_from=2.0 * np.arange(540))
    for k, (name, *span) in enumerate(releases):
        record = record.with_leak(SITES[name], 0.5, hours(*span), seed=k)
    found = fb.find_emissions(record.survey(), sites=sites)
    assert len(found.sources) == len({name for name, *_ in releases})
    for release, (name, *span) in zip(found.releases, releases, strict=True):
        assert metres_off(release.source, SITES[name]) < 8
        for time, due in zip((release.start, release.end), hours(*span), strict=True):
            assert abs(time - due) <= pd.Timedelta("30min")
        assert holds(release.mass_interval, 0.5 * 3600 * (span[1] - span[0]))
    assert holds(found.total_interval, 0.5 * 3600 * sum(end - start for _, start, end in releases))


@SEARCHES
def test_a_leak_that_never_stops_is_found_in_a_wind_that_never_turns(search):
    record = added_leaks.fan(3, steady=True)
    found = search(record.with_leak(record.sites["near"], 0.05).survey(), sites=record.sites)
    assert [source.site for source in found.sources] == ["near"]
    assert holds(found.sources[0].rate_interval, 0.05)
