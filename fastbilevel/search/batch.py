"""Many sets of readings from one sensor network."""

from collections.abc import Iterable, Mapping
from typing import TypedDict, Unpack

from fastbilevel.errors import InputError
from fastbilevel.inputs.readings import Readings, ReadingsLike, as_readings
from fastbilevel.io.plumes.coerce import PlumesLike, as_plumes
from fastbilevel.problem.pose import ThresholdLike
from fastbilevel.problem.selection import Bounds, Ground, MaskLike
from fastbilevel.progress import progress
from fastbilevel.search.plume_index import PlumeIndex
from fastbilevel.search.reconstruct import reconstruct
from fastbilevel.search.reconstruction import Reconstruction


class ReconstructOptions(TypedDict, total=False):
    """The options of `reconstruct`."""

    weight: str
    threshold: ThresholdLike | None
    penalty: float | None
    mask: MaskLike | None
    ground: Ground
    bounds: Bounds | None
    source_diameter: float | None
    leader: str
    noise: float | None


# Regrouping cells that lie in no order costs about so many plain searches.
_WORTH_REGROUPING = 100


def reconstruct_many(
    plumes: PlumesLike, readings: Iterable[ReadingsLike], **options: Unpack[ReconstructOptions]
) -> list[Reconstruction | None]:
    """`reconstruct` for each of many sets of readings, through one `PlumeIndex`.

    Parameters
    ----------
    plumes
        As in `reconstruct`. The index is built here unless it is one already.
    readings : iterable of sets of readings, array of shape (set, sensor), or DataFrame
        A DataFrame has a row for each set and a column for each sensor.
    **options
        The options of `reconstruct`, for every set.

    Returns
    -------
    list
        A `Reconstruction` for each set; None for a set with no reading above 0. Each one's
        `notes` hold the warnings about its rate.

    Examples
    --------
    >>> plumes = [[1.0, 2.0, 4.0], [3.0, 1.0, 0.5]]
    >>> results = fb.reconstruct_many(plumes, [[6.0, 3.0], [0.0, 0.0], [8.0, 1.0]])
    >>> [best and best.index for best in results]
    [(1,), None, (2,)]
    """
    if isinstance(readings, Readings | Mapping | str):
        raise InputError("readings must hold several sets of readings; reconstruct takes one set")
    if hasattr(readings, "iterrows"):
        readings = [row for _, row in readings.iterrows()]
    sets = list(readings)
    plumes = as_plumes(plumes)
    if not (isinstance(plumes, PlumeIndex) or plumes.components or options.get("source_diameter")):
        plumes = PlumeIndex(plumes, regroup=len(sets) >= _WORTH_REGROUPING)
    results: list[Reconstruction | None] = []
    with progress(len(sets), "reconstructing", "set") as advance:
        for number, given in enumerate(sets):
            try:
                one = as_readings(given)
                detected = (one.values > 0).any()
                results.append(reconstruct(plumes, one, **options) if detected else None)
            except InputError as error:
                raise InputError(f"set {number} of the readings: {error}") from error
            advance(1)
    return results
