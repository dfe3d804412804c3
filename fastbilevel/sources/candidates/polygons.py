"""Areas, given by their corners in the shape (corner, 2)."""

import numpy as np
from numpy.typing import NDArray

from fastbilevel.errors import InputError
from fastbilevel.inputs.arrays import Floats

_POINTS = 150
_FINER = 8  # times as many points along each side, to weigh those at the edge


def checked_corners(name: str, corners: Floats) -> Floats:
    """Each corner once, if they enclose an area and their outline does not cross itself."""
    if not np.isfinite(corners).all():
        raise InputError(f"the area {name} has a corner with no finite x and y")
    corners = corners[(corners != np.roll(corners, 1, axis=0)).any(axis=1)]
    starts = (corners - corners[:1]) @ [1, 1j]
    sides = np.roll(starts, -1) - starts
    # Row i, column j: on which side of side i the two ends of side j lie.
    first = (sides.conj()[:, None] * (starts - starts[:, None])).imag
    straddles = first * np.roll(first, -1, axis=1) < 0
    apart = np.abs(np.subtract.outer(*[np.arange(len(corners))] * 2)) % max(len(corners) - 1, 1) > 1
    if (straddles & straddles.T & apart).any():
        raise InputError(f"the area {name} crosses itself: give its corners in order, round it")
    if not abs((starts.conj() * sides).imag.sum()) > 1e-9 * np.sum(np.abs(sides) ** 2):
        raise InputError(f"the area {name} has no size: give three corners that are not in a line")
    return corners


def encloses(corners: Floats, points: Floats) -> NDArray[np.bool_]:
    """For rows of (x, y), by the count of sides that lie to their right."""
    inside = np.zeros(len(points), bool)
    x, y = points[:, 0], points[:, 1]
    for (x0, y0), (x1, y1) in zip(corners, np.roll(corners, -1, axis=0), strict=True):
        if y0 != y1:
            inside ^= ((y0 > y) != (y1 > y)) & (x < x0 + (y - y0) * (x1 - x0) / (y1 - y0))
    return inside


def spread_points(corners: Floats) -> tuple[Floats, Floats]:
    """Points of shape (point, 2) that cover the area, and the share that each stands for."""
    middle = corners.mean(axis=0)
    axes = np.linalg.svd(corners - middle, full_matrices=False)[2]  # a thin area may lie askew
    own = (corners - middle) @ axes.T
    spans = np.ptp(own, axis=0)
    counts = np.ceil(spans / np.sqrt(spans.prod() / _POINTS)).clip(1, _POINTS).astype(int)
    steps = np.stack(np.meshgrid(*(np.arange(n * _FINER) for n in counts)), -1).reshape(-1, 2)
    points = own.min(axis=0) + (steps + 0.5) / (counts * _FINER) * spans
    inside = encloses(own, points)
    patch = np.unique(steps[inside] // _FINER @ [1, counts[0]], return_inverse=True)[1]
    sizes = np.bincount(patch)
    centres = np.column_stack([np.bincount(patch, line) / sizes for line in points[inside].T])
    return middle + centres @ axes, sizes / sizes.sum()
