"""Compiled lanes do what their Python bodies say, and become vector instructions."""

import platform
import re

import numba
import numpy as np
import pytest

from fastbilevel_kernels.follower.sensor_table import MODEL_TYPE
from fastbilevel_kernels.follower.solve_tile import solve_tile
from fastbilevel_kernels.follower.tile import TILE_TYPE
from fastbilevel_kernels.runtime import lanes

BOTH_WAYS = pytest.mark.parametrize("prepare", [numba.njit, lambda function: function])


def exercise(values, stop, out, codes):
    x, y = lanes.doubles(lanes.load(values, 0, stop)), lanes.doubles(lanes.load(values, 16, stop))
    lanes.put(out, 0, (x + y) * 2.0 - y / x)
    lanes.put(out, 1, lanes.lesser(y, x))
    lanes.put(out, 2, lanes.greater(x, y))
    lanes.put(out, 3, lanes.where((x < y) | ~(y >= 0.0), lanes.root(lanes.magnitude(x)), 1.0))
    lanes.put(out, 4, lanes.from_octave(lanes.octave(lanes.magnitude(x))))
    lanes.store(codes, 1, lanes.where(x > 0.0, 3.0, 5.0))
    return lanes.bits(x <= y), lanes.least_lane(x), lanes.greatest_lane(x)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_compiled_lanes_match_numpy(dtype):
    values, compiled = np.random.default_rng(0).normal(size=32).astype(dtype), numba.njit(exercise)
    for stop in (32, 21, 16):
        out, codes = np.empty((2, 5, lanes.WIDTH)), np.zeros((2, 18), np.uint8)
        assert compiled(values, stop, out[0], codes[0]) == exercise(values, stop, out[1], codes[1])
        np.testing.assert_allclose(out[0], out[1], rtol=1e-12)
        np.testing.assert_array_equal(*codes)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@BOTH_WAYS
def test_order_by_bits(dtype, prepare):
    def pick(pairs, out):
        x, y = lanes.get(pairs, 0), lanes.get(pairs, 1)
        lanes.put(out, 0, lanes.lesser_by_bits(x, y))
        lanes.put(out, 1, lanes.greater_by_bits(x, y))

    tiny, pick = np.finfo(dtype).smallest_subnormal, prepare(pick)
    rising = np.array([0.0, tiny, 1e-30, 1.0, 1e30, np.inf, np.copysign(np.nan, 1)], dtype)
    for negative in (-tiny, -1.0, -np.inf, np.copysign(np.nan, -1)):
        ladder = np.array([negative, *rising], dtype)
        for rungs in np.indices((8, 8)).reshape(2, -1, lanes.WIDTH).swapaxes(0, 1):
            out = np.empty((2, lanes.WIDTH), dtype)
            pick(np.ascontiguousarray(ladder[rungs]), out)
            assert out.tobytes() == ladder[np.sort(rungs, axis=0)].tobytes()


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_folds_give_each_runs_extremes(dtype):
    @numba.njit
    def fold(values, out):
        lanes.put(out, 0, lanes.least_of_runs(values, 3))
        lanes.put(out, 1, lanes.greatest_of_runs(values, 3))

    generator, out = np.random.default_rng(0), np.empty((2, lanes.WIDTH), dtype)
    for solid in (0, 0.5, 0.95):
        values = np.where(generator.random(259) < solid, np.nan, generator.normal(size=259))
        fold(values := values.astype(dtype), out)
        runs = [[x for x in run if not np.isnan(x)] for run in values[3:].reshape(16, 16)]
        assert out[0].tolist() == [min(run, default=np.inf) for run in runs]
        assert out[1].tolist() == [max(run, default=-np.inf) for run in runs]


