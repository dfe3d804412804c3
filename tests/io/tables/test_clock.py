"""What a time means: how it is written, in which zone, and for which part of its sample."""

import datetime as dt

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from fastbilevel import InputError, InputWarning
from fastbilevel.io.tables.reading_files import read_series

T0 = "2024-05-01 10:00"
EIGHT = np.datetime64("2024-06-18T08:00")


def half_hours(head="time", above="", cells="2024-06-18 {}", first=("08:00", "08:30")):
    return f"{above}{head},A\n" + "".join(f"{cells.format(t)},{k}\n" for k, t in enumerate(first))


def minutes_after_eight(times):
    return (times.values[0] - EIGHT) / np.timedelta64(1, "m")


@pytest.mark.parametrize(
    ("text", "start"),
    [
        *((half_hours(head), -30) for head in ("End time", "time_end", "EndTime", "Interval End")),
        *((half_hours(head), -30) for head in ("Time (end)", "Hour Ending", "DateTimeEnd", "end")),
        *((half_hours(head), -15) for head in ("Mid time", "time_center", "Time (midpoint)")),
        *((half_hours(head), 0) for head in ("time", "Start time", "Period beginning")),
        (half_hours("Date,End time", cells="2024-06-18,{}"), -30),
        (half_hours("Date,Hour ending", cells="2024-06-18,{}", first=(8, 9)), -60),
        (half_hours("time_end,time_start", cells="2024-06-18 09:00,2024-06-18 {}"), 0),
        (half_hours(above="# Timestamps refer to the end of the averaging interval\n"), -30),
        (half_hours(above="# timestamp_convention: middle\n"), -15),
        (half_hours(above="Values are means over the preceding half hour\n"), -30),
        (half_hours(above="# Zeitstempel: Ende des Intervalls\n"), -30),
        (half_hours(above="# End time of the sampling period: 2024-06-18 09:00\n"), 0),
        (half_hours(above="# End of header\n"), 0),
        (half_hours(above="# End date of the period: 19/06/24\n"), 0),
        (half_hours(above="# Hourly averages from the Data Center at a mid-latitude site\n"), 0),
    ],
)
def test_a_stamp_s_meaning_wherever_it_is_stated(read, text, start):
    assert minutes_after_eight(read(text, read_series).times) == start


def test_a_start_beside_the_time_tells_what_the_time_marks(read):
    text = "time,start_time,A\n2024-06-18 08:15,2024-06-18 08:00,1\n"
    text += "2024-06-18 08:45,2024-06-18 08:30,1\n"
    assert minutes_after_eight(read(text, read_series).times) == 0


@pytest.mark.parametrize(
    "text", [half_hours("Date/Time"), half_hours(above="# Stamps end, and do not start, a step\n")]
)
def test_an_unstated_meaning_is_warned_of_and_can_be_given(read, text):
    with pytest.warns(InputWarning, match="starts or ends.*--stamps"):
        assert minutes_after_eight(read(text, read_series).times) == 0
    assert minutes_after_eight(read(text, read_series, stamps="end").times) == -30


def test_stamps_that_are_stated_in_two_ways(read):
    text = half_hours("End time", "# Each stamp starts its interval\n")
    with pytest.raises(InputError, match=r"says end but .* says start.*--stamps"):
        read(text, read_series)
    assert minutes_after_eight(read(text, read_series, stamps="start").times) == 0


def test_each_sensor_s_own_step_is_the_shift(read):
    rows = ["08:00:00,A", "08:00:05,B", "08:10:00,A", "08:10:05,B"]
    text = "time,sensor,conc\n" + "".join(f"2024-06-18 {row},1\n" for row in rows)
    assert minutes_after_eight(read(text, read_series, stamps="end").times) == -10


def test_a_window_and_a_name_go_by_the_start(read):
    text = half_hours("Period ending")
    assert read(text, window=("08:00", "08:00")).values == [1]
    assert read(text, sensor_column="time").sensors[0] == "2024-06-18T07:30:00"


@pytest.mark.parametrize(("processing", "start"), [("Avg", -30), ("Smp", 0)])
def test_only_a_logger_s_means_end_their_intervals(read, processing, start):
    above = "TOA5,mast,CR1000\n"
    text = half_hours("TIMESTAMP", above).replace(",A\n", f",A\nTS,ppm\n,{processing}\n")
    assert minutes_after_eight(read(text, read_series).times) == start


@pytest.mark.parametrize(
    ("text", "hours_ahead"),
    [
        (half_hours(above="# Time zone: PDT\n"), -7),
        (half_hours(above="Timezone,America/Denver\n"), -6),
        (half_hours(above="# All times are local standard time (UTC-07:00)\n"), -7),
        (half_hours(above="# Times in UTC\n"), 0),
        (half_hours(above="All times are Pacific Standard Time.\n"), -8),
        (half_hours("time,zone", cells="2024-06-18 {},PDT"), -7),
        (half_hours(above="# TZ = +0530\n"), 5.5),
        (half_hours(above="# UTC offset (min): 330\n"), 5.5),
        (half_hours(above="# UTC offset: -3.5\n"), -3.5),
        (half_hours(above="# Time zone: Mountain Standard Time (MST)\n"), -7),
        (half_hours(above="lat,lon,Time Zone\n40,-105,-7\n"), -7),
        (half_hours("time (Europe/Oslo)"), 2),
        (half_hours("time,timezone", cells="2024-06-18 {},CEST"), 2),
        (half_hours("time,UTC offset", cells="2024-06-18 {},-6"), -6),
        (half_hours("time,utc_offset", cells="2024-06-18 {},+02:00"), 2),
        (half_hours().replace(",A\n", ",A\nMST,ppm\n"), -7),
    ],
)
def test_a_zone_wherever_it_is_stated(read, text, hours_ahead):
    series = read(text, read_series, stamps="start")
    assert (series.names, minutes_after_eight(series.times)) == (["A"], -60 * hours_ahead)


