import json

import numpy as np
import pytest

import fastbilevel as fb
from tests.support.toy import READINGS, as_mesh, box_plumes, values_at

PLUMES = box_plumes(sensors=np.array([[x, y, 0.5] for x in (9, 13) for y in (-2, -1, 0, 1, 2)]))
CLEAN = 2.0 * values_at(2.0, 0.5, 0.25, PLUMES.positions)

pytestmark = pytest.mark.filterwarnings("ignore:a second rate")


@pytest.mark.parametrize(
    "options", [{}, {"ground": True, "threshold": 0.05, "penalty": 0.01}, {"weight": "constant"}]
)
def test_equals_reconstruct_without_each_sensor(options):
    plumes = box_plumes()
    readings = READINGS * [1, 4, 0.7, 1.2, 0, 1.4]
    influence = fb.sensor_influence(plumes, readings, **options)
    origin = list(fb.reconstruct(plumes, readings, **options).location.values())
    for k in range(6):
        others = fb.Plumes(np.delete(plumes.values, k, 0), grid=plumes.grid)
        expected = fb.reconstruct(others, np.delete(readings, k), **options)
        assert influence.locations[k] == expected.location
        assert (influence.rates[k], influence.misfits[k]) == (expected.rate, expected.misfit)
        shift = np.linalg.norm(np.subtract(list(expected.location.values()), origin))
        assert influence.shifts[k] == pytest.approx(shift)


@pytest.mark.parametrize("plumes", [PLUMES, as_mesh(PLUMES)[0], PLUMES.values])
def test_flags_a_faulty_sensor_and_no_sound_one(plumes):
    sound = fb.sensor_influence(plumes, CLEAN, ground=True)
    assert sound.flagged == sound.notes == ()
    readings = CLEAN * np.where(np.arange(10) == 0, 20, 1)
    with pytest.warns(fb.InputWarning, match="sensor 0 reads too high"):
        faulty = fb.sensor_influence(plumes, readings, ground=True)
    assert faulty.flagged[0] == "0"
    assert faulty.misfits.argmin() == 0
    assert "without sensor 0" in repr(faulty)
    with pytest.warns(fb.InputWarning, match="run away"):
        assert fb.sensor_influence(plumes, readings, ground=True, far=1e3).flagged == ()


@pytest.mark.parametrize("count", [1, 3])
def test_the_only_detection_leaves_no_answer(count):
    influence = fb.sensor_influence(PLUMES.values[:count], [1.0, 0, 0][:count])
    assert influence.shifts[0] == np.inf
    assert influence.flagged[0] == "0"
    assert "no answer is left" in repr(influence)
    report = json.loads(json.dumps(influence.to_dict(), allow_nan=False))
    assert report["shifts"][0] is report["locations"][0] is None


def test_shifts_on_a_map_are_in_metres():
    values = np.array([[[1, 1.0]], [[1, 1.1]], [[1, 9]]])
    plumes = fb.Plumes(values, coords={"lat": [60.0], "lon": [359.5, 0.5]})
    shifts = fb.sensor_influence(plumes, [1, 1, 9], penalty=0).shifts
    assert shifts == pytest.approx([0, 0, 55_597], abs=1)


def test_a_bad_distance_is_refused():
    with pytest.raises(fb.InputError, match="far must"):
        fb.sensor_influence(PLUMES, CLEAN, far=-1)


def test_a_stated_limit_stays_where_it_equals_the_default():
    plumes, values = box_plumes(), READINGS * [1, 4, 1e-3, np.nan, 0, 1.4]
    limits = np.where(np.arange(6) == 4, np.nan, values[2])
    with pytest.warns(fb.InputWarning, match="missing"):
        influence = fb.sensor_influence(plumes, fb.Readings(values, thresholds=limits))
    values[2] = np.nan
    with pytest.warns(fb.InputWarning, match="missing"):
        expected = fb.reconstruct(plumes, fb.Readings(values, thresholds=limits))
    assert influence.misfits[2] == expected.misfit
