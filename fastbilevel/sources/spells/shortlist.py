"""The cells at which a source is worth timing, and the times at which to try it."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from fastbilevel.inputs.arrays import Floats
from fastbilevel.progress import progress
from fastbilevel.sources.candidates.boxes import Boxes, joined
from fastbilevel.sources.candidates.places import AS_GIVEN
from fastbilevel.sources.model.likelihood import Likelihood
from fastbilevel.sources.model.score import Model
from fastbilevel.sources.search.follower import STEADY, BoxPosterior, Follower
from fastbilevel.sources.search.scan import scan
from fastbilevel.sources.spells.model import SpellPlaces
from fastbilevel.sources.spells.responses import TravelResponse
from fastbilevel.sources.spells.windows import SLOWING, all_windows, in_each
from fastbilevel.uncertainty.robust_misfit import CellFits

# So many cells go on to be timed. Doses tell little, so the draw favours the best cells little.
_BY_DOSE = 640
_BY_COMPONENTS = 256
_DRAW_POWER = 0.3
# Into so many steps is the time cut at first: a passage, and all components at every cell.
_PASSAGE_STEPS = 27
_COMPONENT_STEPS = 81
_MEDIAN_LEVEL = 4
_LATE_LEVEL = 7
# A passage goes on through periods that hold this share of the most unexplained gas.
_QUIET = 0.05


@dataclass(frozen=True, eq=False)
class Unexplained:
    """The gas in a series that the follower's other sources leave."""

    follower: Follower
    in_time: TravelResponse

    @cached_property
    def excess(self) -> Floats:
        follower = self.follower
        model = follower.model
        others = replace(follower.others, background=follower.present.background)
        return model.observations.values - model.predicted(others)

    @cached_property
    def passage(self) -> tuple[int, int]:
        """The first and the last tick of the stretch of time that holds most of it."""
        likelihood = self.follower.model.likelihood
        explained = self.follower.model.shares(self.follower.others).sum(axis=0)
        levels = np.arcsinh(self.excess.clip(0) / np.hypot(likelihood.knees, explained))
        period = self.in_time.period
        amounts = np.bincount(self.in_time.samples.opens // period, np.log1p(levels**2))
        sums = np.append(0.0, np.cumsum(amounts - _QUIET * amounts.max()))
        stop = max(int((sums - np.minimum.accumulate(sums)).argmax()), 1)
        return period * int(sums[:stop].argmin()), period * stop

    @cached_property
    def doses(self) -> Floats:
        """Each sensor's mean, from the start of that passage until well after its end."""
        first, last = self.passage
        samples = self.in_time.samples
        during = (samples.closes > first) & (samples.opens < last + (last - first) / 2)
        sensors = self.follower.model.observations.sensors
        counts = np.bincount(sensors, during)
        return np.asarray(np.bincount(sensors, self.excess * during).clip(0) / counts.clip(1))

    def delays(self, places: SpellPlaces, boxes: Boxes, level: int = _MEDIAN_LEVEL) -> Floats:
        """The ticks that gas takes from each place to the sensors, weighted by what they read."""
        cells = boxes.ids.copy()
        for k in np.flatnonzero(cells < 0).tolist():
            cells[k] = places.cells_of(int(cells[k]))[0][0]
        plumes, times = self.in_time.at(cells)
        known = (plumes > 0) & np.isfinite(times[:, level])
        weights = np.sqrt(np.where(known, plumes * self.doses[:, None], 0.0))
        seconds = (weights * np.where(known, times[:, level], 0.0)).sum(axis=0)
        seconds *= np.exp(boxes.centres[:, SLOWING]) / weights.sum(axis=0).clip(1e-300)
        return np.asarray(seconds / self.in_time.samples.tick)

    def windows(self, places: SpellPlaces, boxes: Boxes) -> Boxes:
        """The spells at these places whose gas could make the passage."""
        first, last = self.passage
        lead = int(self.delays(places, boxes, _LATE_LEVEL).max())
        return windows_between(self.in_time, first - lead, last + self.in_time.period)

    def likely_cells(self, steady: Model, places: SpellPlaces) -> Boxes:
        """A weighted sample by the steady posterior of the doses."""
        thresholds = np.full(len(self.doses), self.doses.max() / 100 or 1.0)
        observations = replace(steady.observations, values=self.doses, thresholds=thresholds)
        likelihood = Likelihood.about(np.zeros(len(self.doses)), observations, steady.errors)
        every_cell = replace(places.steady, listed=None)
        model = replace(steady, likelihood=likelihood, places=every_cell, elsewhere=None)
        follower = Follower(model, model.no_source(), model.no_source(), STEADY)
        cells = scan(follower, every_cell, AS_GIVEN)
        if not len(cells):
            return cells
        return _likely(follower.posterior(cells), cells, _BY_DOSE)


def windows_between(in_time: TravelResponse, first: int, last: int) -> Boxes:
    first = min(max(first, 0), in_time.span - 1)
    return all_windows(first, min(max(last, first + 1), in_time.span), _PASSAGE_STEPS)


def component_windows(places: SpellPlaces, cells: int) -> Boxes:
    """For one cell, down to single components."""
    span = places.in_time.span
    return all_windows(0, span, _COMPONENT_STEPS if cells > 1 else 2 * span)


def likely_by_components(follower: Follower, places: SpellPlaces) -> Boxes:
    """A weighted sample by each cell's best spell. It reads the plumes once, a block at a time."""
    problem = places.problem
    windows = component_windows(places, places.size)
    ids = np.arange(problem.plumes.grid.size).reshape(problem.plumes.grid.shape)
    parts = []
    with progress(places.size, "searching") as advance:
        for box in places.in_time.plumes.boxes:
            allowed = problem.selection.allowed(box)
            cells = places.cells(ids[box].ravel() if allowed is None else ids[box][allowed])
            step = max((1 << 18) // len(windows), 1)
            for first in range(0, len(cells), step):
                parts.append(_best_windows(follower, cells[first : first + step], windows))
            advance(ids[box].size)
    boxes = joined([boxes for boxes, _ in parts])
    posterior = follower.posterior_from(boxes, CellFits.joined([fits for _, fits in parts]))
    if posterior.is_empty:
        return boxes[:0]
    return _likely(posterior, places.cells(boxes.ids), _BY_COMPONENTS)


def _best_windows(follower: Follower, cells: Boxes, windows: Boxes) -> tuple[Boxes, CellFits]:
    boxes = in_each(cells, windows)
    fits = follower.fit(boxes)
    best = fits.misfits.reshape(len(cells), -1).argmin(axis=1)
    best += len(windows) * np.arange(len(cells))
    return replace(boxes[best], sizes=cells.sizes), fits.take(best)


def _likely(posterior: BoxPosterior, cells: Boxes, count: int) -> Boxes:
    """From the best place down."""
    order = np.argsort(posterior.scores, kind="stable")
    return cells[order].sample(posterior.masses[order] ** _DRAW_POWER, count)
