"""Stations and inlets are never pooled in silence, and housekeeping is never a sensor."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from fastbilevel import InputError, InputWarning


def series(head, *rows, times=None):
    minutes = times or range(len(rows))
    lines = (f"2024-05-01 10:0{k},{row}\n" for k, row in zip(minutes, rows, strict=True))
    return f"time,{head}\n{''.join(lines)}"


def in_turn(head, first="1", second="2", **times):
    rows = [f"{first},2.0", f"{second},6.0", f"{first},2.2", f"{second},6.2"]
    return series(head, *rows, **times)


def test_stations_under_an_unknown_heading(read):
    readings = read(
        "Entity,Metric,Date,Value,Uncertainty,MDC Value\n"
        + "".join(f"{s},Xe-133,2024-05-01 10:00,{v},0.4,0.2\n" for s, v in [("A", 4), ("B", 8)])
    )
    assert (readings.sensors, *readings.values, *readings.thresholds) == (
        ("A", "B"),
        4,
        8,
        0.2,
        0.2,
    )


@pytest.mark.parametrize(
    "heading",
    [
        "Inlet Number",
        "inlet",
        "Port",
        "ValvePosition",
        "sample_line",
        "Sampling height (m)",
        "Chamber ID",
    ],
)
@pytest.mark.parametrize("column", [None, "CH4"])
def test_each_inlet_is_a_sensor(read, heading, column):
    readings = read(in_turn(f"{heading},CH4 (ppm)", "1.0", "2"), column=column)
    assert readings.sensors == ("1", "2")
    assert_allclose(readings.values, [2.1, 6.1])


@pytest.mark.parametrize("heading", ["Zone", "height", "Lat", "MUX_STATUS"])
def test_an_unknown_column_that_takes_turns_gets_a_warning(read, heading):
    text = in_turn(f"{heading},CH4")
    with pytest.warns(InputWarning, match=f"{heading} = 1, 2 are averaged.*--sensor-column"):
        read(text, column="CH4")
    assert_allclose(read(text, column="CH4", sensor_column=heading).values, [2.1, 6.1])
    assert_allclose(read(text, column="CH4", where={heading: 2}).values, [6.1])


@pytest.mark.parametrize(
    ("text", "column"),
    [
        (in_turn("Mast,Gehalt", times=[0, 0, 1, 1]), "Mast"),
        (in_turn("Ort,A,B", "Nord,1", "West,1", times=[0, 0, 1, 1]), "Ort"),
        (series("Ort,A,B", "N,1,2", "N,1,2", "W,3,4", "W,3,4", times=[0, 1, 0, 1]), "Ort"),
        (in_turn("sensor,Metric,value", "A,Xe-133", "A,Xe-135", times=[0, 0, 1, 1]), "Metric"),
        (series("station,inlet,conc", "A,1,2", "A,2,6", "B,1,3"), "inlet"),
    ],
)
def test_a_column_that_surely_separates_rows_is_asked_about(read, text, column):
    with pytest.raises(
        InputError, match=f"{column} = .*would be averaged.*--sensor-column.*--where"
    ):
        read(text)


def test_stations_visited_one_after_another(read):
    text = series("Ort,CH4,CO2", "Nord,1,400", "Nord,1,400", "West,3,400")
    with pytest.warns(InputWarning, match="Ort = Nord, West"):
        read(text, column="CH4")
    with pytest.warns(InputWarning, match="Ort = Nord, West"):
        read(series("Ort,A,B", "Nord,1,2", "Nord,1,2", "West,3,4", "West,3,4"))


def test_an_inlet_s_number_is_not_taken_for_a_sensor_in_silence(read):
    with pytest.warns(InputWarning, match="Stelle = 1, 2.*--sensor-column"):
        read(in_turn("Stelle,Gehalt"))
    assert_allclose(read(in_turn("Stelle,Gehalt"), sensor_column="Stelle").values, [2.1, 6.1])


@pytest.mark.parametrize(
    "text",
    [
        series("A,B", "1,2", "3,6", "2,4", times=[0, 0, 1]),
        series("A,B,RECORD", "1,2,0", "3,6,1", "2,3,2", "2,5,3", times=[0, 0, 1, 1]),
        series("A,B,Event", "1,2,", "3,6,start", "2,4,"),
        series("sensor,conc,Bag", "A,1,k1", "B,4,k2", "A,3,k3", "B,4,k4"),
        series("sensor,inlet,conc", "A,1,1", "B,2,4", "A,1,3", "B,2,4"),
    ],
)
def test_columns_that_separate_nothing_pass_in_silence(read, text):
    readings = read(text)
    assert (readings.sensors, *readings.values) == (("A", "B"), 2, 4)


HOUSEKEEPING = """CavityPressure DasTemp ALARM_STATUS Fit_Flag EPOCH_TIME GasP_torr BattV_Min RSSI
    Panel_degC GPS_FIT WS_ms_Avg WindDir sigma_theta obukhov_length Flow_slpm DecimalDate H2O A_max
    DOY Dewpoint Rain_mm_Tot Enclosure_temp_2 GPS_HDOP Vbat A_1sigma B_precision Flow_L_min"""


@pytest.mark.parametrize("heading", HOUSEKEEPING.split())
def test_housekeeping_is_no_sensor(read, heading):
    readings = read(series(f"A,{heading},B", "1,140.5,2", "3,140.5,6"))
    assert (readings.sensors, *readings.values) == (("A", "B"), 2, 4)


@pytest.mark.parametrize(
    "names",
    [
        "CH3,CH4",
        "H1,H2",
        "NO,SO",
        "Inlet,Outlet",
        "Valve 1,Valve 2",
        "WS1,WS2",
        "Flag pole,Radiation (Bq/m3)",
        "CH4_A,CH4_B",
        "Mast_K,Mast_V",
        "A_avg,B_avg",
    ],
)
def test_sensors_that_look_like_gases_or_housekeeping(read, names):
    readings = read(series(names, "1.5,2", "2.5,6"))
    assert (readings.sensors, *readings.values) == (tuple(names.split(" (")[0].split(",")), 2, 4)


@pytest.mark.parametrize("head", ["CH4,Gain", "CH4,CH4_dry", "CH4_A,CO2_A", "Concentration,Zone"])
def test_columns_of_different_quantities_are_asked_about(read, head):
    text = series(head, "2.0,1.5", "2.2,2.5")
    with pytest.raises(InputError, match=r"--column.*--sensor-names"):
        read(text)
    assert_allclose(read(text, column=head.split(",")[0]).values, [2.1])
    assert_allclose(read(text, sensor_names=head.split(",")).values, [2.1, 2])


@pytest.mark.parametrize(
    "name",
    [
        *("Rain garden", "GPS mast", "Counter", "Flag pole", "Time Square", "H2O tank"),
        *("Radiation", "TankBattery", "Arc 45 degrees", "Psi", "HUM", "Propane tank"),
    ],
)
@pytest.mark.parametrize("cells", [("2", "7", "3"), ("2.5", "6.5", "3")])
def test_one_word_of_housekeeping_costs_no_sensor(read, name, cells):
    readings = read(series(f"North gate,{name}", *(f"3,{cell}" for cell in cells)))
    assert (readings.sensors, *readings.values) == (("North gate", name), 3, 4)


@pytest.mark.parametrize("name", ["Rain garden", "Port", "Counter"])
def test_a_doubtful_sensor_is_kept_with_a_warning(read, name):
    text = series(f"{name},Starboard", "40,2", "20,6", "30,4")
    with pytest.warns(InputWarning, match=f"{name} are taken as sensors.*--sensor-names"):
        assert_array_equal(read(text).values, [30, 4])
    assert_array_equal(read(text, sensor_names=[name, "Starboard"]).values, [30, 4])
    assert_array_equal(read(text, column="Starboard").values, [4])


@pytest.mark.parametrize("name", ["Tank battery", "Pressure vessel", "Total"])
def test_a_doubtful_column_is_left_out_with_a_warning(read, name):
    text = series(f"A,{name}", "1,2", "3,6")
    with pytest.warns(InputWarning, match=f"{name} are left out.*--sensor-names"):
        assert read(text).sensors == ("A",)
    assert_array_equal(read(text, sensor_names=["A", name]).values, [2, 4])


def test_a_counter_is_known_by_counting(read):
    assert read(series("Counter,A", "7,1", "8,2", "10,3")).sensors == ("A",)


def test_other_units_beside_concentrations(read):
    head = "A (ppm),Current (mA),Solar (W/m2),Flow (L/min)"
    assert read(series(head, "1,2,2,2", "3,2,2,2")).sensors == ("A",)
    assert_array_equal(read(series("A (mV),B (mV)", "1,2", "3,6")).values, [2, 4])
    with pytest.warns(InputWarning, match="Charge .* taken as sensors"):
        read(series("A (ppm),Charge (%)", "1,2", "3,2"))


@pytest.mark.parametrize(
    ("heading", "times"), [("Level (m)", None), ("Hoehe", [0, 0, 1, 1]), ("altitude", [0, 0, 1, 1])]
)
def test_heights_of_a_mast_are_not_pooled_in_silence(read, heading, times):
    with pytest.warns(InputWarning, match="2.5, 10.5 are averaged"):
        read(in_turn(f"{heading},CH4", "2.5", "10.5", times=times), column="CH4")


def test_rounded_readings_are_not_taken_for_stations(read):
    whole = np.random.default_rng(0).integers(1900, 1920, 600)
    text = "time,A,B\n" + "".join(f"{k},2.5,{value}\n" for k, value in enumerate(whole))
    assert_allclose(read(text).values, [2.5, whole.mean()])
    assert_allclose(read(text, column="A").values, [2.5])


def test_a_row_above_tells_repeated_headings_apart(read):
    readings = read(",A,,B,\n" + series("mean,sd,mean,sd", "1,0.1,2,0.1", "3,0.1,6,0.1"))
    assert (readings.sensors, *readings.values) == (("A mean", "B mean"), 2, 4)


def test_a_column_unlike_the_sensors_gets_a_warning(read):
    with pytest.warns(InputWarning, match="Gain are taken as sensors.*--sensor-names"):
        read(series("A (ppm),B (ppm),Gain", "2.0,2.1,963", "2.2,2.5,963"))


def test_a_flag_under_a_longer_heading(read):
    assert read(series("CH4,QC flag,Data quality flag", "2,ok,ok", "9,ok,bad")).values == [2]


def test_ten_thousand_columns(read):
    values = np.random.default_rng(0).lognormal(size=(5, 10_000))
    names = [f"S{k}" for k in range(10_000)]
    readings = read(series(",".join(names), *(",".join(map(repr, r)) for r in values.tolist())))
    assert_array_equal(readings.sensors, names)
    assert_allclose(readings.values, values.mean(axis=0), rtol=1e-14)
