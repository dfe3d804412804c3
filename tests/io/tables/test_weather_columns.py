"""Weather as services and loggers export it. The files are made up, after real ones."""

import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy import nan
from numpy.testing import assert_allclose, assert_array_equal

import fastbilevel as fb
from fastbilevel import InputError, InputWarning
from fastbilevel.cli.inspect_command import describe_readings
from fastbilevel.io.tables.weather_columns import read_weather

FILES = Path(__file__).parent / "files"
AIR = {"temperature": 291.15, "pressure": 85_000}


def read_file(name, says=None, **options):
    """The weather, with a warning that `says` so, or else none but of its stamps."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        weather = read_weather(FILES / name, **options)
    said = [str(w.message) for w in caught if "starts or ends" not in str(w.message)]
    assert any(says in text for text in said) if says else not said
    return weather


def minutes(head, *rows, above=""):
    lines = (f"2024-06-18 08:0{k},{row}\n" for k, row in enumerate(rows))
    return f"{above}time,{head}\n{''.join(lines)}"


@pytest.mark.parametrize(
    ("name", "also", "says"),
    [
        ("units_above.csv", "", None),
        ("units_column.csv", "", None),
        ("units_block.csv", "", None),
        ("knmi.txt", "", None),
        ("meteostat.csv", "temperature", "wspd states no unit"),
        ("fluxnet_ta_f.csv", "temperature pressure", None),
        ("fluxnet_ws_f.csv", "pressure", None),
        ("ameriflux.csv", "temperature pressure", None),
        ("toa5_sample.dat", "", None),
        ("two_temperatures.csv", "temperature", "the first is taken"),
        ("temp_fahrenheit.csv", "temperature", "taken to be in degF"),
        ("barometer_dropout.csv", "pressure", "taken as gaps"),
        ("erddap.csv", "", None),
        ("dwd_10min.txt", "", None),
        ("dwd_hourly.txt", "", None),
        ("asos.csv", "temperature", None),
        ("ndbc.txt", "temperature", None),
        ("hobo.csv", "temperature", None),
        ("era5.csv", "temperature pressure", None),
        ("eccc.csv", "temperature pressure", None),
        ("mesowest.csv", "temperature", None),
    ],
)
def test_one_wind_from_many_sources(name, also, says):
    columns = read_file(name, says).columns
    assert np.nanmean(columns["wind_speed"]) == pytest.approx(4, abs=0.02)
    assert np.nanmean(columns["wind_from"]) == pytest.approx(230, abs=0.5)
    for quantity in also.split():
        assert np.nanmean(columns[quantity]) == pytest.approx(AIR[quantity], rel=2e-4)


@pytest.mark.parametrize(
    "name",
    [
        *("eddypro_full_output.csv", "toa5_end.dat", "period_ending.csv", "end_in_title.txt"),
        *("timestamp_middle.csv", "timestamp_end.csv"),
        *("open_meteo.csv", "zone_column.csv", "zone_in_title.csv"),
    ],
)
def test_the_sample_that_starts_at_eleven(name):
    weather = read_file(name)
    at_eleven = weather.times.values == np.datetime64("2024-06-18T11:00")
    assert weather.columns["wind_from"][at_eleven] == [230]


@pytest.mark.parametrize(
    "text",
    [
        minutes("wind_from,wind_speed", "230,18", above="# wind_speed: km/h\n"),
        minutes("wind_from,WS", "230,18", above="Wind speeds are given in kilometres per hour.\n"),
        minutes("wind_from,wind_speed", "230,18", above="# Units: degrees, km/h\n"),
        minutes("wind_from,V1", "230,18", above="# V1 = wind speed [km/h] at 10 m\n").replace(
            "V1", "Spd"
        ),
        minutes("wind_from,wind_speed", "230,18", above="# Speed (converted from m/s) in kph\n"),
        minutes("wind_from,wind_speed", "230,50", above="# wind speed in tenths of m/s\n"),
        minutes("wind_from,wind_speed", "230,5", above="# Wind speed accuracy: 0.1 m/s\n"),
        minutes("wind_from,wind_speed", "230,5", above="# Wind gust speed: knots\n"),
        minutes("wind_from,wind_speed", "230,18", above=",(deg),(km/h)\n"),
        "km/h,deg,Units\nwind_speed,wind_from,time\n18,230,2024-06-18 08:00\n",
        "# Station: north mast\n# Speed: km/h\ntime, wind_from, ws\n2024-06-18 08:00, 230, 18\n",
        minutes("wind_from,wind_speed", "230,18") + "# wind speed in km/h\n",
        minutes("wind_from,wind_speed", "230,18") + "All wind speeds are in km/h\n",
        minutes("wind_from,WS", "230,18", above="# Columns: time, wind_from [deg], WS [km/h]\n"),
        minutes("wind_from,wind_speed", "230,18", above="wind_speed_unit,kmh\n"),
        minutes("wind_from,wind_speed\nISO 8601,degrees_true,km/h", "230,18"),
        minutes("wind_from,wind_speed", "230°,18 km/h"),
        minutes("wind_from,wind_speed,Speed Unit", "230,18,km/h", "230,5,m/s"),
        minutes("wind_from,unit,wind_speed,unit", "230,deg,18,km/h"),
        minutes("wind_from,wind_speed,uom", "230,18,km/h"),
        minutes('wind_from,"Wind speed (avg) (km/h)"', "230,18"),
        minutes("wind_from (tens of degrees),wind_speed [0.1 m/s]", "23,50"),
        minutes("wind_from,wind_speed (cm/s)", "230,500"),
        minutes("wind_from,WS_kmh_Smp,WS_kmh_Avg", "230,40,18"),
        minutes("wind_from,wind_speed,wind_speed_avg_1h", "230,5,9"),
        minutes("eastward_wind (m/s),northward_wind (m/s)", "3.8302222,3.213938"),
    ],
)
def test_a_unit_wherever_it_is_stated(read, text):
    columns = read(text, read_weather).columns
    assert_allclose(columns["wind_speed"], 5)
    assert_allclose(columns["wind_from"], 230)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (minutes("wind_from,Wind Speed", "230,18"), "Wind Speed states no unit"),
        (minutes("wind_from,wind_speed", "230,18", above="# Logged as km/h\n"), "says km/h"),
    ],
)
def test_an_assumed_unit_is_named_and_can_be_given(read, text, message):
    with pytest.warns(InputWarning, match=f"{message}.*weather_options=.*--weather-units"):
        assert read(text, read_weather).columns["wind_speed"] == [18]
    weather = read(text, read_weather, units={"wind_speed": "km/h"})
    assert_allclose(weather.columns["wind_speed"], 5)


@pytest.mark.parametrize(
    "text",
    [
        minutes("wind_from,wind_speed (m/s)", "230,18", above="# Wind speed: km/h\n"),
        minutes("wind_from,wind_speed (m/s)\n,deg,km/h", "230,18"),
        minutes("wind_from,WS_ms,WS_ms_unit", "230,18,km/h"),
        minutes("wind_from,wind_speed\n,deg,km/h", "230,18", above="Units,deg,knots\n"),
    ],
)
def test_two_statements_that_disagree(read, text):
    with pytest.raises(InputError, match=r"says .* but .* says .*--weather-units"):
        read(text, read_weather)
    weather = read(text, read_weather, units={"wind_speed": "km/h"})
    assert_allclose(weather.columns["wind_speed"], 5)


def test_a_lone_ta_f_may_be_filled_or_fahrenheit(read):
    for cell in ("18", "64.4"):
        with pytest.warns(InputWarning, match="TA_F states no unit"):
            weather = read(minutes("wind_from,wind_speed,TA_F", f"230,5,{cell}"), read_weather)
        assert_allclose(weather.columns["temperature"], 291.15)


def test_the_user_overrules_the_file_but_not_in_silence(read):
    with pytest.warns(InputWarning, match="taken as km/h, as given, though its header says m/s"):
        weather = read(minutes("wind_from,ws (m/s)", "230,18"), read_weather, units={"ws": "km/h"})
    assert_allclose(weather.columns["wind_speed"], 5)


def test_the_advice_of_a_refusal_reaches_the_survey():
    tables = [FILES / name for name in ("readings.csv", "booms.txt", "sensors.csv")]
    with pytest.raises(InputError, match=r"weather_options=\{'columns'.*--weather-columns"):
        fb.read_survey(*tables, gas="CH4")
    options = {
        "columns": {"wind_speed": "Spd10mN", "wind_from": "Dir10mS", "temperature": "T2m"},
        "units": {"wind_speed": "m/s", "temperature": "degC"},
        "stamps": "start",
    }
    weather = fb.read_survey(*tables, gas="CH4", weather_options=options).weather
    assert_allclose(weather[["wind_speed", "wind_from", "temperature"]].mean(), [4, 230, 291.15])


@pytest.mark.parametrize(
    ("head", "cells", "columns"),
    [
        ("Tag,Uhr", "18.06.2024,08:00", {"time": ["Tag", "Uhr"]}),
        ("J,M,T,S", "2024,6,18,8", {"time": ["J", "M", "T", "S"]}),
        ("stamp", "2024061808.0", {"time": "stamp"}),
        ("when,H", "20240618,8", {"date": "when", "hour": "H"}),
        ("time,logged", "2020-01-01 00:00,2024-06-18 08:00", {"time": "logged"}),
    ],
)
def test_a_time_under_any_headings(read, head, cells, columns):
    text = f"{head},wind_from,wind_speed\n{cells},230,5\n"
    assert read(text, read_weather, columns=columns).times.values == np.datetime64("2024-06-18T08")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"columns": {"windspeed": "F"}}, "no role 'windspeed'.*wind_speed"),
        ({"columns": {"wind_speed": "F"}}, "no column is called 'F'"),
        ({"units": {"speed": "km/h"}}, "no column is called 'speed'"),
        ({"units": {"wind_speed": "furlongs"}}, "no known unit of speed"),
        ({"units": "km/h"}, "units must map"),
        ({"stamps": "late"}, "stamps must be"),
        ({"timezone": "Mars/Olympus"}, "not known"),
        ({"colums": {}}, "no option 'colums'"),
    ],
)
def test_a_mistaken_option_is_refused(read, options, message):
    with pytest.raises(InputError, match=message):
        read(minutes("wind_from,wind_speed", "230,5"), read_weather, **options)


@pytest.mark.parametrize(
    ("head", "cells"),
    [("pressure", "30"), ("temperature (furlongs)", "9"), ("u* (m/s),ustar (m/s)", "1,2")],
)
def test_an_optional_column_never_refuses_a_file(read, head, cells):
    with pytest.warns(InputWarning, match="--weather-"):
        weather = read(minutes(f"wind_from,wind_speed,{head}", f"230,5,{cells}"), read_weather)
    assert weather.columns["wind_speed"] == [5]


def test_only_the_bad_values_of_an_optional_column_go(read):
    text = minutes("wind_from,wind_speed,temperature (K)", "230,5,ERR", "230,5,290", "230,5,0")
    with pytest.warns(InputWarning, match="gaps"):
        assert_array_equal(read(text, read_weather).columns["temperature"], [nan, 290, nan])


def test_codes_for_gaps_in_an_older_buoy_file(read):
    rows = "2003 06 18 08 999 99.0 9999.0\n2003 06 18 09  99  4.0 1013.0\n"
    columns = read(f"YYYY MM DD hh WD WSPD BAR\n{rows}", read_weather).columns
    assert_array_equal(list(columns.values()), [[nan, 99], [nan, 4], [nan, 101_300]])


def test_a_sonic_s_axes_are_not_taken_for_granted(read):
    text = minutes("U (m/s),V (m/s),W (m/s)", "0,3,0")
    with pytest.warns(InputWarning, match="axes.*wind_west=V"):
        read(text, read_weather)
    gill = read(text, read_weather, columns={"wind_north": "U", "wind_west": "V"})
    assert_allclose(gill.columns["wind_from"], 90)


@pytest.mark.parametrize("heading", ["diag_sonic", "diag_csat", "Sonic diagnostic", "diag"])
def test_a_sonic_s_faulty_rows_are_left_out(read, heading):
    text = minutes(f"wind_from,wind_speed,{heading},diag_irga", "230,3,0,4", "230,30,4,0")
    assert read(text, read_weather).columns["wind_speed"].tolist() == [3]


def test_zeros_for_both_the_direction_and_its_spread_are_a_dead_vane(read):
    text = minutes("wind_from,wind_speed,sigma_theta", "0,3,12", "0,3,0")
    assert_array_equal(read(text, read_weather).columns["wind_from"], [0, nan])


def test_a_format_s_rules_hold_in_a_dataframe():
    frame = pd.read_csv(FILES / "toa5_end.dat", skiprows=[0, 2, 3])
    assert read_weather(frame).times.values[0] == np.datetime64("2024-06-18T08:00")


def test_inspect_prints_what_was_used():
    text = describe_readings(FILES / "toa5_sample.dat")
    for words in ("weather", "CR300 manual", "marks the end", "second: WS_ms_Avg", "not used: REC"):
        assert words in text
