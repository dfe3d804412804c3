"""Files that declare their format. All are made up, after the manner of real ones."""

import datetime as dt

import numpy as np
import pandas as pd
import pytest
from numpy import nan
from numpy.testing import assert_allclose, assert_array_equal

from fastbilevel import InputError, InputWarning, read_readings
from fastbilevel.io.tables.reading_files import read_series
from fastbilevel.io.tables.weather_columns import read_weather
from tests.support.instrument_logs import icartt, icos, lgr, licor, picarro

ICOS = icos(("AAA", 50, 2010, "U"), ("AAA", 50, 2030, "O"), ("AAA", 50, 9, "K"))
PICARRO = picarro((0, 2.0), (0, 2.1), (0, 2.2), (0, 2.3))
LICOR = licor((0, 2060), (4, 2070), (64, 9), (256, "nan"))
LGR = lgr((0, 2.0), (0, 2.2))
NOAA = (
    "# number_of_header_lines: 3\n# comment: flasks\n# data_fields: sample_site_code sample_year "
    "sample_month sample_day sample_hour sample_minute sample_id parameter_formula analysis_value "
    "analysis_flag analysis_year analysis_month\n"
    "AAA 2024 05 01 10 00 1-66 ch4 1900.000 ... 2025 01\n"
    "AAA 2024 05 01 10 00 2-66 ch4 1910.000 .X. 2025 01\n"
    "AAA 2024 05 02 10 00 3-66 ch4 1500.000 N.. 2025 01\n"
)
NOAA_NEWER = (
    "# header_lines : 4\n# dataset_parameter : ch4\n# value:units : nanomol mol-1\n"
    "site_code year month day hour minute second datetime time_decimal value value_unc qcflag\n"
    "AAA 2024 5 1 10 0 0 2024-05-01T10:00:00Z 2024.33 1905.0 1.1 ..P\n"
    "AAA 2024 5 1 11 0 0 2024-05-01T11:00:00Z 2024.33 -999.999 1.1 *..\n"
)
TOWER = (
    "Created:  3 May 24 07:00 GMT\n     -      -   -    -  ch4 ch4 ch4  co2 co2 co2\n"
    "  date   time type port  C stdev N  C stdev N\n"
    "240501 100000 air 9 1950.00 0.500 20 420.10 0.050 20\n"
    "240501 100100 std 2 1700.00 0.500 20 400.00 0.050 20\n"
    "240501 100200 air 9 1960.00 0.500 20 420.10 0.050 20\n"
)
# The text, the column to ask for, the mean, its units, and the clock's hours ahead of UTC.
FORMATS = {
    "ICARTT": (
        icartt([[2000, 420], [2100, 421]], ["CH4, ppbv", "CO2, ppmv"]),
        "CH4",
        2050,
        "ppbv",
        0,
    ),
    "ICOS": (ICOS, "ch4", 2020, "nmol/mol", 0),
    "NOAA": (NOAA, "analysis_value", 1905, "nmol/mol", 0),
    "newer NOAA": (NOAA_NEWER, "value", 1905, "nmol/mol", 0),
    "LI-COR": (LICOR, "CH4", 2065, "ppb", 2),
    "Picarro": (PICARRO, "CH4_dry", 2.15, "ppm", -6),
    "LGR": (LGR, "[CH4]d_ppm", 2.1, "ppm", None),
    "GCWerks": (TOWER, "ch4", 1955, None, None),
}


@pytest.mark.parametrize("name", FORMATS)
@pytest.mark.parametrize("ending", ["\n", "\r\n"])
def test_one_reading_and_one_series(read, name, ending):
    text, column, mean, units, ahead = FORMATS[name]
    text = text.replace("\n", ending)
    readings = read(text, column=column)
    assert (readings.units, readings.thresholds) == (units, None)
    assert_allclose(readings.values, [mean])
    series = read(text, read_series, gas="methane")
    assert (len(series.names), series.units) == (1, units)
    assert series.values.mean() == pytest.approx(mean)
    assert series.times.values[0] == np.datetime64(f"2024-05-{28 if name == 'LGR' else 1:02}T10:00")
    assert series.times.zone == (None if ahead is None else dt.timezone(dt.timedelta(hours=ahead)))


