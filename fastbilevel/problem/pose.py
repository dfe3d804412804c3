"""Plumes, readings and options, checked and matched to each other."""

import bisect
import itertools
import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fastbilevel import units
from fastbilevel.errors import InputError, join_names, warn
from fastbilevel.inputs.arrays import Floats, Indices
from fastbilevel.inputs.matching import matched_rows
from fastbilevel.inputs.plumes import Plumes
from fastbilevel.inputs.readings import Readings, ReadingsLike, as_readings
from fastbilevel.io.plumes.coerce import PlumesLike, as_plumes
from fastbilevel.problem.selection import Bounds, Ground, MaskLike, Selection, select
from fastbilevel.problem.totals import Totals, divided, inverse, over_disc
from fastbilevel_kernels.status import WEIGHT_CODES

#: One detection limit, one per sensor, or a mapping from sensor names to limits.
ThresholdLike: TypeAlias = float | ArrayLike | Mapping[Any, float]

WEIGHTS = tuple(WEIGHT_CODES)
LEADERS = ("linear", "exponential", "product")
# Readings and thresholds within this factor of 1, and of each other, cannot overflow a kernel.
_RANGE = 1e50
# The default threshold's range, as shares of the greatest reading. Below it lie residues of
# rounding; above it, the errors of the strong readings would no longer count as relative.
_LEAST_SHARE = 1e-7
_GREATEST_SHARE = 1e-2
# The smooth weight is fully relative at this many times the threshold.
_CLEARANCE = 10.0
# So many readings above the threshold locate a source well: three for each unknown.
_ENOUGH_DETECTIONS = 12


@dataclass(frozen=True, eq=False)
class Problem:
    """The sensors in use, in the readings' order; `rows` gives each one's plume.

    Kernels see rates in reading units over plume units. Users see them times `rate_scale`, in
    `rate_units`. `thresholds` is 1 for the weights that take none. `adjustable` marks the
    thresholds that nobody stated. `totals` is None unless the rate is per area or per volume.
    """

    plumes: Plumes
    rows: NDArray[np.int64]
    sensors: tuple[str, ...]
    observed: NDArray[np.float64]
    thresholds: NDArray[np.float64]
    weight: str
    selection: Selection
    positions: NDArray[np.float64] | None = None
    reading_units: str | None = None
    rate_units: str | None = None
    rate_scale: float = 1.0
    totals: Totals | None = None
    adjustable: NDArray[np.bool_] | bool = False
    reading_notes: tuple[str, ...] = ()

    @property
    def notes(self) -> tuple[str, ...]:
        """Reasons to doubt any answer, which lie in the readings or in the selected cells."""
        return (*self.reading_notes, *self.selection.notes)

    @property
    def weight_code(self) -> int:
        return WEIGHT_CODES[self.weight]

    @property
    def threshold(self) -> float | NDArray[np.float64] | None:
        """The threshold as results state it: one value, one per sensor, or none."""
        if self.weight in ("linear", "constant"):
            return None
        distinct = set(self.thresholds.tolist())
        return distinct.pop() if len(distinct) == 1 else self.thresholds

    @property
    def total_units(self) -> str | None:
        return self.rate_units if self.totals is None else self.totals.units

    def total_factor(self, cells: Indices) -> Floats:
        """What turns a user's rate in each of `cells` into the total release, in `total_units`.

        It is 1 for a point source, and NaN where the grid does not tell the cells' sizes.
        """
        if self.totals is None:
            return np.ones(len(cells[0]))
        factor = self.totals.factor if self.totals.sizes.known else math.nan
        return factor * self.totals.sizes.at(cells)

    def by_total(self) -> "Problem":
        """The same problem with the total release for its rate; in no unit if sizes are unknown."""
        if self.totals is None:
            return self
        return replace(
            self,
            plumes=divided(self.plumes, self.totals.sizes),
            rate_scale=self.rate_scale * self.totals.factor,
            rate_units=self.totals.units if self.totals.sizes.known else None,
            totals=None,
        )

    def without(self, left_out: int | NDArray[np.intp]) -> "Problem":
        """As if some sensors had no reading: a default threshold is chosen afresh."""
        kept = np.delete(np.arange(len(self.sensors)), left_out)
        observed = self.observed[kept]
        thresholds = self.thresholds[kept]
        adjustable = np.broadcast_to(self.adjustable, len(self.sensors))[kept]
        if observed.any():
            stated = np.where(adjustable, np.nan, thresholds)
            thresholds = sensor_thresholds(stated, observed, self.weight)
        return replace(
            self,
            rows=self.rows[kept],
            sensors=tuple(self.sensors[k] for k in kept.tolist()),
            observed=observed,
            thresholds=thresholds,
            positions=None if self.positions is None else self.positions[kept],
            adjustable=adjustable,
        )

    def require_detection(self) -> None:
        if not np.count_nonzero(self.observed):
            raise InputError("no reading is above 0, so there is no release to locate")