@BOTH_WAYS
@pytest.mark.parametrize(("dtype", "count"), [(np.float32, 4), (np.float64, 2)])
def test_a_look_up_gives_each_lanes_row(dtype, count, prepare):
    def read(table, rows, out):
        columns = lanes.look_up(table, lanes.integers(lanes.get(rows, 0)))
        for k in range(len(columns)):
            lanes.put(out, k, columns[k])

    generator = np.random.default_rng(0)
    table = generator.normal(size=(50, 2)).astype(dtype)
    rows = generator.uniform(0, 49, (1, lanes.WIDTH)).astype(np.float32)
    out = np.empty((count, lanes.WIDTH), dtype)
    prepare(read)(table, rows, out)
    expected = [[*table[int(row)], *table[int(row) + 1]][:count] for row in rows[0]]
    np.testing.assert_array_equal(out.T, expected)


@BOTH_WAYS
@pytest.mark.parametrize(("dtype", "step"), [("f4", 3), ("f8", -1), ("i2", 1), ("u1", 2)])
def test_a_load_takes_any_stride_and_type(dtype, step, prepare):
    def read(values, stop, out):
        lanes.put(out, 0, lanes.load(values, 2, stop))

    values = np.arange(200, 100, -1).astype(dtype)[::step]
    out = np.empty((1, lanes.WIDTH))
    read = prepare(read)
    for stop in (30, 18, 7, 2, 0):
        read(values, stop, out)
        expected = [values[k] if k < stop else np.nan for k in range(2, 2 + lanes.WIDTH)]
        np.testing.assert_array_equal(out[0], expected)


@BOTH_WAYS
@pytest.mark.parametrize("columns", [(), (8,)])
def test_rows_of_another_width_in_mixed_precision(columns, prepare):
    get, put, zero_row = lanes.row_primitives(8, vector_is_column=True)

    def square(x, wide, narrow):
        product = lanes.add_product(zero_row(wide), get(x, 1), get(x, 1))
        put(wide, 1, product)
        put(narrow, 1, product)
        put(narrow, 2, 5.0)

    x = np.random.default_rng(0).normal(size=(3, *columns)).astype(np.float32)
    wide = np.zeros(x.shape)
    narrow = np.zeros_like(x)
    prepare(square)(x, wide, narrow)
    np.testing.assert_array_equal(wide, [0 * x[0], x[1].astype(float) ** 2, 0 * x[0]])
    np.testing.assert_array_equal(narrow, [0 * x[0], x[1] * x[1], 0 * x[0] + 5])


@BOTH_WAYS
@pytest.mark.parametrize("shape", [(32,), (2, 16), (1, 32), (1, 2, 16)])
def test_an_array_of_any_shape_is_read_as_rows_of_lanes(shape, prepare):
    def copy_row(values):
        lanes.put(values, 0, lanes.get(values, 1))

    values = np.arange(32.0).reshape(shape)
    prepare(copy_row)(values)
    assert values.ravel().tolist() == [*range(16, 32)] * 2


@pytest.mark.skipif(numba.config.DISABLE_JIT, reason="nothing is compiled")
def test_lanes_are_not_put_into_a_narrower_row():
    put = lanes.row_primitives(8)[1]
    with pytest.raises(numba.TypingError):
        numba.njit(lambda table: put(table, 0, lanes.splat(1.0)))(np.zeros((2, 8)))


def packed_share(assembly):
    """The share of floating-point arithmetic that works on whole registers."""
    kinds = re.findall(r"\bv?(?:add|sub|mul|div|min|max|fn?m(?:add|sub)\d+)([ps])[sd]\b", assembly)
    return kinds.count("p") / len(kinds)


@pytest.mark.skipif(platform.machine() not in ("x86_64", "AMD64"), reason="reads x86 assembly")
@pytest.mark.skipif(numba.config.DISABLE_JIT, reason="nothing is compiled")
def test_the_follower_is_vector_instructions():
    # Cached code has no assembly to show, so it is compiled afresh.
    follower = numba.njit(_nrt=False, error_model="numpy")(solve_tile.py_func)
    follower.compile((MODEL_TYPE, TILE_TYPE, numba.int64))
    assembly = follower.inspect_asm(follower.signatures[0])
    assert packed_share(assembly) > 0.9
    assert not re.search(r"\b(erf|exp)\b", assembly)
