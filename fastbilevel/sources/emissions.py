"""What leaked when, and how much in all."""

from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from fastbilevel.errors import InputError, warn
from fastbilevel.inputs.origins import record_input_files
from fastbilevel.inputs.readings import ReadingsLike
from fastbilevel.io.plumes.coerce import PlumesLike, is_survey
from fastbilevel.problem.pose import ThresholdLike
from fastbilevel.problem.selection import Bounds, Ground, MaskLike
from fastbilevel.progress import progress
from fastbilevel.sources.arguments import SearchInput, checked_options
from fastbilevel.sources.candidates.sites import SitesLike
from fastbilevel.sources.inventory import Emissions
from fastbilevel.sources.model.score import Fit, Model
from fastbilevel.sources.search.in_time import LeaderInTime
from fastbilevel.sources.search.steady import MOST_PASSES, Leader, fit_with_errors
from fastbilevel.sources.timeline import Release

if TYPE_CHECKING:
    from fastbilevel.io.tables.opening import TableLike
    from fastbilevel.survey.survey import Survey


def find_emissions(
    plumes: "Survey | PlumesLike",
    readings: "ReadingsLike | TableLike | None" = None,
    *,
    sites: "SitesLike | None" = None,
    site_options: Mapping[str, Any] | None = None,
    series_options: Mapping[str, Any] | None = None,
    level: float = 0.9,
    model_error: bool = True,
    background: bool = False,
    threshold: ThresholdLike | None = None,
    mask: MaskLike | None = None,
    ground: Ground = False,
    bounds: Bounds | None = None,
    source_diameter: float | None = None,
) -> Emissions:
    """Find the sources, each with its rate through time, and the mass that they released.

    Sources may overlap, come and go, vary, or never stop. One that returns is one source.

    Parameters
    ----------
    plumes : Survey, Plumes or matrix
        A survey from `read_survey`, whose sites may follow it in place of `readings`. Or plumes
        with travel times. Or plumes whose components are times of release, in their order; at one
        place, an array or a DataFrame of the shape (reading, time of release) will do.
    readings : table or Readings
        For travel times, a series: a path or a DataFrame with times, as dates or plain seconds.
        Each value is the mean from its time to the next. For components, one reading a plume.
    series_options : mapping, optional
        How to read the series: the options of `read_readings`, such as `columns` and `units`.
    sites, site_options, level, model_error, background, threshold, mask, ground, bounds
        As for `find_sources`.
    source_diameter : float, optional
        As for `find_sources`, but only for a survey.

    Returns
    -------
    Emissions
        With `sources`, `rates`, `releases`, `total_mass`, `totals` and `notes`. `plot` draws it.

    Raises
    ------
    InputError
        Also if no sensor was ever downwind of any of the searched places, if plumes have neither
        travel times nor components, and if times are out of order.

    Notes
    -----
    It is the model of `find_sources`, in which a rate may change at a cost. The search is local.

    Examples
    --------
    >>> tables = {name: f"demo/survey/{name}.csv" for name in ("weather", "sensors")}
    >>> survey = fb.read_survey("demo/survey/readings.csv", **tables, gas="CH4")
    >>> emissions = fb.find_emissions(survey, sites="demo/survey/sites.csv")
    >>> emissions.totals("1D").columns.tolist()
    ['source', 'start', 'mass', 'low', 'high', 'watched']
    """
    level = checked_options(level, model_error=model_error, background=background)
    if is_survey(plumes) and sites is None:
        sites = readings
        readings = None
    selection = {"threshold": threshold, "mask": mask, "ground": ground, "bounds": bounds}
    options = (model_error, background, sites, site_options, source_diameter, selection)
    if not is_survey(plumes):
        from fastbilevel.sources.spells.arguments import timed_input
        from fastbilevel.sources.spells.result import spell_emissions

        timed = timed_input(plumes, readings, series_options, *options)
        return record_input_files(spell_emissions(timed, level), timed.plumes, readings, sites)
    given = SearchInput(plumes, readings, *options, through_time=True)
    from fastbilevel.sources.survey_emissions import SurveyEmissions

    model, fit = fitted_in_time(given)
    result = SurveyEmissions(given, model, fit, level).result()
    return record_input_files(result, given.plumes, given.readings, sites)


def fitted_in_time(given: SearchInput) -> tuple[Model, Fit]:
    places = given.model.places
    if not places.values(places.coarse_places() if not places.sites else places.sampled).any():
        where = "sites" if places.sites else "searched places"
        raise InputError(
            f"the record watched nothing: no sensor was ever downwind of the {where}; check their "
            "positions and the wind's direction"
        )
    with progress(MOST_PASSES, "fitting", "pass") as advance:
        leader = LeaderInTime(advance)
        model, fit = fit_with_errors(given.model, leader.started, leader.improved)
    return (model, fit) if len(fit) else _from_steady(given, model, fit)


def _from_steady(given: SearchInput, model: Model, none: Fit) -> tuple[Model, Fit]:
    """In a steady wind, a leak that never stops makes no step for the search in time to find."""
    leader = Leader()
    steady = fit_with_errors(
        replace(given, through_time=False).model, leader.started, leader.improved
    )[1]
    if not len(steady):
        return model, none
    start = replace(steady, rates=steady.rates.repeat(none.rates.shape[1], axis=1))
    again = fit_with_errors(given.model, lambda _: start, LeaderInTime(has_sources=True).improved)
    return again if len(again[1]) else (model, none)


def find_releases(
    survey: "Survey",
    sites: "SitesLike | None" = None,
    *,
    site_options: Mapping[str, Any] | None = None,
    level: float = 0.9,
    model_error: bool = True,
    ground: Ground = False,
    bounds: Bounds | None = None,
    source_diameter: float | None = None,
) -> list[Release]:
    """Say what leaked from when to when: the `releases` of `find_emissions`.

    Parameters
    ----------
    survey : Survey
        From `read_survey`.
    sites, site_options, level, model_error, ground, bounds, source_diameter
        As for `find_sources`.

    Returns
    -------
    list of Release
        In the order of their starts, and empty if nothing leaked. `plot` draws it. Only
        `find_emissions` says what would have been found, and whether gas came from off the sites.

    Examples
    --------
    >>> tables = {name: f"demo/survey/{name}.csv" for name in ("weather", "sensors")}
    >>> survey = fb.read_survey("demo/survey/readings.csv", **tables, gas="CH4")
    >>> len(fb.find_releases(survey, sites="demo/survey/sites.csv"))
    1
    """
    if not is_survey(survey):
        raise InputError(
            f"find_releases takes a survey from read_survey, not {type(survey).__name__}"
        )
    emissions = find_emissions(
        survey,
        sites=sites,
        site_options=site_options,
        level=level,
        model_error=model_error,
        ground=ground,
        bounds=bounds,
        source_diameter=source_diameter,
    )
    if emissions.elsewhere and not emissions.releases:
        for note in emissions.notes:
            warn(note)
    return list(emissions.releases)
