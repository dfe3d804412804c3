"""Which `count` candidates cover the most, where a cell needs several of them to be covered.

With more than one detection the gain of a sensor grows with the others, so that greedy choice has
no guarantee. This is an iterated local search: the best swap of one sensor until none helps, and
then a leap that covers a blind cell outright. It is seeded, and its work is bounded.
"""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fastbilevel.inputs.arrays import Floats

# Who sees each pattern, as 0 or 1 in the shape (candidate, pattern), and the patterns' weights.
Table = tuple[NDArray[np.float32], NDArray[np.float32]]

_TABLE_VALUES = 1 << 22
_WORK = 6e9  # products in the first step after all leaps together
_LEAPS = (10, 300)
_FINALISTS = 10
_POLISHING_SWAPS = 3
_LEAST_GAIN = 1 + 1e-6


class Patterns(NamedTuple):
    """Cells that the same candidates see. `bits` has a row for each, with a bit per candidate."""

    bits: NDArray[np.uint8]
    weights: Floats

    def take(self, which: slice | NDArray[np.bool_]) -> "Patterns":
        return Patterns(self.bits[which], self.weights[which])

    def merged(self) -> "Patterns":
        """The patterns in order, each once. Rows must be whole words of 8 bytes."""
        words = np.ascontiguousarray(self.bits).view(np.uint64)
        order = np.lexsort(words.T)
        words = words[order]
        new = np.r_[True, (words[1:] != words[:-1]).any(axis=1)][: len(words)]
        weights = np.bincount(np.cumsum(new) - 1, self.weights[order]).astype(np.float64)
        return Patterns(words[new].view(np.uint8), weights)

    def seen_by(self, chosen: Sequence[int]) -> NDArray[Any]:
        """How many of the chosen see each pattern."""
        counts = np.zeros(len(self.weights), np.int32)
        for k in chosen:
            counts += (self.bits[:, k // 8] >> (k % 8)) & 1
        return counts

    def cover(self, chosen: Sequence[int], detections: int) -> float:
        return float(self.weights @ (self.seen_by(chosen) >= detections))

    def tables(self, candidates: int) -> Iterator[Table]:
        step = _table_length(candidates)
        for first in range(0, max(len(self.weights), 1), step):
            bits, weights = self.take(slice(first, first + step))
            seen = np.unpackbits(bits, axis=1, count=candidates, bitorder="little")
            yield seen.T.astype(np.float32, order="C"), weights.astype(np.float32)

    def sample(self, most: int) -> "Patterns":
        """Evenly spaced draws by weight. A pattern that is heavier than the spacing stays whole."""
        if len(self.weights) <= most:
            return self
        spacing = self.weights.sum() / (most - 1)
        heavy = self.weights >= spacing
        light_so_far = np.cumsum(np.where(heavy, 0, self.weights))
        drawn = np.diff(np.round(light_so_far / spacing), prepend=0) > 0
        kept = heavy | drawn
        return Patterns(self.bits[kept], np.maximum(self.weights[kept], spacing))


def best_cover(
    patterns: Patterns, candidates: int, count: int, detections: int, fixed: list[int]
) -> list[int]:
    """`count` candidates: the `fixed` ones, and then the others by what they add."""
    sample = patterns.sample(_table_length(candidates))
    search = _SwapSearch(next(sample.tables(candidates)), count, detections, fixed)
    finalists = search.local_optima()[:_FINALISTS]
    best = max(finalists, key=lambda chosen: patterns.cover(chosen, detections))
    swaps = 0 if sample is patterns else _POLISHING_SWAPS
    for _ in range(swaps):
        # One swap cannot change whether the other patterns are covered.
        near = np.isin(patterns.seen_by(best), (detections - 1, detections))
        tables = patterns.take(near).tables(candidates)
        if (swapped := search.after_best_swap(best, tables)) is None:
            break
        best = swapped
    return search.filled_greedily(fixed, among=best)


def _table_length(candidates: int) -> int:
    return max(_TABLE_VALUES // candidates, 1 << 12)


class _SwapSearch:
    """Each list of chosen candidates begins with the fixed ones."""

    def __init__(self, table: Table, count: int, detections: int, fixed: list[int]) -> None:
        self._seen, self._weights = table
        self._count = count
        self._detections = detections
        self._fixed = fixed
        self._random = np.random.default_rng(0)
        # Partial credit for a cell that too few sensors see guides the greedy steps.
        shares = np.minimum(np.arange(count + detections + 2) / detections, 1)
        self._credit = (shares**2).astype(np.float32)

    def local_optima(self) -> list[list[int]]:
        """The sets that no swap improves, the best first."""
        current = self._local_optimum(self.filled_greedily(self._fixed))
        best = self._cover(current)
        found = {frozenset(current): (best, current)}
        leaps = int(np.clip(_WORK / (self._count * self._seen.size + 1), *_LEAPS))
        for _ in range(leaps):
            if (leap := self._leap(current)) is None:
                break
            trial = self._local_optimum(leap)
            value = self._cover(trial)
            found[frozenset(trial)] = value, trial
            if value >= best * self._random.uniform(0.8, 1):  # it may wander a little downhill
                current = trial
                best = max(best, value)
        return [chosen for _, chosen in sorted(found.values(), reverse=True)]

    def filled_greedily(self, chosen: list[int], among: list[int] | None = None) -> list[int]:
        """Add candidates one by one: by the cover that they add, and then by partial credit."""
        counts = self._counts(chosen)
        chosen = list(chosen)
        rows = np.arange(len(self._seen)) if among is None else np.sort(among)
        seen = self._seen if among is None else self._seen[rows]
        while len(chosen) < self._count:
            credit = seen @ (self._weights * np.diff(self._credit)[counts])
            cover = seen @ (self._weights * (counts == self._detections - 1))
            is_free = ~np.isin(rows, chosen)
            best = np.lexsort([credit, cover, is_free])[-1]
            chosen.append(int(rows[best]))
            counts += self._seen[chosen[-1]] > 0
        return chosen

    def after_best_swap(self, chosen: list[int], tables: Iterator[Table]) -> list[int] | None:
        """`chosen` after the best swap; None if none covers more."""
        first = len(self._fixed)
        covers = np.zeros((len(chosen) - first, len(self._seen)))
        for seen, weights in tables:
            without = seen[chosen].sum(axis=0) - seen[chosen[first:]]
            covers += (weights * (without == self._detections - 1)) @ seen.T
            covers += ((without >= self._detections).astype(np.float32) @ weights)[:, None]
        if not covers.size:
            return None
        present = covers[np.arange(len(covers)), chosen[first:]].max()
        covers[:, chosen] = -1
        place, candidate = np.unravel_index(covers.argmax(), covers.shape)
        if covers[place, candidate] <= present * _LEAST_GAIN:
            return None
        return [*chosen[: first + place], int(candidate), *chosen[first + place + 1 :]]

    def _local_optimum(self, chosen: list[int]) -> list[int]:
        for _ in range(4 * self._count):  # rounding must not make it circle
            swapped = self.after_best_swap(chosen, iter([(self._seen, self._weights)]))
            if swapped is None:
                break
            chosen = swapped
        return chosen

    def _leap(self, chosen: list[int]) -> list[int] | None:
        """Cover a blind pattern, in place of the least useful sensors. None if none can be."""
        first = len(self._fixed)
        counts = self._counts(chosen)
        lacking = self._detections - self._counts(self._fixed)
        coverable = lacking <= self._count - first
        odds = np.where((counts < self._detections) & coverable, self._weights, 0)
        if not odds.any():
            return None
        ends = np.cumsum(odds, dtype=np.float64)
        blind = np.searchsorted(ends, self._random.random() * ends[-1], side="right")
        able = np.flatnonzero(self._seen[:, blind])
        missing = self._detections - counts[blind]
        added = self._random.choice(np.setdiff1d(able, chosen), missing, replace=False)
        chosen = [*chosen, *added.tolist()]
        while len(chosen) > self._count:
            others = [k for k in chosen[first:] if k not in able]
            lost = self._weights * np.diff(self._credit, prepend=0)[self._counts(chosen)]
            losses = (self._seen[others] @ lost) * self._random.random(len(others))
            chosen.remove(others[losses.argmin()])
        return chosen

    def _counts(self, chosen: list[int]) -> NDArray[np.intp]:
        return self._seen[chosen].sum(axis=0).astype(np.intp)

    def _cover(self, chosen: list[int]) -> float:
        return float(self._weights.sum(where=self._counts(chosen) >= self._detections, dtype=float))
