"""Units, places, turbulence and bad input, and the real data sets."""

import math
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import fastbilevel as fb
from tests.support.datasets import data_file
from tests.support.surveys import PPM, SOURCE, simulate

NAMES = [f"S{k}" for k in range(8)]


@pytest.fixture(scope="module")
def series():
    return simulate(hours=8, swing=200, seed=3)


@pytest.fixture(scope="module")
def survey(series):
    return read(series)


def read(series, **options):
    return fb.read_survey(*series.tables, **{"gas": "CH4", "period": "5min"} | options)


def with_weather(series, **columns):
    return replace(series, weather=series.weather.assign(**columns))


@pytest.mark.parametrize(
    ("units", "factor", "gas"),
    [
        (None, 1000, "methane"),
        ("umol/mol", 1, 16.043),
        ("%", 1e-4, "ch4"),
        ("mg/m3", 1000 * PPM, None),
        ("mg/kg", 16.043 / 28.97, None),
        ("mmol/m3", 1000 * PPM / 16.043, "CH4"),
    ],
)
def test_any_unit_gives_the_same_mass(series, survey, units, factor, gas):
    table = series.readings.copy()
    table[NAMES] *= factor
    other = read(replace(series, readings=table), units=units, gas=gas)
    np.testing.assert_allclose(other.readings.values, survey.readings.values, atol=1e-9)


def test_the_air_sets_the_mass_of_a_mixing_ratio(series, survey):
    expected = survey.readings.values * 84_500 / 101_325 * 288.15 / 300
    given = read(series, pressure=84_500, temperature=300)
    measured = read(with_weather(series, pressure=845.0, temperature=26.85))
    for other in (given, measured):
        np.testing.assert_allclose(other.readings.values, expected)
    assert "pressure: 101325 Pa, assumed, as in standard air at sea level" in survey.notes


def test_a_sum_along_a_beam_is_divided_by_its_length():
    beams = {name: [(0, 10 * k, 2), (40, 10 * k + 30, 2)] for k, name in enumerate(NAMES)}
    series = simulate(hours=2, rate=0)
    table = series.readings.copy()
    table[NAMES] *= 50
    plain = read(replace(series, sensors=beams))
    summed = read(replace(series, readings=table, sensors=beams), units="ppm-m")
    np.testing.assert_allclose(summed.readings.values, plain.readings.values, atol=1e-12)


def test_a_long_file_with_its_own_positions_is_enough(series, survey, tmp_path):
    long = series.readings.melt("time", var_name="sensor", value_name="CH4 (ppm)")
    long.merge(series.sensors).to_csv(tmp_path / "readings.csv", index=False)
    other = fb.read_survey(
        tmp_path / "readings.csv", weather=series.weather, gas="CH4", period="5min"
    )
    assert other.readings.sensors == survey.readings.sensors
    np.testing.assert_allclose(other.readings.values, survey.readings.values, atol=1e-12)


@pytest.mark.parametrize("longitude", [-105.0, 179.9999])
def test_latitudes_and_longitudes_become_metres_and_back(series, survey, longitude):
    # On WGS 84 at 45 degrees north, a degree is 78,847 m east and 111,132 m north.
    lon = (longitude + series.sensors["x"] / 78_847 + 180) % 360 - 180
    lat = 45 + series.sensors["y"] / 111_132
    sensors = pd.DataFrame({"name": NAMES, "latitude": lat, "longitude": lon, "height": 2.0})
    placed = read(replace(series, sensors=sensors))
    layout, place = placed.layout, placed.plumes(x=60, y=[-1, 0]).grid.location((0, 1, 0))
    assert [place["longitude"], place["latitude"]] == pytest.approx([lon[0], lat[0]], abs=1e-6)
    np.testing.assert_allclose(layout.starts, survey.layout.starts, atol=0.01)
    np.testing.assert_allclose(layout.origin.to_degrees(*layout.starts.T[:2]), [lon, lat], 0, 1e-9)


def test_with_only_a_wind_the_air_is_neutral_and_its_profile_logarithmic(series):
    survey = read(series, wind_height=10, roughness=0.1)
    weather = survey.weather
    assert np.isinf(weather["obukhov_length"]).all()
    expected = 0.4 * weather["wind_speed"] / math.log(100)
    np.testing.assert_allclose(weather["friction_velocity"], expected)
    assert weather["sigma_theta"].min() > 0.9 * math.degrees(1.92 * 0.4 / math.log(100))
    assert "stability: taken as neutral" in str(survey)


def test_measured_turbulence_is_used_and_its_gaps_are_estimated(series):
    speed = series.weather["wind_speed"]
    friction = (0.4 * speed / math.log(2 / 0.01)).mask(speed.index < 10)
    survey = read(with_weather(series, ustar=friction, L=-400.0), period="1min")
    assert survey.weather["roughness"].iloc[0] == pytest.approx(0.01)
    np.testing.assert_allclose(survey.weather["obukhov_length"], -400, rtol=0.13)
    np.testing.assert_allclose(survey.weather["friction_velocity"][12:], friction[12:])
    assert "as measured (472 periods), else estimated from the wind profile" in str(survey)