def pose(
    plumes: PlumesLike,
    readings: ReadingsLike,
    *,
    weight: str = "smooth",
    threshold: ThresholdLike | None = None,
    mask: MaskLike | None = None,
    ground: Ground = False,
    bounds: Bounds | None = None,
    source_diameter: float | None = None,
    may_be_empty: bool = False,
) -> Problem:
    """Check the arguments that all grid solvers share. Only maps `may_be_empty` of cells."""
    check_weight(weight)
    plumes = as_plumes(plumes)
    readings = plumes.served(as_readings(readings))
    rows, names = _rows_and_names(plumes, readings)
    used, observed = usable_readings(readings.values, names)
    stated = stated_thresholds(threshold, readings, names)
    positions = readings.positions
    if positions is None and plumes.positions is not None:
        positions = plumes.positions[rows]
    if len(observed) < len(names):
        rows = rows[used]
        names = tuple(itertools.compress(names, used))
        stated = stated[used]
        positions = None if positions is None else positions[used]
    thresholds = sensor_thresholds(stated, observed, weight)
    selection = select(plumes.grid, mask, ground, bounds, may_be_empty, plumes, int(rows[0]))
    rate_scale, rate_units = units.rate_units(readings.units, plumes.units, plumes.molar_mass)
    total_units = units.total_units(readings.units, plumes.units, plumes.molar_mass)
    totals = Totals.of(plumes.grid, total_units) if total_units.dimensions else None
    if source_diameter is not None and non_negative(source_diameter, "source_diameter") > 0:
        floor = None if selection.floor is None else selection.floor.cells
        plumes, totals = _as_disc(plumes, totals, float(source_diameter), rows, floor)
        rows = np.arange(len(rows), dtype=np.int64)
    return Problem(
        plumes=plumes,
        rows=rows,
        sensors=names,
        observed=observed,
        thresholds=thresholds,
        weight=weight,
        selection=selection,
        positions=None if positions is None else positions.copy(),
        reading_units=readings.units,
        rate_units=rate_units,
        rate_scale=rate_scale,
        totals=totals,
        adjustable=np.isnan(stated),
        reading_notes=readings.notes,
    )


def _rows_and_names(
    plumes: Plumes, readings: Readings
) -> tuple[NDArray[np.int64], tuple[str, ...]]:
    """The plume of each reading, and a name for it. Without names on both sides, order decides."""
    if plumes.sensors and readings.sensors and plumes.sensors != readings.sensors:
        return matched_rows(plumes.sensors, readings.sensors), readings.sensors
    count = plumes.values.shape[0]
    if len(readings) != count:
        raise InputError(
            f"{len(readings)} readings for {count} plumes of shape {plumes.values.shape}: put the "
            "sensor axis first, and give one reading per plume or name the sensors on both sides"
        )
    names = readings.sensors or plumes.sensors or tuple(map(str, range(count)))
    return np.arange(count, dtype=np.int64), names


def _as_disc(
    plumes: Plumes, totals: Totals | None, diameter: float, rows: NDArray[np.int64], floor: Any
) -> tuple[Plumes, Totals | None]:
    """A mean over the disc holds for a unit of total release, so a flux goes through its total."""
    from fastbilevel.disc.average import check_diameter, disc_averaged

    check_diameter(plumes.grid, diameter)
    if totals is None:
        return disc_averaged(plumes, diameter, rows=rows, ground_only=floor), None
    means = disc_averaged(divided(plumes, totals.sizes), diameter, rows=rows, ground_only=floor)
    totals = over_disc(totals, plumes.grid, diameter)
    return divided(means, inverse(totals.sizes)), totals


def check_weight(weight: str) -> None:
    if not isinstance(weight, str) or weight not in WEIGHTS:
        raise InputError(f"weight must be one of {join_names(WEIGHTS)}, not {weight!r}")


def non_negative(value: Any, name: str) -> float:
    """An option that must be one finite number, 0 or more."""
    try:
        number = float(value)
    except (TypeError, ValueError):
        number = math.nan
    if not 0 <= number < math.inf:
        raise InputError(f"{name} must be a finite number, 0 or more, not {value!r}")
    return number


