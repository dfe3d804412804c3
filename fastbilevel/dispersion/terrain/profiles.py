"""Tables of a plume's cross-section against distance, built once and shared between readings."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from fastbilevel.inputs.arrays import Floats
from fastbilevel_kernels.dispersion.crosswind import NEAREST, table_distances

# section(distances, heights, other height, *state) gives the concentration integrated across the
# wind and the slowing of the lateral spread, each broadcasting to (height, distance). Neither
# changes when source and sensor swap heights.
Section = Callable[..., tuple[Floats, Floats]]

_RISE_A_LEVEL = 0.01  # of the mean height, between the tables of a slanted beam
_HEIGHTS = (0.1, 4.0)  # m; a higher beam still meets thin plumes near their sources
_MOST_LEVELS = 400
_FEW_HEIGHTS = 2
_LEAST_REACH = 400.0  # m
_ONSET_SHARE = 1e-7  # of a table's peak: a beam is followed from there on
_LEAST_VALUE = 1e-30  # smaller values become 0, not slow float32 subnormals
_KEPT_BYTES = 1 << 28


@dataclass(frozen=True, eq=False)
class Tables:
    """For one source height, each profile's (distance, 2) table.

    The first profile of a stack has the stack's onset, which is 0 until it is built.
    """

    values: NDArray[np.float32]
    onsets: Floats


def lateral_slowing(time: Floats) -> Floats:
    """By how much a plume widens more slowly after the travel `time` in s: Draxler (1976)."""
    return 0.9 * np.sqrt(time / 1000.0)


def level_counts(near: Floats, far: Floats) -> NDArray[np.intp]:
    """At how many heights a sensor needs a table, given those of its ends: one if it is level."""
    steps = np.abs(far - near) / (_RISE_A_LEVEL * np.clip((near + far) / 2, *_HEIGHTS))
    return np.ceil(steps.clip(max=_MOST_LEVELS)).astype(np.intp) + 1


class Profiles:
    """The distinct pairs of a state of the air and a height, with their tables.

    `stacks` holds the start and the stop of each reading's profiles, from its near end on.
    """

    def __init__(self, section: Section, states: Floats, near: Floats, far: Floats) -> None:
        self._section = section
        state = np.zeros(len(states), np.intp)
        for column in states.T:  # many times as fast as np.unique of the rows
            levels, level = np.unique(column, return_inverse=True)
            _, first, state = np.unique(
                state * len(levels) + level, return_index=True, return_inverse=True
            )
        self._states = states[first]
        spans, span = np.unique(near + 1j * far, return_inverse=True)
        pairs, pair = np.unique(state * len(spans) + span, return_inverse=True)
        ends = spans[pairs % len(spans)]
        counts = level_counts(ends.real, ends.imag)
        self._starts = np.cumsum(counts) - counts
        self.stacks = np.column_stack([self._starts, self._starts + counts])[pair]
        self._state = np.repeat(pairs // len(spans), counts)
        self._height = np.concatenate(list(map(np.linspace, ends.real, ends.imag, counts)))
        self._kept: tuple[Floats, dict[float, Tables]] = (np.zeros(1), {})

    def __len__(self) -> int:
        return len(self._state)

    @cached_property
    def _is_first(self) -> NDArray[np.bool_]:
        return np.isin(np.arange(len(self)), self._starts)

    def tables(
        self, rows: NDArray[np.intp], source_heights: Sequence[float], reach: float
    ) -> list[Tables]:
        """Tables for each source height, in which the readings `rows` go as far as `reach`."""
        distances, kept = self._kept
        if reach > distances[-1]:
            # Few lengths, so that models which share their marches can use each other's.
            doublings = max(math.ceil(math.log2(max(reach, 1) * 1.5 / _LEAST_REACH)), 0)
            distances = table_distances(_LEAST_REACH * 2**doublings)
            kept = {}
        shape = (len(self), len(distances), 2)
        if len(kept) * 4 * math.prod(shape) > _KEPT_BYTES:
            kept = {z: kept[z] for z in source_heights if z in kept}
        self._kept = distances, kept
        for z in set(source_heights) - kept.keys():
            kept[z] = Tables(np.zeros(shape, np.float32), np.zeros(len(self)))
        tables = [kept[z] for z in source_heights]
        lacking = np.zeros(len(self), bool)
        lacking[self.stacks[rows, 0]] = True
        lacking &= np.any([table.onsets == 0 for table in tables], axis=0)
        for state in set(self._state[lacking].tolist()):
            profiles = np.flatnonzero(self._state == state)
            heights = [z for z in source_heights if not kept[z].onsets[profiles[0]]]
            sections = self._sections(distances, state, np.array(heights), self._height[profiles])
            firsts = np.flatnonzero(self._is_first[profiles])
            for z, section in zip(heights, sections, strict=True):
                arrived = section[..., 0] > _ONSET_SHARE * section[..., 0].max(
                    axis=1, keepdims=True
                )
                kept[z].values[profiles] = np.where(section > _LEAST_VALUE, section, 0.0)
                onsets = np.minimum.reduceat(distances[arrived.argmax(axis=1)], firsts)
                kept[z].onsets[profiles[firsts]] = np.maximum(onsets, NEAREST)
        return tables

    def _sections(self, distances: Floats, state: int, sources: Floats, sensors: Floats) -> Floats:
        """Of shape (source, sensor, distance, 2), from whichever side has fewer heights.

        A search tries one source height after another, so the sensors' side is worth a few more.
        """
        from_sensors = len(sensors) <= max(len(sources), _FEW_HEIGHTS)
        few = sensors if from_sensors else sources
        many = sources if from_sensors else sensors
        out = np.empty((len(few), len(many), len(distances), 2))
        for k, height in enumerate(few):
            out[k, ..., 0], out[k, ..., 1] = self._section(
                distances, many, height, *self._states[state]
            )
        return out.swapaxes(0, 1) if from_sensors else out
