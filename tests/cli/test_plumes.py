"""`fastbilevel plumes` for open terrain."""

import json

import numpy as np
import pytest

import fastbilevel as fb
from fastbilevel.cli import main

GRID = "--x -20 20 10 --y -6 6 3"
AXES = {"x": np.arange(-20, 21, 10), "y": np.arange(-6, 7, 3), "z": 0}
MAST = "--friction-velocity 0.3 --obukhov-length -40 --roughness 0.02 --sigma-theta 9"
WEATHER = {"friction_velocity": 0.3, "obukhov_length": -40, "roughness": 0.02, "sigma_theta": 9}
TABLE = "sensor,x,y,z\na,60,5,1.5\nb,90,-10,3\nc,70,0,2\n"
SENSORS = {"a": (60, 5, 1.5), "b": (90, -10, 3), "c": (70, 0, 2)}


@pytest.fixture
def command(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(model, table, flags, output="out.npz"):
        (tmp_path / "table.csv").write_text(table, encoding="utf-8")
        return main(["plumes", model, "table.csv", "-o", output, *flags.split()])

    return run


def written():
    return np.asarray(fb.open_plumes("out.npz").values)


def test_a_range_of_directions_is_candidates_even_with_as_many_sensors(command):
    assert command("surface-layer", TABLE, f"{GRID} {MAST} --wind-from 260 280 10") == 0
    expected = fb.surface_layer_plumes(SENSORS, **AXES, **WEATHER, wind_from=[[260, 270, 280]])
    np.testing.assert_array_equal(written(), expected.values)


def test_a_range_of_directions_may_pass_north(command):
    assert command("surface-layer", TABLE, f"{GRID} {MAST} --wind-from 350 10 10") == 0
    assert fb.open_plumes("out.npz").coords["wind_from"].tolist() == [350, 360, 370]


@pytest.mark.parametrize("named", [True, False])
def test_columns_give_weather_and_beams_for_each_reading(command, named):
    rows = [
        "sensor,x,y,z,wind_from_deg,wind_speed (m/s),stability,x_end,y_end,z_end",
        "a,60,5,1.5,265,3,C,,,",
        "b,90,-10,3,275,4,d,90,10,3",
    ]
    table = "\n".join(row if named else row.partition(",")[2] for row in rows)
    assert command("gaussian", table, f"{GRID} --wind-offsets -2 2 2") == 0
    expected = fb.gaussian_plumes(
        [SENSORS["a"], SENSORS["b"]],
        **AXES,
        wind_from=[[265], [275]],
        wind_offsets=[-2, 0, 2],
        wind_speed=[3, 4],
        stability=["C", "D"],
        path_ends=[[np.nan] * 3, [90, 10, 3]],
    )
    np.testing.assert_array_equal(written(), expected.values)


@pytest.mark.parametrize(
    "header",
    [
        "Wind direction (°),u* [m s⁻¹],Obukhov length (m),Roughness length,sigma_theta_deg",
        "WD,ustar_m_s,obukhov_length,z0_m,Sigma theta",
        "wind_dir,ustar,obukhov_length,z0,sigma_theta\n,m,m,m,deg,m/s,m,m,deg",
    ],
)
def test_the_usual_headings_of_a_mast_are_understood(command, header):
    table = f"sensor,x,y,z,{header}\na,60,5,1.5,265,0.3,-40,0.02,9\n"
    assert command("surface-layer", table, GRID) == 0
    expected = fb.surface_layer_plumes(SENSORS["a"], **AXES, **WEATHER, wind_from=265)
    np.testing.assert_array_equal(written(), expected.values)


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("wind_from,ustar,obukhov_length,z0 (cm),sigma_theta", "270,0.35,-40,2,10"),
        ("WD [rad],u* (cm/s),L (km),z0_mm,sigma_theta", f"{1.5 * np.pi},35,-0.04,20,10"),
        ("wind_to,ustar_km_h,L,z0,sigma_theta (rad)", f"90,1.26,-40,0.02,{np.pi / 18}"),
    ],
)
def test_weather_is_converted_from_its_stated_units(command, header, row):
    assert command("surface-layer", f"sensor,x,y,z,{header}\na,60,5,1.5,{row}\n", GRID) == 0
    weather = WEATHER | {"friction_velocity": 0.35, "sigma_theta": 10, "wind_from": 270}
    expected = fb.surface_layer_plumes(SENSORS["a"], **AXES, **weather)
    np.testing.assert_allclose(written(), expected.values, rtol=1e-5)


@pytest.mark.filterwarnings("default::fastbilevel.errors.InputWarning")
def test_a_guessed_code_page_gets_one_warning(tmp_path, capsys):
    table = tmp_path / "table.csv"
    table.write_bytes("sensor,x,y,z,wind_from\nЩит,80,0,1.5,270\n".encode("cp1251"))
    flags = [str(table), "-o", str(tmp_path / "p.npz"), *f"{GRID} {MAST}".split()]
    for words in (["plumes", "surface-layer", *flags], ["inspect", str(table)]):
        assert main(words) == 0
        (line,) = capsys.readouterr().err.splitlines()
        assert "cp1252" in line
        assert "--encoding" in line


