"""Readings by what their files and instruments say, and by what the user says."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy import nan
from numpy.testing import assert_allclose, assert_array_equal

from fastbilevel import InputError, InputWarning, read_readings
from fastbilevel.io.tables.reading_files import read_series
from tests.support.datasets import data_file

FILES = Path(__file__).parent / "files"


def licor(headings, *rows, model="LI-COR"):
    lines = [f"Model:\t{model}", "\t".join(["DATAH", "SECONDS", *headings])]
    lines += ["\t".join(map(str, ["DATA", 1717228800 + k, *row])) for k, row in enumerate(rows)]
    return "\n".join([*lines, ""])


def test_a_network_s_export():
    readings = read_readings(
        FILES / "aqs.csv", units="ppm", column="Sample Measurement", sensor_column="Site Num"
    )
    assert readings.values[0] == pytest.approx(1.997, abs=5e-4)
    readings = read_readings(FILES / "numbered_stations.csv")
    assert (readings.sensors, *readings.values) == (("11", "14"), 2.5, 6)


def test_stations_that_are_numbers_under_any_heading(read):
    text = "date,nummer,conc\n2023-08-14,11,2.5\n2023-08-14,14,6.0\n"
    with pytest.raises(InputError, match="--sensor-column"):
        read(text)
    assert read(text, columns={"sensor": "nummer"}).sensors == ("11", "14")


@pytest.mark.parametrize(
    "text",
    [
        "sensor,conc,Maßeinheit\nA,2000,ppb\n",
        "sensor,conc,ResultUnitCode\nA,2000,nmol/mol\n",
        "sensor,conc,UOM\nA,2000,Parts per billion\n",
        "Units,ppb\nsensor,conc\nA,2000\n",
        ",ppb,\nsensor,conc,note\nA,2000,\n",
        "# CH4: dry mole fraction (ppb)\n# CO2: dry mole fraction (ppm)\nsensor,CH4\nA,2000\n",
        "# Concentrations in ppb, detection limit 1 ppm\nsensor,conc\nA,2000\n",
        "# Span concentration (ppm): 10\nsensor,conc (ppb)\nA,2000\n",
        "sensor,conc\nA,2000\nAll values are in ppb\n",
        'time,"A, ppb (LGR S/N: 1, SEN S/N: 2)"\n0,2000\n',
    ],
)
def test_the_readings_unit_wherever_it_is_stated(read, text):
    readings = read(text, units="ppm")
    assert (readings.sensors, *readings.values) == (("A",), 2)


@pytest.mark.parametrize(
    "text",
    [
        "Concentrations in ppb\nsensor,conc (ppm)\nA,2000\n",
        "sensor,conc (ppm),unit\nA,2000,ppb\n",
        "sensor,conc (ppm)\n,ppb\nA,2000\n",
    ],
)
def test_units_that_disagree(read, text):
    with pytest.raises(InputError, match=r"says .* but .* says .*--reading-units"):
        read(text)
    assert read(text, units={"concentration": "ppb"}).units == "ppb"
    with pytest.warns(InputWarning, match="taken to be in ppb"):
        assert read(text, units="ppb").values == [2000]


def test_a_title_s_unit_may_be_of_the_other_columns(read):
    assert_allclose(read("Values in ppb\ntime,A (ppb),B (ppm)\n0,1,2\n").values, [1, 2000])


def test_any_column_may_take_any_role(read):
    columns = {"sensor": "a", "concentration": "b", "background": "c", "threshold": "d", "z": "e"}
    text = "a,b,c,d,e,flag\n7,5,2,0.1,10,bad\n"
    readings = read(text, columns=columns | {"flag": None}, units={"z": "ft", "b": "ppm"})
    assert (readings.sensors, readings.units, *readings.values) == (("7",), "ppm", 3)
    assert_allclose([*readings.thresholds, *readings.positions[0]], [0.1, nan, nan, 3.048])


@pytest.mark.parametrize(
    ("head", "cells"),
    [
        ("lod", "see report"),
        ("lod (mg/m3)", "1"),
        ("x,y", "gate,2"),
        ("x,X,y", "1,2,3"),
        ("z", "?!"),
    ],
)
def test_an_optional_column_never_refuses_a_file(read, head, cells):
    with pytest.warns(InputWarning, match="left out|gaps"):
        assert read(f"sensor,conc (ppm),{head}\nA,2.5,{cells}\n").values == [2.5]


@pytest.mark.parametrize("name", ["East (roof)", "East\ngate", "Mast [2]"])
def test_a_name_with_brackets_or_a_line_break(name):
    frame = pd.DataFrame({"time": [0, 1], f"{name} (ppm)": [2.0, 4.0], "B (ppm)": [1.0, 1.0]})
    assert read_readings(frame).sensors == (name, "B")
    assert read_series(frame, "CH4", [name, "B"]).names == [name, "B"]


@pytest.mark.parametrize("bit", [32, 256, 512, 1024, 2048, 8192])
def test_an_li_7700_that_washes_or_is_unregulated(read, bit):
    text = licor(["DIAG", "CH4", "RSSI"], (14, 2, 60), (14 + bit, 40, 20), (14 + 64, 2, 60))
    assert read(text).values == [2]


@pytest.mark.parametrize("bit", [256, 4096])
def test_an_li_7200_s_head_and_pressure_count_for_that_model_only(read, bit):
    headings = ["Diagnostic Value", "CO2 (umol/mol)"]
    assert read(licor(headings, (8191, 420), (8191 - bit, 900), model="LI-7200RS")).values == [420]
    assert read(licor(headings, (255, 420), (255, 440), model="LI-7500")).values == [430]


def test_a_flag_covers_only_its_own_instrument(read):
    headings = ["Diagnostic Value", "CO2 (umol/mol)", "CH4 (umol/mol)", "CH4 Diagnostic Value"]
    text = licor(headings, (255, 420, 2, 14), (127, 900, 8, 14))
    assert_array_equal([read(text, column=gas).values for gas in ("CO2", "CH4")], [[420], [5]])


def test_an_isotope_analyser_s_gas_is_never_its_water(read):
    head = "DATE TIME ALARM_STATUS INST_STATUS {} H2O\n2024-05-01 04:00:00 0 963 {} 2.0\n"
    text = head.format(
        "HP_12CH4 HP_12CH4_dry HP_13CH4 HR_12CH4_dry 12CO2_dry", "2 2.04 .02 2.1 419"
    )
    series = read(text, read_series, gas="CH4")
    assert (series.units, *series.values, *series.dry_share) == ("ppm", 2.04, 0.98)
    with pytest.raises(InputError, match="--column"):
        read(head.format("EtO", "0.1"))


@pytest.mark.parametrize("water", ["H2O (%),3", "H2O (mmol/mol),30", "[H2O]_ppm,3e4"])
def test_a_dry_mole_fraction_knows_its_share_of_the_air(read, water):
    text = "time,CH4_{{}} (ppm),{}\n0,2,{}\n".format(*water.split(","))
    assert_allclose(read(text.format("dry"), read_series, gas="CH4").dry_share, 0.97)
    assert read(text.format("wet"), read_series, gas="CH4").dry_share is None


@pytest.mark.parametrize("name", ["P1", "P2", "P3"])
def test_a_puff_that_is_averaged_carries_a_note(name):
    frame = pd.read_csv(data_file("town", "puffs", f"{name}.csv"))
    for table in (frame, frame.melt("time_s", var_name="sensor")):
        assert "find_emissions" in read_readings(table).notes[0]


@pytest.mark.parametrize("spread", [0.2, 1, 2])
def test_a_steady_plume_that_flickers_carries_none(spread):
    rng = np.random.default_rng(0)
    for _ in range(10):
        frame = pd.DataFrame(rng.lognormal(0, spread, (60, 3)), columns=list("ABC"))
        assert read_readings(frame.assign(time=range(60))).notes == ()


@pytest.mark.parametrize(
    ("head", "units"),
    [
        ("Concentrations in ppb", "ppb"),
        ("sensor,concentration (mg/m3)", "mg/m3"),
        ("sensor,Conc [µg/m³]", "ug/m3"),
        ("sensor,CONCENTRATION_MG_M3", "mg/m3"),
        ("sensor,CH4_ppm", "ppm"),
        ("sensor,CH4\uff08ppm\uff09", "ppm"),
        ("sensor,ppb", "ppb"),
        ("sensor,conc (CH4)", None),
        ('sensor,"conc (CH4, ppm)"', "ppm"),
        ("# units: mg/m3\nsensor,conc", "mg/m3"),
        ("Concentrations in ppb.\nsensor,conc", "ppb"),
        ("sensor,SO2 in mg m-3", "mg/m3"),
        ("sensor,activity (mBq/m3)", "mBq/m3"),
        ("sensor,conc (grains/ft3)", "grains/ft3"),
        ("sensor,conc\n,mg/m3", "mg/m3"),
        ("sensor,conc\n[-],[ppm]", "ppm"),
        ("sensor,conc\n# -,ppm", "ppm"),
        ("sensor,conc\n-,grains/ft3", "grains/ft3"),
    ],
)
def test_units_in_the_header(read, head, units):
    readings = read(f"{head}\nA1,3\nA2,4\n")
    assert (readings.units, readings.sensors, *readings.values) == (units, ("A1", "A2"), 3, 4)


@pytest.mark.parametrize("head", ["name x (m) conc (ppm)", "name x conc\n   m ppm"])
def test_units_between_spaces(read, head):
    readings = read(f'{head}\n"North mast" 2 < 0.1\nB 4 5\n')
    assert (readings.units, readings.sensors) == ("ppm", ("North mast", "B"))
    assert_array_equal([readings.values, readings.thresholds], [[0, 5], [0.1, nan]])


def test_mixed_units_are_converted(read):
    table = "sensor,value,unit,lod\nA,2,ppm,0.1\nB,500,ppb,50\n"
    assert_allclose(read(table).values, [2, 0.5])
    readings = read(table, units="ppb")
    assert_allclose([readings.values, readings.thresholds], [[2000, 500], [100, 50]])
    assert read("sensor,concentration\nA1,0.5\n", units="ppm").units == "ppm"


def test_units_in_the_cells(read):
    readings = read("sensor,conc,lod\nA,2 ppm,10 ppb\nB,<500ppb,\nC,0.1 %,1 ppm\n")
    assert readings.units == "ppm"
    assert_allclose([readings.values, readings.thresholds], [[2, 0, 1000], [0.01, 0.5, 1]])


def test_a_stated_scale_is_converted(read):
    assert read("sensor,conc (1e-3 g/m3)\nA,5\n", units="ug/m3").values == [5000]
    assert read("sensor,conc (mg/Nm3)\nA,5\n", units="mg/m3").values == [5]


def test_units_of_length(read):
    assert_allclose(read("id,x [feet],y (metres),z,conc\nA,10,2,3,1\n").positions, [[3.048, 2, 3]])
    with pytest.warns(InputWarning, match="no known unit of length"):
        read("sensor,x/H,y/H,conc\nA,1,2,3\n")
