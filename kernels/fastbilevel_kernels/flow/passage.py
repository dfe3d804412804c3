"""How a puff passes a sensor, as the times by which fixed shares of its dose have passed.

The shares are evenly spaced in their log-odds. Between and beyond them the log-odds are linear in
1 / time before the median, and in time after it. So a puff's front rises as exp(-a / time), as
diffusion makes it, and its tail dies away exponentially, as a wake empties.
"""

import math
from typing import Any

from numpy.typing import NDArray

from fastbilevel_kernels.jit import inline, kernel, lane_helper, lane_inline

Array = NDArray[Any]

_MEDIAN = 4  # the level of the share 0.5
_SPACING = 1.25  # of the log-odds
LEVELS = 2 * _MEDIAN + 1
SHARES = tuple(1 / (1 + math.exp(_SPACING * (_MEDIAN - level))) for level in range(LEVELS))
_TINY = 1e-30
# A puff has passed once so little of its dose is still to come.
_LEFT = 1e-4


@lane_inline
def share_passed(times: Array, lag: float) -> float:
    """The share of a puff's dose that has passed `lag` seconds after its release.

    `times` holds one cell's travel time for each of SHARES. NaN gives NaN.
    """
    level = 0
    while level < LEVELS - 2 and lag > times[level + 1]:
        level += 1
    earlier = float(times[level])
    later = float(times[level + 1])
    if lag <= 0:
        return 0.0 * earlier
    progress = (lag - earlier) / max(later - earlier, _TINY)
    if level < _MEDIAN:
        progress *= later / lag
    return 1 / (1 + math.exp(_SPACING * (_MEDIAN - level - progress)))


@lane_helper
def fill_doses(times: Array, tick: float, doses: Array) -> int:
    """The dose by each tick since a rate was switched on, in ticks of its steady reading.

    `doses` begins with 0. Returns the tick from which the reading is steady, or else the last.
    """
    lag = 1
    while lag < len(doses) and (lag - 0.5) * tick <= times[_MEDIAN]:
        doses[lag] = doses[lag - 1] + share_passed(times, (lag - 0.5) * tick)
        lag += 1
    total = doses[lag - 1]
    # After the median the odds fall by one factor a tick, which saves an exponential for each.
    for level in range(_MEDIAN, LEVELS - 1):
        slope = _SPACING / max(times[level + 1] - times[level], _TINY)
        odds = math.exp(_SPACING * (_MEDIAN - level) - slope * ((lag - 0.5) * tick - times[level]))
        factor = math.exp(-slope * tick)
        while lag < len(doses) and (level == LEVELS - 2 or (lag - 0.5) * tick <= times[level + 1]):
            total += 1 / (1 + odds)
            doses[lag] = total
            if not odds > _LEFT:
                return lag
            odds *= factor
            lag += 1
    return len(doses) - 1


@inline
def _log_odds(share: float) -> float:
    return math.log(share / (1 - share))


@inline
def _crossing(level: int, before: float, after: float, start: float, end: float) -> float:
    """When the share, on its way from `before` at `start` to `after` at `end`, reached `level`."""
    if before <= 0 or after >= 1 or start == 0:
        return start + (end - start) * (SHARES[level] - before) / (after - before)
    first = _log_odds(before)
    progress = (_SPACING * (level - _MEDIAN) - first) / (_log_odds(after) - first)
    if level < _MEDIAN:
        return 1 / (1 / start + progress * (1 / end - 1 / start))
    return start + progress * (end - start)


@kernel
def note_crossings(
    passed: Array, whole: Array, start: float, end: float, state: tuple[Array, Array, Array]
) -> None:
    """Note the levels that each dose has crossed in the step from `start` to `end`.

    `passed` holds the doses so far and `whole` their limits, as (row, sensor). `state` holds the
    shares at `start` and the counts of levels crossed, both like `whole`, and the travel times as
    (row, sensor, level). All three are brought up to date, where the count is below LEVELS.
    """
    shares, crossed, times = state
    for row in range(whole.shape[0]):
        for sensor in range(whole.shape[1]):
            level = int(crossed[row, sensor])
            if level == LEVELS:
                continue
            before = shares[row, sensor]
            after = passed[row, sensor] / whole[row, sensor]
            while level < LEVELS and after >= SHARES[level]:
                times[row, sensor, level] = _crossing(level, before, after, start, end)
                level += 1
            shares[row, sensor] = after
            crossed[row, sensor] = level
