"""The three tables of a survey: series, places and weather."""

import numpy as np
import pandas as pd
import pytest
from numpy import nan
from numpy.testing import assert_allclose, assert_array_equal

from fastbilevel import InputError, InputWarning
from fastbilevel.cli.inspect_command import describe_readings
from fastbilevel.io.tables.places import read_places
from fastbilevel.io.tables.reading_files import read_series
from fastbilevel.io.tables.weather_columns import read_weather
from tests.support.datasets import data_file

# What is assumed of headings that state no unit has its own tests.
assuming = pytest.mark.filterwarnings("ignore:.*(states no unit|point east and north)")
T0, T1 = "2024-05-01 10:00", "2024-05-01 10:01"


def wide(head, first="1,10", second="2,20"):
    return f"time,{head}\n{T0},{first}\n{T1},{second}\n"


def long(head, a="A1", b="B2"):
    return f"time,{head}\n{T0},{a},1\n{T0},{b},10\n{T1},{a},2\n{T1},{b},20\n"


@pytest.mark.parametrize(
    "text",
    [
        wide("A1,B2"),
        wide("CH4_a1 (ppm),b-02 CH4 (ppm)"),
        wide("A1_CH4,A1_CO2,B2_CH4,B2_CO2", "1,400,10,400", "2,400,20,400"),
        wide("A1,B2,wind_from,wind_speed,L,T", "1,10,90,3,-40,15", "2,20,90,3,-40,15"),
        long("sensor,ch4_ppm"),
        long("Messort,Gehalt", "a1", "B 2"),
        long("Rig,CO2,CH4", "A1,400", "B2,410"),
        long("sensor,gas,value", "A1,methane", "B2,CH4") + f"{T1},A1,CO2,400\n",
    ],
)
def test_one_series_however_it_is_laid_out(read, text):
    series = read(text, read_series, gas="CH4", known_sensors=["B2", "A1"])
    assert series.names == ["A1", "B2"]
    assert_array_equal([series.sensor, series.values], [[0, 1, 0, 1], [1, 10, 2, 20]])
    assert_array_equal(series.times.values, np.array([T0, T0, T1, T1], "M8[us]"))


@pytest.mark.parametrize("names", [("Background", "Source"), ("P", "T"), ("X", "Y"), ("1", "2")])
def test_known_names_beat_the_meaning_of_a_heading(read, names):
    for text in (wide(",".join(names)), long("Mast,CH4", *names)):
        series = read(text, read_series, known_sensors=names)
        assert (*series.names, *series.values) == (*names, 1, 10, 2, 20)


@pytest.mark.parametrize("head", ["CH4_NO,CH4_NW,CO2_NO", "NO,NW,H2O"])
def test_a_post_may_be_called_like_a_gas(read, head):
    series = read(
        wide(head, "1,2,400", "1,2,400"), read_series, gas="CH4", known_sensors=["NO", "NW"]
    )
    assert (*series.names, *series.values) == ("NO", "NW", 1, 2, 1, 2)


@assuming
def test_three_tables_in_one_workbook(tmp_path):
    sheets = {
        "Sensors": {"name": ["A"], "x": [1], "y": [2]},
        "Readings": {"time": [T0], "A": [2.5]},
        "Met": {"time": [T0], "wd": [90], "ws": [3]},
    }
    with pd.ExcelWriter(path := tmp_path / "book.xlsx") as book:
        for title, columns in sheets.items():
            pd.DataFrame(columns).to_excel(book, sheet_name=title, index=False)
    assert read_places(path).names == read_series(path).names == ["A"]
    assert read_weather(path).columns["wind_from"] == [90]


def test_sensors_that_are_not_known(read):
    assert read(wide("A,Z", "1,2", "2,3"), read_series, known_sensors=["A"]).names == ["A", "Z"]
    with pytest.warns(InputWarning, match="Gain are left out"):
        assert read(wide("A,Gain"), read_series, known_sensors=["A"]).names == ["A"]
    assert read(wide("CH4,Gain"), read_series, gas="CH4", known_sensors=["A"]).names == ["A"]
    series = read(long("sensor,conc"), read_series, sensor_names=["B2"])
    assert (*series.names, *series.values) == ("B2", 10, 20)


