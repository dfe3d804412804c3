"""`place_sensors` with 200 candidates on a million cells."""

import numpy as np
import pytest

import fastbilevel as fb


def in_sixteen_winds(side):
    places = np.c_[np.random.default_rng(0).uniform(-25, 275, (200, 2)), np.full(200, 2.0)]
    plan = np.linspace(0, 249, side)
    weather = {"wind_speed": 3, "wind_from": np.arange(0, 360, 22.5), "stability": "C"}
    plumes = fb.gaussian_plumes(places, x=plan, y=plan, z=0.5, **weather)
    plumes.values = np.asarray(plumes.values)
    return plumes, 2e-4


def no_two_cells_alike(side):
    return fb.Plumes(np.random.default_rng(0).random((200, 16 * side**2), np.float32)), 0.9


@pytest.mark.full
@pytest.mark.parametrize(("count", "detections"), [(10, 1), (30, 3)])
@pytest.mark.parametrize("make", [in_sixteen_winds, no_two_cells_alike])
def test_placement(compare, small, make, count, detections):
    plumes, limit = make(10 if small else 250)

    def place():
        return fb.place_sensors(plumes, count, threshold=limit, rate=1, detections=detections)

    row = f"{make.__name__.replace('_', ' ')}, {count} sensors, {detections} to detect"
    plan = compare("place_sensors", row, place, rounds=1)["ours"]
    compare.note({"covered, %": 100 * plan.covered})
    chosen = plumes.values[list(map(int, plan.sensors))]
    covered = (chosen >= limit).sum(axis=0) >= detections
    assert plan.covered == pytest.approx(covered.mean(), abs=1e-4)
