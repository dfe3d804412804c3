"""The posterior of a hidden Markov chain of rates, in which state 0 is off.

A state is left with the probability `changes`, for one that is drawn from `targets` (2, state):
from its first row if the source is off, and from its second if it is on.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fastbilevel_kernels.jit import kernel

Array = NDArray[Any]


class Chain(NamedTuple):
    changes: Array
    targets: Array
    rates: Array  # of each state


@kernel
def filter_states(chain: Chain, chances: Array) -> None:
    """Turn the likelihoods (period, state) into probabilities, given the periods up to each."""
    periods, states = chances.shape
    started = 0.0
    changed = 1.0
    for period in range(periods):
        total = 0.0
        for state in range(states):
            prior = started * chain.targets[0, state] + changed * chain.targets[1, state]
            if period:
                prior += chances[period - 1, state] * (1 - chain.changes[state])
            chances[period, state] *= prior
            total += chances[period, state]
        changed = 0.0
        for state in range(states):
            chances[period, state] /= total
            changed += chances[period, state] * chain.changes[state] if state else 0.0
        started = chances[period, 0] * chain.changes[0]


@kernel
def fill_means(chain: Chain, filtered: Array, means: Array) -> None:
    """The mean rate in each period, given all periods."""
    periods, states = filtered.shape
    smoothed = np.zeros(states)
    for period in range(periods - 1, -1, -1):
        chances = filtered[period]
        started = chances[0] * chain.changes[0]
        changed = 0.0
        for state in range(1, states):
            changed += chances[state] * chain.changes[state]
        after_start = 0.0
        after_change = 0.0
        for state in range(states):
            prior = started * chain.targets[0, state] + changed * chain.targets[1, state]
            prior += chances[state] * (1 - chain.changes[state])
            smoothed[state] = smoothed[state] / prior if period < periods - 1 else 1.0
            after_start += smoothed[state] * chain.targets[0, state]
            after_change += smoothed[state] * chain.targets[1, state]
        means[period] = 0.0
        for state in range(states):
            onward = chain.changes[state] * (after_change if state else after_start)
            onward += (1 - chain.changes[state]) * smoothed[state]
            smoothed[state] = chances[state] * onward
            means[period] += smoothed[state] * chain.rates[state]


@kernel
def draw_rates(chain: Chain, filtered: Array, uniforms: Array, rates: Array) -> None:
    """One path of rates, drawn from the end back. `uniforms` has a number below 1 a period."""
    periods, states = filtered.shape
    odds = np.zeros(states)
    now = -1
    for period in range(periods - 1, -1, -1):
        total = 0.0
        for state in range(states):
            step = 1.0
            if now >= 0:
                step = chain.changes[state] * chain.targets[1 if state else 0, now]
                step += 1 - chain.changes[state] if state == now else 0.0
            total += filtered[period, state] * step
            odds[state] = total
        now = 0
        while now < states - 1 and odds[now] <= uniforms[period] * total:
            now += 1
        rates[period] = chain.rates[now]
