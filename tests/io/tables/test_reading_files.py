"""Tables with a row for each sensor."""

import codecs
import csv
import gzip
import pickle
import random
import subprocess
import sys
import warnings

import numpy as np
import pytest
from numpy import nan
from numpy.testing import assert_allclose, assert_array_equal

from fastbilevel import InputError, InputWarning, read_readings
from fastbilevel.cli.inspect_command import describe_readings
from fastbilevel.io.atomic import check_output
from fastbilevel.io.tables.places import read_sensors
from tests.support.datasets import data_file

PLAIN = "sensor,concentration\nA1,0.5\nA2,1250\nA3,2e-3\n"


@pytest.mark.parametrize(
    "content",
    [
        PLAIN,
        PLAIN.rstrip(),
        PLAIN + "\x1a",
        *(PLAIN.replace("\n", end) for end in ("\r\n", "\r", "\r\r\n", ",\n", "\n,\n \n")),
        *(PLAIN.replace(",", mark) for mark in (";", "\t", "   ", " , ", "|", "\t\t")),
        *(PLAIN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-32")),
        codecs.BOM_UTF16_BE + PLAIN.encode("utf-16-be"),
        gzip.compress(PLAIN.encode(), mtime=0),
        "Sensor;Konzentration\nA1;0,5\nA2;1.250,0\nA3;2,0E-03\n",
        "sensor;value\nA1;0,5\nA2;1\xa0250\nA3;0,002\n",
        "sensor value\nA1 0,5\nA2 1250\nA3 0,002\n",
        'sensor,value\nA1,"0,5"\nA2,1250\nA3,"0,002"\n',
        'sensor,value\nA1,0.5\nA2,"1,250"\nA3,0.002\n',
        " SENSOR  CONC\n A1  0.5000D+00\n A2  0.125d4\n A3  0.2000-002\n",
        "Sensor readings\n\n" + PLAIN,
        "Sensor readings\nsensor conc\nA1 0.5\nA2 1250 # windy\nA3 2e-3\n",
        "Date,2024-02-01\nStation,North\nRows,3\n" + PLAIN,
        "sep=;\n" + PLAIN.replace(",", ";"),
        '# a 2" inlet on each sensor, concentration as is\n' + PLAIN + "#A4,7\n",
        "# sensor conc\nA1 0.5\nA2 1250\nA3 2e-3\n",
        "#,sensor,conc\n1,A1,0.5\n2,A2,1250\n3,A3,2e-3\n",
        ",sensor,conc\n0,A1,0.5\n1,A2,1250\n2,A3,2e-3\n",
        ",0\nA1,0.5\nA2,1250\nA3,2e-3\n",
        "A1,0.5\nA2,1250\nA3,2e-3\n",
        *(
            f"{top}\nA1,0.5\nA2,1250\nA3,2e-3\n"
            for top in ("sep=,", '"sep=,"', "Field report", "Field report,\n,", "Farm\nTrial 4")
        ),
        "sep=;\nA1;0,5\nA2;1250\nA3;0,002\n",
        "Mast,Gehalt\nA1,0.5\nA2,1250\nA3,2e-3\n",
        "Mast,Datum,Gehalt\nA1,1.2.2024,0.5\nA2,1.2.2024,1250\nA3,1.2.2024,2e-3\n",
        "sensor,A1,A2,A3\nconcentration,0.5,1250,2e-3\n",
        '"sensor" "conc"\n"1" "A1" 0.5\n"2" "A2" 1250\n"3" "A3" 2e-3\n',
        "  sensor  conc\n0  A1  0.5\n1  A2  1250\n2  A3  2e-3\n",
        *(
            f"{c} title\nsensor conc\nA1 0.5\n{c} A4 7\nA2 1250\nA3 2e-3\n"
            for c in ("!", "%", "//")
        ),
        'sensor,conc (avg)\n="A1",0.5\n="A2",1250\n="A3",2e-3\n',
        "sensor,conc_max,conc_mean,model conc\nA1,9,0.5,1\nA2,9999,1250,1\nA3,9,2e-3,1\n",
        PLAIN + "Max,1250\nMin,2e-3\n",
        "A1,A2,A3\n0.5,1250,2e-3\n",
        "conc,temperature,site,id\n0.5,20,Farm,A1\n1250,21,Farm,A2\n2e-3,22,Farm,A3\n",
        'sensor,conc,note\nA1,0.5,"two\nlines"\nA2,1250\nA3,2e-3,\n',
        PLAIN + "Total,1250.502\nExported by the logger\n",
        "sensor,conc\nA1,0.5\nsensor,conc\nA2,1250\nA3,2e-3\n",
        "```\n| sensor | conc |\n|---|--:|\n| A1 | 0.5 |\n| A2 | 1250 |\n| A3 | 2e-3 |\n```\n",
    ],
)
def test_one_table_however_it_is_saved(read, content):
    readings = read(content)
    assert readings.sensors == ("A1", "A2", "A3")
    assert_array_equal(readings.values, [0.5, 1250, 0.002])
    assert (readings.units, readings.thresholds, readings.positions) == (None, None, None)


@pytest.mark.parametrize("names", [("North", "A2"), ("North mast", "South mast")])
def test_a_first_sensor_with_no_reading_is_not_a_title(read, names):
    readings = read("{},\n{},0.5\n".format(*names))
    assert readings.sensors == names
    assert_array_equal(readings.values, [nan, 0.5])


@pytest.mark.parametrize(
    "names",
    [("01", "1", "001"), ("NA", "ND", "nan"), ("1E3", "1.10", "1.1"), ("#1", "=A1", "x"), "Cmt"],
)
def test_names_stay_names(read, names):
    rows = "".join(f"{name},{k}\n" for k, name in enumerate(names))
    readings = read("sensor,conc\n" + rows)
    assert (readings.sensors, *readings.values) == (tuple(names), 0, 1, 2)


def test_a_hard_space_in_a_name_is_a_space(read):
    assert read("sensor,conc\nMast\xa01,1\n").sensors == ("Mast 1",)


def test_code_pages(read):
    assert read("sensor,conc (µg/m³)\nA,1\n".encode("cp1252")).units == "ug/m3"
    with pytest.warns(InputWarning, match="--encoding"):
        assert read("sensor,conc\nÅby,1\n".encode("cp1252")).sensors == ("Åby",)
    assert read("sensor,conc\nŁódź,1\n".encode("cp1250"), encoding="cp1250").sensors == ("Łódź",)
    assert read("sensor,conc\nA\u030aby,1\n").sensors == ("Åby",)


def test_optional_columns(read):
    readings = read(
        "Name,X (km),y,Height [cm],CH4 (ppm),Detection limit (ppb),Background\n"
        "A,1,-999,150,2.5,10,2\nB,2,4,-999,ND,20,2\nC,3,5,200,<0.5,30,2\nD,-999,-999,,1.5,,2\n"
    )
    assert_allclose(readings.values, [0.5, 0, 0, -0.5])
    assert_allclose(readings.thresholds, [0.01, 0.02, 0.5, nan])
    places = [[1000, -999, 1.5], [2000, 4, nan], [3000, 5, 2], [nan] * 3]
    assert_allclose(readings.positions, places)


def test_background_is_not_removed_twice(read):
    assert read("sensor,conc above background,background\nA,3,2\n").values == [3]
    with pytest.warns(InputWarning, match="line 3 has no background"):
        assert_array_equal(read("sensor,conc,bg\nA,3,2\nB,3,\n").values, [1, 3])


def test_readings_without_names(read):
    assert_array_equal(read("conc\n0,5\n1,25\n").values, [0.5, 1.25])
    assert read("0.5\n2\n").sensors is None
    assert read("0.5\n2\n", sensor_names=["A", "B"]).sensors == ("A", "B")
    with pytest.warns(InputWarning, match="by order.*--sensor-column"):
        read("mast,conc\n7,1\n3,2\n")
    assert read("mast,conc\n7,1\n3,2\n", sensor_column="Mast").sensors == ("7", "3")


def test_options_pick_columns_and_rows(read):
    table = "run,sensor,CH4 (ppm),CO2 (ppm)\n1.0,A,1,2\n2.0,A,3,4\n2.0,B,5,6\n2.0,C,7,8\n"
    readings = read(table, column="co2", where={"run": 2}, sensor_names=["C", "A"])
    assert (readings.sensors, *readings.values) == (("C", "A"), 8, 4)
    assert read("7 1 2\n8 3 4\n", sensor_column="1", column="3").sensors == ("7", "8")


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("", {}, "empty"),
        ("sensor,conc\n", {}, "no rows"),
        ("sensor,conc\nA,\nB,NaN\n", {}, "every reading is missing"),
        ("sensor,conc\nA,about 3\nB,1\n", {}, "'about 3' on line 2.*not a number"),
        ("A1,about 3\nA2,1\nA3,2\n", {}, "line 1.*not a number"),
        ("sensor,conc\nA,1\nB,10-100\n", {}, "line 3.*not a number"),
        ("sensor,conc\nA,1\nB,10³\n", {}, "line 3.*not a number"),
        ("sensor,conc\nA,1\nB,1_0\n", {}, "line 3.*not a number"),
        ("sensor,conc\nA,>100\nB,1\n", {}, "over the sensor's range"),
        ("sensor,conc\nA,1\nB,inf\n", {}, "line 3.*infinite"),
        ("sensor,conc\nA,0,5\nB,1,25\n", {}, "line 2 has 3 fields.*decimal comma"),
        ("sensor,conc,\nA,0,5\nB,1,\n", {}, "line 2 has 3 fields"),
        ("sensor conc\nMast 1 0.5\nB 2\n", {}, "line 2.*name with a space"),
        ("sensor x conc lod\nA 1 2 3\nB 2 3\n", {}, "line 3 stops"),
        ("sensor,x,conc\nA,1,2\nB,2", {}, "line 3 stops.*cut short"),
        ('sensor,conc,note\nA,1,"open\nB,2,\nC,3,', {}, "quote"),
        ("sensor\tconc\nA\t1,234\n", {}, "1.234 or 1234.*--decimal"),
        ("sensor,conc\nA,1\nA,2\n", {}, "A is on line 2 and again on line 3"),
        ("sensor,conc\nA,1\n,2\n", {}, "line 3 has no sensor name"),
        ("sensor,CH4,CO2\nA,1,2\n", {}, "CH4, CO2.*--column"),
        ("sensor,conc,conc\nA,1,2\n", {}, "--column"),
        ("sensor,x,y,temperature\nA,1,2,3\n", {}, "no column of readings"),
        ("sensor,log10 conc\nA,1\n", {}, "no column of readings"),
        ("sensor,mean,max conc\nA,1,2\n", {}, "--column"),
        ("A,B\n1,2\n3,4\n", {}, "--sensor-names"),
        ("sensor,A,B\nconc,1,x\n", {}, "'x' on column 3"),
        (PLAIN, {"missing": -99}, "list of marks"),
        ("A 1 2 3 4\nB 5 6 7 8\n", {}, "add a header"),
        ("sensor,conc,unit\nA,1,ppm\nB,1,mg/m3\n", {}, "mg/m3 cannot be converted to ppm"),
        ('{"A": 1}', {}, "JSON"),
        (b"\x89HDF\r\n\x1a\n\0\0", {}, "swapped"),
        (b"\xd0\xcf\x11\xe0\0\0", {}, "save it as .xlsx"),
        (pickle.dumps({"A": 1.0}), {}, "binary"),
        (PLAIN.encode("utf-16")[:-1], {}, "cut short"),
        (gzip.compress(PLAIN.encode(), mtime=0)[:-9], {}, "ended before"),
        (PLAIN, {"column": "CO"}, "no column is called 'CO'.*sensor, concentration"),
        (PLAIN, {"where": {"sensor": "B"}}, "no row has sensor = B"),
        (PLAIN, {"sensor_names": ["B"]}, "no sensor B"),
        (PLAIN, {"window": (0, 1)}, "needs a column of times"),
        (PLAIN, {"sheet": "Data"}, "no workbook"),
        (PLAIN, {"encoding": "klingon"}, "not a known text encoding"),
        (PLAIN, {"decimal": ";"}, "decimal must be"),
        (PLAIN, {"sensor_names": "A1"}, "list of names"),
    ],
)
def test_refusals_name_the_cause(read, content, options, message):
    with pytest.raises(InputError, match=message) as caught:
        read(content, **options)
    assert "\n" not in str(caught.value)


