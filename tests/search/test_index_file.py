"""A saved index gives the plain search's answers from a few chunks, or a clear error."""

import datetime
import json
import os
import shutil
import zipfile

import h5py
import numpy as np
import pytest
import xarray as xr

import fastbilevel as fb
from fastbilevel.cli import main
from fastbilevel.io.arrays import variables
from fastbilevel.search import index_file, index_parts
from tests.support import cells
from tests.support.reference import WEIGHTS
from tests.support.samples import DIMS, written

pytestmark = pytest.mark.filterwarnings(
    "ignore:The data type", "ignore:a second rate", "ignore:the rate has probably run"
)
SHAPE = (24, 48, 64)
CHUNKS = (1, 8, 8, 16)
SENSORS = list("abcde")
VALUES, NOISY = cells.smooth(1, 5, SHAPE, noise=0.1)
COORDS = {name: np.arange(float(length)) for name, length in zip("zyx", SHAPE, strict=True)}
READINGS = dict(zip(SENSORS, NOISY, strict=True))


@pytest.fixture(autouse=True)
def small_parts(monkeypatch):
    monkeypatch.setattr(index_parts, "PART_CELLS", 1024)


@pytest.fixture
def values_read(monkeypatch):
    """The sizes of all reads of plume values from files."""
    sizes = []
    read = variables.Decoded.read

    def counting(self, box):
        values = read(self, box)
        sizes.append(values.size)
        return values

    monkeypatch.setattr(variables.Decoded, "read", counting)
    return sizes


def dataset(values=VALUES, coords=COORDS, **attrs):
    return xr.Dataset({"chi": (DIMS, values, attrs)}, {"sensor": SENSORS, **coords})


def write(path, values=VALUES):
    if path.suffix == ".npy":
        np.save(path, values)
    elif path.suffix == ".h5":
        with h5py.File(path, "w") as file:
            file.create_dataset("chi", data=values, chunks=CHUNKS, compression="gzip")
    else:
        chunks = {"chunks": (5, *CHUNKS[1:])} if path.suffix == ".zarr" else {"chunksizes": CHUNKS}
        written(dataset(values), path, encoding={"chi": chunks})
    return path


def saved(path, **options):
    target = (path[0] if isinstance(path, list) else path).parent / "plumes.index"
    fb.PlumeIndex(fb.open_plumes(path, **options)).save(target)
    return target


def assert_same(index, plumes, readings=READINGS, **options):
    plain = fb.reconstruct(plumes, readings, **options)
    indexed = fb.reconstruct(index, readings, **options)
    assert cells.same_answer(indexed, plain)
    assert (indexed.location, indexed.notes) == (plain.location, plain.notes)


@pytest.mark.parametrize("name", ["a.nc", "a.h5", "a.zarr", "a.npy"])
@pytest.mark.parametrize("loaded", [True, False])
def test_every_format(tmp_path, monkeypatch, name, loaded):
    if not loaded:
        monkeypatch.setattr(variables, "IN_MEMORY_BYTES", 0)
    path = write(tmp_path / name)
    assert_same(fb.PlumeIndex.open(saved(path)), fb.open_plumes(path))


@pytest.mark.parametrize("most_bytes", [2**27, 2**13, 1])
def test_every_option_with_fine_and_coarse_leaves(tmp_path, monkeypatch, most_bytes):
    monkeypatch.setattr(index_parts, "MOST_BYTES", most_bytes)
    path = write(tmp_path / "a.nc")
    index = fb.PlumeIndex.open(saved(path))
    plumes = fb.open_plumes(path)
    mask = np.random.default_rng(0).random(SHAPE) < 0.001
    for weight in WEIGHTS:
        assert_same(index, plumes, weight=weight)
    for options in (
        {"penalty": 0},
        {"penalty": 0.3, "threshold": 0.05},
        {"ground": True},
        {"mask": mask},
        {"bounds": {"x": (5, 20), "z": (9, 13)}},
        {"leader": "product", "ground": True},
    ):
        assert_same(index, plumes, **options)
    assert_same(index, plumes, {name: READINGS[name] for name in "eca"})


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_awkward_cells_in_no_order(tmp_path, monkeypatch, dtype):
    monkeypatch.setattr(index_parts, "PART_CELLS", 4096)
    for seed in range(3):
        values, readings = cells.awkward(seed, 4, 3 * 4096 + 77, dtype)
        np.save(tmp_path / f"{seed}.npy", values)
        index = fb.PlumeIndex.open(saved(tmp_path / f"{seed}.npy"))
        for weight in WEIGHTS:
            assert_same(index, values, readings, weight=weight, threshold=1.0)


def test_the_first_of_tied_cells_wins(tmp_path):
    values = VALUES.copy()
    twins = [(2, 40, 60), (3, 1, 1), (20, 20, 20)]  # the second lies in the first chunk
    for cell in twins:
        values[:, *cell] = NOISY
    index = fb.PlumeIndex.open(saved(write(tmp_path / "a.nc", values)))
    assert fb.reconstruct(index, READINGS, penalty=0).index == twins[0]


