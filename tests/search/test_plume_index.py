"""An index and a batch give exactly the answers of the plain search."""

import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import fastbilevel as fb
from fastbilevel.search import index_parts
from fastbilevel_kernels.leader import regroup
from fastbilevel_kernels.status import FILL_VALUE
from tests.support import cells
from tests.support.reference import WEIGHTS

pytestmark = pytest.mark.filterwarnings("ignore:a second rate", "ignore:the rate has probably run")
# Each layout of bricks, with edges that cut through bricks and groups.
SHAPES = [(23, 31, 45), (3, 61, 90), (127, 95), (40, 40, 3), (20011,), (2, 8, 15, 30), (7,), (1,)]


def assert_same(plumes, index, readings, **options):
    plain = fb.reconstruct(plumes, readings, **options)
    assert cells.same_answer(fb.reconstruct(index, readings, **options), plain)


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("weight", WEIGHTS)
def test_smooth_plumes(shape, weight):
    for seed, sensors in enumerate((1, 4, 4, 12, 30)):
        plumes, readings = cells.smooth(seed, sensors, shape)
        index = fb.PlumeIndex(plumes)
        for penalty in (None, 0, 0.3):
            assert_same(plumes, index, readings, weight=weight, penalty=penalty)


@pytest.mark.parametrize("weight", WEIGHTS)
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_awkward_cells(weight, dtype):
    for seed in range(6):
        plumes, readings = cells.awkward(seed, 4, 16 * 16 * 32, dtype)
        plumes[seed % 4, ::7] = FILL_VALUE
        plumes = plumes.reshape(4, 16, 16, 32)
        for penalty in (None, 0, 1):
            options = {"weight": weight, "threshold": 1.0, "penalty": penalty}
            assert_same(plumes, fb.PlumeIndex(plumes), readings, **options)


@pytest.mark.parametrize("shape", SHAPES[:5])
def test_every_corner_can_be_found(shape):
    plumes = np.random.default_rng(0).uniform(1, 2, (4, *shape))
    index = fb.PlumeIndex(plumes)
    for ends in np.ndindex((2,) * len(shape)):
        corner = tuple(end * (length - 1) for end, length in zip(ends, shape, strict=True))
        assert fb.reconstruct(index, plumes[:, *corner], penalty=0).index == corner


@pytest.mark.parametrize("layout", [np.ascontiguousarray, np.asfortranarray])
def test_an_index_in_parts_with_selections(layout, monkeypatch):
    monkeypatch.setattr(index_parts, "PART_CELLS", 3000)
    values, readings = cells.smooth(1, 5, (40, 24, 32))
    coords = {"z": np.arange(40), "y": np.arange(24), "x": np.arange(32)}
    plumes = fb.Plumes(layout(values), coords=coords, sensors="abcde")
    index, named = fb.PlumeIndex(plumes), dict(zip("ecab", readings[[4, 2, 0, 1]], strict=True))
    mask = np.random.default_rng(0).random(values.shape[1:]) < 0.05
    for options in ({}, {"ground": True}, {"mask": mask}, {"bounds": {"x": (5, 20), "z": (9, 33)}}):
        assert_same(plumes, index, named, **options)
    assert_same(plumes, index, named, bounds={"x": (5, 5)}, leader="product")


def test_the_cube_array_with_each_source():
    plumes, _ = cells.cube_array()
    index = fb.PlumeIndex(plumes)
    for source in ("S1", "S2", "S3"):
        assert_same(plumes, index, cells.cube_array(source)[1])


@pytest.mark.parametrize("shape", [*SHAPES[:6], (9, 9, 170), (25, 53, 108)])
def test_the_index_adds_under_6_percent(shape):
    plumes = np.ones((4, *shape), np.float32)
    padding = 10_000  # bytes, which fill the last top node
    assert 0.03 * plumes.nbytes < fb.PlumeIndex(plumes).nbytes < 0.06 * plumes.nbytes + padding


def test_the_index_keeps_the_checks_on_plume_values():
    plumes = np.ones((2, 5000))
    plumes[1, 4321] = -0.5
    with pytest.warns(fb.InputWarning, match="sensor 1 falls below 0"):
        fb.reconstruct(fb.PlumeIndex(plumes), [1, 1])
    plumes[1, 4321] = np.inf
    with pytest.raises(fb.InputError, match="sensor 1 holds an infinite"):
        fb.reconstruct(fb.PlumeIndex(plumes), [1, 1])