@pytest.mark.parametrize("name", ["ICARTT", "LI-COR", "Picarro", "LGR", "GCWerks"])
def test_several_gases_are_never_several_sensors(read, name):
    with pytest.raises(InputError, match="--column"):
        read(FORMATS[name][0])


@pytest.mark.parametrize("name", FORMATS)
def test_another_gas_is_not_taken_for_the_one_asked_for(read, name):
    with pytest.raises(InputError, match="no SF6"):
        read(FORMATS[name][0], read_series, gas="SF6")


@pytest.mark.parametrize(
    ("name", "splitting"),
    [
        ("ICOS", {"sep": ";", "skiprows": 3}),
        ("Picarro", {"sep": r"\s+"}),
        ("LI-COR", {"sep": "\t", "skiprows": 3}),
        ("LGR", {"skiprows": 1, "nrows": 2}),
    ],
)
def test_the_rules_hold_in_a_dataframe_and_in_its_csv(read, name, splitting):
    text, column, mean, *_ = FORMATS[name]
    frame = read(text, pd.read_csv, **splitting)
    assert_allclose(read_readings(frame, column=column).values, [mean])
    assert_allclose(read(frame.to_csv(index=False), column=column).values, [mean])


@pytest.mark.parametrize(
    ("text", "column"),
    [
        (picarro((1, 2.0), (1, 2.2), (1.5, 9), (2, 6.0), (2, 6.2)), "CH4_dry"),
        (lgr((1, 2.0), (2, 6.0), (1, 2.2), (2, 6.2)), "[CH4]d"),
        (icos(*(("AAA", h, v, "O") for h, v in [(1, 2.0), (2, 6.0), (1, 2.2), (2, 6.2)])), "ch4"),
    ],
)
def test_each_inlet_is_a_sensor(read, text, column):
    readings = read(text, column=column)
    assert readings.sensors == ("1", "2")
    assert_allclose(readings.values, [2.1, 6.1])


@pytest.mark.parametrize("heading", ["station", "Ort"])
def test_logs_of_several_analysers_in_one_frame(read, heading):
    frame = read(PICARRO, pd.read_csv, sep=r"\s+").assign(**{heading: list("NNSS")})
    series = read_series(frame, "CH4", known_sensors=["N", "S"])
    assert (series.names, *series.sensor) == (["N", "S"], 0, 0, 1, 1)


def test_stations_with_several_heights_need_a_choice(read):
    text = icos(("AAA", 10, 1, "O"), ("AAA", 50, 2, "O"), ("BBB", 50, 3, "O"))
    with pytest.raises(InputError, match=r"SamplingHeight = 10, 50.*--where"):
        read(text)
    assert_array_equal(read(text, where={"SamplingHeight": 50}).values, [2, 3])


def test_logs_that_are_joined_or_still_open(read):
    assert_allclose(read(LGR + lgr((0, 2.4)), column="[CH4]d").values, [2.2])
    assert_allclose(read(PICARRO + "\0" * 99, column="CH4_dry").values, [2.15])
    assert_allclose(read(LICOR + licor((0, 2080)), column="CH4").values, [2070])
    with pytest.warns(InputWarning, match="line 5 is cut short"):
        assert_allclose(read(PICARRO[:-200], column="CH4_dry").values, [2.1])


def test_an_instrument_out_of_order_gets_a_warning(read):
    with pytest.warns(InputWarning, match="INST_STATUS = 771"):
        read(PICARRO.replace("963", "771", 1), column="CH4")


def test_open_path_analysers_have_their_own_diagnostics(read):
    text = "DATAH\tSECONDS\tDIAG\tCH4\tRSSI\nDATAU\ts\t\tumol/mol\t%\n"
    text += "DATA\t1714557600\t142\t2\t60\nDATA\t1714557601\t16398\t90\t1\n"
    assert read(text).values == [2]
    text = "DATAH\tSeconds\tDiagnostic Value\tDate\tTime\tCO2 Absorptance\tCO2 (umol/mol)\n"
    text += "DATA\t1714557600\t249\t2024-05-01\t10:00:00:000\t0.1\t420\n"
    text += "DATA\t1714557600\t125\t2024-05-01\t10:00:00:500\t0.1\t900\n"
    assert read(text, read_series).values.tolist() == [420]