def test_paths_that_are_no_file(tmp_path):
    with pytest.raises(InputError, match="No such file"):
        read_readings(tmp_path / "absent.csv")
    with pytest.raises(InputError, match="folder"):
        read_readings(tmp_path)


@pytest.mark.parametrize("limit", ["MOST_BYTES", "MOST_CELLS", "MOST_SENSORS"])
@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_limits(read, monkeypatch, limit, pack):
    monkeypatch.setattr(f"fastbilevel.io.tables.table.{limit}", 900)
    content = "sensor,conc\n" + "".join(f"S{k},1\n" for k in range(1000))
    with pytest.raises(InputError, match="the limit for a table"):
        read(pack(content.encode()))


def test_damaged_text_is_read_or_refused_but_never_crashes(read):
    rng = random.Random(1)
    samples = [
        "Title\nsensor,x,conc (ppm),lod\nA,1,<0.5,1\nB,2,3.5,1\n",
        "time;A;B\ns;ppm;ppb\n0;1,5;ND\n1;2;3\n",
        "# Probe 0 (0 0 1)\n# Probe 1 (0 1 1)\n# Time 0 1\n1 2 3\n2 4 5\n",
        "date time A\n2024-02-01 12:00 1\n2024-02-01 12:01 2\n",
    ]
    refused = 0
    for _ in range(400):
        text = list(rng.choice(samples))
        for _ in range(rng.randint(1, 4)):
            at = rng.randrange(len(text) + 1)
            text[at : at + rng.choice([0, 1, 1, 8])] = rng.choice(["", *'\n\t,;"# <(-%1e'])
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", InputWarning)
            try:
                read("".join(text), window=rng.choice([None, None, (0, 1), ("12:00", None)]))
            except InputError:
                refused += 1
    assert 0 < refused < 400