@pytest.mark.parametrize("output", ["o.csv", "table.csv", "absent/o.npz"])
def test_a_bad_output_is_refused_before_the_table_is_read(command, capsys, tmp_path, output):
    assert command("gaussian", "no table", GRID, output) == 2
    assert "cannot write" in capsys.readouterr().err
    assert (tmp_path / "table.csv").read_text() == "no table"


def test_a_flag_overrides_its_column_and_inf_is_neutral(command):
    table = "sensor,x,y,z,roughness,obukhov_length\na,60,5,1.5,1,inf\nb,90,-10,3,1,-40\n"
    flags = f"{GRID} --wind-from 270 {MAST.replace('--obukhov-length -40', '')} --sensor-names b,a"
    assert command("surface-layer", table, flags) == 0
    weather = WEATHER | {"obukhov_length": [-40, np.inf]}
    expected = fb.surface_layer_plumes([SENSORS[k] for k in "ba"], **AXES, **weather, wind_from=270)
    np.testing.assert_allclose(written(), expected.values, rtol=1e-6)


@pytest.mark.parametrize("output", ["out.npz", "out.nc"])
def test_reconstruct_finds_the_source_and_the_wind_from_the_file(command, capsys, output):
    if output.endswith(".nc"):
        pytest.importorskip("netCDF4")
    posts = [(x, y, 1.5) for x in (50, 120) for y in (-15, -5, 5, 15)]
    truth = fb.surface_layer_plumes(posts, x=-10, y=3, z=0, wind_from=275, **WEATHER)
    readings = 250 * truth.values.ravel()
    table = "sensor,x,y,z,concentration\n" + "".join(
        f"p{k},{x},{y},{z},{readings[k]}\n" for k, (x, y, z) in enumerate(posts)
    )
    assert command("surface-layer", table, f"{GRID} {MAST} --wind-from 260 280 5", output) == 0
    capsys.readouterr()
    assert main(["reconstruct", output, "table.csv", "--json"]) == 0
    best = json.loads(capsys.readouterr().out)
    assert best["location"] == {"x": -10, "y": 3, "z": 0, "wind_from": 275}
    assert best["rate"] == pytest.approx(250, rel=0.01)


@pytest.mark.parametrize(
    ("table", "flags", "message"),
    [
        (TABLE, "--wind-from 270 --wind-speed 0.1", "calm"),
        (TABLE, "--wind-from 270", "no column wind_speed: add one, or give --wind-speed"),
        (TABLE, "--wind-from 260 270 --wind-speed 3", "FIRST LAST STEP"),
        (TABLE, "--wind-from 270 --wind-speed 3 --z 0 5 0", "STEP above 0"),
        (TABLE, "--wind-from 270 --wind-speed 3 --z 0 5 1e-12", "STEP above 0"),
        (
            "sensor,x,y,z,wind_speed (Bft)\na,9,0,1,4\n",
            "--wind-from 270",
            "wind_speed (Bft) is in bft",
        ),
        ("sensor,x,y,z,wind_from\na,9,0,1,999\n", "--wind-speed 3", "no possible wind_from"),
        (TABLE, "--wind-from 270 --wind-speed 3 --x 0 9e6 1", "too far"),
        (TABLE, "--wind-from 270 --wind-speed 3 --x 0 9e3 .01 --y 0 9e3 .01", "GB"),
        ("sensor,x,y,z,wd,wind_from\na,9,0,1,20,30\n", "--wind-speed 3", "just one column"),
        ("sensor,x,y,z,wind_from\na,9,0,1,ND\n", "--wind-speed 3", "wind_from is missing"),
        ("sensor,x,y,z,wind_from\na,9,0,1,999\n", "--wind-speed 3 --missing 999", "is missing"),
        (
            "sensor,x (ft),y (ft),z (ft),x_end,y_end,z_end\na,9,0,1,9,50,1\n",
            "--wind-from 270 --wind-speed 3",
            "in metres, not ft",
        ),
        ("sensor,x,y,z,wind_from\na,9,0,1,-999\n", "--wind-speed 3", "wind_from is missing"),
        ("sensor,x,y,z,wind_from\na,9,0,1,20\na,9,0,1,30\n", "--wind-speed 3", "its own name"),
        ("sensor,x,y,z,x_end\na,9,0,1,20\n", "--wind-from 270 --wind-speed 3", "y_end"),
    ],
)
def test_bad_input_is_one_line_and_no_file(command, capsys, tmp_path, table, flags, message):
    assert command("gaussian", table, f"{GRID} --stability D {flags}") == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line
    assert not (tmp_path / "out.npz").exists()
