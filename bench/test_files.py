"""Opening and searching a file of plumes, beside decoding it with the format's own library."""

import numpy as np
import pytest

import fastbilevel as fb
from bench.support import cases, plume_files
from tests.support.cells import same_answer
from tests.support.speed_cases import FAMILIES

# The file's name, and the most cells of a chunk along z, y and x.
_LAYOUTS = {
    "NetCDF, zlib, thin chunks": ("plumes.nc", (1, 500, 600)),
    "NetCDF, zlib, deep chunks": ("plumes.nc", (32, 500, 600)),
    "NetCDF, contiguous": ("plumes.nc", None),
    "HDF5, lzf": ("plumes.h5", (32, 50, 50)),
    "Zarr, zstd": ("plumes.zarr", (32, 125, 125)),
}


@pytest.mark.parametrize(
    ("family", "layout"),
    [
        pytest.param(
            family,
            layout,
            id=f"{family}-{layout.replace(',', '').replace(' ', '_')}",
            marks=[] if "zlib" in layout else [pytest.mark.full],
        )
        for family in FAMILIES
        for layout in _LAYOUTS
    ],
)
def test_file(compare, small, tmp_path, family, layout):
    case = cases.simulated(family, "near", small)
    name, chunks = _LAYOUTS[layout]
    chunks = chunks and (1, *map(min, chunks, case.plumes.shape[1:]))
    path = tmp_path / name
    plume_files.write(path, case.plumes.shape, chunks, lambda *key: case.plumes[key])

    def search():
        return case.search(fb.open_plumes(path))

    decoding = {"decoding it": lambda: plume_files.decode(path, chunks)}
    answers = compare("a file", f"{family}, {layout}", search, cost=decoding, rounds=2)
    assert same_answer(answers["ours"], case.search())


@pytest.mark.own
def test_own_file(compare, pytestconfig):
    path = pytestconfig.option.plumes
    readings = fb.read_readings(pytestconfig.option.readings)

    def search():
        return fb.reconstruct(fb.open_plumes(path), readings)

    def load():
        np.array(fb.open_plumes(path).values)

    best = compare("a file", path.name, search, cost={"loading it": load})["ours"]
    assert same_answer(best, fb.reconstruct(fb.PlumeIndex(fb.open_plumes(path)), readings))
