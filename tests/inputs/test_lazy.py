import numpy as np
import pytest

from fastbilevel.inputs.lazy import Stacked, as_floats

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
