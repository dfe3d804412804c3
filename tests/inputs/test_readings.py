import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_array_equal

from fastbilevel import InputError, Readings
from fastbilevel.inputs.readings import as_readings

LABELLED = xr.DataArray([1.0, 2.0], coords={"sensor": ["A", "B"]}, attrs={"units": "ppm"})


@pytest.mark.parametrize(
    ("given", "names"),
    [
        ([1, 2], None),
        ({"A": 1, "B": 2}, ("A", "B")),
        (LABELLED, ("A", "B")),
        (LABELLED.drop_vars("sensor"), None),
        (LABELLED.to_series(), ("A", "B")),
        (LABELLED.to_series().reset_index(drop=True), None),
    ],
)
def test_what_passes_as_readings(given, names):
    readings = as_readings(given)
    assert (readings.sensors, *readings.values) == (names, 1, 2)


def test_masked_values_are_missing_and_the_input_is_kept():
    given = np.ma.array([1.0, 9e36], mask=[False, True])
    assert_array_equal(Readings(given).values, [1, np.nan])
    assert given.data[1] == 9e36


def test_repr():
    assert repr(as_readings(LABELLED)) == "<Readings: A=1, B=2 ppm>"


@pytest.mark.parametrize(
    ("values", "options", "message"),
    [
        ([], {}, "one number per sensor"),
        ([[1, 2]], {}, "one number per sensor"),
        (["a"], {}, "real numbers"),
        ([1j], {}, "real numbers"),
        ([1, 2], {"sensors": "AA"}, "repeat a name"),
        ([1, 2], {"thresholds": [1]}, "1 thresholds"),
        ([1, 2], {"positions": [[0, 0]] * 2}, "shape"),
    ],
)
def test_refusals(values, options, message):
    with pytest.raises(InputError, match=message):
        Readings(values, **options)
