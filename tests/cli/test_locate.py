import json
from pathlib import Path

import pandas as pd
import pytest

from fastbilevel.cli import main

pytestmark = pytest.mark.usefixtures("example_folder")
SURVEY = "demo/survey/readings.csv --weather demo/survey/weather.csv --gas CH4"
SENSORS, SITES = "--sensors demo/survey/sensors.csv", "--sites demo/survey/sites.csv"


def locate(words):
    return main(["locate", *words.split()])


def test_plumes_give_json_and_a_picture(capsys):
    assert locate("demo/readings.csv --plumes demo/plumes.nc --ground --json --plot fit.png") == 0
    (source,) = json.loads(capsys.readouterr().out)["sources"]
    truth = pd.read_csv("demo/truth.csv").iloc[0]
    assert source["rate_interval"][0] < truth["rate"] < source["rate_interval"][1]
    assert Path("fit.png").stat().st_size > 10_000


def test_a_timeline_on_the_earth(capsys):
    for name in ("sensors", "sites"):
        table = pd.read_csv(f"demo/survey/{name}.csv")
        table["latitude"], table["longitude"] = (
            60 + table.pop("y") / 111_412,
            table.pop("x") / 55_800,
        )
        table.to_csv(f"{name}.csv", index=False)
    flags = (
        "--sensors sensors.csv --sites sites.csv --timeline --json --geojson o.geojson --plot t.svg"
    )
    assert locate(f"{SURVEY} {flags}") == 0
    (release,) = json.loads(capsys.readouterr().out)["releases"]
    truth = pd.read_csv("demo/survey/truth.csv").iloc[0]
    point, region = json.loads(Path("o.geojson").read_text())["features"]
    expected = [truth["x"] / 55_800, 60 + truth["y"] / 111_412]
    assert point["geometry"]["coordinates"] == pytest.approx(expected, abs=1e-6)
    assert region["properties"]["start"] == release["start"]
    assert release["sources"][0]["site"] in Path("t.svg").read_text()


def test_no_source_is_no_error(capsys):
    assert locate("demo/readings.csv --plumes demo/plumes.nc --threshold 1 --plot none.png") == 0
    assert "would have been seen" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("demo/readings.csv", "either --weather"),
        ("demo/readings.csv --plumes demo/plumes.nc --timeline", "needs a survey"),
        (f"{SURVEY} {SENSORS} --timeline --count 2", "takes no --count"),
        (f"{SURVEY} {SENSORS} --geojson o.json", "latitude and longitude"),
        (f"{SURVEY} {SENSORS} {SITES} --geojson demo/survey/../survey/sites.csv", "sites.csv"),
        (f"{SURVEY} {SENSORS} --plot o.doc", "end its name"),
    ],
)
def test_bad_flags_get_one_line_before_any_work(words, message, capsys):
    assert locate(words) == 2
    out, err = capsys.readouterr()
    assert (out, err.count("\n")) == ("", 1)
    assert message in err
