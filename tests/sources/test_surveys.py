"""`find_sources` and `find_releases` on simulated surveys and on open-terrain plumes."""

import numpy as np
import pandas as pd
import pytest

import fastbilevel as fb
from tests.support.surveys import SOURCE, START, simulate

SITES = {"tank": SOURCE, "well": (-25, 20, 1), "shed": (30, 25, 1)}
HOUR = pd.Timedelta("1h")


def read(simulated):
    return fb.read_survey(*simulated.tables, gas="CH4", period="10min")


@pytest.fixture(scope="module")
def survey():
    return read(simulate(24, on=(6, 14), swing=120, seed=1))


@pytest.fixture(scope="module")
def release(survey):
    return survey.during([(START + 6 * HOUR, START + 14 * HOUR)])


def test_a_release_is_found_though_the_vane_is_off():
    simulated = simulate(8, swing=150, seed=2)
    simulated.weather["wind_from"] = (simulated.weather["wind_from"] - 8) % 360
    found = fb.find_sources(read(simulated))
    (source,) = found.sources
    assert source.region.contains(x=SOURCE[0], y=SOURCE[1])
    assert source.rate_interval[0] < 0.3 < source.rate_interval[1]
    assert (found.rate_units, found.wind_turn) == ("g/s", pytest.approx(8, abs=3))


def test_a_release_that_stops_gets_a_note(survey):
    assert "find_releases" in str(fb.find_sources(survey, sites=SITES, count=1))


def test_clean_air_gives_no_source_even_with_a_spike():
    simulated = simulate(8, rate=0)
    simulated.readings.loc[200:209, "S3"] += 30
    found = fb.find_sources(read(simulated))
    assert found.sources == ()
    assert found.detectable_rate > 0


def test_two_sources_at_once_are_told_apart(survey):
    both = survey.take(slice(None, None, 3))
    truth = np.array([(-20, 15, 1.2), (22, -12, 2.0)])
    clean = both.model.at(truth, turn=4, widen=1.2) @ [0.5, 0.3]
    both.readings.values[:] = clean * np.random.default_rng(0).lognormal(0, 0.3, len(clean))
    found = fb.find_sources(both)
    places = [(source.location["x"], source.location["y"]) for source in found.sources]
    np.testing.assert_allclose(places, truth[:, :2], atol=4)


def test_sites_bounds_ground_and_a_disc(release):
    (source,) = fb.find_sources(release, sites=SITES, source_diameter=2).sources
    assert (source.site, tuple(source.location.values())) == ("tank", SOURCE)
    found = fb.find_sources(release, bounds={"x": (-40, -10), "y": (-20, 20)}, ground=True, count=1)
    assert -40 < found.sources[0].location["x"] < -10
    assert found.sources[0].location["z"] == 0


def test_a_surveys_own_plumes_and_readings_serve_too(release):
    plumes = release.plumes(x=np.arange(-30, 40, 3), y=np.arange(-29, 30, 3))
    (source,) = fb.find_sources(plumes, release.readings, count=1).sources
    assert source.region.contains(x=SOURCE[0], y=SOURCE[1])
    assert plumes.grid.location(source.index) == source.location


@pytest.mark.parametrize("offsets", [None, np.arange(-10, 11, 2)])
def test_open_terrain_plumes_are_turned_to_fit(offsets):
    posts = [
        (r * np.cos(a), r * np.sin(a), 1.5) for r in (60, 120) for a in np.linspace(-0.6, 0.6, 21)
    ]
    weather = {"wind_speed": 4, "stability": "C", "z": 0.5}
    readings = 2 * fb.gaussian_plumes(posts, x=0, y=0, wind_from=276, **weather).values.ravel()
    cells = {"x": np.arange(-30, 31, 2), "y": np.arange(-20, 21, 1)}
    plumes = fb.gaussian_plumes(posts, **cells, wind_from=270, wind_offsets=offsets, **weather)
    found = fb.find_sources(plumes, readings)
    (source,) = found.sources
    assert np.hypot(source.location["x"], source.location["y"]) < 2.5
    assert source.rate == pytest.approx(2, rel=0.1)
    assert source.location.get("wind_offset", found.wind_turn) == pytest.approx(6, abs=0.7)


@pytest.mark.parametrize(("other", "count"), [({"wind_from": 286}, 1), ({"y": 30}, 2)])
def test_many_posts_tell_a_wind_that_shifted_from_a_second_source(other, count):
    angles = np.linspace(-0.7, 0.7, 61)
    posts = [(r * np.cos(a), r * np.sin(a), 1.5) for r in (50, 100, 200) for a in angles]

    def plumes(**changes):
        usual = {"x": 0, "y": 0, "z": 0.5, "wind_from": 270, "wind_speed": 4, "stability": "C"}
        return fb.gaussian_plumes(posts, **usual | changes)

    readings = (plumes().values + 0.5 * plumes(**other).values).ravel()
    readings *= np.random.default_rng(1).lognormal(0, 0.3, len(posts))
    cells = np.arange(-40, 41, 2)
    assert len(fb.find_sources(plumes(x=cells, y=cells), readings).sources) == count


@pytest.mark.parametrize(
    "options", [{"sites": SITES}, {"bounds": {"x": (-40, 40), "y": (-40, 40)}}]
)
def test_the_timeline_finds_the_release_and_its_times(survey, options):
    (found,) = fb.find_releases(survey, **options)
    assert abs(found.start - (START + 6 * HOUR)) <= HOUR
    assert abs(found.end - (START + 14 * HOUR)) <= HOUR
    assert found.sources[0].region.contains(x=SOURCE[0], y=SOURCE[1])


def test_a_timeline_of_clean_air_is_empty_and_one_of_a_steady_leak_is_whole():
    assert fb.find_releases(read(simulate(12, rate=0)), SITES) == []
    (found,) = fb.find_releases(read(simulate(12, swing=150, seed=2)), SITES)
    assert found.end - found.start >= 10 * HOUR


def test_bad_input_is_refused(survey):
    for call, message in [
        (lambda: fb.find_sources(survey, survey.readings), "its own readings"),
        (lambda: fb.find_sources(survey, bounds={"lon": (1, 2)}), "has x, y, z"),
        (lambda: fb.find_sources(survey, bounds={"x": (5, -5)}), "least, greatest"),
        (lambda: fb.find_releases(survey.readings), "takes a survey"),
    ]:
        with pytest.raises(fb.InputError, match=message):
            call()