@pytest.mark.parametrize(("letter", "length"), [("B", -12.3), ("f", 11.1), ("D", math.inf)])
def test_a_stated_class_gives_golders_length(series, letter, length):
    survey = read(with_weather(series, stability=letter))
    np.testing.assert_allclose(survey.weather["obukhov_length"], length, rtol=0.13)


def test_sigma_phi_alone_spreads_a_gaussian_plume(series):
    survey = read(with_weather(series, sigma_phi=6.0))
    np.testing.assert_allclose(survey.weather["sigma_phi"], 6)
    assert "plumes: Gaussian" in str(survey)


@pytest.mark.parametrize("told_by", ["the sun", "the local time", "the daily cycle"])
def test_days_are_unstable_and_nights_stable(told_by):
    series = simulate(hours=72, rate=0, count=2)
    hour, options = np.arange(72 * 60) / 60, {}
    series = with_weather(series, wind_speed=2 + 0.7 * np.cos((hour - 20) * np.pi / 12))
    noon = 18
    if told_by == "the sun":
        series.sensors = pd.DataFrame(
            {"name": ["S0", "S1"], "lat": [40, 40.001], "lon": -90, "z": 2}
        )
        options = {"timezone": "UTC"}
    elif told_by == "the local time":
        options, noon = {"timezone": "-06:00"}, 12
    survey = read(series, **options)
    inverse = 1 / survey.weather["obukhov_length"]
    assert (inverse[survey.starts.hour == noon] < -0.03).all()
    assert (inverse[survey.starts.hour == noon - 12] > 0.025).all()
    assert told_by in str(survey)


def test_plumes_are_those_of_each_periods_weather(survey):
    cells = {"x": np.arange(-20.0, 30, 7), "y": np.arange(-30.0, 10, 9), "z": [0.5, 3]}
    weather = survey.weather.iloc[survey.period_index]
    names = ("friction_velocity", "obukhov_length", "roughness", "sigma_theta")
    expected = fb.surface_layer_plumes(
        survey.readings,
        wind_from=weather[["wind_from"]].to_numpy(),
        **{name: weather[name].to_numpy() for name in names},
        **cells,
    )
    plumes = survey.plumes(**cells)
    assert plumes.sensors == survey.readings.sensors
    assert not isinstance(plumes.values, np.ndarray)
    np.testing.assert_allclose(np.asarray(plumes.values), expected.values, rtol=1e-4)
    box = np.s_[5:40, 1, 2:4, ::2]
    np.testing.assert_allclose(plumes.values[box], expected.values[box], rtol=1e-4)


@pytest.mark.filterwarnings("ignore::fastbilevel.errors.InputWarning")
def test_the_plumes_serve_a_search_and_a_file(survey, tmp_path):
    plumes = survey.plumes()
    assert plumes.grid.shape == (1, 203, 203)
    plumes = survey.plumes(x=np.arange(-40, 40, 2), y=np.arange(-40, 40, 2))
    best = fb.reconstruct(plumes, survey.readings)
    assert math.dist([best.location[axis] for axis in "xy"], SOURCE[:2]) < 8
    assert best.rate_units == "g/s"
    assert 0.15 < best.rate < 0.6
    fb.save_plumes(plumes, tmp_path / "plumes.npz")
    assert (
        fb.reconstruct(fb.open_plumes(tmp_path / "plumes.npz"), survey.readings).index == best.index
    )


def test_a_reversed_wind_is_questioned(series):
    towards = (series.weather["wind_from"] + 180) % 360
    with pytest.warns(fb.InputWarning, match='"towards" rather than "from"'):
        assert "wind_to" in str(read(with_weather(series, wind_from=towards)))
    weather = series.weather.drop(columns="wind_from").assign(wind_to=towards)
    assert "reversed" not in str(read(replace(series, weather=weather)))


def test_a_grid_that_lies_downwind_is_questioned():
    survey = read(simulate(hours=8, swing=15, seed=3))
    survey.plumes(x=[-20, 20], y=[-20, 20])
    with pytest.warns(fb.InputWarning, match='no searched cell is upwind.*"towards"'):
        survey.plumes(x=[150, 200], y=[-50, 50])