@pytest.mark.parametrize("time", ["Start_UTC", "Time_Start", "UTC", "Fractional"])
def test_icartt_scale_factors_gaps_and_times(read, time):
    rows = [[100, 200, -99], [-9999, 400, 3], [300, -1, 5]]
    text = icartt(rows, time=time, scale=[0.1, 1e-3, 1], gap=[-9999, -1, -99])
    readings = read(text)
    assert (readings.sensors, readings.units) == (("A1", "A2", "A3"), "ppbv")
    assert_allclose(readings.values, [20, 0.3, 4])
    for window in [(36060, 36060), ("10:01", "10:01"), ("2024-05-01T12:01+02:00", "10:01")]:
        assert_allclose(read(text, window=window).values, [nan, 0.4, 3])


@pytest.mark.parametrize(
    ("stated", "limits"),
    [
        ("0.5", [0.5, 0.5, nan]),
        ("0.5 ppbv", [0.5, 0.5, nan]),
        ("0.5, N/A, 7", [0.5, nan, nan]),
        ("N/A, 0.5, 2, 7", [0.5, 2, nan]),
        ("50 ppmv for H2O", None),
    ],
)
def test_icartt_samples_below_the_limit(read, stated, limits):
    readings = read(icartt([[-8888, -8888, 3], [10, 20, 3]], scale=10, LLOD_VALUE=stated))
    assert_array_equal(readings.values, [50, 100, 30])
    assert_array_equal(readings.thresholds, limits)


def test_icartt_limits_in_a_variable_of_their_own(read):
    text = icartt(
        [[-88888, 4], [6, 1]], ["A, ppbv", "Floor, ppbv"], LLOD_FLAG=-88888, LLOD_VALUE="Floor"
    )
    readings = read(text)
    assert (readings.sensors, *readings.values, *readings.thresholds) == (("A",), 3, 4)


@pytest.mark.parametrize("separator", [",", ";", "\t", '","'])
def test_icartt_saved_by_a_spreadsheet(read, separator):
    text = icartt([[10, -8888, 30]], scale=0.1, LLOD_VALUE=0.5).replace('"', "")
    quote = '"' * ('"' in separator)
    lines = (quote + line.replace(", ", separator) + quote + "\n" for line in text.splitlines())
    readings = read("".join(lines))
    assert (readings.units, readings.thresholds[1], *readings.values) == ("ppbv", 0.5, 1, 0, 3)


def test_icartt_samples_over_the_range(read):
    text = icartt([[-7777, 2, 3], [10, 2, 3]])
    with pytest.warns(InputWarning, match="1 samples of A1 are over its range"):
        assert_array_equal(read(text).values, [10, 2, 3])
    assert read(text, column="A2").values == [2]


def test_icartt_housekeeping_and_weather(read):
    variables = ["Stop_UTC, seconds", "A, ppbv, Gas, dry", "Tcell, K", "WS, knots", "WD, degrees"]
    text = icartt(
        [[36060, 5, 300, 36, 90]], [*variables, "Gain, none"][:5], scale=[1, 1, 1, 0.1, 1]
    )
    assert read(text).sensors == ("A",)
    assert read(text, read_weather).columns["wind_speed"] == pytest.approx(1.852)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (icartt([[1, 2, 3]]).replace("1001", "2110"), "profiles"),
        (icartt([[1, 2, 3]])[:150], "header of 22 lines is cut short"),
        (icartt([[1, 2, 3]] * 3).replace("22,", "24,", 1), "ends before line 24"),
        (icartt([[1, 2, 3]]).replace("1, 1, 1", "1, 1"), "scale factor"),
        (icartt([]), "no rows"),
        ("Exported\n" + icartt([[1, 2, 3]]), "ICARTT's keywords"),
        (TOWER.replace(" co2\n", "\n"), "two header rows"),
    ],
)
def test_refusals_name_the_cause(read, text, message):
    with pytest.raises(InputError, match=message):
        read(text)


def test_a_plain_table_may_start_like_icartt(read):
    assert read("35, 1001\n36, 1002\n", sensor_column="1", column="2").sensors == ("35", "36")
