"""Tells an instrument that has stuck from one that honestly repeats a value.

A run of equal values is honest where the instrument rounds more coarsely than the air varies, where
a logger holds each value until the next, and on the floor of data that have no noise: non-detects,
tables clipped at zero, simulations. So a long run is judged against the instrument's other runs.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from fastbilevel.inputs.arrays import Floats

Flags = NDArray[np.bool_]

_LONG_RUN = 12  # values; three times the longest in a week of eight finely rounded sensors
_LONG_SECONDS = 600.0
_COARSE_RUN = 2.0  # values in the mean run, from which on the rounding hides the noise
# A run may be so many values longer for each value by which the mean run exceeds 1. Noise comes
# and goes, so the longest honest runs are far longer than independent draws would give.
_TAIL = 100.0
_NEAR_STEPS = 2.5  # runs within so many steps of rounding are at the same level
_ON_LATTICE = 5  # distinct values that show a step of rounding by themselves


class Runs:
    """The runs of equal values in one instrument's samples, which are in order of time."""

    def __init__(self, values: Floats, seconds: Floats) -> None:
        edges = np.flatnonzero(np.diff(values, prepend=np.nan, append=np.nan) != 0)
        self.counts = np.diff(edges)
        self.levels = values[edges[:-1]]
        self.is_flat = len(self.counts) == 1
        # A logger that is faster than its instrument writes each value several times.
        held = 1 if self.is_flat else np.quantile(self.counts, 0.1, method="lower")
        self._lengths = self.counts / held
        lasting = seconds[edges[1:] - 1] - seconds[edges[:-1]] >= _LONG_SECONDS
        self.long = (self._lengths >= _LONG_RUN) & lasting

    @cached_property
    def step(self) -> float:
        """The step to which the values are rounded, or 0."""
        levels = np.unique(self.levels)
        gaps = np.diff(levels)
        gaps = gaps[gaps > 1e-9 * np.abs(levels).max()]
        if not gaps.size:
            return 0.0
        if len(levels) >= _ON_LATTICE:
            step = float(gaps.min())
            return step if _are_multiples(np.sort(gaps)[: len(gaps) // 2 + 2], step) else 0.0
        decimals = 10.0 ** (np.floor(np.log10(gaps.min()) + 1e-6) - np.arange(3))
        return next((float(step) for step in decimals if _are_multiples(levels, step)), 0.0)

    @cached_property
    def on_floor(self) -> Flags:
        return np.asarray(self.levels <= self.levels.min() + 1.5 * self.step)

    @cached_property
    def rests(self) -> bool:
        """Whether it comes back to rest on its floor, as it does if clean air shows no noise."""
        lengths = self._lengths[self.on_floor]
        resting = lengths[lengths >= _LONG_RUN / 4]
        return len(resting) >= 2 and resting.sum() >= max(lengths.sum() / 2, _LONG_RUN)

    def unexplained(self, *, by_level: bool) -> Flags:
        """The long runs that the others do not explain: all others, or those at the same level."""
        stuck = self.long.copy()
        capped = np.minimum(self._lengths, _LONG_RUN)
        for level in np.unique(self.levels[self.long]):
            reach = _NEAR_STEPS * self.step if by_level else np.inf
            alike = np.abs(self.levels - level) <= reach
            others = max(alike.sum() - 1, 1)
            usual = max((capped[alike].sum() - _LONG_RUN) / others, 1.0)
            longest = np.inf if usual >= _COARSE_RUN else _LONG_RUN + _TAIL * (usual - 1)
            stuck[(self.levels == level) & (self._lengths < longest)] = False
        return stuck

    def samples(self, runs: Flags) -> Flags:
        """A flag for each sample, from one for each run."""
        return np.repeat(runs, self.counts)


def frozen_samples(network: Sequence[Runs]) -> list[Flags]:
    """For each sensor, flags for the samples in which it has stuck."""
    lowest = min(runs.levels.min() for runs in network)
    at_rest = np.array([runs.rests or runs.long[runs.levels == lowest].any() for runs in network])
    changing = np.array([not runs.is_flat for runs in network])
    flags = []
    for k, runs in enumerate(network):
        # Where the others show no noise in clean air, a sensor that no plume reaches is flat.
        witnesses = np.delete(at_rest, k)[np.delete(changing, k)]
        noiseless = witnesses.mean() >= 0.5 if witnesses.size else runs.is_flat
        stuck = runs.unexplained(by_level=True)
        if noiseless or runs.rests or at_rest.sum() > max(len(network) / 2, 1):
            stuck &= ~runs.on_floor
        if lowest == 0:
            stuck &= runs.levels != 0
        flags.append(runs.samples(stuck))
    return flags


def _are_multiples(values: Floats, step: float) -> bool:
    steps = values / step
    return bool(np.abs(steps - np.round(steps)).max() < 0.01)
