"""Chunks that we decode hold exactly what their own library reads, or give its error."""

import itertools
import pickle
from contextlib import ExitStack

import h5py
import netCDF4
import numpy as np
import pytest

import fastbilevel as fb
from fastbilevel.io.arrays import netcdf_hdf5, zlib_chunks
from fastbilevel.io.arrays.zlib_chunks import ZlibChunks

SHAPE = (3, 11, 13, 17)
CHUNKS = (1, 5, 7, 9)  # an odd number of values, and a cut chunk along each axis of the grid
VALUES = np.random.default_rng(0).uniform(0, 120, SHAPE)
BOXES = [
    np.s_[0:3, 0:11, 0:13, 0:17],
    np.s_[1:3, 4:11, 6:8, 0:17],
    np.s_[1:2, 5:10, 0:7, 0:9],
    np.s_[2:3, 10:11, 12:13, 16:17],
    np.s_[0:2, 3:3, 0:13, 0:17],
    np.s_[1, ::2],
    ...,
]


@pytest.fixture(autouse=True, params=["libdeflate", "zlib"])
def inflater(request, monkeypatch):
    monkeypatch.setattr(zlib_chunks, "LEAST_CHUNK_BYTES", 0)
    if request.param == "zlib":
        monkeypatch.setattr(zlib_chunks, "find_spec", lambda name: None)
    else:
        pytest.importorskip("deflate")
    zlib_chunks._inflater.cache_clear()
    yield
    zlib_chunks._inflater.cache_clear()


def write_netcdf(path, dtype="<f4", written=..., **filters):
    endian = "big" if dtype[0] == ">" else "little"
    with netCDF4.Dataset(path, "w") as file:
        dims = ("sensor", "z", "y", "x")
        for dim, length in zip(dims, SHAPE, strict=True):
            file.createDimension(dim, length)
        chi = file.createVariable("chi", dtype, dims, chunksizes=CHUNKS, endian=endian, **filters)
        chi[written] = VALUES.astype(dtype)[written]


def write_hdf5(path, dtype="<f4", written=..., userblock=0, **filters):
    with h5py.File(path, "w", userblock_size=userblock) as file:
        chi = file.create_dataset("chi", SHAPE, dtype, chunks=CHUNKS, fillvalue=7, **filters)
        chi[written] = VALUES.astype(dtype)[written]


def library_values(path):
    if path.suffix == ".h5":
        with h5py.File(path) as file:
            return file["chi"][...]
    with netCDF4.Dataset(path) as file:
        file.set_auto_maskandscale(False)
        return file["chi"][...]


def stored_numbers(path):
    with ExitStack() as files:
        return netcdf_hdf5.read_hdf5(path, files).variables["chi"].data.raw


def assert_as_library(path, unaided=True):
    expected = library_values(path)
    ours = stored_numbers(path)
    assert isinstance(ours, ZlibChunks)
    for box in BOXES:
        np.testing.assert_array_equal(ours[box], expected[box])
    ours = pickle.loads(pickle.dumps(ours))
    if unaided:
        ours.stored = None
    np.testing.assert_array_equal(ours[BOXES[0]], expected)


@pytest.mark.parametrize("dtype", ["<f4", ">f4", "<f8", ">f8", "<i2", ">u2", "<u1"])
def test_every_filter_type_and_byte_order(tmp_path, dtype):
    for k, (shuffle, checksum) in enumerate(itertools.product((False, True), repeat=2)):
        filters = {"shuffle": shuffle, "fletcher32": checksum}
        write_netcdf(tmp_path / f"{k}.nc", dtype, compression="zlib", **filters)
        assert_as_library(tmp_path / f"{k}.nc")
        write_hdf5(tmp_path / f"{k}.h5", dtype, userblock=512, compression="gzip", **filters)
        assert_as_library(tmp_path / f"{k}.h5")


def test_unwritten_chunks_hold_the_fill_value(tmp_path):
    written = np.s_[1:, :7, 3:, :]
    write_netcdf(tmp_path / "a.nc", written=written, compression="zlib")
    assert_as_library(tmp_path / "a.nc", unaided=False)
    write_hdf5(tmp_path / "a.h5", written=written, compression="gzip")
    assert_as_library(tmp_path / "a.h5", unaided=False)
    write_netcdf(tmp_path / "none.nc", written=np.s_[:0], compression="zlib")
    assert_as_library(tmp_path / "none.nc", unaided=False)


def test_a_chunk_may_skip_its_filters(tmp_path):
    write_hdf5(tmp_path / "a.h5", compression="gzip", shuffle=True)
    with h5py.File(tmp_path / "a.h5", "r+") as file:
        plain = np.full(CHUNKS, 5, "<f4").tobytes()
        file["chi"].id.write_direct_chunk((1, 5, 0, 0), plain, filter_mask=0b11)
    assert_as_library(tmp_path / "a.h5")


@pytest.mark.parametrize(
    "filters", [{"compression": "lzf"}, {"compression": "gzip", "scaleoffset": 2}, {}]
)
def test_other_filters_are_left_to_the_library(tmp_path, filters):
    write_hdf5(tmp_path / "a.h5", **filters)
    assert not isinstance(stored_numbers(tmp_path / "a.h5"), ZlibChunks)


def test_a_variable_shorter_than_its_unlimited_axis_is_left_to_the_library(tmp_path):
    with netCDF4.Dataset(tmp_path / "a.nc", "w") as file:
        file.createDimension("sensor", None)
        file.createDimension("cell", 50)
        for name, sensors in ("chi", 2), ("other", 3):
            file.createVariable(name, "f4", ("sensor", "cell"), zlib=True)[:sensors] = 1
    values = fb.open_plumes(tmp_path / "a.nc", variable="chi").values
    np.testing.assert_array_equal(values[:, 0], [1, 1, np.nan])


@pytest.mark.parametrize("name", ["a.nc", "a.h5"])
@pytest.mark.parametrize("checksum", [False, True])
@pytest.mark.parametrize("place", [0, 0.5, 1])
def test_a_damaged_chunk_is_an_error(tmp_path, name, checksum, place):
    path = tmp_path / name
    if name == "a.nc":
        write_netcdf(path, compression="zlib", fletcher32=checksum)
    else:
        write_hdf5(path, compression="gzip", fletcher32=checksum)
    with h5py.File(path) as file:
        chunk = file["chi"].id.get_chunk_info(4)
    data = bytearray(path.read_bytes())
    data[chunk.byte_offset + round(place * (chunk.size - 1))] ^= 0x10
    path.write_bytes(data)
    with pytest.raises((OSError, RuntimeError)):
        library_values(path)
    with pytest.raises(fb.InputError, match="may be damaged"):
        fb.open_plumes(path)


def test_a_chunk_that_is_read_in_pieces_is_decoded_once(tmp_path, monkeypatch):
    write_netcdf(tmp_path / "a.nc", compression="zlib")
    ours = stored_numbers(tmp_path / "a.nc")
    inflated = []
    inflate = zlib_chunks._inflate
    monkeypatch.setattr(zlib_chunks, "_inflate", lambda *a: inflated.append(1) or inflate(*a))
    layers = [ours[0:1, z : z + 1, 0:7, 0:9] for z in range(5)]
    np.testing.assert_array_equal(np.concatenate(layers, 1), VALUES[:1, :5, :7, :9].astype("f4"))
    assert len(inflated) == 1