def test_positions_alone(read):
    sensors = read("name,x,y,z\nA,1,2,3\nB,4,5,6\n", read_sensors)
    assert sensors.sensors == ("A", "B")
    assert_array_equal(sensors.positions, [[1, 2, 3], [4, 5, 6]])


@pytest.mark.parametrize("reader", [read_readings, read_sensors])
def test_no_output_may_replace_the_table(read, reader, tmp_path):
    found = read("name,x,y,z,conc\nA,1,2,3,4\n", reader)
    with pytest.raises(InputError, match="cannot write"):
        check_output(tmp_path / "table.csv", found)


def test_description(read):
    text = read("Trial 4\nid;CH4 [ppm];remark\nA;<0,1;calm\nB;2,5;\n", describe_readings)
    for fact in ("semicolons", "header on line 2", "readings: CH4 [ppm]", "not used: remark"):
        assert fact in text
    assert [line.split() for line in text.splitlines()[-2:]] == [
        ["A", "0", "0.1"],
        ["B", "2.5", "-"],
    ]


def test_text_needs_no_extra(tmp_path):
    (tmp_path / "r.csv").write_text("sensor,conc (mg/m3)\nA,1\n")
    script = (
        "import sys, fastbilevel; fastbilevel.read_readings(sys.argv[1]);"
        "assert not {'pint', 'openpyxl', 'pandas', 'numba', 'scipy'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", script, tmp_path / "r.csv"], check=True)


def test_prairie_grass():
    path = data_file("prairie_grass", "samplers.csv")
    with path.open() as file:
        rows = [row for row in csv.DictReader(file) if row["run"] == "7"]
    readings = read_readings(path, where={"run": 7})
    assert readings.units == "mg/m3"
    assert readings.sensors == tuple(row["sensor"] for row in rows)
    assert_array_equal(readings.values, [float(r["concentration_mg_m3"] or nan) for r in rows])
    assert_array_equal(readings.positions, [[float(r[f"{a}_m"]) for a in "xyz"] for r in rows])
    assert np.isnan(readings.values).any()
    with pytest.raises(InputError, match="--where run=5"):
        read_readings(path)
