"""Plumes too large for memory. The limits are lowered, so that small files count as large."""

import collections
import gc
import os
import pickle
import shutil
import tempfile
import types
from concurrent.futures import ThreadPoolExecutor

import h5py
import numpy as np
import pytest
import xarray as xr

import fastbilevel as fb
from fastbilevel.inputs.lazy import LazyArray
from fastbilevel.io.arrays import lazy_ops, numpy_files, streaming, variables
from fastbilevel.problem import blocks
from fastbilevel.problem.pose import pose
from tests.support.samples import DIMS, written

VALUES = np.random.default_rng(3).lognormal(size=(4, 9, 10, 11)).astype(np.float32)
READINGS = 2.5 * VALUES[:, 6, 3, 8]
CHUNKS = (2, 4, 5, 6)


@pytest.fixture(autouse=True)
def small_limits(monkeypatch):
    monkeypatch.setattr(variables, "IN_MEMORY_BYTES", 0)
    monkeypatch.setattr(numpy_files, "IN_MEMORY_BYTES", 0)
    monkeypatch.setattr(blocks, "COPIED_VALUES", 64)
    monkeypatch.setattr(streaming, "MOST_VALUES_AT_ONE_PLACE", 8 * 64)
    monkeypatch.setattr(streaming, "_SPARE_BYTES", 0)


def hdf5(path):
    with h5py.File(path, "w") as file:
        file.create_dataset("chi", data=VALUES, chunks=CHUNKS, compression="gzip")


def labelled(path, order=DIMS, **encoding):
    data = xr.Dataset({"chi": (DIMS, VALUES)}).transpose(*order)
    written(data, path, encoding={"chi": encoding})


WRITERS = {
    "a.npy": lambda path: np.save(path, VALUES),
    "fortran.npy": lambda path: np.save(path, np.asfortranarray(VALUES)),
    "swapped.npy": lambda path: np.save(path, VALUES.astype(">f4")),
    "a.npz": lambda path: np.savez(path, chi=VALUES),
    "packed.npz": lambda path: np.savez_compressed(path, chi=np.asfortranarray(VALUES)),
    "a.h5": hdf5,
    "a.nc": labelled,
    "chunked.nc": lambda path: labelled(path, chunksizes=CHUNKS, zlib=True),
    "whole.nc": lambda path: labelled(path, chunksizes=(1, 9, 10, 11), zlib=True),
    "last.nc": lambda path: labelled(path, ("z", "y", "x", "sensor")),
    "a.zarr": lambda path: labelled(path, chunks=CHUNKS),
}


def gathered(plumes):
    """The plumes as a search sees them."""
    out = np.full(plumes.values.shape, np.nan, np.float32)
    for block in blocks.blocks(pose(plumes, np.ones(len(out))), "test"):
        part = out[(slice(None), *block.box)]
        part[...] = block.values[block.rows, block.start : block.stop].reshape(part.shape)
    return out


@pytest.mark.parametrize("name", WRITERS)
def test_large_files_stay_on_disk(tmp_path, monkeypatch, name):
    WRITERS[name](tmp_path / name)
    monkeypatch.chdir(tmp_path)
    plumes = fb.open_plumes(name)
    monkeypatch.chdir(tmp_path.parent)
    assert isinstance(plumes.values, LazyArray | np.memmap)
    np.testing.assert_array_equal(gathered(plumes), VALUES)
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(plumes.values)), VALUES)  # for Dask
    best = fb.reconstruct(plumes, READINGS, penalty=0)
    assert (best.index, best.rate) == ((6, 3, 8), pytest.approx(2.5))


def test_a_large_npy_is_read_in_place(tmp_path):
    np.save(tmp_path / "a.npy", VALUES)
    assert blocks.in_memory_order(fb.open_plumes(tmp_path / "a.npy").values)


def test_fortran_order_is_read_along_the_file(tmp_path, monkeypatch):
    monkeypatch.setattr(streaming, "_COLUMN_MAJOR_VALUES", 100)
    WRITERS["fortran.npy"](tmp_path / "a.npy")
    assert fb.open_plumes(tmp_path / "a.npy").values.chunks == (4, 9, 2, 1)


