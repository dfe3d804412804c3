"""The least leak that a network of sensors finds, in the weather that it has met."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np

from fastbilevel.errors import InputError, join_names
from fastbilevel.inputs.arrays import Floats
from fastbilevel.inputs.grid import Grid
from fastbilevel.inputs.origins import record_input_files
from fastbilevel.io.plumes.coerce import is_survey
from fastbilevel.problem.selection import Bounds, Ground
from fastbilevel.progress import progress
from fastbilevel.search.formatting import NO_RATE_UNITS, jsonable, with_notes
from fastbilevel.sources.arguments import SearchInput
from fastbilevel.sources.candidates.boxes import Boxes
from fastbilevel.sources.candidates.places import ids_at
from fastbilevel.sources.candidates.sites import SitesLike
from fastbilevel.sources.emissions import fitted_in_time
from fastbilevel.sources.limits import LeastRates, Windows
from fastbilevel.sources.notes import input_notes, rates_by_site
from fastbilevel.sources.result import Scene
from fastbilevel.sources.summary import scene_of
from fastbilevel.sources.time_bins import checked_length, period_starts, seconds_in
from fastbilevel.survey.periods import pd, spoken_length

if TYPE_CHECKING:
    from fastbilevel.survey.survey import Survey

_MAP_CELLS = 1600
_PIECES = 3  # of a leak's duration: the steps in which its start is tried
_FEW_WINDOWS = 5


@dataclass(frozen=True, eq=False, repr=False)
class DetectionLimit:
    """What `detection_limit` returns. Its docstring lists the attributes."""

    rate: Any
    rate_units: str | None
    probability: float
    duration: "pd.Timedelta | None"
    height: float | None
    notes: tuple[str, ...]
    _scene: Scene = field(kw_only=True)
    _grid: Grid | None = field(kw_only=True, default=None)  # of a map on the plumes' own cells

    @property
    def scene(self) -> Scene:
        return self._scene

    def to_dict(self) -> dict[str, Any]:
        """Plain values that `json.dumps` accepts. Where no leak is found, the rate is None."""
        values: dict[str, Any] = {"fastbilevel_format": 1, "rate": np.asarray(self.rate)}
        if isinstance(self.rate, pd.Series):
            values["rate"] = self.rate.to_dict()
        elif isinstance(self.rate, pd.DataFrame):
            values |= {"x": self.rate.columns.tolist(), "y": self.rate.index.tolist()}
        values["duration_seconds"] = self.duration and self.duration.total_seconds()
        names = ("rate_units", "probability", "height", "notes")
        return dict(jsonable(values | {name: getattr(self, name) for name in names}))

    def __repr__(self) -> str:
        if isinstance(self.rate, pd.Series):
            rates = self.rate.to_dict()
        else:
            known = np.asarray(self.rate)[~np.isnan(np.asarray(self.rate))]
            shares = {"at the best place": 0, "in half of the map": 0.5, "in 90% of it": 0.9}
            rates = {
                name: np.quantile(known, share, method="higher") if len(known) else np.inf
                for name, share in shares.items()
            }
        width = max(map(len, rates))
        units = self.rate_units or NO_RATE_UNITS
        lines = [
            f"{name:{width}}  {f'{rate:.2g} {units}' if np.isfinite(rate) else 'none, at any rate'}"
            for name, rate in rates.items()
        ]
        return with_notes([self._headline(), "", *lines], self.notes)

    def _headline(self) -> str:
        length = "the whole record" if self.duration is None else spoken_length(self.duration)
        height = "" if self.height is None else f", {self.height:.2g} m up,"
        return (
            f"the least leak{height} that lasts {length} and is found "
            f"{100 * self.probability:g}% of the time"
        )


def detection_limit(
    survey: "Survey",
    sites: "SitesLike | None" = None,
    probability: float = 0.9,
    duration: Any = None,
    *,
    site_options: Mapping[str, Any] | None = None,
    ground: Ground = False,
    bounds: Bounds | None = None,
    source_diameter: float | None = None,
) -> DetectionLimit:
    """The least leak that these sensors, in this weather, find with a given probability.

    It allows for the noise, a background that has to be fitted, the sources that the record
    already holds, and plumes that are wrong.

    Parameters
    ----------
    survey : Survey
        From `read_survey`. It need not be free of leaks.
    sites : table or mapping, optional
        As for `find_sources`. Without them, the answer is a map.
    probability : float
        That `find_emissions` reports the leak. Above 0 and below 1.
    duration : str, timedelta or float, optional
        How long the leak has in which to be found, such as "6h"; a number is seconds. It starts
        at any time, calms and gaps included. By default it lasts for the whole record.
    site_options, ground, bounds, source_diameter
        As for `find_sources`. ``bounds={"z": (5, 5)}`` gives the map at a height of 5 m.

    Returns
    -------
    object
        Its `rate`, in `rate_units`, is a Series by site; or a DataFrame with a row for each y and
        a column for each x, for leaks at its `height`; or with flows, an array in the shape of
        their grid, NaN where it is not searched. A rate is infinite where no leak is found so
        often. It also has `probability`, `duration`, `notes` and `to_dict()`. `plot` draws it.

    Raises
    ------
    InputError
        Also if the duration is shorter than a period or longer than the record, or if no sensor
        was ever downwind of any of the places.

    Examples
    --------
    >>> tables = {name: f"demo/survey/{name}.csv" for name in ("weather", "sensors")}
    >>> survey = fb.read_survey("demo/survey/readings.csv", **tables, gas="CH4")
    >>> limits = fb.detection_limit(survey, "demo/survey/sites.csv")
    >>> bool(limits.rate["tank"] < 0.5)
    True
    """
    if not is_survey(survey):
        raise InputError(
            f"detection_limit takes a survey from read_survey, not {type(survey).__name__}"
        )
    probability = checked_probability(probability)
    periods = _in_periods(survey, duration)
    given = SearchInput(
        survey,
        sites=sites,
        site_options=site_options,
        source_diameter=source_diameter,
        selection={"ground": ground, "bounds": bounds},
        through_time=True,
    )
    model, fit = fitted_in_time(given)
    windows = None if periods is None else _windows(given, periods)
    least = LeastRates(model, fit, probability, windows)
    height = None
    grid = None
    if model.places.sites:
        rate = _by_site(least)
    elif given.lattice is not None:
        axes = given.lattice.axes(_MAP_CELLS)
        rate = _over_open_terrain(least, axes)
        height = float(axes["z"][0])
    else:
        rate = _on_the_grid(least)
        grid = given.plumes.grid
    result = DetectionLimit(
        rate * model.places.problem.rate_scale,
        model.places.problem.rate_units,
        probability,
        None if periods is None else periods * survey.period,
        height,
        (*_notes(least, rate), *input_notes(given)),
        _scene=scene_of(given, model, fit),
        _grid=grid,
    )
    return record_input_files(result, survey, sites)


def checked_probability(probability: Any) -> float:
    if not (isinstance(probability, Real) and 0 < float(probability) < 1):
        raise InputError(
            f"probability must be above 0 and below 1, such as 0.9 for 90%, not {probability!r}"
        )
    return float(probability)


def _timeline(survey: "Survey") -> "pd.DatetimeIndex":
    """The starts of all periods, with the calms and the gaps, but for those that a part omits."""
    starts, wanted = period_starts(survey)
    return starts[wanted]


def _in_periods(survey: "Survey", duration: Any) -> int | None:
    """Whole ones. None for a leak that lasts for the whole record."""
    if duration is None:
        return None
    seconds = seconds_in(checked_length(duration, "duration"))
    if seconds is None:
        raise InputError(f"duration must have one length, such as '30D', not {duration!r}")
    periods = seconds / survey.period.total_seconds()
    count = len(_timeline(survey))
    if not 1 <= periods <= count:
        raise InputError(
            f"duration must be between one period, {spoken_length(survey.period)}, and the whole "
            f"record, {spoken_length(count * survey.period)}, not {duration!r}"
        )
    return math.floor(periods + 1e-9)


def _windows(given: SearchInput, periods: int) -> Windows:
    """None is longer than so many `periods`, or over a tenth shorter."""
    assert given.survey is not None
    timeline = _timeline(given.survey)
    places = timeline.get_indexer(given.survey.starts)[given.survey.period_index][given.used]
    step = next(k for k in range(max(periods // _PIECES, 1), 0, -1) if periods % k <= periods / 10)
    return Windows(np.searchsorted(places, np.arange(0, len(timeline) + 1, step)), periods // step)


def _by_site(least: LeastRates) -> "pd.Series":
    listed = least.model.places.listed
    assert listed is not None
    rates = rates_by_site(least.model, listed, least.at(listed))
    return pd.Series(rates, name="rate").rename_axis("site")


def _over_open_terrain(least: LeastRates, axes: dict[str, Floats]) -> "pd.DataFrame":
    boxes = Boxes.at(0, np.stack(np.meshgrid(*axes.values()), axis=-1).reshape(-1, 3))
    rates = np.empty(len(boxes))
    with progress(len(boxes), "mapping") as advance:
        for batch in least.model.places.batches(len(boxes)):
            rates[batch] = least.at(boxes[batch])
            advance(len(rates[batch]))
    y, x = (pd.Index(axes[name], name=name) for name in "yx")
    return pd.DataFrame(rates.reshape(len(y), len(x)), y, x)


def _on_the_grid(least: LeastRates) -> Floats:
    places = least.model.places
    rates = np.full(places.problem.plumes.grid.shape, np.nan)
    for numbers, block_of in places.blocks():
        block = block_of(least.fit.adjustment)
        cells = np.flatnonzero(block.allowed) if block.allowed.size else np.arange(len(numbers))
        for batch in places.batches(len(cells)):
            table = block.values[np.ix_(block.rows, block.start + cells[batch])]
            ids = ids_at(numbers, cells[batch])
            rates.flat[ids] = least.given_plumes(places.cells(ids), [table])
    return rates


def _notes(least: LeastRates, rate: Any) -> Iterator[str]:
    rates = np.asarray(rate)
    blind = np.isinf(rates)
    if blind.any():
        share = blind.sum() / np.count_nonzero(~np.isnan(rates))
        by_site = isinstance(rate, pd.Series)
        where = join_names(rate.index[blind].tolist()) if by_site else f"{share:.0%} of the map"
        yield (
            f"no leak at {where} is found so often: too few winds carry its gas to a sensor, or it "
            "could not be told from the background"
        )
    if count := len(least.fit):
        yield (
            f"the record already holds {count} source{'s' if count > 1 else ''}, whose gas makes a "
            "further leak harder to find"
        )
    if least.windows and len(least.windows.edges) - 1 < _FEW_WINDOWS * least.windows.span:
        yield (
            f"the record is under {_FEW_WINDOWS} times as long as the leak: other days' winds may "
            "give another limit"
        )
