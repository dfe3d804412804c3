"""Where to put sensors."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fastbilevel.errors import InputError, join_names
from fastbilevel.inputs.arrays import Floats
from fastbilevel.inputs.origins import record_input_files
from fastbilevel.inputs.plumes import Plumes
from fastbilevel.inputs.readings import Readings
from fastbilevel.io.plumes.coerce import PlumesLike
from fastbilevel.network.best_cover import Patterns, best_cover
from fastbilevel.network.coverage import winds_of_survey
from fastbilevel.network.sightings import (
    DetectionRule,
    Wind,
    count_sightings,
    find_patterns,
    winds_of,
)
from fastbilevel.problem.pose import ThresholdLike
from fastbilevel.problem.selection import Bounds, Ground, MaskLike
from fastbilevel.search.formatting import jsonable, location_text, with_notes

if TYPE_CHECKING:
    from fastbilevel.survey.survey import Survey


@dataclass(frozen=True, eq=False, repr=False)
class SensorPlan:
    """The result of `place_sensors`. `plot` draws it.

    Attributes
    ----------
    sensors : tuple of str
        The fixed sensors, and then the others in the order of what they add.
    covered : float
        The share of the searched area or volume that they cover, averaged over the winds.
    cumulative : ndarray
        The share that the first 1, 2, ... of `sensors` cover.
    coverable : float
        The share that all the candidates together would cover.
    positions : ndarray of shape (sensor, 3), or None
        Where the plumes say that the sensors stand.
    fixed : tuple of str
        The sensors that were there already.
    rate, detections
        As given.
    seen_by : tuple of ndarray
        For each set of plumes, in its grid's shape: how many of `sensors` would detect a release
        in the cell. It is NaN in solid and unselected cells.
    notes : tuple of str
        What to know about this plan.
    """

    sensors: tuple[str, ...]
    covered: float
    cumulative: Floats
    coverable: float
    positions: Floats | None
    fixed: tuple[str, ...]
    rate: float
    detections: int
    seen_by: tuple[NDArray[np.float32], ...]
    notes: tuple[str, ...]
    _winds: Sequence[Wind] = field(default=())

    def to_dict(self) -> dict[str, Any]:
        """All but the maps, as plain values for JSON."""
        plain = jsonable(replace(self, seen_by=()))
        return {name: value for name, value in plain.items() if name != "seen_by"}

    def __repr__(self) -> str:
        return f"<SensorPlan: {join_names(self.sensors)} cover {self.covered:.1%}>"

    def __str__(self) -> str:
        lines = [
            f"{len(self.sensors)} sensors cover {self.covered:.1%} of the searched cells by size, "
            f"for a rate of {self.rate:g} and {self.detections} "
            f"{'detections' if self.detections > 1 else 'detection'}",
            f"all the candidates would cover {self.coverable:.1%}",
            "",
        ]
        width = max(map(len, ("sensor", *self.sensors)))
        lines.append(f"{'sensor':{width}}  covered so far")
        for k, name in enumerate(self.sensors):
            place = {}
            if self.positions is not None:
                place = dict(zip("xyz", self.positions[k], strict=True))
            fixed = "  (fixed)" if name in self.fixed else ""
            lines.append(
                f"{name:{width}}  {self.cumulative[k]:14.1%}  {location_text(place)}{fixed}"
            )
        return with_notes([line.rstrip() for line in lines], self.notes)


def place_sensors(
    candidates: "PlumesLike | Sequence[Plumes] | Mapping[Any, Plumes] | Survey",
    count: int,
    *,
    threshold: ThresholdLike | Readings | None = None,
    rate: float,
    places: Any = None,
    detections: int = 1,
    fixed: str | Iterable[str | int] | None = None,
    frequencies: ArrayLike | Mapping[Any, float] | None = None,
    mask: MaskLike | None = None,
    ground: Ground = False,
    bounds: Bounds | None = None,
    source_diameter: float | None = None,
) -> SensorPlan:
    """Choose the sensors that would detect a release from the most ground.

    Sensor ``i`` sees cell ``j`` if ``rate * plume[i, j] >= threshold[i]``, and a cell is covered
    if `detections` of the chosen sensors see it. The covered area or volume is maximised by an
    iterated local search, which is seeded and so repeats exactly.

    Parameters
    ----------
    candidates : plumes, a list or mapping of `Plumes`, or a Survey
        The plumes of all the positions that a sensor could take. For several winds, give one
        `Plumes` per wind, or plumes with an axis of wind directions. A survey brings its own
        winds, and the cells of its `plumes()`; for others give ``survey.plumes(x=, y=, z=)``. Its
        candidates are its sensors and the `places`, or with flows all that have a plume.
    count : int
        The size of the network, with the fixed sensors.
    threshold : float, one per candidate, mapping by name, or Readings
        The detection limits, as for `coverage`. A mapping also picks the candidates. For a survey
        they are in g/m3: by default each sensor's median threshold, and their median at new places.
    rate : float
        The least release to detect, in the limits' units over the plumes'.
    places : path, DataFrame or mapping, optional
        For a survey over open terrain: more candidates, given as its sensors are.
    detections : int
        How many sensors must reach their limit. Locating a source takes about four.
    fixed : sequence of str
        The names, or else the numbers, of candidates that must be in the network.
    frequencies : sequence or mapping, optional
        How often each wind blows. By default they blow equally often.
    mask, ground, bounds, source_diameter
        Where the source may be, and its size, as for `reconstruct`.

    Returns
    -------
    SensorPlan

    Examples
    --------
    >>> seen = {"A": [1, 1, 1, 0, 0], "B": [0, 0, 1, 1, 0], "C": [0, 0, 0, 1, 1]}
    >>> fb.place_sensors({k: np.array(v) for k, v in seen.items()}, 2, threshold=0.5, rate=1)
    <SensorPlan: A, C cover 100.0%>
    """
    if not isinstance(rate, Real) or not 0 < rate < math.inf:
        raise InputError(f"rate must be a finite number above 0, not {rate!r}")
    rule = DetectionRule(detections, mask, ground, bounds, source_diameter)
    notes: tuple[str, ...] = ()
    if surveyed := winds_of_survey(candidates, places):
        if frequencies is not None:
            raise InputError("a survey's winds have their own frequencies: leave them out")
        candidates = surveyed.plumes
        frequencies = surveyed.frequencies
        threshold = surveyed.limits if threshold is None else threshold
        notes = (surveyed.note,)
    elif places is not None:
        raise InputError("places go with a survey: other candidates each need their plume")
    winds = winds_of(candidates, threshold, frequencies, rule)
    first = winds[0].problem
    names = first.sensors
    kept = _candidate_numbers(() if fixed is None else fixed, names)
    least = max(detections, len(kept))
    if not isinstance(count, int | np.integer) or not least <= count <= len(names):
        raise InputError(
            f"count must be from {least} to {len(names)}, not {count!r}: it includes the fixed "
            "sensors, and can be no less than detections and no more than the candidates"
        )
    parts, maps = zip(*(find_patterns(wind, rate, detections) for wind in winds), strict=True)
    patterns = Patterns(*map(np.concatenate, zip(*parts, strict=True))).merged()
    chosen = best_cover(patterns, len(names), int(count), detections, kept)
    for wind, seen_by in zip(winds, maps, strict=True):
        count_sightings(wind, rate, chosen, seen_by)
    counts = np.zeros(len(patterns.weights), np.int32)
    cumulative = []
    for k in chosen:
        counts += patterns.seen_by([k])
        cumulative.append(min(float(patterns.weights @ (counts >= detections)), 1.0))
    plan = SensorPlan(
        sensors=tuple(names[k] for k in chosen),
        covered=cumulative[-1],
        cumulative=np.array(cumulative),
        coverable=min(float(patterns.weights.sum()), 1.0),
        positions=None if first.positions is None else first.positions[chosen],
        fixed=tuple(names[k] for k in kept),
        rate=float(rate),
        detections=int(detections),
        seen_by=maps,
        notes=(*notes, *_notes(cumulative, len(kept), winds)),
        _winds=winds,
    )
    return record_input_files(plan, candidates, threshold, mask)


def _candidate_numbers(fixed: str | Iterable[str | int], names: tuple[str, ...]) -> list[int]:
    given = list(dict.fromkeys([fixed] if isinstance(fixed, str | int) else fixed))
    numbers: dict[Any, int] = {k: k for k in range(len(names))}
    numbers |= {name: names.index(str(name)) for name in given if str(name) in names}
    if unknown := [name for name in given if name not in numbers]:
        raise InputError(
            f"fixed names {join_names(unknown)}, but the candidates are {join_names(names, 16)}: "
            "an existing sensor needs a plume too"
        )
    return list(dict.fromkeys(numbers[name] for name in given))


def _notes(cumulative: list[float], fixed: int, winds: Sequence[Wind]) -> tuple[str, ...]:
    notes = []
    needed = max(cumulative.index(cumulative[-1]) + 1, fixed)
    if cumulative[-1] == 0:
        notes.append("nothing is covered: check the units of the rate and of the threshold")
    elif needed < len(cumulative):
        notes.append(f"the first {needed} of these sensors cover as much as all of them")
    if not all(wind.sizes.known for wind in winds):
        notes.append("the plumes do not give their cells' sizes, so all cells count alike")
    notes += dict.fromkeys(note for wind in winds for note in wind.problem.selection.notes)
    return tuple(notes)
