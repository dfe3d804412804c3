"""When sources are on, and how strongly: costs by period, and the paths through them.

A state is a place with one of its trial rates. State 0, in which nothing is added, costs 0.
"""

from typing import Any, NamedTuple

from numpy.typing import NDArray

from fastbilevel_kernels.jit import kernel
from fastbilevel_kernels.runtime.lanes import WIDTH, get, greater, multiply_add, put
from fastbilevel_kernels.runtime.threads import Threaded
from fastbilevel_kernels.sources.log_lanes import asinh, log

Array = NDArray[Any]

# A plume that the greatest rate brings to under this share of the knee changes no cost.
_UNSEEN = 0.01
# One reading may be a spike, so it takes three to pay for a start and a stop.
_GREATEST_GAIN = 2.4


class ScaledReadings(NamedTuple):
    """Readings in the order of time, in units of their knees. The first five are float32."""

    levels: Array  # asinh of the reading
    offsets: Array  # what is predicted without the source
    weights: Array
    inverse_bases: Array  # 1 / (1 + r**2) without the source
    inverse_knees: Array
    edges: Array  # each period's first reading, and one past the last


@Threaded
@kernel
def period_costs(
    task: int, tasks: int, series: ScaledReadings, plumes: Array, trial_rates: Array, costs: Array
) -> None:
    """Fill `costs` (period, place, rate) with the change in the weighted misfit.

    `plumes` is (reading, place), and `trial_rates` (place, rate), with a multiple of WIDTH rates.
    """
    vectors = trial_rates.shape[1] // WIDTH
    for period in range(task * len(costs) // tasks, (task + 1) * len(costs) // tasks):
        own = costs[period]
        for row in range(len(trial_rates) * vectors):
            put(own, row, 0.0)
        for i in range(series.edges[period], series.edges[period + 1]):
            for place in range(len(trial_rates)):
                plume = plumes[i, place] * series.inverse_knees[i]
                if not plume * trial_rates[place, -1] > _UNSEEN:
                    continue
                for row in range(place * vectors, (place + 1) * vectors):
                    mean = multiply_add(get(trial_rates, row), plume, series.offsets[i])
                    residual = series.levels[i] - asinh(mean)
                    ratio = multiply_add(residual, residual, 1.0) * series.inverse_bases[i]
                    cost = greater(log(ratio) * series.weights[i], -_GREATEST_GAIN)
                    put(own, row, get(own, row) + cost)


class Paths(NamedTuple):
    """Viterbi's algorithm so far, with an entry a state, and then an entry a period."""

    entering: Array  # in switches
    leaving: Array  # in switches
    opening: Array  # a cost beside `entering`
    totals: Array
    since: Array  # the period in which the best path to a state entered it
    left: Array  # the best state to leave before a period; the last entry is the end's
    left_since: Array


@kernel
def extend_paths(paths: Paths, first: int, costs: Array, switches: Array) -> None:
    """Go on through the periods from `first`. `costs` is (period, state but for state 0)."""
    totals = paths.totals
    for period in range(first, first + len(costs)):
        switch = switches[period]
        best = 0
        least = totals[0] + switch * paths.leaving[0]
        for state in range(1, len(totals)):
            if totals[state] + switch * paths.leaving[state] < least:
                best = state
                least = totals[state] + switch * paths.leaving[state]
        paths.left[period] = best
        paths.left_since[period] = paths.since[best]
        for state in range(len(totals)):
            fresh = least + switch * paths.entering[state] + paths.opening[state]
            if fresh < totals[state] or period == 0:
                totals[state] = fresh
                paths.since[state] = period
        for state in range(1, len(totals)):
            totals[state] += costs[period - first, state - 1]
