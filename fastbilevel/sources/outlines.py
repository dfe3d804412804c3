"""The outlines of the filled pixels of a raster."""

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from fastbilevel.inputs.arrays import Floats

Corner = complex  # column + 1j * row


def polygons(filled: NDArray[np.bool_], x: Floats, y: Floats) -> list[list[Floats]]:
    """Each part's closed rings: the outer one anticlockwise, then its holes clockwise.

    `filled` has the shape (y, x), and `x` and `y` are the rising edges of its pixels.
    """
    labels, count = ndimage.label(filled)
    parts = []
    for label in range(1, count + 1):
        rings = [np.array(ring) for ring in _rings(np.pad(labels == label, 1))]
        rings.sort(key=lambda ring: -np.sum(ring[:-1].conj() * ring[1:]).imag)
        parts.append([np.c_[x[r.real.astype(int)], y[r.imag.astype(int)]] for r in rings])
    return parts


def _rings(padded: NDArray[np.bool_]) -> list[list[Corner]]:
    """Walk along the pixels' open sides, with the filled ones to the left."""
    inner, sides = padded[1:-1, 1:-1], set[tuple[Corner, complex]]()
    for beside, start, heading in (
        (padded[:-2, 1:-1], 0, 1),
        (padded[1:-1, 2:], 1, 1j),
        (padded[2:, 1:-1], 1 + 1j, -1),
        (padded[1:-1, :-2], 1j, -1j),
    ):
        rows, columns = np.nonzero(inner & ~beside)
        sides |= {(corner, heading + 0j) for corner in (columns + 1j * rows + start).tolist()}
    rings = []
    for first in sorted(sides, key=lambda side: (side[0].imag, side[0].real, side[1].real)):
        ring, (corner, way) = list[Corner](), first
        while (corner, way) in sides:
            sides.remove((corner, way))
            corner += way
            # Where two pixels meet at a corner, a right turn keeps the ring from touching itself.
            turns = (way * turn for turn in (-1j, 1, 1j))
            onward = next(w for w in turns if (corner, w) in sides or (corner, w) == first)
            ring += [corner] * (onward != way)
            way = onward
        rings += [[*ring, ring[0]]] if ring else []
    return rings