def test_gaps_flags_non_detects_and_units(read):
    rows = ["A,2,mg/m3,ok", "A,<500,ug/m3,", "A,,mg/m3,", "A,9,mg/m3,calibration", "A,-999,mg/m3,"]
    text = "time,sensor,value,unit,flag\n" + "".join(f"{k},{r}\n" for k, r in enumerate(rows))
    series = read(text, read_series)
    assert (series.units, series.is_net, *series.undetected) == ("mg/m3", False, False, True)
    assert_allclose([series.values, series.limits], [[2, 0], [nan, 0.5]])


@pytest.mark.parametrize(
    ("text", "reader", "message"),
    [
        ("sensor,conc\nA,1\n", read_series, "no column of times"),
        ("time,A\n01/02/2024 10:00,1\n", read_series, "day or the month first"),
        (wide("A,A"), read_series, "several columns are called 'A'"),
        (f"time,A\n{T0}Z,1\n{T1},1\n", read_series, "line 3.*not written like the first"),
        ("sensor,z\nA,1\n", read_places, "needs columns x and y"),
        ("sensor,lat,lon\nA,-105,40\n", read_places, "swapped"),
        ("sensor,x,y\nA,1,2\nA,5,2\n", read_places, "A is listed at two places"),
        (wide("wind_speed,rh"), read_weather, "no column wind_from"),
        (wide("wd,ws", "888,3"), read_weather, "888 on line 2 is no possible wd.*-missing"),
        (wide("wd,ws_2m,ws_10m", "1,2,3", "1,2,3"), read_weather, "ws_2m, ws_10m"),
        ("time,wd,ws\n" + "".join(f"{k},{k / 2},3\n" for k in range(12)), read_weather, "radians"),
    ],
)
@assuming
def test_refusals_name_the_cause(read, text, reader, message):
    with pytest.raises(InputError, match=message):
        read(text, reader)


def test_inspect_describes_weather_and_sensors(read):
    assert "in km/h" in read(wide("wind_from,wind_speed (km/h)"), describe_readings)
    text = read("sensor,x,y,z,x_end,y_end,z0 (cm),L\nA,1,2,3,4,5,2,-40\n", describe_readings)
    assert text.split()[-7:] == list("A123453")


@pytest.mark.parametrize("name", ["metec_2022", "ginninderra_2015", "simulated_beams"])
def test_field_data_reads_as_pandas_reads_it(name):
    paths = [data_file(name, f"{part}.csv") for part in ("sensors", "readings", "weather")]
    sensors, readings, weather = (pd.read_csv(path) for path in paths)
    places = read_places(paths[0])
    assert places.names == sensors.sensor.tolist()
    assert_allclose(places.starts, sensors[["x", "y", "z"]])
    if "x_end" in sensors:
        assert_allclose(places.ends, sensors[["x_end", "y_end", "z_end"]])
    if "sensor" not in readings:
        readings = readings.melt("time", var_name="sensor", ignore_index=False).dropna()
        readings = readings.sort_index(kind="stable")
    series = read_series(paths[1], "CH4", places.names)
    assert_array_equal(np.array(series.names)[series.sensor], readings.sensor)
    assert_array_equal(series.times.values, pd.to_datetime(readings.time))
    assert_allclose(series.values, readings.iloc[:, -1])
    columns = read_weather(paths[2]).columns
    for heading in ("wind_from", "wind_speed"):
        assert_allclose(columns[heading], weather[heading])
    assert 9e4 < np.nanmedian(columns.get("pressure", 1e5)) < 1.02e5


