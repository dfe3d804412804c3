import numpy as np
import pytest

from fastbilevel.inputs.lazy import Stacked, as_floats, read_entries, with_item

VALUES = np.arange(60.0).reshape(3, 4, 5)


@pytest.mark.parametrize(
    "key",
    [
        1,
        -1,
        ...,
        (..., 2),
        (0, ..., slice(1, 4)),
        (slice(None, None, -2), 3),
        (1, 2, 3),
        slice(2, 2),
    ],
    ids=str,
)
def test_indexing_is_numpys(key):
    np.testing.assert_array_equal(Stacked(list(VALUES))[key], VALUES[key], strict=True)


@pytest.mark.parametrize("key", [3, [0, 1], None, (0, 0, 0, 0)], ids=str)
def test_other_indices_are_refused(key):
    with pytest.raises(IndexError):
        Stacked(list(VALUES))[key]


def test_floats_are_not_copied_and_masks_become_nan():
    assert np.shares_memory(as_floats(VALUES), VALUES)
    np.testing.assert_array_equal(as_floats(np.ma.masked_equal([1, 2], 2)), [1, np.nan])


@pytest.mark.parametrize("axis", [0, 1, 2])
@pytest.mark.parametrize("picks", [[], [4], [2, 3, 4], [4, 3, 2], [11, 0, 1, 7], [5, 5, 0, 9, 5]])
@pytest.mark.parametrize("most_gap", [1, 4])
def test_entries_are_read_as_numpy_takes_them(axis, picks, most_gap):
    values = np.arange(12**3, dtype=np.int32).reshape(12, 12, 12)
    box = (slice(1, 5), slice(2, 12), slice(0, 7))
    expected = values.take(np.array(picks, int), axis)[with_item(box, axis, slice(None))]
    chunked = Stacked(list(values))
    chunked.chunks = (5, 5, 5)
    for stored in (values, chunked):
        found = read_entries(stored, box, axis, np.array(picks, int), most_gap)
        np.testing.assert_array_equal(found, expected.astype(float), strict=True)
