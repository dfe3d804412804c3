"""The known position that a caller wants marked."""

from typing import Any

from fastbilevel.errors import InputError, join_names
from fastbilevel.search.reconstruction import Reconstruction


def checked_source(source: Any, best: Reconstruction) -> dict[str, float]:
    """The true position by coordinate name or role; other entries, such as a rate, are ignored."""
    if source is None:
        return {}
    coordinates = best.problem.plumes.grid.coordinates
    numeric = {name: c for name, c in coordinates.items() if c.values.dtype.kind in "fiu"}
    known = {*numeric, *(c.role for c in numeric.values() if c.role)}
    try:
        found = {name: float(value) for name, value in dict(source).items() if name in known}
    except (TypeError, ValueError):
        found = {}
    if not found:
        raise InputError(
            "source must map coordinates to numbers, as best.location does; "
            f"the plumes' coordinates are: {join_names(numeric) or 'none'}"
        )
    return found
