"""Logger tables and OpenFOAM probe files."""

import datetime as dt

import numpy as np
import pytest
from numpy import nan
from numpy.testing import assert_allclose, assert_array_equal

from fastbilevel import InputError, InputWarning

START = dt.datetime(2024, 2, 1, 13, 0)


def logger(style="%Y-%m-%d %H:%M:%S", head="time,A,B", separator=",", step=dt.timedelta(minutes=1)):
    """Four rows, in which A reads 1, 2, 4, 9 and B ten times that."""
    rows = [f"{START + k * step:{style}},{a},{10 * a}" for k, a in enumerate([1, 2, 4, 9])]
    return "\n".join([head, *rows, ""]).replace(",", separator)


@pytest.mark.parametrize(
    "content",
    [
        logger(),
        logger(separator=" "),
        logger(head="Date Time,A,B", separator=" "),
        logger("%d.%m.%Y,%H:%M", head="Datum,Uhrzeit,A,B", separator=";"),
        logger("%Y/%m/%d %H:%M", head="when,A,B"),
        logger("%d %b %Y %I:%M %p", head="Timestamp (UTC),A,B"),
        logger("%m/%d/%y %H:%M"),
        logger("%Y-%m-%dT%H:%M:%S.000+01:00", head=",A,B"),
        logger("%H:%M:%S"),
        logger(head="time,A,B\nUTC,ppm,ppm"),
        logger() + "Average,4,40\nMax,9,90\n",
    ],
)
def test_whole_file_and_window(read, content):
    assert read(content).sensors == ("A", "B")
    assert_array_equal(read(content).values, [4, 40])
    assert_array_equal(read(content, window=("13:01", "13:02")).values, [3, 30])


@pytest.mark.parametrize(
    "end", ["2024-02-01T13:01", dt.datetime(2024, 2, 1, 13, 1), np.datetime64("2024-02-01T13:01")]
)
def test_open_windows(read, end):
    assert read(logger(), window=(None, end)).values[0] == 1.5
    assert read(logger(), window=(end, "")).values[0] == 5


def test_time_zones(read):
    content = logger("%Y-%m-%dT%H:%M+01:00")
    assert read(content, window=("2024-02-01T12:03Z", None)).values[0] == 9
    assert read(content, window=("2024-02-01T13:03", None)).values[0] == 9
    with pytest.raises(InputError, match="time zone"):
        read(logger(), window=("2024-02-01T12:03Z", None))


def test_day_or_month_first(read):
    window = ("2024-02-01 13:03", None)
    with pytest.raises(InputError, match=r"day or the month first.*--time-format"):
        read(logger("%d/%m/%Y %H:%M"), window=window)
    content = logger("%d/%m/%Y %H:%M")
    assert read(content, window=window, time_format="%d/%m/%Y %H:%M").values[0] == 9
    for style in ("%d/%m/%Y", "%m/%d/%Y"):  # the 16th settles it
        content = logger(style, step=dt.timedelta(days=5))
        assert read(content, window=("2024-02-11", None)).values[0] == 6.5


@pytest.mark.parametrize("names", ["01,02,03", "X,Y,Z", "A,C,T", "N,S,E", "North,East,West"])
def test_sensor_names_that_look_like_something_else(read, names):
    readings = read(f"time,{names}\n0,1,2,3\n1,3,4,5\n")
    assert (readings.sensors, *readings.values) == (tuple(names.split(",")), 2, 3, 4)


@pytest.mark.parametrize(
    "names", ["Sensor 1,Sensor 2", "Flow line,Wind farm", "Source,Fence", "DL,DR", "NO,NW"]
)
def test_sensor_names_that_hold_known_words(read, names):
    readings = read(f"Time (s),{names}\n0,0.5,2\n1,1.5,4\n")
    assert (readings.sensors, *readings.values) == (tuple(names.split(",")), 1, 3)