@pytest.mark.parametrize("line", ["Exported 2024-06-19 07:00 GMT", "Times are local, not UTC"])
def test_not_every_zone_in_a_comment_is_the_table_s(read, line):
    assert read(half_hours(above=f"# {line}\n"), read_series).times.zone is None


def test_a_column_of_zones_follows_the_summer(read):
    text = "time,tz_cd,A\n2024-11-03 01:30,MDT,1\n2024-11-03 01:30,MST,2\n"
    expected = np.array(["2024-11-03T07:30", "2024-11-03T08:30"], "M8[us]")
    assert_array_equal(read(text, read_series).times.values, expected)


def test_the_hour_that_comes_twice_is_left_out(read):
    text = half_hours(cells="2024-11-03 {}", first=("00:30", "01:30", "01:30", "02:30"))
    series = read(text, read_series, timezone="America/Denver")
    assert series.values.tolist() == [0, 3]
    assert np.diff(series.times.values) == np.timedelta64(3, "h")


def test_a_zone_that_is_not_known_is_quoted(read):
    text = half_hours(above="# Time zone: CST\n")
    with pytest.warns(InputWarning, match="says CST, which is no known.*--timezone"):
        assert read(text, read_series).times.zone is None
    assert minutes_after_eight(read(text, read_series, timezone="-06:00").times) == 360


def test_zones_that_disagree(read):
    text = half_hours("time (UTC)", "# Time zone: MST\n")
    with pytest.raises(InputError, match=r"says UTC but .* says MST.*--timezone"):
        read(text, read_series, stamps="start")
    times = read(text, read_series, stamps="start", timezone="MST").times
    assert minutes_after_eight(times) == 420
    assert read(text, read_series, stamps="start", default_timezone="MST").times.zone is None


@pytest.mark.parametrize(("heading", "unit"), [("time_s", 1), ("time (min)", 60), ("t", 1)])
def test_plain_counts_say_what_they_counted(read, heading, unit):
    times = read(f"{heading},A\n0,1\n10,2\n", read_series).times
    assert (times.counted_in, *times.seconds) == (unit, 0, 10 * unit)
    assert read(half_hours(), read_series).times.counted_in is None


@pytest.mark.parametrize(
    ("head", "time", "ahead"),
    [
        ("time", "2024-05-01T10:00:00Z", 0),
        ("time", "2024-05-01 04:00-06:00", -6),
        ("time", "1 May 2024 12:00 CEST", 2),
        ("Time (MDT)", "2024/05/01 4:00 AM", -6),
        ('"Date Time, GMT+05:30"', "01.05.2024 15:30", 5.5),
        ("time", "1714557600", 0),
        ("epoch_time", "1714557600000", 0),
        ("time,unix", "05/01/2024 04:00,1714557600", -6),
        ("time", "2024-05-01 10:00", None),
        ("date,time", "2024-05-01,10:00", None),
        ("Year,Month,Day,Hour", "2024,5,1,10", None),
        ("year,doy,time", "2024,122,10:00", None),
        ("TIMESTAMP", "202405011000", None),
        ("time", "45413.41667", None),
        ("date", "45413.4166667", None),
        ("time (days since 2024-05-01)", np.float32(10 / 24), None),
    ],
)
def test_one_moment_however_it_is_written(read, head, time, ahead):
    times = read(f"{head},A\n{time!s},1\n", read_series).times
    assert times.values == np.datetime64(T0)
    assert times.zone == (None if ahead is None else dt.timezone(dt.timedelta(hours=ahead)))


def test_a_clock_that_changes_for_the_summer(read):
    index = pd.date_range("2024-10-27", periods=6, freq="h", tz="Europe/Oslo")
    frame = pd.DataFrame({"A": np.arange(6.0)}, index)
    for series in (read_series(frame), read(frame.to_csv(), read_series)):
        assert_array_equal(series.times.values, index.tz_convert(None).to_numpy())


def test_one_time_format_may_be_given_for_tables_of_which_one_is_iso(read):
    for time in (T0, "01/05/2024 10:00"):
        series = read(f"time,A\n{time},1\n", read_series, time_format="%d/%m/%Y %H:%M")
        assert series.times.values == np.datetime64(T0)


@pytest.mark.parametrize(
    ("head", "row"),
    [
        ("Year,DOY,HHMM", "2024,122,{}00"),
        ("Year,Julian Day,Time", "2024,122,{}00"),
        ("Année,Mois,Jour,Heure", "2024,5,1,{}"),
        ("YYYYMMDD,HH", "20240501,{}"),
        ("Date GMT,Time GMT", "2024-05-01,{}:00"),
        ("Date Local,Time Local", "2024-05-01,{}:00"),
        ("Start date,Start time,End date,End time", "2024-05-01,{0}:00,2024-05-01,{0}:30"),
    ],
)
def test_other_ways_to_split_a_time(read, head, row):
    text = f"{head},A,B\n{row.format(10)},1,10\n{row.format(11)},3,30\n"
    assert_allclose(read(text, window=("2024-05-01 10:30", "2024-05-01 12:00")).values, [3, 30])


@pytest.mark.parametrize("day", ["2024/05/02", "20240502", "02.05.2024", "2 May 2024"])
def test_a_day_is_whole_however_it_is_written(read, day):
    text = (
        "time,A\n2024-05-01 10:00,1\n2024-05-02 00:00,3\n2024-05-02 16:00,7\n2024-05-03 00:00,9\n"
    )
    assert_allclose(read(text, window=(day, day)).values, [5])