def changed(table, **columns):
    return lambda series: replace(series, **{table: getattr(series, table).assign(**columns)})


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (changed("weather", time=lambda t: t["time"] + pd.Timedelta(days=9)), "do not overlap"),
        (changed("weather", time=lambda t: t["time"].dt.strftime("%H:%M")), "no dates"),
        (changed("weather", wind_from=lambda t: np.radians(t["wind_from"])), "radians"),
        (changed("weather", sigma_theta=0.17), "radians"),
        (changed("weather", wind_speed=0.2), "no period is of use.*calm"),
        (changed("weather", wind_speed=np.nan), "both a wind direction and a speed"),
        (changed("sensors", sensor=[*NAMES[:7], "X"]), "no position for S7"),
        (changed("sensors", x=lambda t: t["x"].mask(t.index == 2)), "no position for S2"),
        (changed("sensors", z=1500), "not above the sea"),
        (changed("sensors", x=lambda t: t["x"] * 1000), "120 km apart"),
        (changed("readings", **dict.fromkeys(NAMES, 37.0)), "unit of the readings.*cannot be told"),
        ({"gas": "kryptonite"}, "not known: give its molar mass"),
        ({"gas": None, "units": "ppm"}, "need the gas"),
        ({"units": "mV"}, "no mixing ratio"),
        ({"period": 5}, "length of time"),
        ({"period": "5"}, "length of time"),
        ({"period": "10s"}, "shorter than the 1 min"),
        ({"pressure": 845}, "in Pa"),
        ({"temperature": 15}, "in K"),
        ({"roughness": 1.0}, "well above the roughness"),
        ({"timezone": "Mars/Olympus"}, "time zone"),
    ],
)
def test_bad_input_gets_one_line(series, change, message):
    series, options = (change(series), {}) if callable(change) else (series, change)
    with pytest.raises(fb.InputError, match=message) as caught:
        read(series, **options)
    assert "\n" not in str(caught.value)


def test_doubtful_input_is_warned_of(series):
    with pytest.warns(fb.InputWarning, match="no height z: 2 m"):
        read(replace(series, sensors=series.sensors.drop(columns="z")))
    with pytest.warns(fb.InputWarning, match="is the unit right"):
        read(series, units="%")


@pytest.mark.parametrize("minutes", [1, 5, 12])
def test_a_record_of_a_few_periods_is_warned_of(series, minutes):
    with pytest.warns(fb.InputWarning) as caught:
        readings = read(replace(series, readings=series.readings[:minutes])).readings
    assert "too few to be sure" in str(caught[0].message)
    assert np.isfinite([readings.values, readings.thresholds]).all()


def test_the_picture_has_a_panel_per_sensor_and_two_of_the_wind(survey, tmp_path):
    figure = fb.plot(survey, path=tmp_path / "survey.png")
    assert [panel.get_ylabel() for panel in figure.axes] == [*NAMES, "wind from", "wind (m/s)"]
    lines = {line.get_label(): line.get_ydata() for line in figure.axes[3].lines}
    np.testing.assert_array_equal(lines["background"], survey.record.background.level[:, 3])
    detected = survey.readings.values > survey.readings.thresholds
    assert len(lines["detection"]) == detected[survey.sensor_index == 3].sum()


@pytest.mark.parametrize(
    ("name", "sensors", "minutes", "backgrounds"),
    [
        ("metec_2022", 8, 3, (1.7, 2.4)),
        ("ginninderra_2015", 25, 5, (1.25, 1.95)),
        ("simulated_beams", 7, 2, (1.95, 2.2)),
    ],
)
def test_the_data_sets_load_as_they_are(name, sensors, minutes, backgrounds):
    tables = [data_file(name, f"{table}.csv") for table in ("readings", "weather", "sensors")]
    survey = fb.read_survey(*tables, gas="CH4")
    assert (len(survey.sensors), survey.period) == (sensors, pd.Timedelta(minutes=minutes))
    levels = np.median(survey.record.background.level, axis=0)
    assert backgrounds[0] < levels.min() < levels.max() < backgrounds[1]
    weather = pd.read_csv(tables[1]).eval("wind_from = (wind_from + 180) % 360")
    with pytest.warns(fb.InputWarning, match="towards"):
        fb.read_survey(tables[0], weather, tables[2], gas="CH4")


def test_each_table_takes_its_own_options(series, survey):
    weather = series.weather.rename(columns={"wind_speed": "F"})
    weather = weather.assign(F=3.6 * weather["F"], time=weather["time"] + pd.Timedelta("1min"))
    sensors = series.sensors.assign(z=2 / 0.3048)
    other = read(
        replace(series, weather=weather, sensors=sensors),
        weather_options={
            "columns": {"wind_speed": "F"},
            "units": {"wind_speed": "km/h"},
            "stamps": "end",
        },
        sensor_options={"units": {"z": "ft"}},
    )
    np.testing.assert_allclose(other.weather, survey.weather, rtol=1e-6)
    np.testing.assert_allclose(other.layout.starts, survey.layout.starts, atol=1e-9)


def test_a_dry_mole_fraction_weighs_as_the_dry_air_does(series):
    def readings(heading):
        table = series.readings[["time"]].assign(**{heading: series.readings["S0"], "H2O (%)": 3.0})
        return read(replace(series, readings=table, sensors={"A": (60, 0, 2)})).readings.values

    np.testing.assert_allclose(readings("CH4_dry (ppm)"), 0.97 * readings("CH4_wet (ppm)"))
