import argparse
import inspect

import pytest

from fastbilevel import read_readings
from fastbilevel.cli.reading_flags import add_reading_options, reading_options


def parsed(line):
    parser = argparse.ArgumentParser()
    add_reading_options(parser)
    return reading_options(parser.parse_args(line.split()))


def test_no_flag_no_option():
    assert parsed("") == {}


def test_every_option_has_a_flag():
    options = parsed(
        "--column c --sensor-column s --sensor-names A,B --where run=2 --where gas=CO --window 0 9 "
        "--time-format %H --reading-units ppm --sheet Data --decimal , --encoding cp850 "
        "--missing -99 --missing ERR --columns time=T --columns flag= --stamps end --timezone MST "
        "--crs local"
    )
    assert set(options) == set(inspect.signature(read_readings).parameters) - {"path"}
    assert options["where"] == {"run": "2", "gas": "CO"}
    assert options["columns"] == {"time": "T", "flag": None}
    assert parsed("--reading-units z=ft --reading-units A=ppb")["units"] == {"z": "ft", "A": "ppb"}
    assert options["missing"] == ["-99", "ERR"]


def test_flags_reach_the_reader(tmp_path):
    (tmp_path / "log.csv").write_text("time,A,B\n0,1,2\n1,3,4\n2,5,6\n")
    readings = read_readings(tmp_path / "log.csv", **parsed("--window 1 inf --sensor-names B"))
    assert (readings.sensors, *readings.values) == (("B",), 5)


def test_where_needs_a_value(capsys):
    with pytest.raises(SystemExit):
        parsed("--where run")
    assert "COLUMN=VALUE" in capsys.readouterr().err