def test_each_sensor_may_have_its_own_flag_limit_and_background(read):
    readings = read("time,A,A_flag,B,B LOD,B_bg\n0,1,ok,5,2,1\n1,100,calibration,7,2,1\n")
    assert (readings.sensors, *readings.values) == (("A", "B"), 1, 5)
    assert_array_equal(readings.thresholds, [nan, 2])


@pytest.mark.parametrize("code", [-99, 9999])
def test_a_logger_s_own_code_for_a_gap(read, code):
    content = f"time,A\n0,1\n1,{code}.0\n2,3\n"
    with pytest.warns(InputWarning, match="line 3.*--missing"):
        assert read(content).values == [(4 + code) / 3]
    assert read(content + "3,Err\n", missing=[code, "ERR"]).values == [2]


def test_a_file_cut_inside_its_last_number(read):
    content = "time,A\n0,1.5e-05\n1,2.5e-05\n2,2.0e-05"
    assert_allclose(read(content).values, [2e-5])
    with pytest.warns(InputWarning, match="cut short"):
        read(content[:-1])


def test_gaps_non_detects_and_background(read):
    readings = read("t_s,A,B,C,background\n0,5,<1,,1\n1,-999,<3,NaN,2\n2,9,9,,3\n")
    assert_array_equal([readings.values, readings.thresholds], [[5, 2, nan], [nan, 3, nan]])


def test_housekeeping_columns_are_no_sensors(read):
    readings = read(
        '"TOA5","Mast","CR1000","1","Std","CPU:gas.CR1","2","Minute"\n'
        '"TIMESTAMP","RECORD","Panel","A","B","RH","Mode"\n"TS","RN","Deg C","ppm","ppb","%",""\n'
        '"","","Smp","Avg","Avg","Smp","Smp"\n'
        '"2024-02-01 13:00:00",0,20,1,"NAN",50,"run"\n"2024-02-01 13:01:00",1,21,3,500,51,"run"\n'
    )
    assert (readings.sensors, readings.units, *readings.values) == (("A", "B"), "ppm", 2, 0.5)


def test_units_leave_the_names(read):
    readings = read("time,A1 (ppm),A2_ppm,Mast (north)\n0,1,2,3\n")
    assert (readings.sensors, readings.units) == (("A1", "A2", "Mast (north)"), "ppm")


def test_picking_sensors(read):
    readings = read("time,A,odd,temp\n0,1,2,3\n1,3,4,5\n", sensor_names=["temp", "A"])
    assert (readings.sensors, *readings.values) == (("temp", "A"), 4, 2)


def test_a_row_for_each_time_and_sensor(read):
    content = "time,sensor,x,y,conc\n0,A,1,2,1\n0,B,3,4,10\n1,A,1,2,3\n1,B,3,4,ND\n2,A,1,2,8\n"
    assert_array_equal(read(content).values, [4, 5])
    readings = read(content, window=(0, 1))
    assert_array_equal(readings.values, [2, 5])
    assert_array_equal(readings.positions, [[1, 2, nan], [3, 4, nan]])
    with pytest.warns(InputWarning, match="at the same time"):
        read(content + "2,A,1,2,9\n")


def test_long_series_agrees_with_numpy(read):
    values = np.random.default_rng(0).lognormal(size=(5000, 3))
    rows = [
        ";".join(map(repr, [k, *row])).replace(".", ",") for k, row in enumerate(values.tolist())
    ]
    rows[4000] = "4000;ND;;-9999"
    values[4000] = 0, nan, nan
    readings = read("\n".join(["time;A;B;C", *rows]), window=(100, 4500))
    assert_allclose(readings.values, np.nanmean(values[100:4501], axis=0), rtol=1e-13)


PROBES = "# Probe 0 (0 0.11 0.5)\n# Probe 1 (1e-3 -2 3)\n"


