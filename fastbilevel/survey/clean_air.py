"""Which readings are of clean air, given a guess at their background.

Arrays have the shape (period, sensor), with NaN in the gaps.
"""

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from fastbilevel.inputs.arrays import Floats

Flags = NDArray[np.bool_]

NEAR = 2.5  # sigmas from the background, within which a reading may be noise
FAR = 6.0  # sigmas beyond which it is no drift either: a plume above, a fault below
_STEADY = 0.25  # of its size: the most that drift changes from one period to the next
_SECTOR = 10.0  # degrees: about a plume's half width
_STRETCH = 6.0  # hours
_OFTEN = 1 / 3  # of the periods with a wind: it then brings a plume
# So many periods, at so many times the noise, show a background too high.
_SPELL = 5
_LOW = -1.5


class CleanAir:
    """Sorts the readings anew for each guess. `quiet` is each sensor's step in clean air."""

    def __init__(self, hours: Floats, wind_from: Floats, quiet: Floats) -> None:
        self._hours = hours
        self._wind_from = wind_from
        self._quiet = quiet
        self._ever_below = np.zeros((len(hours), len(quiet)), bool)

    def flags(self, excess: Floats, sigma: Floats, noise: Floats, typical: float) -> Flags:
        """`noise` is each sensor's, `sigma` each reading's, and `typical` the network's."""
        steps = _steps(excess)
        plume = excess > np.where(steps < _STEADY * excess, FAR, NEAR) * sigma
        sound = ~plume & (excess > -FAR * sigma)
        # Jumps betray a plume even where the guess has risen into it.
        likely = plume | (steps > FAR * np.maximum(self._quiet, typical))
        votes = np.where(np.isnan(excess), np.nan, likely)
        suspect = _beside(plume) | _in_a_plume_wind(votes, self._hours, self._wind_from)
        sigmas = np.where(sound, excess / noise, NEAR)
        self._ever_below |= ndimage.uniform_filter1d(sigmas, _SPELL, axis=0) < _LOW
        return np.asarray(sound & (self._ever_below | ~suspect))


def _steps(values: Floats) -> Floats:
    """The greater of the steps to a reading and from it."""
    steps = np.abs(np.diff(values, axis=0, prepend=np.nan, append=np.nan))
    return np.fmax(steps[1:], steps[:-1])


def _beside(plume: Flags) -> Flags:
    padded = np.pad(plume, [(1, 1), (0, 0)])
    return padded[2:] | padded[:-2]


def _in_a_plume_wind(likely: Floats, hours: Floats, wind_from: Floats) -> Flags:
    """Where a plume is often `likely` in much the same wind, within about a day."""
    sectors = round(360 / _SECTOR)
    _, spell = np.unique(hours // _STRETCH, return_inverse=True)
    sector = (np.nan_to_num(wind_from) // _SECTOR).astype(np.intp) % sectors
    counted = ~np.isnan(likely) & ~np.isnan(wind_from)[:, None]
    votes = np.zeros((spell[-1] + 1, sectors, likely.shape[1]))
    np.add.at(votes, (spell, sector), np.where(counted, likely - _OFTEN, 0.0))
    votes = ndimage.gaussian_filter(votes, (2.0, 0.7), mode=("constant", "wrap"), axes=(0, 1))
    return np.asarray((votes[spell, sector] > 0) & counted)