@pytest.mark.parametrize(
    ("head", "row"),
    [
        ("wind_from,wind_speed,temperature,pressure", "270,5,288.15,90000"),
        ("WD,WS,Temp,Press", "270,5,15,900"),
        ("WindDir_D1_WVT,WS_ms_S_WVT,AirTC_Avg,BP_mbar_Avg", "270,5,15,900"),
        ("Wind Direction (°),Avg Wind Speed (km/h),Air temp [°F],Pressure (kPa)", "W,18,59,90"),
        ("wind_to (rad),wind_speed_m_s,T_degC,P_hPa,max_wind_speed", f"{np.pi / 2},5,15,900,9"),
        ("u,v,w,T,p", "5,0,0.1,15,90"),
        ('wd,"Wind speed, m/s",ta,pa,wind gust', "270,5,15,90,9"),
    ],
)
@assuming
def test_one_weather_under_its_usual_headings(read, head, row):
    columns = read(wide(head, row, row), read_weather).columns
    assert list(columns) == ["wind_from", "wind_speed", "temperature", "pressure"]
    assert_allclose([values[0] for values in columns.values()], [270, 5, 288.15, 9e4])


@pytest.mark.parametrize(
    "text",
    [
        "file_info,,,air,wind,,turbulence,\n"
        "filename,date,time,air_temperature,wind_speed,wind_dir,u*,L\n"
        ",[yyyy-mm-dd],[HH:MM],[K],[m+1s-1],[deg_from_north],[m+1s-1],[m]\n"
        "a.ghg,2024-05-01,10:00,288.15,5,270,0.3,-9999\n",
        "# Site: XX-Aaa\nTIMESTAMP_START,TIMESTAMP_END,WS_1_1_1,WD_1_1_1,USTAR,TA_1_1_1\n"
        "202405011000,202405011030,5,270,-9999,15\n",
        "latitude,longitude,elevation\n40.5,-105.1,1550\n\n"
        "time,temperature_2m (°C),wind_speed_10m (km/h),wind_direction_10m (°)\n"
        "2024-05-01T10:00,15,18,270\n",
        '"TOA5","Mast","CR1000"\n"TIMESTAMP","RECORD","AirTC","WS_ms_S_WVT","WindDir_D1_WVT"\n'
        '"TS","RN","Deg C","meters/second","Deg"\n"","","Smp","WVc","WVc"\n'
        '"2024-05-01 10:00:00",0,15,5,270\n',
        "Year Month Day Hour rain_mm temp_min temp wd ws\n2024 5 1 10 3 12 15 270 5\n",
    ],
)
@assuming
def test_weather_as_stations_and_services_export_it(read, text):
    weather = read(text, read_weather)
    assert weather.times.values == np.datetime64(T0)
    names = ("wind_from", "wind_speed", "temperature")
    assert_allclose([weather.columns[name][0] for name in names], [270, 5, 288.15])


@assuming
def test_turbulence_and_the_anemometer_s_height(read):
    head = "WD_10m,WS_10m,u*,L,\N{GREEK SMALL LETTER SIGMA}θ,sigma_phi (rad)"
    columns = read(wide(head, "1,2,.3,-40,9,0.1", "1,2,.3,inf,9,0.1"), read_weather).columns
    assert_array_equal(columns["obukhov_length"], [-40, np.inf])
    names = ["wind_height", "friction_velocity", "sigma_theta", "sigma_phi"]
    assert_allclose([columns[name][0] for name in names], [10, 0.3, 9, np.degrees(0.1)])


@assuming
def test_gaps_calms_and_flags_in_the_weather(read):
    weather = read(wide("wd,ws,ws_flag", "VRB,calm,ok", "-9999,80,bad"), read_weather)
    assert_array_equal(list(weather.columns.values()), [[nan, nan], [0, nan]])
    weather = read(wide("wd,ws,status", "10,2,ok", "20,3,fault"), read_weather)
    assert weather.columns["wind_from"].tolist() == [10]
    with pytest.warns(InputWarning, match="station = A, B are averaged"):
        read(long("station,wd,ws", "A,90", "B,95"), read_weather)