def usable_readings(
    values: NDArray[np.float64], names: tuple[str, ...]
) -> tuple[NDArray[np.bool_], NDArray[np.float64]]:
    """Which readings are present, and their values with negative ones as 0."""
    listed = values.tolist()  # for a few readings, Python's checks are quicker than NumPy's
    if min(listed) >= 0 and max(listed) >= 1 / _RANGE and sum(listed) <= _RANGE:
        return values >= 0, values + 0.0  # a copy, with 0 for -0
    used = ~np.isnan(values)
    if np.isinf(values).any():
        raise InputError(f"the reading is infinite at {_flagged_sensors(names, np.isinf(values))}")
    if not used.any():
        raise InputError("every reading is missing")
    if not used.all():
        warn(f"left out for a missing reading: {_flagged_sensors(names, ~used)}")
    if (values < 0).any():
        warn(f"a negative reading counts as 0: {_flagged_sensors(names, values < 0)}")
    observed = np.where(values > 0, values, 0.0)[used]
    peak = observed.max()
    if peak > 0 and not 1 / _RANGE <= peak <= _RANGE:
        raise InputError(f"the greatest reading is {peak:g}: use units that bring it nearer to 1")
    return used, observed


def sensor_thresholds(stated: Floats, observed: Floats, weight: str) -> Floats:
    """One threshold per sensor: the stated one, and the default where that is NaN."""
    listed = stated.tolist()
    if weight in ("linear", "constant") and not any(value < 0 for value in listed):
        return np.ones(len(observed))
    peak = max(observed.tolist())
    if math.isnan(sum(listed)):
        default = default_threshold(observed) if peak else 1.0
        listed = [default if math.isnan(value) else value for value in listed]
    least = max(peak or 1.0, 1.0) / _RANGE
    greatest = min(peak or 1.0, 1.0) * _RANGE
    if min(listed) < least or max(listed) > greatest:
        bad = next(value for value in listed if not least <= value <= greatest)
        raise InputError(
            f"threshold must be above 0, within a factor {_RANGE:g} of 1 and of the readings, "
            f"not {bad:g}; for no threshold use the linear weight"
        )
    return np.array(listed)


def default_threshold(observed: NDArray[np.float64]) -> float:
    """The threshold of sensors that state none, from readings of which one is above 0.

    The best threshold is the true detection limit. A reading of 0 shows that there is one, and
    the least reading above 0 is the best guess at it. Without a 0, nothing shows a limit, so the
    threshold stays clear of all readings. Where there are readings to spare, it rises to leave
    out the plume's fringe, which models predict worst.
    `python -m bench.studies.defaults_study` compares this with other rules.
    """
    rising = sorted(observed.tolist())
    least = rising[bisect.bisect_right(rising, 0.0)]
    greatest = rising[-1]
    guess = least / _CLEARANCE if rising[0] > 0 else least
    fringe = rising[-_ENOUGH_DETECTIONS - 1] if len(rising) > _ENOUGH_DETECTIONS else 0.0
    return min(max(guess, fringe, _LEAST_SHARE * greatest), _GREATEST_SHARE * greatest)


def stated_thresholds(threshold: Any, readings: Readings, names: tuple[str, ...]) -> Floats:
    """One threshold per reading: the caller's, else the readings' own limit, else NaN."""
    if isinstance(threshold, float) and not math.isnan(threshold):
        return np.array([threshold] * len(names))
    stated = np.full(len(names), np.nan) if readings.thresholds is None else readings.thresholds
    if threshold is None:
        return stated
    if isinstance(threshold, Mapping) or hasattr(threshold, "dims") or hasattr(threshold, "iloc"):
        labelled = as_readings(threshold)
        if labelled.sensors is not None:
            by_name = dict(zip(labelled.sensors, labelled.values, strict=True))
            if unknown := sorted(by_name.keys() - set(names)):
                raise InputError(f"threshold names sensors with no reading: {join_names(unknown)}")
            return np.array([by_name.get(name, stated[k]) for k, name in enumerate(names)])
    try:
        given = np.asarray(threshold, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(f"threshold must be a number, not {threshold!r}") from error
    if given.shape not in ((), (len(names),)):
        raise InputError(f"threshold must be one value or {len(names)}, not shape {given.shape}")
    if np.isnan(given).any():
        raise InputError("threshold must be a number, not NaN; None lets the library choose")
    return np.full(len(names), given)


def _flagged_sensors(names: tuple[str, ...], flags: NDArray[np.bool_]) -> str:
    return "sensor " + join_names(name for name, flag in zip(names, flags, strict=True) if flag)
