"""From a fit and its posteriors to each source's region and intervals. It decides nothing."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from fastbilevel.inputs.arrays import Floats
from fastbilevel.sources.arguments import SearchInput
from fastbilevel.sources.candidates.boxes import PLACE, TURN, Boxes, Z, joined
from fastbilevel.sources.candidates.places import Places, Site
from fastbilevel.sources.model.score import Fit, Model
from fastbilevel.sources.plan_region import Region, plan_region
from fastbilevel.sources.result import FoundSources, Scene, Source
from fastbilevel.sources.search.follower import BoxPosterior
from fastbilevel.uncertainty.posterior import tail_shares

_DRAWS = 2000
_MOST_SENSOR_PLACES = 200


@dataclass(frozen=True, eq=False)
class SourceSummary:
    """Source `k` of a fit. Its `posterior` is that of the factor on the follower's profile."""

    given: SearchInput
    model: Model
    fit: Fit
    k: int
    posterior: BoxPosterior
    level: float

    @property
    def box(self) -> Boxes:
        return self.fit.places[self.k]

    @property
    def places(self) -> Places:
        return self.model.domain_of(int(self.box.ids[0]))

    @property
    def site(self) -> Site | None:
        return self.places.site_of(int(self.box.ids[0]))

    @property
    def is_counted(self) -> bool:
        """Where sites are given, a source that is at none of them is in no total."""
        return self.site is not None or not self.model.places.sites

    @property
    def tails(self) -> Floats:
        return tail_shares(self.level)

    def source(self, rate: float, interval: Floats) -> Source:
        """With this rate and interval, which are in reading units over plume units."""
        stated = self.given.problem
        scale = per_cell = self.places.problem.rate_scale
        if self.index is not None and stated.totals is not None:
            cells = self.places.indices(self._cells.ids)
            per_cell = stated.rate_scale / float(stated.totals.sizes.at(cells).sum())
        known = stated.totals is None or stated.totals.sizes.known
        low, high = np.multiply([min(interval[0], rate), max(interval[1], rate)], per_cell).tolist()
        return Source(
            location=self.location,
            index=self.index,
            site=self.site.name if self.site else None,
            rate=rate * per_cell,
            rate_interval=(low, high),
            total_rate=rate * scale if known else None,
            region=self.region,
            height_interval=self.height_interval,
        )

    @cached_property
    def factor_interval(self) -> Floats:
        """Of the posterior's rate, with the error that all readings share."""
        return self.posterior.rate_quantiles(self.tails, self.model.errors.common_noise)

    @cached_property
    def region(self) -> Region:
        boxes = self.posterior.boxes
        masses = self.posterior.masses
        if self.site is not None:
            shares = np.bincount(-1 - boxes.ids, masses)
            parts = [
                site.parts.weighted(s) for site, s in zip(self.places.sites, shares, strict=False)
            ]
            boxes = joined(parts)
            masses = boxes.sizes
        limits = self.places.limits
        if self.places.listed is None and not self.places.plan.geographic:
            margin = self.places.cells(boxes.ids).halves[:, :2].max(axis=0)
            limits = self.places.outline() + np.array([-margin, margin])
        anchor = self.box.centres[0, PLACE]
        blurs = self._displacements(boxes)
        return plan_region(self.places.plan, anchor, boxes, masses, blurs, self.level, limits)

    @cached_property
    def height_interval(self) -> tuple[float, float] | None:
        if self.places.problem.plumes.grid.name_of("z") is None:
            return None
        boxes = self.posterior.boxes
        order = np.argsort(boxes.centres[:, Z])
        held = np.cumsum(self.posterior.masses[order])
        low, high = order[np.searchsorted(held, self.tails).clip(max=len(order) - 1)]
        own = self.box.centres[0, Z]
        low = min(boxes.centres[low, Z] - boxes.halves[low, Z], own)
        high = max(boxes.centres[high, Z] + boxes.halves[high, Z], own)
        return round(float(low), 9) + 0.0, float(high)

    @cached_property
    def index(self) -> tuple[int, ...] | None:
        """None where places are not tied to the cells of a grid."""
        places = self.places
        if places.computed and (self.given.survey is not None or self.site is not None):
            return None
        cells = self._cells
        gaps = np.linalg.norm((cells.centres - self.box.centres)[:, PLACE], axis=1)
        index = [int(along_axis) for along_axis in places.indices(cells.ids[gaps.argmin()])]
        if places.computed and len(index) > 3:  # the first axis holds directions
            grid = places.problem.plumes.grid
            turns = grid.coordinates[grid.dims[0]].values
            index[0] = int(np.abs(turns - self.box.centres[0, TURN]).argmin())
        return tuple(index)

    @cached_property
    def location(self) -> dict[str, Any]:
        if self.index is not None:
            return self.places.problem.plumes.grid.location(self.index)
        location = dict(zip("xyz", self.box.centres[0, PLACE].tolist(), strict=True))
        if (origin := self.places.plan.origin) is not None:
            degrees = origin.to_degrees(location["x"], location["y"])
            location |= {"lon": float(degrees[0]), "lat": float(degrees[1])}
        return location

    @property
    def _cells(self) -> Boxes:
        return self.site.parts if self.site else self.box

    def _displacements(self, boxes: Boxes) -> Floats:
        """How far wrong plumes may move the source from each box: a standard deviation in m."""
        errors = self.model.errors
        if not errors.displacement:
            return np.zeros(len(boxes))
        return np.hypot(
            errors.displacement * self._sensor_distances(boxes), errors.least_displacement
        )

    def _sensor_distances(self, boxes: Boxes) -> Floats:
        """Metres from each box to the sensors that see the source, as a harmonic mean."""
        model = self.model
        plan = self.places.plan
        anchor = self.box.centres[0, PLACE]
        seen = np.maximum(model.shares(self.fit)[self.k], model.likelihood.excess) ** 2
        seen /= seen + model.likelihood.knees**2 / 4
        present, rows = np.unique(model.observations.sensors, return_index=True)
        weights = np.bincount(model.observations.sensors, seen)[present] + 1e-12
        strongest = np.argsort(-weights)[:_MOST_SENSOR_PLACES]
        starts, ends = (plan.offsets(at[rows[strongest]], anchor) for at in self._sensor_ends())
        points = plan.offsets(boxes.centres, anchor)
        sides = boxes.halves[:, 0] * plan.scales(anchor)[0]
        nearness = np.zeros(len(boxes))
        for start, beam, weight in zip(starts, ends - starts, weights[strongest], strict=True):
            share = ((points - start) @ beam / max(beam @ beam, 1e-300)).clip(0, 1)
            gaps = np.hypot(*(points - start - share[:, None] * beam).T)
            nearness += weight / (gaps + sides + 1e-100)
        return weights[strongest].sum() / nearness

    def _sensor_ends(self) -> Floats:
        """Where nobody has said where a sensor is, it is taken to be where its plume peaks."""
        if self.model.sensor_ends is not None:
            return self.model.sensor_ends
        sample = self.model.domains[-1].sampled
        peaks = sample.centres[np.nan_to_num(self.places.values(sample)).argmax(axis=1), PLACE]
        return np.array([peaks, peaks])