def test_a_batch_answers_each_set():
    values, readings = cells.smooth(0, 4, (8, 16, 32))
    plumes = fb.Plumes(values, sensors="abcd")
    sets = readings * np.random.default_rng(0).lognormal(0, 1, (5, 4))
    sets[2] = 0
    frame = pd.DataFrame(sets[:, ::-1], columns=list("dcba"))
    for given in (sets, frame):
        results = fb.reconstruct_many(plumes, given, ground=True)
        assert results[2] is None
        for k in (0, 1, 3, 4):
            assert results[k].index == fb.reconstruct(plumes, sets[k], ground=True).index


def test_a_batch_names_the_bad_set():
    with pytest.raises(fb.InputError, match=r"set 1 .* infinite"):
        fb.reconstruct_many(np.ones((2, 9)), [[1, 2], [1, np.inf]])
    with pytest.raises(fb.InputError, match="several sets"):
        fb.reconstruct_many(np.ones((2, 9)), {"a": 1, "b": 2})


def shuffled(plumes):
    order = np.random.default_rng(0).permutation(plumes[0].size)
    return plumes.reshape(len(plumes), -1).take(order, axis=1)


@pytest.mark.parametrize("weight", WEIGHTS)
def test_cells_in_no_order(weight, monkeypatch):
    monkeypatch.setattr(regroup, "_VALUES_A_GATHERING", 1 << 14)
    for seed, sensors in enumerate((2, 4, 12, 30)):
        plumes, readings = cells.smooth(seed, sensors, (21, 30, 41))
        plumes = fb.Plumes(shuffled(plumes), coords={"x": np.arange(plumes[0].size)})
        index = fb.PlumeIndex(plumes)
        assert index.nbytes > fb.PlumeIndex(plumes, regroup=False).nbytes
        mask = np.arange(plumes.grid.size) % 7 == 0
        for options in {}, {"penalty": 0}, {"mask": mask}, {"bounds": {"x": (3001, 20000)}}:
            assert_same(plumes, index, readings, weight=weight, **options)


def test_of_tied_cells_in_no_order_the_first_wins():
    plumes, readings = cells.smooth(1, 4, (8, 16, 32))
    plumes = shuffled(np.tile(plumes, 150)[..., ::2])  # each cell has twins in several leaves
    assert_same(plumes, fb.PlumeIndex(plumes), readings)
    assert_same(plumes, fb.PlumeIndex(plumes), readings, penalty=0)


def test_the_curve_steps_from_each_point_to_a_neighbour():
    points = np.indices((8,) * 4, np.uint32).reshape(4, -1)
    keys = np.zeros(points.shape[1], np.uint64)
    regroup._add_places_on_curve(points.copy(), keys)
    steps = np.diff(points[:, keys.argsort()].astype(int))
    assert (np.abs(steps).sum(axis=0) == 1).all()


@pytest.mark.parametrize("limits", [(3, 9), (0, 20), (22, 22)])
def test_bounds_that_cut_through_bricks(limits):
    values, readings = cells.smooth(2, 4, (23, 31, 45))
    coords = {name: np.arange(length) for name, length in zip("zyx", (23, 31, 45), strict=True)}
    plumes = fb.Plumes(values, coords=coords)
    assert_same(plumes, fb.PlumeIndex(plumes), readings, bounds={"z": limits, "y": (5, 29)})
    line = fb.Plumes(values.reshape(4, -1), coords={"x": np.arange(values[0].size)})
    for last in 9001, 30007:
        bounds = {"x": (1001 * limits[0] % 9000 + 3, last)}
        assert_same(line, fb.PlumeIndex(line), readings, bounds=bounds)


def test_an_index_may_be_pickled_and_an_earlier_version_s_still_loads():
    earlier = pickle.loads((Path(__file__).parent / "index_of_ae6593f.pickle").read_bytes())
    for index in earlier, pickle.loads(pickle.dumps(earlier)):
        best = fb.reconstruct(index, {"b": 3.0, "a": 6.0})
        assert (best.location, best.rate) == ({"x": 10.0}, pytest.approx(3.0))
