"""The arguments of `find_sources` and `find_emissions`, checked and turned into a `Model`."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cache, cached_property
from numbers import Integral
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from fastbilevel.disc.average import check_diameter
from fastbilevel.dispersion.terrain.model import PlumeModel
from fastbilevel.dispersion.terrain.open_terrain import model_of
from fastbilevel.errors import InputError
from fastbilevel.inputs.arrays import Floats
from fastbilevel.inputs.cell_geometry import CellGeometry, faces_between
from fastbilevel.inputs.plumes import Plumes
from fastbilevel.inputs.readings import Readings, as_readings
from fastbilevel.io.plumes.coerce import as_plumes, is_survey
from fastbilevel.problem import error_model
from fastbilevel.problem.error_model import ErrorModel, checked_level, noise_below_zero
from fastbilevel.problem.pose import Problem, non_negative, pose
from fastbilevel.sources.candidates.boxes import TURN, Boxes, joined
from fastbilevel.sources.candidates.frame import Plan
from fastbilevel.sources.candidates.lattice import Lattice
from fastbilevel.sources.candidates.places import AS_GIVEN, Places
from fastbilevel.sources.candidates.response import ComputedPlumes, StoredPlumes
from fastbilevel.sources.candidates.sites import SitesLike, at_sites
from fastbilevel.sources.model.background import (
    FLOOR_QUANTILE,
    BackgroundModel,
    constant_background,
    context_of,
    drifting_background,
    hours_of,
    numbered,
)
from fastbilevel.sources.model.likelihood import Labels, Likelihood, Observations
from fastbilevel.sources.model.priors import PRIORS
from fastbilevel.sources.model.score import Model
from fastbilevel.survey.timed_readings import TimedReadings

if TYPE_CHECKING:
    from fastbilevel.survey.survey import Survey

_MOST_SOURCES = 10
# The turn, the widening and the shift of stability reach so many standard deviations.
_REACHES = np.array([3.0, 2.25, 2.1])
# A series has many winds to tell the turn by, and so needs fewer first turns.
_TURNS = 9
_TURNS_OF_A_SERIES = 3
_MOST_TURNS = 72
_COARSE_CELLS = 400


def checked_options(level: Any, count: Any = None, **flags: Any) -> float:
    """The level as a number, once the count and the flags have passed too."""
    whole = isinstance(count, Integral) and not isinstance(count, bool)
    if count is not None and not (whole and 0 <= count <= _MOST_SOURCES):
        raise InputError(
            f"count must be None or a whole number up to {_MOST_SOURCES}, not {count!r}"
        )
    for name, value in flags.items():
        if not isinstance(value, bool | np.bool_):
            raise InputError(f"{name} must be True or False, not {value!r}")
    return checked_level(level)


@dataclass(frozen=True, eq=False)
class SearchInput:
    """Plumes and readings, or a survey, with the options that say where and how to search.

    `selection` holds the arguments of `pose`. With `through_time`, each period is an epoch.
    """

    source: Any
    given_readings: Any = None
    model_error: bool = True
    background: bool = False
    sites: "SitesLike | None" = None
    site_options: Mapping[str, Any] | None = None
    source_diameter: float | None = None
    selection: Mapping[str, Any] = field(default_factory=dict)
    through_time: bool = False

    def __post_init__(self) -> None:
        if self.survey is None and self.given_readings is None:
            raise InputError("give plumes and readings, or a survey")
        if self.survey is not None and self.given_readings is not None:
            raise InputError(
                "a survey has its own readings: pass it alone, or pass survey.plumes()"
            )

    @property
    def survey(self) -> "Survey | None":
        return self.source if is_survey(self.source) else None

    @cached_property
    def lattice(self) -> Lattice | None:
        """A survey over open terrain has no grid of its own, unless a mask refers to one."""
        survey = self.survey
        if survey is None or survey.flows is not None or self.selection.get("mask") is not None:
            return None
        return Lattice.of(survey, bool(self.selection.get("ground")), self.selection.get("bounds"))

    @cached_property
    def plumes(self) -> Plumes:
        if self.survey is not None:
            axes: dict[str, Any] = self.lattice.axes() if self.lattice else {}
            return self.survey.plumes(**axes)
        plumes = as_plumes(self.source)
        if plumes.components is not None:
            raise InputError(
                "find_sources takes plumes without components: add them up, or pick one; "
                "find_emissions takes components that are times of release"
            )
        return plumes

    @cached_property
    def readings(self) -> Readings:
        if self.survey is not None:
            return self.survey.readings
        return self.plumes.served(as_readings(self.given_readings))

    @cached_property
    def used(self) -> NDArray[np.bool_]:
        return ~np.isnan(self.readings.values)

    @cached_property
    def timed(self) -> TimedReadings | None:
        """The readings in use, if they know their times."""
        if not isinstance(self.readings, TimedReadings):
            return None
        return self.readings if self.used.all() else self.readings.take(self.used)

    @cached_property
    def first_background(self) -> Floats:
        """What had been taken off the readings, and is put back to be fitted."""
        return np.zeros(self.used.sum()) if self.timed is None else self.timed.background

    @cached_property
    def problem(self) -> Problem:
        """With rates in the user's terms."""
        readings = self.readings
        excess = readings.values - self._constant_floor
        detections = Readings(
            np.where(np.isfinite(excess), excess.clip(0), excess),  # the fit takes them whole
            sensors=readings.sensors,
            thresholds=readings.thresholds,
            positions=readings.positions,
            units=readings.units,
        )
        selection = (
            {"threshold": self.selection.get("threshold")} if self.lattice else self.selection
        )
        diameter = self.source_diameter if self._plume_model is None else None
        problem = pose(self.plumes, detections, source_diameter=diameter, **selection)
        return replace(problem, thresholds=_above_the_noise(problem, excess[self.used]))

    @cached_property
    def model(self) -> Model:
        observations = self._observations
        places = self._places
        elsewhere = None
        if self.sites is not None:
            elsewhere = self._off_site(places)
            places = at_sites(places, self.sites, self.site_options, self._site_heights(places))
            elsewhere = replace(elsewhere, sites=places.sites)
        background, floor = self._background(observations)
        likelihood = Likelihood.about(floor, observations, self._errors)
        # Until sources are known, the context may hold as much gas as the readings do.
        possible_gas = np.quantile(likelihood.excess, PRIORS.high_quantile).clip(0)
        background = replace(
            background, context=replace(background.context, possible_gas=possible_gas)
        )
        top = self.lattice.usual["z"][1] if self.lattice else 0.0
        ends = self._sensor_ends(places)
        context_plumes = self._context_plumes(places) if len(background.context.values) else None
        return Model(
            likelihood, background, places, elsewhere, ends, top or math.inf, context_plumes
        )

    @cached_property
    def _plume_model(self) -> PlumeModel | None:
        """None too where a grid's own directions are to count as given."""
        as_given = not self.model_error or np.ndim(self.selection.get("mask", 0)) == 4
        return None if len(self.plumes.grid.shape) == 4 and as_given else model_of(self.plumes)

    @cached_property
    def _errors(self) -> ErrorModel:
        if not self.model_error:
            return error_model.TRUSTED_PLUMES
        if self._plume_model is None:
            return error_model.STORED_PLUMES
        errors = error_model.OPEN_TERRAIN if self.timed is None else error_model.SHORT_PERIODS
        if len(self.plumes.grid.shape) == 4:  # the grid's directions are all as likely
            return replace(errors, turn=0.0)
        return errors

    @cached_property
    def _constant_floor(self) -> float:
        """The first guess at one background for all readings, if that is to be fitted."""
        values = self.readings.values[np.isfinite(self.readings.values)]
        if not (self.background and len(values)) or self._drifts:
            return 0.0
        return float(np.quantile(values, 2 * FLOOR_QUANTILE, method="lower"))

    @property
    def _drifts(self) -> bool:
        return self.timed is not None and not self.timed.background_given

    @cached_property
    def _observations(self) -> Observations:
        problem = self.problem
        values = self.readings.values[self.used] + self.first_background
        one = np.zeros(len(values), np.intp)
        if self.timed is None:
            return Observations(values, problem.thresholds, _by_place(problem), None, one, one)
        hours = hours_of(self.timed.times)
        stretches = numbered(hours // PRIORS.stretch_hours)
        blocks = numbered(hours // PRIORS.block_hours) if self.through_time else one
        epochs = numbered(hours) if self.through_time else one
        sensors = self.timed.stations
        if self.survey is not None and self.survey.layout.moving.any():  # errors go by the place
            places = np.column_stack([self.timed.positions, self.timed.ends])
            sensors = np.unique(places, axis=0, return_inverse=True)[1]
        return Observations(values, problem.thresholds, sensors.ravel(), stretches, blocks, epochs)

    @cached_property
    def _context(self) -> "Survey | None":
        return context_of(self.survey) if self.survey is not None and self._drifts else None

    def _background(self, observations: Observations) -> tuple[BackgroundModel, Floats]:
        """The background's model, and a first guess at it under each reading."""
        noise = PRIORS.clean_noise * float(np.median(observations.thresholds))
        if self.timed is not None and self._drifts:
            context = None if self._context is None else self._context.readings
            return drifting_background(self.timed, context, noise)
        count = len(observations)
        hours = np.zeros(count) if self.timed is None else hours_of(self.timed.times)
        doubt = 10 * (np.abs(observations.values).max() + noise) if self.background else None
        floor = self._constant_floor
        return constant_background(hours, floor, doubt), np.full(count, floor)

    def _context_plumes(self, places: Places) -> Callable[[Boxes], Floats]:
        context = self._context
        assert context is not None
        problem = replace(places.problem, rows=np.arange(len(context.period_index)))
        if isinstance(places.response, ComputedPlumes):
            response = replace(places.response, model_for=context.model_with)
            return replace(places, problem=problem, response=response).values
        problem = replace(problem, plumes=context.plumes())
        return replace(places, problem=problem, response=StoredPlumes(problem)).values

    @cached_property
    def _places(self) -> Places:
        problem = self.problem.by_total()
        origin = self.survey.layout.origin if self.survey else None
        plan = Plan.of(CellGeometry(problem.plumes.grid), origin)
        if self._plume_model is None:
            return Places(problem, plan, StoredPlumes(problem))
        diameter = non_negative(self.source_diameter or 0, "source_diameter")
        if diameter:
            check_diameter(problem.plumes.grid, diameter)
        model = self._plume_model.take(problem.rows)
        model_for = cache(self.survey.model_with) if self.survey else lambda _: model
        response = ComputedPlumes(model_for, diameter, self._errors.wide_share)
        places = Places(problem, plan, response, self._adjustments(), divisible=bool(self.survey))
        if self.lattice is not None:
            limits = np.transpose([self.lattice.limits[axis] for axis in "xy"])
            coarse = self.lattice.boxes(_COARSE_CELLS, thin=True)
            return replace(places, listed=self.lattice.boxes(), limits=limits, coarse=coarse)
        if len(problem.plumes.grid.shape) == 4:
            first = problem.selection.box[0].start
            box = (slice(first, first + 1), *problem.selection.box[1:])
            return replace(
                places, problem=replace(problem, selection=replace(problem.selection, box=box))
            )
        return places

    def _adjustments(self) -> Boxes:
        """The first turns, each of any width and stability. A grid's directions give the turns."""
        errors = self._errors
        stability = float(self.survey is not None and self.model_error)
        halves = _REACHES * [errors.turn, errors.widening, stability]
        grid = self.plumes.grid
        if len(grid.shape) == 4:
            turns = grid.coordinates[grid.dims[0]].values.ravel()[self.problem.selection.box[0]]
            turns = np.sort(turns.astype(float))[:: math.ceil(len(turns) / _MOST_TURNS)]
            turn_halves = np.diff(faces_between(turns)) / 2 * (len(turns) > 1)
        else:
            count = _TURNS_OF_A_SERIES if self._observations.is_series else _TURNS
            faces = np.linspace(-halves[0], halves[0], count + 1 if errors.turn else 2)
            turns = (faces[1:] + faces[:-1]) / 2
            turn_halves = np.diff(faces) / 2
        boxes = joined([AS_GIVEN.adjusted(np.array([turn, 0, 0]), halves) for turn in turns])
        boxes.halves[:, TURN] = turn_halves
        return boxes

    def _off_site(self, places: Places) -> Places:
        """Fewer places, since they need only show that the gas is from none of the sites."""
        if self.lattice is not None:
            coarse = self.lattice.boxes(_COARSE_CELLS / 3, thin=True)
            return replace(places, listed=self.lattice.boxes(_COARSE_CELLS), coarse=coarse)
        return replace(places, listed=places.sampled)

    def _site_heights(self, places: Places) -> Floats:
        if self.lattice is not None:
            low, high = self.lattice.usual["z"]
            return np.unique(low + (high - low) * np.linspace(0.1, 0.9, 5))
        if not places.computed:
            return np.zeros(0)
        return places.geometry.coordinates["z"][1].values.ravel()[places.problem.selection.box[-3]]

    def _sensor_ends(self, places: Places) -> Floats | None:
        starts = self.problem.positions
        if (
            starts is None
            or np.isnan(starts[:, :2]).any()
            or not places.in_grid_coordinates(starts)
        ):
            return None
        return np.array([starts, starts if self.timed is None else self.timed.ends])


def _by_place(problem: Problem) -> Labels:
    """Each reading's sensor, which is known by its place if by nothing else."""
    if problem.positions is None or np.isnan(problem.positions[:, :2]).any():
        return np.arange(len(problem.rows))
    return np.unique(np.nan_to_num(problem.positions), axis=0, return_inverse=True)[1].ravel()


def _above_the_noise(problem: Problem, excess: Floats) -> Floats:
    """Negative readings show the noise, which a threshold that nobody stated has to clear."""
    raised = np.maximum(problem.thresholds, noise_below_zero(excess) / PRIORS.clean_noise)
    return np.where(problem.adjustable, raised, problem.thresholds)