@pytest.mark.parametrize(
    "head",
    [
        PROBES + "#       Probe             0             1\n#        Time\n",
        PROBES + "# Time        0             1            \n",
        "# Probe 0 (0 0.11 0.5)\n# Probe 1 (9 9 9)  # Not Found\n"
        "# Probe 2 (1e-3 -2 3)\n# Time 0 2\n",
        "#   x   0   1e-3\n#   y   0.11   -2\n#   z   0.5   3\n#   Time\n",
    ],
)
def test_probe_files(read, head):
    content = head + "   1   1   10\n   2   2   20\n   3   6   60\n"
    readings = read(content)
    assert (readings.sensors, *readings.values) == (None, 3, 30)
    assert_array_equal(readings.positions, [[0, 0.11, 0.5], [1e-3, -2, 3]])
    readings = read(content, window=(2, None), sensor_names=["A", "B"])
    assert (readings.sensors, *readings.values) == (("A", "B"), 4, 40)


def test_probes_are_weighed_by_time_step(read):
    readings = read(PROBES + "1 0 -1e+300\n2 0 -1e+300\n10 5 -1e+300\n")
    assert_array_equal(readings.values, [4, nan])


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        (logger(), {"window": ("15:00", "16:00")}, "no row lies.*runs from 2024-02-01 13:00"),
        (logger(), {"window": (0, 60)}, "give the window as"),
        (logger(step=dt.timedelta(days=1)), {"window": ("13:00", None)}, "several days"),
        (logger() + "2024-02-31 13:00,1,1\n", {"window": ("13:00", None)}, "line 6.*time_format"),
        (logger() + ",16,160\n", {}, "line 6.*time"),
        (logger() + "2024-02-01 13:04:00,1", {}, "line 6 stops"),
        ("time,A\n0,1\n1,2\n", {"window": ("13:00", None)}, "in numbers"),
        ("time,A,A\n0,1,2\n", {}, "repeat a name: A"),
        ("time,sensor,gas,value\n0,A,CH4,1\n1,A,CO2,400\n", {}, "--where gas=CH4"),
        (PROBES + "1 (1 0 0) (2 0 0)\n", {}, "vector"),
        (PROBES + "1 2 3\n2 3", {}, "line 4 stops"),
        (PROBES + "1 2 3\n", {"sensor_names": ["A"]}, "1 sensor names.*2 sensors"),
    ],
)
def test_refusals_name_the_cause(read, content, options, message):
    with pytest.raises(InputError, match=message):
        read(content, **options)


@pytest.mark.parametrize("day", ["2024-05-02", dt.date(2024, 5, 2), np.datetime64("2024-05-02")])
def test_a_date_means_the_whole_day(read, day):
    rows = ["01 10:00,1", "02 00:00,3", "02 08:00,5", "02 23:59:59.5,7", "03 00:00,90"]
    assert read(
        "time,A\n" + "".join(f"2024-05-{row}\n" for row in rows), window=(day, day)
    ).values == [5]


@pytest.mark.parametrize("head", ["year,month,day,hour,minute", "YYYY,MM,DD,hh,mn"])
def test_a_time_split_over_columns(read, head):
    content = f"{head},A,B\n2024,4,30,10,0,1,10\n2024,5,1,10,0,3,30\n2024,5,1,11,0,4,40\n"
    readings = read(content, window=("2024-05-01 00:00", "2024-05-01 23:00"))
    assert (readings.sensors, *readings.values) == (("A", "B"), 3.5, 35)


@pytest.mark.parametrize(
    "times",
    [
        ["23:50", "23:55", "00:00", "00:05"],
        ["2024-05-01 23:50", "2024-05-01 23:55", "2024-05-01 24:00", "2024-05-02 00:05"],
    ],
)
@pytest.mark.parametrize("end", ["00:00", "24:00"])
def test_a_window_across_midnight(read, times, end):
    content = "time,A\n" + "".join(f"{time},{2 * k + 1}\n" for k, time in enumerate(times))
    assert read(content, window=("23:55", end)).values == [4]


def test_each_time_may_be_a_sensor(read):
    readings = read(logger(), column="A", sensor_column="time")
    assert (readings.sensors[0], *readings.values) == ("2024-02-01 13:00:00", 1, 2, 4, 9)
