"""`emissions`, `limits` and `locate --timeline`, on each kind of survey."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import fastbilevel as fb
from fastbilevel.cli import main
from fastbilevel.dispersion.flow.transient.scenario import scenario_of
from tests.support import fans
from tests.support.added_leaks import SITES, ring

pytestmark = pytest.mark.usefixtures("example_folder")
DEMO = (
    "demo/survey/readings.csv --weather demo/survey/weather.csv --gas CH4 --wind-height 3 "
    "--sensors demo/survey/sensors.csv --sites demo/survey/sites.csv"
)
OWN = "readings.csv --weather weather.csv --gas CH4"
COMMANDS = ["locate", "locate --timeline", "emissions"]


def printed(words, capsys):
    assert main(words.split()) == 0
    return capsys.readouterr().out


def sources_of(words, capsys):
    answer = json.loads(printed(f"{words} --json --plot out.png", capsys))
    return answer["releases"][0]["sources"] if "--timeline" in words else answer["sources"]


def written(record):
    for name in ("readings", "weather", "sensors"):
        getattr(record, name).to_csv(f"{name}.csv", index=False)
    return f"{OWN} --sensors sensors.csv"


def in_degrees(x, y):
    """Round the date line, at 17 degrees south."""
    return (np.divide(x, 106_500) + 360) % 360 - 180, np.divide(y, 110_660) - 17


def on_the_earth(record):
    words = written(record)
    east, north = in_degrees(record.sensors.x, record.sensors.y)
    table = record.sensors[["sensor", "z"]].assign(longitude=east, latitude=north)
    table.to_csv("sensors.csv", index=False)
    return words


def write_sites(shapes):
    features = [
        {"type": "Feature", "properties": {"name": name}, "geometry": geometry}
        for name, geometry in shapes.items()
    ]
    Path("sites.geojson").write_text(
        json.dumps({"type": "FeatureCollection", "features": features})
    )


def test_an_inventory_in_kilograms_agrees_with_itself_and_the_forecast(capsys):
    grams = json.loads(printed(f"emissions {DEMO} --json", capsys))
    flags = "--json --kg --every 2h --csv mass.csv --rates rates.csv"
    kg = json.loads(printed(f"emissions {DEMO} {flags}", capsys))
    mass = pd.read_csv("mass.csv")
    rates = pd.read_csv("rates.csv")
    assert (mass.mass_units[0], rates.rate_units[0], len(mass)) == ("kg", "kg/h", 4)
    assert kg["total_interval"][0] < 0.5 * 5 * 3.6 < kg["total_interval"][1]
    cloud = scenario_of(kg)
    assert cloud.amount == "kg"
    sums = [
        kg["total_mass"],
        mass.mass.sum(),
        sum(row["mass"] for row in kg["totals"]),
        rates.rate.sum() * kg["period_seconds"] / 3600,
        cloud.rates.sum() * cloud.period,
    ]
    assert sums == pytest.approx([grams["total_mass"] / 1e3] * 5, rel=1e-5)


def test_a_table_is_printed_and_the_regions_open_in_paraview(capsys):
    pyvista = pytest.importorskip("pyvista")
    text = printed(f"emissions {DEMO} --every 14400 --regions regions.vtu", capsys)
    assert "mass (g)" in text
    assert text.count("\nseparator  2024-06-01") == 2
    np.testing.assert_allclose(pyvista.read("regions.vtu").points[0, :2], (14, -9))


def test_the_sites_take_their_own_table_options(capsys):
    sites = pd.read_csv("demo/survey/sites.csv")
    sites.assign(x=sites.x / 0.3048).rename(columns={"x": "OST"}).to_csv("feet.csv", index=False)
    flags = "--sites feet.csv --sites-columns x=OST --sites-units x=ft"
    flags += " --sites-units y=m --sites-units z=m"
    (source,) = sources_of(f"locate {DEMO} {flags}", capsys)
    assert source["location"]["x"] == pytest.approx(14)


@pytest.mark.parametrize("command", COMMANDS)
def test_an_area_from_geojson_is_found_and_cut_at_the_date_line(command, capsys):
    corners = np.column_stack(in_degrees([-9, 9, 9, -9, -9], [-9, -9, 9, 9, -9])).tolist()
    point = {"type": "Point", "coordinates": list(in_degrees(-35, 30))}
    write_sites({"pond": {"type": "Polygon", "coordinates": [corners]}, "well": point})
    survey = on_the_earth(ring(3, seed=0).with_leak((0, 0, 0), 1.0))
    (source,) = sources_of(f"{command} {survey} --sites sites.geojson --geojson o.json", capsys)
    assert source["site"] == "pond"
    parts = json.loads(Path("o.json").read_text())["features"][1]["geometry"]["coordinates"]
    longitudes = [np.array(outer)[:, 0] for outer, *_ in parts]
    assert (min(map(min, longitudes)), max(map(max, longitudes))) == (-180, 180)
    assert max(map(np.ptp, longitudes)) < 0.01


@pytest.mark.parametrize(
    ("rate", "note"), [(0.0, "would have been seen"), (5.0, "from none of the sites")]
)
def test_a_timeline_with_no_release_says_why(rate, note, capsys):
    write_sites({"well": {"type": "Point", "coordinates": [*in_degrees(20, -30), 2]}})
    survey = on_the_earth(ring(3, seed=0).with_leak((-40, 40, 2), rate))
    words = f"locate {survey} --timeline --sites sites.geojson --geojson o.json"
    text = printed(words, capsys)
    assert text.startswith("no release")
    assert text.count(note) == 1
    answer = json.loads(printed(f"{words} --json --plot o.png", capsys))
    assert answer["releases"] == []
    assert any(note in text for text in answer["notes"])
    assert json.loads(Path("o.json").read_text())["notes"] == answer["notes"]


def test_a_timeline_gives_each_note_once(capsys):
    record = ring(6, seed=0)
    times = record.weather.time
    record = record.with_leak(SITES["west"], 1.0, (times[30], times[120]))
    record = record.with_leak(SITES["pit"], 1.0, (times[200], times[330]))
    pd.DataFrame(SITES, list("xyz")).T.rename_axis("site").to_csv("sites.csv")
    text = printed(f"locate {written(record)} --timeline --sites sites.csv", capsys)
    assert text.count("g/s (") >= 2
    assert text.count("stability of the air") == 1


@pytest.mark.parametrize("command", COMMANDS)
def test_a_sensor_that_moves(command, capsys):
    rng = np.random.default_rng(0)
    weather = ring(1 / 3, seed=0).weather
    weather["wind_from"] = np.linspace(220, 320, len(weather))
    seconds = np.arange(0, 1200, 2)
    x, y = 60 * np.sin(seconds / 12), 60 * np.cos(seconds / 12)
    wind = weather.iloc[seconds // 60, 1:].to_numpy().T
    gas = fans.plume((10, -5, 1), x[:, None], y[:, None], 2.0, *wind)[:, 0]
    times = weather.time[0] + pd.to_timedelta(seconds, "s")
    table = {"time": times, "x": x, "y": y, "z": 2, "ch4_ppm": rng.normal(2 + gas, 0.02)}
    pd.DataFrame(table).to_csv("readings.csv", index=False)
    weather.to_csv("weather.csv", index=False)
    place = sources_of(f"{command} {OWN} --ground", capsys)[0]["location"]
    assert np.hypot(place["x"] - 10, place["y"] + 5) < 10


@pytest.fixture
def with_flows():
    record = ring(2, seed=0)
    record.weather["wind_from"] = np.linspace(235, 305, len(record.weather))
    words = written(record.with_leak((-20, 10, 1), 1.0))
    sensors = {row.sensor: (row.x, row.y, row.z) for row in record.sensors.itertuples()}
    cells = {"x": np.arange(-50, 51, 5), "y": np.arange(-50, 51, 5), "z": 1.0}
    for direction in range(240, 301, 10):
        air = {"wind_from": direction, "wind_speed": 3, "stability": "D"}
        fb.save_plumes(fb.gaussian_plumes(sensors, **air, **cells), f"{direction}.npz")
        words += f" --flow {direction} 3 {direction}.npz"
    return words


@pytest.mark.parametrize("command", COMMANDS)
def test_a_mast_with_several_flows(command, with_flows, capsys):
    place = sources_of(f"{command} {with_flows}", capsys)[0]["location"]
    assert np.hypot(place["x"] + 20, place["y"] - 10) < 12
    assert main(f"{command} {with_flows} --plot a.png --regions 250.npz".split()) == 2
    assert "one of the inputs" in capsys.readouterr().err


def test_limits_by_site_and_on_the_cells_of_flows(with_flows, capsys):
    grams = json.loads(printed(f"limits {DEMO} --duration 4h --json", capsys))
    kg = json.loads(printed(f"limits {DEMO} --duration 4h --json --kg --plot o.png", capsys))
    assert kg["rate"]["separator"] == pytest.approx(3.6 * grams["rate"]["separator"])
    answer = json.loads(printed(f"limits {with_flows} --json --plot o.png", capsys))
    (rates,) = np.array(answer["rate"], float)
    assert rates.shape == (21, 21)
    assert rates[18, 2] < 1 < rates[11, 12]  # in clean air, and in the plume of the leak


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("emissions demo/readings.csv", "either --weather"),
        (f"emissions {DEMO} --every soon", "every must be"),
        (f"emissions {DEMO} --every 0", "every must be"),
        (f"emissions {DEMO} --csv demo/survey/weather.csv", "one of the inputs"),
        (f"emissions {DEMO} --csv a.csv --rates ./a.csv", "one file"),
        (f"emissions {DEMO} --regions a.txt", ".vtu"),
        (f"emissions {DEMO} --geojson a.json", "latitude and longitude"),
        ("locate demo/readings.csv --plumes demo/plumes.nc --sites-units x=ft", "needs --sites"),
        (f"limits {DEMO} --probability 90", "probability must be"),
        (f"limits {DEMO} --duration 2D", "whole record"),
        ("limits demo/readings.csv", "needs a survey"),
    ],
)
def test_bad_flags_get_one_line_before_any_work(words, message, capsys):
    assert main(words.split()) == 2
    out, err = capsys.readouterr()
    assert (out, err.count("\n")) == ("", 1)
    assert message in err
