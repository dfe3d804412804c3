import json

import numpy as np
import pytest

import fastbilevel as fb
from fastbilevel.cli import main
from tests.support.winds import gusty_block


@pytest.fixture
def command(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    gusty_block().to_netcdf("wind.nc")
    return ["plumes", "wind", "wind.nc", "sensors.csv", "-o", "plumes.nc"]


def test_the_file_holds_the_plumes(command, tmp_path):
    (tmp_path / "sensors.csv").write_text("sensor,x,y,z\nA,1,5,0.5\nB,6,1,3\n")
    assert main([*command, "--monotone"]) == 0
    expected = fb.adjoint_plumes("wind.nc", [(1, 5, 0.5), (6, 1, 3)], monotone=True)
    plumes = fb.open_plumes("plumes.nc")
    assert plumes.sensors == ("A", "B")
    np.testing.assert_array_equal(np.asarray(plumes.values), expected.values)


def test_a_sensor_in_a_building_is_one_line_and_no_file(command, tmp_path, capsys):
    (tmp_path / "sensors.csv").write_text("sensor,x,y,z\nA,4,3,1\n")
    assert main(command) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert "sensor A at (4, 3, 1) is in a building" in line
    assert not (tmp_path / "plumes.nc").exists()


def test_the_table_takes_the_reading_options(command, tmp_path):
    (tmp_path / "sensors.csv").write_text("sensor,run,x,y,z\nA,1,1,5,0.5\nA,2,6,1,3\n")
    assert main([*command, "--where", "run=2"]) == 0
    assert fb.open_plumes("plumes.nc").positions.tolist() == [[6, 1, 3]]


@pytest.mark.parametrize(
    ("output", "message"),
    [("./wind.nc", "one of the inputs"), ("absent/out.nc", "folder"), ("out.txt", ".nc or .npz")],
)
def test_a_bad_output_is_refused_before_the_solves(command, tmp_path, capsys, output, message):
    before = (tmp_path / "wind.nc").read_bytes()
    assert main([*command[:-1], output]) == 2  # the table of sensors is not even opened
    assert message in capsys.readouterr().err
    assert (tmp_path / "wind.nc").read_bytes() == before


def test_a_forward_release_is_found_from_the_wind_alone(command, tmp_path, capsys):
    transport = fb.TransportOperator("wind.nc")
    place = {axis: transport.grid.location((6, 5, 0))[axis] for axis in "xyz"}
    sensors = [(1, 1, 0.5), (1, 3, 2), (2, 5, 1), (3, 6, 0.5), (6, 2, 1), (5, 4, 3)]
    readings = transport.sample(transport.solve(2.5 * transport.point([*place.values()])), sensors)
    rows = [f"P{k},{x},{y},{z},{readings[k]:.17g}" for k, (x, y, z) in enumerate(sensors)]
    (tmp_path / "sensors.csv").write_text("\n".join(["sensor,x,y,z,concentration", *rows]))
    assert main(command) == 0
    capsys.readouterr()
    assert main(["reconstruct", "plumes.nc", "sensors.csv", "--penalty", "0", "--json"]) == 0
    found = json.loads(capsys.readouterr().out)
    assert found["location"] == pytest.approx(place)
    assert found["rate"] == pytest.approx(2.5, rel=1e-6)
