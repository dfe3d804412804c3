"""Whether a series is a cloud that passes, which a mean would misrepresent."""

import numpy as np

from fastbilevel.inputs.arrays import Floats

PASSAGE_NOTE = (
    "the readings rise and fall, as when a puff passes, and were averaged, so a steady rate "
    "misstates the release: find_emissions takes the series, and finds when and how much"
)
_BINS = 40
_LEAST_TIMES = 10
_QUIET = 0.15  # of the peak
_LEAST_QUIET_SHARE = 0.25  # of the record
_LEAST_RUN = 3  # times in a row; fewer are a spike


def rises_and_falls(level: Floats) -> bool:
    """Whether `level`, the sensors' sum at each time in order, is quiet at both ends and high in
    one spell between. A steady plume that flickers is high on and off throughout."""
    if len(level) < _LEAST_TIMES:
        return False
    means = np.array([part.mean() for part in np.array_split(level, min(_BINS, len(level)))])
    floor = np.quantile(means, 0.1)
    cut = floor + _QUIET * (means.max() - floor)
    high = np.flatnonzero(means > cut)
    if not high.size or high[0] == 0 or high[-1] == len(means) - 1:
        return False
    spell = high[-1] - high[0] + 1
    if spell > (1 - _LEAST_QUIET_SHARE) * len(means) or len(high) < 0.6 * spell:
        return False
    # The spell must stand clear of the scatter outside it, for several times in a row.
    outside = np.delete(means, np.s_[high[0] : high[-1] + 1])
    clear = level > max(cut, np.median(outside) + 5 * outside.std())
    runs = np.lib.stride_tricks.sliding_window_view(clear, _LEAST_RUN)
    return bool(runs.all(axis=1).any())
