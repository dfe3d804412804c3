import numpy as np
import pytest

import fastbilevel as fb
from fastbilevel_kernels.status import FILL_VALUE
from tests.support.toy import box_plumes


@pytest.mark.parametrize("detections", [1, 2, 5])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_equals_the_sorted_rates_of_single_sensors(detections, dtype):
    rng = np.random.default_rng(0)
    values = (10 ** rng.uniform(-44, 2, (5, 3, 30_000))).astype(dtype)
    values[rng.random(values.shape) < 0.3] = 0
    values[:, 0, 0], values[:, 0, 1], values[1, 0, 2], values[4, 0, 3] = (
        -0.0,
        -1e-9,
        np.nan,
        FILL_VALUE,
    )
    limits = 10 ** rng.uniform(-6, 6, 5)
    with np.errstate(divide="ignore"):
        single = limits[:, None, None] / np.where(values > 0, values, 0).astype(float)
    expected = np.sort(single, axis=0)[detections - 1]
    expected[0, 2:4] = np.nan
    for plumes in (values, list(values)):
        np.testing.assert_allclose(fb.coverage(plumes, limits, detections=detections), expected)


def test_unselected_cells_are_nan():
    plumes = box_plumes()
    mask = np.random.default_rng(0).random(plumes.grid.shape) < 0.5
    rates = fb.coverage(plumes, 0.1, ground=True, mask=mask, bounds={"x": (0, None)})
    mask[1:] = mask[..., :20] = False
    np.testing.assert_array_equal(rates, np.where(mask, fb.coverage(plumes, 0.1), np.nan))


def test_limits_by_name_pick_the_sensors_and_carry_units():
    plumes = fb.Plumes([[1, 2], [4, 1], [9, 9]], sensors=["a", "b", "c"], units="s m-3")
    np.testing.assert_allclose(fb.coverage(plumes, {"b": 2, "a": 1}), [0.5, 0.5])
    readings = fb.Readings([7, np.nan], sensors=["b", "a"], thresholds=[2, 1], units="ppm")
    np.testing.assert_allclose(fb.coverage(plumes, readings), [0.5e-6, 0.5e-6])


@pytest.mark.parametrize(
    ("threshold", "options", "message"),
    [
        *((bad, {}, "limit above 0") for bad in (0, -1, np.nan, np.inf, None, fb.Readings([1, 1]))),
        ([1, 2, 3], {}, "for 2 plumes"),
        *((1, {"detections": bad}, "detections must") for bad in (0, 3, 1.5)),
    ],
)
def test_bad_input_is_refused(threshold, options, message):
    with pytest.raises(fb.InputError, match=message):
        fb.coverage(np.ones((2, 3)), threshold, **options)
