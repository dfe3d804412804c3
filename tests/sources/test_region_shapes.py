"""Regions against the closed forms of a normal error and of whole cells."""

import numpy as np
import pytest
from matplotlib.path import Path

from fastbilevel.sources.candidates.boxes import Boxes
from fastbilevel.sources.candidates.frame import Plan
from fastbilevel.sources.plan_region import plan_region, polygons


def region_of(centres, masses, blur, level):
    centres = np.c_[centres, np.zeros(len(centres))]
    cells = Boxes.at(0, centres, 1.0)
    return plan_region(
        Plan(), centres[0], cells, np.array(masses), np.full(len(masses), blur), level
    )


@pytest.mark.parametrize("level", [0.5, 0.9, 0.99])
def test_a_blurred_point_is_a_disc(level):
    region, radius = region_of([(5, 7)], [1.0], 10.0, level), 10 * np.sqrt(-2 * np.log(1 - level))
    assert region.area == pytest.approx(np.pi * radius**2, rel=0.02)
    assert region.contains(x=5 + radius * np.array([0.95, 1.05, 50]), y=7).tolist() == [1, 0, 0]
    assert region.extent["y"] == pytest.approx((7 - radius, 7 + radius), abs=0.7)


def test_without_blur_a_region_is_whole_cells():
    region = region_of([(0, 0), (2, 0), (10, 4), (0, 0)], [0.3, 0.05, 0.35, 0.3], 0.0, 0.9)
    assert region.area == pytest.approx(8)
    assert region.contains(x=[0, 2, 10.9], y=[0, 0, 3.1]).tolist() == [1, 0, 1]
    assert len(region.outlines()) == 2


@pytest.mark.parametrize("seed", range(5))
def test_outlines_enclose_just_the_filled_pixels(seed):
    filled = np.random.default_rng(seed).random((9, 12)) < 0.65
    centres = np.stack(np.meshgrid(np.arange(12), np.arange(9)), axis=-1).reshape(-1, 2) + 0.5
    covered, area = np.zeros(len(centres), int), 0.0
    for outer, *holes in polygons(filled, np.arange(13.0), np.arange(10.0)):
        covered += Path(outer).contains_points(centres)
        for ring in holes:
            covered -= Path(ring).contains_points(centres)
        for ring in (outer, *holes):
            assert len(np.unique(ring, axis=0)) == len(ring) - 1
            area += (ring[:-1, 0] @ ring[1:, 1] - ring[1:, 0] @ ring[:-1, 1]) / 2
    np.testing.assert_array_equal(covered, filled.ravel())
    assert area == filled.sum()