def test_an_unpacked_npz_leaves_no_file_behind(tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    WRITERS["packed.npz"](tmp_path / "a.npz")
    plumes = fb.open_plumes(tmp_path / "a.npz")
    assert len(os.listdir(tmp_path)) == 2
    del plumes
    gc.collect()
    assert os.listdir(tmp_path) == ["a.npz"]


class Counting(LazyArray):
    """Counts how often each chunk would be decoded."""

    def __init__(self, values, chunks):
        self.values, self.chunks, self.counts = values, chunks, collections.Counter()
        self.shape, self.dtype = values.shape, values.dtype

    def read(self, box):
        cells = np.mgrid[box].reshape(len(box), -1).T
        self.counts.update({tuple(cell) for cell in (cells // self.chunks).tolist()})
        return self.values[box]


@pytest.mark.parametrize(
    "chunks", [CHUNKS, (1, 1, 10, 11), (1, 9, 10, 11), (4, 9, 2, 2), (3, 2, 3, 4)]
)
def test_each_chunk_is_decoded_once(chunks):
    source = Counting(VALUES, chunks)
    np.testing.assert_array_equal(gathered(fb.Plumes(streaming.streamed(source, 3))), VALUES)
    assert set(source.counts.values()) == {1}


def test_summing_and_picking_decode_each_chunk_once(monkeypatch):
    monkeypatch.setattr(lazy_ops, "_SUMMED_AT_ONCE", 300)
    source, layers = Counting(VALUES, CHUNKS), [3, 0, 2]
    total = lazy_ops.summed(lazy_ops.picked(source, 1, layers), 2)[...]
    np.testing.assert_allclose(total, VALUES[:, layers].sum(2, keepdims=True), rtol=1e-6)
    assert set(source.counts.values()) == {1}


def test_a_sum_is_solid_only_where_every_term_is():
    values = np.array([[np.nan, 1.0, 2.0], [np.nan, np.nan, 3.0]])
    for kind in (values, xr.DataArray(values).chunk(1).data):
        np.testing.assert_array_equal(lazy_ops.summed(kind, 0), [[np.nan, 1, 5]])


def test_unpacked_chunks_from_several_threads():
    unpacked = streaming.Unpacked(Counting(VALUES, CHUNKS))
    with ThreadPoolExecutor(4) as pool:
        layers = list(pool.map(lambda k: unpacked[:, k], range(9)))
    np.testing.assert_array_equal(np.stack(layers, 1), VALUES)


def test_one_pass_through_thick_layers_needs_no_temporary_file():
    source = Counting(VALUES, (1, 3, 10, 11))
    plumes = fb.Plumes(streaming.Unpacked(source))
    np.testing.assert_array_equal(gathered(plumes), VALUES)
    assert plumes.values._store.file is None
    assert not plumes.values._waiting.chunks
    for _ in range(2):
        np.testing.assert_array_equal(gathered(plumes), VALUES)
    assert set(source.counts.values()) == {2}


def test_a_full_disk_costs_only_time(monkeypatch):
    monkeypatch.setattr(shutil, "disk_usage", lambda _: types.SimpleNamespace(free=0))
    source = Counting(VALUES, (1, 9, 10, 11))
    np.testing.assert_array_equal(gathered(fb.Plumes(streaming.Unpacked(source))), VALUES)
    assert max(source.counts.values()) > 1


def test_a_file_that_is_removed_after_opening(tmp_path):
    labelled(tmp_path / "a.nc")
    plumes = fb.open_plumes(tmp_path / "a.nc")
    (tmp_path / "a.nc").unlink()
    with pytest.raises(fb.InputError, match=r"cannot read .*a\.nc"):
        gathered(plumes)


def test_a_zarr_array_that_is_removed_after_opening(tmp_path):
    labelled(tmp_path / "a.zarr")
    plumes = fb.open_plumes(tmp_path / "a.zarr")
    shutil.rmtree(tmp_path / "a.zarr")
    with pytest.raises(fb.InputError, match=r"cannot read .*a\.zarr"):
        gathered(plumes)


def test_a_file_that_holds_strings_may_be_opened_again_while_it_is_being_read(tmp_path):
    fb.save_plumes(fb.Plumes(VALUES, sensors="abcd"), tmp_path / "a.nc")
    opened = []
    for _ in range(4):  # with a handle for each, HDF5 crashes
        opened.append(fb.open_plumes(tmp_path / "a.nc"))
        for plumes in opened:
            np.testing.assert_array_equal(plumes.values[1], VALUES[1])
