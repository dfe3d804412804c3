"""The arguments of `find_sources`, checked and turned into an `Inquiry`."""

import math
import sys
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from fastbilevel.dispersion.terrain.model import PlumeModel
from fastbilevel.dispersion.terrain.open_terrain import model_of
from fastbilevel.errors import InputError
from fastbilevel.inputs.arrays import Floats
from fastbilevel.inputs.geometry import faces_between
from fastbilevel.inputs.plumes import Plumes
from fastbilevel.inputs.readings import Readings, as_readings
from fastbilevel.io.plumes.coerce import as_plumes
from fastbilevel.problem import error_model
from fastbilevel.problem.error_model import ErrorModel, Labels
from fastbilevel.problem.pose import Problem, non_negative, pose
from fastbilevel.sources.candidates.cells import Cells, lattice
from fastbilevel.sources.candidates.frame import Frame
from fastbilevel.sources.candidates.sites import SitesLike, at_sites
from fastbilevel.sources.candidates.space import Space
from fastbilevel.sources.candidates.survey_grid import first_grid
from fastbilevel.sources.solution import Inquiry
from fastbilevel.survey.timed_readings import TimedReadings
from fastbilevel.uncertainty.robust_misfit import RobustMisfit

if TYPE_CHECKING:
    from fastbilevel.survey.survey import Survey

# Errors of the weather last about this long: it is the usual averaging time of a flux.
_STRETCH = np.timedelta64(30, "m")
# The first turns and widths, in standard deviations of their errors.
_TURNS, _WIDTHS = np.linspace(-8 / 3, 8 / 3, 9), np.linspace(-1.5, 1.5, 3)
_MOST_TURNS = 72


def is_survey(thing: object) -> bool:
    """Judged without importing surveys, which need pandas."""
    module = sys.modules.get("fastbilevel.survey.survey")
    return module is not None and isinstance(thing, module.Survey)


@dataclass(frozen=True, eq=False)
class Given:
    """Plumes and readings, with the options that say where and how to search."""

    plumes: Plumes
    readings: Readings
    survey: "Survey | None"
    model_error: bool
    sites: "SitesLike | None"
    source_diameter: float | None
    selection: dict[str, Any]

    @classmethod
    def of(
        cls,
        plumes: Any,
        readings: Any,
        *,
        model_error: bool,
        sites: "SitesLike | None",
        source_diameter: float | None,
        **selection: Any,
    ) -> "Given":
        survey = plumes if is_survey(plumes) else None
        if survey is None and readings is None:
            raise InputError("find_sources takes plumes and readings, or a survey")
        if survey is not None and readings is not None:
            raise InputError(
                "a survey has its own readings: pass it alone, or pass survey.plumes()"
            )
        if survey is not None and selection.get("mask") is None:
            plumes = first_grid(survey, selection["ground"], selection.pop("bounds"))
        elif survey is not None:
            plumes = survey.plumes()
        plumes = as_plumes(plumes)
        if plumes.components is not None:
            raise InputError(
                "find_sources takes plumes without components: add them up, or pick one"
            )
        readings = plumes.served(as_readings(readings if survey is None else survey.readings))
        return cls(plumes, readings, survey, model_error, sites, source_diameter, selection)

    def inquiry(self, background: float | None = None) -> Inquiry:
        """`background` is a first guess, if one is to be fitted."""
        readings, model = self.readings, self._model
        used, excess = ~np.isnan(readings.values), readings.values - (background or 0.0)
        problem = pose(
            self.plumes,
            Readings(
                np.where(np.isfinite(excess), excess.clip(0), excess),  # the fit takes them whole
                sensors=readings.sensors,
                thresholds=readings.thresholds,
                positions=readings.positions,
                units=readings.units,
            ),
            source_diameter=self.source_diameter if model is None else None,
            **self.selection,
        )
        problem = replace(problem, thresholds=_above_the_noise(problem, excess[used]))
        errors = error_model.STORED_PLUMES if model is None else error_model.OPEN_TERRAIN
        errors = errors if self.model_error else error_model.TRUSTED_PLUMES
        misfit = RobustMisfit(readings.values[used], problem.thresholds, errors.fringe, background)
        ends = readings.ends[used] if isinstance(readings, TimedReadings) else problem.positions
        space = self._space(problem, errors)
        return Inquiry(space, misfit, errors, *_shared(problem, readings, used), ends)

    @property
    def _model(self) -> PlumeModel | None:
        """None too where a grid's own directions are to count as given."""
        as_given = not self.model_error or np.ndim(self.selection.get("mask", 0)) == 4
        return None if len(self.plumes.grid.shape) == 4 and as_given else model_of(self.plumes)

    def _space(self, problem: Problem, errors: ErrorModel) -> Space:
        frame = Frame(problem.plumes.grid, self.survey.layout.origin if self.survey else None)
        space = Space(problem.by_total(), frame, problem, divisible=self.survey is not None)
        if self._model is not None:
            diameter = non_negative(self.source_diameter or 0, "source_diameter")
            space = replace(space, model=self._model.take(problem.rows), diameter=diameter)
            space = _varied(space, errors)
        return space if self.sites is None else at_sites(space, self.sites)


def _above_the_noise(problem: Problem, excess: Floats) -> Floats:
    """Negative readings show the noise, which a threshold that nobody stated has to clear."""
    noise = -np.median(excess[excess < 0]) / 0.6745 if (excess < 0).sum() > 1 else 0.0
    return np.where(
        problem.adjustable, np.maximum(problem.thresholds, 3 * noise), problem.thresholds
    )


def _shared(
    problem: Problem, readings: Readings, used: NDArray[np.bool_]
) -> tuple[Labels, Labels | None]:
    """Each reading's sensor, which is known by its place if by nothing else, and its stretch."""
    if isinstance(readings, TimedReadings):
        times = readings.times[used]
        return readings.stations[used], ((times - times.min()) // _STRETCH).astype(np.intp)
    if problem.positions is None or np.isnan(problem.positions[:, :2]).any():
        return np.arange(len(problem.rows)), None
    places = np.nan_to_num(problem.positions)
    return np.unique(places, axis=0, return_inverse=True)[1].ravel(), None


def _varied(space: Space, errors: ErrorModel) -> Space:
    """The turns and widths of a model. An axis of directions in the grid gives the turns."""
    widths = errors.widening * (_WIDTHS if errors.widening else np.zeros(1))
    width_axis = (widths, _half_step(widths))
    problem, spreads = space.problem, (errors.turn or math.inf, errors.widening or math.inf)
    grid, selection = problem.plumes.grid, problem.selection
    if len(grid.shape) == 3:
        turns = errors.turn * (_TURNS if errors.turn else np.zeros(1))
        return replace(
            space, variants=lattice((turns, _half_step(turns)), width_axis), spreads=spreads
        )
    turns = grid.coordinates[grid.dims[0]].values.ravel()[selection.box[0]].astype(float)
    turns = np.sort(turns)[:: math.ceil(len(turns) / _MOST_TURNS)]
    variants = lattice((turns, 0.0), width_axis)
    halves = variants.halves.copy()
    halves[:, 0] = np.repeat(np.diff(faces_between(turns)) / 2, len(widths))
    first = slice(selection.box[0].start, selection.box[0].start + 1)
    return replace(
        space,
        problem=replace(problem, selection=replace(selection, box=(first, *selection.box[1:]))),
        variants=Cells(variants.ids, variants.centres, halves, variants.sizes),
        spreads=(math.inf, spreads[1]),
    )


def _half_step(values: Floats) -> float:
    return float(values[1] - values[0]) / 2 if len(values) > 1 else 0.0