def total_interval(summaries: list[SourceSummary]) -> Floats:
    """Of the sum of steady sources' rates, in reading units over plume units."""
    if len(summaries) == 1:
        return summaries[0].factor_interval
    rng = np.random.default_rng(0)
    common = summaries[0].model.errors.common_factors(_DRAWS)
    totals = sum(summary.posterior.draws(rng, _DRAWS)[1] for summary in summaries)
    return np.quantile(totals * common, summaries[0].tails)


def source_names(summaries: Sequence[SourceSummary]) -> list[str]:
    return [s.site.name if s.site else f"source {k}" for k, s in enumerate(summaries, 1)]


def fitted_readings(given: SearchInput, model: Model, fit: Fit, level: float) -> FoundSources:
    """The readings with their fit, to which a caller adds the sources and the notes."""
    stated = given.problem
    scene = scene_of(given, model, fit)
    adjusted = bool(len(fit)) and model.places.computed and given.model_error
    return FoundSources(
        sources=(),
        total_rate=0.0,
        rate_units=stated.rate_units,
        total_units=stated.total_units,
        detectable_rate=None,
        sensors=stated.sensors,
        observed=given.readings.values[given.used],
        predicted=model.predicted(fit) - given.first_background,
        reading_units=stated.reading_units,
        background=float(np.mean(scene.baseline)) if given.background else None,
        wind_turn=float(fit.adjustment[0]) if adjusted and model.errors.turn else None,
        plume_widening=math.exp(fit.adjustment[1]) if adjusted else None,
        level=level,
        notes=(),
        _scene=scene,
    )


def with_one_source(
    fitted: FoundSources, source: Source, notes: tuple[str, ...], rows: slice = slice(None)
) -> FoundSources:
    """What a release reports: its source, and the `rows` of the fitted readings."""
    factor = (source.total_rate or math.nan) / source.rate if source.rate else 0.0
    low, high = source.rate_interval
    return replace(
        fitted,
        sources=(source,),
        total_rate=source.total_rate,
        total_interval=(low * factor, high * factor),
        sensors=fitted.sensors[rows],
        observed=fitted.observed[rows],
        predicted=fitted.predicted[rows],
        notes=notes,
        _scene=fitted.scene.of_rows(rows),
    )


def scene_of(given: SearchInput, model: Model, fit: Fit) -> Scene:
    places = model.places
    listed = () if places.listed is None else places.listed.centres[:, PLACE]
    ends = model.sensor_ends
    return Scene(
        plan=places.plan,
        searched=places.outline(),
        starts=None if ends is None else ends[0],
        ends=None if ends is None else ends[1],
        knees=model.likelihood.knees,
        thresholds=model.observations.thresholds,
        stations=model.observations.sensors if given.timed is None else given.timed.stations,
        station_names=given.survey.sensors if given.survey else None,
        times=None if given.timed is None else given.timed.times,
        sites={site.name: place for site, place in zip(places.sites, listed, strict=False)},
        problem=None if places.computed else given.problem,
        baseline=model.background.levels(fit.background) - given.first_background,
        outlines={site.name: site.outline for site in places.sites if site.outline is not None},
    )
