"""Faulty sensors and restless backgrounds change no answer and make no source. All is simulated."""

import math
import warnings

import numpy as np
import pytest

import fastbilevel as fb
from tests.support.surveys import SOURCE, simulate

NAMES = [f"S{k}" for k in range(8)]
SITES = {"tank": SOURCE, "well": (-25, 20, 1), "shed": (30, 25, 1)}


def read(simulated):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", fb.InputWarning)  # they must come back as notes
        return fb.read_survey(*simulated.tables, gas="CH4", period="10min")


def leak():
    return simulate(6, swing=150, seed=2)


def place(source):
    return source.location["x"], source.location["y"]


@pytest.fixture(scope="module")
def sound():
    (source,) = fb.find_sources(read(leak())).sources
    return source


@pytest.mark.parametrize(
    ("minute", "change", "note"),
    [
        (0, lambda values: 2.0, True),
        (200, lambda values: values.iloc[0], True),
        (120, lambda values: 0.0, True),
        (0, lambda values: values + 0.9, False),
        (200, lambda values: values + 0.6, False),
    ],
    ids=["flat", "frozen", "dead", "offset", "step"],
)
def test_a_faulty_sensor_leaves_the_answer(sound, minute, change, note):
    simulated = leak()
    name = NAMES[np.argsort(simulated.plume.sum(axis=0))[-2]]  # the second most in the plume
    simulated.readings.loc[minute:, name] = change(simulated.readings.loc[minute:, name])
    found = fb.find_sources(read(simulated))
    (source,) = found.sources
    assert source.region.contains(x=SOURCE[0], y=SOURCE[1])
    assert math.dist(place(source), place(sound)) < 6
    assert source.rate == pytest.approx(sound.rate, rel=0.3)
    if note:
        assert f"sensor {name}" in str(found)


def flat(readings, rng):
    readings[["S0", "S3", "S5"]] = 2.0


def step(readings, rng):
    readings.loc[rng.integers(400, 1000) :, rng.choice(NAMES)] += 0.3


def offset(readings, rng):
    readings[rng.choice(NAMES)] += 0.9


def cycle(readings, rng):
    phase = 2 * np.pi * (readings.index / 1440 + rng.random())
    readings[NAMES] += 0.3 * np.outer(np.sin(phase), rng.uniform(0.7, 1.3, 8))


def rounding(readings, rng):
    readings[NAMES] = readings[NAMES].round(1)


def spikes(readings, rng):
    for name in NAMES:
        readings.loc[rng.integers(1440), name] += rng.lognormal(2, 1)


def drift(readings, rng):
    readings[NAMES] += np.outer(readings.index / 1440, rng.normal(0, 0.2, 8))


@pytest.mark.parametrize("fault", [flat, step, offset, cycle, rounding, spikes, drift])
@pytest.mark.filterwarnings("ignore:.*no searched cell is upwind")  # the next test has this
def test_a_day_of_clean_air_has_no_source(fault):
    simulated = simulate(24, rate=0, noise=0.02, drift=0.03)
    fault(simulated.readings, np.random.default_rng(0))
    survey = read(simulated)
    for found in (fb.find_sources(survey), fb.find_emissions(survey, sites=SITES)):
        assert (found.sources, found.elsewhere) == ((), ())
        assert 0 < found.detectable_rate < 0.3
        assert set(survey.record.doubts) <= set(found.notes)


def test_spikes_in_clean_air_raise_no_doubt_of_the_winds_direction():
    simulated = simulate(24, rate=0, noise=0.02, drift=0.03)
    spikes(simulated.readings, np.random.default_rng(0))
    assert fb.find_sources(read(simulated), sites=SITES).sources == ()


def test_a_frozen_vane_is_named_in_the_answer():
    simulated = leak()
    simulated.weather["wind_from"] = 250.0
    for search in (fb.find_sources, fb.find_emissions):
        assert "vane is frozen" in str(search(read(simulated), sites=SITES))


def test_the_same_instants_in_two_zones_give_rates_within_each_others_intervals():
    answers = []
    for zone in ("UTC", "Etc/GMT-8"):
        simulated = leak()
        for table in (simulated.readings, simulated.weather):
            table["time"] = table["time"].dt.tz_localize("UTC").dt.tz_convert(zone)
        answers.append(fb.find_sources(read(simulated)))
    for one, other in (answers, answers[::-1]):
        assert one.total_interval[0] < other.total_rate < one.total_interval[1]
        assert "stability of the air is guessed" in str(one)
