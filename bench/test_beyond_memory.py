"""Plumes on disk, searched by the command in a fresh process, with its peak of memory.

They have 32 million cells, or 10^9 with `--billion FILE.nc`. The files come from the page cache as
far as they fit in it: a slow disk adds its own time.
"""

import functools
import json
import shutil
import tempfile
from pathlib import Path

import pytest

from bench.support import plume_files, processes
from bench.support.plume_files import RATE, SENSORS, SIDE

_NETCDF_CHUNKS = (1, 8, 125, 125)
_MAP_BYTES = 17


class OnDisk:
    """Simulated plumes of so many `layers`, and a folder for their files."""

    def __init__(self, layers, folder):
        self.layers = layers
        self.folder = folder
        self.cells = layers * SIDE**2
        self.name = f"analytic, {self.cells / 1e6:,.0f} million cells"
        self.source, readings = plume_files.smooth_source(layers)
        self.table = folder / "readings.csv"
        lines = [f"{sensor},{reading!r}\n" for sensor, reading in enumerate(readings.tolist())]
        self.table.write_text("sensor,value\n" + "".join(lines))

    def write(self, path, chunks, more_bytes_a_cell=0):
        needed = self.cells * (4 * SENSORS + more_bytes_a_cell)
        if shutil.disk_usage(self.folder).free < needed:
            pytest.skip(f"this needs up to {needed / 1e9:.0f} GB of disk")
        # A run that is stopped must not leave half a file for the next to take.
        partial = self.folder / f"partial{path.suffix}"
        shape = (SENSORS, self.layers, SIDE, SIDE)
        plume_files.write(
            partial, shape, chunks, lambda k, part: plume_files.smooth_plume(k, self.layers, part)
        )
        partial.rename(path)

    def search(self, path, *flags, version=processes.ROOT):
        words = ("reconstruct", path, self.table, "--penalty=0", "--json", *flags)
        return functools.partial(processes.command, *words, version=version)

    def check(self, finished):
        best = json.loads(finished.output)
        assert tuple(best["index"]) == self.source
        assert best["rate"] == pytest.approx(RATE, rel=1e-5)


def on_disk_of(layers, parent=None):
    with tempfile.TemporaryDirectory(dir=parent) as folder:
        yield OnDisk(layers, Path(folder))


@pytest.fixture
def on_disk(pytestconfig, small):
    if billion := pytestconfig.option.billion:
        yield from on_disk_of(4000, billion.parent)
    else:
        yield from on_disk_of(8 if small else 128)


@pytest.fixture(scope="module")
def compile_for(tmp_path_factory):
    """Gives a function that fills a version's cache of compiled code, on a small file."""
    on_disk = OnDisk(16, tmp_path_factory.mktemp("compile"))
    path = on_disk.folder / "plumes.nc"
    on_disk.write(path, _NETCDF_CHUNKS)
    return functools.cache(lambda version: on_disk.search(path, version=version)())


def test_saved_index(compare, on_disk, earlier, small, compile_for, pytestconfig):
    path = pytestconfig.option.billion or on_disk.folder / "plumes.nc"
    if not path.exists():
        on_disk.write(path, _NETCDF_CHUNKS)
    versions = {"the plain search": processes.ROOT}
    if earlier:
        versions["the earlier version"] = earlier
    for version in () if small else versions.values():
        compile_for(version)

    index = on_disk.folder / "plumes.index"
    build = functools.partial(processes.command, "index", path, "-o", index)
    built = compare("fastbilevel index", on_disk.name, build, rounds=1, warm_up=False)["ours"]
    compare.note({"peak MB": built.megabytes, "MB on disk": index.stat().st_size / 1e6})

    search = on_disk.search(index)
    if not small:
        search()  # compiles
    plain = {name: on_disk.search(path, version=version) for name, version in versions.items()}
    table = "a saved index, from a fresh process"
    answers = compare(table, on_disk.name, search, gain=plain, rounds=1, warm_up=False)
    compare.note({"peak MB": answers["ours"].megabytes})
    compare.note({"peak MB of the plain search": answers["the plain search"].megabytes})
    for finished in answers.values():
        on_disk.check(finished)


@pytest.mark.full
@pytest.mark.parametrize(
    ("name", "chunks", "with_maps"),
    [
        ("plumes.npy", None, False),
        ("plumes.npy", None, True),
        ("plumes.zarr", (1, 32, 125, 125), False),
    ],
    ids=["npy", "npy_to_maps", "zarr"],
)
def test_other_files(compare, on_disk, compile_for, name, chunks, with_maps):
    compile_for(processes.ROOT)
    path = on_disk.folder / name
    on_disk.write(path, chunks, _MAP_BYTES if with_maps else 0)
    flags = ["--maps", on_disk.folder / "maps.nc"] if with_maps else []
    row = f"{on_disk.name}, {name}{', with maps to NetCDF' if with_maps else ''}"
    search = on_disk.search(path, *flags)
    finished = compare("a fresh process", row, search, rounds=1, warm_up=False)["ours"]
    compare.note({"peak MB": finished.megabytes})
    on_disk.check(finished)
