"""What `threshold=None` and `penalty=None` mean. Neither rule depends on the units.

`python -m bench.studies.defaults_study` compares them with other rules.
"""

import bisect
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

# The threshold's range, as shares of the greatest reading. Below it lie residues of rounding;
# above it, the errors of the strong readings would no longer count as relative.
_LEAST_SHARE = 1e-7
_GREATEST_SHARE = 1e-2
# The smooth weight is fully relative at this many times the threshold.
_CLEARANCE = 10.0
# So many readings above the threshold locate a source well: three for each unknown.
_ENOUGH = 12


class PenaltyRule(NamedTuple):
    """Pick the cell with the least ``(misfit + floor) * rate**power``.

    That cell also has the least ``misfit + penalty * rate`` for the tangent
    ``penalty = power * (misfit + floor) / rate``, so one pass finds the cell and the penalty.
    """

    power: float
    floor: float


def default_threshold(observed: NDArray[np.float64]) -> float:
    """The threshold of sensors that state none, from readings of which one is above 0.

    The best threshold is the true detection limit. A reading of 0 shows that there is one, and
    the least reading above 0 is the best guess at it. Without a 0, nothing shows a limit, so the
    threshold stays clear of all readings. Where there are readings to spare, it rises to leave
    out the plume's fringe, which models predict worst.
    """
    rising = sorted(observed.tolist())
    least = rising[bisect.bisect_right(rising, 0.0)]
    greatest = rising[-1]
    guess = least / _CLEARANCE if rising[0] > 0 else least
    fringe = rising[-_ENOUGH - 1] if len(rising) > _ENOUGH else 0.0
    return min(max(guess, fringe, _LEAST_SHARE * greatest), _GREATEST_SHARE * greatest)


def default_penalty(observed: NDArray[np.float64], weight: str) -> PenaltyRule:
    """The rule by which the leader prefers small rates: ten times the rate must fit 5% better."""
    return PenaltyRule(0.0, 0.0) if weight == "constant" else PenaltyRule(0.02, 0.03)