def test_a_search_reads_few_chunks(tmp_path, values_read):
    path = saved(write(tmp_path / "a.nc"))
    runaway = READINGS | {"b": 0.3 * max(NOISY), "c": NOISY[2] / 100}
    for readings, options in (READINGS, {}), (READINGS, {"ground": True}), (runaway, {}):
        values_read.clear()
        best = fb.reconstruct(fb.PlumeIndex.open(path), readings, **options)
        assert str(best)
        assert 0 < sum(values_read) < VALUES.size / 4


def test_footprints_whose_cells_differ_in_size_are_read_in_part(tmp_path, values_read):
    coords = COORDS | {"x": ("x", 1.05 ** COORDS["x"], {"units": "m"})}
    coords["y"] = ("y", COORDS["y"], {"units": "m"})
    data = dataset(coords=coords, units="(g/m3)/(g/m2/s)")
    path = written(data, tmp_path / "a.nc", encoding={"chi": {"chunksizes": CHUNKS}})
    index = fb.PlumeIndex.open(saved(tmp_path / "a.nc"))
    readings = fb.Readings(NOISY, sensors=SENSORS, units="g/m3")
    values_read.clear()
    assert fb.reconstruct(index, readings).total_units == "g/s"
    assert sum(values_read) < VALUES.size / 4
    assert_same(index, fb.open_plumes(path), readings)


def test_the_options_of_open_plumes_are_kept(tmp_path):
    hours = np.datetime64("2024-06-01T00") + np.arange(3).astype("m8[h]")
    data = xr.concat([dataset(), 2 * dataset(), 7 * dataset()], xr.Variable("time", hours))
    data["other"] = data.chi + 1
    written(data, tmp_path / "a.nc")
    span = slice(hours[0], datetime.datetime(2024, 6, 1, 1))
    options = {"variable": "chi", "sum": "time", "units": "s m-3", "molar_mass": np.float32(16)}
    options["select"] = {"time": span, "sensor": ("e", "a", "b"), "z": np.arange(3.0, 20.0)}
    index = fb.PlumeIndex.open(saved(tmp_path / "a.nc", **options))
    plumes = fb.open_plumes(tmp_path / "a.nc", **options)
    assert (index.sensors, index.units, index.molar_mass) == (("e", "a", "b"), "s m-3", 16)
    np.testing.assert_array_equal(index.values[...], plumes.values)
    assert_same(index, plumes, {name: READINGS[name] for name in "abe"})


@pytest.mark.parametrize("move", [shutil.move, shutil.copytree])
def test_a_folder_of_several_files_may_be_moved_whole(tmp_path, move):
    folder = tmp_path / "here"
    folder.mkdir()
    for name, plume in zip(SENSORS, VALUES, strict=True):
        np.save(folder / f"chi_{name}.npy", plume)
    saved(folder / "chi_*.npy")
    move(folder, tmp_path / "there")
    shutil.rmtree(folder, ignore_errors=True)
    index = fb.PlumeIndex.open(tmp_path / "there" / "plumes.index")
    assert_same(index, fb.open_plumes(tmp_path / "there" / "chi_*.npy"))


def test_an_index_may_be_moved_alone(tmp_path):
    (tmp_path / "elsewhere").mkdir()
    moved = shutil.move(saved(write(tmp_path / "a.nc")), tmp_path / "elsewhere")
    assert_same(fb.PlumeIndex.open(moved), fb.open_plumes(tmp_path / "a.nc"))


def test_touched_plumes_are_read_whole_until_the_index_is_saved_again(tmp_path, monkeypatch):
    monkeypatch.setattr(index_file, "ALWAYS_CHECKED_BYTES", 0)
    monkeypatch.setattr(index_file, "SLOW_CHECK_BYTES", 0)
    path = saved(write(tmp_path / "a.npy"))
    os.utime(tmp_path / "a.npy", (1e9, 1e9))
    with pytest.warns(fb.InputWarning, match="copied or touched"):
        fb.PlumeIndex.open(path).save(path)
    monkeypatch.setattr(index_file, "checksum_of", None)
    assert_same(fb.PlumeIndex.open(path), VALUES)


def change_one_value(path):
    """In place, and with the time of the last change put back."""
    file = max(path.rglob("*"), key=os.path.getsize) if path.is_dir() else path
    before = file.stat()
    with open(file, "r+b") as stream:
        stream.seek(before.st_size // 2)
        byte = stream.read(1)[0]
        stream.seek(-1, os.SEEK_CUR)
        stream.write(bytes([byte ^ 1]))
    os.utime(file, ns=(before.st_atime_ns, before.st_mtime_ns))


@pytest.mark.parametrize("name", ["a.nc", "a.zarr", "a.npy"])
def test_changed_plumes_are_refused_on_opening_and_on_searching(tmp_path, monkeypatch, name):
    if os.name == "posix":  # elsewhere a change whose time is put back shows in small files only
        monkeypatch.setattr(index_file, "ALWAYS_CHECKED_BYTES", 0)
    path = saved(write(tmp_path / name))
    index = fb.PlumeIndex.open(path)
    change_one_value(tmp_path / name)
    with pytest.raises(fb.InputError, match="has changed since its index was built"):
        fb.PlumeIndex.open(path)
    with pytest.raises(fb.InputError, match="has changed since"):
        fb.reconstruct(index, READINGS)


def test_plumes_that_are_gone_are_refused(tmp_path):
    path = saved(write(tmp_path / "a.zarr"))
    next(file for file in (tmp_path / "a.zarr" / "chi").rglob("0") if file.is_file()).unlink()
    with pytest.raises(fb.InputError, match="has changed"):
        fb.PlumeIndex.open(path)
    shutil.rmtree(tmp_path / "a.zarr")
    with pytest.raises(fb.InputError, match=r"plumes are gone: there is no .*a\.zarr"):
        fb.PlumeIndex.open(path)


def test_a_damaged_index_is_refused_or_as_good(tmp_path):
    path = saved(write(tmp_path / "a.npy"))
    sound = path.read_bytes()
    expected = fb.reconstruct(VALUES, NOISY)
    refusals = []
    for place in [*np.linspace(0, len(sound) - 1, 40).astype(int), *range(0, 1500, 50)]:
        path.write_bytes(sound[:place] + bytes([sound[place] ^ 4]) + sound[place + 1 :])
        try:
            assert cells.same_answer(fb.reconstruct(fb.PlumeIndex.open(path), NOISY), expected)
        except fb.InputError as error:
            refusals.append(str(error))
    assert len(refusals) > 55  # the rest of a zip file is never looked at
    assert all("is damaged" in refusal for refusal in refusals)
    for length in 0, 100, len(sound) - 1:
        path.write_bytes(sound[:length])
        with pytest.raises(fb.InputError, match="damaged, cut short"):
            fb.PlumeIndex.open(path)


@pytest.mark.parametrize(
    ("key", "change", "message"),
    [
        ("attrs", {"fastbilevel_format": 2}, "format version 2"),
        ("options", {"select": {"pairs": [[0, [4, 3, 2, 1, 0]]]}}, "no longer read as they did"),
    ],
)
def test_another_format_or_another_reading_is_refused(tmp_path, key, change, message):
    with zipfile.ZipFile(saved(write(tmp_path / "a.npy"))) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    header = json.loads(members["fastbilevel.json"])
    header[key] |= change
    members["fastbilevel.json"] = json.dumps(header)
    with zipfile.ZipFile(tmp_path / "other.index", "w") as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    with pytest.raises(fb.InputError, match=message):
        fb.PlumeIndex.open(tmp_path / "other.index")


def test_only_plumes_as_their_files_hold_them_are_saved(tmp_path):
    path = write(tmp_path / "a.nc")
    with pytest.raises(fb.InputError, match="not opened from any"):
        fb.PlumeIndex(VALUES).save(tmp_path / "plumes.index")
    edited, relabelled = fb.open_plumes(path), fb.open_plumes(path)
    edited.values[4, 23, 47, 63] *= 2
    relabelled.units = "s m-3"
    for plumes in edited, relabelled:
        with pytest.raises(fb.InputError, match="changed after open_plumes"):
            fb.PlumeIndex(plumes).save(tmp_path / "plumes.index")
    with pytest.raises(fb.InputError, match="one of the inputs"):
        fb.PlumeIndex(fb.open_plumes(path)).save(path)
    assert os.listdir(tmp_path) == ["a.nc"]


def test_the_commands(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    write(tmp_path / "a.nc")
    rows = "".join(f"{name},{value}\n" for name, value in READINGS.items())
    (tmp_path / "readings.csv").write_text(f"sensor,value\n{rows}")

    def output(line, status=0):
        assert main(line.split()) == status
        return capsys.readouterr()[bool(status)]

    assert "wrote a.index" in output("index a.nc --select z=2..20")
    plain = output("reconstruct a.nc readings.csv --select z=2..20 --json")
    assert output("reconstruct a.index readings.csv --json") == plain
    output("index a.index -o renamed")
    assert output("reconstruct renamed readings.csv --json") == plain
    assert "records how" in output("reconstruct a.index readings.csv --sum time", 2)
    assert "give it alone" in output("reconstruct a.index a.nc readings.csv", 2)
    assert "one of the inputs" in output("reconstruct a.index readings.csv --maps a.nc", 2)
    with pytest.raises(fb.InputError, match="holds an index"):
        fb.open_plumes("a.index")
